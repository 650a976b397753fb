"""A statement's syntax tree, and where each of its expressions stands in the text."""

import logging
from collections.abc import Iterator
from typing import Any, ClassVar

from sqlglot import exp
from sqlglot.errors import SqlglotError
from sqlglot.parsers.postgres import PostgresParser
from sqlglot.tokenizer_core import Token, TokenType

from skardi.engine.template import Dialect, Span, Template, tokenise

logging.getLogger("sqlglot").setLevel(logging.ERROR)

COMPARISONS = (
    *(exp.EQ, exp.NEQ, exp.GT, exp.GTE, exp.LT, exp.LTE),
    *(exp.NullSafeEQ, exp.NullSafeNEQ, exp.Between, exp.In),
)

_SPAN = "skardi_span"
_STAND_INS = {"VALUES": "VALUES (:p{})", "[": "(:p{})"}


class _Parser(PostgresParser):
    """Records each operand's span. sqlglot records only those of names and literals.

    Overriding the `_parse_` methods is how sqlglot's own dialects extend its parser.
    """

    STRING_ALIASES = True
    # To DataFusion `^` is XOR, which binds more loosely than `+`. To Postgres it is a power.
    EXPONENT: ClassVar = {}
    BITWISE: ClassVar = {
        **PostgresParser.BITWISE,
        TokenType.CARET: exp.BitwiseXor,
        TokenType.XOR: exp.BitwiseXor,
    }

    def _parse_expression(self) -> exp.Expr | None:
        first, node = self._curr, super()._parse_expression()
        return node if isinstance(node, exp.Alias) else self._with_span(first, node)

    def _parse_unary(self) -> exp.Expr | None:
        return self._with_span(self._curr, super()._parse_unary())

    def _parse_primary(self) -> exp.Expr | None:
        return self._with_span(self._curr, super()._parse_primary())

    def _parse_function(self, *args: Any, **kwargs: Any) -> exp.Expr | None:
        return self._with_span(self._curr, super()._parse_function(*args, **kwargs))

    def _parse_types(self, *args: Any, **kwargs: Any) -> exp.Expr | None:
        return self._with_span(self._curr, super()._parse_types(*args, **kwargs))

    def _with_span(self, first: Token, node: exp.Expr | None) -> exp.Expr | None:
        if node is not None:
            node.meta[_SPAN] = Span(first.start, self._prev.end + 1)
        return node


def syntax_tree(template: Template) -> exp.Expr | None:
    """Parse the statement, with the nth placeholder as `:pn`.

    Return None for syntax that only DataFusion knows.
    """
    try:
        return _Parser(dialect=Dialect()).parse(list(_with_stand_ins(template)), template.sql)[0]
    except (SqlglotError, RecursionError):
        return None


def _with_stand_ins(template: Template) -> Iterator[Token]:
    """Yield the tokens. Those that stand in for a placeholder have its position in the text."""
    number, placeholders = 0, template.placeholders
    for token in template.tokens:
        if number == len(placeholders) or token.start < placeholders[number].start:
            yield token
        elif token.token_type is TokenType.R_BRACE:
            placeholder = placeholders[number]
            for each in tokenise(_STAND_INS.get(placeholder.before, ":p{}").format(number)):
                each.start, each.end = placeholder.start, placeholder.end - 1
                yield each
            number += 1


def span_of(node: exp.Expr) -> Span | None:
    """Return where the expression stands in the text, or None if that is not known."""
    first, last = _edge(node, is_start=True), _edge(node, is_start=False)
    return Span(first.start, last.end) if first and last else None


def _edge(node: exp.Expr, *, is_start: bool) -> Span | None:
    """Return the span of the expression's first or last operand."""
    while _SPAN not in node.meta:
        if isinstance(node, exp.Binary):
            node = node.this if is_start else node.expression
        elif isinstance(node, exp.Cast):  # The first cast of `x::a::b`.
            node = node.this if is_start else node.to
        elif isinstance(node, exp.Column):
            node = node.parts[0 if is_start else -1]
        elif isinstance(node, exp.Identifier | exp.Literal) and "start" in node.meta:
            return Span(node.meta["start"], node.meta["end"] + 1)
        else:
            return None
    found: Span = node.meta[_SPAN]
    return found


def without_parentheses(node: exp.Expr) -> exp.Expr:
    while isinstance(node, exp.Paren):
        node = node.this
    return node


def function_name(call: exp.Expr | None, template: Template) -> str:
    """Return a function's name as it was written, in lower case. sqlglot renames many."""
    span = span_of(call) if isinstance(call, exp.Func) else None
    return template.sql[span.start : span.end].partition("(")[0].strip().lower() if span else ""


def twin_numbers(tree: exp.Expr, template: Template, *, minds_tables: bool) -> dict[int, int]:
    """Map each node's `id` to a number that it shares with its repeats in the same SELECT.

    Case, spacing and parentheses make no difference. `t.a` repeats `a` unless `minds_tables`.
    """
    shapes: dict[object, int] = {}
    shape_of: dict[int, int] = {}

    def argument(value: object) -> object:
        if isinstance(value, list):
            return tuple(map(argument, value))
        return shape_of[id(value)] if isinstance(value, exp.Expr) else str(value).lower()

    nodes = list(tree.dfs())
    for node in reversed(nodes):
        shape: object
        if isinstance(node, exp.Paren) or (isinstance(node, exp.Column) and not minds_tables):
            shape_of[id(node)] = shape_of[id(node.this)]
            continue
        if isinstance(node, exp.Identifier):
            shape = "name", node.name if node.quoted else node.name.lower()
        elif isinstance(node, exp.Literal):
            shape = "literal", node.is_string, node.name
        elif (number := placeholder_number(node, template)) is not None:
            shape = "parameter", template.placeholders[number].name
        else:
            shape = node.key, *((key, argument(v)) for key, v in sorted(node.args.items()) if v)
        shape_of[id(node)] = shapes.setdefault(shape, len(shapes))
    numbers: dict[tuple[int, int], int] = {}
    return {
        id(node): numbers.setdefault((id(node.parent_select), shape_of[id(node)]), len(numbers))
        for node in nodes
    }


def placeholder_number(node: exp.Expr, template: Template) -> int | None:
    digits = node.name[1:] if isinstance(node, exp.Placeholder) else ""
    return int(digits) if digits.isdecimal() and int(digits) < len(template.placeholders) else None
