"""Upserts and overwrites among Lance's fragments, versions and other writers."""

import random
import uuid
from contextlib import closing
from datetime import UTC, date, datetime
from decimal import Decimal

import lance
import pyarrow as pa
import pytest

from skardi.domain.errors import SkardiError
from skardi.system.stop import Stop
from tests.kit.destinations import Lake
from tests.kit.modes import OVERWRITE, UPSERT, put


@pytest.fixture
def lake(project):
    return Lake(project, "lake")


def write(project, mode, run_id=None, **columns):
    return put(project.sink("lake", **mode), pa.table(columns), run_id=run_id)


def contents(lake, version=None):
    rows = lance.dataset(lake.path, version).to_table().sort_by("k").to_pylist()
    return [tuple(row.values()) for row in rows]


@pytest.mark.parametrize("mode", [UPSERT, OVERWRITE])
def test_a_missing_lake_is_created(project, lake, mode):
    write(project, mode, k=[1], v=["a"])

    assert contents(lake) == [(1, "a")]


def test_a_repeated_key_creates_no_lake(project, lake):
    with pytest.raises(SkardiError, match="merge key 1 more than once"):
        write(project, UPSERT, k=[1, 1])

    assert (lake.path.exists(), lake.litter()) == (False, [])


def test_a_lake_that_was_created_meanwhile_is_merged_into(project, lake):
    theirs = pa.table({"note": ["kept"], "v": ["a"], "k": [1]})
    ours = pa.table({"k": pa.array([1, 2], pa.int8()), "v": ["b", "c"]})

    put(project.sink("lake", **UPSERT), ours, when_staged=lambda: project.write("lake", theirs))

    assert contents(lake) == [("kept", "b", 1), (None, "c", 2)]


@pytest.mark.parametrize("has_stable_ids", [False, True])
@pytest.mark.one_case
def test_upsert_after_upsert_agrees_with_a_dict(project, lake, has_stable_ids):
    """The sizes give each kind of container in a deletion file, and fragments that empty."""
    size, chance = 150_000, random.Random(1)
    first = pa.table(
        {"k": range(size), "gone": range(size), "v": [0] * size, "note": [[n] for n in range(size)]}
    )
    dataset = lance.write_dataset(
        first, lake.path, max_rows_per_file=140_000, enable_stable_row_ids=has_stable_ids
    )
    dataset.drop_columns(["gone"])
    dataset.create_scalar_index("v", "BTREE")
    dataset.delete("k % 1000 = 7")
    model = {k: (0, [k]) for k in range(size) if k % 1000 != 7}

    some = [chance.sample(range(size + 5000), count) for count in (3, 5000, 40_000)]
    for turn, keys in enumerate([*some, range(139_000, size)], 1):
        write(project, UPSERT, v=[turn] * len(keys), k=keys)
        model |= {k: (turn, model.get(k, (0, None))[1]) for k in keys}

    assert contents(lake) == [(k, *model[k]) for k in sorted(model)]
    for turn in (0, 3):
        expected = sum(v == turn for v, _ in model.values())
        assert lance.dataset(lake.path).count_rows(f"v = {turn}") == expected
    lance.dataset(lake.path).validate()
    assert lake.litter() == []


@pytest.mark.parametrize(
    ("held", "given"),
    [
        ([0.0, 1.5], [-0.0]),
        ([float("nan"), 1.5], [float("nan")]),
        (["a", "A", "a ", None], ["a"]),
        (pa.array(["a", "b"]).dictionary_encode(), ["a"]),
        (pa.array(["a", "b"], pa.large_string()), ["a"]),
        (pa.array([b"ab", b"cd"], pa.binary(2)), [b"ab"]),
        ([Decimal("1.50"), Decimal("2.25")], [Decimal("1.5")]),
        ([2**53 + 1, 2**53], [2**53 + 1]),
        ([True, False], [True]),
        ([date(1, 1, 1), date(2, 2, 2)], [date(1, 1, 1)]),
        (pa.array([0, 1], pa.timestamp("ns", "Asia/Tokyo")), [datetime(1970, 1, 1, tzinfo=UTC)]),
    ],
)
def test_a_key_of_any_plain_type_matches_its_row_alone(project, lake, held, given):
    lance.write_dataset(pa.table({"The Key": held, "v": [0] * len(held)}), lake.path)

    write(project, {**UPSERT, "merge_keys": ("The Key",)}, **{"The Key": given, "v": [1]})

    assert lance.dataset(lake.path).to_table()["v"].to_pylist() == [0] * (len(held) - 1) + [1]


def test_a_nested_key_is_refused(project, lake):
    with pytest.raises(SkardiError, match="merge key 'k' is a list"):
        write(project, UPSERT, k=[[1]])


