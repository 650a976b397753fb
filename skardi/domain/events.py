"""What can happen, and the form in which the log keeps it.

A class's name is its type name in the log, and its fields are the keys of the event's `data`.
Both are a stored format: see docs/events.md before changing either.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from enum import StrEnum, auto
from typing import Any, ClassVar, NamedTuple, Self

from skardi.domain.actors import Authenticated, Internal
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.specs import Command, Destination, Expectation, Step

_FACTS: dict[str, type["Fact"]] = {}
_RARE = {"is_rare": True}
"""Marks a field that is left out of an event's data while it is empty."""


def _as_stored(value: Any) -> Any:
    """JSON has no tuple, and a state must be the same when it is read back from the log."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple):
        return list(map(_as_stored, value))
    if isinstance(value, Mapping):
        return {name: _as_stored(each) for name, each in value.items()}
    present = (
        each.name for each in fields(value) if not each.metadata or getattr(value, each.name)
    )
    return {name: _as_stored(getattr(value, name)) for name in present}


@dataclass(frozen=True)
class Fact:
    """The content of an event, before the log gives it a place."""

    SCHEMA_VERSION: ClassVar[int] = 1

    imported: bool = field(default=False, kw_only=True, metadata=_RARE)
    """Made up from a row of Skardi 0.4's table, which kept no events."""

    def __init_subclass__(cls) -> None:
        _FACTS[cls.__name__] = cls

    def to_data(self) -> dict[str, Any]:
        return {"schema_version": self.SCHEMA_VERSION, **_as_stored(self)}

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        return cls(**data)


class RunKind(StrEnum):
    JOB = auto()
    PIPELINE = auto()
    UNDO = auto()
    COMMAND = auto()


class Hold(StrEnum):
    """Why a queued run waits for a person."""

    DRAFT = auto()
    APPROVAL = auto()
    BLOCKED = auto()


@dataclass(frozen=True, slots=True)
class Increment:
    """How a run reads and moves its watermark."""

    stream: str
    cursor: str
    initial: Any
    lookback: str | None = None
    volatile: Sequence[str] = ()
    """Columns that differ from run to run, and so cannot tell whether a row is loaded already."""
    limit: int | None = None
    skips_check: bool = field(default=False, metadata=_RARE)
    """Whether the job has `check_destination: false`."""


class Manual(StrEnum):
    """What a person has said of a watermark. It holds until a commit moves the watermark."""

    SET = auto()
    """The value is right, whatever the destination holds."""
    CATCH_UP = auto()
    """An append is to leave out the rows that the destination already has."""


@dataclass(frozen=True, slots=True)
class Membership:
    """Which step of which crew a run is."""

    crew_id: str
    step: str
    needs: Sequence[str] = ()
    title: str | None = None
    body: str | None = None
    askers: Sequence[str | None] = ()
    """Whoever submitted or retried the crew before this run's actor did."""


_PARTS: dict[str, type[Any]] = {
    "destination": Destination,
    "increment": Increment,
    "expect": Expectation,
    "membership": Membership,
    "command": Command,
}


@dataclass(frozen=True)
class Submitted(Fact):
    """A run exists. This is enough to explain it, and to run it, without the YAML."""

    job: str
    job_version: str
    sql: str
    parameters: Mapping[str, Any]
    parameter_types: Mapping[str, str]
    destination: Destination
    owner: str | None
    """None for a run that waits in the log for any replica, and so outlives this one."""
    timeout_ms: int = 0
    purpose: str | None = None
    kind: str = RunKind.JOB
    """For a pipeline's write, `job` is the pipeline's name."""
    undoes: str | None = None
    replica: str | None = None
    sources: Mapping[str, str] | None = None
    """Where each source that it reads is. Only a replica that agrees may take the run."""
    max_retries: int | None = None
    partitions: int = 1
    holds: Sequence[str] = field(default=(), metadata=_RARE)
    increment: Increment | None = field(default=None, metadata=_RARE)
    expect: Expectation | None = field(default=None, metadata=_RARE)
    scheduled_for: str | None = field(default=None, metadata=_RARE)
    membership: Membership | None = field(default=None, metadata=_RARE)
    command: Command | None = field(default=None, metadata=_RARE)

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        for name in _PARTS.keys() & data:
            data[name] = _PARTS[name](**data[name])
        return cls(**data)


