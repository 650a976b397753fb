"""A number is exact or an error, and making it so changes no column's name or type."""

import logging
import random
from datetime import timedelta
from decimal import Decimal

import lance
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from datafusion import SessionContext

from skardi.domain.errors import SkardiError
from skardi.domain.specs import QuerySpec
from skardi.engine.parameters import bind
from skardi.engine.query import Query
from tests.kit.databases import DATABASES

MOST = 2**63 - 1
LONG = "12345678901234567.89"
PI = "3.14159265358979323846"
RANKED = "(SELECT id, rank() OVER (ORDER BY id) AS a, rank() OVER (ORDER BY id DESC) AS b FROM t)"
CENTURIES = 200 * 365 * 86400 * 10**9
TABLE = pa.table(
    {
        "id": [1, 2, 3, 4],
        "g": [1, 1, 2, 2],
        "big": [MOST, 1, -MOST, -2],
        "i8": pa.array([127, 1, -128, None], pa.int8()),
        "i32": pa.array([2**31 - 1, 1, -(2**31), None], pa.int32()),
        "u": pa.array([2**64 - 1, 1, 0, None], pa.uint64()),
        "d": pa.array([Decimal(n * 10**37) for n in (9, 8, -9, -7)], pa.decimal128(38, 0)),
        "m": pa.array(map(Decimal, [LONG, "12345678901234567.68", "0.07", "1.01"])),
        "f": [0.1, 1e300, 2.0, None],
        "span": pa.array([CENTURIES, CENTURIES + 2000, -CENTURIES, -CENTURIES], pa.duration("ns")),
    }
)


@pytest.fixture
def numbers(project, caplog):
    pq.write_table(TABLE, project.source("t", "parquet", "t.parquet"))
    yield project
    assert not [r.message for r in caplog.get_records("call") if "analysed" in r.message]


def first_column(project, sql, **given):
    return project.table(sql, **given).column(0).to_pylist()


