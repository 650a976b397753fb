"""`skardi schedule`: work that starts by the clock."""

from datetime import UTC, datetime
from itertools import islice
from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option, Typer

from skardi.cli import options
from skardi.cli.options import Format
from skardi.cli.output import print_records
from skardi.client.http import Server

app = Typer(help="Schedules, which start jobs and crews.", no_args_is_help=True)

Name = Annotated[str, Argument(help="The schedule.")]
_BRIEF = ("name", "job", "crew", "timing", "paused", "next_tick", "last_tick", "last_outcome")


@app.command("list")
def list_schedules(server: options.ServerUrl = None, form: options.OutputFormat = None) -> None:
    """Show the server's schedules."""
    found = Server(server).get("schedules")["schedules"]
    if form is None:
        found = [{key: each[key] for key in _BRIEF} for each in found]
    print_records(found, form or Format.TABLE, if_none="(no schedules)")


@app.command()
def pause(name: Name, actor: options.Actor = None, server: options.ServerUrl = None) -> None:
    """Skip its ticks until it is resumed."""
    Server(server).post("schedules", name, "pause", headers=options.as_actor(actor))
    print(f"paused: {name}")


@app.command()
def resume(name: Name, actor: options.Actor = None, server: options.ServerUrl = None) -> None:
    """Fire its ticks again, from the next one."""
    found = Server(server).post("schedules", name, "resume", headers=options.as_actor(actor))
    print(f"resumed: {name} (next at {found['next_tick']})")


@app.command()
def trigger(
    name: Name,
    actor: options.Actor = None,
    purpose: options.Purpose = None,
    server: options.ServerUrl = None,
) -> None:
    """Fire it now, out of turn."""
    fired = Server(server).post(
        "schedules", name, "trigger", headers=options.as_actor(actor, purpose)
    )
    if crew_id := fired.get("crew_id"):
        print(f"submitted: {crew_id} (running); see `skardi crew status`")
    else:
        print(f"submitted: {fired['run_id']} (pending)")


@app.command("next")
def next_ticks(
    file: Annotated[Path, Argument(help="A schedule's YAML.")],
    since: Annotated[
        str | None,
        Option("--from", metavar="TIME", help="Default: now. With no zone: the schedule's."),
    ] = None,
    count: Annotated[int, Option(min=0, max=1_000_000, help="How many.")] = 5,
) -> None:
    """Print the ticks after a time. This needs no server."""
    from zoneinfo import ZoneInfo

    from skardi.config.files import read_one
    from skardi.config.schedules import schedule_spec

    timing = schedule_spec(read_one(file, "schedule", options.limits())).timing
    zone = ZoneInfo(timing.timezone)
    try:
        moment = datetime.fromisoformat(since) if since else datetime.now(UTC)
        for tick in islice(timing.ticks_after(moment.replace(tzinfo=moment.tzinfo or zone)), count):
            print(tick.astimezone(zone).isoformat())
    except (ValueError, OverflowError):
        raise BadParameter(f"'{since}' is not a time such as 2026-01-31T09:30:00Z") from None
