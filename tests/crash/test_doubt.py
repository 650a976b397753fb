"""Runs in doubt, and how they are settled."""

import json

import lance
import pytest


def in_doubt(rig, step):
    run_id, worker = rig.held_at(step, "sqlite_bare")
    rig.kill("worker", worker)
    assert rig.server.wait(run_id)["in_doubt"]
    return run_id


def out_of_reach(rig, step):
    """A run whose dataset was moved away between its crash and its recovery."""
    lake = rig.destinations["lance"]
    run_id, worker = rig.held_at(step, "lance")
    away = lake.path.rename(lake.path.with_name(f"away-{run_id}"))
    rig.kill("worker", worker)
    assert rig.server.wait(run_id)["in_doubt"]
    return run_id, lambda: away.rename(lake.path)


@pytest.mark.parametrize(
    ("step", "flag", "status"),
    [("committed", "--committed", "succeeded"), ("commit-started", "--not-committed", "failed")],
)
@pytest.mark.one_case
def test_an_operator_settles_a_run_in_doubt_with_a_new_event(rig, step, flag, status):
    run_id = in_doubt(rig, step)
    where = (
        ["--server", rig.server.url] if step == "committed" else ["--jobs-db", rig.project.ledger]
    )

    done = rig.project.cli(
        "job", "resolve", run_id[:8], flag, "--reason", "counted", "--actor", "ada", *where
    )

    assert json.loads(done.stdout)["status"] == status
    assert rig.assert_invariants(run_id)["in_doubt"] is False
    *_, doubt, last = rig.server.history(run_id)
    assert doubt["data"]["in_doubt"] is True
    assert (last["actor"], last["data"]["proof"], last["data"]["reason"]) == (
        "ada",
        "operator",
        "counted",
    )
    rig.server.post(f"/jobs/runs/{run_id}/resolve", {"committed": True}).error(409, "invalid_state")


def test_with_no_proof_and_no_verdict_a_run_stays_in_doubt(rig):
    run_id = in_doubt(rig, "committed")

    refusal = rig.server.post(f"/jobs/runs/{run_id}/resolve").error(409, "invalid_state")

    assert "--committed or --not-committed" in refusal["error"]
    assert rig.server.cancel(run_id) is False
    assert rig.server.status(run_id)["in_doubt"]


@pytest.mark.every_case
def test_staged_files_stay_until_a_later_check_proves_that_they_did_not_land(rig):
    run_id, bring_back = out_of_reach(rig, "commit-started")
    bring_back()
    assert rig.destinations["lance"].litter()

    rig.server.restart()

    run = rig.assert_invariants(run_id)
    assert (run["status"], run["in_doubt"]) == ("failed", False)


def test_an_operator_cannot_contradict_the_receipt(rig):
    run_id, bring_back = out_of_reach(rig, "committed")
    bring_back()
    route = f"/jobs/runs/{run_id}/resolve"

    rig.server.post(route, {"committed": False}).error(409, "invalid_state")
    rig.server.post(route)

    assert rig.assert_invariants(run_id)["snapshot_id"] == "1"


def test_an_operators_word_never_removes_data_files(rig):
    run_id, worker = rig.held_at("committed", "lance")
    lake = rig.destinations["lance"].path
    hidden = (lake / "_versions").rename(lake / "hidden")
    (lake / "_versions").write_text("not a folder")
    rig.kill("worker", worker)
    assert rig.server.wait(run_id)["in_doubt"]

    assert rig.server.post(f"/jobs/runs/{run_id}/resolve", {"committed": False}).status == 200

    (lake / "_versions").unlink()
    hidden.rename(lake / "_versions")
    assert lance.dataset(lake).to_table().num_rows == 20_000
