"""Postgres's text form of each type, to Arrow and back."""

import re
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from pyarrow import types as t

from skardi.columns import exact
from skardi.columns.fit import widens
from skardi.columns.types import SECOND_DIGITS, is_bytes, is_list
from skardi.databases import cells
from skardi.databases.tables import Column

_INTERVAL = re.compile(
    r"P(?:(-?\d+)Y)?(?:(-?\d+)M)?(?:(-?\d+)D)?(?:T(?:(-?\d+)H)?(?:(-?\d+)M)?(?:(-?[\d.]+)S)?)?"
)
_ELEMENT = re.compile(r'"((?:[^"\\]|\\.)*)"|([^,]+)', re.DOTALL)
# What a person may write in an array of any depth. White space around a bare element is ignored.
_WRITTEN_ELEMENT = re.compile(r'"((?:[^"\\]|\\.)*)"|([^,{}"\s](?:[^,{}"]*[^,{}"\s])?)', re.DOTALL)


def from_csv(rows: bytes, columns: Sequence[Column]) -> list[pa.RecordBatch]:
    """Arrow reads the plainest types itself. If it refuses a value, the way by text names it."""
    try:
        table = _parsed(rows, [c.type if _is_read_directly(c) else pa.string() for c in columns])
    except pa.ArrowInvalid:
        table = _parsed(rows, [pa.string()] * len(columns))

    def typed(cells: pa.Array, column: Column) -> pa.Array:
        return cells if cells.type == column.type else from_text(cells, column)

    names = [column.name for column in columns]
    return [
        pa.record_batch(list(map(typed, b.columns, columns)), names) for b in table.to_batches()
    ]


def _is_read_directly(column: Column) -> bool:
    kind = column.type
    is_declared_decimal = t.is_decimal128(kind) and column.digits is not None
    return bool(t.is_integer(kind) or t.is_date32(kind) or is_declared_decimal)


def _parsed(rows: bytes, kinds: Sequence[pa.DataType]) -> pa.Table:
    names = [str(number) for number in range(len(kinds))]
    # A line goes first, or Arrow would take a value that begins with U+FEFF for a mark.
    data = b"," * (len(names) - 1) + b"\n" + rows
    return pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(column_names=names, block_size=len(data) + 1, use_threads=False),
        pyarrow.csv.ParseOptions(newlines_in_values=True, ignore_empty_lines=False),
        pyarrow.csv.ConvertOptions(
            check_utf8=False,
            column_types=dict(zip(names, kinds, strict=True)),
            null_values=[""],
            strings_can_be_null=True,
            quoted_strings_can_be_null=False,
        ),
    ).slice(1)


def from_text(text: pa.Array, column: Column) -> pa.Array:
    kind, name = column.type, column.name
    if t.is_string(kind):
        return text
    if is_list(kind):
        return _lists(text, column)
    if t.is_boolean(kind):
        return pc.equal(text, "t")
    if t.is_binary(kind):
        return cells.bytes_of(pc.utf8_ltrim(text, "\\x"))
    if t.is_interval(kind):
        return exact.convert(text, _intervals, name, "is longer than an interval can be")
    is_bare = column.base == "numeric" and column.digits is None
    return cells.from_text(
        text, kind, name, "; the option `numeric_scale` sets the scale" * is_bare
    )


def _intervals(text: pa.Array) -> pa.Array:
    def parts(value: str) -> tuple[int, int, int]:
        if not (match := _INTERVAL.fullmatch(value)):
            raise ValueError
        years, months, days, hours, minutes, seconds = (Decimal(n or 0) for n in match.groups())
        nanoseconds = int((hours * 3600 + minutes * 60 + seconds) * 10**9)
        if abs(nanoseconds) >= 2**63:
            raise ValueError
        return int(years * 12 + months), int(days), nanoseconds

    return pa.array([v and parts(v) for v in text.to_pylist()], pa.month_day_nano_interval())


def _lists(text: pa.Array, column: Column) -> pa.Array:
    if column.base != "vector":
        is_odd = pc.match_substring_regex(text, r"^(\{\{|\[)")
        exact.refuse_where(
            is_odd, text, column.name, "has several dimensions, or does not start at 1"
        )
    inner = pc.utf8_slice_codeunits(text, 1, -1)
    if pc.any(pc.match_substring_regex(inner, '"|^$')).as_py():
        split = pa.array(list(map(_elements, inner.to_pylist())), pa.list_(pa.string()))
        items = split.values
    else:
        split = pc.split_pattern(inner, ",")
        items = pc.if_else(pc.equal(split.values, "NULL"), None, split.values)
    element = replace(column, type=column.type.value_type)
    if getattr(element.type, "tz", None):  # These come with their offsets.
        items = exact.cast(items, element.type, column.name)
    else:
        items = from_text(items, element)
    lists = pa.ListArray.from_arrays(split.offsets, items, mask=text.is_null())
    return exact.cast(lists, column.type, column.name)


