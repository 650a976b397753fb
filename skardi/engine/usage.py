"""What the syntax around each placeholder says about it. The planner adds what the columns say."""

import re
from dataclasses import dataclass, replace

from sqlglot import exp

from skardi.domain.specs import ParameterType as Kind
from skardi.engine.syntax import function_name, span_of
from skardi.engine.template import Dialect, Template, not_a_value, refusal

_TEXT_FUNCTIONS = (
    *(exp.Lower, exp.Upper, exp.Trim, exp.Initcap, exp.Replace, exp.StartsWith, exp.EndsWith),
    *(exp.Like, exp.ILike, exp.SimilarTo, exp.RegexpLike, exp.RegexpILike, exp.StrPosition),
    *(exp.Length, exp.Contains, exp.Concat),
)
_TEXT_THEN_NUMBERS = (exp.Substring, exp.Left, exp.Right, exp.Repeat)
_ARITHMETIC = (exp.Add, exp.Sub, exp.Mul, exp.Div, exp.Mod, exp.Neg)
_COMPARISONS = (exp.EQ, exp.NEQ, exp.GT, exp.GTE, exp.LT, exp.LTE)
_TAKE_TWO_ARRAYS = (
    *("array_has_any", "array_has_all", "arrays_overlap"),
    *("array_intersect", "array_union", "array_except", "array_concat", "array_cat"),
)
_TAKE_AN_ARRAY_AND_AN_ITEM = (
    *("array_has", "array_contains", "array_position", "array_positions", "array_indexof"),
    *("array_append", "array_remove", "array_remove_all"),
)
_ITEM = "array_element({}, 1)"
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
    item_like: str | None = None
    """For a list, SQL for an expression whose type its items share."""
    item_kind: Kind | None = None
    """For a list, the type of its items, if the syntax says it."""
    output: int | None = None
    """The result column that it is the whole of; 0 for rows that are the whole result."""
    width: int = 0
    """For rows, how many columns the query uses."""
    is_width_fixed: bool = False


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
            found.append(
                replace(_array_usage(node, template) or _usage(node), output=_output(node))
            )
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
        items = parent.to.expressions if parent.to.is_type("array") else ()
        return Usage(_cast_kind(parent.to), item_kind=_cast_kind(items[0]) if items else None)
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


def _cast_kind(to: exp.Expr) -> Kind | None:
    return next((kind for kind, types in _CASTS.items() if to.this in types), None)


def _array_usage(node: exp.Expr, template: Template) -> Usage | None:
    """Return the usage of a list or of an item, in ANY, ALL, `@>` or an array function."""
    while isinstance(node.parent, exp.Paren):
        node = node.parent
    if (parent := node.parent) is None:
        return None
    if _quantified(parent) is node and (test := parent.parent) is not None:
        return Usage(Kind.LIST, item_like=_text(test.this, template))
    if isinstance(parent, _COMPARISONS) and (array := _quantified(parent.expression)):
        return Usage(like=_text(array, template, _ITEM))
    name = function_name(parent, template).replace("list_", "array_")
    arguments = sorted(parent.iter_expressions(), key=lambda each: span_of(each) or (0, 0))
    if name.endswith(("_distance", "_product")):
        return Usage(Kind.LIST, item_kind=Kind.NUMBER)
    if name in ("array_length", "cardinality", "unnest") and arguments[0] is node:
        return Usage(Kind.LIST)
    if len(arguments) < 2 or not any(node is each for each in arguments[:2]):
        return None
    is_first = arguments[0] is node
    other = arguments[is_first]
    if name in _TAKE_TWO_ARRAYS or isinstance(parent, exp.ArrayContainsAll | exp.ArrayContainedBy):
        return Usage(Kind.LIST, item_like=_text(other, template, _ITEM))
    if name in _TAKE_AN_ARRAY_AND_AN_ITEM and is_first:
        return Usage(Kind.LIST, item_like=_text(other, template))
    return Usage(like=_text(other, template, _ITEM)) if name in _TAKE_AN_ARRAY_AND_AN_ITEM else None


def _quantified(node: exp.Expr) -> exp.Expr | None:
    """Return the array of ANY, SOME or ALL. sqlglot takes the last two for functions."""
    if isinstance(node, exp.Anonymous) and node.name.upper() in ("SOME", "ALL"):
        return next(iter(node.expressions), None)
    is_quantifier = isinstance(node, exp.Any | exp.All) and not node.find(exp.Select)
    return node.this if is_quantifier else None


def _text(node: exp.Expr, template: Template, form: str = "({})") -> str | None:
    """Return an expression's SQL in this form, unless its type depends on a parameter."""
    if (span := span_of(node)) is None or node.find(exp.Placeholder):
        return None
    return form.format(template.sql[span.start : span.end])
