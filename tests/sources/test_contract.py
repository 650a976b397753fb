"""What every kind of source must do, against the real thing."""

import random

import lance
import pyarrow as pa
import pytest
from datafusion import SessionContext

from tests.kit import stores
from tests.kit.matrix import cases_of

SCHEMA = pa.schema(
    {"id": pa.int64(), "s": pa.string(), "i": pa.int64(), "f": pa.float64(), "b": pa.bool_()}
)
TEXTS = [
    "",
    "kit",
    "KIT",
    "kit ",
    "007",
    "7",
    "it's",
    "\\",
    "\\'; --",
    "%s",
    "$1",
    "$ne",
    "?",
    "a*",
    "[a]",
    "a:b",
    "a\nb",
    "é",
    "🦀",
    "{x}",
]
VALUES = {
    "id": list(range(-1, 62)),
    "s": TEXTS,
    "i": [0, 1, -1, 7, 2**53 + 1, 2**63 - 1, -(2**63) + 1],
    "f": [0.0, 0.1, -1.5, 7.0, 1e300, 2.0**53],
    "b": [True, False],
}


class Store:
    def __init__(self, project, kind):
        self.project, self.kind = project, kind

    def holding(self, rows):
        """The rows as the source should give them."""
        table = pa.Table.from_pylist(rows, SCHEMA)
        if self.kind in stores.TEXT_ONLY:
            table = table.cast(pa.schema(dict.fromkeys(table.column_names, pa.string())))
        stores.load(self.kind, self.project, "t", table)
        return table


@pytest.fixture(params=cases_of(stores.STORES))
def store(request, project):
    return Store(project, request.param)


def variety(chance, count):
    def cell(column):
        return None if chance.random() < 0.15 else chance.choice(VALUES[column])

    return [{"id": n, **{column: cell(column) for column in "sifb"}} for n in range(count)]


def in_order(rows):
    return sorted(rows, key=repr)


def test_each_value_comes_back_as_it_was_and_a_change_is_seen(store):
    project, columns = store.project, "SELECT id, s, i, f, b FROM t"
    table = store.holding(
        [*variety(random.Random(0), 40), *({"id": 99 + n, "s": s} for n, s in enumerate(TEXTS))]
    )
    bench = project.bench
    assert in_order(project.table(columns).to_pylist()) == in_order(table.to_pylist())
    assert project.rows("SELECT count(*) FROM t") == [(table.num_rows,)]

    store.holding(variety(random.Random(1), 30))
    project._bench = bench  # With whatever it has kept.

    assert project.rows("SELECT count(*) FROM t") == [(30,)]


def test_a_parameter_is_only_ever_a_value(store):
    store.holding(
        [{"id": n, "s": text, "i": 1, "f": 0.5, "b": True} for n, text in enumerate(TEXTS)]
    )
    for text in TEXTS:
        assert store.project.rows("SELECT s FROM t WHERE s = {text}", text=text) == [(text,)]


def test_a_job_takes_each_of_many_rows_once(store):
    store.holding(variety(random.Random(2), 9000))
    lake = store.project.lake("out")
    store.project.job("copy", "SELECT CAST(id AS BIGINT) AS id, s FROM t", "out")

    assert store.project.run_here("copy").error is None

    assert sorted(lance.dataset(lake).to_table()["id"].to_pylist()) == list(range(9000))


def test_filters_give_the_same_rows_with_pushdown_on_off_and_in_memory(store, monkeypatch, rounds):
    chance, memory = random.Random(3), SessionContext()
    table = store.holding(variety(chance, 60))
    memory.from_arrow(table, "t")

    def literal(column):
        value = chance.choice(VALUES[column])
        if store.kind in stores.TEXT_ONLY or column == "s":
            return "'" + str(value).replace("'", "''").replace("{x}", "x") + "'"
        return repr(value)

    def test(depth):
        column, form = chance.choice(SCHEMA.names), chance.randrange(9 if depth else 6)
        if form < 4:
            return f"{column} {chance.choice(['=', '=', '<>', '<', '<=', '>', '>='])} {literal(column)}"
        if form == 4:
            return f"{column} IS {chance.choice(['', 'NOT '])}NULL"
        if form == 5:
            return f"{column} {chance.choice(['', 'NOT '])}IN ({', '.join(literal(column) for _ in range(4))})"
        return (
            f"NOT ({test(depth - 1)})"
            if form == 6
            else f"({test(0)} {'AND' if form == 7 else 'OR'} {test(depth - 1)})"
        )

    with_rows = 0
    for _ in range(rounds(50)):
        sql = f"SELECT id, {chance.choice('sifb')} FROM t WHERE {test(2)}"
        wanted = in_order(memory.sql(sql).to_pylist())
        for setting in ("on", "off"):
            monkeypatch.setenv("SKARDI_PUSHDOWN", setting)
            assert in_order(store.project.table(sql).to_pylist()) == wanted, (setting, sql)
        monkeypatch.setenv("SKARDI_PUSHDOWN", "on")
        some = store.project.table(f"{sql} LIMIT 3").to_pylist()
        assert len(some) == min(3, len(wanted)) and all(row in wanted for row in some), sql
        with_rows += bool(wanted)
    assert with_rows > rounds(20)
