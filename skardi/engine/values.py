"""From one JSON value to a validated one, and from that to an Arrow scalar.

A validated value is plain JSON, so that the log can hold it. With its parameter's type, it says
exactly which scalar is bound.
"""

import json
import math
import re
from decimal import Decimal
from typing import Any

import pyarrow as pa

from skardi.domain.errors import excerpt
from skardi.domain.specs import ParameterType as Kind
from skardi.engine import rows

_NUMERAL = re.compile(r"[+-]?(\d{1,80}\.?\d{0,80}|\.\d{1,80})([eE][+-]?\d{1,3})?", re.ASCII)
_ZONE = re.compile(r"[T ][\d:.]+(Z|[+-]\d\d(:?\d\d)?)$")
_UUID = re.compile(r"\w{8}(-\w{4}){3}-\w{12}")
EXPECTED = {
    Kind.STRING: "text",
    Kind.INTEGER: "an integer",
    Kind.FLOAT: "a number that a float holds",
    Kind.NUMBER: "a number",
    Kind.DECIMAL: "a number of at most 38 digits",
    Kind.BOOLEAN: "true or false",
    Kind.DATE: "a date such as 2026-01-31",
    Kind.TIME: "a time such as 09:30:00",
    Kind.TIMESTAMP: "a timestamp such as 2026-01-31T09:30:00Z",
    Kind.BINARY: "bytes in hex",
    Kind.LIST: "an array",
    Kind.ROWS: "an array of rows, each an array",
    Kind.ANY: "a value that SQL can hold",
}
_NULLS = {
    Kind.STRING: pa.string(),
    Kind.INTEGER: pa.int64(),
    Kind.FLOAT: pa.float64(),
    Kind.NUMBER: pa.int64(),
    Kind.BOOLEAN: pa.bool_(),
    Kind.DATE: pa.date32(),
    Kind.TIME: pa.time64("ns"),
    Kind.TIMESTAMP: pa.timestamp("us"),
    Kind.BINARY: pa.binary(),
}
_TAKE_INTEGERS = (Kind.INTEGER, Kind.NUMBER, Kind.ANY)
_PLAIN = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}


def validated_as(given: Any, kind: Kind) -> Any:
    if (
        type(given) is float
        and kind in (Kind.FLOAT, Kind.NUMBER, Kind.ANY)
        and math.isfinite(given)
    ):
        return given
    if type(given) is int and kind in _TAKE_INTEGERS and -(2**63) <= given < 2**63:
        return given
    if type(given) is str and kind is Kind.STRING and given.isascii():
        return given
    try:
        if isinstance(given, dict):
            raise ValueError
        value = _normalised(given, kind)
        scalar(value, kind)
    except (ValueError, ArithmeticError, pa.ArrowException):
        raise ValueError(f"expected {EXPECTED[kind]}, found {shown(given)}") from None
    return value


def shown(given: Any) -> str:
    if isinstance(given, dict):
        return "an object"
    return json.dumps(given) if isinstance(given, bool | None) else excerpt(given)


def _normalised(value: Any, kind: Kind) -> Any:
    if value is None:
        return None
    if isinstance(value, bool):
        if kind not in (Kind.BOOLEAN, Kind.ANY):
            raise ValueError
        return value
    if kind in (Kind.INTEGER, Kind.FLOAT, Kind.NUMBER, Kind.DECIMAL):
        return _number(value, kind)
    if isinstance(value, str):
        if kind is Kind.BOOLEAN and value.lower() in ("true", "false"):
            return value.lower() == "true"
        if kind in (Kind.BOOLEAN, Kind.LIST, Kind.ROWS):
            raise ValueError
        return value
    if kind is Kind.STRING and isinstance(value, int):
        return str(value)
    if kind is Kind.BOOLEAN and value in (0, 1):
        return bool(value)
    if kind is Kind.ANY and not isinstance(number := _number(value, Kind.NUMBER), str):
        return number
    raise ValueError


