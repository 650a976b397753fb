"""Runs that wait for a person, and the board that shows them."""

import json

import lance
import pytest

from skardi.domain.errors import SkardiError
from tests.kit import audit
from tests.kit.destinations import FILL, Lake
from tests.kit.project import Project
from tests.kit.waiting import until

NEEDS_APPROVAL = {"approval": "required"}


@pytest.fixture(
    scope="module", params=["sqlite", pytest.param("postgres", marks=pytest.mark.every_case)]
)
def site(request, tmp_path_factory):
    with Project(tmp_path_factory.mktemp("approvals")) as project:
        if request.param == "postgres":
            project.ledger = audit.new_postgres_ledger()
        project.target = Lake(project, "lake")
        project.job("guarded", FILL, execution=NEEDS_APPROVAL)
        project.job(
            "broken",
            "SELECT 'x' AS batch, 1 / value AS n FROM generate_series(0, 1)",
            execution=NEEDS_APPROVAL,
        )
        project.job("free", FILL)
        project.job("hush", FILL, parameters={"batch": {"secret": True}})
        project.server = project.serve()
        yield project
        audit.assert_ledger_is_sound(project.ledger)


def say(site, *words):
    done = site.cli(*words, "--server", site.server.url)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_run_waits_until_it_is_approved(site):
    server = site.server
    run_id = server.submit("guarded", batch="a\x1b[2J", rows=12)
    server.run("free", batch="later", rows=1)
    run = server.status(run_id)
    assert (run["status"], run["hold"], server.column_of(run_id)) == (
        "pending",
        "approval",
        "blocked",
    )

    shown = say(site, "job", "preview", run_id[:8], "--limit", "2")
    for part in (FILL, "append into lake", '"rows": 12', "| a\\x1b[2J | 2 |", "and more rows"):
        assert part in shown
    assert site.target.rows("a\x1b[2J") == []

    assert say(site, "job", "approve", run_id[:8], "--actor", "ada").startswith(
        f"approved: {run_id}"
    )
    assert server.wait(run_id)["rows_written"] == 12
    assert [(e["type"], e["actor"]) for e in server.history(run_id)[1:3]] == [
        ("Approved", "ada"),
        ("Started", "skardi"),
    ]
    server.post(f"/jobs/runs/{run_id}/approve").error(409, "invalid_state")


def test_a_rejected_run_ends_with_its_reason(site):
    server = site.server
    run_id = server.submit("broken")
    preview = server.get(f"/jobs/runs/{run_id}/preview")
    assert ("zero" in preview["sample_error"], "1 / value" in preview["sql"]) == (True, True)
    for body in ({}, {"reason": " "}, {"reason": 5}, {"reason": "\ud800"}):
        server.post(f"/jobs/runs/{run_id}/reject", body).error(400, "invalid_request")

    say(site, "job", "reject", run_id, "--reason", "it divides by zero")

    run = server.status(run_id)
    assert (run["status"], run["error"]) == ("cancelled", "rejected: it divides by zero")
    server.post(f"/jobs/runs/{run_id}/approve").error(409, "invalid_state")


def test_a_draft_is_released_and_then_still_needs_its_approval(site):
    server = site.server
    run_id = say(site, "job", "run", "guarded", "-p", "batch=d", "-p", "rows=1", "--draft").split()[
        1
    ]
    assert server.column_of(run_id) == "triage"
    assert (
        "job release"
        in server.post(f"/jobs/runs/{run_id}/approve").error(409, "invalid_state")["error"]
    )

    assert "waits for `skardi job approve`" in say(site, "job", "release", run_id)

    assert (server.cancel(run_id), server.column_of(run_id)) == (True, "done")
    secret = server.post("/jobs/hush/run?draft=true", {"batch": "x", "rows": 1})
    assert "never holds the secret" in secret.error(400, "invalid_request")["error"]


