"""Jobs that run as several tasks, on the local pool and on two nodes of Ray."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import lance
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.kit import audit
from tests.kit.destinations import Lake, Sqlite
from tests.kit.project import Project
from tests.kit.ray_cluster import RayCluster
from tests.kit.server import is_gone
from tests.kit.waiting import until

ROWS = 40_000
JOIN = "SELECT {batch} AS batch, e.n * k.factor AS n FROM events e JOIN kinds k USING (kind) WHERE e.n % 5 > 0"
FOUR = {"partitions": 4}


@pytest.fixture(scope="module", params=["local", pytest.param("ray", marks=pytest.mark.every_case)])
def site(request, tmp_path_factory):
    with ExitStack() as stack:
        cluster = stack.enter_context(closing(RayCluster())) if request.param == "ray" else None
        project = stack.enter_context(Project(tmp_path_factory.mktemp("partitions")))
        events = pa.table({"n": range(ROWS), "kind": [n % 3 for n in range(ROWS)]})
        pq.write_table(
            events, project.source("events", "parquet", "events.parquet"), row_group_size=5000
        )
        project.file("kinds.csv", "kind,factor\n0,1\n1,-1\n")
        project.target, project.cluster = Lake(project, "lake"), cluster
        project.job("whole", JOIN)
        project.job("split", JOIN, execution=FOUR)
        project.job("again", JOIN, execution={**FOUR, "max_retries": 2})
        project.job("total", "SELECT {batch} AS batch, sum(n) AS n FROM events", execution=FOUR)
        project.job("store", JOIN, Sqlite(project, "db").table, execution=FOUR)
        project.job(
            "broken", "SELECT {batch} AS batch, 1 / (n - 39000) AS n FROM events", execution=FOUR
        )
        flags = ("--max-concurrent-runs", "2")
        project.server = cluster.serve(project, *flags) if cluster else project.serve(*flags)
        project.server.run("whole", batch="whole")
        yield project
        audit.assert_ledger_is_sound(project.ledger)


@pytest.fixture
def server(site):
    yield site.server
    site.server.release_all()
    until(lambda: not site.target.litter(), 20)


def test_a_partitioned_job_equals_the_whole_one_in_one_commit(site, server):
    before = lance.dataset(site.target.path)

    run = server.run("split", batch="split")

    after = lance.dataset(site.target.path)
    assert site.target.rows("split") == site.target.rows("whole") != []
    assert (after.version, len(after.get_fragments())) == (
        before.version + 1,
        len(before.get_fragments()) + 4,
    )
    assert (run["partitions"]["tasks"], "row groups" in run["partitions"]["explanation"]) == (
        4,
        True,
    )
    assert server.event_types(run["run_id"])[1:] == [
        "Started",
        "Partitioned",
        "CommitStarted",
        "Committed",
    ]
    assert (
        server.post(f"/jobs/runs/{run['run_id']}/undo").body["rows_removed"] == run["rows_written"]
    )


@pytest.mark.parametrize(
    ("job", "why"),
    [("total", "aggregate"), ("store", "sqlite takes a run's rows in one transaction")],
)
def test_what_cannot_be_split_runs_as_one_task_and_says_so(site, server, job, why):
    done = site.cli("job", "run", job, "-p", "batch=one", "--wait", "--server", server.url)

    assert (done.returncode, done.stderr[:11], why in done.stderr) == (0, "1 task(s): ", True), done


def test_one_task_that_fails_leaves_no_rows(site, server):
    run = server.run("broken", batch="broken")

    assert (run["status"], site.target.rows("broken")) == ("failed", [])
    assert "zero" in run["error"]


def test_a_cancel_stops_every_task(site, server):
    server.hold("staging")
    run_id = server.submit("split", batch="cancelled")
    worker = server.reached("staging")

    assert server.cancel(run_id) is True

    assert (server.wait(run_id)["status"], site.target.rows("cancelled")) == ("cancelled", [])
    until(lambda: is_gone(worker), 10)


def test_the_commit_is_made_in_a_worker_that_a_cancel_can_kill(site, server):
    server.hold("prepared")
    run_id = server.submit("split", batch="held")
    coordinator = server.reached("prepared")
    assert coordinator.pid != server.process.pid

    assert server.cancel(run_id) is True

    assert (server.wait(run_id)["status"], site.target.rows("held")) == ("cancelled", [])
    until(lambda: is_gone(coordinator), 10)


def test_losing_the_coordinator_stops_its_tasks(site, server):
    server.hold("staging")
    run_id = server.submit("split", batch="lost")
    task = server.reached("staging")

    psutil.Process(server.history(run_id)[1]["data"]["pid"]).kill()

    assert (server.wait(run_id)["status"], site.target.rows("lost")) == ("failed", [])
    until(lambda: is_gone(task), 10)


def test_an_undo_is_made_in_a_worker(site, server):
    run_id = server.run("whole", batch="undone")["run_id"]
    server.hold("prepared")
    with ThreadPoolExecutor() as threads:
        answer = threads.submit(server.post, f"/jobs/runs/{run_id}/undo")
        worker = server.reached("prepared")
        assert worker.pid != server.process.pid
        worker.kill()

    answer.result().error(503, "interrupted")
    assert site.target.rows("undone") == site.target.rows("whole")


def test_losing_a_worker_or_a_node_leaves_all_rows_or_none(site, server):
    """It comes last, since the node does not come back."""
    server.hold("staging")
    run_id = server.submit("again", batch="again")
    worker = server.reached("staging")
    if site.cluster:
        until(lambda: len(site.cluster.workers()) == 2)
        site.cluster.lose_a_node()
    else:
        worker.kill()

    until(lambda: "Requeued" in server.event_types(run_id))
    assert site.target.rows("again") == []
    server.release("staging")

    assert (server.wait(run_id)["status"], server.status(run_id)["attempts"]) == ("succeeded", 2)
    assert site.target.rows("again") == site.target.rows("whole")


@pytest.mark.every_case
def test_a_cluster_that_grows_runs_more_jobs_at_once(project):
    project.lake()
    project.job("one", "SELECT 1 AS n")
    with closing(RayCluster()) as cluster:
        server = cluster.serve(project)
        server.hold("started")
        runs = [server.submit("one") for _ in range(3)]

        def running():
            return [server.status(run_id)["status"] for run_id in runs].count("running")

        until(lambda: running() == 2)
        cluster.add_a_node()
        until(lambda: running() == 3)
        server.release("started")
        assert {server.wait(run_id)["status"] for run_id in runs} == {"succeeded"}
        server.kill()
