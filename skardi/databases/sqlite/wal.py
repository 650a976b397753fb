"""A SQLite file's write-ahead log, and two ways in which commits to it could be lost.

A restore may remove the log from under idle connections. All connections of a process to one file
share one index of the log. While any keeps the index of a removed log alive, new ones use it too,
and what they commit is lost.

In most versions before 3.51.3, a checkpoint can overlook that another connection has just reset
the log, and later checkpoints then skip committed pages: see sqlite.org/wal.html#walresetbug.
Skardi's own writers take turns, but other programs do not. So with such a version, Skardi turns
automatic checkpoints off, and makes its own while it holds SQLite's write lock.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from weakref import WeakSet

from skardi.databases.pool import Closeable
from skardi.databases.sqlite.drivers import Connection

_LONG_BYTES = 4 * 1024 * 1024
"""About the 1,000 pages at which SQLite would checkpoint by itself."""
MANUAL_CHECKPOINTS = ("wal_autocheckpoint = 0", f"journal_size_limit = {_LONG_BYTES}")
"""With the limit, a reset cuts the file back, so that its size shows when a checkpoint is due."""


def has_reset_bug(version: tuple[int, ...]) -> bool:
    """Say whether a checkpoint of this version of SQLite is unsafe beside a write."""
    is_backported = (3, 44, 6) <= version < (3, 45) or (3, 50, 7) <= version < (3, 51)
    return version < (3, 51, 3) and not is_backported


def checkpoint_alone(connection: Connection, holder: Connection) -> None:
    """Checkpoint on one connection while the other keeps every writer out.

    A FULL checkpoint would not do: it goes on without the write lock if it cannot get it.
    """
    holder.change("BEGIN IMMEDIATE")
    try:
        connection.rows("PRAGMA wal_checkpoint(PASSIVE)")
    finally:
        holder.change("ROLLBACK")


class Wal:
    def __init__(self, database: Path) -> None:
        self._path = Path(f"{database}-wal")
        self._lock = threading.Lock()
        self._pools = WeakSet[Closeable]()
        self._seen: int | None = None

    def exists(self) -> bool:
        return self._path.exists()

    def size(self) -> int:
        """Return the log's length in bytes, which is 0 if there is none."""
        try:
            return self._path.stat().st_size
        except OSError:
            return 0

    def is_long(self) -> bool:
        return self.size() > _LONG_BYTES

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
