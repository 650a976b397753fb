"""Giving IN, ANY and ALL over a subquery the answers of standard SQL.

DataFusion takes `x IN (subquery)` for false where a NULL makes it unknown, which shows once it is
negated. It is right only about a plain `WHERE column NOT IN (uncorrelated subquery)`. And in
`x > ALL (SELECT x FROM t)` it takes both `x` for the subquery's, if both are of one table.
"""

import re
import secrets
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from sqlglot import exp
from sqlglot.tokenizer_core import TokenType

from skardi.engine.syntax import span_of
from skardi.engine.template import Edit, Span, Template, refusal

UNSUPPORTED = (
    "this IN over a subquery cannot be given its standard meaning for NULLs; write it with EXISTS "
    "or NOT EXISTS, and say there what a NULL on either side should do"
)

_LABEL = f"skardi_{secrets.token_hex(4)}_"
_FILTERS = (exp.Where, exp.Having, exp.Qualify, exp.Join)
_STEPS = {TokenType.L_PAREN: 1, TokenType.R_PAREN: -1}

Parts = tuple[str | Span, ...]


@dataclass(frozen=True, slots=True)
class _Test:
    """One `value [NOT] IN (subquery)`, or `value > ALL (subquery)` or the like."""

    node: exp.Expr
    query: exp.Expr
    value: Span
    operator: Span
    """The sign of an ANY or an ALL, or the NOT of NOT IN. It is empty for a plain IN."""
    rows: Span
    """The subquery, with its parentheses."""

    @property
    def span(self) -> Span:
        return Span(self.value.start, self.rows.end)

    @property
    def is_not_in(self) -> bool:
        return isinstance(self.node, exp.In) and self.operator.start < self.operator.end


def standard_subquery_tests(
    template: Template, tree: exp.Expr, analyse: Callable[[Sequence[Edit]], str]
) -> list[Edit]:
    """Return the edits. `analyse` returns the text of the edited statement's plan."""
    tests = list(_tests(template, tree))
    if not tests:
        return []
    plan = analyse(
        [
            Edit(test.rows, ("(SELECT * FROM ", test.rows, f" AS {_LABEL}{number})"))
            for number, test in enumerate(tests)
        ]
    )
    edits = (_edit(test, _is_correlated(plan, number)) for number, test in enumerate(tests))
    return [edit for edit in edits if edit]


def _tests(template: Template, tree: exp.Expr) -> Iterator[_Test]:
    for node in tree.find_all(exp.In, exp.Any, exp.All):
        test: exp.Expr
        if isinstance(node, exp.In):
            query, test = node.args.get("query"), node
            if query is None or _is_unknown_as_good_as_false(node):
                continue
        elif isinstance(node.this.unnest(), exp.Query) and isinstance(node.parent, exp.Binary):
            query, test = node.this, node.parent
        else:
            continue
        if (value := span_of(test.this)) is None:
            raise refusal(UNSUPPORTED)
        tokens = [token for token in template.tokens if token.start >= value.end]
        opening = next(n for n, each in enumerate(tokens) if each.token_type is TokenType.L_PAREN)
        depth, closing = 1, opening
        while depth:
            closing += 1
            depth += _STEPS.get(tokens[closing].token_type, 0)
        operator = Span(tokens[0].start, tokens[opening - 1].start)
        rows = Span(tokens[opening].start, tokens[closing].end + 1)
        yield _Test(test, query.unnest(), value, operator, rows)


def _is_unknown_as_good_as_false(node: exp.Expr) -> bool:
    """Return whether it is in a filter, under nothing but AND, OR and an even number of NOTs."""
    is_negated = False
    while isinstance(node.parent, exp.Paren | exp.And | exp.Or | exp.Not):
        node = node.parent
        is_negated ^= isinstance(node, exp.Not)
    is_a_when = isinstance(node.parent, exp.If) and node.arg_key == "this"
    return not is_negated and (is_a_when or isinstance(node.parent, _FILTERS))


