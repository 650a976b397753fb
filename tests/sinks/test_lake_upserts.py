"""What an upsert or an overwrite must do on every lake: keep nested NULLs, and stop when asked."""

from contextlib import closing

import lance
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from skardi.domain.errors import SkardiError
from skardi.sinks.key_join import KeyJoin
from skardi.system.stop import Stop
from tests.kit.delta import Delta
from tests.kit.destinations import Lake
from tests.kit.iceberg import Iceberg
from tests.kit.lake_readers import duck, duckdb_table
from tests.kit.modes import OVERWRITE, UPSERT, put

ITEM = pa.struct({"a": pa.int64(), "b": pa.list_(pa.string())})
NESTED = {
    "structs": pa.list_(ITEM),
    "lists": pa.list_(pa.list_(ITEM)),
    "pairs": pa.map_(pa.string(), ITEM),
    "deep": pa.struct({"inner": ITEM, "maps": pa.list_(pa.map_(pa.string(), pa.list_(ITEM)))}),
}
STRICT_ITEM = pa.struct([pa.field("a", pa.int64(), False), pa.field("b", ITEM, False)])
STRICT = {
    "record": STRICT_ITEM,
    "structs": pa.list_(STRICT_ITEM),
    "pairs": pa.map_(pa.string(), STRICT_ITEM),
}


@pytest.fixture(params=[Iceberg, Delta, Lake])
def lake(request, project):
    return request.param(project, "t")


def values_of(kind, is_nullable=True):
    if pa.types.is_map(kind):
        entries = st.dictionaries(st.sampled_from("xy"), values_of(kind.item_type))
        values = entries.map(lambda found: list(found.items()))
    elif pa.types.is_list(kind):
        values = st.lists(values_of(kind.value_type), max_size=2)
    elif pa.types.is_struct(kind):
        values = st.fixed_dictionaries({f.name: values_of(f.type, f.nullable) for f in kind})
    else:
        values = st.integers(0, 9) if pa.types.is_integer(kind) else st.sampled_from(["", "é"])
    return st.none() | values if is_nullable else values


def create_empty(lake, schema):
    if isinstance(lake, Iceberg):
        with lake.opened(schema):
            return
    if isinstance(lake, Delta):
        DeltaTable.create(lake.path, schema)
    else:
        lance.write_dataset(schema.empty_table(), lake.path)


def read_without_skardi(lake):
    """pyiceberg loses some of these NULLs, and DuckDB cannot decode some of them from Lance."""
    if isinstance(lake, Lake):
        return lance.dataset(lake.path).to_table()
    return duck().sql(f"SELECT * FROM {duckdb_table(lake)}").to_arrow_table()


@pytest.mark.parametrize("columns", [NESTED, STRICT], ids=["optional", "required"])
def test_nested_nulls_survive_a_read_an_upsert_and_an_overwrite(project, lake, rounds, columns):
    schema, nulls = pa.schema({"k": pa.int64(), **columns}), dict.fromkeys(columns)
    create_empty(lake, schema)
    row = st.fixed_dictionaries({name: values_of(kind) for name, kind in columns.items()})

    @given(st.lists(row, min_size=6, max_size=6))
    @settings(max_examples=rounds(8), phases=[Phase.generate])
    def check(some):
        rows = [{"k": k, **each} for k, each in enumerate([nulls, *some])]
        put(project.sink("t", **OVERWRITE), pa.Table.from_pylist(rows, schema), batch_rows=3)
        assert project.table("SELECT * FROM t ORDER BY k").to_pylist() == rows

        put(project.sink("t", **UPSERT), pa.table({"k": [1, 2, 99]}))
        put(project.sink("t", **OVERWRITE), project.table("SELECT * FROM t"))

        rows.append({"k": 99, **nulls})
        assert project.table("SELECT * FROM t ORDER BY k").to_pylist() == rows
        assert read_without_skardi(lake).sort_by("k").to_pylist() == rows

    check()


@pytest.mark.parametrize("kind", [Iceberg, Delta])
def test_a_null_in_a_required_field_of_a_struct_fails_by_name(project, kind):
    lake, item = kind(project, "t"), pa.struct([pa.field("a", pa.int64(), False)])
    create_empty(lake, pa.schema({"s": pa.list_(item)}))

    with pytest.raises(SkardiError, match=r"column 's': .* no NULL in its field 'a'") as refusal:
        put(project.sink("t"), pa.table({"s": [[None, {"a": 1}, {"a": None}]]}))

    assert (refusal.value.error_type, lake.litter()) == ("constraint_violation", [])


def test_a_nan_key_matches_a_nan_of_either_sign(project, lake):
    put(project.sink("t"), pa.table({"k": [float("nan")], "v": [0]}))

    put(project.sink("t", **UPSERT), pa.table({"k": [-float("nan")], "v": [1]}))

    assert project.rows("SELECT v FROM t") == [(1,)]


def assert_stops(project, lake, mode, stop, when_staged):
    """A run of pieces, as a partitioned job stages them, must end before its commit."""
    before, rows = project.rows("SELECT * FROM t"), pa.table({"k": [1, 3], "p": [1, 1]})

    def gather(stage):
        return [stage(rows.to_batches())]

    with closing(
        project.sink("t", **mode).stage_pieces("run", rows.schema, gather, stop)
    ) as staged:
        when_staged()
        with pytest.raises(SkardiError) as stopped:
            staged.prepare()

    assert stopped.value.error_type == "interrupted"
    assert (project.rows("SELECT * FROM t"), lake.litter()) == (before, [])


@pytest.mark.parametrize("mode", [UPSERT, OVERWRITE], ids=["upsert", "overwrite"])
def test_a_stop_after_the_rows_are_staged_ends_the_write(project, lake, mode):
    put(project.sink("t"), pa.table({"k": [1, 2], "p": [0, 0]}))
    stop = Stop()

    assert_stops(project, lake, mode, stop, stop.request)


def test_a_stop_during_the_join_ends_an_upsert_before_its_next_step(project, lake, monkeypatch):
    put(project.sink("t"), pa.table({"k": [1, 2], "p": [0, 0]}))
    stop, match, finished = Stop(), KeyJoin.match, []

    def stopped_match(join, table):
        stop.request()
        finished.append(match(join, table))

    monkeypatch.setattr(KeyJoin, "match", stopped_match)

    assert_stops(project, lake, UPSERT, stop, list)
    assert finished == []


def test_a_stop_ends_the_sort_into_delta_partitions(project):
    lake, stop = Delta(project, "t"), Stop()
    write_deltalake(lake.path, pa.table({"k": [1], "p": [0]}), partition_by=["p"])

    assert_stops(project, lake, OVERWRITE, stop, stop.request)