@dataclass(frozen=True)
class Started(Fact):
    pid: int | None
    """None on Ray, which has yet to choose a machine."""
    attempt: int = 1
    owner: str | None = None
    replica: str | None = None
    supplied: Mapping[str, Any] | None = field(default=None, metadata=_RARE)
    """The value of each `${name}` in the query."""
    watermark: Mapping[str, Any] | None = field(default=None, metadata=_RARE)
    """Its watermark as it then stood: the `value`, the `run_id` that set it, and any `manual`."""


@dataclass(frozen=True)
class Released(Fact):
    """A draft may now go on."""


@dataclass(frozen=True)
class Approved(Fact):
    comment: str | None = None


@dataclass(frozen=True)
class Rejected(Fact):
    reason: str


@dataclass(frozen=True)
class Blocked(Fact):
    """A command needs a person. Its attempt ends, and does not count against its retries."""

    reason: str


@dataclass(frozen=True)
class Unblocked(Fact):
    comment: str | None = None


@dataclass(frozen=True)
class Completed(Fact):
    """A command is done."""

    result: Any
    outcome: str = "completed"


@dataclass(frozen=True)
class Partitioned(Fact):
    """How a job that asks for partitions is split, or why it is one task."""

    tasks: int
    explanation: str


@dataclass(frozen=True)
class CancelRequested(Fact):
    pass


@dataclass(frozen=True)
class TimedOut(Fact):
    """The time limit passed before the point of commit, so the run can no longer commit."""


@dataclass(frozen=True)
class CommitStarted(Fact):
    """The point of commit: from here on, only the destination knows what happened."""

    rows: int
    receipt: Mapping[str, Any] | None = None
    lock: str | None = None
    """Which lock file its writer holds. One of that name on another host would prove nothing."""
    watermark: Mapping[str, Any] | None = field(default=None, metadata=_RARE)
    """What its watermark becomes if the commit lands, with digests of the rows there."""


class Proof(StrEnum):
    """How the outcome of a commit is known."""

    WRITER = auto()
    RECEIPT = auto()
    OPERATOR = auto()


class Outcome(StrEnum):
    """How an attempt ended."""

    COMPLETED = auto()
    CRASHED = auto()
    TIMED_OUT = auto()
    GAVE_UP = auto()


@dataclass(frozen=True)
class Requeued(Fact):
    """The run has left no rows, has no owner, and waits for any replica to start it again."""

    error: str
    error_type: str
    outcome: str | None
    """None if it was only queued."""
    delay_ms: int = 0
    proof: str | None = None


@dataclass(frozen=True)
class Committed(Fact):
    rows_written: int
    snapshot_id: str | None = None
    proof: str = Proof.WRITER
    reason: str | None = None
    outcome: str = Outcome.COMPLETED
    error: str | None = field(default=None, metadata=_RARE)
    """Why no more than these rows landed, in a store that cannot take them back."""


@dataclass(frozen=True)
class Failed(Fact):
    error: str
    error_type: str
    in_doubt: bool = False
    proof: str | None = None
    reason: str | None = None
    outcome: str | None = None


@dataclass(frozen=True)
class Cancelled(Fact):
    error: str


@dataclass(frozen=True)
class KeyClaimed(Fact):
    """An idempotency key now stands for one run. It is the only event of the key's stream."""

    run_id: str
    fingerprint: str


@dataclass(frozen=True)
class Commented(Fact):
    """A note on a run or a step. It is a stream of its own, since a run that has ended takes no
    more events.
    """

    run_id: str
    text: str


@dataclass(frozen=True)
class Archived(Fact):
    run_id: str


@dataclass(frozen=True)
class WatermarkClaimed(Fact):
    """A run has its turn, until it has ended for good or is queued again."""

    job: str
    parameters: Mapping[str, Any]
    run_id: str


