"""A pipeline's INSERT, UPDATE or DELETE, from its statement to what its sink stages."""

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa

from skardi.columns import fit
from skardi.columns.assignment import assign, assigned_schema, wants_exact_digits
from skardi.columns.fit import Slot
from skardi.columns.invisible import invisible_names
from skardi.domain.errors import ErrorType, SkardiError, did_you_mean, excerpt
from skardi.domain.run import Attempt
from skardi.domain.specs import Destination, DestinationSpec
from skardi.engine import pushdown
from skardi.engine.parameters import Arguments
from skardi.engine.query import Query
from skardi.engine.template import Verb, refusal
from skardi.engine.writes import Write
from skardi.runtime.commit import Ending, commit
from skardi.runtime.setup import Workbench
from skardi.sinks.destinations import resolve
from skardi.sinks.protocol import Edit, Editable, Keyed, Matching, Shape, Staged
from skardi.sinks.refusals import unresolved
from skardi.system import faults
from skardi.system.scope import ScanScope
from skardi.system.stop import Stop


@dataclass(frozen=True, slots=True)
class Target:
    destination: Destination
    sink: Editable
    shape: Shape
    slots: list[Slot]
    """The columns that the statement gives values for, in its order."""


@dataclass(frozen=True, slots=True)
class Prepared:
    target: Target
    schema: pa.Schema
    queries: list[Query]
    """What DataFusion must run. Nothing for a statement that the database runs by itself."""
    edit: Edit | None
    stage: Callable[[str, Stop], Staged]


def destination_of(bench: Workbench, write: Write) -> Destination:
    """Refuses what can never be written. Nothing is connected to."""
    spec = bench.engine.catalog.spec(write.target)
    name = ".".join([spec.name, *write.target[1:]])
    destination = resolve(DestinationSpec(name, mode=write.verb), bench.setup.context)
    if not isinstance(bench.sinks.open(destination), Editable):
        raise unresolved(name, "a lake takes its rows from a job, not a pipeline")
    return destination


def target(bench: Workbench, write: Write) -> Target:
    destination = destination_of(bench, write)
    # The look-up also tells a source that is down from a wrong name.
    found = bench.engine.catalog.find(write.target)
    sink = bench.sinks.open(destination)
    assert isinstance(sink, Editable)
    shape = sink.shape()
    if write.verb is Verb.INSERT and not write.columns:
        invisible = invisible_names(found.table.schema)
        return Target(destination, sink, shape, [s for s in shape.slots if s.name not in invisible])
    fold = str.lower if shape.ignores_case else str
    by_name = {fold(slot.name): slot for slot in shape.slots}
    for column in write.columns:
        if fold(column) not in by_name:
            hint = did_you_mean(column, (slot.name for slot in shape.slots))
            raise fit.mismatch(destination.name, [f"it has no column '{column}' to write{hint}"])
    return Target(destination, sink, shape, [by_name[fold(column)] for column in write.columns])


