"""Pipelines, from a request to its answer. Every surface calls this."""

import threading
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from skardi.domain.callers import Caller, refuse_restraints
from skardi.domain.discretion import abridged, discreetly, without_secrets
from skardi.domain.errors import ErrorType, SkardiError, did_you_mean
from skardi.domain.events import RunKind, Submitted
from skardi.engine.parameters import Arguments, bind
from skardi.engine.writes import Write
from skardi.runtime import submission, writes
from skardi.runtime.immediate import Writer, Written, outcome
from skardi.runtime.pipeline import Pipeline
from skardi.runtime.reads import read, with_optional_filters
from skardi.runtime.setup import Workbench
from skardi.runtime.shortcuts import Rendered, Shortcuts
from skardi.runtime.submission import Claim
from skardi.runtime.thread_worker import Threads
from skardi.runtime.workers import Workers, call_on
from skardi.system.looks import one_look
from skardi.system.stop import Stop

_DRAIN_SECONDS = 5
_PARAMETER_ERRORS = (ErrorType.MISSING_PARAMETERS, ErrorType.UNSUPPORTED_PARAMETER)
_QUERY_ERRORS = (
    *(ErrorType.SQL_PLAN_FAILURE, ErrorType.INEXACT_VALUE, ErrorType.WRITE_FAILED),
    *(ErrorType.SCHEMA_MISMATCH, ErrorType.DESTINATION_MISSING, ErrorType.INTERRUPTED),
    ErrorType.DESTINATION_RESOLUTION_FAILED,
)


@dataclass(frozen=True, slots=True)
class Answer:
    table: pa.Table
    write_id: str | None = None
    warnings: Sequence[str] = ()
    """Those of this request's scans. The pipeline has those that were known beforehand."""


