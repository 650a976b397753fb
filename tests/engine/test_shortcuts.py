"""A shortcut gives the ordinary path's answer, or none."""

import asyncio
import json
import signal
import sqlite3
from collections import Counter
from contextlib import closing

import psutil
import pyarrow as pa
import pyarrow.parquet
import pytest

from skardi.databases.postgres import channel
from skardi.databases.quick import Detour, TooMuch
from skardi.databases.sqlite import quick
from skardi.domain.callers import Caller
from skardi.domain.errors import SkardiError
from skardi.domain.limits import Limits
from skardi.engine import formats
from skardi.project import load_pipeline
from skardi.runtime import shortcuts
from skardi.runtime.pipelines import Pipelines
from skardi.runtime.thread_worker import Threads
from skardi.sources.files.listing import list_files
from tests.kit.databases import PostgresDatabase, SqliteDatabase
from tests.kit.project import sqlite
from tests.kit.queries import VALUES, Generator, filled
from tests.kit.server import is_gone
from tests.kit.waiting import until


@pytest.fixture(autouse=True)
def patience(monkeypatch):
    """On a busy machine, any scan can miss the budgets."""
    monkeypatch.setattr(quick, "_BUDGET_SECONDS", 0.3)
    monkeypatch.setattr(quick, "_MOST_CPU_SECONDS", 1)
    monkeypatch.setattr(channel, "_BUDGET_MS", 500)
    monkeypatch.setattr(channel, "_SILENCE_SECONDS", 1)
    monkeypatch.setattr(shortcuts, "_REST_SECONDS", 0)


@pytest.fixture(params=[SqliteDatabase, PostgresDatabase])
def database(request, project):
    return request.param(project)


@pytest.fixture
def people(database):
    database.run("CREATE TABLE t (id INTEGER PRIMARY KEY, name TEXT)")
    database.insert("t", [(n, f"n{n}") for n in range(200)])
    return database


class Asked:
    def __init__(self, project, sql):
        project.pipeline("asked", sql)
        declared = load_pipeline(project.settings, "asked").pipelines
        self.pipelines = Pipelines(project.bench, declared, Threads(project.bench), None)

    def ordinarily(self, **given):
        stop = self.pipelines.time_limit()
        table = self.pipelines.execute("asked", given, Caller(), stop, opens_shortcut=True).table
        return b"".join(formats.as_json(table.schema, table.to_batches()))

    def quickly(self, **given):
        found = asyncio.run(self.pipelines.by_shortcut("asked", given))
        return found and found.data

    def both_ways(self, **given):
        wanted = self.ordinarily(**given)
        assert self.quickly(**given) == wanted
        return json.loads(wanted)


def settled(project, name):
    until(lambda: not list_files(project.bench.setup.context.sources[name], ()).is_fresh)


def assert_shortcuts_agree(project, monkeypatch, generator, table):
    """Each is opened with one set of values, and asked with others, against DataFusion alone."""
    paths = Counter()
    for _ in range(90):
        case = generator.case(table)
        asked, others = (
            Asked(project, case.select),
            [generator.other_parameters() for _ in range(4)],
        )
        try:
            asked.ordinarily(**case.parameters)
        except SkardiError:
            continue
        for given in (case.parameters, *others[: 4 * len(case.parameters)]):
            paths["declined" if (found := asked.quickly(**given)) is None else "taken"] += 1
            if found is not None:
                with monkeypatch.context() as patch:
                    patch.setenv("SKARDI_PUSHDOWN", "off")
                    wanted = asked.ordinarily(**given)
                arrange = list if case.is_ordered else lambda rows: sorted(rows, key=repr)
                rows = [arrange(json.loads(each, parse_float=str)) for each in (found, wanted)]
                assert rows[0] == rows[1], (case, given)
    assert paths["taken"] > 15, paths


@pytest.mark.one_case
def test_in_a_database_it_agrees_with_datafusion(project, database, monkeypatch):
    generator, _ = filled(database, seed=3)

    assert_shortcuts_agree(project, monkeypatch, generator, database.table())


