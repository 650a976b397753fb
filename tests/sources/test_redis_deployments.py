"""Redis as it is really run: clusters, replicas, failovers, full servers and narrow logins."""

import socket
from contextlib import closing, suppress

import pytest
from redis import ResponseError

from skardi.columns.scans import Scan
from skardi.domain.errors import SkardiError
from skardi.system.scope import ScanScope
from skardi.system.stop import Stop
from tests.kit import audit, redis
from tests.kit.proxy import Proxy
from tests.kit.servers import closed_port
from tests.kit.waiting import until

READ, WRITE = "SELECT v FROM t", "INSERT INTO t VALUES ('new', 'x')"


def fill(server, prefix, count):
    with server.client.pipeline(transaction=False) as pipeline:
        for key in range(count):
            pipeline.hset(f"{prefix}{key}", "v", key)
        pipeline.execute()


def add_login_without_info(server):
    server.client.execute_command("ACL", "SETUSER", "app", "on", ">word", "~*", "+@all", "-info")
    return "app:word"


def failure(project, sql):
    with pytest.raises(SkardiError) as caught:
        project.call(sql)
    return caught.value


def assert_is_an_outage(project, sql, words):
    error = failure(project, sql)
    assert error.error_type == "data_source_error" and words in error.message
    if sql == READ:
        assert error.details["transient"]


def test_a_cluster_is_refused_on_connecting_whatever_the_login_may_ask(project):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        bus_port = str(probe.getsockname()[1])
    with redis.own_server("--cluster-enabled", "yes", "--cluster-port", bus_port) as node:
        # A node answers SCAN with its own keys only, and never says that there are others.
        node.client.execute_command("CLUSTER", "ADDSLOTSRANGE", 0, 5000)
        for url in (node.url(), node.url(login=add_login_without_info(node))):
            node.source(project, url=url, columns="v")
            with pytest.raises(SkardiError, match="Redis Cluster") as caught:
                project.rows(READ)
            assert "transient" not in caught.value.details


def test_a_replica_that_has_lost_its_primary_is_an_outage(project):
    with redis.own_server() as server, closed_port() as port:
        fill(server, server.source(project, columns="v"), 1)
        server.client.replicaof("127.0.0.1", port)
        assert_is_an_outage(project, WRITE, "read only replica")

        server.client.config_set("replica-serve-stale-data", "no")
        assert_is_an_outage(project, READ, "Link with MASTER is down")


def test_a_replica_that_has_no_data_yet_is_an_outage_and_not_an_empty_table(project):
    with closed_port() as port, redis.own_server("--replicaof", "127.0.0.1", str(port)) as server:
        server.source(project, columns="v")

        assert_is_an_outage(project, READ, "no data from its primary")


@pytest.mark.parametrize(
    ("setting", "words"), [("maxmemory", "maxmemory"), ("min-replicas-to-write", "replicas")]
)
def test_a_server_that_takes_no_writes_for_now_is_an_outage(project, setting, words):
    server = redis.server()
    prefix = server.source(project, columns="v")
    server.client.config_set(setting, 1)
    try:
        assert_is_an_outage(project, WRITE, words)
    finally:
        server.client.config_set(setting, 0)
    assert not server.client.exists(f"{prefix}new")


def test_a_server_that_cannot_save_is_an_outage(project):
    def refuses_writes():
        try:
            server.client.set("probe", 1)
        except ResponseError:
            return True

    with redis.own_server() as server:
        server.source(project, columns="v")
        (server.home / "dump.rdb").mkdir()
        server.client.config_set("save", "3600 1")
        server.client.bgsave()
        until(refuses_writes)

        assert_is_an_outage(project, READ, "MISCONF")


@pytest.mark.parametrize("code", ["LOADING", "BUSY", "CLUSTERDOWN", "MASTERDOWN", "READONLY"])
def test_a_write_that_the_server_turns_away_is_an_outage_and_not_in_doubt(project, code):
    def refuse(client, server, message):
        client.sendall(f"-{code} not just now\r\n".encode())
        with suppress(OSError):
            while client.recv(65536):
                pass

    with closing(Proxy(redis.server().port)) as proxy:
        redis.server().source(project, url=redis.server().url(proxy.port), columns="v")
        proxy.at(b"EVAL", refuse)
        assert_is_an_outage(project, WRITE, "not just now")

    assert audit.sql(project.ledger, query="SELECT in_doubt FROM pipeline_writes") == [(False,)]


@pytest.mark.parametrize("may_ask_for_info", [True, False])
def test_a_scan_fails_if_another_server_takes_over_part_way(project, may_ask_for_info):
    first = redis.server()
    with redis.own_server() as second, closing(Proxy(first.port)) as proxy:
        logins = [add_login_without_info(each) for each in (first, second)]
        url = first.url(proxy.port) if may_ask_for_info else first.url(proxy.port, logins[0])
        prefix = first.source(project, url=url, columns="v")
        for each in (first, second):
            fill(each, prefix, 3000)
        table = project.bench.engine.catalog.find(("t",)).table
        batches = table.scan(Scan(("id",)), ScanScope(Stop()))
        next(batches)
        proxy.lead_to(second.port)

        with pytest.raises(SkardiError, match="another server took over") as caught:
            list(batches)

    assert caught.value.details["transient"]


def test_a_scan_goes_on_after_the_same_server_closed_its_idle_connection(project):
    server = redis.server()
    fill(server, server.source(project, columns="v"), 3000)
    table = project.bench.engine.catalog.find(("t",)).table
    batches = table.scan(Scan(("id",)), ScanScope(Stop()))
    count = len(next(batches))
    server.client.client_kill_filter(_type="normal", skipme=True)

    assert count + sum(map(len, batches)) == 3000
