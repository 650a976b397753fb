"""A server has Python's SQLite and its workers have ADBC's. The answer must not show it."""

import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from skardi.columns.scans import Scan
from skardi.databases.sqlite import file as sqlite_file
from skardi.databases.sqlite.drivers import ColumnarConnection, StandardConnection
from tests.kit.project import sqlite

TABLE = "CREATE TABLE t (id INTEGER PRIMARY KEY, x REAL, s TEXT);"


@pytest.fixture(autouse=True)
def as_in_a_server(monkeypatch):
    monkeypatch.setattr(sqlite_file, "_preferred", StandardConnection)


@pytest.mark.parametrize(
    ("script", "stays_in_server"),
    [
        ("CREATE TABLE v (id INT, a TEXT, b TEXT AS (a || 'x') STORED)", True),
        ("CREATE VIEW v AS SELECT id, s FROM t WHERE id > 3 ORDER BY s LIMIT 9", True),
        ("CREATE VIEW v AS SELECT a.id, b.x FROM t a JOIN t b ON a.s = b.s", True),
        ("CREATE VIEW v AS SELECT s, count(*) AS n FROM t GROUP BY s", True),
        ("CREATE VIEW v AS SELECT s, x * id / 2.5 AS a FROM t", True),
        ("CREATE INDEX i ON t (x, s); CREATE VIEW v AS SELECT x + 1 AS a FROM t ORDER BY x", True),
        ("CREATE INDEX i ON t (x, s); CREATE VIEW v AS SELECT s + 1 AS a FROM t ORDER BY x", False),
        (
            """CREATE TABLE u (n INT, s TEXT PRIMARY KEY) WITHOUT ROWID;
            CREATE VIEW v AS SELECT s * 2 AS a FROM u""",
            False,
        ),
        ("CREATE VIEW v AS SELECT x || '' AS a FROM t", False),
        ("CREATE VIEW v AS SELECT CAST(x AS TEXT) AS a FROM t", False),
        ("CREATE VIEW v AS SELECT sum(x) AS a FROM t", False),
        ("CREATE VIEW v AS SELECT id FROM t WHERE round(x, 2) > id", False),
        ("CREATE VIEW v AS SELECT s FROM t UNION ALL SELECT x FROM t", False),
        ("CREATE VIEW v AS SELECT atom FROM t, json_each(s)", False),
        ("CREATE VIEW u AS SELECT s * 1 AS a FROM t; CREATE VIEW v AS SELECT * FROM u", False),
        ("CREATE VIEW v AS SELECT lag(id, 0) OVER () AS a FROM t", False),
        ("CREATE VIEW v AS SELECT +id COLLATE NOCASE AS a FROM t", False),
        ("CREATE TABLE v (x REAL, a TEXT AS (x))", False),
        ("CREATE TABLE u (x REAL, a TEXT AS (x)); CREATE VIEW v AS SELECT a FROM u", False),
    ],
)
def test_a_server_reads_only_stored_values_itself(project, script, stays_in_server):
    project.database("db", TABLE + script)
    find = project.bench.engine.catalog.find

    assert find(("db", "v")).table.can_be_interrupted == stays_in_server
    assert find(("db", "t")).table.can_be_interrupted


@pytest.mark.parametrize(
    ("script", "stays_in_server"),
    [
        ("CREATE TABLE w (n INT DEFAULT 1 CHECK (n > 0), at TEXT DEFAULT CURRENT_TIMESTAMP)", True),
        ("CREATE TABLE w (id INTEGER PRIMARY KEY AUTOINCREMENT, up INT REFERENCES t)", True),
        ("CREATE TABLE w (x REAL DEFAULT 0.5)", True),
        ("CREATE TABLE w (n INT, a TEXT DEFAULT (0.1 + 0.2))", False),
        ("CREATE TABLE w (x REAL CHECK (length(x) < 9))", False),
        ("CREATE TABLE w (x REAL, a TEXT AS (x) STORED)", False),
        ("CREATE TABLE w (x REAL); CREATE INDEX i ON w (x || '')", False),
        (
            """CREATE TABLE w (x REAL);
            CREATE TRIGGER g AFTER DELETE ON w BEGIN INSERT INTO t (s) VALUES (OLD.x); END""",
            False,
        ),
        (
            """CREATE TABLE w (id INTEGER PRIMARY KEY);
            CREATE TABLE c (x REAL, up INT REFERENCES w ON DELETE CASCADE);
            CREATE TRIGGER g AFTER DELETE ON c BEGIN INSERT INTO t (s) VALUES (OLD.x); END""",
            False,
        ),
    ],
)
def test_a_server_writes_only_given_values_itself(project, script, stays_in_server):
    project.database("db", TABLE + script)

    assert project.sink("db.w").shape().can_be_interrupted == stays_in_server


