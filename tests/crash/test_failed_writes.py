"""Lost replies, and disks that fill up under the destination or the ledger."""

import resource
from contextlib import contextmanager, suppress

import psutil
import pytest

from tests.kit.destinations import KINDS, can_tell
from tests.kit.matrix import matrix

needs_prlimit = pytest.mark.skipif(
    not hasattr(psutil.Process, "rlimit"), reason="needs Linux, to limit another process's files"
)
ON_THIS_DISK = ["lance", "iceberg", "delta", "sqlite"]


@contextmanager
def full_disk(*processes):
    """For these processes, the kernel fails every write past a file's first bytes."""
    unlimited = resource.RLIM_INFINITY
    for process in processes:
        process.rlimit(psutil.RLIMIT_FSIZE, (16, unlimited))
    try:
        yield
    finally:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.rlimit(psutil.RLIMIT_FSIZE, (unlimited, unlimited))


@pytest.mark.parametrize(("sink", "point"), matrix(KINDS, ["sending", "reply"]))
def test_a_commit_call_that_raises_is_settled_by_the_receipt(rig, sink, point):
    has_landed = point == "reply"
    rig.server.fail(point)

    run = rig.assert_invariants(rig.submit(sink))

    assert bool(rig.landed(run)) == has_landed
    assert run["in_doubt"] == (not can_tell(KINDS[sink], has_landed))
    if can_tell(KINDS[sink], has_landed):
        assert run["status"] == ("succeeded" if has_landed else "failed")
        assert rig.server.history(run["run_id"])[-1]["data"]["proof"] == "receipt"


@needs_prlimit
@pytest.mark.parametrize(
    ("sink", "step"), matrix(ON_THIS_DISK, ["staging", "staged", "prepared", "commit-started"])
)
def test_a_full_disk_before_the_commit_lands_fails_the_run(rig, sink, step):
    run_id, worker = rig.held_at(step, sink)
    with full_disk(worker):
        rig.server.release(step)
        rig.server.wait(run_id)

    run = rig.assert_invariants(run_id)

    assert (run["status"], run["in_doubt"]) == ("failed", False)
    assert "too large" in run["error"] or "disk" in run["error"]
    assert rig.assert_invariants(rig.submit(sink))["status"] == "succeeded"


@needs_prlimit
@pytest.mark.parametrize("sink", KINDS)
@pytest.mark.one_case
def test_a_commit_that_the_ledger_could_not_take_is_recorded_once_it_can(rig, sink):
    run_id, worker = rig.held_at("committed", sink)
    rig.server.hold("recovering")
    with full_disk(worker, psutil.Process(rig.server.process.pid)):
        rig.server.release("committed")
        rig.server.reached("recovering")
        rig.server.release("recovering")
        rig.server.post(f"/jobs/{sink}/run", {"batch": "x", "rows": 1}).error(503, "ledger_error")
        assert rig.server.status(run_id)["status"] == "running"

    run = rig.assert_invariants(run_id)

    assert run["status"] == "succeeded"
    assert rig.destinations[sink].rows("x") == []