@pytest.mark.parametrize(
    ("sql", "expected"),
    [
        (f"SELECT CAST({LONG} AS DECIMAL(20,2))", [LONG]),
        (f"SELECT {LONG}::NUMERIC(20,2)", [LONG]),
        (f"SELECT TRY_CAST((-({LONG})) AS DECIMAL(20,2))", [f"-{LONG}"]),
        (f"SELECT -{LONG}::DECIMAL(20,2)::DECIMAL(21,3)", [f"-{LONG}"]),
        (f"SELECT CAST({LONG} + 1 AS DECIMAL(20,2))", ["12345678901234568.89"]),
        (f"SELECT CAST(CASE WHEN id = 1 THEN {LONG} END AS DECIMAL(20,2)) FROM t LIMIT 1", [LONG]),
        (f"SELECT CAST([{LONG}] AS DECIMAL(20,2)[])[1]", [LONG]),
        (f"SELECT CAST({LONG} AS VARCHAR)", [LONG]),
        (f"SELECT arrow_cast(+{LONG}, 'Decimal128(20, 2)')", [LONG]),
        (f"SELECT CAST({LONG} AS DECIMAL(20,2)) 'x'", [LONG]),
        (f"WITH k AS (SELECT {LONG} AS p) SELECT m FROM t, k WHERE m = k.p", [LONG]),
        (f"SELECT m FROM t WHERE m IN (SELECT * FROM (VALUES ({LONG})))", [LONG]),
        (
            f"SELECT (y + 1)::DECIMAL(20,2) - 1 FROM (SELECT x AS y FROM (VALUES ({LONG})) v(x))",
            [LONG],
        ),
        (
            "SELECT coalesce(nullif(m, m), p) FROM t, (SELECT 1234567.89 AS p) LIMIT 1",
            ["1234567.89"],
        ),
        ("SELECT CAST(1.234567890123456789e16 AS DECIMAL(20,2))", [LONG]),
        ("SELECT CAST(.1 AS DECIMAL(38,30))", ["0.1"]),
        ("SELECT CAST(1.005 AS DECIMAL(5,2))", ["1.01"]),
        ("SELECT CAST(9007199254740993.0 AS BIGINT)", ["9007199254740993"]),
        ("SELECT 123456789012345678901234567890 + 1", ["123456789012345678901234567891"]),
        ("SELECT -9223372036854775809", ["-9223372036854775809"]),
        (f"SELECT CAST({'7' * 50} AS DECIMAL(60, 0))", ["7" * 50]),
        ("SELECT x::DECIMAL(38,30) FROM (VALUES (0.1), (0.3)) AS v(x)", ["0.1", "0.3"]),
        ("WITH v AS (VALUES (0.1)) SELECT column1::DECIMAL(38,30) FROM v", ["0.1"]),
        ("WITH v(x) AS (VALUES (0.1)) SELECT x::DECIMAL(38,30) FROM v", ["0.1"]),
        ("SELECT x::DECIMAL(38,30) FROM (SELECT 0.1 AS x)", ["0.1"]),
        (f"SELECT m FROM t WHERE m = {LONG}", [LONG]),
        (f"SELECT m FROM t WHERE m IN ({LONG}, 1.01) ORDER BY m", ["1.01", LONG]),
        (f"SELECT CASE m WHEN {LONG} THEN m END FROM t WHERE id = 1", [LONG]),
        ("SELECT m FROM t WHERE m BETWEEN 0.06 - 0.01 AND 0.06 + 0.01", ["0.07"]),
        ("SELECT m FROM t WHERE m < 0.0700000000000000000001", ["0.07"]),
        ("SELECT count(*) FROM t WHERE big = 9223372036854775806.0", ["0"]),
        ("SELECT coalesce(nullif(m, 1.01), 1234567.89) FROM t WHERE id = 4", ["1234567.89"]),
        (
            "SELECT max(m) FROM (SELECT m FROM t WHERE id > 2 UNION SELECT 1234567.89)",
            ["1234567.89"],
        ),
    ],
)
def test_a_literal_that_is_meant_as_a_decimal_keeps_its_digits(numbers, sql, expected):
    assert list(map(Decimal, first_column(numbers, sql))) == list(map(Decimal, expected))


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT 1.5, 0.10000000000000001, 1e300, 100000000000000000000, [0.12345678901234567890]",
        "SELECT 3.14159265358979323846 * id, m * 1.5, id / 2.0, coalesce(f, 0.5) FROM t",
        "SELECT CAST(1.5 AS DECIMAL(5,2)), coalesce(m, 0.5) FROM t WHERE f > 1.5",
        "SELECT * FROM (SELECT f FROM t) UNION ALL SELECT 1.5 WHERE 2.0 IN (SELECT f FROM t)",
        "SELECT sum(big), sum(i8), sum(d), sum(m), sum(f), sum(span), avg(m), avg(id) FROM t",
        "SELECT sum(ALL big), sum(DISTINCT big), sum(DISTINCT d), sum(DISTINCT g) FROM t",
        "SELECT sum(u), sum(id) FILTER (WHERE g = 2), sum(id * 2)::TEXT FROM t WHERE id > 1",
        "SELECT sum(id), sum(DISTINCT id), sum(NULL::INT), sum(d) FROM t WHERE false",
        "SELECT sum(id) OVER w, sum(DISTINCT i8) OVER w FROM t WINDOW w AS (ORDER BY id ROWS 1 PRECEDING)",
        "SELECT sum(DISTINCT g) OVER (ORDER BY id ROWS BETWEEN unbounded PRECEDING AND CURRENT ROW) FROM t",
        "SELECT g, sum(sum(id)) OVER (ORDER BY g) FROM t GROUP BY g HAVING SUM(t.id) > 3 ORDER BY sum(id)",
        "SELECT g, sum(id) FROM t GROUP BY ROLLUP (g)",
        "SELECT rank() OVER (ORDER BY abs(id - 2)), abs(i32 - 1) * 2, abs(g) FROM t",
        "SELECT sum(CASE WHEN g = 1 THEN m ELSE 0.00 END) FROM t",
        "SELECT * FROM (SELECT sum(id), max(id) + 1 FROM t)",
        "SELECT (SELECT sum(id) + 1 FROM t b WHERE b.g = a.g + 1) FROM t a",
        "SELECT id FROM t a WHERE EXISTS (SELECT 1 FROM t b WHERE b.id = a.id + 1)",
        "SELECT id FROM t WHERE id + 1 IN (SELECT id * 2 FROM t) AND id > (SELECT sum(g) FROM t) - 5",
        "SELECT T.g + 1, (G + 1) * 2, count(*) - 1 FROM t GROUP BY (g + 1) ORDER BY g + 1",
        "SELECT DISTINCT g, g * 2 FROM t ORDER BY g * 2",
        "SELECT g * 2 AS x, sum(id) AS s FROM t GROUP BY ALL ORDER BY s + 1",
        "SELECT a.id + 1, b.i32 + 1 FROM t a JOIN t b ON a.id = b.id + 1",
        "SELECT big + 1 - 1, i8 + i8 - i8, i32 * 2, -id, - -id, u + 1, id + NULL FROM t",
        "SELECT id + g ^ 2, id + 1 XOR g * 2, id * 2 || 'a', id + 1 << 2, id % 2 + 1, id /* a */ + /* b */ 1 FROM t",
        "SELECT CASE WHEN id > 1 THEN big + 1 END, [7, 8, 9][g + 1], unnest([1, 2]) + id FROM t",
        "SELECT DATE '2026-01-09' + id - DATE '2026-01-01' + 1, span - span FROM t",
        "SELECT TIMESTAMP '2026-01-01' + INTERVAL '1' DAY + INTERVAL '1 day' - INTERVAL 2 HOUR",
        "SELECT lag(id, 1 + 1) OVER (ORDER BY id + 1), round(f, -1) FROM t ORDER BY 1 LIMIT 1 + 2",
        "SELECT value * 2 FROM generate_series(1, 1 + 2)",
        "SELECT {a: id + 1}, struct(id * 2 AS b) FROM t",
        "SELECT arrow_cast(id, 'Dictionary(Int32, Int64)') + 1 FROM t",
        "WITH RECURSIVE r AS (SELECT 1 AS n UNION ALL SELECT n + 1 FROM r WHERE n < 5) SELECT sum(n) FROM r",
        "SELECT id FROM t |> WHERE id + 1 > 2 |> SELECT id * 2 AS x",
        f"SELECT {PI}, CASE WHEN id > 1 THEN 0.33333333333333333 ELSE 1 END FROM t",
        f"WITH k AS (SELECT {PI} AS p) SELECT 180 / p, p * p * p, power(p, id) FROM k, t",
        f"WITH k AS (SELECT {PI} AS p) SELECT *, CAST(p AS DECIMAL(5, 2)) AS d FROM k",
        f"SELECT 1 / avg(x) FROM (VALUES ({PI}), (0.5)) v(x)",
        "WITH k AS (SELECT 0.07 AS p) SELECT id / p FROM t, k WHERE id > 2 AND CAST(p AS DECIMAL(3, 2)) > 0",
        "SELECT m * 1.1 AS x, count(*) FROM t WHERE id > 2 GROUP BY m * 1.1 HAVING m * 1.1 > 0.5",
        "SELECT m * 1.1, CAST(m * 1.1 AS DECIMAL(30, 2)) AS x FROM t WHERE id > 2 GROUP BY 1",
        "SELECT g, sum(f), avg(id) FROM t GROUP BY g ORDER BY 2, 3",
        "SELECT count(DISTINCT g), sum(id), sum(m) FROM t GROUP BY i8",
        f"SELECT id FROM {RANKED} WHERE a > b AND a - b > 1",
        f"SELECT x.id FROM {RANKED} x JOIN {RANKED} y ON x.a - y.a = 1",
        f"SELECT min(id), count(*) FROM {RANKED} GROUP BY b - a",
        f"SELECT * FROM (SELECT id, a - b AS gap FROM {RANKED}) WHERE gap = 1",
        f"SELECT a - b, (a - b) + 1 FROM {RANKED} WHERE a - b IN (1, 3)",
        f"SELECT (a - b) / a, avg(a - b) OVER () FROM {RANKED} WHERE a > b",
        "WITH s AS (SELECT id, row_number() OVER (PARTITION BY g ORDER BY id) - row_number() OVER (ORDER BY id) AS island FROM t) SELECT min(id), max(id) FROM s GROUP BY island",
        "SELECT id FROM t WHERE id <> 1 AND id <> 3 AND i32 * i32 > 0",
        "SELECT id FROM t WHERE abs(id - 3) = 1 AND big * big > 1",
        f"SELECT {' + '.join(['id'] * 100)} FROM t",
    ],
)
def test_a_result_that_was_right_keeps_its_values_names_and_types(numbers, sql):
    plain = SessionContext()
    plain.register_parquet("t", numbers.path / "t.parquet")
    expected = pa.Table.from_batches(plain.sql(sql).collect())

    found = numbers.table(sql)

    assert (found.schema.names, found.schema.types) == (
        expected.schema.names,
        expected.schema.types,
    )
    assert sorted(map(repr, found.to_pylist())) == sorted(map(repr, expected.to_pylist()))


