"""Attempts: what is tried again, how often, and what the history says."""

from dataclasses import replace
from datetime import datetime

import pytest

from skardi.domain import decisions
from skardi.domain.errors import SkardiError
from skardi.domain.events import Started
from skardi.domain.replica import Replica
from skardi.domain.specs import Options, Setting, SourceSpec
from skardi.runtime import submission
from skardi.runtime.portability import place_of
from skardi.runtime.preflight import preflight
from skardi.runtime.starting import start
from tests.kit import audit
from tests.kit.destinations import FILL, Lake, Postgres, Sqlite, SqliteWithoutReceipts
from tests.kit.matrix import matrix
from tests.kit.project import Project
from tests.kit.replicas import story
from tests.kit.waiting import until

TWICE = {"max_retries": 2}
KINDS = {"lance": Lake, "sqlite": Sqlite, "bare": SqliteWithoutReceipts, "postgres": Postgres}


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with Project(tmp_path_factory.mktemp("retries")) as project:
        project.destinations = {name: kind(project, name) for name, kind in KINDS.items()}
        for name, destination in project.destinations.items():
            project.job(name, FILL, destination.table, execution=TWICE)
        project.file("words.csv", "word\nten\n")
        project.job(
            "bad",
            "SELECT 'a' AS batch, CAST(word AS BIGINT) AS n FROM words",
            "lance",
            execution=TWICE,
        )
        project.job(
            "null", "SELECT 'a' AS batch, CAST(NULL AS BIGINT) AS n", "sqlite.t", execution=TWICE
        )
        project.job("slow", FILL, "lance", timeout_ms=300, execution={"max_retries": 1})
        project.server = project.serve("--replica-id", "a", "--max-concurrent-runs", "1")
        yield project
        audit.assert_ledger_is_sound(project.ledger)


@pytest.fixture
def server(shared):
    yield shared.server
    shared.server.release_all()


def crashed(server, job, point, batch):
    server.hold(point)
    run_id = server.submit(job, batch=batch, rows=3)
    server.reached(point).kill()
    server.release(point)
    return run_id


BEFORE_THE_LAST_COMMIT = {
    "prepared": "Requeued crashed, Started a, ",
    "commit-started": "CommitStarted, Requeued crashed, Started a, ",
    "committed": "",
}


@pytest.mark.parametrize(
    ("point", "sink"), matrix(BEFORE_THE_LAST_COMMIT, ["lance", "sqlite", "postgres"])
)
@pytest.mark.one_case
def test_a_crash_is_retried_only_once_the_receipt_shows_no_rows(shared, server, sink, point):
    first = BEFORE_THE_LAST_COMMIT[point]
    run = server.wait(crashed(server, sink, point, point))

    assert story(server, run["run_id"]) == f"Started a, {first}CommitStarted, Committed completed"
    assert (run["status"], run["error"], run["attempts"]) == ("succeeded", None, 1 + bool(first))
    assert shared.destinations[sink].rows(point) == [1, 2, 3]
    until(lambda: not shared.destinations[sink].litter(), 10)


def test_a_run_in_doubt_is_never_retried_not_even_once_resolved(server):
    run_id = crashed(server, "bare", "commit-started", "doubt")
    assert server.wait(run_id)["in_doubt"]

    resolved = server.post(f"/jobs/runs/{run_id}/resolve", {"committed": False}).body

    assert (resolved["status"], resolved["attempts"]) == ("failed", 1)


def test_a_lost_connection_is_retried(shared, server):
    server.hold("staged")
    run_id = server.submit("postgres", batch="lost", rows=3)
    server.reached("staged")
    shared.destinations["postgres"].database.run(
        "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity "
        "WHERE datname = current_database() AND application_name = 'skardi'"
    )
    server.release("staged")

    assert server.wait(run_id)["attempts"] == 2
    assert server.history(run_id)[2]["data"]["error_type"] == "data_source_error"
    assert shared.destinations["postgres"].rows("lost") == [1, 2, 3]


@pytest.mark.parametrize("job", ["bad", "null"])
def test_a_bad_query_or_a_constraint_is_not_retried(server, job):
    assert story(server, server.run(job)["run_id"]) == "Started a, Failed gave_up"


def test_timeouts_are_retried_after_a_pause_and_then_given_up(server):
    server.hold("staged")

    run = server.run("slow", batch="slow", rows=1)

    once = "Started a, TimedOut"
    assert story(server, run["run_id"]) == f"{once}, Requeued timed_out, {once}, Failed gave_up"
    assert run["error"] == "job timed out after 300ms before commit"
    requeued, started = server.history(run["run_id"])[3:5]
    pause = datetime.fromisoformat(started["timestamp"]) - datetime.fromisoformat(
        requeued["timestamp"]
    )
    assert pause.total_seconds() >= requeued["data"]["delay_ms"] / 1000 == 1


