"""The statistics that other writers leave in a lake never change an answer."""

import json
from datetime import datetime
from decimal import Decimal

import lance
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import Schema, write_deltalake
from deltalake.transaction import AddAction, create_table_with_add_actions

from skardi.domain.errors import SkardiError
from tests.kit.delta import Delta
from tests.kit.destinations import Lake
from tests.kit.iceberg import Iceberg
from tests.kit.modes import UPSERT, put
from tests.kit.parquet import editing_footer


def delta_table(project, rows, stats=None, schema=None, edit_footer=lambda footer: None):
    """One data file, with those statistics in the log. Its path needs escaping in a URL."""
    home = project.source("t", "delta", "a tablé")
    home.mkdir()
    file = home / "a b.parquet"
    pq.write_table(rows, file)
    with editing_footer(file) as footer:
        edit_footer(footer)
    stats = json.dumps({"numRecords": len(rows), **(stats or {})})
    added = AddAction(file.name, file.stat().st_size, {}, 0, True, stats)
    create_table_with_add_actions(str(home), Schema.from_arrow(schema or rows.schema), [added])


@pytest.mark.parametrize("kind", [Iceberg, Delta, Lake])
def test_values_that_bounds_leave_out_or_round_are_read_and_found(project, kind):
    lake = kind(project, "t")
    rows = pa.table(
        {
            "k": [1, 2, 3],
            "x": [4.0, float("nan"), 4.0],
            "zero": [0.0, -0.0, 0.0],
            "m": [Decimal(f"12345678901234567.8{digit}") for digit in (7, 9, 8)],
            "at": [datetime(2026, 1, 1, 0, 0, 0, micros) for micros in (1, 3, 2)],
        }
    )
    if kind is Lake:
        lance.write_dataset(rows, lake.path)
    else:
        lake.write(rows)

    assert repr(project.table("SELECT * FROM t WHERE k > 0").to_pylist()) == repr(rows.to_pylist())
    assert repr(project.rows("SELECT max(x) FROM t")) == "[(nan,)]"
    for test in (
        "x > 5",
        "x <> 4",
        "m > CAST('12345678901234567.88' AS DECIMAL(19, 2))",
        "at > '2026-01-01 00:00:00.000002'",
    ):
        assert project.rows(f"SELECT k FROM t WHERE {test}") == [(2,)], test


def test_iceberg_bounds_that_cover_only_some_row_groups_hide_no_row(project):
    lake, long = Iceberg(project, "t"), "z" * 5000
    rows = pa.table({"k": [1, 2], "s": ["a", long]})
    with lake.opened(rows.schema, properties={"write.parquet.row-group-limit": "1"}) as table:
        table.append(rows)

    assert project.rows("SELECT k FROM t WHERE s > 'b'") == [(2,)]
    assert project.rows("SELECT k FROM t WHERE s = {s}", s=long) == [(2,)]


@pytest.mark.parametrize("mark", ["", "\ufffd"])
def test_a_delta_upper_bound_that_was_cut_short_hides_no_row(project, mark):
    prefix = "a" * 32
    value, bounds = f"{prefix}🦀", {"minValues": {"s": prefix}, "maxValues": {"s": prefix + mark}}
    delta_table(project, pa.table({"k": [1, 2], "s": [prefix, value]}), bounds)

    for test in (
        f"= '{value}'",
        f"> '{prefix}'",
        f">= '{value}'",
        f"IN ('{value}', 'b', 'c', 'd')",
    ):
        assert project.rows(f"SELECT k FROM t WHERE s {test}") == [(2,)], test


def test_a_delta_bound_in_json_escapes_hides_no_row(project):
    name = "\U00020bb7田"
    delta_table(
        project, pa.table({"s": [name]}), {"minValues": {"s": name}, "maxValues": {"s": name}}
    )

    assert project.rows("SELECT s FROM t WHERE s = {s}", s=name) == [(name,)]


def test_a_delta_file_with_no_null_count_in_its_footer_still_has_its_nulls(project):
    rows = pa.table({"v": [1, None], "k": [1, 2]})
    delta_table(project, rows, edit_footer=lambda footer: footer.statistics(0, 0).pop(3))

    assert project.rows("SELECT k FROM t WHERE v IS NULL") == [(2,)]


def test_a_delta_file_whose_footer_orders_text_by_signed_bytes_hides_no_row(project):
    def as_old_writers_did(footer):
        footer.set_bounds(0, 0, "é".encode(), b"z")
        for newer_field in (5, 6, 7, 8):
            footer.statistics(0, 0).pop(newer_field, None)
        del footer.fields[7]  # The columns' sort orders.

    delta_table(project, pa.table({"s": ["a", "z", "é"]}), edit_footer=as_old_writers_did)

    assert project.rows("SELECT s FROM t WHERE s = 'a'") == [("a",)]


def test_a_count_and_an_upsert_do_not_believe_the_delta_log(project):
    wrong = {"numRecords": 1, "minValues": {"k": 1}, "maxValues": {"k": 1}, "nullCount": {"k": 0}}
    delta_table(project, pa.table({"k": [1, 2, None], "v": [0, 0, 0]}), wrong)

    assert project.rows("SELECT count(*), count(k), max(k) FROM t") == [(3, 2, 2)]
    put(project.sink("t", **UPSERT), pa.table({"k": [2], "v": [1]}))
    assert project.rows("SELECT * FROM t ORDER BY k") == [(1, 0), (2, 1), (None, 0)]


@pytest.mark.parametrize(
    ("stored", "declared"), [({"V": [1]}, {"v": [1]}), ({"v": [[{"A": 1}]]}, {"v": [[{"a": 1}]]})]
)
def test_a_delta_column_that_a_file_spells_in_another_case_is_never_null(project, stored, declared):
    schema = pa.table({"k": [1], **declared}).schema
    delta_table(project, pa.table({"k": [1], **stored}), schema=schema)

    with pytest.raises(SkardiError, match="spells the column 'v"):
        project.rows("SELECT v FROM t")
    with pytest.raises(SkardiError, match="spells the column 'v"):
        put(project.sink("t", **UPSERT), pa.table({"k": [1]}))
    assert project.rows("SELECT k FROM t") == [(1,)]


def test_the_files_of_a_partition_with_an_odd_name_are_checked_too(project):
    lake = Delta(project, "t")
    write_deltalake(lake.path, pa.table({"v": [1], "p": ["a/b %41é"]}), partition_by=["p"])
    [file] = lake.path.rglob("*.parquet")
    file.write_bytes(file.read_bytes().replace(b"\x01v", b"\x01V"))

    with pytest.raises(SkardiError, match="spells the column 'v'"):
        project.rows("SELECT v FROM t")
