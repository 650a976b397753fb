"""A JSON file, of one array of objects or of objects in a row, cut into blocks of whole objects."""

import json
import re
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from skardi.columns.parsing import FLOAT_DIGITS, first_non_float, rounded_by_float
from skardi.domain.errors import excerpt
from skardi.domain.json_values import JSON_STRING
from skardi.sources.files.text import MAX_RECORD_BYTES, Malformed, read_text
from skardi.system.objects import Place

MAX_DEPTH = 200
"""The deepest nesting that is read. Arrow's parser overflows the stack if nothing limits it."""

_BETWEEN = re.compile(r"[\s,\ufeff]*")  # Files that were joined keep their byte-order marks.
_BLANK = b" \t\r\n\x1a\0"
_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")  # As signed bytes, 1 and -1.
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_ONLY_NUMBERS = bytes(byte if byte in b"0123456789.+-eE" else 32 for byte in range(256)).lower()


class Number(str):
    """A JSON number, as the file spells it."""

    __slots__ = ()


@dataclass(frozen=True, slots=True)
class Block:
    data: bytes
    has_commas: bool

    def check_nesting(self) -> None:
        """Raise if the rows are nested too deeply, or close a bracket that they did not open."""
        unescaped = self.data
        if b"\\" in unescaped:
            unescaped = unescaped.replace(b"\\\\", b"").replace(b'\\"', b"")
        # Most strings hold no bracket, and `replace` drops those far faster than the pattern can.
        structure = unescaped.translate(_STEPS, _NOT_STRUCTURE).replace(b'""', b"")
        brackets = JSON_STRING.sub(b"", structure)
        steps = pa.Array.from_buffers(pa.int8(), len(brackets), [None, pa.py_buffer(brackets)])
        depths = pc.min_max(pc.cumulative_sum(steps.cast(pa.int32()))).as_py()
        if (depths["max"] or 0) > MAX_DEPTH:
            raise Malformed(f"a row is nested more than {MAX_DEPTH} deep, or is never closed")
        if (depths["min"] or 0) < 0:
            deque(self.objects(), maxlen=0)  # The parser's error says where.

    def may_round(self) -> bool:
        """Say whether any fraction here is not a printed float. Digits in strings count too."""
        spaced = pa.array([self.data.translate(_ONLY_NUMBERS)], pa.string())
        words = pc.ascii_split_whitespace(spaced).flatten()
        words = words.filter(pc.greater_equal(pc.binary_length(words), len("1e400")))
        is_long = pc.greater(pc.binary_length(words), FLOAT_DIGITS)
        words = words.filter(pc.or_(is_long, pc.greater(pc.find_substring(words, "e"), 0)))
        is_fraction = pc.match_substring_regex(words, r"^-?\d+(\.\d+|(\.\d+)?e[+-]?\d+)$")
        return first_non_float(rounded_by_float(words.filter(is_fraction))) is not None

    def table(self, schema: pa.Schema | None = None) -> pa.Table:
        """Parse with Arrow all columns, or only those of `schema`.

        Raises `pa.ArrowInvalid` for what Arrow cannot read, or would read wrongly.
        """
        data = self.data
        # Arrow crashes if the first row is `null`, and takes a NUL for the end of the block.
        if not data.startswith(b"{") or b"\0" in data:
            raise pa.ArrowInvalid("not a sequence of objects")
        if self.has_commas:
            data = b'{"rows":[' + data + b"]}"
            if schema is not None:
                schema = pa.schema([("rows", pa.list_(pa.struct(schema)))])
        table = pyarrow.json.read_json(
            pa.BufferReader(data),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
            pyarrow.json.ParseOptions(
                explicit_schema=schema,
                newlines_in_values=True,
                unexpected_field_behavior="infer" if schema is None else "ignore",
            ),
        )
        # While it infers a list's type, Arrow drops the list's leading nulls but still counts
        # them in its offsets (apache/arrow#51305). Only a full validation notices.
        # An escaped half of a surrogate pair could likewise leave a string that is not UTF-8.
        table.validate(full=schema is None or b"\\" in data)
        if not self.has_commas:
            return table
        return pa.Table.from_struct_array(table["rows"].combine_chunks().flatten())

    def objects(self, repeated_keys: set[str] | None = None) -> Iterator[dict[str, Any]]:
        """Parse the rows one by one, with each number as a `Number`.

        If an object has a key twice, its last value counts, and the key joins `repeated_keys`.
        """
        decode = json.JSONDecoder(
            parse_int=Number,
            parse_float=Number,
            parse_constant=Number,
            object_pairs_hook=None if repeated_keys is None else partial(_object, repeated_keys),
        ).raw_decode
        text, position = self.data.decode(), 0
        while (position := _skip(text, position)) < len(text):
            start = position
            try:
                value, position = decode(text, position)
            except json.JSONDecodeError as error:
                near = excerpt(text[max(error.pos - 30, 0) : error.pos + 30])
                raise Malformed(f"it is not JSON near {near}: {error.msg}") from None
            except RecursionError:
                raise Malformed(f"a row is nested more than {MAX_DEPTH} deep") from None
            if value is not None and not isinstance(value, dict):
                row = excerpt(text[start:position])
                raise Malformed(f"each row must be a JSON object, and one is {row}")
            yield value or {}


def _object(repeated_keys: set[str], pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result = dict(pairs)
    if len(result) < len(pairs):
        repeated_keys.update(key for key, n in Counter(key for key, _ in pairs).items() if n > 1)
    return result


def _skip(text: str, position: int) -> int:
    between = _BETWEEN.match(text, position)
    return between.end() if between else position


def blocks(file: Place, encoding: str) -> Iterator[Block]:
    pending, is_array = b"", None
    for text in read_text(file, encoding):
        if cut := _last_object_end(pending):
            yield Block(pending[:cut].lstrip(_BLANK + b","), bool(is_array))
            pending = pending[cut:]
        elif len(pending) > MAX_RECORD_BYTES:
            raise Malformed("an object is never closed, or is longer than 64 MiB")
        pending += text.encode()
        if is_array is None and (pending := pending.lstrip(_BLANK)):
            is_array = pending.startswith(b"[")
            pending = pending.removeprefix(b"[")
    pending = pending.rstrip(_BLANK)
    if is_array and not pending.endswith(b"]"):
        raise Malformed("its array is never closed; the file may be cut short")
    if pending := (pending[:-1] if is_array else pending).strip(_BLANK + b","):
        yield Block(pending, bool(is_array))


def _last_object_end(data: bytes) -> int:
    """Just after the last brace that closes a row, or 0."""
    for gap in (b"}\n{", b"}\r\n{"):  # Only between rows: no string holds a line end.
        if (at := data.rfind(gap)) >= 0:
            return at + 1
    bare = JSON_STRING.sub(lambda string: b" " * len(string[0]), data)
    end, depth = len(bare), bare.count(b"{") - bare.count(b"}")
    while (at := bare.rfind(b"}", 0, end)) >= 0:
        depth -= bare.count(b"{", at, end)
        if depth == 0:
            return at + 1
        end, depth = at, depth + 1
    return 0