def _number(value: Any, kind: Kind) -> int | float | str:
    """As text where JSON's usual readers would lose digits."""
    if not _NUMERAL.fullmatch(text := str(value)) and not isinstance(value, float):
        raise ValueError
    exact = Decimal(text)
    if not exact.is_finite():
        raise ValueError
    is_whole = exact == exact.to_integral_value()
    if kind is Kind.INTEGER and not is_whole:
        raise ValueError
    if kind is Kind.INTEGER or (kind is not Kind.FLOAT and text.lstrip("+-").isdigit()):
        return int(exact) if -(2**63) <= exact < 2**64 else str(int(exact))
    nearest = float(exact)
    if kind is Kind.DECIMAL:
        return nearest if Decimal(repr(nearest)) == exact else f"{exact:f}"
    # Seventeen digits are how some programs print a float. More are meant to be kept.
    is_rounded = len("".join(map(str, exact.as_tuple().digits)).strip("0")) > 17
    if text.lstrip("+-").isdigit():
        is_rounded = nearest != exact
    if is_rounded or not math.isfinite(nearest):
        raise ValueError
    return nearest


def scalar(value: Any, kind: Kind) -> pa.Scalar:
    """The scalar that a validated value is bound as."""
    if value is None:
        return pa.scalar(None, _NULLS.get(kind))
    if isinstance(value, list):
        return list_scalar(value, Kind.ANY)
    if kind is Kind.DECIMAL or (isinstance(value, str) and kind in (Kind.INTEGER, Kind.NUMBER)):
        exact = Decimal(f"{Decimal(str(value)):f}")
        scale = -int(exact.as_tuple().exponent)
        return pa.scalar(exact, pa.decimal128(max(len(exact.as_tuple().digits), scale), scale))
    if isinstance(value, int) and value >= 2**63:
        return pa.scalar(value, pa.uint64())
    match kind:
        case Kind.DATE:
            return pa.scalar(value).cast(pa.date32())
        case Kind.TIME:
            return pa.scalar(f"1970-01-01T{value}").cast(pa.timestamp("ns")).cast(pa.time64("ns"))
        case Kind.TIMESTAMP:
            unit = "ns" if re.search(r"\.\d{7}", value) else "us"
            return pa.scalar(value).cast(pa.timestamp(unit, "UTC" if _ZONE.search(value) else None))
        case Kind.BINARY:
            digits = value.replace("-", "") if _UUID.fullmatch(value) else value
            return pa.scalar(bytes.fromhex(digits))
    return pa.scalar(value, _PLAIN[type(value)])


def validated_item(given: Any, kind: Kind) -> Any:
    """Validate an item of a list. One for an integer column may be a fraction, and match no row."""
    if kind not in (Kind.INTEGER, Kind.NUMBER):
        return validated_as(given, kind)
    if isinstance(number := validated_as(given, Kind.NUMBER), str):
        raise ValueError(f"expected a number of at most 64 bits, found {shown(given)}")
    is_whole = isinstance(number, float) and number.is_integer() and abs(number) <= 2**53
    return int(number) if is_whole and kind is Kind.INTEGER else number


def list_scalar(items: list[Any], kind: Kind) -> pa.Scalar:
    """Return the scalar for a list of validated items. Raise ValueError if they share no type."""
    if kind is Kind.DECIMAL:
        numbers = [None if item is None else Decimal(f"{Decimal(str(item)):f}") for item in items]
        return pa.scalar(numbers)
    if kind not in (Kind.DATE, Kind.TIME, Kind.TIMESTAMP, Kind.BINARY):
        return rows.column([items])[0]
    scalars = [scalar(item, kind) for item in items]
    types = {each.type for each in scalars if each.is_valid} or {_NULLS[kind]}
    if kind is Kind.TIMESTAMP and len({each.tz for each in types}) > 1:
        raise ValueError("it mixes timestamps with a time zone and without one")
    finest = min(types, key=str)  # "ns" comes before "us".
    return pa.scalar([each.cast(finest) for each in scalars], pa.list_(finest))
