"""What the scans of one query share, and give up together when it ends."""

import threading
from collections.abc import Callable, Generator, Hashable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any, TypeVar

from skardi.system.stop import Stop

Resource = TypeVar("Resource")
Item = TypeVar("Item")


class ScanScope:
    def __init__(self, stop: Stop, *, is_one_scan: bool = False) -> None:
        self.stop = stop
        self.is_one_scan = is_one_scan
        self.warnings: list[str] = []
        """What the scans have found that the caller should know."""
        self._lock = threading.RLock()
        self._stack = ExitStack()
        self._shared: dict[Hashable, Any] = {}
        self._lent: dict[Hashable, Any] = {}
        """They outlive `close`, after which a query that ran out of memory is tried again."""
        self._checks: dict[Callable[[], None], None] = {}

    def add_check(self, check: Callable[[], None]) -> None:
        """Have `run_checks` call a function that raises if an input changed while it was read."""
        self._checks[check] = None

    def remove_check(self, check: Callable[[], None]) -> None:
        self._checks.pop(check, None)

    def run_checks(self) -> None:
        """Raise if an input has changed. The rows of a query count only once this has passed."""
        for check in list(self._checks):
            check()

    def shared(
        self, key: Hashable, opener: Callable[[], AbstractContextManager[Resource]]
    ) -> Resource:
        """The query's one resource for `key`, such as a connection that holds a snapshot."""
        with self._lock:
            held = self._lent if key in self._lent else self._shared
            if key not in held:
                held[key] = self._stack.enter_context(opener())
            resource: Resource = held[key]
            return resource

    def opens(self, key: Hashable, opener: Callable[[], AbstractContextManager[object]]) -> bool:
        """Like `shared`, and says whether it was this call that opened it."""
        with self._lock:
            is_new = key not in self._shared and key not in self._lent
            self.shared(key, opener)
            return is_new

    def lend(self, key: Hashable, resource: object) -> None:
        """Have the scans use a resource that stays the caller's, such as a write's transaction."""
        self._lent[key] = resource

    def lent(self, key: Hashable) -> Any:
        return self._lent.get(key)

    def turn(self, key: Hashable) -> threading.Lock:
        return self.shared(("turn", key), lambda: nullcontext(threading.Lock()))

    def in_turns(
        self, key: Hashable, items: Generator[Item, None, None]
    ) -> Generator[Item, None, None]:
        """The same items, never made while another scan with that key is making one."""
        turn = self.turn(key)
        try:
            while True:
                with turn:
                    self.stop.check()
                    item = next(items, None)
                if item is None:
                    return
                yield item
        finally:
            with turn:
                items.close()

    def close(self) -> None:
        with self._lock:
            self._stack.close()
            self._shared.clear()
