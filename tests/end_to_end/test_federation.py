"""Queries over tables that are spread across every kind of source."""

from decimal import Decimal
from importlib.resources import files

import duckdb
import lance
import pytest

from tests.kit.databases import MysqlDatabase, PostgresDatabase, SqliteDatabase
from tests.kit.project import Project


@pytest.mark.every_case
def test_one_job_joins_four_sources_and_commits_to_each_destination(project):
    databases = [
        PostgresDatabase(project, "pg"),
        MysqlDatabase(project, "my"),
        SqliteDatabase(project, "lite"),
    ]
    for database in databases:
        database.run("CREATE TABLE t (id BIGINT, word VARCHAR(9))")
        database.insert("t", [(1, database.name), (2, "no"), (3, None)])
        database.run("CREATE TABLE result (id BIGINT, words VARCHAR(99))")
    project.file("c.csv", "id,word\n1,csv\n3,é\n")
    lake = project.lake()
    joins = " ".join(f"JOIN {d.table()} AS {d.name}_t ON {d.name}_t.id = c.id" for d in databases)
    query = f"SELECT concat_ws(' ', pg_t.word, my_t.word, lite_t.word, c.word) AS words, c.id FROM c {joins}"
    for name, table in {"lake": "lake", **{d.name: d.table("result") for d in databases}}.items():
        project.job(name, query, table)
    server = project.serve()

    runs = [server.run(name) for name in ("lake", "pg", "my", "lite")]

    assert [(run["error"], run["rows_written"]) for run in runs] == [(None, 2)] * 4
    wanted = [(1, "pg my lite csv"), (3, "é")]
    assert [database.run("SELECT * FROM result ORDER BY id") for database in databases] == [
        wanted
    ] * 3
    assert (
        sorted((row["id"], row["words"]) for row in lance.dataset(lake).to_table().to_pylist())
        == wanted
    )


@pytest.fixture(scope="module")
def tpch(tmp_path_factory):
    """DuckDB with all the tables, and a project that has each in another place."""
    extension = (
        files("duckdb_extension_tpch") / f"extensions/v{duckdb.__version__}/tpch.duckdb_extension"
    )
    with duckdb.connect() as peer, Project(tmp_path_factory.mktemp("tpch")) as project:
        peer.execute(f"LOAD '{extension}'; CALL dbgen(sf = 0.01)")
        pg, my, lite = (
            PostgresDatabase(project, "pg"),
            MysqlDatabase(project, "my"),
            SqliteDatabase(project, "lite"),
        )
        homes = {
            "lineitem": pg,
            "part": pg,
            "orders": my,
            "partsupp": my,
            "customer": lite,
            "supplier": lite,
        }
        for table, home in homes.items():
            columns = (
                f"{name} {kind.replace('VARCHAR', 'TEXT')}"
                for name, kind, *_ in peer.sql(f"DESCRIBE {table}").fetchall()
            )
            home.run(f"CREATE TABLE {table} ({', '.join(columns)})")
            project.write(home.table(table), peer.sql(f"FROM {table}").to_arrow_table())
            if home is lite:
                project.source(table, "sqlite", "lite.db", options={"table": table})
            else:
                home.declare(table, table=table)
        for table, kind in (("nation", "csv"), ("region", "parquet")):
            peer.execute(f"COPY {table} TO '{project.source(table, kind, f'{table}.{kind}')}'")
        yield peer, project


@pytest.mark.parametrize("number", range(1, 23))
def test_tpch_gives_duckdbs_answers(tpch, number):
    peer, project = tpch
    [(query,)] = peer.sql(f"SELECT query FROM tpch_queries() WHERE query_nr = {number}").fetchall()

    ours, theirs = project.rows(query), peer.sql(query).fetchall()

    def near(cell):
        # DataFusion keeps six decimals of an average of decimals, where DuckDB gives a float.
        return pytest.approx(float(cell), abs=1e-6) if isinstance(cell, Decimal | float) else cell

    plain = [[float(cell) if isinstance(cell, Decimal) else cell for cell in row] for row in ours]
    assert plain == [list(map(near, row)) for row in theirs]
