"""A SQLite file's write-ahead log, which a restore may remove from under idle connections.

All connections of a process to one file share one index of the log. While any keeps the index of
a removed log alive, new ones use it too, and what they commit is lost.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from weakref import WeakSet

from skardi.databases.pool import Closeable


class Wal:
    def __init__(self, database: Path) -> None:
        self._path = Path(f"{database}-wal")
        self._lock = threading.Lock()
        self._pools = WeakSet[Closeable]()
        self._seen: int | None = None

    def exists(self) -> bool:
        return self._path.exists()

    def is_held_by(self, *pools: Closeable) -> None:
        with self._lock:
            self._pools.update(pools)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Around a connection's use, which may be what makes the log."""
        self._look()
        try:
            yield
        finally:
            self._look()

    def _look(self) -> None:
        with self._lock:
            try:
                now = self._path.stat().st_ino
            except OSError:
                now = None
            if self._seen not in (None, now):
                for pool in self._pools:
                    pool.close()
            self._seen = now


_known: dict[Path, Wal] = {}


def wal_of(database: Path) -> Wal:
    return _known.setdefault(database, Wal(database))
