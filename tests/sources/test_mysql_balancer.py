"""Two MySQL servers behind one address, which gives each new connection to the next server."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pyarrow as pa
import pytest

from skardi.audit.reconcile import reconcile
from skardi.databases import receipts
from skardi.domain.callers import Caller
from skardi.domain.decisions import Landed, NotLanded, Unknown
from skardi.domain.errors import SkardiError
from skardi.system.stop import Stop
from skardi.wiring import in_this_process
from tests.kit import mysql8, servers
from tests.kit.proxy import Proxy
from tests.kit.waiting import until


class Balancer(Proxy):
    def __init__(self, *ports):
        super().__init__(None)
        self.serve(*ports)

    def serve(self, *ports):
        """Send new connections to these ports in turn. Open connections stay where they are."""
        self._ports = itertools.cycle(ports)

    # The proxy reads its target once for each connection.
    _target = property(lambda self: next(self._ports), lambda self, port: None)


def new_mariadb():
    shared = servers.mariadb()
    server = servers.Mariadb(shared.server, servers.program("mariadb-install-db"), syncs=False)
    server.common.append("--lower-case-table-names=1")
    return server.start()


def new_mysql8():
    return mysql8.Mysql8(mysql8.shared().program, "--lower-case-table-names=1").start()


@pytest.fixture(
    scope="module", params=[new_mariadb, pytest.param(new_mysql8, marks=pytest.mark.every_case)]
)
def pair(request):
    """Two new servers, whose session ids are still close. They ignore the case of names."""
    made = request.param(), request.param()
    for server in made:
        server.run(None, "CREATE DATABASE Shop")
        server.run("Shop", receipts.DDL)
        server.run("Shop", "CREATE TABLE Items (n BIGINT)")
        server.run("Shop", "CREATE VIEW slow AS SELECT sleep(100) AS n")
    yield made
    for server in made:
        server.stop()


@pytest.fixture
def balancer(project, pair):
    with closing(Balancer(pair[0].port)) as made:
        url = pair[0].url("Shop", made.port)
        keys = {"hierarchy_level": "catalog", "access_mode": "read_write"}
        project.source("db", "mysql", connection_string=url, **keys)
        yield made


def sleepers(server):
    sql = "SELECT id FROM information_schema.processlist WHERE state = 'User sleep'"
    return [session for (session,) in server.run(None, sql)]


def session_with_id(server, wanted):
    while (connection := server.connect(None)).thread_id() < wanted:
        connection.close()
    assert connection.thread_id() == wanted
    return connection


def kills(server):
    return int(server.run(None, "SHOW GLOBAL STATUS LIKE 'Com_kill'")[0][1])


def next_id(server):
    return server.run(None, "SELECT connection_id() + 1")[0][0]


@pytest.mark.parametrize(
    "is_ours_reachable", [True, pytest.param(False, marks=pytest.mark.every_case)]
)
def test_a_cancel_ends_our_session_and_no_other(project, pair, balancer, is_ours_reachable):
    ours, other = pair
    session_with_id(ours, max(map(next_id, pair)) + 1).close()
    project.pipeline("slow", "SELECT n FROM db.slow")
    stop, kills_before = Stop(), kills(ours)
    with ExitStack() as held:
        pipelines = held.enter_context(in_this_process(project.load(), may_write=False))
        threads = held.enter_context(ThreadPoolExecutor())
        held.callback(stop.request)
        answer = threads.submit(pipelines.execute, "slow", {}, Caller(), stop)
        until(lambda: sleepers(ours))
        [session] = sleepers(ours)
        bystander = held.enter_context(session_with_id(other, session))
        balancer.serve(other.port, *([ours.port] if is_ours_reachable else []))

        stop.request()

        assert isinstance(answer.exception(30), SkardiError)
        assert bystander.query("SELECT 1") == 1
    assert kills(ours) - kills_before == is_ours_reachable
    # A server finds the closed socket of a sleeping session only after five seconds.
    until(lambda: not sleepers(ours))


@pytest.mark.parametrize("commits", [True, False])
def test_only_the_server_that_took_a_write_proves_that_it_did_not_land(
    project, pair, balancer, commits
):
    ours, other = pair
    rows, run_id = pa.table({"n": [1]}), f"run-{commits}"
    with closing(
        project.sink("db.items").stage(run_id, rows.schema, rows.to_batches(), Stop())
    ) as staged:
        started = staged.prepare()
        if commits:
            staged.commit()
    sink = project.load().bench.sinks.open(project.sink("db.items").destination)

    balancer.serve(other.port)
    verdict = sink.find(run_id, started)
    assert isinstance(verdict, Unknown)
    assert "went to another server" in verdict.why

    balancer.serve(other.port, other.port, ours.port)
    assert sink.find(run_id, started) == (Landed() if commits else NotLanded())


def test_a_receipt_that_names_no_server_is_still_checked(project, pair, balancer):
    receipt = {"table": receipts.TABLE, "schema": "Shop"}

    assert project.sink("db.items").server.find_receipt("absent", receipt) == NotLanded()


def test_a_server_that_folds_names_lists_tables_that_can_be_read(project, pair, balancer):
    catalog = project.bench.engine.catalog

    references = catalog.references(catalog.context.sources["db"])

    assert [catalog.find(each).table.schema.names for each in references] == [["n"], ["n"]]
    assert project.rows("SELECT n FROM db.Shop.Items WHERE n = 7") == []
    with pytest.raises(SkardiError, match="not found"):
        project.rows('SELECT * FROM db."_SKARDI_RECEIPTS"')


def test_reconcile_reports_a_write_that_a_failover_lost(project, pair, balancer):
    project.call("INSERT INTO db.items VALUES (1)")
    balancer.serve(pair[1].port)
    bench = project.load().bench

    [problem] = reconcile(bench.ledger, bench.sinks).disagreements

    assert "committed in the log, but 'db' has no receipt" in problem
