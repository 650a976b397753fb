"""Turning a column of text into the type that it spells."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal
from functools import partial
from itertools import filterfalse

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types as t

from skardi.columns import exact
from skardi.columns.date_formats import read_date
from skardi.columns.types import is_text, type_name

GAPS = ("NA", "N/A", "n/a", "#N/A", "NULL", "null", "None", "\\N")
"""Spellings of a missing value. They count only among numbers and dates."""

SPACES = " \t\u00a0\u202f"
GROUPING = "[ '\u00a0\u202f\u2019]"
"""Thousands separators that cannot be taken for a decimal mark."""

FLOAT_DIGITS = 15
"""A float keeps every number of this many digits, within its range."""

SMALL_DIGITS = 9
"""A number with more digits than this before its point may be an id or a sum of money."""


@dataclass(frozen=True, slots=True)
class Spelling:
    """How one column's values are written."""

    type: pa.DataType
    decimal_comma: bool = False
    date_formats: tuple[str, ...] = ()
    """For `strptime`, tried in turn. If there are none, ISO 8601."""
    gaps: tuple[str, ...] = GAPS
    checked: bool = False
    """Every value has been seen to fit, so that none needs a second look."""
    is_strict: bool = False
    """The text is a program's, not a person's: no gaps, no padding, no thousands separators."""
    is_sampled: bool = False
    """The type comes from a sample, so a later value that it would change must be refused."""
    is_mark_unknown: bool = False
    """Nothing has shown which the decimal mark is, so `1,234` has two readings."""


def parse(text: pa.Array, spelling: Spelling, column: str, advice: str) -> pa.Array:
    kind = spelling.type
    if is_text(kind):
        return text
    if spelling.is_strict:
        conversion = partial(_parse, spelling) if t.is_temporal(kind) else partial(cast_text, kind)
        return exact.convert(text, conversion, column, f"is not a valid {type_name(kind)}")
    if spelling.checked and not spelling.decimal_comma and not spelling.date_formats:
        try:
            return text.cast(kind)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            pass  # There are gaps, spaces or separators to clear first.
    problem = f"is not a valid {type_name(kind)}; {advice}"
    return exact.convert(
        without_gaps(text, spelling.gaps), partial(_parse, spelling), column, problem
    )


def without_gaps(text: pa.Array, gaps: tuple[str, ...]) -> pa.Array:
    trimmed = pc.utf8_trim(text, SPACES)
    return pc.if_else(pc.is_in(trimmed, pa.array(["", *gaps])), None, trimmed)


def number_pattern(decimal_comma: bool) -> str:
    """Numbers, with or without thousands separators, in one of the two conventions."""
    mark, group = (",", r"\.") if decimal_comma else (r"\.", ",")
    whole = rf"(\d*|[1-9]\d{{0,2}}(({group}|{GROUPING})\d{{3}})+)"
    return rf"^[+-]?({whole}({mark}\d*)?([eE][+-]?\d+)?|(?i:nan|inf|infinity))$"


def bare_number(text: pa.Array, decimal_comma: bool) -> pa.Array:
    """With a point for a mark, and no separators."""
    text = pc.replace_substring_regex(
        text, rf"^\+|{GROUPING}|[{'.' if decimal_comma else ','}]", ""
    )
    return pc.replace_substring(text, ",", ".") if decimal_comma else text


def rounds_as_float(numbers: pa.Array) -> pa.Array:
    """Which bare numbers have more digits than a double keeps."""
    shortest = numbers.cast(pa.float64()).cast(pa.string())
    return pc.not_equal(_significant_digits(numbers), _significant_digits(shortest))


def rounded_by_float(numbers: pa.Array) -> pa.Array:
    """Return the bare numbers that a float rounds, or that lie outside its range."""
    is_long = pc.greater(pc.binary_length(numbers), FLOAT_DIGITS)
    suspects = numbers.filter(pc.or_(is_long, pc.match_substring_regex(numbers, r"[eE][+-]?\d{3}")))
    # Most long numbers are floats as a program prints them, and this comparison is the fast one.
    suspects = suspects.filter(
        pc.not_equal(suspects, suspects.cast(pa.float64()).cast(pa.string()))
    )
    return suspects.filter(rounds_as_float(suspects))


def first_non_float(rounded: pa.Array) -> str | None:
    """Return the first number, of those from `rounded_by_float`, that no float is printed as.

    C's `%.17g` and NumPy's `%.18e` print a float with more digits than it needs. Reading such a
    number as a float gives back the very value that the writer had.
    """
    return next(filterfalse(_is_printed_float, (number.as_py() for number in rounded)), None)


