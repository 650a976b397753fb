"""A JSON file, of one array of objects or of objects in a row, cut into blocks of whole objects."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.json

from skardi.domain.errors import excerpt
from skardi.domain.json_values import JSON_STRING
from skardi.sources.files.text import MAX_RECORD_BYTES, Malformed, read_text
from skardi.system.objects import Place

_BETWEEN = re.compile(r"[\s,]*")
_BLANK = b" \t\r\n\x1a\0"


class Digits(str):
    """A number with a fraction, as the file spells it."""


_decode = json.JSONDecoder(parse_float=Digits, parse_constant=Digits).raw_decode


@dataclass(frozen=True, slots=True)
class Block:
    data: bytes
    has_commas: bool

    def table(self, schema: pa.Schema | None = None) -> pa.Table:
        """Parsed by Arrow: all columns, or only those of `schema`. Raises `pa.ArrowInvalid`."""
        data = self.data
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
        if not self.has_commas:
            return table
        rows = table["rows"].combine_chunks().flatten()
        if not pa.types.is_struct(rows.type) or rows.null_count:
            raise pa.ArrowInvalid("not an array of objects")
        return pa.Table.from_struct_array(rows)

    def objects(self) -> Iterator[dict[str, Any]]:
        """Parsed one by one, for what Arrow refuses."""
        text, position = self.data.decode(), 0
        while (position := _skip(text, position)) < len(text):
            try:
                value, position = _decode(text, position)
            except json.JSONDecodeError as error:
                near = excerpt(text[max(error.pos - 30, 0) : error.pos + 30])
                raise Malformed(f"it is not JSON near {near}: {error.msg}") from None
            except (RecursionError, ValueError) as error:
                raise Malformed(f"it cannot be read as JSON: {error}") from None
            if not isinstance(value, dict):
                raise Malformed(f"each row must be a JSON object, and one is {excerpt(value)}")
            yield value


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
