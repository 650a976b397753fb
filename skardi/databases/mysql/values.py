"""MySQL's text form of each type, to Arrow and back."""

import logging
import re
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types as t

from skardi.columns import exact
from skardi.columns.fit import widens
from skardi.columns.types import is_bytes, is_list
from skardi.databases import cells
from skardi.databases.mysql.catalog import DATES, quote
from skardi.databases.tables import Column
from skardi.domain.errors import ErrorType, SkardiError

log = logging.getLogger(__name__)

_SHAPES = ("geometry", "point", "linestring", "polygon", "multi", "geomcollection")
_CLOCK = r"^(?P<sign>-?)(?P<hours>\d+):(?P<minutes>\d\d):(?P<seconds>\d\d)\.?(?P<fraction>\d*)$"


def selected(column: Column) -> str:
    name = quote(column.name)
    if column.base in ("float", "double"):
        return f"{name} + 0e0"  # The column itself is printed with fewer digits than it has.
    if column.base == "bit":
        return f"{name} + 0"
    if column.base == "vector":
        return f"array_map(x -> cast(x as double), {name})"  # Itself, it is printed to six digits.
    if column.base:
        return name
    if column.declared.startswith(_SHAPES):
        return f"ST_AsText({name})"
    return f"HEX({name})" if column.declared.startswith("vector") else name


def from_wire(raw: pa.Array, column: Column, warned: set[str]) -> pa.Array:
    kind, name = column.type, column.name
    if t.is_binary(kind):
        return raw
    if t.is_string(kind):
        return exact.convert(raw, lambda part: part.cast(kind), name, "is not UTF-8")
    text = raw.view(pa.string())
    if column.base == "vector":
        split = pc.split_pattern(pc.utf8_slice_codeunits(text, 1, -1), ",")
        return exact.cast(split.cast(pa.list_(pa.float64())), kind, name)
    if t.is_duration(kind):
        return _durations(text)
    if t.is_boolean(kind):
        advice = "; with the option `tinyint1_is_boolean: false` it is read as a number"
        return cells.from_text(text, kind, name, advice)
    if t.is_float32(kind):
        return text.cast(pa.float64()).cast(kind)
    if column.base in DATES and (is_zero := pc.match_substring(text, "-00")).true_count:
        if name not in warned:
            warned.add(name)
            log.warning(f"column '{name}': {text.filter(is_zero)[0]} is no date, so it is NULL")
        text = pc.if_else(is_zero, None, text)
    return cells.from_text(text, kind, name)


def _durations(text: pa.Array) -> pa.Array:
    sign, hours, minutes, seconds, fraction = pc.extract_regex(text, _CLOCK).flatten()
    total = hours.cast(pa.int64())
    for factor, part in ((60, minutes), (60, seconds), (10**6, pc.utf8_rpad(fraction, 6, "0"))):
        total = pc.add(pc.multiply(total, factor), part.cast(pa.int64()))
    return pc.if_else(pc.equal(sign, "-"), pc.negate(total), total).cast(pa.duration("us"))


def has_instants(columns: Sequence[Column]) -> bool:
    return any(column.base == "timestamp" for column in columns)


def accepts(column: Column, kind: pa.DataType) -> bool:
    target = column.type
    if not column.base and column.declared.startswith((*_SHAPES, "vector")):
        return False
    if column.base == "vector":
        return is_list(kind) and widens(kind.value_type, pa.float32())
    if t.is_duration(target):
        return bool(t.is_duration(kind) or t.is_time(kind))
    if t.is_integer(target) and t.is_integer(kind):  # A sign that does not fit is found by value.
        return bool(kind.bit_width <= target.bit_width)
    return widens(kind, target) or (t.is_boolean(kind) and t.is_integer(target))


