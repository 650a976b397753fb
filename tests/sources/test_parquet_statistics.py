"""An answer comes from a Parquet file's values, whatever its footer claims about them."""

import math
import random
import struct
from collections import Counter
from datetime import date, datetime, timedelta
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from datafusion import SessionContext

from skardi.domain.errors import SkardiError
from skardi.engine import formats
from skardi.sources import parquet
from skardi.sources.files import parquet_file
from tests.kit.parquet import editing_footer


@pytest.fixture(autouse=True)
def small_files_are_checked_too(monkeypatch):
    monkeypatch.setattr(parquet, "_WORTH_CHECKING_BYTES", 0)


@pytest.fixture(params=["datafusion", "arrow"])
def file(request, project):
    """Return the path of the table `t`, for each of the two readers."""
    # DataFusion is not given a folder whose partition values it might misread.
    folder = project.source("t", "parquet", "t") / ("k=a b" if request.param == "arrow" else "")
    folder.mkdir(parents=True)
    return folder / "a.parquet"


def int64(number):
    return struct.pack("<q", number)


@pytest.mark.parametrize("is_cached", [False, True])
def test_a_nan_between_equal_bounds_stays_nan(project, is_cached):
    file = project.source("t", "parquet", "t.parquet", enable_cache=is_cached)
    pq.write_table(pa.table({"x": [4.0, math.nan, 4.0]}), file)

    assert repr(project.rows("SELECT x FROM t")) == "[(4.0,), (nan,), (4.0,)]"


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("SELECT x FROM t", [(1,), (None,), (3,), (4,)]),
        ("SELECT min(x), max(x), count(x), count(*) FROM t", [(1, 4, 3, 4)]),
        ("SELECT x FROM t WHERE x = 3", [(3,)]),
        ("SELECT count(*) FROM t WHERE x IS NULL", [(1,)]),
        ("SELECT x FROM t ORDER BY x DESC NULLS LAST LIMIT 1", [(4,)]),
        ("SELECT x FROM (VALUES (3)) v(n) JOIN t ON x = n", [(3,)]),
    ],
)
def test_wrong_bounds_and_null_counts_change_no_answer(project, file, query, expected):
    pq.write_table(pa.table({"x": [1, None, 3, 4]}), file, row_group_size=2)
    with editing_footer(file) as footer:
        for group in (0, 1):
            footer.set_bounds(group, 0, int64(1), int64(1))
            footer.set_null_count(group, 0, 0)

    assert project.rows(query) == expected


def test_a_top_k_skips_no_row_group_by_a_wrong_null_count(project, file):
    pq.write_table(pa.table({"id": range(6), "x": ["a"] * 6}), file, row_group_size=3)
    with editing_footer(file) as footer:
        footer.set_null_count(0, 0, 3)
        footer.statistics(1, 1).clear()

    assert project.rows("SELECT id FROM t ORDER BY x NULLS FIRST, id LIMIT 2") == [(0,), (1,)]


def test_a_bound_that_cannot_be_decoded_changes_no_answer(project, file):
    pq.write_table(pa.table({"x": [1, 2, 3, 4]}), file, row_group_size=2)
    with editing_footer(file) as footer:
        footer.set_bounds(1, 0, b"1", b"1")

    assert project.rows("SELECT x FROM t WHERE x = 3") == [(3,)]


def test_a_declared_sort_order_is_not_believed(project):
    file = project.source("t", "parquet", "t.parquet")
    pq.write_table(pa.table({"x": [2, 1, 2, 0]}), file, sorting_columns=[pq.SortingColumn(0)])

    assert project.rows("SELECT x FROM t ORDER BY x") == [(0,), (1,), (2,), (2,)]
    assert project.rows("SELECT x FROM t ORDER BY x LIMIT 2") == [(0,), (1,)]


@pytest.mark.parametrize("claimed", [0, 1, 100])
def test_a_wrong_row_count_changes_no_answer(project, file, claimed):
    pq.write_table(pa.table({"x": [1, 2, 3]}), file)
    with editing_footer(file) as footer:
        footer.set_rows(claimed)

    assert project.rows("SELECT count(*) FROM t") == [(3,)]
    assert project.rows("SELECT x FROM t LIMIT 5") == [(1,), (2,), (3,)]


