"""A MySQL or MariaDB server: streamed scans, LOAD DATA, and a table of receipts."""

import ssl
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from decimal import Decimal
from functools import cached_property, partial
from pathlib import Path
from typing import Any, ClassVar
from urllib.parse import parse_qsl, unquote, urlsplit

import pyarrow as pa
import pymysql

from skardi.databases import receipts
from skardi.databases.logins import TLS_OPTIONS
from skardi.databases.mysql import catalog, documents, values
from skardi.databases.mysql.link import CONNECTION_ATTEMPTS, MysqlLink
from skardi.databases.mysql.spelling import MysqlSpelling
from skardi.databases.server import SSL_MODES, Batches, DatabaseServer
from skardi.databases.statements import Spelling, Statement
from skardi.databases.tables import Column, Extent, ServerTable
from skardi.domain.decisions import Landed, NotLanded, Unknown, Verdict
from skardi.domain.errors import ErrorType, SkardiError, did_you_mean
from skardi.domain.specs import SourceSpec, TableName
from skardi.system.ahead import map_ahead
from skardi.system.stop import Stop

_URL_OPTIONS = (*TLS_OPTIONS, "unix_socket", "connect_timeout")
_CONSTRAINTS = (1048, 1062, 1263, 1364, 1451, 1452, 1586, 3819, 4025)
_DOWN = (
    *(1044, 1045, 1049, 3159),  # The login is refused.
    *(1040, 1203, 1226),  # There are too many connections or queries.
    *(1053, 1205, 1927, 4031),  # The server stops, a lock is held, or the session was ended.
    *(1047, 1290, 1836),  # A cluster's node is not ready, or the server is a read-only replica.
)
_NO_LOCAL_FILES = (1148, 3948, 4166)
_DENIED = 1142
_RECEIPT_WAIT_SECONDS = 10
_PARSE_SECONDS = 30


