"""Which facts to record about a run, given its state. No facts means that there is nothing to do.

The ledger asks again whenever another writer got in first, so these are free of side effects.
"""

from dataclasses import dataclass

from skardi.domain.actors import Authenticated
from skardi.domain.discretion import discreet, secrets_in
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.events import (
    Approved,
    Blocked,
    Cancelled,
    CancelRequested,
    CommitStarted,
    Committed,
    Completed,
    Fact,
    Failed,
    Hold,
    Outcome,
    Partitioned,
    Proof,
    Rejected,
    Released,
    Started,
    TimedOut,
    Unblocked,
)
from skardi.domain.retries import allowed, retry_or_fail
from skardi.domain.run import LIFTS, Phase, Run

SERVER_GONE = SkardiError(ErrorType.INTERRUPTED, "server restarted before run completed")

_WAITING: dict[str, str] = {
    Hold.DRAFT: "waits for `skardi job release`",
    Hold.APPROVAL: "waits for `skardi job approve`",
    Hold.BLOCKED: "waits for `skardi job unblock`",
}
_EXPECTED = {Hold.DRAFT: "a draft", Hold.APPROVAL: "up for approval", Hold.BLOCKED: "blocked"}


@dataclass(frozen=True, slots=True)
class Landed:
    snapshot_id: str | None = None
    proof: Proof = Proof.RECEIPT
    rows: int | None = None
    """From a store that learns the count only as it commits."""
    failure: SkardiError | None = None
    """What stopped the write after those rows."""


@dataclass(frozen=True, slots=True)
class NotLanded:
    proof: Proof = Proof.RECEIPT


@dataclass(frozen=True, slots=True)
class Unknown:
    why: str
    is_fault: bool = False
    """Whether the destination is gone or out of reach, and not merely without a receipt."""
    is_open: bool = False
    """Whether its transaction has not ended, so that nobody can know yet."""


Verdict = Landed | NotLanded | Unknown


def start(run: Run, started: Started) -> list[Fact]:
    is_next = run.phase is Phase.QUEUED and started.attempt == run.attempts + 1
    return [started] if is_next and not run.holds else []


def lift(
    run: Run, fact: Released | Approved | Rejected | Unblocked, actor: str | None
) -> list[Fact]:
    """A person's word on a run that waits for it."""
    wanted = LIFTS.get(type(fact), Hold.APPROVAL)
    if run.hold != wanted:
        state = _WAITING[run.hold] if run.hold else f"is {run.status}"
        message = f"run {run.id} is not {_EXPECTED[wanted]}: it {state}"
        raise SkardiError(ErrorType.INVALID_STATE, message, {"run_id": run.id})
    askers = run.actor, *(run.submitted.membership.askers if run.submitted.membership else ())
    # A name that is only claimed proves nothing, and one person may well be both on a laptop.
    if isinstance(fact, Approved) and isinstance(actor, Authenticated) and actor in askers:
        message = f"'{actor}' asked for run {run.id}, so another must approve it"
        raise SkardiError(ErrorType.FORBIDDEN, message, {"run_id": run.id})
    return [fact]


def waiting_for(run: Run) -> str | None:
    """In words, with the command that ends the wait."""
    if run.hold is None:
        return None
    why = f" ({run.blocks[-1][0]})" if run.hold == Hold.BLOCKED else ""
    return f"{_WAITING[run.hold]}{why}"


def cancel(run: Run) -> list[Fact]:
    if run.phase is Phase.QUEUED:
        return [CancelRequested(), Cancelled("cancelled before execution")]
    # A run that has timed out may be tried again, by any replica that resumes.
    is_open = run.phase is not Phase.STOPPING or allowed(run, resumes=True) > 0
    if is_open and not (run.status.is_terminal or run.cancel_requested):
        return [CancelRequested()]
    return []


def time_out(run: Run) -> list[Fact]:
    return [TimedOut()] if run.phase is Phase.RUNNING else []


def proceed(run: Run, fact: Partitioned | CommitStarted | Completed | Blocked) -> list[Fact]:
    """It loses to an earlier cancel or timeout."""
    return [fact] if run.phase is Phase.RUNNING else []


def abandon(run: Run, cause: SkardiError, resumes: bool = False) -> list[Fact]:
    """End an attempt that has not reached the point of commit, and so keep it from doing so."""
    if run.status.is_terminal or run.may_have_landed:
        return []
    if run.cancel_requested:
        return [Cancelled("cancelled" if run.submitted.command else "cancelled before commit")]
    if run.phase is Phase.STOPPING:
        kind, limit = run.submitted.kind, run.submitted.timeout_ms
        ending = "" if run.submitted.command else " before commit"
        message = f"{kind} timed out after {limit}ms{ending}"
        cause = SkardiError(ErrorType.QUERY_TIMEOUT, message)
    return [retry_or_fail(run, _discreet(run, cause), resumes)]


def conclude(
    run: Run, verdict: Verdict, cause: SkardiError, reason: str | None = None, resumes: bool = False
) -> list[Fact]:
    """End a run whose commit began, by what is known of that commit."""
    if not run.may_have_landed or run.commit_started is None:
        return []
    rows, cause = run.commit_started.rows, _discreet(run, cause)
    match verdict:
        case Landed():
            return [committed(run, verdict, reason)]
        case NotLanded() if run.cancel_requested and run.phase is Phase.COMMITTING:
            return [Cancelled("cancelled before commit")]
        case NotLanded(proof) if run.phase is Phase.COMMITTING:
            return [retry_or_fail(run, cause, resumes, proof)]
        case NotLanded(proof):
            return [Failed(cause.message, cause.error_type, proof=proof, reason=reason)]
        case Unknown(why) if run.phase is Phase.COMMITTING:
            error = (
                f"the commit may or may not have landed ({cause.message}): {why}. Check whether "
                f"'{run.submitted.destination.name}' holds this run's {rows} row(s), then say so "
                f"with `skardi job resolve {run.id} --committed` or `--not-committed`"
            )
            return [
                Failed(error, ErrorType.COMMIT_IN_DOUBT, in_doubt=True, outcome=Outcome.CRASHED)
            ]
    return []


def committed(run: Run, landed: Landed, reason: str | None = None) -> Committed:
    assert run.commit_started is not None
    meant = run.commit_started.rows
    rows = meant if landed.rows is None else landed.rows
    if landed.failure is None:
        return Committed(rows, landed.snapshot_id, landed.proof, reason)
    error = (
        f"the write failed part-way: {rows} of its {meant} row(s) landed in "
        f"'{run.submitted.destination.name}' and stay there, so do not send it again as it is "
        f"({_discreet(run, landed.failure).message})"
    )
    return Committed(rows, landed.snapshot_id, landed.proof, reason, Outcome.GAVE_UP, error)


def _discreet(run: Run, cause: SkardiError) -> SkardiError:
    return discreet(cause, secrets_in(run.submitted.parameters))
