"""Choosing the types of a JSON file's columns, so that every value is kept exactly."""

import re
from collections import defaultdict
from collections.abc import Iterator
from enum import Enum, auto
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types as t

from skardi.columns.inference import NumberProfile
from skardi.columns.parsing import SMALL_DIGITS
from skardi.domain.errors import excerpt
from skardi.sources.files.json_blocks import Block, Number
from skardi.sources.files.text import Malformed

_EXACT_IN_A_FLOAT = 2**53
_MAX_TYPE_DEPTH = 60
"""Arrow's C interface, through which DataFusion gets our batches, refuses types much deeper."""

_MANY_KEYS = 1000
_MAX_CELLS = 50_000_000
"""A struct has a cell for every key in every row, so objects keyed by ids can fill the memory."""

_SCIENTIFIC = r"^-?(?P<whole>\d+)\.?(?P<fraction>\d*)[eE]\+?(?P<exponent>-?\d{1,9})$"
_KEY = re.compile(rb'"([^"]*+)" ?:')
_KEY_SAMPLE_BYTES = 32 * 1024


class NoExactType(Exception):
    """Says why only text can hold a column's values."""


class _Kind(Enum):
    BOOLEAN = auto()
    NUMBER = auto()
    STRING = auto()
    LIST = auto()
    OBJECT = auto()


_KINDS = {
    bool: _Kind.BOOLEAN,
    Number: _Kind.NUMBER,
    str: _Kind.STRING,
    list: _Kind.LIST,
    dict: _Kind.OBJECT,
}


class Survey:
    """Collects what the blocks of a source hold.

    Arrow parses a block if it loses nothing in doing so, and Python parses the others.
    """

    def __init__(self, use_arrow: bool) -> None:
        self._use_arrow = use_arrow
        self._used_arrow = False
        self._rows = ValueProfile(depth=0)
        self.repeated_keys: set[str] = set()

    @property
    def columns(self) -> dict[str, "ValueProfile"]:
        return self._rows.fields

    @property
    def lacks_digits(self) -> bool:
        """Whether a column needs the digits of all its numbers, and Arrow has hidden some."""
        return self._used_arrow and any(each.numbers.non_float for each in self._rows.fractions())

    def add(self, block: Block) -> None:
        block.check_nesting()
        if self._use_arrow and (rows := _parsed_exactly(block)) is not None:
            self._used_arrow = True
            self._rows.add_array(rows)
        else:
            self._rows.add_values(list(block.objects(self.repeated_keys)))
        if self._rows.has_too_many_keys:
            raise Malformed(
                "its rows have too many different keys to make a column of each; put them under "
                "one key, and that column is read as JSON text"
            )
        for name in self.columns:
            if not _is_name(name):
                raise Malformed(f"the key {name!a} cannot name a column; rename it")


