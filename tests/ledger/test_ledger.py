"""The contract that both kinds of ledger keep. tests/audit runs on both too."""

import uuid
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial

import pytest

from skardi.domain import decisions
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.events import CommitStarted, Committed, Started, Submitted
from skardi.domain.run import Attempt
from skardi.domain.specs import Destination
from skardi.ledger.ledger import Addition, Ledger, LostRace
from skardi.system.locks import file_lock, is_held, lock_beside
from skardi.system.stop import Stop
from tests.kit import audit
from tests.kit.project import sqlite
from tests.kit.waiting import until


@pytest.fixture(params=["sqlite", "postgres"])
def path(request, tmp_path):
    if request.param == "postgres":
        return audit.new_postgres_ledger()
    return tmp_path / "new folder #1" / "jobs.db"


@pytest.fixture
def ledger(path):
    with Ledger.open(path) as opened:
        yield opened


def submit(ledger, run_id=None, **parameters):
    destination = Destination("lake", "lake", "lance", "/lake")
    fact = Submitted("job", "1", "SELECT 1", parameters, {}, destination, "owner")
    return ledger.append([Addition(run_id or uuid.uuid4().hex, 0, [fact])], "ada")[0]


def test_awkward_values_survive_and_hash_as_documented(ledger, path):
    values = {"text": '\0\x7f\u2028🦀"\\', "big": 2**64 - 1, "tiny": 1e-7, "large": 1e22}
    values["shaped"] = {"_type_": "uuid_hex", "_data_": "x"}

    run = submit(ledger, **values)

    assert ledger.run(run.id).submitted.parameters == ledger.job_runs()[0]["parameters"] == values
    audit.assert_ledger_is_sound(path)


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE stored_events SET topic = 'Other'",
        "DELETE FROM stored_events",
        "replace",
    ],
)
def test_the_log_is_append_only(ledger, path, statement):
    submit(ledger)

    if statement == "replace":
        statement = (
            "TRUNCATE stored_events"
            if audit.in_postgres(path)
            else "INSERT OR REPLACE INTO stored_events SELECT * FROM stored_events"
        )

    with pytest.raises(audit.REFUSALS, match="append-only"):
        audit.sql(path, statement)


def test_a_stale_version_loses_and_writes_nothing(ledger, path):
    run = submit(ledger)
    ledger.record(run.id, decisions.cancel)
    other = Addition(uuid.uuid4().hex, 0, [run.submitted])

    with pytest.raises(LostRace):
        ledger.append([other, Addition(run.id, run.version, [Started(1)], run)], None)

    assert len(audit.events(path)) == 3
    assert [row["status"] for row in ledger.job_runs()] == ["cancelled"]


def test_an_event_that_the_state_machine_forbids_is_never_stored(ledger):
    run = submit(ledger)

    with pytest.raises(SkardiError, match="Committed cannot happen"):
        ledger.record(run.id, lambda _: [Committed(1)])

    assert len(ledger.history(run.id)) == 1


def test_an_event_whose_projection_fails_is_not_stored(ledger, path):
    audit.sql(path, "ALTER TABLE job_runs RENAME COLUMN actor TO other")

    with pytest.raises(SkardiError, match="cannot be used"):
        submit(ledger)

    assert audit.events(path) == []


def test_writers_that_open_and_append_at_once_make_one_chain(path):
    def work(_):
        with Ledger.open(path) as own:
            for _ in range(10):
                own.record(submit(own).id, decisions.cancel)

    with ThreadPoolExecutor(6) as threads:
        list(threads.map(work, range(6)))

    assert len(audit.events(path)) == 180
    audit.assert_ledger_is_sound(path)


def test_writes_are_synced(path):
    question, answer = "PRAGMA synchronous", 2
    if audit.in_postgres(path):
        audit.sql(path, f"ALTER DATABASE {path.rpartition('/')[2]} SET synchronous_commit = off")
        question, answer = "SHOW synchronous_commit", "on"

    with Ledger.open(path) as ledger, ledger.store.writing() as tx:
        tx.execute(question)
        assert tx.fetchall()[0][0] == answer


