"""A declared job: its query as it will run, and the types of what goes into it."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import pyarrow as pa
from sqlglot import exp

from skardi.columns.fit import Slot
from skardi.domain.errors import SkardiError
from skardi.domain.specs import IncrementalSpec, JobSpec, WriteMode
from skardi.domain.specs import ParameterType as Kind
from skardi.engine.increments import (
    is_aggregated,
    limit_of,
    range_parameters,
    volatile_columns,
    with_null_cursors,
)
from skardi.engine.parameters import Parameter
from skardi.engine.query import Query
from skardi.engine.template import RUN_ID, SUPPLIED, WATERMARK, Verb
from skardi.runtime.setup import Workbench
from skardi.sinks.destinations import resolve

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Job:
    spec: JobSpec
    query: Query
    limit: int | str | None = None
    """Of an incremental query: a number, or a parameter's name."""
    volatile: Sequence[str] = ()
    """The columns of an incremental query that differ from run to run."""
    range_parameters: Sequence[str] = ()
    """The parameters of an incremental query that have no part in choosing its watermark."""

    @classmethod
    def of(cls, spec: JobSpec) -> Self:
        query, origin = Query(spec.query, takes_supplied=True), spec.query.origin
        if query.template.verb is not Verb.SELECT:
            raise origin.error("a job's query is a SELECT; `destination` takes its rows")
        if (WATERMARK in query.template.supplied) != (spec.incremental is not None):
            raise origin.error("${watermark} in the query and `spec.incremental` go together")
        for placeholder, usage in zip(query.template.placeholders, query.usages, strict=True):
            takes_no_text = usage.is_literal and placeholder.name != WATERMARK
            if placeholder.name in SUPPLIED and (takes_no_text or usage.kind is Kind.ROWS):
                raise origin.error(f"${{{placeholder.name[1:]}}} cannot stand here")
        if spec.incremental is None:
            return cls(spec, query)
        cursor, appends = spec.incremental.cursor, spec.destination.mode == WriteMode.APPEND
        try:
            limit, volatile = limit_of(query, cursor), volatile_columns(query) if appends else []
        except SkardiError as error:
            raise origin.error(error.message) from None
        if appends and is_aggregated(query, cursor):
            problem = "each run would append a group again, from the rows at the watermark alone"
            log.warning(origin.describe(f"{problem}; group by the cursor, or upsert"))
        ranges = range_parameters(query)
        return cls(spec, _incremental(query, spec.incremental), limit, volatile, ranges)

    def parameters(self, bench: Workbench) -> dict[str, Parameter]:
        """Those that a caller gives."""
        return {name: p for name, p in self.placeholders(bench).items() if name not in SUPPLIED}

    def placeholders(self, bench: Workbench) -> dict[str, Parameter]:
        """One that is a whole column of the result has that column's type in the destination."""
        targets = []
        if isinstance(self.query.tree, exp.Select) and any(
            u.output is not None for u in self.query.usages
        ):
            with suppress(SkardiError):  # The later checks say why, in their turn.
                destination = resolve(self.spec.destination, bench.setup.context)
                shape = bench.sinks.open(destination).shape()
                slots = {slot.name.lower(): slot for slot in shape.slots}
                names = (item.alias_or_name.lower() for item in self.query.tree.expressions)
                targets = [slots.get(name, Slot(name, pa.null())) for name in names]
        found = bench.engine.parameters(self.query, targets)
        return found | {n: _supplied(found[n]) for n in SUPPLIED if n in found and n != WATERMARK}

    def watermark_key(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """Return the parameters that choose the watermark, with 10.0 as 10."""
        return {
            name: int(value) if isinstance(value, float) and value.is_integer() else value
            for name, value in parameters.items()
            if name not in self.range_parameters
        }

    def public(self) -> dict[str, Any]:
        spec, destination = self.spec, self.spec.destination
        return {
            "name": spec.query.name,
            "version": spec.query.version,
            "description": spec.query.description,
            "destination": {
                "table": destination.table,
                "mode": destination.mode,
                "create_if_missing": destination.create_if_missing,
                **({"merge_keys": destination.merge_keys} if destination.merge_keys else {}),
            },
            "parameters": self.query.template.names,
            **({"cursor": spec.incremental.cursor} if spec.incremental else {}),
            **({"approval": "required"} if spec.needs_approval else {}),
        }


def _supplied(inferred: Parameter) -> Parameter:
    is_text = inferred.name == RUN_ID or inferred.kind is Kind.STRING
    return Parameter(inferred.name, Kind.STRING if is_text else Kind.TIMESTAMP)


def _incremental(query: Query, incremental: IncrementalSpec) -> Query:
    origin, cursor = query.spec.origin, incremental.cursor
    if any(p.name == WATERMARK and p.before == ">" for p in query.template.placeholders):
        log.warning(
            origin.describe("`> ${watermark}` loses later rows with the same cursor; use >=")
        )
    if (sql := with_null_cursors(query, cursor)) is not None:
        return Query(replace(query.spec, sql=sql), takes_supplied=True)
    problem = f"rows whose '{cursor}' is NULL are loaded only if the query selects them, as its"
    log.warning(origin.describe(f"{problem} WHERE does not test it by `>= ${{watermark}}` alone"))
    return query
