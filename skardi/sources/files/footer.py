"""What a Parquet footer claims about each column of each row group.

Arrow's `RowGroupMetaData.column` and `ColumnChunkMetaData.statistics` abort the whole process on
a damaged footer, and they hide statistics that DataFusion still uses. So this module decodes that
part itself. The field numbers are those of the format's `parquet.thrift`.
"""

import struct
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import types as t

from skardi.columns.types import is_bytes, is_text

_Struct = dict[int, Any]

# The types of Thrift's compact encoding. Those from 4 to 6 are integers.
_TRUE, _FALSE, _BYTE, _I64, _DOUBLE, _BINARY, _STRUCT = 1, 2, 3, 6, 7, 8, 12
_FORMATS = {"BOOLEAN": "<?", "INT32": "<i", "INT64": "<q", "FLOAT": "<f", "DOUBLE": "<d"}


@dataclass(frozen=True, slots=True)
class Claims:
    """The statistics of one column in one row group. None stands for a claim that is not made."""

    null_count: int | None = None
    distinct_count: int | None = None
    least: Any = None
    most: Any = None
    """Text is given as bytes, since a bound may be cut short, and a date or time as its count."""


def check_row_counts(footer: pq.FileMetaData) -> None:
    """Raise ValueError if a row group and one of its columns disagree on the number of rows.

    Readers stop at a row group's count, so one that is too low would lose rows in silence.
    """
    leaves = range(footer.num_columns)
    flat = [n for n in leaves if footer.schema.column(n).max_repetition_level == 0]
    for group in _row_groups(footer):
        rows = group[3]
        for leaf in flat:
            if (values := _chunk(group, leaf).get(5, 0)) != rows:
                raise ValueError(
                    f"its footer gives a row group {rows} row(s) and {values} value(s) in a "
                    "column; have the file written again"
                )


def claims_about(footer: pq.FileMetaData, leaf: int, kind: pa.DataType) -> list[Claims] | None:
    """Return a column's claims for each row group, or None if they cannot be decoded."""
    stored_as, found = footer.schema.column(leaf).physical_type, []
    for group in _row_groups(footer):
        if (fields := _chunk(group, leaf).get(12)) is None:
            found.append(Claims())
            continue
        # DataFusion falls back on the deprecated bounds, and takes a missing null count for 0.
        bounds = (fields.get(n) for n in ((6, 5) if 5 in fields or 6 in fields else (2, 1)))
        try:
            least, most = (None if b is None else _decoded(b, stored_as, kind) for b in bounds)
        except (struct.error, ValueError):
            return None
        found.append(Claims(fields.get(3, 0), fields.get(4), least, most))
    return found


def _decoded(bound: bytes, stored_as: str, kind: pa.DataType) -> Any:
    if stored_as == "INT96":
        return None  # The format gives it no order, and no reader uses its bounds.
    if is_text(kind) or is_bytes(kind):
        return bound
    if stored_as in _FORMATS:
        form = _FORMATS[stored_as]
        [number] = struct.unpack(form.upper() if t.is_unsigned_integer(kind) else form, bound)
    elif t.is_decimal(kind):
        number = int.from_bytes(bound, "big", signed=True)
    else:
        raise ValueError(f"{kind} has no bounds that we know")
    return Decimal(f"{number}e{-kind.scale}") if t.is_decimal(kind) else number


def _chunk(group: _Struct, leaf: int) -> _Struct:
    chunks = group[1]
    metadata: _Struct = chunks[leaf].get(3, {}) if leaf < len(chunks) else {}
    return metadata


def _row_groups(footer: pq.FileMetaData) -> list[_Struct]:
    # Arrow has parsed the footer, so what it writes back is well-formed.
    footer.write_metadata_file(stream := pa.BufferOutputStream())
    groups: list[_Struct] = _value(stream.getvalue().to_pybytes(), len(b"PAR1"), _STRUCT)[0][4]
    return groups


def _value(data: bytes, at: int, kind: int) -> tuple[Any, int]:
    """Decode one value of Thrift's compact encoding, and return it with the position after it."""
    if kind == _STRUCT:
        fields: _Struct = {}
        number = 0
        while head := data[at]:
            step, kind, at = head >> 4, head & 15, at + 1
            number, at = (number + step, at) if step else _value(data, at, _I64)
            fields[number], at = (kind == _TRUE, at) if kind <= _FALSE else _value(data, at, kind)
        return fields, at + 1
    if kind <= _BYTE or kind == _DOUBLE:
        end = at + (8 if kind == _DOUBLE else 1)
        return data[at:end], end
    if kind <= _I64:
        zigzag, at = _varint(data, at)
        return (zigzag >> 1) ^ -(zigzag & 1), at
    if kind == _BINARY:
        length, at = _varint(data, at)
        return data[at : at + length], at + length
    count, kind, at = data[at] >> 4, data[at] & 15, at + 1  # A footer has lists, and no maps.
    if count == 15:
        count, at = _varint(data, at)
    items = []
    for _ in range(count):
        item, at = _value(data, at, kind)
        items.append(item)
    return items, at


def _varint(data: bytes, at: int) -> tuple[int, int]:
    number = shift = 0
    while (byte := data[at]) > 127:
        number, shift, at = number | (byte - 128) << shift, shift + 7, at + 1
    return number | byte << shift, at + 1