@pytest.mark.parametrize(
    "expression",
    [
        *("sum(big)", "sum(u)", "sum(d)", "sum(span)", "sum(-d)"),
        *("sum(DISTINCT big)", "sum(DISTINCT u)", "sum(DISTINCT d)", "sum(DISTINCT span)"),
        "sum(CAST(6e37 AS DECIMAL(38, 0)))",
        "sum(INTERVAL '2000000 hours')",
        "sum(big) FILTER (WHERE id > 0)",
        "sum(big) OVER ()",
        "sum(d) OVER (ORDER BY id ROWS 1 PRECEDING)",
        "sum(DISTINCT big) OVER (ORDER BY id ROWS 1 PRECEDING)",
        *("big + 1", "big * 2", "-2 - big", "i8 + i8", "i32 * i32", "u + u", "u - u - u"),
        *("9223372036854775807 + 1", "-(-big - 1)"),
    ],
)
def test_an_overflow_is_an_error_that_names_the_expression(numbers, expression):
    with pytest.raises(SkardiError) as raised:
        numbers.table(f"SELECT {expression} FROM t WHERE g = 1")

    assert raised.value.error_type == "query_execution_error"
    assert raised.value.message.startswith(f"{expression!r} overflows its type")


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT g, sum(big) FROM t GROUP BY g",
        "SELECT g FROM t GROUP BY g HAVING sum(big) < 0",
        "SELECT g, sum(big) FROM t GROUP BY 1 ORDER BY 2 DESC",
        "SELECT g, sum(big) 'total' FROM t GROUP BY g",
        "SELECT DISTINCT sum(big) FROM t GROUP BY g HAVING sum(big) <> 0 ORDER BY sum(big)",
        "SELECT g, sum(big) FROM t GROUP BY ROLLUP (g) ORDER BY 1, 2",
        "SELECT g, sum(big) FROM t GROUP BY g UNION SELECT 1, 2 ORDER BY 2",
        "SELECT * FROM (SELECT g, sum(big) FROM t GROUP BY g ORDER BY 2 LIMIT 1)",
        "SELECT g, sum(big) FROM t GROUP BY g QUALIFY rank() OVER (ORDER BY sum(big)) = 1 ORDER BY 2",
        f"SELECT a - b FROM {RANKED}",
        f"SELECT * FROM (SELECT a - b AS gap FROM {RANKED}) WHERE gap < 0",
        "SELECT id FROM t WHERE id > (SELECT sum(big) FROM t WHERE g = 1)",
        "WITH s AS (SELECT sum(big) AS x FROM t WHERE g = 1) SELECT CAST(x AS DOUBLE) FROM s",
        "SELECT count(*) FROM t WHERE big + 1 < 0",
        "SELECT id FROM t ORDER BY -i8",
        "SELECT abs(i8) FROM t",
        "SELECT i32 * i32 * 1.5 FROM t",
        "SELECT avg(d) FROM t WHERE g = 1",
    ],
)
def test_an_overflow_is_found_anywhere_in_a_query(numbers, sql):
    with pytest.raises(SkardiError, match=r"(?i)overflow"):
        numbers.table(sql)


