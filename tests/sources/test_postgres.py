from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import datetime
from decimal import Decimal

import pyarrow as pa
import pytest

from skardi.columns.scans import Scan
from skardi.domain.decisions import Landed
from skardi.domain.errors import SkardiError
from skardi.system.scope import ScanScope
from skardi.system.stop import Stop
from tests.kit import servers
from tests.kit.databases import PostgresDatabase
from tests.kit.waiting import until

UUID = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"


@pytest.fixture
def db(project):
    return PostgresDatabase(project)


def test_a_bare_numeric_keeps_its_fractions(project, db):
    db.run("CREATE TABLE t (n numeric); INSERT INTO t VALUES (7), (0.125), (2.75)")

    assert project.rows("SELECT sum(n), sum(n * n) FROM db.t") == [
        (Decimal("9.875"), Decimal("56.578125"))
    ]


@pytest.mark.parametrize(
    ("literal", "value"),
    [
        ("timestamp '3000-06-01'", datetime(3000, 6, 1)),
        ("timestamp '2026-05-05 09:00'", datetime(2026, 5, 5, 9)),
        (f"uuid '{UUID.upper()}'", UUID),
        ("""jsonb '{"n": 9007199254740993}'""", '{"n": 9007199254740993}'),
        ("1::numeric / 3", Decimal("0.33333333333333333333")),
        ("1e30::numeric + 1e-30", Decimal("1" + "0" * 30 + "." + "0" * 29 + "1")),
        ("'sad'::mood", "sad"),
        ("ARRAY['sad'::mood, NULL]", ["sad", None]),
        ("5::positive", 5),
        ("'a'::char(3)", "a  "),
        ("E'\\\\.'", "\\."),
        ("chr(65279) || 'x'", "\ufeffx"),
        ("point(1, 2)", "(1,2)"),
        ("ROW(1, 'a b')::pair", '(1,"a b")'),
        ("ARRAY[inet '10.0.0.1']", "{10.0.0.1}"),
        ("interval '1 year -2 days 03:00:00.5'", pa.MonthDayNano([12, -2, 10_800_500_000_000])),
    ],
)
def test_a_value_is_read_exactly(project, db, monkeypatch, literal, value):
    monkeypatch.setenv("TZ", "Asia/Tokyo")
    db.run(
        "CREATE TYPE mood AS ENUM ('sad'); CREATE DOMAIN positive AS int; CREATE TYPE pair AS (a int, b text)"
    )
    db.run(f"CREATE TABLE t AS SELECT {literal} AS v UNION ALL SELECT NULL")

    assert project.rows("SELECT v FROM db.t") == [(value,), (None,)]


@pytest.mark.parametrize(
    ("literal", "shown"),
    [
        ("numeric 'NaN'", "NaN"),
        ("timestamptz 'infinity'", "infinity"),
        ("date '0044-03-15 BC'", "BC"),
        ("ARRAY[[1, 2], [3, 4]]", "{{1,2},{3,4}}"),
    ],
)
def test_a_value_that_arrow_lacks_is_an_error_that_blocks_no_other_column(
    project, db, literal, shown
):
    db.run(f"CREATE TABLE t AS SELECT {literal} AS v, 1 AS id")

    with pytest.raises(SkardiError, match="column 'v'") as refusal:
        project.rows("SELECT * FROM db.t")

    assert shown in refusal.value.message
    assert (
        project.rows("SELECT id FROM db.t") == project.rows("SELECT count(*) FROM db.t") == [(1,)]
    )


def test_a_bare_numeric_that_grows_finer_late_is_an_error_until_its_scale_is_set(project, db):
    db.run(
        "CREATE TABLE t AS SELECT 1::numeric AS n FROM generate_series(1, 1000); INSERT INTO t VALUES (1e-12)"
    )
    with pytest.raises(SkardiError, match="`numeric_scale`"):
        project.rows("SELECT sum(n) FROM db.t")

    db.declare(numeric_scale=12)

    assert project.rows("SELECT sum(n) FROM db.t") == [(Decimal("1000.000000000001"),)]


def test_a_numeric_too_large_for_the_type_it_is_read_as_does_not_wrap_around(project, db):
    db.run("CREATE TABLE t AS SELECT 1::numeric AS n FROM generate_series(1, 1000)")
    db.run("INSERT INTO t VALUES (7e29)")

    with pytest.raises(SkardiError, match="column 'n': '7000"):
        project.rows("SELECT n FROM db.t")


