"""The queue, when the ledger fails or other processes share it."""

import threading
from dataclasses import replace

import pytest

import skardi
from skardi import wiring
from skardi.domain.callers import Caller
from skardi.domain.errors import SkardiError
from skardi.ledger.ledger import Ledger
from skardi.ledger.store import unusable
from tests.kit.destinations import FILL
from tests.kit.waiting import until

GIVEN = {"batch": "a", "rows": 1}


@pytest.fixture
def site(project):
    project.lake()
    project.job("fill", FILL)
    project.limits = replace(project.limits, max_concurrent_runs=1)
    return project


def test_a_run_whose_submit_lost_its_reply_does_not_wait_for_ever(site, monkeypatch):
    def append(ledger, *arguments):
        monkeypatch.undo()
        ledger.append(*arguments)
        raise unusable("here", "the connection was lost")

    with wiring.start(site.settings) as runtime:
        monkeypatch.setattr(Ledger, "append", append)
        with pytest.raises(SkardiError, match=r"see if \w+ exists") as caught:
            runtime.work.jobs.submit("fill", GIVEN, Caller())

        run_id = caught.value.details["run_id"]
        assert "reply to its submit was lost" in until(
            lambda: runtime.bench.ledger.run(run_id).error
        )


def test_the_queue_waits_out_an_outage_of_the_ledger(site, monkeypatch):
    real, refusals = Ledger.append, []

    def append(ledger, *arguments):
        if threading.current_thread().name.startswith("skardi-slot") and len(refusals) < 3:
            refusals.append(1)
            raise unusable("here", "it is away")
        return real(ledger, *arguments)

    monkeypatch.setattr(Ledger, "append", append)
    with wiring.start(site.settings) as runtime:
        ids = [runtime.work.jobs.submit("fill", GIVEN, Caller()).id for _ in range(3)]
        until(lambda: not runtime.bench.ledger.open_runs())
        assert [runtime.bench.ledger.run(each).status for each in ids] == ["succeeded"] * 3
    assert len(refusals) == 3


@pytest.mark.every_case
def test_a_script_takes_no_run_of_a_server_and_its_cancel_frees_a_place_there(site):
    server = site.serve("--max-concurrent-runs", "1", "--max-queued-runs", "1")
    server.hold("staged")
    server.submit("fill", **GIVEN), server.reached("staged")
    queued = server.submit("fill", **GIVEN)
    server.post("/jobs/fill/run", GIVEN).error(429, "backpressure")

    with skardi.open(ctx=site.ctx, jobs=site.jobs, jobs_db=site.ledger) as client:
        for _ in range(2):
            client.submit("fill", GIVEN).result(60)
        assert server.event_types(queued) == ["Submitted"]
        assert client.job(queued).cancel()

    until(lambda: server.post("/jobs/fill/run", GIVEN).status == 200, 10)


@pytest.mark.parametrize(
    "place",
    [
        "host=127.0.0.1 password=hunter2",
        "postgresql:/u:hunter2@127.0.0.1/db",
        " postgresql://u:hunter2@127.0.0.1/db",
        "postgresql://u:x/t?er=hunter2@127.0.0.1/db",
    ],
)
def test_a_mistyped_url_is_no_file_and_its_password_is_not_shown(tmp_path, monkeypatch, place):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SkardiError, match="URL") as caught:
        Ledger.open(place)
    assert ("hunter2" in str(caught.value), list(tmp_path.iterdir())) == (False, [])
