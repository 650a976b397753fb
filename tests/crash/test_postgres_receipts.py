"""What a Postgres receipt proves after a crash, a restart, or a restore from a backup."""

import uuid
from contextlib import closing

import psutil
import pyarrow as pa
import pytest

from skardi.audit.reconcile import reconcile
from skardi.domain.decisions import Landed, NotLanded, Unknown
from skardi.domain.events import CommitStarted
from skardi.runtime.check import check_receipts
from skardi.system.stop import Stop
from tests.kit import servers
from tests.kit.databases import PostgresDatabase
from tests.kit.proxy import Proxy
from tests.kit.waiting import until

ROW = pa.table({"n": [1]})


@pytest.fixture(scope="module")
def own_server():
    """A small cluster, which is quick to copy and can be restarted."""
    server = servers.Postgres(servers.postgres().binaries).start()
    server.run(None, f"CREATE ROLE plain LOGIN PASSWORD '{servers.PASSWORD}'")
    yield server
    server.stop()


@pytest.fixture
def db(project, own_server):
    """The sources `db` and `plain` have a superuser and an ordinary login. `db.proxy` leads on."""
    database = PostgresDatabase(project, server=own_server)
    database.run("CREATE TABLE t (n bigint); GRANT ALL ON t TO plain")
    with closing(Proxy(own_server.port)) as database.proxy:
        database.declare(port=database.proxy.port)
        url = own_server.url(database.database, database.proxy.port).replace("skardi:", "plain:")
        keys = {"access_mode": "read_write", "hierarchy_level": "catalog"}
        project.source("plain", "postgres", connection_string=url, **keys)
        yield database


def write(project, source, *, commits):
    """Take a write to its point of commit. Return a function that asks what became of it."""
    sink, run_id = project.sink(f"{source}.t"), uuid.uuid4().hex
    with closing(sink.stage(run_id, ROW.schema, ROW.to_batches(), Stop())) as staged:
        started = staged.prepare()
        if commits:
            staged.commit()
    return lambda: sink.find(run_id, started)


def create_receipts(project, db):
    project.bench.sinks.keeping_receipts("db", may_be_read_only=False).create_receipts()
    db.run("GRANT SELECT, INSERT ON _skardi_receipts TO plain")


def test_an_id_that_a_restored_copy_gives_out_again_proves_nothing(project, db):
    project.job("one", "SELECT 1 AS n", "db.t")
    copy = servers.PostgresCopy(db.server)
    project.run_here("one")
    writes = [write(project, s, commits=c) for s in ("db", "plain") for c in (True, False)]
    copy.start()
    try:
        db.proxy.lead_to(copy.port)
        assert {type(ask()) for ask in writes} == {Unknown}
        for _ in range(20):
            copy.run(db.database, "INSERT INTO t VALUES (1)")
        copy.run(db.database, "SELECT pg_logical_emit_message(true, 'x', repeat('x', 20000000))")

        assert {type(ask()) for ask in writes} == {Unknown}
        report = reconcile(project.bench.ledger, project.bench.sinks)
        assert (report.agreed, len(report.disagreements) + len(report.unprovable)) == (0, 1)
    finally:
        copy.stop()


def test_on_a_restored_copy_the_table_is_proof_and_no_other_session_is_ended(project, db):
    without_table = write(project, "db", commits=False)
    create_receipts(project, db)
    kept = write(project, "plain", commits=True)
    copy = servers.PostgresCopy(db.server)
    sink = project.sink("db.t")
    with closing(sink.stage("f" * 32, ROW.schema, ROW.to_batches(), Stop())) as staged:
        lost = staged.prepare()
        staged.commit()
    ours = lost.receipt["transaction"]
    copy.start()
    try:
        db.proxy.lead_to(copy.port)
        with copy.connect(db.database) as other:
            while other.execute("BEGIN").execute("SELECT txid_current()").fetchone()[0] < int(ours):
                other.execute("COMMIT")
            assert other.execute("SELECT txid_current()::text").fetchall() == [(ours,)]
            old = {"transaction": ours, "cluster": cluster_of(db)}

            assert sink.find("f" * 32, CommitStarted(1, old)).is_open
            assert sink.find("f" * 32, lost) == NotLanded()

            other.execute("COMMIT")
        assert (kept(), sink.find("f" * 32, lost)) == (Landed(), NotLanded())
        assert not isinstance(without_table(), Landed)
    finally:
        copy.stop()


