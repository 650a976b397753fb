"""Columns as JSON values and as text, with every digit."""

from collections.abc import Iterator
from datetime import date, timedelta
from decimal import Decimal
from itertools import islice
from typing import Any

import orjson
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types as t

from skardi.columns import exact
from skardi.columns.types import SECOND_DIGITS, is_bytes, is_list, is_text

_EPOCH = date(1970, 1, 1)
_DAYS_IN_400_YEARS = 146_097


def iso_text(values: pa.Array, separator: str = "T", utc: str = "Z") -> pa.Array:
    """Dates, times and timestamps. Those with a zone are given in UTC."""
    kind = values.type
    if t.is_date(kind):
        return _temporal_text(values)
    if t.is_timestamp(kind):
        values = values.cast(pa.timestamp(kind.unit))
    text = pc.replace_substring(_temporal_text(values), " ", separator)
    text = pc.replace_substring_regex(text, r"\.0+$|(\.(?:\d{3})+?)(?:000)+$", r"\1")
    return pc.binary_join_element_wise(text, utc, "") if getattr(kind, "tz", None) else text


def _temporal_text(values: pa.Array) -> pa.Array:
    """Cast to text, also where Arrow would write "<value out of range: …>" in place of a value.

    It does that for years beyond 32767 in either direction, and for times outside one day.
    """
    text = values.cast(pa.string())
    characters = text.buffers()[2]
    if characters is None or b"<" not in characters.to_pybytes():
        return text
    kind = values.type
    counts = values.view(pa.int32() if kind.bit_width == 32 else pa.int64()).to_pylist()
    cells = zip(text.to_pylist(), counts, strict=True)
    return pa.array(
        [_spelled(count, kind) if cell and cell[0] == "<" else cell for cell, count in cells],
        pa.string(),
    )


def _spelled(count: int, kind: pa.DataType) -> str:
    """Write a date, time or timestamp of any size in the form that Arrow gives the others."""
    if t.is_date(kind):
        return _day(count if t.is_date32(kind) else count // 86_400_000)
    digits = SECOND_DIGITS[kind.unit]
    if t.is_time(kind):
        return f"-{_clock(-count, digits)}" if count < 0 else _clock(count, digits)
    days, rest = divmod(count, 86_400 * 10**digits)
    return f"{_day(days)} {_clock(rest, digits)}"


def _day(days: int) -> str:
    cycles, rest = divmod(days, _DAYS_IN_400_YEARS)  # The calendar repeats after 400 years.
    day = _EPOCH + timedelta(rest)
    return f"{day.year + 400 * cycles}-{day:%m-%d}"


def _clock(count: int, digits: int) -> str:
    seconds, fraction = divmod(count, 10**digits)
    whole = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return f"{whole}.{fraction:0{digits}}" if digits else whole


def json_cells(values: pa.Array) -> list[Any]:
    """Ready for orjson, which turns NaN and the infinities into null."""
    kind = values.type
    cells: list[Any]
    if t.is_dictionary(kind):
        return json_cells(exact.to_plain(values))
    if t.is_floating(kind) and kind.bit_width < 64:  # So that 0.1 is not 0.10000000149.
        values = values.cast(pa.float32()).cast(pa.string()).cast(pa.float64())
    elif t.is_decimal(kind):
        return [text and orjson.Fragment(text) for text in exact.decimal_text(values).to_pylist()]
    elif t.is_duration(kind):
        counts, digits = values.cast(pa.int64()).to_pylist(), SECOND_DIGITS[kind.unit]
        return [
            None if n is None else f"{'-' * (n < 0)}PT{_seconds(abs(n), digits)}S" for n in counts
        ]
    elif t.is_interval(kind):
        return [v and f"P{v[0]}M{v[1]}DT{_seconds(v[2], 9)}S" for v in values.to_pylist()]
    elif t.is_temporal(kind):
        values = iso_text(values)
    elif is_bytes(kind):
        return [None if value is None else value.hex() for value in values.to_pylist()]
    elif t.is_nested(kind):
        present = _nested(values.drop_null() if values.null_count else values)
        return [next(present) if is_valid else None for is_valid in values.is_valid().to_pylist()]
    elif isinstance(kind, pa.BaseExtensionType):
        return json_cells(values.storage)
    cells = values.to_pylist()
    return cells


def text_cells(values: pa.Array) -> list[str | None]:
    if is_text(values.type):
        texts: list[str | None] = values.to_pylist()
        return texts
    is_float = t.is_floating(values.type)
    return [
        cell
        if isinstance(cell, str | None)
        else repr(cell)
        if is_float
        else orjson.dumps(cell).decode()
        for cell in json_cells(values)
    ]


def _nested(values: pa.Array) -> Iterator[Any]:
    kind = values.type
    if t.is_struct(kind):
        fields = [json_cells(child) for child in values.flatten()]
        for row in range(len(values)):
            yield {name: field[row] for name, field in zip(kind.names, fields, strict=True)}
    elif t.is_map(kind):
        start, end = values.offsets[0].as_py(), values.offsets[-1].as_py()
        pairs = zip(
            text_cells(values.keys[start:end]), json_cells(values.items[start:end]), strict=True
        )
        yield from (dict(islice(pairs, len(entry))) for entry in values)
    elif is_list(kind):
        items = iter(json_cells(values.flatten()))
        yield from (list(islice(items, length)) for length in values.value_lengths().to_pylist())
    else:
        yield from map(str, values.to_pylist())


def _seconds(count: int, digits: int) -> str:
    return f"{Decimal(count).scaleb(-digits).normalize():f}"
