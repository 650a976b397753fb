"""Undo, blame and reconcile."""

import json
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import lance
import pyarrow as pa
import pytest

from skardi.domain.errors import SkardiError
from skardi.system import faults
from tests.kit import audit
from tests.kit.destinations import FILL
from tests.kit.project import sqlite


def lake(busy):
    return lance.dataset(busy.path / "lake.lance")


def batches(busy):
    return "".join(sorted(lake(busy).to_table()["batch"].to_pylist()))


def test_undo_takes_out_one_runs_rows_as_a_new_version_with_events_of_its_own(busy):
    run_id = busy.runs[1].id

    done = json.loads(
        busy.audit("job", "undo", run_id[:8], "--actor", "ada", "--purpose", "wrong day")
    )

    assert (done["rows_removed"], done["snapshot_id"], batches(busy)) == (2, "4", "accc")
    assert lance.dataset(busy.path / "lake.lance", version=3).count_rows() == 6
    own = json.loads(busy.audit("job", "history", done["undo_id"]))["events"]
    assert [event["type"] for event in own] == [
        "Submitted",
        "Started",
        "CommitStarted",
        "Committed",
    ]
    assert (own[0]["actor"], own[0]["data"]["undoes"]) == ("ada", run_id)
    run = json.loads(busy.audit("job", "status", run_id))
    assert (run["status"], run["rows_written"], run["undone_by"]) == (
        "succeeded",
        2,
        done["undo_id"],
    )
    assert len(busy.audit("events", "list", "--run", run_id).splitlines()) == 8
    audit.assert_ledger_is_sound(busy.ledger)
    assert "6 write(s) agree" in busy.audit("audit", "reconcile")


@pytest.mark.parametrize(
    ("index", "change", "why"),
    [
        (1, lambda busy: lake(busy).optimize.compact_files(), "compacted or changed"),
        (1, lambda busy: lake(busy).delete("batch = 'b' AND n = 1"), "updated or deleted"),
        (1, lambda busy: lake(busy).update({"n": "7"}, "batch = 'b'"), "compacted or changed"),
        (1, lambda busy: lake(busy).add_columns({"m": "n + 1"}), "updated or deleted"),
        (1, lambda busy: busy.audit("job", "undo", busy.runs[1].id), "undone it already"),
        (1, lambda busy: busy.lake(access_mode="read_only"), "read-only"),
        (3, lambda busy: None, "sqlite does not record"),
        (4, lambda busy: None, "not committed"),
    ],
    ids=["compacted", "deleted", "updated", "widened", "twice", "read-only", "database", "failed"],
)
def test_an_undo_that_cannot_be_exact_says_why_and_leaves_no_trace(busy, index, change, why):
    change(busy)
    before = lake(busy).version, audit.events(busy.ledger)

    with pytest.raises(SkardiError, match=why) as refusal:
        busy.audit("job", "undo", busy.runs[index].id)

    assert refusal.value.error_type == "cannot_undo"
    assert (lake(busy).version, audit.events(busy.ledger)) == before


def test_a_compaction_that_slips_in_before_the_commit_fails_the_undo(busy, monkeypatch):
    def compact(point):
        if point == "commit-started":
            lake(busy).optimize.compact_files()

    monkeypatch.setattr(faults, "reach", compact)

    with pytest.raises(SkardiError, match="cannot write"):
        busy.audit("job", "undo", busy.runs[1].id)

    assert (batches(busy), audit.events(busy.ledger)[-1]["type"]) == ("abbccc", "Failed")


@pytest.mark.every_case
def test_an_undo_over_http_survives_a_kill_and_lands_once(busy):
    server, route = busy.serve("--max-concurrent-runs", "1"), f"/jobs/runs/{busy.runs[0].id}/undo"
    for step, left in (("commit-started", "abbccc"), ("committed", "bbccc")):
        server.hold(step)
        with ThreadPoolExecutor() as threads:
            threads.submit(server.post, route)
            server.reached(step)
            server.restart()
        assert batches(busy) == left
    server.post(route).error(409, "cannot_undo")

    with ThreadPoolExecutor() as threads:
        racing = list(threads.map(server.post, [f"/jobs/runs/{busy.runs[2].id}/undo"] * 3))

    assert (sorted(each.status for each in racing), batches(busy)) == ([200, 409, 409], "bb")
    removed = audit.sql(busy.ledger, query="SELECT rows_removed FROM undos ORDER BY position")
    assert (removed[:2], sum(rows or 0 for (rows,) in removed)) == ([(None,), (1,)], 4)
    audit.assert_ledger_is_sound(busy.ledger)


