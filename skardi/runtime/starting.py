"""Starting an attempt: taking its watermark's turn, and fixing the values of its `${name}`s."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from skardi.domain import decisions
from skardi.domain.actors import SYSTEM_ACTOR
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.events import Started, WatermarkClaimed
from skardi.domain.run import Run
from skardi.domain.specs import ParameterType as Kind
from skardi.domain.timestamps import rfc3339
from skardi.domain.timing import EPOCH
from skardi.domain.watermarks import Watermark, keeps_its_turn
from skardi.engine.template import LAST_FINISH, RUN_ID, SCHEDULED_FOR, WATERMARK
from skardi.ledger.ledger import Addition, Ledger
from skardi.projections import job_runs
from skardi.runtime.cursors import looked_back


class TurnIsTaken(SkardiError):
    """Another run has the watermark."""


def start(ledger: Ledger, run_id: str, started: Started) -> Run:
    """The run, whether or not it was still this attempt's to start."""

    def decide(run: Run) -> list[Addition]:
        if not decisions.start(run, started):
            return []
        submitted = run.submitted
        mark = free_watermark(ledger, submitted.increment.stream) if submitted.increment else None
        claim = WatermarkClaimed(submitted.job, submitted.parameters, run.id)
        own = Addition.to(run, bound(ledger, run, started, mark))
        return [own, Addition.to(mark, claim)] if mark else [own]

    return ledger.update(lambda: ledger.run(run_id), decide, SYSTEM_ACTOR)


def free_watermark(ledger: Ledger, stream: str) -> Watermark:
    """The mark before its claimant: one that commits in between moves it, and we lose the race."""
    mark = ledger.watermark(stream)
    if mark.claimed_by and keeps_its_turn(claimant := ledger.run(mark.claimed_by)):
        state = "is in doubt; resolve it first" if claimant.failed else "is under way"
        message = f"run {claimant.id} has the watermark of '{mark.job}', and {state}"
        raise TurnIsTaken(ErrorType.INVALID_STATE, message, {"run_id": claimant.id})
    return mark


def bound(ledger: Ledger, run: Run, started: Started, mark: Watermark | None) -> Started:
    submitted, increment = run.submitted, run.submitted.increment
    kinds = submitted.parameter_types
    values: dict[str, Any] = {
        RUN_ID: run.id,
        SCHEDULED_FOR: submitted.scheduled_for or run.created_at,
    }
    if LAST_FINISH in kinds:
        with ledger.store.reading() as tx:
            finish = job_runs.last_finish(tx, submitted.job, submitted.parameters)
        values[LAST_FINISH] = finish or rfc3339(EPOCH)  # A NULL would select nothing, for good.
    if WATERMARK in kinds and increment and mark:
        values[WATERMARK] = increment.initial if mark.value is None else mark.value
        if increment.lookback and mark.value is not None:
            with suppress(SkardiError):  # The cursor has changed, which the run will report.
                values[WATERMARK] = looked_back(
                    mark.value, Kind(kinds[WATERMARK]), increment.lookback
                )
    return replace(
        started,
        supplied={name[1:]: value for name, value in values.items() if name in kinds},
        watermark=mark and mark.as_started(),
    )