def test_in_a_cached_file_it_agrees_with_datafusion(project, monkeypatch):
    types = {
        "text": pa.string(),
        "integer": pa.int64(),
        "float": pa.float64(),
        "boolean": pa.bool_(),
        "date": pa.date32(),
        "timestamp": pa.timestamp("us"),
        "decimal": pa.decimal128(9, 3),
    }
    kinds = {**{f"a_{kind}": kind for kind in VALUES}, "zeroless": "float"}
    generator = Generator(4, kinds)
    ids, *columns = zip(*generator.rows(60, lambda c, v: c == "zeroless" and not v), strict=True)
    arrays = {
        name: pa.array(cells).cast(pa.string()).cast(types[kind])
        for (name, kind), cells in zip(kinds.items(), columns, strict=True)
    }
    path = project.source("t", "parquet", "t.parquet", enable_cache=True)
    pyarrow.parquet.write_table(pa.table({"id": ids, **arrays}), path, row_group_size=25)
    settled(project, "t")

    assert_shortcuts_agree(project, monkeypatch, generator, "t")


def test_it_sees_a_write_and_a_new_column_at_once(project, people):
    if isinstance(people, SqliteDatabase):
        people.run("PRAGMA journal_mode = WAL")  # So that the file itself does not change.
    asked = Asked(project, "SELECT * FROM db.t WHERE id = {id}")
    assert asked.both_ways(id=1) == [{"id": 1, "name": "n1"}]

    people.run("UPDATE t SET name = 'new'")
    assert asked.quickly(id=2) == b'[{"id":2,"name":"new"}]'

    people.run("ALTER TABLE t ADD COLUMN age INTEGER")
    assert asked.quickly(id=1) is None
    assert asked.both_ways(id=1) == [{"id": 1, "name": "new", "age": None}]

    people.run("DROP TABLE t")
    assert asked.quickly(id=1) is None


def test_it_sees_a_replaced_file(project):
    script = "CREATE TABLE t (n INTEGER); INSERT INTO t VALUES ({})"
    path, other = (project.database(name, script.format(n)) for n, name in enumerate(["db", "b"]))
    csv = project.file("c.csv", "n\n1\n", enable_cache=True)
    settled(project, "c")
    both = [Asked(project, f"SELECT n FROM {name}") for name in ("db.t", "c")]
    assert [asked.both_ways() for asked in both] == [[{"n": 0}], [{"n": 1}]]

    other.replace(path)
    csv.write_text("n\n2\n")

    assert [asked.quickly() for asked in both] == [None, None]
    settled(project, "c")
    assert [asked.both_ways() for asked in both] == [[{"n": 1}], [{"n": 2}]]


def test_a_bad_value_or_a_long_result_is_left_to_the_ordinary_path(project, people):
    project.limits = Limits(max_result_rows=5)
    asked = Asked(project, "SELECT id FROM db.t WHERE id < {end}")
    assert len(asked.both_ways(end=5)) == 5

    assert [asked.quickly(), asked.quickly(end="x"), asked.quickly(end=6)] == [None] * 3


@pytest.mark.parametrize(
    ("declared", "good", "bad"),
    [
        ("INTEGER", "1", "'n/a'"),
        ("TEXT", "'a'", "x'00'"),
        ("TEXT", "'a'", "CAST(x'ff' AS TEXT)"),
        ("NUMERIC", "1", "9007199254740993"),
    ],
)
def test_a_misfit_value_is_never_answered(project, declared, good, bad):
    project.database(
        "db", f"CREATE TABLE t (id INT, v {declared}); INSERT INTO t VALUES (1, {good}), (2, {bad})"
    )
    asked = Asked(project, "SELECT v FROM db.t WHERE id = {id}")
    assert len(asked.both_ways(id=1)) == 1

    assert asked.quickly(id=2) is None


def test_a_slow_scan_is_given_up(project, database):
    endless = "WITH RECURSIVE c (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM c) SELECT n FROM c"
    database.run(f"CREATE VIEW v AS {endless}")
    asked = Asked(project, "SELECT n FROM db.v WHERE n = {n} LIMIT 1")
    assert asked.both_ways(n=3) == [{"n": 3}]

    assert asked.quickly(n=0) is None
    assert asked.both_ways(n=4) == [{"n": 4}]


