"""Keep MySQL's JSON type from changing a document in silence.

MySQL keeps only the last of a repeated key, and holds each number as a 64-bit integer or a double.
Its parser also takes about one in ten full-length doubles for a neighbour, so that it would store
449.49106478873813 as 449.4910647887382. Only the server knows what it makes of a number, so it is
asked. MariaDB's JSON is a text column, and needs none of this.
"""

import json
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal, InvalidOperation

import pyarrow as pa

from skardi.columns import exact

ParseOnServer = Callable[[str], str]
"""Return a JSON document as the server would store it."""

_SAFE_LENGTH = 15
"""A number of up to this many characters, with no exponent, is always stored exactly."""
_NUMBERS_PER_QUERY = 10_000
_DIGITS_TO_TRY = (18, 19, 17, 20, 21, 22, 23, 24, 25)
_STRING_OR_NUMBER = re.compile(r'"(?:[^"\\]++|\\.)*+"|-?\d[\d.eE+-]*')
_ADVICE = "or make the column LONGTEXT, which keeps the document as it is"


def preserved(texts: pa.Array, column: str, parse_on_server: ParseOnServer) -> pa.Array:
    """Return the documents in a form that MySQL stores unchanged, or raise `inexact_value`."""
    documents = texts.to_pylist()
    spellings = _spellings(_doubtful_numbers(documents, column), column, parse_on_server)
    if not spellings:
        return texts

    def respell(token: re.Match[str]) -> str:
        return spellings.get(token[0], token[0])

    return pa.array([d and _STRING_OR_NUMBER.sub(respell, d) for d in documents], pa.string())


def _doubtful_numbers(documents: Sequence[str | None], column: str) -> list[str]:
    """List the numbers that MySQL might change. Raise if it would drop part of a document."""
    found: dict[str, None] = {}

    def note_float(number: str) -> None:
        if len(number) > _SAFE_LENGTH or "e" in number or "E" in number:
            found[number] = None

    def note_integer(number: str) -> None:
        if len(number) > 20 or (len(number) > 18 and not -(2**63) <= int(number) < 2**64):
            found[number] = None

    def check_keys(pairs: list[tuple[str, object]]) -> None:
        if len(dict(pairs)) < len(pairs):
            [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
            problem = "is twice a key of one object, and MySQL's JSON would drop a value"
            raise exact.inexact(column, key, f"{problem}; remove one, {_ADVICE}")

    decoder = json.JSONDecoder(
        parse_float=note_float, parse_int=note_integer, object_pairs_hook=check_keys
    )
    for document in documents:
        try:
            if document is not None:
                decoder.decode(document)
        except (json.JSONDecodeError, RecursionError) as error:
            # This is not left to the server, which would drop whatever follows a NUL.
            raise exact.inexact(column, document, f"is not valid JSON: {error}") from None
    return list(found)


def _spellings(numbers: list[str], column: str, parse: ParseOnServer) -> Mapping[str, str]:
    """For each number that the server misreads, find a spelling that it reads as that number."""
    for number in numbers:
        if not _fits_a_double(number):
            raise _would_be_rounded(column, number)
    misread = _misread({number: number for number in numbers}, parse)
    spellings: dict[str, str] = {}
    for digits in _DIGITS_TO_TRY:
        attempts = {number: _with_digits(number, digits) for number in misread}
        spellings |= attempts
        misread = _misread(attempts, parse)
    if misread:
        raise _would_be_rounded(column, misread[0])
    return spellings


def _misread(spellings: Mapping[str, str], parse: ParseOnServer) -> list[str]:
    """List the numbers that the server does not store exactly when they are spelt this way."""
    numbers, misread = list(spellings), []
    for start in range(0, len(numbers), _NUMBERS_PER_QUERY):
        part = numbers[start : start + _NUMBERS_PER_QUERY]
        stored = json.loads(parse(f"[{','.join(spellings[n] for n in part)}]"), parse_float=Decimal)
        misread += [n for n, value in zip(part, stored, strict=True) if Decimal(n) != value]
    return misread


def _fits_a_double(number: str) -> bool:
    try:
        return math.isfinite(float(number)) and Decimal(repr(float(number))) == Decimal(number)
    except InvalidOperation:  # Its exponent is beyond even a Decimal.
        return False


def _with_digits(number: str, digits: int) -> str:
    """Spell the number's double as an integer of so many digits, and an exponent."""
    mantissa, exponent = f"{float(number):.{digits - 1}e}".split("e")
    return f"{mantissa.replace('.', '')}e{int(exponent) - digits + 1}"


def _would_be_rounded(column: str, number: str) -> Exception:
    problem = "would be rounded by MySQL's JSON; write it as a JSON string or with fewer digits"
    return exact.inexact(column, number, f"{problem}, {_ADVICE}")
