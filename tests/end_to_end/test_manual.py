"""The manual's examples, as they are written. Those of one kind of source are with its tests."""

import hashlib
import json
import re
import shlex
import shutil
from contextlib import ExitStack

import lance
import pyarrow.parquet
import pytest
import typer.main
import yaml

from skardi.cli.main import app_for
from skardi.config.files import Problems
from skardi.project import Settings, load
from tests.kit import audit
from tests.kit.databases import PostgresDatabase
from tests.kit.destinations import allow_every_mode
from tests.kit.manual import PAGES, ROOT, Shell, blocks, lines
from tests.kit.project import sqlite

SHOP = """
    CREATE TABLE orders (id INTEGER PRIMARY KEY, customer INT, total REAL, state TEXT, placed_at TEXT);
    INSERT INTO orders VALUES (1, 7, 2.5, 'open', '2026-02-01'), (2, 8, 4, 'shipped', '2026-03-01');
"""


@pytest.fixture
def shell(tmp_path):
    with ExitStack() as stack:
        yield Shell(tmp_path, stack)


@pytest.fixture
def shop(project):
    project.database("shop", SHOP)
    project.file("customers_csv.csv", "id\n8\n")
    project.lake("order_lake")
    return project


def save(page, folder):
    for text in blocks(page, "yaml"):
        if (document := yaml.safe_load(text)).get("kind") in ("job", "pipeline", "schedule"):
            (folder / f"{document['metadata']['name']}.yaml").write_text(text)


