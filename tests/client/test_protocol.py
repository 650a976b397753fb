"""The Python protocol: one suite for a server, an embedded runtime, and a server on Ray."""

import subprocess
import sys
import uuid
from contextlib import ExitStack, closing
from datetime import date
from decimal import Decimal

import lance
import pyarrow as pa
import pytest

import skardi
from tests.kit.destinations import FILL
from tests.kit.project import Project
from tests.kit.ray_cluster import RayCluster
from tests.kit.waiting import until

ENDLESS = "SELECT count(*) AS n FROM generate_series(1, 1000000000) a, generate_series(1, 1000000000) b WHERE a.value % 7 > b.value"


def furnish(project):
    project.lake()
    project.lake("counts")
    project.database("db", "CREATE TABLE t (batch TEXT, n INTEGER CHECK (n < 9))")
    project.file("prices.csv", "n\n1\n", enable_cache=True)
    project.job("fill", FILL)
    project.job("store", FILL, "db.main.t")
    project.job("prices", "SELECT n FROM prices", "counts")
    project.job("endless", ENDLESS, "counts")
    project.job("limited", ENDLESS, "counts", timeout_ms=500)
    project.pipeline("price", "SELECT n FROM prices")
    project.pipeline(
        "echo", "SELECT CAST({day} AS DATE) AS day, CAST({sum} AS DECIMAL(30, 2)) AS sum"
    )
    project.pipeline("add", "INSERT INTO db.t VALUES {rows}")


@pytest.fixture(
    scope="module", params=["http", "embedded", pytest.param("ray", marks=pytest.mark.every_case)]
)
def backend(request, tmp_path_factory):
    with ExitStack() as stack:
        cluster = stack.enter_context(closing(RayCluster())) if request.param == "ray" else None
        project = stack.enter_context(Project(tmp_path_factory.mktemp("protocol")))
        furnish(project)
        if request.param == "embedded":
            places = {
                "jobs": project.jobs,
                "pipelines": project.pipelines,
                "jobs_db": project.ledger,
            }
            client = skardi.open(
                ctx=project.ctx, **places, actor="ada", max_concurrent_runs=1, max_queued_runs=1
            )
        else:
            flags = ("--max-concurrent-runs", "1", "--max-queued-runs", "1")
            server = cluster.serve(project, *flags) if cluster else project.serve(*flags)
            client = skardi.connect(server.url, actor="ada")
        with client:
            yield client, project


@pytest.fixture
def client(backend):
    return backend[0]


def test_a_result_says_where_the_rows_are(backend):
    client, project = backend
    handle = client.submit("fill", {"batch": "a", "rows": 3}, purpose="a test")

    ref = handle.result(60)

    summary = f"fill wrote 3 row(s) to lake, version {ref.snapshot_id}"
    uri = (project.path / "lake.lance").as_uri()
    assert ref == skardi.RunRef(handle.run_id, "fill", uri, ref.snapshot_id, 3, summary)
    assert (
        lance.dataset(ref.destination_uri, version=int(ref.snapshot_id)).count_rows("batch = 'a'")
        == 3
    )
    assert (handle.status, handle.wait(), handle.exception(), handle.cancel()) == (
        "succeeded",
        "succeeded",
        None,
        False,
    )
    assert client.job(handle.run_id[:8]).result(0) == ref
    assert '"actor": "ada",\n  "purpose": "a test"' in project.audit("job", "status", ref.run_id)


def test_a_table_follows_its_databases_uri(client):
    ref = client.submit("store", {"batch": "a", "rows": 1}).result()

    assert (ref.destination_uri[-12:], ref.snapshot_id) == ("db.db#main.t", None)


def test_a_key_stands_for_one_run(client):
    key = uuid.uuid4().hex
    first, again = (
        client.submit("fill", {"batch": "k", "rows": 1}, idempotency_key=key) for _ in range(2)
    )

    assert first.result() == again.result()
    with pytest.raises(skardi.SkardiError) as conflict:
        client.submit("fill", {"batch": "k", "rows": 2}, idempotency_key=key)
    assert conflict.value.error_type == "idempotency_conflict"


def test_a_failure_keeps_its_cause(client):
    handle = client.submit("store", {"batch": "a", "rows": 9})

    with pytest.raises(skardi.JobFailedError, match="CHECK constraint failed") as failure:
        handle.result()

    assert (failure.value.run_id, failure.value.in_doubt) == (handle.run_id, False)
    assert (handle.wait(), handle.exception().error_type) == ("failed", "constraint_violation")


