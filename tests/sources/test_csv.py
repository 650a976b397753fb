import gzip
import re
import time
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pytest
import yaml

from skardi.columns.inference import NumberProfile
from skardi.domain.errors import SkardiError
from skardi.sources.csv import CsvSource
from skardi.sources.files import inferred, text
from tests.kit.waiting import until

CLEAN = 'id,name,price\n1,"Zoë, ""Z""",1.5\n2,"two\nlines",1234.25\n3,,\n'
ROWS = [(1, 'Zoë, "Z"', 1.5), (2, "two\nlines", 1234.25), (3, None, None)]
SEMICOLONS = 'id;name;price\r\n1;"Zoë, ""Z""";1,5\r\n2;"two\nlines";1.234,25\r\n3;;\r\n'


def column(project, *cells, **keys):
    project.file(
        "t.csv", "i,v\n" + "".join(f"{i},{cell}\n" for i, cell in enumerate(cells)), **keys
    )
    return project.table("SELECT v FROM t ORDER BY i")["v"]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["00501", '"02134"'], ["00501", "02134"]),
        (["+15550100", "1"], ["+15550100", "1"]),
        (["9007199254740993", "0.5"], [Decimal("9007199254740993"), Decimal("0.5")]),
        (["99999999999999999999"], [Decimal("99999999999999999999")]),
        (["", '""', "x"], [None, "", "x"]),
        (["NA", "DE"], ["NA", "DE"]),
        (["NA", "-7"], [None, -7]),
        (["NA", "2026-01-31"], [None, date(2026, 1, 31)]),
        (["TRUE", "false"], [True, False]),
        (["1.5e3", "2"], [1500.0, 2.0]),
        (["2026-01-01T10:00:00+02:00"], [datetime(2026, 1, 1, 8, tzinfo=UTC)]),
        (["2026-01-01 10:00"], [datetime(2026, 1, 1, 10)]),
        (["03/04/2026", "25/04/2026"], [date(2026, 4, 3), date(2026, 4, 25)]),
        (["03/04/2026", "04/25/2026"], [date(2026, 3, 4), date(2026, 4, 25)]),
        (['5" disk', "x"], ['5" disk', "x"]),
    ],
)
def test_a_column_gets_the_type_that_keeps_every_value(project, caplog, cells, values):
    found = column(project, *cells).to_pylist()

    assert (found, list(map(type, found))) == (values, list(map(type, values)))
    assert caplog.text == ""


def test_a_type_that_changes_late_is_seen(project):
    project.file("t.csv", "n\n" + "1\n" * 1500 + "2.5\n")

    assert project.rows("SELECT sum(n) FROM t") == [(1502.5,)]


def test_gaps_spelt_na_far_down_leave_an_integer_column(project):
    delays = column(project, *["2"] * 838, "NA", "-1")

    assert (delays.type, delays.null_count) == (pa.int64(), 1)


@pytest.mark.parametrize(
    ("cell", "option", "setting", "value"),
    [
        ("03/04/2026", "date_format", "%d/%m/%Y", date(2026, 4, 3)),
        ('"1,234"', "decimal_separator", ",", 1.234),
        ('"1,234"', "decimal_separator", ".", 1234),
    ],
)
def test_what_is_ambiguous_stays_text_and_names_its_option(
    project, caplog, cell, option, setting, value
):
    assert column(project, cell).to_pylist() == [cell.strip('"')]
    assert f"`{option}`" in caplog.text

    assert column(project, cell, options={option: setting}).to_pylist() == [value]


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (CLEAN.encode("utf-8-sig"), None),
        (CLEAN.encode("utf-16"), None),
        (CLEAN.encode("utf-16-be"), None),
        (CLEAN.encode("cp1252"), "`encoding`"),
        (gzip.compress(CLEAN.encode(), mtime=0), None),
        (CLEAN.rstrip("\n"), None),
        (CLEAN.replace("5\n", "5\n\n"), None),
        (CLEAN + ",,\n,,\n", "left out"),
        ("Price list\n\n" + CLEAN, "`skip_rows`"),
        (SEMICOLONS, None),
        ("sep=;\r\n" + SEMICOLONS, None),
        (SEMICOLONS.replace(";", "\t").encode("utf-16"), None),
    ],
    ids=lambda value: repr(value)[:24],
)
@pytest.mark.parametrize("block_bytes", [text.BLOCK_BYTES, 100])
def test_a_file_as_people_save_it_equals_the_clean_one(
    project, caplog, monkeypatch, content, warning, block_bytes
):
    monkeypatch.setattr(text, "BLOCK_BYTES", block_bytes)
    project.file("t.csv", content)

    assert project.rows("SELECT id, name, price FROM t ORDER BY id") == ROWS
    assert warning in caplog.text if warning else caplog.text == ""


