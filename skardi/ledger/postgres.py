"""A ledger's home in one schema of a Postgres database, which replicas on many hosts can share."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from datetime import datetime
from threading import Event as Signal
from typing import Any, cast
from urllib.parse import parse_qsl, quote, unquote, urlencode

import psycopg
from psycopg.conninfo import conninfo_to_dict

from skardi.databases.pool import ConnectionPool, is_quiet
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.events import Event
from skardi.domain.urls import split_credentials
from skardi.ledger import formats
from skardi.ledger.store import PATIENCE_SECONDS, encode, events_of, migrations_for, unusable
from skardi.projections.protocol import Projection, Transaction, storable
from skardi.system.stop import Stop

log = logging.getLogger(__name__)

Connection = psycopg.Connection[tuple[Any, ...]]

# A writer that is paused or cut off would otherwise keep every other replica from writing.
_IDLE_WRITER_SECONDS = 5
_DEFAULTS = {
    "connect_timeout": 5,
    "application_name": "skardi-ledger",
    "keepalives_idle": 10,
    "tcp_user_timeout": PATIENCE_SECONDS * 1000,
}
_TRY_LOCK = "SELECT pg_try_advisory_lock(hashtextextended(%s, 0))"
# A lock's session must last while its holder is busy elsewhere, and end if its host vanishes.
_KEEP_SESSION = """SELECT set_config(name, wanted, false) FROM pg_settings JOIN (VALUES
    ('idle_session_timeout', '0'), ('tcp_keepalives_idle', '10'), ('tcp_keepalives_interval', '5'),
    ('tcp_keepalives_count', '4')) AS ours (name, wanted) USING (name)"""
_TRIGGER = "stored_events_append_only"


class _Cursor:
    """Takes the SQL that SQLite takes."""

    def __init__(self, connection: Connection) -> None:
        self._cursor = connection.cursor()

    def execute(self, sql: str, parameters: Sequence[Any] = (), /) -> None:
        self._cursor.execute(sql.replace("?", "%s") if parameters else sql, _sent(parameters))

    def executemany(self, sql: str, rows: Iterable[Sequence[Any]], /) -> None:
        self._cursor.executemany(sql.replace("?", "%s"), (_sent(row) or () for row in rows))

    def fetchall(self) -> Sequence[Sequence[Any]]:
        return self._cursor.fetchall()


def _sent(parameters: Sequence[Any]) -> list[Any] | None:
    return [storable(each) if isinstance(each, str) else each for each in parameters] or None


class PostgresStore:
    STATE_AS_BYTES = "convert_to(state, 'UTF8')"
    path = None

    def __init__(self, url: str, *, read_only: bool, must_exist: bool) -> None:
        self.name, self._login = split_credentials(url)
        place, _, query = self.name.partition("?")
        if "@" in query or not unquote(self.name, errors="surrogateescape").isprintable():
            message = (
                "the ledger's URL is not valid; write / ? @ and % in a password as %2F and so on"
            )
            raise SkardiError(ErrorType.LEDGER_ERROR, message)
        options = dict(parse_qsl(query))
        self._schema = options.pop("schema", "skardi")
        self._url = f"{place}?{urlencode(options, quote_via=quote)}".removesuffix("?")
        if not re.fullmatch("[a-z_][a-z0-9_]{0,62}", self._schema):
            raise unusable(self.name, "`schema` takes small letters, digits and '_'")
        self._is_read_only = read_only
        self._pool: ConnectionPool[Connection] = ConnectionPool(4)
        try:
            self._find_a_home(must_exist)
            formats.check(self, may_upgrade=not read_only)
        except BaseException:
            self.close()
            raise

    def _find_a_home(self, must_exist: bool) -> None:
        with self.reading() as tx:
            tx.execute("SELECT current_schema(), current_setting('server_encoding')")
            [(schema, encoding)], is_empty = tx.fetchall(), not self.tables(tx)
        if is_empty and must_exist:
            raise SkardiError(ErrorType.LEDGER_ERROR, f"there is no ledger at {self.name}")
        if encoding != "UTF8":
            raise unusable(self.name, f"its database's encoding is {encoding}, and must be UTF8")
        if schema is None:  # Even IF NOT EXISTS asks for a right that the login may not have.
            with self.writing() as tx:
                tx.execute(f'CREATE SCHEMA IF NOT EXISTS "{self._schema}"')

    def _connect(self) -> Connection:
        given = conninfo_to_dict(self._url)
        parameters: dict[str, Any] = {k: v for k, v in _DEFAULTS.items() if k not in given}
        parameters.update(self._login)
        connection = psycopg.connect(self._url, autocommit=True, **parameters)
        try:
            connection.execute(
                f"""SET search_path = "{self._schema}"; SET client_encoding = 'UTF8';
                SET DateStyle = 'ISO'; SET standard_conforming_strings = on;
                SET lock_timeout = '{PATIENCE_SECONDS}s';
                SET default_transaction_isolation = 'read committed';
                SET default_transaction_read_only = {self._is_read_only};
                SELECT set_config('synchronous_commit', 'on', false)
                WHERE current_setting('synchronous_commit') = 'off'"""
            )
        except BaseException:
            connection.close()
            raise
        return connection

    @contextmanager
    def _cursor(self) -> Iterator[_Cursor]:
        try:
            with self._pool.lease(self._connect, is_quiet) as connection:
                yield _Cursor(connection)
        except psycopg.Error as error:
            raise unusable(self.name, " ".join(str(error).split())) from None

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[Transaction]:
        with self._cursor() as cursor:
            cursor.execute(begin)
            yield cursor
            cursor.execute("COMMIT")

    def reading(self) -> AbstractContextManager[Transaction]:
        return self._transaction("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")

    def writing(self, *, is_long: bool = False) -> AbstractContextManager[Transaction]:
        idle = 0 if is_long else _IDLE_WRITER_SECONDS * 1000
        return self._transaction(
            f"BEGIN; SET LOCAL idle_in_transaction_session_timeout = {idle}; "
            f"SELECT pg_advisory_xact_lock(hashtextextended('skardi ledger {self._schema}', 0))"
        )

    def note(self, sql: str, parameters: Sequence[Any], *, is_news: bool = False) -> None:
        with self._cursor() as cursor:
            cursor.execute(sql, parameters)
            if is_news:
                cursor.execute(f'NOTIFY "{self._schema}"')

    @contextmanager
    def lock(self, name: str, stop: Stop) -> Iterator[None]:
        key = [f"skardi lock {name}"]
        with ExitStack() as held:
            try:
                # A session of its own, whose end is the one way in which the lock is let go.
                connection = held.enter_context(closing(self._connect()))
                connection.execute(_KEEP_SESSION)
                while connection.execute(_TRY_LOCK, key).fetchone() != (True,):
                    stop.sleep(0.02)
            except psycopg.Error as error:
                raise unusable(self.name, " ".join(str(error).split())) from None
            yield

    def now(self, tx: Transaction) -> datetime:
        tx.execute("SELECT clock_timestamp()")
        return cast(datetime, tx.fetchall()[0][0])

    def listen(self, changed: Callable[[], None], done: Signal, poll_seconds: float) -> None:
        while not done.is_set():
            try:
                with self._connect() as connection:
                    connection.execute(f'LISTEN "{self._schema}"')
                    changed()  # Nothing that came before is announced.
                    while not done.is_set():
                        for _ in connection.notifies(timeout=0.2):
                            changed()
            except psycopg.Error as error:
                log.debug(f"listening to the ledger failed, and will be tried again: {error}")
                changed()
                done.wait(poll_seconds)

    def insert(self, tx: Transaction, events: Sequence[Event]) -> None:
        # Not eventsourcing's recorder: its positions come from a sequence, which leaves gaps.
        tx.executemany(
            "INSERT INTO stored_events (originator_id, originator_version, topic, state, position) "
            "VALUES (?, ?, ?, ?, ?)",
            ((e.stream, e.version, e.type, encode(e).state.decode(), e.position) for e in events),
        )
        tx.execute(f'NOTIFY "{self._schema}"')

    def stream(self, stream: str) -> list[Event]:
        with self._cursor() as cursor:
            return events_of(cursor, stream)

    def scan(self, tx: Transaction, sql: str) -> Iterator[Sequence[Any]]:
        tx.execute(f"CLOSE ALL; DECLARE scan NO SCROLL CURSOR FOR {sql}")
        while True:
            tx.execute("FETCH 1000 FROM scan")
            if not (rows := tx.fetchall()):
                return
            yield from rows

    def tables(self, tx: Transaction) -> set[str]:
        tx.execute("SELECT tablename FROM pg_tables WHERE schemaname = ?", [self._schema])
        return {name for (name,) in tx.fetchall()}

    def clear(self, tx: Transaction, projection: Projection) -> None:
        tx.execute(
            "SELECT attname FROM pg_attribute WHERE attrelid = to_regclass(?) AND attnum > 0 "
            "ORDER BY attnum",
            [projection.table],
        )
        has_its_columns = [name for (name,) in tx.fetchall()] == list(projection.columns)
        if has_its_columns and projection not in formats.stale_projections(self, tx):
            # A new table would wait for every reader, and look empty to those that began earlier.
            tx.execute(f"DELETE FROM {projection.table}")
        else:
            projection.create(tx, text='TEXT COLLATE "C"')

    def migrations(self) -> list[list[str]]:
        return migrations_for("postgres")

    def alterations(self, tx: Transaction) -> tuple[list[str], list[str]]:
        tx.execute(
            "SELECT 1 FROM pg_trigger WHERE tgrelid = 'stored_events'::regclass AND tgname = ? "
            "AND tgenabled = 'A'",
            [_TRIGGER],
        )
        warnings = [] if tx.fetchall() else [f"the trigger {_TRIGGER} is missing or changed"]
        tx.execute("SELECT to_regclass('events')")
        if tx.fetchall() == [(None,)]:
            return [], [*warnings, "the view events is missing or changed"]
        # Postgres keeps a view in its own words, so this compares what it shows.
        statements = (each for migration in self.migrations() for each in migration)
        *_, ours = (s.partition(" events AS")[2] for s in statements if "VIEW events AS" in s)
        shown = "SELECT count(*), sum(hashtextextended(e::text, 0)) FROM"
        tx.execute(f"{shown} events e UNION {shown} ({ours.strip().rstrip(';')}) e")
        return ["the view events is not Skardi's"] * (len(tx.fetchall()) - 1), warnings

    def close(self) -> None:
        self._pool.close()
