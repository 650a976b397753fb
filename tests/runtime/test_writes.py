"""Write pipelines, on each kind of database."""

import struct

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from skardi.domain.callers import Caller
from skardi.domain.errors import SkardiError
from skardi.engine.pushdown import scan_name
from skardi.wiring import in_this_process
from tests.engine.test_parameters import AWKWARD
from tests.kit import audit
from tests.kit.databases import MysqlDatabase
from tests.kit.project import sqlite

FIRST = [(1, "tea", 2.5, "new"), (2, "jam", 4.0, "new")]


@pytest.fixture
def items(database):
    database.run(
        """CREATE TABLE t (id INTEGER PRIMARY KEY, name VARCHAR(200) NOT NULL,
           price DOUBLE PRECISION, state VARCHAR(9) DEFAULT 'new')"""
    )
    database.insert("t", FIRST)
    return database


@pytest.mark.parametrize(
    ("sql", "given", "count", "after"),
    [
        ("INSERT INTO db.t (name, id) VALUES ({n}, {i})", {"n": 7, "i": "3"}, 1, [*FIRST, (3, "7", None, "new")]),
        ("INSERT INTO db.t VALUES (3, 'a', 1, NULL), (4, upper({n}), 0.1, 'x')", {"n": "b"}, 2, [*FIRST, (3, "a", 1.0, None), (4, "B", 0.1, "x")]),
        ("INSERT INTO db.t (id, name, price) VALUES {rows};", {"rows": [[3, "a", 1], [4, 5, None]]}, 2, [*FIRST, (3, "a", 1.0, "new"), (4, "5", None, "new")]),
        ("INSERT INTO db.t (id, name) SELECT t.id + 10, c.label FROM db.t JOIN c ON c.id = t.id", {}, 1, [*FIRST, (12, "csv", None, "new")]),
        ("INSERT INTO db.t (id, name) SELECT id, label FROM c WHERE false", {}, 0, FIRST),
        ("UPDATE db.t SET price = {p}, state = NULL WHERE name = {n}", {"p": 3, "n": "tea"}, 1, [(1, "tea", 3.0, None), FIRST[1]]),
        ("UPDATE db.t SET name = 'tea' WHERE id = {i}", {"i": 1}, 1, FIRST),
        ("UPDATE db.t SET name = 'x' WHERE id = {i}", {"i": None}, 0, FIRST),
        ("UPDATE db.t AS x SET price = x.price * {f} -- all", {"f": 2}, 2, [(1, "tea", 5.0, "new"), (2, "jam", 8.0, "new")]),
        ("UPDATE db.t SET name = state, state = name, id = id + 5 WHERE id = 2", {}, 1, [FIRST[0], (7, "new", 4.0, "jam")]),
        ("DELETE FROM db.t WHERE name LIKE 'T%'", {}, 0, FIRST),
        ("DELETE FROM db.t WHERE name ILIKE 'T%'", {}, 1, FIRST[1:]),
        ("DELETE FROM db.t WHERE id IN (SELECT id FROM c)", {}, 1, FIRST[:1]),
        ("DELETE FROM db.t WHERE price < (SELECT max(price) FROM db.t)", {}, 1, FIRST[1:]),
        ("DELETE FROM db.t WHERE id = ANY({ids})", {"ids": [2, 9]}, 1, FIRST[:1]),
        ("DELETE FROM db.t WHERE price NOT IN (1, 2.5, 3, 9) AND price IN (4, 5, 6, 7) AND price NOT IN (8, {p})", {"p": None}, 0, FIRST),
        ("INSERT INTO db.t (id, name) VALUES (3, '007'), (4.0, 1)", {}, 2, [*FIRST, (3, "007", None, "new"), (4, "1", None, "new")]),
        ("INSERT INTO db.t (id, state, name) VALUES (3, DEFAULT, (SELECT max(label) FROM c WHERE id IN (1, {i})))", {"i": 2}, 1, [*FIRST, (3, "csv", None, "new")]),
        ("INSERT INTO db.t SELECT id + 1, label, NULL, NULL FROM c", {}, 1, [*FIRST, (3, "csv", None, None)]),
        ("delete from DB.T", {}, 2, []),
    ],
)  # fmt: skip
def test_a_write_changes_just_its_rows_and_counts_them(project, items, sql, given, count, after):
    project.file("c.csv", "id,label\n2,csv\n")

    assert project.call(sql, **given) == [(count,)]

    assert items.run("SELECT * FROM t ORDER BY id") == after
    log = audit.events(project.ledger)
    assert [each["type"] for each in log] == ["Submitted", "Started", "CommitStarted", "Committed"]
    assert log[-1]["data"]["rows_written"] == count


