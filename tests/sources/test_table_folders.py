"""The folder of a Delta, Iceberg or Lance table is not taken for a folder of plain files."""

import re

import lance
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import yaml
from typer.testing import CliRunner

from skardi.cli.main import app_for
from skardi.domain.errors import SkardiError
from skardi.starter import write_starter
from tests.kit import s3

OLD, NEW = pa.table({"n": [1], "day": [1]}), pa.table({"n": [2], "day": [1]})


def overwritten_table(project, kind):
    """Return the folder of a table whose old rows are still in its files."""
    folder = project.path / "lakes" / "shop" / "orders"
    folder.parent.mkdir(parents=True)
    if kind == "delta":
        for rows in (OLD, NEW):
            write = pytest.importorskip("deltalake").write_deltalake
            write(folder, rows, mode="overwrite", partition_by=["day"])
    elif kind == "iceberg":
        sql = pytest.importorskip("pyiceberg.catalog.sql")
        catalog = sql.SqlCatalog("c", uri="sqlite://", warehouse=f"file://{project.path}/lakes")
        catalog.create_namespace("shop")
        table = catalog.create_table("shop.orders", OLD.schema, location=f"file://{folder}")
        table.append(OLD)
        table.overwrite(NEW)
        catalog.close()
    else:
        lance.write_dataset(OLD, folder)
        lance.write_dataset(NEW, folder, mode="overwrite")
    return folder


def query(*words):
    words = ["query", "--format", "csv", *map(str, words)]
    return CliRunner().invoke(app_for(words), words, catch_exceptions=False).stdout.split()


@pytest.mark.parametrize("kind", ["delta", "iceberg"])
def test_a_table_declared_as_parquet_gives_a_warning_whose_advice_works(project, kind):
    folder = overwritten_table(project, kind)
    inner = folder / ("day=1" if kind == "delta" else "data")

    for path in (folder, folder.parents[1], folder / "**/*.parquet", inner):
        project.source("t", "parquet", path)
        [warning] = project.bench.engine.catalog.find(("t",)).table.warnings
        assert f"the {kind.capitalize()} table at {folder}" in warning

    keys = yaml.safe_load("\n".join(re.findall("`(.*?)`", warning)))
    project.source("t", keys.pop("type"), **keys)
    assert project.rows("SELECT n FROM t") == [(2,)]

    project.source("t", "parquet", next(inner.glob("*.parquet")))
    assert not project.bench.engine.catalog.find(("t",)).table.warnings


def test_a_lance_table_declared_as_parquet_is_named(project):
    project.source("t", "parquet", overwritten_table(project, "lance"))

    with pytest.raises(SkardiError, match="is a Lance table: declare it with `type: lance`"):
        project.rows("SELECT * FROM t")


def test_a_delta_table_in_a_bucket_gives_the_warning_too(project):
    folder, bucket = overwritten_table(project, "delta"), s3.Bucket()
    for file in (path for path in folder.rglob("*") if path.is_file()):
        bucket.put(f"t/{file.relative_to(folder)}", file.read_bytes())
    bucket.declare(project, "t", "parquet", "t")

    [warning] = project.bench.engine.catalog.find(("t",)).table.warnings

    assert f"the Delta table at {bucket.url('t')}" in warning


@pytest.mark.parametrize("kind", ["delta", "iceberg", "lance"])
def test_init_and_a_quoted_path_read_a_tables_folder_as_that_table(project, kind):
    folder = overwritten_table(project, kind)

    starter = write_starter(project.path / "app", str(folder))

    assert starter.note is None
    assert query("--ctx", starter.files[0], "--sql", "SELECT n FROM orders") == ["n", "2"]
    assert query("--sql", f"SELECT n FROM '{folder}'") == ["n", "2"]
    with pytest.raises(SkardiError, match=f"holds the {kind.capitalize()} table at {folder};"):
        write_starter(project.path / "other", str(folder.parent))


def test_init_takes_plain_files_beside_a_lance_table(project):
    folder = overwritten_table(project, "lance").parent
    pq.write_table(OLD, folder / "a.parquet")

    starter = write_starter(project.path / "app", str(folder))

    assert query("--ctx", starter.files[0], "--sql", "SELECT n FROM shop") == ["n", "1"]
