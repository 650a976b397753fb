"""A catalog in which a quoted path is a table too. Only ad-hoc queries get one."""

from dataclasses import replace
from pathlib import Path

from skardi.domain import object_stores
from skardi.domain.specs import Options, Setting, SourceSpec
from skardi.engine.catalog import Catalog, Reference
from skardi.sources.files.table_folders import table_at

_TYPES = {
    **dict.fromkeys((".csv", ".tsv"), "csv"),
    **dict.fromkeys((".json", ".jsonl", ".ndjson"), "json"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    **dict.fromkeys((".db", ".sqlite", ".sqlite3"), "sqlite"),
    ".lance": "lance",
}


def source_at(name: str, location: str) -> SourceSpec | None:
    """The source that a path's ending suggests, or else its content. A database is a catalog."""
    path = Path(location).expanduser().absolute()
    kind = _TYPES.get(Path(path.name.lower().removesuffix(".gz")).suffix)
    if object_stores.is_in_a_store(location):
        spec = SourceSpec(name, kind or "", location.rstrip("/"))
        object_stores.check(spec)
        return spec if kind in object_stores.TYPES else None
    if not kind:
        return table_source(name, path)
    return SourceSpec(name, kind, str(path), is_catalog=kind == "sqlite")


def table_source(name: str, folder: Path) -> SourceSpec | None:
    """Return the source for the folder of a Delta, Iceberg or Lance table, and None for others."""
    table = table_at(folder)
    if table is None or table.type == "hudi":
        return None
    if table.type != "iceberg":
        return SourceSpec(name, table.type, str(folder))
    folder = folder.resolve()
    settings = {"namespace": Setting(folder.parent.name), "table": Setting(folder.name)}
    return SourceSpec(name, "iceberg", str(folder.parent.parent), options=Options(settings))


class PathCatalog(Catalog):
    def spec(self, reference: Reference) -> SourceSpec:
        name = reference[0]
        if len(reference) > 1 or not ("." in name or "/" in name):
            return super().spec(reference)
        file, _, table = name.rpartition(".")
        database = source_at(name, file)
        if database and database.is_catalog and not Path(name).exists():
            return replace(database, is_catalog=False, options=Options({"table": Setting(table)}))
        return source_at(name, name) or super().spec(reference)
