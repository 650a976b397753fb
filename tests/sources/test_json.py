import json
import random
import re
from datetime import date
from decimal import Decimal

import pytest

from skardi.domain.errors import SkardiError
from skardi.sources.files import text

ROWS = [
    {"id": n, "text": f'}}\n{{"{n}\\', "tags": ["a"] * (n % 3), "at": {"x": n / 2}}
    for n in range(40)
]
LINES = "".join(f"{json.dumps(row)}\n" for row in ROWS)


@pytest.mark.parametrize(
    "content",
    [
        LINES,
        LINES.replace("}\n", "}\r\n\r\n").encode("utf-16"),
        json.dumps(ROWS),
        json.dumps(ROWS, indent=2).encode("utf-8-sig"),
        "".join(json.dumps(row, indent=2) for row in ROWS),
    ],
    ids=["lines", "windows", "array", "pretty array", "pretty objects"],
)
@pytest.mark.parametrize("block_bytes", [text.BLOCK_BYTES, 150])
def test_lines_and_arrays_read_alike(project, monkeypatch, content, block_bytes):
    monkeypatch.setattr(text, "BLOCK_BYTES", block_bytes)
    project.file("t.json", content)

    assert project.table("SELECT * FROM t ORDER BY id").to_pylist() == ROWS


@pytest.mark.parametrize(
    ("cells", "values", "warns"),
    [
        (["1", "2.5", "null"], [1.0, 2.5, None], False),
        (["9007199254740993", "0.5"], ["9007199254740993", "0.5"], True),
        (["99999999999999999999"], ["99999999999999999999"], True),
        (["1", '"n/a"', '{"a": 1.10}'], ["1", "n/a", '{"a":1.10}'], True),
        (['"2026-01-01T10:00:00+02:00"'], ["2026-01-01T10:00:00+02:00"], False),
        (["null"], [None], False),
    ],
)
@pytest.mark.parametrize("block_bytes", [text.BLOCK_BYTES, 16])
def test_no_value_is_lost_to_a_columns_type(
    project, caplog, monkeypatch, cells, values, warns, block_bytes
):
    monkeypatch.setattr(text, "BLOCK_BYTES", block_bytes)
    project.file("t.ndjson", "".join(f'{{"v": {cell}}}\n' for cell in cells))

    assert project.table("SELECT v FROM t")["v"].to_pylist() == values
    assert ("so it is text" in caplog.text) == warns