class Mysql(DatabaseServer[MysqlLink]):
    SCHEMES: ClassVar[tuple[str, ...]] = ("mysql", "mariadb")
    PORT = 3306
    SYSTEM_SCHEMAS: ClassVar[tuple[str, ...]] = (
        "mysql",
        "sys",
        "information_schema",
        "performance_schema",
    )
    # pymysql's answer to a server that asks for a file is a RuntimeError.
    ERRORS = (pymysql.Error, OSError, RuntimeError)

    def __init__(self, spec: SourceSpec) -> None:
        super().__init__(spec)
        try:
            parts = urlsplit(self.url)
            self._address = {"host": parts.hostname or "localhost", "port": parts.port or self.PORT}
        except ValueError as error:
            raise spec.origin.error(f"`connection_string` is not valid: {error}") from None
        self._options = {key.replace("-", "_"): value for key, value in parse_qsl(parts.query)}
        for key in self._options.keys() - {
            *_URL_OPTIONS,
            "charset",
        }:  # It might have asked for TLS.
            hint = did_you_mean(key, _URL_OPTIONS)
            raise spec.origin.error(f"`connection_string` has the unknown parameter '{key}'{hint}")
        self._options |= {key: text for key in _URL_OPTIONS if (text := spec.options.text(key))}
        default_mode = "verify_ca" if "ssl_ca" in self._options else "preferred"
        self._ssl_mode = self._options.get("ssl_mode", default_mode).lower()
        if (
            self._ssl_mode not in SSL_MODES
            or not self._options.get("connect_timeout", "5").isdigit()
        ):
            raise spec.origin.error(
                f"`ssl_mode` is one of {', '.join(SSL_MODES)}, and `connect_timeout` is seconds"
            )
        self._database = unquote(parts.path.strip("/"))
        self.default_schema = self._database or spec.options.text("schema") or ""
        self._has_booleans = spec.options.flag("tinyint1_is_boolean", True)

    def connect(self, *, writes: bool) -> MysqlLink:
        login = self.login()
        with self.errors(ErrorType.DATA_SOURCE_ERROR):
            parameters = {
                **self._address,
                **self._tls,
                "user": login.get("user"),
                "password": login.get("password", "").encode(),
                "database": self._database or None,
                "unix_socket": self._options.get("unix_socket"),
                "connect_timeout": max(int(self._options.get("connect_timeout", 5)), 1),
            }
            return MysqlLink(parameters, writes=writes)

    @cached_property
    def _tls(self) -> dict[str, Any]:
        mode, options = self._ssl_mode, self._options
        if mode == "disabled" or (mode == "preferred" and "ssl_cert" not in options):
            return {"ssl_disabled": mode == "disabled"}
        for key in ("ssl_ca", "ssl_cert", "ssl_key"):
            if key in options and not Path(options[key]).is_file():
                raise self.spec.error(f"`{key}` names no file: {options[key]}")
        context = ssl.create_default_context(cafile=options.get("ssl_ca"))
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # MySQL's own certificates fail it.
        context.check_hostname = mode == "verify_identity"
        context.verify_mode = ssl.CERT_REQUIRED if mode.startswith("verify") else ssl.CERT_NONE
        if "ssl_cert" in options:
            context.load_cert_chain(options["ssl_cert"], options.get("ssl_key"))
        return {"ssl": context}

    def explain(self, error: Exception) -> tuple[str, ErrorType | None]:
        if not isinstance(error, pymysql.Error) or len(error.args) != 2:
            return str(error), ErrorType.DATA_SOURCE_ERROR
        code, reason = error.args
        if code in _DOWN or 2000 <= code < 3000 or isinstance(error, pymysql.InterfaceError):
            return reason or "the connection was lost", ErrorType.DATA_SOURCE_ERROR
        return reason, ErrorType.CONSTRAINT_VIOLATION if code in _CONSTRAINTS else None

    def quote(self, name: str) -> str:
        return catalog.quote(name)

    def names(self, link: MysqlLink) -> list[TableName]:
        found = catalog.names(link, self._schemas(), self.SYSTEM_SCHEMAS)
        return [
            TableName(schema, name.table)
            for name in found
            if (schema := self._exposed_as(link, name.schema)) is not None
        ]

    def describe(self, link: MysqlLink, name: TableName) -> ServerTable | None:
        if self._exposed_as(link, name.schema) is None:
            return None
        table = catalog.describe(link, name, has_booleans=self._has_booleans)
        # The server may have found the table under another spelling, such as a trailing space.
        if table is None or self._exposed_as(link, table.name.schema) is None:
            return None
        return None if table.name.table == receipts.TABLE != name.table else table

    def _exposed_as(self, link: MysqlLink, schema: str) -> str | None:
        """Return the source's own spelling of a schema, or None if it is not exposed."""
        if not (schemas := self._schemas()):
            return None if schema.lower() in self.SYSTEM_SCHEMAS else schema
        fold = str.lower if link.ignores_name_case else str
        return next((own for own in schemas if fold(own) == fold(schema)), None)

    def _schemas(self) -> Sequence[str]:
        """Those that the source exposes. With none, all but the system's."""
        own = (self._database, self.spec.options.text("schema"))
        return self.allowed_schemas or [schema for schema in own if schema]

    def extent(self, link: MysqlLink, table: ServerTable) -> Extent:
        return catalog.extent(link, table)

    def spelling(self, table: ServerTable) -> Spelling:
        return MysqlSpelling(table)

    def selected(self, column: Column) -> str:
        return values.selected(column)

    def fetch(self, link: MysqlLink, statement: Statement, columns: Sequence[Column]) -> Batches:
        warned: set[str] = set()
        with link.in_utc():
            for raw in link.select(statement):
                arrays = [values.from_wire(r, c, warned) for r, c in zip(raw, columns, strict=True)]
                yield pa.record_batch(arrays, names=[column.name for column in columns])

    def accepts(self, column: Column, kind: pa.DataType) -> bool:
        return values.accepts(column, kind)

    def parameters(self, given: pa.Array, column: Column) -> list[Any]:
        # Numbers as numbers: MySQL compares text with one as floats, and stores it in a BIT as is.
        cells = self._to_text(given, column).to_pylist()
        if pa.types.is_decimal(column.type):
            return [cell and Decimal(cell) for cell in cells]
        is_whole = pa.types.is_integer(column.type) or pa.types.is_boolean(column.type)
        return [cell and int(cell) for cell in cells] if is_whole else list(cells)

    def _to_text(self, given: pa.Array, column: Column) -> pa.Array:
        text = values.to_text(given, column)
        if column.base == "json":
            return documents.preserved(text, column.name, self._parse_json)
        return text

    def _parse_json(self, document: str) -> str:
        # The write's own connection may be in the middle of LOAD DATA, so this takes another.
        with self.lease(Stop(after=_PARSE_SECONDS)) as link:
            [(stored,)] = link.rows("SELECT CAST(%s AS JSON)", [document])
        return str(stored)

    def _load_lines(self, columns: Sequence[Column], batch: pa.RecordBatch) -> bytes:
        return values.load_lines(columns, list(map(self._to_text, batch.columns, columns)))

    def begin(self, link: MysqlLink, table: ServerTable, *, selects: bool) -> None:
        link.change("BEGIN")
        try:
            link.rows(f"SELECT 1 FROM {self.qualified(table.name)} LIMIT 0")
        except pymysql.Error as error:
            if error.args[0] != _DENIED:  # A login that may only insert goes without.
                raise

    def bulk_insert(
        self,
        link: MysqlLink,
        table: ServerTable,
        columns: Sequence[Column],
        batches: Iterable[pa.RecordBatch],
    ) -> int | None:
        targets, conversions = [], []
        for number, column in enumerate(columns):
            name, variable = self.quote(column.name), f"@v{number}"
            if pa.types.is_binary(column.type):
                conversions.append(f"{name} = UNHEX({variable})")
            elif column.base == "bit":
                conversions.append(f"{name} = CAST({variable} AS UNSIGNED)")
            else:
                variable = name
            targets.append(variable)
        sql = (
            f"LOAD DATA LOCAL INFILE 'rows' INTO TABLE {self.qualified(table.name)} "
            f"CHARACTER SET utf8mb4 ({', '.join(targets)})"
        ) + (f" SET {', '.join(conversions)}" if conversions else "")
        with link.in_utc(values.has_instants(columns)):
            try:
                return link.load(sql, map_ahead(partial(self._load_lines, columns), batches))
            except pymysql.Error as error:
                if error.args[0] not in _NO_LOCAL_FILES:
                    raise
        return None

    def write(
        self,
        link: MysqlLink,
        statement: str,
        rows: Sequence[Sequence[Any]],
        columns: Sequence[Column],
    ) -> int:
        head, is_insert, marks = statement.rpartition(" VALUES (%s")
        with link.in_utc(values.has_instants(columns)):
            if not is_insert:
                return sum(link.change_strictly(statement, row) for row in rows)
            written = 0
            for group in _groups(rows):
                sql = f"{head} VALUES {', '.join([f'(%s{marks}'] * len(group))}"
                written += link.change_strictly(sql, [cell for row in group for cell in row])
            return written

    @property
    def receipts_table(self) -> TableName:
        return TableName(self.default_schema, receipts.TABLE)

    def has_receipts(self, link: MysqlLink) -> bool:
        found = catalog.describe(link, self.receipts_table, has_booleans=False)
        return found is not None and found.cannot_commit is None

    def write_receipt(
        self, link: MysqlLink, run_id: str, name: str, rows: int
    ) -> Mapping[str, Any] | None:
        if not self.has_receipts(link):
            return None
        table = self.qualified(self.receipts_table)
        link.change(
            f"INSERT INTO {table} {receipts.COLUMNS} VALUES (%s, %s, %s, %s)",
            receipts.row(run_id, name, rows),
        )
        return {
            "table": receipts.TABLE,
            "schema": self.default_schema,
            "server": link.server_identity(),
        }

    def commit(self, link: MysqlLink) -> Exception | None:
        link.change("COMMIT AND NO CHAIN NO RELEASE")
        return None

    def find_receipt(self, run_id: str, receipt: Mapping[str, Any] | None) -> Verdict:
        """Look for the run's receipt. Only the server that took the write can prove its absence.

        Any other server behind the same address may be a replica that has yet to get the commit.
        """
        if receipt is None:
            return receipts.none_kept(self.spec.name)
        table = self.qualified(TableName(receipt["schema"], receipt["table"]))
        writer = receipt.get("server")  # Receipts of version 0.5.0 do not name their server.
        patience = Stop(after=_RECEIPT_WAIT_SECONDS)
        try:
            with ExitStack() as leases:
                for _ in range(CONNECTION_ATTEMPTS):
                    link = leases.enter_context(self.lease(patience, writes=True))
                    is_found, answering = _look_up_receipt(link, table, run_id)
                    if is_found:
                        return Landed()
                    if writer in (None, answering):
                        return NotLanded()
                    leases.callback(link.close)  # Or the pool would offer it to the next check.
        except SkardiError as error:
            if error.error_type is ErrorType.INTERRUPTED and patience.is_overdue:
                return Unknown("its transaction is still open", is_open=True)
            raise
        return Unknown(
            f"its receipt is not on the server that answers now ({answering}), but the "
            f"write went to another server ({writer})"
        )


def _look_up_receipt(link: MysqlLink, table: str, run_id: str) -> tuple[bool, str]:
    """Return whether the run has a receipt, and the identity of the server that says so."""
    # A locking read waits for the writer's transaction, which holds that row.
    link.change("BEGIN")
    found = link.rows(f"SELECT 1 FROM {table} WHERE run_id = %s LOCK IN SHARE MODE", [run_id])
    answering = link.server_identity()
    link.change("ROLLBACK")
    return bool(found), answering


def _groups(rows: Sequence[Sequence[Any]]) -> Iterable[Sequence[Sequence[Any]]]:
    """Each small enough for one statement under any usual `max_allowed_packet`."""
    start = size = 0
    for index, row in enumerate(rows):
        length = sum(len(cell) if isinstance(cell, str | bytes) else 20 for cell in row) + 4 * len(
            row
        )
        if size + length > 256 * 1024 and index > start:
            yield rows[start:index]
            start, size = index, 0
        size += length
    if rows:
        yield rows[start:]
