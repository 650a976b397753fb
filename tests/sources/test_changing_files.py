"""A query sees one version of each file, or fails and says that the file changed."""

import gzip
import io
import os
from contextlib import contextmanager

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from skardi.domain.errors import SkardiError
from skardi.domain.specs import QuerySpec
from skardi.engine.parameters import bind
from skardi.engine.query import Query
from skardi.sources.files import text, versions
from skardi.sources.files.listing import list_files
from skardi.sources.files.memo import remembered
from skardi.system import faults
from skardi.system.stop import Stop
from tests.kit import s3

ROWS = 3000
KINDS = ["csv", "json", "parquet", "csv.gz"]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(versions, "STORED_BLOCK_BYTES", 1000)
    monkeypatch.setattr(text, "BLOCK_BYTES", 1000)


def content(kind, tag, rows=ROWS, start=0):
    """Two tags of the same length give files of the same size and layout."""
    numbers = range(100_000 + start, 100_000 + start + rows)
    if kind == "parquet":
        table = pa.table({"n": numbers, "tag": [tag] * rows})
        pq.write_table(table, stream := io.BytesIO(), row_group_size=500, compression="none")
        return stream.getvalue()
    if kind == "json":
        return "".join(f'{{"n": {n}, "tag": "{tag}"}}\n' for n in numbers).encode()
    lines = ("" if start else "n,tag\n") + "".join(f"{n},{tag}\n" for n in numbers)
    return gzip.compress(lines.encode(), 0, mtime=0) if kind == "csv.gz" else lines.encode()


def rename_over(file, data):
    file.with_name(".new").write_bytes(data)
    file.with_name(".new").replace(file)


def overwrite_with_the_old_times(file, data):
    before = file.stat()
    with file.open("r+b") as stream:
        stream.write(data)
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))


def append(file, data):
    with file.open("ab") as stream:
        stream.write(data)


