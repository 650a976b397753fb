"""Making EXCEPT ALL and INTERSECT ALL count duplicates.

DataFusion plans them as an anti join and a semi join, so one row on the right removes, or keeps,
all its copies on the left. Numbering the copies on each side first makes every row distinct, and
the plain EXCEPT and INTERSECT then give the standard result.
"""

import re
import secrets
from collections.abc import Callable, Iterator, Sequence

from sqlglot.tokenizer_core import Token, TokenType

from skardi.columns.types import quote
from skardi.engine.template import Edit, Span, Template

_LABEL = f"skardi_{secrets.token_hex(4)}"
_OPERATORS = (TokenType.UNION, TokenType.EXCEPT, TokenType.INTERSECT)
_ENDINGS = (TokenType.ORDER_BY, TokenType.LIMIT, TokenType.OFFSET, TokenType.PIPE_GT)
_STEPS = {TokenType.L_PAREN: 1, TokenType.R_PAREN: -1}


def counted_set_operations(
    template: Template, analyse: Callable[[Sequence[Edit]], str]
) -> Iterator[Edit]:
    """Yield an edit for each. `analyse` returns the text of the edited statement's plan."""
    tokens = template.tokens
    for index, token in enumerate(tokens[:-2]):
        if token.token_type not in _OPERATORS[1:] or tokens[index + 1].token_type != TokenType.ALL:
            continue
        left, right = _left_operand(tokens, index), _right_operand(tokens, index)
        whole = Span(left.start, right.end)
        # The expansion of this `*` shows the left side's columns.
        plan = analyse([Edit(whole, ("SELECT * FROM (", left, f") AS {_LABEL}"))])
        if not (
            shown := re.search(rf"Projection: {_LABEL}\.(.*)\n *SubqueryAlias: {_LABEL}", plan)
        ):
            continue  # It is in a CTE that nothing uses.
        names = shown[1].split(f", {_LABEL}.")
        columns = ", ".join(f"c{n}" for n in range(len(names)))
        outputs = ", ".join(f"c{n} AS {quote(name)}" for n, name in enumerate(names))
        before = f"SELECT *, row_number() OVER (PARTITION BY {columns}) AS copy FROM ("
        after = f") AS side({columns})"
        operation = before, left, after, f" {token.text} ", before, right, after
        yield Edit(whole, (f"SELECT {outputs} FROM (", *operation, ") AS counted"))


def _same_depth(tokens: Sequence[Token], index: int, direction: int) -> Iterator[int]:
    """Yield the positions on one side of a token, but for those inside other parentheses."""
    depth = 0
    for position in range(index + direction, len(tokens) if direction > 0 else -1, direction):
        step = direction * _STEPS.get(tokens[position].token_type, 0)
        if (depth := depth + step) < 0:
            return
        if depth == 0 or (depth == 1 and step == 1):
            yield position


def _is_an_operator(tokens: Sequence[Token], position: int) -> bool:
    """Return whether it is a set operator, and not the EXCEPT of `* EXCEPT (a)`."""
    is_after_star = tokens[position - 1].token_type is TokenType.STAR
    return tokens[position].token_type in _OPERATORS and not is_after_star


def _left_operand(tokens: Sequence[Token], index: int) -> Span:
    """Return its span. INTERSECT binds more tightly than UNION and EXCEPT."""
    is_tight, first = tokens[index].token_type is TokenType.INTERSECT, index
    positions = list(_same_depth(tokens, index, -1))
    for position in positions:
        kind = tokens[position].token_type
        if is_tight and kind is not TokenType.INTERSECT and _is_an_operator(tokens, position):
            first += tokens[first].token_type in (TokenType.ALL, TokenType.DISTINCT)
            break
        first = position
    if tokens[first].token_type is TokenType.WITH:
        # Each CTE ends in `AS (…)`, and a comma follows all but the last.
        level = [*reversed(positions), index]
        kinds = [tokens[position].token_type for position in level]
        ends = (n + 3 for n, kind in enumerate(kinds[:-3]) if kind is TokenType.ALIAS)
        first = next(level[end] for end in ends if kinds[end] is not TokenType.COMMA)
    return Span(tokens[first].start, tokens[index - 1].end + 1)


def _right_operand(tokens: Sequence[Token], index: int) -> Span:
    is_tight, last = tokens[index].token_type is TokenType.INTERSECT, index + 1
    for position in _same_depth(tokens, index + 1, 1):
        kind = tokens[position].token_type
        is_looser = is_tight or kind is not TokenType.INTERSECT
        if kind in _ENDINGS or (is_looser and _is_an_operator(tokens, position)):
            break
        last = position
    return Span(tokens[index + 2].start, tokens[last].end + 1)
