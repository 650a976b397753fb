"""Finding a CSV file's delimiter and header, from its first lines."""

import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice

from skardi.columns.types import distinct_names
from skardi.domain.errors import excerpt
from skardi.sources.files.csv_dialect import Dialect
from skardi.sources.files.text import MAX_RECORD_BYTES, Malformed

_DELIMITERS = "\t;|,"
_SAMPLE_ROWS = 200
_SAMPLE_CHARACTERS = 120_000
_NUMBER = re.compile(r"[+-]?[\d.,]*\d")
_TYPED = re.compile(r"\W{0,2}\d[\d\W]*(T[\d\W]+Z?)?|true|false", re.IGNORECASE)
"""A number, an amount, a date or a boolean, loosely."""
_DATE_OR_BOOLEAN = re.compile(r"\d+[./-]\d+[./-]\d+|(true|false)$", re.IGNORECASE)
_USUAL_NAME = re.compile(
    r"(.*[ _])?(id|name|code|type|date|status|e-?mail|description|category)"
    r"|(first|last|user|sur|vor|nach)name|nom|nombre|title|address|city|country|region|phone|key",
    re.IGNORECASE,
)
_VALUE_MARKS = (re.compile(r"\d"), re.compile("[@/]"), re.compile("^[A-ZÀ-Þ]"))
"""What the values of a column may all have, though no name in the header does."""
_EXCEL_HINT = re.compile(r'"?sep=([^"\r\n\x80-\U0010ffff])"?[,;\t]*(\r\n?|\n)')


@dataclass(frozen=True, slots=True)
class LayoutOptions:
    """What the user has said about the file."""

    delimiter: str | None = None
    quote: str = '"'
    escape: str = ""
    has_header: bool = True
    skip_rows: int | None = None
    is_tsv: bool = False
    """Whether the file's name says that tabs separate its cells."""


@dataclass(frozen=True, slots=True)
class Layout:
    dialect: Dialect
    names: list[str]
    body_offset: int
    """How many characters come before the first row of data."""
    unnamed: int = 0
    """How many of the last columns have an empty cell in the header."""
    surplus: int = 0
    """How many empty cells each row has beyond the header's, from delimiters at its end."""


@dataclass(frozen=True, slots=True)
class _Row:
    cells: list[str]
    start: int
    end: int

    @property
    def filled(self) -> int:
        return sum(1 for cell in self.cells if cell.strip())

    @property
    def used_width(self) -> int:
        """The number of cells, without the empty ones at the end."""
        return max((n for n, cell in enumerate(self.cells, start=1) if cell.strip()), default=0)


@dataclass(frozen=True, slots=True)
class _Reading:
    """The first lines, as they would be with one delimiter."""

    dialect: Dialect
    titles: list[_Row]
    rows: list[_Row]
    is_given: bool
    """Whether the user or the file has named this delimiter."""

    @property
    def width(self) -> int:
        return len(self.rows[0].cells)

    @property
    def body_width(self) -> int:
        """The width of the rows. It differs from the header's if only one ends in delimiters."""
        widths = {len(row.cells) for row in self.rows[1:]}
        if len(widths) != 1 or (self.width == 1 and not self.is_given):
            return self.width
        width = widths.pop()
        only_empty_cells_differ = all(row.used_width <= min(width, self.width) for row in self.rows)
        return width if only_empty_cells_differ else self.width

    @property
    def merit(self) -> tuple[bool, float, int]:
        width = self.body_width
        even = (1 + sum(len(row.cells) == width for row in self.rows[1:])) / len(self.rows)
        return self.width > 1, even, -len(self.titles)


def find_layout(text: Iterator[str], options: LayoutOptions, warnings: list[str]) -> Layout:
    """Return the layout of the file whose text is given, with a warning for each guess."""
    head, is_whole = _head(text, options.skip_rows or 0)
    start = sum(map(len, islice(io.StringIO(head, newline=""), options.skip_rows or 0)))
    delimiter = options.delimiter
    if hint := _EXCEL_HINT.match(head, start):
        delimiter, start = delimiter or hint[1], hint.end()
    may_skip = options.has_header and options.skip_rows is None
    readings = []
    for candidate in delimiter or _DELIMITERS:
        dialect = Dialect(candidate, options.quote, options.escape)
        if rows := _sample(head, start, dialect, is_whole):
            count = _titles(rows) if may_skip else 0
            readings.append(_Reading(dialect, rows[:count], rows[count:], bool(delimiter)))
    if not readings:
        empty = "it is empty" + (" after `skip_rows`" if options.skip_rows else "")
        raise Malformed(empty if is_whole else "its first row has no end within 1 MB")
    best = _choose(readings, options.has_header, warnings)
    if best.width == 1 and not delimiter:
        _warn_of_table(readings, head, warnings)
    if not options.has_header:
        return Layout(best.dialect, [f"column_{n}" for n in range(1, best.width + 1)], start)
    if best.titles:
        _accept_titles(best, head, options.is_tsv, warnings)
    return _under_header(best, head, warnings)


