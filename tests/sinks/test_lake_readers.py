"""Each lake that Skardi writes gives the same rows to its own library and to DuckDB."""

import json
import random
from datetime import date, datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.compute as pc
import pytest
from deltalake import DeltaTable, write_deltalake

from skardi.sinks import parquet_staging
from tests.kit.delta import Delta
from tests.kit.destinations import Lake, allow_every_mode
from tests.kit.iceberg import Iceberg
from tests.kit.lake_readers import (
    COMPARISONS,
    arrow_filter,
    duck,
    duckdb_table,
    own_reader,
    sql_filter,
)
from tests.kit.modes import OVERWRITE, UPSERT, put

NAN, INFINITY = float("nan"), float("inf")
DAY_ONE = pa.scalar(1, pa.date32())
MOMENTS = [
    datetime.min,
    datetime(1969, 12, 31, 23, 59, 59, 999_999),
    datetime(2026, 1, 1, 0, 0, 0, 1),
    None,
    datetime(2026, 1, 1, 0, 0, 0, 999),
    datetime.max,
]
WIDE = [f"-{'9' * 28}.{'9' * 10}", "1e-10", "12345678901234567.89", None, "12345678901234567.88", 0]

# A Delta file has the bounds of all its columns or of none, so the two kinds are kept apart.
WITH_BOUNDS = {
    "whole": [-(2**63), 0, 2**63 - 1, None, 5, 6],
    "tiny": pa.array([-128, 0, 127, None, 5, 6], pa.int8()),
    "f64": [-1e308, -0.0, 0.1, None, 1e308, 5e-324],
    "f32": pa.array([0.1, -1.5, 0.0, None, 3e38, 1.1], pa.float32()),
    "flag": [True, True, False, None, False, True],
    "words": ["", "é" * 100, "z" * 5000, None, "\ud7ff" * 70, "\U0010ffff" * 70],
    "raw": [b"", b"\xff" * 30, b"a", None, b"\0", b"b" * 5000],
    "money": pa.array(["-0.001", "0", "999999.999", None, "1.1", "2"]).cast(pa.decimal128(9, 3)),
    "wide": pa.array([v if v is None else Decimal(v) for v in WIDE], pa.decimal128(38, 10)),
    "born": [date.min, date(1582, 10, 10), date(1969, 12, 31), None, date(2026, 1, 1), date.max],
    "naive": MOMENTS,
    "zoned": pa.array(MOMENTS, pa.timestamp("us", "UTC")),
    "record": [{"a": 1}, None, {"a": None}, None, {"a": 3}, {"a": 2}],
}
WITHOUT_BOUNDS = {
    "whole": WITH_BOUNDS["whole"],
    "f64": [4.0, NAN, 4.0, None, NAN, NAN],
    "far": pa.array([-800_000, 0, 1, None, 3_000_000, 5], pa.date32()),
    "record": [{"a": 1.0}, None, {"a": None}, None, {"a": NAN}, {"a": 2.0}],
}
INFINITE = {"f64": [-INFINITY, -0.0, 0.1, None, INFINITY, INFINITY]}


def filters_on(rows, name):
    """Every comparison with every value of the column, and both tests for NULL."""
    values = rows[name]
    tests = [(name, op, None) for op in ("IS NULL", "IS NOT NULL")]
    if pa.types.is_struct(values.type):
        name, values = f"{name}.a", pc.struct_field(values, "a")
    return tests + [(name, op, value) for value in values.drop_null() for op in COMPARISONS]


def can_spell(name, op, value):
    """pyiceberg takes no NaN in a filter, and DuckDB does not read Arrow's negative years."""
    return value is None or (name != "far" and value.equals(value)) or value.equals(DAY_ONE)


