"""Session settings for a Postgres connection, whether it is direct or goes through a pooler.

A direct connection owns its server session, so the settings are made once. A pooler such as
PgBouncer may give each transaction another session, which other programs use too. There, every
statement runs in a transaction that makes the settings locally, and nothing outlives it.
"""

import socket
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import psycopg
from psycopg.pq import TransactionStatus
from psycopg.sql import quote

Connection = psycopg.Connection[tuple[Any, ...]]

READ_COMMITTED, REPEATABLE_READ = "READ COMMITTED", "REPEATABLE READ"

# A pooler invents the process id that it gives its client at login.
_SERVER_PID = "SET LOCAL statement_timeout = 0; SELECT pg_catalog.pg_backend_pid()"
_DURABLE_COMMIT = """SELECT set_config('synchronous_commit', 'on', {is_local})
    WHERE current_setting('synchronous_commit') = 'off'"""
# These take no snapshot, so they can come before a statement that has to be the first query.
_OWN_ROLE_AND_TIMEOUTS = """SET LOCAL statement_timeout TO DEFAULT;
    SET LOCAL lock_timeout TO DEFAULT; SET LOCAL SESSION AUTHORIZATION DEFAULT;
    SET LOCAL role TO DEFAULT"""
# A RESET ALL that commits would change the session for its next user. This is the local form.
_RESET_LOCALLY = """SELECT pg_catalog.set_config(name, NULL, true) FROM pg_catalog.pg_settings
    WHERE source = 'session' AND name <> ALL ('{transaction_isolation, transaction_read_only,
        transaction_deferrable, temp_buffers}')
      AND (context = 'user' OR pg_catalog.current_setting('is_superuser') = 'on')"""
# A pooler keeps these for each client, so a reset must not lose them.
_KEPT_BY_POOLERS = ("client_encoding", "TimeZone", "application_name")


class Session:
    """One connection, with the settings under which all of its statements run."""

    def __init__(
        self,
        url: str,
        parameters: Mapping[str, Any],
        settings: Mapping[str, str],
        *,
        writes: bool,
        optional_settings: Mapping[str, str] | None = None,
    ) -> None:
        """Connect. The values of settings are SQL, and a server may refuse the optional ones."""
        given: dict[str, Any] = {**parameters, "client_encoding": "UTF8"}
        self.raw: Connection = psycopg.connect(url, autocommit=True, **given)
        self._settings = {"DateStyle": "ISO", "standard_conforming_strings": "on", **settings}
        self._optional_settings = optional_settings or {}
        self._writes = writes
        self._is_pooled: bool | None = None
        self._may_be_queued = False
        self._end = "ROLLBACK"

    @property
    def is_pooled(self) -> bool:
        """Whether a pooler stands between us and the server.

        The first use sets the connection up. That can wait in a pooler's queue, so it is not done
        while connecting, when nothing could interrupt it.
        """
        if self._is_pooled is None:
            with self._queueing():
                self._is_pooled = self._set_up()
        return self._is_pooled

    def _set_up(self) -> bool:
        answer = self.raw.execute(_SERVER_PID)
        answer.nextset()
        is_pooled = answer.fetchall() != [(self.raw.info.backend_pid,)]
        if is_pooled:
            self.raw.prepare_threshold = None  # psycopg would leave named statements behind.
            for name in _KEPT_BY_POOLERS:
                if value := self.raw.info.parameter_status(name):
                    self._settings[name] = quote(value)
        else:
            statements = [f"SET {name} = {value}" for name, value in self._settings.items()]
            statements.append(f"SET default_transaction_read_only = {not self._writes}")
            if self._writes:
                statements.append(_DURABLE_COMMIT.format(is_local=False))
            self.raw.execute("; ".join(statements))
        for name, value in self._optional_settings.items():
            try:
                self.raw.execute(f"SELECT set_config('{name}', '{value}', {is_pooled})")
            except (psycopg.ProgrammingError, psycopg.DataError):
                continue
            self._settings[name] = value
        return is_pooled

    def begin(self, isolation: str, first: str = "", *, read_only: bool = False) -> None:
        """Start a transaction. `first` is SQL that must run before any query takes a snapshot."""
        writes = self._writes and not read_only
        begin = f"BEGIN ISOLATION LEVEL {isolation} READ {'WRITE' if writes else 'ONLY'}"
        self._end = "COMMIT" if writes else "ROLLBACK"
        if not self.is_pooled:
            self.raw.execute(f"{begin}; {first}", prepare=False)
            return
        ours = "; ".join(f"SET LOCAL {name} = {value}" for name, value in self._settings.items())
        # Whatever another program has set in this session is put aside until the transaction ends.
        with self._queueing():
            reset = "" if writes else "RESET ALL"
            self.raw.execute(f"{begin}; {reset}; {_OWN_ROLE_AND_TIMEOUTS}; {ours}")
        if not writes:
            if first:
                self.raw.execute(first)
            return
        reset = f"{_RESET_LOCALLY}; {ours}; {_DURABLE_COMMIT.format(is_local=True)}"
        # This reset is a query, and under REPEATABLE READ its snapshot would last.
        steps = (first, reset) if isolation == REPEATABLE_READ else (reset, first)
        self.raw.execute("; ".join(steps))

    def end(self) -> None:
        """Commit a transaction that may write. Roll any other back, which undoes its RESET ALL."""
        self.raw.execute(self._end, prepare=False)

    @contextmanager
    def statement(self, *, read_only: bool = False) -> Iterator[None]:
        """Give a lone statement its own transaction, if it needs one to have our settings."""
        if not self.is_pooled or self.raw.info.transaction_status != TransactionStatus.IDLE:
            yield
            return
        self.begin(READ_COMMITTED, read_only=read_only)
        try:
            yield
        except psycopg.Error:
            with suppress(psycopg.Error):  # The first error says more.
                self.raw.execute("ROLLBACK")
            raise
        self.end()

    @contextmanager
    def _queueing(self) -> Iterator[None]:
        self._may_be_queued = True
        try:
            yield
        finally:
            self._may_be_queued = False

    def interrupt(self) -> None:
        """From another thread, stop the statement that is running or waiting for a session."""
        if not self._may_be_queued:
            self.raw.cancel_safe(timeout=2)
            return
        # PgBouncer ignores a cancel request for a client that is still in its queue.
        with socket.fromfd(self.fileno(), socket.AF_INET, socket.SOCK_STREAM) as duplicate:
            duplicate.shutdown(socket.SHUT_RDWR)

    def fileno(self) -> int:
        return self.raw.fileno()

    def close(self) -> None:
        self.raw.close()
