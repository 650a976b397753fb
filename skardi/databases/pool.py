"""Idle connections, kept for the next use."""

import select
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Generic, Protocol, TypeVar


class Closeable(Protocol):
    def close(self) -> None: ...


Connection = TypeVar("Connection", bound=Closeable)


class ConnectionPool(Generic[Connection]):
    def __init__(self, size: int) -> None:
        self._size = size
        self._lock = threading.Lock()
        self._idle: list[Connection] = []
        weakref.finalize(self, _close_all, self._idle)

    @contextmanager
    def lease(
        self, connect: Callable[[], Connection], is_good: Callable[[Connection], bool]
    ) -> Iterator[Connection]:
        """One that is left by an exception is in an unknown state, and is closed."""
        connection = self.take(is_good) or connect()
        try:
            yield connection
        except BaseException:
            _close_all([connection])
            raise
        self.keep(connection)

    def keep(self, connection: Connection) -> None:
        with self._lock:
            self._idle.append(connection)
            surplus = [self._idle.pop(0)] if len(self._idle) > self._size else []
        _close_all(surplus)

    def close(self) -> None:
        with self._lock:
            _close_all(self._idle)

    def take(self, is_good: Callable[[Connection], bool]) -> Connection | None:
        while True:
            with self._lock:
                connection = self._idle.pop() if self._idle else None
            if connection is None or is_good(connection):
                return connection
            _close_all([connection])


class OnASocket(Protocol):
    def fileno(self) -> int: ...


def is_quiet(connection: OnASocket) -> bool:
    """An idle connection has something to read only once its server has closed it."""
    poll = select.poll()
    try:
        poll.register(connection.fileno(), select.POLLIN)
    except Exception:
        return False
    return not poll.poll(0)


def _close_all(connections: list[Connection]) -> None:
    while connections:
        with suppress(Exception):  # It may be broken already.
            connections.pop().close()