@pytest.mark.parametrize("is_extension", [False, True])
def test_a_blob_that_the_query_lacks_is_not_lost(project, lake, is_extension):
    marked = pa.field("blob", pa.large_binary(), metadata={"lance-encoding:blob": "true"})
    field, blobs = (
        (lance.blob_field("blob"), lance.blob_array([b"x"])) if is_extension else (marked, [b"x"])
    )
    table = pa.table([[1], blobs], pa.schema([("k", pa.int64()), field]))
    lance.write_dataset(table, lake.path, data_storage_version="2.2" if is_extension else "2.1")

    with pytest.raises(SkardiError, match="blob column 'blob'"):
        write(project, UPSERT, k=[1])


def test_the_lakes_path_may_hold_any_sign(project):
    path = project.source("lake", "lance", "it's [a] *.lance")

    for value in "ab":
        write(project, UPSERT, k=[1], v=[value])

    assert lance.dataset(path).to_table().to_pylist() == [{"k": 1, "v": "b"}]


@pytest.mark.parametrize("keys", [[], [2]])
def test_an_overwrite_keeps_the_schema(project, lake, keys):
    fields = [
        ("gone", pa.int8()),
        pa.field("k", pa.int64(), False, {"unit": "m"}),
        ("v", pa.string()),
    ]
    table = pa.table([[0], [1], ["a"]], pa.schema(fields, {"owner": "me"}))
    lance.write_dataset(table, lake.path, data_storage_version="2.0").drop_columns(["gone"])
    before = lance.dataset(lake.path)

    write(project, OVERWRITE, k=pa.array(keys, pa.int8()))

    after = lance.dataset(lake.path)
    assert after.schema.equals(before.schema, check_metadata=True)
    assert (after.data_storage_version, contents(lake)) == ("2.0", [(k, None) for k in keys])


@pytest.mark.parametrize("mode", [UPSERT, OVERWRITE])
@pytest.mark.parametrize("change", ["append", "merge", "update", "delete"])
def test_no_commit_is_carried_over_another_programs_change(project, lake, mode, change):
    key = pa.field("k", pa.int64(), False, {"lance-schema:unenforced-primary-key": "true"})
    schema = pa.schema([key])
    theirs = lance.write_dataset(pa.table([[1, 2, 3, 4]], schema), lake.path, max_rows_per_file=2)
    nine = pa.table([[9]], schema)
    changes = {
        "append": lambda: theirs.insert(nine),
        "merge": lambda: theirs.merge_insert("k").when_not_matched_insert_all().execute(nine),
        "update": lambda: theirs.update({"k": "9"}, "k = 4"),
        "delete": lambda: theirs.delete("k = 2"),
    }
    sink = project.sink("lake", **mode)

    with pytest.raises(SkardiError, match="conflict"):
        put(sink, pa.table({"k": [1, 9]}), when_prepared=changes[change], run_id="ours")
    sink.clean_up("ours", proven_absent=True)

    assert (lance.dataset(lake.path).version, lake.litter()) == (2, [])


@pytest.mark.parametrize("proven_absent", [False, True])
def test_a_late_clean_up_takes_a_lost_attempts_files_and_no_others(project, lake, proven_absent):
    write(project, {}, k=[1, 2], v=["a", "a"])
    sink, rows = project.sink("lake", **UPSERT), pa.table({"k": [1], "v": ["b"]})
    for lands in (False, True):
        with closing(sink.stage("run", rows.schema, rows.to_batches(), Stop())) as staged:
            staged.prepare()
            if lands:
                staged.commit()
            else:
                staged._was_sent = True  # Leaves its files, as a kill would.
    write(project, OVERWRITE, k=[3], v=["c"])

    sink.clean_up("run", proven_absent=proven_absent)

    assert (contents(lake, 2), lake.litter()) == ([(1, "b"), (2, "a")], [])


def test_a_deletion_file_outlives_its_runs_rows_and_receipt(project, lake):
    write(project, {}, k=[1, 2], v=["a", "a"])
    sink, rows = project.sink("lake", **UPSERT), pa.table({"k": [1], "v": ["b"]})
    with closing(sink.stage("run", rows.schema, rows.to_batches(), Stop())) as staged:
        staged.prepare()
        staged.commit()
    write(project, UPSERT, k=[1], v=["c"])
    lance.dataset(lake.path).cleanup_old_versions(retain_versions=1)

    sink.clean_up("run", proven_absent=True)

    assert contents(lake) == [(1, "c"), (2, "a")]


@pytest.mark.parametrize(
    ("mode", "keys", "is_exact"),
    [
        (UPSERT, [3], True),
        (UPSERT, [1], False),
        (UPSERT, [1, 2], False),
        (OVERWRITE, [1, 2], False),
    ],
)
def test_undoing_an_earlier_append_is_exact_or_refused(project, lake, mode, keys, is_exact):
    earlier, sink = uuid.uuid4().hex, project.sink("lake")
    write(project, {}, earlier, k=[1, 2], v=["a", "a"])
    write(project, mode, k=keys, v=["b"] * len(keys))

    with closing(sink.stage_undo("undo", earlier, 2)) as staged:
        if is_exact:
            staged.prepare()
            staged.commit()
            assert contents(lake) == [(3, "b")]
        else:
            with pytest.raises(SkardiError, match="cannot undo"):
                staged.prepare()
