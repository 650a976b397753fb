"""What Postgres and MySQL must both do."""

import json
import re
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from skardi.columns.scans import Scan
from skardi.domain.callers import Caller
from skardi.domain.errors import SkardiError
from skardi.domain.urls import split_credentials
from skardi.runtime import execution
from skardi.system.scope import ScanScope
from skardi.system.stop import Stop
from skardi.wiring import in_this_process
from tests.kit import audit
from tests.kit.databases import Mysql8Database
from tests.kit.servers import PASSWORD, Pgbouncer
from tests.kit.waiting import until


def test_tables_are_looked_up_when_they_are_used(project, remote):
    with pytest.raises(SkardiError, match="not found"):
        project.rows("SELECT * FROM db.t")

    remote.run("CREATE TABLE t (a INT)")
    remote.insert("t", [(1,)])
    assert project.rows(f"SELECT * FROM {remote.table()}") == [(1,)]
    remote.run("ALTER TABLE t ADD b VARCHAR(9) DEFAULT 'x'")
    assert project.rows("SELECT * FROM db.t") == [(1, "x")]
    assert project.rows("SELECT count(*) FROM db.t") == [(1,)]


def test_loading_a_context_connects_to_nothing(project, remote):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        remote.declare(port=listener.getsockname()[1])
        project.job("copy", "SELECT * FROM db.t", "db.u")

        assert list(project.load().jobs) == ["copy"]

        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


def test_a_source_exposes_no_more_than_it_says(project, remote):
    other = f"{remote.database}_other"
    for statement in (
        "CREATE TABLE t (n INT)",
        f"CREATE SCHEMA {other}",
        f"CREATE TABLE {other}.u (n INT)",
    ):
        remote.run(statement)
    remote.declare("one", table="u", schema=other)
    remote.declare("narrow", allowed_schemas=other)
    catalog = project.bench.engine.catalog

    assert catalog.references(catalog.context.sources["narrow"]) == [("narrow", other, "u")]
    assert (
        project.rows("SELECT * FROM one") == project.rows(f"SELECT * FROM narrow.{other}.u") == []
    )
    system = "pg_catalog.pg_authid" if remote.type == "postgres" else "mysql.user"
    for name in (f"narrow.{remote.schema}.t", "one.t", f"db.{system}", "db._skardi_receipts"):
        with pytest.raises(SkardiError, match="not found"):
            project.rows(f"SELECT * FROM {name}")


def test_odd_names_are_only_names(project, remote):
    name, quote = """100% "odd" `name` %s""", '"' if remote.type == "postgres" else "`"
    native, ours = (q + name.replace(q, q * 2) + q for q in (quote, '"'))
    remote.run(f"CREATE TABLE {native} ({native} BIGINT PRIMARY KEY)")

    assert project.call(f"INSERT INTO db.{ours} VALUES (1), (2)") == [(2,)]
    assert project.call(f"UPDATE db.{ours} SET {ours} = {ours} + 5 WHERE {ours} = 2") == [(1,)]
    assert project.rows(f"SELECT {ours} FROM db.{ours} WHERE {ours} > 1 ORDER BY 1") == [(7,)]


def test_reads_are_read_only_at_the_database_too(project, remote):
    remote.run("CREATE TABLE t (n INT)")
    body = "AS 'INSERT INTO t VALUES (1) RETURNING n' LANGUAGE sql"
    if remote.type == "mysql":
        body = "BEGIN INSERT INTO t VALUES (1); RETURN 1; END"
    remote.run(f"CREATE FUNCTION sneak() RETURNS INT {body}")
    remote.run("CREATE VIEW v AS SELECT sneak() AS n")

    for sql in ("SELECT n FROM db.v", "SELECT sum(n) FROM db.v"):
        with pytest.raises(SkardiError, match=r"(?i)read.only"):
            project.rows(sql)

    assert remote.run("SELECT * FROM t") == []


def test_connections_are_kept_and_recover_after_a_restart(project, remote):
    whoami = "pg_backend_pid()" if remote.type == "postgres" else "connection_id()"
    remote.run(f"CREATE VIEW v AS SELECT {whoami} AS n")
    for sql in ("SELECT n FROM db.v", "SELECT sum(n) FROM db.v"):
        assert project.rows(sql) == project.rows(sql)

    remote.server.kill()
    try:
        with pytest.raises(SkardiError) as outage:
            project.rows("SELECT n FROM db.v")
    finally:
        remote.server.start()
    assert outage.value.error_type == "data_source_error"
    assert len(project.rows("SELECT n FROM db.v")) == 1

    remote.server.kill()
    remote.server.start()
    assert len(project.rows("SELECT n FROM db.v")) == 1


