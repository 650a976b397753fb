"""What is particular to a Lance dataset in a bucket. The shared suites hold it to the rest."""

import json
import re
import socket
import subprocess
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from threading import Barrier

import pyarrow as pa
import pytest

from skardi.domain.decisions import Landed, Unknown
from skardi.domain.errors import SkardiError
from skardi.system.stop import Stop
from tests.kit import s3
from tests.kit.destinations import FILL
from tests.kit.proxy import Proxy, cut
from tests.kit.waiting import until

ROWS = pa.table({"batch": ["a"] * 2, "n": [1, 2]})
HOLD = """
import sys
from skardi.ledger.ledger import Ledger
from skardi.system.stop import Stop
with Ledger.open(sys.argv[1]).store.lock(sys.argv[2], Stop()):
    print("held", flush=True)
    sys.stdin.read()
"""


def stage(sink, run_id, rows=ROWS):
    return closing(sink.stage(run_id, rows.schema, rows.to_batches(), Stop()))


def test_two_runs_that_race_to_create_one_dataset_keep_both_sets_of_rows(project, either_ledger):
    lake = s3.S3Lake(project, "out")
    sink, both_staged = project.sink("out"), Barrier(2)
    assert project.bench.ledger

    def run(rows):
        with stage(sink, uuid.uuid4().hex, rows) as staged:
            both_staged.wait(30)
            with sink.lock(Stop()):
                staged.prepare()
                return staged.commit()

    with ThreadPoolExecutor(2) as threads:
        versions = sorted(threads.map(run, [ROWS, pa.table({"n": [3], "batch": ["b"]})]))

    assert (versions, lake.rows("a"), lake.rows("b")) == (["1", "2"], [1, 2], [3])


def test_a_creator_that_has_lost_its_lock_does_not_erase_the_other(project):
    lake = s3.S3Lake(project, "out")
    with stage(project.sink("out"), uuid.uuid4().hex) as staged:
        staged.prepare()
        project.write("out", pa.table({"batch": ["b"], "n": [3]}))
        with pytest.raises(SkardiError, match="cannot write"):
            staged.commit()

    assert (lake.rows("a"), lake.rows("b")) == ([], [3])


def test_the_lock_holds_across_processes_and_dies_with_its_own(project, either_ledger):
    lake, _ = s3.S3Lake(project, "out"), s3.S3Lake(project, "other")
    command = [sys.executable, "-c", HOLD, str(either_ledger), lake.bucket.url(lake.key)]
    sink = project.sink("out")
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"held\n"
        with pytest.raises(SkardiError, match="stopped"), sink.lock(Stop(after=0.2)):
            pass
        with project.sink("other").lock(Stop(after=20)):
            holder.kill()

    with sink.lock(Stop(after=20)):
        pass


def test_a_reloaded_context_locks_in_the_ledger_that_is_open(project):
    bench = project.bench
    s3.S3Lake(project, "out")
    reloaded = project.bench
    bench.adopt(reloaded)

    with bench.sinks.of_source(bench.setup.context.sources["out"]).lock(Stop()):
        assert ("ledger" in vars(bench), "ledger" in vars(reloaded)) == (True, False)


@pytest.mark.parametrize("arrives", ["at once", "late"])
@pytest.mark.one_case
def test_a_commit_whose_connection_is_cut_lands_once(project, arrives):
    """Lance's client sends the PUT again, and must not take the first for another writer's."""
    held = []

    def deliver(message):
        with closing(socket.create_connection(("127.0.0.1", s3.moto().port))) as server:
            server.sendall(message)
            return server.recv(65536)

    def intercept(client, server, message):
        head = message.partition(b"\r\n\r\n")[0]
        size = len(head) + 4 + int(re.search(rb"content-length: (\d+)", head, re.I)[1])
        while len(message) < size:
            message += client.recv(65536)
        held.append(message)
        if arrives == "at once":
            deliver(message)
        else:
            proxy.lead_to(deaf.getsockname()[1])
        cut(client, server)

    with closing(Proxy(s3.moto().port)) as proxy, socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        lake = s3.S3Lake(project, "out", options={"endpoint": f"http://127.0.0.1:{proxy.port}"})
        project.write("out", pa.table({"batch": ["earlier"], "n": [0]}))
        sink, run_id = project.sink("out"), uuid.uuid4().hex
        with stage(sink, run_id) as staged:
            started = staged.prepare()
            proxy.at(f"PUT /{lake.bucket.name}/{lake.key}/_versions/1".encode(), intercept)
            with suppress(SkardiError):
                staged.commit()
        proxy.lead_to(s3.moto().port)
        if arrives == "late":
            assert isinstance(sink.find(run_id, started), Unknown)
            assert b" 200 " in deliver(held[0])

        assert (len(held), sink.find(run_id, started)) == (1, Landed("2"))
    assert lake.rows("a") == [1, 2]


@pytest.mark.every_case
def test_a_run_without_its_receipt_stays_in_doubt_and_keeps_its_files(project):
    lake = s3.S3Lake(project, "out")
    project.job("fill", FILL, "out")
    server = project.serve()
    server.hold("commit-started")
    run_id = server.submit("fill", batch="a", rows=3)
    server.reached("commit-started").kill()
    server.release_all()

    run = server.wait(run_id)

    assert run["in_doubt"] and "outlive its sender" in run["error"]
    assert server.run("fill", batch="b", rows=2)["status"] == "succeeded"
    project.audit("job", "resolve", run_id, "--not-committed")
    assert not server.status(run_id)["in_doubt"]
    until(lambda: not any(".staging" in key for key in lake.litter()))
    assert [run_id in key for key in lake.litter()] == [True]


@pytest.mark.every_case
def test_partitions_undo_blame_and_reconcile(project):
    lake = s3.S3Lake(project, "out", key="a b/é@x+y.lance")
    s3.load_parquet(project, "numbers", pa.table({"n": range(4000)}))
    project.job(
        "split", "SELECT {batch} AS batch, n FROM numbers", "out", execution={"partitions": 2}
    )
    server = project.serve()

    first, second = (server.run("split", batch=batch) for batch in "ab")
    project.audit("job", "undo", first["run_id"])

    assert (second["partitions"]["tasks"], second["snapshot_id"]) == (2, "2")
    assert (lake.rows("a"), lake.rows("b")) == ([], list(range(4000)))
    blamed = project.audit("audit", "blame", "out", "--ctx", project.ctx, "--format", "json")
    assert [each["origin"] for each in json.loads(blamed)] == ["job", "job", "undo"]
    assert "3 write(s) agree" in project.audit("audit", "reconcile", "--ctx", project.ctx)
    until(lambda: not lake.litter())
    told = f"{server.log} {server.history(first['run_id'])} {server.get('/data_source')}"
    assert lake.bucket.url(lake.key) in told and s3.SECRET not in told and s3.KEY_ID not in told
