"""One SQLite file: connections to it, turns at it, and its tables."""

import logging
import os
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import cast

from skardi.databases.pool import ConnectionPool
from skardi.databases.sqlite.columns import TableInfo, describe
from skardi.databases.sqlite.computed import Computed, computed_in, schema_text
from skardi.databases.sqlite.delegate import Delegate, Description, may_be_too_new
from skardi.databases.sqlite.drivers import (
    ColumnarConnection,
    Connection,
    SqliteError,
    StandardConnection,
)
from skardi.databases.sqlite.quick import QuickConnection, SqliteScans
from skardi.databases.sqlite.wal import MANUAL_CHECKPOINTS, checkpoint_alone, has_reset_bug, wal_of
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.specs import AccessMode, SourceSpec
from skardi.system.locks import file_lock, is_held, lock_beside
from skardi.system.stop import Stop

log = logging.getLogger(__name__)

OPTIONS = ("table", "busy_timeout_ms", "read_pool_size", "extensions", "extensions_env")
SCHEMA = "main"

_DESCRIBE_PATIENCE_SECONDS = 30
_LARGE_BYTES = 2 * 1024 * 1024
# A quick scan takes no turn at the file, so a writer must be willing to wait one out.
_LEAST_PATIENCE_MS = 100
# Below EXTRA, a power cut can bring back the journal, and with it undo a commit.
_WRITER_SETTINGS = ("foreign_keys = ON", "synchronous = EXTRA")

_State = tuple[tuple[int, ...], int]
"""A file's stamp, and its schema's version."""
Driver = type[StandardConnection] | type[ColumnarConnection]

# Two copies of SQLite in one process break each other's locks, so a file keeps its first driver.
_drivers: dict[Path, Driver] = {}
_preferred: Driver = StandardConnection


def prefer_columnar() -> None:
    """For a process of our own that moves whole tables."""
    global _preferred
    _preferred = ColumnarConnection