def test_all_scans_of_one_query_see_one_snapshot(project, db):
    db.run("CREATE TABLE t AS SELECT 1 AS n")
    db.declare("same", table="t")
    tables = [project.bench.engine.catalog.find(name).table for name in (("db", "t"), ("same",))]

    with closing(ScanScope(Stop())) as scope:
        for table in tables * 2:
            assert sum(batch.num_rows for batch in table.scan(Scan(("n",)), scope)) == 1
            db.run("INSERT INTO t VALUES (2)")


@pytest.mark.parametrize(
    ("declared", "values", "problem"),
    [
        ("text", ["a\0b"], "U\\+0000"),
        ("varchar(2)", ["ab "], "too long"),
        ("timestamp(0)", [datetime(2026, 1, 1, microsecond=500)], "finer than"),
        ("timestamp", pa.array([1], pa.timestamp("ns")), "00.000000001"),
        ("bigint", pa.array([2**64 - 2], pa.uint64()), "18446744073709551614"),
        ("name", ["é" * 40], "63 bytes"),
        ("interval day", [pa.MonthDayNano([0, 1, 1000])], "finer than"),
        ("uuid", ["nonsense"], "nonsense"),
    ],
)
def test_a_value_that_would_change_is_an_error_that_names_its_column(
    project, db, declared, values, problem
):
    db.run(f"CREATE TABLE t (v {declared})")

    with pytest.raises(SkardiError, match=f"column '?v.*{problem}") as refusal:
        project.write("db.t", pa.table({"v": values}))

    assert refusal.value.error_type == "inexact_value"
    assert db.run("SELECT * FROM t") == []


@pytest.mark.parametrize("has_policies", [False, True])
def test_columns_land_by_name_and_the_rest_get_their_defaults(project, db, has_policies):
    db.run(
        """CREATE TABLE t (a serial, b int GENERATED ALWAYS AS IDENTITY, price numeric(9, 3),
           note text, twice numeric GENERATED ALWAYS AS (price * 2) STORED)"""
        + "; ALTER TABLE t ENABLE ROW LEVEL SECURITY" * has_policies
    )

    project.write("db.t", pa.table({"note": ["\\."], "price": [Decimal("12.345")]}))

    assert db.run("SELECT a, b, price::text, note, twice::text FROM t") == [
        (1, 1, "12.345", "\\.", "24.690")
    ]


def test_a_deferred_constraint_and_a_trigger_that_drops_rows_fail_the_write(project, db):
    db.run(
        """CREATE TABLE t (n bigint UNIQUE DEFERRABLE INITIALLY DEFERRED); CREATE TABLE u (n bigint);
           CREATE FUNCTION drop_it() RETURNS trigger AS 'BEGIN RETURN NULL; END' LANGUAGE plpgsql;
           CREATE TRIGGER g BEFORE INSERT ON u FOR EACH ROW EXECUTE FUNCTION drop_it()"""
    )

    for table in "tu":
        with pytest.raises(SkardiError) as refusal:
            project.write(f"db.{table}", pa.table({"n": [1, 1]}))
        assert refusal.value.error_type == "constraint_violation"


def test_an_ordinary_login_has_receipts(project, db):
    role = f"r{db.database}"
    db.run(
        f"CREATE TABLE t (n numeric); CREATE ROLE {role} LOGIN PASSWORD 'x'; GRANT INSERT ON t TO {role}"
    )
    url = f"postgres://{role}:x@127.0.0.1:{db.server.port}/{db.database}"
    project.source(
        "t", "postgres", connection_string=url, access_mode="read_write", options={"table": "t"}
    )
    project.job("one", "SELECT 1 AS n", "t")

    run = project.run_here("one")

    assert run.status == "succeeded"
    assert project.sink("t").find(run.id, run.commit_started) == Landed()


def test_a_key_that_is_a_uuid_is_looked_up_by_its_index(project, db):
    db.run(f"CREATE TABLE t (id uuid PRIMARY KEY, n int); INSERT INTO t VALUES ('{UUID}', 1)")
    lookup = "SELECT n FROM db.t WHERE id = {id}"

    assert [project.rows(lookup, id=each) for each in (UUID, UUID.upper(), "x")] == [[(1,)], [], []]
    assert project.call("UPDATE db.t SET n = n + 1 WHERE id = {id}", id=UUID) == [(1,)]