def assert_readers_agree(lake, rows, filters):
    """Each reader is held to its own answer over the same rows in memory."""
    read, table, connection = own_reader(lake), duckdb_table(lake), duck()
    connection.from_arrow(rows).create_view("given")
    connection.execute("CREATE OR REPLACE TABLE expected AS SELECT * FROM given")

    def ask(source, columns="k", where="true"):
        query = f"SELECT {columns} FROM {source} WHERE {where} ORDER BY k"
        return connection.execute(query).fetchall()

    as_text = ", ".join(f"CAST({name} AS VARCHAR)" for name in rows.column_names)
    assert ask(table, as_text) == ask("expected", as_text)
    for test in filters:
        where = sql_filter(*test)
        wanted = ask("expected", where=where)
        if isinstance(lake, Lake) and test[0] == "f64" and "0'" in where:
            continue  # DuckDB's Lance extension orders -0.0 before 0.0.
        assert ask(table, where=where) == wanted, where[:80]
        if not isinstance(lake, Lake):  # Lance orders NaN as DuckDB does, and the others as Arrow.
            wanted = [(k,) for k in sorted(rows.filter(arrow_filter(*test))["k"].to_pylist())]
        assert [(k,) for k in sorted(read(*test))] == wanted, ascii(where[:80])


@pytest.mark.parametrize(
    "columns", [WITH_BOUNDS, WITHOUT_BOUNDS, INFINITE], ids=["bounds", "no bounds", "infinite"]
)
@pytest.mark.parametrize("kind", [Iceberg, Delta, Lake])
def test_other_readers_filter_every_type_after_every_mode(project, rounds, kind, columns):
    lake, chance = kind(project, "t"), random.Random(0)
    rows = pa.table({"k": range(6), **columns})

    def check(rows):
        each = [[t for t in filters_on(rows, name) if can_spell(*t)] for name in columns]
        some = [chance.sample(tests, min(len(tests), rounds(8))) for tests in each]
        assert_readers_agree(lake, rows, [test for tests in some for test in tests])

    for start, length in [(0, 3), (3, 1), (4, 2)]:
        put(project.sink("t"), rows.slice(start, length))
    check(rows)

    changes = rows.take([5, 2]).set_column(0, "k", [[0, 6]])
    put(project.sink("t", **UPSERT), changes)
    check(pa.concat_tables([rows.slice(1), changes]))

    put(project.sink("t", **OVERWRITE), rows.slice(1))
    check(rows.slice(1))


@pytest.mark.parametrize("kind", [Iceberg, Delta])
def test_duckdb_finds_a_nan_in_any_row_group(project, kind, monkeypatch):
    monkeypatch.setattr(parquet_staging, "_GROUP_ROWS", 2)
    lake, rows = kind(project, "t"), pa.table({"k": range(6), "x": [1, 2, 4, NAN, 4, 4]})

    put(project.sink("t"), rows, batch_rows=2)

    assert_readers_agree(lake, rows, [("x", op, pa.scalar(4.0)) for op in COMPARISONS])


def test_other_readers_filter_a_partitioned_delta_table(project):
    lake = Delta(project, "t")
    parts = {"place": ["a/b %20é", None, "it's"] * 2, "flag": WITH_BOUNDS["flag"]}
    parts |= {name: WITH_BOUNDS[name] for name in ("born", "whole")}
    rows = pa.table({"k": range(6), **parts, "f64": WITH_BOUNDS["f64"]})
    write_deltalake(lake.path, rows.slice(0, 0), partition_by=list(parts))
    filters = [test for name in [*parts, "f64"] for test in filters_on(rows, name)[::7]]

    put(project.sink("t"), rows)
    assert_readers_agree(lake, rows, filters)
    put(project.sink("t", **OVERWRITE), rows.slice(2))
    assert_readers_agree(lake, rows.slice(2), filters)


@pytest.mark.parametrize(
    "columns", [WITH_BOUNDS, WITH_BOUNDS | INFINITE], ids=["bounds", "infinite"]
)
def test_delta_bounds_stay_right_in_a_checkpoint_that_parses_them(project, columns):
    lake, rows = Delta(project, "t"), pa.table({"k": range(6), **columns})
    for start in (0, 3):
        put(project.sink("t"), rows.slice(start, 3))
    table, prefix = DeltaTable(lake.path), "delta.checkpoint.writeStatsAs"
    table.alter.set_table_properties({f"{prefix}Struct": "true", f"{prefix}Json": "false"})

    table.create_checkpoint()

    # Such a checkpoint loses the bounds of booleans, whoever wrote the files.
    names = [name for name in columns if name not in ("flag", "record")]
    assert_readers_agree(lake, rows, [(name, "<>", rows[name][1]) for name in names])


