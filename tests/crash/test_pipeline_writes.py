"""A pipeline's write has the commit protocol and the recovery of a job."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.kit import audit
from tests.kit.project import sqlite
from tests.kit.waiting import until

OUTCOMES = {"prepared": "failed", "commit-started": "failed", "committed": "succeeded"}


def statuses(project):
    found = sqlite(project.ledger, query="SELECT status FROM pipeline_writes ORDER BY position")
    return [status for (status,) in found]


@pytest.fixture
def counter(project, database):
    database.run("CREATE TABLE t (id INTEGER PRIMARY KEY, n INTEGER)")
    database.insert("t", [(0, 0)])
    project.pipeline("add", "INSERT INTO db.t VALUES ({id}, 0)")
    project.pipeline("bump", "UPDATE db.t SET n = n + 1 WHERE id = 0")
    return database


@pytest.mark.every_case
def test_a_server_that_is_killed_in_a_write_settles_it_at_restart(project, counter):
    server = project.serve(jobs=False)
    for number, step in enumerate(OUTCOMES, start=1):
        server.hold(step)
        with ThreadPoolExecutor() as threads:
            threads.submit(server.post, "/add/execute", {"id": number})
            server.reached(step)
            server.restart()

    assert statuses(project) == list(OUTCOMES.values())
    assert counter.run("SELECT id FROM t ORDER BY id") == [(0,), (3,)]

    server.hold("committed")
    with ThreadPoolExecutor() as threads:
        answer = threads.submit(server.post, "/bump/execute")
        server.reached("committed").kill()
    assert answer.result().body["data"] == [{"count": 1}]
    assert counter.run("SELECT n FROM t WHERE id = 0") == [(1,)]
    audit.assert_ledger_is_sound(project.ledger)


@pytest.mark.parametrize("database", ["sqlite"], indirect=True)
def test_a_shell_that_is_killed_in_a_write_is_settled_by_the_next(project, counter):
    (project.path / "committed").touch()
    command = [sys.executable, "-m", "skardi", "run", "bump", "--jobs-db", project.ledger]
    env = {**os.environ, "SKARDI_FAULTS": str(project.path)}
    with subprocess.Popen(command, cwd=project.path, env=env) as shell:
        until((project.path / "committed.reached").exists)
        shell.kill()
    assert statuses(project) == ["running"]

    assert project.cli("run", "bump", "--jobs-db", project.ledger).returncode == 0

    assert statuses(project) == ["succeeded", "succeeded"]
    assert counter.run("SELECT n FROM t") == [(2,)]
