"""A Parquet file's row groups: how large each is, and which of them a filter rules out."""

from collections.abc import Callable
from datetime import date, datetime
from functools import partial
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


def matching(
    wanted: Filter,
    numbers: list[int],
    ends: Callable[[int, str], _Ends],
    has_right_bounds: Callable[[str], bool],
) -> list[int]:
    """Return those of the row groups in which a row may pass the filter.

    `ends` gives the bounds of a row group's column. `has_right_bounds` has to read the column, so
    it is asked only if the bounds would rule a row group out.
    """

    def checked_ends(number: int, column: str) -> _Ends:
        return ends(number, column) if has_right_bounds(column) else (None, None)

    return [
        number
        for number in numbers
        if _may_match(wanted, partial(ends, number))
        or _may_match(wanted, partial(checked_ends, number))
    ]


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
