"""A collection's columns: as the context declares them, else by its validator, else by a sample."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import bson
import pyarrow as pa
from bson.datetime_ms import DatetimeMS

from skardi.columns.types import parse_type
from skardi.databases.mongo import uuids
from skardi.databases.mongo.values import MOMENT, Column, Document, Form
from skardi.domain.specs import SourceSpec

ID = "_id"

Kinds = dict[str, set[str | int]]
"""For each field, the names of its BSON types, and the scales of its decimals."""

_LEAST_SCALE, _MOST_SCALE = 9, 34
_NAMES = {
    str: "string",
    int: "int",
    bson.Int64: "long",
    float: "double",
    bool: "bool",
    bson.ObjectId: "objectId",
    DatetimeMS: "date",
    bson.Decimal128: "decimal",
    bytes: "binData",
    type(None): "null",
}
_UUIDS = {uuids.STANDARD, uuids.LEGACY}
_COLUMNS: list[tuple[set[str], pa.DataType, Form]] = [
    ({"string"}, pa.string(), Form.PLAIN),
    ({"string", "objectId"}, pa.string(), Form.OBJECT_ID),
    (_UUIDS, pa.string(), Form.UUID),
    ({"string", *_UUIDS}, pa.string(), Form.PLAIN),
    ({"string", "objectId", *_UUIDS}, pa.string(), Form.OBJECT_ID),
    ({"long"}, pa.int64(), Form.LONG),
    ({"int", "long"}, pa.int64(), Form.PLAIN),
    ({"int", "long", "double", "number"}, pa.float64(), Form.PLAIN),
    ({"bool", "boolean"}, pa.bool_(), Form.PLAIN),
    ({"date"}, MOMENT, Form.PLAIN),
    ({"binData"}, pa.binary(), Form.PLAIN),
]
_DECLARED = {
    "json": (pa.string(), Form.JSON),
    "objectid": (pa.string(), Form.OBJECT_ID),
    "timestamptz": (MOMENT, Form.PLAIN),
    "uuid": (pa.string(), Form.UUID),
}


@dataclass(frozen=True, slots=True)
class Layout:
    columns: Mapping[str, Column]
    options: Mapping[str, Any]
    """The collection's own."""
    has_every_field: bool = False
    """Whether the sample was the whole collection, so that no field can lack a column."""
    guessed_uuids: tuple[str, ...] = ()
    """The columns with legacy UUIDs whose order of bytes the URL does not state."""

    @property
    def schema(self) -> pa.Schema:
        return pa.schema((column.name, column.type) for column in self.columns.values())

    @property
    def is_view(self) -> bool:
        return "viewOn" in self.options

    @property
    def collation(self) -> Document | None:
        """What makes it compare text by its bytes. A view takes none but its own."""
        return {"locale": "simple"} if "collation" in self.options and not self.is_view else None

    @property
    def compares_bytes(self) -> bool:
        return not (self.is_view and "collation" in self.options)


def declared_columns(spec: SourceSpec) -> dict[str, Column]:
    columns = {}
    for name, setting in spec.schema.items():
        kind, form = _DECLARED.get(setting.text.lower()) or (parse_type(setting.text), Form.PLAIN)
        if kind is None or not (pa.types.is_decimal(kind) or any(kind == c[1] for c in _COLUMNS)):
            raise setting.origin.error(
                "expected text, bigint, double, decimal(p, s), boolean, timestamptz, bytea, "
                f"objectid, uuid or json, found '{setting.text}'"
            )
        columns[name] = Column(name, kind, form)
    return columns


def validator_of(options: Mapping[str, Any]) -> Mapping[str, Any]:
    validator = options.get("validator", {})
    parts = (validator, *validator.get("$and", ()))
    return next((part["$jsonSchema"] for part in parts if "$jsonSchema" in part), {})


def stated_types(rule: Mapping[str, Any]) -> set[str]:
    stated = rule.get("bsonType") or rule.get("type") or ()
    return {stated} if isinstance(stated, str) else set(stated)


def needs_sample(rule: Mapping[str, Any]) -> bool:
    """A validator states no scale, nor which kind of number or of binary data."""
    stated = stated_types(rule)
    return not stated or bool(stated & {"decimal", "number", "binData"})


def kinds_in(documents: Iterable[Document]) -> Kinds:
    kinds: Kinds = {}
    for document in documents:
        for name, value in document.items():
            found = kinds.setdefault(name, set())
            kind = uuids.kind_of(value) if type(value) is bson.Binary else _NAMES.get(type(value))
            found.add(kind or "other")
            if type(value) is bson.Decimal128 and (number := value.to_decimal()).is_finite():
                found.add(-int(number.as_tuple().exponent))
    return kinds


def layout_of(
    options: Mapping[str, Any],
    sampled: Kinds,
    declared: Mapping[str, Column],
    key: str,
    uuid_representation: int,
) -> Layout:
    validator = validator_of(options)
    rules = validator.get("properties", {})
    required = validator.get("required", ())
    names = [key, *(name for name in (*(rules or sampled), *required, *declared) if name != ID), ID]
    columns = {}
    for name in names:
        rule = rules.get(name, {})
        stated = stated_types(rule)
        column = declared.get(name) or _column(name, stated, sampled.get(name, set()))
        if "long" in stated and column.type == pa.int64():
            column = replace(column, form=Form.LONG)
        column = _with_uuids(column, sampled.get(name, set()), uuid_representation)
        columns[name] = replace(
            column,
            is_required=name != ID and (name == key or name in required),
            takes_null="null" in stated if stated else None in rule.get("enum", [None]),
        )
    legacy = (n for n, c in columns.items() if c.uuids and uuids.LEGACY in sampled.get(n, ()))
    guessed = () if uuid_representation in uuids.LEGACY_ORDERS else tuple(legacy)
    return Layout(columns, options, guessed_uuids=guessed)


def _with_uuids(column: Column, sampled: set[str | int], representation: int) -> Column:
    """Have a text column read UUIDs if it holds any, and write them as the others are stored."""
    found = sampled & _UUIDS
    is_text = column.type == pa.string() and column.form is not Form.JSON
    if not (is_text and found) and column.form is not Form.UUID:
        return column
    if representation in uuids.LEGACY_ORDERS:
        return replace(column, uuids=uuids.Uuids(uuids.STANDARD not in found, representation))
    return replace(column, uuids=uuids.Uuids(found == {uuids.LEGACY}))


def _column(name: str, stated: set[str], sampled: set[str | int]) -> Column:
    found = {each for each in sampled if isinstance(each, str)} - {"null"}
    kinds = stated - {"null"} or found
    if (kinds == {"number"} and "decimal" in found) or (kinds == {"binData"} and found):
        kinds = found
    if not kinds and name == ID:
        kinds = {"objectId"}
    for held, kind, form in _COLUMNS:
        if kinds <= held:
            return Column(name, kind, form)
    if kinds <= {"decimal", "int", "long"}:
        scale = max([_LEAST_SCALE, *(each for each in sampled if isinstance(each, int))])
        return Column(name, pa.decimal128(38, min(scale, _MOST_SCALE)))
    # As JSON its strings would gain quotes, and one stray value would change what a WHERE means.
    if "string" in kinds and not stated:
        return Column(name, pa.string(), Form.OBJECT_ID if "objectId" in kinds else Form.PLAIN)
    return Column(name, pa.string(), Form.JSON)