@dataclass(frozen=True)
class WatermarkMoved(Fact):
    """By a commit, in the transaction of its `Committed`; or by a person."""

    job: str
    parameters: Mapping[str, Any]
    value: Any
    """None for the job's `initial`."""
    run_id: str | None
    """The latest run whose rows are behind the mark."""
    subject: str
    """The cursor and the destination that the value is true of."""
    manual: str | None = field(default=None, metadata=_RARE)


@dataclass(frozen=True)
class ScheduleDeclared(Fact):
    """It is new, or its timing is. Earlier ticks are not owed."""

    timing: str
    since: str


@dataclass(frozen=True)
class SchedulePaused(Fact):
    pass


@dataclass(frozen=True)
class ScheduleResumed(Fact):
    pass


@dataclass(frozen=True)
class TickQueued(Fact):
    scheduled_for: str


@dataclass(frozen=True)
class TickFired(Fact):
    scheduled_for: str
    run_id: str | None = None
    crew_id: str | None = None
    manual: bool = False


@dataclass(frozen=True)
class TickSkipped(Fact):
    """`count` ticks in a row, from `scheduled_for` to `through`."""

    scheduled_for: str
    through: str
    count: int
    reason: str


@dataclass(frozen=True)
class TickRefused(Fact):
    scheduled_for: str
    error: str
    error_type: str


@dataclass(frozen=True)
class CrewSubmitted(Fact):
    crew: str
    crew_version: str
    parameters: Mapping[str, Any]
    steps: Sequence[Step]
    run_ids: Mapping[str, str]
    """Each step's, given now so that it can be spoken of before it is a run."""
    purpose: str | None = None
    scheduled_for: str | None = None

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        data["steps"] = [Step(**step) for step in data["steps"]]
        return cls(**data)


@dataclass(frozen=True)
class StepSubmitted(Fact):
    """In the transaction of its run's `Submitted`."""

    step: str


@dataclass(frozen=True)
class StepDone(Fact):
    step: str
    result: Any


@dataclass(frozen=True)
class StepFailed(Fact):
    step: str
    error: str


@dataclass(frozen=True)
class CrewCancelled(Fact):
    pass


@dataclass(frozen=True)
class CrewRetried(Fact):
    run_ids: Mapping[str, str]
    """A new one for each step that had failed."""
    steps: Sequence[Step] = ()
    """Those that have been corrected since."""

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        return cls(data["run_ids"], [Step(**step) for step in data["steps"]])


@dataclass(frozen=True)
class TokenCreated(Fact):
    name: str
    sha256: str
    """Of 256 random bits, so it cannot be turned back into the token."""
    scopes: Sequence[str]


@dataclass(frozen=True)
class TokenRevoked(Fact):
    name: str


EVENT_TYPES = tuple(_FACTS)


# Events and runs are tuples, which a replay makes three times as fast as frozen dataclasses.
class Event(NamedTuple):
    """A fact at its place in the log. The fields are the public form."""

    position: int
    stream: str
    version: int
    type: str
    timestamp: str
    actor: str | None
    data: Mapping[str, Any]
    prev_hash: str
    hash: str

    def fact(self) -> Fact:
        data = dict(self.data)
        data.pop("authenticated", None)
        kind = _FACTS.get(self.type)
        if kind is None or data.pop("schema_version") > kind.SCHEMA_VERSION:
            raise SkardiError(
                ErrorType.LEDGER_ERROR,
                f"event {self.position} ({self.type}) was written by a newer Skardi; upgrade",
            )
        return kind.from_data(data)

    def who(self) -> str | None:
        """The actor, as sure as it was then."""
        if self.actor is None or (is_authenticated := self.data.get("authenticated")) is False:
            return self.actor
        return Authenticated(self.actor) if is_authenticated else Internal(self.actor)

    def misplaced(self, where: str) -> SkardiError:
        message = f"event {self.position}: {self.type} cannot happen to {where}"
        return SkardiError(ErrorType.LEDGER_ERROR, message)

    def public(self) -> dict[str, Any]:
        return self._asdict()
