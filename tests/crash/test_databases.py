"""The database dies, or the connection to it is cut."""

from contextlib import closing

import pytest

from skardi.databases import receipts
from skardi.domain.errors import SkardiError
from tests.kit import audit
from tests.kit.databases import SERVERS, PgbouncerDatabase, PostgresDatabase
from tests.kit.matrix import matrix
from tests.kit.proxy import Proxy, cut


@pytest.mark.parametrize(
    ("step", "sink"), matrix(["staging", "prepared", "commit-started", "committed"], SERVERS)
)
@pytest.mark.every_case
def test_a_database_that_is_killed_leaves_all_rows_or_none(rig, sink, step):
    run_id, worker = rig.held_at(step, sink)
    database = rig.destinations[sink].database
    database.server.kill()
    try:
        rig.kill("worker", worker) if step == "committed" else rig.server.release(step)
        first = rig.server.wait(run_id)
    finally:
        database.server.start()
    for _ in range(3):  # These would take the lost transaction's id, if it could be taken.
        database.run("INSERT INTO t VALUES ('other', 0)")

    assert first["in_doubt"] == (step != "staging")
    if first["in_doubt"]:
        rig.server.post(f"/jobs/runs/{run_id}/resolve")
    run = rig.assert_invariants(run_id)
    assert (run["status"], run["in_doubt"]) == (
        "succeeded" if step == "committed" else "failed",
        False,
    )
    assert rig.assert_invariants(rig.submit(sink))["status"] == "succeeded"


def test_the_id_of_a_transaction_that_wrote_no_wal_is_not_given_out_again(rig):
    run_id, worker = rig.held_at("commit-started", "postgres", rows=1)
    database = rig.destinations["postgres"].database
    database.server.kill()
    database.server.start()
    for _ in range(5):
        database.run("INSERT INTO t VALUES ('other', 0)")

    rig.kill("worker", worker)

    assert rig.assert_invariants(run_id)["status"] == "failed"


def before_it_arrives(client, server, message):
    cut(client, server)


def after_it_lands(client, server, message):
    server.sendall(message)
    server.recv(65536)
    cut(client, server)


def and_the_server_is_not_told(client, server, message):
    cut(client)


@pytest.mark.parametrize("how", [before_it_arrives, after_it_lands, and_the_server_is_not_told])
def test_a_connection_that_is_cut_during_commit_is_settled_by_the_receipt(
    project, remote, monkeypatch, how
):
    monkeypatch.setattr("skardi.databases.mysql.server._RECEIPT_WAIT_SECONDS", 1)
    remote.run("CREATE TABLE t (n BIGINT)")
    if isinstance(remote, PgbouncerDatabase):  # Without the table, a WAL message commits first.
        remote.run(receipts.DDL)
    with closing(Proxy(remote.server.port)) as proxy:
        remote.declare(port=proxy.port, ssl_mode="disabled")
        proxy.at(b"COMMIT\0" if remote.type == "postgres" else b"COMMIT AND", how)
        try:
            project.call("INSERT INTO db.t VALUES (1)")
        except SkardiError:
            assert how is not after_it_lands

    last = audit.events(project.ledger)[-1]
    assert remote.run("SELECT n FROM t") == ([(1,)] if how is after_it_lands else [])
    assert last["type"] == ("Committed" if how is after_it_lands else "Failed")
    # MySQL has no safe way to end another session's transaction, so there it cannot be known.
    is_unknowable = how is and_the_server_is_not_told and remote.type == "mysql"
    assert last["data"]["proof"] == (None if is_unknowable else "receipt")


@pytest.mark.parametrize("how", ["killed", "cut"])
@pytest.mark.every_case
def test_a_source_that_dies_mid_scan_fails_the_run(project, remote, how):
    remote.run("CREATE TABLE t (n BIGINT)")
    remote.insert("t", [(n,) for n in range(200)])
    remote.run("CREATE VIEW v AS SELECT a.n, repeat('x', 100) AS pad FROM t a, t b, t c")
    lake = project.lake()
    project.job("export", "SELECT * FROM db.v")
    with closing(Proxy(remote.server.port)) as proxy:
        remote.declare(port=proxy.port)
        server = project.serve("--max-concurrent-runs", "1")
        server.hold("staging")
        run_id = server.submit("export")
        server.reached("staging")
        if how == "killed":
            remote.server.kill()
            remote.server.start()
    server.release("staging")

    run = server.wait(run_id)

    assert (run["status"], run["error"].startswith("source 'db'")) == ("failed", True), run
    assert not lake.exists()


def test_a_receipt_of_another_cluster_proves_nothing(project):
    database = PostgresDatabase(project)
    [(committed,)] = database.run("SELECT pg_current_xact_id()::text")

    verdict = project.sink("db.t").server.find_receipt(
        "", {"transaction": committed, "cluster": "1/2"}
    )

    assert "another cluster" in verdict.why
