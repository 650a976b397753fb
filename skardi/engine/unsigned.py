"""Letting a difference of unsigned integers be negative.

`row_number()` and `rank()` are unsigned, and so is their difference, which queries compare and
group by. Such a difference is computed as a decimal wherever that cannot change a value. The
result's columns are then cast back to their types.
"""

from collections import defaultdict

from sqlglot import exp

from skardi.engine.lineage import is_a_column, uses_of
from skardi.engine.probe import Probe
from skardi.engine.syntax import COMPARISONS, span_of
from skardi.engine.template import Edit, Span

# These give the same for a whole decimal as for an integer. A division or an average would not.
_PASSING_ON = (
    *(exp.Paren, exp.Alias, exp.Add, exp.Sub, exp.Mul, exp.Mod, exp.Neg, exp.Abs, exp.Distinct),
    *(exp.Case, exp.If, exp.Coalesce, exp.Nullif, exp.Greatest, exp.Least, exp.Tuple),
    *(exp.Min, exp.Max, exp.Sum, exp.Lag, exp.Lead, exp.FirstValue, exp.LastValue),
    *(exp.Window, exp.Filter, exp.Any, exp.All),
)
_CONSUMING = (*COMPARISONS, exp.Is, exp.Exists, exp.Cast, exp.Count, exp.Group, exp.Ordered)


def signed_differences(probe: Probe) -> list[Edit]:
    """Return an edit for each unsigned difference that is more than a part of the result."""
    differences = [
        node
        for node in probe.tree.find_all(exp.Sub)
        if not any(isinstance(e, exp.Literal | exp.Interval) for e in node.iter_expressions())
    ]
    probe.ask(differences)
    repeats: dict[int, list[exp.Expr]] = defaultdict(list)
    for node in differences:
        if probe.type_of(node).startswith("UInt"):
            repeats[probe.number(node)].append(node)
    return [
        edit
        for nodes in repeats.values()
        if all(_may_be_decimal(node, set()) for node in nodes)
        and not all(map(_is_only_a_result, nodes))
        for edit in map(_as_decimal, nodes)
        if edit
    ]


def _as_decimal(difference: exp.Expr) -> Edit | None:
    whole, left = span_of(difference), span_of(difference.this)
    if whole is None or left is None:
        return None
    return Edit(whole, ("arrow_cast(", left, ", 'Decimal128(20, 0)')", Span(left.end, whole.end)))


def _is_only_a_result(node: exp.Expr) -> bool:
    """Return whether it must fit an unsigned column anyway, so that the usual check will do."""
    while isinstance(node.parent, exp.Paren | exp.Alias | exp.Sub):
        node = node.parent
    return is_a_column(node) and node.parent is node.root() and not uses_of(node).nodes


def _may_be_decimal(node: exp.Expr, seen: set[int]) -> bool:
    while not is_a_column(node):
        if isinstance(node.parent, _CONSUMING) or node.arg_key == "partition_by":
            return True
        if not isinstance(node.parent, _PASSING_ON):
            return False
        node = node.parent
    if id(node) in seen:
        return True
    seen.add(id(node))
    return all(_may_be_decimal(use, seen) for use in uses_of(node).nodes)