@pytest.mark.parametrize(
    ("sql", "expected"),
    [
        (f"SELECT id FROM {RANKED} WHERE a - b < 0 ORDER BY id", [1, 2]),
        (f"SELECT id FROM {RANKED} ORDER BY b - a", [4, 3, 2, 1]),
        (f"SELECT CAST(a - b AS BIGINT) FROM {RANKED} ORDER BY id", [-3, -1, 1, 3]),
        ("SELECT id FROM t WHERE id > 0 AND big * 2 > 2", [1]),
    ],
)
def test_a_value_that_is_only_compared_need_not_fit_its_type(numbers, sql, expected):
    assert first_column(numbers, sql) == expected


def test_the_advice_for_an_overflow_gives_the_true_value(numbers):
    sql = """SELECT sum(CAST(big AS DECIMAL(38, 0))), max(CAST(big AS DECIMAL(38, 0)) * 2),
        sum(CAST(d AS DOUBLE)), sum(CAST(CAST(span AS BIGINT) AS DECIMAL(38, 0))),
        sum(date_part('epoch', INTERVAL '2000000 hours')) FROM t WHERE g = 1"""

    assert numbers.rows(sql) == [
        (2**63, 2 * MOST, pytest.approx(17e37), 2 * CENTURIES + 2000, 4000000 * 3600)
    ]