def to_text(values: pa.Array, column: Column) -> pa.Array:
    """Bytes stay bytes. MySQL would change much of what is refused here with no warning."""
    values = exact.to_plain(values)
    kind, name = values.type, column.name

    def refuse(bad: pa.Array, problem: str) -> None:
        exact.refuse_where(bad, values, name, f"{problem} {column.declared}")

    if values.null_count and not (column.is_nullable or column.is_automatic):
        raise SkardiError(ErrorType.CONSTRAINT_VIOLATION, f"column '{name}' cannot be NULL")
    if t.is_null(kind):
        return values.cast(pa.binary() if t.is_binary(column.type) else pa.string())
    if column.base == "vector":
        return _vector_text(values, column)
    if is_bytes(kind):
        if column.length is not None:
            refuse(pc.not_equal(pc.binary_length(values), column.length), "is not as long as")
        return values.cast(pa.binary())
    if t.is_duration(kind):
        return cells.with_kept_digits(
            _clock_text(exact.cast(values, pa.duration("us"), name)), column
        )
    if t.is_floating(kind):
        refuse(pc.invert(pc.is_finite(values)), "does not fit")
        if column.digits is not None:
            refuse(pc.not_equal(values, pc.round(values, column.digits)), "would be rounded by")
    elif column.base == "year":
        refuse(pc.and_(pc.less(values, 1901), pc.not_equal(values, 0)), "is too early for")
    elif column.base == "char":
        refuse(pc.ends_with(values, " "), "would lose its trailing space in")
    elif column.base == "set":
        members = "".join(f"({_label_pattern(label)},)?" for label in column.labels)
        is_so = pc.match_substring_regex(
            pc.binary_join_element_wise(values.cast(pa.string()), ",", ""), f"^(,|{members})$"
        )
        refuse(pc.invert(is_so), "is not a list of members, in order, of")
    elif column.base == "enum" and "?" in "".join(column.labels):
        labels = "|".join(map(_label_pattern, column.labels))
        refuse(pc.invert(pc.match_substring_regex(values, f"^({labels})$")), "is none of")
    elif column.base == "enum":
        refuse(pc.invert(pc.is_in(values, pa.array([None, *column.labels], kind))), "is none of")
    text = cells.to_text(values, column, "")
    return pc.utf8_lpad(text, 4, "0") if column.base == "year" else text  # '0' would be 2000.


def _label_pattern(label: str) -> str:
    """The catalog shows an emoji in a label as a question mark, so that matches any emoji."""
    return r"[?\x{10000}-\x{10FFFF}]".join(map(re.escape, label.split("?")))


def _vector_text(values: pa.Array, column: Column) -> pa.Array:
    lists = values.cast(pa.list_(pa.float32()))
    is_misfit = pc.not_equal(pc.list_value_length(lists), column.type.list_size)
    exact.refuse_where(is_misfit, values, column.name, f"does not fit {column.declared}")
    items = lists.flatten()
    is_bad = pc.invert(pc.is_finite(items)).fill_null(True)
    exact.refuse_where(is_bad, items, column.name, f"cannot be in a {column.declared}")
    texts = lists.cast(pa.list_(pa.float64())).cast(pa.list_(pa.string()))
    return pc.binary_join_element_wise("[", pc.binary_join(texts, ","), "]", "")


def _clock_text(durations: pa.Array) -> pa.Array:
    signed = durations.cast(pa.int64())
    rest, parts = pc.abs(signed), []
    for unit, width in ((3600 * 10**6, 2), (60 * 10**6, 2), (10**6, 2), (1, 6)):
        count = pc.divide(rest, unit)
        rest = pc.subtract(rest, pc.multiply(count, unit))
        parts.append(pc.utf8_lpad(count.cast(pa.string()), width, "0"))
    sign, clock = (
        pc.if_else(pc.less(signed, 0), "-", ""),
        pc.binary_join_element_wise(*parts[:3], ":"),
    )
    return pc.binary_join_element_wise(sign, clock, ".", parts[3], "")


def load_lines(columns: Sequence[Column], texts: Sequence[pa.Array]) -> bytes:
    """Join the results of `to_text` into the lines that LOAD DATA reads, with bytes as hex."""
    fields = [cells.hex_of(text) if t.is_binary(text.type) else text for text in texts]
    return cells.lines(fields, [t.is_string(column.type) for column in columns])
