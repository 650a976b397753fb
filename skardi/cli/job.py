"""`skardi job`: submitting and following runs."""

import json
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option, Typer

from skardi.cli import options, review
from skardi.cli.assignments import for_server
from skardi.cli.options import Format, RunId
from skardi.cli.output import print_json, print_records, visible
from skardi.cli.run_output import in_brief, print_events, print_runs, report
from skardi.client.http import Server, caller_headers

if TYPE_CHECKING:
    from skardi.runtime.immediate import Writer

app = Typer(help="Submit jobs to a server, and follow their runs.", no_args_is_help=True)
app.add_typer(review.app)

LocalCtx = Annotated[Path | None, Option("--ctx", help="With --jobs-db: the context.")]
_PAGE = 500


@app.command()
def run(
    name: Annotated[str, Argument(help="The job.")],
    param: options.Params = None,
    wait: Annotated[bool, Option("--wait", help="Follow the run; exit 0 only on success.")] = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Do the pre-flight alone.")] = False,
    draft: Annotated[bool, Option("--draft", help="Hold it until `job release`.")] = False,
    actor: options.Actor = None,
    purpose: options.Purpose = None,
    idempotency_key: options.IdempotencyKey = None,
    server: options.ServerUrl = None,
) -> None:
    """Submit a run of a job."""
    remote = Server(server)
    body = for_server(remote, "jobs", name, param)
    if dry_run:
        answer = remote.post("jobs", name, "run", body=body, dry_run="true")
        print(f"ok: {name} passes pre-flight into {answer['destination']['name']}; nothing was run")
        return
    headers = options.as_actor(actor, purpose, idempotency_key)
    answer = remote.post("jobs", name, "run", body=body, headers=headers, draft=draft or None)
    print(f"submitted: {answer['run_id']} ({answer['status']})", flush=True)
    if wait:
        from skardi.cli.waiting import tell_of_detours, wait_for

        report(wait_for(remote, answer["run_id"], tell_of_detours))


@app.command()
def watch(
    run_id: RunId,
    server: options.ServerUrl = None,
    form: options.OutputFormat = None,
) -> None:
    """Print a run's events as they happen; exit 0 only on success."""
    from skardi.cli.waiting import wait_for

    def show(event: dict[str, Any]) -> None:
        brief = "  ".join(str(cell or "-") for cell in in_brief(event).values())
        print(json.dumps(event, ensure_ascii=False) if form else visible(brief), flush=True)

    remote, is_live = Server(server), form in (None, Format.JSONL)
    held: list[dict[str, Any]] = []
    full_id = remote.get("jobs", "runs", run_id)["run_id"]
    ended = wait_for(remote, full_id, show if is_live else held.append)
    if not is_live:
        print_events(held, form)
    report(ended, is_quiet=form is not None)


@app.command()
def status(
    run_id: RunId,
    server: options.ServerUrl = None,
    jobs_db: options.LedgerInstead = None,
    form: options.OutputFormat = None,
) -> None:
    """Show a run."""
    if jobs_db:
        from skardi.ledger import views

        with options.read_only(jobs_db) as ledger:
            found = views.run(ledger, run_id)
    else:
        found = Server(server).get("jobs", "runs", run_id)
    if form is None or form is Format.JSON:
        print_json(found)
    else:
        print_records([found], form)


@app.command("list")
def list_runs(
    job: Annotated[str | None, Option(help="Only this job's runs.")] = None,
    status: Annotated[str | None, Option(help="Only runs with this status.")] = None,
    before: Annotated[str | None, Option(metavar="ID", help="Only runs before this one.")] = None,
    limit: Annotated[int, Option(min=0, help="The most runs to show.")] = 20,
    server: options.ServerUrl = None,
    jobs_db: options.LedgerInstead = None,
    form: options.OutputFormat = None,
) -> None:
    """List runs, newest first."""
    if jobs_db:
        with options.read_only(jobs_db) as ledger:
            runs = ledger.job_runs(job=job, status=status, before=before, limit=min(limit, 2**62))
    else:
        runs = _paged(Server(server), limit, before, job=job, status=status)
    print_runs(runs, form)


def _paged(server: Server, limit: int, before: str | None, **filters: Any) -> list[dict[str, Any]]:
    runs: list[dict[str, Any]] = []
    while True:
        wanted = min(limit - len(runs), _PAGE)
        page = server.get("jobs", "runs", before=before, limit=wanted, **filters)["runs"]
        runs += page
        if len(page) < _PAGE:
            return runs
        before = page[-1]["run_id"]


