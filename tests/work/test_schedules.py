"""Schedules: on a fake clock in this process, and on the real one between replicas."""

from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime, timedelta

import lance
import pytest
from typer.testing import CliRunner

from skardi import wiring
from skardi.cli.main import app_for
from skardi.domain.callers import Caller
from skardi.domain.errors import SkardiError
from skardi.domain.events import Rejected
from tests.kit import audit
from tests.kit.replicas import replica
from tests.kit.waiting import until

HOURLY = {"job": "work", "cron": "0 * * * *"}


class Site:
    """Its job needs approval, so a run stays open until the test ends it."""

    def __init__(self, project):
        self.project, self.life = project, ExitStack()
        self.now = datetime.fromisoformat("2026-11-01T00:30:00Z")
        project.file("t.csv", "n\n1\n")
        project.lake()
        project.job("work", "SELECT n FROM t", execution={"approval": "required"})

    def start(self, **spec):
        self.life.close()
        self.project.schedule("s", **spec)
        self.work = self.life.enter_context(
            wiring.start(self.project.settings, lambda: self.now)
        ).work

    def after(self, **time):
        self.now += timedelta(**time)
        self.work.schedules.fire_due()

    def end_runs(self):
        for (run_id,) in audit.sql(self.project.ledger, query="SELECT run_id FROM open_runs"):
            self.work.jobs.lift(run_id, Rejected("a test"), Caller())
        self.after(seconds=0)

    def ticks(self):
        def brief(kind, data):
            many = f" x{data['count']}" if data.get("count", 1) > 1 else ""
            return (
                f"{kind[4:]} {data['scheduled_for'][11:16]} {data.get('reason', '')}".strip() + many
            )

        log = audit.events(self.project.ledger)
        return [brief(e["type"], e["data"]) for e in log if e["type"].startswith("Tick")]


@pytest.fixture
def site(project, monkeypatch):
    monkeypatch.setattr(wiring, "_SPARE_WORKERS", 0)
    made = Site(project)
    with made.life:
        yield made
    if hasattr(made, "work"):
        audit.assert_ledger_is_sound(project.ledger)


def test_half_past_one_comes_once_when_the_clocks_go_back(site):
    site.start(job="work", cron="30 1 * * *", timezone="America/New_York", overlap="allow")
    for _ in range(12 * 4):
        site.after(minutes=15)
    assert site.ticks() == ["Fired 05:30"]


def test_a_tick_fires_once_across_restarts_and_none_is_owed_from_before_the_schedule(
    site, either_ledger
):
    site.start(**HOURLY, catch_up="all", overlap="allow")
    site.after(minutes=30)
    site.start(**HOURLY, catch_up="all", overlap="allow")
    site.after(seconds=1)
    site.now += timedelta(hours=1)
    site.start(job="work", every="1m", catch_up="all", overlap="allow")

    assert site.ticks() == ["Fired 01:00"]


@pytest.mark.parametrize(
    ("catch_up", "ticks"),
    [
        ("none", ["Skipped 01:00 missed x3"]),
        ("latest", ["Skipped 01:00 missed x2", "Fired 03:00"]),
        ("all", ["Fired 01:00", "Queued 02:00", "Queued 03:00", "Fired 02:00", "Fired 03:00"]),
    ],
)
def test_ticks_that_fell_while_no_server_ran(site, catch_up, ticks):
    site.start(**HOURLY, catch_up=catch_up)
    site.life.close()
    site.now += timedelta(hours=3)

    site.start(**HOURLY, catch_up=catch_up)

    for _ in range(3):
        site.end_runs()
    assert site.ticks() == ticks


@pytest.mark.parametrize(
    ("overlap", "ticks"),
    [
        ("skip", ["Skipped 02:00 overlap", "Skipped 03:00 overlap"]),
        ("queue", ["Queued 02:00", "Queued 03:00", "Fired 02:00"]),
        ("allow", ["Fired 02:00", "Fired 03:00"]),
    ],
)
def test_ticks_that_fall_while_the_last_run_is_open(site, overlap, ticks):
    site.start(**HOURLY, overlap=overlap, catch_up="none")
    for minutes in (30, 60, 60):
        site.after(minutes=minutes)
    site.end_runs()
    assert site.ticks() == ["Fired 01:00", *ticks]


def test_a_paused_schedule_skips_and_can_be_triggered(site):
    site.start(**HOURLY)
    schedules = site.work.schedules
    assert schedules.pause("s", True, "ada")["next_tick"] is None
    site.after(hours=2)
    schedules.trigger("s", Caller("ada"))
    with pytest.raises(SkardiError, match="has not ended"):
        schedules.trigger("s", Caller("ada"))
    site.end_runs()

    assert schedules.pause("s", False, "ada")["next_tick"] == "2026-11-01T03:00:00.000000Z"
    site.after(minutes=30)

    assert site.ticks() == ["Skipped 01:00 paused x2", "Fired 02:30", "Fired 03:00"]


def test_a_refused_tick_is_an_event_and_the_next_is_tried(site):
    site.start(**HOURLY)
    site.project.file("t.csv", "other\n1\n")
    site.after(minutes=30)
    assert "refused" in site.work.schedules.public()[0]["last_outcome"]
    site.project.file("t.csv", "n\n1\n2\n")
    site.after(hours=1)

    assert site.ticks() == ["Refused 01:00", "Fired 02:00"]