def _is_printed_float(number: str) -> bool:
    nearest = abs(float(number))
    digits = number.lower().partition("e")[0].replace(".", "").lstrip("-0").rstrip("0")
    if not digits or f"{nearest:.{len(digits) - 1}e}".partition("e")[0].replace(".", "") == digits:
        return True
    # Some programs print floats inexactly. Only small numbers get the benefit of that doubt.
    if not 1e-300 < nearest < 10**SMALL_DIGITS:
        return False
    written, shortest = Decimal(number).copy_abs(), Decimal(repr(nearest))
    if abs(written - Decimal(nearest)) < Decimal(10) ** (written.adjusted() + 1 - len(digits)):
        return True  # The last digit was rounded the other way, as pandas may round it.
    # The Grisu2 algorithm of several JSON libraries may not choose the nearest last digit. It also
    # misses the shortest form of a float if that lies almost halfway to the next float.
    is_missed = abs(shortest - Decimal(nearest)) > 0.49 * math.ulp(nearest)
    return len(digits) <= (17 if is_missed else len(shortest.as_tuple().digits))


def _significant_digits(numbers: pa.Array) -> pa.Array:
    return pc.utf8_trim(pc.replace_substring_regex(numbers, r"[eE].*|[^0-9]", ""), "0")


def _parse(spelling: Spelling, text: pa.Array) -> pa.Array:
    kind = spelling.type
    if t.is_integer(kind) or t.is_floating(kind) or t.is_decimal(kind):
        return _numbers(text, spelling)
    if spelling.date_formats:
        distinct = text.dictionary_encode()
        instants = [_instant(value, spelling) for value in distinct.dictionary.to_pylist()]
        moments = pa.array(instants, pa.timestamp("us", getattr(kind, "tz", None)))
        return _cast_whole(moments, kind).take(distinct.indices)
    if t.is_time(kind):
        return (
            pc.binary_join_element_wise("1970-01-01", text, "T").cast(pa.timestamp("us")).cast(kind)
        )
    if t.is_timestamp(kind) and kind.tz:
        text = pc.replace_substring_regex(text, r" ?(UTC|Z)$", "Z")
        text = pc.replace_substring_regex(text, r" ([+-][\d:]+)$", r"\1")
    return text.cast(kind)


def _numbers(text: pa.Array, spelling: Spelling) -> pa.Array:
    if spelling.checked and not spelling.decimal_comma:
        try:
            return text.cast(spelling.type)
        except pa.ArrowInvalid:
            pass
    well_formed = pc.match_substring_regex(text, number_pattern(spelling.decimal_comma))
    if pc.all(well_formed).as_py() is False:
        raise ValueError("not a number")
    bare = bare_number(text, spelling.decimal_comma)
    numbers = cast_text(spelling.type, bare)
    is_float = t.is_floating(spelling.type)
    if is_float and _any_matches(bare.filter(pc.is_inf(numbers)), r"\d"):
        raise ValueError("too large for a float")
    if spelling.is_sampled:
        if _any_matches(text, r"^(-?0\d|\+\d+$)"):
            raise ValueError("a code, whose leading zero or plus would be lost")
        if spelling.is_mark_unknown and _any_matches(text, ","):
            raise ValueError("a comma that may be a decimal mark")
        if is_float and first_non_float(rounded_by_float(bare)):
            raise ValueError("more digits than a float keeps")
    return numbers


def cast_text(kind: pa.DataType, text: pa.Array) -> pa.Array:
    """Cast text as Arrow does, but raise `ValueError` where a decimal would wrap around.

    Arrow reads 2**128 + 1 as the decimal 1, and overflows likewise when it adds a scale's zeros.
    """
    values = text.cast(kind)
    if not t.is_decimal(kind):
        return values
    digits = 38 if kind.bit_width == 128 else 76
    may_wrap = pc.greater(pc.binary_length(text), digits - kind.scale)
    characters = bytes(text.buffers()[-1] or b"")  # One search of these is the cheapest.
    if b"e" in characters or b"E" in characters:
        may_wrap = pc.or_(may_wrap, pc.match_substring(text, "e", ignore_case=True))
    if may_wrap.true_count:
        given, kept = text.filter(may_wrap), values.filter(may_wrap).cast(text.type)
        if _significant_digits(given) != _significant_digits(kept):
            raise ValueError("too many digits")
    return values


def _any_matches(text: pa.Array, pattern: str) -> bool:
    return bool(pc.match_substring_regex(text, pattern).true_count)


def _instant(text: str, spelling: Spelling) -> datetime:
    for date_format in spelling.date_formats:
        try:
            instant = read_date(text, date_format)
            if (instant.tzinfo is None) == (getattr(spelling.type, "tz", None) is None):
                return instant.astimezone(UTC) if instant.tzinfo else instant
        except (ValueError, OverflowError, re.error):
            continue
    raise ValueError("in none of the formats")


def _cast_whole(moments: pa.Array, kind: pa.DataType) -> pa.Array:
    result = moments.cast(kind)
    if t.is_date(kind) and result.cast(moments.type) != moments:
        raise ValueError("a date has no time of day")
    return result
