"""Server-Sent Events, on both kinds of ledger."""

import json
import threading
from contextlib import ExitStack, closing

import pytest

from skardi.client.http import Server
from skardi.client.stream import follow
from skardi.domain import decisions
from skardi.ledger.ledger import Ledger
from skardi.runtime.feed import Feed
from tests.kit import audit
from tests.kit.destinations import FILL
from tests.kit.project import Project
from tests.kit.streams import Stream
from tests.kit.waiting import until
from tests.ledger.test_ledger import submit

ENDLESS = 10**12


@pytest.fixture(
    scope="module", params=["sqlite", pytest.param("postgres", marks=pytest.mark.every_case)]
)
def pair(request, tmp_path_factory):
    """A server that runs, and one that only watches."""
    with Project(tmp_path_factory.mktemp("pair")) as project:
        # A poll that never comes, wherever events should need none.
        never = ("--poll-interval-ms", "60000")
        if request.param == "postgres":
            project.ledger = audit.new_postgres_ledger()
        project.lake()
        project.job("fill", FILL)
        project.job("sparse", f"{FILL} WHERE value % 1000 = 0")
        runner = project.serve("--max-concurrent-runs", "1", *never)
        project.lake(access_mode="read_only")  # So that it takes no run.
        watcher = project.serve(
            "--max-concurrent-runs", "1", *(never if request.param == "postgres" else ())
        )
        yield project, runner, watcher


@pytest.mark.parametrize("where", ["own", "other"])
def test_a_stream_gives_the_history_then_live_events_and_closes_at_the_end(pair, where):
    _, runner, watcher = pair
    runner.hold("staged"), runner.hold("commit-started")
    run_id = runner.submit("fill", batch="a", rows=3)
    runner.reached("staged")

    with closing(Stream(runner if where == "own" else watcher, run_id[:8])) as stream:
        assert stream.response.headers["Content-Type"] == "text/event-stream"
        seen = stream.until("Started")[0]
        runner.release("staged")
        seen += stream.until("CommitStarted")[0]
        runner.release("commit-started")
        seen += stream.rest()

    assert seen == runner.history(run_id)
    assert seen[-1]["type"] == "Committed"


def test_progress_is_streamed_and_any_replica_can_cancel(pair):
    _, runner, watcher = pair
    run_id = runner.submit("sparse", batch="a", rows=ENDLESS)

    with closing(Stream(watcher, run_id)) as stream:
        first, second = stream.until("progress")[1], stream.until("progress")[1]
        assert watcher.cancel(run_id) is True

        assert 0 < first["rows"] < second["rows"]
        assert [event["type"] for event in stream.rest()] == ["CancelRequested", "Cancelled"]


def test_last_event_id_resumes_with_no_gap_or_repeat(pair):
    _, runner, watcher = pair
    run_id = runner.run("fill", batch="a", rows=1)["run_id"]
    history = runner.history(run_id)

    for count, event in enumerate(history, start=1):
        with closing(Stream(watcher, run_id, event["position"])) as stream:
            assert stream.rest() == history[count:]
            assert stream.response.status == (204 if event is history[-1] else 200)
    route = f"/jobs/runs/{run_id}/events"
    watcher.request("GET", route, None, {"Last-Event-ID": "x"}).error(400, "invalid_request")
    watcher.request("GET", "/jobs/runs/00000000/events").error(404, "unknown_run")


def test_five_hundred_streams_each_get_every_event(pair):
    _, runner, watcher = pair
    runner.hold("staged")
    run_id = runner.submit("fill", batch="a", rows=1)
    with ExitStack() as stack:
        streams = [stack.enter_context(closing(Stream(watcher, run_id))) for _ in range(500)]
        streams.pop().close()  # One that hangs up disturbs no other.
        runner.release("staged")

        seen = [stream.rest() for stream in streams]

    assert seen == [runner.history(run_id)] * 499
    assert "Error" not in watcher.log


def test_job_watch_prints_each_event_and_exits_by_the_outcome(pair):
    project, runner, watcher = pair
    good = runner.submit("fill", batch="a", rows=2)
    bad = runner.submit("sparse", batch="a", rows=ENDLESS)
    runner.cancel(bad)

    plain, whole = (
        project.cli("job", "watch", *words, "--server", watcher.url)
        for words in ([good[:8]], [bad, "--format", "jsonl"])
    )

    *events, last = plain.stdout.splitlines()
    assert [line.split()[2] for line in events] == runner.event_types(good)
    assert (plain.returncode, last[:30]) == (0, "succeeded: 2 row(s) written, v")
    assert list(map(json.loads, whole.stdout.splitlines())) == runner.history(bad)
    assert (whole.returncode, "cancelled before" in whole.stderr) == (1, True)


def test_watchers_share_one_read_of_the_ledger_and_with_none_there_is_none(either_ledger):
    with Ledger.open(either_ledger) as ledger, Ledger.open(either_ledger) as other:
        runs, reads = [submit(other) for _ in range(50)], []
        feed = Feed(ledger, poll_seconds=60)
        with ExitStack() as stack:
            watched = [
                stack.enter_context(feed.watching(run.id, lambda: None)) for run in runs * 10
            ]
            for name in ("reading", "stream"):
                real = getattr(ledger.store, name)
                setattr(ledger.store, name, lambda *a, real=real: reads.append(a) or real(*a))

            other.record(runs[0].id, decisions.cancel)
            ledger.changed()

            until(lambda: all(each.view.is_over for each in watched[::50]))
            assert 1 <= len(reads) <= 4
        until(lambda: "skardi-feed" not in [thread.name for thread in threading.enumerate()])


@pytest.mark.every_case
def test_wait_follows_a_run_across_a_restart_of_the_server(project):
    project.lake()
    project.job("fill", FILL, execution={"max_retries": 1})
    server = project.serve()
    server.hold("staged")
    run_id = server.submit("fill", batch="a", rows=1)
    server.reached("staged")
    messages = follow(Server(server.url), run_id)
    seen = [next(messages)]

    server.kill()
    again = project.serve("--port", server.port)
    seen += messages

    assert [data for name, data in seen if name != "progress"] == again.history(run_id)
    assert seen[-1][0] == "Committed"