def test_a_quoted_newline_at_any_block_boundary_stays_in_its_cell(project, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 61)
    cells = [f'{"x" * (i % 13)}\n"{i}",\n' for i in range(300)]

    quoted = ['"' + cell.replace('"', '""') + '"' for cell in cells]

    assert column(project, *quoted).to_pylist() == cells


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        ("", "it is empty"),
        ('a,b\n1,"open\n2,x\n', "never closed"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "'3,4,5' has 3 cell"),
        ("a,b\n1,2\n3\n", "'3' has 1 cell"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cannot be read"),
        (b"PK\x03\x04....", "Excel workbook"),
        (b"a\n\xe9" + "é\n".encode(), "`encoding`"),
        ("a\né\n".encode() + b"\xff\n", "`encoding`"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_a_damaged_file_is_an_error_never_a_short_table(project, content, problem):
    project.file("t.csv", content)

    with pytest.raises(SkardiError, match=f"t.csv.*{problem}"):
        project.rows("SELECT * FROM t")


def test_options_and_a_schema_override_inference(project):
    options = {"has_header": False, "delimiter": "|", "skip_rows": 1, "null_values": ["-"]}
    schema = {"column_1": "string", "column_2": "decimal(5, 2)"}
    project.file("t.csv", "made today\n1|2.5|NA\n-|-|-x\n", options=options, schema=schema)

    assert project.rows("SELECT * FROM t") == [("1", Decimal("2.50"), "NA"), (None, None, "-x")]


@pytest.mark.parametrize(
    "keys", [{"schema": {"v": "int"}}, {"options": {"schema_infer_max_records": 1}}]
)
def test_a_value_that_does_not_fit_a_given_type_is_named(project, keys):
    with pytest.raises(SkardiError, match=r"column 'v': '2.5' is not a valid Int64"):
        column(project, "1", "2.5", **keys)


def test_a_folder_is_one_table_whose_columns_match_by_name(project):
    (project.path / "d").mkdir()
    (project.path / "d/1.csv").write_text("a,b\n1,x\n")
    (project.path / "d/2.csv.gz").write_bytes(gzip.compress(b"b;a\ny;2.5\n", mtime=0))
    project.source("t", "csv", "d")

    assert project.rows("SELECT a, b FROM t ORDER BY a") == [(1, "x"), (2.5, "y")]


def test_a_changed_file_is_seen_at_once(project):
    path = project.file("t.csv", "n\n1\n")
    assert project.rows("SELECT * FROM t") == [(1,)]

    path.write_text("m\nx\n")

    assert project.rows("SELECT m FROM t") == [("x",)]


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("id,n\n1,5\n2,#DIV/0!\n3,7\n", "'#DIV/0!'"),
        ("id,price\n,EUR\n1,5\n2,6\n", "`skip_rows`"),
        ("name,n\na,5\nb,6\nTotal,11\n,\n", "looks like a sum"),
    ],
)
def test_a_stray_cell_or_a_row_of_sums_is_kept_and_pointed_out(project, caplog, content, warning):
    project.file("t.csv", content)

    assert project.rows("SELECT count(*) FROM t") == [(3,)]
    assert warning in caplog.text


def test_a_file_is_inferred_once_for_each_version_even_across_processes(project, monkeypatch):
    path = project.file("t.csv", "n\n" + "1\n" * 200_000)
    until(lambda: time.time() - path.stat().st_ctime > 0.05)  # A newer file may yet change unseen.
    assert project.rows("SELECT sum(n) FROM t") == [(200_000,)]
    monkeypatch.delattr(CsvSource, "_survey")

    assert project.rows("SELECT max(n) FROM t") == [(1,)]
    assert project.load().bench.engine.catalog.find(("t",)).table.schema.types == [pa.int64()]


def test_what_another_version_of_the_inference_cached_is_not_used(project, monkeypatch):
    path = project.file("t.csv", "n\n" + "1\n" * 200_000)
    until(lambda: time.time() - path.stat().st_ctime > 0.05)
    with monkeypatch.context() as older:
        older.setattr(inferred, "_INFERENCE_VERSION", 0)
        older.setattr(NumberProfile, "exact_type", lambda *_: pa.float32())
        assert project.table("SELECT max(n) FROM t").schema.types == [pa.float32()]

    assert project.load().bench.engine.catalog.find(("t",)).table.schema.types == [pa.int64()]


def advised(error):
    """Return each option that an error spells out, as the context file would hold it."""
    return [yaml.safe_load(option) for option in re.findall(r"`(\w+: [^`]+)`", error.message)]


def refusal(project, content):
    project.file("t.csv", content)
    with pytest.raises(SkardiError) as raised:
        project.rows("SELECT * FROM t")
    return raised.value


