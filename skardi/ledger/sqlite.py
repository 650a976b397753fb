"""A ledger's home in one SQLite file, on eventsourcing's datastore and recorder."""

import os
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from datetime import UTC, datetime
from hashlib import sha256
from itertools import chain, count
from pathlib import Path
from threading import Event as Signal
from typing import Any, cast

from eventsourcing.persistence import PersistenceError
from eventsourcing.sqlite import (
    SQLiteApplicationRecorder,
    SQLiteConnection,
    SQLiteConnectionPool,
    SQLiteCursor,
    SQLiteDatastore,
)

from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.events import Event
from skardi.ledger import formats
from skardi.ledger.store import PATIENCE_SECONDS, decode, encode, migrations_for, unusable
from skardi.projections.protocol import Projection, Transaction
from skardi.system.disk import sync
from skardi.system.locks import file_lock, lock_beside, tries
from skardi.system.stop import Stop


class _Pool(SQLiteConnectionPool):
    BUSY_SECONDS = PATIENCE_SECONDS

    def _create_connection(self) -> SQLiteConnection:
        # The library's own connections leave `synchronous` to chance, cache one statement, and
        # switch any file to WAL before we know that it is a ledger.
        connection = sqlite3.connect(
            self.db_name,
            uri=True,
            check_same_thread=False,
            isolation_level=None,
            timeout=PATIENCE_SECONDS,
        )
        try:
            connection.execute("PRAGMA synchronous = FULL")
            connection.execute(f"PRAGMA busy_timeout = {self.BUSY_SECONDS * 1000}")
        except sqlite3.Error:
            connection.close()
            raise
        connection.row_factory = sqlite3.Row
        return SQLiteConnection(connection, max_age=None)


class _Writer(_Pool):
    """One connection. In the readers' pool, a writer that waits would hold them all up."""

    BUSY_SECONDS = 0  # SQLite would sleep far longer than the other's write takes.

    def __init__(self, uri: str) -> None:
        super().__init__(db_name=uri, pool_size=1, max_overflow=0, pool_timeout=PATIENCE_SECONDS)


class _Recorder(SQLiteApplicationRecorder):
    def __init__(self, datastore: SQLiteDatastore) -> None:
        super().__init__(datastore)
        self.insert_events_statement = (
            "INSERT INTO stored_events (originator_id, originator_version, topic, state) "
            "VALUES (?, ?, ?, CAST(? AS TEXT))"
        )

    def insert(self, cursor: SQLiteCursor, events: Sequence[Event]) -> None:
        self._insert_events(cursor, [encode(event) for event in events])


