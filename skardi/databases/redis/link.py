"""Connections to Redis, on which a wait can be stopped and no command is ever sent twice."""

import re
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any
from urllib.parse import urlsplit

import redis
from redis import exceptions
from redis.connection import parse_url

from skardi.databases import logins
from skardi.databases.pool import ConnectionPool
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.specs import SourceSpec
from skardi.domain.urls import without_credentials
from skardi.system.stop import Stop

Command = Sequence[str | bytes | int]

_SOCKET_SECONDS, _REPLY_SECONDS, _TICK_SECONDS = 10, 60, 0.05
# These replies describe the state of the server, and say nothing against the command.
_OUTAGE_CODES = re.compile(
    r"(^|: -)(BUSY|CLUSTERDOWN|LOADING|MASTERDOWN|MISCONF|NOREPLICAS|OOM|READONLY|TRYAGAIN) "
)
# For the codes that it knows, the driver raises a class of its own and drops the code.
_OUTAGE_CLASSES = (
    exceptions.ClusterDownError,
    exceptions.MasterDownError,
    exceptions.OutOfMemoryError,
    exceptions.ReadOnlyError,
    exceptions.TryAgainError,
)
_UNSUPPORTED_MODES = {
    b"cluster": "it is a node of a Redis Cluster, which is not supported, because each node holds "
    "only some of the keys; use a Redis server that runs without `cluster-enabled`",
    b"sentinel": "it is a Redis Sentinel, which holds no keys; give the address of the primary",
}

REFUSALS = (redis.ResponseError, redis.BusyLoadingError)
"""The errors that are a server's reply to a command, which it therefore did not run."""


def is_outage(reply: str) -> bool:
    """Say whether an error's text, as the server sent it, names a state that can pass."""
    return _OUTAGE_CODES.search(reply) is not None


class Link:
    def __init__(self, connection: Any) -> None:
        self._connection = connection
        self.run_id: str | None = None
        """The id of the server's process, unless the login may not ask for it."""

    def identify(self) -> dict[bytes, Any]:
        """Learn the server's `run_id`, and return all that INFO and HELLO say about it.

        An ACL can deny INFO but not HELLO, and a server that is too old for HELLO has no ACLs.
        """
        self.send(self._connection.pack_commands([("INFO",), ("HELLO", 2)]))
        facts: dict[bytes, Any] = {}
        with suppress(redis.ResponseError):
            facts.update(re.findall(rb"(?m)^(\w+):(\S*)", self._connection.read_response()))
        with suppress(redis.ResponseError):
            hello = self._connection.read_response()
            facts.update(zip(hello[::2], hello[1::2], strict=True))
        self.run_id = facts.get(b"run_id", b"").decode() or None
        return facts

    def ask(self, commands: Sequence[Command], stop: Stop) -> Iterator[Any]:
        """In one round trip. A key that holds another type than its command needs gives None."""
        self.send(self._connection.pack_commands(commands))
        for _ in commands:
            try:
                yield self.reply(stop)
            except redis.ResponseError as error:
                if not str(error).startswith("WRONGTYPE"):
                    raise
                yield None

    def send(self, pieces: Iterable[bytes]) -> None:
        self._connection.send_packed_command(pieces, check_health=False)

    def reply(self, stop: Stop) -> Any:
        deadline = time.monotonic() + _REPLY_SECONDS
        while not self._connection.can_read(_TICK_SECONDS):
            stop.check()
            if time.monotonic() > deadline:
                raise redis.TimeoutError(f"it did not answer within {_REPLY_SECONDS} s")
        return self._connection.read_response()

    def is_quiet(self) -> bool:
        try:
            return not self._connection.can_read(0)
        except redis.RedisError:
            return False

    def close(self) -> None:
        self._connection.disconnect()


class Links:
    def __init__(self, spec: SourceSpec) -> None:
        self._spec = spec
        url = without_credentials(spec.location)
        try:
            self._address: dict[str, Any] = parse_url(url)  # type: ignore[no-untyped-call]
            if "path" not in self._address:  # The driver takes a name for database 0.
                int(urlsplit(url).path.strip("/") or 0)
        except ValueError:
            form = "redis://host:port/db, rediss://host:port/db or unix:///path?db=0"
            raise spec.origin.error(f"`connection_string` must have the form {form}") from None
        self._pool: ConnectionPool[Link] = ConnectionPool(8)
        self._lost_connections = 0

    @contextmanager
    def lease(self) -> Iterator[Link]:
        try:
            with self._pool.lease(self._connect, self._is_open) as link:
                yield link
        except (redis.RedisError, OSError) as error:
            if not isinstance(error, redis.ResponseError):
                self._lost_connections += 1
            raise self.translate(error) from None

    def server_of(self, link: Link) -> str | int:
        """Return a value that changes when the server restarts or another takes its address.

        Without a `run_id`, any lost connection has to be taken for such a change.
        """
        return link.run_id or self._lost_connections

    def translate(self, error: Exception) -> SkardiError:
        can_pass = isinstance(error, _OUTAGE_CLASSES) or is_outage(str(error))
        is_refusal = isinstance(error, redis.ResponseError) and not can_pass
        tag = ErrorType.QUERY_EXECUTION_ERROR if is_refusal else ErrorType.DATA_SOURCE_ERROR
        return logins.failure(self._spec, str(error), tag)

    def _is_open(self, link: Link) -> bool:
        if link.is_quiet():
            return True
        self._lost_connections += 1
        return False

    def _connect(self) -> Link:
        login = logins.login(self._spec)
        settings = {
            **dict.fromkeys(("socket_timeout", "socket_connect_timeout"), _SOCKET_SECONDS),
            **self._address,
            "username": login.pop("user", None),
            **login,
            "protocol": 2,
            "decode_responses": False,
        }
        try:
            connection = settings.pop("connection_class", redis.Connection)(**settings)
        except TypeError as error:
            raise self._spec.error(f"its URL has an unknown setting ({error})") from None
        connection.connect()
        link = Link(connection)
        try:
            self._refuse_if_incomplete(link.identify())
        except BaseException:
            link.close()
            raise
        return link

    def _refuse_if_incomplete(self, facts: dict[bytes, Any]) -> None:
        """Raise for a server that would answer a scan without an error, and without all keys."""
        if problem := _UNSUPPORTED_MODES.get(facts.get(b"mode") or facts.get(b"redis_mode", b"")):
            raise self._spec.error(problem)
        has_keys = any(re.fullmatch(rb"db\d+", name) for name in facts)
        if facts.get(b"master_link_status") == b"down" and not has_keys:
            raise self._spec.outage("it is a replica that has no data from its primary yet")
