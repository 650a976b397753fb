"""A SQLite table as a destination: one transaction, with its receipt.

The rows are spooled first. So the file is locked for the write alone, not for the query, and a
query can read the file that it writes.
"""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, ExitStack, closing, suppress
from pathlib import Path

import pyarrow as pa

from skardi.columns import fit
from skardi.databases import receipts
from skardi.databases.sqlite.columns import Column, TableInfo
from skardi.databases.sqlite.drivers import Connection, SqliteError
from skardi.databases.sqlite.file import SCHEMA, SqliteFile
from skardi.databases.sqlite.writing import slots
from skardi.databases.statements import Statement
from skardi.domain.decisions import Landed, NotLanded, Verdict
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.events import CommitStarted
from skardi.domain.specs import Destination, SourceSpec, WriteMode
from skardi.sinks import merge_keys, sqlite_modes
from skardi.sinks import sqlite_statements as statements
from skardi.sinks.protocol import CommitRefused, Edit, Matching, Shape, Staged
from skardi.sinks.refusals import missing_table, unresolved
from skardi.system.looks import look
from skardi.system.scope import ScanScope
from skardi.system.stop import Stop

_HAS_RECEIPTS = f"SELECT 1 FROM sqlite_master WHERE type = 'table' AND name = '{receipts.TABLE}'"


class SqliteSink:
    IS_LAKE = False
    receipts_ddl = receipts.DDL

    def __init__(self, spec: SourceSpec, destination: Destination) -> None:
        self._file = SqliteFile(spec)
        self.destination = destination

    @property
    def file(self) -> SqliteFile:
        self._file = self._file.current()
        return self._file

    def check(self, schema: pa.Schema) -> None:
        table = self._table()
        merge_keys.places(self.destination, schema, ignore_case=True)
        self._columns(table, schema)
        if self.destination.mode == WriteMode.OVERWRITE:
            self._check_overwrite(table)

    def stage(
        self, run_id: str, schema: pa.Schema, batches: Iterable[pa.RecordBatch], stop: Stop
    ) -> Staged:
        columns = self._columns(known := self._table(), schema)
        keys = merge_keys.places(self.destination, schema, ignore_case=True)
        spool = statements.StoredRows(merge_keys.never_null(batches, keys), columns)

        def write(connection: Connection, table: TableInfo) -> int:
            now = columns if table is known else self._columns(table, schema)
            if [column.declared for column in now] != [column.declared for column in columns]:
                raise fit.mismatch(self.destination.name, ["its types changed during the run"])
            if keys:
                return sqlite_modes.upsert(connection, table, now, spool, stop, keys=keys)
            if self.destination.mode == WriteMode.OVERWRITE:
                return sqlite_modes.overwrite(connection, table, now, spool, stop)
            return statements.insert(connection, table, now, spool, stop)

        # An upsert leaves a temporary table behind.
        transaction = _Transaction(self, run_id, write, stop, leaves_nothing=not keys)
        transaction.resources.callback(spool.close)
        return transaction

    def shape(self) -> Shape:
        table = self._table()
        # A write that cannot be interrupted is sent to a worker, whose SQLite is that of jobs.
        is_computed = self.file.computed(table).on_write
        return Shape(
            slots(table),
            table.key,
            ignores_case=True,
            can_be_interrupted=self.file.can_be_interrupted and not is_computed,
        )

    def statement(self, schema: pa.Schema, edit: Edit | None) -> Statement:
        table = self._table()
        columns = self._columns(table, schema, is_whole_row=False)
        return statements.statement(table, columns, edit.rows if edit else None)

    def stage_edit(self, run_id: str, edit: Edit, stop: Stop) -> Staged:
        def write(connection: Connection, table: TableInfo) -> int:
            columns, rows = self._columns(table, edit.schema, is_whole_row=False), edit.rows
            if isinstance(rows, Matching):
                return statements.edit_matching(connection, table, columns, rows)
            scope = ScanScope(stop)
            scope.lend(self.file.path, connection)
            return statements.edit_keyed(connection, table, columns, rows, scope)

        return _Transaction(self, run_id, write, stop)

    def lock(self, stop: Stop) -> AbstractContextManager[str | None]:
        return self.file.turn(stop)

    def find(self, run_id: str, commit: CommitStarted) -> Verdict:
        if commit.receipt is None:
            return receipts.none_kept(self.file.spec.name)
        with closing(self.file.connect(writes=True)) as connection, self.file.errors():
            connection.change("BEGIN IMMEDIATE")
            found = connection.rows(f"SELECT 1 FROM {receipts.TABLE} WHERE run_id = ?", [run_id])
        return Landed() if found else NotLanded()

    def receipts(self) -> dict[str, int | None] | None:
        if not self.has_receipts():
            return None
        with self.file.reading(Stop(after=60)) as connection:
            return dict(connection.rows(f"SELECT run_id, rows_written FROM {receipts.TABLE}"))

    def clean_up(self, run_id: str, *, proven_absent: bool) -> None:
        # A killed writer leaves a journal, and read-only programs fail until it is rolled back.
        if Path(f"{self.file.path}-journal").exists() and not self.file.is_being_written():
            with self.file.reading(Stop(after=1)):
                pass

    def leftovers(self) -> list[str]:
        return []

    def has_receipts(self) -> bool:
        return receipts.TABLE in self.file.table_names()

    def create_receipts(self) -> None:
        with (
            closing(self.file.connect(writes=True)) as connection,
            self.lock(Stop()),
            self.file.errors(ErrorType.WRITE_FAILED),
        ):
            connection.change(self.receipts_ddl)

    def _check_overwrite(self, table: TableInfo) -> None:
        # A submit must not wait for another run's write. The run itself checks again.
        if not self.file.is_being_written():
            with self.file.reading(Stop(after=30)) as connection:
                sqlite_modes.check_overwrite(connection, table)

    def _table(self) -> TableInfo:
        return self.writable(look(self, self._find))

    def _find(self) -> TableInfo | None:
        exists = self.file.path.exists() and self.destination.schema in (None, SCHEMA)
        return self.file.table(self.destination.table or "") if exists else None

    def writable(self, table: TableInfo | None) -> TableInfo:
        name = self.destination.name
        if table is None:
            raise missing_table(name)
        if table.is_view:
            raise unresolved(name, "it is a view")
        return table

    def _columns(
        self, table: TableInfo, schema: pa.Schema, *, is_whole_row: bool = True
    ) -> list[Column]:
        matched = fit.match(
            schema, slots(table), self.destination.name, ignore_case=True, is_whole_row=is_whole_row
        )
        return [table.column(slot.name) for slot in matched]


