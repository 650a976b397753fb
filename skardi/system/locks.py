"""File locks that die with the process that holds them."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from skardi.system.stop import Stop

_LEAST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.0002, 0.02


def lock_beside(path: Path) -> Path:
    """The lock file of a dataset or a database, by its canonical location.

    It is never the database itself: closing any handle on a file drops SQLite's locks on it.
    It is never removed either, or two processes could each hold a lock of that name.
    """
    path = path.resolve()
    return path.with_name(f".{path.name}.skardi-lock")


@contextmanager
def file_lock(path: Path, stop: Stop, *, shared: bool = False) -> Iterator[str]:
    """Wait for the lock for as long as it takes, or until `stop`.

    Yields when its file was made, which tells it from a file of that name on another host.
    """
    handle = os.open(path, os.O_RDONLY | os.O_CREAT, 0o666)
    try:
        for _ in tries():
            if _try_lock(handle, shared):
                break
            stop.check()
        yield str(os.fstat(handle).st_mtime_ns)
    finally:
        os.close(handle)


def tries() -> Iterator[float]:
    """The seconds waited so far, for each try at a lock. Most are held for a millisecond or two."""
    began = time.monotonic()
    while True:
        yield (waited := time.monotonic() - began)
        time.sleep(min(max(waited / 16, _LEAST_PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS))


def is_held(path: Path) -> bool:
    """Whether a live process holds the lock exclusively."""
    try:
        handle = os.open(path, os.O_RDONLY)
    except FileNotFoundError:
        return False
    try:
        return not _try_lock(handle, shared=True)
    finally:
        os.close(handle)


def _try_lock(handle: int, shared: bool) -> bool:
    try:
        fcntl.flock(handle, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
