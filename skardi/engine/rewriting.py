"""The edits to a query's text that keep DataFusion from giving a wrong value.

Which edits a query needs depends on its types, so they are worked out when it is first planned.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

from sqlglot import exp

from skardi.domain.errors import SkardiError, excerpt
from skardi.engine.clauses import standard_meanings
from skardi.engine.literals import exact_literals
from skardi.engine.operators import refuse_misapplied_operators
from skardi.engine.overflow import Check, overflow_checks
from skardi.engine.probe import Probe
from skardi.engine.set_operations import counted_set_operations
from skardi.engine.template import Edit, Template, refusal

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Rewrite:
    edits: Sequence[Edit] = ()
    """Of two that replace the same span, the earlier one encloses the later."""
    checks: Sequence[Check] = ()
    """The functions that the edited text calls."""


class Planner(Protocol):
    def analyse(self, rewrite: Rewrite) -> str:
        """Return the text of the edited query's plan, before it is optimised, or raise."""

    def can_execute(self, rewrite: Rewrite) -> bool:
        """Return whether the edited query passes every stage of planning."""


def rewrite(template: Template, tree: exp.Expr | None, planner: Planner) -> Rewrite:
    """Work out the edits that the query needs."""
    analyse = planner.analyse
    found = Rewrite(list(counted_set_operations(template, lambda edits: analyse(Rewrite(edits)))))
    if tree is None:
        _warn(template, "its literals and its overflows")
        return found

    def probe() -> Probe:
        return Probe(template, tree, lambda edits: analyse(Rewrite([*edits, *found.edits])))

    def extended(edits: Sequence[Edit], checks: Sequence[Check] = ()) -> Rewrite:
        more = Rewrite([*edits, *found.edits], checks)
        if edits and not planner.can_execute(more):
            analyse(more)
            if planner.can_execute(found):  # If not, the edits are not to blame, but the values.
                raise refusal("DataFusion cannot execute the edited query")
        return more

    @contextmanager
    def if_it_plans(subject: str) -> Iterator[None]:
        """Do without edits that break a valid query, as by renaming a column that it refers to."""
        try:
            yield
        except (SkardiError, RecursionError):
            analyse(found)  # If the query itself is at fault, this says how.
            _warn(template, subject)

    refuse_misapplied_operators(probe())
    found = Rewrite([*standard_meanings(template, tree), *found.edits])
    with if_it_plans("its literals"):
        found = extended(exact_literals(probe()))
    with if_it_plans("its overflows"):
        checks = overflow_checks(probe())
        found = extended([check.edit for check in checks], checks)
    return found


def _warn(template: Template, subject: str) -> None:
    log.warning(
        "the query %s could not be analysed, so DataFusion's own rules apply to %s; see 'Numbers' "
        "in docs/queries.md",
        excerpt(" ".join(template.sql.split())),
        subject,
    )