def _elements(text: str | None) -> list[str | None]:
    return [
        None if bare == "NULL" else bare or re.sub(r"(?s)\\(.)", r"\1", quoted)
        for quoted, bare in _ELEMENT.findall(text or "")
    ]


def accepts(column: Column, kind: pa.DataType) -> bool:
    target = column.type
    if is_list(target):
        element = replace(column, type=target.value_type)
        return is_list(kind) and (t.is_null(kind.value_type) or accepts(element, kind.value_type))
    if column.base == "numeric" and column.digits is None:
        return bool(t.is_integer(kind) or t.is_decimal(kind))
    if t.is_interval(target):
        return bool(t.is_interval(kind) or t.is_duration(kind))
    return widens(kind, target) or (kind == pa.uint64() and target == pa.int64())


def to_text(values: pa.Array, column: Column) -> pa.Array:
    values = exact.to_plain(values)
    kind = values.type
    if is_list(kind):
        return _list_text(values, column)
    if column.underlying is not None and t.is_string(kind):
        _check_text_form(values, column.underlying)
    if is_bytes(kind):
        return pc.binary_join_element_wise("\\x", cells.hex_of(values), "")
    if t.is_interval(kind) or t.is_duration(kind):
        return cells.with_kept_digits(_interval_text(values, column), column)
    text = cells.to_text(values, column, "+00")
    if column.base == "name":
        is_long = pc.greater(pc.binary_length(text), 63)
        exact.refuse_where(is_long, text, column.name, "is longer than a name's 63 bytes")
    if t.is_string(column.type) and b"\0" in cells.joined_bytes(text):
        has_nul = pc.match_substring(text, "\0")
        exact.refuse_where(has_nul, text, column.name, "holds U+0000, which Postgres cannot store")
    return text


def _check_text_form(text: pa.Array, column: Column) -> None:
    """Refuse a value in Postgres's own text form that the column would round or cut."""
    if is_list(column.type):
        items = [
            bare or re.sub(r"(?s)\\(.)", r"\1", quoted)
            for literal in filter(None, text.to_pylist())
            for quoted, bare in _WRITTEN_ELEMENT.findall(literal.partition("{")[2])
            if bare.upper() != "NULL"
        ]
        text, column = pa.array(items, pa.string()), replace(column, type=column.type.value_type)
    if t.is_string(column.type):
        to_text(text, column)
    elif t.is_temporal(column.type):
        cells.with_kept_digits(text, column)
    elif t.is_decimal(column.type) and column.digits is not None:
        numbers = pc.utf8_trim_whitespace(text.filter(pc.match_substring_regex(text, r"\d")))
        cells.from_text(numbers, column.type, column.name)  # NaN has no digit to lose.


def copy_lines(columns: Sequence[Column], batch: pa.RecordBatch) -> bytes:
    is_plain = (t.is_primitive(column.type) or t.is_decimal(column.type) for column in columns)
    return cells.lines(list(map(to_text, batch.columns, columns)), [not each for each in is_plain])


def _interval_text(values: pa.Array, column: Column) -> pa.Array:
    spans: list[Any]
    if t.is_duration(values.type):
        digits = SECOND_DIGITS[values.type.unit]
        spans = [None if n is None else (0, 0, n) for n in values.cast(pa.int64()).to_pylist()]
    else:
        digits, spans = 9, values.to_pylist()
    if field := re.search(r"(year|month|day|hour|minute)(\[\])?$", column.declared):
        for months, days, count in filter(None, spans):
            rests = {"year": months % 12 or days or count, "month": days or count, "day": count}
            if rests.get(field[1], count % ((3600 if field[1] == "hour" else 60) * 10**digits)):
                raise exact.inexact(
                    column.name, "a value", f"is finer than {column.declared} keeps"
                )
    texts = [
        v and f"{v[0]:+} months {v[1]:+} days {cells.seconds_text(v[2], digits)} seconds"
        for v in spans
    ]
    return pa.array(texts, pa.string())


def _list_text(values: pa.Array, column: Column) -> pa.Array:
    values = pa.concat_arrays([values.cast(pa.list_(values.type.value_type))])
    items = to_text(values.values, replace(column, type=column.type.value_type))
    if column.base != "vector":
        escaped = pc.replace_substring_regex(items, r'(["\\])', r"\\\1")
        items = pc.binary_join_element_wise('"', escaped, '"', "")
    lists = pa.ListArray.from_arrays(values.offsets, items.fill_null("NULL"), mask=values.is_null())
    opening, closing = "[]" if column.base == "vector" else "{}"
    return pc.binary_join_element_wise(opening, pc.binary_join(lists, ","), closing, "")
