"""Reaching MongoDB: shared clients, its errors in our words, and reads that can be stopped."""

import _thread
import queue
import threading
import weakref
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any, TypeVar

import pymongo
from bson.errors import BSONError
from pymongo import errors
from pymongo.client_session import ClientSession

from skardi.databases import logins
from skardi.databases.mongo.values import Document
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.specs import SourceSpec
from skardi.domain.urls import without_credentials
from skardi.system.stop import Stop

Item = TypeVar("Item")

FAILURES = (errors.PyMongoError, BSONError)
NOT_ALLOWED = (13, 18)
"""The codes for a login that lacks the right, or is wrong."""

_VIOLATIONS = (121, 11000)
_PASSING = (
    *(6, 7, 89, 202, 262, 9001),  # One member or shard cannot reach another in time.
    *(43, 136, 175, 237, 11601),  # The cursor or the operation is gone.
    *(91, 11600),  # The server is shutting down.
    *(133, 134, 189, 10107, 11602, 13435, 13436),  # It is not, or no longer, the right member.
    *(63, 150, 13388),  # The data has moved to another shard.
    *(239, 246),  # The snapshot is gone.
    *(24, 251),  # The transaction met a lock, or the server has aborted it.
    14031,  # The disk is full.
)
_TICK_SECONDS, _SELECTION_MS, _WRITE_MS = 0.05, 3000, 120_000
_END = object()


class _Shared:
    """A client has threads of its own, so all the collections of one login use the same."""

    def __init__(self, url: str, settings: dict[str, Any]) -> None:
        self.client: pymongo.MongoClient[Document] = pymongo.MongoClient(url, **settings)
        # Closing talks to the server, which a thread that is collecting garbage must not wait for.
        weakref.finalize(self, _thread.start_new_thread, self.client.close, ()).atexit = False


_shared: weakref.WeakValueDictionary[object, _Shared] = weakref.WeakValueDictionary()
_lock = threading.Lock()


class Client:
    def __init__(self, spec: SourceSpec) -> None:
        self._spec, self._url = spec, without_credentials(spec.location)
        if not self._url.startswith(("mongodb://", "mongodb+srv://")):
            raise spec.origin.error("`connection_string` must begin with mongodb://")
        self._held: dict[bool, _Shared] = {}

    def connected(self, *, writes: bool = False) -> "pymongo.MongoClient[Document]":
        login = logins.login(self._spec)
        settings: dict[str, Any] = {"username" if k == "user" else k: v for k, v in login.items()}
        if "serverselectiontimeoutms=" not in self._url.lower():
            settings["serverSelectionTimeoutMS"] = _SELECTION_MS
        if writes:  # After a retry, an error would not prove that nothing was written.
            settings |= {"retryWrites": False, "socketTimeoutMS": _WRITE_MS}
        key = self._url, *settings.items()
        with _lock:
            try:
                held = _shared[key] = _shared.get(key) or _Shared(self._url, settings)
            except (ValueError, TypeError, OSError) as error:
                problem = f"its `connection_string` cannot be used: {error}"
                raise logins.failure(self._spec, problem, ErrorType.CONFIG_ERROR) from None
        self._held[writes] = held
        return held.client

    def reading(
        self, read: Callable[[ClientSession], Generator[Item, None, None]], stop: Stop
    ) -> Generator[Item, None, None]:
        """The driver cannot be interrupted, so it runs on a thread that can be left behind."""
        wanted: queue.SimpleQueue[bool] = queue.SimpleQueue()
        made: queue.SimpleQueue[Any] = queue.SimpleQueue()
        interrupts: list[Callable[[], object]] = []

        def produce() -> None:
            try:
                with self.errors(), (client := self.connected()).start_session() as session:
                    ids = [session.session_id]
                    interrupts.append(lambda: client.admin.command("killSessions", ids))
                    with closing(read(session)) as items:
                        while wanted.get() and (item := next(items, _END)) is not _END:
                            made.put(item)
                    interrupts.clear()
                made.put(_END)
            except Exception as error:
                made.put(error)

        threading.Thread(target=produce, name="skardi-mongo", daemon=True).start()
        try:
            while True:
                wanted.put(True)
                if (item := _take(made, stop, interrupts)) is _END:
                    return
                if isinstance(item, Exception):
                    raise item
                yield item
        finally:
            wanted.put(False)

    @contextmanager
    def errors(self) -> Iterator[None]:
        try:
            yield
        except FAILURES as error:
            raise self.translate(error, ErrorType.QUERY_EXECUTION_ERROR) from None

    def translate(self, error: Exception, otherwise: ErrorType) -> SkardiError:
        if not isinstance(error, errors.OperationFailure):
            is_down = isinstance(error, errors.ConnectionFailure | errors.ConfigurationError)
            reason = str(error).partition(" (configured timeouts")[0].partition(", Timeout: ")[0]
            tag = ErrorType.DATA_SOURCE_ERROR if is_down else otherwise
            return logins.failure(self._spec, reason, tag)
        details = error.details or {}
        [first, *_] = details.get("writeErrors") or details.get("writeConcernErrors") or [details]
        code, reason = first.get("code"), first.get("errmsg") or str(error)
        if rules := first.get("errInfo", {}).get("details"):
            reason += f": {str(rules)[:500]}"
        if code in _VIOLATIONS:
            otherwise = ErrorType.CONSTRAINT_VIOLATION
        elif code in (*_PASSING, *NOT_ALLOWED):
            otherwise = ErrorType.DATA_SOURCE_ERROR
        return logins.failure(self._spec, reason, otherwise)


def _take(made: queue.SimpleQueue[Any], stop: Stop, interrupts: list[Callable[[], object]]) -> Any:
    def interrupt() -> None:
        with suppress(*FAILURES, IndexError):
            interrupts.pop()()

    while True:
        if stop.requested:
            threading.Thread(target=interrupt, daemon=True).start()
        stop.check()
        with suppress(queue.Empty):
            return made.get(timeout=_TICK_SECONDS)
