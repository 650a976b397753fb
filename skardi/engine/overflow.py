"""Making integer arithmetic and sums fail when they overflow.

DataFusion lets `+`, `-`, `*` and `sum` wrap around, and has no setting against that. So each
expression that could overflow is replaced with a call of a function of ours, which returns the same
type. The planner folds such a call of constants, so that `id = {n} + 1` still reaches a source.
"""

import operator
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from datafusion import ScalarUDF, udf
from sqlglot import exp

from skardi.columns.types import decimal, type_name
from skardi.domain.errors import excerpt
from skardi.engine.probe import Probe, labelled
from skardi.engine.syntax import COMPARISONS, span_of, without_parentheses
from skardi.engine.template import Edit, Span, refusal

ESTIMATE = "skardi_estimate"
"""It is in the name of each float sum that serves only to check an exact one."""

_SIGNED = (pa.int8(), pa.int16(), pa.int32(), pa.int64())
_UNSIGNED = (pa.uint8(), pa.uint16(), pa.uint32(), pa.uint64())
_INTEGERS = {type_name(kind): kind for kind in (*_SIGNED, *_UNSIGNED)}
_DURATIONS = {type_name(kind): kind for kind in map(pa.duration, ("s", "ms", "us", "ns"))}
_INTERVAL = pa.month_day_nano_interval()
_SUMMED = {**_INTEGERS, **_DURATIONS, type_name(_INTERVAL): _INTERVAL}
# DataFusion checks `abs` itself, but cannot sort a window by the `abs` of a function of ours.
_OPERATORS = (exp.Add, exp.Sub, exp.Mul, exp.Neg, exp.Abs)
_EXACT: dict[str, Callable[..., int]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "abs": operator.abs,
}
_CHECKED = {
    "add": pc.add_checked,
    "sub": pc.subtract_checked,
    "mul": pc.multiply_checked,
    "neg": partial(pc.subtract_checked, 0),
    "abs": pc.abs_checked,
}

Formula = int | tuple[Any, ...]
"""An argument's position, or an operator's name followed by the formulas of its operands."""
Parts = tuple[str | Span, ...]


@dataclass(frozen=True, slots=True)
class Check:
    """A call that takes the place of one expression."""

    edit: Edit
    function: ScalarUDF
    problem: str
    """What to tell the user if the function fails."""

    @property
    def signal(self) -> str:
        """The text by which its failure is known, since DataFusion passes on only a message."""
        return _signal(self.function.name)


def overflow_checks(probe: Probe) -> list[Check]:
    """Return a check for each integer expression and each sum that could overflow."""
    operations = [node for node in probe.tree.find_all(*_OPERATORS) if _may_be_integer(node)]
    operands = [each for node in operations for each in _operands(node) if not each.is_int]
    means = (call for call in probe.tree.find_all(exp.Anonymous) if call.name.lower() == "mean")
    totals = [*probe.tree.find_all(exp.Sum, exp.Avg), *means]
    if totals and re.search(r"\|>\s*AGGREGATE\b", probe.template.sql, re.IGNORECASE):
        raise refusal("the pipe operator AGGREGATE takes no function around an aggregate")
    operands += [
        each for node in operations for each in _compared_in_filter(node) if not each.is_int
    ]
    probe.ask([*operations, *operands, *map(_whole_call, totals)])
    checks = [*_arithmetic_checks(operations, probe), *(_total_check(t, probe) for t in totals)]
    return [check for check in checks if check]


def _check(
    node: exp.Expr,
    probe: Probe,
    arguments: Sequence[tuple[Parts, pa.DataType]],
    result: pa.DataType,
    compute: Callable[..., pa.Array],
) -> Check | None:
    """Replace the expression with a call of `compute`, which raises if the result does not fit."""
    if (span := span_of(node)) is None:
        return None
    name = f"checked_{probe.number(node)}_{result.id}"  # A repeat in a filter may be wider.

    def call(*arrays: pa.Array) -> pa.Array:
        try:
            return compute(*arrays)
        except (pa.ArrowInvalid, OverflowError):
            raise OverflowError(_signal(name)) from None

    # The planner checks a call before it has settled the types of a CASE or a UNION.
    casts = ((", ", "arrow_cast(", *text, f", '{type_name(kind)}')") for text, kind in arguments)
    parts = [part for cast in casts for part in cast][1:]
    function = udf(call, [kind for _, kind in arguments], result, "immutable", name)
    advice = "cast an operand to DECIMAL(38, 0)"
    if pa.types.is_decimal(result):
        advice = "cast the values to DOUBLE, if the digits that this drops do not matter"
    elif pa.types.is_duration(result):
        advice = "add up its units instead, with CAST(CAST(… AS BIGINT) AS DECIMAL(38, 0))"
    elif result == _INTERVAL:
        advice = "add up seconds instead, with date_part('epoch', …)"
    text = " ".join(probe.template.sql[span.start : span.end].split())
    problem = f"{excerpt(text)} overflows its type, {type_name(result)}; {advice}"
    return Check(Edit(span, (f"{name}(", *parts, ")")), function, problem)


