import json
import os
import re
import sqlite3
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from skardi.domain.errors import SkardiError
from skardi.domain.events import Committed
from skardi.ledger import chain
from skardi.ledger.ledger import Ledger
from tests.kit import audit

KIT = Path(__file__).parents[2] / "replay"
SHIFT = "UPDATE stored_events SET position = -position - 1 WHERE position > 4; UPDATE stored_events SET position = -position WHERE position < 0;"


def kit_says(path, *anchor):
    """The auditor's script, with no package in its reach. It reads Postgres from a dump."""
    if audit.in_postgres(path):
        with tempfile.NamedTemporaryFile("w", suffix=".jsonl") as dump:
            rows = audit.sql(path, query="SELECT state FROM stored_events ORDER BY position")
            print(*(state for (state,) in rows), sep="\n", file=dump, flush=True)
            return kit_says(dump.name, *anchor)
    command = [sys.executable, "-I", "-S", KIT / "verify.py", path, *anchor]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == (not done.stdout.startswith("ok: ")), done
    return (done.stdout or done.stderr).strip()


def rechained(busy, tamper, start, end):
    """Give event `start` another actor, and new hashes from there up to `end`."""
    log, script = audit.events(busy.ledger), ""
    log[start - 1]["actor"] = "mallory"
    for event in log[start - 1 : end]:
        event["prev_hash"] = log[event["position"] - 2]["hash"]
        event["hash"] = chain.digest({k: v for k, v in event.items() if k != "hash"})
        state = json.dumps(event).replace("'", "''")
        script += (
            f"UPDATE stored_events SET state = '{state}' WHERE position = {event['position']};"
        )
    tamper(script)


def test_a_whole_ledger_passes_and_its_head_holds_as_the_log_grows(busy):
    head = busy.audit("audit", "head").strip()
    assert f"head: {head}" in busy.audit("audit", "verify")
    assert kit_says(busy.ledger) == f"ok: {head}"

    busy.run_here("fill", batch="later", rows=1)

    assert busy.audit("audit", "verify", "--head", head).startswith("ok: 27 event(s)")
    assert kit_says(busy.ledger, head).startswith("ok: 27:")


@pytest.mark.parametrize(
    ("script", "position"),
    [
        ("UPDATE stored_events SET state = replace(state, ':2,', ':7,') WHERE position = 8", 8),
        ("UPDATE stored_events SET state = replace(state, 'ada', 'eve') WHERE position = 1", 1),
        ("""UPDATE stored_events SET state = '{"actor":"eve",' || substr(state, 2) WHERE position = 5""", 5),
        ("UPDATE stored_events SET state = 'nonsense' WHERE position = 3", 3),
        ("UPDATE stored_events SET topic = 'Failed' WHERE position = 4", 4),
        ("DELETE FROM stored_events WHERE position = 6", 6),
        ("DELETE FROM stored_events WHERE position <= 4", 1),
        (SHIFT + "INSERT INTO stored_events SELECT 'x', 1, topic, state, 5 FROM stored_events WHERE position = 1", 5),
        ("INSERT INTO stored_events SELECT 'x', 1, topic, replace(replace(state, originator_id, 'x'), 'position\":1,', 'position\":24,'), 24 FROM stored_events WHERE position = 1", 24),
        ("UPDATE stored_events SET position = -position WHERE position IN (4, 5); UPDATE stored_events SET position = 9 + position WHERE position < 0", 4),
    ],
    ids=["edit", "actor", "repeated key", "garbage", "topic", "delete", "cut start", "insert", "append", "reorder"],
)  # fmt: skip
def test_tampering_is_caught_at_its_position_by_both_checkers(busy, tamper, script, position):
    tamper(script)

    with pytest.raises(SkardiError, match=f"position {position} "):
        busy.audit("audit", "verify")
    if not (audit.in_postgres(busy.ledger) and "SET topic" in script):  # A dump has no such column.
        assert f"position {position}:" in kit_says(busy.ledger)


