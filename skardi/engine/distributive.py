"""Whether a query, run once for each piece of one input, gives the rows that it gives whole.

That takes two things. Each step above that input's scan treats each of its rows alone. And the rest
of the plan, which every task computes for itself, comes out the same in all of them.
"""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

import pyarrow as pa
from datafusion import LogicalPlan, SessionContext
from sqlglot.tokenizer_core import TokenType

from skardi.engine.filters import unaliased
from skardi.engine.overflow import ESTIMATE
from skardi.engine.pushdown import BARRIER, PlanNode
from skardi.engine.query import Query

_ROW_WISE = ("Projection", "Filter", "SubqueryAlias", "Unnest")
_SPLITTABLE_SIDES = {
    **dict.fromkeys(("Inner Join", "Cross Join"), (0, 1)),
    **{f"Left{kind} Join": (0,) for kind in ("", "Semi", "Anti", "Mark")},
    **{f"Right{kind} Join": (1,) for kind in ("", "Semi", "Anti", "Mark")},
    "Full Join": (),
}
_STEADY = (
    *_ROW_WISE,
    *_SPLITTABLE_SIDES,
    *("TableScan", "Values", "EmptyRelation", "Union", "Subquery"),
)
_WORDS = {
    "Aggregate": "an aggregate or a DISTINCT",
    "Limit": "a LIMIT",
    "Sort": "an ORDER BY",
    "WindowAggr": "a window function",
    "Union": "a UNION",
    "RecursiveQuery": "a recursive CTE",
    "Full Join": "a full join",
}

_ORDERLESS = ("count", "min", "max", "bool_and", "bool_or", "bit_and", "bit_or", "bit_xor")
_ORDERLESS_UNLESS_FLOAT = ("sum", "avg")
_PLAIN_CALL = r"(count|min|max)\(([\w. ]+|Int64\(1\))\)"
_PLAIN_AGGREGATE = re.compile(
    rf'Aggregate: groupBy=\[\[[^"]*\]\], aggr=\[\[({_PLAIN_CALL}(, )?)*\]\]'
)

_CLOCK_WORDS = {"current_date", "current_time", "current_timestamp", "localtime", "localtimestamp"}
CLOCKS = {"now", "today", *_CLOCK_WORDS}
RANDOM = {"random", "rand", "uuid"}
POSITIONAL = {"input_file_name", "file_row_index"}


def obstacle_in_text(query: Query) -> str | None:
    """By the text, since planning replaces a call of the clock with its value."""
    calls = _calls(query)
    if clocks := calls & CLOCKS:
        return f"it uses {min(clocks)}(), which would differ between tasks; pass a parameter"
    if positional := calls & POSITIONAL:
        return f"it uses {min(positional)}(), which needs whole files"
    return None


def obstacle_in_plan(query: Query, plan: LogicalPlan, scan: str, table: str) -> str | None:
    """`scan` is the plan's name for the input, and `table` the user's. It shows no value."""
    root, whole = PlanNode.of(plan), plan.display_indent()
    uses = len(re.findall(rf"TableScan: {scan}\b", whole))
    if uses != 1:
        return f"it reads '{table}' more than once" if uses else f"it needs no row of '{table}'"
    if (path := _path(root, scan)) is None:
        return f"it reads '{table}' in a subquery, which needs all the rows"
    others: list[PlanNode] = []
    for step, side in path:
        if sides := _SPLITTABLE_SIDES.get(step.name):
            if side not in sides:
                is_outer = step.name in ("Left Join", "Right Join")
                join = "an outer join" if is_outer else "an IN or an EXISTS"
                return f"'{table}' is on the side of {join} that needs all the rows"
            others += _steps(step.inputs()[1 - side])
        elif step.name not in _ROW_WISE and not step.is_barrier:
            return f"it has {_in_words(step.text)}, which needs all the rows"
    # A subquery that stayed an expression is in the text, and out of the walk's reach.
    hidden = _lines(whole) - _lines("\n".join(step.text for step in _steps(root)))
    texts = [*(step.text for step in others), *hidden]
    if _calls(query) & RANDOM and re.search(rf"\b({'|'.join(RANDOM)})\(", "\n".join(texts)):
        return f"beside '{table}' it has a random value, which would differ between tasks"
    doubtful = [step.text for step in others if not _is_orderless(step)] + list(hidden)
    if unsteady := next((text for text in doubtful if not _is_steady(text)), None):
        return f"beside '{table}' it has {_in_words(unsteady)}, which could differ between tasks"
    return None


def _calls(query: Query) -> set[str]:
    tokens = [each for each in query.template.tokens if each.token_type is not TokenType.STRING]
    called = {a.text.lower() for a, b in pairwise(tokens) if b.token_type is TokenType.L_PAREN}
    bare = {each.text.lower() for each in tokens if each.token_type is not TokenType.IDENTIFIER}
    return called | (bare & _CLOCK_WORDS)


def _path(step: PlanNode, scan: str) -> list[tuple[PlanNode, int]] | None:
    """The steps above the scan, from the top, each with the input that leads to it."""
    if step.name == "TableScan":
        return [] if step.node.table_name() == scan else None
    for side, each in enumerate(step.inputs()):
        if (below := _path(each, scan)) is not None:
            return [(step, side), *below]
    return None


def _steps(step: PlanNode) -> Iterator[PlanNode]:
    yield step
    for each in step.inputs():
        yield from _steps(each)


def _lines(text: str) -> Counter[str]:
    return Counter(filter(None, map(str.strip, text.split("\n"))))


def _is_steady(text: str) -> bool:
    """Whether this step gives the same rows whatever order its own come in."""
    return (
        text.partition(":")[0] in _STEADY
        or text == f"Limit: skip=0, fetch={BARRIER}"
        or bool(_PLAIN_AGGREGATE.fullmatch(text))
    )


def _is_orderless(step: PlanNode) -> bool:
    """The same for an aggregate that is within reach, whose types can be asked for."""
    if step.name != "Aggregate":
        return False
    calls = [unaliased(each).canonical_name() for each in step.node.aggregate_exprs()]
    fields = list(SessionContext().create_dataframe_from_logical_plan(step.plan).schema())
    return all(
        name in _ORDERLESS
        or (name in _ORDERLESS_UNLESS_FLOAT and not pa.types.is_floating(field.type))
        or ESTIMATE in field.name
        for name, field in zip(
            (call.partition("(")[0] for call in calls),
            fields[len(fields) - len(calls) :],
            strict=True,
        )
    )


def _in_words(text: str) -> str:
    name = text.partition(":")[0]
    return _WORDS.get("Limit" if name == "Sort" and ", fetch=" in text else name, "a step")
