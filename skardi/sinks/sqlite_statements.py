"""The INSERT, UPDATE and DELETE of a write to SQLite. Each returns the rows that it changed."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import TypeVar

import pyarrow as pa

from skardi.columns.exact import to_plain
from skardi.columns.scans import Scan, tests_in
from skardi.columns.types import quote
from skardi.databases.spool import Spool
from skardi.databases.sqlite.columns import Column, TableInfo
from skardi.databases.sqlite.drivers import Connection
from skardi.databases.sqlite.reading import refuse_misfits
from skardi.databases.sqlite.spelling import SqliteSpelling
from skardi.databases.sqlite.writing import to_stored
from skardi.databases.statements import Statement, condition
from skardi.domain.errors import ErrorType, SkardiError
from skardi.sinks.protocol import Keyed, Matching
from skardi.sinks.refusals import rows_dropped
from skardi.system.ahead import map_ahead
from skardi.system.scope import ScanScope
from skardi.system.stop import Stop

Item = TypeVar("Item")

_FEW_ROWS, _MOST_ABREAST, _MOST_PARAMETERS = 1000, 16, 999


class StoredRows(Spool):
    """They come out as SQLite will store them, converted while it inserts the batch before."""

    def __init__(self, batches: Iterable[pa.RecordBatch], columns: Sequence[Column]) -> None:
        self._columns, self._names = columns, [str(number) for number in range(len(columns))]
        super().__init__(
            pa.record_batch(list(map(to_plain, b.columns)), self._names) for b in batches
        )

    def __iter__(self) -> Iterator[pa.RecordBatch]:
        return self.mapped(lambda batch: batch)

    def as_given(self) -> Iterator[pa.RecordBatch]:
        return super().__iter__()

    def mapped(self, change: Callable[[pa.RecordBatch], Item]) -> Iterator[Item]:
        def stored(batch: pa.RecordBatch) -> Item:
            arrays = list(map(to_stored, batch.columns, self._columns))
            return change(pa.record_batch(arrays, self._names))

        return (map_ahead if self.rows > _FEW_ROWS else map)(stored, self.as_given())


def insert(
    connection: Connection,
    table: TableInfo,
    columns: Sequence[Column],
    spool: StoredRows,
    stop: Stop,
) -> int:
    """Several rows to a statement, which is faster."""
    # Foreign keys are checked at a statement's end, so a row's fate would depend on its place.
    has_keys = "REFERENCES" in table.definition.upper()
    count = 1 if has_keys else min(_MOST_ABREAST, _MOST_PARAMETERS // len(columns))
    one = statement(table, columns, None).sql
    several = one + f", ({', '.join('?' * len(columns))})" * (count - 1)
    written = 0
    for abreast, rest in spool.mapped(partial(_abreast, count)):
        written += for_each(connection, several, abreast, stop)
        written += for_each(connection, one, [rest], stop)
    if written != spool.rows:
        raise rows_dropped(table.name, written, spool.rows)
    return written


def _abreast(count: int, batch: pa.RecordBatch) -> tuple[list[pa.RecordBatch], pa.RecordBatch]:
    """Its rows side by side in their order, if it has enough; and those that are left over."""
    if count < 2 or batch.num_rows < _FEW_ROWS:
        return [], batch
    end = batch.num_rows - batch.num_rows % count
    lanes = (batch.take(pa.arange(lane, end, count)) for lane in range(count))
    arrays = [cells for lane in lanes for cells in lane.columns]
    return [pa.record_batch(arrays, [""] * len(arrays))], batch.slice(end)


def edit_matching(
    connection: Connection, table: TableInfo, columns: Sequence[Column], rows: Matching
) -> int:
    tested = tuple({test.column for test in tests_in(rows.filter)})
    refuse_misfits(connection, table, Scan(tested, rows.filter))
    sent = statement(table, columns, rows)
    return connection.change(sent.sql, sent.parameters)


def edit_keyed(
    connection: Connection,
    table: TableInfo,
    columns: Sequence[Column],
    rows: Keyed,
    scope: ScanScope,
) -> int:
    with closing(StoredRows(rows.select(scope), [*columns, *map(table.column, rows.key)])) as spool:
        keys = (cells for batch in spool.as_given() for cells in batch.columns[len(columns) :])
        if any(cells.null_count for cells in keys):
            message = f"a row of '{table.name}' has NULL in its key, so it cannot be told apart"
            raise SkardiError(ErrorType.CONSTRAINT_VIOLATION, message)
        # One statement would be checked at its end, and these are many.
        connection.change("PRAGMA defer_foreign_keys = ON")
        return for_each(connection, statement(table, columns, rows).sql, spool, scope.stop)


def statement(
    table: TableInfo, columns: Sequence[Column], rows: Matching | Keyed | None
) -> Statement:
    name, names = quote(table.name), [quote(column.name) for column in columns]
    if rows is None:
        marks = ", ".join("?" * len(names))
        return Statement(
            f"{strict('INSERT', table)} INTO {name} ({', '.join(names)}) VALUES ({marks})"
        )
    settings = ", ".join(f"{each} = ?" for each in names)
    head = f"{strict('UPDATE', table)} {name} SET {settings}" if names else f"DELETE FROM {name}"
    if isinstance(rows, Keyed):
        # The first test can use the key's index, whatever its collation. The second is exact.
        numbered = enumerate(map(quote, rows.key), start=len(names) + 1)
        tests = (f"{key} = ?{n} AND {key} COLLATE BINARY = ?{n}" for n, key in numbered)
        return Statement(f"{head} WHERE {' AND '.join(tests)}")
    where = condition(rows.filter, SqliteSpelling(table))
    if not where.is_exact:
        raise SkardiError(ErrorType.WRITE_FAILED, f"'{table.name}' changed during the write")
    values = [to_stored(v, c)[0].as_py() for v, c in zip(rows.values, columns, strict=True)]
    return Statement(f"{head} WHERE {where.sql}", (*values, *where.parameters))


def strict(verb: str, table: TableInfo) -> str:
    # A table's own ON CONFLICT would drop or replace rows in silence. Elsewhere OR ABORT is left
    # out, since it would also override the clauses in the table's triggers.
    overrides = re.search(
        r"\bCONFLICT\W+(IGNORE|REPLACE|FAIL|ROLLBACK)\b", table.definition, re.IGNORECASE
    )
    return f"{verb} OR ABORT" if overrides else verb


def for_each(
    connection: Connection, sql: str, batches: Iterable[pa.RecordBatch], stop: Stop
) -> int:
    changed = 0
    for batch in batches:
        stop.check()
        changed += connection.change_each(sql, batch) if batch.num_rows else 0
    return changed