@pytest.mark.parametrize(
    "values",
    [
        ["plain", "red;blue", "green;grey", "black;white"],
        ["plain", "red,blue", "green,grey"],
        ["Smith, John", "Doe, Jane"],
        ["a|b,c;d\te", "f|g,h;i\tj"],
    ],
)
def test_a_header_that_may_be_a_title_is_refused_with_advice_that_works(project, values):
    content = "\n".join(["note", *values])
    as_title, as_one_column = advised(refusal(project, content))

    project.file("t.csv", content, options=as_one_column)
    assert project.table("SELECT * FROM t").to_pydict() == {"note": values}

    project.file("t.csv", content, options=as_title)
    assert project.table("SELECT * FROM t").num_columns == 2


@pytest.mark.parametrize(
    "content",
    [
        "Report\nname;town\nAnn;1\n",
        "Report\n\nname;town\nAnn;Oslo\n",
        "#report\nname;town\nAnn;Oslo\n",
        "Our people;\nname;town\nAnn;Oslo\n",
        "Our people\nname,town\nAnn,Oslo\n",
        "Report\nname,city\nAnn,Rome\n",
        "Report\nWho,Where\nAnn,Rome\n",
        "Report\nCustomers\nName,Where\nAnn,Rome\n",
        "Export\nMade today\nWho\tWhere\nAnn\tRome\n",
        "Report\nName;Where\nAnn;Rome\n",
        "Report\nName, Where\nAnn, Rome\n",
        'Report\n"Who";"Where"\n"Ann";"Rome"\n',
        "Report\nwho|where\nAnn|Rome\nAnn|Oslo\n",
        "Report\nWho;Where\n" + "Ann;Rome\n" * 10,
    ],
)
def test_a_title_is_skipped_where_something_shows_it_to_be_one(project, caplog, content):
    project.file("t.csv", content)

    assert [row[0] for row in project.rows("SELECT * FROM t")] == ["Ann"] * content.count("Ann")
    assert "above the header are skipped" in caplog.text


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("t.tsv", "Colours\nred,blue\ngreen,grey\n"),
        ("t.csv", "Product Tags\nred;blue\ngreen;grey\n"),
        ("t.csv", "Note\nPlain\nRed,Blue\nGreen,Grey\n"),
        ("t.csv", "Name\nSmith,John\nDoe,Jane\n"),
        ("t.csv", "Tags\nred,blue\nblue,grey\n"),
        ("t.csv", "Place\nKansas City, Missouri\nSalem, Oregon\n"),
    ],
)
def test_a_capital_letter_does_not_make_a_header_a_title(project, name, content):
    (project.path / name).write_text(content)
    project.source("t", "csv", name)

    with pytest.raises(SkardiError, match=r"may be the header.*`delimiter"):
        project.rows("SELECT * FROM t")


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("v\n1,5\n2,5\n3,25\n", [1.5, 2.5, 3.25]),
        ("v\n48.85,2.35\n51.5,-0.12\n", ["48.85,2.35", "51.5,-0.12"]),
        ("v\na;b\nc\nd;e\nf;g\nh;i\n", ["a;b", "c", "d;e", "f;g", "h;i"]),
    ],
)
def test_one_column_that_hides_no_table_is_read_without_a_warning(project, caplog, content, values):
    project.file("t.csv", content)

    assert project.table("SELECT v FROM t")["v"].to_pylist() == values
    assert caplog.text == ""


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ('i,v\n1,"say \\"hi\\" now"\n', ['say "hi" now']),
        ('i,v\n1,"a\\", b"\n2,"C:\\temp\\\\"\n', ['a", b', "C:\\temp\\"]),
        ("i,v\n1,a\\,b\n", ["a,b"]),
        ('i\tv\n1\t"Heroes" by Bowie\n', ['"Heroes" by Bowie']),
        ('i,v\n1,"5 disk\n2,x\n3,"7 disk\n', ['"5 disk', "x", '"7 disk']),
        ('"i,v\n1,x\n', ["x"]),
    ],
)
def test_faulty_quoting_is_refused_with_advice_that_works(project, content, values):
    (options,) = advised(refusal(project, content))

    project.file("t.csv", content, options=options)

    assert project.table("SELECT v FROM t")["v"].to_pylist() == values


@pytest.mark.parametrize(
    "content",
    ["a,b\n1,x,\n2,y,\n", "a,b,\n1,x\n2,y\n", "a,b,\n1,x,\n2,y,\n", "a;b\r\n1;x;;\r\n2;y;;\r\n"],
)
def test_a_delimiter_at_the_end_of_each_row_is_no_column(project, caplog, content):
    project.file("t.csv", content)

    assert project.rows("SELECT * FROM t") == [(1, "x"), (2, "y")]
    assert caplog.text == ""


def test_a_value_after_such_a_delimiter_is_refused(project):
    assert "'late' beyond" in refusal(project, "a,b\n" + "1,x,\n" * 300 + "2,y,late\n").message


