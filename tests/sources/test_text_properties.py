"""Seeded random CSV and JSON files, read in small blocks and compared with Python's own readers.

A failure names its seed. `TEXT_ROUNDS=100000 pytest` tries far more seeds than the suite does.
"""

import csv
import io
import json
import os
import random
from decimal import Decimal
from functools import partial

import pyarrow as pa
import pytest

from skardi.columns.scans import Scan
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.specs import Options, Setting, SourceSpec
from skardi.sources.csv import CsvSource
from skardi.sources.files import text, versions
from skardi.sources.json import JsonSource

PIECES = [*"xyz", "word ", *',;|\t""\\ ', "\n", "\r\n", "\r", "é", "😀", "\ufeff", "\0", *"{}[]:"]
NUMBERS = [
    *("0", "-7", "1.5", "-0.25", "1.10", "0.30000000000000004", "2.5e-3", "1.0E+22", "4.9e-320"),
    *("9007199254740993", "9223372036854775807", "-9223372036854775809", "1" + "0" * 40),
    *("12345678901234567.89", "0.1234567890123456789", "1.234567890123456789e16", "1.0e400"),
]


@pytest.fixture
def seeds(rounds):
    return range(int(os.environ.get("TEXT_ROUNDS") or rounds(320)))


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Read content through a source, in blocks of a random size."""
    monkeypatch.setattr(versions, "CLOCK_TICK_NS", 0)  # Or each read waits for its new file to age.

    def read(chance, kind, content, **options):
        monkeypatch.setattr(text, "BLOCK_BYTES", chance.choice([7, 16, 41, 150, 2**20]))
        (path := tmp_path / "file").write_bytes(content.encode())
        options["encoding"] = "utf-8"  # The first block may be too small to tell it by.
        settings = {name: Setting(str(value)) for name, value in options.items()}
        spec = SourceSpec("t", kind, str(path), options=Options(settings))
        table = {"csv": CsvSource, "json": JsonSource}[kind](spec).table(None)
        batches = table.scan(Scan(tuple(table.schema.names)), None)
        result = pa.Table.from_batches(list(batches), table.schema)
        result.validate(full=True)
        return result, table.warnings

    return read


def words(chance):
    return "w" + "".join(chance.choices(PIECES, k=chance.choice([0, 1, 3, 12])))


def damaged(chance, content, pieces):
    for _ in range(chance.randint(1, 2)):
        at = chance.randrange(len(content) + 1)
        rest = chance.choice([content[at:], content[at:], content[at + 1 :], ""])
        content = content[:at] + chance.choice(["", *pieces]) + rest
    return content


def random_csv(chance, **dialect):
    """Return rows of text, the first of them a header, and a file that holds them."""
    width = chance.randint(1, 4)
    rows = [[f"name{n}" for n in range(width)]]
    for _ in range(chance.randint(1, 12)):
        cells = [chance.choice([*PIECES, ""]) + words(chance) for _ in range(width)]
        rows.append(
            [cell if n == 0 or chance.random() < 0.9 else "" for n, cell in enumerate(cells)]
        )
    quoting = chance.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    end = chance.choice(["\n", "\r\n", "\r"])
    lines = []
    for row in rows:
        csv.writer(line := io.StringIO(), quoting=quoting, **dialect).writerow(row)
        lines.append(line.getvalue().removesuffix("\r\n"))
    return rows, lines, end


def cells_of(table):
    columns = [[cell or "" for cell in column.to_pylist()] for column in table.columns]
    return [table.column_names, *map(list, zip(*columns, strict=True))]


def test_a_csv_file_gives_back_the_rows_that_were_written(read, seeds):
    for seed in seeds:
        chance = random.Random(seed)
        delimiter, quote = chance.choice(",;|\t"), chance.choice('""\'')
        escape = chance.choice([None, None, "\\"])
        rows, lines, end = random_csv(
            chance, delimiter=delimiter, quotechar=quote, escapechar=escape, doublequote=not escape
        )
        options = {"quote": quote, "escape": escape or ""}
        if len(rows[0]) == 1 or chance.random() < 0.3:
            options["delimiter"] = delimiter
        after_header, after_rows = chance.choices(["", "", delimiter], k=2)
        lines = [lines[0] + after_header, *(line + after_rows for line in lines[1:])]

        table, _ = read(chance, "csv", end.join(lines) + end, **options)

        assert cells_of(table) == rows, seed


def test_a_damaged_csv_file_is_read_as_python_reads_it_or_is_refused(read, seeds):
    outcomes = set()
    for seed in seeds:
        chance = random.Random(seed)
        _, (header, *lines), end = random_csv(chance)
        content = header + end + damaged(chance, end.join(lines), '",\n\r\\').rstrip("\0")
        try:
            table, _ = read(chance, "csv", content, delimiter=",", skip_rows=0)
        except SkardiError as error:
            assert error.error_type == ErrorType.DATA_SOURCE_ERROR, seed
            outcomes.add("refused")
            continue
        # Python's strict reader also refuses spaces after a closing quote, which we allow.
        rows = csv.reader(io.StringIO(content, newline=""), strict='" ' not in content)

        assert used(cells_of(table), table.num_columns) == used(rows, table.num_columns), seed
        outcomes.add("read")
    assert outcomes == {"read", "refused"}


def used(rows, width):
    """Return the rows that have a value, without blank cells beyond the last column."""
    rows = [row for row in rows if "".join(row).strip(" \t\0")]
    return [row if "".join(row[width:]).strip() else row[:width] for row in rows]


def test_a_column_with_delimiters_in_its_values_is_never_split(read, seeds):
    outcomes = set()
    for seed in seeds:
        chance = random.Random(seed)
        mark, colours = chance.choice([";", "|", ",", ", ", "\t"]), ["red", "green", "blue", "grey"]
        values = [
            mark.join(f"{colour}{row}" for colour in colours[: chance.choice([1, 2, 2, 2, 3])])
            for row in range(chance.randint(1, 6))
        ]
        try:
            table, _ = read(chance, "csv", "\n".join(["note", *values]))
        except SkardiError as error:
            assert "`delimiter" in error.message, seed
            outcomes.add("refused")
            continue

        assert table.to_pydict() == {"note": values}, seed
        outcomes.add("read")
    assert outcomes == {"read", "refused"}


def test_any_characters_give_rows_or_an_error_that_blames_the_file(read, seeds):
    pieces = [*PIECES, *"1.-e'\x1a", "sep=", "null", '"a"', "2026-01-31", '{"a":', "\\ud800", "NaN"]
    for seed in seeds:
        chance = random.Random(seed)
        content = "".join(chance.choices(pieces, k=chance.randint(0, 25)))
        options = chance.choice([{}, {"has_header": False}, {"escape": "\\"}, {"quote": "none"}])
        for kind in ("csv", "json"):
            try:
                assert read(chance, kind, content, **options)[0].num_columns > 0, seed
            except SkardiError as error:
                assert error.error_type == ErrorType.DATA_SOURCE_ERROR, seed


def random_writer(chance, depth=0):
    """Return a function that writes JSON values of one shape, with nulls and a few strays."""
    kind = chance.choice(["number", "string", "boolean", *["list", "object"] * (depth < 3)])
    kind = kind if depth else "object"
    numbers = chance.sample(NUMBERS[: chance.choice([6, 9, len(NUMBERS)])], 2)
    children = [random_writer(chance, depth + 1) for _ in range(3 * (kind in ("list", "object")))]

    def write():
        if depth and (luck := chance.random()) < 0.2:
            return "null" if luck > 0.004 else chance.choice(["true", "1.5", '"s"', "[]", "{}"])
        if kind == "list":
            return f"[{','.join(children[0]() for _ in range(chance.randint(0, 3)))}]"
        if kind == "object":
            keys = chance.sample(range(3), chance.randint(0 if depth else 1, 3))
            return "{" + ", ".join(f'"k{key}":{children[key]()}' for key in keys) + "}"
        if kind == "string":
            value = chance.choice([words(chance), "2026-01-31", "2026-01-31T10:00:00+02:00"])
            return json.dumps(value, ensure_ascii=chance.random() < 0.5)
        return chance.choice(numbers if kind == "number" else ["true", "false"])

    return write


def random_json(chance):
    write = random_writer(chance)
    rows = [write() for _ in range(chance.randint(1, 8))]
    if chance.random() < 0.5:
        return "[" + chance.choice([",", ",\n"]).join(rows) + "]"
    return chance.choice(["\n", "\r\n", "", "\n\n"]).join(rows)


DECODER = json.JSONDecoder(parse_float=Decimal, parse_int=Decimal)


def python_rows(content):
    """Parse an array of rows, or rows one after another. Commas between rows are optional."""
    content, rows = content.strip(" \r\n\0"), []
    rest = content[1:-1] if content.startswith("[") and content.endswith("]") else content
    while rest := rest.lstrip(", \r\n\0"):
        row, end = DECODER.raw_decode(rest)
        rows.append(row or {})
        rest = rest[end:]
    return rows


def is_same(found, written, may_round):
    """Compare a value with the one in the file. A missing key is null, and a float is its digits."""
    same = partial(is_same, may_round=may_round)
    if isinstance(found, dict) and isinstance(written, dict):
        return all(same(found.get(key), written.get(key)) for key in {*found, *written})
    if isinstance(found, list) and isinstance(written, list):
        return len(found) == len(written) and all(map(same, found, written))
    if isinstance(written, Decimal):
        if may_round and type(found) is float:
            return found == float(written)
        return type(found) in (int, float, Decimal) and Decimal(str(found)) == written
    return found == written and type(found) is type(written)


def holds(table, warnings, rows):
    """Say whether a table has the rows. Only a warning excuses JSON text or a rounded number."""
    assert {key for row in rows for key in row} <= {*table.column_names}
    for name in table.column_names:
        warning = "".join(each for each in warnings if f"column '{name}'" in each)
        found, written = table[name].to_pylist(), [row.get(name) for row in rows]
        if "so it is text" in warning:
            for index, value in enumerate(written):
                if not isinstance(value, str | None):
                    found[index] = DECODER.decode(found[index])
                    assert found[index] == value
        if not is_same(found, written, may_round="are rounded" in warning):
            return False
    return True


def test_a_json_file_gives_back_every_value_whatever_the_size_of_its_blocks(read, seeds):
    for seed in seeds:
        chance = random.Random(seed)
        content = random_json(chance)

        (table, warnings), (again, _) = read(chance, "json", content), read(chance, "json", content)

        assert holds(table, warnings, python_rows(content)), seed
        assert again == table, seed


def test_a_damaged_json_file_is_read_as_python_reads_it_or_is_refused(read, seeds):
    outcomes = set()
    for seed in seeds:
        chance = random.Random(seed)
        content = damaged(chance, random_json(chance), [*'{}[],:"\\\n\0', "null", '"k0":1,'])
        try:
            table, warnings = read(chance, "json", content)
        except SkardiError as error:
            assert error.error_type == ErrorType.DATA_SOURCE_ERROR, seed
            outcomes.add("refused")
            continue

        assert holds(table, warnings, python_rows(content)), seed
        outcomes.add("read")
    assert outcomes == {"read", "refused"}


def test_a_number_keeps_its_digits_in_csv_and_in_json(read, seeds):
    def number(chance):
        digits = [chance.randrange(10 ** chance.choice([1, 4, 17, 21])) for _ in range(2)]
        exponent = chance.choice(["", "", "", "e-7", "E+12", "e-400"])
        return f"{chance.choice(['', '-'])}{digits[0]}.{digits[1]}1{exponent}"

    for seed in seeds:
        chance = random.Random(seed)
        numbers = [number(chance) for _ in range(chance.randint(1, 3))]

        table, warnings = read(chance, "json", "".join(f'{{"v":{n}}}\n' for n in numbers))

        from_csv = read(chance, "csv", "\n".join(["v", *numbers]))[0]
        # Only JSON takes numbers that have no exponent for floats that were printed at length.
        assert table == from_csv or table["v"].type == pa.float64() != from_csv["v"].type, seed
        assert bool(warnings) == (table["v"].type == pa.string()), seed
        for found, written in zip(table["v"].to_pylist(), numbers, strict=True):
            if Decimal(str(found)) != Decimal(written):
                assert found == float(written), seed
                digits = len(Decimal(written).as_tuple().digits)
                if Decimal(f"{found:.{digits - 1}e}") != Decimal(written):
                    # A small float may have been printed with an inexact last digit.
                    last_place = Decimal(10) ** Decimal(written).as_tuple().exponent
                    assert abs(found) < 1e9, seed
                    assert digits <= 17 or abs(Decimal(found) - Decimal(written)) < last_place, seed
