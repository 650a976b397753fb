"""A declared query: checked at load, and bound to values without their ever becoming SQL."""

import logging
import re
from collections.abc import Callable, Mapping, Sequence

import pyarrow as pa

from skardi.columns.types import is_list, type_name
from skardi.domain.errors import SkardiError, did_you_mean
from skardi.domain.specs import ParameterSpec, QuerySpec
from skardi.domain.specs import ParameterType as Kind
from skardi.engine import template
from skardi.engine.catalog import Reference
from skardi.engine.clauses import refuse_ignored_clauses
from skardi.engine.in_lists import kept_apart
from skardi.engine.literals import ExactTargets, float_literals
from skardi.engine.native import Native
from skardi.engine.operators import refuse_distance_operators
from skardi.engine.parameters import Arguments, Parameter
from skardi.engine.rewriting import Planner, Rewrite, rewrite
from skardi.engine.syntax import syntax_tree
from skardi.engine.template import Edit, Placeholder, Verb
from skardi.engine.usage import usages

log = logging.getLogger(__name__)

_MOST_REWRITES = 32
_BOUND = re.compile(r'arrow_cast\(\$p(\d+), ?Utf8\(".*?"\)\)')


class Query:
    def __init__(
        self,
        spec: QuerySpec,
        declared: Mapping[str, ParameterSpec] | None = None,
        *,
        takes_supplied: bool = False,
        targets: ExactTargets | None = None,
    ) -> None:
        self.spec = spec
        self._targets = targets or {}
        self._variants: dict[object, Query] = {}
        self.declared = declared or spec.parameters
        try:
            self.template = template.parse(spec.sql)
            self.tree = syntax_tree(self.template)
            if (sql := kept_apart(self.template, self.tree)) is not None:
                self.template = template.parse(sql)
                self.tree = syntax_tree(self.template)
            if self.template.verb is Verb.SELECT:  # A write is checked as the SELECT behind it.
                refuse_ignored_clauses(self.template)
                refuse_distance_operators(self.template, self.tree)
            self.usages = usages(self.template, self.tree)
            if not takes_supplied and (supplied := self.template.supplied):
                raise template.refusal(f"${{{supplied[0][1:]}}} is reserved for jobs")
        except SkardiError as error:
            raise (spec.origin.error(error.message) if spec.origin.file else error) from None
        # What the engine has learnt of it.
        self.references: tuple[Reference, ...] = ()
        self.knows_its_tables = False
        self.inferred: tuple[tuple[object, object], dict[str, Parameter]] | None = None
        self.planned: tuple[object, pa.Schema] | None = None
        self.native: tuple[pa.Schema, Native | None] | None = None
        self.rewrites: list[tuple[object, Rewrite]] = []
        self.has_tame_shape: bool | None = None
        for name, parameter in spec.parameters.items():
            if name not in self.template.names:
                hint = did_you_mean(name, self.template.names)
                problem = parameter.origin.error(f"the query has no such placeholder{hint}")
                if parameter.is_secret:  # The one that was meant would be logged.
                    raise problem
                log.warning(problem.message)

    def written_to(self, targets: ExactTargets) -> "Query":
        """Return the query as a write must run it, whose literals are exact for these columns."""
        key = tuple(targets.items())
        if key not in self._variants:
            variant = self
            if targets and self.tree and float_literals(self.tree):
                variant = Query(self.spec, self.declared, takes_supplied=True, targets=targets)
            self._variants[key] = variant
        return self._variants[key]

    def value(self, number: int, arguments: Arguments) -> pa.Scalar:
        """Of the nth placeholder."""
        return arguments.scalar(self.template.placeholders[number].name)

    def bound(
        self, arguments: Arguments, register: Callable[[str], str], edits: Sequence[Edit] = ()
    ) -> tuple[str, dict[str, pa.Scalar]]:
        """Return the text for DataFusion, and its values.

        `register` names the table of a parameter's rows.
        """
        scalars = {}
        first_uses: dict[str, int] = {}

        def marker(number: int, placeholder: Placeholder) -> str:
            usage, name = self.usages[number], placeholder.name
            if usage.kind is Kind.ROWS:
                return f"SELECT * FROM {register(name)}"
            if usage.is_literal:
                return str(int(arguments.values[name]))
            # One marker for each name, or an expression would not match itself in GROUP BY.
            number = first_uses.setdefault(name, number)
            scalars[f"p{number}"] = bound = self.value(number, arguments)
            item_type = is_list(bound.type) and arguments.item_types.get(name)
            kind = f"List({item_type})" if item_type else type_name(bound.type)
            # Without the cast, the plan keeps the type that it guessed before it saw the value.
            return f"arrow_cast($p{number}, '{kind}')"

        return self.template.render(marker, edits), scalars

    def rewrite_for(self, types: object, planner: Planner) -> Rewrite:
        """Return the edits that the text needs, for tables and values of these types."""
        for known, found in self.rewrites:
            if known == types:
                return found
        found = rewrite(self.template, self.tree, planner, self._targets)
        self.rewrites = [(types, found), *self.rewrites][:_MOST_REWRITES]
        return found

    def result_schema(self, planned: pa.Schema) -> pa.Schema:
        """A column that is named after its expression shows the parameter's name in it."""
        return pa.schema(zip(map(self.unmarked, planned.names), planned.types, strict=True))

    def unmarked(self, text: str) -> str:
        return _BOUND.sub(lambda match: self.template.placeholders[int(match[1])].name, text)
