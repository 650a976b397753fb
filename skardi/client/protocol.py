"""What Python callers use. It is the same whether the runtime is a server or in this process."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, time
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, Any, Protocol, Self
from uuid import UUID

from skardi.client.errors import (
    BackpressureError,
    JobCancelledError,
    JobFailedError,
    JobTimeoutError,
    RunTimedOutError,
)
from skardi.domain.callers import Caller
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.json_values import write_json
from skardi.domain.run import Run, Status
from skardi.domain.specs import Destination

if TYPE_CHECKING:
    import pyarrow as pa


class Backend(Protocol):
    """Parameters come as JSON, so that a value means the same to each."""

    def submit(self, name: str, parameters: bytes, caller: Caller) -> str: ...

    def run(self, prefix: str) -> Run: ...

    def wait(self, run_id: str, seconds: float) -> None:
        """Until the run has ended, or for that long."""

    def cancel(self, run_id: str, actor: str | None) -> bool: ...

    def execute(self, pipeline: str, parameters: bytes, caller: Caller) -> "pa.Table": ...

    def close(self) -> None: ...


@dataclass(frozen=True, slots=True)
class RunRef:
    """Where a run's rows are."""

    run_id: str
    job: str
    destination_uri: str
    snapshot_id: str | None
    rows_written: int
    summary: str


class JobHandle:
    def __init__(self, backend: Backend, run_id: str, actor: str | None) -> None:
        self.run_id = run_id
        self._backend, self._actor = backend, actor
        self._settled: Run | None = None

    def __repr__(self) -> str:
        return f"JobHandle('{self.run_id}')"

    @property
    def status(self) -> Status:
        """As it is now. It is also a string: `handle.status == "running"`."""
        return self._run().status

    def wait(self, timeout: float | None = None) -> Status:
        """How it ended. After `timeout` seconds this raises `JobTimeoutError`; the run goes on."""
        return self._ended(timeout).status

    def result(self, timeout: float | None = None) -> RunRef:
        """Wait, and raise unless it succeeded."""
        run = self._ended(timeout)
        if error := _error_of(run):
            raise error
        if run.committed is None:
            message = f"run {run.id} is a command, and has no rows; `wait` gives its status"
            raise SkardiError(ErrorType.INVALID_REQUEST, message, {"run_id": run.id})
        job, destination = run.submitted.job, run.submitted.destination
        rows, version = run.committed.rows_written, run.committed.snapshot_id
        summary = f"{job} wrote {rows} row(s) to {destination.name}"
        summary += f", version {version}" if version else ""
        return RunRef(run.id, job, _uri(destination), version, rows, summary)

    def exception(self, timeout: float | None = None) -> SkardiError | None:
        """Wait, and return what `result` would raise for how it ended."""
        return _error_of(self._ended(timeout))

    def cancel(self) -> bool:
        """False if it came too late."""
        return self._backend.cancel(self.run_id, self._actor)

    def _run(self) -> Run:
        run = self._settled or self._backend.run(self.run_id)
        self._settled = run if run.is_settled else None
        return run

    def _ended(self, timeout: float | None) -> Run:
        if self._settled is None:
            self._backend.wait(self.run_id, math.inf if timeout is None else timeout)
        if not (run := self._run()).status.is_terminal:
            message = f"run {run.id} is still {run.status} after {timeout} s, and goes on"
            raise JobTimeoutError(ErrorType.WAIT_TIMEOUT, message, {"run_id": run.id})
        return run


class Client:
    """From `skardi.connect` or `skardi.open`. It is safe to share between threads."""

    def __init__(self, backend: Backend, actor: str | None) -> None:
        self._backend, self._actor = backend, actor

    def submit(
        self,
        name: str,
        params: Mapping[str, Any] | None = None,
        *,
        idempotency_key: str | UUID | None = None,
        purpose: str | None = None,
    ) -> JobHandle:
        """Start a run of a job. A refusal raises here, and leaves no run."""
        caller = Caller(self._actor, purpose, _text(idempotency_key))
        try:
            run_id = self._backend.submit(
                name, _json(params, ErrorType.UNSUPPORTED_PARAMETER), caller
            )
        except SkardiError as error:
            if error.error_type is ErrorType.BACKPRESSURE:
                raise BackpressureError(error.error_type, error.message, error.details) from None
            raise
        return JobHandle(self._backend, run_id, self._actor)

    def job(self, run_id: str | UUID) -> JobHandle:
        """The handle of an earlier run, by its id or a prefix that only it has."""
        return JobHandle(self._backend, self._backend.run(str(run_id)).id, self._actor)

    def run(
        self,
        pipeline: str,
        params: Mapping[str, Any] | None = None,
        *,
        idempotency_key: str | UUID | None = None,
        purpose: str | None = None,
    ) -> "pa.Table":
        """A pipeline's rows. A write gives its `count`, and its `write_id` in the metadata."""
        caller = Caller(self._actor, purpose, _text(idempotency_key))
        given = _json(params, ErrorType.PARAMETER_VALIDATION_ERROR)
        return self._backend.execute(pipeline, given, caller)

    def close(self) -> None:
        self._backend.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _text(key: str | UUID | None) -> str | None:
    return None if key is None else str(key)


def _error_of(run: Run) -> SkardiError | None:
    rows = run.committed and run.committed.rows_written
    message, details = f"run {run.id} {run.status}: {run.error}", {"run_id": run.id}
    if run.status is Status.CANCELLED:
        return JobCancelledError(ErrorType.CANCELLED, message, {**details, "rows_written": rows})
    if run.committed and run.committed.error:
        return JobFailedError(ErrorType.PARTIAL_WRITE, message, {**details, "rows_written": rows})
    if run.failed is None:
        return None
    tag = ErrorType(run.failed.error_type)
    kind = RunTimedOutError if tag is ErrorType.QUERY_TIMEOUT else JobFailedError
    return kind(tag, message, details)


def _uri(destination: Destination) -> str:
    """A table of a database follows a `#`."""
    place = destination.location
    uri = place if "://" in place or not place else PurePosixPath(place).as_uri()
    table = ".".join(filter(None, (destination.schema, destination.table)))
    return f"{uri}#{table}" if table else uri


def _json(params: Mapping[str, Any] | None, refusal: ErrorType) -> bytes:
    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return list(map(plain, value))
        if isinstance(value, date | time):
            return value.isoformat()
        if isinstance(value, bytes):
            return value.hex()
        if isinstance(value, float) and not math.isfinite(value):
            raise TypeError
        if getattr(getattr(value, "dtype", None), "kind", "") == "M":  # It would give nanoseconds.
            value = value.astype(str)
        return plain(value.tolist()) if hasattr(value, "tolist") else value  # As NumPy's have.

    if not isinstance(params, Mapping | None):
        raise SkardiError(
            ErrorType.INVALID_REQUEST, "`params` must be a mapping of names to values"
        )
    entries = []
    for name, value in (params or {}).items():
        try:
            entries.append(f"{write_json(str(name))}:{write_json(plain(value))}")
        except TypeError:
            message = f"Unsupported parameter type for '{name}': {type(value).__name__}"
            details = {"parameter": name}
            raise SkardiError(refusal, message, details) from None
    return f"{{{','.join(entries)}}}".encode()
