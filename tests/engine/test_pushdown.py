"""The same answer by every path."""

import time
from collections import Counter

import pytest

from skardi.domain.errors import SkardiError
from skardi.domain.specs import QuerySpec
from skardi.engine.parameters import bind
from skardi.engine.query import Query
from tests.kit.databases import SqliteDatabase
from tests.kit.queries import filled


def explained(project, sql, **given):
    engine, query = project.bench.engine, Query(QuerySpec("q", "", sql))
    return engine.explain(query, bind(engine.parameters(query), given), may_be_native=True)


def assert_reads_agree(project, monkeypatch, generator, table, cases):
    paths = Counter()
    for _ in range(cases):
        case, answers = generator.case(table), []
        for setting in ("off", "on"):
            monkeypatch.setenv("SKARDI_PUSHDOWN", setting)
            try:
                result = project.table(case.select, **case.parameters)
            except SkardiError as error:
                assert setting == "off", (case, error)
                break
            rows = result.to_pylist()
            answers.append((result.schema, rows if case.is_ordered else sorted(rows, key=repr)))
        else:
            assert answers[0] == answers[1], case
            found = explained(project, case.select, **case.parameters)
            is_pushed = any(each and "WHERE" in each.sql for each in found.statements.values())
            paths["native" if found.is_native else "pushed" if is_pushed else "neither"] += 1
    assert min(paths["native"], paths["pushed"]) > cases / 10, paths


@pytest.mark.one_case
def test_reads_are_the_same_with_pushdown_on_and_off(project, database, monkeypatch, rounds):
    generator, _ = filled(database, seed=1)

    assert_reads_agree(project, monkeypatch, generator, database.table(), rounds(150))


@pytest.mark.parametrize("encoding", ["UTF-8", "UTF-16le"])
@pytest.mark.one_case
def test_so_are_those_of_a_sqlite_view_in_any_encoding(
    project, either_driver, monkeypatch, encoding, rounds
):
    project.database("db", f"PRAGMA encoding = '{encoding}'; CREATE TABLE first (n)")
    database = SqliteDatabase(project)
    generator, _ = filled(database, seed=encoding)
    database.run("CREATE VIEW v AS SELECT * FROM t")
    del generator.columns["s"]

    assert_reads_agree(project, monkeypatch, generator, "db.main.v", rounds(80))


@pytest.mark.one_case
def test_a_writes_where_means_what_it_would_in_a_select(project, database, monkeypatch, rounds):
    generator, rows = filled(database, seed=2)
    table = database.table()
    for number in range(rounds(30)):
        case = generator.case(table)
        monkeypatch.setenv("SKARDI_PUSHDOWN", "off")
        try:
            wanted = project.rows(f"SELECT id FROM {table} WHERE {case.where}", **case.parameters)
        except SkardiError:
            continue
        monkeypatch.delenv("SKARDI_PUSHDOWN")
        head = f"UPDATE {table} SET s = 'changed'" if number % 2 else f"DELETE FROM {table}"

        [(count,)] = project.call(f"{head} WHERE {case.where}", **case.parameters)

        left = {key for (key, text) in database.run("SELECT id, s FROM t") if text != "changed"}
        assert set(range(len(rows))) - left == {key for (key,) in wanted}, case
        assert count == len(wanted), case
        database.run("DELETE FROM t")
        database.run("INSERT INTO t SELECT * FROM u")


@pytest.mark.parametrize(
    ("sql", "is_native", "sent"),
    [
        ("SELECT s FROM db.t WHERE id = {p}", True, 'WHERE "id" = ?'),
        ("SELECT s FROM db.t WHERE {p} IS NULL OR id > {p} ORDER BY s LIMIT {p}", True, "LIMIT 5"),
        ("SELECT upper(s) FROM db.t WHERE id > {p} LIMIT 3", False, '"id" > ? LIMIT 3'),
        ("SELECT s FROM db.t WHERE id > {p} AND length(s) = 1 LIMIT 3", False, "AND 1 = 1)"),
        ("SELECT * FROM (SELECT s, id FROM db.t LIMIT 3) WHERE id > {p}", False, '"t" LIMIT 3'),
        ("SELECT id FROM db.t WHERE starts_with(s, 'a_') AND {p} = 5", False, "BINARY < ?)"),
    ],
)
def test_what_goes_down(project, sql, is_native, sent):
    project.database("db", "CREATE TABLE t (id INTEGER PRIMARY KEY, s TEXT, unread BLOB)")

    found = explained(project, sql, p=5)

    [statement] = found.statements.values()
    assert (found.is_native, statement.sql.endswith(sent)) == (is_native, True), statement
    assert "unread" not in statement.sql


@pytest.mark.parametrize("head", ["SELECT id FROM db.t", "DELETE FROM db.t"])
def test_a_misfit_value_never_passes_a_native_filter_in_silence(project, head):
    project.database("db", "CREATE TABLE t (id INT, n INT); INSERT INTO t VALUES (1, 'n/a')")

    with pytest.raises(SkardiError, match="holds 'n/a'"):
        project.call(f"{head} WHERE n > 1")


@pytest.mark.parametrize("test", ["NOT ok", "day < '2026-01-01'"])
def test_a_native_delete_stops_at_a_misfit_boolean_or_date(project, test):
    database = SqliteDatabase(project)
    database.run("CREATE TABLE t (ok BOOLEAN, day DATE)")
    database.insert("t", [(1, "2026-01-31")] * 1001 + [(-1, "")])

    with pytest.raises(SkardiError, match="holds"):
        project.call(f"DELETE FROM db.t WHERE {test}")


def test_two_lists_on_one_column_keep_their_meaning_for_null(project):
    project.file("t.csv", "k,n\na,1\nb,\n")

    test = "t.n NOT IN (1, 2, 3, 4) OR t.n NOT IN (5, 6, 7, 8)"

    assert project.rows(f"SELECT k FROM t WHERE {test}") == [("a",)]
    assert project.rows(f"SELECT {test} AS x FROM t GROUP BY {test} ORDER BY x") == [
        (True,),
        (None,),
    ]


@pytest.mark.parametrize("direction", ["ASC", "DESC"])
def test_negative_zero_has_the_same_place_in_an_order(project, database, monkeypatch, direction):
    loose = "" if isinstance(database, SqliteDatabase) else "DOUBLE PRECISION"
    database.run(f"CREATE TABLE t (id INTEGER, f DOUBLE PRECISION, g {loose})")
    database.insert("t", [(n, f, f) for n, f in enumerate([0.0, -0.0, 0.0, -0.0, 1.5, None])])
    for key in ("f", "g"):
        sql = f"SELECT id FROM db.t ORDER BY {key} {direction}, id"
        monkeypatch.setenv("SKARDI_PUSHDOWN", "off")
        wanted = project.rows(sql)
        monkeypatch.delenv("SKARDI_PUSHDOWN")

        assert project.rows(sql) == wanted


def test_now_is_one_moment_to_the_source_and_to_the_engine(project):
    start = int(time.time() * 1000)
    project.database(
        "db",
        f"""
        CREATE TABLE t (ms INTEGER PRIMARY KEY);
        WITH RECURSIVE n(ms) AS (
            SELECT {start} UNION ALL SELECT ms + 1 FROM n WHERE ms < {start} + 200000
        ) INSERT INTO t SELECT ms FROM n
        """,
    )
    now = "CAST(now() AS BIGINT) / 1000000"
    sql = f"SELECT count(*) FROM db.main.t WHERE ms > {now} AND ms <= {now} + 1000"

    assert {project.rows(sql)[0] for _ in range(5)} == {(1000,)}
