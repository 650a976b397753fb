import json
from datetime import date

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
    ],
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
