"""Parameters as JSON, read and written without losing a digit."""

import json
import re
from decimal import Decimal
from itertools import accumulate
from typing import Any, NoReturn

from skardi.domain.errors import ErrorType, SkardiError

JSON_STRING = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)
"""Also one that is cut short, or a search would begin anew at each of its escaped quotes."""

_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")  # As signed bytes, 1 and -1.
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


class Digits(str):
    """A number that a float would change, as it was written."""


def _fraction(text: str) -> float | Decimal:
    nearest = float(text)
    is_exact = repr(nearest) == text or (len(text) <= 15 and "e" not in text.lower())
    return nearest if is_exact else Decimal(text)


def fits_a_float(number: str) -> bool:
    """Whether it is the same number when it is printed again."""
    if len(number.lower().partition("e")[2]) > 5:  # Decimal raises on a long enough exponent.
        return False
    return Decimal(number) == Decimal(repr(float(number)))


def _no_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is not JSON")


_decode = json.JSONDecoder(parse_float=_fraction, parse_constant=_no_constant).decode


def read_json(content: bytes, max_depth: int) -> Any:
    """A number with more digits than a float keeps comes as a `Decimal`."""
    if _is_deeper(content, max_depth):
        message = f"the JSON is nested deeper than the limit max_json_depth ({max_depth})"
        raise SkardiError(ErrorType.JSON_TOO_DEEP, message, {"limit": "max_json_depth"})
    try:
        return _decode(content.decode().removeprefix("\ufeff"))
    except (ValueError, ArithmeticError, RecursionError) as error:
        raise SkardiError(ErrorType.INVALID_REQUEST, f"not valid JSON: {error}") from None


def write_json(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{{','.join(f'{json.dumps(k)}:{write_json(v)}' for k, v in value.items())}}}"
    if isinstance(value, list):
        return f"[{','.join(map(write_json, value))}]"
    return str(value) if isinstance(value, Decimal) else json.dumps(value)


def _is_deeper(content: bytes, depth: int) -> bool:
    if content.count(b"[") + content.count(b"{") <= depth:
        return False
    steps = JSON_STRING.sub(b"", content).translate(_STEPS, _NOT_BRACKETS)
    return depth + 1 in accumulate(memoryview(steps).cast("b"))
