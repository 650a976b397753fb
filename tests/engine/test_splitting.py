"""The parts of a split query give the rows of the whole, or it runs as one task and says why."""

import pickle
import shutil
import uuid
from collections import Counter
from contextlib import closing, contextmanager
from datetime import date, datetime, timedelta
from decimal import Decimal

import lance
import orjson
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from datafusion import SessionConfig, SessionContext

from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.specs import QuerySpec
from skardi.engine import distributive
from skardi.engine.parameters import bind
from skardi.engine.query import Query
from skardi.runtime.setup import Workbench
from skardi.sources.balance import balanced
from skardi.system.scope import ScanScope
from skardi.system.stop import Stop
from tests.kit.databases import DATABASES, PostgresDatabase, SqliteDatabase
from tests.kit.project import Project
from tests.kit.waiting import until

EVENTS = pa.table(
    {
        "id": range(-20, 100),
        "k": [None if n % 7 == 0 else n % 5 for n in range(120)],
        "s": [f"s{n % 11}" for n in range(120)],
    }
)
CHUNKS = [EVENTS.slice(start, 20) for start in range(0, 120, 20)]


def parquet(project):
    pq.write_table(EVENTS, project.source("t", "parquet", "t.parquet"), row_group_size=10)


def folder(project, kind):
    path = project.source("t", kind, "t")
    path.mkdir()
    return path


def hive(project):
    root = folder(project, "parquet")
    for number, chunk in enumerate(CHUNKS):
        (root / f"day={number}").mkdir()
        pq.write_table(chunk, root / f"day={number}" / "a.parquet", row_group_size=7)


def unlike_parquet(project):
    root = folder(project, "parquet")
    for number, chunk in enumerate(CHUNKS):
        kept = chunk.drop_columns("s") if number == 2 else chunk
        pq.write_table(kept, root / f"{number}.parquet", row_group_size=7)


def csv(project):
    root = folder(project, "csv")
    for number, chunk in enumerate(CHUNKS):
        pyarrow.csv.write_csv(chunk, root / f"{number}.csv")


def json(project):
    root = folder(project, "json")
    for number, chunk in enumerate(CHUNKS):
        (root / f"{number}.jsonl").write_bytes(b"\n".join(map(orjson.dumps, chunk.to_pylist())))


def lake(project):
    lance.write_dataset(EVENTS, project.lake("t"), max_rows_per_file=15).delete("id % 9 = 0")


def fill(database, key="PRIMARY KEY"):
    database.run(f"CREATE TABLE t (id BIGINT {key}, k BIGINT, s VARCHAR(9))")
    database.insert("t", [list(row.values()) for row in EVENTS.to_pylist()])
    return database.table()


FILES = {
    parquet: "row groups",
    hive: "row groups",
    unlike_parquet: "row groups",
    csv: "files",
    json: "files",
    lake: "fragments",
}


class Tasks:
    """A query, split on the project's workbench and run on another."""

    def __init__(self, project, sql, **given):
        self.project, self.sql, self.engine = project, sql, project.bench.uncached_engine
        self.query = Query(QuerySpec("q", "", sql))
        self.arguments = bind(self.engine.parameters(self.query), given, takes_arrays=True)
        self.elsewhere = Workbench(project.bench.setup)

    def split(self, count=3):
        return self.engine.split(self.query, self.arguments, count, Stop())

    def table(self, part=None):
        engine, query = self.elsewhere.uncached_engine, Query(QuerySpec("q", "", self.sql))
        with engine.run(
            query, self.arguments, ScanScope(Stop()), pickle.loads(pickle.dumps(part))
        ) as rows:
            return pa.Table.from_batches(rows.batches, rows.schema)

    def rows(self, *parts):
        return Counter(repr(row) for part in parts for row in self.table(part).to_pylist())

    def agree(self):
        """The explanation, once the parts have given the rows of the whole."""
        whole = self.table()
        with self.split() as split:
            assert 2 <= len(split.parts) <= 3, (self.sql, split.explanation)
            assert split.schema == whole.schema
            assert self.rows(*split.parts) == Counter(map(repr, whole.to_pylist())), self.sql
        return split.explanation

    def reason(self, count=3):
        with self.split(count) as split:
            assert split.parts == ()
            return split.explanation