def test_with_catch_up_all_a_full_queue_delays_ticks_and_loses_none(site):
    site.project.limits = replace(site.project.limits, max_queued_runs=1, max_concurrent_runs=1)
    site.start(**HOURLY, catch_up="all", overlap="allow")
    site.after(hours=3)
    assert len(site.ticks()) == 2
    site.end_runs()
    assert site.ticks() == ["Fired 01:00", "Fired 02:00", "Fired 03:00"]


def test_a_schedule_starts_a_crew_whose_steps_know_the_tick(site):
    site.project.crew("both", {"name": "a", "job": "work"})
    site.start(crew="both", every="1h")
    site.after(minutes=30), site.after(hours=1)

    [run] = [e["data"] for e in audit.events(site.project.ledger) if e["type"] == "Submitted"]
    assert run["scheduled_for"] == "2026-11-01T01:00:00.000000Z"
    assert site.ticks() == ["Fired 01:00", "Skipped 02:00 overlap"]


@pytest.mark.every_case
def test_two_replicas_fire_each_tick_once(project):
    project.ledger = audit.new_postgres_ledger()
    lake = project.lake()
    project.job("work", "SELECT ${scheduled_for} AS tick, {who} AS who")
    project.schedule(
        "s", job="work", every="1s", params={"who": "007"}, catch_up="all", overlap="allow"
    )
    servers = [replica(project, name, lease_seconds=30) for name in "ab"]
    for server in servers:  # So that both have decided to fire before either does.
        server.hold("firing")
    for server in servers:
        server.reached("firing")
    for server in servers:
        server.release("firing")

    until(lambda: servers[0].get("/jobs/runs?status=succeeded")["count"] >= 6)
    paused = project.cli("schedule", "pause", "s", "--server", servers[1].url)
    until(lambda: not audit.sql(project.ledger, query="SELECT 1 FROM open_runs"))

    rows = lance.dataset(lake).to_table().to_pylist()
    ticks = sorted(row["tick"] for row in rows)
    assert ticks == [ticks[0] + timedelta(seconds=n) for n in range(len(ticks))]
    assert Counter(row["who"] for row in rows) == {"007": servers[0].get("/jobs/runs")["count"]}
    listed = project.cli("schedule", "list", "--server", servers[0].url).stdout
    assert (paused.stdout, "| every 1s | true" in listed) == ("paused: s\n", True)
    assert project.audit("audit", "verify").startswith("ok")


@pytest.mark.parametrize(
    ("spec", "since", "ticks"),
    [
        ({"cron": "30 1 * * *"}, "2026-10-31T12:00:00Z", ["2026-11-01T01:30:00-04:00", "2026-11-02T01:30:00-05:00"]),
        ({"cron": "30 1 * * *"}, "2026-11-01T01:10:00-05:00", ["2026-11-02T01:30:00-05:00"]),
        ({"cron": "30 2 * * *"}, "2026-03-07T12:00", ["2026-03-08T03:00:00-04:00", "2026-03-09T02:30:00-04:00"]),
        ({"cron": "@hourly"}, "2026-11-01T00:30", ["2026-11-01T01:00:00-04:00", "2026-11-01T01:00:00-05:00"]),
        ({"every": "1h30m"}, "2026-01-01T00:00:00Z", ["2025-12-31T20:30:00-05:00", "2025-12-31T22:00:00-05:00"]),
    ],
)  # fmt: skip
def test_next_prints_the_ticks_with_no_server(project, spec, since, ticks):
    file = project.schedule("s", job="any", timezone="America/New_York", **spec)
    words = ["schedule", "next", str(file), "--from", since, "--count", str(len(ticks))]
    assert CliRunner().invoke(app_for(), words).stdout.split() == ticks


@pytest.mark.parametrize(
    ("spec", "problem"),
    [
        ({"job": "work"}, "either `cron` or `every`"),
        ({**HOURLY, "crew": "x"}, "either `job` or `crew`"),
        ({**HOURLY, "job": "wrok"}, "did you mean 'work'"),
        ({**HOURLY, "cron": "61 * * * *"}, "Bad minute"),
        ({**HOURLY, "cron": "0 0 31 2 *"}, "Bad day"),
        ({"job": "work", "every": "0s"}, "such as 30s"),
        ({"job": "work", "every": 5}, "such as 30s"),
        ({**HOURLY, "timezone": "Europe/Pari"}, "did you mean 'Europe/Paris'"),
        ({**HOURLY, "timezone": "../x"}, "no time zone"),
        ({**HOURLY, "catchup": "all"}, "did you mean 'catch_up'"),
        ({**HOURLY, "params": {"n": 1}}, "has no parameter 'n'"),
        ({**HOURLY, "job": "hush", "params": {"t": 1}}, "never holds the secret 't'"),
    ],
)
def test_a_wrong_schedule_fails_at_load(site, spec, problem):
    site.project.job("hush", "SELECT {t} AS n", parameters={"t": {"secret": True}})
    site.project.schedule("s", **spec)
    with pytest.raises(SkardiError, match=r"s\.schedule\.yaml:\d+") as caught:
        site.project.load()
    assert problem in str(caught.value)