@pytest.mark.parametrize(
    ("sql", "given", "error_type"),
    [
        ("INSERT INTO db.t (id, name) VALUES {rows}", {"rows": [[3, "a"], [1, "b"]]}, "constraint_violation"),
        ("INSERT INTO db.t (id, name) VALUES (3, {n})", {"n": None}, "constraint_violation"),
        ("UPDATE db.t SET id = 1 + id * 0", {}, "constraint_violation"),
        ("UPDATE db.t SET id = price * 3 + 10", {}, "query_execution_error"),
        ("INSERT INTO db.t (id, name) VALUES ('x', 'y')", {}, "query_execution_error"),
        ("INSERT INTO db.t (id, name) VALUES {rows}", {"rows": [[3, "a"], ["x", "b"]]}, "parameter_validation_error"),
        ("INSERT INTO db.t (id, name) VALUES {rows}", {"rows": [[3]]}, "parameter_validation_error"),
        ("UPDATE db.t SET price = {p}", {"p": "12345678901234567.89"}, "parameter_validation_error"),
        ("UPDATE db.t SET price = {p}", {"p": "cheap"}, "parameter_validation_error"),
        ("DELETE FROM db.t WHERE {i} IS NULL OR id = {i}", {}, "parameter_validation_error"),
    ],
)  # fmt: skip
def test_a_write_that_fails_anywhere_changes_nothing(project, items, sql, given, error_type):
    with pytest.raises(SkardiError) as failure:
        project.call(sql, **given)

    assert failure.value.error_type == error_type, failure.value
    assert items.run("SELECT * FROM t ORDER BY id") == FIRST
    audit.assert_ledger_is_sound(project.ledger)


@pytest.mark.one_case
def test_any_text_comes_back_unchanged_and_alters_no_statement(project, items, rounds):
    statements = {
        "add": "INSERT INTO db.t (id, name) VALUES (3, {text})",
        "batch": "INSERT INTO db.t (id, name) VALUES {rows}",
        "native": "SELECT name FROM db.t WHERE name = {text} AND id > 2",
        "planned": "SELECT max(name), {text} FROM db.t WHERE starts_with(name, {text}) AND id > 2",
        "remove": "DELETE FROM db.t WHERE name = {text} AND id > 2",
    }
    for name, sql in statements.items():
        project.pipeline(name, sql)

    with in_this_process(project.load(), may_write=True) as pipelines:

        def call(name, **given):
            table = pipelines.execute(name, given, Caller(), pipelines.time_limit()).table
            return [cell for column in table.to_pydict().values() for cell in column]

        @given(st.text(max_size=40).filter(items.can_hold_text))
        @settings(max_examples=rounds(40))
        def check(text):
            assert call("add", text=text) == call("batch", rows=[[4, text]]) == [1]
            assert items.run("SELECT name FROM t WHERE id > 2") == [(text,), (text,)]
            assert call("native", text=text) == call("planned", text=text) == [text, text]
            assert call("remove", text=text) == [2]
            assert items.run("SELECT * FROM t ORDER BY id") == FIRST

        for text in [*AWKWARD, "%(a)s", "100%", "\\N", "NULL", "\t", "\r", '"', "\\."]:
            check = example(text)(check)
        check()


@pytest.mark.parametrize(
    "text", ["Subquery tips", f"TableScan: {scan_name(0)}", "a ILIKE b"], ids=range(3)
)
def test_a_value_that_reads_like_a_plan_never_widens_a_write(project, text):
    path = project.database(
        "db", "CREATE TABLE t (id INT PRIMARY KEY, s TEXT); INSERT INTO t VALUES (1, 'a'), (2, 'b')"
    )

    assert project.call("DELETE FROM db.t WHERE s = {text}", text=text) == [(0,)]
    assert project.call("UPDATE db.t SET s = {text} WHERE id = 1", text=text) == [(1,)]

    assert sqlite(path, query="SELECT s FROM t") == [(text,), ("b",)]


@pytest.mark.parametrize(
    ("sql", "value"),
    [
        ("UPDATE db.t SET price = {v}", "12345678901234567.89"),
        ("INSERT INTO db.t (price) VALUES {v}", [["0.12345678901234567891"]]),
        ("UPDATE db.t SET at = {v}", 1767225600),
    ],
)
def test_sqlite_gets_no_value_that_it_would_round_or_that_could_not_be_read(project, sql, value):
    path = project.database(
        "db",
        "CREATE TABLE t (price NUMERIC, at DATETIME); INSERT INTO t VALUES (1, '2026-01-31 09:00')",
    )

    with pytest.raises(SkardiError, match="would be"):
        project.call(sql, v=value)

    assert sqlite(path, query="SELECT * FROM t") == [(1, "2026-01-31 09:00")]


