"""The statistics in a Parquet footer, which are a writer's claims and may be wrong.

No answer relies on them until `judge` has compared them with the values.
"""

from enum import IntEnum

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from datafusion import SessionConfig
from pyarrow import types as t

from skardi.columns.exact import to_plain
from skardi.columns.types import is_bytes, is_list, is_text, plain
from skardi.sources.files.footer import Claims, claims_about
from skardi.system.stop import Stop


class Verdict(IntEnum):
    """How far a column's statistics can be relied on."""

    UNRELIABLE = 0
    """They are wrong, or of a kind that cannot be checked."""
    BOUNDS = 1
    """The null counts are right and the values lie within the bounds, which may be loose or
    missing for some row groups."""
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
        "execution.collect_statistics",
        "execution.parquet.pruning",
        "execution.parquet.enable_page_index",
        "execution.parquet.bloom_filter_on_read",
        # A filter that a top-k or a join makes while it runs skips row groups even without pruning.
        "optimizer.enable_dynamic_filter_pushdown",
    ):
        config = config.set(f"datafusion.{setting}", "false")
    return config


def claims_of(reader: pq.ParquetFile, column: str) -> list[Claims] | None:
    """Return a column's claims for each row group, or None if they cannot be checked."""
    schema = reader.schema_arrow
    position = schema.get_field_index(column)
    kind = plain(schema.types[position])
    if t.is_nested(kind) or t.is_float16(kind) or isinstance(kind, pa.BaseExtensionType):
        return None
    return claims_about(reader.metadata, sum(map(_leaves, schema.types[:position])), kind)


def judge(reader: pq.ParquetFile, column: str, stop: Stop) -> Verdict:
    """Read a column, one row group at a time, and compare it with what the footer claims."""
    kind = reader.schema_arrow.field(column).type
    if is_list(kind) or t.is_map(kind):
        return Verdict.EXACT  # No reader uses the statistics of their items.
    if (claims := claims_of(reader, column)) is None:
        return Verdict.UNRELIABLE
    if all(each == Claims() for each in claims):
        return Verdict.EXACT
    verdict, is_whole, has_bounds = Verdict.EXACT, True, set()
    for group, each in enumerate(claims):
        stop.check()
        try:
            values = reader.read_row_group(group, [column], use_threads=False)[column]
        except (OSError, pa.ArrowException):
            is_whole = False
            continue
        if (verdict := min(verdict, _judge_chunk(each, values))) is Verdict.UNRELIABLE:
            return verdict
        if values.null_count < len(values):
            has_bounds |= {each.least is not None, each.most is not None}
    if not is_whole:
        raise PartlyUnreadable
    return verdict if len(has_bounds) < 2 else Verdict.BOUNDS


def _judge_chunk(claims: Claims, values: pa.ChunkedArray) -> Verdict:
    if claims.null_count is None:
        return Verdict.BOUNDS
    if claims.null_count != values.null_count:
        return Verdict.UNRELIABLE
    has_bounds = claims.least is not None or claims.most is not None
    if values.null_count == len(values):
        return Verdict.BOUNDS if has_bounds or claims.distinct_count else Verdict.EXACT
    values = _comparable(values)
    is_miscounted = claims.distinct_count is not None and (
        claims.distinct_count != pc.count_distinct(values).as_py()
    )
    if not has_bounds:
        return Verdict.BOUNDS if is_miscounted else Verdict.EXACT
    least, most = claims.least, claims.most
    first, last = pc.min_max(values).as_py().values()
    if least is None or most is None or not least <= first <= last <= most:
        return Verdict.UNRELIABLE
    if t.is_floating(values.type):
        # Bounds leave out NaN and the sign of zero, so scans hide floats from filters and
        # aggregates. DataFusion would still replace a column by bounds that are the same.
        is_constant = repr(least) == repr(most)
        is_exact = not (is_constant and (least == 0 or pc.any(pc.is_nan(values)).as_py()))
    else:
        is_exact = (least, most) == (first, last)
    return Verdict.EXACT if is_exact and not is_miscounted else Verdict.BOUNDS


def _comparable(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return the values in the form that `Claims` gives their bounds in."""
    values = pa.chunked_array(map(to_plain, values.chunks))
    kind = values.type
    if is_text(kind) or is_bytes(kind):
        return values.cast(pa.large_binary())
    if t.is_temporal(kind):
        return values.cast(pa.int32() if kind.bit_width == 32 else pa.int64())
    return values


def _leaves(kind: pa.DataType) -> int:
    """Count the columns that Parquet stores for one column of this type."""
    if isinstance(kind, pa.BaseExtensionType):
        return _leaves(kind.storage_type)
    return sum(_leaves(kind.field(n).type) for n in range(kind.num_fields)) or 1