def _is_a_plain_not_in(node: exp.Expr) -> bool:
    """Return whether the whole filter requires it. DataFusion then plans a null-aware anti join."""
    if not node.this.find(exp.Column) or not isinstance(node.parent, exp.Not):
        return False
    node = node.parent
    while isinstance(node.parent, exp.Paren | exp.And):
        node = node.parent
    return isinstance(node.parent, exp.Where)


def _is_correlated(plan: str, number: int) -> bool:
    below = re.search(rf"(?m)^( *)SubqueryAlias: {_LABEL}{number}\n((?:\1 .*\n?)*)", plan)
    return below is not None and "outer_ref(" in below[2]


def _edit(test: _Test, is_correlated: bool) -> Edit | None:
    value, rows, is_in = test.value, test.rows, isinstance(test.node, exp.In)
    if is_correlated and _is_one_row(test.query):
        # As a join, it would lose the row that an aggregate gives for no input.
        sign = ("<>" if test.is_not_in else "=") if is_in else test.operator
        return Edit(test.span, ("((", value, ") ", sign, " ", rows, ")"))
    renamed: Parts = ("FROM ", rows, f" AS {_LABEL}rows(item))")
    if not is_in:
        return None if is_correlated else Edit(rows, ("(SELECT item ", *renamed))
    if is_correlated:
        before, item, after = _around_item(test)
        items: Parts = before, item, after
        has_a_null = "1 IN ", before, " CAST((", item, ") IS NULL AS BIGINT) ", after
        unknown = *has_a_null, " OR (", value, ") IS NULL AND EXISTS ", *items
    elif _is_a_plain_not_in(test.node):
        return None
    else:
        # An uncorrelated EXISTS would be joined with each row. This counts once: it gives 0 for no
        # rows, 1 for rows without a NULL, and 2 for rows with one.
        items = "(SELECT item ", *renamed
        kind = "(SELECT CAST(count(*) > 0 AS INT) + CAST(count(*) > count(item) AS INT) "
        unknown = kind, *renamed, " > CAST((", value, ") IS NOT NULL AS INT)"
    # IS TRUE keeps the optimiser from making a NOT IN of it again.
    found = "((", value, ") IN ", *items, ") IS TRUE"
    opening = "(NOT (" if test.is_not_in else "(("
    return Edit(test.span, (opening, *found, " OR (NULL AND (", *unknown, "))))"))


def _is_one_row(query: exp.Expr) -> bool:
    """Return whether it is an aggregate of all its rows."""
    clauses = ("group", "having", "qualify", "limit", "offset")
    if not isinstance(query, exp.Select) or any(map(query.args.get, clauses)):
        return False
    nodes = query.expressions[0].dfs(prune=lambda node: isinstance(node, exp.Query | exp.Window))
    return any(isinstance(node, exp.AggFunc) for node in nodes)


def _around_item(test: _Test) -> tuple[str | Span, Span, Span]:
    """Cut the subquery at its one column. DataFusion cannot correlate it from inside another."""
    query, rows = test.query, test.rows
    if not isinstance(query, exp.Select) or any(map(query.args.get, ("limit", "offset"))):
        raise refusal(UNSUPPORTED)
    item, group = query.expressions[0], query.args.get("group")
    keys = group.expressions if group else ()
    is_referred_to = item.alias or any(key.is_int for key in keys)
    span = span_of(item.unalias())
    if span is None or item.is_star or (is_referred_to and query.args.get("having")):
        raise refusal(UNSUPPORTED)
    before: str | Span = Span(rows.start, span.start)
    if (distinct := query.args.get("distinct")) and not (distinct.args.get("on") or query.ctes):
        before = "(SELECT "  # DISTINCT changes no answer here, and DataFusion fails to plan it.
    return before, span, Span(span.end, rows.end)