def test_a_key_that_first_appears_late_is_a_column(project, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 100)
    project.file("t.ndjson", '{"a": 1}\n' * 500 + '{"b": "2026-01-31"}\n', schema={"b": "date"})

    assert project.rows("SELECT count(a), max(b) FROM t") == [(500, date(2026, 1, 31))]


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        ("", "no columns"),
        ('{"a": 1}\n{"a": ', "not JSON"),
        ('[{"a": 1}, {"a": 2}', "never closed"),
        ("[1, 2]", "must be a JSON object"),
        ('[{"a": 1}], "more": [{"a": 2}]', "not JSON"),
        ('{"a": 1}\n\0\0{"a": 2}', "not JSON"),
        ('{"\\ud800": 1}', "cannot name a column"),
        ('{"a": ["\\ud800"]}', "column 'a'.*surrogate"),
        ('{"a": ["\\ud800", 1]}', "column 'a'.*surrogate"),
        ('{"a": ' + "[" * 100_000 + "]" * 100_000 + "}", "nested more than"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_a_damaged_file_is_an_error_never_a_short_table(project, content, problem):
    project.file("t.json", content)

    with pytest.raises(SkardiError, match=f"t.json.*{problem}"):
        project.rows("SELECT * FROM t")


def test_a_block_may_end_in_a_long_string_full_of_quotes(project, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 2**20)
    rows = [{"id": n, "text": json.dumps([{"a": "}"}] * 150_000)} for n in range(2)]
    project.file("t.json", json.dumps(rows))

    assert project.table("SELECT id, text FROM t ORDER BY id").to_pylist() == rows


def values_of(project, *cells, **keys):
    project.file("t.ndjson", "".join(f'{{"v": {cell}}}\n' for cell in cells), **keys)
    return project.table("SELECT v FROM t")["v"].to_pylist()


@pytest.mark.parametrize("cell", ["[null, 5]", "[null, null]", '[[null], [null, {"a": 1}]]'])
def test_a_list_may_begin_with_null(project, cell):
    assert values_of(project, cell) == [json.loads(cell)]


@pytest.mark.parametrize("form", ["%s", "[%s, null]", '{"a": [{"b": %s}]}'])
@pytest.mark.parametrize("block_bytes", [text.BLOCK_BYTES, 16])
def test_a_number_that_a_float_would_round_is_a_decimal(
    project, caplog, monkeypatch, form, block_bytes
):
    monkeypatch.setattr(text, "BLOCK_BYTES", block_bytes)
    cells = [form % number for number in ("0.123", "12345678901234567.89", "7")]

    assert values_of(project, *cells) == [json.loads(cell, parse_float=Decimal) for cell in cells]
    assert caplog.text == ""


@pytest.mark.parametrize("style", ["%.17g", "%.18e", "%.20f", "%.60f"])
@pytest.mark.parametrize("form", ["%s", '{"a": [[%s]]}'])
def test_floats_printed_with_spare_digits_stay_floats(project, caplog, style, form):
    chance = random.Random(0)
    floats = [0.1, 0.7, 1234567890123456.25, 1e23, 2.5e-5]
    floats += [chance.uniform(-1, 1) * 10 ** chance.randint(0, 12) for _ in range(200)]
    cells = [form % (style % number) for number in floats]

    assert values_of(project, *cells) == [json.loads(cell) for cell in cells]
    assert caplog.text == ""


@pytest.mark.parametrize(
    ("cell", "kind"),
    [
        ("0.30000000000000007", float),  # Grisu2 may print this for 0.1 + 0.2.
        ("0.10000000000000000556", float),  # The last digit is rounded the other way.
        ("98765432.987654321", Decimal),
        ("99999999999999.99", Decimal),
        ("0.33333333333333333333", Decimal),
    ],
)
def test_only_a_number_that_no_float_is_printed_as_makes_a_decimal(project, cell, kind):
    cells = [cell, "0.10000000000000001"]

    assert values_of(project, *cells) == list(map(kind, cells))


@pytest.mark.parametrize(
    "cells",
    [
        ["[1.2e-05]", "[1E+20,-2.5e3]", "[12345678901234567.89]"],
        ['{"a":1e-18}', '{"a":0.123456789012345678901}'],
    ],
)
@pytest.mark.parametrize("block_bytes", [text.BLOCK_BYTES, 16])
def test_nested_amounts_beside_exponents_are_decimals(
    project, caplog, monkeypatch, cells, block_bytes
):
    monkeypatch.setattr(text, "BLOCK_BYTES", block_bytes)

    assert values_of(project, *cells) == [json.loads(cell, parse_float=Decimal) for cell in cells]
    assert caplog.text == ""


@pytest.mark.parametrize(
    "cells",
    [
        ["[0.0123456789012345678,1.2e-05,-0.5]", "[0.1,0.2,0.3]"],
        ['{"c":[[-73.98765432109876543,40.5],[1.5,2]]}', '{"c":[[1e-7,2]]}'],
        ['{"a":12345678901234567.89}', '{"a":1e-30}'],
        ['{"a":12345678901234567.89}', '{"a":Infinity}'],
    ],
)
def test_nested_numbers_are_rounded_only_with_a_warning_whose_advice_works(project, caplog, cells):
    assert values_of(project, *cells) == [json.loads(cell) for cell in cells]
    assert re.search("column 'v'.*are rounded.*declare it `string`", caplog.text)

    caplog.clear()
    assert values_of(project, *cells, schema={"v": "string"}) == cells
    assert caplog.text == ""


@pytest.mark.parametrize(
    "cells",
    [
        ["1e400"],
        ["1e-400"],
        ["1.234567890123456789e16"],
        ["[1.5,true]"],
        ["[9007199254740993,0.5]"],
        ['{"x":true}', '{"x":1.5}'],
        ['{"a\\u0000b":1}'],
        ["[" * 70 + "]" * 70],
    ],
    ids=lambda value: repr(value)[:24],
)
def test_a_column_that_no_type_holds_is_its_json_text(project, caplog, cells):
    assert values_of(project, *cells) == cells
    assert re.search("so it is text;.*declare it `string`", caplog.text)

    caplog.clear()
    assert values_of(project, *cells, schema={"v": "string"}) == cells
    assert caplog.text == ""


def test_the_schema_can_type_a_column_that_would_be_text(project):
    cells = ["1.234567890123456789e16", "99999999999999999999"]

    assert values_of(project, *cells, schema={"v": "decimal(38, 2)"}) == list(map(Decimal, cells))


def test_objects_keyed_by_ids_are_text_and_do_not_fill_the_memory(project, caplog):
    cells = [f'{{"user{n}":{n}}}' for n in range(8000)]

    assert values_of(project, *cells) == cells
    assert "too many different keys" in caplog.text


def test_a_repeated_key_gives_its_last_value_and_a_warning(project, caplog):
    assert values_of(project, '{"a": 1, "a": 2}') == [{"a": 2}]
    assert "the key 'a' twice" in caplog.text


@pytest.mark.parametrize("content", ['null\n{"a":1}', '[null,{"a":1}]', '{}\n\ufeff{"a":1}'])
def test_a_null_or_empty_row_is_a_row_of_nulls(project, content):
    project.file("t.json", content)

    assert project.rows("SELECT * FROM t") == [(None,), (1,)]
