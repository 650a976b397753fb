"""A first context, pipeline and job for a user's own data."""

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import quote as escaped

import pyarrow as pa
import yaml

from skardi.columns.types import quote
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.specs import ContextSpec, SourceSpec
from skardi.domain.urls import split_credentials, without_credentials
from skardi.engine.catalog import Catalog
from skardi.engine.paths import source_at, table_source
from skardi.sources.files.table_folders import table_at

_SERVERS = {"postgres": "postgres", "postgresql": "postgres", "mysql": "mysql", "mariadb": "mysql"}
_PASSWORD = "SKARDI_DB_PASSWORD"


@dataclass(frozen=True, slots=True)
class Starter:
    files: list[Path]
    pipeline: str
    job: str
    note: str | None = None


def write_starter(directory: Path, origin: str) -> Starter:
    """The data is read first, so that what is written is known to work. Nothing is overwritten."""
    spec = _source(origin)
    catalog = Catalog(ContextSpec({spec.name: spec}))
    references = catalog.references(spec)
    if not references:
        raise spec.error("it has no tables")
    schema = catalog.find(references[0]).table.schema
    stem = _identifier(references[0][-1]).replace("_", "-")
    table = ".".join(p if p == _identifier(p) else quote(p) for p in references[0])
    starter = Starter([], f"{stem}-preview", f"{stem}-to-lake")
    lake = f"{spec.name}_lake"
    sources = [_declared(spec, directory), {"name": lake, "type": "lance", "path": f"{lake}.lance"}]
    preview = {
        "query": f"SELECT * FROM {table} LIMIT {{limit}}",
        "parameters": {"limit": {"default": 10}},
    }
    copy = {"query": f"SELECT {_storable(schema)} FROM {table}", "destination": {"table": lake}}
    documents = {
        directory / "ctx.yaml": _document("context", spec.name, {"data_sources": sources}),
        directory / f"pipelines/{starter.pipeline}.yaml": _document(
            "pipeline", starter.pipeline, preview
        ),
        directory / f"jobs/{starter.job}.yaml": _document("job", starter.job, copy),
    }
    try:
        if taken := next((file for file in documents if os.path.lexists(file)), None):
            raise FileExistsError(f"{taken} exists already; name another directory")
        for file, text in documents.items():
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(text, encoding="utf-8")
    except OSError as error:
        raise SkardiError(ErrorType.CONFIG_ERROR, str(error)) from None
    note = f"The password was not written down. First: export {_PASSWORD}=…"
    has_password = "pass_env" in sources[0].get("options", ())
    return replace(starter, files=list(documents), note=note if has_password else None)


def _source(origin: str) -> SourceSpec:
    origin = origin.removeprefix("file://").removeprefix("sqlite://")
    scheme = origin.partition("://")[0]
    if scheme in _SERVERS:
        name = _identifier(
            without_credentials(origin).partition("?")[0].partition("://")[2].partition("/")[2]
            or scheme
        )
        return SourceSpec(name, _SERVERS[scheme], origin, is_catalog=True)
    if "://" in origin:
        message = "--from takes a local file or folder, or a postgresql:// or mysql:// URL"
        raise SkardiError(ErrorType.CONFIG_ERROR, message)
    path = Path(origin).expanduser().absolute()
    if not path.exists():
        raise SkardiError(ErrorType.CONFIG_ERROR, f"there is no file at {path}")
    name = _identifier(path.name.split(".")[0])
    if spec := table_source(name, path):
        return spec
    if path.is_dir():
        return _folder_source(name, path)
    if spec := source_at(name, str(path)):
        return spec
    with path.open("rb") as file:
        is_sqlite = file.read(16) == b"SQLite format 3\0"
    return SourceSpec(name, "sqlite" if is_sqlite else "csv", str(path), is_catalog=is_sqlite)


def _folder_source(name: str, folder: Path) -> SourceSpec:
    """Return a source for a folder of plain files, of the type of the first one."""
    paths = [folder, *sorted(folder.rglob("*"))]
    tables = [table for path in paths if path.is_dir() and (table := table_at(path))]
    files: dict[Path, SourceSpec] = {}
    for path in paths:
        is_hidden = any(part.startswith((".", "_")) for part in path.relative_to(folder).parts)
        found = None if is_hidden else source_at(name, str(path))
        if found and found.type in ("csv", "json", "parquet"):
            files[path] = found
    first = next(iter(files.values()), None)
    read = [path for path, found in files.items() if first and found.type == first.type]
    for table in tables:
        if not read or any(table.folder in path.parents for path in read):
            advice = table.advice if table.type == "hudi" else "give --from that table's own folder"
            raise SkardiError(ErrorType.CONFIG_ERROR, f"{folder} holds {table}; {advice}")
    if first is None:
        raise SkardiError(ErrorType.CONFIG_ERROR, f"{folder} holds no CSV, JSON or Parquet file")
    return replace(first, location=str(folder))


def _declared(spec: SourceSpec, directory: Path) -> dict[str, Any]:
    if "://" in spec.location:
        url, login = split_credentials(spec.location)
        if "user" in login:
            url = url.replace("://", f"://{escaped(login['user'], safe='')}@", 1)
        options = {"options": {"pass_env": _PASSWORD}} if "password" in login else {}
        return {
            "name": spec.name,
            "type": spec.type,
            "connection_string": url,
            "hierarchy_level": "catalog",
            **options,
        }
    path, home = Path(spec.location), directory.absolute()
    located = {"path": str(path.relative_to(home) if path.is_relative_to(home) else path)}
    level = {"hierarchy_level": "catalog"} if spec.is_catalog else {}
    settings = {key: setting.text for key, setting in spec.options.settings.items()}
    declared = {"name": spec.name, "type": spec.type, **located, **level}
    return {**declared, "options": settings} if settings else declared


def _identifier(text: str) -> str:
    """A name that SQL takes without quotes."""
    from sqlglot import Tokenizer

    name = re.sub(r"[^a-z0-9]+", "_", text.lower()).strip("_") or "data"
    return f"t_{name}" if name[0].isdigit() or name.upper() in Tokenizer.KEYWORDS else name


def _storable(schema: pa.Schema) -> str:
    """A select list without the dots that Lance cannot have in a column's name."""
    if not any("." in name for name in schema.names):
        return "*"
    return ", ".join(
        f"{quote(n)} AS {quote(n.replace('.', '_'))}" if "." in n else quote(n)
        for n in schema.names
    )


def _document(kind: str, name: str, spec: dict[str, Any]) -> str:
    document = {"kind": kind, "metadata": {"name": name, "version": "1.0.0"}, "spec": spec}
    return yaml.safe_dump(document, sort_keys=False, allow_unicode=True, width=1000)
