"""A Postgres database: scans on one snapshot, COPY, and transaction ids as receipts."""

import threading
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any

import psycopg
import pyarrow as pa
from psycopg.conninfo import conninfo_to_dict

from skardi.columns.scans import Scan
from skardi.columns.types import quote
from skardi.databases.postgres import binary, catalog, values
from skardi.databases.postgres.channel import Channel
from skardi.databases.postgres.link import PostgresLink
from skardi.databases.postgres.quick import FINGERPRINT, PostgresScans
from skardi.databases.postgres.spelling import PostgresSpelling
from skardi.databases.server import Batches, DatabaseServer
from skardi.databases.statements import Spelling, Statement
from skardi.databases.tables import Column, Extent, ServerTable
from skardi.domain.decisions import Landed, NotLanded, Unknown, Verdict
from skardi.domain.errors import ErrorType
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
_BEGIN = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
# After a failover or a restore, the cluster is on another timeline and gives out the ids again.
_CLUSTER = """
    SELECT system_identifier || '/' || left(pg_walfile_name(pg_current_wal_lsn()), 8)
    FROM pg_control_system()
"""
_WAIT_SECONDS, _FENCE_AFTER_SECONDS = 10, 2


@dataclass
class _Snapshot:
    """A transaction that stays open for a query. Its first scan uses the connection too."""

    link: PostgresLink
    name: str
    first: threading.Lock = field(default_factory=threading.Lock)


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
        is_down = state.startswith(("08", "57P", "53300", "55P03"))
        tag = ErrorType.CONSTRAINT_VIOLATION if state.startswith("23") else None
        return reason, ErrorType.DATA_SOURCE_ERROR if is_down else tag

    def quote(self, name: str) -> str:
        return catalog.quote(name)

    def names(self, link: PostgresLink) -> list[TableName]:
        return catalog.names(link)

    def describe(self, link: PostgresLink, name: TableName) -> ServerTable | None:
        return catalog.describe(link, name, self._numeric_scale)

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
        for chunk in link.copy_out(statement):
            yield from values.from_csv(chunk, columns)

    def quick_scans(self, table: ServerTable, scan: Scan) -> PostgresScans | None:
        columns = map(table.column, scan.columns)
        if any(each.base == "numeric" and each.digits is None for each in columns):
            return None  # Its type follows from its values.
        name = table.name
        check = Statement(FINGERPRINT, (f"{quote(name.schema)}.{quote(name.table)}",))
        with self.briefly() as link:
            [(fingerprint,)] = link.rows(check.sql, check.parameters)
            if self.describe(link, name) != table:
                return None
        with self._opening, self.errors():
            if self._channel is None or not self._channel.is_open:
                self._channel = Channel(self.connect(writes=False))
            channel = self._channel
        return PostgresScans(channel, table, partial(self.statement, table), check, fingerprint)

    @contextmanager
    def scanning(self, scope: ScanScope, snapshot: str | None) -> Iterator[PostgresLink]:
        shared = self._shared(scope, snapshot)
        if shared.first.acquire(blocking=False):
            yield shared.link
            return
        with self.lease(scope.stop) as link:
            self._begin_on(link, shared.name)
            yield link
            link.change("ROLLBACK")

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
            link.raw.execute(f"{_BEGIN}; SET TRANSACTION SNAPSHOT '{snapshot}'")
        except (psycopg.errors.InvalidParameterValue, psycopg.errors.UndefinedObject):
            raise self.spec.error(
                "the snapshot that the run reads is gone: the connection that held it has ended, "
                "or this one reached another server"
            ) from None

    @contextmanager
    def _snapshot(self, stop: Stop, imported: str | None) -> Iterator[_Snapshot]:
        with self.lease(stop) as link:
            if imported is None:
                link.change(_BEGIN)
            else:
                self._begin_on(link, imported)
            yield _Snapshot(link, link.rows("SELECT pg_export_snapshot()")[0][0])
            if link.raw.info.transaction_status == psycopg.pq.TransactionStatus.INTRANS:
                with suppress(psycopg.Error):  # Every row that was needed has been read.
                    link.change("ROLLBACK")
            else:
                link.close()  # A scan was cut short.

    def accepts(self, column: Column, kind: pa.DataType) -> bool:
        return values.accepts(column, kind)

    def parameters(self, given: pa.Array, column: Column) -> list[Any]:
        return list(values.to_text(given, column).to_pylist())

    def begin(self, link: PostgresLink, table: ServerTable, *, selects: bool) -> None:
        # Where the rows cannot be locked, one snapshot makes a race an error, not a lost update.
        is_strict = selects and not table.can_lock_rows
        link.change(f"BEGIN ISOLATION LEVEL {'REPEATABLE READ' if is_strict else 'READ COMMITTED'}")
        link.change(f"LOCK TABLE {self.qualified(table.name)} IN ROW EXCLUSIVE MODE")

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

    def write_receipt(
        self, link: PostgresLink, run_id: str, name: str, rows: int
    ) -> Mapping[str, Any] | None:
        # Deferred constraints now, so that a refusal comes before the point of commit.
        link.change("SET CONSTRAINTS ALL IMMEDIATE")
        [(transaction,)] = link.rows("SELECT pg_current_xact_id()::text")
        with self.lease(Stop(after=30), writes=True) as second:
            try:
                # An id that has not reached the WAL is given out again after a crash, and then
                # reads as committed. A later transaction that commits takes it there.
                second.rows("SELECT pg_logical_emit_message(true, 'skardi', %s::text)", [run_id])
                [(cluster,)] = second.rows(_CLUSTER)
            except (psycopg.errors.InsufficientPrivilege, psycopg.errors.UndefinedFunction):
                return None
        return {"transaction": transaction, "cluster": cluster}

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
        transaction, began = receipt["transaction"], time.monotonic()
        with self.lease(Stop(after=2 * _WAIT_SECONDS)) as link:
            if link.rows(_CLUSTER) != [(receipt["cluster"],)]:
                return Unknown("another cluster answers now, as after a failover or a restore")
            while (waited := time.monotonic() - began) < _WAIT_SECONDS:
                [(status,)] = link.rows("SELECT pg_xact_status(%s::xid8)", [transaction])
                if status != "in progress":
                    break
                if waited > _FENCE_AFTER_SECONDS:  # Postgres may not know that its writer is gone.
                    with suppress(psycopg.errors.InsufficientPrivilege):
                        link.rows(
                            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity "
                            "WHERE backend_xid = xid(%s::xid8)",
                            [transaction],
                        )
                time.sleep(0.05)
        verdicts: dict[str, Verdict] = {"committed": Landed(), "aborted": NotLanded()}
        return verdicts.get(
            status,
            Unknown(f"transaction {transaction} is {status or 'forgotten'}", is_open=bool(status)),
        )
