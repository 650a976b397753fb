"""A Postgres database: scans on one snapshot, COPY, and transaction ids as receipts."""

import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any

import psycopg
import pyarrow as pa
from psycopg.conninfo import conninfo_to_dict

from skardi.columns.scans import Scan
from skardi.columns.types import quote
from skardi.databases import receipts as receipts_table
from skardi.databases.postgres import binary, catalog, receipts, values
from skardi.databases.postgres.channel import Channel
from skardi.databases.postgres.link import PostgresLink
from skardi.databases.postgres.quick import FINGERPRINT, PostgresScans
from skardi.databases.postgres.session import READ_COMMITTED, REPEATABLE_READ
from skardi.databases.postgres.spelling import PostgresSpelling
from skardi.databases.server import Batches, DatabaseServer
from skardi.databases.statements import Spelling, Statement
from skardi.databases.tables import Column, Extent, ServerTable
from skardi.domain.decisions import Unknown, Verdict
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.specs import SourceSpec, TableName
from skardi.system.ahead import map_ahead
from skardi.system.scope import ScanScope
from skardi.system.stop import Stop

_SSL_MODES = {
    "disabled": "disable",
    "preferred": "prefer",
    "required": "require",
    "verify_ca": "verify-ca",
    "verify_identity": "verify-full",
}
_OUTAGES = ("08", "57P", "53300", "55P03", "25P03")
# A standby cancels a query that holds up its recovery with the codes of a serialization failure or
# a deadlock. The function that raised the error tells them apart in any language.
_CONFLICTS = ("40001", "40P01")
_RECOVERY_CONFLICT_SOURCES = (
    "ProcessInterrupts",
    "ProcessRecoveryConflictInterrupt",
    "report_recovery_conflict",
    "CheckRecoveryConflictDeadlock",
)
_MALFORMED_VALUES = ("22P02", "22007", "22008")
_FLUSH_SECONDS, _POOLED_FLUSH_SECONDS = 30, 1
_open_write: ContextVar[tuple[object, PostgresLink] | None] = ContextVar("open_write", default=None)


@dataclass
class _Snapshot:
    """A transaction that stays open for a query. Its first scan uses the connection too.

    Behind a pooler, all of its scans do.
    """

    link: PostgresLink
    name: str
    first: threading.Lock = field(default_factory=threading.Lock)
    scans: list[None] = field(default_factory=list)
    """One item for each scan that is using the connection now."""