class SqliteFile:
    def __init__(self, spec: SourceSpec) -> None:
        self.spec = spec
        self._location = str(Path(spec.location).absolute())
        self.path = Path(self._location).resolve()
        self._lock_file, self._wal = lock_beside(self.path), wal_of(self.path)
        self._busy_timeout_ms = min(spec.options.count("busy_timeout_ms", 5000), 2**31 - 1)
        self._pool = ConnectionPool[_Opened](spec.options.count("read_pool_size", 4, least=1))
        self._writers = ConnectionPool[_Opened](1)
        self._wal.is_held_by(self._pool, self._writers)
        self._extensions = _extensions(spec)
        if self._extensions and not hasattr(sqlite3.Connection, "enable_load_extension"):
            _drivers.setdefault(self.path, ColumnarConnection)
        self._tables: dict[str, tuple[_State, TableInfo]] = {}
        self._quick: tuple[_State, QuickConnection] | None = None
        self._computed: dict[str, tuple[str | None, Computed]] = {}
        """By a table's own name, with the text of the schema for which it holds."""
        self._delegate = Delegate(spec)

    def current(self) -> "SqliteFile":
        """Return this file, or its successor if a symbolic link in the path now leads elsewhere."""
        is_same = self._location == str(self.path) or Path(self._location).resolve() == self.path
        return self if is_same else SqliteFile(self.spec)

    @property
    def can_be_interrupted(self) -> bool:
        return _drivers.get(self.path, _preferred) is StandardConnection

    def computed(self, table: TableInfo) -> Computed:
        """Return what this process must leave to a worker, for a table that `table` gave."""
        return self._computed.get(table.name, (None, Computed()))[1]

    def connect(self, *, writes: bool, waits: bool = True) -> Connection:
        self._stamp()
        # Never `mode=ro`: such a connection cannot roll back the journal that a crash left.
        driver = _drivers.setdefault(self.path, _preferred)
        with self.errors():
            connection = driver(f"{self.path.as_uri()}?mode=rw")
            try:
                connection.rows(f"PRAGMA busy_timeout = {self._busy_timeout_ms * waits}")
                for extension in self._extensions:
                    connection.load_extension(extension)
                for setting in _WRITER_SETTINGS if writes else ("query_only = ON",):
                    connection.change(f"PRAGMA {setting}")
                if writes and has_reset_bug(connection.version()):
                    for setting in MANUAL_CHECKPOINTS:
                        connection.rows(f"PRAGMA {setting}")
            except BaseException:
                connection.close()
                raise
        return connection

    def checkpoint_if_due(self, connection: Connection) -> None:
        """Call this after a commit. If another program is writing, the next commit tries again."""
        if has_reset_bug(connection.version()) and self._wal.is_long():
            with (
                suppress(SqliteError, SkardiError),
                closing(self.connect(writes=True, waits=False)) as holder,
            ):
                checkpoint_alone(connection, holder)

    def inode(self) -> int:
        """Return a number that changes when another file takes this one's name."""
        return self._stamp()[0]

    def overwrite_check(self) -> Callable[[], None]:
        """Return a function that raises if the file has been written in place since this call.

        Call this within `reading`. SQLite's locks then keep the file as it is, unless a checkpoint
        has pages to copy from the log. A program such as `cp` ignores the locks.
        """
        if self._wal.size():
            return lambda: None
        before = self._stamp()

        def check() -> None:
            with suppress(OSError):  # A file that is removed or renamed stays whole for its reader.
                if (now := _stamp(str(self.path)))[0] == before[0] and now != before:
                    raise self.spec.outage(
                        f"{self.path} changed while it was being read, because a program wrote it "
                        "without SQLite's locks; try again"
                    )

        return check

    def turn(self, stop: Stop) -> AbstractContextManager[str]:
        """The sole right, among Skardi's processes, to write. SQLite's own wait would time out."""
        return file_lock(self._lock_file, stop)

    def is_large(self) -> bool:
        return self._stamp()[1] >= _LARGE_BYTES

    def is_being_written(self) -> bool:
        return is_held(self._lock_file)

    @contextmanager
    def reading(self, stop: Stop) -> Iterator[Connection]:
        """A connection that sees one state of the file."""
        with ExitStack() as turn:
            # Without WAL, a reader and a writer exclude each other, so readers take turns too.
            may_be_written = self.spec.access_mode is AccessMode.READ_WRITE
            if (may_be_written or self._lock_file.exists()) and not self._wal.exists():
                with suppress(OSError):  # Where no lock can be made, no run can write.
                    turn.enter_context(file_lock(self._lock_file, stop, shared=True))
            with self.errors(), self._pooled() as connection, stop.interrupts(connection.interrupt):
                connection.change("BEGIN")
                connection.rows("PRAGMA schema_version")
                if self._wal.exists():
                    turn.close()
                yield connection
                connection.change("ROLLBACK")

    @contextmanager
    def writing(self, may_keep: Callable[[], bool]) -> Iterator[Connection]:
        """Under the turn. Unless it is kept for the next write, leaving rolls back what is open."""
        with self._wal.in_use():
            stamp = self._stamp()
            opened = self._writers.take(lambda idle: idle.stamp == stamp)
            opened = opened or _Opened(self.connect(writes=True), stamp)
            try:
                yield opened.connection
            finally:
                if self._wal.exists() and may_keep():  # Without one, a commit changes the stamp.
                    self._writers.keep(opened)
                else:
                    opened.close()

    @contextmanager
    def watching(self, stop: Stop) -> Iterator[Callable[[], bool]]:
        """Gives a test of whether anything has been committed since. It keeps no writer waiting."""
        with closing(self.connect(writes=False)) as watcher:

            def version() -> object:
                with self.reading(stop):  # For its turn at the file.
                    return self._stamp(), watcher.rows("PRAGMA data_version")

            first = version()
            yield lambda: version() != first

    @contextmanager
    def beside(self, begin: Callable[[], bool]) -> Iterator[Connection | None]:
        """A second connection that sees what one does whose `reading` is begun by `begin`.

        None if `begin` says that it was begun earlier, if there was a commit in between, or if a
        writer is about to commit. It never waits.
        """
        with ExitStack() as held:
            second, version = None, None
            with suppress(SqliteError, SkardiError):
                stamp = self._stamp()  # First, in case the file is replaced as it is opened.
                second = held.enter_context(closing(self.connect(writes=False, waits=False)))
                version = stamp, second.rows("PRAGMA data_version")
            is_new, is_alike = begin(), False
            with suppress(SqliteError):
                if second and version and is_new:
                    second.change("BEGIN")
                    second.rows("PRAGMA schema_version")
                    is_alike = version == (self._stamp(), second.rows("PRAGMA data_version"))
            if not is_alike:
                held.close()
            yield second if is_alike else None

    def table(self, name: str) -> TableInfo | None:
        """The same object for as long as the table stays the same."""
        stamp, known = self._tables.get(name, (None, None))
        if known is not None and self.is_being_written() and not self._wal.exists():
            return known  # Reading would mean waiting for that run, and runs alter no table.
        try:
            with self._looking() as connection:
                now = self._state(connection)
                if known is not None and stamp == now and not known.is_provisional:
                    return known
                found = describe(connection, name, known)
                if found is not None and self.can_be_interrupted:
                    self._note_computed(connection, found)
        except SkardiError as error:
            found = cast(TableInfo | None, self._delegated(name, error))
            self._tables.pop(name, None)
            if found is not None:
                self._computed[found.name] = None, Computed.everything(found)
            return found
        if found is None:
            self._tables.pop(name, None)
            return None
        self._tables[name] = now, known if known is not None and found == known else found
        return self._tables[name][1]

    def _state(self, connection: Connection) -> _State:
        return self._stamp(), connection.rows("PRAGMA schema_version")[0][0]

    def _note_computed(self, connection: Connection, table: TableInfo) -> None:
        text, (earlier, _) = schema_text(connection), self._computed.get(table.name, (None, None))
        if text != earlier:
            self._computed[table.name] = text, computed_in(connection, table)

    def _delegated(self, name: str | None, error: SkardiError) -> Description:
        """Have ADBC's SQLite describe what Python's failed on, or else raise that failure."""
        if not (self.can_be_interrupted and may_be_too_new(error)):
            raise error
        with self._looking() as connection:
            (inode, *_), version = self._state(connection)
        return self._delegate.describe(name, (inode, version))

    def table_in(self, connection: Connection, name: str) -> TableInfo | None:
        """As an open transaction sees it."""
        _, known = self._tables.get(name, (None, None))
        return describe(connection, name, known)

    def quick_scans(
        self, name: str, table: TableInfo, columns: Sequence[str]
    ) -> SqliteScans | None:
        """`table` is what `table(name)` gave, and the scans use at most those columns of it."""
        if self.computed(table).columns.intersection(columns):
            return None
        state, known = self._tables.get(name, (None, None))
        is_plain = self.can_be_interrupted and not (self._extensions or table.is_provisional)
        if not (state and known is table and is_plain):
            return None
        if self._busy_timeout_ms < _LEAST_PATIENCE_MS:
            return None
        if (quick := self._quick) is None or quick[0] != state:
            try:
                is_unchanged = partial(_has_stamp, self._location, state[0])
                quick = self._quick = state, QuickConnection(self.path, is_unchanged, state[1])
            except sqlite3.Error:
                return None
        return SqliteScans(quick[1], table)

    def table_names(self) -> list[str]:
        try:
            with self._looking() as connection:
                rows = connection.rows(
                    "SELECT name FROM sqlite_master WHERE type IN ('table', 'view') "
                    "AND name NOT GLOB 'sqlite_*' ORDER BY name"
                )
        except SkardiError as error:
            return cast(list[str], self._delegated(None, error))
        return [name for (name,) in rows]

    @contextmanager
    def _looking(self) -> Iterator[Connection]:
        """For a look at the tables, which no request's time limit covers."""
        stop = Stop(after=_DESCRIBE_PATIENCE_SECONDS)
        try:
            with self.reading(stop) as connection:
                yield connection
        except SkardiError as error:
            if not stop.requested:
                raise
            raise self.spec.error(
                f"its tables could not be looked at within {_DESCRIBE_PATIENCE_SECONDS} s: a long "
                "write holds the file, or a view with computed columns is slow to give a first row"
            ) from error

    @contextmanager
    def errors(self, otherwise: ErrorType = ErrorType.DATA_SOURCE_ERROR) -> Iterator[None]:
        try:
            yield
        except SqliteError as error:
            raise self.translate(error, otherwise) from error

    def translate(self, error: SqliteError, otherwise: ErrorType) -> SkardiError:
        reason = str(error)
        if "constraint failed" in reason or "datatype mismatch" in reason:
            return self.spec.error(reason, ErrorType.CONSTRAINT_VIOLATION)
        if reason == "interrupted":
            return SkardiError(ErrorType.INTERRUPTED, "stopped on request")
        if "database is locked" in reason:
            return self.spec.outage(
                f"another program has held {self.path} for longer than `busy_timeout_ms` "
                f"({self._busy_timeout_ms}): {reason}"
            )
        return self.spec.error(f"{self.path}: {reason}", otherwise)

    def _stamp(self) -> tuple[int, ...]:
        """Changes when the file is replaced, which an open connection would not notice."""
        try:
            return _stamp(self._location)
        except OSError as error:
            raise self.spec.error(f"{self.path} cannot be opened: {error.strerror}") from error

    @contextmanager
    def _pooled(self) -> Iterator[Connection]:
        stamp = self._stamp()
        lease = self._pool.lease(
            lambda: _Opened(self.connect(writes=False), stamp), lambda idle: idle.stamp == stamp
        )
        with self._wal.in_use(), lease as opened:
            yield opened.connection


@dataclass(frozen=True, slots=True)
class _Opened:
    connection: Connection
    stamp: tuple[int, ...]

    def close(self) -> None:
        self.connection.close()


def _stamp(path: str) -> tuple[int, ...]:
    stat = os.stat(path)  # noqa: PTH116
    return stat.st_ino, stat.st_size, stat.st_mtime_ns


def _has_stamp(path: str, stamp: tuple[int, ...]) -> bool:
    try:
        return _stamp(path) == stamp
    except OSError:
        return False


def _extensions(spec: SourceSpec) -> list[str]:
    paths = list(spec.options.items("extensions"))
    for variable in spec.options.items("extensions_env"):
        if value := os.environ.get(variable):
            paths += [path.strip() for path in value.split(",")]
        else:
            log.warning(f"source '{spec.name}': {variable} is not set, so it loads no extension")
    return paths
