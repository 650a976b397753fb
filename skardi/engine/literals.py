"""Keeping the digits of a numeric literal that is meant as a decimal.

DataFusion reads a literal with a point, or an integer beyond 64 bits, as a float, and so rounds
it before any cast or comparison sees it. Its setting to read them as decimals would change the type
of every `1.5`. So a literal with a point is replaced only where a decimal is asked for.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal

import pyarrow as pa
from sqlglot import exp

from skardi.columns.types import is_text
from skardi.engine.lineage import is_a_column, uses_of, whole_column
from skardi.engine.probe import Probe
from skardi.engine.syntax import COMPARISONS, span_of, twin_numbers
from skardi.engine.template import Edit

_NUMERAL = re.compile(r"(\d{1,200}\.?\d{0,200}|\.\d{1,200})([eE][+-]?\d{1,3})?", re.ASCII)
_EXACT_TYPE = re.compile(r"U?Int\d+|Decimal\d+\(.*")
_MOST_DIGITS = 76
_FLOAT_AS_DECIMAL = 30, 15
"""The precision and scale that DataFusion gives a float that must share a type with a decimal."""

_WRAPPERS = (exp.Paren, exp.Neg, exp.Pos, exp.Alias, exp.Any, exp.All)
_CHOICES = (exp.Coalesce, exp.Greatest, exp.Least, exp.Nullif, exp.Array)
# Not division, which keeps fewer digits for decimals than for floats.
_ARITHMETIC = (exp.Add, exp.Sub, exp.Mul)

ExactTargets = Mapping[int, pa.DataType]
"""The types of the columns that a write fills and that hold no floats, by position."""


@dataclass(frozen=True, slots=True, eq=False)
class _Group:
    """Expressions whose numbers are combined, compared, or put in one column."""

    roots: list[exp.Expr]
    literals: list[exp.Expr]
    """The literals in them that DataFusion reads as floats."""
    others: list[exp.Expr]
    """Their operands that are no literals."""


@dataclass(frozen=True, slots=True)
class _Route:
    """One way that a column takes through subqueries, from the group that makes it to a use."""

    groups: list[_Group]
    position: int | None = None
    """Its place in the statement's result, if it ends there and no `*` hides the place."""


def float_literals(tree: exp.Expr) -> list[exp.Expr]:
    """Return the literals that DataFusion reads as floats."""
    return [node for node in tree.find_all(exp.Literal) if _is_read_as_float(node)]


def exact_literals(probe: Probe, targets: ExactTargets) -> list[Edit]:
    """Return the edits that turn float literals into decimals, where decimals are meant."""
    floats = float_literals(probe.tree)
    computed, chosen = _groups(floats, computes=True), _groups(floats, computes=False)
    routes = [_routes(group) for group in computed]
    groups = [*computed, *chosen, *(g for each in routes for route in each for g in route.groups)]
    probe.ask(other for group in groups for other in group.others)
    sizes: dict[int, tuple[int, int]] = {}
    for group in chosen:
        # As in `coalesce(price, 0.1)`, which is a decimal already, and must keep its type.
        if _has_only_exact_operands(group, probe) and _has_a_decimal(group, probe):
            sizes |= dict.fromkeys(map(id, group.literals), _FLOAT_AS_DECIMAL)
    for group, onward in zip(computed, routes, strict=True):
        if not _has_only_exact_operands(group, probe):
            continue
        size = (1, 0) if _is_meant_exactly(group, probe) else None
        asked = [_size_asked_for(route, targets, probe) for route in onward]
        if size is None and asked and all(asked):  # One use as a float keeps the column a float.
            size = max(filter(None, asked))
        if size:
            sizes |= dict.fromkeys(map(id, group.literals), size)
    repeats = list(_repeats_in_grouping(probe)) if sizes else []
    while unlike := next((e for e in repeats if len({sizes.get(id(n)) for n in e}) > 1), None):
        # They stay floats, and so do the literals that they are combined or compared with.
        for literal in (
            each for group in _groups(unlike, computes=True) for each in group.literals
        ):
            sizes.pop(id(literal), None)
    edits = (_as_decimal(each, sizes[id(each)]) for each in floats if id(each) in sizes)
    return [edit for edit in edits if edit]


