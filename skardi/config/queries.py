"""The part that jobs and pipelines share: a name, a query and its parameters."""

import re
from collections.abc import Collection

from skardi.config.document import Node
from skardi.config.protections import OF_A_FILE, OF_A_PARAMETER, OF_A_QUERY, refusal
from skardi.domain.specs import ParameterSpec, ParameterType, QuerySpec

_TYPE_NAMES = {kind.value: kind for kind in ParameterType} | {
    "str": ParameterType.STRING,
    "text": ParameterType.STRING,
    "int": ParameterType.INTEGER,
    "bool": ParameterType.BOOLEAN,
    "array": ParameterType.LIST,
    "vector": ParameterType.LIST,
}


def query_spec(root: Node, other_keys: Collection[str] = ()) -> QuerySpec:
    metadata, spec = root.require("metadata"), root.require("spec")
    name, query = name_in(metadata), spec.require("query")
    refuse_misplaced(root)
    spec.known_keys(("query", "parameters", *other_keys), strict=False, protections=OF_A_QUERY)
    return QuerySpec(
        name=name,
        version=metadata.text_of("version") or "",
        sql=query.text(),
        description=metadata.text_of("description"),
        parameters=declared_parameters(spec),
        origin=query.origin,
    )


def refuse_misplaced(root: Node) -> None:
    """Refuse a protection that stands beside `spec` or in `metadata`, where nothing reads it."""
    for node in (root, root.require("metadata")):
        for name, child in node.entries.items():
            if OF_A_FILE.search(name):
                raise child.error(f"{refusal(name)}; it belongs under `spec`")


def name_in(node: Node, *, reserved_by: str | None = None) -> str:
    """`reserved_by` is a family of routes in which `runs` is taken."""
    name = node.require("name")
    if not re.fullmatch(r"\w[\w.\- ]*", name.text()):
        raise name.error("a name is part of a URL: use letters, digits, '-', '_' and '.'")
    if reserved_by and name.text() == "runs":
        raise name.error(f"/{reserved_by}s/runs is a route; rename the {reserved_by}")
    return name.text()


def declared_parameters(spec: Node) -> dict[str, ParameterSpec]:
    if (declared := spec.get("parameters")) is None:
        return {}
    return {
        key: _parameter(node) if declared.get(key) else ParameterSpec(origin=node.origin)
        for key, node in declared.entries.items()
    }


def _parameter(node: Node) -> ParameterSpec:
    node.refuse_near_misses(["secret"])
    known = ("description", "type", "default", "enum", "secret")
    node.known_keys(known, strict=False, protections=OF_A_PARAMETER)
    named, enum, default = node.get("type"), node.get("enum"), node.get("default")
    kind = _TYPE_NAMES[named.one_of(_TYPE_NAMES)] if named else None

    def value(scalar: Node) -> object:
        as_typed = kind in (ParameterType.STRING, ParameterType.DECIMAL)
        return scalar.text() if as_typed and scalar.value() is not None else scalar.value()

    return ParameterSpec(
        description=node.text_of("description"),
        type=kind,
        has_default="default" in node.entries,
        default=value(default) if default else None,
        enum=tuple(value(element) for element in enum.elements()) if enum else None,
        is_secret=node.flag_of("secret", False),
        origin=node.origin,
    )