@pytest.mark.parametrize("sent", [signal.SIGTERM, signal.SIGSTOP])
def test_a_connection_that_ends_or_falls_silent_is_replaced(project, sent):
    database = PostgresDatabase(project)
    database.run("CREATE TABLE t AS SELECT generate_series(0, 99) AS n")
    asked = Asked(project, "SELECT n FROM db.t WHERE n = {n}")
    asked.both_ways(n=1)
    [(pid,)] = database.run(
        "SELECT pid FROM pg_stat_activity WHERE datname = current_database() "
        "AND application_name = 'skardi' ORDER BY backend_start DESC LIMIT 1"
    )

    async def many():
        calls = (asked.pipelines.by_shortcut("asked", {"n": n}) for n in range(50))
        return [found and json.loads(found.data) for found in await asyncio.gather(*calls)]

    backend = psutil.Process(pid)
    backend.send_signal(sent)
    until(lambda: is_gone(backend) if sent is signal.SIGTERM else backend.status() == "stopped")
    try:
        assert asyncio.run(many()) == [None] * 50
    finally:
        if sent is signal.SIGSTOP:
            backend.resume()
    asked.ordinarily(n=1)
    assert asyncio.run(many()) == [[{"n": n}] for n in range(50)]


@pytest.mark.parametrize(
    ("declared", "keys"),
    [
        ("TEXT", ["a", "2026", "é", "", "a\0"]),
        ("DATETIME", ["a", "1e1", "b"]),
        ("UUID", ["00000000-0000-0000-0000-000000000001", "x"]),
    ],
)
def test_a_scan_prepared_for_one_text_is_not_used_for_another_kind(
    project, database, declared, keys
):
    if declared == "DATETIME" and isinstance(database, PostgresDatabase):
        declared = "CHAR(3)"
    database.run(f"CREATE TABLE t (k {declared})")
    database.insert("t", [keys[:1]])
    asked = Asked(project, "SELECT k FROM db.t WHERE k = {k} OR k < {k}")

    found = [(asked.ordinarily(k=key), asked.quickly(k=key)) for key in keys]

    assert [quick or wanted for wanted, quick in found] == [wanted for wanted, _ in found]
    assert None not in (found[0][1], found[1][1])


def test_slow_scans_in_line_are_all_given_up_with_the_first(project):
    database = PostgresDatabase(project)
    database.run("CREATE VIEW v AS SELECT generate_series(1, 2000000000) AS n")
    asked = Asked(project, "SELECT n FROM db.v WHERE n = {n} LIMIT 1")
    asked.both_ways(n=1)

    async def many():
        calls = (asked.pipelines.by_shortcut("asked", {"n": n}) for n in (0, 1, 2))
        return await asyncio.gather(*calls)

    assert asyncio.run(many()) == [None] * 3


def test_after_a_large_answer_or_a_vain_attempt_it_rests(project, people, monkeypatch):
    monkeypatch.setattr(shortcuts, "_REST_SECONDS", 600)
    people.run(f"UPDATE t SET name = '{'x' * 5000}'")
    large, vain = (Asked(project, "SELECT * FROM db.t WHERE id < {end}") for _ in range(2))
    large.both_ways(end=1)
    assert large.quickly(end=99) is None
    with monkeypatch.context() as patch:
        patch.setattr(project.bench.engine, "shortcut", lambda *_: None)
        vain.ordinarily(end=1)

    for asked in (large, vain):
        asked.ordinarily(end=1)
        assert asked.quickly(end=1) is None


def test_sqlite_scans_that_share_a_lock_each_get_their_own_outcome_and_let_it_go(project):
    endless = "WITH RECURSIVE c (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM c) SELECT n FROM c"
    path = project.database("db", f"CREATE TABLE t (n INT); CREATE VIEW v AS {endless}")
    [(version,)] = sqlite(path, query="PRAGMA schema_version")
    connection = quick.QuickConnection(path, lambda: True, version)

    async def together():
        sql = "SELECT n, (SELECT count(*) FROM t) FROM v WHERE n = ? LIMIT 1"
        answers = [connection.rows(sql, [n]) for n in (1, 2, 2**64, 0, 3, 4)]
        answers.pop(1).cancel()
        return await asyncio.gather(*answers, return_exceptions=True)

    for rows in (0, 1):
        first, unbound, slow, *last = asyncio.run(together())
        assert [first, *last] == [[(n, rows)] for n in (1, 3, 4)]
        assert (type(unbound), type(slow)) == (Detour, TooMuch)
        with closing(sqlite3.connect(path, timeout=0)) as writer, writer:
            writer.execute("INSERT INTO t VALUES (1)")
