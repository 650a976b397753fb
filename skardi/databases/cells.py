"""Columns to and from the text in which database servers send and take them."""

import array
from collections.abc import Callable, Sequence
from decimal import Decimal

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types as t

from skardi.columns import exact
from skardi.columns.parsing import cast_text
from skardi.columns.rendering import iso_text
from skardi.columns.types import type_name
from skardi.databases.tables import Column

_ESCAPES = {"\\": "\\\\", "\t": "\\t", "\n": "\\n", "\r": "\\r"}
_TWO = pa.scalar(2, pa.int32())


def from_text(text: pa.Array, kind: pa.DataType, column: str, advice: str = "") -> pa.Array:
    """Numbers, booleans, dates and times. A timestamp with a zone and no offset is in UTC."""
    return exact.convert(text, _parser(kind), column, f"does not fit {type_name(kind)}{advice}")


def _parser(kind: pa.DataType) -> Callable[[pa.Array], pa.Array]:
    if t.is_time(kind):
        day = "1970-01-01 "
        return lambda text: (
            pc.binary_join_element_wise(day, text, "").cast(pa.timestamp("us")).cast(kind)
        )
    if t.is_timestamp(kind):
        return lambda text: text.cast(pa.timestamp("us")).cast(kind)
    return lambda text: cast_text(kind, text)


def to_text(values: pa.Array, column: Column, utc: str) -> pa.Array:
    """Scalars but bytes and spans of time. What the column would cut or round is an error."""
    kind, name = values.type, column.name
    if t.is_boolean(kind):
        values = values.cast(pa.int8())
    elif t.is_integer(kind) and t.is_integer(column.type):
        values = exact.cast(values, column.type, name)
    elif t.is_floating(kind):
        values = values.cast(pa.float64())
    elif t.is_decimal(kind):
        return exact.decimal_text(values)
    elif t.is_temporal(kind):
        return with_kept_digits(iso_text(values, " ", utc), column)
    text = values.cast(pa.string())
    if column.length is not None and t.is_string(column.type):
        is_long = pc.greater(pc.utf8_length(text), column.length)
        exact.refuse_where(is_long, text, name, f"is too long for {column.declared}")
    return text


def with_kept_digits(text: pa.Array, column: Column) -> pa.Array:
    """Of times, which a database would round in silence."""
    if not t.is_date(column.type):
        digits = 6 if column.digits is None else column.digits
        is_finer = pc.match_substring_regex(text, rf"\.\d{{{digits},}}[1-9]")
        exact.refuse_where(is_finer, text, column.name, f"is finer than {column.declared} keeps")
    return text


def seconds_text(count: int, digits: int) -> str:
    return f"{Decimal(count).scaleb(-digits):f}"


def hex_of(values: pa.Array) -> pa.Array:
    values = pa.concat_arrays([values.cast(pa.binary())])
    validity, _, data = values.buffers()
    offsets = pc.multiply_checked(_offsets(values), _TWO).buffers()[1]
    digits = pa.py_buffer(data.to_pybytes().hex().encode())
    return pa.Array.from_buffers(pa.string(), len(values), [validity, offsets, digits])


def bytes_of(digits: pa.Array) -> pa.Array:
    digits = pa.concat_arrays([digits])
    offsets = pc.divide(_offsets(digits), _TWO).buffers()[1]
    data = pa.py_buffer(bytes.fromhex(joined_bytes(digits).decode()))
    return pa.Array.from_buffers(pa.binary(), len(digits), [digits.buffers()[0], offsets, data])


def lines(columns: Sequence[pa.Array], may_be_special: Sequence[bool]) -> bytes:
    """Rows in the tab-separated form that both COPY and LOAD DATA take by default."""
    fields = []
    for text, needs_a_look in zip(columns, may_be_special, strict=True):
        whole = joined_bytes(text) if needs_a_look else b""
        for special, escaped in _ESCAPES.items():
            if special.encode() in whole:
                text = pc.replace_substring(text, special, escaped)
        fields.append(text.fill_null("\\N") if text.null_count else text)
    fields[-1] = pc.binary_join_element_wise(fields[-1], "\n", "")
    return joined_bytes(pc.binary_join_element_wise(*fields, "\t"))


def joined_bytes(text: pa.Array) -> bytes:
    """All its values, end to end."""
    offsets, data = _offsets(text), text.buffers()[2]
    return b"" if data is None else bytes(data[offsets[0].as_py() : offsets[-1].as_py()])


def integers(values: "array.array[int]") -> pa.Array:
    return pa.Array.from_buffers(pa.int64(), len(values), [None, pa.py_buffer(values)])


def _offsets(values: pa.Array) -> pa.Array:
    buffers = [None, values.buffers()[1]]
    return pa.Array.from_buffers(pa.int32(), len(values) + 1, buffers, offset=values.offset)
