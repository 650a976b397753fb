"""Behind a pooler in transaction mode, Skardi shares its server sessions with other programs."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager

import pyarrow as pa
import pytest

from skardi.domain.errors import SkardiError
from skardi.ledger.ledger import Ledger
from skardi.system.stop import Stop
from tests.kit import audit, servers
from tests.kit.databases import PgbouncerDatabase
from tests.kit.destinations import allow_every_mode
from tests.kit.waiting import until

STATE = """
    SELECT name || '=' || setting FROM pg_settings WHERE source = 'session'
    UNION ALL SELECT 'role=' || current_user
    UNION ALL SELECT statement FROM pg_prepared_statements
    UNION ALL SELECT name FROM pg_cursors WHERE name <> ''
    UNION ALL SELECT relname FROM pg_class WHERE relnamespace = pg_my_temp_schema()
    UNION ALL SELECT locktype FROM pg_locks WHERE locktype = 'advisory'
    UNION ALL SELECT pg_listening_channels()
"""
TRACKED_BY_THE_POOLER = ("application_name=", "client_encoding=", "DateStyle=", "TimeZone=")


@pytest.fixture
def db(project):
    database = PgbouncerDatabase(project, server=servers.pgbouncer(pool_size=2))
    database.run(
        """CREATE TABLE a (id bigint PRIMARY KEY, v text); INSERT INTO a VALUES (1, 'of a');
           CREATE TABLE b (id bigint PRIMARY KEY, v text); INSERT INTO b VALUES (1, 'of b')"""
    )
    allow_every_mode(project, "db")
    return database


@contextmanager
def both_sessions(db):
    """Hold the pool's two sessions, as two other programs would."""
    with ExitStack() as held:
        clients = [held.enter_context(db.server.client(db.database)) for _ in range(2)]
        for client in clients:
            held.enter_context(client.transaction())
        yield clients


def state_of_sessions(db):
    with both_sessions(db) as clients:
        found = [text for client in clients for (text,) in client.execute(STATE)]
    return sorted(text for text in found if not text.startswith(TRACKED_BY_THE_POOLER))


def test_look_ups_answer_with_their_own_rows_and_leave_nothing_in_a_session(project, db):
    before = state_of_sessions(db)
    for table in "ab":
        project.pipeline(table, f"SELECT v FROM db.{table} WHERE id = {{id}}")
    server = project.serve(jobs=False)

    for table in "aaabbb" * 4:
        assert server.post(f"/{table}/execute", {"id": 1}).body["data"] == [{"v": f"of {table}"}]

    assert state_of_sessions(db) == before


def test_writes_neither_change_nor_depend_on_what_another_program_has_set(project, db):
    db.run(
        f"""CREATE ROLE r{db.database}; CREATE TABLE audited (v text);
            CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS
                'BEGIN PERFORM pg_sleep(0.25); INSERT INTO audited VALUES (NEW.v); RETURN NEW; END';
            CREATE TRIGGER g AFTER INSERT ON a FOR EACH ROW EXECUTE FUNCTION note();
            CREATE VIEW odd AS SELECT 0.1::float8 + 0.2 AS f, '\\x00ff'::bytea AS b,
                interval '1 day' AS i, nullif(current_setting('app.tenant', true), '') AS tenant"""
    )
    with both_sessions(db) as clients:
        for client in clients:
            client.execute(
                f"""PREPARE _pg3_0 AS SELECT 1; SET statement_timeout = 200; SET app.tenant = 7;
                    SET default_transaction_read_only = on; SET search_path = nowhere;
                    SET extra_float_digits = -3; SET bytea_output = escape;
                    SET session_replication_role = replica; SET ROLE r{db.database}"""
            )
    before = state_of_sessions(db)
    project.job("merge", "SELECT 1 AS id, 'new' AS v", "db.b", mode="upsert", merge_keys=["id"])

    assert project.call("INSERT INTO db.a VALUES (2, 'two')") == [(1,)]
    assert project.call("UPDATE db.a SET v = upper(v) WHERE id + 0 = 1") == [(1,)]
    assert project.run_here("merge").status == "succeeded"
    for _ in range(7):  # psycopg prepares a statement that it has seen five times.
        assert project.rows("SELECT * FROM db.odd") == [
            (0.1 + 0.2, b"\0\xff", pa.MonthDayNano([0, 1, 0]), None)
        ]

    assert project.rows("SELECT a.v, b.v FROM db.a JOIN db.b USING (id)") == [("OF A", "new")]
    assert db.run("SELECT v FROM audited") == [("two",)]
    assert state_of_sessions(db) == before


