"""What every database server has in common: a login, pooled connections, scans, transactions."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import pyarrow as pa

from skardi.columns.scans import Scan
from skardi.databases import logins
from skardi.databases.key_ranges import KeyRange
from skardi.databases.pool import ConnectionPool, is_quiet
from skardi.databases.quick import QuickScans
from skardi.databases.spool import Spool
from skardi.databases.statements import Spelling, Statement
from skardi.databases.statements import select as select_from
from skardi.databases.tables import Column, Extent, ServerTable
from skardi.domain.decisions import Verdict
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.specs import SourceSpec, TableName
from skardi.domain.urls import without_credentials
from skardi.system.scope import ScanScope
from skardi.system.stop import Stop

OPTIONS = ("table", "schema", "allowed_schemas", "user_env", "pass_env", "pool_size")
SSL_MODES = ("disabled", "preferred", "required", "verify_ca", "verify_identity")

SCAN_LOCK_SECONDS = 15
"""A scan may wait behind DDL that waits for the same run's write, a cycle that no database sees."""

_LOOK_SECONDS = 30
_ONE = Column("", pa.int32(), "", "")

Batches = Generator[pa.RecordBatch, None, None]


class Link(Protocol):
    """One connection. Every statement is formatted with its parameters, even with none."""

    def rows(self, sql: str, parameters: Sequence[Any] = ()) -> list[tuple[Any, ...]]: ...

    def change(self, sql: str, parameters: Sequence[Any] = ()) -> int: ...

    def interrupt(self) -> None:
        """From another thread: have the database stop what it is doing for this connection."""

    def fileno(self) -> int: ...

    def close(self) -> None: ...


AnyLink = TypeVar("AnyLink", bound=Link)


@dataclass(frozen=True, slots=True)
class Lent:
    """A write's transaction, in which the scans that choose its rows must run."""

    link: Any
    target: TableName


