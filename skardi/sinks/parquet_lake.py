"""What the Iceberg and Delta sinks share: Parquet files are staged, and one commit adds them."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

import pyarrow as pa
from pyarrow import types as t

from skardi.columns import fit
from skardi.columns.types import is_bytes, is_list, is_text, plain, type_name
from skardi.databases.lakes import ATTEMPT, RECEIPT, failures
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.events import CommitStarted
from skardi.domain.specs import Destination, SourceSpec, WriteMode
from skardi.sinks import merge_keys
from skardi.sinks.parquet_staging import ParquetStaging
from skardi.sinks.parquet_upsert import Upsert
from skardi.sinks.protocol import Shape, Staged, StagePiece
from skardi.system.locks import file_lock, lock_beside
from skardi.system.stop import Stop

Table = TypeVar("Table")

_SIGNED = {8: pa.int16(), 16: pa.int32(), 32: pa.int64(), 64: pa.int64()}


@dataclass(frozen=True, slots=True)
class Change:
    staging: ParquetStaging
    added: Sequence[Path]
    removed: Sequence[Any]

    @property
    def properties(self) -> dict[str, str]:
        return {RECEIPT: self.staging.run_id, ATTEMPT: self.staging.name}


@dataclass(frozen=True, slots=True)
class Commit:
    base: dict[str, Any]
    """What `find` needs to know of the table before it."""
    send: Callable[[], str]


class ParquetLake(ABC, Generic[Table]):
    IS_LAKE = True
    FORMAT: str

    def __init__(self, spec: SourceSpec, destination: Destination) -> None:
        self.spec, self.destination = spec, destination

    @abstractmethod
    def load(self) -> Table | None: ...

    @abstractmethod
    def home(self) -> Path:
        """The folder beside which the lock and the stagings are."""

    @abstractmethod
    def data_folder(self, table: Table | None) -> Path: ...

    @abstractmethod
    def require_writable(self, table: Table | None) -> None:
        """Refuse a table whose rules this run would break."""

    @abstractmethod
    def schema_of(self, table: Table) -> pa.Schema:
        """As its data files have it."""

    @abstractmethod
    def new_schema(self, schema: pa.Schema) -> pa.Schema:
        """The same for a table that is made for these columns."""

    @abstractmethod
    def files_of(self, table: Table) -> Sequence[Any]: ...

    @abstractmethod
    def rows_of(self, table: Table, file: Any, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """Always in the same order."""

    @abstractmethod
    def commit_of(self, table: Table | None, change: Change) -> Commit:
        """One that fails, and is not tried again, if another program has committed first."""

    @abstractmethod
    def history(self, table: Table) -> Iterable[dict[str, Any]]:
        """The properties of each version that it still has, the latest first."""

    @abstractmethod
    def has_files_of(self, table: Table, maker: str) -> bool:
        """Whether the latest version has files of that run, or of that attempt."""

    @abstractmethod
    def reason(self, error: BaseException) -> str: ...

    def partition_columns(self, table: Table) -> Sequence[str]:
        return ()

    def traces(self, table: Table | None, staging: ParquetStaging) -> list[Path]:
        """What an attempt has put among the table's own files."""
        return staging.moved_to(self.data_folder(table))

    def stored_type(self, kind: pa.DataType) -> pa.DataType:
        """The type of a new table's column. Each value is checked against it as it is written."""
        kind = plain(kind)
        if t.is_unsigned_integer(kind):
            return _SIGNED[kind.bit_width]
        if t.is_timestamp(kind):
            return pa.timestamp("us", kind.tz and "UTC")
        if t.is_decimal(kind) and 0 <= kind.scale <= kind.precision <= 38:
            return pa.decimal128(kind.precision, kind.scale)
        if is_list(kind):
            return pa.list_(self.stored_type(kind.value_type))
        if t.is_map(kind):
            return pa.map_(self.stored_type(kind.key_type), self.stored_type(kind.item_type))
        if t.is_struct(kind) and kind.num_fields:
            return pa.struct([(field.name, self.stored_type(field.type)) for field in kind])
        for family, stored in (
            (is_text, pa.string()),
            (is_bytes, pa.binary()),
            (t.is_date, pa.date32()),
            (t.is_float16, pa.float32()),
        ):
            if family(kind):
                return stored
        if t.is_integer(kind) or t.is_floating(kind) or t.is_boolean(kind):
            return kind
        raise TypeError(kind)

    def shape(self) -> Shape:
        with self.errors():
            table = self.load()
            return Shape([] if table is None else _slots(self.schema_of(table)), ())

    def check(self, schema: pa.Schema) -> None:
        with self.errors():
            self.layout(self.load(), schema)

    def layout(self, table: Table | None, schema: pa.Schema) -> pa.Schema:
        """The schema in which to write rows of `schema`."""
        name = self.destination.name
        self.require_writable(table)
        if problems := [
            f"the merge key '{key.name}' is a list, a struct or a map"
            for key in map(schema.field, merge_keys.places(self.destination, schema))
            if t.is_nested(plain(key.type))
        ]:
            raise fit.mismatch(name, problems)
        if table is not None:
            layout = self.schema_of(table)
            fit.match(schema, _slots(layout), name)
            return layout
        if not self.destination.create_if_missing:
            raise SkardiError(
                ErrorType.DESTINATION_MISSING,
                f"destination '{name}' has no table at {self.home()}, and the job has "
                "`create_if_missing: false`",
                {"table": name},
            )
        # Most engines that read these formats take names in any case.
        problems, fields = fit.repeated(Counter(map(str.lower, schema.names))), []
        for field in schema:
            try:
                fields.append((field.name, self.stored_type(field.type)))
            except TypeError:
                kind = type_name(field.type)
                problems.append(f"{self.FORMAT} cannot store '{field.name}' as {kind}; CAST it")
        if problems:
            raise fit.mismatch(name, problems)
        return self.new_schema(pa.schema(fields))

    def stage(
        self, run_id: str, schema: pa.Schema, batches: Iterable[pa.RecordBatch], stop: Stop
    ) -> Staged:
        return self.stage_pieces(run_id, schema, lambda stage: [stage(batches)], stop)

    def stage_pieces(
        self,
        run_id: str,
        schema: pa.Schema,
        gather: Callable[[StagePiece], Sequence[Any]],
        stop: Stop | None = None,
    ) -> Staged:
        with self._library():
            layout = self.layout(self.load(), schema)
        staging = ParquetStaging(self.home(), run_id, stop=stop)
        version = _NextVersion(partial(self._prepare, schema, staging), self._library)
        with self.errors(), ExitStack() as held:
            held.enter_context(staging.claim())
            held.callback(self._discard_unless_sent, version, staging)
            staging.write(gather, layout)
            version.held = held.pop_all()
        return version

    def _prepare(self, schema: pa.Schema, staging: ParquetStaging) -> tuple[Commit, int]:
        # Only now can create be told from append.
        table, rows, mode = self.load(), staging.rows, self.destination.mode
        layout = self.layout(table, schema)
        if not layout.equals(staging.schema, check_metadata=True):
            staging.write(lambda stage: [stage(staging.read(schema.names))], layout)
        removed: Sequence[Any] = ()
        if mode == WriteMode.UPSERT:
            upsert = Upsert(staging, self.destination.merge_keys)
            if table is not None and rows:
                read = partial(self.rows_of, table)
                removed = upsert.apply(self.files_of(table), read, schema.names)
        elif mode == WriteMode.OVERWRITE and table is not None:
            removed = self.files_of(table)
        if table is not None and (columns := self.partition_columns(table)):
            staging.partition(columns)
        added = staging.move_to(self.data_folder(table))
        return self.commit_of(table, Change(staging, added, removed)), rows

    def _discard_unless_sent(self, version: "_NextVersion", staging: ParquetStaging) -> None:
        if version.was_sent:
            return
        with suppress(OSError, SkardiError):  # What is left, a later clean-up finds.
            staging.remove_with(self.traces(self.load(), staging))

    def lock(self, stop: Stop) -> AbstractContextManager[str | None]:
        return file_lock(lock_beside(self.home()), stop)

    def receipts(self) -> dict[str, int | None]:
        with self._library():
            table = self.load()
            history = [] if table is None else self.history(table)
            return {each[RECEIPT]: None for each in history if RECEIPT in each}

    def clean_up(self, run_id: str, *, proven_absent: bool) -> None:
        with self._library():
            for staging in ParquetStaging.all_of(self.home()):
                if staging.run_id == run_id and not staging.is_claimed:
                    table = self.load()
                    is_unused = self._is_unused(table, staging, proven_absent)
                    staging.remove_with(self.traces(table, staging) if is_unused else ())

    def _is_unused(self, table: Table | None, staging: ParquetStaging, proven_absent: bool) -> bool:
        """The table has the last word, since the ledger may be an old copy of the real one."""
        if table is None:
            return proven_absent
        for properties in self.history(table):
            if properties.get(RECEIPT) == staging.run_id:  # Only one attempt can have landed.
                return bool(properties.get(ATTEMPT) != staging.name)
        return proven_absent and not self.has_files_of(table, staging.name)

    def leftovers(self) -> list[str]:
        return list(dict.fromkeys(staging.run_id for staging in ParquetStaging.all_of(self.home())))

    @contextmanager
    def errors(self) -> Iterator[None]:
        """For writing files, where what the query's own stream raises must pass as it is."""
        try:
            yield
        except (OSError, pa.ArrowException) as error:
            raise self._failed(error) from error

    def _library(self) -> AbstractContextManager[None]:
        return failures(self._failed)

    def _failed(self, error: BaseException) -> SkardiError:
        problem = f"cannot write to the {self.FORMAT} table: {self.reason(error)}"
        return self.spec.error(problem, ErrorType.WRITE_FAILED)