def test_a_table_with_no_key_takes_only_what_its_database_evaluates_alike(project, database):
    database.run("CREATE TABLE t (n INTEGER, s VARCHAR(9))")
    database.insert("t", [(1, "a"), (1, "a"), (2, "b")])

    assert project.call("UPDATE db.t SET s = upper({s}) WHERE n < {n} + 1", s="x", n=1) == [(2,)]
    for sql in (
        "UPDATE db.t SET n = n + 1",
        "UPDATE db.t SET s = uuid()",
        "DELETE FROM db.t WHERE s LIKE {p}",
    ):
        with pytest.raises(SkardiError, match="has no primary key") as refusal:
            project.call(sql)
        assert refusal.value.error_type == "sql_plan_failure"


@pytest.mark.parametrize(
    ("sql", "problem"),
    [
        ("DELETE FROM frozen", "read-only"),
        ("DELETE FROM c", "csv files cannot commit"),
        ("INSERT INTO lake VALUES (1)", "from a job, not a pipeline"),
        ("DELETE FROM db.tt", "did you mean 'db.main.t'"),
        ("DELETE FROM db._skardi_receipts", "receipts"),
        ("UPDATE db.t SET nme = 'x'", "did you mean 'name'"),
        ("UPDATE db.t SET name = 'x' WHERE idd = 1", "did you mean 'id'"),
        ("INSERT INTO db.t (id) VALUES (1)", "requires column 'name'"),
        ("INSERT INTO db.t (id, name) VALUES (1)", "1 value"),
        ("INSERT INTO db.t (id, name) VALUES (now(), 'x')", "use CAST"),
        ("INSERT OR REPLACE INTO db.t VALUES (1, 'x')", "'OR REPLACE' is not supported"),
        ("INSERT INTO db.t VALUES (1, 'x') ON CONFLICT DO NOTHING", "'ON CONFLICT' is not"),
        ("DELETE FROM db.t RETURNING id", "'RETURNING id' is not"),
        ("DELETE FROM db.t WHERE id > 0 LIMIT 1", "'LIMIT 1' is not"),
        ("UPDATE db.t SET name = c.label FROM c", "'FROM c' is not"),
        ("UPDATE db.t SET", "ends too soon"),
        ("WITH x AS (SELECT 1) DELETE FROM db.t", "not implemented"),
        ("DROP TABLE db.t", "DROP is not allowed"),
    ],
)
def test_a_write_that_cannot_work_is_refused_at_load(project, sql, problem):
    project.database("db", "CREATE TABLE t (id INTEGER PRIMARY KEY, name TEXT NOT NULL)")
    project.source("frozen", "sqlite", "db.db", options={"table": "t"})
    project.file("c.csv", "label\nx\n", access_mode="read_write")
    project.lake()

    with pytest.raises(SkardiError, match=problem):
        project.call(sql)

    assert not project.ledger.exists()


def test_vectors_and_bytes_reach_sqlite_as_a_cell_or_a_parameter(project):
    path = project.database("db", "CREATE TABLE t (v BLOB, j TEXT)")

    project.call("INSERT INTO db.t VALUES {rows}", rows=[[[0.5, 1], [0.1]]])
    project.call("INSERT INTO db.t VALUES {rows}", rows=[["ff00", "x"]])
    project.call("INSERT INTO db.t (v) VALUES ({v})", v=[2])

    assert sqlite(path, query="SELECT * FROM t") == [
        (struct.pack("<2f", 0.5, 1), "[0.1]"),
        (b"\xff\0", "x"),
        (struct.pack("<f", 2), None),
    ]


def test_a_write_that_the_ledger_refuses_does_not_happen(project, items):
    project.call("DELETE FROM db.t WHERE id = 0")
    for event in ("Submitted", "CommitStarted"):
        sqlite(
            project.ledger,
            f"""DROP TRIGGER IF EXISTS broken; CREATE TRIGGER broken BEFORE INSERT ON stored_events
                WHEN NEW.topic = '{event}' BEGIN SELECT RAISE(FAIL, 'full'); END""",
        )

        with pytest.raises(SkardiError) as failure:
            project.call("DELETE FROM db.t")

        assert failure.value.error_type == "ledger_error"
        assert items.run("SELECT * FROM t ORDER BY id") == FIRST


def test_an_insert_fills_an_invisible_column_only_if_it_lists_it(project):
    db = MysqlDatabase(project)
    db.run("CREATE TABLE t (hid INT AUTO_INCREMENT PRIMARY KEY INVISIBLE, a INT)")

    project.call("INSERT INTO db.t VALUES (10)")
    project.call("INSERT INTO db.t (hid, a) VALUES (7, 20)")

    assert db.run("SELECT hid, a FROM t ORDER BY hid") == [(1, 10), (7, 20)]
