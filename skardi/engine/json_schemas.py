"""JSON Schemas of what a query takes and gives."""

from collections.abc import Mapping
from typing import Any

import pyarrow as pa
from pyarrow import types as t

from skardi.columns.types import is_list, plain, type_name
from skardi.domain.specs import ParameterType as Kind
from skardi.engine.parameters import Parameter
from skardi.engine.values import EXPECTED

Schema = dict[str, Any]

_SCALARS = ["string", "number", "boolean"]
_ANY_CELL = {"type": [*_SCALARS, "array", "null"], "items": {"type": _SCALARS}}
_TYPES = {
    Kind.INTEGER: ["integer"],
    Kind.FLOAT: ["number"],
    Kind.NUMBER: ["number"],
    Kind.DECIMAL: ["number", "string"],
    Kind.BOOLEAN: ["boolean"],
    Kind.LIST: ["array"],
    Kind.ROWS: ["array"],
    Kind.ANY: _SCALARS,
}
_NEEDS_SAYING = (Kind.DECIMAL, Kind.DATE, Kind.TIME, Kind.TIMESTAMP, Kind.BINARY, Kind.ROWS)


def for_a_tool(parameters: Mapping[str, Parameter], *, is_lenient: bool = False) -> Schema:
    """Let an id be text too, since a tool's result gives integers beyond 2^53 as text."""
    schema = of_parameters(parameters, is_lenient=is_lenient)
    for name, parameter in parameters.items():
        own = schema["properties"][name]
        if parameter.is_inert and not (parameter.is_count or parameter.declared.enum):
            _allow_digits(own)
        for cell in own["items"].get("prefixItems", ()) if parameter.kind is Kind.ROWS else ():
            _allow_digits(cell)
    return schema


def _allow_digits(schema: Schema) -> None:
    types = [schema["type"]] if isinstance(schema["type"], str) else schema["type"]
    if "integer" in types:
        schema |= {"type": [*types, "string"], "pattern": "^-?[0-9]+$"}


def of_parameters(parameters: Mapping[str, Parameter], *, is_lenient: bool = False) -> Schema:
    """If lenient, one that the query tests for NULL may be left out."""
    return {
        "type": "object",
        "properties": {name: _parameter(each) for name, each in parameters.items()},
        "required": [
            name
            for name, each in parameters.items()
            if not (each.declared.has_default or (is_lenient and each.is_guarded))
        ],
    }


def _parameter(parameter: Parameter, *, is_a_cell: bool = False) -> Schema:
    """Any may be null in SQL, but only where the query means something by it is that offered."""
    kind, public = parameter.kind, parameter.public()
    is_nullable = is_a_cell or parameter.is_guarded or public.get("default", 0) is None
    types = [
        *_TYPES.get(kind, ["string"]),
        *["array"] * parameter.takes_vector,
        *["null"] * is_nullable,
    ]
    schema: Schema = {"type": types[0] if len(types) == 1 else list(dict.fromkeys(types))}
    words = [
        public.get("description"),
        f"Expects {EXPECTED[kind]}." if kind in _NEEDS_SAYING else None,
    ]
    if kind is Kind.ROWS:
        cells = [_parameter(cell, is_a_cell=True) for cell in parameter.cells]
        # Some clients refuse an array with no `items`, and do not know `prefixItems`.
        row = {"type": "array", "minItems": len(cells), "items": _ANY_CELL}
        row |= {"prefixItems": cells} if cells else {}
        schema |= {
            "minItems": 1,
            "items": row | ({"maxItems": len(cells)} if parameter.is_width_fixed else {}),
        }
        if all(names := [cell.name for cell in parameter.cells]) and names:
            words.append(f"A row is [{', '.join(names)}].")
    elif "array" in types:
        schema |= {"minItems": 1, "items": {"type": _SCALARS}}
    more = {
        "description": " ".join(filter(None, words)),
        "format": kind is Kind.DATE and "date",
        "enum": "enum" in public and [*public["enum"], *[None] * is_nullable],
        "writeOnly": parameter.declared.is_secret,
    }
    schema |= {key: value for key, value in more.items() if value}
    schema |= {"minimum": 0} if parameter.is_count else {}
    return schema | ({"default": public["default"]} if "default" in public else {})


def of_rows(columns: Mapping[str, pa.DataType], *, is_certain: bool) -> Schema:
    """Unless it `is_certain`, the types depend on the values that are given."""
    cells = {name: _cell(plain(kind)) if is_certain else {} for name, kind in columns.items()}
    return {"type": "array", "items": {"type": "object", "properties": cells}}


def _cell(kind: pa.DataType) -> Schema:
    tests = {
        "integer": t.is_integer(kind),
        "number": t.is_floating(kind) or t.is_decimal(kind),
        "boolean": t.is_boolean(kind),
        "array": is_list(kind),
        "object": t.is_struct(kind),
        "string": not (
            t.is_nested(kind) or t.is_null(kind) or isinstance(kind, pa.BaseExtensionType)
        ),
    }
    name = next((name for name, holds in tests.items() if holds), None)
    return {"description": type_name(kind), **({"type": [name, "null"]} if name else {})}
