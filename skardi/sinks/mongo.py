"""A pipeline's write to MongoDB, worked out as one change for each document."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import bson
import pyarrow as pa

from skardi.columns import fit
from skardi.columns.scans import NEVER, Op, Scan, Test, tests_in
from skardi.databases.mongo import filters
from skardi.databases.mongo.collection import Collection, keys_of
from skardi.databases.mongo.layout import ID, Layout
from skardi.databases.mongo.values import CODEC, MOMENT, Column, Document, Form, as_json
from skardi.databases.seen import Seen
from skardi.databases.statements import Statement
from skardi.domain.errors import ErrorType
from skardi.domain.specs import Destination, SourceSpec
from skardi.sinks.deferred import Change, Deferred, DeferredSink, violation
from skardi.sinks.mongo_sending import Sending
from skardi.sinks.protocol import Edit, Keyed, Matching, Shape, Staged
from skardi.sinks.refusals import unresolved
from skardi.system.scope import ScanScope
from skardi.system.stop import Stop

_MOST_BYTES, _KEYS_AT_ONCE = 16 * 1024 * 1024, 1000
_TAKE_FRESH_IDS = (Form.OBJECT_ID, Form.UUID, Form.JSON)


class MongoSink(DeferredSink):
    NO_PROOF = "MongoDB keeps no receipts, and a server that is no replica set may hold some rows"

    def __init__(self, spec: SourceSpec, destination: Destination) -> None:
        self._spec, self._name = spec, destination.name
        self._collection = Collection(spec, is_destination=True)

    def shape(self) -> Shape:
        key, layout = self._collection.key, self._layout()
        origin = _origin_of_ids(layout, key)
        slots = [
            fit.Slot(column.name, column.type, column.is_required or column.name == origin)
            for column in layout.columns.values()
            if column.is_addressable and (column.name != ID or ID in (key, origin))
        ]
        return Shape(slots, (ID,), is_deferred=True, fixed=(key, ID))

    def check(self, schema: pa.Schema) -> None:
        fit.match(schema, self.shape().slots, self._name)

    def statement(self, schema: pa.Schema, edit: Edit | None) -> Statement:
        head, fields = f"db.{self._collection.name}", ", ".join(schema.names)
        if edit is None:
            return Statement(f"{head}.insertMany, of documents with {fields}")
        text = f"{head}.updateOne, setting {fields}," if fields else f"{head}.deleteOne"
        if isinstance(edit.rows, Keyed):
            return Statement(f"{text} for each selected _id, unless its document has changed")
        query, _ = filters.query(edit.rows.filter, self._layout())
        return Statement(f"{text} for each _id that matches {as_json(query)}")

    def stage(
        self, run_id: str, schema: pa.Schema, batches: Iterable[pa.RecordBatch], stop: Stop
    ) -> Staged:
        layout = self._layout()
        changes = partial(self._new, layout, batches, stop)
        return Deferred(self._spec, changes, Sending(self._collection, layout, None))

    def stage_edit(self, run_id: str, edit: Edit, stop: Stop) -> Staged:
        layout, rows = self._layout(), edit.rows
        columns = self._columns(layout, edit.schema)
        changes = (
            partial(self._selected, columns, rows, stop)
            if isinstance(rows, Keyed)
            else partial(self._matching, layout, columns, rows, stop)
        )
        return Deferred(self._spec, changes, Sending(self._collection, layout, edit))

    def _layout(self) -> Layout:
        layout = self._collection.describe()
        if layout.is_view:
            raise unresolved(self._name, "it is a view")
        return layout

    def _columns(self, layout: Layout, schema: pa.Schema) -> list[Column]:
        if not set(schema.names) <= set(layout.columns):
            raise self._spec.error("its columns changed during the write", ErrorType.WRITE_FAILED)
        return [layout.columns[name] for name in schema.names]

    def _new(
        self, layout: Layout, batches: Iterable[pa.RecordBatch], stop: Stop
    ) -> Iterator[Change]:
        key = self._collection.key
        origin = _origin_of_ids(layout, key)
        with closing(Seen()) as seen:
            for batch in batches:
                stop.check()
                columns = self._columns(layout, batch.schema)
                rows = _rows(columns, batch.columns)
                if key in batch.schema.names:
                    self._refuse_taken(layout, batch[key], seen, stop)
                if origin is not None and batch[origin].null_count:
                    raise violation(self._spec, origin, None)
                for row in rows:
                    cells = zip(columns, row, strict=True)
                    document = {c.name: v for c, v in cells if v is not None or c.takes_null}
                    own = _fresh_id(layout) if origin is None else document[origin]
                    yield b"", self._encoded({ID: own, **document})

    def _refuse_taken(self, layout: Layout, keys: pa.Array, seen: Seen, stop: Stop) -> None:
        """Before anything is sent, since a duplicate would otherwise stop the write part-way."""
        column = layout.columns[self._collection.key]
        keys = keys.cast(column.type)
        if column.form is Form.UUID:  # It may have been given in Extended JSON.
            keys = column.read(column.written(keys))
        values = _key_values(column, keys)
        for key, value in zip(keys_of(keys), values, strict=True):
            if value is None or not seen.add(key):
                raise violation(self._spec, column.name, value)
        for start in range(0, len(keys), _KEYS_AT_ONCE):
            some = values[start : start + _KEYS_AT_ONCE]
            scan = Scan((column.name,), Test(column.name, Op.IN, tuple(some)))
            for batch in self._collection.read(layout, scan, ScanScope(stop)):
                if taken := set(some).intersection(_key_values(column, batch[0])):
                    raise violation(self._spec, column.name, taken.pop())

    def _matching(
        self, layout: Layout, columns: Sequence[Column], rows: Matching, stop: Stop
    ) -> Iterator[Change]:
        if rows.filter == NEVER:  # The values were never worked out, and must not be judged.
            return
        query, is_exact = filters.query(rows.filter, layout)
        if not is_exact:
            raise self._spec.error("its columns changed during the write", ErrorType.WRITE_FAILED)
        update = self._update(columns, _rows(columns, rows.values)[0] if columns else ())
        # The tested columns are read, so that a misfit in one is an error, as in a SELECT.
        names = dict.fromkeys([ID, *(test.column for test in tests_in(rows.filter))])
        scan = Scan((*names,), rows.filter)
        for documents, _ in self._collection.documents(layout, scan, ScanScope(stop)):
            for document in documents:
                yield bson.encode({"$and": [{ID: {"$eq": document[ID]}}, query]}), update

    def _selected(self, columns: Sequence[Column], rows: Keyed, stop: Stop) -> Iterator[Change]:
        scope = ScanScope(stop)
        with closing(Seen()) as seen:
            scope.lend(self._collection.identity, seen)
            for batch in rows.select(scope):
                *values, ids = batch.columns
                new = _rows(columns, values) if columns else [()] * len(ids)
                for key, row in zip(keys_of(ids), new, strict=True):
                    states = [bson.decode(state, CODEC) for state in seen.states(key)]
                    if len({as_json(state[ID]) for state in states}) != 1:
                        problem = f"two documents have an _id that reads as {key.decode()}"
                        raise self._spec.error(problem, ErrorType.WRITE_FAILED)
                    same = [{name: {"$eq": v} for name, v in each.items()} for each in states]
                    yield bson.encode({"$and": same}), self._update(columns, row)

    def _update(self, columns: Sequence[Column], row: Sequence[Any]) -> bytes:
        update: dict[str, Document] = {}
        for column, value in zip(columns, row, strict=True):
            operator = "$set" if value is not None or column.takes_null else "$unset"
            update.setdefault(operator, {})[column.name] = value
        return self._encoded(update)

    def _encoded(self, document: Document) -> bytes:
        encoded = bson.encode(document)
        if len(encoded) > _MOST_BYTES:
            problem = f"a row takes {len(encoded)} bytes, and a document holds at most 16 MiB"
            raise self._spec.error(problem, ErrorType.CONSTRAINT_VIOLATION)
        return encoded


def _origin_of_ids(layout: Layout, key: str) -> str | None:
    """The column that gives a new document its `_id`, where a fresh one would be a misfit."""
    ids, keys = layout.columns[ID], layout.columns[key]
    if ids.form in _TAKE_FRESH_IDS:
        return None
    return key if keys.type == ids.type and keys.form not in _TAKE_FRESH_IDS else ID


def _fresh_id(layout: Layout) -> bson.ObjectId | bson.Binary:
    ids = layout.columns[ID]
    return ids.uuids.fresh() if ids.uuids and ids.form is Form.UUID else bson.ObjectId()


def _key_values(column: Column, keys: pa.Array) -> list[Any]:
    """Convert keys to Python, whose own dates stop at the year 9999."""
    return column.written(keys) if column.type == MOMENT else list(keys.to_pylist())


def _rows(columns: Sequence[Column], arrays: Sequence[pa.Array]) -> list[tuple[Any, ...]]:
    return list(zip(*map(Column.written, columns, arrays), strict=True))
