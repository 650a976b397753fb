"""Worker processes, started ahead of need and replaced when they die."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from skardi.runtime.process_worker import ProcessWorker
from skardi.system.stop import Stop

_LINGER_SECONDS = 120


class Pool:
    def __init__(self, size: int, spare: int, scratch: Path) -> None:
        self.size, self._spare, self._scratch = size, spare, scratch
        self._changed = threading.Condition()
        self._idle: dict[ProcessWorker, float] = {}
        """With when each was last needed."""
        self._taken = self._awaited = 0

    def replenish(self) -> None:
        with self._changed:
            wanted = min(max(self._spare, self._awaited), self.size - self._taken)
            for worker, since in list(self._idle.items()):
                is_surplus = len(self._idle) > wanted and time.monotonic() - since > _LINGER_SECONDS
                if is_surplus or not worker.is_usable:
                    del self._idle[worker]
                    worker.kill()
            while len(self._idle) < wanted:
                self._idle[ProcessWorker(self._scratch)] = time.monotonic()

    @contextmanager
    def worker(self, stop: Stop) -> Iterator[ProcessWorker]:
        worker = self._take(stop)
        try:
            yield worker
        finally:
            with self._changed:
                self._taken -= 1
                self._idle[worker] = time.monotonic()
                self.replenish()
                self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._spare = 0
            while self._idle:
                self._idle.popitem()[0].kill()

    def _take(self, stop: Stop) -> ProcessWorker:
        """Whichever is ready first: one that is given back, or one that has just started."""
        with self._changed:
            self._awaited += 1
            try:
                while True:
                    if ready := next((w for w in reversed(self._idle) if w.can_take_a_call), None):
                        del self._idle[ready]
                        self._taken += 1
                        return ready
                    self.replenish()
                    stop.check()
                    self._changed.wait(0.02)
            finally:
                self._awaited -= 1