def test_a_query_that_reads_the_table_it_writes_ends_with_the_right_rows(project, remote):
    remote.run("CREATE TABLE t (n BIGINT PRIMARY KEY, pad VARCHAR(200))")
    project.call("INSERT INTO db.t SELECT value, repeat('x', 200) FROM generate_series(1, 60000)")

    assert project.call(
        "INSERT INTO db.t SELECT a.n + 60000, b.pad FROM db.t a JOIN db.t b USING (n)"
    ) == [(60000,)]

    assert remote.run("SELECT count(*), max(n) FROM t") == [(120000, 120000)]


@pytest.mark.one_case
def test_a_scan_that_is_cut_short_leaves_nothing_running(project, remote):
    remote.run("CREATE TABLE t (n BIGINT)")
    remote.insert("t", [(n,) for n in range(300)])
    remote.run("CREATE VIEW v AS SELECT a.n FROM t a, t b, t c, t d")

    assert len(project.rows("SELECT n FROM db.v WHERE abs(n) >= 0 LIMIT 1")) == 1

    until(lambda: not remote.busy())
    assert project.rows("SELECT count(*) FROM db.t") == [(300,)]


@pytest.mark.parametrize("variables", [True, False])
@pytest.mark.one_case
def test_no_password_reaches_a_log_an_event_an_error_or_a_route(project, remote, variables):
    remote.run("CREATE TABLE t (n BIGINT)")
    url, wrong = remote.server.url(remote.database), "hunter2@x"
    keys = {"hierarchy_level": "catalog", "access_mode": "read_write"}
    project.source("bad", remote.type, connection_string=url.replace(PASSWORD, wrong), **keys)
    options = {"password": wrong}
    if variables:
        url, options = url.replace(f"skardi:{PASSWORD}@", ""), {"user_env": "U", "pass_env": "P"}
    project.source("db", remote.type, connection_string=url, options=options, **keys)
    project.job("good", "SELECT 1 AS n", "db.t")
    project.job("refused", "SELECT 1 AS n", "bad.t")
    project.pipeline("read", "SELECT * FROM bad.t")
    server = project.serve("--max-concurrent-runs", "1", env={"U": "skardi", "P": PASSWORD})

    assert server.run("good")["status"] == "succeeded"
    seen = [
        server.post("/jobs/refused/run").error(503, "data_source_error"),
        server.post("/read/execute").error(503, "data_source_error"),
        server.post("/jobs/good/run?dry_run=true").body,
        *(server.get(path) for path in ("/data_source", "/health/read", "/jobs")),
        audit.events(project.ledger),
        server.log,
    ]

    assert not re.search("w0rd|hunter2", json.dumps(seen))


@pytest.mark.parametrize(
    "url",
    [
        "host=localhost password=hunter2",
        "{scheme}://u:hunter2@127.0.0.1/db?odd=1",
        "{scheme}://u:hunter2@[::1/db",
    ],
)
def test_a_connection_string_that_is_not_valid_is_not_echoed(project, remote, url):
    project.source("db", remote.type, connection_string=url.format(scheme=remote.server.scheme))

    with pytest.raises(SkardiError, match="connection_string") as refusal:
        project.load()

    assert "hunter2" not in refusal.value.message


def test_tls_options_are_honoured(project, remote):
    if not remote.server.key.exists():
        pytest.skip("needs openssl, to make a certificate")
    cipher = "SELECT cipher FROM pg_stat_ssl WHERE pid = pg_backend_pid()"
    if remote.type == "mysql":
        schema = "performance" if isinstance(remote, Mysql8Database) else "information"
        cipher = f"SELECT variable_value FROM {schema}_schema.session_status WHERE variable_name = 'ssl_cipher'"
    remote.run(f"CREATE VIEW v AS {cipher}")
    trusted = str(remote.server.certificate)

    def is_encrypted(**options):
        remote.declare(**options)
        if isinstance(remote.server, Pgbouncer):  # The server sees the pooler's connection.
            with project.sink("db.t").server.briefly() as link:
                return link.raw.pgconn.ssl_in_use
        return bool(project.rows("SELECT * FROM db.v")[0][0])

    assert [is_encrypted(ssl_mode=mode) for mode in ("disabled", "preferred", "required")] == [
        False,
        True,
        True,
    ]
    assert is_encrypted(ssl_mode="verify_ca", ssl_ca=trusted)
    # The certificate is its own authority, and is for localhost, not for 127.0.0.1.
    for options in ({"ssl_mode": "verify_ca"}, {"ssl_mode": "verify_identity", "ssl_ca": trusted}):
        with pytest.raises(SkardiError, match="certificate"):
            is_encrypted(**options)


