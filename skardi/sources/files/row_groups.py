"""A Parquet file's row groups: how large each is, and which of them a filter rules out."""

from collections.abc import Callable, Mapping
from datetime import date, datetime
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from skardi.columns.scans import AllOf, AnyOf, Filter, Op, Test

_Ends = tuple[Any, Any]

# Not floats, whose statistics leave out NaN.
_ORDERED = (int, str, date, datetime)


def sizes(footer: pq.FileMetaData) -> list[int]:
    groups = map(footer.row_group, range(footer.num_row_groups))
    return [max(each.total_byte_size, 8 * each.num_rows * each.num_columns) for each in groups]


def counts_agree(footer: pq.FileMetaData) -> bool:
    """Whether the file, its row groups and their columns all claim the same number of rows."""
    groups = [footer.row_group(number) for number in range(footer.num_row_groups)]
    leaves = range(footer.num_columns)
    flat = next((n for n in leaves if footer.schema.column(n).max_repetition_level == 0), None)
    if flat is not None and any(each.column(flat).num_values != each.num_rows for each in groups):
        return False
    return bool(footer.num_rows == sum(each.num_rows for each in groups))


def matching(
    wanted: Filter,
    footer: pq.FileMetaData,
    numbers: list[int],
    constants: Mapping[str, Any],
    has_right_bounds: Callable[[str], bool],
) -> list[int]:
    """Return those of the row groups in which a row may pass the filter.

    `constants` are the columns that the file's folders give. `has_right_bounds` reads a column,
    so it is asked only if the bounds would rule a row group out.
    """

    def kept(is_trusted: Callable[[str], bool]) -> list[int]:
        return [n for n in numbers if _group_may_match(wanted, footer, n, constants, is_trusted)]

    without_bounds = kept(lambda _: False)
    return without_bounds if kept(lambda _: True) == without_bounds else kept(has_right_bounds)


def _group_may_match(
    wanted: Filter,
    footer: pq.FileMetaData,
    number: int,
    constants: Mapping[str, Any],
    is_trusted: Callable[[str], bool],
) -> bool:
    def ends(column: str) -> _Ends:
        if column in constants:
            return constants[column], constants[column]
        group = footer.row_group(number)
        for chunk in map(group.column, range(group.num_columns)):
            # With a dot, the path could be that of a struct's field.
            if chunk.path_in_schema == column and "." not in column:
                found = chunk.statistics
                if found is not None and found.has_min_max and is_trusted(column):
                    return found.min, found.max
        return None, None

    return _may_match(wanted, ends)


def _may_match(wanted: Filter, ends: Callable[[str], _Ends]) -> bool:
    match wanted:
        case AllOf(parts):
            return all(_may_match(part, ends) for part in parts)
        case AnyOf(parts):
            return any(_may_match(part, ends) for part in parts)
        case Test(column, op, values) if values:
            try:
                least, most = ends(column)
                return any(_may_pass(least, most, op, value) for value in values)
            except (ValueError, OverflowError, TypeError, pa.ArrowException):
                return True  # Python cannot hold these ends, or cannot compare them.
    return True


def _may_pass(least: Any, most: Any, op: Op, value: Any) -> bool:
    if type(value) not in _ORDERED or not type(least) is type(most) is type(value):
        return True
    if op in (Op.EQ, Op.IN):
        return bool(least <= value <= most)
    if op in (Op.LT, Op.LE):
        return bool(least <= value)
    return bool(most >= value) if op in (Op.GT, Op.GE) else True
