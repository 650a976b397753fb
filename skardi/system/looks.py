"""Looking at a table once for each request, whose steps would each ask its database again."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

Found = TypeVar("Found")

_seen: ContextVar[dict[Hashable, Any] | None] = ContextVar("seen", default=None)


@contextmanager
def one_look() -> Iterator[None]:
    """Around a request. It does not reach into other threads, and so not into a write."""
    outer = _seen.get()
    token = _seen.set({} if outer is None else outer)
    try:
        yield
    finally:
        _seen.reset(token)


def look(key: Hashable, find: Callable[[], Found]) -> Found:
    """What `find` gives now, or what it first gave within `one_look`."""
    if (seen := _seen.get()) is None:
        return find()
    if key not in seen:
        seen[key] = find()
    return cast(Found, seen[key])
