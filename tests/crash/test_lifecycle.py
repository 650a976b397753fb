"""Shutdown, a second server, and workers that die."""

import signal

import pytest

from tests.kit.server import is_gone
from tests.kit.waiting import until

GONE = "server restarted before run completed"


def test_sigterm_takes_no_more_runs_and_lets_a_commit_finish(rig):
    server = rig.server
    committing, worker = rig.held_at("commit-started", "lance")
    queued = rig.submit("lance")

    worker.send_signal(signal.SIGTERM)  # As a service manager signals the whole group.
    server.process.terminate()

    assert server.wait(queued)["error"] == GONE
    server.post("/jobs/lance/run", {"batch": "x", "rows": 1}).error(503, "shutting_down")
    server.release("commit-started")
    assert server.process.wait(60) == 0
    assert is_gone(worker)
    server.start()
    assert rig.assert_invariants(committing)["status"] == "succeeded"
    assert server.history(committing)[-1]["data"]["proof"] == "writer"


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
@pytest.mark.every_case
def test_a_signal_fails_a_run_that_is_still_staging_and_leaves_nothing(rig, number):
    run_id, _ = rig.held_at("staged", "lance")

    rig.server.process.send_signal(number)

    assert rig.server.process.wait(60) == 0
    assert rig.destinations["lance"].litter() == []
    assert rig.server.restart().status(run_id)["error"] == GONE


@pytest.mark.every_case
def test_a_second_server_leaves_live_runs_alone_and_settles_them_once_their_owner_dies(rig):
    running, worker = rig.held_at("staged", "lance")
    queued, cancelled = rig.submit("lance"), rig.submit("lance")
    assert rig.server.cancel(cancelled) is True

    second = rig.project.serve()
    try:
        assert second.run("lance", batch="second", rows=5)["status"] == "succeeded"
        assert second.status(running)["status"] == "running"
        rig.server.release("staged")
        assert [second.wait(run)["status"] for run in (running, queued)] == ["succeeded"] * 2
        assert rig.server.event_types(cancelled) == ["Submitted", "CancelRequested", "Cancelled"]

        orphan, worker = rig.held_at("committed", "lance")
        rig.kill("both", worker)
        assert second.wait(orphan)["status"] == "succeeded"
    finally:
        second.kill()


def test_a_worker_that_dies_idle_is_replaced_and_fails_no_run(rig):
    rig.server.wait(rig.submit("lance", rows=1))
    [worker] = rig.server.workers()

    worker.kill()

    until(lambda: [each for each in rig.server.workers() if each.pid != worker.pid])
    assert rig.assert_invariants(rig.submit("lance"))["status"] == "succeeded"
