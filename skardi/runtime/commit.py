"""The commit protocol. Every write goes through `commit`; docs/architecture.md explains it."""

import logging
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial

from skardi.domain import decisions
from skardi.domain.decisions import Landed, NotLanded, Unknown, Verdict
from skardi.domain.errors import ErrorType, SkardiError, as_skardi_error
from skardi.domain.events import CommitStarted, Proof
from skardi.domain.run import Attempt, Phase, Run
from skardi.ledger.ledger import Ledger
from skardi.sinks.protocol import CommitRefused, Sink, Staged
from skardi.system import faults
from skardi.system.stop import Stop

log = logging.getLogger(__name__)

_STOPPED = SkardiError(ErrorType.INTERRUPTED, "stopped before commit")


@dataclass(frozen=True, slots=True)
class Ending:
    """What a writer knows when it stops. It matters where the ledger could not be told."""

    cause: SkardiError
    """Why the run fails, if its rows did not land."""
    verdict: Verdict | None = None
    has_begun: bool = True


def commit(
    ledger: Ledger,
    attempt: Attempt,
    sink: Sink,
    stage: Callable[[], Staged],
    stop: Stop,
    last_look: Callable[[CommitStarted], CommitStarted] = lambda started: started,
    run: Run | None = None,
) -> Ending:
    """Never raises. Whatever it leaves open, `recovery.settle` closes.

    `last_look` can refuse the rows, or add to what is recorded of them. `run` saves loading it.
    """
    ending = Ending(_STOPPED)
    try:
        with closing(stage()) as staged:
            faults.reach("staged")
            with sink.lock(stop) as lock, closing(staged):
                started = last_look(replace(staged.prepare(), lock=lock))
                faults.reach("prepared")
                ending = Ending(_STOPPED, NotLanded(Proof.WRITER))
                run = ledger.record_for(attempt, partial(decisions.proceed, fact=started), run)
                if run.phase is not Phase.COMMITTING or not attempt.owns(run):
                    return ending
                faults.reach("commit-started")
                ending = Ending(_STOPPED)
                verdict, cause = _land(staged, sink, run.id, started)
                ending = Ending(cause, verdict)
                faults.reach("committed")
                run = ledger.record_for(
                    attempt, lambda r: decisions.conclude(r, verdict, cause), run
                )
                if isinstance(verdict, Landed) and run.committed is None:
                    log.error(
                        f"run {run.id} has landed after all, though it was resolved otherwise"
                    )
                faults.reach("recorded")
                return ending
    except Exception as error:
        cause = as_skardi_error(error, ErrorType.WRITE_FAILED)
        return Ending(cause, ending.verdict) if ending.cause is _STOPPED else ending


def _land(
    staged: Staged, sink: Sink, run_id: str, started: CommitStarted
) -> tuple[Verdict, SkardiError]:
    try:
        faults.reach("sending")
        reply = staged.commit()
        faults.reach("reply")
        return reply if isinstance(reply, Landed) else Landed(reply, Proof.WRITER), _STOPPED
    except CommitRefused as refusal:
        return NotLanded(Proof.WRITER), refusal.cause
    except Exception as error:
        with suppress(Exception):
            staged.close()
        return ask(sink, run_id, started), as_skardi_error(error, ErrorType.WRITE_FAILED)


def ask(sink: Sink, run_id: str, started: CommitStarted) -> Verdict:
    """What the destination says of a commit. The caller holds its lock."""
    try:
        return sink.find(run_id, started)
    except Exception as error:
        return Unknown(f"its receipt cannot be checked ({error})", is_fault=True)
