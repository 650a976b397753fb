"""`skardi serve`, which is also `skardi-server`."""

import logging
from pathlib import Path
from typing import Annotated

from typer import Context, Option

from skardi.cli import options
from skardi.config.limits import NAMES as LIMITS
from skardi.domain.replica import ExecutorKind, Scaling
from skardi.system import logs
from skardi.system.logs import LogFormat

_SCALING = Scaling()


def _limit(meaning: str) -> object:
    return Option(help=meaning, show_default=False)


def serve(
    context: Context,
    ctx: options.Ctx = None,
    pipelines: options.PipelinesPath = None,
    jobs: options.JobsPath = None,
    semantics: options.SemanticsPath = None,
    jobs_db: options.LedgerPath = options.DEFAULT_LEDGER,
    host: Annotated[str, Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, help="0 takes a free one.")] = 8080,
    auth: Annotated[
        bool | None,
        Option(
            "--auth/--no-auth",
            help="Ask for tokens. Off loopback, one of the two is needed.",
            show_default=False,
        ),
    ] = None,
    cors_origin: Annotated[
        list[str] | None, Option(help="A site whose pages may call this server.")
    ] = None,
    allowed_host: Annotated[
        list[str] | None, Option(help="Another name that it is reached by.")
    ] = None,
    reload: Annotated[
        bool, Option("--reload", help="Take on edited YAML, unless it is wrong.")
    ] = False,
    log_format: Annotated[
        LogFormat, Option(envvar="SKARDI_LOG_FORMAT", help="Of its log lines.")
    ] = LogFormat.TEXT,
    max_concurrent_runs: Annotated[int | None, _limit("Default: the number of cores.")] = None,
    max_concurrent_commands: Annotated[int | None, _limit("Of crews. Default: 8.")] = None,
    max_queued_runs: Annotated[int | None, _limit("Default: 10000.")] = None,
    max_body_bytes: Annotated[int | None, _limit("Of a request. Default: 16 MiB.")] = None,
    max_json_depth: Annotated[int | None, _limit("Of a request. Default: 32.")] = None,
    max_yaml_bytes: Annotated[int | None, _limit("Of one file. Default: 1 MiB.")] = None,
    query_memory_mb: Annotated[int | None, _limit("Before a query spills. Default: 1024.")] = None,
    max_result_rows: Annotated[int | None, _limit("Of a pipeline. Default: 100000.")] = None,
    max_result_bytes: Annotated[int | None, _limit("Of a pipeline. Default: 256 MiB.")] = None,
    pipeline_timeout_ms: Annotated[int | None, _limit("Default: 30000.")] = None,
    max_concurrent_queries: Annotated[
        int | None,
        _limit("Of pipelines that need a process. Default: twice the cores, at least 8."),
    ] = None,
    max_mcp_rows: Annotated[int | None, _limit("Of a tool's result. Default: 200.")] = None,
    max_mcp_bytes: Annotated[int | None, _limit("Of a tool's result. Default: 64 KiB.")] = None,
    allow_commands: Annotated[
        bool, Option("--allow-commands", help="Let crews run the programs that their YAML names.")
    ] = False,
    command_logs_dir: Annotated[
        Path | None, Option(help="For their output. Default: beside the ledger's file.")
    ] = None,
    replica_id: Annotated[
        str | None, Option(help="Its name in the ledger. Default: host and process.")
    ] = None,
    lease_seconds: Annotated[
        float, Option(min=1, help="How long it may be silent before others take its runs.")
    ] = _SCALING.lease_seconds,
    resume: Annotated[
        bool, Option("--resume", help="Retry the runs of jobs that have no max_retries.")
    ] = False,
    poll_interval_ms: Annotated[
        int, Option(min=1, help="How often a SQLite ledger is read while a run is watched.")
    ] = _SCALING.poll_interval_ms,
    executor: Annotated[ExecutorKind, Option(help="Where jobs run.")] = ExecutorKind.LOCAL,
    ray_address: Annotated[
        str | None, Option(help="Of a Ray cluster. Default: start one on this machine.")
    ] = None,
) -> None:
    """Serve pipelines and jobs over HTTP."""
    from skardi.system.memory import loading_for_good

    with loading_for_good():
        from skardi.project import Settings
        from skardi.server import app
        from skardi.server.origins import Exposure

    logs.use(log_format)
    logging.getLogger("skardi").setLevel(logging.INFO)
    limits = options.limits(**{name: context.params[name] for name in LIMITS})
    scaling = Scaling(replica_id, lease_seconds, resume, poll_interval_ms, executor, ray_address)
    settings = Settings(
        ctx,
        jobs,
        pipelines,
        semantics,
        jobs_db,
        limits,
        scaling,
        allow_commands,
        command_logs_dir,
        reloads=reload,
    )
    app.serve(settings, Exposure(host, port, auth, cors_origin or (), allowed_host or ()))
