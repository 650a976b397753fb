"""`run`, `query`, `init` and aliases."""

import json
import re
import shlex

import lance
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from typer.main import get_command

from skardi.cli import main, verbs
from tests.kit.audit import DOCS
from tests.kit.project import sqlite
from tests.server.conftest import ENDLESS

ALIASES = """\
# Keep this comment.
kind: aliases
metadata: {name: mine, version: 1.10}
spec:
  find:
    pipeline: find  # And this one.
    positional: [name, limit]
    defaults: {limit: 5, pattern: "{name}%"}
"""


@pytest.fixture
def shop(project):
    script = "CREATE TABLE t (id INTEGER PRIMARY KEY, name TEXT); INSERT INTO t VALUES (1, '1.10')"
    project.database("db", script)
    project.pipeline("find", "SELECT * FROM db.main.t WHERE {name} IS NULL OR name = {name}")
    project.pipeline("add", "INSERT INTO db.main.t (name) VALUES ({name})")
    (project.path / "aliases.yaml").write_text(ALIASES)
    return project


def test_run_prints_a_table_and_takes_a_guarded_parameter_as_optional(shop):
    (shop.pipelines / "broken.yaml").write_text("kind: pipeline\n\tx")

    for flags in ([], ["-p", "name=1.10"]):
        done = shop.cli("run", "find", *flags)

        assert (done.returncode, done.stderr) == (0, "")
        assert done.stdout.splitlines() == (
            [
                "+----+------+",
                "| id | name |",
                "+----+------+",
                "| 1  | 1.10 |",
                "+----+------+",
                "1 row(s) returned",
            ]
        )
    assert re.search("did you mean 'find'.*broken.yaml:2", shop.cli("run", "fnd").stderr, re.S)


def test_run_logs_a_write_and_explain_makes_none(shop):
    explained = shop.cli("run", "add", "-p", "name=x", "--explain", "--jobs-db", shop.ledger)
    assert 'INSERT INTO "t" ("name") VALUES (?)' in explained.stdout
    assert not shop.ledger.exists()

    flags = ("--jobs-db", shop.ledger, "--actor", "ada", "--format", "json")
    done = shop.cli("run", "add", "-p", "name=\x1b[2J", *flags)

    assert json.loads(done.stdout) == [{"count": 1}]
    [(write_id, actor)] = sqlite(shop.ledger, query="SELECT write_id, actor FROM pipeline_writes")
    assert (done.stderr, actor) == (f"write_id: {write_id}\n", "ada")
    assert "\\x1b[2J" in shop.cli("run", "find").stdout


def test_a_slow_run_ends_at_its_limit(project):
    project.pipeline("slow", ENDLESS)

    done = project.cli("run", "slow", env={"SKARDI_PIPELINE_TIMEOUT_MS": "200"})

    assert (done.returncode, "pipeline_timeout_ms (200)" in done.stderr) == (1, True)


@pytest.mark.every_case
def test_query_takes_quoted_paths_for_tables_and_a_pipeline_does_not(shop):
    (shop.path / "My File.csv").write_text("id,a\n1,csv\n")
    (shop.path / "x.json").write_text('[{"id": 1, "b": "json"}]')
    pq.write_table(pa.table({"id": [1], "c": [1.5]}), shop.path / "x.parquet")
    lance.write_dataset(pa.table({"id": [1], "d": [True]}), shop.path / "x.lance")
    tables = "'./My File.csv', 'x.json', './x.parquet', './x.lance', './db.db.t'"
    (shop.path / "q.sql").write_text(f"SELECT a, b, c, d, name FROM {tables};", "utf-16")

    assert shop.cli("query", "-f", "q.sql", "--format", "csv").stdout == (
        "a,b,c,d,name\ncsv,json,1.5,true,1.10\n"
    )
    assert "only reads" in shop.cli("query", "-e", "DELETE FROM db.main.t").stderr
    shop.pipeline("path", "SELECT * FROM 'x.json'")
    assert "not found" in shop.cli("run", "path").stderr