def _signal(name: str) -> str:
    return f"{name} has overflowed"


def _operands(node: exp.Expr) -> list[exp.Expr]:
    return [without_parentheses(each) for each in node.iter_expressions()]


def _may_be_integer(node: exp.Expr) -> bool:
    if isinstance(node, exp.Abs) and not isinstance(without_parentheses(node.this), _OPERATORS):
        return False
    return not node.is_number and not any(
        isinstance(each, exp.Interval) or each.is_string or (each.is_number and not each.is_int)
        for each in _operands(node)
    )


def _integer_type(node: exp.Expr, probe: Probe) -> pa.DataType | None:
    if not node.is_int:
        return _INTEGERS.get(probe.type_of(node))
    fitting = (kind for kind in (pa.int64(), pa.uint64()) if node.to_py() in _values_of(kind))
    return next(fitting, None)


def _values_of(kind: pa.DataType) -> range:
    half = 2 ** (kind.bit_width - 1)
    return range(-half, half) if kind in _SIGNED else range(2 * half)


def _arithmetic_checks(operations: Sequence[exp.Expr], probe: Probe) -> Iterator[Check | None]:
    """Yield one check for each whole formula, such as `a * b + c`.

    DataFusion takes seconds to plan calls that are nested a hundred deep.
    """
    integer = {
        id(node): node
        for node in operations
        if all(_integer_type(each, probe) for each in (node, *_operands(node)))
    }
    inner = {id(each) for node in integer.values() for each in _operands(node)}
    # A part that is whole elsewhere, as in a GROUP BY, must be written alike in both places.
    whole = {probe.number(node) for node in integer.values() if id(node) not in inner}
    parts = {key for key, node in integer.items() if probe.number(node) not in whole}
    for node in integer.values():
        if id(node) not in parts:
            yield _formula_check(node, parts, probe)


def _formula_check(root: exp.Expr, parts: set[int], probe: Probe) -> Check | None:
    leaves: list[exp.Expr] = []
    bounds: dict[int, tuple[int, int]] = {}
    is_safe = True

    def read(node: exp.Expr) -> Formula:
        """Return the formula, and record the least and the greatest value that it can have."""
        nonlocal is_safe
        values = _values_of(_integer_type(node, probe))
        if node is not root and id(node) not in parts:
            known = node.to_py() if node.is_int else None
            bounds[id(node)] = (values[0], values[-1]) if known is None else (known, known)
            leaves.append(node)
            return len(leaves) - 1
        formula = node.key, *map(read, _operands(node))
        left, *right = (bounds[id(each)] for each in _operands(node))
        pairs = [(a, b) for a in left for b in right[0]] if right else [(a,) for a in left]
        corners = [_EXACT[node.key](*pair) for pair in pairs]
        bounds[id(node)] = 0 if node.key == "abs" else min(corners), max(corners)
        is_safe = is_safe and all(corner in values for corner in corners)
        return formula

    formula, result = read(root), _integer_type(root, probe)
    spans = [span for span in map(span_of, leaves) if span]
    if is_safe or len(spans) < len(leaves):
        return None
    arguments = [((s,), _integer_type(leaf, probe)) for s, leaf in zip(spans, leaves, strict=True)]
    assert result is not None
    working = result
    if (compared := _compared_in_filter(root)) and all(_integer_type(e, probe) for e in compared):
        working = result if result == pa.uint64() else pa.int64()
        result = pa.int64() if result.bit_width < 64 else pa.decimal128(38, 0)
    return _check(root, probe, arguments, result, partial(_evaluate, formula, working, result))


def _compared_in_filter(node: exp.Expr) -> list[exp.Expr]:
    """Return what a formula is compared with, if that is one of several conditions of a filter.

    The conditions are evaluated in any order, so the formula also meets the rows that another one
    rejects. It is given a wider type there. A key keeps its own, to be looked up or joined quickly.
    """
    while isinstance(node.parent, exp.Paren):
        node = node.parent
    test = node.parent
    if not isinstance(test, COMPARISONS) or not node.find(exp.Column):
        return []
    others = [without_parentheses(each) for each in test.iter_expressions() if each is not node]
    clause = test.find_ancestor(exp.Where, exp.Join, exp.Select)
    is_key = isinstance(test, exp.EQ) and others[0].find(exp.Column)
    if is_key or clause is None or isinstance(clause, exp.Select):
        return []
    return others if clause.find(exp.Connector) else []


def _evaluate(
    formula: Formula, working: pa.DataType, result: pa.DataType, *arrays: pa.Array
) -> pa.Array:
    try:
        return _apply(formula, _CHECKED, [each.cast(working) for each in arrays]).cast(result)
    except pa.ArrowInvalid:
        # One step has overflowed, but the whole may still fit, as in `a + b - c`.
        rows = zip(*(each.to_pylist() for each in arrays), strict=True)
        return pa.array([None if None in r else _apply(formula, _EXACT, r) for r in rows], result)


