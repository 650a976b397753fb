"""Each limit, on a server that the kernel would refuse more than a little memory."""

import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import psutil
import pytest

from tests.kit.project import Project, sqlite
from tests.kit.waiting import until
from tests.server.conftest import ENDLESS

pytestmark = pytest.mark.skipif(
    not hasattr(psutil.Process, "rlimit"), reason="needs Linux, to cap another process's memory"
)
COUNTING = "WITH RECURSIVE c(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM c)"
HEADROOM = 1536 * 2**20


@contextmanager
def under_the_cap(path, *flags):
    with Project(path) as project:
        project.database(
            "db",
            f"""CREATE TABLE t (n INTEGER); INSERT INTO t VALUES (1);
                CREATE VIEW infinite AS {COUNTING} SELECT n FROM c CROSS JOIN t;
                CREATE VIEW slow AS {COUNTING} SELECT n FROM t WHERE n IN (SELECT 0 * i FROM c);""",
        )
        project.pipeline("quick", "SELECT n FROM db.t")
        project.pipeline("native-rows", "SELECT n FROM db.infinite")
        project.pipeline("rows", "SELECT * FROM generate_series(1, {n})")
        project.pipeline(
            "bytes", "SELECT repeat(CAST(value AS TEXT), 1000) FROM generate_series(1, 99999)"
        )
        project.pipeline("native-slow", "SELECT n FROM db.slow")
        project.pipeline("slow", ENDLESS)
        project.pipeline("slow-write", f"INSERT INTO db.t {ENDLESS}")
        project.server = project.serve(*flags, jobs=False)
        process = psutil.Process(project.server.process.pid)
        cap = process.memory_info().data + HEADROOM
        for each in (process, *process.children()):
            each.rlimit(psutil.RLIMIT_DATA, (cap, cap))
        yield project


@pytest.fixture(scope="module")
def patient(tmp_path_factory):
    path = tmp_path_factory.mktemp("patient")
    with under_the_cap(path, "--max-result-bytes", "20000000") as project:
        yield project


@pytest.fixture(scope="module")
def hasty(tmp_path_factory):
    """For the tests of the time limit alone, which on a busy machine would end the others."""
    with under_the_cap(
        tmp_path_factory.mktemp("hasty"), "--pipeline-timeout-ms", "4000"
    ) as project:
        until(
            lambda: project.server.post("/rows/execute", {"n": 1}).status == 200
        )  # A worker is up.
        yield project


def assert_it_still_answers(server):
    assert server.post("/quick/execute").body["data"] == [{"n": 1}]


@pytest.fixture
def server(patient):
    yield patient.server
    assert_it_still_answers(patient.server)


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("rows", "max_result_rows"),
        ("native-rows", "max_result_rows"),
        ("bytes", "max_result_bytes"),
    ],
)
def test_too_large_a_result_is_an_error_that_points_to_jobs(server, name, limit):
    refusal = server.post(f"/{name}/execute", {"n": 10**15}).error(422, "result_too_large")

    assert refusal["details"]["limit"] == limit
    assert "make it a job" in refusal["error"]


def test_a_result_at_the_limit_is_whole(server):
    assert len(server.post("/rows/execute", {"n": 100_000}).body["data"]) == 100_000


def test_a_body_that_would_never_end_is_refused_at_the_limit(server):
    endless = (b" " * 2**20 for _ in range(10_000))

    server.request("POST", "/quick/execute", endless).error(413, "body_too_large")


def test_nesting_is_refused_past_the_limit_and_not_before(server):
    def nested(depth):
        return b'{"text": "[[[[", "extra": ' + b"[" * (depth - 1) + b"]" * (depth - 1) + b"}"

    assert server.post("/quick/execute", nested(32)).status == 200
    for depth in (33, 5_000_000):
        server.post("/quick/execute", nested(depth)).error(400, "json_too_deep")
    server.post("/quick/execute", b"[[]," * 33).error(400, "json_too_deep")


@pytest.mark.parametrize("problem", ["larger than the limit", "aliases expand"])
def test_a_yaml_file_past_its_limit_is_refused_under_the_cap(project, problem):
    bomb = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(30))
    with project.ctx.open("w") as file:
        file.write(bomb) if "aliases" in problem else file.truncate(2**36)

    capping = ["sh", "-c", f'ulimit -d {HEADROOM // 1024} && exec "$@"', "sh", sys.executable]
    command = [*capping, "-m", "skardi", "check", "--ctx", project.ctx]
    done = subprocess.run(command, capture_output=True, text=True)

    assert (done.returncode, problem in done.stderr, "max_yaml_bytes" in done.stderr) == (
        1,
        True,
        True,
    )


def is_quiet(server):
    try:
        family = [psutil.Process(server.process.pid), *server.workers()]
        return all(each.cpu_percent(0.1) < 30 for each in family)
    except psutil.NoSuchProcess:
        return False


@pytest.mark.every_case
def test_slow_pipelines_time_out_free_what_they_hold_and_hold_up_nobody(hasty):
    server = hasty.server
    with ThreadPoolExecutor() as threads:
        slow = [threads.submit(server.post, f"/{name}/execute") for name in ("slow", "native-slow")]
        for _ in range(5):
            assert server.get("/health")["status"] == "healthy"
            assert server.post("/quick/execute").status == 200
        assert not any(each.done() for each in slow)

    for each in slow:
        assert "pipeline_timeout_ms" in each.result().error(504, "query_timeout")["error"]
    until(lambda: is_quiet(server))
    with closing(sqlite3.connect(hasty.path / "db.db", timeout=0)) as writer:
        writer.execute("BEGIN EXCLUSIVE")
    assert_it_still_answers(server)


@pytest.mark.every_case
def test_a_slow_write_times_out_and_the_ledger_says_so(hasty):
    refusal = hasty.server.post("/slow-write/execute").error(504, "query_timeout")

    query = f"SELECT status, error FROM pipeline_writes WHERE write_id = '{refusal['details']['write_id']}'"
    assert sqlite(hasty.ledger, query=query) == [
        ("failed", "pipeline timed out after 4000ms before commit")
    ]
    assert_it_still_answers(hasty.server)
