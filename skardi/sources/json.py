"""JSON and JSON Lines files.

Arrow parses the blocks. A column that no one Arrow type holds exactly, such as numbers among
strings, is read as text. Rows pass through Python only then, or where Arrow cannot parse a block.
"""

from collections.abc import Callable, Iterator
from decimal import Decimal
from typing import Any

import orjson
import pyarrow as pa
from pyarrow import types as t

from skardi.columns.inference import SCHEMA_ADVICE
from skardi.columns.parsing import Spelling, parse
from skardi.domain import object_stores
from skardi.domain.errors import excerpt
from skardi.sources.files.inferred import InferredSource, half_character
from skardi.sources.files.json_blocks import Block, Number, blocks
from skardi.sources.files.json_types import NoExactType, Survey, ValueProfile
from skardi.sources.files.text import Malformed
from skardi.system.objects import Place

_ADVICE = "change the column's type in the source's `schema`"


class JsonSource(InferredSource):
    OPTIONS = ("encoding", *object_stores.OPTIONS)
    SUFFIXES = (".json", ".jsonl", ".ndjson")

    def infer(self, files: tuple[Place, ...], warnings: list[str]) -> tuple[pa.Schema, Any]:
        encodings = {}
        for file in files:
            with self.blaming(file):
                encodings[str(file)] = self.encoding_of(file, warnings)
        survey = self._survey(files, encodings, use_arrow=True)
        if survey.lacks_digits:
            survey = self._survey(files, encodings, use_arrow=False)
        if not survey.columns:
            with self.blaming(files[0]):
                raise Malformed("it has no object with a key, so it has no columns")
        if survey.repeated_keys:
            key = excerpt(min(survey.repeated_keys).encode(errors="replace").decode())
            warnings.append(f"an object has the key {key} twice, and only its last value is read")
        kinds, as_text = {}, []
        for name, column in survey.columns.items():
            kind, warning = _column_type(column)
            kinds[name] = pa.string() if kind is None else kind
            if kind is None:
                as_text.append(name)
            if warning and name not in self.overrides:
                warnings.append(f"column '{name}': {warning}")
        as_text += [n for n in self.overrides if kinds.get(n, pa.string()) != pa.string()]
        schema = pa.schema((name, self.overrides.get(name, kind)) for name, kind in kinds.items())
        return schema, {"encodings": encodings, "as_text": as_text}

    def _survey(
        self, files: tuple[Place, ...], encodings: dict[str, str], use_arrow: bool
    ) -> Survey:
        survey = Survey(use_arrow)
        for file in files:
            with self.blaming(file):
                for block in blocks(file, encodings[str(file)]):
                    survey.add(block)
        return survey

    def read(self, file: Place, schema: pa.Schema, notes: Any) -> Iterator[pa.RecordBatch]:
        as_text = set(notes["as_text"]) & set(schema.names)
        stored = pa.schema((f.name, pa.string()) if f.name in self.overrides else f for f in schema)
        for block in blocks(file, notes["encodings"][str(file)]):
            for batch in _read(block, stored, as_text).to_batches():
                arrays = [
                    parse(batch[f.name], Spelling(f.type), f.name, _ADVICE)
                    if f.name in self.overrides
                    else batch[f.name]
                    for f in schema
                ]
                yield pa.record_batch(arrays, schema=schema)


def _column_type(column: ValueProfile) -> tuple[pa.DataType | None, str | None]:
    """Return a column's type, or None if it is read as text, and the warning that it needs."""
    as_json = "declare it `string` in the source's `schema`"
    try:
        kind = column.choose_type()
    except NoExactType as reason:
        advice = f"to accept that, {as_json}" if column.is_nested else SCHEMA_ADVICE
        return None, f"{reason}, so it is text; {advice}"
    if number := column.rounded_number():
        return kind, (
            f"numbers such as {excerpt(number)} are rounded to floats; to read the column as JSON "
            f"text with every digit, {as_json}"
        )
    return kind, None


def _read(block: Block, schema: pa.Schema, as_text: set[str]) -> pa.Table:
    if not as_text:
        try:
            return block.table(schema)
        except pa.ArrowInvalid:
            pass
    rows = list(block.objects())
    arrays = []
    for field in schema:
        convert = _text if field.name in as_text else _converter(field.type)
        try:
            arrays.append(pa.array([convert(row.get(field.name)) for row in rows], field.type))
        except UnicodeEncodeError as error:
            raise Malformed(f"column '{field.name}': {half_character(error)}") from error
        except (pa.ArrowException, ArithmeticError, AttributeError, TypeError, ValueError) as error:
            raise Malformed(f"column '{field.name}': a value cannot be read: {error}") from error
    return pa.table(arrays, schema=schema)


def _converter(kind: pa.DataType) -> Callable[[Any], Any]:
    """Return a function that turns a parsed value into what `pa.array` takes for `kind`."""
    if t.is_struct(kind):
        fields = [(field.name, _converter(field.type)) for field in kind]
        return lambda value: None if value is None else {k: f(value.get(k)) for k, f in fields}
    if t.is_list(kind):
        item = _converter(kind.value_type)
        return lambda value: None if value is None else list(map(item, value))
    if t.is_boolean(kind) or t.is_string(kind):
        return lambda value: value
    number = int if t.is_integer(kind) else Decimal if t.is_decimal(kind) else float
    return lambda value: None if value is None else number(value)


def _text(value: Any) -> str | None:
    """Return a string as it is, and any other value as JSON, with its numbers as written."""
    if value is None or isinstance(value, str):
        return value
    return orjson.dumps(value, _fragment, orjson.OPT_PASSTHROUGH_SUBCLASS).decode()


def _fragment(number: Number) -> orjson.Fragment:
    return orjson.Fragment(str(number))