@pytest.mark.parametrize("claimed", [0, 1, 100])
def test_a_row_group_with_a_wrong_count_is_refused(project, file, claimed):
    pq.write_table(pa.table({"x": [1, 2, 3]}), file)
    with editing_footer(file) as footer:
        footer.set_rows(claimed)
        footer.set_rows(claimed, group=0)

    with pytest.raises(SkardiError, match=rf"a row group {claimed} row\(s\) and 3 value"):
        project.rows("SELECT count(*) FROM t")


def test_a_wrong_page_index_changes_no_answer(project, file):
    table, options = pa.table({"x": range(1000, 1004)}), {"compression": "zstd"}
    pq.write_table(table, file, row_group_size=2, write_page_index=True, **options)
    content = file.read_bytes()
    footer = len(content) - 8 - int.from_bytes(content[-8:-4], "little")
    bound = content.rindex(int64(1003), 0, footer)
    file.write_bytes(content[:bound] + int64(1002) + content[bound + 8 :])

    assert project.rows("SELECT x FROM t WHERE x = 1003") == [(1003,)]


def test_right_bounds_are_checked_once_and_then_skip_row_groups(project, file, monkeypatch):
    pq.write_table(pa.table({"id": range(4), "note": list("abcd")}), file, row_group_size=2)
    damaged = pq.read_metadata(file).row_group(0).column(1).dictionary_page_offset
    with file.open("r+b") as stream:
        stream.seek(damaged)
        stream.write(b"\xff" * 20)
    judged, judge = [], parquet_file.judge
    monkeypatch.setattr(parquet_file, "judge", lambda *a: judged.append(a[1]) or judge(*a))
    with pytest.raises(SkardiError):
        project.rows("SELECT * FROM t")

    assert project.rows("SELECT note FROM t WHERE id = 2") == [("c",)]
    assert project.rows("SELECT note FROM t WHERE id = 3") == [("d",)]
    assert judged == ["id"]


_VALUES = [
    (pa.int64(), [-(2**63), -1, 0, 1, 7, 2**63 - 1]),
    (pa.uint32(), [0, 1, 2**31, 2**32 - 1]),
    (pa.float64(), [math.nan, -0.0, 0.0, 4.0, 4.0, -math.inf]),
    (pa.float32(), [math.nan, -0.0, 0.0, 4.0, 4.0]),
    (pa.string(), ["", "a", "ab", "é", "z" * 5000]),
    (pa.dictionary(pa.int32(), pa.string()), ["a", "b", "é"]),
    (pa.bool_(), [False, True]),
    (pa.decimal128(20, 2), [Decimal("-1.50"), Decimal(0), Decimal(10**17)]),
    (pa.date32(), [date(1, 1, 1), date(2026, 1, 1), date(9999, 12, 31)]),
    (pa.timestamp("ns"), [datetime(2026, 1, 1) + timedelta(n) for n in range(3)]),
]
_QUERIES = [
    "SELECT id, x FROM t",
    "SELECT count(*), count(x), min(x), max(x) FROM t",
    "SELECT id, x FROM t WHERE x {op} {v}",
    "SELECT id, x FROM t WHERE id > 1",
    "SELECT id, x, l FROM t WHERE id IN (1, 4) LIMIT 3",
    "SELECT id FROM t WHERE x IS NULL",
    "SELECT id FROM t WHERE x IS NOT NULL",
    "SELECT id FROM t WHERE s.x {op} {v}",
    "SELECT id FROM t WHERE l IS NOT NULL",
    "SELECT id, x FROM t ORDER BY x DESC NULLS LAST, id LIMIT 2",
    "SELECT id, l FROM t WHERE id > 0 ORDER BY x NULLS FIRST, id LIMIT 2",
    "SELECT a.id, b.x FROM t a JOIN t b ON a.x = b.x WHERE a.id = 1",
    "SELECT id, m, n, c FROM t, (SELECT min(x) m, count(DISTINCT x) n, count(x) c FROM t)",
]


def literal(value, kind):
    text = "NaN" if value != value else str(value)
    names = {
        "double": "DOUBLE",
        "float": "REAL",
        "date32[day]": "DATE",
        "timestamp[ns]": "TIMESTAMP",
    }
    if str(kind) in names:
        return f"CAST('{text}' AS {names[str(kind)]})"
    return f"CAST('{text}' AS DECIMAL(20, 2))" if isinstance(value, Decimal) else repr(value)