class _NextVersion:
    def __init__(
        self,
        prepare: Callable[[], tuple[Commit, int]],
        errors: Callable[[], AbstractContextManager[None]],
    ) -> None:
        self._prepare, self._errors = prepare, errors
        self.held = ExitStack()
        self.was_sent = False

    def prepare(self) -> CommitStarted:
        with self._errors():
            self._commit, rows = self._prepare()
        return CommitStarted(rows, {"property": RECEIPT, **self._commit.base})

    def commit(self) -> str:
        self.was_sent = True
        with self._errors():
            return self._commit.send()

    def close(self) -> None:
        self.held.close()


def _slots(schema: pa.Schema) -> list[fit.Slot]:
    return [
        fit.Slot(f.name, f.type, required=not f.nullable, accepts=partial(_fits, f.type))
        for f in schema
    ]


def _fits(stored: pa.DataType, given: pa.DataType) -> bool:
    """The query that made a table must fit it, though it has no unsigned 64-bit column."""
    if t.is_map(given) and t.is_map(stored):
        return _fits(stored.key_type, given.key_type) and _fits(stored.item_type, given.item_type)
    if is_list(given) and is_list(stored):
        return _fits(stored.value_type, given.value_type)
    if t.is_struct(given) and t.is_struct(stored):
        return sorted(given.names) == sorted(stored.names) and all(
            _fits(stored.field(field.name).type, field.type) for field in given
        )
    return fit.widens(given, stored) or (t.is_uint64(given) and fit.widens(pa.int64(), stored))
