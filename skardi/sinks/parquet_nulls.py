"""Fitting rows to a table whose structs have required fields.

The fields of a NULL struct have no values. Arrow may mark them as NULL too, and then refuses to
cast or write them as required fields.
"""

import pyarrow as pa
from pyarrow import types as t

from skardi.columns import exact
from skardi.columns.types import is_list
from skardi.domain.errors import ErrorType, SkardiError


def in_shape(batch: pa.RecordBatch, schema: pa.Schema) -> pa.RecordBatch:
    """Convert a batch as `exact.in_shape` does, and allow NULL structs with required fields."""
    strict = {field.name for field in schema if _has_required_struct_field(field.type)}
    if not strict:
        return exact.in_shape(batch, schema)
    loose = pa.schema(f.with_type(_all_optional(f.type)) if f.name in strict else f for f in schema)
    arrays = [
        _rebuilt(values, field, 0, field.name) if field.name in strict else values
        for values, field in zip(exact.in_shape(batch, loose).columns, schema, strict=True)
    ]
    return pa.record_batch(arrays, schema=schema)


def _has_required_struct_field(kind: pa.DataType) -> bool:
    if t.is_map(kind):
        return any(map(_has_required_struct_field, (kind.key_type, kind.item_type)))
    if is_list(kind):
        return _has_required_struct_field(kind.value_type)
    return bool(t.is_struct(kind)) and any(
        not field.nullable or _has_required_struct_field(field.type) for field in kind
    )


def _all_optional(kind: pa.DataType) -> pa.DataType:
    if t.is_map(kind):
        return pa.map_(_all_optional(kind.key_type), _all_optional(kind.item_type))
    if is_list(kind):
        list_of = pa.large_list if t.is_large_list(kind) else pa.list_
        return list_of(_all_optional(kind.value_type))
    if t.is_struct(kind):
        return pa.struct([(field.name, _all_optional(field.type)) for field in kind])
    return kind


def _rebuilt(values: pa.Array, field: pa.Field, inherited_nulls: int, column: str) -> pa.Array:
    """Give the values the field's type. `inherited_nulls` of them are in NULL structs."""
    kind = field.type
    if not field.nullable and values.null_count > inherited_nulls:
        message = f"column '{column}': the dataset takes no NULL in its field '{field.name}'"
        raise SkardiError(ErrorType.CONSTRAINT_VIOLATION, message, {"column": column})
    children = None
    if t.is_nested(kind):
        values = values.take(pa.arange(0, len(values)))  # Drops items that no list refers to.
        parts = values.flatten() if t.is_struct(kind) else [values.values]
        nulls = values.null_count if t.is_struct(kind) else 0
        children = [_rebuilt(part, kind.field(n), nulls, column) for n, part in enumerate(parts)]
    validity, *others = values.buffers()[: kind.num_buffers]
    buffers = [validity if field.nullable else None, *others]
    return pa.Array.from_buffers(kind, len(values), buffers, -1, values.offset, children)