def test_a_wait_can_run_out_the_queue_fill_up_and_a_cancel_end_the_run(client):
    running = client.submit("endless")
    until(lambda: running.status == "running")
    queued = client.submit("endless")

    for call in (running.wait, running.result, running.exception):
        with pytest.raises(skardi.JobTimeoutError, match="still running") as waited:
            call(0.2)
    assert not isinstance(waited.value, skardi.JobFailedError)
    with pytest.raises(skardi.BackpressureError) as full:
        client.submit("endless")
    assert full.value.retry_after == 1

    for handle in (queued, running):
        assert handle.cancel() is True
        with pytest.raises(skardi.JobCancelledError) as cancelled:
            handle.result(60)
        assert cancelled.value.rows_written is None


def test_a_jobs_own_timeout_is_both_a_timeout_and_a_failure(client):
    error = client.submit("limited").exception(60)

    assert isinstance(error, skardi.JobTimeoutError) and isinstance(error, skardi.JobFailedError)
    assert "timed out after 500ms" in str(error)


def test_a_job_reads_a_cached_source_afresh(backend):
    client, project = backend
    assert client.run("price").to_pydict() == {"n": [1]}
    (project.path / "prices.csv").write_text("n\n1\n2\n")

    assert client.submit("prices").result().rows_written == 2


def test_a_pipeline_gives_an_arrow_table_and_takes_pythons_values(client):
    given = {"day": date(2026, 1, 2), "sum": Decimal("12345678901234567890.25")}

    table, written = client.run("echo", given), client.run("add", {"rows": [("x", 1), ("y", 2)]})

    assert (table.to_pylist(), table.schema.types) == ([given], [pa.date32(), pa.decimal128(30, 2)])
    assert (written.to_pylist(), len(written.schema.metadata[b"write_id"])) == ([{"count": 2}], 32)


@pytest.mark.parametrize(
    ("call", "tag"),
    [
        (lambda client: client.submit("fil"), "unknown_job"),
        (lambda client: client.submit("fill", {"batch": "a"}), "missing_parameters"),
        (
            lambda client: client.submit("fill", {"batch": object(), "rows": 1}),
            "unsupported_parameter",
        ),
        (
            lambda client: client.submit("fill", {"batch": "a", "rows": float("nan")}),
            "unsupported_parameter",
        ),
        (lambda client: client.submit("fill", ["a"]), "invalid_request"),
        (lambda client: client.job("0" * 32), "unknown_run"),
        (lambda client: client.run("absent"), "pipeline_not_found"),
        (lambda client: client.run("echo"), "parameter_validation_error"),
        (lambda client: client.run("echo", {"day": object()}), "parameter_validation_error"),
    ],
)
def test_a_refusal_has_the_same_tag_everywhere(client, call, tag):
    with pytest.raises(skardi.SkardiError) as refusal:
        call(client)

    assert refusal.value.error_type == tag


def test_a_script_needs_no_main_guard_and_need_not_close(project):
    furnish(project)
    (project.path / "script.py").write_text(
        "import skardi\n"
        "print('once')\n"
        "runtime = skardi.open(jobs='jobs', jobs_db='jobs.db')\n"
        "print(runtime.submit('fill', {'batch': 'a', 'rows': 2}).result().summary)\n"
        "runtime.submit('endless')\n"
    )

    done = subprocess.run(
        [sys.executable, "script.py"], cwd=project.path, capture_output=True, text=True
    )

    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout == "once\nfill wrote 2 row(s) to lake, version 1\n"
    project.ledger = project.path / "jobs.db"
    assert [line.split()[1] for line in project.audit("job", "list").splitlines()] == [
        "failed",
        "succeeded",
    ]


def test_a_closed_runtime_and_a_wrong_argument_say_so(project):
    with (
        skardi.open(ctx=project.ctx, jobs_db=project.ledger) as client,
        pytest.raises(skardi.SkardiError, match="pass `jobs=`"),
    ):
        client.submit("fill")
    with pytest.raises(skardi.SkardiError, match="has been closed"):
        client.run("any")
    with pytest.raises(skardi.SkardiError, match="did you mean 'max_queued_runs'"):
        skardi.open(ctx=project.ctx, max_queued_run=1)
    with pytest.raises(skardi.SkardiError, match="needs the executor 'ray'"):
        skardi.open(ctx=project.ctx, ray_address="127.0.0.1:1")


def test_every_export_exists_and_importing_the_package_loads_none():
    assert all(getattr(skardi, name).__name__ == name for name in skardi.__all__)
    script = (
        "import sys, skardi; print([name for name in sys.modules if name.startswith('skardi.')])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"