def test_blame_names_who_made_each_version_and_marks_the_others(busy):
    row = pa.table({"batch": ["x"], "n": [1]})
    lance.write_dataset(row, lake(busy), mode="append")
    busy.audit("job", "undo", busy.runs[0].id, "--actor", "bob", "--purpose", "oops")
    for receipt in (busy.runs[0].id, "f" * 32):
        lance.write_dataset(
            row, lake(busy), mode="append", transaction_properties={"skardi.run_id": receipt}
        )

    versions = json.loads(busy.audit("audit", "blame", "lake", "--format", "json"))

    assert [(v["version"], v["origin"], v["actor"], v["total_rows"]) for v in versions] == [
        (1, "job", "ada", 1),
        (2, "job", "=cmd()", 3),
        (3, "job", "ada", 6),
        (4, "outside Skardi", None, 7),
        (5, "undo", "bob", 6),
        (6, "disputed by the log", None, 7),
        (7, "not in this ledger", None, 8),
    ]
    assert (versions[0]["run_id"], versions[0]["purpose"]) == (busy.runs[0].id, "first")
    assert busy.runs[0].started_at < versions[0]["timestamp"] < busy.runs[0].finished_at
    with pytest.raises(SkardiError, match="only the versions of a Lance dataset"):
        busy.audit("audit", "blame", "db")


@pytest.mark.parametrize(
    ("in_database", "in_ledger", "problem"),
    [
        ("DELETE FROM _skardi_receipts WHERE rows_written = 4", "", "run {3} is committed in the log, but 'db' has no receipt"),
        ("UPDATE _skardi_receipts SET rows_written = 5 WHERE rows_written = 4", "", "says 4 row.*says 5"),
        ("INSERT INTO _skardi_receipts VALUES ('{4}', '', 9, '')", "", "run {4} is failed in the log, but landed"),
        ("", "DELETE FROM stored_events WHERE position > 8", "'lake' has a receipt of run {2}, which is not in this ledger"),
    ],
)  # fmt: skip
def test_reconcile_finds_a_disagreement_in_either_direction(
    busy, tamper, in_database, in_ledger, problem
):
    assert busy.audit("audit", "reconcile") == "5 write(s) agree with their receipts\n"
    ids = [run.id for run in busy.runs]
    sqlite(busy.path / "db.db", in_database.format(*ids))
    tamper(in_ledger)

    with pytest.raises(SkardiError, match=problem.format(*ids)):
        busy.audit("audit", "reconcile")


def test_reconcile_settles_a_run_in_doubt_in_each_database(project, database, monkeypatch):
    database.run("CREATE TABLE t (batch VARCHAR(9), n BIGINT)")
    project.job("store", FILL, "db.t")

    def lose_the_reply(point):
        if point == "reply":
            raise OSError("lost")

    with monkeypatch.context() as patch:
        patch.setattr(faults, "reach", lose_the_reply)
        patch.setattr(type(project.sink("db.t")), "find", lambda *_: 1 / 0)
        run = project.run_here("store", batch="a", rows=2)
        assert run.failed.in_doubt
        with pytest.raises(SkardiError, match="still in doubt"):
            project.audit("audit", "reconcile", "--ctx", project.ctx)

    assert project.audit("audit", "reconcile", "--ctx", project.ctx) == (
        f"settled: run {run.id} succeeded\n1 write(s) agree with their receipts\n"
    )


@audit.FILE_ONLY
@pytest.mark.parametrize("step", ["prepared", "committed"])
def test_a_stale_copy_of_the_ledger_never_costs_the_dataset_a_file(busy, monkeypatch, step):
    copy = busy.path / "copy.db"

    def meddle(point):
        if point == "prepared":
            with (
                closing(sqlite3.connect(busy.ledger)) as real,
                closing(sqlite3.connect(copy)) as kept,
            ):
                real.backup(kept)
        if point == step:
            assert busy.cli("audit", "reconcile", "--jobs-db", copy).returncode == 0
            [(run_id,)] = sqlite(copy, query="SELECT run_id FROM job_runs WHERE status = 'running'")
            busy.sink("lake").clean_up(run_id, proven_absent=True)  # As a server on the copy would.
        if point == "settled":  # Its writer is gone, and has not cleaned up.
            [run_id] = busy.sink("lake").leftovers()
            busy.sink("lake").clean_up(run_id, proven_absent=True)

    monkeypatch.setattr(faults, "reach", meddle)

    assert busy.run_here("fill", batch="z", rows=1).status == "succeeded"

    assert (batches(busy), busy.sink("lake").leftovers()) == ("abbcccz", [])
    assert sqlite(copy, query="SELECT count(*) FROM job_runs WHERE status = 'running'") == [(1,)]


def test_reconcile_fails_when_a_dataset_is_gone(busy):
    (busy.path / "lake.lance").rename(busy.path / "away")

    with pytest.raises(SkardiError, match="moved, removed or replaced"):
        busy.audit("audit", "reconcile")
