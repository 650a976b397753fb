"""What the syntax around each placeholder says about it. The planner adds what the columns say."""

import logging
import re
from dataclasses import dataclass, replace

import sqlglot
from sqlglot import exp
from sqlglot.errors import SqlglotError

from skardi.domain.specs import ParameterType as Kind
from skardi.engine.template import Dialect, Template, not_a_value, refusal

logging.getLogger("sqlglot").setLevel(logging.ERROR)

_TEXT_FUNCTIONS = (
    *(exp.Lower, exp.Upper, exp.Trim, exp.Initcap, exp.Replace, exp.StartsWith, exp.EndsWith),
    *(exp.Like, exp.ILike, exp.SimilarTo, exp.RegexpLike, exp.RegexpILike, exp.StrPosition),
    *(exp.Length, exp.Contains, exp.Concat),
)
_TEXT_THEN_NUMBERS = (exp.Substring, exp.Left, exp.Right, exp.Repeat)
_ARITHMETIC = (exp.Add, exp.Sub, exp.Mul, exp.Div, exp.Mod, exp.Neg)
_COMPARISONS = (exp.EQ, exp.NEQ, exp.GT, exp.GTE, exp.LT, exp.LTE)
_CASTS = {
    Kind.STRING: exp.DataType.TEXT_TYPES,
    Kind.INTEGER: exp.DataType.INTEGER_TYPES,
    Kind.FLOAT: exp.DataType.FLOAT_TYPES,
    Kind.DECIMAL: {exp.DataType.Type.DECIMAL},
    Kind.BOOLEAN: {exp.DataType.Type.BOOLEAN},
    Kind.DATE: {exp.DataType.Type.DATE},
    Kind.TIME: {exp.DataType.Type.TIME},
    Kind.TIMESTAMP: {exp.DataType.Type.TIMESTAMP, exp.DataType.Type.TIMESTAMPTZ},
    Kind.LIST: {exp.DataType.Type.ARRAY},
}


@dataclass(frozen=True, slots=True)
class Usage:
    kind: Kind | None = None
    is_count: bool = False
    """A number of rows, which cannot be negative."""
    is_literal: bool = False
    """DataFusion takes no parameter here. It must be an integer, and its digits go in the text."""
    is_operand: bool = False
    """Part of arithmetic, where an integer beside it does not make it one."""
    is_guard: bool = False
    """The `{x}` of `{x} IS NULL`."""
    is_compared: bool = False
    """It is one side of a comparison, and the other is a column."""
    like: str | None = None
    """SQL for an expression whose type it shares, as in COALESCE."""
    output: int | None = None
    """The result column that it is the whole of; 0 for rows that are the whole result."""
    width: int = 0
    """For rows, how many columns the query uses."""
    is_width_fixed: bool = False


def syntax_tree(template: Template) -> exp.Expr | None:
    """With the nth placeholder as `:pn`. None for syntax that only DataFusion knows."""

    def stand_in(number: int, _: object) -> str:
        forms = {"VALUES": "VALUES (:p{})", "[": "(:p{})"}
        return forms.get(template.placeholders[number].before, ":p{}").format(number)

    try:
        return sqlglot.parse_one(template.render(stand_in), dialect=Dialect)
    except (SqlglotError, RecursionError):
        return None


def usages(template: Template, tree: exp.Expr | None) -> list[Usage]:
    nodes = {node.name: node for node in tree.find_all(exp.Placeholder)} if tree else {}
    found = []
    for number, placeholder in enumerate(template.placeholders):
        node = nodes.get(f"p{number}")
        if placeholder.before in ("LIMIT", "OFFSET"):
            found.append(Usage(Kind.INTEGER, is_count=True))
        elif placeholder.before == "VALUES":
            found.append(_rows_usage(node, template))
        elif node is None and placeholder.before:
            found.append(Usage())
        elif node is None or _is_identifier(node):
            raise not_a_value(placeholder.name)
        else:
            found.append(replace(_usage(node), output=_output(node)))
    return found


def _rows_usage(node: exp.Expr | None, template: Template) -> Usage:
    values = node.find_ancestor(exp.Values) if node else None
    named = len(values.alias_column_names) if values else 0
    used = max(map(int, re.findall(r"\bcolumn(\d{1,3})\b", template.sql, re.IGNORECASE)), default=1)
    is_all = len(template.placeholders) == 1 and template.placeholders[0].start == 0
    return Usage(
        Kind.ROWS, output=0 if is_all else None, width=named or used, is_width_fixed=bool(named)
    )


