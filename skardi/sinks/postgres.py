"""Postgres as a destination. Its receipts table is optional: a transaction's id mostly serves."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from skardi.columns import exact
from skardi.databases import receipts
from skardi.databases.postgres import catalog
from skardi.databases.postgres.link import PostgresLink
from skardi.databases.postgres.merging import PostgresMerging
from skardi.databases.postgres.server import Postgres
from skardi.databases.statements import Statement
from skardi.databases.tables import Column, ServerTable
from skardi.domain.specs import TableName, WriteMode
from skardi.sinks import server_modes
from skardi.sinks.protocol import Keyed, Matching, Staged
from skardi.sinks.refusals import not_transactional
from skardi.sinks.server import ServerSink
from skardi.system.stop import Stop

log = logging.getLogger(__name__)


class PostgresSink(ServerSink):
    SERVER = Postgres
    MERGING = PostgresMerging
    RECEIPTS_TABLE_IS_OPTIONAL = True
    server: Postgres

    @property
    def receipts_ddl(self) -> str:
        table = self.server.qualified(TableName(self.server.receipts_schema, receipts.TABLE))
        return receipts.DDL.replace(receipts.TABLE, table % ())

    def has_receipts(self) -> bool:
        with self.server.briefly() as link:
            return self.server.receipts_table(link) is not None

    def receipts(self) -> dict[str, int | None] | None:
        with self.server.lease(Stop()) as link:
            if (table := self.server.receipts_table(link)) is None:
                return None
            sql = f"SELECT run_id::text, rows_written FROM {self.server.qualified(table)}"
            return dict(link.rows(sql))

    def create_receipts(self) -> None:
        with self.server.lease(Stop(), writes=True) as link:
            link.change(self.receipts_ddl.replace("%", "%%"))
        if not self.has_receipts():
            raise self.server.spec.error(
                f"{receipts.TABLE} exists, but this login cannot use it; it must be an ordinary "
                "table without row security, on which the login has SELECT and INSERT"
            )

    def stage(
        self, run_id: str, schema: pa.Schema, batches: Iterable[pa.RecordBatch], stop: Stop
    ) -> Staged:
        if self._is_job or not self._is_pooled(stop):
            return super().stage(run_id, schema, batches, stop)
        # The query may need a session of the same pool, so it runs before the write takes one.
        with closing(server_modes.spooled(batches)) as spool:
            return super().stage(run_id, schema, spool, stop)

    def _is_pooled(self, stop: Stop) -> bool:
        with self.server.lease(stop, writes=True) as link:
            return link.is_pooled

    def write_receipt(self, link: PostgresLink, run_id: str, rows: int) -> Mapping[str, Any] | None:
        # A writer's lock does not keep a partition from being attached while the rows are sent.
        self._refuse_foreign_child(*catalog.foreign_child(link, self._name))
        return self.server.write_receipt(link, run_id, self.destination.name, rows, self._name)

    def _writable(self, table: ServerTable | None) -> ServerTable:
        table = super()._writable(table)
        self._refuse_foreign_child(table.foreign_child, is_partition=False)
        return table

    def _refuse_foreign_child(self, child: str | None, is_partition: bool) -> None:
        """Refuse a write that can reach a foreign table, whose server commits separately."""
        only_inserts = self.destination.mode in (WriteMode.APPEND, "insert")
        if child is not None and (is_partition or not only_inserts):
            role = "partition" if is_partition else "child table"
            why = f"its {role} '{child}' is a foreign table"
            raise not_transactional(self.destination.name, why)

    def _statement(
        self, table: ServerTable, columns: Sequence[Column], rows: Matching | Keyed | None
    ) -> Statement:
        statement = super()._statement(table, columns, rows)
        if rows is None and self._is_job and any(c.is_always_identity for c in columns):
            # A job loads ids as COPY does, also where it cannot use COPY.
            head, _, marks = statement.sql.rpartition(" VALUES ")
            return Statement(f"{head} OVERRIDING SYSTEM VALUE VALUES {marks}")
        return statement

    def _insert(
        self,
        link: Any,
        columns: Sequence[Column],
        stop: Stop,
        table: ServerTable,
        batches: Iterable[pa.RecordBatch],
    ) -> int:
        if not self._is_job:
            if any(column.is_always_identity for column in columns):
                table = replace(table, takes_bulk=False)  # COPY would take what INSERT refuses.
            return super()._insert(link, columns, stop, table, batches)
        ends: dict[int, list[int]] = {
            place: []
            for place, column in enumerate(columns)
            if column.has_default and pa.types.is_integer(column.type)
        }
        written = super()._insert(link, columns, stop, table, _noting_ends(batches, ends))
        for place, values in ends.items():
            if values:
                self._warn_of_sequence(link, columns[place].name, *values)
        return written

    def _warn_of_sequence(self, link: PostgresLink, column: str, least: int, most: int) -> None:
        """Warn if the column's sequence will later give out a value that this job loads."""
        if (sequence := catalog.sequence(link, self._name, column)) is None:
            return
        ascends = sequence.step > 0
        if sequence.next_value > most if ascends else sequence.next_value < least:
            return
        furthest, end = ("greatest", "max") if ascends else ("least", "min")
        literal = "'" + sequence.name.replace("'", "''") + "'"
        remedy = (
            f"SELECT setval({literal}, {furthest}(nextval({literal}), "
            f"{end}({catalog.quote(column) % ()}))) FROM {catalog.qualified(self._name) % ()}"
        )
        log.warning(
            f"'{self.destination.name}': the job gives its own values to the column '{column}', "
            f"and the sequence {sequence.name} is behind them, so a later insert may clash; "
            f"once the run has succeeded, move it on with: {remedy}"
        )


def _noting_ends(
    batches: Iterable[pa.RecordBatch], ends: dict[int, list[int]]
) -> Iterator[pa.RecordBatch]:
    """Pass the batches on, and keep the least and the greatest integer of each listed column."""
    for batch in batches:
        for place, known in ends.items():
            values = exact.to_plain(batch.column(place))
            if pa.types.is_integer(values.type) and values.null_count < len(values):
                seen = [*known, *pc.min_max(values).as_py().values()]
                known[:] = min(seen), max(seen)
        yield batch
