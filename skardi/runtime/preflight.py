"""Everything that can refuse a job before a run exists, in the documented order."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pyarrow as pa

from skardi.domain.discretion import discreetly, without_secrets
from skardi.domain.errors import ErrorType, SkardiError, did_you_mean
from skardi.domain.events import Hold, Increment, Submitted
from skardi.domain.replica import Replica
from skardi.domain.retries import RESUME_RETRIES
from skardi.domain.specs import IncrementalSpec
from skardi.domain.watermarks import Watermark
from skardi.engine.parameters import Arguments, bind, specimens
from skardi.engine.template import SUPPLIED, WATERMARK
from skardi.ledger.chain import digest
from skardi.ledger.ledger import Ledger
from skardi.projections import watermarks
from skardi.runtime import cursors
from skardi.runtime.job import Job
from skardi.runtime.loaded_rows import LoadedRows
from skardi.runtime.portability import place_of
from skardi.runtime.setup import Workbench
from skardi.sinks.destinations import resolve
from skardi.system.looks import one_look


@one_look()
def preflight(
    bench: Workbench, job: Job, given: Mapping[str, Any], replica: Replica, purpose: str | None
) -> tuple[Submitted, Mapping[str, Any]]:
    """The run's first event, and the values of the secrets that it leaves out."""
    spec, secrets = job.spec, job.spec.query.secrets
    arguments, values = _arguments(bench, job, given)
    logged = without_secrets(values, secrets)
    destination = resolve(spec.destination, bench.setup.context)
    sink = bench.sinks.open(destination)
    try:
        sink.shape()  # Only the database knows a view, or a table with no transactions.
    except SkardiError as error:
        if error.error_type is not ErrorType.DESTINATION_MISSING:
            raise
    with discreetly(secrets):
        schema = bench.engine.schema(job.query, arguments)
    sink.check(schema)
    check_declared_columns(job, schema)
    increment, kinds = None, dict(arguments.kinds)
    if spec.incremental:
        increment = _increment(job, spec.incremental, logged, schema)
        cursor = schema.field(increment.cursor)
        kinds[WATERMARK] = cursors.kind_of(cursor)
        if marks := stored_marks(bench.ledger, job, logged, cursor):
            increment = replace(increment, stream=marks[0].id)
    read, stated = bench.engine.references(job.query, arguments), spec.max_retries
    submitted = Submitted(
        job=spec.query.name,
        job_version=spec.query.version,
        sql=job.query.spec.sql,
        parameters=logged,
        parameter_types=kinds,
        destination=destination,
        owner=replica.owner,
        replica=replica.name,
        sources={source.name: place_of(source) for source in map(bench.engine.catalog.spec, read)},
        max_retries=RESUME_RETRIES if stated is None and replica.resumes else stated,
        partitions=spec.partitions,
        timeout_ms=spec.timeout_ms,
        purpose=purpose,
        increment=increment,
        expect=spec.expect,
    )
    if spec.needs_approval:
        submitted = replace(submitted, owner=None, holds=[Hold.APPROVAL])
    return submitted, {name: values[name] for name in secrets}


@one_look()
def cursor_of(bench: Workbench, job: Job, given: Mapping[str, Any]) -> pa.Field:
    assert job.spec.incremental is not None
    schema = bench.engine.schema(job.query, _arguments(bench, job, given)[0])
    return schema.field(job.spec.incremental.cursor)


def stored_marks(
    ledger: Ledger, job: Job, parameters: Mapping[str, Any], cursor: pa.Field
) -> list[Watermark]:
    """List the watermarks that these parameters choose, with the one to go on from first.

    There can be several, since older releases kept one for each value of a range parameter. The
    furthest is the true one: the others' rows are all behind it.
    """
    if not job.range_parameters:
        return []
    key = job.watermark_key(parameters)
    with ledger.store.reading() as tx:
        every = watermarks.of_job(tx, job.spec.query.name)
    found = [mark for mark in every if job.watermark_key(mark.parameters) == key]

    def progress(mark: Watermark) -> tuple[Any, ...]:
        value: tuple[Any, ...] = ()
        with suppress(SkardiError):  # It was kept for another cursor, which the run will report.
            if mark.value is not None:
                scalar = cursors.as_scalar(mark.value, cursor)
                value = (scalar.value if pa.types.is_temporal(scalar.type) else scalar.as_py(),)
        return value, LoadedRows.at(ledger, mark.value, mark.run_id).digests.total(), mark.id

    return sorted(found, key=progress, reverse=True) if len(found) > 1 else found


def check_declared_columns(job: Job, schema: pa.Schema) -> None:
    spec, name = job.spec, job.spec.query.name
    require_columns(schema, spec.expect.not_null if spec.expect else (), "expect.not_null", name)
    if spec.incremental:
        require_columns(schema, [spec.incremental.cursor], "incremental.cursor", name)
        _increment(job, spec.incremental, {}, schema)


def require_columns(schema: pa.Schema, names: Iterable[str], key: str, job: str) -> None:
    for name in names:
        if name not in schema.names:
            diff = f"{key} names '{name}', which the query lacks{did_you_mean(name, schema.names)}"
            raise SkardiError(ErrorType.SCHEMA_MISMATCH, f"job '{job}': {diff}", {"diff": diff})


def _arguments(
    bench: Workbench, job: Job, given: Mapping[str, Any]
) -> tuple[Arguments, Mapping[str, Any]]:
    """To plan with, which takes stand-ins for the executor's values; and the caller's values."""
    placeholders = job.placeholders(bench)
    own = bind({name: p for name, p in placeholders.items() if name not in SUPPLIED}, given)
    made_up = specimens({name: p for name, p in placeholders.items() if name in SUPPLIED})
    values, kinds = {**own.values, **made_up.values}, {**own.kinds, **made_up.kinds}
    if job.spec.incremental:
        with suppress(SkardiError):  # It is held against the cursor's type later.
            values[WATERMARK] = placeholders[WATERMARK].validate(job.spec.incremental.initial.text)
    return Arguments(values, kinds), own.values


def _increment(
    job: Job, spec: IncrementalSpec, parameters: Mapping[str, Any], schema: pa.Schema
) -> Increment:
    column = schema.field(spec.cursor)
    initial = cursors.as_logged(cursors.as_scalar(spec.initial.text, column), column)
    if lookback := spec.lookback.text if spec.lookback else None:
        cursors.looked_back(initial, cursors.kind_of(column), lookback)
    key = job.watermark_key(parameters)
    stream = f"watermark:{digest({'job': job.spec.query.name, 'parameters': key})}"
    limit = parameters.get(job.limit) if isinstance(job.limit, str) else job.limit
    skips_check = not spec.checks_destination
    return Increment(stream, spec.cursor, initial, lookback, job.volatile, limit, skips_check)