def test_an_edit_with_a_fresh_hash_breaks_the_next_link(busy, tamper):
    rechained(busy, tamper, 5, 5)

    with pytest.raises(SkardiError, match="position 6 does not follow"):
        busy.audit("audit", "verify")
    assert "position 6:" in kit_says(busy.ledger)


@pytest.mark.parametrize(("how", "position"), [("cut", 20), ("rewritten", 23)])
def test_only_an_anchor_catches_a_cut_tail_or_a_log_rewritten_whole(busy, tamper, how, position):
    head = busy.audit("audit", "head").strip()
    tamper("DELETE FROM stored_events WHERE position > 19") if how == "cut" else rechained(
        busy, tamper, 5, 23
    )
    busy.audit("audit", "replay")

    assert "Without --head" in busy.audit("audit", "verify")
    with pytest.raises(SkardiError, match=f"position {position} .*anchor"):
        busy.audit("audit", "verify", "--head", head)
    assert f"position {position}:" in kit_says(busy.ledger, head)


@pytest.mark.parametrize(
    ("script", "problem"),
    [
        ("UPDATE job_runs SET rows_written = 7 WHERE position = 5", "job_runs: row {1} has rows_written = 7, and the log says 2"),
        ("DELETE FROM job_runs WHERE position = 1", "job_runs: row {0} is in the log, and not in the table"),
        ("INSERT INTO open_runs (run_id, attempts, phase, kind, position) VALUES ('x', 0, 'queued', 'job', 1)", "open_runs: row x is in the table, and not in the log"),
        ("UPDATE pipeline_writes SET actor = 'eve'", "pipeline_writes: row .* has actor = 'eve'"),
        ("DROP TABLE undos", "undos is missing"),
    ],
)  # fmt: skip
def test_an_altered_projection_is_named_and_a_replay_mends_it(busy, script, problem):
    audit.sql(busy.ledger, script)
    with pytest.raises(SkardiError, match=problem.format(*(run.id for run in busy.runs))):
        busy.audit("audit", "verify")

    assert busy.audit("audit", "replay") == "rebuilt the projections from 23 event(s)\n"

    assert busy.audit("audit", "verify").startswith("ok")


def test_a_failed_replay_leaves_the_projections_as_they_were(busy, tamper):
    before = audit.sql(busy.ledger, query="SELECT * FROM job_runs")
    tamper("DELETE FROM stored_events WHERE position = 10")

    with pytest.raises(SkardiError, match="event 11 cannot be replayed"):
        busy.audit("audit", "replay")

    assert audit.sql(busy.ledger, query="SELECT * FROM job_runs") == before


def test_start_up_rebuilds_an_outdated_projection_and_otherwise_reads_no_event(busy, tamper):
    audit.sql(
        busy.ledger,
        "DELETE FROM job_runs; UPDATE ledger_versions SET version = 0 WHERE name = 'job_runs'",
    )
    Ledger.open(busy.ledger).close()
    assert busy.audit("audit", "verify").startswith("ok")

    tamper("UPDATE stored_events SET state = 'unreadable'")

    with Ledger.open(busy.ledger) as ledger:
        assert len(ledger.job_runs()) == 5


def test_as_of_shows_the_runs_as_they_stood_and_changes_nothing(busy):
    log = audit.events(busy.ledger)

    for moment in ("6", log[5]["timestamp"]):
        runs = json.loads(busy.audit("audit", "replay", "--as-of", moment, "--format", "json"))
        assert [(run["status"], run["rows_written"]) for run in runs] == [
            ("running", None),
            ("succeeded", 1),
        ]
    assert busy.audit("audit", "replay", "--as-of", "2001-01-01") == "(no runs)\n"
    assert [
        run["status"] for run in json.loads(busy.audit("job", "list", "--format", "json"))
    ].count("running") == 0
    with pytest.raises(SkardiError, match="not a time"):
        busy.audit("audit", "replay", "--as-of", "yesterday")