def _output(node: exp.Expr) -> int | None:
    while isinstance(node.parent, exp.Paren | exp.Alias):
        node = node.parent
    row = node.parent
    if isinstance(row, exp.Tuple) and isinstance(row.parent, exp.Values):
        return node.index if row.find_ancestor(exp.Select) is None else None
    if isinstance(row, exp.Select) and _is_outermost(row) and node.arg_key == "expressions":
        return None if any(item.is_star for item in row.expressions) else node.index
    return None


def _is_outermost(select: exp.Expr) -> bool:
    while isinstance(select.parent, exp.Union):
        select = select.parent
    return select.parent is None


def _is_identifier(node: exp.Expr) -> bool:
    parent = node.parent
    if isinstance(parent, exp.EQ) and isinstance(parent.parent, exp.Update):
        return node.arg_key == "this"
    named_here = exp.Table | exp.TableAlias | exp.Ordered | exp.Group | exp.Schema
    return isinstance(parent, named_here) or node.arg_key == "alias"


def _usage(node: exp.Expr) -> Usage:
    while isinstance(node.parent, exp.Paren):
        node = node.parent
    parent = node.parent
    if isinstance(parent, exp.Is) and isinstance(parent.expression, exp.Null):
        return Usage(is_guard=True)
    if isinstance(parent, exp.WindowSpec):
        return Usage(Kind.INTEGER, is_count=True, is_literal=True)
    if isinstance(parent, exp.Interval):
        if not parent.args.get("unit"):
            raise refusal("write INTERVAL {n} DAY for a number, or CAST({text} AS INTERVAL)")
        return Usage(Kind.INTEGER, is_literal=True)
    if isinstance(parent, exp.Func) and isinstance(parent.parent, exp.Table):
        return Usage(Kind.INTEGER, is_literal=True)
    if isinstance(parent, exp.TryCast):
        return Usage()
    if isinstance(parent, exp.Cast):
        return Usage(
            next((kind for kind, types in _CASTS.items() if parent.to.this in types), None)
        )
    if isinstance(parent, exp.Any) or _takes_list(parent, node):
        return Usage(Kind.LIST)
    if isinstance(parent, _TEXT_FUNCTIONS):
        return Usage(Kind.STRING)
    if isinstance(parent, _TEXT_THEN_NUMBERS):
        return Usage(Kind.STRING if node.arg_key == "this" else Kind.INTEGER)
    if isinstance(parent, exp.DPipe):
        is_text = parent.find_ancestor(exp.Like, exp.ILike) or any(
            literal.is_string for literal in parent.find_all(exp.Literal)
        )
        return Usage(Kind.STRING if is_text and not parent.find(exp.Array) else None)
    if isinstance(parent, exp.And | exp.Or | exp.Not | exp.Where):
        return Usage(Kind.BOOLEAN)
    if isinstance(parent, exp.Coalesce):
        others = [e for e in (parent.this, *parent.expressions) if not e.find(exp.Placeholder)]
        return Usage(like=others[0].sql(Dialect) if others else None)
    # In `n * {rate} > {least}`, the left is an integer only while the rate is unknown.
    beside = parent.find_all(*_ARITHMETIC) if isinstance(parent, exp.Predicate) else ()
    return Usage(
        is_operand=isinstance(parent, _ARITHMETIC) or any(e.find(exp.Placeholder) for e in beside),
        is_compared=isinstance(parent, _COMPARISONS)
        and any(isinstance(side, exp.Column) for side in (parent.this, parent.expression)),
    )


def _takes_list(parent: exp.Expr | None, node: exp.Expr) -> bool:
    if not isinstance(parent, exp.Func):
        return False
    name = (parent.name if isinstance(parent, exp.Anonymous) else parent.sql_name()).lower()
    is_first = node.arg_key == "this" or (isinstance(parent, exp.Anonymous) and node.index == 0)
    takes_two = name.endswith(("_distance", "_product", "_has_any", "_has_all"))
    takes_one = name in ("array_has", "array_contains", "array_length", "cardinality", "explode")
    return takes_two or (takes_one and is_first)