def test_a_text_with_a_nul_is_kept_in_its_event_and_marked_in_the_projection(ledger, path):
    run = submit(ledger, text="\\u0000 \0")
    cause = SkardiError(ErrorType.WRITE_FAILED, "a\0b")

    ledger.record(run.id, lambda run: decisions.abandon(run, cause))

    assert (ledger.run(run.id).error, ledger.job_runs()[0]["error"]) == ("a\0b", "a\ufffdb")
    assert ledger.job_runs(job="\0") == []
    audit.assert_ledger_is_sound(path)


def test_a_prefix_finds_the_one_run_that_has_it(ledger):
    first, _ = submit(ledger, "ab" + "1" * 30), submit(ledger, "ab" + "2" * 30)

    assert ledger.full_id("AB1") == first.id
    with pytest.raises(SkardiError, match="more than one"):
        ledger.full_id("ab")
    with pytest.raises(SkardiError, match="no run"):
        ledger.full_id("ab%")


def test_a_new_format_is_migrated_to_and_an_older_release_then_refuses_it(
    ledger, path, monkeypatch
):
    run = submit(ledger)
    known = ledger.store.migrations()
    with monkeypatch.context() as patch:
        patch.setattr(
            type(ledger.store), "migrations", lambda _: [*known, ["CREATE TABLE added (n INT)"]]
        )
        with Ledger.open(path) as newer:
            assert newer.run(run.id) == run
    assert audit.sql(path, query="SELECT count(*) FROM added") == [(0,)]

    with pytest.raises(SkardiError, match="upgrade Skardi"):
        Ledger.open(path)


@pytest.mark.parametrize("is_sqlite", [True, False])
def test_a_file_that_is_no_ledger_is_refused_untouched(tmp_path, is_sqlite):
    path = tmp_path / "other.db"
    sqlite(path, "CREATE TABLE mine (n)") if is_sqlite else path.write_text("notes " * 100)
    before = path.read_bytes()

    with pytest.raises(SkardiError, match="not a"):
        Ledger.open(path)

    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


def test_what_was_last_seen_of_a_run_cannot_hide_a_cancel(ledger):
    run = submit(ledger)
    seen = ledger.record(run.id, lambda _: [Started(1)])
    ledger.record(run.id, decisions.cancel)

    proceed = partial(decisions.proceed, fact=CommitStarted(1))
    run = ledger.record_for(Attempt(run.id, "owner", 1), proceed, seen)

    assert (run.cancel_requested, run.commit_started) == (True, None)


def test_writers_that_wait_for_another_process_hold_up_no_reader(tmp_path):
    path = tmp_path / "jobs.db"
    with Ledger.open(path) as ledger, Ledger.open(path) as other, ThreadPoolExecutor(4) as threads:
        run = submit(ledger)
        with other.store.writing():
            writes = [threads.submit(submit, ledger) for _ in range(3)]
            until(lambda: all(write.running() for write in writes))
            reads = threads.submit(lambda: [ledger.run(run.id).id for _ in range(500)])

            assert set(reads.result(10)) == {run.id}
            assert not any(write.done() for write in writes)
        assert len({write.result().id for write in writes}) == 3


def test_no_write_begins_while_another_commit_may_be_checkpointing(tmp_path):
    """SQLite's own lock is free during the checkpoint with which a commit ends."""
    lock, during_commit = lock_beside(tmp_path / "jobs.db"), []
    with Ledger.open(tmp_path / "jobs.db") as ledger, ThreadPoolExecutor() as threads:
        with ledger.store.writing() as tx:
            tx.connection.set_trace_callback(lambda sql: during_commit.append((sql, is_held(lock))))
        assert during_commit == [("COMMIT", True)]

        with file_lock(lock, Stop()):
            writer = threads.submit(submit, ledger)
            assert not wait([writer], 0.2).done
            assert ledger.last_event() is None
        writer.result()
