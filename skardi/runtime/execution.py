"""A run, as its worker executes it: from what `Submitted` holds to the commit."""

import logging
import time
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from itertools import chain
from typing import Any

import pyarrow as pa

from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.events import CommitStarted
from skardi.domain.run import Attempt, Run
from skardi.domain.watermarks import check_subject
from skardi.engine.engine import Rows
from skardi.engine.parameters import Arguments
from skardi.engine.splitting import Part
from skardi.ledger import progress
from skardi.runtime import expectations
from skardi.runtime.commit import Ending, commit
from skardi.runtime.portability import obstacle
from skardi.runtime.preflight import require_columns
from skardi.runtime.setup import Workbench
from skardi.runtime.tracker import Tracker
from skardi.sinks.protocol import Sink, Staged
from skardi.system import faults
from skardi.system.ahead import pulled_ahead
from skardi.system.scope import ScanScope
from skardi.system.stop import Stop

log = logging.getLogger(__name__)

_MANY_ROWS, _MANY_BYTES = 10**7, 10**10
_SMALL_BATCH_BYTES = 4096
_PROGRESS_SECONDS = 0.25


def execute(bench: Workbench, stop: Stop, attempt: Attempt, secrets: Mapping[str, Any]) -> Ending:
    run = bench.ledger.run(attempt.run_id)
    sink, tracker = sink_of(bench, run), None

    def stage() -> Staged:
        nonlocal tracker
        with rows_of(bench, stop, run, secrets) as rows:
            tracker = tracker_of(bench, stop, run, rows.schema)
            batches = tracker.new_rows(rows.batches) if tracker else rows.batches
            batches = watched(bench, attempt, run, 0, batches)
            batches = batches if sink.IS_LAKE else _warning_if_many(attempt, batches)
            return sink.stage(attempt.run_id, rows.schema, batches, stop)

    def last_look(started: CommitStarted) -> CommitStarted:
        return replace(
            as_expected(run, started), watermark=tracker.watermark() if tracker else None
        )

    faults.reach("started")
    return commit(bench.ledger, attempt, sink, stage, stop, last_look, run)


def sink_of(bench: Workbench, run: Run) -> Sink:
    if why := obstacle(bench, run.submitted):
        message = f"the context has changed since this run was submitted: {why}"
        raise SkardiError(ErrorType.CONFIG_ERROR, message)
    sink = bench.sinks.open(run.submitted.destination)
    # A ledger that was copied or restored can lack the commit of a run that waited in it.
    has_waited = run.not_before is not None or bool(run.submitted.holds)
    if has_waited and run.id in (sink.receipts() or ()):
        raise SkardiError(
            ErrorType.WRITE_FAILED,
            f"'{run.submitted.destination.name}' has this run's rows already, so they were not "
            "written again; this ledger is an old copy of the one that saw the commit",
        )
    return sink


def tracker_of(bench: Workbench, stop: Stop, run: Run, schema: pa.Schema) -> Tracker | None:
    if run.submitted.increment is None or run.started is None or run.started.watermark is None:
        return None
    check_subject(bench.ledger.watermark(run.submitted.increment.stream), run.submitted)
    require_columns(
        schema, [run.submitted.increment.cursor], "incremental.cursor", run.submitted.job
    )
    return Tracker(bench, stop, run, run.started.watermark, schema)


def as_expected(run: Run, started: CommitStarted) -> CommitStarted:
    if run.submitted.expect:
        expectations.check_count(started.rows, run.submitted.expect)
    return started


def arguments_of(run: Run, secrets: Mapping[str, Any]) -> Arguments:
    supplied = (run.started and run.started.supplied) or {}
    values = {**run.submitted.parameters, **secrets, **{f"${k}": v for k, v in supplied.items()}}
    return Arguments(values, run.submitted.parameter_types)


@contextmanager
def rows_of(
    bench: Workbench, stop: Stop, run: Run, secrets: Mapping[str, Any], part: Part | None = None
) -> Iterator[Rows]:
    """Its query's rows, or one part of them."""
    query, arguments = bench.query(run.submitted.sql), arguments_of(run, secrets)
    with (
        bench.uncached_engine.run(query, arguments, ScanScope(stop), part) as rows,
        closing(_ahead(rows.batches)) as ahead,
    ):
        yield Rows(rows.schema, ahead)


def _ahead(batches: Iterator[pa.RecordBatch]) -> Generator[pa.RecordBatch, None, None]:
    """From the first batch that is worth a thread."""
    for batch in batches:
        if batch.nbytes < _SMALL_BATCH_BYTES:
            yield batch
        else:
            yield from pulled_ahead(chain([batch], batches))


def watched(
    bench: Workbench, attempt: Attempt, run: Run, task: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """Held to the job's `expect`, and counted as progress, as they are taken."""
    expect = run.submitted.expect
    return _counted(
        bench, attempt, task, expectations.checked(batches, expect) if expect else batches
    )


def _counted(
    bench: Workbench, attempt: Attempt, task: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    rows, due = 0, time.monotonic() + _PROGRESS_SECONDS
    for batch in batches:
        rows += batch.num_rows
        if time.monotonic() >= due:
            with suppress(SkardiError):  # Progress is not worth a run.
                progress.note(bench.ledger.store, attempt, task, rows)
            due = time.monotonic() + _PROGRESS_SECONDS
        yield batch
        faults.reach("staging")


def _warning_if_many(
    attempt: Attempt, batches: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    rows = size = 0
    for batch in batches:
        yield batch
        rows, size = rows + batch.num_rows, size + batch.nbytes
        if rows > _MANY_ROWS or size > _MANY_BYTES:
            log.warning(
                f"run {attempt.run_id} has passed 10 million rows or 10 GB in one transaction, "
                "which burdens the database; consider several smaller runs, or a lake"
            )
            yield from batches