@contextmanager
def source_error(words):
    with pytest.raises(SkardiError, match=words) as caught:
        yield
    assert caught.value.error_type is ErrorType.DATA_SOURCE_ERROR


def with_small_table(project):
    project.file("u.csv", "k,name\n1,one\n1,uno\n2,two\n9,nine\n")


@pytest.fixture(scope="module")
def events(tmp_path_factory):
    with Project(tmp_path_factory.mktemp("events")) as project:
        parquet(project)
        with_small_table(project)
        yield project


def assert_source_splits(project, monkeypatch, table):
    with_small_table(project)
    # More tests than a database is sent, so that it gets no filter but the range.
    many = " OR ".join(
        f"({' OR '.join(f'(id = {n + m} AND k > 0)' for m in range(11))})"
        for n in range(0, 110, 11)
    )
    explanations = {
        Tasks(project, sql).agree()
        for sql in (
            f"SELECT * FROM {table}",
            f"SELECT 1 AS one FROM {table}",
            f"SELECT s FROM {table} WHERE id >= 9 AND id < 71 AND (k IS NULL OR s > 's3')",
            f"SELECT id FROM {table} WHERE {many}",
            f"SELECT id, name FROM {table} x LEFT JOIN u ON x.k = u.k",
        )
    }
    monkeypatch.setenv("SKARDI_PUSHDOWN", "off")
    assert explanations == {Tasks(project, f"SELECT s FROM {table} WHERE id > {{n}}", n=5).agree()}
    return explanations.pop()


@pytest.mark.parametrize("make", FILES)
def test_the_parts_of_files_give_the_whole(project, monkeypatch, make):
    make(project)

    assert assert_source_splits(project, monkeypatch, "t") == f"'t' by {FILES[make]}"


def test_the_parts_of_a_database_table_give_the_whole(project, monkeypatch, database):
    table = fill(database)
    key = "rowid" if isinstance(database, SqliteDatabase) else '"id"'

    assert assert_source_splits(project, monkeypatch, table) == f"'{table}' by ranges of {key}"


@pytest.mark.parametrize(
    "sql",
    [
        "WITH x AS (SELECT id * 2 AS n FROM t WHERE k > 1) SELECT n FROM x WHERE n <> 8",
        "SELECT id, unnest([k, id]) AS n FROM t",
        "SELECT id, name FROM u JOIN t ON t.k = u.k",
        "SELECT id, name FROM t, u",
        "SELECT id, name FROM u RIGHT JOIN t ON t.k = u.k",
        "SELECT id FROM t WHERE k IN (SELECT k FROM u)",
        "SELECT id FROM t WHERE k NOT IN (SELECT k FROM u)",
        "SELECT id FROM t WHERE k NOT IN (SELECT nullif(k, 9) FROM u)",
        "SELECT id FROM t WHERE NOT EXISTS (SELECT 1 FROM u WHERE u.k = t.k)",
        "SELECT id FROM t WHERE id < 0 OR k IN (SELECT k FROM u)",
        "SELECT id FROM t WHERE id > (SELECT max(k) FROM u)",
        "SELECT id, (SELECT count(*) FROM u WHERE u.k = t.k) AS n FROM t",
        "SELECT id, n FROM t JOIN (SELECT k, sum(k) AS n FROM u GROUP BY k) x ON t.k = x.k",
        "SELECT id FROM t JOIN (SELECT k FROM u UNION SELECT 3) x ON t.k = x.k",
        "SELECT id, value FROM t, generate_series(1, 2)",
        "SELECT id, length(uuid()) AS today, 'now()' AS s FROM t JOIN u ON t.k = u.k",
    ],
)
def test_a_plan_that_treats_each_row_alone_is_split(events, sql):
    assert Tasks(events, sql).agree() == "'t' by row groups"