@pytest.mark.every_case
def test_verify_and_replay_are_safe_beside_a_running_server(busy):
    server = busy.serve("--max-concurrent-runs", "1")
    with ThreadPoolExecutor() as threads:
        runs = threads.submit(lambda: [server.run("fill", batch="x", rows=1) for _ in range(15)])
        while not runs.done():
            busy.audit("audit", "replay")
            busy.audit("audit", "verify")

    assert {run["status"] for run in runs.result()} == {"succeeded"}
    assert busy.audit("audit", "verify").startswith("ok: 83 event(s)")


@audit.FILE_ONLY
def test_the_commands_that_only_read_work_on_a_read_only_copy(busy):
    commands = [
        ("audit", "verify"),
        ("audit", "head"),
        ("audit", "replay", "--as-of", "9"),
        ("events", "list"),
        ("job", "list"),
    ]
    wanted = [busy.audit(*command) for command in commands]
    with tempfile.TemporaryDirectory(dir="/tmp") as name:
        copy = Path(name, "copy.db")
        with (
            closing(sqlite3.connect(busy.ledger)) as original,
            closing(sqlite3.connect(copy)) as kept,
        ):
            original.backup(kept)
        copy.chmod(0o444)
        copy.parent.chmod(0o555)
        busy.ledger, user = copy, os.geteuid()
        os.seteuid(user or 65534)  # Nothing is read-only to root.
        try:
            assert [busy.audit(*command) for command in commands] == wanted
        finally:
            os.seteuid(user)
        assert list(copy.parent.iterdir()) == [copy]


def test_a_fault_exits_one_and_a_missing_ledger_is_not_created(busy, tamper):
    tamper("DELETE FROM stored_events WHERE position = 6")

    done = busy.cli("audit", "verify", "--jobs-db", busy.ledger)

    assert (done.returncode, done.stderr.startswith("Error: the event at position 6")) == (1, True)
    in_postgres = audit.in_postgres(busy.ledger)
    busy.ledger = audit.new_postgres_ledger() if in_postgres else busy.path / "absent.db"
    for command in (("audit", "replay"), ("audit", "reconcile"), ("job", "undo", "ab")):
        with pytest.raises(SkardiError, match="no ledger"):
            busy.audit(*command)
    if in_postgres:
        assert audit.sql(busy.ledger, query="SELECT current_schema()") == [(None,)]
    else:
        assert not busy.ledger.exists()


def test_the_script_checks_an_export_whole_or_from_an_anchor(busy):
    whole, later = busy.path / "whole.jsonl", busy.path / "later.jsonl"
    busy.audit("events", "export", "--output", whole)
    busy.audit("events", "export", "--output", later, "--after", "8")
    head, eighth = busy.audit("audit", "head").strip(), audit.events(busy.ledger)[7]["hash"]

    assert kit_says(whole) == kit_says(later, f"8:{eighth}") == f"ok: {head}"
    assert "position 1:" in kit_says(later)
    whole.write_text(whole.read_text().replace('"bob"', '"eve"', 1))
    assert "position 13:" in kit_says(whole)


def test_a_view_that_lies_is_a_fault_and_a_dropped_trigger_a_warning(busy, tamper, caplog):
    tamper("")
    busy.audit("audit", "verify")
    assert re.search(r"trigger stored_events_\w+ is missing", caplog.text)

    tamper("DROP VIEW events; CREATE VIEW events AS SELECT 'bob' AS actor")

    with pytest.raises(SkardiError, match="view events is not Skardi's"):
        busy.audit("audit", "verify")


def test_a_commit_of_no_run_is_a_fault_however_well_it_is_chained(busy):
    with Ledger.open(busy.ledger) as ledger, ledger.store.writing() as tx:
        head = ledger.head(tx)
        ledger.store.insert(
            tx, [chain.link(head, "forged", 1, Committed(500), head.timestamp, None)]
        )

    with pytest.raises(SkardiError, match=r"event 24 .*begins with Committed"):
        busy.audit("audit", "verify")