class Pipelines:
    def __init__(
        self,
        bench: Workbench,
        declared: Mapping[str, Pipeline],
        killable: Workers,
        writer: Writer | None,
    ) -> None:
        """`killable` runs whatever might not end by itself. Only writes need a writer."""
        self.declared = dict(sorted(declared.items()))
        self.shutdown = writer.shutdown if writer else Stop()
        self._bench, self._killable, self._writer = bench, killable, writer
        self._shortcuts = Shortcuts(bench)
        self._changed = threading.Condition()
        self._active: dict[Stop, bool] = {}
        """Each request under way, and whether it is a write."""

    def pipeline(self, name: str) -> Pipeline:
        if name not in self.declared:
            message = f"there is no pipeline '{name}'{did_you_mean(name, self.declared)}"
            raise SkardiError(ErrorType.PIPELINE_NOT_FOUND, message, {"pipeline": name})
        return self.declared[name]

    def time_limit(self) -> Stop:
        return Stop(after=self._bench.setup.limits.pipeline_timeout_ms / 1000)

    def timeout(self) -> SkardiError:
        limit = self._bench.setup.limits.pipeline_timeout_ms
        message = f"the query ran past the limit pipeline_timeout_ms ({limit}); a job has no limit"
        return SkardiError(ErrorType.QUERY_TIMEOUT, message, {"limit": "pipeline_timeout_ms"})

    def bind(self, pipeline: Pipeline, given: Mapping[str, Any]) -> Arguments:
        """Validate a call's values. A read's parameter that is tested for NULL may be left out."""
        parameters = pipeline.parameters(self._bench)
        if pipeline.write is None:
            given = with_optional_filters(parameters, given)
        else:
            refuse_restraints(given, parameters)
        return bind(parameters, given, takes_arrays=True)

    def execute(
        self,
        name: str,
        given: Mapping[str, Any],
        caller: Caller,
        stop: Stop,
        *,
        opens_shortcut: bool = False,
    ) -> Answer:
        pipeline = self.pipeline(name)
        try:
            with (
                self._admitted(stop, pipeline.write is not None),
                one_look(),
                discreetly(pipeline.spec.secrets),
            ):
                arguments = self.bind(pipeline, given)
                with _never_blaming(pipeline.spec.secrets):
                    return self._answer(pipeline, arguments, caller, stop, opens_shortcut)
        except SkardiError as error:
            raise self._as_answered(error, stop) from error

    async def by_shortcut(self, name: str, given: Mapping[str, Any]) -> Rendered | None:
        """What `execute` would give, if that can be had with no thread."""
        if (pipeline := self.declared.get(name)) is None or self.shutdown.requested:
            return None
        return await self._shortcuts.answer(pipeline, given)

    def close(self) -> None:
        """Take no more requests, give those under way a moment, and let commits finish."""
        with self._changed:
            self.shutdown.request()
            if not self._changed.wait_for(lambda: not self._active, _DRAIN_SECONDS):
                for stop in self._active:
                    stop.request()
            self._changed.wait_for(lambda: not any(self._active.values()))

    def _answer(
        self,
        pipeline: Pipeline,
        arguments: Arguments,
        caller: Caller,
        stop: Stop,
        opens_shortcut: bool,
    ) -> Answer:
        if pipeline.write is not None:
            with (
                writes.blaming_parameters(arguments.values, bool(pipeline.spec.secrets)),
                self._bench.engine.blaming(pipeline.query, arguments),
            ):
                return self._write(pipeline, pipeline.write, arguments, caller, stop)
        table, warnings = self._read(pipeline, arguments, stop)
        if opens_shortcut:
            self._shortcuts.open(pipeline, arguments, table.num_rows)
        return Answer(table, warnings=warnings)

    def _read(
        self, pipeline: Pipeline, arguments: Arguments, stop: Stop
    ) -> tuple[pa.Table, list[str]]:
        bench, sql = self._bench, pipeline.spec.sql
        if bench.engine.is_tame(pipeline.query, arguments):
            return read(bench, stop, sql, arguments)
        table, warnings = call_on(self._killable, stop, read, bench.setup, sql, arguments)
        return table, warnings

    def _write(
        self, pipeline: Pipeline, write: Write, arguments: Arguments, caller: Caller, stop: Stop
    ) -> Answer:
        bench, writer, spec = self._bench, self._writer, pipeline.spec
        assert writer is not None
        logged = without_secrets(arguments.values, spec.secrets)
        claim = Claim.of(caller, spec.name, logged)
        if earlier := submission.earlier_run(bench.ledger, claim):
            return _counted(outcome(earlier))
        prepared = writes.prepare(bench, write, arguments)
        is_tame = all(bench.engine.is_bounded(query, arguments) for query in prepared.queries)
        is_tame &= prepared.target.shape.can_be_interrupted
        workers = Threads(bench) if is_tame else self._killable
        call = (writes.carry_out, prepared) if is_tame else (writes.execute, write, arguments)
        submitted = Submitted(
            kind=RunKind.PIPELINE,
            job=spec.name,
            job_version=spec.version,
            sql=spec.sql,
            parameters={name: abridged(value) for name, value in logged.items()},
            parameter_types=arguments.kinds,
            destination=prepared.target.destination,
            owner=writer.janitor.replica.owner,
            replica=writer.janitor.replica.name,
            timeout_ms=bench.setup.limits.pipeline_timeout_ms,
            purpose=caller.purpose,
        )
        with workers.worker(stop) as worker:
            return _counted(writer.write(worker, submitted, caller.actor, claim, *call))

    @contextmanager
    def _admitted(self, stop: Stop, is_write: bool) -> Iterator[None]:
        with self._changed:
            if self.shutdown.requested:
                raise SkardiError(ErrorType.SHUTTING_DOWN, "the server is shutting down")
            self._active[stop] = is_write
        try:
            yield
        finally:
            with self._changed:
                del self._active[stop]
                self._changed.notify_all()

    def _as_answered(self, error: SkardiError, stop: Stop) -> SkardiError:
        """Pipelines have fewer tags than jobs. The finer one stays in the details."""
        tag, details = error.error_type, error.details
        if tag in _PARAMETER_ERRORS:
            return SkardiError(ErrorType.PARAMETER_VALIDATION_ERROR, error.message, details)
        if tag is ErrorType.INTERRUPTED and self.shutdown.requested:
            return SkardiError(
                ErrorType.SHUTTING_DOWN, "stopped by a shutdown; nothing was written", details
            )
        if tag is ErrorType.INTERRUPTED and stop.is_overdue:
            return self.timeout()
        if tag in _QUERY_ERRORS:
            return SkardiError(
                ErrorType.QUERY_EXECUTION_ERROR, error.message, {**details, "cause": tag}
            )
        return error


@contextmanager
def _never_blaming(secrets: Collection[str]) -> Iterator[None]:
    """Withhold why a secret's value made the query fail, as with any other failure of it."""
    try:
        yield
    except SkardiError as error:
        if error.details.get("parameter") not in secrets:
            raise
        raise SkardiError(ErrorType.QUERY_EXECUTION_ERROR, error.message, error.details) from None


def _counted(written: Written) -> Answer:
    return Answer(pa.table({"count": pa.array([written.rows], pa.int64())}), written.id)
