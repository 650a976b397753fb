"""Scans of a Postgres table on the event loop, each with a check that the table is as it was."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import pyarrow as pa
from pyarrow import types as t

from skardi.columns.rendering import json_cells
from skardi.columns.scans import Scan
from skardi.databases.postgres import values
from skardi.databases.postgres.channel import Channel
from skardi.databases.postgres.spelling import PostgresSpelling
from skardi.databases.quick import Cells, Detour, Prepared, Stale, Values, resolved
from skardi.databases.statements import Statement
from skardi.databases.tables import Column, ServerTable
from skardi.domain.errors import SkardiError

# Any change to a column gives its row in the catalog a new xmin.
FINGERPRINT = """
    SELECT concat(max(attrelid), '/', sum(xmin::text::int8)) FROM pg_attribute
    WHERE attrelid = %s::regclass AND attnum > 0
"""

Texts = Sequence[bytes | None]
Reader = Callable[[Texts], list[Any]]


class PostgresScans:
    def __init__(
        self,
        channel: Channel,
        table: ServerTable,
        statement: Callable[[Scan], Statement],
        check: Statement,
        fingerprint: str,
    ) -> None:
        self._channel, self._statement = channel, statement
        self._check, self._fingerprint = check, fingerprint.encode()
        self._table, self._spelling = table, PostgresSpelling(table)

    def traits(self, text: str) -> Hashable:
        return self._spelling.traits(text)

    def prepare(self, scan: Scan) -> Prepared:
        if not (sent := self._statement(scan)).is_exact:
            raise Detour
        return partial(self._rows, sent, [_reader(self._table.column(n)) for n in scan.columns])

    async def _rows(self, prepared: Statement, readers: Sequence[Reader], given: Values) -> Cells:
        sent = Statement(prepared.sql, tuple(resolved(prepared.parameters, given)))
        # In this order, so that the scan's lock keeps the table as it is for the check.
        found, check = await self._channel.results(sent, self._check)
        if check.get_value(0, 0) != self._fingerprint:
            raise Stale
        cell, rows = found.get_value, range(found.ntuples)
        try:
            columns = [
                read([cell(row, place) for row in rows]) for place, read in enumerate(readers)
            ]
        except (SkardiError, ValueError):
            raise Detour from None
        return list(zip(*columns, strict=True))


def _reader(column: Column) -> Reader:
    if t.is_integer(column.type):
        return partial(_each, int)
    if t.is_float64(column.type):
        return partial(_each, float)
    if t.is_string(column.type):
        return partial(_each, bytes.decode)
    return lambda texts: json_cells(values.from_text(pa.array(texts, pa.string()), column))


def _each(parse: Callable[[bytes], Any], texts: Texts) -> list[Any]:
    return [None if text is None else parse(text) for text in texts]