def prepare(bench: Workbench, write: Write, arguments: Arguments) -> Prepared:
    """Plan the write, and refuse one that cannot work. Nothing is read or changed."""
    to = target(bench, write)
    exact = {n: slot.type for n, slot in enumerate(to.slots) if wants_exact_digits(slot)}
    queries = [bench.query(sql).written_to(exact) for sql in write.selects(to.shape.key)]
    width = None if write.verb is Verb.INSERT else len(to.slots)  # Any more columns are the key.
    schemas = [
        assigned_schema(
            bench.engine.schema(each, arguments).types[:width], to.slots, to.destination.name
        )
        for each in queries
    ]
    query, schema = queries[0], schemas[0]

    def rows(scope: ScanScope) -> Generator[pa.RecordBatch, None, None]:
        for each, assigned in zip(queries, schemas, strict=True):
            with bench.engine.run(each, arguments, scope) as found:
                yield from _assigned(found.batches, assigned)

    def insert(run_id: str, stop: Stop) -> Staged:
        with closing(rows(ScanScope(stop))) as batches:
            return to.sink.stage(run_id, schema, batches, stop)

    if write.verb is Verb.INSERT:
        for each in dict.fromkeys(schemas):
            to.sink.check(each)
        return Prepared(to, schema, queries, None, insert)
    if fixed := [name for name in schema.names if name in to.shape.fixed]:
        raise refusal(f"the key '{fixed[0]}' cannot be updated; delete the row and insert another")
    ignore_case = to.shape.ignores_case
    fit.match(
        schema, to.shape.slots, to.destination.name, ignore_case=ignore_case, is_whole_row=False
    )
    wants_native = pushdown.is_enabled() or not to.shape.key
    matching = _matching(bench, query, arguments, schema) if wants_native else None
    if matching is None and not to.shape.key:
        raise refusal(
            f"'{to.destination.name}' has no primary key, so only a statement that means the same "
            "to its database can change it: constants in SET, and in WHERE only columns compared "
            "with values. Simplify it, or give the table a key"
        )
    edit = Edit(schema, matching or Keyed(to.shape.key, rows))
    return Prepared(
        to, schema, [] if matching else queries, edit, partial(_stage_edit, to.sink, edit)
    )


def execute(
    bench: Workbench, stop: Stop, attempt: Attempt, write: Write, arguments: Arguments
) -> Ending:
    """What a worker does for a write, as `execution.execute` does for a job."""
    return carry_out(bench, stop, attempt, prepare(bench, write, arguments))


def carry_out(bench: Workbench, stop: Stop, attempt: Attempt, prepared: Prepared) -> Ending:
    faults.reach("started")
    stage = partial(prepared.stage, attempt.run_id, stop)
    return commit(bench.ledger, attempt, prepared.target.sink, stage, stop)


@contextmanager
def blaming_parameters(values: Mapping[str, Any], has_secrets: bool) -> Iterator[None]:
    """Turn a column's refusal of a text that the caller sent into an error about that parameter.

    Only the destination knows that a text must be a uuid, say, and it reports just the value.
    """
    try:
        yield
    except SkardiError as error:
        if error.error_type is ErrorType.INEXACT_VALUE:
            for name, value in values.items():
                if _is_quoted(value, error.message):
                    # That tag is never redacted, so a pipeline with secrets gets no reason.
                    reason = "" if has_secrets else f": {error.message}"
                    message = f"the parameter '{name}' does not fit its column{reason}"
                    details = {**error.details, "parameter": name}
                    raise SkardiError(ErrorType.UNSUPPORTED_PARAMETER, message, details) from error
        raise


def _is_quoted(value: Any, message: str) -> bool:
    """Say whether a message quotes this text, or one in this array, as we or Postgres would."""
    if isinstance(value, list | tuple):
        return any(_is_quoted(each, message) for each in value)
    if not isinstance(value, str):
        return False
    text = " ".join(value.split())
    in_postgres = f': "{text}"' if len(text.encode()) < 50 else f': "{text[:24]}'
    return in_postgres in message or f": {excerpt(value)} " in message


def _stage_edit(sink: Editable, edit: Edit, run_id: str, stop: Stop) -> Staged:
    return sink.stage_edit(run_id, edit, stop)


def _matching(
    bench: Workbench, query: Query, arguments: Arguments, schema: pa.Schema
) -> Matching | None:
    selection = bench.engine.selection(query, arguments)
    names = [Write.new_value(number) for number in range(len(schema))]
    if selection is None or not set(names) <= set(selection.constants):
        return None
    values = (pa.repeat(selection.constants[name], 1) for name in names)
    return Matching(selection.filter, list(map(assign, values, schema)))


def _assigned(batches: Iterable[pa.RecordBatch], schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    """Columns past the schema's are a key, and stay as they are."""
    for batch in batches:
        key: Sequence[str] = batch.schema.names[len(schema) :]
        arrays = [*map(assign, batch.columns, schema), *batch.columns[len(schema) :]]
        yield pa.record_batch(arrays, names=[*schema.names, *key])
