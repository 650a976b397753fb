"""CSV files, as people and spreadsheets save them.

DataFusion's own reader drops leading zeros and zones, merges `""` with NULL, and fails on a type
that changes after its sample. So cells are read as text, and typed by `columns.inference`.
"""

import re
import string
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import reduce
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from skardi.columns.date_formats import with_times
from skardi.columns.inference import Conventions, Finding, Profile
from skardi.columns.parsing import GAPS, Spelling, parse
from skardi.domain import object_stores
from skardi.domain.specs import Options, SourceSpec
from skardi.sources.files.csv_blocks import text_batches
from skardi.sources.files.csv_dialect import Dialect
from skardi.sources.files.csv_layout import Layout, LayoutOptions, find_layout
from skardi.sources.files.inferred import InferredSource
from skardi.sources.files.text import Malformed, read_text
from skardi.system.ahead import map_ahead
from skardi.system.objects import Place

_ADVICE = "give the column's type in the source's `schema`, or list the value in `null_values`"
_TOTAL = re.compile(r"(grand )?(total|totals|sum|summe|gesamt):?", re.IGNORECASE)
_DELIMITER_NAMES = {"\\t": "\t", "tab": "\t"}


class CsvSource(InferredSource):
    OPTIONS = (
        "has_header",
        "delimiter",
        "quote",
        "escape",
        "keep_empty_rows",
        "schema_infer_max_records",
        "encoding",
        "null_values",
        "skip_rows",
        "date_format",
        "decimal_separator",
        *object_stores.OPTIONS,
    )
    SUFFIXES = (".csv", ".tsv")

    def __init__(self, spec: SourceSpec) -> None:
        super().__init__(spec)
        options = spec.options
        self._layout_options = _layout_options(options)
        self._sample = options.count("schema_infer_max_records", 0)
        self._keeps_empty_rows = options.flag("keep_empty_rows", False)
        self._nulls = options.items("null_values")
        mark, date_format = options.text("decimal_separator"), options.text("date_format")
        if mark not in (None, ".", ","):
            raise options.error("decimal_separator", f"expected '.' or ',', found '{mark}'")
        if date_format and "%" not in date_format:
            raise options.error("date_format", "expected a strptime format, such as '%d/%m/%Y'")
        self._conventions = Conventions(
            mark == "," if mark else None, date_format, () if self._nulls else GAPS
        )

    def infer(self, files: tuple[Place, ...], warnings: list[str]) -> tuple[pa.Schema, Any]:
        profiles: dict[str, Profile] = {}
        layouts: dict[Place, Layout] = {}
        file_notes = {}
        for file in files:
            with self.blaming(file):
                layouts[file], file_notes[str(file)] = self._survey(file, profiles, warnings)
        # A delimiter at the end of every line is no column.
        columns_of = {
            file: layout.names if self._sample else _without_empty_tail(layout, profiles)
            for file, layout in layouts.items()
        }
        for file, names in columns_of.items():
            if odd := ", ".join(sorted(set(names) ^ set(columns_of[files[0]]))):
                with self.blaming(file):
                    raise Malformed(f"its columns differ from the first file's in {odd}")
        profiles = {name: profiles[name] for name in columns_of[files[0]]}
        delimiters = {layout.dialect.delimiter for layout in layouts.values() if len(profiles) > 1}
        spellings = self._spellings(profiles, delimiters, warnings)
        schema = pa.schema((name, spelling.type) for name, spelling in spellings.items())
        columns = {name: {**asdict(s), "type": None} for name, s in spellings.items()}
        return schema, {"files": file_notes, "columns": columns}

    def _survey(
        self, file: Place, profiles: dict[str, Profile], warnings: list[str]
    ) -> tuple[Layout, dict[str, Any]]:
        """Add one file's values to the profiles, and return its layout and the notes for `read`."""
        encoding = self.encoding_of(file, warnings)
        guesses: list[str] = []
        options = replace(self._layout_options, is_tsv=".tsv" in file.name.lower())
        layout = find_layout(read_text(file, encoding), options, guesses)
        for name in layout.names:
            profiles.setdefault(name, Profile(self._conventions))
        blanks = headers = 0
        last: list[str | None] = []
        batches = text_batches(file, encoding, layout, layout.names, check_quoting=True)
        for batch in self._profiled(batches, profiles):
            blanks += (is_blank := _blank_rows(batch)).true_count
            headers += _count_headers(batch, layout)
            filled = batch.filter(pc.invert(is_blank)) if is_blank.true_count else batch
            last = [cells[-1].as_py() for cells in filled.columns] if filled.num_rows else last
        if _TOTAL.fullmatch(label := next(filter(None, last), "")):
            guesses.append(f"its last row ({label!r}) looks like a sum, and is read as data")
        if headers:
            guesses.append(f"{headers} row(s) repeat the header, and are read as data")
        if blanks and not self._keeps_empty_rows:
            guesses.append(
                f"{blanks} row(s) with no value in any cell are left out; the option "
                "`keep_empty_rows` keeps them"
            )
        warnings += [f"{file.name}: {guess}" for guess in guesses]
        drops_blanks = bool(blanks or self._sample) and not self._keeps_empty_rows
        return layout, {"encoding": encoding, "layout": asdict(layout), "blanks": drops_blanks}

    def _profiled(
        self, batches: Iterator[pa.RecordBatch], profiles: dict[str, Profile]
    ) -> Iterator[pa.RecordBatch]:
        """Those of the sample. Each is profiled on another thread, while the next is parsed."""

        def add(batch: pa.RecordBatch) -> pa.RecordBatch:
            for name, cells in zip(batch.schema.names, batch.columns, strict=True):
                profiles[name].add(self._with_nulls(cells))
            return batch

        return map_ahead(add, _first_rows(batches, self._sample) if self._sample else batches)

    def _spellings(
        self, profiles: dict[str, Profile], delimiters: set[str], warnings: list[str]
    ) -> dict[str, Spelling]:
        marks = {mark for profile in profiles.values() for mark in profile.decimal_marks()}
        said, is_sampled = self._conventions, self._sample > 0
        spellings = {}
        for name, profile in profiles.items():
            finding = profile.conclude(marks, delimiters)
            spelling = replace(finding.spelling, checked=not is_sampled, is_sampled=is_sampled)
            if kind := self.overrides.get(name):
                formats = spelling.date_formats
                if said.date_format and not pa.types.is_temporal(spelling.type):
                    formats = with_times(said.date_format)
                comma = spelling.decimal_comma or bool(said.decimal_comma)
                dated = pa.types.is_date(kind) or pa.types.is_timestamp(kind)
                spelling = Spelling(kind, comma, formats if dated else (), said.gaps)
            if warning := _warning(finding, kind):
                warnings.append(f"column '{name}': {warning}")
            spellings[name] = spelling
        return spellings

    def read(self, file: Place, schema: pa.Schema, notes: Any) -> Iterator[pa.RecordBatch]:
        known = notes["files"][str(file)]
        layout = Layout(**{**known["layout"], "dialect": Dialect(**known["layout"]["dialect"])})
        spellings = {
            field.name: Spelling(**{**notes["columns"][field.name], "type": field.type})
            for field in schema
        }
        columns = layout.names if known["blanks"] else schema.names
        for batch in text_batches(file, known["encoding"], layout, columns, self._sample > 0):
            if known["blanks"]:
                batch = batch.filter(pc.invert(_blank_rows(batch)))
            arrays = [
                parse(self._with_nulls(batch[name]), spelling, name, _ADVICE)
                for name, spelling in spellings.items()
            ]
            yield pa.record_batch(arrays, schema=schema)

    def _with_nulls(self, text: pa.Array) -> pa.Array:
        if not self._nulls:
            return text
        return pc.if_else(pc.is_in(text, pa.array(self._nulls)), None, text)


