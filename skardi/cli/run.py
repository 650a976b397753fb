"""`skardi run`: one pipeline, in this process."""

import signal
import sys
from typing import Annotated

from typer import Argument, Option

from skardi.cli import options
from skardi.cli.assignments import Assignment, values


def run(
    name: Annotated[str, Argument(help="The pipeline.")],
    param: options.Params = None,
    ctx: options.Ctx = None,
    pipelines: options.PipelinesPath = None,
    jobs_db: Annotated[str, Option(help="The ledger, for a write.")] = options.DEFAULT_LEDGER,
    explain: Annotated[bool, Option("--explain", help="Show what each source would get.")] = False,
    actor: options.Actor = None,
    purpose: options.Purpose = None,
    idempotency_key: options.IdempotencyKey = None,
    form: options.OutputFormat = None,
    # An alias's argument that only feeds a default, and that the pipeline need not know.
    tolerate: Annotated[list[str] | None, Option(hidden=True)] = None,
) -> None:
    """Run a pipeline, with no server."""
    given = [Assignment.parse(text) for text in param or ()]

    from skardi import project, wiring
    from skardi.cli.rows import print_rows
    from skardi.databases.sqlite.file import prefer_columnar
    from skardi.domain.callers import Caller
    from skardi.runtime.explain import explain as explained

    settings = project.Settings(
        ctx=ctx, pipelines=pipelines, jobs_db=jobs_db, limits=options.limits()
    )
    prefer_columnar()
    loaded = project.load_pipeline(settings, name)
    pipeline = loaded.pipelines[name]
    kinds = {each.name: each.kind for each in pipeline.parameters(loaded.bench).values()}
    parameters = values(given, kinds, name, tolerate or ())
    with wiring.in_this_process(loaded, may_write=not explain) as runtime:
        if explain:
            arguments = runtime.bind(pipeline, parameters)
            print("\n".join(explained(loaded.bench, pipeline, arguments)))
            return
        if pipeline.write is not None:  # So that its last event is written, whatever it is.
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, lambda *_: runtime.shutdown.request())
        caller = Caller(options.actor_or_user(actor), purpose, idempotency_key)
        answer = runtime.execute(name, parameters, caller, runtime.time_limit())
    if answer.write_id:
        print(
            f"write_id: {answer.write_id}",
            file=sys.stdout if form in (None, "table") else sys.stderr,
        )
    print_rows(answer.table.schema, answer.table.to_batches(), form)