BESIDE = "SELECT id FROM t JOIN ({}) x ON t.k = x.k".format


@pytest.mark.parametrize(
    ("sql", "reason"),
    [
        ("SELECT count(*) FROM t", "it has an aggregate"),
        ("SELECT DISTINCT k FROM t", "a DISTINCT"),
        ("SELECT id FROM t LIMIT 5", "it has a LIMIT, which needs all the rows"),
        ("SELECT id FROM t OFFSET 5", "a LIMIT"),
        ("SELECT id FROM (SELECT id FROM t ORDER BY s LIMIT 5) WHERE id > 0", "a LIMIT"),
        ("SELECT id FROM t ORDER BY id", "an ORDER BY"),
        ("SELECT row_number() OVER () FROM t", "a window function"),
        ("SELECT k FROM t UNION ALL SELECT k FROM u", "a UNION"),
        ("SELECT k FROM t EXCEPT ALL SELECT k FROM u", "needs all the rows"),
        (
            "WITH RECURSIVE r AS (SELECT id FROM t UNION ALL SELECT id + 50 FROM r WHERE id < 9) "
            "SELECT id FROM r",
            "a recursive CTE",
        ),
        ("SELECT a.id FROM t a JOIN t b ON a.id = b.k", "reads 't' more than once"),
        ("SELECT id FROM t WHERE id = (SELECT max(id) FROM t)", "reads 't' more than once"),
        ("SELECT name, (SELECT max(id) FROM t) FROM u", "reads 't' in a subquery"),
        ("SELECT id FROM t FULL JOIN u ON t.k = u.k", "a full join"),
        ("SELECT id FROM u LEFT JOIN t ON t.k = u.k", "'t' is on the side of an outer join"),
        ("SELECT id FROM t RIGHT JOIN u ON t.k = u.k", "'t' is on the side of an outer join"),
        ("SELECT name FROM u WHERE k IN (SELECT k FROM t)", "side of an IN or an EXISTS"),
        ("SELECT name FROM u WHERE k NOT IN (SELECT k FROM t)", "side of an IN or an EXISTS"),
        ("SELECT id, NOW() FROM t", "it uses now()"),
        ("SELECT id FROM t WHERE current_date > '2020-01-01'", "it uses current_date"),
        ("SELECT input_file_name() FROM t", "needs whole files"),
        (BESIDE("SELECT k FROM u LIMIT 2"), "beside 't' it has a LIMIT"),
        (BESIDE("SELECT k FROM u ORDER BY k LIMIT 1"), "beside 't' it has a LIMIT"),
        (BESIDE("SELECT k FROM u WHERE random() < 0.5"), "beside 't' it has a random value"),
        (BESIDE("SELECT row_number() OVER () AS k FROM u"), "beside 't' it has a window"),
        (BESIDE("SELECT first_value(k) AS k FROM u"), "beside 't' it has an aggregate"),
        (BESIDE("SELECT sum(k / 3.0) AS k FROM u"), "beside 't' it has an aggregate"),
        ("SELECT id FROM t WHERE k = (SELECT k FROM u LIMIT 1)", "beside 't' it has a LIMIT"),
        ("SELECT id FROM t WHERE k > (SELECT random())", "beside 't' it has a random value"),
        ("SELECT id FROM t WHERE false", "it needs no row of 't'"),
        ("SELECT * FROM u", "'u' is a single text file"),
        ("SELECT 1", "it reads no table"),
    ],
)
def test_any_other_runs_as_one_task_and_says_why(events, sql, reason):
    assert reason in Tasks(events, sql).reason()


