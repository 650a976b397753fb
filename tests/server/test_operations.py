"""Metrics, log lines, reloading, and what the dashboard reads."""

import json

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.kit import audit
from tests.kit.destinations import FILL
from tests.kit.waiting import until


def metric(server, sample, /, **labels):
    families = text_string_to_metric_families(server.request("GET", "/metrics").content.decode())
    samples = (
        each for family in families for each in family.samples if each.name == f"skardi_{sample}"
    )
    return sum(each.value for each in samples if labels.items() <= each.labels.items())


@pytest.mark.every_case
def test_metrics_count_the_work_of_every_worker_and_replica_and_logs_name_the_run(project):
    project.lake()
    project.job("fill", FILL)
    project.job("hush", FILL, parameters={"batch": {"secret": True}})
    project.job("broken", "SELECT 'x' AS batch, 1 / value AS n FROM generate_series(0, 1)")
    project.job("guarded", "SELECT 1 AS n", "held", execution={"approval": "required"})
    project.lake("held")
    project.pipeline("one", "SELECT 1")
    server, other = (
        project.serve("--log-format", "json", "--max-concurrent-runs", "1"),
        project.serve(),
    )
    runs = [
        server.run("fill", batch="a", rows=3),
        other.run("fill", batch="b", rows=4),
        server.run("broken"),
    ]
    for name in ("one", "one", "made-up"):
        server.post(f"/{name}/execute")
    server.hold("staged")
    for _ in range(3):
        server.submit("hush", batch="c", rows=1)
    server.reached("staged")
    server.submit("guarded")

    for each in (server, other):
        assert metric(each, "runs_held") == 1
        assert [
            metric(each, "runs_total", outcome=outcome) for outcome in ("succeeded", "failed")
        ] == [2, 1]
        assert [
            metric(each, name) for name in ("rows_written_total", "queue_depth", "runs_running")
        ] == [7, 2, 1]
    assert metric(server, "http_requests_total", pipeline="one", status="200") == 2
    assert metric(server, "http_request_duration_seconds_count", route="/<name>/execute") == 3
    assert b"made-up" not in server.request("GET", "/metrics").content
    lines = [json.loads(line) for line in server.log.splitlines() if "listening on" not in line]
    assert [line["level"] for line in lines if line.get("run_id") == runs[0]["run_id"]] == ["info"]
    buckets = server.get("/jobs/activity?by=day&limit=2")["buckets"]
    assert [
        sum(each[key] for each in buckets) for key in ("succeeded", "failed", "pending", "rows")
    ] == [2, 1, 3, 7]
    assert server.post("/audit/verify").body["head"] == "{position}:{hash}".format(
        **server.get("/audit/head")
    )
    audit.sql(project.ledger, "UPDATE job_runs SET rows_written = 9")
    assert "rows_written = 9" in server.post("/audit/verify").body["problem"]


@pytest.mark.every_case
def test_edited_files_are_taken_on_unless_one_is_wrong(project):
    project.lake()
    project.pipeline("p", "SELECT 1 AS n")
    server = project.serve("--reload")

    def answer(name="p"):
        return server.post(f"/{name}/execute").body.get("data")

    project.database("db", "CREATE TABLE t (n INTEGER); INSERT INTO t VALUES (2)")
    project.pipeline("p", "SELECT n FROM db.t")
    project.pipeline("add", "INSERT INTO db.t SELECT 3 WHERE false")
    project.job("copy", "SELECT n FROM db.t")
    until(lambda: answer() == [{"n": 2}] and server.get("/jobs")["count"])
    assert (answer("add"), server.run("copy")["rows_written"]) == ([{"count": 0}], 1)

    project.lake(access_mode="read_only")
    assert "is read-only" in until(lambda: server.get("/session")["reload_error"])
    project.lake()
    until(lambda: not server.get("/session")["reload_error"])

    project.job("copy", "SELECT m FROM db.t")
    project.pipeline("p", "SELECT 4 AS n")
    assert "copy.yaml" in until(lambda: server.get("/session")["reload_error"])
    assert server.run("copy")["rows_written"] == 1
    (project.pipelines / "add.yaml").unlink()
    (project.jobs / "copy.yaml").write_text("kind: job\n  oops: [")
    until(lambda: "not valid YAML" in server.get("/session")["reload_error"])
    assert answer("add") == [{"count": 0}]

    project.job("copy", "SELECT n FROM db.t")
    project.schedule("often", job="copy", every="1s")
    until(lambda: server.get("/jobs/runs")["count"] > 2)
    assert (answer(), answer("add"), server.get("/session")["reload_error"]) == (
        [{"n": 4}],
        None,
        None,
    )
