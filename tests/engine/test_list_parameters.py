"""A list's items take the type of what they meet, and a bad value is refused by name."""

from datetime import UTC, date, datetime, time
from decimal import Decimal
from uuid import UUID

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from skardi.domain.errors import SkardiError
from tests.kit.databases import DATABASES

KEY = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"
COLUMNS = {
    "id": pa.array([1, 2], pa.int32()),
    "u": pa.array([2**64 - 1, 2**64 - 2], pa.uint64()),
    "code": pa.array([1, 2], pa.uint64()),
    "f": pa.array([0.5, 2.0], pa.float32()),
    "s": ["7", "007"],
    "b": [True, False],
    "money": [Decimal("12345678901234567.89"), Decimal("12345678901234567.68")],
    "day": [date(2026, 1, 1), date(2026, 1, 2)],
    "naive": pa.array([datetime(2026, 1, 1, 8), datetime(2026, 1, 2)], pa.timestamp("ms")),
    "at": [datetime(2026, 1, 1, 8, tzinfo=UTC), datetime(2026, 1, 2, tzinfo=UTC)],
    "clock": [time(9, 30), time(10)],
    "raw": [b"\xff", b"ff"],
    "key": pa.array([UUID(KEY).bytes, bytes(16)], pa.uuid()),
    "days": [[date(2026, 1, 1)], [date(2026, 1, 2)]],
    "v": pa.array([[1, 0], [0, 1]], pa.list_(pa.float32(), 2)),
}


@pytest.fixture
def typed(project):
    pq.write_table(pa.table(COLUMNS), project.source("t", "parquet", "t.parquet"))
    return project


def assert_refused(project, sql, **given):
    with pytest.raises(SkardiError) as raised:
        project.rows(sql, **given)
    assert raised.value.error_type == "unsupported_parameter", raised.value.message
    assert raised.value.details["parameter"] == "x"
    return raised.value.message


@pytest.mark.parametrize(
    ("column", "good", "bad"),
    [
        ("id", ["1", 2.5, 2**40], "one"),
        ("u", [2**64 - 1], True),
        ("code", [1, 7], 1.5),
        ("f", [0.5, 3], "half"),
        ("s", [7], 0.5),
        ("b", ["true"], "maybe"),
        ("money", [Decimal("12345678901234567.89"), 1, "0.500"], "12345678901234567.681"),
        ("day", ["2026-01-01", "1000-01-01"], 20260101),
        ("naive", ["2026-01-01T08:00:00", "3000-01-01"], "2026-01-02T00:00:00.0001"),
        ("at", ["2026-01-01T10:00:00+02:00"], "soon"),
        ("clock", ["09:30:00"], "10:00:00.0000001"),
        ("raw", ["ff"], "fg"),
        ("key", [KEY.upper()], "a0ee-"),
    ],
)
def test_a_list_takes_the_type_of_the_column_that_it_is_compared_with(typed, column, good, bad):
    for test, rows in {
        f"{column} = ANY({{x}})": [(1,)],
        f"({{x}} IS NULL OR t.{column} = SOME({{x}}))": [(1,)],
        # DataFusion has no ALL for bytes.
        f"NOT {column} = ANY({{x}})" if column in ("raw", "key") else f"{column} <> ALL({{x}})": [
            (2,)
        ],
        f"array_has({{x}}, {column})": [(1,)],
    }.items():
        sql = f"SELECT id FROM t WHERE {test}"
        assert typed.rows(sql, x=good) == rows, test
        assert_refused(typed, sql, x=[bad])
    assert typed.rows(f"SELECT id FROM t WHERE {column} = ANY({{x}})", x=[None]) == []
    assert typed.rows(f"SELECT id FROM t WHERE {column} = ANY({{x}})", x=[None, *good]) == [(1,)]


@pytest.mark.parametrize(
    ("test", "is_a_list"),
    [
        ("day <= ALL({x})", True),
        ("day = ANY(CAST({x} AS DATE[]))", True),
        ("CAST(at AS DATE) = ANY({x})", True),
        ("day IN (SELECT unnest({x}))", True),
        ("array_has_any(days, {x})", True),
        ("array_has_all({x}, days)", True),
        ("days @> {x}", True),
        ("days = {x}", True),
        ("array_position({x}, day) = 1", True),
        ("day IN ({x}, '2020-01-01')", False),
        ("{x} = ANY(days)", False),
        ("array_contains(days, {x})", False),
    ],
)
def test_dates_work_with_every_array_operator(typed, test, is_a_list):
    sql = f"SELECT id FROM t WHERE {test}"

    assert typed.rows(sql, x=["2026-01-01"] if is_a_list else "2026-01-01") == [(1,)]
    assert_refused(typed, sql, x=["soon"] if is_a_list else "soon")