def test_one_task_is_no_split(events):
    assert Tasks(events, "SELECT * FROM t").reason(count=1) == "one task was asked for"


def test_every_function_that_datafusion_calls_changeable_is_known():
    context = SessionContext(SessionConfig().with_information_schema(True))
    sql = "SELECT routine_name FROM information_schema.routines WHERE NOT is_deterministic"
    known = distributive.CLOCKS | distributive.RANDOM | distributive.POSITIONAL

    # These two are immutable. They are listed for being table functions as well.
    assert set(context.sql(sql).to_pydict()["routine_name"]) - known == {"generate_series", "range"}


def test_a_parameters_value_is_in_no_explanation_and_no_part(events):
    sql = "SELECT id FROM t WHERE k > (SELECT max(k) FROM u WHERE name <> {name})"

    assert "hush" not in Tasks(events, sql, name="a\nhush: b").reason()
    with Tasks(events, sql, name="hush").split() as split:
        assert split.parts
        assert b"hush" not in pickle.dumps(split)


def test_a_task_refuses_a_plan_that_the_real_values_make_unsplittable(events):
    sql = "SELECT repeat(s, 2) AS s FROM t UNION ALL SELECT name FROM u WHERE {n} > 5"
    tasks = Tasks(events, sql, n=5000)

    with tasks.split() as split, pytest.raises(SkardiError, match="as a task plans it, it has a U"):
        tasks.table(split.parts[0])


def test_a_plan_that_the_real_values_leave_empty_gives_no_rows(events):
    tasks = Tasks(events, "SELECT repeat(s, 2) AS s FROM t WHERE {n} < 5", n=5000)

    assert tasks.agree() == "'t' by row groups"


def test_parts_are_in_order_and_of_like_size(events):
    tasks = Tasks(events, "SELECT id FROM t")

    with tasks.split(4) as split:
        found = [sorted(tasks.table(part)["id"].to_pylist()) for part in split.parts]

    assert found == [list(range(start, start + 30)) for start in (-20, 10, 40, 70)]
    assert balanced([90, 10, 30, 50], 2) == (range(1), range(1, 4))
    assert balanced([0, 0], 9) == (range(1), range(1, 2))


VARIED = {
    "Odd name": ["é", None],
    "large": pa.array(["a", None], pa.large_string()),
    "bytes": [b"\xff", None],
    "coded": pa.array(["a", "b"]).dictionary_encode(),
    "zoned": pa.array([1, 10**9], pa.timestamp("s", "Europe/Paris")),
    "naive": [datetime(2026, 1, 1), datetime(1, 1, 1)],
    "day": [date(2026, 1, 1), None],
    "day64": pa.array([date(2026, 1, 1), None], pa.date64()),
    "clock": pa.array([1, None], pa.time32("s")),
    "span": [timedelta(seconds=1), None],
    "money": [Decimal("1.10"), None],
    "huge": pa.array([2**64 - 1, 0], pa.uint64()),
    "real": [float("nan"), -0.0],
    "items": [["a", None], None],
    "vector": pa.array([[1, 2], [3, 4]], pa.list_(pa.float32(), 2)),
    "nested": [{"a": "x", "b": [1]}, None],
    "nothing": [None, None],
}
ONLY_IN_PARQUET = {
    "a.b": [1, 2],
    "pairs": pa.array([[("a", 1)], None], pa.map_(pa.string(), pa.int8())),
    "uuid": pa.array([uuid.UUID(int=1).bytes, None], pa.uuid()),
    "json": pa.array(["{}", None], pa.json_()),
}


@pytest.mark.parametrize("options", [{}, {"store_schema": False}, {"flavor": "spark"}])
def test_a_part_of_parquet_has_the_values_that_datafusion_reads(project, options):
    table = pa.table(VARIED | ONLY_IN_PARQUET)
    pq.write_table(table, project.source("t", "parquet", "t.parquet"), row_group_size=1, **options)

    assert Tasks(project, "SELECT * FROM t").agree() == "'t' by row groups"


