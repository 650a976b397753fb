"""Writes to Postgres tables that have rules, triggers, identities, grants or foreign children."""

from contextlib import closing

import pyarrow as pa
import pytest

from skardi.domain.errors import SkardiError
from skardi.system.stop import Stop
from tests.kit import servers
from tests.kit.databases import PostgresDatabase
from tests.kit.destinations import allow_every_mode

ROWS = "SELECT * FROM (VALUES (1, 'same'), (2, 'new'), (3, 'added')) AS r(id, v)"
LOADED = [(1, "same"), (2, "new"), (3, "added")]


@pytest.fixture
def db(project):
    database = PostgresDatabase(project)
    allow_every_mode(project, "db")
    return database


def upsert(project, query=ROWS, table="db.t"):
    project.job("merge", query, table, mode="upsert", merge_keys=["id"])
    return project.run_here("merge")


def refusal_of(call, *arguments):
    with pytest.raises(SkardiError) as refusal:
        call(*arguments)
    return refusal.value


def add_foreign_server(db):
    db.run(
        f"""CREATE EXTENSION postgres_fdw; CREATE TABLE far (id bigint, v text);
            CREATE SERVER s FOREIGN DATA WRAPPER postgres_fdw
                OPTIONS (sslmode 'disable', host '127.0.0.1',
                    port '{db.server.port}', dbname '{db.database}');
            CREATE USER MAPPING FOR skardi SERVER s OPTIONS (user 'skardi', password '{servers.PASSWORD}');
            CREATE FOREIGN TABLE f (id bigint, v text) SERVER s OPTIONS (table_name 'far')"""
    )


def test_a_foreign_partition_at_any_depth_is_refused_even_if_attached_during_the_write(project, db):
    add_foreign_server(db)
    db.run(
        """CREATE TABLE t (id bigint, v text) PARTITION BY RANGE (id);
           CREATE TABLE near PARTITION OF t FOR VALUES FROM (0) TO (10);
           CREATE TABLE mid PARTITION OF t FOR VALUES FROM (10) TO (20) PARTITION BY RANGE (id)"""
    )
    project.job("load", ROWS, "db.t")

    def batches():
        db.run("ALTER TABLE mid ATTACH PARTITION f FOR VALUES FROM (10) TO (20)")
        yield pa.record_batch({"id": [1, 11]})

    schema = pa.schema({"id": pa.int64()})
    with closing(project.sink("db.t").stage("run", schema, batches(), Stop())) as staged:
        refusals = [refusal_of(staged.prepare)]
    refusals += [refusal_of(project.run_here, "load"), refusal_of(project.call, "DELETE FROM db.t")]

    assert {each.error_type for each in refusals} == {"non_transactional_destination"}
    assert "partition 'f'" in refusals[1].message
    assert db.run("SELECT * FROM t") == []


def test_a_foreign_child_refuses_only_the_writes_that_reach_it(project, db):
    add_foreign_server(db)
    db.run("CREATE TABLE t (id bigint, v text); ALTER TABLE f INHERIT t")

    assert project.call("INSERT INTO db.t VALUES (1, 'x')") == [(1,)]
    for refusal in (refusal_of(upsert, project), refusal_of(project.call, "DELETE FROM db.t")):
        assert refusal.error_type == "non_transactional_destination"


def test_rules_apply_as_they_do_to_an_insert(project, db):
    db.run(
        """CREATE TABLE t (id bigint GENERATED ALWAYS AS IDENTITY, v text);
           CREATE TABLE seen (v text); CREATE TABLE aside (v text);
           CREATE RULE note AS ON INSERT TO t DO ALSO INSERT INTO seen VALUES (NEW.v);
           CREATE RULE divert AS ON INSERT TO t WHERE NEW.v = 'odd'
               DO INSTEAD INSERT INTO aside VALUES (NEW.v)"""
    )
    project.job("load", "SELECT 7 AS id, 'job' AS v", "db.t")

    assert project.call("INSERT INTO db.t (v) VALUES ('plain'), ('odd')") == [(1,)]
    assert project.run_here("load").status == "succeeded"

    assert db.run("SELECT * FROM t") == [(1, "plain"), (7, "job")]
    assert db.run("SELECT * FROM seen") == [("plain",), ("odd",), ("job",)]
    assert db.run("SELECT * FROM aside") == [("odd",)]
    assert "the rule 'divert'" in refusal_of(upsert, project).message


def test_a_pipeline_cannot_give_a_value_to_a_column_that_is_generated_always(project, db):
    db.run("CREATE TABLE t (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, v text)")

    assert (
        "GENERATED ALWAYS" in refusal_of(project.call, "INSERT INTO db.t VALUES (1, 'x')").message
    )

    assert project.call("INSERT INTO db.t (v) VALUES ('y')") == [(1,)]
    assert db.run("SELECT * FROM t") == [(1, "y")]