def test_the_board_shows_comments_and_what_is_archived(site):
    server = site.server
    waiting, done = (
        server.submit("guarded", batch="w", rows=1),
        server.run("free", batch="x", rows=1)["run_id"],
    )
    say(site, "job", "comment", done[:8], "looks\x1b right", "--actor", "ada")
    server.tell(done, "comment", comment="a\0b")
    server.post(f"/jobs/runs/{waiting}/archive").error(409, "invalid_state")
    server.tell(done, "archive"), say(site, "job", "archive", done)

    board = server.get("/board")

    assert list(board["columns"]) == [
        "triage",
        "todo",
        "ready",
        "running",
        "blocked",
        "done",
        "archived",
    ]
    [card] = board["columns"]["archived"]
    assert (card["run_id"], card["outcome"], card["attempts"]) == (done, "completed", 1)
    assert [(c["actor"], c["text"]) for c in card["comments"]] == [
        ("ada", "looks\x1b right"),
        (None, "a\ufffdb"),
    ]
    assert board["counts"] == {name: len(cards) for name, cards in board["columns"].items()}
    assert board["dispatcher"]["replicas"][0]["live"]
    text = say(site, "board")
    assert f"archived (1)\n  {done}  free  succeeded" in text and "ada: looks\\x1b right" in text
    assert json.loads(site.audit("board", "--format", "json"))["counts"] == board["counts"]
    assert '"Archived"' in site.audit("events", "list", "--run", done, "--format", "jsonl")


@pytest.mark.every_case
def test_what_runs_after_a_restart_is_what_was_approved_and_not_the_new_file(project):
    lake = project.lake()
    project.job("guarded", "SELECT 1 AS n", execution=NEEDS_APPROVAL)
    server = project.serve("--max-queued-runs", "1", "--max-concurrent-runs", "1")
    run_id, _ = server.submit("guarded"), server.submit("guarded")
    server.post("/jobs/guarded/run").error(429, "backpressure")
    project.job("guarded", "SELECT 2 AS n", execution=NEEDS_APPROVAL)

    server.restart()

    assert server.get(f"/jobs/runs/{run_id}/preview")["data"] == [{"n": 1}]
    server.tell(run_id, "approve")
    server.wait(run_id)
    assert lance.dataset(lake).to_table().to_pylist() == [{"n": 1}]


@pytest.mark.every_case
def test_a_run_whose_source_is_read_otherwise_now_waits_and_says_why(project):
    project.lake()
    project.file("t.csv", "n\n1\n")
    project.job("guarded", "SELECT count(*) AS n FROM t", execution=NEEDS_APPROVAL)
    server = project.serve()
    run_id = server.submit("guarded")
    project.file("t.csv", "n\n1\n", options={"has_header": False})

    server.restart().tell(run_id, "approve")

    assert "its source 't' is not" in until(lambda: server.status(run_id).get("waiting"))


@pytest.mark.parametrize("table", ["board", "comments", "archived"])
def test_verify_covers_the_boards_tables(site, table):
    run_id = site.server.run("free", batch="v", rows=1)["run_id"]
    site.server.tell(run_id, "comment", comment="x"), site.server.tell(run_id, "archive")
    audit.sql(site.ledger, f"DELETE FROM {table} WHERE run_id = '{run_id}'")

    with pytest.raises(SkardiError, match=f"{table}: row .* is in the log, and not in the table"):
        site.audit("audit", "verify")
    site.audit("audit", "replay")
    assert site.audit("audit", "verify").startswith("ok")


@pytest.mark.every_case
def test_a_preview_shows_every_digit(project):
    project.lake()
    query = "SELECT CAST('-12345678901234567.891' AS DECIMAL(30, 3)) AS sum"
    project.job("guarded", query, execution=NEEDS_APPROVAL)
    server = project.serve()

    run_id = server.submit("guarded")

    shown = project.cli("job", "preview", run_id, "--format", "csv", "--server", server.url)

    assert shown.stdout.split() == ["sum", "-12345678901234567.891"]
