import csv
import json
import os
import pty
import re
import socket
import subprocess
import sys
from contextlib import suppress

import pytest

from skardi.cli.assignments import Assignment
from tests.kit.project import Project, sqlite


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with Project(tmp_path_factory.mktemp("cli")) as project:
        project.file("t.csv", "code,n\n1.10,1\nx,2\n")
        project.lake()
        project.lake("big")
        project.job("pick", "SELECT * FROM t WHERE code = {code} LIMIT {limit}")
        project.job("broken", "SELECT CAST(code AS INT) AS n FROM t")
        project.job("long", "SELECT value FROM generate_series(1, 100000000000)", "big")
        project.server = project.serve("--max-concurrent-runs", "1")
        yield project


@pytest.fixture
def job(served):
    return lambda *words: served.cli("job", *words, env={"SKARDI_SERVER_URL": served.server.url})


@pytest.mark.every_case
def test_a_run_is_submitted_and_then_shown_by_a_prefix_with_or_without_the_server(served, job):
    submitted = job("run", "pick", "-p", "code=1.10", "--param", "limit=5", "--purpose", "=1+1")

    [run_id] = re.fullmatch(r"submitted: ([0-9a-f]{32}) \(pending\)\n", submitted.stdout).groups()
    run = served.server.wait(run_id)
    assert (run["parameters"], run["rows_written"]) == ({"code": "1.10", "limit": 5}, 1)
    for where in ([], ["--jobs-db", served.ledger]):
        assert job("status", run_id[:8], *where).stdout == json.dumps(run, indent=2) + "\n"
        assert job("list", "--limit", "1", *where).stdout.split() == (
            [run_id, "succeeded", "pick", "rows=1", f"created_at={run['created_at']}"]
        )
        assert len(json.loads(job("history", run_id, *where).stdout)["events"]) == 4
    [row] = csv.DictReader(job("list", "--limit", "1", "--format", "csv").stdout.splitlines())
    assert (row["run_id"], row["purpose"]) == (run_id, "'=1+1")
    assert json.loads(job("cancel", run_id).stdout)["cancelled"] is False
    assert json.loads(job("show").stdout)["count"] == 3
    assert job("list", "--job", "none").stdout == "(no runs)\n"


def test_waiting_exits_zero_only_on_success(job):
    good, bad = (
        job("run", "pick", "-p", "code=x", "-p", "limit=1", "--wait"),
        job("run", "broken", "--wait"),
    )

    assert (good.returncode, good.stderr) == (0, "")
    assert "succeeded: 1 row(s) written" in good.stdout
    assert bad.returncode == 1
    assert re.fullmatch(r"Error: run \w+ failed: .*Cannot cast.*\n", bad.stderr)


def test_waiting_shows_live_rows_and_their_rate_on_a_terminal(served):
    ours, theirs = pty.openpty()
    command = ["-m", "skardi", "job", "run", "long", "--wait", "--server", served.server.url]
    with subprocess.Popen([sys.executable, *command], stdout=theirs, stderr=theirs) as waiter:
        os.close(theirs)
        screen = ""
        while not re.search(r"running  [1-9][\d,]* rows  [\d,]+ rows/s", screen):
            screen += os.read(ours, 1000).decode()
        served.server.cancel(re.search(r"submitted: (\w+)", screen)[1])
        with suppress(OSError):
            while os.read(ours, 1000):
                pass
    os.close(ours)

    assert waiter.returncode == 1


def test_a_refusal_exits_one_and_a_usage_error_two(job):
    refused, misused = (
        job("run", "pick", "-p", "cod=x", "--dry-run"),
        job("run", "pick", "-p", "code"),
    )

    assert (refused.returncode, refused.stdout, misused.returncode) == (1, "", 2)
    assert "did you mean 'code'" in refused.stderr
    assert refused.stderr.endswith("Error: Missing required parameters: code, limit\n")


def test_with_the_server_down_it_says_how_to_start_one(project):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        done = project.cli("job", "list", "--server", f"127.0.0.1:{deaf.getsockname()[1]}")

    assert done.returncode == 1
    assert re.fullmatch(r"Error: cannot reach the server .*`skardi serve.*\n", done.stderr)


def test_a_port_in_use_is_one_clear_error(served):
    done = served.cli("serve", "--port", served.server.port)

    assert done.returncode == 1
    assert re.fullmatch(r"Error: cannot listen on .*--port\n", done.stderr)


@pytest.mark.parametrize(
    ("argument", "kind", "value"),
    [
        ("p=42", None, 42),
        ("p=3.14", None, 3.14),
        ("p=true", None, True),
        ("p=007", None, "007"),
        ("p=a=b", None, "a=b"),
        ("p=", None, ""),
        ("p=NaN", None, "NaN"),
        ("p=[1]", None, "[1]"),
        ("p=1e3", "string", "1e3"),
        ("p=null", "string", None),
        ("p:str=null", None, "null"),
        ("p:i64=007", None, 7),
        ("p:float=1", None, 1.0),
        ("p:json=[1]", None, [1]),
    ],
)
def test_how_a_parameter_is_read(argument, kind, value):
    found = Assignment.parse(argument).value(kind)

    assert (found, type(found)) == (value, type(value))


@pytest.mark.every_case
def test_check_reports_every_problem_and_then_none(project):
    path = project.database("db", "CREATE TABLE t (n INTEGER)")
    project.source("gone", "csv", "gone.csv")
    project.job("typo", "SELECT m FROM db.main.tt", "db.main.t")
    project.job(
        "misfit", "SELECT 'x' AS n LIMIT {k}", "db.main.t", parameters={"k": {"default": "all"}}
    )

    failed = project.cli("check")

    assert (failed.returncode, failed.stderr.count("Error:")) == (1, 1)
    for part in ("4 problems", "no file at", "'db.main.t'?", "CAST(n AS BIGINT)", "parameters.k"):
        assert part in failed.stderr

    project.file("gone.csv", "n\n1\n")
    project.job("typo", "SELECT n FROM gone", "db.main.t")
    project.job("misfit", "SELECT {n} AS n", "db.main.t")
    assert "skardi receipts init db" in project.cli("check").stderr
    assert project.cli("receipts", "init", "db", "--print").stdout.startswith("CREATE TABLE")
    assert sqlite(path, query="SELECT name FROM sqlite_master") == [("t",)]
    assert project.cli("receipts", "init", "db").returncode == 0
    passed = project.cli("check")
    assert (passed.stdout, passed.stderr) == ("ok: 2 source(s), 0 pipeline(s), 2 job(s)\n", "")