def test_an_average_of_long_durations_does_not_wrap(numbers):
    [means] = numbers.rows("SELECT avg(span), mean(DISTINCT span) FROM t WHERE g = 1")

    assert set(means) == {timedelta(days=200 * 365, microseconds=1)}


def test_random_formulas_give_pythons_integers_or_an_overflow(numbers, rounds):
    chance, outcomes = random.Random(1), set()

    def formula(depth):
        if not depth or chance.random() < 0.2:
            return chance.choice(["id", "g", "big", "i32", "2", "4294967296"])
        left, right = formula(depth - 1), formula(depth - 1)
        return chance.choice(["{} + {}", "{} - {}", "{}*{}", "({} - {})", "-({} + {})"]).format(
            left, right
        )

    for _ in range(rounds(200)):
        text, row = f"{formula(3)} + id", chance.choice(TABLE.to_pylist()[:3])
        sql, exact = f"SELECT {text} FROM t WHERE id = {row['id']}", eval(text, {}, row)
        outcomes.add(fits := -MOST - 1 <= exact <= MOST)
        if fits:
            assert numbers.rows(sql) == [(exact,)], text
        else:
            with pytest.raises(SkardiError, match="overflows"):
                numbers.rows(sql)
    assert outcomes == {True, False}


def test_the_checks_follow_the_types_of_each_calls_values(numbers):
    engine, query = numbers.bench.engine, Query(QuerySpec("q", "", "SELECT id * {x} FROM t"))

    def type_for(value):
        return engine.schema(query, bind(engine.parameters(query), {"x": value})).types[0]

    assert [type_for(2), type_for(0.5), type_for(3)] == [pa.int64(), pa.float64(), pa.int64()]


@pytest.mark.parametrize(
    "sql",
    [
        'SELECT "sum(v.x)" FROM (SELECT sum(x) FROM (VALUES (1), (2)) v(x))',
        "VALUES (1), (2) |> AGGREGATE sum(column1) AS total",
    ],
)
def test_a_query_that_cannot_be_edited_still_runs_and_warns(project, caplog, sql):
    with caplog.at_level(logging.WARNING):
        assert project.rows(sql) == [(3,)]

    assert "its integers can wrap around" in caplog.text
    assert "ive each computed column an alias" in caplog.text


def test_a_query_that_cannot_be_edited_does_not_warn_if_it_computes_nothing(project, caplog):
    with caplog.at_level(logging.WARNING):
        assert project.rows("VALUES ('a-b'), ('c') |> AGGREGATE count(*) AS n") == [(2,)]

    assert not caplog.text