class SqliteStore:
    STATE_AS_BYTES = "CAST(state AS BLOB)"

    def __init__(self, path: Path, *, read_only: bool, must_exist: bool) -> None:
        self.path = path.expanduser().resolve()
        self.name, self._lock_file = str(self.path), lock_beside(self.path)
        with self._errors():
            if must_exist and not self.path.exists():
                raise SkardiError(ErrorType.LEDGER_ERROR, f"there is no ledger at {self.path}")
            uri = self._reader_uri() if read_only else self._writer_uri()
        self._datastore = SQLiteDatastore(uri, originator_id_type="text")
        self._datastore.pool = _Pool(db_name=uri, max_overflow=64, pool_timeout=PATIENCE_SECONDS)
        self._writer = _Writer(uri)
        self._recorder = _Recorder(self._datastore)
        try:
            formats.check(self, may_upgrade=not read_only)
            if not read_only:
                self._use_wal()
        except BaseException:
            self.close()
            raise

    def _writer_uri(self) -> str:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        return self.path.as_uri()

    def _reader_uri(self) -> str:
        # A WAL file is read with the help of files beside it, which a read-only copy cannot make.
        sealed = (
            not os.access(self.path.parent, os.W_OK, effective_ids=True)
            and not Path(f"{self.path}-wal").exists()
        )
        return f"{self.path.as_uri()}?mode=ro{'&immutable=1' if sealed else ''}"

    def _use_wal(self) -> None:
        with self._cursor(self._writer) as cursor:
            _when_free(cursor, "PRAGMA journal_mode = WAL")

    def reading(self) -> AbstractContextManager[Transaction]:
        return self._transaction(self._datastore.pool, "BEGIN", nullcontext())

    def writing(self, *, is_long: bool = False) -> AbstractContextManager[Transaction]:
        # The library's deferred transactions fail at once if another process wrote first.
        return self._transaction(self._writer, "BEGIN IMMEDIATE", self._write_lock())

    @contextmanager
    def _write_lock(self) -> Iterator[None]:
        """Keep other writers out until the commit has returned.

        SQLite lets go of its own lock before the checkpoint that a commit may start. Before 3.51.3,
        a write that meets a checkpoint can lose commits: https://sqlite.org/wal.html#walresetbug
        """
        patience = Stop(after=PATIENCE_SECONDS)
        with ExitStack() as held:
            try:
                held.enter_context(file_lock(self._lock_file, patience))
            except (SkardiError, OSError) as error:
                why = "another process holds it locked" if patience.requested else error
                raise unusable(self.name, why) from error
            yield

    def note(self, sql: str, parameters: Sequence[Any], *, is_news: bool = False) -> None:
        with self.writing() as tx:
            tx.execute(sql, parameters)

    @contextmanager
    def lock(self, name: str, stop: Stop) -> Iterator[None]:
        folder = Path(f"{self.path}.locks")
        with ExitStack() as held:
            with self._errors():
                folder.mkdir(exist_ok=True)
                held.enter_context(file_lock(folder / sha256(name.encode()).hexdigest(), stop))
            yield

    def now(self, tx: Transaction) -> datetime:
        return datetime.now(UTC)  # All its users are on this machine.

    def listen(self, changed: Callable[[], None], done: Signal, poll_seconds: float) -> None:
        while not done.wait(poll_seconds):
            changed()

    @contextmanager
    def _transaction(
        self, pool: SQLiteConnectionPool, begin: str, lock: AbstractContextManager[None]
    ) -> Iterator[Transaction]:
        with self._cursor(pool) as cursor, lock:
            _when_free(cursor, begin)
            try:
                yield cursor
                cursor.connection.commit()
            finally:
                cursor.connection.rollback()

    @contextmanager
    def _cursor(self, pool: SQLiteConnectionPool) -> Iterator[sqlite3.Cursor]:
        with self._errors():
            connection = pool.get_connection()
            try:
                with closing(connection.cursor().sqlite_cursor) as cursor:
                    yield cursor
            finally:
                pool.put_connection(connection)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            raise  # The reader of our output has gone, which is not the ledger's fault.
        except (sqlite3.Error, PersistenceError, OSError) as error:
            raise unusable(self.name, error) from error

    def insert(self, tx: Transaction, events: Sequence[Event]) -> None:
        self._recorder.insert(SQLiteCursor(cast(sqlite3.Cursor, tx)), events)

    def stream(self, stream: str) -> list[Event]:
        with self._errors():
            return [decode(stored.state) for stored in self._recorder.select_events(stream)]

    def scan(self, tx: Transaction, sql: str) -> Iterator[Sequence[Any]]:
        tx.execute(sql)
        return map(tuple, cast(sqlite3.Cursor, tx))

    def clear(self, tx: Transaction, projection: Projection) -> None:
        projection.create(tx)

    def tables(self, tx: Transaction) -> set[str]:
        tx.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
        return {name for (name,) in tx.fetchall()}

    def migrations(self) -> list[list[str]]:
        return migrations_for("sqlite")

    def alterations(self, tx: Transaction) -> tuple[list[str], list[str]]:
        definitions = (
            "SELECT type || ' ' || name, sql FROM sqlite_master WHERE type IN ('view', 'trigger')"
        )
        with closing(sqlite3.connect(":memory:")) as model:
            for statement in chain.from_iterable(self.migrations()):
                model.execute(statement)
            wanted = dict(model.execute(definitions))
        tx.execute(definitions)
        found = {row[0]: row[1] for row in tx.fetchall()}
        changed = [name for name, sql in wanted.items() if found.get(name) != sql]
        tx.execute("PRAGMA integrity_check(1)")
        faults = [f"the file is damaged: {row[0]}" for row in tx.fetchall() if row[0] != "ok"]
        faults += [
            f"the {name} is not Skardi's"
            for name in changed
            if name in found and name.startswith("view")
        ]
        return faults, [f"the {name} is missing or changed" for name in changed]

    def back_up(self, label: str) -> str:
        names = (f"{self.path}.{label}.bak{number or ''}" for number in count())
        copy = next(Path(name) for name in names if not os.path.lexists(name))
        with self._errors():
            copy.touch(self.path.stat().st_mode & 0o777)
        with (
            self._errors(),
            closing(sqlite3.connect(self.path)) as original,
            closing(sqlite3.connect(copy)) as kept,
        ):
            original.backup(kept)
        sync(copy.parent)
        return str(copy)

    def close(self) -> None:
        self._writer.close()
        self._datastore.close()


def _when_free(cursor: sqlite3.Cursor, sql: str) -> None:
    for waited in tries():
        try:
            cursor.execute(sql)
            return
        except sqlite3.OperationalError as error:
            if not error.sqlite_errorname.startswith("SQLITE_BUSY") or waited > PATIENCE_SECONDS:
                raise
