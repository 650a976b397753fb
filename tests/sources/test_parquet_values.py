"""Parquet files from other writers, and folders of them, read as the values that they hold."""

import errno
import os
import struct
from datetime import UTC, datetime

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from skardi.domain.errors import SkardiError
from skardi.engine import formats

FIRST, LAST, USUAL = datetime(1, 1, 1), datetime(9999, 12, 31), datetime(2026, 1, 2, 3, 4, 5, 6)
NANOSECONDS = pa.array([1_000_000_001], pa.timestamp("ns"))


def save(project, name, options=(), **columns):
    (project.path / name).parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), project.path / name, **dict(options))
    return project.path / name


def save_as_spark(project, name, **columns):
    options = {"use_deprecated_int96_timestamps": True, "store_schema": False, "row_group_size": 2}
    return save(project, name, {**options, "compression": "none"}, **columns)


def as_csv(table):
    return b"".join(formats.as_csv(table.schema, table.to_batches())).decode().splitlines()[1:]


def test_int96_dates_that_nanoseconds_cannot_hold_are_unchanged_at_any_depth(project):
    moments = [FIRST, USUAL, None, LAST, USUAL]
    columns = {
        "flat": moments,
        "listed": [[moment, USUAL] for moment in moments],
        "nested": [{"at": moment} for moment in moments],
        "mapped": pa.array([[("k", m)] for m in moments], pa.map_(pa.string(), pa.timestamp("us"))),
    }
    project.source("t", "parquet", save_as_spark(project, "t.parquet", **columns))

    assert project.table("SELECT * FROM t").to_pylist() == pa.table(columns).to_pylist()
    assert project.rows("SELECT count(*) FROM t WHERE flat > '2100-01-01'") == [(1,)]


def test_int96_nanoseconds_are_kept_beside_a_column_of_far_dates(project):
    file = save_as_spark(project, "t.parquet", far=[LAST], fine=NANOSECONDS)
    project.source("t", "parquet", file)

    assert as_csv(project.table("SELECT * FROM t")) == [
        "9999-12-31T00:00:00,1970-01-01T00:00:01.000000001"
    ]


def test_a_far_date_in_a_later_file_is_unchanged(project):
    save_as_spark(project, "t/a.parquet", at=[USUAL])
    save_as_spark(project, "t/b.parquet", at=[LAST])
    project.source("t", "parquet", "t")
    assert project.rows("SELECT * FROM t") == [(USUAL,), (LAST,)]

    save_as_spark(project, "t/c.parquet", at=NANOSECONDS)
    with pytest.raises(SkardiError, match=r"column 'at' is Timestamp\(ns\) in .*c.parquet"):
        project.rows("SELECT * FROM t")


def test_one_int96_column_with_far_dates_and_nanoseconds_is_refused_by_name(project):
    file = save_as_spark(project, "t.parquet", at=[LAST, USUAL], id=[1, 2])
    in_the_day = ((3 * 60 + 4) * 60 + 5) * 10**9 + 6000
    before, after = struct.pack("<q", in_the_day), struct.pack("<q", in_the_day + 1)
    file.write_bytes(file.read_bytes().replace(before, after))
    project.source("t", "parquet", file)

    with pytest.raises(SkardiError, match=r"column 'at' .* has both nanoseconds and") as error:
        project.rows("SELECT * FROM t")

    assert error.value.error_type == "inexact_value"
    assert project.rows("SELECT sum(id), count(*) FROM t") == [(3, 2)]
    assert project.rows("SELECT count(*) FROM t") == [(2,)]


def test_an_interval_keeps_its_months(project):
    file = project.source("t", "parquet", "t.parquet")
    rows = "VALUES (INTERVAL '14 months 2 days 3.5 seconds', 1), (NULL, 2)"
    duckdb.sql(f"COPY ({rows}) TO '{file}'")

    assert as_csv(project.table("SELECT * FROM t")) == ["P14M2DT3.5S,1", ",2"]


