"""The counts and bounds of a data file's columns, for a Delta log or an Iceberg manifest.

Other programs skip files by these, so a bound is either true of every value or absent.
"""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import types as t

from skardi.columns.types import is_list, is_text
from skardi.databases.lakes import BATCH_ROWS, chunks_of, is_bounded

_BEFORE_SURROGATES, _AFTER_SURROGATES = 0xD7FF, 0xE000


@dataclass(frozen=True, slots=True)
class Leaf:
    """One column of a Parquet file. A struct, a list or a map is stored as its leaves."""

    path: tuple[str, ...]
    field: pa.Field
    is_repeated: bool
    """Whether it is inside a list or a map."""


@dataclass(frozen=True, slots=True)
class ColumnStatistics:
    leaf: Leaf
    size: int
    values: int
    """The number of values, including NULLs."""
    nulls: int | None
    bounds: tuple[Any, Any] | None
    """The least and the greatest value. Dates and times are integers, as Parquet stores them."""


def leaves_of(
    fields: Sequence[pa.Field], parent: tuple[str, ...] = (), is_repeated: bool = False
) -> Iterator[Leaf]:
    """List the leaves in the order in which Parquet stores them."""
    for field in fields:
        kind, path = field.type, (*parent, field.name)
        if t.is_struct(kind) or is_list(kind) or t.is_map(kind):
            children = [kind.field(number) for number in range(kind.num_fields)]
            yield from leaves_of(children, path, is_repeated or not t.is_struct(kind))
        else:
            yield Leaf(path, field, is_repeated)


def has_nan(values: pa.Array | pa.ChunkedArray) -> bool:
    """Look for NaN in a column and its struct fields. No reader skips files by a list's items."""
    if t.is_struct(values.type):
        return any(map(has_nan, values.flatten()))
    return bool(t.is_floating(values.type) and pc.any(pc.is_nan(values)).as_py())


def columns_without_floats(schema: pa.Schema) -> list[str]:
    """List the Parquet paths of the leaves that cannot hold NaN."""
    empty = pa.BufferOutputStream()
    pq.write_metadata(schema, empty)
    stored = pq.read_metadata(pa.BufferReader(empty.getvalue())).schema
    return [each.path for each in stored if each.physical_type not in ("FLOAT", "DOUBLE")]


def statistics_of(file: pq.ParquetFile, schema: pa.Schema) -> Iterator[ColumnStatistics]:
    """Describe each leaf of a file that Skardi wrote with that schema."""
    for number, leaf in enumerate(leaves_of(schema)):
        chunks = chunks_of(file.metadata, number)
        found = [chunk.statistics for chunk in chunks]
        has_counts = all(each is not None and each.has_null_count for each in found)
        yield ColumnStatistics(
            leaf,
            size=sum(chunk.total_compressed_size for chunk in chunks),
            values=sum(chunk.num_values for chunk in chunks),
            nulls=sum(each.null_count for each in found) if has_counts else None,
            bounds=None if leaf.is_repeated else _bounds(file, leaf, chunks),
        )


def _bounds(
    file: pq.ParquetFile, leaf: Leaf, chunks: Sequence[pq.ColumnChunkMetaData]
) -> tuple[Any, Any] | None:
    kind, ends = leaf.field.type, []
    for group, chunk in enumerate(chunks):
        if is_bounded([chunk]):
            if (found := chunk.statistics).has_min_max:
                ends += [_decoded(found.min_raw, kind), _decoded(found.max_raw, kind)]
        elif is_text(kind):
            ends += _text_ends(file, group, leaf.path)
        else:
            return None
    return (min(ends), max(ends)) if ends else None


def _decoded(raw: Any, kind: pa.DataType) -> Any:
    if t.is_decimal(kind):
        unscaled = int.from_bytes(raw, signed=True) if isinstance(raw, bytes) else raw
        return Decimal(f"{unscaled}e-{kind.scale}")
    return raw.decode() if is_text(kind) else raw


def _text_ends(file: pq.ParquetFile, group: int, path: Sequence[str]) -> list[str]:
    """Read the bounds that the footer lacks, because one of them is longer than 4 KiB."""
    ends: list[str] = []
    for batch in file.iter_batches(BATCH_ROWS, [group], [path[0]]):
        values = batch[path[0]]
        for name in path[1:]:
            values = pc.struct_field(values, [name])
        ends += [end for end in pc.min_max(values).as_py().values() if end is not None]
        ends = ends and [min(ends), max(ends)]
    return ends


def shortened(least: Any, most: Any, length: int) -> tuple[Any, Any]:
    """Cut text or binary bounds to that length, so that they still enclose every value.

    The upper bound stays whole if no shorter value is greater.
    """
    if len(most) > length:
        is_bytes = isinstance(most, bytes)
        head = most[:length].rstrip(b"\xff" if is_bytes else chr(sys.maxunicode))
        if head and is_bytes:
            most = head[:-1] + bytes([head[-1] + 1])
        elif head:
            last = ord(head[-1])
            most = head[:-1] + chr(_AFTER_SURROGATES if last == _BEFORE_SURROGATES else last + 1)
    return least[:length], most
