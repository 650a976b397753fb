"""Planning and running queries over a catalog. Jobs and pipelines share it."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa

from skardi.columns.fit import Slot
from skardi.columns.scans import NEVER, Filter, Scan
from skardi.databases.statements import Statement
from skardi.domain.errors import ErrorType, MayDependOnValues, SkardiError
from skardi.engine import bounds, distributive, native, pushdown, splitting, trials
from skardi.engine.catalog import Catalog, Found, Reference
from skardi.engine.inference import infer
from skardi.engine.parameters import Arguments, Parameter, specimens
from skardi.engine.planning import Planning
from skardi.engine.query import Query
from skardi.engine.session import OUT_OF_MEMORY, Planned, Session
from skardi.engine.shortcut import Shortcut
from skardi.engine.splitting import Part, Split
from skardi.sources.protocol import Batches, Held, Indivisible, StreamedTable
from skardi.system.scope import ScanScope
from skardi.system.stop import Stop


@dataclass(frozen=True, slots=True)
class Rows:
    schema: pa.Schema
    batches: Iterator[pa.RecordBatch]
    warnings: Sequence[str] = ()
    """What the scans have found so far. It is complete once the batches have been read."""


@dataclass(frozen=True, slots=True)
class Explanation:
    is_native: bool
    statements: dict[Reference, Statement | None]
    """What each table's source gets. None for one that DataFusion reads by itself."""
    plan: str = ""


@dataclass(frozen=True, slots=True)
class Selection:
    """The rows of a query over one table, as a filter that its database evaluates exactly."""

    filter: Filter
    constants: dict[str, pa.Scalar]
    """The result's columns that are the same in every row."""