@app.command()
def history(
    run_id: RunId,
    server: options.ServerUrl = None,
    jobs_db: options.LedgerInstead = None,
    form: options.OutputFormat = None,
) -> None:
    """Show a run's events."""
    if jobs_db:
        with options.read_only(jobs_db) as ledger:
            found = ledger.public_history(run_id)
    else:
        found = Server(server).get("jobs", "runs", run_id, "history")
    print_events(found["events"], form)


@app.command()
def cancel(run_id: RunId, actor: options.Actor = None, server: options.ServerUrl = None) -> None:
    """Cancel a run, unless it has begun its commit."""
    headers = options.as_actor(actor)
    print_json(Server(server).post("jobs", "runs", run_id, "cancel", headers=headers))


@app.command()
def watermark(
    name: Annotated[str, Argument(help="An incremental job.")],
    param: options.Params = None,
    reset: Annotated[bool, Option("--reset", help="Go back to the job's `initial`.")] = False,
    to: Annotated[str | None, Option(metavar="VALUE", help="Go on from this value.")] = None,
    catch_up: Annotated[
        bool, Option("--catch-up", help="Leave out the rows that the destination already has.")
    ] = False,
    actor: options.Actor = None,
    server: options.ServerUrl = None,
    form: options.OutputFormat = None,
) -> None:
    """Show a job's watermarks, or reset or catch up the one for these parameters."""
    remote = Server(server)
    given = for_server(remote, "jobs", name, param)
    if reset or to is not None or catch_up:
        body: dict[str, Any] = {"parameters": given}
        if reset or to is not None:
            body["to"] = to
        if catch_up:
            body["catch_up"] = True
        headers = options.as_actor(actor)
        answer = remote.post("jobs", name, "watermarks", "reset", body=body, headers=headers)
        found = [answer["watermark"]]
    else:
        found = [
            mark
            for mark in remote.get("jobs", name, "watermarks")["watermarks"]
            if all(given.get(key, value) == value for key, value in mark["parameters"].items())
        ]
    print_records(found, form or Format.TABLE, if_none="(no watermark yet)")


@app.command()
def show(server: options.ServerUrl = None) -> None:
    """Show the jobs that the server has."""
    print_json(Server(server).get("jobs"))


@app.command()
def resolve(
    run_id: RunId,
    committed: Annotated[
        bool | None,
        Option("--committed/--not-committed", help="What you found in the destination."),
    ] = None,
    reason: Annotated[str | None, Option(help="How you know, for the ledger.")] = None,
    actor: options.Actor = None,
    server: options.ServerUrl = None,
    jobs_db: options.LedgerInstead = None,
    ctx: LocalCtx = None,
) -> None:
    """Settle a run in doubt: by its receipt if that is possible now, else by your word."""
    actor = options.actor_or_user(actor)
    if jobs_db:
        from skardi.domain.callers import Caller
        from skardi.runtime.recovery import resolve

        with _writing(ctx, jobs_db) as writer:
            bench = writer.bench
            print_json(resolve(bench.ledger, bench.sinks, run_id, committed, Caller(actor, reason)))
        return
    body, headers = {"committed": committed, "reason": reason}, caller_headers(actor)
    print_json(Server(server).post("jobs", "runs", run_id, "resolve", body=body, headers=headers))


@app.command()
def undo(
    run_id: RunId,
    actor: options.Actor = None,
    purpose: options.Purpose = None,
    server: options.ServerUrl = None,
    jobs_db: options.LedgerInstead = None,
    ctx: LocalCtx = None,
) -> None:
    """Take a run's rows out of a Lance dataset, as a new version."""
    actor = options.actor_or_user(actor)
    if jobs_db:
        from skardi.domain.callers import Caller
        from skardi.runtime.undo import undo

        with _writing(ctx, jobs_db) as writer:
            print_json(undo(writer, run_id, Caller(actor, purpose)))
        return
    headers = caller_headers(actor, purpose)
    print_json(Server(server).post("jobs", "runs", run_id, "undo", headers=headers))


def _writing(ctx: Path | None, jobs_db: str) -> AbstractContextManager["Writer"]:
    from skardi import project, wiring

    settings = project.Settings(ctx=ctx, jobs_db=jobs_db, limits=options.limits())
    return wiring.writing(project.context_alone(settings))
