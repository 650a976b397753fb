"""Keeping the digits of a numeric literal that is meant as a decimal.

DataFusion reads a literal with a point, or an integer beyond 64 bits, as a float, and so rounds
it before any cast or comparison sees it. Its setting to read them as decimals would change the type
of every `1.5`. So only the literals that meet a decimal, or that a float cannot hold, are replaced.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal

from sqlglot import exp

from skardi.engine.probe import Probe
from skardi.engine.syntax import span_of
from skardi.engine.template import Edit
from skardi.engine.writes import NEW_VALUE

_NUMERAL = re.compile(r"(\d{1,200}\.?\d{0,200}|\.\d{1,200})([eE][+-]?\d{1,3})?", re.ASCII)
_EXACT_TYPE = re.compile(r"U?Int\d+|Decimal\d+\(.*")
_MOST_DIGITS = 76
_FLOAT_AS_DECIMAL = 30, 15
"""The precision and scale that DataFusion gives a float that must share a type with a decimal."""

_WRAPPERS = (exp.Paren, exp.Neg, exp.Pos, exp.Alias, exp.Any, exp.All)
_CHOICES = (exp.Coalesce, exp.Greatest, exp.Least, exp.Nullif, exp.Array)
# Not division, which keeps fewer digits for decimals than for floats.
_ARITHMETIC = (exp.Add, exp.Sub, exp.Mul)
_COMPARISONS = (
    *(exp.EQ, exp.NEQ, exp.GT, exp.GTE, exp.LT, exp.LTE),
    *(exp.NullSafeEQ, exp.NullSafeNEQ, exp.Between, exp.In),
)


@dataclass(frozen=True, slots=True)
class _Group:
    """Expressions whose numbers are combined, compared, or put in one column."""

    roots: list[exp.Expr]
    literals: list[exp.Expr]
    """The literals in them that DataFusion reads as floats."""
    others: list[exp.Expr]
    """Their operands that are no literals."""


def exact_literals(probe: Probe) -> list[Edit]:
    """Return the edits that turn float literals into decimals, where decimals are meant."""
    floats = [node for node in probe.tree.find_all(exp.Literal) if _is_read_as_float(node)]
    computed, chosen = _groups(floats, computes=True), _groups(floats, computes=False)
    probe.ask(other for group in (*computed, *chosen) for other in group.others)
    edits: dict[int, Edit | None] = {}
    for group in chosen:
        # As in `coalesce(price, 0.1)`, which is a decimal already, and must keep its type.
        if _has_only_exact_operands(group, probe) and _has_a_decimal(group, probe):
            edits |= {id(each): _as_decimal(each, _FLOAT_AS_DECIMAL) for each in group.literals}
    for group in computed:
        if _has_only_exact_operands(group, probe) and _is_meant_exactly(group, probe):
            edits |= {id(each): _as_decimal(each, (1, 0)) for each in group.literals}
    return [edit for edit in edits.values() if edit]


def _is_meant_exactly(group: _Group, probe: Probe) -> bool:
    root, texts = group.roots[0], [literal.name for literal in group.literals]
    is_large = any(Decimal(text) >= 2**53 for text in texts)
    if _is_cast_to_decimal(root):
        return True
    if isinstance(cast := root.parent, exp.Cast):
        if cast.to.this in exp.DataType.INTEGER_TYPES:
            return is_large
        return cast.to.this in exp.DataType.TEXT_TYPES and any(map(_is_too_long, texts))
    if isinstance(root, _COMPARISONS) or _tested_by_case(root):
        return is_large or _has_a_decimal(group, probe) or any(map(_is_too_long, texts))
    if not _is_a_column(root):
        return False
    if _is_only_cast_to_decimal(root, probe.tree):
        return True
    if root.find(exp.Array):
        return False  # A vector stays a vector, however its numbers were printed.
    if root.alias.startswith(NEW_VALUE):
        return _has_a_decimal(group, probe) or any(map(_is_rounded, texts))
    # `3.14159265358979323846 * r` is a float, as any product with a point in it.
    is_computed = any(each.find(*_ARITHMETIC, exp.Round) for each in group.roots)
    return any(_is_too_long(text) for text in texts if text.isdigit() or not is_computed)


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
        root = literal
        while not isinstance(root, _COMPARISONS) and (parent := _user_of(root, computes)):
            root = parent
        roots = (computes and _tested_by_case(root)) or _whole_column(root)
        leaves = [leaf for each in roots for leaf in _leaves(each, computes)]
        floats = list(filter(_is_read_as_float, leaves))
        others = [e for e in leaves if not (isinstance(e, exp.Null) or e.is_number)]
        groups.append(_Group(roots, floats, others))
        seen.update(map(id, floats))
    return groups


def _operands(node: exp.Expr, computes: bool) -> list[exp.Expr]:
    """Return the operands whose numbers pass through this expression."""
    if isinstance(node, _WRAPPERS) or (computes and isinstance(node, exp.Round | exp.Abs)):
        return [node.this]
    if isinstance(node, exp.Case):
        results = [*(branch.args["true"] for branch in node.args["ifs"]), node.args.get("default")]
        return [result for result in results if result is not None]
    if isinstance(node, _CHOICES) or (computes and isinstance(node, _ARITHMETIC + _COMPARISONS)):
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


def _is_a_column(node: exp.Expr) -> bool:
    """Return whether the expression is an item of a SELECT or a cell of VALUES."""
    row = node.parent
    if isinstance(row, exp.Tuple):
        return isinstance(row.parent, exp.Values)
    return isinstance(row, exp.Select) and node.arg_key == "expressions"


def _whole_column(node: exp.Expr) -> list[exp.Expr]:
    """Return the expression, or all that share its column of a VALUES list or a UNION."""
    if not _is_a_column(node) or (row := node.parent) is None or (index := node.index) is None:
        return [node]
    if isinstance(row.parent, exp.Values):
        rows = row.parent.expressions
    else:
        while isinstance(row.parent, exp.SetOperation):
            row = row.parent
        rows = list(row.dfs(prune=lambda each: not isinstance(each, exp.SetOperation)))
        rows = [each for each in rows if isinstance(each, exp.Select)]
    return [each.expressions[index] for each in rows if index < len(each.expressions)]


def _is_cast_to_decimal(node: exp.Expr) -> bool:
    cast = node.parent
    if isinstance(cast, exp.Anonymous) and cast.name.lower() in ("arrow_cast", "arrow_try_cast"):
        return "Decimal" in cast.expressions[-1].name
    if not isinstance(cast, exp.Cast):
        return False
    return any(each.this == exp.DataType.Type.DECIMAL for each in cast.to.find_all(exp.DataType))


def _is_only_cast_to_decimal(cell: exp.Expr, tree: exp.Expr) -> bool:
    """Return whether this column of a subquery or of VALUES is never used but in such a cast."""
    name, table = cell.alias or f"column{(cell.index or 0) + 1}", cell
    while found := table.find_ancestor(exp.Values, exp.Subquery, exp.CTE):
        table = found  # The table that names the column may be one around it, as in `WITH v(x)`.
        if names := table.alias_column_names[cell.index :]:
            name = names[0]
            break
    if table is cell:
        return False
    uses = [each for each in tree.find_all(exp.Column) if each.name.lower() == name.lower()]
    return bool(uses) and all(map(_is_cast_to_decimal, uses))
