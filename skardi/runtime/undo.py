"""Taking one run's rows out of a lake, as a write of its own."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from skardi.domain.callers import Caller
from skardi.domain.events import RunKind, Submitted
from skardi.domain.run import Attempt, Run
from skardi.domain.specs import AccessMode, WriteMode
from skardi.domain.watermarks import Watermark
from skardi.runtime.commit import Ending, commit
from skardi.runtime.immediate import Writer
from skardi.runtime.setup import Workbench
from skardi.runtime.starting import TurnIsTaken, free_watermark
from skardi.runtime.thread_worker import Threads
from skardi.runtime.workers import Workers
from skardi.sinks.protocol import Undoable
from skardi.sinks.refusals import cannot_undo
from skardi.system.stop import Stop


def undo(
    writer: Writer, prefix: str, caller: Caller, workers: Workers | None = None
) -> dict[str, Any]:
    """Undo a run. A refusal leaves no event.

    A server gives its `workers`, which it can kill. A command that ends with the undo needs none.
    """
    bench = writer.bench
    run = bench.ledger.run_by_prefix(prefix)
    sink, rows = _undoable(bench, run)
    sink.check_undo(run.id, rows)
    if increment := run.submitted.increment:
        _require_latest(run, _mark(bench, run))
    submitted = Submitted(
        kind=RunKind.UNDO,
        undoes=run.id,
        job=run.submitted.job,
        job_version=run.submitted.job_version,
        sql="",
        parameters=run.submitted.parameters if increment else {},
        increment=increment,
        parameter_types={},
        destination=replace(run.submitted.destination, mode=RunKind.UNDO),
        owner=writer.janitor.replica.owner,
        replica=writer.janitor.replica.name,
        purpose=caller.purpose,
    )
    with (workers or Threads(bench)).worker(writer.shutdown) as worker:
        done = writer.write(worker, submitted, caller.actor, None, _execute, run.id, rows)
    return {
        "success": True,
        "run_id": run.id,
        "undo_id": done.id,
        "rows_removed": done.rows,
        "snapshot_id": done.snapshot_id,
    }


def _execute(bench: Workbench, stop: Stop, attempt: Attempt, run_id: str, rows: int) -> Ending:
    run = bench.ledger.run(run_id)
    sink = bench.sinks.open(run.submitted.destination)
    assert isinstance(sink, Undoable)
    if increment := run.submitted.increment:  # Only now does the undo have the mark's turn.
        _require_latest(run, bench.ledger.watermark(increment.stream))
    stage = partial(sink.stage_undo, attempt.run_id, run.id, rows)
    back = run.started and run.started.watermark
    return commit(bench.ledger, attempt, sink, stage, stop, partial(replace, watermark=back))


def _mark(bench: Workbench, run: Run) -> Watermark:
    assert run.submitted.increment is not None
    try:
        return free_watermark(bench.ledger, run.submitted.increment.stream)
    except TurnIsTaken as error:
        raise cannot_undo(run.id, error.message) from None


def _require_latest(run: Run, mark: Watermark) -> None:
    if mark.run_id not in (None, run.id):
        raise cannot_undo(run.id, f"its watermark has been moved by {mark.run_id}; undo that first")
    left = run.commit_started and run.commit_started.watermark
    if mark.run_id is None or not left or left["value"] != mark.value:
        raise cannot_undo(run.id, "its watermark has been reset")


def _undoable(bench: Workbench, run: Run) -> tuple[Undoable, int]:
    destination = run.submitted.destination
    if run.submitted.imported or run.submitted.kind == RunKind.UNDO:
        raise cannot_undo(run.id, "it is an undo itself, or was imported")
    if destination.mode in (WriteMode.UPSERT, WriteMode.OVERWRITE):
        raise cannot_undo(run.id, f"an {destination.mode} replaces rows, and only adding is undone")
    if run.committed is None:
        why = "it is in doubt; resolve it first" if run.may_have_landed else "it has not committed"
        raise cannot_undo(run.id, why)
    if earlier := bench.ledger.undone_by(run.id):
        raise cannot_undo(run.id, f"{earlier} has undone it already")
    sink = bench.sinks.open(destination)
    if not isinstance(sink, Undoable):
        raise cannot_undo(run.id, f"{destination.type} does not record which rows a run wrote")
    if not run.committed.rows_written:
        raise cannot_undo(run.id, "it wrote no rows")
    spec = bench.setup.context.sources.get(destination.source)
    if (
        spec
        and spec.access_mode is AccessMode.READ_ONLY
        and Path(spec.location).resolve() == Path(destination.location).resolve()
    ):
        raise cannot_undo(run.id, f"'{spec.name}' is read-only now")
    return sink, run.committed.rows_written