def _layout_options(options: Options) -> LayoutOptions:
    delimiter = options.text("delimiter")
    delimiter = delimiter and _DELIMITER_NAMES.get(delimiter.lower(), delimiter)
    quote, escape = options.text("quote") or '"', options.text("escape") or ""
    quote = "" if quote.lower() == "none" else quote
    escape = "" if escape == quote else escape  # A doubled quote is always read as one.
    if delimiter and (
        len(delimiter) > 1 or not delimiter.isascii() or delimiter in f"\0\r\n{quote}"
    ):
        raise options.error("delimiter", f"expected one ASCII character, found '{delimiter}'")
    marks = set(string.punctuation) - set(delimiter or ",;|")
    for name, mark in (("quote", quote), ("escape", escape)):
        if mark and mark not in marks:
            raise options.error(
                name, f"expected one punctuation mark that is not a delimiter, found '{mark}'"
            )
    skip_rows = options.count("skip_rows", 0) if options.text("skip_rows") else None
    has_header = options.flag("has_header", True)
    return LayoutOptions(delimiter or None, quote, escape, has_header, skip_rows)


def _warning(finding: Finding, declared: pa.DataType | None) -> str | None:
    """Return the finding's warning, as far as it still holds for a column with a declared type."""
    if declared is None:
        return finding.warning
    if declared == pa.string():
        return None
    if finding.unclear_numbers:
        return (
            f"{finding.unclear_numbers}; the point is taken for the decimal mark, and the option "
            "`decimal_separator` settles it"
        )
    return None if finding.spelling.type == pa.string() else finding.warning


def _without_empty_tail(layout: Layout, profiles: dict[str, Profile]) -> list[str]:
    """Return a file's columns, without the last ones if they have neither name nor values."""
    names = list(layout.names)
    while len(names) > len(layout.names) - layout.unnamed and profiles[names[-1]].is_empty:
        names.pop()
    return names


def _count_headers(batch: pa.RecordBatch, layout: Layout) -> int:
    """Count the rows that repeat the header, as they do in files that were joined."""
    named = layout.names[: len(layout.names) - layout.unnamed]
    for name in reversed(named):  # The first cell comes last, since it may have a byte-order mark.
        matches = pc.ends_with if name == named[0] and len(named) > 1 else pc.equal
        batch = batch.filter(matches(batch[name], name))
        if not batch.num_rows:
            break
    return int(batch.num_rows)


def _first_rows(batches: Iterator[pa.RecordBatch], count: int) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        yield batch.slice(0, count)
        if (count := count - batch.num_rows) <= 0:
            return


def _blank_rows(batch: pa.RecordBatch) -> pa.Array:
    """Rows of nothing but delimiters, as a spreadsheet saves an empty line."""
    if batch.num_columns == 1:
        return batch[0].is_null()

    def narrow(blank: pa.Array, cells: pa.Array) -> pa.Array:
        if not blank.true_count:
            return blank
        return pc.and_(blank, pc.equal(pc.binary_length(cells), 0).fill_null(True))

    return reduce(narrow, batch.columns, pa.repeat(True, batch.num_rows))
