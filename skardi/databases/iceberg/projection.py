"""Converting the columns of an Iceberg data file to the table's current schema, by field id.

pyiceberg's own conversion turns a NULL list or map of structs into an empty one.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa
from pyarrow import types as t
from pyiceberg.io.pyarrow import schema_to_pyarrow
from pyiceberg.schema import promote
from pyiceberg.types import (
    IcebergType,
    ListType,
    MapType,
    NestedField,
    StructType,
)

from skardi.columns import exact


class Projection:
    def __init__(
        self,
        stored: Sequence[NestedField],
        wanted: Sequence[NestedField],
        partition_values: Mapping[int, Any],
    ) -> None:
        """`partition_values` are by field id, and stand in for columns that the file lacks."""
        self._stored, self._wanted, self._partition_values = stored, wanted, partition_values

    def apply(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        columns = dict(zip(batch.schema.names, batch.columns, strict=True))
        found = {field.field_id: (field, columns[field.name]) for field in self._stored}
        arrays = [self._field(field, found, len(batch), field.name) for field in self._wanted]
        return pa.record_batch(arrays, names=[field.name for field in self._wanted])

    def _field(
        self,
        wanted: NestedField,
        found: Mapping[int, tuple[NestedField, pa.Array]],
        rows: int,
        column: str,
    ) -> pa.Array:
        if wanted.field_id in found:
            stored, values = found[wanted.field_id]
            return self._converted(values, stored.field_type, wanted.field_type, column)
        kind = _arrow_type(wanted.field_type)
        constant = self._partition_values.get(wanted.field_id, wanted.initial_default)
        if constant is not None:
            return pa.repeat(pa.scalar(constant, kind), rows)
        if wanted.required:
            raise ValueError(f"a data file lacks the required field '{wanted.name}'")
        return pa.nulls(rows, kind)

    def _converted(
        self, values: pa.Array, stored: IcebergType, wanted: IcebergType, column: str
    ) -> pa.Array:
        if isinstance(wanted, StructType) and isinstance(stored, StructType):
            return self._struct(values, stored.fields, wanted.fields, column)
        if isinstance(wanted, ListType) and isinstance(stored, ListType):
            if t.is_fixed_size_list(values.type):
                values = values.cast(pa.list_(values.type.value_field))
            items = self._converted(values.values, stored.element_type, wanted.element_type, column)
            list_of = pa.large_list if t.is_large_list(values.type) else pa.list_
            return _with_items(values, list_of(items.type), items)
        if isinstance(wanted, MapType) and isinstance(stored, MapType):
            keys = self._converted(values.keys, stored.key_type, wanted.key_type, column)
            items = self._converted(values.items, stored.value_type, wanted.value_type, column)
            kind = pa.map_(keys.type, items.type)
            entries = pa.StructArray.from_arrays([keys, items], fields=list(kind.field(0).type))
            return _with_items(values, kind, entries)
        if stored == wanted and not t.is_timestamp(values.type):  # Its unit may differ.
            return values
        # Spark's INT96 timestamps do not say whether they have a zone.
        if not (t.is_timestamp(values.type) and t.is_timestamp(_arrow_type(wanted))):
            promote(stored, wanted)  # Raises unless the format allows this change of type.
        return exact.cast(values, _arrow_type(wanted), column)

    def _struct(
        self,
        values: pa.StructArray,
        stored: Sequence[NestedField],
        wanted: Sequence[NestedField],
        column: str,
    ) -> pa.Array:
        found = {field.field_id: (field, values.field(field.name)) for field in stored}
        arrays = [self._field(field, found, len(values), column) for field in wanted]
        names = [field.name for field in wanted]
        return pa.StructArray.from_arrays(arrays, names, mask=values.is_null())


def _arrow_type(kind: IcebergType) -> pa.DataType:
    return schema_to_pyarrow(kind, include_field_ids=False)


def _with_items(lists: pa.Array, kind: pa.DataType, items: pa.Array) -> pa.Array:
    """Build a list or map array that has the NULLs and offsets of `lists`, and other items."""
    buffers = lists.buffers()[:2]
    return pa.Array.from_buffers(kind, len(lists), buffers, offset=lists.offset, children=[items])