def test_a_delta_file_has_bounds_that_let_readers_skip_it(project):
    lake = Delta(project, "t")
    put(project.sink("t"), pa.table({"k": range(6), **WITH_BOUNDS}))

    [file] = pa.table(DeltaTable(lake.path).get_add_actions(flatten=True)).to_pylist()
    assert (file["min.k"], file["max.k"], file["max.born"]) == (0, 5, date.max)
    assert (file["max.wide"], file["max.f64"]) == (Decimal("12345678901234567.89"), 1e308)


@pytest.mark.parametrize("remedy", ["overwrite", "property"])
def test_the_manuals_remedies_mend_a_delta_table_with_partial_bounds(project, remedy):
    lake, test = Delta(project, "t"), ("x", ">", pa.scalar(1.0))
    put(project.sink("t"), pa.table({"k": [1], "x": [1.5]}))
    log = lake.path / "_delta_log" / f"{0:020}.json"
    log.write_text(log.read_text().replace(',\\"x\\":1.5', ""))  # As earlier releases wrote it.
    assert (own_reader(lake)(*test), project.rows("SELECT k FROM t WHERE x > 1")) == ([], [(1,)])

    if remedy == "overwrite":
        allow_every_mode(project, "t")
        project.job("rewrite", "SELECT * FROM t", "t", mode="overwrite")
        assert project.run_here("rewrite").error is None
    else:
        DeltaTable(lake.path).alter.set_table_properties({"delta.dataSkippingNumIndexedCols": "0"})

    assert own_reader(lake)(*test) == [1]


def test_a_delta_upsert_is_logged_as_a_merge_and_checkpointed_when_due(project):
    lake = Delta(project, "t")
    settings = {"delta.checkpointInterval": "3"}
    write_deltalake(lake.path, pa.table({"k": [1], "v": [0]}), configuration=settings)

    for k in (1, 2):
        put(project.sink("t", **UPSERT), pa.table({"k": [k], "v": [k]}), run_id=f"run{k}")

    latest = list(DeltaTable(lake.path).history())[:2]
    assert [(each["operation"], each["isBlindAppend"]) for each in latest] == [("MERGE", False)] * 2
    assert list(project.sink("t").receipts()) == ["run2", "run1"]
    log = lake.path / "_delta_log"
    assert json.loads((log / "_last_checkpoint").read_text())["version"] == 2
    assert not list(log.glob(".*"))
    assert_readers_agree(lake, pa.table({"k": [1, 2], "v": [1, 2]}), [("v", "=", pa.scalar(2))])


@pytest.mark.parametrize("mode", [{}, UPSERT], ids=["append", "upsert"])
def test_other_readers_find_a_character_past_the_first_two_planes_in_delta(project, mode):
    lake, rows = Delta(project, "t"), pa.table({"k": [1, 2], "s": ["a", "\U00020bb7田"]})
    put(project.sink("t"), rows.slice(0, 1))

    put(project.sink("t", **mode), rows.slice(1))

    assert_readers_agree(lake, rows, [("s", "=", rows["s"][1])])


def test_an_iceberg_tables_metrics_modes_are_honoured(project):
    lake, rows = Iceberg(project, "t"), pa.table({"k": [1], "secret": ["x"], "s": ["abcd"]})
    modes = {"secret": "none", "s": "truncate(2)", "k": "counts"}
    settings = {f"write.metadata.metrics.column.{name}": mode for name, mode in modes.items()}
    with lake.opened(rows.schema, properties=settings) as table:
        put(project.sink("t"), rows)
        [task] = table.refresh().scan().plan_files()

    assert (dict(task.file.lower_bounds), dict(task.file.upper_bounds)) == ({3: b"ab"}, {3: b"ac"})
    assert dict(task.file.value_counts) == {1: 1, 3: 1}