def test_a_part_of_lance_has_the_values_that_datafusion_reads(project):
    lance.write_dataset(pa.table(VARIED), project.lake("t"), max_rows_per_file=1)

    for columns in ("*", 'nested, "Odd name"'):
        assert Tasks(project, f"SELECT {columns} FROM t").agree() == "'t' by fragments"


def test_row_groups_are_skipped_only_if_no_row_can_pass(project):
    pq.write_table(pa.table(VARIED), project.source("t", "parquet", "t.parquet"), row_group_size=1)

    for where in (
        "huge > 1",
        '"real" <= 0.0',
        "day = '2026-01-01'",
        "zoned <= '2001-09-09T01:46:40Z'",
        "naive >= '2026-01-01'",
        "large NOT IN ('b', 'c', 'd', 'e')",
        "large IS NULL",
    ):
        tasks = Tasks(project, f"SELECT huge FROM t WHERE {where}")
        assert tasks.agree()
        assert tasks.rows(None)


def test_a_part_keeps_the_nan_that_statistics_leave_out(project):
    table = pa.table({"x": [0.5, float("nan"), 0.5, 2.0]})
    pq.write_table(table, project.source("t", "parquet", "t.parquet"), row_group_size=2)
    tasks = Tasks(project, "SELECT x FROM t WHERE x > 1.0")

    with tasks.split() as split:
        assert tasks.rows(*split.parts) == {"{'x': nan}": 1, "{'x': 2.0}": 1}


@pytest.mark.parametrize("where", ["day = 5", "id >= 80"])
def test_a_part_reads_no_row_group_that_its_filter_rules_out(project, where):
    hive(project)
    with (project.path / "t" / "day=0" / "a.parquet").open("r+b") as spoilt:
        spoilt.write(b"PAR1" + b"\xff" * 100)
    tasks = Tasks(project, f"SELECT id FROM t WHERE {where}")

    with tasks.split() as split:
        assert tasks.rows(*split.parts).total() == 20


def test_an_input_of_one_unit_is_not_split(project):
    pq.write_table(EVENTS, project.source("p", "parquet", "p.parquet"))
    lance.write_dataset(EVENTS, project.lake())

    assert Tasks(project, "SELECT * FROM p").reason() == "'p' has fewer than two row groups"
    assert Tasks(project, "SELECT * FROM lake").reason() == "'lake' has fewer than two fragments"


def test_a_view_or_too_few_keys_are_not_split(project, database):
    table = fill(database)
    database.run("CREATE VIEW v AS SELECT k FROM t LIMIT 2")
    database.run("CREATE TABLE e (id BIGINT PRIMARY KEY)")
    view, empty = database.table("v"), database.table("e")

    assert Tasks(project, f"SELECT id FROM {table}, {view}").reason() == f"'{view}' is a view"
    assert Tasks(project, f"SELECT * FROM {empty}").reason() == f"'{empty}' has too few keys"


def test_a_key_that_may_be_null_is_no_key(project, remote):
    table = fill(remote, key="UNIQUE")

    assert Tasks(project, f"SELECT * FROM {table}").reason() == f"'{table}' has no integer key"


def test_a_key_of_several_columns_is_split_by_its_first(project, database):
    suffix = "WITHOUT ROWID" if isinstance(database, SqliteDatabase) else ""
    database.run(f"CREATE TABLE t (line INT, id BIGINT, PRIMARY KEY (id, line)) {suffix}")
    database.insert("t", [[line, n] for line in (1, 2) for n in (-(2**63), -1, 0, 2**63 - 1)])

    assert Tasks(project, f"SELECT * FROM {database.table()}").agree().endswith('ranges of "id"')


def test_a_column_named_rowid_is_not_taken_for_it(project, either_driver):
    project.database("db", "CREATE TABLE t (RowId INT); INSERT INTO t VALUES (NULL), (1), (9)")

    assert Tasks(project, "SELECT * FROM db.t").agree() == "'db.t' by ranges of _rowid_"


