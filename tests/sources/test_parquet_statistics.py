"""An answer comes from a Parquet file's values, whatever its footer claims about them."""

import math
import struct

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.kit.parquet import editing_footer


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
def test_wrong_bounds_and_null_counts_change_no_answer(project, query, expected):
    file = project.source("t", "parquet", "t.parquet")
    pq.write_table(pa.table({"x": [1, None, 3, 4]}), file, row_group_size=2)
    with editing_footer(file) as footer:
        for group in (0, 1):
            footer.set_bounds(group, 0, int64(1), int64(1))
            footer.set_null_count(group, 0, 0)

    assert project.rows(query) == expected


def test_a_declared_sort_order_is_not_believed(project):
    file = project.source("t", "parquet", "t.parquet")
    pq.write_table(pa.table({"x": [2, 1, 2, 0]}), file, sorting_columns=[pq.SortingColumn(0)])

    assert project.rows("SELECT x FROM t ORDER BY x") == [(0,), (1,), (2,), (2,)]