@pytest.mark.parametrize(
    ("kind", "count", "text"),
    [
        (pa.timestamp("ms"), 864 * 10**13, "275760-09-13T00:00:00"),
        (pa.timestamp("ms", "UTC"), -864 * 10**13 + 1, "-271821-04-20T00:00:00.001Z"),
        (pa.timestamp("us"), 2**63 - 1, "294247-01-10T04:00:54.775807"),
        (pa.date64(), 864 * 10**13, "275760-09-13"),
        (pa.date32(), 11_248_738, "32768-01-01"),
        (pa.date32(), -(10**8), "-271821-04-20"),
        (pa.time64("us"), 86_400 * 10**6, "24:00:00"),
        (pa.time32("ms"), -1, "-00:00:00.001"),
    ],
)
def test_a_date_or_time_of_any_size_is_written_out(project, kind, count, text):
    values = pa.array([None, count], pa.int32() if kind.bit_width == 32 else pa.int64()).view(kind)
    listed = pa.ListArray.from_arrays([0, 1, 2], values)
    project.source("t", "parquet", save(project, "t.parquet", x=values, l=listed))

    table = project.table("SELECT * FROM t")

    assert as_csv(table.select(["x"])) == ["", text]
    assert b"".join(formats.as_json(table.schema, table.to_batches())).decode() == (
        f'[{{"x":null,"l":[null]}},{{"x":"{text}","l":["{text}"]}}]'
    )


@pytest.mark.parametrize(
    "within",
    [
        lambda cells: cells,
        lambda cells: pa.ListArray.from_arrays([0, 2], cells),
        lambda cells: pa.MapArray.from_arrays([0, 2], ["k", "l"], cells),
        lambda cells: pa.StructArray.from_arrays([cells], ["inner"]),
    ],
)
def test_the_fields_of_a_struct_are_merged_by_name(project, within):
    older = pa.array([{"a": 1, "b": 2}, None], pa.struct([("a", pa.int32()), ("b", pa.int32())]))
    newer = pa.array([{"c": "new", "b": 2**40, "a": 3}, None])
    save(project, "t/1.parquet", s=within(older))
    save(project, "t/2.parquet", s=within(newer))
    save(project, "t/3.parquet", s=within(pa.array([{"d": True}, None])))
    project.source("t", "parquet", "t")

    merged = pa.struct({"a": pa.int64(), "b": pa.int64(), "c": pa.string(), "d": pa.bool_()})
    cells = [{"a": 1, "b": 2}, {"a": 3, "b": 2**40, "c": "new"}, {"d": True}]
    expected = [row for cell in cells for row in within(pa.array([cell, None], merged)).to_pylist()]
    assert project.table("SELECT s FROM t")["s"].to_pylist() == expected


def test_a_field_with_no_common_type_is_refused(project):
    save(project, "t/1.parquet", s=[{"a": 1}])
    save(project, "t/2.parquet", s=[{"a": datetime.now(UTC), "b": 1}])
    project.source("t", "parquet", "t")

    with pytest.raises(SkardiError, match=r"column 's' is Struct.* in .*2.parquet"):
        project.rows("SELECT * FROM t")


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_a_linked_folder_is_read_once(project, kind):
    for number, folder in enumerate(["t/2026", "elsewhere"]):
        save(project, f"{folder}/a.parquet", n=[number])
        (project.path / folder / "a.csv").write_text(f"n\n{number}\n")
    for name, target in {"latest": "t/2026", "more": "elsewhere", "up": "."}.items():
        (project.path / "t" / name).symlink_to(project.path / target)
    project.source("t", kind, "t")

    assert project.rows("SELECT n FROM t ORDER BY n") == [(0,), (1,)]


def test_a_subfolder_that_cannot_be_listed_is_an_error(project, monkeypatch):
    """The refusal is imitated, since the tests may run as root."""
    for folder in ("open", "closed"):
        save(project, f"t/{folder}/a.parquet", n=[1])
    project.source("t", "parquet", "t")
    scandir = os.scandir

    def refusing(path):
        if str(path).endswith("closed"):
            raise PermissionError(errno.EACCES, "Permission denied", str(path))
        return scandir(path)

    monkeypatch.setattr(os, "scandir", refusing)

    with pytest.raises(SkardiError, match=r"Permission denied: .*closed"):
        project.rows("SELECT * FROM t")