class _Transaction:
    def __init__(
        self,
        sink: SqliteSink,
        run_id: str,
        write: Callable[[Connection, TableInfo], int],
        stop: Stop,
        *,
        leaves_nothing: bool = False,
    ) -> None:
        self._sink, self._run_id, self._write, self._stop = sink, run_id, write, stop
        self._leaves_nothing, self._is_committed = leaves_nothing, False
        self.resources = ExitStack()

    def prepare(self) -> CommitStarted:
        file = self._file = self._sink.file
        self._inode = file.inode()
        lent = file.writing(may_keep=lambda: self._leaves_nothing and self._is_committed)
        connection = self._connection = self.resources.enter_context(lent)
        with file.errors(ErrorType.WRITE_FAILED), self._stop.interrupts(connection.interrupt):
            connection.change("BEGIN IMMEDIATE")
            table = self._sink.writable(
                file.table_in(connection, self._sink.destination.table or "")
            )
            rows = self._write(connection, table)
            if not connection.rows(_HAS_RECEIPTS):
                return CommitStarted(rows)
            connection.change(
                f"INSERT INTO {receipts.TABLE} {receipts.COLUMNS} VALUES (?, ?, ?, ?)",
                receipts.row(self._run_id, self._sink.destination.name, rows),
            )
        return CommitStarted(rows, {"table": receipts.TABLE})

    def commit(self) -> None:
        file = self._file
        try:
            if file.inode() != self._inode:  # SQLite would commit to a file that has no name.
                raise file.spec.outage(f"{file.path} was replaced during the write; try again")
        except SkardiError as error:
            raise CommitRefused(error) from None
        try:
            self._connection.change("COMMIT")
            self._is_committed = True
        except SqliteError as error:
            cause = file.translate(error, ErrorType.WRITE_FAILED)
            with suppress(SqliteError):
                self._connection.change("ROLLBACK")  # Works only if the transaction is still open.
                raise CommitRefused(cause) from error
            raise cause from error
        file.checkpoint_if_due(self._connection)

    def close(self) -> None:
        self.resources.close()
