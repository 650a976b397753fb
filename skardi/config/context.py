"""`kind: context`: the data sources."""

import glob
import os
import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

from skardi.config.document import Node
from skardi.config.files import Problems, read_one
from skardi.config.protections import OF_A_SOURCE
from skardi.domain import object_stores
from skardi.domain.limits import Limits
from skardi.domain.specs import AccessMode, ContextSpec, Options, Setting, SourceSpec, WriteMode

_ON_DISK = ("csv", "json", "ndjson", "parquet", "lance", "sqlite", "iceberg", "delta")
_SOURCE_KEYS = (
    "name",
    "type",
    "path",
    "connection_string",
    "access_mode",
    "hierarchy_level",
    "enable_cache",
    "description",
    "options",
    "schema",
    "write_modes",
)


def load_context(
    path: Path, types: Collection[str], limits: Limits, problems: Problems
) -> ContextSpec:
    spec = read_one(path, "context", limits).require("spec")
    known = ("data_sources", "pipelines_dir", "expose_audit")
    spec.known_keys(known, strict=False, protections=OF_A_SOURCE)
    home = path.absolute().parent
    sources: dict[str, SourceSpec] = {}
    for node in spec.elements_of("data_sources"):
        with problems.noted():
            source = _source(node, types, home)
            if first := sources.get(source.name):
                raise node.error(f"'{source.name}' is declared on line {first.origin.line} already")
            sources[source.name] = source
    pipelines_dir = spec.text_of("pipelines_dir")
    exposes_audit = spec.flag_of("expose_audit", False)
    if exposes_audit and "skardi" in sources:
        raise sources["skardi"].origin.error(
            "with `expose_audit`, the name 'skardi' is the ledger's"
        )
    return ContextSpec(sources, str(home / pipelines_dir) if pipelines_dir else None, exposes_audit)


def _source(node: Node, types: Collection[str], home: Path) -> SourceSpec:
    node.known_keys(_SOURCE_KEYS, strict=False, protections=OF_A_SOURCE)
    name = node.require("name")
    if not re.fullmatch(r'[^."\x00-\x1f]+', name.text()):
        raise name.error("a source's name cannot be empty or hold a dot or a double quote")
    access, level, modes = (node.get(k) for k in ("access_mode", "hierarchy_level", "write_modes"))
    spec = SourceSpec(
        name=name.text(),
        type=(kind := node.require("type").one_of(types)),
        location=_location(node, home, kind),
        access_mode=access.choice(AccessMode) if access else None,
        is_catalog=level is not None and level.one_of(("table", "catalog")) == "catalog",
        enable_cache=node.flag_of("enable_cache", False),
        description=node.text_of("description"),
        options=Options(_settings(node.get("options")) | _catalog_uri(node, home)),
        schema=_settings(node.get("schema")),
        write_modes=(
            tuple(mode.choice(WriteMode) for mode in modes.elements())
            if modes
            else (WriteMode.APPEND,)
        ),
        origin=node.origin,
    )
    for option in ("table", "schema"):
        if spec.is_catalog and option in spec.options.settings:
            raise spec.options.error(option, "a catalog exposes every table, so remove this option")
    if kind in object_stores.TYPES and object_stores.is_in_a_store(spec.location):
        return _in_a_store(spec, node)
    return spec


def _in_a_store(spec: SourceSpec, node: Node) -> SourceSpec:
    settings = dict(spec.options.settings)
    for name in set(object_stores.OPTIONS) & set(settings):
        text = _with_environment(node.require("options").require(name))
        settings[name] = replace(settings[name], text=text)
    spec = replace(spec, options=Options(settings))
    object_stores.refuse_keys({key: child.origin for key, child in node.entries.items()})
    object_stores.check(spec)
    return spec


def _settings(node: Node | None) -> dict[str, Setting]:
    settings = {}
    for name, child in node.entries.items() if node else ():
        if child.is_list:
            settings[name] = Setting(",".join(e.text() for e in child.elements()), child.origin)
        elif child.text():
            settings[name] = child.setting()
    return settings


def _catalog_uri(source: Node, home: Path) -> dict[str, Setting]:
    """This option is a location, so it reads the environment, and a file's path is resolved."""
    options = source.get("options")
    if options is None or (node := options.get("catalog_uri")) is None:
        return {}
    uri = _with_environment(node)
    if file := re.fullmatch(r"(sqlite[\w+]*:///)([^?]+)(.*)", uri):
        uri = f"{file[1]}{resolve_path(file[2], home)}{file[3]}"
    return {"catalog_uri": Setting(uri, node.origin)}


def _location(source: Node, home: Path, kind: str) -> str:
    node = source.get("connection_string") or source.get("path")
    if node is None and kind == "iceberg" and (catalog := _catalog_uri(source, home)):
        return catalog["catalog_uri"].text  # The catalog knows the rest.
    if node is None:
        raise source.error("'path' is required, or 'connection_string' for a server")
    text = _with_environment(node)
    if kind not in _ON_DISK:
        return text
    if kind in object_stores.TYPES and object_stores.is_in_a_store(text):
        return text.rstrip("/") if object_stores.is_plain(text) else text
    if text.startswith(("file://", "sqlite://")):
        text = unquote(text.partition("://")[2])
    if scheme := re.match(r"\w+://", text):
        stores = " or s3://, gs:// or az://" * (kind in object_stores.TYPES)
        raise node.error(f"a {kind} source is read from a local path{stores}, not from {scheme[0]}")
    return resolve_path(text, home)


def _with_environment(node: Node) -> str:
    def variable(match: re.Match[str]) -> str:
        if match[1] not in os.environ:
            raise node.error(f"the environment variable {match[1]} is not set")
        return os.environ[match[1]]

    return re.sub(r"\$\{(\w+)\}", variable, node.text())


def resolve_path(text: str, home: Path) -> str:
    """Against the working directory, else `home`; what is yet to be made goes by its parent."""
    # A context written on Windows separates folders with backslashes.
    spellings = [Path(t).expanduser() for t in dict.fromkeys([text, text.replace("\\", "/")])]
    candidates = [base / path for path in spellings for base in (Path.cwd(), home)]
    for candidate in candidates:
        if os.path.lexists(candidate) or any(glob.iglob(str(candidate), recursive=True)):  # noqa: PTH207
            return str(candidate)
    return str(next((c for c in candidates[-2:] if os.path.isdir(c.parent)), candidates[-2]))  # noqa: PTH112