def _apply(formula: Formula, operators: dict[str, Any], values: Sequence[Any]) -> Any:
    if isinstance(formula, int):
        return values[formula]
    name, *operands = formula
    return operators[name](*[_apply(each, operators, values) for each in operands])


def _whole_call(call: exp.Expr) -> exp.Expr:
    """Return the aggregate with its FILTER and its OVER."""
    while isinstance(call.parent, exp.Filter | exp.Window) and call.arg_key == "this":
        call = call.parent
    return call


def _total_check(call: exp.Expr, probe: Probe) -> Check | None:
    whole = _whole_call(call)
    values = call.expressions[0] if isinstance(call, exp.Anonymous) else call.this
    values = values.this if isinstance(values, exp.Order) else values
    is_distinct = isinstance(values, exp.Distinct)
    kind = _summed_type(probe.type_of(whole))
    span, inner = span_of(whole), span_of(values.expressions[0] if is_distinct else values)
    if kind is None or span is None or inner is None:
        return None
    before, after = Span(span.start, inner.start), Span(inner.end, span.end)
    is_duration = pa.types.is_duration(kind)
    number: Parts = ("arrow_cast(", inner, ", 'Int64')") if is_duration else (inner,)
    if not isinstance(call, exp.Sum):
        # DataFusion averages integers as floats, and decimals in a wider type. Durations wrap.
        mean = before, "arrow_cast(", *number, ", 'Decimal128(20, 0)')", after
        cast = "arrow_cast(", *mean, ", 'Int64')"
        return _check(whole, probe, [(cast, kind)], kind, lambda x: x) if is_duration else None
    if is_distinct and _may_slide(whole) and kind == pa.int64():
        # DataFusion has such a sum for no other type. `array_sum` gives a float.
        rest = Span(before.start + len("sum"), span.end)
        return _compared_with(("array_sum(array_agg", rest, ")"), whole, kind, probe)
    if (is_distinct or values.find(exp.Rand)) and kind != _INTERVAL:
        # As floats, distinct values can be equal, and random ones would be drawn again.
        scale = kind.scale if pa.types.is_decimal(kind) else 0
        wide = pa.decimal256(76, scale)
        total = before, "arrow_cast(", *number, f", '{type_name(wide)}')", after
        return _check(whole, probe, [(total, wide)], kind, partial(_narrowed, kind))
    estimate = before, labelled(ESTIMATE), *_as_float(inner, kind), " END", after
    return _compared_with(estimate, whole, kind, probe)


def _summed_type(name: str) -> pa.DataType | None:
    """Return the type of a sum that can overflow.

    A sum of decimals has ten more digits than its values, unless that would be more than 38 or 76.
    """
    if widest := re.fullmatch(r"Decimal(?:128\((38)|256\((76)), (\d+)\)", name):
        return decimal(int(widest[1] or widest[2]), int(widest[3]))
    return _SUMMED.get(name)


def _may_slide(call: exp.Expr) -> bool:
    """Return whether rows may leave the window's frame as it moves."""
    if not isinstance(call, exp.Window):
        return False
    named = call.parent_select.args.get("windows") if call.parent_select and call.alias else None
    frames = (window.args.get("spec") for window in (call, *(named or ())))
    return any(frame and frame.args.get("start") != "UNBOUNDED" for frame in frames)


def _as_float(value: Span, kind: pa.DataType) -> Parts:
    if kind == _INTERVAL:
        return "date_part('epoch', ", value, ")"
    if pa.types.is_duration(kind):
        return "CAST(arrow_cast(", value, ", 'Int64') AS DOUBLE)"
    return "CAST(", value, " AS DOUBLE)"


def _compared_with(
    estimate: Parts, call: exp.Expr, kind: pa.DataType, probe: Probe
) -> Check | None:
    """Check a sum against the sum of the same values as floats.

    A sum that wraps is still exact if its true value fits, whatever its partial sums did. If not,
    it is off by a multiple of its type's whole range, which even a float's few digits show. This
    costs far less than summing in a wider type.
    """
    span = span_of(call)
    assert span is not None
    if kind == _INTERVAL:
        half_range = 2.0**63 / 1e9
    else:
        half_range = 2.0 ** (kind.bit_width - 1) / 10.0 ** getattr(kind, "scale", 0)

    def verify(totals: pa.Array, differences: pa.Array) -> pa.Array:
        if pc.any(pc.greater(pc.abs(differences), half_range)).as_py():
            raise OverflowError
        totals.validate(full=True)  # A decimal can outgrow its precision without wrapping.
        return totals

    difference = *_as_float(span, kind), " - ", *estimate
    return _check(call, probe, [((span,), kind), (difference, pa.float64())], kind, verify)


def _narrowed(kind: pa.DataType, totals: pa.Array) -> pa.Array:
    return (totals.cast(pa.int64()) if pa.types.is_duration(kind) else totals).cast(kind)