CHANGES = {
    "renamed over": lambda file, kind: rename_over(file, content(kind, "new")),
    "same size and times": lambda f, kind: overwrite_with_the_old_times(f, content(kind, "new")),
    "rewritten longer": lambda file, kind: file.write_bytes(content(kind, "new", 2 * ROWS)),
    "cut short": lambda file, kind: file.write_bytes(content(kind, "old", ROWS // 2)),
    "removed": lambda file, kind: file.unlink(),
}


def declared(project, kind, path="t/a.{}", **keys):
    file = project.path / f"t/a.{kind}"
    file.parent.mkdir()
    file.write_bytes(content(kind, "old"))
    project.source("t", kind.removesuffix(".gz"), path.format(kind), **keys)
    return file


@contextmanager
def planned(project, sql):
    """Give the batches of a query that has listed its files, and has not read their rows."""
    engine, query = project.bench.engine, Query(QuerySpec("q", "", sql))
    with engine.answer(query, bind(engine.parameters(query), {}), Stop()) as rows:
        yield rows.batches


@contextmanager
def failing_as_changed():
    with pytest.raises(SkardiError, match="changed while it was being read") as error:
        yield
    assert (error.value.error_type, error.value.details["transient"]) == ("data_source_error", True)


def listed_text(project):
    """Return the source's file after one pass, as inference leaves it."""
    listing = list_files(project.bench.setup.context.sources["t"], (".csv", ".json"))
    remembered("a test", listing, lambda: len(list(text.read_text(listing.files[0], "utf-8"))))
    return listing.files[0]


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("kind", KINDS)
def test_a_file_that_changes_after_planning_fails_the_query(project, kind, change):
    file = declared(project, kind)

    with failing_as_changed(), planned(project, "SELECT * FROM t") as batches:
        CHANGES[change](file, kind)
        list(batches)


@pytest.mark.parametrize("path", ["t", "t/*.{}"])
@pytest.mark.parametrize("sql", ["SELECT * FROM t LIMIT 1", "SELECT * FROM t JOIN t u USING (n)"])
@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_so_does_one_file_of_several_under_a_limit_or_a_self_join(project, kind, sql, path):
    file = declared(project, kind, path)
    file.with_stem("b").write_bytes(content(kind, "old"))

    with failing_as_changed(), planned(project, sql) as batches:
        CHANGES["same size and times"](file, kind)
        list(batches)


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_a_new_file_in_the_folder_fails_no_query(project, kind):
    file = declared(project, kind, "t")

    with planned(project, "SELECT * FROM t") as batches:
        first = next(batches)
        file.with_stem("b").write_bytes(content(kind, "new"))
        assert first.num_rows + sum(batch.num_rows for batch in batches) == ROWS


@pytest.mark.parametrize("change", ["same size and times", "rewritten longer", "cut short"])
@pytest.mark.parametrize("kind", ["csv", "json", "csv.gz"])
def test_no_text_of_another_version_is_given_after_a_change_in_the_middle(project, kind, change):
    file = declared(project, kind)
    pieces = text.read_text(listed_text(project), "utf-8")
    seen = next(pieces)

    CHANGES[change](file, kind)

    with failing_as_changed():
        for piece in pieces:
            seen += piece
    assert "new" not in seen


@pytest.mark.parametrize("kind", ["csv", "json", "csv.gz"])
def test_a_text_file_that_is_only_appended_to_is_read_as_it_was_listed(project, kind):
    file = declared(project, kind)

    with planned(project, "SELECT * FROM t JOIN t u USING (n)") as batches:
        append(file, content(kind, "new", 10, start=ROWS))
        assert sum(batch.num_rows for batch in batches) == ROWS
    assert project.rows("SELECT count(*) FROM t") == [(ROWS + 10,)]


def test_an_append_during_the_first_pass_is_told_from_a_longer_rewrite(project):
    file = declared(project, "csv")

    def first_pass(change):
        listing = list_files(project.bench.setup.context.sources["t"], ())

        def read():
            pieces = text.read_text(listing.files[0], "utf-8")
            first = next(pieces)
            change()
            return (first + "".join(pieces)).encode()

        return remembered("a test", listing, read)

    before = file.read_bytes()
    assert first_pass(lambda: append(file, b"1,new\n")) == before
    with failing_as_changed():  # The same end, so only the checksum of the first block tells.
        first_pass(
            lambda: file.write_bytes(file.read_bytes().replace(b"old", b"new", 1) + b"2,x\n")
        )
    with failing_as_changed():
        first_pass(lambda: file.write_bytes(content("csv", "new", 2 * ROWS)))


def test_a_line_that_was_half_written_when_it_was_listed_is_no_row(project):
    file = project.file("t.csv", "tag,n\nx,1\ny,12")

    with failing_as_changed(), planned(project, "SELECT * FROM t") as batches:
        append(file, b"34\n")
        list(batches)


@pytest.mark.parametrize("change", [CHANGES["renamed over"], lambda file, _: file.chmod(0o600)])
def test_an_open_text_file_is_read_to_its_end_if_its_bytes_stay(project, change):
    file = declared(project, "csv")
    pieces = text.read_text(listed_text(project), "utf-8")
    first = next(pieces)

    change(file, "csv")

    assert (first + "".join(pieces)).encode() == content("csv", "old")


@pytest.mark.parametrize("kind", ["csv", "json", "parquet"])
@pytest.mark.parametrize("sql", ["SELECT * FROM t", "SELECT * FROM t LIMIT 1"])
def test_an_object_that_is_replaced_after_planning_fails_the_query(project, monkeypatch, kind, sql):
    monkeypatch.undo()
    bucket = s3.Bucket()
    bucket.put("t", content(kind, "old", 10_000))
    bucket.declare(project, "t", kind, "t")

    with failing_as_changed(), planned(project, sql) as batches:
        bucket.put("t", content(kind, "new", 10_000))
        list(batches)


def test_a_job_whose_parquet_file_is_replaced_commits_nothing(project, monkeypatch):
    file = declared(project, "parquet")
    lake = project.lake()
    project.job("copy", "SELECT * FROM t")

    def reach(point, *_):
        if point == "staging":
            rename_over(file, content("parquet", "new"))

    with monkeypatch.context() as patch:
        patch.setattr(faults, "reach", reach)
        run = project.run_here("copy")

    assert "changed while it was being read" in run.error
    assert not (lake / "_versions").exists()
    assert project.run_here("copy").error is None
    assert project.rows("SELECT tag, count(*) FROM lake GROUP BY tag") == [("new", ROWS)]
