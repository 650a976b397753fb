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
from skardi.databases.postgres.session import READ_COMMITTED, REPEATABLE_READ, Connection, Session
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.events import Event
from skardi.domain.urls import split_credentials
from skardi.ledger import formats
from skardi.ledger.store import PATIENCE_SECONDS, encode, events_of, migrations_for, unusable
from skardi.projections.protocol import Projection, Transaction, storable
from skardi.system.stop import Stop

log = logging.getLogger(__name__)

# A writer that is paused or cut off would otherwise keep every other replica from writing.
_IDLE_WRITER_SECONDS = 5
_DEFAULTS = {
    "connect_timeout": 5,
    "application_name": "skardi-ledger",
    "keepalives_idle": 10,
    "tcp_user_timeout": PATIENCE_SECONDS * 1000,
}
_TRY_LOCK = "SELECT pg_try_advisory_xact_lock(hashtextextended(%s, 0))"
# A lock's transaction must last while its holder is busy elsewhere, and end if its host vanishes.
_KEEP_TRANSACTION = """SELECT set_config(name, wanted, true) FROM pg_settings JOIN (VALUES
    ('idle_in_transaction_session_timeout', '0'), ('transaction_timeout', '0'),
    ('tcp_keepalives_idle', '10'), ('tcp_keepalives_interval', '5'), ('tcp_keepalives_count', '4')
    ) AS ours (name, wanted) USING (name)"""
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
        self._pool: ConnectionPool[Session] = ConnectionPool(4)
        try:
            self._find_a_home(must_exist)
            formats.check(self, may_upgrade=not read_only)
        except BaseException:
            self.close()
            raise

    def _find_a_home(self, must_exist: bool) -> None:
        with self.reading() as tx:
            tx.execute(
                "SELECT (SELECT nspname FROM pg_namespace WHERE nspname = ?), "
                "current_setting('server_encoding')",
                [self._schema],
            )
            [(schema, encoding)], is_empty = tx.fetchall(), not self.tables(tx)
        if is_empty and must_exist:
            raise SkardiError(ErrorType.LEDGER_ERROR, f"there is no ledger at {self.name}")
        if encoding != "UTF8":
            raise unusable(self.name, f"its database's encoding is {encoding}, and must be UTF8")
        if schema is None:  # Even IF NOT EXISTS asks for a right that the login may not have.
            with self.writing() as tx:
                tx.execute(f'CREATE SCHEMA IF NOT EXISTS "{self._schema}"')

    def _connect(self) -> Session:
        given = conninfo_to_dict(self._url)
        parameters: dict[str, Any] = {k: v for k, v in _DEFAULTS.items() if k not in given}
        parameters.update(self._login)
        settings = {
            # Last, or a temporary table that a pooled session still has could hide one of ours.
            "search_path": f'"{self._schema}", pg_temp',
            "lock_timeout": f"'{PATIENCE_SECONDS}s'",
            "default_transaction_isolation": "'read committed'",
        }
        return Session(self._url, parameters, settings, writes=not self._is_read_only)

    @contextmanager
    def _session(self) -> Iterator[Session]:
        try:
            with self._pool.lease(self._connect, is_quiet) as session:
                yield session
        except psycopg.Error as error:
            raise unusable(self.name, " ".join(str(error).split())) from None

    @contextmanager
    def _transaction(
        self, isolation: str, first: str = "", *, read_only: bool = False
    ) -> Iterator[Transaction]:
        with self._session() as session:
            session.begin(isolation, first, read_only=read_only)
            yield _Cursor(session.raw)
            session.end()

    def reading(self) -> AbstractContextManager[Transaction]:
        return self._transaction(REPEATABLE_READ, read_only=True)

    def writing(self, *, is_long: bool = False) -> AbstractContextManager[Transaction]:
        idle = 0 if is_long else _IDLE_WRITER_SECONDS * 1000
        return self._transaction(
            READ_COMMITTED,
            f"SET LOCAL idle_in_transaction_session_timeout = {idle}; "
            f"SELECT pg_advisory_xact_lock(hashtextextended('skardi ledger {self._schema}', 0))",
        )

    def note(self, sql: str, parameters: Sequence[Any], *, is_news: bool = False) -> None:
        with self._session() as session, session.statement():
            cursor = _Cursor(session.raw)
            cursor.execute(sql, parameters)
            if is_news:
                cursor.execute(f'NOTIFY "{self._schema}"')

    @contextmanager
    def lock(self, name: str, stop: Stop) -> Iterator[None]:
        key = [f"skardi lock {name}"]
        with ExitStack() as held:
            try:
                # The lock belongs to a transaction, because a pooler may keep a session for good.
                # Closing this connection is the one way in which it is let go.
                session = held.enter_context(closing(self._connect()))
                while True:
                    session.begin(READ_COMMITTED, read_only=True)
                    if session.raw.execute(_TRY_LOCK, key).fetchone() == (True,):
                        break
                    session.end()
                    stop.sleep(0.02)
                session.raw.execute(_KEEP_TRANSACTION)
            except psycopg.Error as error:
                raise unusable(self.name, " ".join(str(error).split())) from None
            yield

    def now(self, tx: Transaction) -> datetime:
        tx.execute("SELECT clock_timestamp()")
        return cast(datetime, tx.fetchall()[0][0])

    def listen(self, changed: Callable[[], None], done: Signal, poll_seconds: float) -> None:
        while not done.is_set():
            try:
                with closing(self._connect()) as session:
                    if session.is_pooled:  # LISTEN would stay in a session that is not ours.
                        break
                    session.raw.execute(f'LISTEN "{self._schema}"')
                    changed()  # Nothing that came before is announced.
                    while not done.is_set():
                        for _ in session.raw.notifies(timeout=0.2):
                            changed()
            except psycopg.Error as error:
                log.debug(f"listening to the ledger failed, and will be tried again: {error}")
                changed()
                done.wait(poll_seconds)
        while not done.wait(poll_seconds):
            changed()

    def insert(self, tx: Transaction, events: Sequence[Event]) -> None:
        # Not eventsourcing's recorder: its positions come from a sequence, which leaves gaps.
        tx.executemany(
            "INSERT INTO stored_events (originator_id, originator_version, topic, state, position) "
            "VALUES (?, ?, ?, ?, ?)",
            ((e.stream, e.version, e.type, encode(e).state.decode(), e.position) for e in events),
        )
        tx.execute(f'NOTIFY "{self._schema}"')

    def stream(self, stream: str) -> list[Event]:
        with self._session() as session, session.statement(read_only=True):
            return events_of(_Cursor(session.raw), stream)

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