@pytest.mark.parametrize("page", PAGES)
def test_each_command_and_flag_exists_and_each_link_leads_somewhere(page):
    for line in lines(page):
        for text in re.findall(
            r"(?:^|\$\(|&& |-- )skardi ([^>)&]*)", line.replace("$(cat head.txt)", "x")
        ):
            words = shlex.split(text, comments=True)
            if words[0] in ("open", "search"):  # Aliases.
                continue
            command = typer.main.get_command(app_for(words))
            while hasattr(command, "commands"):
                command = command.commands[words.pop(0)]
            command.make_context("skardi", words)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", (ROOT / page).read_text()):
        file = (ROOT / page).parent / target if target else ROOT / page
        assert file.exists(), target
        headings = re.findall(r"(?m)^#+ (.*)", file.read_text()) if anchor else []
        anchors = [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
        assert not anchor or anchor in anchors, f"{target}#{anchor}"


@pytest.mark.parametrize("page", ["README.md", "docs/sources.md", "docs/servers.md"])
def test_a_context_loads(page, tmp_path):
    (file := tmp_path / "ctx.yaml").write_text(blocks(page, "yaml")[0])
    problems = Problems()

    assert load(Settings(ctx=file), problems).bench.setup.context.sources
    problems.raise_if_any()


def test_the_readme_gets_a_job_running_on_a_users_own_file(shell):
    (shell.directory / "sales.csv").write_text("item,price\ntea,2.5\njam,4\n")
    install, *typed = blocks("README.md", "sh")[1].splitlines()

    assert install.startswith("pip install")
    assert "succeeded: 2 row(s) written" in shell.type(*typed)


@pytest.mark.every_case
def test_the_examples_on_the_demos_wiki(shell, monkeypatch, capsys):
    home = shell.directory
    shutil.copytree(ROOT / "demo", home, dirs_exist_ok=True, ignore=shutil.ignore_patterns("data"))
    (home / "data").mkdir()
    sqlite(home / "data/wiki.db", (home / "wiki.sql").read_text())
    (home / "jobs/write-page.yaml").write_text(blocks("docs/crews.md", "yaml")[0])
    _, *first = blocks("README.md", "sh")[2].splitlines()
    _, *second = blocks("README.md", "sh")[3].splitlines()

    printed = shell.type(*first, *second)
    assert printed.count("concept/token") >= 2
    assert "succeeded: " in printed

    crew_id = shell.server.start_crew("write-page", topic="tokens")
    assert "publish" in shell.type(*lines("docs/crews.md", "crew status"), run_id=crew_id)

    (home / "aliases.yaml").write_text("kind: aliases\nmetadata: {name: aliases}\nspec: {}\n")
    assert "attention" in shell.type(*lines("docs/cli.md"))
    written = yaml.safe_load((home / "aliases.yaml").read_text())
    assert written == yaml.safe_load(blocks("docs/cli.md", "yaml")[0])

    shell.type(*lines("docs/agents.md", "skills"), *lines("docs/dashboard.md"))
    assert (home / ".claude/skills/wiki-open/SKILL.md").exists()

    monkeypatch.chdir(home)
    exec(blocks("docs/python.md", "python")[0], {})
    assert "'slug': 'concept/token'" in capsys.readouterr().out


def test_the_examples_of_jobs_and_their_audit(shop, shell):
    for page in ("jobs", "increments", "schedules"):
        save(f"docs/{page}.md", shop.jobs)
    shell.type(*lines("docs/jobs.md", "receipts"), "skardi serve --jobs jobs")
    server = shell.server
    wanted, unwanted = (server.submit("archive-orders", since="2026-02-15") for _ in range(2))

    shell.type(
        *lines("docs/crews.md", "job preview"),
        *lines("docs/crews.md", "job approve"),
        run_id=wanted,
    )
    shell.type(*lines("docs/crews.md", "job reject"), run_id=unwanted)
    assert [server.wait(run)["status"] for run in (wanted, unwanted)] == ["succeeded", "cancelled"]
    assert server.run("new-orders")["rows_written"] == 2
    assert re.search(r"(?s)2026-03-01.*2026-06-01", shell.type(*lines("docs/increments.md")))
    assert [each["name"] for each in server.get("/schedules")["schedules"]] == ["nightly"]

    assert wanted in shell.type(*lines("docs/audit.md"), run_id=wanted)
    assert lance.dataset(shop.path / "order_lake.lance").count_rows() == 2
    events = audit.events(shop.path / ".skardi/jobs.db")
    assert len(pyarrow.parquet.read_table(shop.path / "events.parquet")) == len(events)
    names = {"json": json, "hashlib": hashlib, "event": server.history(wanted)[0]}
    exec(blocks("docs/events.md", "python")[0], names)

    create, _, *rest = lines("docs/security.md")
    assert "researcher" in shell.type(create, *rest)


def test_the_examples_of_pipelines(shop):
    save("docs/pipelines.md", shop.pipelines)
    (shop.path / "semantics.yaml").write_text(blocks("docs/pipelines.md", "yaml")[1])
    shop.source("orders", "sqlite", "shop.db", options={"table": "orders"})
    shop.pipeline("by-state", **yaml.safe_load(blocks("docs/queries.md", "yaml")[0])["spec"])
    given = {"customer": 7, "total": 1, "rows": [[9, 1], [9, 2]], "factor": 2, "id": 1}

    writes = blocks("docs/pipelines.md", "sql")[0].splitlines()
    assert [shop.call(sql, **given)[0][0] for sql in writes] == [1, 2, 1, 1, 2]

    server = shop.serve(jobs=False)
    answer = server.post("/orders-of/execute", {"customer": 7, "state": None, "limit": 5})
    assert answer.body["data"] == [{"id": 3, "total": 1}, {"id": 1, "total": 5}]
    assert server.post("/by-state/execute", {"state": "open"}).body["rows"] == 1
    assert "In euros, with tax" in str(server.get("/data_source"))


def test_the_examples_that_write_to_a_warehouse(shop):
    warehouse = PostgresDatabase(shop, "warehouse")
    warehouse.run("CREATE TABLE customers (region TEXT, id BIGINT, PRIMARY KEY (region, id))")
    allow_every_mode(shop, "warehouse.public.customers")
    destination = yaml.safe_load(blocks("docs/modes.md", "yaml")[0])["destination"]
    shop.job("customers", "SELECT 'eu' AS region, id FROM customers_csv", **destination)
    assert [shop.run_here("customers").status for _ in range(2)] == ["succeeded"] * 2
    assert warehouse.run("SELECT * FROM customers") == [("eu", 8)]

    shop.context_keys["expose_audit"] = True
    shop.lake()
    kinds = {"int64": "BIGINT", "string": "TEXT", "bool": "BOOLEAN"}
    fields = shop.table("SELECT * FROM skardi.audit.events").schema
    columns = (f'"{each.name}" {kinds.get(str(each.type), "TIMESTAMPTZ")}' for each in fields)
    warehouse.run(f"CREATE TABLE skardi_events ({', '.join(columns)})")
    save("docs/audit.md", shop.jobs)

    assert shop.run_here("ship-events", after=4).status == "succeeded"
    assert warehouse.run("SELECT min(position) FROM skardi_events") == [(5,)]