def test_query_shows_schemas_with_their_meanings(shop):
    (shop.path / "semantics").mkdir()
    (shop.path / "semantics/a.yaml").write_text(
        "kind: semantics\nspec: {sources: [{name: db, description: Things, "
        "columns: [{name: name, description: As printed}]}]}"
    )

    for which in (["--all"], ["-t", "db.main.t"]):
        assert shop.cli("query", "--schema", *which).stdout == (
            "table: db.main.t  -- Things\n  id: Int64\n  name: Utf8  -- As printed\n"
        )


@pytest.mark.parametrize(
    ("words", "parameters"),
    [
        ("tea", {"name": "tea", "limit": "5", "pattern": "tea%"}),
        ("tea -3", {"name": "tea", "limit": "-3", "pattern": "tea%"}),
        ("tea 3 --limit=4 --name jam", {"name": "jam", "limit": "4", "pattern": "jam%"}),
        ("{limit}", {"name": "{limit}", "limit": "5", "pattern": "{limit}%"}),
        ("--pattern:str=1 -p a=b", {"limit": "5", "pattern:str": "1", "a": "b"}),
        ("--format json -- --x", {"name": "--x", "limit": "5", "pattern": "--x%"}),
    ],
)
def test_flags_beat_positionals_which_beat_defaults(shop, words, parameters):
    expanded = verbs.expand("find", ["--ctx", str(shop.ctx), *words.split()], [])

    given = [word.split("=", 2)[1:] for word in expanded if word.startswith("--param=")]
    assert (dict(given), expanded[-1]) == (parameters, "find")


@pytest.mark.every_case
def test_aliases_are_edited_without_losing_the_rest_of_the_file(shop):
    def alias(*words):
        return shop.cli("alias", *words)

    adding = ("add", "open", "--pipeline", "find", "--positional", "name", "-d", "name=007")
    assert [alias(*adding).returncode for _ in range(2)] == [0, 1]
    assert alias(*adding, "--description", "Open: one", "--force").returncode == 0
    assert "of Skardi's own" in alias("add", "run", "--pipeline", "find").stderr

    assert json.loads(alias("show", "open").stdout)["defaults"] == {"name": "007"}
    assert alias("list").stdout.splitlines()[1] == "open [NAME]  ->  find  -- Open: one"
    assert shop.cli("open", "1.10", "--format", "jsonl").stdout == '{"id":1,"name":"1.10"}\n'
    for words in (["open", "a", "b"], ["opne"], ["open", "--name"], ["open", "--name:odd=1"]):
        done = shop.cli(*words)
        assert (done.returncode, done.stderr.startswith("Error: ")) == (2, True)
    assert alias("remove", "open").returncode == 0
    assert (shop.path / "aliases.yaml").read_text() == ALIASES


@pytest.mark.parametrize("name", ["2026 Sales.csv", "order.data"])
@pytest.mark.one_case
def test_init_writes_files_that_work_and_overwrites_none(project, name):
    if name.endswith("csv"):
        (project.path / name).write_text("Item;Net.Price\ntea;2,5\n")
    else:
        sqlite(
            project.path / name,
            """CREATE TABLE "Order" (item); INSERT INTO "Order" VALUES ('tea')""",
        )

    printed = project.cli("init", "my app", "--from", name).stdout

    next_command = shlex.split(re.search(r"Next:\n  skardi (.*)", printed)[1])
    assert "| tea " in project.cli(*next_command).stdout
    assert (
        project.cli("check", "--ctx", "my app").stdout
        == "ok: 2 source(s), 1 pipeline(s), 1 job(s)\n"
    )
    assert "exists already" in project.cli("init", "my app", "--from", name).stderr


def test_every_command_is_in_the_manual():
    def names(command, path):
        if not hasattr(command, "commands"):
            return [path]
        return [n for word, sub in command.commands.items() for n in names(sub, f"{path} {word}")]

    manual = (DOCS / "cli.md").read_text()

    assert [
        name for name in names(get_command(main.app_for()), "skardi") if f"`{name}" not in manual
    ] == []


def test_a_terminal_that_knows_only_ascii_gets_escapes(project):
    done = project.cli("query", "-e", "SELECT chr(233) AS e", env={"PYTHONIOENCODING": "ascii"})

    assert "| \\xe9 |" in done.stdout