def test_the_outer_ranges_are_open(project):
    database = DATABASES["mysql"](project)
    tasks = Tasks(project, f"SELECT id FROM {fill(database)}")

    with tasks.split() as split:
        database.insert("t", [[-999, 0, ""], [999, 0, ""]])
        assert tasks.rows(*split.parts).total() == 122


def test_tasks_see_one_version_of_each_lance_input(project):
    lake(project)
    small = project.lake("u")
    lance.write_dataset(pa.table({"k": [1]}), small)
    tasks = Tasks(project, "SELECT id FROM t JOIN u ON t.k = u.k")
    before = tasks.rows(None)

    with tasks.split() as split:
        lance.write_dataset(EVENTS, project.path / "t.lance", mode="overwrite")
        lance.write_dataset(pa.table({"k": [2]}), small, mode="append")
        assert tasks.rows(*split.parts) == before != tasks.rows(None)

        shutil.rmtree(small)
        lance.write_dataset(pa.table({"k": [3]}), small)
        with source_error("'u': it changed"):
            tasks.table(split.parts[0])


def test_tasks_see_one_snapshot_of_postgres(project):
    database = PostgresDatabase(project)
    fill(database)
    database.run("CREATE TABLE u AS SELECT 1 AS k")
    tasks = Tasks(project, "SELECT id FROM db.t JOIN db.u ON t.k = u.k")
    before = tasks.rows(None)

    with tasks.split() as split:
        database.run("UPDATE t SET id = 1000 - id; INSERT INTO u VALUES (2)")
        assert tasks.rows(*split.parts) == before != tasks.rows(None)
        with pytest.raises(Exception, match="could not obtain lock"):
            database.run("DO $$ BEGIN LOCK TABLE u NOWAIT; END $$")

    assert database.busy() == []
    with source_error("snapshot that the run reads is gone"):
        tasks.table(split.parts[0])


def test_nothing_is_held_for_one_task_or_after_a_failure(project):
    database = PostgresDatabase(project)
    fill(database)
    tasks, stop = Tasks(project, "SELECT * FROM db.t"), Stop()

    def fail():
        with tasks.engine.split(tasks.query, tasks.arguments, 2, stop):
            stop.request()
            raise KeyError

    with Tasks(project, "SELECT count(*) FROM db.t").split():
        assert database.busy() == []
    with pytest.raises(KeyError):
        fail()
    until(lambda: not database.busy(), 10)  # A failure may close the link, and get no reply.


@pytest.mark.parametrize("file", ["t/0.csv", "t/new.csv", "u.csv"])
def test_a_file_that_changes_fails_the_tasks_and_the_split(project, file):
    csv(project)
    with_small_table(project)
    tasks = Tasks(project, "SELECT id FROM t JOIN u ON t.k = u.k")
    block = tasks.split()
    split = block.__enter__()

    (project.path / file).write_text("id,k,s\n1,1,a\n")

    with source_error("changed while the run's tasks"):
        tasks.table(split.parts[-1])
    with source_error("changed while the run's tasks"):
        block.__exit__(None, None, None)


@pytest.mark.parametrize("journal", ["delete", "wal"])
def test_a_commit_to_sqlite_fails_the_split(project, either_driver, journal):
    database = SqliteDatabase(project)
    database.run(f"PRAGMA journal_mode = {journal}")
    tasks = Tasks(project, f"SELECT * FROM {fill(database)}")
    assert tasks.agree()

    with source_error("changed while the run's tasks"), tasks.split():
        # Through the same library, since two in one process would break each other's locks.
        file = tasks.engine.catalog.find(("db", "t")).source.file
        with closing(file.connect(writes=True)) as connection:
            connection.change("UPDATE t SET k = 9 WHERE id = 1")
