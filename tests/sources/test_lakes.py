"""Iceberg and Delta tables as other engines leave them."""

import json
import shutil
import struct
import uuid
from datetime import UTC, date, datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat, ManifestContent
from pyiceberg.manifest import ManifestWriterV2 as Writer
from pyiceberg.transforms import MonthTransform
from pyiceberg.typedef import Record
from pyiceberg.types import LongType, StringType
from pyroaring import BitMap

from skardi.domain.errors import SkardiError
from tests.kit.delta import Delta
from tests.kit.iceberg import Iceberg
from tests.kit.modes import UPSERT, put

Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"


def add_deletes(lake, monkeypatch, content, rows, **keys):
    """pyiceberg writes no delete files, so its writer of manifests is made to."""
    path = lake.path / "data" / "deletes.parquet"
    pq.write_table(rows, path)
    file = DataFile.from_args(
        content=content,
        file_path=str(path),
        file_format=FileFormat.PARQUET,
        partition=Record(),
        record_count=len(rows),
        file_size_in_bytes=path.stat().st_size,
        **keys,
    )
    file.spec_id = 0
    with monkeypatch.context() as patch, lake.opened() as table:
        patch.setattr(Writer, "content", lambda _: ManifestContent.DELETES)
        with table.transaction() as change, change.update_snapshot().fast_append() as snapshot:
            snapshot.append_data_file(file)