def test_a_job_whose_sum_overflows_writes_nothing(numbers):
    lake = numbers.lake()
    numbers.job("total", "SELECT g, sum(big) AS total FROM t GROUP BY g")

    run = numbers.run_here("total")

    assert (run.status, "'sum(big)' overflows" in run.error) == ("failed", True)
    with pytest.raises(ValueError, match="not found"):
        lance.dataset(lake)


def test_an_update_that_overflows_changes_nothing(project):
    database = DATABASES["sqlite"](project)
    database.run("CREATE TABLE c (id INTEGER PRIMARY KEY, n BIGINT)")
    database.insert("c", [(1, 5), (2, MOST)])

    with pytest.raises(SkardiError, match=r"'n \+ 1' overflows"):
        project.call("UPDATE db.c SET n = n + 1")

    assert project.call("UPDATE db.c SET n = n + 1 WHERE id = 1") == [(1,)]
    assert project.rows("SELECT n FROM db.c ORDER BY id") == [(6,), (MOST,)]


def test_a_literal_is_written_to_a_decimal_column_exactly(project):
    database = DATABASES["postgres"](project)
    database.run("CREATE TABLE p (id INT PRIMARY KEY, m NUMERIC(20,2), f DOUBLE PRECISION)")

    project.call(
        f"INSERT INTO db.p VALUES (1, {LONG}, 0.1), (2, 99999999999999.99, 0.10000000000000001)"
    )
    project.call(f"INSERT INTO db.p SELECT 3, -{LONG}, 1e300")
    project.call(f"UPDATE db.p SET m = m + 0.01, f = f * 2.5 WHERE m = {LONG}")

    assert project.rows("SELECT m, f FROM db.p ORDER BY id") == [
        (Decimal("12345678901234567.90"), 0.25),
        (Decimal("99999999999999.99"), 0.1),
        (-Decimal(LONG), 1e300),
    ]


@pytest.mark.parametrize("kind", ["sqlite", "postgres"])
def test_a_long_literal_is_a_float_for_a_float_column_and_exact_for_text(project, kind):
    database = DATABASES[kind](project)
    database.run("CREATE TABLE p (id INT PRIMARY KEY, f DOUBLE PRECISION, s TEXT)")

    project.call(f"INSERT INTO db.p VALUES (1, 40.712775999999998, {LONG}), (2, 0, '')")
    project.call(f"UPDATE db.p SET f = {PI}, s = {PI} WHERE id = 2")
    project.call(f"INSERT INTO db.p SELECT * FROM (VALUES (3, {PI}, {LONG}))")
    project.call(f"INSERT INTO db.p WITH k AS (SELECT {PI} AS a, {PI} AS b) SELECT 4, a, b FROM k")

    assert project.rows("SELECT f, s FROM db.p ORDER BY id") == [
        (40.712775999999998, LONG),
        *[(float(PI), PI), (float(PI), LONG), (float(PI), PI)],
    ]


def test_sqlites_numeric_takes_the_digits_of_a_float_and_rounds_no_others(project):
    project.database("db", "CREATE TABLE p (m NUMERIC)")

    project.call("INSERT INTO db.p VALUES (40.712775999999998)")
    with pytest.raises(SkardiError, match="would be rounded"):
        project.call(f"INSERT INTO db.p VALUES ({LONG})")

    assert project.rows("SELECT m FROM db.p") == [(40.712775999999998,)]


def test_arithmetic_on_parameters_still_reaches_the_database(project):
    project.database("db", "CREATE TABLE c (id INTEGER PRIMARY KEY)")
    query = Query(
        QuerySpec("q", "", "SELECT id * 2 FROM db.c WHERE id = {n} * 2 + 1 LIMIT {n} + 1")
    )
    engine = project.bench.engine

    found = engine.explain(query, bind(engine.parameters(query), {"n": 20}), may_be_native=True)

    assert found.statements["db", "c"].parameters[0] == 41
    assert "LIMIT" in found.statements["db", "c"].sql
