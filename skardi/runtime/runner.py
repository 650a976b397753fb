"""Getting the runs of one kind executed: this replica's own, and those that wait for any."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from skardi.domain.decisions import SERVER_GONE
from skardi.domain.errors import ErrorType, SkardiError, as_skardi_error
from skardi.domain.events import RunKind, Submitted
from skardi.domain.run import Attempt, Phase, Run
from skardi.projections import open_runs
from skardi.runtime.commit import Ending
from skardi.runtime.dispatcher import Dispatcher, Queued, backpressure
from skardi.runtime.janitor import Janitor
from skardi.runtime.owners import Liveness
from skardi.runtime.setup import Workbench
from skardi.runtime.starting import TurnIsTaken
from skardi.system.stop import Stop

log = logging.getLogger(__name__)

_LEDGER_RETRY_SECONDS = 0.5


class Runner:
    def __init__(
        self,
        bench: Workbench,
        janitor: Janitor,
        kind: RunKind,
        slots: int,
        attempt: Callable[[Queued, Stop], Ending],
        obstacle: Callable[[Submitted], str | None],
    ) -> None:
        """`obstacle` says why a run cannot be executed on this replica, if it cannot."""
        self._ledger, self._janitor, self._replica = bench.ledger, janitor, janitor.replica
        self._kind, self._attempt, self._obstacle = kind, attempt, obstacle
        self._slots, self._capacity = slots, bench.setup.limits.max_queued_runs
        self._dispatcher, self._shutdown = Dispatcher(slots, self._capacity, self._work), Stop()
        self._wanted: set[str] = set()
        self.foreign: dict[str, str] = {}
        """Queued runs that it will not take, with why."""
        self.on_ending: Callable[[Run], None] = lambda _: None

    @contextmanager
    def place(self) -> Iterator[Callable[[Run, Mapping[str, Any]], None]]:
        """For a run that this replica will own."""
        with self._dispatcher.place() as enqueue:
            yield lambda run, secrets: enqueue(self._queued(run, secrets))

    def require_room(self) -> None:
        """For a run that will wait in the log."""
        if self._shutdown.requested:
            raise SkardiError(ErrorType.SHUTTING_DOWN, "the server is shutting down")
        with self._ledger.store.reading() as tx:
            if open_runs.count_unowned(tx) >= self._capacity + self._slots:
                raise backpressure(self._capacity)

    def want(self, run_id: str) -> None:
        """A guest takes no other runs: it may leave at any moment, which would fail them."""
        if self._replica.is_guest:
            self._wanted.add(run_id)
            self.foreign.pop(run_id, None)

    def forget(self, run_id: str) -> None:
        self._dispatcher.forget([run_id])

    def resize(self, slots: int) -> None:
        self._slots = slots
        self._dispatcher.resize(slots)

    def sweep(self) -> None:
        self._dispatcher.try_turns_again()
        if self._dispatcher.is_full:  # Other replicas may have taken or cancelled some.
            waiting = set(self._dispatcher.waiting)
            queued = {run.run_id for run in self._ledger.open_runs() if run.phase == Phase.QUEUED}
            self._dispatcher.forget(waiting - queued)
        self.take_available()

    def take_available(self) -> None:
        """Fill idle slots with runs that have no owner, or wait in a live replica's queue."""
        if not (vacancies := self._dispatcher.vacancies):
            return
        passed = self.foreign.keys() | self._dispatcher.waiting
        found = self._ledger.available_runs(
            self._kind, self._replica.owner, len(passed) + 2 * vacancies
        )
        states = self._janitor.owners.liveness({each.owner for each in found if each.owner})
        for each in found:
            if each.run_id in passed or (each.owner and states[each.owner] is not Liveness.ALIVE):
                continue
            run = self._ledger.run(each.run_id)
            if self._replica.is_guest and not self._is_wanted(run):
                self.foreign[run.id] = "it is not this process's"
            elif why := self._obstacle(run.submitted):
                self.foreign[run.id] = why
                level = logging.DEBUG if run.owner else logging.WARNING
                log.log(level, f"run {run.id} waits for another replica: {why}")
            elif run.attempts == each.attempts and self._dispatcher.vacancies:
                self._dispatcher.offer(self._queued(run, {}))
        for run_id in set(self.foreign) - {each.run_id for each in found}:
            self.foreign.pop(run_id, None)

    def close(self) -> None:
        """Take no more runs, let commits that are under way finish, and give up the rest."""
        self._dispatcher.close()
        self._shutdown.request()
        self._give_up()
        self._dispatcher.join()
        self._give_up()

    def _give_up(self) -> None:
        for queued in self._dispatcher.drain():
            self._janitor.settle(queued.attempt, Ending(SERVER_GONE))

    def _is_wanted(self, run: Run) -> bool:
        return run.id in self._wanted or (self._replica.resumes and run.owner is None)

    def _queued(self, run: Run, secrets: Mapping[str, Any]) -> Queued:
        attempt, increment = (
            Attempt(run.id, self._replica.owner, run.attempts + 1),
            run.submitted.increment,
        )
        return Queued(
            attempt, increment.stream if increment else run.id, run.submitted.partitions, secrets
        )

    def _work(self, queued: Queued) -> bool:
        ending = self._patiently(queued)
        if isinstance(ending.cause, TurnIsTaken):
            return False
        run = self._janitor.settle(queued.attempt, ending)
        with suppress(SkardiError):  # The next sweep will.
            if run is not None and run.owner in (None, self._replica.owner):
                log.info(f"run {run.id} of {run.submitted.job}: {run.summary}")
                if run.is_settled:
                    self._wanted.discard(run.id)
                    self.on_ending(run)
            self.take_available()
        return True

    def _patiently(self, queued: Queued) -> Ending:
        """While the ledger is away the queue stands still. Else each run in it would fail."""
        try:
            while True:
                ending = self._attempt(queued, self._shutdown)
                if ending.has_begun or ending.cause.error_type is not ErrorType.LEDGER_ERROR:
                    return ending
                self._shutdown.sleep(_LEDGER_RETRY_SECONDS)
        except Exception as error:
            cause = as_skardi_error(error, ErrorType.INTERNAL_ERROR)
            return Ending(SERVER_GONE if self._shutdown.requested else cause)