class Postgres(DatabaseServer[PostgresLink]):
    SCHEMES = ("postgresql", "postgres")
    ERRORS = (psycopg.Error,)
    default_schema = "public"

    def __init__(self, spec: SourceSpec) -> None:
        super().__init__(spec)
        options = spec.options
        self._numeric_scale = (
            options.count("numeric_scale", 0) if options.text("numeric_scale") else None
        )
        if (self._numeric_scale or 0) > 76:
            raise options.error("numeric_scale", "expected at most 76")
        try:
            in_url = conninfo_to_dict(self.url)
        except psycopg.Error as error:
            raise spec.origin.error(f"`connection_string` is not valid: {error}".strip()) from None
        defaults = {"connect_timeout": 5, "application_name": "skardi", "keepalives_idle": 30}
        verifies = options.text("ssl_ca") and "sslmode" not in in_url
        tls = {
            "sslmode": _SSL_MODES.get((self.ssl_mode or ("verify_ca" if verifies else "")).lower()),
            "sslrootcert": options.text("ssl_ca"),
            "sslcert": options.text("ssl_cert"),
            "sslkey": options.text("ssl_key"),
        }
        self._parameters = {k: v for k, v in defaults.items() if k not in in_url} | {
            k: v for k, v in tls.items() if v
        }
        self._channel: Channel | None = None
        self._opening = threading.Lock()

    def connect(self, *, writes: bool) -> PostgresLink:
        with self.errors(ErrorType.DATA_SOURCE_ERROR):
            return PostgresLink(self.url, {**self._parameters, **self.login()}, writes=writes)

    def explain(self, error: Exception) -> tuple[str, ErrorType | None]:
        state = getattr(error, "sqlstate", None)
        if not isinstance(error, psycopg.Error) or state is None:
            return str(error), ErrorType.DATA_SOURCE_ERROR
        found = error.diag
        parts = (found.message_primary or str(error), found.message_detail, found.context)
        reason = "; ".join(part[:300] for part in parts if part)
        is_down = state.startswith(_OUTAGES) or (
            state in _CONFLICTS and found.source_function in _RECOVERY_CONFLICT_SOURCES
        )
        tag = ErrorType.CONSTRAINT_VIOLATION if state.startswith("23") else None
        return reason, ErrorType.DATA_SOURCE_ERROR if is_down else tag

    def translate(self, error: Exception, otherwise: ErrorType) -> SkardiError:
        is_malformed = getattr(error, "sqlstate", None) in _MALFORMED_VALUES
        if is_malformed and otherwise is ErrorType.WRITE_FAILED:
            otherwise = ErrorType.INEXACT_VALUE
        return super().translate(error, otherwise)

    def quote(self, name: str) -> str:
        return catalog.quote(name)

    def names(self, link: PostgresLink) -> list[TableName]:
        return catalog.names(link)

    def describe(self, link: PostgresLink, name: TableName) -> ServerTable | None:
        return catalog.describe(link, name, self._numeric_scale)

    @contextmanager
    def selecting_for(self, link: PostgresLink) -> Iterator[None]:
        # Writes that each held one of a pooler's sessions and waited for another could deadlock.
        token = _open_write.set((self.identity, link) if link.is_pooled else None)
        try:
            yield
        finally:
            _open_write.reset(token)

    @contextmanager
    def briefly(self, stop: Stop | None = None) -> Iterator[PostgresLink]:
        if (write := _open_write.get()) and write[0] == self.identity:
            with self.errors():
                yield write[1]
            return
        with super().briefly(stop) as link:
            yield link

    def extent(self, link: PostgresLink, table: ServerTable) -> Extent:
        # This locks it against TRUNCATE and ALTER, which no snapshot hides.
        link.change(f"SELECT 1 FROM {self.qualified(table.name)} LIMIT 0")
        return catalog.extent(link, table.name)

    def spelling(self, table: ServerTable) -> Spelling:
        return PostgresSpelling(table)

    def selected(self, column: Column) -> str:
        name = self.quote(column.name)
        return f"{name} AT TIME ZONE 'UTC'" if getattr(column.type, "tz", None) else name

    def fetch(self, link: PostgresLink, statement: Statement, columns: Sequence[Column]) -> Batches:
        for chunk in link.read_csv(statement):
            yield from values.from_csv(chunk, columns)

    def quick_scans(self, table: ServerTable, scan: Scan) -> PostgresScans | None:
        columns = map(table.column, scan.columns)
        if any(each.base == "numeric" and each.digits is None for each in columns):
            return None  # Its type follows from its values.
        name = table.name
        check = Statement(FINGERPRINT, (f"{quote(name.schema)}.{quote(name.table)}",))
        with self.briefly() as link:
            if link.is_pooled:
                return None  # The channel keeps prepared statements in its session.
            [(fingerprint,)] = link.rows(check.sql, check.parameters)
            if self.describe(link, name) != table:
                return None
        with self._opening, self.errors():
            if self._channel is None or not self._channel.is_open:
                own = self.connect(writes=False)
                if own.is_pooled:
                    own.close()
                    return None
                self._channel = Channel(own)
            channel = self._channel
        return PostgresScans(channel, table, partial(self.statement, table), check, fingerprint)

    @contextmanager
    def scanning(self, scope: ScanScope, snapshot: str | None) -> Iterator[PostgresLink]:
        shared = self._shared(scope, snapshot)
        if shared.link.is_shared or shared.first.acquire(blocking=False):
            shared.scans.append(None)
            try:
                yield shared.link
            finally:
                shared.scans.pop()
            return
        with self.lease(scope.stop) as link:
            self._begin_on(link, shared.name)
            yield link
            link.end()

    @contextmanager
    def holding(self, scope: ScanScope) -> Iterator[tuple[PostgresLink, str | None]]:
        shared = self._shared(scope, None)
        with self.errors(ErrorType.DATA_SOURCE_ERROR):
            # It is idle for as long as the tasks work.
            shared.link.change("SET LOCAL idle_in_transaction_session_timeout = 0")
            yield shared.link, shared.name

    def _shared(self, scope: ScanScope, imported: str | None) -> _Snapshot:
        opener = partial(self._snapshot, scope.stop, imported)
        return scope.shared(("snapshot", self.identity), opener)

    def _begin_on(self, link: PostgresLink, snapshot: str) -> None:
        try:
            link.begin(REPEATABLE_READ, f"SET TRANSACTION SNAPSHOT '{snapshot}'")
        except (psycopg.errors.InvalidParameterValue, psycopg.errors.UndefinedObject):
            raise self.spec.error(
                "the snapshot that the run reads is gone: the connection that held it has ended, "
                "or this one reached another server"
            ) from None

    @contextmanager
    def _snapshot(self, stop: Stop, imported: str | None) -> Iterator[_Snapshot]:
        with self.lease(stop) as link:
            if imported is None:
                link.begin(REPEATABLE_READ)
            else:
                self._begin_on(link, imported)
            # Queries that each held one of a pooler's sessions and waited for more could deadlock.
            link.is_shared = link.is_pooled
            yield (snapshot := _Snapshot(link, link.rows("SELECT pg_export_snapshot()")[0][0]))
            is_idle = link.raw.info.transaction_status == psycopg.pq.TransactionStatus.INTRANS
            if is_idle and not snapshot.scans:
                link.is_shared = False
                with suppress(psycopg.Error):  # Every row that was needed has been read.
                    link.end()
            else:
                link.close()  # A scan was cut short.

    def accepts(self, column: Column, kind: pa.DataType) -> bool:
        return values.accepts(column, kind)

    def parameters(self, given: pa.Array, column: Column) -> list[Any]:
        return list(values.to_text(given, column).to_pylist())

    def begin(self, link: PostgresLink, table: ServerTable, *, selects: bool) -> None:
        # Where the rows cannot be locked, one snapshot makes a race an error, not a lost update.
        is_strict = selects and not table.can_lock_rows
        name, lock = self.qualified(table.name) % (), ""
        if table.may_lock_table:
            lock = f"LOCK TABLE {name} IN ROW EXCLUSIVE MODE"
        elif table.may_select:  # A login that may only insert into some columns goes without.
            lock = f"SELECT FROM {name} LIMIT 0"
        link.begin(REPEATABLE_READ if is_strict else READ_COMMITTED, lock)

    def bulk_insert(
        self,
        link: PostgresLink,
        table: ServerTable,
        columns: Sequence[Column],
        batches: Iterable[pa.RecordBatch],
    ) -> int | None:
        if not table.takes_bulk:
            return None
        names = ", ".join(self.quote(column.name) for column in columns)
        sql = f"COPY {self.qualified(table.name)} ({names}) FROM STDIN"
        if all(map(binary.can_encode, columns)):
            rows = map_ahead(partial(binary.rows, columns), batches)
            return link.copy_in(f"{sql} BINARY", chain([binary.HEADER], rows, [binary.TRAILER]))
        return link.copy_in(sql, map_ahead(partial(values.copy_lines, columns), batches))

    def write(
        self,
        link: PostgresLink,
        statement: str,
        rows: Sequence[Sequence[Any]],
        columns: Sequence[Column],
    ) -> int:
        return link.change_each(statement, rows)

    @property
    def receipts_schema(self) -> str:
        """The schema in which `skardi receipts init` creates the table."""
        return self.spec.options.text("schema") or self.default_schema

    def receipts_table(self, link: PostgresLink) -> TableName | None:
        return receipts.find_table(link, [self.receipts_schema, self.default_schema])

    def write_receipt(
        self, link: PostgresLink, run_id: str, name: str, rows: int, target: TableName | None = None
    ) -> Mapping[str, Any] | None:
        # Deferred constraints now, so that a refusal comes before the point of commit.
        link.change("SET CONSTRAINTS ALL IMMEDIATE")
        receipt = receipts.identify(link, target)
        if table := self.receipts_table(link):
            link.change(
                f"INSERT INTO {self.qualified(table)} {receipts_table.COLUMNS} "
                "VALUES (%s, %s, %s, %s)",
                receipts_table.row(run_id, name, rows),
            )
            receipt |= {"schema": table.schema, "table": table.table}
        else:
            # The write can do without a second connection. It must, when a pooler's sessions are
            # all held by writes that are waiting here.
            patience = Stop(after=_POOLED_FLUSH_SECONDS if link.is_pooled else _FLUSH_SECONDS)
            with suppress(SkardiError), self.lease(patience, writes=True) as second:
                receipt |= receipts.flush_message(second, run_id, receipt)
        if "lsn" not in receipt:
            receipt["recovered"] = receipts.last_recovery(link)
        return receipt

    def commit(self, link: PostgresLink) -> Exception | None:
        try:
            answer = link.raw.execute("COMMIT", prepare=False).statusmessage
        except psycopg.Error as error:
            if link.raw.broken or not (error.sqlstate or "").startswith(("23", "40001", "40P01")):
                raise
            return error
        return None if answer == "COMMIT" else psycopg.InternalError("it was rolled back")

    def find_receipt(self, run_id: str, receipt: Mapping[str, Any] | None) -> Verdict:
        if receipt is None:
            return Unknown("this login may not call pg_logical_emit_message or pg_control_system")
        with self.lease(Stop(after=2 * receipts.WAIT_SECONDS)) as link:
            return receipts.check(link, run_id, receipt, self.spec.name)
