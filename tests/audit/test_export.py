"""Listing and exporting events, and SQL over them."""

import csv
import json
import subprocess
import sys

import duckdb
import lance
import pytest

from skardi.domain.errors import SkardiError
from tests.kit import audit


def listed(busy, *flags):
    return [
        json.loads(line)
        for line in busy.audit("events", "list", "--format", "jsonl", *flags).splitlines()
    ]


def test_events_are_listed_in_their_public_form_and_filtered(busy):
    log = audit.events(busy.ledger)

    def positions(*flags):
        return [event["position"] for event in listed(busy, *flags)]

    assert listed(busy) == log
    assert positions("--run", busy.runs[1].id[:8]) == [5, 6, 7, 8]
    assert positions("--job", "store", "--after", "14") == [15, 16, 17, 18, 19]
    assert positions("--actor", "ada") == [1, 9]
    assert positions("--type", "committed", "--job", "fill", "--limit", "2") == [4, 8]
    assert positions("--since", log[21]["timestamp"]) == [22, 23]
    assert len(busy.audit("events", "list").splitlines()) == 23
    with pytest.raises(SkardiError, match="did you mean 'Committed'"):
        listed(busy, "--type", "Comitted")


def test_follow_prints_events_as_they_come(busy):
    flags = [
        "--jobs-db",
        busy.ledger,
        "--follow",
        "--after",
        "22",
        "--limit",
        "5",
        "--format",
        "jsonl",
    ]
    with subprocess.Popen(
        [sys.executable, "-m", "skardi", "events", "list", *flags], stdout=subprocess.PIPE
    ) as follower:
        assert json.loads(follower.stdout.readline())["position"] == 23

        busy.run_here("fill", batch="new", rows=1)

        assert [json.loads(line)["position"] for line in follower.stdout] == [24, 25, 26, 27]


@pytest.mark.parametrize("form", ["jsonl", "csv", "parquet", "lance"])
def test_duckdb_reads_each_export_and_agrees_with_job_runs(busy, form):
    busy.audit("job", "undo", busy.runs[0].id)
    output = busy.path / f"out/events.{form}"

    assert busy.audit("events", "export", "--output", output) == "exported 27 event(s)\n"

    with duckdb.connect() as peer:
        if form == "lance":
            peer.register("events", lance.dataset(output).to_table())
        else:
            peer.execute(f"CREATE VIEW events AS FROM '{output}'")
        found = peer.sql(
            """SELECT run_id, any_value(job), sum(rows_written), max(error),
                      strftime(make_timestamp(epoch_us(min("timestamp"::TIMESTAMPTZ))), '%Y-%m-%dT%H:%M:%S.%fZ')
               FROM (SELECT * REPLACE ("timestamp"::VARCHAR AS "timestamp") FROM events)
               WHERE kind = 'job' GROUP BY 1 ORDER BY 1"""
        ).fetchall()
    assert found == audit.sql(
        busy.ledger,
        query="SELECT run_id, job, rows_written, error, created_at FROM job_runs ORDER BY 1",
    )


def test_a_csv_cell_that_a_spreadsheet_would_run_stays_text(busy):
    exported = busy.audit("events", "export", "--output", "-", "--format", "csv", "--after", "4")

    first = next(csv.DictReader(exported.splitlines(keepends=True)))

    assert (first["actor"], first["submitted_by"], first["purpose"]) == (
        "'=cmd()",
        "'=cmd()",
        "' +1\n🦀",
    )
    assert json.loads(first["data"])["purpose"] == " +1\n🦀"


def test_an_export_that_starts_within_a_run_still_knows_its_job(busy):
    first = json.loads(
        busy.audit("events", "export", "--output", "-", "--format", "jsonl", "--after", "3").split(
            "\n"
        )[0]
    )

    assert (first["type"], first["job"], first["submitted_by"], first["rows_written"]) == (
        "Committed",
        "fill",
        "ada",
        1,
    )


def test_exports_into_one_dataset_add_only_what_is_new(busy, tamper):
    def export():
        return busy.audit("events", "export", "--output", busy.path / "log.lance")

    assert [export(), export()] == ["exported 23 event(s)\n", "exported 0 event(s)\n"]
    busy.run_here("fill", batch="new", rows=1)
    with pytest.raises(SkardiError, match="would leave a gap"):
        busy.audit("events", "export", "--output", busy.path / "log.lance", "--after", "25")
    assert export() == "exported 4 event(s)\n"
    dataset = lance.dataset(busy.path / "log.lance")
    assert (dataset.version, dataset.to_table()["position"].to_pylist()) == (2, list(range(1, 28)))

    tamper("DELETE FROM stored_events WHERE position > 23")
    with pytest.raises(SkardiError, match="event 27 is not this ledger's"):
        export()


@audit.FILE_ONLY
def test_an_export_spoils_nothing(busy, tamper):
    kept = busy.path / "kept.jsonl"
    kept.write_text("earlier")
    tamper("UPDATE stored_events SET state = 'nonsense' WHERE position = 23")
    refusals = {
        busy.ledger: "not the ledger",
        kept: "no event",
        busy.path / "db.db": "no earlier export",
        busy.path / "lake.lance": "other columns",
    }

    for output, problem in refusals.items():
        with pytest.raises(SkardiError, match=problem):
            busy.audit(
                "events",
                "export",
                "--output",
                output,
                "--format",
                "lance" if output.is_dir() else "jsonl",
            )

    assert (kept.read_text(), list(busy.path.glob(".kept*"))) == ("earlier", [])


def test_query_always_sees_the_ledger_and_a_pipeline_only_if_it_is_exposed(busy):
    sql = """SELECT r.job, sum(e.rows_written) AS n FROM skardi.audit.events e
             JOIN skardi.audit.job_runs r USING (run_id) WHERE NOT r.in_doubt GROUP BY 1 ORDER BY 1"""

    assert (
        busy.cli("query", "-e", sql, "--jobs-db", busy.ledger, "--format", "csv").stdout
        == "job,n\nfill,6\nstore,4\n"
    )
    with pytest.raises(SkardiError, match="expose_audit"):
        busy.call(sql)
    busy.context_keys = {"expose_audit": True}
    busy.lake("warehouse")
    assert busy.call(sql) == [("fill", 6), ("store", 4)]
    with pytest.raises(SkardiError, match="cannot write"):
        busy.call("DELETE FROM skardi.audit.events")


@pytest.mark.every_case
def test_an_export_to_a_warehouse_is_an_ordinary_job_and_the_route_pages(busy):
    busy.context_keys = {"expose_audit": True}
    warehouse = busy.lake("warehouse")
    busy.job("ship", "SELECT * FROM skardi.audit.events WHERE position > {after}", "warehouse")
    server = busy.serve("--max-concurrent-runs", "1")

    assert server.run("ship", after=20)["error"] is None

    assert lance.dataset(warehouse).to_table()["position"].to_pylist() == [21, 22, 23, 24, 25]
    page = server.get("/events?after=4&limit=3")
    assert (page["events"], page["next_after"]) == (audit.events(busy.ledger)[4:7], 7)
    assert server.get("/events?after=99") == {
        "success": True,
        "count": 0,
        "events": [],
        "next_after": 99,
    }
    server.request("GET", "/events?after=-1").error(400, "invalid_request")