def test_files_of_a_folder_may_differ_in_that_delimiter(project):
    (project.path / "d").mkdir()
    (project.path / "d/1.csv").write_text("a,b,\n1,x,\n")
    (project.path / "d/2.csv").write_text("a,b\n2,y\n")
    project.source("t", "csv", "d")

    assert project.rows("SELECT * FROM t ORDER BY a") == [(1, "x"), (2, "y")]


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ('a, b\n"  x ", "y, z"\n', {"a": ["  x "], "b": ["y, z"]}),
        ('"a, b",c\n x , y\n', {"a, b": [" x "], "c": [" y"]}),
        ("a,column_2\n1,\n", {"a": [1], "column_2": [None]}),
        (f"a,{'b' * 140_000}\n1,2\n", {"a": [1], "b" * 140_000: [2]}),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_names_and_quoted_spaces_are_kept(project, content, columns):
    project.file("t.csv", content)

    assert project.table("SELECT * FROM t").to_pydict() == columns


@pytest.mark.parametrize(
    ("content", "rows"),
    [("a\n1\n\n2\n", [(1,), (None,), (2,)]), ("a,b\n1,1\n,\n", [(1, 1), (None, None)])],
)
def test_empty_rows_are_left_out_with_a_warning_or_kept(project, caplog, content, rows):
    project.file("t.csv", content)
    assert project.rows("SELECT * FROM t") == [row for row in rows if any(row)]
    assert "`keep_empty_rows`" in caplog.text

    project.file("t.csv", content, options={"keep_empty_rows": True})
    assert project.rows("SELECT * FROM t") == rows


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("a,b\nx,y\n\ufeffa,b\nz,w\n", "1 row(s) repeat the header"),
        ("Report\na;b\nx;y\nz;w\nv;u\nThe end\nPage 1\n", "read as one column"),
        ("2026-01-01,x\n2026-01-02,y\n", "`has_header: false`"),
        ('id,parts\n1,"1,2"\n2,"3,45"\n', "taken for a decimal mark"),
    ],
)
def test_a_layout_that_looks_wrong_is_pointed_out(project, caplog, content, warning):
    project.file("t.csv", content)

    assert project.rows("SELECT count(*) FROM t") == [(content.count("\n") - 1,)]
    assert warning in caplog.text


@pytest.mark.parametrize(
    "cells",
    [
        ["1.234567890123456789e16"],
        ["0.12345678901234567891", "1e5"],
        ["99999999999999.99", "NaN"],
        ["1.5e400"],
        ["1.5e-400"],
        ["192.168.100.200", "10.100.100.101"],
        ["2026-01-01 00:00:00.123456789", "9999-12-31"],
    ],
)
def test_a_column_that_its_apparent_type_would_change_is_text(project, cells):
    assert column(project, *cells).to_pylist() == cells


def test_floats_printed_at_length_stay_floats(project):
    cells = [f"{0.1:.18e}", f"{1e22 / 3:.18e}", "1234567890123456.5"]

    assert column(project, *cells).to_pylist() == [0.1, 1e22 / 3, 1234567890123456.5]


@pytest.mark.parametrize(
    "cells", [["1", "007"], ["1.5", "12345678901234567.89"], ["1.5", "1e400"], ["1", '"1,234"']]
)
def test_a_value_after_the_sample_is_never_changed_to_fit(project, cells):
    value = cells[1].strip('"')
    with pytest.raises(SkardiError, match=f"column 'v': '{value}'"):
        column(project, *cells, options={"schema_infer_max_records": 1})


@pytest.mark.parametrize(
    ("cell", "date_format"),
    [("01.02", "%d.%d"), ("01.01.0001 00:00+0500", "%d.%m.%Y %H:%M%z")],
)
def test_a_time_that_strptime_cannot_give_is_named(project, cell, date_format):
    with pytest.raises(SkardiError, match="column 'v'"):
        column(project, cell, options={"date_format": date_format}, schema={"v": "timestamptz"})


def test_digits_too_few_for_the_date_format_are_no_date(project):
    project.file("t.csv", "day,postcode\n20260131,100011\n", options={"date_format": "%Y%m%d"})

    assert project.rows("SELECT * FROM t") == [(date(2026, 1, 31), 100011)]


@pytest.mark.parametrize("cell", [str(2**128 + 1), "3402823669209384634634e17"])
def test_a_number_too_long_for_a_declared_decimal_is_refused(project, cell):
    with pytest.raises(SkardiError, match=f"column 'v': '{cell}'"):
        column(project, cell, schema={"v": "decimal(38, 17)"})


def test_a_declared_number_with_an_unclear_mark_says_how_it_was_read(project, caplog):
    assert column(project, '"1,234"', schema={"v": "float"}).to_pylist() == [1234]
    assert "the point is taken for the decimal mark" in caplog.text