class ValueProfile:
    """What the values at one place in the rows have been: a column, a field or a list's items."""

    def __init__(self, depth: int, is_item: bool = False) -> None:
        self.fields: dict[str, ValueProfile] = {}
        self.numbers = NumberProfile()
        self._depth = depth
        self._is_item = is_item
        self._kinds: set[_Kind] = set()
        self._items: ValueProfile | None = None
        self._has_fraction = self._has_large_integer = False
        self._fits_decimal = True
        self._most_objects = 0

    @property
    def has_too_many_keys(self) -> bool:
        keys = len(self.fields)
        return keys > _MANY_KEYS and keys * self._most_objects > _MAX_CELLS

    def add_array(self, values: pa.Array) -> None:
        """Add values that Arrow has parsed."""
        kind = values.type
        if t.is_struct(kind):
            self._kinds.add(_Kind.OBJECT)
            self._most_objects = max(self._most_objects, len(values))
            for field, child in zip(kind, values.flatten(), strict=True):
                self._field(field.name).add_array(child)
        elif t.is_list(kind):
            self._kinds.add(_Kind.LIST)
            self._list_items().add_array(values.flatten())
        elif t.is_integer(kind):
            self._kinds.add(_Kind.NUMBER)
            self._has_large_integer |= _is_large(values)
        elif t.is_floating(kind):
            self._kinds.add(_Kind.NUMBER)
            self._has_fraction = True
        elif not t.is_null(kind):  # Arrow takes some strings for timestamps. JSON has none.
            self._kinds.add(_Kind.BOOLEAN if t.is_boolean(kind) else _Kind.STRING)

    def add_values(self, values: list[Any]) -> None:
        """Add values that Python has parsed."""
        values = [value for value in values if value is not None]
        self._kinds |= {_KINDS[each] for each in set(map(type, values))}
        if not values or self.has_too_many_keys:
            return
        if self._kinds == {_Kind.NUMBER}:
            self._add_numbers(pa.array(values, pa.string()))
        elif self._kinds == {_Kind.LIST}:
            self._list_items().add_values(list(chain.from_iterable(values)))
        elif self._kinds == {_Kind.OBJECT}:
            self._add_objects(values)

    def _add_objects(self, objects: list[dict[str, Any]]) -> None:
        self._most_objects = max(self._most_objects, len(objects))
        by_key = defaultdict(list)
        for key, value in chain.from_iterable(map(dict.items, objects)):
            by_key[key].append(value)
        fields = [self._field(key) for key in by_key]
        if not self.has_too_many_keys:
            for field, values in zip(fields, by_key.values(), strict=True):
                field.add_values(values)

    def _add_numbers(self, numbers: pa.Array) -> None:
        is_plain = pc.match_substring_regex(numbers, r"^[-.\d]+$")
        if is_plain.true_count:
            self.numbers.add_plain(numbers.filter(is_plain))
        if is_plain.false_count:
            self._add_scientific(numbers.filter(pc.invert(is_plain)))
        is_integer = pc.match_substring_regex(numbers, r"^-?\d+$")
        self._has_fraction |= is_integer.false_count > 0
        self._has_large_integer |= _is_large(numbers.filter(is_integer).cast(pa.float64()))

    def _add_scientific(self, numbers: pa.Array) -> None:
        """Measure numbers with exponents, also for the digits that they would need as decimals."""
        profile = self.numbers
        profile.add_scientific(numbers)
        parts = pc.extract_regex(numbers, _SCIENTIFIC)
        if parts.null_count:  # No decimal holds NaN or an infinity.
            self._fits_decimal = False
            return
        exponent = parts.field("exponent").cast(pa.int64())
        whole = pc.add(pc.binary_length(parts.field("whole")), exponent)
        scale = pc.subtract(pc.binary_length(parts.field("fraction")), exponent)
        profile.whole_digits = max(profile.whole_digits, pc.max(whole).as_py())
        profile.scale = max(profile.scale, pc.max(scale).as_py())

    def _field(self, name: str) -> "ValueProfile":
        if name not in self.fields:
            self.fields[name] = ValueProfile(self._depth + 1)
        return self.fields[name]

    def _list_items(self) -> "ValueProfile":
        self._items = self._items or ValueProfile(self._depth + 1, is_item=True)
        return self._items

    def fractions(self) -> Iterator["ValueProfile"]:
        """Yield the profiles, here and below, of numbers that are not all integers."""
        if self._has_fraction:
            yield self
        for child in filter(None, [self._items, *self.fields.values()]):
            yield from child.fractions()

    @property
    def is_nested(self) -> bool:
        return bool(self._kinds & {_Kind.LIST, _Kind.OBJECT})

    def rounded_number(self) -> str | None:
        """Return a number, here or below, that the type from `choose_type` rounds."""
        floats = (each for each in self.fractions() if each._number_type() == pa.float64())
        return next(filter(None, (each.numbers.non_float for each in floats)), None)

    def choose_type(self) -> pa.DataType:
        """Return the type that holds every value, or raise `NoExactType`.

        A list or an object keeps its structure even if that rounds a number: see `rounded_number`.
        """
        if len(self._kinds) > 1:
            kinds = " and ".join(sorted(f"{kind.name.lower()}s" for kind in self._kinds))
            raise NoExactType(f"it has both {kinds}")
        if self._depth > _MAX_TYPE_DEPTH:
            raise NoExactType(f"it is nested more than {_MAX_TYPE_DEPTH} deep")
        if _Kind.NUMBER in self._kinds:
            return self._number_type()
        if _Kind.LIST in self._kinds:
            return pa.list_(self._list_items().choose_type())
        if _Kind.OBJECT in self._kinds:
            return self._struct_type()
        return pa.bool_() if _Kind.BOOLEAN in self._kinds else pa.string()

    def _number_type(self) -> pa.DataType:
        # A decimal could hold these integers, but datasets loaded from such files hold text.
        if self._has_large_integer and (self._has_fraction or self.numbers.beyond_int64):
            raise NoExactType(
                "it has an integer too large for Int64, or for a float beside fractions"
            )
        numbers = self.numbers
        if not self._has_fraction:
            return pa.int64()
        if numbers.non_float is None:
            return pa.float64()
        if self._depth == 1:  # A column of bare numbers is typed as it is in CSV.
            if (kind := numbers.exact_type(has_fraction=True)) is None:
                raise NoExactType("it has more digits than any number type keeps")
            return kind
        # A list of small numbers with exponents is an embedding or a position, and needs floats.
        is_vector = self._is_item and numbers.is_scientific and numbers.whole_digits <= SMALL_DIGITS
        if is_vector or not self._fits_decimal or numbers.whole_digits + numbers.scale > 38:
            return pa.float64()
        return pa.decimal128(38, numbers.scale)

    def _struct_type(self) -> pa.DataType:
        if self.has_too_many_keys:
            raise NoExactType("its objects have too many different keys for a struct")
        for name in self.fields:
            if not _is_name(name):
                raise NoExactType(f"the key {excerpt(ascii(name))} cannot name a field")
        return pa.struct([(name, field.choose_type()) for name, field in self.fields.items()])


def _parsed_exactly(block: Block) -> pa.Array | None:
    """Return the block's rows as Arrow parses them, or None if it cannot do so without loss."""
    if _may_be_keyed_by_ids(block.data):
        return None
    try:
        table = block.table()
    except pa.ArrowInvalid:
        return None
    if not table.num_columns:
        return None
    rows = table.to_struct_array().combine_chunks()
    floats = [leaf for leaf in _leaves(rows) if t.is_floating(leaf.type)]
    # A large float may be an integer that Arrow has just rounded.
    if floats and (any(map(_is_large, floats)) or block.may_round()):
        return None
    return rows


def _may_be_keyed_by_ids(data: bytes) -> bool:
    """Say whether the end of a block has many keys that its start lacks."""
    first, last = data[:_KEY_SAMPLE_BYTES], data[-_KEY_SAMPLE_BYTES:]
    return len(set(_KEY.findall(last)) - set(_KEY.findall(first))) > 50


def _leaves(values: pa.Array) -> Iterator[pa.Array]:
    if t.is_struct(values.type):
        for child in values.flatten():
            yield from _leaves(child)
    elif t.is_list(values.type):
        yield from _leaves(values.flatten())
    else:
        yield values


def _is_large(numbers: pa.Array) -> bool:
    return any(abs(end or 0) >= _EXACT_IN_A_FLOAT for end in pc.min_max(numbers).as_py().values())


def _is_name(key: str) -> bool:
    """Say whether Arrow can keep a key: it cuts a name short at a NUL, and needs valid UTF-8."""
    return not re.search("[\0\ud800-\udfff]", key)
