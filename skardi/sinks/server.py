"""A table of a database server as a destination: one transaction, streamed, with its receipt."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from functools import partial
from typing import Any, ClassVar

import pyarrow as pa

from skardi.columns import fit
from skardi.columns.scans import NEVER, Scan, tests_in
from skardi.databases.merging import Merging
from skardi.databases.server import DatabaseServer, Lent, Link
from skardi.databases.spool import Spool
from skardi.databases.statements import Statement, condition
from skardi.databases.tables import Column, ServerTable
from skardi.domain.decisions import Verdict
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.events import CommitStarted
from skardi.domain.specs import Destination, SourceSpec, TableName, WriteMode
from skardi.sinks import merge_keys, server_modes
from skardi.sinks.protocol import CommitRefused, Edit, Keyed, Matching, Shape, Staged
from skardi.sinks.refusals import missing_table, not_transactional, rows_dropped, unresolved
from skardi.system.looks import look
from skardi.system.scope import ScanScope
from skardi.system.stop import Stop


class ServerSink:
    IS_LAKE = False
    IGNORES_CASE = False
    SERVER: ClassVar[type[DatabaseServer[Any]]]
    MERGING: ClassVar[type[Merging[Any]]]

    def __init__(self, spec: SourceSpec, destination: Destination) -> None:
        self.server = self.SERVER(spec)
        self.destination = destination
        self._name = TableName(
            destination.schema or self.server.default_schema, destination.table or ""
        )

    def shape(self) -> Shape:
        table = self._table()
        return Shape(self._slots(table), table.key, self.IGNORES_CASE)

    def check(self, schema: pa.Schema) -> None:
        table = self._table()
        keys = merge_keys.places(self.destination, schema, ignore_case=self.IGNORES_CASE)
        columns = self._columns(table, schema, is_whole_row=True)
        if self.destination.mode not in (WriteMode.UPSERT, WriteMode.OVERWRITE):
            return
        with self.server.briefly() as link:
            merging = self.MERGING(self.server, link, table.name)
            if keys:
                server_modes.check_upsert(merging, self.destination.name, columns, keys)
            else:
                server_modes.check_overwrite(merging, self.destination.name)

    def stage(
        self, run_id: str, schema: pa.Schema, batches: Iterable[pa.RecordBatch], stop: Stop
    ) -> Staged:
        if self.destination.mode in (WriteMode.UPSERT, WriteMode.OVERWRITE):
            return self._stage_replacing(run_id, schema, batches, stop)

        def append(link: Link, table: ServerTable) -> int:
            columns = self._columns(table, schema, is_whole_row=True)
            return self._insert(link, columns, stop, table, batches)

        return self._staged(run_id, append, stop)

    def statement(self, schema: pa.Schema, edit: Edit | None) -> Statement:
        table = self._table()
        return self._statement(table, self._columns(table, schema), edit.rows if edit else None)

    def stage_edit(self, run_id: str, edit: Edit, stop: Stop) -> Staged:
        def change(link: Link, table: ServerTable) -> int:
            columns, rows = self._columns(table, edit.schema), edit.rows
            sent = self._statement(table, columns, rows)
            scope = ScanScope(stop)
            scope.lend(self.server.identity, Lent(link, table.name))
            if isinstance(rows, Matching):
                tested = [table.column(test.column) for test in tests_in(rows.filter)]
                # Each must be seen to hold booleans alone, as in a SELECT.
                if flags := tuple({c.name for c in tested if c.only_passes_for_boolean}):
                    deque(self.server.read(table, Scan(flags, rows.filter), scope), maxlen=0)
                return self.server.write(link, sent.sql, [sent.parameters], [*columns, *tested])
            with self.server.selecting_for(link):
                spool = Spool(rows.select(scope))
            with closing(spool):
                changed = self._for_each(
                    link, sent, spool, [*columns, *map(table.column, rows.key)]
                )
            if changed > spool.rows:
                problem = f"({', '.join(rows.key)}) is not the whole key, which the login must see"
                raise self.server.spec.error(problem, ErrorType.WRITE_FAILED)
            return changed

        return self._staged(run_id, change, stop, selects=isinstance(edit.rows, Keyed))

    def lock(self, stop: Stop) -> AbstractContextManager[str | None]:
        """None is needed. The open transaction holds the table, and `find` waits for its end."""
        return nullcontext()

    def find(self, run_id: str, commit: CommitStarted) -> Verdict:
        return self.server.find_receipt(run_id, commit.receipt)

    def receipts(self) -> dict[str, int | None] | None:
        return None

    def write_receipt(self, link: Any, run_id: str, rows: int) -> Mapping[str, Any] | None:
        """Do the last work of a write's transaction, and return what `find` will need."""
        return self.server.write_receipt(link, run_id, self.destination.name, rows)

    def hides_rows(self) -> bool:
        with self.server.briefly() as link:
            return self.MERGING(self.server, link, self._table().name).hides_rows()

    def clean_up(self, run_id: str, *, proven_absent: bool) -> None:
        """The database rolls back by itself."""

    def leftovers(self) -> list[str]:
        return []

    def _staged(
        self,
        run_id: str,
        write: Callable[[Link, ServerTable], int],
        stop: Stop,
        *,
        selects: bool = False,
    ) -> Staged:
        server = self.server
        with ExitStack() as held:
            link = held.enter_context(server.lease(Stop(), writes=True))
            with stop.interrupts(link.interrupt), server.errors(ErrorType.WRITE_FAILED):
                # The lock first, so that the table stays as it is described.
                server.begin(link, self._table(), selects=selects)
                rows = write(link, self._writable(server.describe(link, self._name)))
            return _Transaction(self, link, held.pop_all(), run_id, lambda: rows, stop)

    def _stage_replacing(
        self, run_id: str, schema: pa.Schema, batches: Iterable[pa.RecordBatch], stop: Stop
    ) -> Staged:
        server = self.server
        keys = merge_keys.places(self.destination, schema, ignore_case=self.IGNORES_CASE)
        with ExitStack() as held:
            spool = None if keys else held.enter_context(closing(server_modes.spooled(batches)))
            link = held.enter_context(server.lease(Stop(), writes=True))
            held.callback(link.close)
            with stop.interrupts(link.interrupt), server.errors(ErrorType.WRITE_FAILED):
                merging = self.MERGING(server, link, self._table().name)
                merging.begin()
                table = self._writable(server.describe(link, self._name))
                columns = self._columns(table, schema, is_whole_row=True)
                insert = partial(self._insert, link, columns, stop)
                if spool is None:
                    change = server_modes.upsert(merging, table, columns, keys, insert, batches)
                else:
                    change = server_modes.overwrite(merging, table, insert, spool)
            return _Transaction(self, link, held.pop_all(), run_id, change, stop)

    def _insert(
        self,
        link: Link,
        columns: Sequence[Column],
        stop: Stop,
        table: ServerTable,
        batches: Iterable[pa.RecordBatch],
    ) -> int:
        sent = 0

        def counted() -> Iterator[pa.RecordBatch]:
            nonlocal sent
            for batch in filter(len, batches):
                stop.check()
                sent += batch.num_rows
                yield batch

        source = counted()
        written = self.server.bulk_insert(link, table, columns, source)
        if written is None:
            written = self._for_each(link, self._statement(table, columns, None), source, columns)
        if written != sent and not self._lets_rules_decide(table):
            raise rows_dropped(self.destination.name, written, sent)
        return written

    def _lets_rules_decide(self, table: ServerTable) -> bool:
        """A pipeline's INSERT, like the database's own, reports the count that its rules leave."""
        return table.has_insert_rule and not self._is_job

    @property
    def _is_job(self) -> bool:
        return self.destination.mode in tuple(WriteMode)

    def _for_each(
        self,
        link: Link,
        sent: Statement,
        batches: Iterable[pa.RecordBatch],
        columns: Sequence[Column],
    ) -> int:
        changed = 0
        for batch in filter(len, batches):
            rows = list(zip(*map(self.server.parameters, batch.columns, columns), strict=True))
            changed += self.server.write(link, sent.sql, rows, columns)
        return changed

    def _statement(
        self, table: ServerTable, columns: Sequence[Column], rows: Matching | Keyed | None
    ) -> Statement:
        server = self.server
        name, names = server.qualified(table.name), [server.quote(c.name) for c in columns]
        if rows is None:
            marks = ", ".join(["%s"] * len(names))
            return Statement(f"INSERT INTO {name} ({', '.join(names)}) VALUES ({marks})")
        settings = ", ".join(f"{each} = %s" for each in names)
        head = f"UPDATE {name} SET {settings}" if names else f"DELETE FROM {name}"
        if isinstance(rows, Keyed):
            return Statement(
                f"{head} WHERE {' AND '.join(f'{server.quote(k)} = %s' for k in rows.key)}"
            )
        where = condition(rows.filter, server.spelling(table))
        if not where.is_exact:
            raise SkardiError(
                ErrorType.WRITE_FAILED, f"'{table.name.table}' changed during the write"
            )
        # Where no row can match, the values were never worked out, and must not be judged.
        pairs = zip(rows.values, columns, strict=True)
        values = [None if rows.filter == NEVER else server.parameters(v, c)[0] for v, c in pairs]
        return Statement(f"{head} WHERE {where.sql}", (*values, *where.parameters))

    def _table(self) -> ServerTable:
        return self._writable(look(self, lambda: self.server.table(self._name)))

    def _writable(self, table: ServerTable | None) -> ServerTable:
        name = self.destination.name
        if table is None:
            raise missing_table(name)
        if table.is_view:
            raise unresolved(name, "it is a view")
        if table.cannot_commit:
            raise not_transactional(name, table.cannot_commit)
        return table

    def _slots(self, table: ServerTable) -> list[fit.Slot]:
        return [
            fit.Slot(
                c.name,
                c.type,
                not (c.is_nullable or c.has_default),
                c.declared,
                partial(self.server.accepts, c),
            )
            for c in table.columns
            if not c.is_generated
        ]

    def _columns(
        self, table: ServerTable, schema: pa.Schema, *, is_whole_row: bool = False
    ) -> list[Column]:
        slots, name = self._slots(table), self.destination.name
        matched = fit.match(
            schema, slots, name, ignore_case=self.IGNORES_CASE, is_whole_row=is_whole_row
        )
        return [table.column(slot.name) for slot in matched]


class _Transaction:
    def __init__(
        self,
        sink: ServerSink,
        link: Link,
        lease: ExitStack,
        run_id: str,
        finish: Callable[[], int],
        stop: Stop,
    ) -> None:
        """`finish` does what is left of the write, and gives its rows."""
        self._sink, self._server = sink, sink.server
        self._link, self._lease, self._stop = link, lease, stop
        self._run_id, self._finish = run_id, finish
        self._is_open = True

    def prepare(self) -> CommitStarted:
        with (
            self._stop.interrupts(self._link.interrupt),
            self._server.errors(ErrorType.WRITE_FAILED),
        ):
            rows = self._finish()
            receipt = self._sink.write_receipt(self._link, self._run_id, rows)
        return CommitStarted(rows, receipt)

    def commit(self) -> None:
        with self._server.errors(ErrorType.WRITE_FAILED):
            refusal = self._server.commit(self._link)
        if refusal is not None:
            raise CommitRefused(self._server.translate(refusal, ErrorType.WRITE_FAILED))
        self._is_open = False

    def close(self) -> None:
        if self._is_open:
            self._link.close()
        self._lease.close()
