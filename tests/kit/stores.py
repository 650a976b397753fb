"""Each kind of source, filled with given rows by a client that is not Skardi.

An entry names a function `load(project, name, table)`. It makes the source `name` hold exactly the
rows of that Arrow table, whose first column, `id`, is a key. Called again, it replaces them.
"""

from functools import partial
from pkgutil import resolve_name

import lance
import pyarrow as pa
import pyarrow.parquet as pq

from tests.kit.databases import DATABASES

STORES = {
    "parquet": "tests.kit.stores:load_parquet",
    "lance": "tests.kit.stores:load_lance",
    **dict.fromkeys(DATABASES, "tests.kit.stores:load_sql"),
    "seekdb": "tests.kit.seekdb:load",
    "mongo": "tests.kit.mongo:load",
    "redis": "tests.kit.redis:load",
    "iceberg": "tests.kit.iceberg:load",
    "delta": "tests.kit.delta:load",
    "s3_parquet": "tests.kit.s3:load_parquet",
    "s3_lance": "tests.kit.s3:load_lance",
}
TEXT_ONLY = ("redis",)

_DECLARED = {
    pa.int64(): "BIGINT",
    pa.string(): "VARCHAR(200)",
    pa.float64(): "DOUBLE PRECISION",
    pa.bool_(): "BOOLEAN",
}


def load(kind, project, name, table):
    loader = resolve_name(STORES[kind])
    (partial(loader, DATABASES[kind]) if kind in DATABASES else loader)(project, name, table)


def load_parquet(project, name, table):
    pq.write_table(table, project.source(name, "parquet", f"{name}.parquet"), row_group_size=1000)


def load_lance(project, name, table):
    path = project.lake(name)
    lance.write_dataset(table, path, mode="overwrite" if path.exists() else "create")


def load_sql(make, project, name, table):
    """Into the table `t` of a database of `tests.kit.databases`."""
    made = vars(project).setdefault("databases", {})
    database = made[name] = made.get(name) or make(project, name)
    columns = ", ".join(f"{field.name} {_DECLARED[field.type]}" for field in table.schema)
    database.run("DROP TABLE IF EXISTS t")
    database.run(f"CREATE TABLE t ({columns}, PRIMARY KEY (id))")
    if table.num_rows:
        database.insert("t", [tuple(row.values()) for row in table.to_pylist()])
    keys = {**project._sources[name], "hierarchy_level": "table"}
    keys["options"] = {**keys.get("options", {}), "table": "t"}
    project.source(keys.pop("name"), keys.pop("type"), **keys)
