"""A pre-flight that is answered from an earlier plan says what planning afresh would."""

from datetime import date, datetime
from decimal import Decimal
from itertools import permutations

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from skardi.domain.errors import SkardiError
from skardi.domain.specs import ParameterSpec, ParameterType, QuerySpec
from skardi.engine.parameters import bind
from skardi.engine.query import Query
from skardi.engine.session import Session

ROWS = {
    "n": pa.array([1], pa.int8()),
    "s": ["a"],
    "day": [date(2026, 1, 1)],
    "at": pa.array([datetime(2026, 1, 1)], pa.timestamp("ns")),
    "price": pa.array([Decimal(1)], pa.decimal128(38, 30)),
}
VALUES = (1, 0, 2**62, 2**63, 1.5, None, True, "2026-01-01", "9999-01-01", "soon")


@pytest.fixture
def engine(project):
    pq.write_table(pa.table(ROWS), project.source("t", "parquet", "t.parquet"))
    return project.load().bench.engine


@pytest.fixture
def plans(monkeypatch):
    made, check = [], Session.check_executable
    monkeypatch.setattr(Session, "check_executable", lambda *a: made.append(1) or check(*a))
    return made


def outcome(engine, query, value):
    try:
        return engine.schema(query, bind(engine.parameters(query), {"x": value}))
    except SkardiError as error:
        return error.message


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT {x} AS x",
        "SELECT {x} FROM t",
        "SELECT n FROM t WHERE n = {x}",
        "SELECT n FROM t WHERE {x} IS NULL OR s < {x}",
        "SELECT n FROM t WHERE day >= {x}",
        "SELECT n FROM t WHERE at >= {x}",
        "SELECT n FROM t WHERE price >= {x}",
        "SELECT n FROM t WHERE s = {x} AND day = {x}",
        "SELECT n FROM t LIMIT {x}",
        "SELECT 1 / {x} AS x",
        "SELECT CAST({x} AS TINYINT) AS x",
        "SELECT {x} AS x UNION ALL SELECT day FROM t",
        "SELECT {x} AS x FROM t GROUP BY x HAVING CAST(x AS DATE) > max(day)",
        "SELECT n FROM t WHERE n IN (SELECT n FROM t) = (n > 1) LIMIT {x}",
        "SELECT n IN (SELECT 1) AS k FROM (VALUES (1), (2)) v(n) LIMIT {x}",
    ],
)
@pytest.mark.parametrize("kind", [None, ParameterType.STRING])
def test_no_value_is_judged_by_another(engine, sql, kind):
    def new():
        return Query(QuerySpec("", "", sql), {"x": ParameterSpec(type=kind)})

    afresh = [outcome(engine, new(), value) for value in VALUES]
    query = new()

    for first, second in permutations(range(len(VALUES)), 2):
        if isinstance(afresh[first], pa.Schema):
            outcome(engine, query, VALUES[first])
            assert outcome(engine, query, VALUES[second]) == afresh[second]


def test_values_of_one_type_are_planned_once(engine, plans):
    query = Query(QuerySpec("", "", "SELECT s, {x} AS x FROM t WHERE n > {x}"))

    found = {outcome(engine, query, value) for value in range(5)}

    assert [schema.names for schema in found] == [["s", "x"]]
    assert len(plans) == 1


def test_a_table_that_has_changed_is_planned_again(project, engine):
    query = Query(QuerySpec("", "", "SELECT * FROM t WHERE n > {x}"))
    outcome(engine, query, 1)

    pq.write_table(pa.table({"n": [1]}), project.path / "t.parquet")

    assert outcome(engine, query, 1).names == ["n"]
