"""One query's DataFusion context: its tables, registered as the planner asks for them."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import pyarrow as pa
from datafusion import (
    DataFrame,
    LogicalPlan,
    RuntimeEnvBuilder,
    SessionConfig,
    SessionContext,
    SQLOptions,
)
from datafusion import catalog as catalogs

from skardi.columns.scans import Scan
from skardi.columns.types import quote, type_name
from skardi.domain.errors import ErrorType, MayDependOnValues, SkardiError, did_you_mean, excerpt
from skardi.domain.limits import MIB
from skardi.domain.object_stores import without_reply
from skardi.engine import pushdown
from skardi.engine.catalog import Catalog, Found, Reference
from skardi.engine.invisible import hide_from_stars, without_unnamed
from skardi.engine.overflow import Check
from skardi.engine.statistics import checked_tables
from skardi.engine.streamed import Execution, StreamedDataset
from skardi.sources.files.statistics import without_statistics
from skardi.sources.protocol import NativeTable
from skardi.system.processors import cores
from skardi.system.scope import ScanScope

OUT_OF_MEMORY = "the query needs more memory than the limit query_memory_mb allows"

_CATALOG, _SCHEMA = "skardi-default", "skardi-tables"
_MISSING = re.compile(r"table '(.+)' not found$", re.DOTALL)
_NO_ROWS = "EmptyRelation: rows=0"
_NOISE = re.compile(
    r"^(DataFusion error|Error during planning|Execution error|Schema error|Arrow error|"
    r"External error|SQL error|"
    r"type_coercion\ncaused by|Optimizer rule '\w+' failed\ncaused by)[:\s]+"
)
_QUERIES_ONLY = (
    SQLOptions().with_allow_ddl(False).with_allow_dml(False).with_allow_statements(False)
)
_PREPARING = SQLOptions().with_allow_ddl(False).with_allow_dml(False)


@dataclass(frozen=True, slots=True)
class Planned:
    frame: DataFrame
    plan: LogicalPlan
    """Optimised."""
    schema: pa.Schema
    scans: dict[Reference, Scan]
    """What it needs of each streamed table."""
    casts: Sequence[int] = ()
    """The positions of the columns that the plan gives in another type than the schema's."""

    def restored(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """Return the batch with the schema's types."""
        for position in self.casts:
            field = self.schema.field(position)
            try:
                batch = batch.set_column(position, field.name, batch[position].cast(field.type))
            except pa.ArrowInvalid:
                raise SkardiError(
                    ErrorType.QUERY_EXECUTION_ERROR,
                    f"column {excerpt(field.name)} overflows its type, {type_name(field.type)}; "
                    "cast an operand to DECIMAL(38, 0)",
                ) from None
        return batch

    @property
    def has_lost_a_part(self) -> bool:
        """Whether the optimiser has found that some of the plan need not be run."""
        before, after = self.frame.logical_plan().display_indent(), self.plan.display_indent()
        has_emptied = after.count(_NO_ROWS) > before.count(_NO_ROWS)
        return has_emptied or after.count("TableScan") < before.count("TableScan")


class Session:
    def __init__(
        self,
        catalog: Catalog,
        memory_mb: int,
        scope: ScanScope,
        known: Iterable[Reference] = (),
        given: Mapping[Reference, Found] | None = None,
        sql: str = "",
    ) -> None:
        """`known` are tables that the query is known to name, which saves a try for each.

        Those that are `given` stand in for the catalog's. `sql` is the query's text, and a table
        has only those invisible columns that it names.
        """
        runtime = RuntimeEnvBuilder().with_fair_spill_pool(memory_mb * MIB)
        self.context = SessionContext(_config(memory_mb), runtime)
        # Unbounded, the merge of one sort's spill files takes the memory that the next step needs.
        # This setting erases a chosen spill directory, so that is left to TMPDIR.
        self.context.sql("SET datafusion.runtime.max_spill_merge_fan_in = 8")
        self.tables: dict[Reference, Found] = {}
        self.asked_for = dict.fromkeys(known)
        """Those tables, and any that could not be found."""
        self._datasets: dict[str, tuple[Reference, StreamedDataset]] = {}
        self._row_tables = 0
        self._overflows: dict[str, str] = {}
        self._catalog = catalog
        self._given = given or {}
        self._sql = sql
        self._execution = Execution(scope)
        for reference in list(self.asked_for):
            self._register(reference)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._execution.close()

    def plan(self, sql: str, values: Mapping[str, pa.Scalar] | None = None) -> DataFrame:
        return self._plan(sql, _QUERIES_ONLY, values)

    def parameter_type(self, sql: str) -> str:
        """DataFusion's name for the type that it infers for `$1`, if it infers one."""
        plan = self._plan(f"EXPLAIN PREPARE p AS {sql}", _PREPARING, None).logical_plan()
        found = re.search(r'Prepare: "p" \[(.*)\]', plan.display_indent())
        return found[1] if found else ""

    def allow(self, checks: Sequence[Check]) -> None:
        """Prepare for an edited text, which calls these functions and nests more deeply."""
        self.context.sql("SET datafusion.sql_parser.recursion_limit = 1000")
        for check in checks:
            self.context.register_udf(check.function)
            self._overflows[check.signal] = check.problem

    def analyse(self, sql: str, values: Mapping[str, pa.Scalar]) -> str:
        """Return the text of the plan once its types are settled, before it is optimised."""
        self.context.sql("SET datafusion.optimizer.max_passes = 0")
        try:
            return str(self.plan(sql, values).optimized_logical_plan().display_indent())
        except SkardiError:
            raise
        except Exception as error:
            raise self.refusal(error) from None
        finally:
            self.context.sql("RESET datafusion.optimizer.max_passes")

    def optimise(
        self,
        frame: DataFrame,
        names: Sequence[str] = (),
        types: Mapping[int, pa.DataType] | None = None,
    ) -> Planned:
        """Optimise the plan, and give the result's columns these names and types, if there are any.

        Only this settles the result's types: a UNION, for one, has had its first branch's.
        """
        try:
            plan = frame.optimized_logical_plan()
            schema = self.context.create_dataframe_from_logical_plan(plan).schema()
        except Exception as error:
            raise self.refusal(error) from None
        if names:
            schema = pa.schema(map(pa.Field.with_name, schema, names))
        for position, kind in (types or {}).items():
            schema = schema.set(position, schema.field(position).with_type(kind))
        schemas = {name: dataset.schema for name, (_, dataset) in self._datasets.items()}
        scans = pushdown.scans_of(plan, schemas) if schemas else {}
        by_table = {self._datasets[name][0]: scan for name, scan in scans.items()}
        return Planned(frame, plan, schema, by_table, tuple(types or ()))

    def check_executable(self, planned: Planned) -> None:
        try:
            planned.frame.execution_plan()
        except Exception as error:
            raise self.refusal(error) from None

    def pushed(self, scan: Scan | None) -> Scan | None:
        return scan if scan is None or pushdown.is_enabled() else Scan(scan.columns)

    def scan_name(self, streamed: Reference) -> str:
        """What a plan calls that table."""
        return next(name for name, (known, _) in self._datasets.items() if known == streamed)

    def describe(self, planned: Planned) -> str:
        barrier = rf"(?m)^ *Limit: skip=0, fetch={pushdown.BARRIER}\n|, fetch={pushdown.BARRIER}"
        return self._in_users_terms(re.sub(barrier, "", planned.plan.display_indent()))

    def register_rows(self, rows: pa.RecordBatch) -> str:
        self._row_tables += 1
        name = f"skardi_rows_{self._row_tables}"
        self.context.register_record_batches(name, [[rows]])
        return name

    def use_statistics(self, planned: Planned) -> bool:
        """Let later plans use the statistics that prove right, and say whether there are any."""
        stop = self._execution.scope.stop
        try:
            checked = checked_tables(self.context, self.tables, planned.frame, planned.plan, stop)
        except SkardiError:
            raise
        except Exception:
            return False  # The plan cannot be executed, and `stream` will say why.
        self._given = {**self._given, **checked}
        for reference in checked:
            self.context.deregister_table(".".join(map(quote, _full_path(reference))))
            self._register(reference)
        return bool(checked)

    def economise(self, *, is_serial: bool) -> None:
        """Plan for little memory from now on. A hash join cannot spill; a sort-merge join can."""
        self.context.sql("SET datafusion.optimizer.prefer_hash_join = false")
        self.context.sql("SET datafusion.execution.batch_size = 1024")
        # There is no sort-merge join with one partition, and a sort needs least memory with one.
        self.context.sql(f"SET datafusion.execution.target_partitions = {1 if is_serial else 2}")

    def _plan(
        self, sql: str, options: SQLOptions, values: Mapping[str, pa.Scalar] | None
    ) -> DataFrame:
        while True:
            schemas = {name: found.table.schema for name, found in self.tables.items()}
            text = hide_from_stars(sql, schemas)
            try:
                return self.context.sql(text, options, param_values=dict(values or {}))
            except Exception as error:
                reference = _missing_table(str(error))
                if reference is None or reference in self.tables:
                    raise self.refusal(error) from None
            self._register(reference)

    def refusal(self, error: Exception) -> SkardiError:
        reason = self._in_users_terms(self._message(error))
        is_structural = re.search("No field named|ParserError|Ambiguous|Invalid function", reason)
        if unknown := re.search(
            r'No field named (?:\S+\.)?"?((?<=")[^"]+|\w+)"?\.(?:\s|$)', reason
        ):
            columns = (name for found in self.tables.values() for name in found.table.schema.names)
            hint = did_you_mean(unknown[1], columns)
            if hint != hint.lower():
                hint += " A name with capitals needs double quotes."
            if hint and f"'{unknown[1]}'" not in hint:
                reason = f"there is no column '{unknown[1]}'{hint}"
        kind = SkardiError if is_structural else MayDependOnValues
        return kind(ErrorType.SQL_PLAN_FAILURE, reason)

    def _message(self, error: BaseException) -> str:
        text = plain_message(error)
        return next((problem for sign, problem in self._overflows.items() if sign in text), text)

    def _in_users_terms(self, text: str) -> str:
        for name, (reference, _) in self._datasets.items():
            text = text.replace(name, ".".join(reference))
        return text

    def stream(self, planned: Planned) -> Iterator[pa.RecordBatch]:
        for reference, dataset in self._datasets.values():
            dataset.wanted = self.pushed(planned.scans.get(reference))
        stop = self._execution.scope.stop
        try:
            # Not through the Arrow stream interface, which deadlocks on a join.
            # Nor through another frame, in which now() would be later than in the pushed filters.
            for batch in planned.frame.execute_stream():
                stop.check()
                yield planned.restored(batch.to_pyarrow())
            self._execution.scope.run_checks()
        except SkardiError:
            raise
        except BaseException as error:
            if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                raise
            self._execution.scope.run_checks()  # A file that changes looks damaged to its reader.
            cause = self._execution.failure or error
            if isinstance(cause, SkardiError):
                raise cause from None
            raise SkardiError(ErrorType.QUERY_EXECUTION_ERROR, self._message(cause)) from cause

    def _register(self, reference: Reference) -> None:
        self.asked_for[reference] = None
        found = self._given.get(reference) or self._catalog.find(reference)
        found = replace(found, table=without_unnamed(found.table, self._sql))
        self.tables[reference] = found
        if isinstance(found.table, NativeTable):
            self._execution.scope.add_check(found.table.check_unchanged)
            frame = found.table.frame(self.context)
        else:
            name = pushdown.scan_name(len(self._datasets))
            dataset = StreamedDataset(found.table, self._execution)
            self._datasets[name] = reference, dataset
            self.context.register_dataset(name, dataset)
            # A dataset is trusted with the filters that it is handed, and mistreats NULL in NOT IN.
            frame = self.context.table(name).limit(pushdown.BARRIER)
            self.context.deregister_table(name)
        path = _full_path(reference)
        if path[0] not in self.context.catalog_names():
            self.context.register_catalog_provider(path[0], catalogs.Catalog.memory_catalog())
        if path[1] not in (home := self.context.catalog(path[0])).schema_names():
            home.register_schema(path[1], catalogs.Schema.memory_schema())
        self.context.register_view(".".join(map(quote, path)), frame)


def plain_message(error: BaseException) -> str:
    """DataFusion's message, without the names of the layers that it passed through."""
    text = without_reply(str(error))
    while (shorter := _NOISE.sub("", text)) != text:
        text = shorter
    if "Resources exhausted" in text:
        return f"{OUT_OF_MEMORY}: {text.rpartition('Resources exhausted: ')[2]}"
    return text.replace(f"{_CATALOG}.{_SCHEMA}.", "") or type(error).__name__


def _full_path(reference: Reference) -> Reference:
    return (*(_CATALOG, _SCHEMA)[: 3 - len(reference)], *reference)


def _missing_table(message: str) -> Reference | None:
    if not (match := _MISSING.search(message)):
        return None
    parts = match[1].split(".", 2)
    if parts[0] == _CATALOG:
        return tuple(parts[2:] if parts[1] == _SCHEMA else parts[1:])
    return tuple(parts)


@cache
def _config(memory_mb: int) -> SessionConfig:
    # With less memory for each, sorts side by side leave one another nothing to merge with.
    partitions = max(1, min(cores(), memory_mb // 256))
    return (
        without_statistics(SessionConfig())
        .with_target_partitions(partitions)
        .with_default_catalog_and_schema(_CATALOG, _SCHEMA)
        .set("datafusion.execution.listing_table_ignore_subdirectory", "false")
    )
