"""The edits to a query's text that keep DataFusion from giving a wrong value.

Which edits a query needs depends on its types, so they are worked out when it is first planned.
"""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Protocol

import pyarrow as pa
from sqlglot import exp
from sqlglot.tokenizer_core import TokenType

from skardi.domain.errors import SkardiError, excerpt
from skardi.engine import subqueries
from skardi.engine.clauses import standard_meanings
from skardi.engine.literals import ExactTargets, exact_literals
from skardi.engine.operators import refuse_misapplied_operators
from skardi.engine.overflow import Check, overflow_checks
from skardi.engine.probe import Probe
from skardi.engine.set_operations import counted_set_operations
from skardi.engine.syntax import span_of
from skardi.engine.template import Edit, Template, refusal
from skardi.engine.unsigned import signed_differences

log = logging.getLogger(__name__)

_ARITHMETIC = re.compile(r"[-+]|(?<!SELECT)(?<![(,.]) \*|\b(SUM|AVG|MEAN) \(|\d\.|\.\d|\d{20}")


@dataclass(frozen=True, slots=True)
class Rewrite:
    edits: Sequence[Edit] = ()
    """Of two that replace the same span, the earlier one encloses the later."""
    checks: Sequence[Check] = ()
    """The functions that the edited text calls."""
    types: Mapping[int, pa.DataType] = field(default_factory=dict)
    """The types to cast the result's columns back to, by position, where an edit changed them."""


class Planner(Protocol):
    def analyse(self, rewrite: Rewrite) -> str:
        """Return the text of the edited query's plan, before it is optimised, or raise."""

    def can_execute(self, rewrite: Rewrite) -> bool:
        """Return whether the edited query passes every stage of planning."""

    def result_types(self, rewrite: Rewrite) -> list[pa.DataType]:
        """Return the types of the edited query's columns, or raise."""


def rewrite(
    template: Template, tree: exp.Expr | None, planner: Planner, targets: ExactTargets
) -> Rewrite:
    """Work out the edits that the query needs."""
    counted = list(counted_set_operations(template, lambda edits: planner.analyse(Rewrite(edits))))
    if tree is None:
        _without_a_tree(template)
        return Rewrite(counted)
    editor = _Editor(template, tree, planner, counted)
    refuse_misapplied_operators(editor.probe())
    editor.edits[:0] = standard_meanings(template, tree)
    if not editor.add(subqueries.standard_subquery_tests(template, tree, editor.analyse)):
        raise refusal(subqueries.UNSUPPORTED)
    with editor.or_warn("its literals stay floats"):
        editor.require(exact_literals(editor.probe(), targets))
    before = editor.rewrite()
    with suppress(SkardiError, RecursionError):  # Without these edits, a negative one is an error.
        editor.add(signed_differences(editor.probe()))
    with editor.or_warn("its integers can wrap around"):
        checks = overflow_checks(editor.probe())
        editor.require([check.edit for check in checks], checks)
    found = editor.rewrite()
    if found.edits != before.edits:
        with suppress(SkardiError):  # Planning the query with these values says what is wrong.
            pairs = zip(planner.result_types(before), planner.result_types(found), strict=True)
            return replace(
                found, types={n: old for n, (old, new) in enumerate(pairs) if old != new}
            )
    return found


class _Editor:
    """Collects the edits, and tries each addition on the planner."""

    def __init__(
        self, template: Template, tree: exp.Expr, planner: Planner, edits: list[Edit]
    ) -> None:
        self._template, self._tree, self._planner = template, tree, planner
        self.edits = edits
        self._checks: Sequence[Check] = ()

    def rewrite(self, more: Sequence[Edit] = (), checks: Sequence[Check] = ()) -> Rewrite:
        edits = [*more, *self.edits]
        return Rewrite([*_aliases(self._tree, edits), *edits], checks or self._checks)

    def analyse(self, more: Sequence[Edit]) -> str:
        return self._planner.analyse(self.rewrite(more))

    def probe(self) -> Probe:
        return Probe(self._template, self._tree, self.analyse)

    def add(self, edits: Sequence[Edit], checks: Sequence[Check] = ()) -> bool:
        """Add the edits and return True, unless they keep a valid query from being executed."""
        edited = self.rewrite(edits, checks)
        if edits and not self._planner.can_execute(edited):
            if self._planner.can_execute(self.rewrite()):
                return False
            self._planner.analyse(edited)  # If this passes, the values are to blame.
        self.edits[:0], self._checks = edits, edited.checks
        return True

    def require(self, edits: Sequence[Edit], checks: Sequence[Check] = ()) -> None:
        if not self.add(edits, checks):
            raise refusal("DataFusion cannot execute the edited query")

    @contextmanager
    def or_warn(self, consequence: str) -> Iterator[None]:
        """Do without edits that break a valid query, as by renaming a column that it refers to."""
        try:
            yield
        except (SkardiError, RecursionError):
            self.analyse(())  # If the query itself is at fault, this says how.
            cure = "Give each computed column an alias with AS, and refer to it by that alias"
            _warn(self._template, consequence, cure)


def _aliases(tree: exp.Expr, edits: Sequence[Edit]) -> Iterator[Edit]:
    """Name each edited column of a sorted SELECT.

    DataFusion can sort by the position of `sum(x)`, but by that of `f(sum(x))` only if it is named.
    """
    for select in tree.find_all(exp.Select) if edits else ():
        for item in select.expressions if select.args.get("order") else ():
            span = span_of(item)
            if span is None or item.is_star or isinstance(item.unnest(), exp.Alias | exp.Column):
                continue
            if any(span.start <= e.span.start and e.span.end <= span.end for e in edits):
                yield Edit(span, (span, f" AS skardi_column_{span.start}"))


def _without_a_tree(template: Template) -> None:
    """Warn about a query that only DataFusion can parse, if it has anything to check."""
    quoted = ("STRING", "IDENTIFIER")
    words = " ".join(
        "name" if token.token_type.name.endswith(quoted) else token.text.upper()
        for token in template.tokens
    )
    if _ARITHMETIC.search(words) or "NOT IN ( SELECT" in words:
        consequence = (
            "its integers can wrap around, its literals stay floats, and NOT IN can miss a NULL"
        )
        _warn(template, consequence, "Write it in standard SQL, with AS before each alias")


def _warn(template: Template, consequence: str, cure: str) -> None:
    if any(token.token_type is TokenType.PIPE_GT for token in template.tokens):
        cure = "Write it without |>, and give each computed column an alias with AS"
    log.warning(
        "the query %s could not be analysed, so %s. %s; see 'Numbers' in docs/queries.md",
        excerpt(" ".join(template.sql.split())),
        consequence,
        cure,
    )