def cluster_of(db):
    return db.run("SELECT system_identifier || '/00000001' FROM pg_control_system()")[0][0]


def test_after_a_crash_only_what_can_be_proven_is_settled(project, db):
    db.run("SELECT pg_switch_wal()")  # So that recovery does not recycle the file with our message.
    writes = [write(project, s, commits=c) for s in ("db", "plain") for c in (True, False)]
    create_receipts(project, db)
    writes += [write(project, "plain", commits=c) for c in (True, False)]
    assert [ask() for ask in writes] == [Landed(), NotLanded()] * 3

    db.server.kill()
    db.server.start()

    verdicts = [ask() for ask in writes]
    assert "skardi receipts init plain" in verdicts.pop(2).why
    assert verdicts == [Landed(), NotLanded(), NotLanded(), Landed(), NotLanded()]


def test_a_crash_that_the_postmaster_survives_is_noticed_too(project, db):
    db.run("REVOKE EXECUTE ON FUNCTION pg_logical_emit_message(boolean, text, text) FROM PUBLIC")
    unflushed = write(project, "plain", commits=False)
    db.run("ALTER TABLE t SET UNLOGGED")
    emptied = write(project, "db", commits=True)
    assert (unflushed(), emptied()) == (NotLanded(), Landed())
    db.run("CHECKPOINT")  # The commit of a write to such a table is not flushed by itself.

    with closing(db.server.connect(db.database)) as victim:
        crashes = (db.server.home / "log").read_text().count("ready to accept")
        psutil.Process(victim.info.backend_pid).kill()
        until(lambda: (db.server.home / "log").read_text().count("ready to accept") > crashes)

    assert db.run("SELECT * FROM t") == []
    assert "has restarted" in unflushed().why
    assert "UNLOGGED" in emptied().why


def test_an_old_receipt_proves_an_abort_but_no_commit(project, db):
    with db.server.connect(db.database) as other:
        [(committed,)] = other.execute("SELECT txid_current()::text")
        with other.transaction(force_rollback=True):
            [(aborted,)] = other.execute("SELECT txid_current()::text")

    verdicts = [
        project.sink("db.t").find(
            "", CommitStarted(1, {"transaction": n, "cluster": cluster_of(db)})
        )
        for n in (committed, aborted)
    ]

    assert [type(each) for each in verdicts] == [Unknown, NotLanded]


def test_a_table_that_was_restored_from_a_dump_certifies_no_earlier_write(project, db):
    ask = write(project, "db", commits=True)

    db.run("DROP TABLE t; CREATE TABLE t (n bigint)")

    assert "restored from a dump" in ask().why


@pytest.mark.parametrize("function", ["pg_current_wal_lsn", "pg_logical_emit_message"])
def test_writes_and_receipts_work_where_a_wal_function_is_refused(project, db, function):
    arguments = "boolean, text, text" if "message" in function else ""
    db.run(
        f"""CREATE FUNCTION {function}({arguments}) RETURNS pg_lsn LANGUAGE plpgsql AS
                $$BEGIN RAISE 'wal_level must be set to logical' USING ERRCODE = '55000'; END$$;
            ALTER DATABASE {db.database} SET search_path = public, pg_catalog"""
    )

    assert [write(project, "db", commits=c)() for c in (True, False)] == [Landed(), NotLanded()]
    assert db.run("SELECT n FROM t") == [(1,)]


def test_the_receipts_table_is_optional_and_lists_the_runs_once_it_exists(project, db, caplog):
    project.job("one", "SELECT 1 AS n", "db.t")
    loaded = project.load()
    check_receipts(loaded.bench, loaded.jobs.values(), [])
    assert (project.sink("db.t").receipts(), caplog.text) == (None, "")

    assert "created" in project.cli("receipts", "init", "db", "--ctx", project.ctx).stdout

    run = project.run_here("one")
    assert project.sink("db.t").receipts() == {run.id: 1}
    assert write(project, "plain", commits=True)() == Landed()  # It has no right to the table.
    db.run("DELETE FROM _skardi_receipts")
    assert "receipt is gone" in project.sink("db.t").find(run.id, run.commit_started).why