def test_a_query_needs_one_session_however_many_tables_it_scans(project, db):
    texts = ["", None, 'say "hi"', "a\\b", "\\\\", '\\"', "(x,y)", " ", "two\nlines", "é"]
    db.run("CREATE TABLE t (v text)")
    db.insert("t", [(text,) for text in texts * 30])

    found = project.rows(" UNION ALL ".join(["SELECT v FROM db.t"] * 5))

    assert sorted(found, key=repr) == sorted([(text,) for text in texts * 150], key=repr)


def test_a_pipeline_that_reads_and_writes_needs_one_session(project, db):
    with db.server.client(db.database) as other, other.transaction():
        assert project.call("INSERT INTO db.a SELECT id + 1, v FROM db.b") == [(1,)]
        assert project.call("UPDATE db.a SET v = upper(v) WHERE id + 0 = 2") == [(1,)]

    assert db.run("SELECT v FROM a ORDER BY id") == [("of a",), ("OF B",)]


def test_writes_that_hold_every_session_still_commit_with_a_proof(project, db):
    sink, rows = project.sink("db.a"), [pa.table({"id": [n]}) for n in (2, 3)]
    with ExitStack() as held:
        staged = [
            held.enter_context(closing(sink.stage("r", each.schema, each.to_batches(), Stop())))
            for each in rows
        ]
        with ThreadPoolExecutor() as threads:
            commits = list(threads.map(lambda each: each.prepare(), staged))
        staged[0].commit()

    assert [type(sink.find("r", each)).__name__ for each in commits] == ["Landed", "NotLanded"]
    assert db.run("SELECT id FROM a ORDER BY 1") == [(1,), (2,)]


def test_text_keeps_its_letters_in_a_database_of_another_encoding(project, db):
    db.database += "_latin"
    db.server.run(None, f"CREATE DATABASE {db.database} ENCODING LATIN1 TEMPLATE template0")
    db.run("CREATE TABLE t (v text)")
    db.declare()

    project.call("INSERT INTO db.t VALUES ('é')")

    assert db.run("SELECT ascii(v), length(v) FROM t") == [(ord("é"), 1)]
    assert project.rows("SELECT v FROM db.t") == [("é",)]
    assert project.rows("SELECT upper(v) FROM db.t") == [("É",)]


def test_a_wait_for_a_session_can_be_stopped(project, db):
    server = project.sink("db.a").server

    with (
        both_sessions(db),
        pytest.raises(SkardiError, match="stopped"),
        server.lease(Stop(after=0.1)) as link,
    ):
        link.rows("SELECT 1")


def test_a_ledger_works_behind_the_pooler_and_leaves_nothing_in_a_session(project, db):
    before, project.ledger = state_of_sessions(db), db.server.url(db.database)
    project.lake()
    project.job("one", "SELECT 1 AS n")
    changed, done = threading.Event(), threading.Event()

    with Ledger.open(project.ledger) as ledger, ThreadPoolExecutor() as threads:
        threads.submit(ledger.store.listen, changed.set, done, 0.01)
        try:
            assert [project.run_here("one").status for _ in range(3)] == ["succeeded"] * 3
            changed.clear()
            until(changed.is_set)
        finally:
            done.set()
        with (
            ledger.store.lock("x", Stop()),
            pytest.raises(SkardiError, match="stopped"),
            ledger.store.lock("x", Stop(after=0.1)),
        ):
            pass

    audit.assert_ledger_is_sound(project.ledger)
    until(lambda: state_of_sessions(db) == before, 5)
