"""Other programs' readers of the lakes that Skardi writes. Each returns the keys of some rows."""

import operator
import warnings
from functools import cache
from importlib.resources import files

import duckdb
import lance
import pyarrow as pa
import pyarrow.compute as pc
from deltalake import DeltaTable
from pyiceberg import expressions

COMPARISONS = {
    "=": operator.eq,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "<>": operator.ne,
}
_ICEBERG_TESTS = {
    "=": expressions.EqualTo,
    "<": expressions.LessThan,
    "<=": expressions.LessThanOrEqual,
    ">": expressions.GreaterThan,
    ">=": expressions.GreaterThanOrEqual,
    "<>": expressions.NotEqualTo,
    "IS NULL": expressions.IsNull,
    "IS NOT NULL": expressions.NotNull,
}


@cache
def _database():
    """The extensions come from their packages' files, so that nothing is downloaded."""
    offline = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}
    connection = duckdb.connect(config={**offline, "threads": 1})
    for name in ("avro", "delta", "iceberg", "lance"):
        folder = files(f"duckdb_extension_{name}") / f"extensions/v{duckdb.__version__}"
        connection.execute(f"LOAD '{folder / name}.duckdb_extension'")
    connection.execute("SET GLOBAL TimeZone = 'UTC'")
    return connection


def duck():
    """A new connection, since one keeps the version of a Lance dataset that it first read."""
    return _database().cursor()


def arrow_filter(column, op, value):
    field = pc.field(*column.split("."))
    if op in COMPARISONS:
        return COMPARISONS[op](field, value)
    return field.is_null() if op == "IS NULL" else field.is_valid()


def sql_filter(column, op, value):
    """For DuckDB, with the value as text, which it converts to the column's type."""
    if op not in COMPARISONS:
        return f"{column} {op}"
    if pa.types.is_binary(value.type):
        return f"{column} {op} from_hex('{value.as_py().hex()}')"
    is_decimal = pa.types.is_decimal(value.type)
    text = f"{value.as_py():f}" if is_decimal else value.cast(pa.string()).as_py()
    return f"{column} {op} '" + text.replace("'", "''") + "'"


def duckdb_table(lake):
    """The lake, as DuckDB names it after FROM."""
    if (lake.path / "_delta_log").exists():
        return f"delta_scan('{lake.path}')"
    if (lake.path / "_versions").exists():
        return f"'{lake.path}'"
    with lake.opened() as table:
        return f"iceberg_scan('{table.metadata_location.removeprefix('file://')}')"


def own_reader(lake):
    """Return a function that filters the lake with its own library's default reader."""
    if (lake.path / "_delta_log").exists():
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            dataset = DeltaTable(lake.path).to_pyarrow_dataset()
        return lambda *test: dataset.to_table(["k"], arrow_filter(*test))["k"].to_pylist()
    if (lake.path / "_versions").exists():
        dataset = lance.dataset(lake.path)
        return lambda *test: dataset.to_table(["k"], arrow_filter(*test))["k"].to_pylist()
    with lake.opened() as table:

        def read(column, op, value):
            condition = _ICEBERG_TESTS[op](column, *([value.as_py()] if op in COMPARISONS else []))
            return table.scan(condition, ("k",)).to_arrow()["k"].to_pylist()

        return read