def spoil(footer, rng):
    """Make one of the mistakes that writers make."""
    group, column = rng.randrange(len(footer.groups)), rng.choice([0, 1, 1, 1, 2, 3])
    found = footer.statistics(group, column)
    other = footer.statistics(rng.randrange(len(footer.groups)), column)
    match rng.randrange(7):
        case 0 if 5 in other:
            footer.set_bounds(group, column, *(other[rng.choice([5, 6])][1] for _ in range(2)))
        case 1 if 5 in found and footer.is_text(group, column):  # The upper bound is not raised.
            footer.set_bounds(group, column, found[6][1][:1], found[5][1][:1])
        case 2:
            footer.set_null_count(group, column, rng.randrange(4))
        case 3:
            found.pop(rng.choice([3, 5, 6]), None)
        case 4:
            found.clear()
        case 5:
            footer.set_distinct_count(group, column, rng.randrange(3))
        case 6:
            footer.set_rows(rng.randrange(9), rng.choice([None, group]))


def lines(table):
    return Counter(b"".join(formats.as_csv(table.schema, table.to_batches())).splitlines()[1:])


def test_any_statistics_give_the_answer_of_the_same_rows_in_memory(project, file, rounds):
    answered = 0
    for seed in range(rounds(40)):
        rng = random.Random(seed)
        kind, pool = _VALUES[seed % len(_VALUES)]
        pool = rng.sample([*pool, None], rng.randint(1, 3))
        x = pa.array(rng.choices(pool, k=6), kind)
        nested = {
            "s": pa.StructArray.from_arrays([x], ["x"]),
            "l": [rng.choice([None, [], [1]]) for _ in range(5)] + [[2]],
        }
        table = pa.table({"id": range(6), "x": x, **nested})
        pq.write_table(table, file, row_group_size=rng.choice([2, 3, 6]))
        with editing_footer(file) as footer:
            for _ in range(rng.choice([0, 1, 1, 3])):
                spoil(footer, rng)
        in_memory = SessionContext()
        in_memory.register_record_batches("t", [table.to_batches()])
        # DataFusion takes the two zeros for equal in one step of a top-k, and not in the other.
        has_both_zeros = {"0.0", "-0.0"} <= set(map(repr, pool))
        for query in (each for each in _QUERIES if not (has_both_zeros and "LIMIT" in each)):
            value = literal(rng.choice(_VALUES[seed % len(_VALUES)][1]), kind)
            sql = query.format(op=rng.choice(["=", "<>", "<", ">="]), v=value)
            try:
                found = project.table(sql)
            except SkardiError as error:
                assert "its footer gives a row group" in error.message, (seed, sql)
                continue
            assert lines(found) == lines(in_memory.sql(sql).to_arrow_table()), (seed, sql)
            answered += 1
    assert answered > 0.8 * rounds(40) * len(_QUERIES)


@pytest.mark.parametrize(
    "damage",
    [
        lambda footer: footer.set_bounds(1, 0, b"1", b"1"),
        lambda footer: footer.set_level_counts(1, 0, [1, 2, 3, 4]),
    ],
)
def test_a_footer_on_which_arrow_would_abort_ends_no_process(project, file, damage):
    pq.write_table(pa.table({"x": [1, 2, 3, 4]}), file, row_group_size=2)
    with editing_footer(file) as footer:
        damage(footer)

    done = project.cli("query", "--format", "csv", "--sql", "SELECT x FROM t WHERE x = 3")

    is_refused = done.returncode > 0 and "source 't'" in done.stderr
    assert is_refused or done.stdout.split() == ["x", "3"], done.stderr


def test_a_damaged_file_gives_rows_or_a_tagged_error(project, file, rounds):
    columns = {"id": range(40), "text": [f"é{n}" for n in range(40)], "l": [[{"a": 1.5}]] * 40}
    pq.write_table(pa.table(columns), file, row_group_size=20, compression="none")
    whole, outcomes = file.read_bytes(), Counter()
    for seed in range(rounds(80)):
        rng = random.Random(seed)
        at = rng.randrange(len(whole))
        is_cut = seed % 10 == 0
        file.write_bytes(whole[:at] + (b"" if is_cut else rng.randbytes(2) + whole[at + 2 :]))
        try:
            lines(project.table("SELECT * FROM t"))
            lines(project.table("SELECT * FROM t WHERE id > 25 ORDER BY text LIMIT 3"))
            assert not is_cut
            outcomes["rows"] += 1
        except SkardiError as error:
            outcomes[error.error_type] += 1
    assert outcomes["data_source_error"]
    assert "internal_error" not in outcomes
