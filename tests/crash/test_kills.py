"""SIGKILL at each step of the commit protocol."""

import textwrap
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.kit import audit
from tests.kit.destinations import KINDS, can_tell
from tests.kit.matrix import matrix
from tests.kit.rig import Rig

BEFORE_COMMIT = ["started", "staging", "staged", "prepared"]
STEPS = [*BEFORE_COMMIT, "commit-started", "committed", "recorded"]
VICTIMS = ["worker", "server", "both"]
CASES = matrix(
    KINDS,
    STEPS,
    VICTIMS,
    # Receipts play no part before the point of commit.
    keep=lambda sink, step, _: KINDS[sink].has_proof or step not in BEFORE_COMMIT,
    always=lambda sink, step, _: sink == "lance" and step == "committed",
    one_in=len(STEPS),
)


def crash(rig, sink, step, victim):
    run_id, worker = rig.held_at(step, sink)
    rig.kill(victim, worker)
    if victim != "worker":
        rig.server.start()
    return run_id


@pytest.mark.parametrize(("sink", "step", "victim"), CASES)
def test_a_kill_leaves_all_rows_or_none_and_the_log_says_which(rig, sink, step, victim):
    run = rig.assert_invariants(crash(rig, sink, step, victim))

    assert bool(rig.landed(run)) == (step in ("committed", "recorded"))
    if step in ("commit-started", "committed") and not can_tell(KINDS[sink], step == "committed"):
        assert (run["status"], run["in_doubt"]) == ("failed", True)
        assert f"skardi job resolve {run['run_id']}" in run["error"]
    elif step in ("committed", "recorded"):
        assert (run["status"], run["error"], run["in_doubt"]) == ("succeeded", None, False)
    elif victim == "worker":
        assert (run["status"], run["in_doubt"]) == ("failed", False)
        assert "the worker process died" in run["error"]
    else:
        assert (run["status"], run["in_doubt"]) == ("failed", False)
        assert run["error"] == "server restarted before run completed"


@pytest.mark.parametrize("step", ["commit-started", "committed"])
def test_a_kill_while_appending_keeps_the_earlier_rows(rig, step):
    earlier = rig.server.wait(rig.submit("lance"))

    run = rig.assert_invariants(crash(rig, "lance", step, "worker"))

    assert run["snapshot_id"] == ("2" if step == "committed" else None)
    rig.assert_invariants(earlier["run_id"])


@pytest.mark.every_case
def test_queued_runs_fail_at_restart_even_one_whose_caller_heard_nothing(rig):
    running, _ = rig.held_at("staging", "lance")
    queued = rig.submit("lance")
    rig.server.hold("submitted")
    with ThreadPoolExecutor() as threads:
        unanswered = threads.submit(rig.submit, "lance")
        rig.server.reached("submitted")
        rig.server.restart()
    assert isinstance(unanswered.exception(), ConnectionError)

    runs = rig.server.get("/jobs/runs?limit=3")["runs"]

    assert [run["run_id"] for run in runs[1:]] == [queued, running]
    assert {run["error"] for run in runs} == {"server restarted before run completed"}
    assert [run["started_at"] is None for run in runs] == [True, True, False]


@pytest.mark.every_case
def test_a_cancel_that_was_pending_at_the_crash_is_a_cancel_after_commit(rig):
    run_id, worker = rig.held_at("committed", "lance")
    assert rig.server.cancel(run_id) is False
    rig.kill("both", worker)
    rig.server.start()

    run = rig.assert_invariants(run_id)

    assert (run["status"], run["error"]) == ("cancelled", "cancelled after commit")
    assert run["snapshot_id"] == "1"


@pytest.mark.parametrize(
    ("sink", "step"),
    matrix(
        [sink for sink, kind in KINDS.items() if kind.has_proof],
        ["commit-started", "committed"],
    ),
)
@pytest.mark.every_case
def test_a_crash_during_recovery_is_recovered_from(rig, sink, step):
    run_id, worker = rig.held_at(step, sink)
    rig.kill("both", worker)
    for point in ("recovering", "settled"):
        rig.server.hold(point)
        rig.server.launch()
        rig.server.reached(point)
        rig.kill("server", None)
    rig.server.start()

    run = rig.assert_invariants(run_id)

    assert run["status"] == ("succeeded" if step == "committed" else "failed")
    assert len(rig.server.history(run_id)) == 4


@pytest.mark.every_case
def test_without_the_receipt_check_this_suite_goes_red(project):
    """The naive recovery, which calls every dangling run failed."""
    (project.path / "sitecustomize.py").write_text(
        textwrap.dedent("""
            from skardi.domain.decisions import NotLanded
            from skardi.runtime import recovery
            recovery.ask = lambda *_: NotLanded()
        """)
    )
    rig = Rig(project, env={"PYTHONPATH": str(project.path)})

    run_id = crash(rig, "sqlite", "committed", "both")

    with pytest.raises(AssertionError, match="invariant 2"):
        rig.assert_invariants(run_id)
    audit.assert_ledger_is_sound(project.ledger)