def test_a_cancel_just_after_a_timeout_ends_a_run_that_a_replica_would_resume(project):
    project.lake()
    project.job("slow", "SELECT 1 AS n", timeout_ms=1)
    loaded = project.load()
    ledger = loaded.bench.ledger
    submitted, _ = preflight(loaded.bench, loaded.jobs["slow"], {}, Replica("plain"), None)
    run_id = submission.record(ledger, submitted, None, None)[0].id
    start(ledger, run_id, Started(1))
    ledger.record(run_id, decisions.time_out)

    assert ledger.record(run_id, decisions.cancel).cancel_requested

    ended = ledger.record(run_id, lambda run: decisions.abandon(run, decisions.SERVER_GONE, True))
    assert ended.status == "cancelled"


def test_pauses_grow_and_a_run_that_waits_for_its_retry_can_be_cancelled(server):
    server.fail("sending")  # Which is no crash.
    assert story(server, server.run("lance", batch="x", rows=1)["run_id"]).endswith(
        "Failed gave_up"
    )
    server.release("sending")
    server.hold("staged")
    run_id = server.submit("lance", batch="x", rows=1)
    for count in (1, 2):
        worker = server.reached("staged")
        server.hold("staged")
        worker.kill()
        until(lambda count=count: server.event_types(run_id).count("Requeued") == count)

    assert server.cancel(run_id) is True

    delays = [e["data"]["delay_ms"] for e in server.history(run_id) if e["type"] == "Requeued"]
    assert (delays, server.wait(run_id)["status"]) == ([1000, 2000], "cancelled")


@pytest.mark.parametrize("signal", ["kill", "terminate"])
@pytest.mark.every_case
def test_resume_runs_orphans_from_the_log_alone_but_none_with_a_secret(project, signal):
    lake = Lake(project, "lake")
    project.job("fill", FILL)
    project.job("never", FILL, execution={"max_retries": 0})
    project.job("hush", FILL, parameters={"batch": {"secret": True}})
    first = project.serve(
        "--max-concurrent-runs", "1", "--replica-id", "a", *(["--resume"] * (signal != "kill"))
    )
    first.hold("staged")
    jobs = ("fill", "fill", "never", "hush")
    runs = [first.submit(job, batch=str(n), rows=2) for n, job in enumerate(jobs)]
    first.reached("staged")
    getattr(first.process, signal)()
    first.process.wait(60)
    for file in project.jobs.iterdir():
        file.unlink()

    second = project.serve("--resume", "--replica-id", "b")

    assert [second.wait(run)["status"] for run in runs] == ["succeeded"] * 2 + ["failed"] * 2
    done = "Started b, CommitStarted, Committed completed"
    assert [story(second, run) for run in runs[:2]] == [
        f"Started a, Requeued crashed, {done}",
        f"Requeued, {done}",
    ]
    assert [lake.rows(str(n)) for n in range(4)] == [[1, 2], [1, 2], [], []]


@pytest.mark.parametrize(
    ("option", "is_the_same"),
    [("pool_size", True), ("connect_timeout", True), ("ssl_ca", True), ("numeric_scale", False)],
)
def test_how_a_replica_connects_does_not_change_what_a_source_is(option, is_the_same):
    plain = SourceSpec("t", "postgres", "postgresql://h/d")
    tuned = replace(plain, options=Options({option: Setting("3")}))

    assert (place_of(tuned) == place_of(plain)) is is_the_same


@pytest.mark.every_case
def test_a_run_is_not_resumed_where_its_sources_name_means_something_else(project):
    project.lake()
    project.file("orders.csv", "n\n1\n")
    project.job("copy", "SELECT * FROM orders", execution=TWICE)
    first = project.serve()
    first.hold("started")
    run_id = first.submit("copy")
    first.reached("started")
    first.kill()
    project.file("other.csv", "n\n2\n")
    project.source("orders", "csv", "other.csv")

    stranger = project.serve()
    until(lambda: f"run {run_id} waits for another replica: its source 'orders'" in stranger.log)
    project.source("orders", "csv", "orders.csv")

    assert project.serve().wait(run_id)["status"] == "succeeded"
    assert project.rows("SELECT n FROM lake") == [(1,)]


@pytest.mark.parametrize(
    ("execution", "problem"),
    [
        ({"max_retries": 1}, "never holds the secret 'batch'"),
        ({"max_retries": -1}, "execution.max_retries: expected a whole number"),
        ({"partitions": 0}, "execution.partitions: expected a whole number from 1"),
        ({"partitions": 5000}, "at most 1024"),
    ],
)
def test_a_bad_execution_is_refused_at_load(project, execution, problem):
    project.lake()
    project.job("hush", FILL, parameters={"batch": {"secret": True}}, execution=execution)

    with pytest.raises(SkardiError, match=problem):
        project.load()


@pytest.mark.every_case
def test_a_retry_from_an_old_copy_of_the_ledger_does_not_write_the_rows_again(project):
    lake = Lake(project, "lake")
    project.job("fill", FILL, execution={"max_retries": 1})
    server = project.serve()
    server.hold("staged")
    run_id = server.submit("fill", batch="a", rows=3)
    server.reached("staged")
    project.cli("ledger", "copy", project.ledger, project.path / "old.db")
    server.release("staged")
    server.wait(run_id)
    server.kill()
    project.ledger = project.path / "old.db"

    assert "an old copy" in project.serve().wait(run_id)["error"]
    assert lake.rows("a") == [1, 2, 3]
