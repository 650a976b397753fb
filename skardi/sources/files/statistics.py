"""The statistics in a Parquet footer, which are a writer's claims and may be wrong.

No answer relies on them until `judge` has compared them with the values.
"""

from enum import IntEnum
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from datafusion import SessionConfig
from pyarrow import types as t

from skardi.columns.exact import to_plain
from skardi.columns.types import is_bytes, is_list, is_text
from skardi.system.stop import Stop


class Verdict(IntEnum):
    """How far a column's statistics can be relied on."""

    UNRELIABLE = 0
    """They are wrong, missing, or of a kind that cannot be checked."""
    BOUNDS = 1
    """The null counts are right and the values lie within the bounds, which may be loose."""
    EXACT = 2


class PartlyUnreadable(Exception):
    """A row group could not be read, and the bounds of all the others hold.

    A query that its bounds keep away from that row group can still be answered. The failure may
    pass, so this is no verdict to remember.
    """


def without_statistics(config: SessionConfig) -> SessionConfig:
    """Make DataFusion read Parquet values instead of taking answers from a file's metadata.

    By default it answers min, max and count from the footer, replaces a column whose bounds are
    equal with that constant, believes a declared sort order, and skips row groups and pages. The
    bounds leave out NaN by design, and some writers get them wrong.
    """
    for setting in (
        "collect_statistics",
        "parquet.pruning",
        "parquet.enable_page_index",
        "parquet.bloom_filter_on_read",
    ):
        config = config.set(f"datafusion.execution.{setting}", "false")
    return config


def judge(reader: pq.ParquetFile, column: str, stop: Stop) -> Verdict:
    """Read a column, one row group at a time, and compare it with what the footer claims."""
    schema = reader.schema_arrow
    position = schema.get_field_index(column)
    kind = schema.types[position]
    if is_list(kind) or t.is_map(kind):
        return Verdict.EXACT  # No reader uses the statistics of their items.
    if t.is_nested(kind) or t.is_float16(kind) or isinstance(kind, pa.BaseExtensionType):
        return Verdict.UNRELIABLE
    leaf = sum(map(_leaves, schema.types[:position]))
    verdict, is_whole = Verdict.EXACT, True
    for group in range(reader.num_row_groups):
        stop.check()
        # Arrow hides statistics that it distrusts, and DataFusion may still use those.
        claims = reader.metadata.row_group(group).column(leaf).statistics
        if claims is None:
            return Verdict.UNRELIABLE
        try:
            values = reader.read_row_group(group, [column], use_threads=False)[column]
        except (OSError, pa.ArrowException):
            is_whole = False
            continue
        try:
            verdict = min(verdict, _judge_chunk(claims, values))
        except (ValueError, OverflowError, TypeError, pa.ArrowException):
            return Verdict.UNRELIABLE  # Python cannot hold these bounds, or cannot compare them.
        if verdict is Verdict.UNRELIABLE:
            return verdict
    if not is_whole:
        raise PartlyUnreadable
    return verdict


def _judge_chunk(claims: pq.Statistics, values: pa.ChunkedArray) -> Verdict:
    if (claims.null_count or 0) != values.null_count:  # DataFusion takes a missing count for 0.
        return Verdict.UNRELIABLE
    if values.null_count == len(values):
        return Verdict.BOUNDS if claims.has_min_max else Verdict.EXACT
    if not claims.has_min_max:
        return Verdict.UNRELIABLE
    values = pa.chunked_array(map(to_plain, values.chunks))
    least, most, values = _comparable(claims, values)
    first, last = pc.min_max(values).as_py().values()
    if not least <= first <= last <= most:
        return Verdict.UNRELIABLE
    if claims.has_distinct_count and claims.distinct_count != pc.count_distinct(values).as_py():
        return Verdict.BOUNDS
    if t.is_floating(values.type):
        # Bounds leave out NaN and the sign of zero, so scans hide floats from filters and
        # aggregates. DataFusion would still replace a column by bounds that are the same.
        is_constant = repr(least) == repr(most)
        hides_values = is_constant and (least == 0 or pc.any(pc.is_nan(values)).as_py())
        return Verdict.BOUNDS if hides_values else Verdict.EXACT
    return Verdict.EXACT if (least, most) == (first, last) else Verdict.BOUNDS


def _comparable(claims: pq.Statistics, values: pa.ChunkedArray) -> tuple[Any, Any, Any]:
    """Return the two bounds and the values, in a form in which Python compares them exactly."""
    kind = values.type
    if is_text(kind) or is_bytes(kind):  # A bound that was cut short may not be UTF-8.
        return claims.min_raw, claims.max_raw, values.cast(pa.large_binary())
    if t.is_temporal(kind):
        counts = values.cast(pa.int32() if kind.bit_width == 32 else pa.int64())
        return claims.min_raw, claims.max_raw, counts
    return claims.min, claims.max, values


def _leaves(kind: pa.DataType) -> int:
    """Count the columns that Parquet stores for one column of this type."""
    if isinstance(kind, pa.BaseExtensionType):
        return _leaves(kind.storage_type)
    return sum(_leaves(kind.field(n).type) for n in range(kind.num_fields)) or 1