@pytest.mark.parametrize(
    ("sql", "value", "cause"),
    [
        ("SELECT id FROM t WHERE id = {id} AND s ~ {x}", "(", "regular expression"),
        ("SELECT regexp_replace(s, {x}, '') FROM t WHERE id = {id}", "[", "regular expression"),
        ("SELECT date_trunc({x}, at) FROM t WHERE id = {id}", "eon", "cannot use"),
        ("SELECT id, {id} FROM t WHERE money = {x}", "1e-30", "too many decimals"),
        ("SELECT at + CAST({x} AS INTERVAL), {id} FROM t", "soon", "cannot be converted"),
        ("SELECT CAST({x} AS TINYINT), {id}", 1000, "cannot be converted"),
        ("SELECT id FROM t ORDER BY cosine_distance(v, {x}) LIMIT {id}", [1, 2, 3], "length"),
        ("SELECT id, {id} FROM t JOIN (VALUES {x}) r ON day = column1", [["soon"]], "converted"),
        ("SELECT id FROM t WHERE at = ANY({x})", ["2026-01-01", "2026-01-01T00:00Z"], "mixes"),
    ],
)
def test_a_value_that_makes_the_query_fail_is_refused_by_name(typed, sql, value, cause):
    assert cause in assert_refused(typed, sql, x=value, id=2)


@pytest.mark.parametrize(
    ("sql", "value", "cause"),
    [
        ("SELECT id FROM t WHERE id = {id} AND 1 / (id * {x}) = 0", 0, "the query divides by zero"),
        ("SELECT id % {x} FROM t WHERE s = '007' AND id = {id}", 0, "the query divides by zero"),
        ("SELECT id + {x} FROM t WHERE id = {id}", 2**63 - 1, "'id + {x}' overflows"),
    ],
)
def test_arithmetic_that_fails_for_a_value_keeps_its_tag_and_names_it(typed, sql, value, cause):
    with pytest.raises(SkardiError) as raised:
        typed.rows(sql, x=value, id=2)

    assert raised.value.error_type == "query_execution_error"
    assert raised.value.message.startswith(f"with the value of 'x', {cause}")


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT 1 / (id - 2) FROM t WHERE id = {x}",
        "SELECT id / 0 FROM t WHERE id = {x}",
        "SELECT CAST(s || 'a' AS INT) + {x} FROM t",
    ],
)
def test_a_failure_that_the_rows_or_the_query_cause_blames_no_parameter(typed, sql):
    with pytest.raises(SkardiError) as raised:
        typed.rows(sql, x=2)

    assert (raised.value.error_type, raised.value.details) == ("query_execution_error", {})


def test_lists_reach_postgres_and_bad_values_are_400s_over_http(project):
    database = DATABASES["postgres"](project)
    database.run("CREATE TABLE e (id INT PRIMARY KEY, day DATE, key UUID, n NUMERIC(20,2))")
    database.run(
        f"INSERT INTO e VALUES (1, '2026-01-01', '{KEY}', 0.1), (2, '2026-01-02', NULL, 1)"
    )
    where = "day = ANY({days}) AND key = ANY({keys}) AND n = ANY({ns})"
    project.pipeline("find", f"SELECT id FROM db.e WHERE {where}")
    project.pipeline("drop", f"DELETE FROM db.e WHERE {where}")
    matching = "SELECT a.id FROM db.e a, db.e b WHERE a.key ~ {pattern}"
    project.pipeline("match", matching)
    project.pipeline("hidden", matching, parameters={"pattern": {"secret": True}})
    given = {"days": ["2026-01-01"], "keys": [KEY], "ns": [0.1, 7]}
    server = project.serve()

    assert server.post("/find/execute", given).body["data"] == [{"id": 1}]
    wrong = server.post("/find/execute", given | {"days": [7]})
    assert (wrong.status, "'days'" in wrong.body["error"]) == (400, True)
    # Why a secret's value failed is withheld, with the rest of the message.
    for name, status in (("match", 400), ("hidden", 500)):
        wrong = server.post(f"/{name}/execute", {"pattern": "(hush"})
        said = wrong.body["error"]
        assert (wrong.status, "'pattern'" in said, "hush" in said) == (status, True, False)
    assert server.post("/drop/execute", given).body["data"] == [{"count": 1}]


@pytest.mark.parametrize(
    ("sql", "value"),
    [
        ("DELETE FROM db.w WHERE s ~ {x}", "("),
        ("UPDATE db.w SET s = regexp_replace(s, {x}, '')", "["),
        ("INSERT INTO db.w (id) VALUES (CAST({x} AS TINYINT))", 1000),
    ],
)
def test_a_value_that_makes_a_write_fail_is_refused_by_name(project, sql, value):
    project.database(
        "db", "CREATE TABLE w (id INTEGER PRIMARY KEY, s TEXT); INSERT INTO w VALUES (1, 'a')"
    )

    with pytest.raises(SkardiError, match="for 'x'") as raised:
        project.call(sql, x=value)

    assert raised.value.error_type == "parameter_validation_error"
    assert project.rows("SELECT * FROM db.w") == [(1, "a")]
