"""`skardi token`: who may call a server that has --auth. It works on the ledger itself."""

import logging
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from skardi.cli import options
from skardi.cli.options import Format
from skardi.cli.output import print_records
from skardi.domain.errors import SkardiError

log = logging.getLogger(__name__)
app = Typer(help="Bearer tokens, for a server with --auth.", no_args_is_help=True)

Name = Annotated[str, Argument(help="The actor of whatever is done with it.")]


@app.command()
def create(
    name: Name,
    scope: Annotated[
        list[str],
        Option(
            help="read, write, approve, audit or admin; or narrowed, as "
            "write:job1,job2. Repeat it for more."
        ),
    ],
    jobs_db: options.LedgerPath = options.DEFAULT_LEDGER,
    actor: options.Actor = None,
    ctx: options.Ctx = None,
    pipelines: options.PipelinesPath = None,
    jobs: options.JobsPath = None,
) -> None:
    """Print a new token. Only its hash is kept. The names in its scopes are looked up."""
    from skardi.ledger import tokens
    from skardi.ledger.ledger import Ledger

    scopes = [part for text in scope for part in ([text] if ":" in text else text.split(","))]
    with Ledger.open(jobs_db) as ledger:
        print(tokens.create(ledger, name, scopes, options.actor_or_user(actor)))
        print(
            f"'{name}' is in {ledger.store.name}. It is shown only now; clients read SKARDI_TOKEN.",
            file=sys.stderr,
        )
    if any(":" in text for text in scopes):
        _warn_of_unknown_names(scopes, ctx, pipelines, jobs)


def _warn_of_unknown_names(
    scopes: Sequence[str], ctx: Path | None, pipelines: Path | None, jobs: Path | None
) -> None:
    """A token may be made before its pipeline is, so an unknown name only warns."""
    from skardi.config import files
    from skardi.domain.access import unknown_names

    context, limits = files.find_context(ctx), options.limits()
    home = context.parent if context else Path()
    if context and pipelines is None:
        with suppress(SkardiError):
            named = files.read_one(context, "context", limits).require("spec").get("pipelines_dir")
            pipelines = home / named.text() if named else None
    folders = [pipelines or home / "pipelines", jobs or home / "jobs"]
    places = " or ".join(map(str, folders))
    for warning in unknown_names(scopes, files.declared_names(folders, limits)):
        log.warning(f"{warning} (looked in {places}; see --pipeline and --jobs)")


@app.command("list")
def list_tokens(
    jobs_db: options.LedgerPath = options.DEFAULT_LEDGER, form: options.OutputFormat = None
) -> None:
    """Show each token's name and scopes."""
    from skardi.ledger import tokens

    with options.read_only(jobs_db) as ledger:
        shown = ("name", "scopes", "created_at", "revoked_at")
        found = [{key: getattr(token, key) for key in shown} for token in tokens.every(ledger)]
    print_records(found, form or Format.TABLE, if_none="(no tokens)")


@app.command()
def revoke(
    name: Name, jobs_db: options.LedgerPath = options.DEFAULT_LEDGER, actor: options.Actor = None
) -> None:
    """Refuse a token from the next request on."""
    from skardi.ledger import tokens
    from skardi.ledger.ledger import Ledger

    with Ledger.open(jobs_db, must_exist=True) as ledger:
        tokens.revoke(ledger, name, options.actor_or_user(actor))
    print(f"revoked: {name}")
