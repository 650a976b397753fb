"""How far an incremental job has come, for one set of parameters."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.events import Event, Submitted, WatermarkClaimed, WatermarkMoved
from skardi.domain.run import Phase, Run


class Watermark(NamedTuple):
    id: str
    version: int = 0
    job: str = ""
    parameters: Mapping[str, Any] = {}
    value: Any = None
    run_id: str | None = None
    subject: str | None = None
    moved_at: str | None = None
    claimed_by: str | None = None
    manual: str | None = None

    @property
    def is_settled(self) -> bool:
        return False

    def as_started(self) -> dict[str, Any]:
        """Return what a run's `Started` records of it."""
        manual = {"manual": self.manual} if self.manual else {}
        return {"value": self.value, "run_id": self.run_id, **manual}

    def after(self, event: Event) -> "Watermark":
        fact = event.fact()
        if not isinstance(fact, WatermarkClaimed | WatermarkMoved):
            raise event.misplaced("a watermark")
        mark = self._replace(version=event.version, job=fact.job, parameters=fact.parameters)
        if isinstance(fact, WatermarkClaimed):
            return mark._replace(claimed_by=fact.run_id)
        return mark._replace(
            value=fact.value,
            run_id=fact.run_id,
            subject=fact.subject,
            moved_at=event.timestamp,
            manual=fact.manual,
        )


def keeps_its_turn(claimant: Run) -> bool:
    """A run in doubt does, since the mark would move if its commit were found to have landed."""
    return not claimant.is_settled and claimant.phase is not Phase.QUEUED


def subject_of(submitted: Submitted) -> str:
    assert submitted.increment is not None
    to = submitted.destination
    place = " ".join(filter(None, (to.location, to.schema, to.table)))
    return f"'{submitted.increment.cursor}' into {place}"


def check_subject(mark: Watermark, submitted: Submitted) -> None:
    if mark.value is not None and mark.subject != subject_of(submitted):
        raise SkardiError(
            ErrorType.WATERMARK_ERROR,
            f"the watermark of '{submitted.job}' was kept for {mark.subject}, and the job now has "
            f"{subject_of(submitted)}; say where to go on with `skardi job watermark "
            f"{submitted.job} --reset` or `--to VALUE`",
        )


def moved(
    submitted: Submitted, value: Any, run_id: str | None, manual: str | None
) -> WatermarkMoved:
    job, subject = submitted.job, subject_of(submitted)
    return WatermarkMoved(job, submitted.parameters, value, run_id, subject, manual)