def _is_meant_exactly(group: _Group, probe: Probe) -> bool:
    root, texts = group.roots[0], [literal.name for literal in group.literals]
    is_large = any(Decimal(text) >= 2**53 for text in texts)
    if _is_cast_to_decimal(root):
        return True
    if isinstance(cast := root.parent, exp.Cast):
        if cast.to.this in exp.DataType.INTEGER_TYPES:
            return is_large
        return cast.to.this in exp.DataType.TEXT_TYPES and any(map(_is_too_long, texts))
    if _is_a_comparison(root):
        return is_large or _has_a_decimal(group, probe) or any(map(_is_too_long, texts))
    is_whole = all(map(str.isdigit, texts))  # An integer beyond 64 bits is no float.
    return _is_a_scalar_column(root) and is_whole and any(map(_is_too_long, texts))


def _routes(first: _Group) -> list[_Route]:
    """Follow a column through subqueries, to the expressions that use it and to the result."""
    routes: list[_Route] = []
    pending, seen = [[first]], {id(first.roots[0])}
    while pending:
        groups = pending.pop()
        if not _is_a_scalar_column(root := groups[-1].roots[0]):
            routes.append(_Route(groups))
            continue
        uses = uses_of(root)
        routes += [_Route(groups, position) for position in uses.outputs]
        for use in uses.nodes:
            group = _group_of(use, computes=True, without=uses.nodes)
            if id(group.roots[0]) not in seen:
                seen.add(id(group.roots[0]))
                pending.append([*groups, group])
    return routes


def _size_asked_for(route: _Route, targets: ExactTargets, probe: Probe) -> tuple[int, int] | None:
    """Return the least precision and scale of the decimal that this use asks for, if it does."""
    first, *later = groups = route.groups
    if any(each.literals or not _has_only_exact_operands(each, probe) for each in later):
        return None
    if later and _is_meant_exactly(groups[-1], probe):
        return 1, 0
    meets_a_decimal = any(_has_a_decimal(each, probe) for each in groups)
    if route.position is not None and (target := targets.get(route.position)) is not None:
        # SQLite keeps a decimal as a float, which the 17 digits of that float still fit.
        loses_digits = _is_too_long if pa.types.is_floating(target) else _is_rounded
        is_rounded = any(loses_digits(literal.name) for literal in first.literals)
        if is_rounded or (meets_a_decimal and not is_text(target)):
            return 1, 0
    is_computed = any(root.find(*_ARITHMETIC, exp.Round) for each in groups for root in each.roots)
    return _FLOAT_AS_DECIMAL if later and meets_a_decimal and not is_computed else None


def _is_a_comparison(root: exp.Expr) -> bool:
    return isinstance(root, COMPARISONS) or bool(_tested_by_case(root))


def _is_a_scalar_column(root: exp.Expr) -> bool:
    """A vector stays a vector, however its numbers were printed."""
    return is_a_column(root) and not isinstance(root, COMPARISONS) and not root.find(exp.Array)


def _repeats_in_grouping(probe: Probe) -> Iterator[tuple[exp.Expr, ...]]:
    """Yield each literal of a GROUP BY with its repeats, which must have the same type as it."""
    numbers = twin_numbers(probe.tree, probe.template, minds_tables=False)
    for select in probe.tree.find_all(exp.Select):
        group, items = select.args.get("group"), select.expressions
        for key in group.expressions if group else ():
            named = (e for n, e in enumerate(items, 1) if key.name in (str(n), e.alias or None))
            number = numbers[id(next(named, key).unalias())]
            nodes = select.dfs(prune=lambda e: isinstance(e, exp.Where | exp.Join | exp.AggFunc))
            repeats = [float_literals(e.unnest()) for e in nodes if numbers[id(e)] == number]
            yield from zip(*repeats, strict=True)


def _has_only_exact_operands(group: _Group, probe: Probe) -> bool:
    return all(_EXACT_TYPE.fullmatch(probe.type_of(other)) for other in group.others)


def _has_a_decimal(group: _Group, probe: Probe) -> bool:
    return any(probe.type_of(other).startswith("Decimal") for other in group.others)


def _is_read_as_float(node: exp.Expr) -> bool:
    if not (isinstance(node, exp.Literal) and node.is_number and _NUMERAL.fullmatch(node.name)):
        return False
    largest = 2**63 if isinstance(node.parent, exp.Neg) else 2**64 - 1
    return not node.name.isdigit() or int(node.name) > largest


