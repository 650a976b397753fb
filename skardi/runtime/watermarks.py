"""Showing and resetting a job's watermarks."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.events import Manual, Submitted
from skardi.domain.replica import Replica
from skardi.domain.watermarks import Watermark, check_subject, moved, subject_of
from skardi.engine.parameters import specimens
from skardi.ledger.ledger import Addition
from skardi.projections import watermarks
from skardi.runtime import cursors
from skardi.runtime.job import Job
from skardi.runtime.preflight import cursor_of, preflight, stored_marks
from skardi.runtime.setup import Workbench
from skardi.runtime.starting import free_watermark


def show(bench: Workbench, job: Job) -> list[dict[str, Any]]:
    _require_incremental(job)
    with bench.ledger.store.reading() as tx:
        return [_public(job, mark) for mark in watermarks.of_job(tx, job.spec.query.name)]


def reset(
    bench: Workbench,
    job: Job,
    given: Mapping[str, Any],
    to: Any,
    actor: str | None,
    *,
    catches_up: bool = False,
) -> dict[str, Any]:
    """Move a watermark to a value, or with None to the job's `initial`.

    An append then loads the rows from there on again. If it `catches_up`, it leaves out those
    that the destination has.
    """
    submitted, given = _prepare(bench, job, given)
    assert submitted.increment is not None
    column = cursor_of(bench, job, given)
    if to is not None:
        to = cursors.as_logged(cursors.as_scalar(to, column), column)

    def decide(mark: Watermark) -> list[Addition]:
        # Its last run still knows which rows with no cursor are loaded. A catch-up asks the
        # destination instead, which may have lost them.
        goes_on = to is not None and mark.subject == subject_of(submitted) and not catches_up
        manual = Manual.CATCH_UP if catches_up else Manual.SET
        fact = moved(submitted, to, mark.run_id if goes_on else None, manual)
        # Were its twins left where they are, one of them would now be the furthest.
        twins = stored_marks(bench.ledger, job, submitted.parameters, column)
        others = (free_watermark(bench.ledger, twin.id) for twin in twins if twin.id != mark.id)
        return [Addition.to(each, fact) for each in (mark, *others)]

    load = partial(free_watermark, bench.ledger, submitted.increment.stream)
    return _public(job, bench.ledger.update(load, decide, actor))


def catch_up(
    bench: Workbench, job: Job, given: Mapping[str, Any], actor: str | None
) -> dict[str, Any]:
    """Keep a watermark's value, and have the next run leave out what the destination has."""
    submitted, _ = _prepare(bench, job, given)
    assert submitted.increment is not None

    def decide(mark: Watermark) -> list[Addition]:
        check_subject(mark, submitted)
        return [Addition.to(mark, moved(submitted, mark.value, mark.run_id, Manual.CATCH_UP))]

    load = partial(free_watermark, bench.ledger, submitted.increment.stream)
    return _public(job, bench.ledger.update(load, decide, actor))


def _prepare(
    bench: Workbench, job: Job, given: Mapping[str, Any]
) -> tuple[Submitted, Mapping[str, Any]]:
    """Pre-flight the job. Its range parameters choose no watermark, so they may be left out."""
    _require_incremental(job)
    ranges = {n: p for n, p in job.parameters(bench).items() if n in job.range_parameters}
    made_up = specimens(ranges).values
    given = {**{n: (p.declared.enum or [made_up[n]])[0] for n, p in ranges.items()}, **given}
    submitted, _ = preflight(bench, job, given, Replica(""), None)
    return replace(submitted, parameters=job.watermark_key(submitted.parameters)), given


def _require_incremental(job: Job) -> None:
    if job.spec.incremental is None:
        message = f"job '{job.spec.query.name}' has no `spec.incremental`, and so no watermark"
        raise SkardiError(ErrorType.INVALID_REQUEST, message)


def _public(job: Job, mark: Watermark) -> dict[str, Any]:
    shown = {name: getattr(mark, name) for name in ("value", "run_id", "moved_at")}
    catching_up = {"catching_up": True} if mark.manual == Manual.CATCH_UP else {}
    return {"parameters": job.watermark_key(mark.parameters), **shown, **catching_up}
