"""A CSV file's rows as batches of text.

Arrow parses each block. We cut the blocks, since its streaming reader would swallow the rest of
the file after an unclosed quote, in silence, and reads ahead on threads of its own.
"""

from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from skardi.domain.errors import excerpt
from skardi.sources.files.csv_dialect import Dialect
from skardi.sources.files.csv_layout import Layout
from skardi.sources.files.text import MAX_RECORD_BYTES, Malformed, read_text
from skardi.system.objects import Place

_MARK = "end of block 7f3a9c"


def text_batches(
    file: Place, encoding: str, layout: Layout, columns: Sequence[str], check_quoting: bool
) -> Iterator[pa.RecordBatch]:
    """Yield the rows. An empty cell is NULL, and a quoted empty cell is the empty string.

    `check_quoting` may be false only if this version of the file has passed that check before.
    """
    pending, skip = b"", layout.body_offset
    for text in read_text(file, encoding):
        pending += text[skip:].encode()
        skip = max(skip - len(text), 0)
        for cut in _line_ends(pending, layout.dialect):
            if (batches := _parse(pending[:cut], layout, columns, check_quoting)) is not None:
                yield from batches
                pending = pending[cut:]
                break
        if len(pending) > MAX_RECORD_BYTES:
            raise Malformed(
                f"a quote is never closed, or a row is longer than 64 MiB, after "
                f"{excerpt(pending[:200].decode(errors='ignore'))}; "
                f"{layout.dialect.quoting_advice(pending)}"
            )
    if pending := pending.rstrip(b"\x1a\0"):
        if (batches := _parse(pending, layout, columns, check_quoting)) is None:
            layout.dialect.check_quoting(_prepared(pending, layout.dialect))
            raise Malformed(f"a quote is never closed; {layout.dialect.quoting_advice(pending)}")
        yield from batches


def _line_ends(data: bytes, dialect: Dialect) -> Iterator[int]:
    """Where a row may end: the last line end after an even number of quotes, then after an odd one.

    The second is right where a quote stands within a bare cell, as in `5" disk`.
    """
    data = dialect.with_escapes_masked(data).removesuffix(b"\r")  # A line feed may yet follow it.
    quote = dialect.quote.encode()
    for newline in (b"\n", b"\r"):
        for parity in (0, 1):
            end, quotes = len(data), data.count(quote) if quote else 0
            while (cut := data.rfind(newline, 0, end)) >= 0:
                quotes -= data.count(quote, cut, end) if quote else 0
                if quotes % 2 == parity:
                    yield cut + (2 if data.startswith(b"\r\n", cut) else 1)
                    break
                if not quote or (end := data.rfind(quote, 0, cut)) < 0:
                    break
                quotes -= 1


def _prepared(block: bytes, dialect: Dialect) -> bytes:
    """Rewrite what Arrow would misread: a quote after a space, and an escape that is text."""
    if dialect.padded and _has_quotes(block, dialect):
        block = dialect.without_padding(block)
    return dialect.with_plain_escapes_doubled(block)


def _has_quotes(block: bytes, dialect: Dialect) -> bool:
    return bool(dialect.quote) and dialect.quote.encode() in block


def _parse(
    block: bytes, layout: Layout, columns: Sequence[str], check_quoting: bool
) -> list[pa.RecordBatch] | None:
    """Return the block's rows, or None if it ends within quotes."""
    dialect = layout.dialect
    block = _prepared(block, dialect)
    surplus = [f"{_MARK} {number}" for number in range(layout.surplus)]
    parsed = _parse_with_arrow(block, dialect, [*layout.names, *surplus], [*columns, *surplus])
    if parsed is None:
        return None
    table, odd_row = parsed
    if check_quoting:
        dialect.check_quoting(block)
    if odd_row:
        raise Malformed(_uneven(odd_row, layout))
    for name in surplus:
        if values := [
            cell for cell in pc.unique(table[name]).drop_null().to_pylist() if cell.strip()
        ]:
            raise Malformed(
                f"a row has the value {excerpt(values[0])} beyond the header's last column; add a "
                "name for that column to the header"
            )
    batches: list[pa.RecordBatch] = table.drop_columns(surplus).to_batches()
    if dialect.padded and not _has_quotes(block, dialect):
        return [_unpadded(batch) for batch in batches]
    return batches


def _parse_with_arrow(
    block: bytes, dialect: Dialect, names: list[str], columns: list[str]
) -> tuple[pa.Table, pyarrow.csv.InvalidRow | None] | None:
    """Return the rows, and the first that has too many or too few cells.

    Return None if the block ends within quotes, which shows in the loss of a marker line after it.
    """
    odd_rows: list[pyarrow.csv.InvalidRow] = []
    marker = _MARK + dialect.delimiter * len(names)

    def note(row: pyarrow.csv.InvalidRow) -> str:
        is_blank = not row.text.strip(f" \t\x1a\0{dialect.delimiter}")
        if row.text == marker or not (odd_rows or is_blank):
            odd_rows.append(row)
        return "skip"

    # The first line feed keeps Arrow from dropping a byte-order mark that begins a cell.
    last_end = b"" if dialect.with_escapes_masked(block).endswith((b"\n", b"\r")) else b"\n"
    data = b"".join([b"\n", block, last_end, f"{marker}\n".encode()])
    is_one_column = len(names) == 1  # Then an empty line is a row whose one cell is empty.
    table = pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(column_names=names, block_size=len(data) + 1, use_threads=False),
        pyarrow.csv.ParseOptions(
            delimiter=dialect.delimiter,
            quote_char=dialect.quote or False,
            escape_char=dialect.escape or False,
            newlines_in_values=True,
            ignore_empty_lines=not is_one_column,
            invalid_row_handler=note,
        ),
        pyarrow.csv.ConvertOptions(
            check_utf8=False,
            column_types=dict.fromkeys(columns, pa.string()),
            include_columns=columns,
            null_values=[""],
            strings_can_be_null=True,
            quoted_strings_can_be_null=False,
        ),
    )
    if not odd_rows or odd_rows.pop().text != marker:
        return None
    return table.slice(1) if is_one_column else table, next(iter(odd_rows), None)


def _uneven(row: pyarrow.csv.InvalidRow, layout: Layout) -> str:
    expected = "the rows before it have" if layout.surplus else "the header has"
    advice = "mend it, or see the options `delimiter`, `quote` and `skip_rows`"
    if not layout.dialect.escape and "\\" in row.text:
        advice += "; if a backslash escapes quotes or delimiters, set the option `escape: '\\'`"
    return (
        f"the row {excerpt(row.text)} has {row.actual_columns} cell(s) where {expected} "
        f"{row.expected_columns}; {advice}"
    )


def _unpadded(batch: pa.RecordBatch) -> pa.RecordBatch:
    def trim(cells: pa.Array) -> pa.Array:
        bare = pc.utf8_trim(cells, " ")
        return pc.if_else(pc.equal(bare, ""), None, bare)

    return pa.record_batch([trim(column) for column in batch.columns], schema=batch.schema)
