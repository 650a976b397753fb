"""One declared pipeline: what it reads or writes, and whether that holds up."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Self
from urllib.parse import quote

import pyarrow as pa

from skardi.columns.types import distinct_names
from skardi.domain.errors import SkardiError
from skardi.domain.specs import QuerySpec
from skardi.domain.timestamps import rfc3339
from skardi.engine.json_schemas import Schema, of_rows
from skardi.engine.parameters import Parameter, try_out
from skardi.engine.query import Query
from skardi.engine.template import Verb
from skardi.engine.writes import Write, parse_write
from skardi.runtime import writes
from skardi.runtime.setup import Workbench


@dataclass(frozen=True, slots=True)
class Pipeline:
    spec: QuerySpec
    query: Query
    """For a write, the SELECT behind it."""
    write: Write | None
    updated_at: str
    created_at: str = field(default_factory=lambda: rfc3339(datetime.now(UTC)))

    @classmethod
    def of(cls, spec: QuerySpec) -> Self:
        query, write = Query(spec), None
        if query.template.verb is not Verb.SELECT:
            try:
                write = parse_write(query.template)
            except SkardiError as error:
                raise spec.origin.error(error.message) from None
            query = Query(
                replace(spec, sql=" UNION ALL ".join(write.selects()), parameters={}),
                spec.parameters,
            )
        modified = Path(spec.origin.file).stat().st_mtime
        return cls(spec, query, write, rfc3339(datetime.fromtimestamp(modified, UTC)))

    def public(self) -> dict[str, object]:
        return {
            "name": self.spec.name,
            "version": self.spec.version,
            "description": self.spec.description,
            "endpoint": f"/{quote(self.spec.name)}/execute",
            "writes": self.write is not None,
        }

    def parameters(self, bench: Workbench) -> dict[str, Parameter]:
        try:
            slots = writes.target(bench, self.write).slots if self.write else []
        except SkardiError:
            slots = []  # Running it says why.
        return bench.engine.parameters(self.query, slots)

    def rows_schema(self, bench: Workbench) -> Schema:
        """As far as it can be known without a caller's values."""
        parameters, planned = self.parameters(bench), None
        if self.write is not None:
            return of_rows({"count": pa.int64()}, is_certain=True)
        with suppress(SkardiError):
            planned = try_out(parameters, partial(bench.engine.schema, self.query))
        columns = zip(distinct_names(planned.names), planned.types, strict=True) if planned else ()
        is_certain = all(p.is_typed and p.kind != "number" for p in parameters.values())
        return of_rows(dict(columns), is_certain=is_certain)

    def source_names(self, bench: Workbench) -> list[str]:
        references = [*([self.write.target] if self.write else []), *self.query.references]
        return list(dict.fromkeys(bench.engine.catalog.spec(name).name for name in references))

    def warnings(self, bench: Workbench) -> list[str]:
        catalog = bench.engine.catalog
        return [each for source in self.source_names(bench) for each in catalog.warnings(source)]

    def check(self, bench: Workbench) -> None:
        """Plan it with made-up values, and try it on made-up rows."""
        if self.write is None:
            try_out(self.parameters(bench), partial(bench.engine.schema, self.query))
        else:
            writes.destination_of(bench, self.write)
            try_out(self.parameters(bench), partial(writes.prepare, bench, self.write))
        bench.engine.check_runnable(self.query, self.parameters(bench))