class Engine:
    def __init__(self, catalog: Catalog, memory_mb: int) -> None:
        self.catalog = catalog
        self._memory_mb = memory_mb

    def parameters(self, query: Query, targets: Sequence[Slot] = ()) -> dict[str, Parameter]:
        """With the types that can be known now. Whatever stands in the way, planning reports.

        `targets` are the columns that a write puts the query's columns in.
        """
        if not query.template.placeholders:
            return {}
        try:
            basis = self._basis(query, targets)
            if query.inferred is None or query.inferred[0] != basis:
                with self._session(query, ScanScope(Stop())) as session:
                    parameters = infer(query, session.parameter_type, targets)
                    _learn_tables(session, query, parameters)
                query.inferred = self._basis(query, targets), parameters
            return query.inferred[1]
        except SkardiError:
            return infer(query, None, targets)

    def schema(self, query: Query, arguments: Arguments) -> pa.Schema:
        """What the query would give. No row is read."""
        likeness, known = self._likeness(query, arguments), query.planned
        if known and known[0] == likeness:
            return known[1]
        with self._session(query, ScanScope(Stop())) as session:
            planned = _plan(session, query, bounds.for_planning(query, arguments))
            session.check_executable(planned)
            schema = query.result_schema(planned.schema)
            # Values that select nothing can hide a part of the plan that others would meet.
            if likeness and not planned.has_lost_a_part:
                query.planned = likeness, schema
            return schema

    @contextmanager
    def run(
        self, query: Query, arguments: Arguments, scope: ScanScope, part: Part | None = None
    ) -> Iterator[Rows]:
        """With a part, only its rows, while the block of the `split` that made it is open."""
        given = part.tables(self.catalog.find) if part else None

        def plan(session: Session) -> Planned:
            planned = _plan(session, query, arguments)
            if part:
                part.verify(query, session, planned)
            return planned

        def frugally(is_serial: bool) -> Iterator[pa.RecordBatch]:
            # In a new session, since the first attempt is slow to give back what it reserved.
            with self._session(query, scope, given) as session:
                session.economise(is_serial=is_serial)
                yield from session.stream(plan(session))

        with self._session(query, scope, given) as session:
            planned = plan(session)
            if session.use_statistics(planned):
                planned = plan(session)
            schema = query.result_schema(planned.schema)
            batches = _within_memory(session.stream(planned), frugally(False), frugally(True))
            named = (pa.record_batch(each.columns, schema=schema) for each in batches)
            yield Rows(schema, named, scope.warnings)

    @contextmanager
    def split(self, query: Query, arguments: Arguments, count: int, stop: Stop) -> Iterator[Split]:
        """Into at most `count` parts, to run within the block. Their rows count only if it ends
        well: it raises if an input has changed under them.
        """
        arguments = bounds.for_planning(query, arguments)
        with self._session(query, ScanScope(stop)) as session:
            schema = query.result_schema(_plan(session, query, arguments).schema)
        scope = ScanScope(stop)
        try:
            held: Mapping[Reference, Held] = {}
            try:
                if count < 2:
                    raise Indivisible("one task was asked for")
                if reason := distributive.obstacle_in_text(query):
                    raise Indivisible(reason)
                held = splitting.hold(session.tables, scope)
                split = splitting.divide(held, count, schema)
                self._rehearse(query, arguments, split.parts[0], session.tables)
            except Indivisible as indivisible:
                scope.close()
                held, split = {}, Split(schema, (), str(indivisible))
            yield split
            for each in held.values():
                each.check()
        finally:
            with suppress(SkardiError):  # Letting go fails after a stop, and must not hide a cause.
                scope.close()

    @contextmanager
    def answer(self, query: Query, arguments: Arguments, stop: Stop) -> Iterator[Rows]:
        """Like `run`, but as one native statement where that means the same."""
        with self.blaming(query, arguments):
            found = self._native(query, arguments)
        if found is None:
            with (
                self.blaming(query, arguments),
                self.run(query, arguments, ScanScope(stop)) as rows,
            ):
                yield rows
            return
        table, shape, scan = found
        schema = pa.schema((name, shape.table.field(c).type) for name, c in shape.outputs)
        with (
            closing(ScanScope(stop, is_one_scan=True)) as scope,
            closing(table.scan(scan, scope)) as batches,
        ):
            picked = ([batch[column] for _, column in shape.outputs] for batch in batches)
            named = (pa.record_batch(arrays, schema=schema) for arrays in picked)
            yield Rows(schema, named, scope.warnings)

    @contextmanager
    def blaming(self, query: Query, arguments: Arguments) -> Iterator[None]:
        """If a caller's value makes the block fail, raise an error that names the parameter."""
        try:
            yield
        except SkardiError as error:
            is_in_planning = isinstance(error, MayDependOnValues)
            is_in_running = error.error_type is ErrorType.QUERY_EXECUTION_ERROR
            if not (is_in_planning or (is_in_running and trials.is_sure_to_be_quick(query))):
                raise
            trial = partial(self._trial, runs=is_in_running)
            raise trials.blame(query, arguments, error, trial) or error from None

    def check_runnable(self, query: Query, parameters: Mapping[str, Parameter]) -> None:
        """Refuse a query that DataFusion can plan, but fails to run as soon as a row arrives."""
        if trials.may_be_unrunnable(query) and trials.is_sure_to_be_quick(query):
            trial = partial(self._trial, runs=True)
            if message := trials.unsupported_feature(query, specimens(parameters), trial):
                raise SkardiError(ErrorType.SQL_PLAN_FAILURE, message)

    def shortcut(self, query: Query, arguments: Arguments) -> Shortcut | None:
        """For a query that has been answered with these arguments, within the same `one_look`."""
        found = self._only_table(query, arguments)
        if not (found and found.table.quick and (shape := self._shape(query, found))):
            return None
        scans = found.table.quick(Scan(shape.columns(shape.filter), order=shape.order))
        return Shortcut(query, self.parameters(query), shape, scans) if scans else None

    def is_tame(self, query: Query, arguments: Arguments) -> bool:
        """Whether `answer` can be interrupted, or is sure to end soon."""
        if found := self._native(query, arguments):
            return found[0].can_be_interrupted
        return self.is_bounded(query, arguments)

    def is_bounded(self, query: Query, arguments: Arguments) -> bool:
        if query.has_tame_shape is None:
            query.has_tame_shape = bounds.has_tame_shape(query)
        if not query.has_tame_shape:
            return False
        tables = (self.catalog.find(name).table for name in self.references(query, arguments))
        return bounds.has_small_inputs(tables, arguments)

    def references(self, query: Query, arguments: Arguments) -> tuple[Reference, ...]:
        if not query.knows_its_tables:
            self.schema(query, arguments)
        return query.references

    def selection(self, query: Query, arguments: Arguments) -> Selection | None:
        if bounds.for_planning(query, arguments) is not arguments:
            return None
        with self._session(query, ScanScope(Stop())) as session:
            planned = _plan(session, query, arguments)
            if planned.plan.display().startswith("EmptyRelation"):
                return Selection(NEVER, {f.name: pa.scalar(None) for f in planned.schema})
            constants = pushdown.constants_of(planned.plan)
            if constants is None or len(session.tables) != 1 or len(planned.scans) != 1:
                return None
            [(reference, scan)] = planned.scans.items()
            statement = _statement(session, reference, scan)
            is_exact = statement is not None and statement.is_exact
            return Selection(scan.filter, constants) if is_exact else None

    def explain(self, query: Query, arguments: Arguments, *, may_be_native: bool) -> Explanation:
        if may_be_native and (found := self._native(query, arguments)):
            table, _, scan = found
            return Explanation(
                True, {query.references[0]: table.statement and table.statement(scan)}
            )
        with self._session(query, ScanScope(Stop())) as session:
            planned = _plan(session, query, arguments)
            statements = {
                reference: _statement(
                    session, reference, session.pushed(planned.scans.get(reference))
                )
                for reference in session.tables
            }
            return Explanation(False, statements, session.describe(planned))

    def _rehearse(
        self, query: Query, arguments: Arguments, part: Part, tables: Mapping[Reference, Found]
    ) -> None:
        """Plan a part as its task will."""
        with self._session(query, ScanScope(Stop()), part.tables(tables.__getitem__)) as session:
            if reason := part.obstacle(query, session, _plan(session, query, arguments)):
                raise Indivisible(reason)

    def _trial(self, query: Query, arguments: Arguments, *, runs: bool) -> str | None:
        """Return the message with which the query fails to run over made-up rows, or to plan."""
        is_planned = False
        try:
            arguments = bounds.for_planning(query, arguments)
            names = self.references(query, arguments)
            tables = {name: trials.with_one_row(self.catalog.find(name)) for name in names}
            with self._session(query, ScanScope(Stop()), tables) as session:
                planned, is_planned = _plan(session, query, arguments), True
                deque(session.stream(planned) if runs else (), maxlen=0)
        except SkardiError as error:
            return error.message if is_planned == runs else None
        return None

    def _native(
        self, query: Query, arguments: Arguments
    ) -> tuple[StreamedTable, native.Native, Scan] | None:
        found = self._only_table(query, arguments)
        if not (found and isinstance(table := found.table, StreamedTable) and table.statement):
            return None
        if (shape := self._shape(query, found)) is None:
            return None
        scan = shape.scan(lambda number: query.value(number, arguments))
        return (table, shape, scan) if table.statement(scan).is_exact else None

    def _only_table(self, query: Query, arguments: Arguments) -> Found | None:
        if not pushdown.is_enabled() or len(references := self.references(query, arguments)) != 1:
            return None
        return self.catalog.find(references[0])

    def _shape(self, query: Query, found: Found) -> native.Native | None:
        schema = found.table.schema
        if query.native is None or not query.native[0].equals(schema, check_metadata=True):
            query.native = schema, self._recognise(query, found)
        return query.native[1]

    def _recognise(self, query: Query, found: Found) -> native.Native | None:
        # Only a streamed table is planned as a plain scan.
        schema = found.table.schema
        stand_in = replace(found, table=StreamedTable(schema, _no_batches))
        with self._session(query, ScanScope(Stop()), {query.references[0]: stand_in}) as session:
            try:
                frame = session.plan(query.template.render(lambda number, _: f"$p{number}"))
            except SkardiError:
                return None
            return native.recognise(frame.logical_plan(), schema)

    def _basis(self, query: Query, targets: Sequence[Slot]) -> tuple[object, object]:
        """All that the parameters' types depend on."""
        return self._schemas(query), [(slot.name, slot.type, slot.declared) for slot in targets]

    def _likeness(self, query: Query, arguments: Arguments) -> object:
        """All that a plan's success and its types depend on. None if that includes the values."""
        basis, parameters = query.inferred or (None, {})
        names = [placeholder.name for placeholder in query.template.placeholders]
        is_inert = all(name in parameters and parameters[name].is_inert for name in names)
        if not (is_inert and query.knows_its_tables):
            return None
        schemas = self._schemas(query)
        if basis and basis[0] != schemas:
            return None
        values = (query.value(number, arguments) for number in range(len(names)))
        return schemas, [(value.type, value.is_valid) for value in values]

    def _schemas(self, query: Query) -> list[pa.Schema]:
        return [self.catalog.find(name).table.schema for name in query.references]

    def _session(
        self, query: Query, scope: ScanScope, given: Mapping[Reference, Found] | None = None
    ) -> Session:
        known = given or query.references
        return Session(self.catalog, self._memory_mb, scope, known, given, query.template.sql)


def _no_batches(scan: Scan, scope: ScanScope) -> Batches:
    yield from ()


def _within_memory(*attempts: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """The batches of the first that does not run out of memory before it has given one."""
    for batches in attempts:
        has_begun = False
        try:
            for batch in batches:
                has_begun = True
                yield batch
            return
        except SkardiError as error:
            if has_begun or batches is attempts[-1] or not error.message.startswith(OUT_OF_MEMORY):
                raise


def _plan(session: Session, query: Query, arguments: Arguments) -> Planned:
    try:
        return Planning(session, query, arguments).planned()
    except SkardiError as error:
        raise type(error)(error.error_type, query.unmarked(error.message), error.details) from None
    finally:
        query.references = tuple(session.asked_for)


def _learn_tables(session: Session, query: Query, parameters: dict[str, Parameter]) -> None:
    with suppress(MayDependOnValues):
        _plan(session, query, specimens(parameters))


def _statement(session: Session, reference: Reference, scan: Scan | None) -> Statement | None:
    table = session.tables[reference].table
    if scan is None or not isinstance(table, StreamedTable) or table.statement is None:
        return None
    return table.statement(scan)