def test_vectors_go_both_ways_also_as_cells(project):
    db = PostgresDatabase(project, server=servers.postgres_with_vectors())
    db.run("CREATE EXTENSION vector; CREATE TABLE t (id int PRIMARY KEY, v vector(2), free vector)")

    project.call("INSERT INTO db.t VALUES {rows}", rows=[[1, [0.1, 2], [1]], [2, None, [1, 2, 3]]])
    project.call("UPDATE db.t SET v = {v} WHERE id = 2", v=[3, 4])
    project.call("INSERT INTO db.t SELECT id + 2, v, NULL FROM db.t WHERE id = 1")

    assert db.run("SELECT v::text, free::text FROM t ORDER BY id") == (
        [("[0.1,2]", "[1]"), ("[3,4]", "[1,2,3]"), ("[0.1,2]", None)]
    )
    assert project.table("SELECT v FROM db.t").schema.types == [pa.list_(pa.float32(), 2)]
    assert project.rows(
        "SELECT id FROM db.t ORDER BY array_distance(v, {q}) LIMIT 1", q=[3, 3]
    ) == [(2,)]
    with pytest.raises(SkardiError, match="expected 2 dimensions"):
        project.call("INSERT INTO db.t (id, v) VALUES (9, {v})", v=[1])


def test_a_keyed_delete_needs_no_right_to_update(project, db):
    role = f"r{db.database}"
    db.run(
        f"""CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (1, 'x'), (2, 'y');
            CREATE ROLE {role} LOGIN PASSWORD 'x'; GRANT SELECT, DELETE ON t TO {role};
            ALTER TABLE t ENABLE ROW LEVEL SECURITY;
            CREATE POLICY s ON t FOR SELECT USING (true); CREATE POLICY d ON t FOR DELETE USING (true)"""
    )
    url = f"postgres://{role}:x@127.0.0.1:{db.server.port}/{db.database}"
    project.source(
        "t", "postgres", connection_string=url, access_mode="read_write", options={"table": "t"}
    )

    assert project.call("DELETE FROM t WHERE upper(v) = 'X'") == [(1,)]


def test_an_enum_is_looked_up_by_its_index_and_any_other_text_matches_nothing(project, db):
    db.run(
        """CREATE TYPE status AS ENUM ('open', 'paid'); CREATE DOMAIN wrapped AS status;
           CREATE TABLE t (id int, s status, w wrapped); CREATE INDEX by_status ON t (s);
           INSERT INTO t SELECT n, 'open', 'open' FROM generate_series(2, 5000) n;
           INSERT INTO t VALUES (1, 'paid', 'paid'); ANALYZE t"""
    )
    project.pipeline("find", "SELECT id FROM db.t WHERE s = {s} AND w = {s} LIMIT 5")
    server = project.serve(jobs=False)

    def found(status):
        return [row["id"] for row in server.post("/find/execute", {"s": status}).body["data"]]

    assert list(map(found, ["paid", "paid", "lost", "PAID", "paid"])) == [[1], [1], [], [], [1]]
    db.run("ALTER TYPE status RENAME VALUE 'paid' TO 'lost'")
    assert list(map(found, ["lost", "paid", "lost"])) == [[1], [], [1]]
    server.kill()  # A session reports its counts when it ends.
    until(lambda: db.run("SELECT 1 FROM pg_stat_user_indexes WHERE idx_scan >= 3"), 15)


def test_a_key_whose_not_null_is_not_valid_loses_no_rows(project):
    db = PostgresDatabase(project, server=servers.postgres_with_vectors())
    if int(db.run("SHOW server_version_num")[0][0]) < 180000:
        pytest.skip("needs PostgreSQL 18: .ci/servers installs it")
    db.run(
        """CREATE TABLE t (id int UNIQUE, n int);
           INSERT INTO t SELECT CASE WHEN n <= 1000 THEN n END, n FROM generate_series(1, 1050) n;
           ALTER TABLE t ADD CONSTRAINT later NOT NULL id NOT VALID"""
    )
    project.lake()
    project.job("copy", "SELECT * FROM db.t", execution={"partitions": 4})

    assert project.serve().run("copy")["rows_written"] == 1050
    with pytest.raises(SkardiError, match="no primary key"):  # It would miss the NULL keys.
        project.call("DELETE FROM db.t WHERE abs(n) > 0")


def test_a_query_that_a_standby_cancels_for_its_recovery_is_an_outage(project):
    db = PostgresDatabase(project, server=servers.Postgres(servers.postgres().binaries).start())
    db.run("CREATE TABLE t AS SELECT 1 AS n; CREATE VIEW v AS SELECT pg_sleep(60)::text FROM t")
    db.run("ALTER SYSTEM SET max_standby_streaming_delay = 0")
    standby = servers.PostgresCopy(db.server, "--write-recovery-conf").start()
    db.declare(port=standby.port)

    with ThreadPoolExecutor() as threads:
        reading = threads.submit(project.rows, "SELECT * FROM db.v")
        until(
            lambda: standby.run(None, "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep'")
        )
        db.run("TRUNCATE t")
    standby.stop()

    assert reading.exception().error_type == "data_source_error"
    assert "conflict with recovery" in reading.exception().message