def test_a_literal_that_the_versions_print_differently_is_left_to_a_worker(project):
    with closing(ColumnarConnection(":memory:")) as reference:
        sql = "SELECT 0.30000000000000004 || ''"
        is_same = reference.rows(sql) == sqlite(":memory:", query=sql)
    project.database("db", "CREATE TABLE w (n INT, a TEXT DEFAULT 0.30000000000000004)")

    assert project.sink("db.w").shape().can_be_interrupted == is_same


def test_a_view_that_is_defined_anew_is_judged_anew(project):
    view = "DROP VIEW IF EXISTS v; CREATE VIEW v AS SELECT {} AS a FROM t"
    path = project.database("db", f"PRAGMA journal_mode = WAL; {TABLE} {view.format('s')}")
    find = project.bench.engine.catalog.find
    assert find(("db", "v")).table.can_be_interrupted

    sqlite(path, view.format("x || ''"))

    assert not find(("db", "v")).table.can_be_interrupted


def test_a_new_trigger_is_noticed(project):
    path = project.database("db", TABLE)
    assert project.sink("db.t").shape().can_be_interrupted

    sqlite(path, "CREATE TRIGGER g AFTER INSERT ON t BEGIN UPDATE t SET s = x; END")

    assert not project.sink("db.t").shape().can_be_interrupted


def test_a_look_up_of_stored_columns_keeps_its_shortcut(project):
    view = "CREATE VIEW v AS SELECT id, x, x || '' AS a FROM t"
    project.database("db", f"{TABLE} INSERT INTO t (x) VALUES (0.5); {view}")
    table = project.bench.engine.catalog.find(("db", "v")).table

    assert table.quick(Scan(("id", "x"))) and not table.quick(Scan(("id", "a")))


def test_a_function_that_only_pythons_sqlite_has_stays_in_the_server(project):
    try:
        sqlite(":memory:", query="SELECT soundex('a')")
    except sqlite3.OperationalError:
        pytest.skip("this SQLite was built without soundex")
    project.database(
        "db",
        f"""{TABLE} CREATE VIEW v AS SELECT soundex(s) || '' AS a FROM t;
        CREATE TRIGGER g AFTER UPDATE OF x ON t BEGIN UPDATE t SET s = soundex(s); END""",
    )

    assert project.bench.engine.catalog.find(("db", "v")).table.can_be_interrupted
    assert project.sink("db.t").shape().can_be_interrupted


def made_by_the_newer_sqlite(project, *statements):
    """It runs in another process, since this one opens the file with Python's SQLite."""
    path = project.database("db", "PRAGMA journal_mode = WAL")
    script = (
        "import sys, adbc_driver_sqlite.dbapi as d\n"
        "with d.connect(sys.argv[1], autocommit=True) as c, c.cursor() as cursor:\n"
        "    for each in sys.argv[2:]: cursor.execute(each)"
    )
    subprocess.run([sys.executable, "-c", script, path, *statements], check=True)
    return path


def test_pipelines_and_jobs_give_what_one_sqlite_computes(project):
    with closing(ColumnarConnection(":memory:")) as reference:
        [(text,)] = reference.rows("SELECT (0.1 + 0.2) || ''")
    path = made_by_the_newer_sqlite(
        project,
        TABLE,
        "CREATE TRIGGER g AFTER INSERT ON t BEGIN UPDATE t SET s = x WHERE id = NEW.id; END",
        "CREATE VIEW v AS SELECT id, x || '' AS a FROM t",
        "CREATE VIEW recent AS SELECT concat(x) AS a FROM t WHERE id = 1",
        "CREATE TABLE copy (a TEXT)",
    )
    project.pipeline("add", "INSERT INTO db.t (id, x) VALUES (1, {x})")
    project.pipeline("look", "SELECT a FROM db.v WHERE id = 1")
    project.pipeline("recent", "SELECT a FROM db.recent")
    project.job("copy", "SELECT a FROM db.v UNION ALL SELECT a FROM db.recent", table="db.copy")
    server = project.serve()

    assert server.post("/add/execute", {"x": 0.1 + 0.2}).status == 200
    for name in ("look", "look", "recent"):  # The second request could take a shortcut.
        assert server.post(f"/{name}/execute").body["data"] == [{"a": text}]
    assert server.run("copy")["status"] == "succeeded"
    assert sqlite(path, query="SELECT s FROM t UNION ALL SELECT a FROM copy") == [(text,)] * 3


@pytest.mark.every_case
def test_a_file_whose_schema_only_the_newer_sqlite_parses_is_served(project):
    made_by_the_newer_sqlite(
        project, TABLE, "CREATE VIEW v AS SELECT group_concat(s ORDER BY id DESC) AS a FROM t"
    )
    project.pipeline("add", "INSERT INTO db.t (s) VALUES ('a'), ('b')")
    project.pipeline("all", "SELECT a FROM db.v")
    server = project.serve(jobs=False)

    assert server.post("/add/execute").body["data"] == [{"count": 2}]
    assert server.post("/all/execute").body["data"] == [{"a": "b,a"}]
