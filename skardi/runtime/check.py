"""Finding every problem of a set of files, without running anything."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial

import pyarrow as pa

from skardi.config.files import Problems
from skardi.databases.receipts import table_is_optional
from skardi.domain.errors import ErrorType, SkardiError, did_you_mean
from skardi.domain.specs import Alias, Origin, ScheduleSpec
from skardi.engine.engine import Engine
from skardi.engine.parameters import Parameter, bind, try_out
from skardi.runtime import writes
from skardi.runtime.descriptions import reach
from skardi.runtime.job import Job
from skardi.runtime.pipeline import Pipeline
from skardi.runtime.preflight import check_declared_columns
from skardi.runtime.setup import Workbench
from skardi.sinks.destinations import resolve
from skardi.sinks.protocol import KeepsReceipts

log = logging.getLogger(__name__)


def check_sources(engine: Engine, problems: Problems) -> None:
    for spec in engine.catalog.context.sources.values():
        with problems.noted(spec.origin):
            try:
                reach(engine.catalog, spec)
            except SkardiError as error:
                if not error.details.get("not_yet_created"):
                    raise


def check_pipelines(
    bench: Workbench,
    pipelines: Iterable[Pipeline],
    problems: Problems,
    *,
    warns_of_outages: bool = False,
) -> None:
    for pipeline in pipelines:
        with _planning(pipeline.spec.origin, problems, warns_of_outages):
            pipeline.check(bench)
        _check_declarations(pipeline.parameters(bench), problems)


def check_jobs(bench: Workbench, jobs: Iterable[Job], problems: Problems) -> None:
    for job in jobs:
        parameters, schema = job.placeholders(bench), None
        is_fully_typed = all(parameter.is_typed for parameter in parameters.values())
        _check_declarations(parameters, problems)
        with _planning(job.spec.query.origin, problems, False):
            schema = try_out(parameters, partial(bench.engine.schema, job.query))
            bench.engine.check_runnable(job.query, parameters)
        if schema is not None and pa.null() not in schema.types:
            with problems.noted((job.spec.incremental or job.spec.query).origin):
                check_declared_columns(job, schema)
        with problems.noted(job.spec.destination.origin):
            sink = bench.sinks.open(resolve(job.spec.destination, bench.setup.context))
            # A column that is an untyped parameter gets its type only with the value.
            if schema is not None and (
                is_fully_typed or pa.null() not in schema.types or not sink.IS_LAKE
            ):
                sink.check(schema)


def check_schedules(
    bench: Workbench, schedules: Iterable[ScheduleSpec], jobs: Mapping[str, Job], problems: Problems
) -> None:
    for schedule in schedules:
        with problems.noted(schedule.origin):
            if not schedule.is_crew:
                bind(jobs[schedule.target].parameters(bench), schedule.params)


def check_receipts(bench: Workbench, jobs: Iterable[Job], pipelines: Iterable[Pipeline]) -> None:
    destinations = []
    for job in jobs:
        with suppress(SkardiError):
            destinations.append(resolve(job.spec.destination, bench.setup.context))
    for write in (pipeline.write for pipeline in pipelines if pipeline.write):
        with suppress(SkardiError):
            destinations.append(writes.destination_of(bench, write))
    for source, destination in {each.source: each for each in destinations}.items():
        with suppress(SkardiError):  # The other checks report it.
            sink = bench.sinks.open(destination)
            if table_is_optional(sink):
                continue
            if isinstance(sink, KeepsReceipts) and not sink.has_receipts():
                log.warning(
                    f"source '{source}' has no receipts table, so a crash during a commit leaves "
                    f"the write in doubt; run `skardi receipts init {source}`"
                )


def check_aliases(
    aliases: Mapping[str, Alias], pipelines: Mapping[str, Pipeline], problems: Problems
) -> None:
    for alias in aliases.values():
        with problems.noted():
            if alias.pipeline not in pipelines:
                hint = did_you_mean(alias.pipeline, pipelines)
                raise alias.origin.error(f"there is no pipeline '{alias.pipeline}'{hint}")


def _check_declarations(parameters: Mapping[str, Parameter], problems: Problems) -> None:
    for parameter in parameters.values():
        declared = parameter.declared
        with problems.noted(declared.origin):
            for value in [*(declared.enum or ()), *([declared.default] * declared.has_default)]:
                parameter.validate(value)


@contextmanager
def _planning(origin: Origin, problems: Problems, warns_of_outages: bool) -> Iterator[None]:
    """A source that is down is its own problem, not that of each query that reads it."""
    with problems.noted(origin):
        try:
            yield
        except SkardiError as error:
            if error.error_type is not ErrorType.DATA_SOURCE_ERROR:
                raise
            if warns_of_outages or error.details.get("not_yet_created"):
                log.warning(origin.describe(f"not checked: {error}"))
            elif not any(error.message in problem.message for problem in problems.found):
                raise