@pytest.mark.one_case
def test_cancel_and_timeout_stop_the_statement_and_release_its_locks(project, remote):
    sleep = "pg_sleep(600)::text" if remote.type == "postgres" else "sleep(600)"
    for statement in (
        "CREATE TABLE t (n BIGINT PRIMARY KEY)",
        "INSERT INTO t VALUES (0)",
        f"CREATE VIEW slow AS SELECT {sleep} AS s FROM t",
    ):
        remote.run(statement)
    project.lake()
    project.job("read", "SELECT * FROM db.slow")
    project.job("write", "SELECT * FROM generate_series(1, 2) AS g(n)", "db.t", timeout_ms=1000)
    project.pipeline("native", "SELECT * FROM db.slow")
    server = project.serve("--max-concurrent-runs", "1", "--pipeline-timeout-ms", "300")

    run_id = server.submit("read")
    until(lambda: any("slow" in (query or "") for (query,) in remote.busy()))
    server.cancel(run_id)
    assert server.wait(run_id)["status"] == "cancelled"
    server.post("/native/execute").error(504, "query_timeout")
    with closing(remote.server.connect(remote.database)) as rival, rival.cursor() as cursor:
        cursor.execute("BEGIN")
        cursor.execute("INSERT INTO t VALUES (2)")  # The run writes 1, and then waits for this.
        assert "timed out" in server.run("write")["error"]
        cursor.execute("INSERT INTO t VALUES (1)")
        until(lambda: not remote.busy(), 10)


def test_a_large_transaction_warns_once(project, remote, monkeypatch, caplog):
    monkeypatch.setattr(execution, "_MANY_ROWS", 10_000)
    remote.run("CREATE TABLE t (n BIGINT)")
    project.job("big", "SELECT * FROM generate_series(1, 50000) AS g(n)", "db.t")

    assert project.run_here("big").committed.rows_written == 50_000

    assert caplog.text.count("10 million rows or 10 GB") == 1


@pytest.mark.every_case
def test_init_writes_a_project_for_a_database_but_not_its_password(project, remote):
    remote.run("CREATE TABLE t (n BIGINT)")

    printed = project.cli("init", "app", "--from", remote.server.url(remote.database)).stdout

    assert "export SKARDI_DB_PASSWORD" in printed
    assert "w0rd" not in printed + (project.path / "app/ctx.yaml").read_text()
    assert (
        project.cli("check", "--ctx", "app", env={"SKARDI_DB_PASSWORD": PASSWORD}).returncode == 0
    )


def test_a_write_sees_a_columns_new_type_at_once(project, remote):
    remote.run("CREATE TABLE t (id INT PRIMARY KEY, f FLOAT4)")
    remote.insert("t", [(1, 0)])
    project.pipeline("set", "UPDATE db.t SET f = {f} WHERE id = 1")
    with in_this_process(project.load(), may_write=True) as pipelines:
        for _ in range(7):
            pipelines.execute("set", {"f": 0.5}, Caller(), Stop())
        remote.run(
            "ALTER TABLE t ALTER f TYPE FLOAT8"
            if remote.type == "postgres"
            else "ALTER TABLE t MODIFY f DOUBLE"
        )

        pipelines.execute("set", {"f": 0.123456789012}, Caller(), Stop())

    assert remote.run("SELECT f FROM t") == [(0.123456789012,)]


def test_ddl_between_a_runs_write_and_its_scan_blocks_nobody_for_good(project, remote, monkeypatch):
    monkeypatch.setattr("skardi.databases.server.SCAN_LOCK_SECONDS", 1)
    remote.run("CREATE TABLE t (n BIGINT)")
    table = project.bench.engine.catalog.find(("db", "t")).table
    waiting = "SELECT 1 FROM pg_locks WHERE NOT granted"
    if remote.type == "mysql":
        waiting = "SELECT 1 FROM information_schema.processlist WHERE state LIKE '%metadata lock%'"

    with ThreadPoolExecutor() as threads, closing(ScanScope(Stop())) as scope:

        def rows():
            threads.submit(remote.run, "ALTER TABLE t ADD z INT")
            until(lambda: remote.run(waiting))
            yield from table.scan(Scan(("n",)), scope)

        with pytest.raises(SkardiError, match=r"(?i)lock.*timeout"):
            project.sink("db.t").stage("run", table.schema, rows(), Stop())

    assert project.table("SELECT * FROM db.t").column_names == ["n", "z"]


@pytest.mark.parametrize(
    ("url", "bare", "password"),
    [
        ("pg://u:pw@h/db?application_name=etl@prod", "pg://h/db?application_name=etl@prod", "pw"),
        ("pg://u:a?b=c@h:1/db", "pg://h:1/db", "a?b=c"),
        ("pg://u:p%40w@h", "pg://h", "p@w"),
        ("pg://h?password=a&b&sslmode=require", "pg://h?sslmode=require", "a&b"),
    ],
)
def test_a_password_is_told_from_the_rest_of_a_url(url, bare, password):
    found, login = split_credentials(url)

    assert (found, login["password"]) == (bare, password)
