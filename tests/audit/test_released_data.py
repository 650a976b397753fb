"""What a released commit stored opens whole, and its jobs go on with no row loaded twice.

The release's own code, taken from git, makes the data. A recording could not hold its lakes.
"""

import subprocess
from pathlib import Path

import pytest

from tests.kit import audit
from tests.kit.destinations import KINDS
from tests.kit.project import Project, sqlite

RELEASE = "cc98940"
SINKS = ("lance", "delta", "iceberg", "sqlite", "postgres", "mysql")
QUERY = "SELECT {batch} AS batch, id AS n, at FROM src.t WHERE at >= ${watermark} ORDER BY at LIMIT {limit}"
BY_AT = {"cursor": "at", "initial": 0}

pytestmark = pytest.mark.every_case


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    code = tmp_path_factory.mktemp("release")
    root = Path(__file__).parents[2]
    packed = subprocess.run(["git", "archive", RELEASE, "skardi"], cwd=root, capture_output=True)
    if packed.returncode:
        pytest.skip(f"needs a clone that has the commit {RELEASE}")
    subprocess.run(["tar", "-x"], cwd=code, input=packed.stdout, check=True)
    with Project(tmp_path_factory.mktemp("upgraded")) as project:
        project.source_file = project.database("src", "CREATE TABLE t (id INTEGER, at INTEGER)")
        project.destinations = {name: KINDS[name](project, name) for name in SINKS}
        for name, destination in project.destinations.items():
            if hasattr(destination, "database"):
                destination.database.run("ALTER TABLE t ADD at BIGINT")
            elif name == "sqlite":
                sqlite(destination.path, "ALTER TABLE t ADD at INTEGER")
            project.job(name, QUERY, destination.table, incremental=BY_AT)
        _use_the_release(project, project.serve(env={"PYTHONPATH": str(code)}))
        project.server = project.serve()
        yield project


def _use_the_release(site, server):
    def load(job, batch, limit):
        run = server.run(job, batch=batch, limit=limit)
        assert run["status"] == "succeeded", run
        return run["run_id"]

    sqlite(site.source_file, "INSERT INTO t VALUES (1, 1), (2, 2), (3, 2), (4, NULL)")
    for name in SINKS:
        load(name, "whole", 9)
    load("lance", "twins", 9), load("lance", "twins", 2)
    site.latest = load("lance", "undone", 9)
    site.draft = server.post("/jobs/lance/run?draft=true", {"batch": "whole", "limit": 9}).body
    assert "ties" in server.history(site.latest)[2]["data"]["watermark"]  # It is the release.
    server.kill()
    sqlite(site.source_file, "INSERT INTO t VALUES (5, 2), (6, 3), (7, NULL)")


@pytest.mark.parametrize("sink", SINKS)
def test_a_watermark_goes_on_whatever_the_limit_is_now(site, sink):
    written = [site.server.run(sink, batch="whole", limit=n)["rows_written"] for n in (20, 30)]

    assert (written, site.destinations[sink].rows("whole")) == ([3, 0], [1, 2, 3, 4, 5, 6, 7])


def test_a_run_that_waited_through_the_upgrade_shares_that_watermark(site):
    site.server.run("lance", batch="whole", limit=20)
    site.server.tell(site.draft["run_id"], "release")

    assert site.server.wait(site.draft["run_id"])["rows_written"] == 0


def test_of_the_watermarks_of_two_limits_the_furthest_goes_on_and_a_reset_moves_both(site):
    doubled = site.destinations["lance"].rows("twins")

    assert site.server.run("lance", batch="twins", limit=2 + 9)["rows_written"] == 3
    assert site.destinations["lance"].rows("twins") == sorted([*doubled, 5, 6, 7])

    site.server.post("/jobs/lance/watermarks/reset", {"parameters": {"batch": "twins"}})
    assert site.server.run("lance", batch="twins", limit=9)["rows_written"] == 7


def test_its_last_run_can_be_undone(site):
    assert site.server.tell(site.latest, "undo")["rows_removed"] == 4
    assert site.server.run("lance", batch="undone", limit=20)["rows_written"] == 7


def test_the_ledger_verifies_and_agrees_with_the_receipts(site):
    audit.assert_ledger_is_sound(site.ledger)
    done = site.cli("audit", "reconcile", "--jobs-db", site.ledger)
    assert done.returncode == 0, done