def _is_rounded(text: str) -> bool:
    return Decimal(repr(float(text))) != Decimal(text)


def _is_too_long(text: str) -> bool:
    """Return whether it is no float's text. Some programs print every float with 17 digits."""
    return _is_rounded(text) and Decimal(f"{float(text):.17g}") != Decimal(text)


def _as_decimal(literal: exp.Expr, at_least: tuple[int, int]) -> Edit | None:
    """Replace the literal with a decimal that has at least this precision and scale."""
    whole, _, fraction = f"{Decimal(literal.name):f}".partition(".")
    scale = max(len(fraction.rstrip("0") if at_least[1] else fraction), at_least[1])
    precision = max(len(whole.lstrip("0")), at_least[0] - at_least[1]) + scale
    if precision > _MOST_DIGITS or (span := span_of(literal)) is None:
        return None
    # A common type has the larger scale of the two, and 38 digits would leave the other no room.
    width = 128 if precision <= 38 and scale <= 18 else 256
    kind = f"Decimal{width}({precision}, {scale})"
    return Edit(span, (f"arrow_cast('{whole}.{fraction or 0}', '{kind}')",))


def _groups(literals: Sequence[exp.Expr], *, computes: bool) -> list[_Group]:
    """Group the literals. Only if `computes` does a group span arithmetic and comparisons."""
    groups: list[_Group] = []
    seen: set[int] = set()
    for literal in literals:
        if id(literal) in seen:
            continue
        groups.append(_group_of(literal, computes=computes))
        seen.update(map(id, groups[-1].literals))
    return groups


def _group_of(root: exp.Expr, *, computes: bool, without: Sequence[exp.Expr] = ()) -> _Group:
    while not isinstance(root, COMPARISONS) and (parent := _user_of(root, computes)):
        root = parent
    roots = (computes and _tested_by_case(root)) or whole_column(root)
    left_out = set(map(id, without))
    leaves = [e for each in roots for e in _leaves(each, computes) if id(e) not in left_out]
    others = [e for e in leaves if not (isinstance(e, exp.Null) or e.is_number)]
    return _Group(roots, list(filter(_is_read_as_float, leaves)), others)


def _operands(node: exp.Expr, computes: bool) -> list[exp.Expr]:
    """Return the operands whose numbers pass through this expression."""
    if isinstance(node, _WRAPPERS) or (computes and isinstance(node, exp.Round | exp.Abs)):
        return [node.this]
    if isinstance(node, exp.Case):
        results = [*(branch.args["true"] for branch in node.args["ifs"]), node.args.get("default")]
        return [result for result in results if result is not None]
    if isinstance(node, _CHOICES) or (computes and isinstance(node, _ARITHMETIC + COMPARISONS)):
        return list(node.iter_expressions())
    return []


def _user_of(node: exp.Expr, computes: bool) -> exp.Expr | None:
    parent = node.parent
    if isinstance(parent, exp.If):
        parent = parent.parent
    if parent is not None and any(each is node for each in _operands(parent, computes)):
        return parent
    return None


def _leaves(root: exp.Expr, computes: bool) -> Iterator[exp.Expr]:
    pending = [root]
    while pending:
        node = pending.pop()
        if operands := _operands(node, computes):
            pending += operands
        else:
            yield node


def _tested_by_case(node: exp.Expr) -> list[exp.Expr]:
    """Return the `x`, `a` and `b` of `CASE x WHEN a … WHEN b …`, if the node is one of them."""
    case = node.parent.parent if isinstance(node.parent, exp.If) else node.parent
    if not isinstance(case, exp.Case) or case.this is None or node.arg_key != "this":
        return []
    return [case.this, *(branch.this for branch in case.args["ifs"])]


def _is_cast_to_decimal(node: exp.Expr) -> bool:
    cast = node.parent
    if isinstance(cast, exp.Anonymous) and cast.name.lower() in ("arrow_cast", "arrow_try_cast"):
        return "Decimal" in cast.expressions[-1].name
    if not isinstance(cast, exp.Cast):
        return False
    return any(each.this == exp.DataType.Type.DECIMAL for each in cast.to.find_all(exp.DataType))
