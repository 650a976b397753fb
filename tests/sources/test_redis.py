import threading

import pytest

from skardi.columns.scans import Scan
from skardi.databases.redis.link import Link
from skardi.domain.errors import SkardiError
from skardi.system.scope import ScanScope
from skardi.system.stop import Stop
from tests.kit import redis
from tests.kit.proxy import Proxy


@pytest.fixture
def server():
    return redis.server()


def fill(server, prefix, keys):
    with server.client.pipeline(transaction=False) as pipeline:
        for key in keys:
            pipeline.hset(f"{prefix}{key}", "v", key)
        pipeline.execute()


def calls(server):
    stats = server.client.info("commandstats")
    return [
        stats.get(f"cmdstat_{name}", {}).get("calls", 0) for name in ("hgetall", "scan", "keys")
    ]


def test_equality_on_the_key_is_one_look_up(server, project):
    fill(server, server.source(project, columns="v"), range(50))
    server.client.config_resetstat()

    assert project.rows("SELECT v FROM t WHERE id = {id}", id="7") == [("7",)]
    assert project.rows("SELECT upper(v) FROM t WHERE id = '8' AND v <> ''") == [("8",)]
    assert calls(server) == [2, 0, 0]
    assert project.rows("SELECT count(*) FROM t WHERE id = '7' OR v = '8'") == [(2,)]
    assert calls(server)[::2] == [52, 0]


@pytest.mark.parametrize("table", ["a*", "a?", "a[bc]", "a\\b"])
def test_glob_characters_are_literal(server, project, table):
    prefix = server.source(project, table=table)
    fill(server, prefix, ["*", "x", "x:y", ""])
    fill(server, prefix.replace(f":{table}:", ":ab:"), ["other"])

    assert sorted(project.rows("SELECT * FROM t")) == [(key, key) for key in ("", "*", "x", "x:y")]
    assert project.call("DELETE FROM t WHERE id = {id}", id="*") == [(1,)]
    assert project.rows("SELECT count(*) FROM t") == [(3,)]


def test_a_key_that_scan_repeats_is_one_row(server, project, monkeypatch):
    fill(server, server.source(project, columns="v"), range(2500))
    ask, earlier = Link.ask, []

    def repeating(link, commands, stop):
        replies = list(ask(link, commands, stop))
        if commands[0][0] == "SCAN":
            earlier.extend(replies[0][1])
            replies[0][1] = list(earlier)
        return replies

    monkeypatch.setattr(Link, "ask", repeating)

    assert project.rows("SELECT count(*), count(DISTINCT id) FROM t") == [(2500, 2500)]


def test_only_hashes_are_rows_and_only_utf8_is_text(server, project):
    prefix = server.source(project)
    server.client.set(f"{prefix}plain", "x")
    server.client.hset(f"{prefix}1", mapping={"v": "", "id": "not the key"})
    server.client.hset(f"{prefix}2", "raw", b"\xff")

    assert sorted(project.rows("SELECT id, v FROM t")) == [("1", ""), ("2", None)]
    assert project.rows("SELECT id FROM t WHERE id = 'plain'") == []
    with pytest.raises(SkardiError, match=r"column 'raw': .* is not UTF-8"):
        project.rows("SELECT * FROM t")


def test_a_stop_ends_the_wait_for_a_silent_server(server, project):
    proxy, stop, done = Proxy(server.port), Stop(), threading.Event()
    server.source(project, url=server.url(proxy.port), columns="v")
    table = project.bench.engine.catalog.find(("t",)).table
    proxy.at(b"SCAN", lambda *_: (stop.request(), done.wait()))
    try:
        with pytest.raises(SkardiError, match="stopped on request"):
            next(table.scan(Scan(("v",)), ScanScope(stop)))
    finally:
        done.set()
        proxy.close()


def test_a_server_that_is_down_works_again_when_it_is_back(server, project):
    server.source(project, columns="v")
    assert project.rows("SELECT * FROM t") == []
    server.kill()
    try:
        with pytest.raises(SkardiError) as caught:
            project.rows("SELECT * FROM t")
    finally:
        server.start()

    assert (caught.value.error_type, caught.value.details["transient"]) == (
        "data_source_error",
        True,
    )
    assert project.rows("SELECT * FROM t") == []


def test_a_wrong_password_is_not_shown(server, project):
    server.source(project, url=server.url(login=":not-the-word"))
    with pytest.raises(SkardiError, match="invalid username-password") as caught:
        project.rows("SELECT * FROM t")
    assert caught.value.error_type == "data_source_error" and "not-the-word" not in str(
        caught.value
    )


@pytest.mark.parametrize(
    "url", ["127.0.0.1:{}", "redis://127.0.0.1:{}/shop", "redis://127.0.0.1:{}x"]
)
def test_a_malformed_url_is_refused(server, project, url):
    server.source(project, url=url.format(server.port))
    with pytest.raises(SkardiError, match="must have the form"):
        project.rows("SELECT * FROM t")


def test_a_key_that_expires_or_changes_type_during_a_scan_is_no_row(server, project):
    prefix = server.source(project, columns="v")
    fill(server, prefix, range(200))
    table = project.bench.engine.catalog.find(("t",)).table
    batches = table.scan(Scan(("id", "v")), ScanScope(Stop()))
    rows = next(batches).to_pylist()
    for key in range(200):
        server.client.pexpireat(f"{prefix}{key}", 1)
        if key % 2:
            server.client.set(f"{prefix}{key}", "no longer a hash")

    rows += [row for batch in batches for row in batch.to_pylist()]

    assert len(rows) < 200 and all(row["id"] == row["v"] for row in rows)


def test_a_field_that_the_sample_missed_is_named_in_a_warning(server, project, caplog):
    prefix = server.source(project)
    fill(server, prefix, range(1500))
    *_, last = server.client.scan_iter(f"{prefix}*", 1000)
    server.client.hset(last, "rare", "x")

    assert project.table("SELECT * FROM t").column_names == ["id", "v"]
    assert "not read: 'rare'" in caplog.text and "`options.columns`" in caplog.text
    assert "'rare'" in project.bench.engine.catalog.find(("t",)).table.warnings[0]

    caplog.clear()
    server.source(project, key_space=prefix.partition(":")[0], columns="v, rare")
    assert project.rows("SELECT count(rare) FROM t") == [(1,)] and not caplog.text


def test_a_field_that_the_key_column_hides_is_named_in_a_warning(server, project, caplog):
    prefix = server.source(project)
    server.client.hset(f"{prefix}1", "id", "1")
    assert project.rows("SELECT * FROM t") == [("1",)] and not caplog.text

    server.client.hset(f"{prefix}1", "id", "other")
    assert project.rows("SELECT * FROM t") == [("1",)] and "`key_column`" in caplog.text

    server.source(project, key_space=prefix.partition(":")[0], key_column="key")
    assert project.rows("SELECT * FROM t") == [("1", "other")]


def test_the_answer_that_leaves_a_field_out_carries_the_warning(server, project):
    prefix = server.source(project)
    fill(server, prefix, range(1500))
    *_, last = server.client.scan_iter(f"{prefix}*", 1000)
    server.client.hset(last, "rare", "x")
    project.pipeline("in_a_worker", "SELECT * FROM t ORDER BY id LIMIT 1")
    project.pipeline("in_the_server", "SELECT * FROM t")
    served = project.serve(jobs=False)

    for name in ("in_a_worker", "in_the_server", "in_the_server"):
        [warning] = served.post(f"/{name}/execute").body["warnings"]
        assert "'rare'" in warning
