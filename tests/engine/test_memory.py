from contextlib import nullcontext

import pyarrow.parquet as pq
import pytest

from skardi.domain.limits import Limits
from skardi.system.scope import ScanScope
from skardi.system.stop import Stop


@pytest.fixture
def tight(project):
    project.limits = Limits(query_memory_mb=64)
    return project


WIDE = (
    "(SELECT value AS n, repeat(CAST(value AS VARCHAR), 20) AS s FROM generate_series(1, 1500000))"
)


def test_a_sort_larger_than_the_limit_spills(tight):
    sql = f"SELECT max(r), min(s) FROM (SELECT s, row_number() OVER (ORDER BY s) AS r FROM {WIDE})"

    assert tight.rows(sql)[0][0] == 1_500_000


@pytest.mark.every_case
def test_a_join_larger_than_the_limit_finishes(tight):
    sql = f"SELECT count(*) FROM {WIDE} a JOIN {WIDE} b ON a.n = b.n WHERE a.s >= b.s"

    assert tight.rows(sql) == [(1_500_000,)]


@pytest.mark.every_case
def test_so_does_a_sort_of_a_file_whose_partitions_would_starve_each_other(tight):
    rows = tight.table(f"SELECT n, s, md5(s) AS k FROM {WIDE}")
    pq.write_table(rows, tight.source("t", "parquet", "t.parquet"), row_group_size=50_000)

    keys = tight.table("SELECT * FROM t ORDER BY k")["k"]

    assert keys.to_pylist() == sorted(rows["k"].to_pylist())


def test_a_query_that_is_tried_again_still_reads_in_its_writes_transaction():
    scope, transaction = ScanScope(Stop()), object()
    scope.lend("db", transaction)
    scope.close()  # As each try does.

    assert scope.shared("db", lambda: nullcontext("another")) is transaction
