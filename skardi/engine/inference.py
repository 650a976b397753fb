"""Each parameter's type, from how the query uses it."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import pyarrow as pa
from sqlglot import exp

from skardi.columns.assignment import VECTOR
from skardi.columns.fit import Slot
from skardi.columns.types import type_name
from skardi.domain.errors import SkardiError
from skardi.domain.specs import ParameterSpec
from skardi.domain.specs import ParameterType as Kind
from skardi.engine.parameters import Parameter
from skardi.engine.query import Query
from skardi.engine.template import Placeholder
from skardi.engine.usage import Usage

_BY_NAME = {
    "List": Kind.LIST,
    "Utf8": Kind.STRING,
    "Binary": Kind.BINARY,
    "Interval": None,
    "Int": Kind.INTEGER,
    "Float": Kind.FLOAT,
    "Decimal": Kind.DECIMAL,
    "Boolean": Kind.BOOLEAN,
    "Date": Kind.DATE,
    "Timestamp": Kind.TIMESTAMP,
    "Time": Kind.TIME,
}
_NUMBERS = (Kind.INTEGER, Kind.DECIMAL, Kind.FLOAT, Kind.NUMBER)
_LIST_OF = re.compile(r"^\w*List\((\d+ x )?(non-null )?")
# DataFusion's array functions refuse a list of a wider type than these, where `=` would convert.
_NOT_COERCED = re.compile(r"(?:Decimal|Time|FixedSizeBinary)\w*\(.*?\)|\w*Binary\w*|UInt64")
_SECOND_DIGITS = {"s": 0, "ms": 3, "µs": 6}
_MOMENTS = (Kind.DATE, Kind.TIMESTAMP)
# Not a decimal or a timestamp, which can overflow as it is cast to its column's type.
_ALWAYS_COMPARABLE = {Kind.STRING, Kind.INTEGER, Kind.FLOAT, Kind.BOOLEAN, Kind.DATE}

Probe = Callable[[str], str]
"""From SQL with a `$1` in it to DataFusion's name for that parameter's type."""


def infer(query: Query, probe: Probe | None, targets: Sequence[Slot]) -> dict[str, Parameter]:
    """Without a probe, from the syntax, the declarations and the targets alone."""
    uses: dict[str, list[int]] = {}
    for number, placeholder in enumerate(query.template.placeholders):
        uses.setdefault(placeholder.name, []).append(number)
    return {name: _parameter(query, name, uses[name], probe, targets) for name in uses}


def _parameter(
    query: Query, name: str, numbers: list[int], probe: Probe | None, targets: Sequence[Slot]
) -> Parameter:
    usages = [query.usages[number] for number in numbers]
    declared = query.declared.get(name, ParameterSpec())
    if rows := next((usage for usage in usages if usage.kind is Kind.ROWS), None):
        if rows.output is not None and targets:
            cells = tuple(map(_target, targets))
            return Parameter(name, Kind.ROWS, declared, cells=cells, is_width_fixed=True)
        cells = (Parameter(""),) * rows.width
        return Parameter(name, Kind.ROWS, declared, cells=cells, is_width_fixed=rows.is_width_fixed)
    written = [
        _target(targets[u.output])
        for u in usages
        if u.output in range(len(targets)) and u.output is not None
    ]
    kinds: list[Kind] = [each.kind for each in written if each.kind is not Kind.ANY]
    digits, compared, item_kinds, item_types = 9, set(), [], set()
    for number, usage in zip(numbers, usages, strict=True):
        is_open = not usage.kind or usage.item_like
        planned = _planned_type(query, number, probe) if probe and is_open else ""
        if kind := usage.kind or _planned_kind(usage, planned):
            kinds.append(kind)
        if kind is Kind.LIST:
            planned = planned if usage.item_like else _LIST_OF.sub("", planned)
            item_kinds.append(usage.item_kind or kind_named(planned))
            item_types.update(_NOT_COERCED.findall(planned.replace("\\", "")))
        if not _is_only_carried(query, usage):
            compared.add(kind if usage.is_compared else None)
        if unit := re.match(r"Time(?:stamp|32|64)\((\w+)", planned):
            digits = min(digits, _SECOND_DIGITS.get(unit[1], 9))
    is_literal = any(usage.is_literal for usage in usages)
    agreed = Kind.INTEGER if is_literal else declared.type or _agreed(kinds)
    return Parameter(
        name,
        agreed,
        declared,
        is_count=any(usage.is_count for usage in usages),
        is_literal=is_literal,
        is_guarded=any(usage.is_guard for usage in usages),
        is_inert=compared <= {agreed} & _ALWAYS_COMPARABLE,
        takes_vector=any(each.takes_vector for each in written),
        second_digits=digits,
        item_kind=_agreed([kind for kind in item_kinds if kind and kind is not Kind.LIST]),
        item_type=item_types.pop() if len(item_types) == 1 else "",
    )


def _is_only_carried(query: Query, usage: Usage) -> bool:
    if usage.output is None:
        return usage.is_guard or (usage.is_count and not usage.is_literal)
    # A UNION casts a result's column, and these clauses can compute with its alias.
    tree = query.tree
    return isinstance(tree, exp.Select) and not tree.find(exp.Group, exp.Having, exp.Qualify)


def _target(slot: Slot) -> Parameter:
    """What a value for that column must be."""
    is_loose = slot.takes(pa.string()) and slot.takes(pa.float64())
    kind = Kind.ANY if is_loose else kind_named(type_name(slot.type)) or Kind.ANY
    if kind is Kind.FLOAT and slot.takes(pa.int64()):
        kind = Kind.DECIMAL  # SQLite's NUMERIC, which must refuse what it would round.
    return Parameter(slot.name, kind, takes_vector=slot.takes(VECTOR))


def kind_named(type_name: str) -> Kind | None:
    name = type_name.partition(",")[2] if type_name.startswith("Dictionary") else type_name
    return next((kind for word, kind in _BY_NAME.items() if word in name.split("(")[0]), None)


def _planned_type(query: Query, number: int, probe: Probe) -> str:
    usage = query.usages[number]
    if usage.is_guard:
        return ""

    placeholders = query.template.placeholders
    namesakes = {n for n, each in enumerate(placeholders) if each.name == placeholders[number].name}

    def stand_in(asked: set[int], other: int, _: Placeholder) -> str:
        if width := query.usages[other].width:
            return f"VALUES ({', '.join(['NULL'] * width)})"
        if other not in asked or query.usages[other].is_literal:
            return "1" if query.usages[other].is_literal else "NULL"
        like = usage.like or usage.item_like
        marker = f"CASE WHEN {like} = $1 THEN {like} END" if like else "$1"
        return f"make_array({marker})" if usage.item_like else marker

    # Alone if possible, since the planner gives up where it cannot type them all. An expression
    # that is repeated in GROUP BY plans only with its twin.
    for asked in ({number}, namesakes):
        with suppress(SkardiError):
            return probe(query.template.render(partial(stand_in, asked)))
    return ""


def _planned_kind(usage: Usage, planned: str) -> Kind | None:
    kind = kind_named(planned)
    if not usage.is_operand:
        return kind
    return Kind.NUMBER if kind in (Kind.INTEGER, Kind.FLOAT) else kind if kind in _NUMBERS else None


def _agreed(kinds: Sequence[Kind]) -> Kind:
    """The type that suits every use."""
    found = set(kinds)
    if len(found) == 1:
        return found.pop()
    for family in (_NUMBERS, _MOMENTS):
        if found and found <= set(family):
            return next(kind for kind in family if kind in found)
    return Kind.ANY
