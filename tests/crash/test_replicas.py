"""Two replicas on a Postgres ledger: taking over, and what a paused one can do when it wakes."""

import os
import signal
import uuid

import pytest

from tests.kit import audit
from tests.kit.destinations import FILL, KINDS
from tests.kit.matrix import matrix
from tests.kit.project import Project
from tests.kit.replicas import replica, story
from tests.kit.waiting import until

pytestmark = pytest.mark.every_case

SINKS = ("lance", "sqlite", "postgres", "mysql")
DONE = "CommitStarted, Committed completed"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Project(tmp_path_factory.mktemp("replicas")) as project:
        project.ledger = audit.new_postgres_ledger()
        project.destinations = {name: KINDS[name](project, name) for name in SINKS}
        for name, destination in project.destinations.items():
            project.job(name, FILL, destination.table, execution={"max_retries": 3})
        project.job("once", FILL, "lance")
        project.job("hush", FILL, "lance", parameters={"batch": {"secret": True}})
        project.replicas = replica(project, "a"), replica(project, "b")
        yield project


@pytest.fixture
def pair(cluster):
    a, b = cluster.replicas
    yield a, b
    a.release_all()
    a.signal_all(signal.SIGCONT) if a.process.poll() is None else a.start()
    audit.assert_ledger_is_sound(cluster.ledger)


def held(server, point, job):
    server.hold(point)
    is_there = (server.faults / f"{point}.reached").exists
    while not is_there():  # While its worker starts, the other replica may take the run.
        batch = uuid.uuid4().hex
        run_id = server.submit(job, batch=batch, rows=3)
        until(lambda run_id=run_id: is_there() or server.status(run_id)["finished_at"])
    return run_id, batch


def wake(server):
    """Go on, and finish with whatever it was doing."""
    server.release_all()
    server.signal_all(signal.SIGCONT)
    # Nobody else can take a run with a secret, and the replica has one slot.
    assert server.run("hush", batch="-", rows=1)["status"] == "succeeded"


@pytest.mark.parametrize(("sink", "point"), matrix(SINKS, ["staged", "prepared"]))
def test_a_worker_that_lost_its_lease_before_the_point_of_commit_never_commits(
    cluster, pair, sink, point
):
    a, b = pair
    run_id, batch = held(a, point, sink)
    a.signal_all(signal.SIGSTOP)
    # With the destination's lock, it holds up the next attempt. Without, that ends first.
    until(lambda: b.status(run_id)["attempts"] == 2)
    if point == "staged":
        b.wait(run_id)

    wake(a)

    b.wait(run_id)
    assert story(b, run_id) == f"Started a, Requeued crashed, Started b, {DONE}"
    assert cluster.destinations[sink].rows(batch) == [1, 2, 3]
    until(lambda: not cluster.destinations[sink].litter(), 10)


@pytest.mark.parametrize(
    ("sink", "between"),
    [
        ("lance", "Failed crashed, "),
        ("sqlite", "Failed crashed, "),
        ("mysql", "Failed crashed, "),
        ("postgres", "Requeued crashed, Started b, CommitStarted, "),  # Its session is ended.
    ],
)
def test_past_the_point_of_commit_a_run_is_not_run_again_without_proof(
    cluster, pair, sink, between
):
    a, b = pair
    run_id, batch = held(a, "commit-started", sink)
    a.signal_all(signal.SIGSTOP)
    assert b.wait(run_id)["in_doubt"] == (sink != "postgres")
    if sink == "mysql":  # The table looks empty, and an operator would say so.
        refusal = b.post(f"/jobs/runs/{run_id}/resolve", {"committed": False})
        assert "may yet commit" in refusal.error(409, "invalid_state")["error"]

    wake(a)

    assert story(b, run_id) == f"Started a, CommitStarted, {between}Committed completed"
    assert cluster.destinations[sink].rows(batch) == [1, 2, 3]


def test_an_idle_replica_takes_a_queued_run_from_a_live_one_unless_it_has_a_secret(pair):
    a, b = pair
    running, _ = held(a, "staged", "once")
    secret, plain = (a.submit(job, batch="x", rows=1) for job in ("hush", "once"))

    b.wait(plain)
    assert b.status(secret)["status"] == "pending"
    a.release("staged")

    b.wait(secret)
    assert [story(b, run) for run in (running, secret, plain)] == [
        f"Started {name}, {DONE}" for name in "aab"
    ]


def test_by_default_the_orphans_of_a_killed_replica_fail_once_its_lease_expires(cluster, pair):
    a, b = pair
    run_id, batch = held(a, "staged", "once")
    a.kill()

    assert b.wait(run_id)["error"] == "server restarted before run completed"
    assert story(b, run_id) == "Started a, Failed crashed"
    assert cluster.destinations["lance"].rows(batch) == []
    until(lambda: audit.sql(cluster.ledger, query="SELECT replica FROM leases") == [("b",)])


def test_the_lock_of_another_copy_of_the_destination_proves_nothing(cluster, pair):
    a, b = pair
    run_id, _ = held(a, "commit-started", "lance")
    os.utime(cluster.path / ".lance.lance.skardi-lock", (0, 0))
    a.reached("commit-started").kill()

    run = b.wait(run_id)

    assert (run["in_doubt"], run["attempts"]) == (True, 1)
    assert "another copy of the destination" in run["error"]


def test_a_restart_on_the_same_machine_does_not_wait_for_the_lease(project):
    project.ledger = audit.new_postgres_ledger()
    project.lake()
    project.job("fill", FILL)
    server = project.serve("--lease-seconds", "3600")
    run_id, _ = held(server, "staged", "fill")

    assert server.restart().status(run_id)["status"] == "failed"
