"""From a table's name in SQL to the source that has it."""

import logging
import threading
from collections.abc import Sequence
from dataclasses import dataclass

from skardi.domain.errors import ErrorType, SkardiError, did_you_mean, nearest
from skardi.domain.specs import ContextSpec, SourceSpec, TableName
from skardi.engine.cache import Cache
from skardi.sources.protocol import Database, NoSuchTable, Source, Table
from skardi.sources.registry import open_source
from skardi.system.looks import look

log = logging.getLogger(__name__)

Reference = tuple[str, ...]
"""A name of one, two or three parts, as DataFusion has normalised it."""


@dataclass(frozen=True, slots=True)
class Found:
    spec: SourceSpec
    source: Source
    name: TableName | None
    table: Table


class Catalog:
    def __init__(
        self,
        context: ContextSpec,
        *,
        warns: bool = True,
        caches: bool = False,
        built_in: Sequence[tuple[SourceSpec, Source]] = (),
    ) -> None:
        """A source of the context hides one that is `built_in` and has its name."""
        self.context = context
        self.specs = {**{spec.name: spec for spec, _ in built_in}, **context.sources}
        self._sources = {
            spec.name: source for spec, source in built_in if spec.name not in context.sources
        }
        self._lock = threading.Lock()
        self._warns = warns
        self._doubtful: dict[str, Table] = {}
        self._cache = Cache() if caches else None

    def source(self, spec: SourceSpec) -> Source:
        with self._lock:
            if spec.name not in self._sources:
                self._sources[spec.name] = open_source(spec)
            return self._sources[spec.name]

    def references(self, spec: SourceSpec) -> list[Reference]:
        """Every table that a source exposes."""
        source = self.source(spec)
        if spec.is_catalog and isinstance(source, Database):
            return [(spec.name, name.schema, name.table) for name in source.table_names()]
        return [(spec.name,)]

    def find(self, reference: Reference) -> Found:
        return look((self, reference), lambda: self._find(reference))

    def _find(self, reference: Reference) -> Found:
        spec = self.spec(reference)
        source = self.source(spec)
        name = _table_name(spec, source, reference)
        try:
            table = source.table(name)
        except NoSuchTable:
            raise self._no_such_table(spec, source, reference, name) from None
        if not table.warnings:
            self._doubtful.pop(spec.name, None)
        elif self._doubtful.get(spec.name) is not table:  # Once for each version of a file.
            self._doubtful[spec.name] = table
            for warning in table.warnings if self._warns else ():
                log.warning(warning)
        if spec.enable_cache and self._cache is not None:
            table = self._cache.holding(spec.name, table)
        return Found(spec, source, name, table)

    def warnings(self, source: str) -> tuple[str, ...]:
        """What had to be guessed about a source's files, when they were last looked at."""
        return table.warnings if (table := self._doubtful.get(source)) else ()

    def spec(self, reference: Reference) -> SourceSpec:
        sources = self.specs
        # SQL folds an unquoted name to lower case, and the context's names may have capitals.
        alike = [spec for name, spec in sources.items() if name.lower() == reference[0].lower()]
        if spec := sources.get(reference[0]) or (alike[0] if len(alike) == 1 else None):
            return spec
        catalogs = [
            f"{name}.<schema>.{reference[-1]}" for name, s in sources.items() if s.is_catalog
        ]
        hint = did_you_mean(reference[0], sources)
        if reference[0] == "skardi":
            hint = "; to query the ledger here, set `expose_audit: true` in the context's spec"
        if not hint and len(reference) == 1 and catalogs:
            hint = f"; a table of a catalog is named as in {catalogs[0]}"
        known = (
            f"; the sources are {', '.join(sources)}" if sources else "; the context has no sources"
        )
        raise _not_found(reference, hint or known)

    def _no_such_table(
        self, spec: SourceSpec, source: Source, reference: Reference, name: TableName | None
    ) -> SkardiError:
        names = source.table_names() if isinstance(source, Database) else []
        if spec.is_catalog:
            known = {each.table: f"{spec.name}.{each.schema}.{each.table}" for each in names}
            near = nearest(name.table if name else "", known)
            return _not_found(reference, f"; did you mean '{known[near]}'?" if near else "")
        table = name.table if name else ""
        hint = did_you_mean(table, (each.table for each in names))
        return spec.error(f"it has no table '{table}'{hint}", ErrorType.SQL_PLAN_FAILURE)


def _table_name(spec: SourceSpec, source: Source, reference: Reference) -> TableName | None:
    if not spec.is_catalog and len(reference) > 1:
        raise _not_found(reference, f"; '{spec.name}' is one table, so name it alone")
    if not isinstance(source, Database):
        return None
    if not spec.is_catalog:
        schema = spec.options.text("schema") or source.default_schema
        return TableName(schema, spec.options.text("table") or "")
    if len(reference) == 1:
        example = f"{spec.name}.{source.default_schema}.<table>"
        raise _not_found(reference, f"; '{spec.name}' is a catalog, with tables named {example}")
    return TableName(reference[1] if len(reference) == 3 else source.default_schema, reference[-1])


def _not_found(reference: Reference, hint: str) -> SkardiError:
    return SkardiError(ErrorType.SQL_PLAN_FAILURE, f"table '{'.'.join(reference)}' not found{hint}")