@pytest.mark.parametrize(
    ("declared", "mode"),
    [("bigint GENERATED ALWAYS AS IDENTITY", "append"), ("bigserial", "upsert")],
)
def test_a_job_that_loads_ids_says_how_to_move_the_sequence_on(project, db, caplog, declared, mode):
    db.run(f"CREATE TABLE t (id {declared} PRIMARY KEY, v text)")
    keys = {"merge_keys": ["id"]} if mode == "upsert" else {}
    project.job("load", ROWS, "db.t", mode=mode, **keys)

    assert project.run_here("load").status == "succeeded"

    [warning] = caplog.messages
    db.run(warning.partition("move it on with: ")[2])
    assert db.run("INSERT INTO t (v) VALUES ('next') RETURNING id") == [(4,)]
    db.run("DELETE FROM t")
    assert (project.run_here("load").status, caplog.messages) == ("succeeded", [warning])


def test_an_upsert_may_skip_an_unchanged_row_but_not_a_changed_one(project, db):
    db.run(
        """CREATE TABLE t (id bigint PRIMARY KEY, v text);
           INSERT INTO t VALUES (1, 'same'), (2, 'old');
           CREATE TRIGGER z BEFORE UPDATE ON t
               FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()"""
    )

    assert upsert(project).committed.rows_written == 3

    db.run(
        """CREATE FUNCTION veto() RETURNS trigger AS 'BEGIN RETURN NULL; END' LANGUAGE plpgsql;
           CREATE TRIGGER a BEFORE UPDATE ON t FOR EACH ROW EXECUTE FUNCTION veto()"""
    )
    assert "took 2 of 3 rows" in upsert(project, ROWS.replace("new", "newer")).error
    assert db.run("SELECT * FROM t ORDER BY id") == LOADED


def test_a_key_that_matches_two_rows_does_not_hide_a_row_that_a_trigger_drops(project, db):
    db.run(
        """CREATE TABLE t (id bigint, v text); INSERT INTO t VALUES (1, 'a'), (1, 'b'), (2, 'c');
           CREATE FUNCTION veto() RETURNS trigger AS 'BEGIN RETURN NULL; END' LANGUAGE plpgsql;
           CREATE TRIGGER a BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION veto()"""
    )

    assert "took 2 of 3 rows" in upsert(project).error


def test_a_login_with_column_grants_writes_or_is_told_what_it_lacks(project, db):
    role = f"r{db.database}"
    db.run(
        f"""CREATE TABLE t (id bigint PRIMARY KEY, v text, secret text);
            CREATE ROLE {role} LOGIN PASSWORD 'x';
            GRANT SELECT (id), INSERT (id, v), UPDATE (v) ON t TO {role}"""
    )
    url = f"postgres://{role}:x@127.0.0.1:{db.server.port}/{db.database}"
    keys = {"access_mode": "read_write", "options": {"table": "t"}}
    project.source("t", "postgres", connection_string=url, **keys)
    project.source("db", "csv", "unused.csv")
    allow_every_mode(project, "t")

    assert project.call("INSERT INTO t (id, v) VALUES (2, 'older')") == [(1,)]
    assert project.call("UPDATE t SET v = 'old' WHERE id = 2") == [(1,)]
    for lack, grant in (("UPDATE on the whole table", "UPDATE"), ("SELECT on", "SELECT (v)")):
        assert lack in refusal_of(upsert, project, ROWS, "t").message
        db.run(f"GRANT {grant} ON t TO {role}")

    assert upsert(project, ROWS, "t").status == "succeeded"
    assert db.run("SELECT id, v FROM t ORDER BY id") == LOADED


@pytest.mark.parametrize(
    ("declared", "exact", "finer", "read"),
    [
        ("price[]", "{1.25, NULL}", "{2,1.005}", "{1.25,NULL}"),
        ("cheap[]", "{{1.250},{NaN}}", '{{"1.005"},{2}}', "{{1.25},{NaN}}"),
        ("prices", "[0:0]={1.25}", "[0:0]={1.005}", "[0:0]={1.25}"),
        ("cheap", "1.25", "1.005", "1.25"),
        ("code[]", "{ab, cd}", '{"ab "}', "{ab,cd}"),
        ("tick[]", "{10:00:01}", "{10:00:01.005}", "{10:00:01}"),
    ],
)
def test_a_domain_at_any_depth_rounds_and_cuts_nothing(project, db, declared, exact, finer, read):
    db.run(
        f"""CREATE DOMAIN price AS numeric(5, 2); CREATE DOMAIN cheap AS price;
            CREATE DOMAIN prices AS price[]; CREATE DOMAIN code AS varchar(2);
            CREATE DOMAIN tick AS time(0);
            CREATE TABLE t (v {declared})"""
    )

    project.call("INSERT INTO db.t VALUES ({v})", v=exact)
    with pytest.raises(SkardiError, match=r"'v'.*(1\.005|ab )"):
        project.call("INSERT INTO db.t VALUES ({v})", v=finer)

    assert project.rows("SELECT v FROM db.t") == [(read,)]