class DatabaseServer(ABC, Generic[AnyLink]):
    SCHEMES: ClassVar[tuple[str, ...]]
    ERRORS: ClassVar[tuple[type[Exception], ...]]
    default_schema: str

    def __init__(self, spec: SourceSpec) -> None:
        self.spec = spec
        self.url = without_credentials(spec.location)
        if self.url.partition("://")[0] not in self.SCHEMES or "://" not in self.url:
            raise spec.origin.error(f"`connection_string` must begin with {self.SCHEMES[0]}://")
        self.ssl_mode = spec.options.text("ssl_mode")
        if self.ssl_mode is not None and self.ssl_mode.lower() not in SSL_MODES:
            raise spec.options.error("ssl_mode", f"expected one of {', '.join(SSL_MODES)}")
        self.allowed_schemas = spec.options.items("allowed_schemas")
        size = spec.options.count("pool_size", 8, least=1)
        self._readers: ConnectionPool[AnyLink] = ConnectionPool(size)
        self._writers: ConnectionPool[AnyLink] = ConnectionPool(size)
        self._turns = threading.BoundedSemaphore(size)
        login = [spec.options.text(name) for name in ("user_env", "pass_env")]
        self.identity = (spec.location, *login)
        """The same for two sources that are one login to one database."""

    @abstractmethod
    def connect(self, *, writes: bool) -> AnyLink:
        """Unless it `writes`, the database itself refuses it any change."""

    @abstractmethod
    def explain(self, error: Exception) -> tuple[str, ErrorType | None]:
        """A driver's error in words, and its tag if the database gave one."""

    @abstractmethod
    def quote(self, name: str) -> str: ...

    @abstractmethod
    def names(self, link: AnyLink) -> list[TableName]: ...

    @abstractmethod
    def describe(self, link: AnyLink, name: TableName) -> ServerTable | None: ...

    @abstractmethod
    def extent(self, link: AnyLink, table: ServerTable) -> Extent: ...

    @abstractmethod
    def spelling(self, table: ServerTable) -> Spelling: ...

    @abstractmethod
    def selected(self, column: Column) -> str:
        """What to select, to get the column in the form that `fetch` reads."""

    @abstractmethod
    def fetch(self, link: AnyLink, statement: Statement, columns: Sequence[Column]) -> Batches: ...

    @abstractmethod
    def accepts(self, column: Column, kind: pa.DataType) -> bool: ...

    @abstractmethod
    def parameters(self, given: pa.Array, column: Column) -> list[Any]:
        """As the driver takes them. What the column would change is an error."""

    @abstractmethod
    def begin(self, link: AnyLink, table: ServerTable, *, selects: bool) -> None:
        """Start a write, and keep the table from being altered. It may first select its rows."""

    @abstractmethod
    def bulk_insert(
        self,
        link: AnyLink,
        table: ServerTable,
        columns: Sequence[Column],
        batches: Iterable[pa.RecordBatch],
    ) -> int | None:
        """The rows that it took. None, with no batch taken, where there is no bulk path."""

    @abstractmethod
    def write(
        self,
        link: AnyLink,
        statement: str,
        rows: Sequence[Sequence[Any]],
        columns: Sequence[Column],
    ) -> int:
        """Run it for each row of parameters. `columns` are all those that it sets or tests."""

    @abstractmethod
    def write_receipt(
        self, link: AnyLink, run_id: str, name: str, rows: int
    ) -> Mapping[str, Any] | None: ...

    @abstractmethod
    def commit(self, link: AnyLink) -> Exception | None:
        """The database's refusal, if it refuses. Raises if there is no answer."""

    @abstractmethod
    def find_receipt(self, run_id: str, receipt: Mapping[str, Any] | None) -> Verdict: ...

    def quick_scans(self, table: ServerTable, scan: Scan) -> QuickScans | None:
        """Where the driver can be used without waiting."""
        return None

    def scanning(self, scope: ScanScope, snapshot: str | None) -> AbstractContextManager[AnyLink]:
        """A connection for one of a query's several scans, which may run side by side."""
        return self.lease(scope.stop)

    @contextmanager
    def holding(self, scope: ScanScope) -> Iterator[tuple[AnyLink, str | None]]:
        """A connection, and any snapshot that other processes can scan while the scope is open."""
        with self.briefly(scope.stop) as link:
            yield link, None

    @contextmanager
    def selecting_for(self, link: AnyLink) -> Iterator[None]:
        """Surround the planning and running of a query that chooses rows for this open write."""
        yield

    def login(self) -> dict[str, str]:
        return logins.login(self.spec)

    def table_names(self) -> list[TableName]:
        with self.briefly() as link:
            return [name for name in self.names(link) if self._is_allowed(name)]

    def table(self, name: TableName) -> ServerTable | None:
        if not self._is_allowed(name) or "\0" in name.schema + name.table:
            return None
        with self.briefly() as link:
            return self.describe(link, name)

    def qualified(self, name: TableName) -> str:
        return f"{self.quote(name.schema)}.{self.quote(name.table)}"

    def statement(self, table: ServerTable, scan: Scan, keys: KeyRange | None = None) -> Statement:
        columns = ", ".join(self.selected(table.column(name)) for name in scan.columns)
        head = f"SELECT {columns if scan.needs_values else 1} FROM {self.qualified(table.name)}"
        return select_from(head, scan, self.spelling(table), keys.condition if keys else None)

    def read(
        self,
        table: ServerTable,
        scan: Scan,
        scope: ScanScope,
        snapshot: str | None = None,
        keys: KeyRange | None = None,
    ) -> Batches:
        statement = self.statement(table, scan, keys)
        columns = [table.column(name) for name in scan.columns] if scan.needs_values else [_ONE]
        if lent := scope.lent(self.identity):
            # Its one connection serves each scan whole, and keeps the rows from other writers.
            lock = " FOR UPDATE" if lent.target == table.name and table.can_lock_rows else ""
            locking = Statement(statement.sql + lock, statement.parameters)
            with scope.turn(self.identity), self.errors():
                spool = Spool(self.fetch(lent.link, locking, columns))
            with closing(spool):
                yield from spool
            return
        is_alone = scope.is_one_scan and snapshot is None
        lease = self.briefly(scope.stop) if is_alone else self.scanning(scope, snapshot)
        with lease as link, self.errors():
            yield from self.fetch(link, statement, columns)

    @contextmanager
    def lease(self, stop: Stop, *, writes: bool = False) -> Iterator[AnyLink]:
        """It goes back to the pool if the block ends well, so leave no transaction open."""
        pool = self._writers if writes else self._readers
        try:
            with self.errors(), pool.lease(lambda: self.connect(writes=writes), is_quiet) as link:
                with stop.interrupts(link.interrupt):
                    yield link
                stop.check()  # An interrupt may be on its way, and must not meet the next user.
        except SkardiError:
            stop.check()
            raise

    @contextmanager
    def briefly(self, stop: Stop | None = None) -> Iterator[AnyLink]:
        """For one statement. Such users take turns, so that requests cannot flood the database."""
        own = stop or Stop(after=_LOOK_SECONDS)
        try:
            while not self._turns.acquire(timeout=0.05):
                own.check()
            try:
                with self.lease(own) as link:
                    yield link
            finally:
                self._turns.release()
        except SkardiError as error:
            if stop is None and own.requested:
                raise self.spec.outage(f"it did not answer within {_LOOK_SECONDS} s") from error
            raise

    @contextmanager
    def errors(self, otherwise: ErrorType = ErrorType.QUERY_EXECUTION_ERROR) -> Iterator[None]:
        try:
            yield
        except self.ERRORS as error:
            raise self.translate(error, otherwise) from None

    def translate(self, error: Exception, otherwise: ErrorType) -> SkardiError:
        reason, tag = self.explain(error)
        return logins.failure(self.spec, reason, tag or otherwise)

    def _is_allowed(self, name: TableName) -> bool:
        return not self.allowed_schemas or name.schema in self.allowed_schemas
