"""Runs that meet at one destination, in real worker processes."""

import os
from contextlib import closing
from itertools import islice, permutations
from pathlib import Path

import lance
import psutil
import pytest

from skardi.databases import receipts
from skardi.runtime.pool import Pool
from skardi.runtime.workers import call_on
from skardi.system.stop import Stop
from tests.kit import audit, calls
from tests.kit.project import sqlite
from tests.kit.waiting import until


@pytest.mark.every_case
def test_eight_runs_that_race_to_create_a_dataset_keep_their_rows_in_the_right_columns(project):
    lake = project.lake()
    columns = ["{run} AS run", "value AS qty", "value + 1000 AS price", "value + 2000 AS tax"]
    for run, order in enumerate(islice(permutations(columns), 0, None, 3)):
        project.job(f"job{run}", f"SELECT {', '.join(order)} FROM generate_series(1, 100)")
    server = project.serve("--max-concurrent-runs", "8")
    server.hold("staged")
    runs = [server.submit(f"job{run}", run=run) for run in range(8)]
    until(lambda: len(list(project.path.glob(".lake.lance.*.staging/data/*.lance"))) == 8, 120)
    assert not lake.exists()

    server.release("staged")

    assert sorted(server.wait(run)["snapshot_id"] for run in runs) == list("12345678")
    found = lance.dataset(lake).to_table(columns=["run", "qty", "price", "tax"]).to_pylist()
    assert sorted(tuple(row.values()) for row in found) == [
        (run, n, n + 1000, n + 2000) for run in range(8) for n in range(1, 101)
    ]
    audit.assert_ledger_is_sound(project.ledger)


@pytest.mark.every_case
def test_runs_at_one_sqlite_file_take_turns_and_never_time_out_on_each_other(project):
    script = f"CREATE TABLE t (n INTEGER, pad TEXT); CREATE TABLE u (n INTEGER); {receipts.DDL}"
    path = project.database("db", script, options={"busy_timeout_ms": 1})
    project.lake()
    fill = "SELECT value AS n, repeat('x', 100) AS pad FROM generate_series(1, 100000)"
    project.job("fill", fill, "db.main.t")
    project.job("double", "SELECT n + 100000 AS n, pad FROM db.main.t", "db.main.t")
    project.job("export", "SELECT n FROM db.main.t")
    server = project.serve("--max-concurrent-runs", "2")

    server.hold("prepared")  # Its transaction is open, and too large for the page cache.
    first = server.submit("fill")
    server.reached("prepared")
    second = server.submit("fill")
    until(lambda: server.status(second)["status"] == "running")
    server.release("prepared")
    assert [server.wait(run)["rows_written"] for run in (first, second)] == [100_000] * 2

    server.hold("staging")  # A reader, part of the way through the table.
    reader = server.submit("export")
    server.reached("staging")
    writer = server.submit("double")
    until(lambda: server.status(writer)["status"] == "running")
    server.release("staging")
    assert [server.wait(run)["rows_written"] for run in (reader, writer)] == [200_000] * 2
    assert sqlite(path, query="SELECT count(*), max(n) FROM t") == [(400_000, 200_000)]


def test_a_worker_is_kept_unless_its_call_has_left_a_core_busy(project, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    with closing(Pool(1, 0, project.path / "scratch")) as pool:

        def call(function):
            return call_on(pool, Stop(after=60), function, project.bench.setup)

        first = call(calls.pid)
        assert call(calls.pid_with_a_core_left_busy) == first

        until(lambda: pool.replenish() or not psutil.pid_exists(first))
        assert call(calls.pid) != first


@pytest.mark.parametrize("ending", ["cancel", "crash"])
@pytest.mark.every_case
def test_the_spill_files_of_a_killed_sort_are_removed(project, ending):
    project.lake()
    wide = "SELECT repeat(CAST(value AS VARCHAR), 20) AS s FROM generate_series(1, 30000000)"
    project.job("sort", f"{wide} ORDER BY s")
    (temporary := project.path / "tmp").mkdir()
    flags = ("--query-memory-mb", "64", "--max-concurrent-runs", "1")
    server = project.serve(*flags, env={"TMPDIR": str(temporary)})

    def spilt():
        return [name for _, _, names in os.walk(temporary) for name in names]

    run_id = server.submit("sort")
    until(spilt)

    server.cancel(run_id) if ending == "cancel" else server.restart()

    assert server.wait(run_id)["status"] == {"cancel": "cancelled", "crash": "failed"}[ending]
    assert spilt() == []
