"""What is particular to a ledger in Postgres, and moving a log between the two kinds."""

import pytest
from typer.testing import CliRunner

from skardi.cli.main import app_for
from skardi.domain import decisions
from skardi.domain.errors import SkardiError
from skardi.ledger import postgres
from skardi.ledger.ledger import Ledger
from tests.kit import audit, servers
from tests.kit.destinations import FILL
from tests.ledger.test_ledger import submit


@pytest.fixture
def url():
    return audit.new_postgres_ledger()


def copy(source, target):
    result = CliRunner().invoke(app_for(), ["ledger", "copy", str(source), str(target)])
    if result.exception is not None:
        raise result.exception
    return result.stdout


def test_a_writer_that_stops_within_its_transaction_does_not_hold_up_the_rest(url, monkeypatch):
    monkeypatch.setattr(postgres, "_IDLE_WRITER_SECONDS", 1)
    with Ledger.open(url) as paused, Ledger.open(url) as other:
        with pytest.raises(SkardiError, match="cannot be used"), paused.store.writing():
            submit(other)

        assert submit(paused).position == 2


def test_a_connection_that_the_server_has_ended_is_replaced(url):
    with Ledger.open(url) as ledger:
        run = submit(ledger)
        audit.sql(
            url,
            "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity "
            "WHERE application_name = 'skardi-ledger' AND datname = current_database()",
        )

        assert ledger.record(run.id, decisions.cancel).status == "cancelled"


def test_a_ledger_keeps_to_its_schema_and_refuses_one_that_has_other_tables(url):
    audit.sql(url, "CREATE TABLE public.mine (n INT)")
    with Ledger.open(url) as first, Ledger.open(f"{url}?schema=second&sslmode=disable") as second:
        submit(first)
        assert (len(first.job_runs()), second.job_runs()) == (1, [])

    with pytest.raises(SkardiError, match="not a Skardi ledger"):
        Ledger.open(f"{url}?schema=public")


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        (("w0rd@", "w0rd!@"), "password authentication failed"),
        (("postgresql://", "mysql://"), "not mysql://"),
        (("/d", "/absent"), "does not exist"),
    ],
)
def test_a_bad_url_names_the_cause_and_no_password(url, change, problem):
    with pytest.raises(SkardiError, match=problem) as refusal:
        Ledger.open(url.replace(*change))

    assert "w0rd" not in str(refusal.value)


@pytest.mark.every_case
def test_no_route_shows_the_ledgers_password(project, url):
    project.ledger, project.context_keys = url, {"expose_audit": True}
    project.lake()
    project.job("export", "SELECT position, type FROM skardi.audit.events")
    server = project.serve()

    assert server.run("export")["rows_written"] == 2

    shown = [server.get("/data_source"), server.get("/events"), server.log]
    assert servers.PASSWORD not in str(shown)


def test_a_copy_there_and_back_keeps_every_hash_and_can_be_brought_up_to_date(project, url):
    project.lake()
    project.job("fill", FILL)
    project.run_here("fill", "ada", "\0🦀", batch="a", rows=1)
    assert copy(project.ledger, url).startswith("copied 4 event(s)")
    project.run_here("fill", batch="b", rows=2)
    back = project.path / "back.db"

    said = copy(project.ledger, url), copy(url, back)

    head = project.audit("audit", "head")
    assert said == (f"copied 4 event(s)\nhead: {head}", f"copied 8 event(s)\nhead: {head}")
    assert audit.events(url) == audit.events(back) == audit.events(project.ledger)
    project.ledger = url
    assert project.run_here("fill", batch="c", rows=3).committed.snapshot_id == "3"
    audit.assert_ledger_is_sound(url)


def test_a_copy_refuses_another_log_a_broken_one_and_one_in_use(project, url):
    with Ledger.open(project.ledger) as source, Ledger.open(url) as target:
        submit(source), submit(target)
    before, new = audit.events(url), project.path / "new.db"

    with pytest.raises(SkardiError, match="holds events that the other does not"):
        copy(project.ledger, url)
    with pytest.raises(SkardiError, match="the ledger to copy from"):
        copy(url, url)
    project.serve("--replica-id", "busy")
    with pytest.raises(SkardiError, match="replica busy is using it"):
        copy(url, project.ledger)
    audit.sql(url, "DELETE FROM job_runs")
    with pytest.raises(SkardiError, match="not in the table"):
        copy(url, new)

    assert (audit.events(url), new.exists()) == (before, False)