def _head(text: Iterator[str], skip_rows: int) -> tuple[str, bool]:
    """Return enough of the file's start to judge it by, and whether that is the whole file."""
    pieces: list[str] = []
    size = lines = 0
    for piece in text:
        if size >= 1_000_000 and (lines > skip_rows + 2 or size > MAX_RECORD_BYTES):
            return "".join(pieces), False
        pieces.append(piece)
        size, lines = size + len(piece), lines + (piece.count("\n") or piece.count("\r"))
    return "".join(pieces), True


def _sample(head: str, start: int, dialect: Dialect, is_whole: bool) -> list[_Row]:
    """Return the first rows that have a value."""
    rows: list[_Row] = []
    offset = start
    for cells, end in dialect.rows(head.rstrip("\x1a\0"), start):
        if end == len(head) and not is_whole:
            break  # The head may end within this row.
        if (row := _Row(cells, offset, end)).filled:
            rows.append(row)
        offset = end
        if len(rows) == _SAMPLE_ROWS or (len(rows) > 2 and end - start > _SAMPLE_CHARACTERS):
            break
    return rows


def _choose(readings: list[_Reading], has_header: bool, warnings: list[str]) -> _Reading:
    best = max(readings, key=lambda r: (r.merit, r.width == 1 and r.dialect.delimiter == ","))
    rivals = [r for r in readings if r is not best and r.merit == best.merit]
    if rivals and best.width > 1:
        best = max([best, *rivals], key=lambda r: r.width) if has_header else best
        warnings.append(
            f"{best.dialect.delimiter!r} is taken for the delimiter; the option `delimiter` "
            "settles it"
        )
    return best


def _warn_of_table(readings: list[_Reading], head: str, warnings: list[str]) -> None:
    """Warn if a file that is read as one column may hold a table among other lines."""
    for reading in readings:
        split = [row for row in reading.rows if len(row.cells) > 1]
        if len(split) * 2 <= len(reading.rows) or _looks_like_data(split[0]):
            continue
        table, first = replace(reading, rows=split), reading.rows.index(split[0])
        is_unbroken = reading.rows[first : first + len(split)] == split
        is_even = all(len(row.cells) == table.width for row in split)
        if (
            _heads_typed_values(table)
            or _has_usual_name(split[0])
            or (is_unbroken and is_even and not _is_padded(table, head))
        ):
            warnings.append(
                f"it is read as one column, though most rows hold {reading.dialect.delimiter!r}; "
                f"if it is a table, remove the lines that are not its rows; {_one_column(head)}"
            )
            return


def _one_column(head: str) -> str:
    """Return the advice for a file of one column, which is to name a delimiter that it lacks."""
    unused = next((d for d in ",;|\t" if d not in head), "\x1f")
    return f'if the file has one column, set `delimiter: "{repr(unused)[1:-1]}"`'


def _titles(rows: list[_Row]) -> int:
    """How many rows at the top hold too little to be the header."""
    widths = Counter(len(row.cells) for row in rows)
    width = max(widths, key=lambda w: (widths[w] * (w > 1), w))
    fullest = max(row.filled for row in rows if len(row.cells) == width)
    for count, row in enumerate(rows):
        lone = row.filled == 1 and bool(row.cells[0].strip()) and fullest > 1
        if not (lone or (len(row.cells) < width and row.filled * 2 <= fullest)):
            is_header = len(row.cells) == width and not _looks_like_data(row)
            follows = all(len(later.cells) > 1 for later in rows[count:-1])
            return count if is_header and follows and count < len(rows) - 1 else 0
    return 0


def _accept_titles(reading: _Reading, head: str, is_tsv: bool, warnings: list[str]) -> None:
    """Warn that the first lines are skipped, or raise if they may as well be a header and data."""
    first, header = reading.titles[0], reading.rows[0]
    title = head[first.start : first.end].strip()[:60]
    lines = len(io.StringIO(head[: header.start], newline="").readlines())
    is_one_column = all(len(row.cells) == 1 for row in reading.titles)
    if not (_has_signs_of_title(reading, head, is_tsv) or (reading.is_given and is_one_column)):
        otherwise = (
            _one_column(head) if is_one_column else "if it is the header, set `skip_rows: 0`"
        )
        raise Malformed(
            f"{title!r} may be the header, or a title above the header "
            f"{excerpt(head[header.start : header.end].strip())}; if it is a title, set the "
            f"option `skip_rows: {lines}`; {otherwise}"
        )
    for row in reading.titles:
        if re.search(r"[\r\n]", "".join(row.cells)):  # A stray quote may have swallowed rows.
            reading.dialect.check_quoting(head[row.start : row.end].encode())
    warnings.append(
        f"{title!r} is taken for a title, and {lines} line(s) above the header are skipped; the "
        "option `skip_rows` settles it"
    )


