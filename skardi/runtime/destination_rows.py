"""Reading back the rows that an incremental job's destination has from the watermark on."""

import hashlib
import json
import sqlite3
import weakref
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from skardi.columns import exact
from skardi.columns.rendering import text_cells
from skardi.columns.types import cast_expression, is_text, plain, quote, type_name
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.specs import Destination
from skardi.engine.inference import kind_named
from skardi.engine.parameters import Arguments
from skardi.runtime import cursors
from skardi.runtime.setup import Workbench
from skardi.system.scope import ScanScope
from skardi.system.stop import Stop

_UUID_LENGTH = 36


def read_back(
    bench: Workbench,
    stop: Stop,
    destination: Destination,
    fields: Sequence[pa.Field],
    floor: Any,
    limit: int | None = None,
) -> Iterator[pa.RecordBatch]:
    """Yield the rows whose cursor is NULL or from `floor` on, in the types that the query gives.

    The first of `fields` is the cursor. With a `limit`, these are the rows with the least cursors.
    """
    engine, cursor = bench.uncached_engine, fields[0]
    is_catalog = engine.catalog.spec((destination.source,)).is_catalog
    within = (destination.schema, destination.table) if is_catalog else ()
    reference = (destination.source, *filter(None, within))
    try:
        table = engine.catalog.find(reference).table.schema
    except SkardiError as error:
        if error.details.get("not_yet_created"):
            return
        raise
    stored, kind = [_stored_field(table, field.name) for field in fields], cursors.kind_of(cursor)
    values = [quote(field.name) for field in stored]
    if kind_named(type_name(plain(stored[0].type))) is not kind:  # SQLite keeps times as text.
        values[0] = cast_expression(stored[0].name, plain(cursor.type))
    selected = (f"{value} AS {quote(f.name)}" for value, f in zip(values, fields, strict=True))
    sql = (
        f"SELECT {', '.join(selected)} FROM {'.'.join(map(quote, reference))} "
        f"WHERE {values[0]} >= {{floor}} OR {values[0]} IS NULL"
    )
    query = bench.query(sql if limit is None else f"{sql} ORDER BY 1 LIMIT {{most}}")
    arguments = Arguments({"floor": floor, "most": limit}, {"floor": kind, "most": "integer"})
    schema = pa.schema((field.name, plain(field.type)) for field in fields)
    with engine.run(query, arguments, ScanScope(stop)) as rows:
        yield from (exact.in_shape(batch, schema) for batch in rows.batches)


def _stored_field(stored: pa.Schema, name: str) -> pa.Field:
    """Find the destination's column of that name, which SQLite and MySQL match in any case."""
    alike = [field for field in stored if field.name.lower() == name.lower()]
    if not alike:
        raise SkardiError(ErrorType.SCHEMA_MISMATCH, f"it shows no column '{name}'")
    return next((field for field in alike if field.name == name), alike[0])


def comparable_cells(values: pa.Array) -> list[str | None]:
    """Return values as text, without what a database respells: JSON, padding and a UUID's case."""
    cells = text_cells(values)
    return [cell and _canonical(cell) for cell in cells] if is_text(values.type) else cells


def _canonical(text: str) -> str:
    if text.lstrip().startswith(("{", "[")):
        with suppress(ValueError, RecursionError):
            return json.dumps(json.loads(text), sort_keys=True)
    return text.lower() if len(text) == _UUID_LENGTH else text.rstrip(" ")


class HeldRows:
    """Rows that a destination has, as digests in a temporary file, to match a run's rows with.

    A row's place is its cursor, with the columns that tell whose row it is. A row of the run and a
    row of the destination that have one place and no match may be one row that has changed.
    """

    def __init__(
        self, batches: Iterable[pa.RecordBatch], columns: Sequence[str], place: Sequence[str]
    ) -> None:
        """The first of `place` is the cursor."""
        self._columns, self._place = columns, place
        self.greatest: pa.Scalar | None = None
        self._file = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._file.close)
        self._file.executescript(
            "CREATE TABLE held (digest PRIMARY KEY, place, n DEFAULT 1) WITHOUT ROWID;"
            "CREATE TABLE unmatched (place PRIMARY KEY) WITHOUT ROWID"
        )
        for batch in batches:
            top = pc.max(batch[place[0]])
            if top.is_valid and (self.greatest is None or pc.greater(top, self.greatest).as_py()):
                self.greatest = top
            self._file.executemany(
                "INSERT INTO held VALUES (?, ?, 1) ON CONFLICT (digest) DO UPDATE SET n = n + 1",
                self._keys(batch),
            )

    def match(self, batch: pa.RecordBatch, *, are_new: bool) -> pa.BooleanArray:
        """Mark the rows that the destination has. Each of its rows answers for one of the run's."""
        cursor = batch[self._place[0]]
        in_range = cursor.is_null()
        if self.greatest is not None:
            in_range = pc.less_equal(cursor, self.greatest).fill_null(True)
        found, use_one = [], "UPDATE held SET n = n - 1 WHERE digest = ? AND n > 0"
        for digest, place in self._keys(batch.filter(in_range)):
            found.append(self._file.execute(use_one, (digest,)).rowcount > 0)
            if are_new and not found[-1]:
                self._file.execute("INSERT OR IGNORE INTO unmatched VALUES (?)", (place,))
        return pc.replace_with_mask(in_range, in_range, pa.array(found, pa.bool_()))

    def has_changed_rows(self) -> bool:
        """Whether a new row that found no match has the place of a row that nothing matched."""
        sql = "SELECT 1 FROM held JOIN unmatched USING (place) WHERE n > 0 LIMIT 1"
        return self._file.execute(sql).fetchone() is not None

    def _keys(self, rows: pa.RecordBatch) -> Iterator[tuple[bytes, bytes]]:
        cells = {name: comparable_cells(rows[name]) for name in self._columns}
        wholes, places = (
            zip(*(cells[name] for name in names), strict=True)
            for names in (self._columns, self._place)
        )
        return zip(map(_digest, wholes), map(_digest, places), strict=True)


def _digest(cells: Sequence[str | None]) -> bytes:
    return hashlib.blake2b(ascii(cells).encode(), digest_size=12).digest()
