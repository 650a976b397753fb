"""What an upsert and an overwrite must do on every sink."""

import json
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from threading import Barrier

import pyarrow as pa
import pytest

from skardi.domain.decisions import Landed, NotLanded, Unknown
from skardi.domain.errors import SkardiError
from skardi.system.stop import Stop
from tests.kit.destinations import FILL, KINDS, allow_every_mode, can_tell
from tests.kit.matrix import cases_of, matrix
from tests.kit.modes import OVERWRITE, UPSERT, put

BY_N = {**UPSERT, "merge_keys": ("n",)}
either_mode = pytest.mark.parametrize("mode", [BY_N, OVERWRITE], ids=["upsert", "overwrite"])


def rows(batch, *numbers):
    columns = {"batch": pa.repeat(batch, len(numbers)), "n": pa.array(numbers, pa.int64())}
    return pa.table(columns)


@pytest.fixture(params=cases_of(name for name, kind in KINDS.items() if kind.has_proof))
def out(request, project):
    """None of them has an index."""
    made = KINDS[request.param](project, "out")
    allow_every_mode(project, made.table)
    project.write(made.table, rows("old", 1, 2, 3))
    return made


@pytest.mark.parametrize(("mode", "commits"), matrix([BY_N, OVERWRITE], [True, False]))
def test_the_old_rows_show_until_the_commit(project, out, mode, commits):
    left = [1] if mode is BY_N else []
    sink, run_id, new = project.sink(out.table, **mode), uuid.uuid4().hex, rows("new", 4, 3, 2)

    staged = sink.stage(run_id, new.schema, new.to_batches(2), Stop())
    with closing(staged), sink.lock(Stop()):
        started = staged.prepare()
        assert (started.rows, out.rows("old"), out.rows("new")) == (3, [1, 2, 3], [])
        if commits:
            staged.commit()
    verdict = sink.find(run_id, started)
    sink.clean_up(run_id, proven_absent=not commits)

    proven = Landed if commits else NotLanded
    assert isinstance(verdict, proven if can_tell(out, commits) else Unknown)
    assert (out.rows("old"), out.rows("new")) == ((left, [2, 3, 4]) if commits else ([1, 2, 3], []))
    assert out.litter() == []


@pytest.mark.parametrize(("mode", "left"), [(BY_N, [1, 2, 3]), (OVERWRITE, [])])
def test_no_rows(project, out, mode, left):
    assert put(project.sink(out.table, **mode), rows("new")) == 0

    assert out.rows("old") == left


@pytest.mark.parametrize("keys", [(2, 7, 2), (7, 2, 7), (7, 2, None)])
def test_a_key_that_is_repeated_or_null_fails_the_upsert(project, out, keys):
    with pytest.raises(SkardiError, match="column 'n'") as refusal:
        put(project.sink(out.table, **BY_N), rows("new", *keys), batch_rows=1)

    assert refusal.value.error_type == "constraint_violation"
    assert (out.rows("old"), out.rows("new"), out.litter()) == ([1, 2, 3], [], [])


def test_a_key_that_the_query_lacks_is_refused_before_the_run(project, out):
    with pytest.raises(SkardiError, match="lacks the merge key 'm'") as refusal:
        project.sink(out.table, mode="upsert", merge_keys=("m",)).check(rows("new").schema)

    assert refusal.value.error_type == "schema_mismatch"


def test_every_column_of_a_key_must_match(project, out):
    sink = project.sink(out.table, mode="upsert", merge_keys=("n", "batch"))

    assert put(sink, pa.concat_tables([rows("old", 3, 4), rows("new", 1, 3)])) == 4

    assert (out.rows("old"), out.rows("new")) == ([1, 2, 3, 4], [1, 3])


def test_each_row_that_has_the_key_is_updated(project, out):
    project.write(out.table, rows("old", 2))

    assert put(project.sink(out.table, **BY_N), rows("new", 5, 2)) == 2

    assert (out.rows("old"), out.rows("new")) == ([1, 3], [2, 2, 5])


@either_mode
def test_columns_come_in_any_order_and_layout(project, out, mode):
    for text in (pa.string_view(), pa.dictionary(pa.int8(), pa.string())):
        columns = {"n": pa.array([3], pa.int16()), "batch": pa.array(["new"]).cast(text)}
        put(project.sink(out.table, **mode), pa.table(columns))

    assert out.rows("new") == [3]


@either_mode
def test_of_runs_at_once_the_last_leaves_its_rows_once(project, out, mode):
    sink, all_staged, names = project.sink(out.table, **mode), Barrier(3), ["a", "b", "c"]

    def run(name):
        put(sink, rows(name, 8, 9), when_staged=lambda: all_staged.wait(30))

    with ThreadPoolExecutor(3) as threads:
        list(threads.map(run, names))

    assert sorted(map(out.rows, names)) == [[], [], [8, 9]]


@pytest.mark.parametrize(("mode", "left"), [("upsert", [1]), ("overwrite", [])])
def test_a_job_may_read_the_table_that_it_writes(project, out, mode, left):
    keys = {"merge_keys": ["n"]} if mode == "upsert" else {}
    query = f"SELECT 'new' AS batch, n + 1 AS n FROM {out.table}"
    project.job("shift", query, out.table, mode=mode, **keys)

    run = project.run_here("shift")

    assert run.committed.rows_written == 3
    assert (out.rows("old"), out.rows("new")) == (left, [2, 3, 4])


@pytest.mark.parametrize("kind", ["lance", "sqlite", "postgres", "mysql"])
def test_the_audit_accounts_for_runs_whose_rows_were_replaced(project, kind):
    table = KINDS[kind](project, "out").table
    allow_every_mode(project, table)
    project.job("append", FILL, table)
    project.job("upsert", FILL, table, mode="upsert", merge_keys=["n"])
    project.job("overwrite", FILL, table, mode="overwrite")

    jobs = {"append": 4, "upsert": 3, "overwrite": 0}
    runs = [project.run_here(job, batch=job, rows=count) for job, count in jobs.items()]

    assert [run.committed.rows_written for run in runs] == [4, 3, 0]
    assert (
        project.audit("audit", "reconcile", "--ctx", project.ctx)
        == "3 write(s) agree with their receipts\n"
    )
    if kind == "lance":
        blamed = project.audit("audit", "blame", "out", "--ctx", project.ctx, "--format", "json")
        found = [
            (each["job"], each["operation"], each["total_rows"]) for each in json.loads(blamed)
        ]
        assert found == [
            ("append", "Overwrite", 4),
            ("upsert", "Update", 4),
            ("overwrite", "Overwrite", 0),
        ]


@pytest.mark.one_case
def test_a_large_upsert_needs_no_index(project, out):
    """Comparing every pair of rows would take far longer than a test may."""
    project.write(out.table, rows("old", *range(4, 150_000)))

    put(project.sink(out.table, **BY_N), rows("new", *range(100_000, 250_000)))

    assert out.rows("old") == list(range(1, 100_000))
    assert out.rows("new") == list(range(100_000, 250_000))