def _has_signs_of_title(reading: _Reading, head: str, is_tsv: bool) -> bool:
    """Say whether anything but their width sets the first lines apart from a header and data."""
    header, titles, dialect = reading.rows[0], reading.titles, reading.dialect
    # No value of a single column goes on after its closing quote.
    is_quoted = bool(dialect.quote) and head.startswith(dialect.quote, header.start)
    if (is_quoted and len(titles[0].cells) == 1) or _heads_typed_values(reading):
        return True
    # Values often hold a semicolon, a bar, or a comma and a space, but seldom a tab. A bare comma
    # would be quoted, unless the file is a TSV.
    plain_delimiters = "\t" if is_tsv else ",\t"
    is_plainly_split = dialect.delimiter in plain_delimiters and not _is_padded(reading, head)
    lines = [row.cells[0].strip() for row in titles]
    has_bare_values = any(line.isalpha() for line in lines[1:])
    header_decides = is_plainly_split or not has_bare_values
    if header_decides and _has_usual_name(header):
        return True
    if {*header.cells} & {*chain.from_iterable(row.cells for row in reading.rows[1:])} - {""}:
        return False  # The supposed names come again as values.
    if header_decides and _differs_from_values(reading):
        return True
    are_phrases = all(" " in line for line in lines)
    is_set_apart = titles[-1].end < header.start and (are_phrases or len(titles) == 1)
    is_comment = all(line.startswith("#") for line in lines)
    is_from_spreadsheet = all(len(row.cells) == reading.width for row in titles) and (
        are_phrases or (reading.width > 2 and len(titles) == 1)
    )
    is_column_name = lines[0].isidentifier() and (lines[0].islower() or _has_usual_name(titles[0]))
    is_plain_title = is_plainly_split and not (has_bare_values or is_column_name)
    return is_set_apart or is_comment or is_from_spreadsheet or is_plain_title


def _columns(reading: _Reading) -> Iterator[tuple[str, list[str]]]:
    """Yield each name in the header, with the values below it."""
    for index, name in enumerate(reading.rows[0].cells):
        cells = (cell.strip() for row in reading.rows[1:] for cell in row.cells[index : index + 1])
        if name.strip():
            yield name.strip(), [cell for cell in cells if cell]


def _heads_typed_values(reading: _Reading) -> bool:
    """Say whether a word stands above numbers or dates, which makes it a column's name."""
    return any(
        not _TYPED.fullmatch(name)
        and sum(1 for v in values if _TYPED.fullmatch(v)) * 2 > len(values)
        for name, values in _columns(reading)
    )


def _has_usual_name(header: _Row) -> bool:
    return any(_USUAL_NAME.fullmatch(cell.strip()) for cell in header.cells)


def _differs_from_values(reading: _Reading) -> bool:
    """Say whether a column's values are alike in a way that the supposed header is not."""
    names = [name for name, _ in _columns(reading)]
    marks = [mark for mark in _VALUE_MARKS if not any(map(mark.search, names))]
    for _, values in _columns(reading):
        is_categorical = len(values) >= max(10, len(set(values)) * 4)
        if is_categorical or (len(values) > 1 and any(all(map(m.search, values)) for m in marks)):
            return True
    return False


def _under_header(reading: _Reading, head: str, warnings: list[str]) -> Layout:
    header, dialect = reading.rows[0], reading.dialect
    line = head[header.start : header.end]
    dialect.check_quoting(dialect.without_padding(line.encode()))
    if "\0" in line:
        raise Malformed(
            "its header holds a NUL character; if it is text, set the option `encoding`"
        )
    if _looks_like_data(header) or _heads_its_like(reading):
        warnings.append(
            "the header holds numbers, dates or booleans; if it is a row of data, set "
            "`has_header: false`"
        )
    names = _names(header.cells[: reading.body_width], warnings)
    return Layout(
        replace(dialect, padded=_is_padded(reading, head)),
        names,
        header.end,
        unnamed=len(names) - header.used_width,
        surplus=reading.body_width - len(names),
    )


def _is_padded(reading: _Reading, head: str) -> bool:
    """Say whether a space follows each of the header's delimiters."""
    header, delimiter = reading.rows[0], reading.dialect.delimiter
    spaced = head[header.start : header.end].count(f"{delimiter} ")
    within_names = sum(cell.count(f"{delimiter} ") for cell in header.cells)
    gaps = max(header.used_width - 1, 1)
    return delimiter != " " and spaced - within_names >= gaps


def _looks_like_data(row: _Row) -> bool:
    numbers = sum(1 for cell in row.cells if _NUMBER.fullmatch(cell.strip()))
    years = sum(1 for cell in row.cells if re.fullmatch(r"(19|20)\d\d", cell.strip()))
    return numbers > years


def _heads_its_like(reading: _Reading) -> bool:
    """Say whether a date or a boolean in the header stands above another."""
    below = reading.rows[1].cells if len(reading.rows) > 1 else []
    pairs = zip(reading.rows[0].cells, below, strict=False)
    return any(all(_DATE_OR_BOOLEAN.match(cell) for cell in pair) for pair in pairs)


def _names(cells: list[str], warnings: list[str]) -> list[str]:
    given = [cell.strip() or f"column_{number}" for number, cell in enumerate(cells, start=1)]
    names = distinct_names(given)
    for number, (cell, name) in enumerate(zip(given, names, strict=True), start=1):
        if name != cell:
            warnings.append(f"the header repeats '{cell}', so column {number} is named '{name}'")
    return names
