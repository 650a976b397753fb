"""The sources as a caller sees them: their tables and columns, and whether they answer."""

from typing import Any

from skardi.columns.types import type_name
from skardi.domain.errors import SkardiError
from skardi.domain.specs import Meaning, Semantics, SourceSpec
from skardi.domain.urls import without_credentials
from skardi.engine.catalog import Catalog, Reference
from skardi.sources.protocol import Database, StreamedTable


def describe_source(catalog: Catalog, spec: SourceSpec, semantics: Semantics) -> dict[str, Any]:
    """A source that is down, or a table that cannot be read, has an `error` and spoils no other."""
    is_url = "://" in spec.location
    described: dict[str, Any] = {
        "name": spec.name,
        "type": spec.type,
        "path": None if is_url else spec.location,
        "url": without_credentials(spec.location) if is_url else None,
        "description": semantics.get(spec.name, Meaning()).description or spec.description,
        "tables": [],
    }
    try:
        references = catalog.references(spec)
    except SkardiError as error:
        return {**described, "error": error.message}
    for reference in references:
        try:
            described["tables"].append(describe_table(catalog, reference, semantics))
        except SkardiError as error:
            name = ".".join(reference)
            described["tables"].append(
                {"name": name, "description": None, "schema": [], "error": error.message}
            )
    warnings = catalog.warnings(spec.name)
    return {**described, "warnings": warnings} if warnings else described


def describe_table(catalog: Catalog, reference: Reference, semantics: Semantics) -> dict[str, Any]:
    found = catalog.find(reference)
    name, spec = found.spec.name, found.spec
    if spec.is_catalog and found.name is not None:
        name = f"{name}.{found.name.schema}.{found.name.table}"
    general = semantics.get(spec.name, Meaning())
    own = semantics.get(name, general)
    required = found.table.required if isinstance(found.table, StreamedTable) else frozenset()
    columns = {**general.columns, **own.columns}
    return {
        "name": name,
        "description": own.description or general.description or spec.description,
        "schema": [
            {
                "name": field.name,
                "type": type_name(field.type),
                "nullable": field.nullable and field.name not in required,
                "description": columns.get(field.name),
            }
            for field in found.table.schema
        ],
    }


def reach(catalog: Catalog, spec: SourceSpec) -> None:
    """Raises if the source does not answer now."""
    source = catalog.source(spec)
    if isinstance(source, Database):
        source.table_names()
    if not spec.is_catalog:
        catalog.find((spec.name,))


def health(catalog: Catalog, spec: SourceSpec) -> dict[str, Any]:
    try:
        reach(catalog, spec)
    except SkardiError as error:
        return {"name": spec.name, "status": "unhealthy", "accessible": False, "error": str(error)}
    return {"name": spec.name, "status": "healthy", "accessible": True}
