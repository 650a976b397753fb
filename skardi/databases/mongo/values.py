"""A field of MongoDB as a column: its values both ways, exactly or not at all."""

import json
import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from enum import Enum, auto
from typing import Any

import bson
import pyarrow as pa
from bson import json_util
from bson.codec_options import CodecOptions, DatetimeConversion
from bson.datetime_ms import DatetimeMS
from bson.errors import BSONError

from skardi.columns import exact
from skardi.columns.types import type_name
from skardi.databases.mongo.uuids import Uuids, kind_of
from skardi.domain.errors import SkardiError

Document = dict[str, Any]

# Python's own dates stop at the year 9999.
CODEC: CodecOptions[Document] = CodecOptions(datetime_conversion=DatetimeConversion.DATETIME_MS)
MOMENT = pa.timestamp("ms", "UTC")

_JSON = json_util.JSONOptions(
    json_mode=json_util.JSONMode.RELAXED, datetime_conversion=DatetimeConversion.DATETIME_MS
)


class Form(Enum):
    """How a column's values are stored, where its type does not say."""

    PLAIN = auto()
    LONG = auto()
    OBJECT_ID = auto()
    UUID = auto()
    JSON = auto()


@dataclass(frozen=True, slots=True)
class Column:
    name: str
    type: pa.DataType
    form: Form = Form.PLAIN
    is_required: bool = False
    takes_null: bool = True
    """If not, its validator wants the field left out instead."""
    uuids: Uuids | None = None
    """Set for a text column that holds UUIDs, either alone or among strings and ObjectIds."""

    @property
    def is_addressable(self) -> bool:
        return is_addressable(self.name)

    def read(self, values: Sequence[Any]) -> pa.Array:
        plain, others = _readers(self)
        if not set(map(type, values)) <= {type(None), *plain}:
            values = [v if v is None or type(v) in plain else self._read(v, others) for v in values]
        if self.type == pa.float64():  # DataFusion orders a NaN by its sign, and MongoDB has one.
            values = [v if v == v else math.nan for v in values]
        return pa.array(values, self.type)

    def written(self, values: pa.Array) -> list[Any]:
        values = exact.cast(values, self.type, self.name)
        if self.type == MOMENT:
            return [v if v is None else DatetimeMS(v) for v in values.cast(pa.int64()).to_pylist()]
        return [v if v is None else self._written(v) for v in values.to_pylist()]

    def _read(self, value: Any, readers: dict[type, Callable[[Any], Any]]) -> Any:
        if self.form is Form.JSON:
            return as_json(value)
        cell = readers[type(value)](value) if type(value) in readers else None
        if cell is None:
            problem = (
                f"does not fit {type_name(self.type)}; mend the document, or declare the column "
                "under `schema:`, where `json` takes any value"
            )
            raise exact.inexact(self.name, as_json(value), problem)
        return cell

    def _written(self, value: Any) -> Any:
        if self.uuids and (stored := self.uuids.stored(value)):
            return stored[0]
        if self.form is Form.UUID:
            return self._uuid_from_json(value)
        try:
            match self.form:
                case Form.JSON:
                    parsed = json.loads(value, object_pairs_hook=_object, parse_float=_exact_float)
                    bson.encode({"": parsed})
                    return parsed
                case Form.OBJECT_ID:
                    return object_id(value) or value
                case Form.LONG:
                    return bson.Int64(value)
            return decimal128(value) if isinstance(value, Decimal) else value
        except (ValueError, TypeError, ArithmeticError, BSONError, RecursionError) as error:
            wanted = "JSON" if self.form is Form.JSON else "a number"
            problem = f"is not {wanted} that MongoDB can hold ({error})"
            raise exact.inexact(self.name, value, problem) from None

    def _uuid_from_json(self, text: str) -> bson.Binary:
        """Take a UUID in Extended JSON, which is how a `json` column shows it."""
        with suppress(ValueError, TypeError, BSONError, RecursionError):
            parsed = json.loads(text, object_pairs_hook=_object)
            if isinstance(parsed, bson.Binary) and kind_of(parsed):
                return parsed
        raise self.not_a_uuid(text)

    def not_a_uuid(self, text: str) -> SkardiError:
        problem = (
            "is not a UUID as this column shows them, in lower case and with hyphens; give it in "
            "that form, or declare the column `json` under `schema:` to use Extended JSON"
        )
        return exact.inexact(self.name, text, problem)


def is_addressable(name: str) -> bool:
    """Say whether a query can name the field. MongoDB takes any other for a path or an operator."""
    return bool(name) and "." not in name and not name.startswith("$")


def as_json(value: Any) -> str:
    return json_util.dumps(value, json_options=_JSON, ensure_ascii=False, separators=(",", ":"))


def object_id(text: str) -> bson.ObjectId | None:
    """The one that reads as exactly this text."""
    return bson.ObjectId(text) if re.fullmatch("[0-9a-f]{24}", text) else None


def decimal128(value: Decimal | int) -> bson.Decimal128:
    """Without the zeros that a column's scale pads it with. Raises rather than round."""
    digits = f"{Decimal(value):f}"
    return bson.Decimal128(digits.rstrip("0").rstrip(".") if "." in digits else digits)


def _object(pairs: list[tuple[str, Any]]) -> Any:
    """The library would drop what does not belong to a form of Extended JSON."""
    given = dict(pairs)
    if len(given) < len(pairs):
        raise ValueError("a key is repeated")
    if re.search(r"\.\d{3,}[1-9]", str(given.get("$date", ""))):
        raise ValueError("a date keeps only milliseconds")
    parsed = json_util.object_hook(given, _JSON)
    if not isinstance(parsed, dict | bson.DBRef) and not all(key.startswith("$") for key in given):
        raise ValueError("a key that begins with $ would take the place of its whole object")
    return parsed


def _exact_float(text: str) -> float:
    if Decimal(repr(float(text))) != Decimal(text):
        raise ValueError(f"{text} would be rounded")
    return float(text)


def _readers(column: Column) -> tuple[tuple[type, ...], dict[type, Callable[[Any], Any]]]:
    """The types that Arrow takes as they are; and for others a conversion, or None for a misfit."""
    kind, integers = column.type, (int, bson.Int64)
    if column.form is Form.JSON:
        return (), {}
    if kind == pa.string():
        readers: dict[type, Callable[[Any], Any]] = {}
        if column.form in (Form.OBJECT_ID, Form.UUID):
            readers[bson.ObjectId] = str
        if column.uuids:
            readers[bson.Binary] = column.uuids.text
        return (str,), readers
    if kind == pa.int64():
        return integers, {float: lambda v: int(v) if v.is_integer() and abs(v) < 2**63 else None}
    if kind == pa.float64():
        return (float,), dict.fromkeys(integers, lambda v: float(v) if float(v) == v else None)
    if kind == MOMENT:
        return (), {DatetimeMS: int}
    if pa.types.is_decimal(kind):
        return (), dict.fromkeys((bson.Decimal128, *integers), lambda v: _decimal(v, kind))
    return (bool if kind == pa.bool_() else bytes,), {}


def _decimal(value: bson.Decimal128 | int, kind: pa.DataType) -> Decimal | None:
    number = Decimal(value) if isinstance(value, int) else value.to_decimal()
    if not number.is_finite() or (number and number.adjusted() >= kind.precision - kind.scale):
        return None
    fitted = Decimal(f"{number:.{kind.scale}f}")
    return fitted if fitted == number else None
