"""Refusing Postgres operators that mean something else to DataFusion, and saying what to use.

DataFusion has none of pgvector's distances. It reads `a <=> b` as MySQL does, as an equality that
holds for two NULLs, so that `ORDER BY embedding <=> {v}` would succeed and rank nothing. It plans
`@>` for any type, but can run it only for arrays.
"""

import re
from collections.abc import Iterator
from contextlib import suppress

from sqlglot import exp

from skardi.domain.errors import SkardiError
from skardi.engine.probe import Probe
from skardi.engine.syntax import without_parentheses
from skardi.engine.template import Template, refusal

_ADVICE = {
    "<->": "use array_distance(a, b) for the Euclidean distance",
    "<#>": "use -inner_product(a, b) for the negative inner product",
    "<+>": "the distances are array_distance(a, b) and cosine_distance(a, b)",
}
_EQUALITY = (
    "`a <=> b` is no distance here, but a test of equality; use cosine_distance(a, b) to rank "
    "vectors, or `(a IS NOT DISTINCT FROM b)` if you do mean the test"
)
_CONTAINMENT = (
    "the operators @> and <@ take arrays, and cannot look into text or JSON; filter the JSON in a "
    "view of its database, and read that view"
)
_NUMERIC = (exp.Add, exp.Sub, exp.Mul, exp.Div, exp.Neg, exp.LT, exp.LTE, exp.GT, exp.GTE)


def refuse_distance_operators(template: Template, tree: exp.Expr | None) -> None:
    """Refuse the uses that the text alone shows."""
    for token in template.tokens:
        if advice := _ADVICE.get(sign := template.sql[token.start : token.start + 3]):
            raise refusal(f"there is no operator {sign}; {advice}")
    if tree is None:
        words = [template.sql[token.start : token.end + 1].upper() for token in template.tokens]
        if re.search(r"\bORDER\s+BY\b.*<=>", " ".join(w for w in words if "'" not in w), re.DOTALL):
            raise refusal(_EQUALITY)
        return
    for test in _equalities(tree):
        sides = [without_parentheses(side) for side in test.iter_expressions()]
        is_a_number = isinstance(_outermost(test).parent, _NUMERIC)
        if is_a_number or (not _is_a_condition(test) and any(map(_looks_like_a_vector, sides))):
            raise refusal(_EQUALITY)


def refuse_misapplied_operators(probe: Probe) -> None:
    """Refuse the uses that only the types show."""
    tests = [test for test in _equalities(probe.tree) if not _is_a_condition(test)]
    containments: list[exp.Expr] = list(
        probe.tree.find_all(exp.ArrayContainsAll, exp.ArrayContainedBy)
    )
    with suppress(SkardiError):  # Planning the query itself says what is wrong with it.
        probe.ask(side for test in (*tests, *containments) for side in test.iter_expressions())
    for test in containments:
        sides = (side for side in test.iter_expressions() if not side.find(exp.Placeholder))
        if any(re.match("(Large)?Utf8", probe.type_of(side)) for side in sides):
            raise refusal(_CONTAINMENT)
    for test in tests:
        types = " ".join(probe.type_of(side) for side in test.iter_expressions())
        # SQLite and SeekDB keep a vector as text or bytes. Nobody else sorts the matches last.
        is_encoded = re.search("Utf8|Binary", types) and test.find(exp.Placeholder, exp.Subquery)
        if "List" in types or (is_encoded and _is_sorted_ascending(test)):
            raise refusal(_EQUALITY)


def _equalities(tree: exp.Expr) -> Iterator[exp.Expr]:
    return (node for node in tree.find_all(exp.Operator) if node.text("operator") == "<=>")


def _outermost(node: exp.Expr) -> exp.Expr:
    while isinstance(node.parent, exp.Paren | exp.Alias):
        node = node.parent
    return node


def _is_a_condition(test: exp.Expr) -> bool:
    node = _outermost(test)
    if isinstance(node.parent, exp.If):
        return node.arg_key == "this"
    clauses = (exp.Where, exp.Having, exp.Qualify, exp.Join)
    return isinstance(node.parent, (*clauses, exp.Connector, exp.Not, exp.Is))


def _looks_like_a_vector(node: exp.Expr) -> bool:
    if isinstance(node, exp.Cast):
        return bool(re.match(r"(?i)vector|halfvec|sparsevec", node.to.sql()))
    return node.is_string and bool(re.fullmatch(r"\[[-+\d\s.,eE]+\]", node.name))


def _is_sorted_ascending(test: exp.Expr) -> bool:
    """Return whether it is such a sort key: itself, by its alias, or by its position."""
    node = _outermost(test)
    if isinstance(node.parent, exp.Ordered):
        return not node.parent.args.get("desc")
    if not isinstance(node.parent, exp.Select) or node.index is None:
        return False
    names = {node.alias.lower(), str(node.index + 1)} - {""}
    keys = node.root().find_all(exp.Ordered)
    return any(key.this.name.lower() in names and not key.args.get("desc") for key in keys)
