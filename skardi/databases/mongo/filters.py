"""A filter as a query of MongoDB, as far as that means the same.

Every value stands under an operator of ours, so none can become one. A query may match a value
that does not fit its column, such as an array of the value asked for; reading it is then an error.
"""

import math
from datetime import datetime
from typing import Any

import pyarrow as pa

from skardi.columns.scans import AllOf, AnyOf, Filter, Op, Test, tests_in
from skardi.databases.mongo import uuids
from skardi.databases.mongo.layout import ID, Layout
from skardi.databases.mongo.values import MOMENT, Column, Document, Form, decimal128, object_id

_MOST_TESTS, _MOST_VALUES = 200, 10_000
_RANGES = {Op.LT: "$lt", Op.LE: "$lte", Op.GT: "$gt", Op.GE: "$gte"}
_NUMBERS = ("int", "long", "double", "decimal")
_OWN_TYPES = {
    pa.string(): ("string",),
    pa.bool_(): ("bool",),
    pa.binary(): ("binData",),
    MOMENT: ("date",),
}
_TYPES = (*_NUMBERS, "string", "objectId", "bool", "binData", "date", "timestamp", "object")


def query(wanted: Filter, layout: Layout) -> tuple[Document, bool]:
    """And whether it is exact. If not, it matches more."""
    sizes = [len(test.values) for test in tests_in(wanted)]
    if len(sizes) > _MOST_TESTS or sum(sizes) > _MOST_VALUES:
        return {}, False
    return _query(wanted, layout)


def _query(wanted: Filter, layout: Layout) -> tuple[Document, bool]:
    match wanted:
        case Test():
            found = _test(wanted, layout)
            if found and wanted.op in (Op.EQ, Op.IN, *_RANGES):
                # MongoDB compares within a type, and would pass over a misfit in silence.
                misfits = _other_types(layout.columns[wanted.column])
                found = {"$or": [found, {wanted.column: {"$type": misfits}}]}
            return found or {}, found is not None
        case AllOf(()):
            return {}, True
        case AnyOf(()):
            return {ID: {"$in": []}}, True
        case AllOf(parts) | AnyOf(parts):
            queries, exact = zip(*(_query(part, layout) for part in parts), strict=True)
            return {"$and" if isinstance(wanted, AllOf) else "$or": list(queries)}, all(exact)
    return {}, False


def _test(test: Test, layout: Layout) -> Document | None:
    name, op, column = test.column, test.op, layout.columns[test.column]
    if not column.is_addressable:
        return None
    if op in (Op.IS_NULL, Op.IS_NOT_NULL):
        # An array that holds a null would pass for one.
        is_null = {name: {"$eq": None, "$not": {"$type": "array"}}}
        return is_null if op is Op.IS_NULL else {"$nor": [is_null]}
    if column.form is Form.UUID and not op.needs_order:
        # As text it would equal nothing, and the caller would conclude that there is no such row.
        for text in filter(uuids.is_misspelt, test.values):
            raise column.not_a_uuid(text)
    if column.form is Form.JSON or (column.type == pa.string() and not layout.compares_bytes):
        return None
    try:
        values = [stored for value in test.values for stored in _stored(value, column)]
    except (ValueError, ArithmeticError):
        return None
    if op in (Op.EQ, Op.IN):
        return {name: {"$eq": values[0]} if len(values) == 1 else {"$in": values}}
    if op in (Op.NE, Op.NOT_IN):
        return {name: {"$nin": [*values, None]}}
    if column.form is Form.OBJECT_ID or column.uuids or column.type == pa.binary():
        return None  # It orders ids apart from text, and bytes by their length first.
    within = {name: {_RANGES[op]: values[0]}}
    if column.type == pa.float64() and op in (Op.GT, Op.GE):
        return {"$or": [within, {name: {"$eq": math.nan}}]}  # DataFusion's greatest number.
    return within


def _other_types(column: Column) -> list[str]:
    """Not `array`, which no index can look up. Its elements are tested."""
    own = set(_OWN_TYPES.get(column.type, _NUMBERS))
    if column.form in (Form.OBJECT_ID, Form.UUID):
        own.add("objectId")
    if column.uuids:
        own.add("binData")
    return [name for name in _TYPES if name not in own]


def _stored(value: Any, column: Column) -> list[Any]:
    """Each value that reads as this one."""
    if column.form in (Form.OBJECT_ID, Form.UUID) and (found := object_id(value)):
        return [found, value]
    if column.uuids:
        return [*column.uuids.stored(value), value]
    if pa.types.is_decimal(column.type):
        return [decimal128(value)]
    if isinstance(value, datetime) and value.microsecond % 1000:
        raise ValueError
    if isinstance(value, int) and not -(2**63) <= value < 2**63:
        raise ValueError
    return [value]
