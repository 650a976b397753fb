"""A bounded queue of runs, taken in order by a limited number of slots."""

import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.run import Attempt


@dataclass(frozen=True, slots=True)
class Queued:
    attempt: Attempt
    turn: str
    """Runs that share it go one at a time, and meanwhile take no slot."""
    partitions: int
    secrets: Mapping[str, Any] = field(default_factory=dict, repr=False)


def backpressure(capacity: int) -> SkardiError:
    return SkardiError(
        ErrorType.BACKPRESSURE,
        f"the queue is at its limit max_queued_runs ({capacity}); retry later",
        {"limit": "max_queued_runs", "retry_after_seconds": 1},
    )


class Dispatcher:
    def __init__(self, slots: int, capacity: int, work: Callable[[Queued], bool]) -> None:
        """If `work` returns False, the run's turn is taken elsewhere, and it keeps its place."""
        self._slots, self._capacity, self._work = slots, capacity, work
        self._changed = threading.Condition()
        self._queue: dict[str, Queued] = {}
        self._active: dict[str, Queued] = {}
        self._taken_elsewhere: set[str] = set()
        self._reserved = 0
        self._is_closed = False
        self._threads: list[threading.Thread] = []
        self.resize(slots)

    def resize(self, slots: int) -> None:
        """Run at most so many from now on. Runs that are under way go on."""
        with self._changed:
            self._slots = slots
            while len(self._threads) < slots and not self._is_closed:
                name = f"skardi-slot-{len(self._threads)}"
                self._threads.append(threading.Thread(target=self._serve, name=name, daemon=True))
                self._threads[-1].start()
            self._changed.notify_all()

    @contextmanager
    def place(self) -> Iterator[Callable[[Queued], None]]:
        """Hold a place in the queue while a run is recorded. Yields the way to fill it."""
        with self._changed:
            if self._is_closed:
                raise SkardiError(ErrorType.SHUTTING_DOWN, "the server is shutting down")
            if self.is_full:
                raise backpressure(self._capacity)
            self._reserved += 1
        filled: list[Queued] = []
        try:
            yield filled.append
        finally:
            with self._changed:
                self._reserved -= 1
                self._queue.update((each.attempt.run_id, each) for each in filled)
                self._changed.notify_all()

    @property
    def is_full(self) -> bool:
        return len(self._queue) + self._reserved + len(self._active) >= self._capacity + self._slots

    @property
    def waiting(self) -> list[str]:
        with self._changed:
            return list(self._queue)

    @property
    def vacancies(self) -> int:
        """Slots with nothing to do. One that asks from within its work counts as such."""
        with self._changed:
            is_a_slot = threading.current_thread() in self._threads
            free = self._slots - len(self._active) + is_a_slot - self._reserved
            return 0 if self._is_closed else max(free - len(self._startable(free)), 0)

    def offer(self, queued: Queued) -> None:
        """Queue a run that exists already, unless it is here."""
        with self._changed:
            if not self._is_closed and queued.attempt.run_id not in self._active:
                self._queue[queued.attempt.run_id] = queued
                self._changed.notify_all()

    def forget(self, run_ids: Collection[str]) -> None:
        with self._changed:
            for run_id in run_ids:
                self._queue.pop(run_id, None)

    def try_turns_again(self) -> None:
        with self._changed:
            if self._taken_elsewhere:
                self._taken_elsewhere.clear()
                self._changed.notify_all()

    def close(self) -> None:
        """Take no more runs, and start none."""
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
            self._changed.wait_for(lambda: not self._reserved)

    def drain(self) -> list[Queued]:
        """Once it is closed: the runs that never started."""
        with self._changed:
            queued, self._queue = self._queue, {}
            return list(queued.values())

    def join(self) -> None:
        for thread in self._threads:
            thread.join()

    def _startable(self, most: int) -> list[Queued]:
        taken = self._taken_elsewhere | {each.turn for each in self._active.values()}
        found: list[Queued] = []
        for each in self._queue.values():
            if len(found) >= most:
                break
            if each.turn not in taken:
                taken.add(each.turn)
                found.append(each)
        return found

    def _can_start_one(self) -> bool:
        return len(self._active) < self._slots and bool(self._startable(1))

    def _serve(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._is_closed or self._can_start_one())
                if self._is_closed:
                    return
                run_id = self._startable(1)[0].attempt.run_id
                queued = self._active[run_id] = self._queue.pop(run_id)
            is_done = True
            try:
                is_done = self._work(queued)
            finally:
                with self._changed:
                    del self._active[run_id]
                    if not is_done:
                        self._taken_elsewhere.add(queued.turn)
                        self._queue = {run_id: queued, **self._queue}
                    self._changed.notify_all()