def commit(path, version, *actions):
    (path / "_delta_log").mkdir(parents=True, exist_ok=True)
    (path / "_delta_log" / f"{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def delta_by_hand(path, rows, protocol, column=None, configuration=None, **added):
    """A table with one column, `k`, in one file."""
    path.mkdir()
    pq.write_table(rows, path / "a.parquet")
    field = {"name": "k", "type": "long", "nullable": True, "metadata": column or {}}
    metadata = {
        "id": str(uuid.uuid4()),
        "format": {"provider": "parquet", "options": {}},
        "schemaString": json.dumps({"type": "struct", "fields": [field]}),
        "partitionColumns": [],
        "configuration": configuration or {},
    }
    add = {
        "path": "a.parquet",
        "partitionValues": {},
        "size": (path / "a.parquet").stat().st_size,
        "modificationTime": 0,
        "dataChange": True,
        "stats": json.dumps({"numRecords": len(rows)}),
    }
    commit(path, 0, {"protocol": protocol}, {"metaData": metadata}, {"add": add | added})


def featuring(name):
    versions = {"minReaderVersion": 3, "minWriterVersion": 7}
    return {**versions, "readerFeatures": [name], "writerFeatures": [name]}


@pytest.mark.parametrize("kind", [Iceberg, Delta])
def test_filters_skip_files_and_a_lost_file_is_an_error(project, kind, monkeypatch):
    lake = kind(project, "t")
    with pytest.raises(SkardiError, match="a job that writes to it will create it"):
        project.rows("SELECT * FROM t")
    lake.write(pa.table({"k": [1], "s": ["a"], "d": [date(2026, 1, 1)]}))
    [first] = lake.path.rglob("*.parquet")
    lake.write(pa.table({"k": [2], "s": ["b"], "d": [date(2026, 1, 2)]}))
    first.unlink()

    for test in ("k > 1", "s IN ('b', 'c', 'd', 'e')", "d = '2026-01-02' AND k % 2 = 0"):
        assert project.rows(f"SELECT k FROM t WHERE {test}") == [(2,)]
    monkeypatch.setenv("SKARDI_PUSHDOWN", "off")
    with pytest.raises(SkardiError, match="cannot be read") as failure:
        project.rows("SELECT k FROM t WHERE k > 1")
    assert failure.value.error_type == "data_source_error"


@pytest.mark.parametrize("kind", [Iceberg, Delta])
def test_partitions_and_times_are_filtered_exactly(project, kind):
    lake, times = kind(project, "t"), [datetime(2026, 1, 1, 0, 0, 0, n) for n in (1, 2, 3)]
    rows = pa.table({"k": [1, 2, 3], "p": ["a/b", None, "c"], "at": times})
    if kind is Delta:
        write_deltalake(lake.path, rows, partition_by=["p"])
    else:
        with lake.opened(rows.schema) as table:
            table.update_spec().add_identity("p").commit()
            table.append(rows)

    for test, found in {
        "p = 'a/b'": [1],
        "p IS NULL": [2],
        "p <> 'c'": [1],
        "p < 'b' OR k = 2": [1, 2],
        "at > TIMESTAMP '2026-01-01 00:00:00.000002'": [3],
    }.items():
        assert project.rows(f"SELECT k FROM t WHERE {test} ORDER BY k") == [(k,) for k in found]
    assert project.rows("SELECT p FROM t ORDER BY p") == [("a/b",), ("c",), (None,)]


def test_the_first_and_last_dates_can_filter_a_table_that_is_partitioned_by_month(project):
    lake, rows = Iceberg(project, "t"), pa.table({"k": [1], "day": [date(2026, 1, 1)]})
    with lake.opened(rows.schema) as table:
        table.append(rows)
        table.update_spec().add_field("day", MonthTransform()).commit()
        pq.write_table(rows, lake.path / "more.parquet")
        table.add_files([str(lake.path / "more.parquet")])

    assert project.rows("SELECT k FROM t WHERE day > '9999-12-31' OR day < '0001-01-01'") == []
    assert project.rows("SELECT k FROM t WHERE day <= '9999-12-31'") == [(1,), (1,)]


def test_iceberg_columns_go_by_their_ids(project):
    lake = Iceberg(project, "t")
    lake.write(pa.table({"k": pa.array([1], pa.int32()), "old": ["x"], "gone": ["stale"]}))
    with lake.opened() as table:
        with table.update_schema() as update:
            update.rename_column("old", "new").delete_column("gone").update_column("k", LongType())
        table.update_schema().add_column("gone", StringType()).commit()
        table.append(pa.table({"k": [2**40], "new": ["y"], "gone": ["fresh"]}))

    assert project.rows("SELECT * FROM t ORDER BY k") == [(1, "x", None), (2**40, "y", "fresh")]
    assert project.rows("SELECT gone FROM t ORDER BY 1") == [("fresh",), (None,)]
    assert project.rows("SELECT new FROM t WHERE k < 5 AND gone IS NULL") == [("x",)]


def test_an_iceberg_uuid_is_its_usual_text_and_survives_an_upsert(project):
    lake, value = Iceberg(project, "t"), uuid.uuid4()
    lake.write(pa.table({"k": [1, 2], "u": pa.array([value.bytes] * 2, pa.uuid())}))

    put(project.sink("t", **UPSERT), pa.table({"k": [1]}))

    assert project.rows(f"SELECT u FROM t WHERE u = '{value}'") == [(str(value),)] * 2


def test_position_deletes_are_applied_by_a_query_and_by_an_upsert(project, monkeypatch):
    lake, gone = Iceberg(project, "t"), [0, 8191, 8192, 19_999]
    lake.write(pa.table({"k": range(20_000)}))
    [file] = lake.path.rglob("*.parquet")
    deletes = pa.table({"file_path": [f"file://{file}"] * 4, "pos": gone})
    add_deletes(lake, monkeypatch, DataFileContent.POSITION_DELETES, deletes)
    left = [(k,) for k in range(20_000) if k not in gone]

    assert project.rows("SELECT k FROM t ORDER BY k") == left
    put(project.sink("t", **UPSERT), pa.table({"k": [0, 9000]}))
    assert project.rows("SELECT k FROM t ORDER BY k") == [(0,), *left]


def test_equality_deletes_are_refused(project, monkeypatch):
    lake = Iceberg(project, "t")
    lake.write(pa.table({"k": [1, 2]}))
    deletes = pa.table({"k": [1]})
    add_deletes(lake, monkeypatch, DataFileContent.EQUALITY_DELETES, deletes, equality_ids=[1])

    with pytest.raises(SkardiError, match="has equality deletes"):
        project.rows("SELECT k FROM t")
    with pytest.raises(SkardiError, match="has equality deletes"):
        project.sink("t", **UPSERT).check(deletes.schema)


def hadoop_table(project):
    """A table with no catalog, whose versions 8, 9 and 10 have no, one and two rows."""
    lake = Iceberg(project, "t")
    for k in (1, 2):
        lake.write(pa.table({"k": [k]}))
    lake.declare(catalog_uri=None)
    folder = lake.path / "metadata"
    for number, file in enumerate(sorted(folder.glob("*.json")), 8):
        file.rename(folder / f"v{number}.metadata.json")
    return folder


def test_the_latest_version_is_read_when_the_hint_is_missing_behind_or_garbled(project):
    folder = hadoop_table(project)
    # A commit's temporary file, whose name happens to begin with digits.
    temporary = folder / "12345678-0000-4000-8000-000000000000.metadata.json"
    shutil.copy(folder / "v9.metadata.json", temporary)

    assert project.rows("SELECT count(*) FROM t") == [(2,)]
    for hint in (b"9\n", b"8", b"3", b"v9", b"v9.metadata.json", b"10", b"", b"\0\xff", b"nine"):
        (folder / "version-hint.text").write_bytes(hint)
        assert project.rows("SELECT count(*) FROM t") == [(2,)], hint


def test_a_hint_that_is_ahead_of_the_files_is_an_error_until_it_is_removed(project):
    hint = hadoop_table(project) / "version-hint.text"
    hint.write_text("11")

    with pytest.raises(SkardiError, match=r"says '11', and there is no such .* remove the hint"):
        project.rows("SELECT count(*) FROM t")
    hint.unlink()
    assert project.rows("SELECT count(*) FROM t") == [(2,)]


def test_two_metadata_files_with_the_latest_number_need_a_catalog_or_a_hint(project):
    lake = Iceberg(project, "t")
    lake.write(pa.table({"k": [1]}))
    lake.declare(catalog_uri=None)
    empty, committed = sorted(lake.path.glob("metadata/*.json"))
    shutil.copy(empty, empty.with_name(f"00001-{uuid.uuid4()}.metadata.json"))

    with pytest.raises(SkardiError, match="have the same version number"):
        project.rows("SELECT k FROM t")
    committed.with_name("version-hint.text").write_text(committed.name)
    assert project.rows("SELECT k FROM t") == [(1,)]


def test_a_dropped_table_is_not_read_in_place_of_the_one_that_took_its_folder(project):
    lake = Iceberg(project, "t")
    for k in (1, 2):
        lake.write(pa.table({"k": [k]}))
    with lake.catalog() as catalog:
        catalog.drop_table(("ns", "t"))
    lake.write(pa.table({"k": [3]}))
    lake.declare(catalog_uri=None)

    assert project.rows("SELECT k FROM t") == [(3,)]


def test_nested_iceberg_fields_go_by_their_ids_and_keep_their_nulls(project):
    lake, item = Iceberg(project, "t"), pa.struct({"a": pa.int32(), "b": pa.int32()})
    lists = pa.array([None, [], [None, {"a": 1, "b": 2}]], pa.list_(item))
    maps = pa.array([None, [], [("x", {"a": 1, "b": 2})]], pa.map_(pa.string(), item))
    put(project.sink("t"), pa.table({"k": [1, 2, 3], "l": lists, "m": maps}))
    with lake.opened() as table:
        for parent in ("l", "m"):
            table.update_schema().delete_column(f"{parent}.a").commit()
            table.update_schema().update_column(f"{parent}.b", LongType()).commit()
            table.update_schema().rename_column(f"{parent}.b", "a").commit()
            table.update_schema().add_column((parent, "b"), StringType()).commit()

    changed = {"a": 2, "b": None}
    assert project.rows("SELECT l, m FROM t ORDER BY k") == [
        (None, None),
        ([], []),
        ([None, changed], [("x", changed)]),
    ]


@pytest.mark.parametrize("kind", [Iceberg, Delta])
def test_int96_timestamps_keep_their_years_in_a_query_and_in_an_upsert(project, kind):
    lake = kind(project, "t")
    times = [datetime(9999, 12, 31, tzinfo=UTC), datetime(1, 1, 1, tzinfo=UTC)]
    rows = pa.table({"k": [1, 2], "at": times, "all": [times, None]})
    lake.write(rows)
    [file] = lake.path.rglob("*.parquet")
    size = file.stat().st_size
    as_spark = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    pq.write_table(pq.read_table(file), file, **as_spark)
    for log in lake.path.glob("_delta_log/*.json"):
        log.write_text(log.read_text().replace(f'"size":{size}', f'"size":{file.stat().st_size}'))

    assert project.table("SELECT * FROM t ORDER BY k").to_pylist() == rows.to_pylist()
    put(project.sink("t", **UPSERT), pa.table({"k": [1]}))
    assert project.table("SELECT * FROM t ORDER BY k").to_pylist() == rows.to_pylist()


def test_a_column_that_an_iceberg_file_lacks_comes_from_its_partition(project):
    lake, rows = Iceberg(project, "t"), pa.table({"k": [1, 2], "day": [date(1969, 12, 31), None]})
    with lake.opened(rows.schema) as table:
        table.update_spec().add_identity("day").commit()
        table.append(rows)
    for file in lake.path.rglob("*.parquet"):
        pq.write_table(pq.ParquetFile(file).read(["k"]), file)

    assert project.table("SELECT * FROM t ORDER BY k") == rows


@pytest.mark.parametrize(
    ("options", "words"),
    [({"namespace": None}, "needs `options.namespace`"), ({"catalog_uri": "x"}, "sqlite:///FILE")],
)
def test_bad_iceberg_options_are_refused_at_load(project, options, words):
    Iceberg(project, "t").declare(**options)

    with pytest.raises(SkardiError, match=words):
        project.load()


def test_a_delta_deletion_vector_is_applied(project):
    bitmap = struct.pack("<IQI", 1681511377, 1, 0) + BitMap([1, 3]).serialize()
    words = struct.iter_unpack(">I", bitmap + b"\0" * (-len(bitmap) % 4))
    text = "".join(Z85[word // 85**n % 85] for (word,) in words for n in range(4, -1, -1))
    vector = {"storageType": "i", "pathOrInlineDv": text, "sizeInBytes": len(bitmap)}
    delta_by_hand(
        Delta(project, "t").path,
        pa.table({"k": range(5)}),
        featuring("deletionVectors"),
        deletionVector={**vector, "cardinality": 2},
    )

    assert project.rows("SELECT k FROM t ORDER BY k") == [(0,), (2,), (4,)]
    assert project.rows("SELECT k FROM t WHERE k >= 1 ORDER BY k") == [(2,), (4,)]
    assert project.rows("SELECT count(*) FROM t") == [(3,)]


def test_a_mapped_delta_column_is_read_and_never_written(project):
    delta_by_hand(
        Delta(project, "t").path,
        pa.table({"col-1": [1, 2]}),
        {"minReaderVersion": 2, "minWriterVersion": 5},
        {"delta.columnMapping.id": 1, "delta.columnMapping.physicalName": "col-1"},
        {"delta.columnMapping.mode": "name", "delta.columnMapping.maxColumnId": "1"},
    )

    assert project.rows("SELECT k FROM t WHERE k > 1") == [(2,)]
    with pytest.raises(SkardiError, match="column mapping"):
        project.sink("t").check(pa.schema({"k": pa.int64()}))


def test_an_unknown_delta_feature_is_refused(project):
    delta_by_hand(Delta(project, "t").path, pa.table({"k": [1]}), featuring("rowShuffling"))

    with pytest.raises(SkardiError, match="rowShuffling"):
        project.rows("SELECT k FROM t")


def test_a_path_that_deltalake_would_take_for_another_is_refused(project):
    write_deltalake(project.path / "a b", pa.table({"k": [1]}))
    project.source("t", "delta", "a%20b")

    with pytest.raises(SkardiError, match="cannot open a path with '%20'"):
        project.rows("SELECT k FROM t")
