"""An Iceberg table as a destination: one snapshot for each run, with its id as the receipt."""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import types as t
from pyiceberg.catalog import Catalog
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.conversions import to_bytes
from pyiceberg.exceptions import (
    CommitFailedException,
    NamespaceAlreadyExistsError,
    TableAlreadyExistsError,
)
from pyiceberg.io.pyarrow import (
    PYARROW_PARQUET_FIELD_ID_KEY,
    MetricModeTypes,
    compute_statistics_plan,
    schema_to_pyarrow,
)
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat
from pyiceberg.schema import assign_fresh_schema_ids
from pyiceberg.table import FileScanTask, Table, Transaction
from pyiceberg.table.snapshots import ancestors_of
from pyiceberg.table.update import AssertCreate, AssertTableUUID
from pyiceberg.typedef import Record
from sqlalchemy import text
from sqlalchemy.exc import IntegrityError

from skardi.databases.iceberg import files
from skardi.databases.iceberg.place import TableAddress, draft_of, local_path
from skardi.databases.lakes import RECEIPT, RECENT_VERSIONS, chunks_of
from skardi.domain.decisions import Landed, NotLanded, Unknown, Verdict
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.events import CommitStarted
from skardi.domain.specs import Destination, Options, Setting, SourceSpec, WriteMode
from skardi.sinks.parquet_lake import Change, Commit, ParquetLake
from skardi.sinks.parquet_staging import ParquetStaging
from skardi.sinks.parquet_statistics import shortened, statistics_of
from skardi.sinks.protocol import Shape
from skardi.sinks.refusals import not_transactional, unresolved
from skardi.system.disk import sync


class IcebergSink(ParquetLake[Table]):
    FORMAT = "Iceberg"

    def __init__(self, spec: SourceSpec, destination: Destination) -> None:
        super().__init__(spec, destination)
        # The spec may be that of another table in the catalog, which only lends its password.
        settings = {name: Setting(text) for name, text in destination.options.items()}
        if lent := spec.options.settings.get("catalog_uri"):
            settings["catalog_uri"] = lent
        self._place = TableAddress(
            replace(spec, name=destination.source, options=Options(settings))
        )

    def load(self) -> Table | None:
        return self._place.load()

    def shape(self) -> Shape:
        self._require_catalog()
        return super().shape()

    def home(self) -> Path:
        if self._place.folder is not None:
            return self._place.folder.resolve()
        table = self.load()
        self.require_writable(table)
        return self._folder(table)

    def _folder(self, table: Table | None) -> Path:
        if table is None:
            return self.home()
        if (folder := local_path(table.location())) is None:
            why = "its files are not on a local path, where Skardi could lock it"
            raise not_transactional(self.destination.name, why)
        return folder

    def data_folder(self, table: Table | None) -> Path:
        return self._folder(table) / "data"

    def reason(self, error: BaseException) -> str:
        if isinstance(error, CommitFailedException | TableAlreadyExistsError):
            return "another program committed to it first; run the job again"
        return self._place.reason(error)

    def _require_catalog(self) -> None:
        name, place = self.destination.name, self._place
        if place.uri is None:
            raise not_transactional(name, "Iceberg commits in a catalog; set `options.catalog_uri`")
        if place.sql_url is None:
            why = "a request to a REST catalog can outlive its sender; use SQLite or Postgres"
            raise not_transactional(name, why)

    def require_writable(self, table: Table | None) -> None:
        self._require_catalog()
        name, place = self.destination.name, self._place
        if table is None:
            if place.folder is None:
                message = f"there is no {place}; give the source a `path`, to create it under"
                raise SkardiError(ErrorType.DESTINATION_MISSING, message, {"table": name})
            # Looked up again, since another run may have created it just now.
            if self._holds_a_table(place.folder) and self.load() is None:
                raise unresolved(
                    name,
                    f"{place.folder} holds a table that the catalog lacks, and a new one would "
                    "hide its rows; register it there, or check `catalog_name`",
                )
            return
        self._folder(table)
        if found := list(_obstacles(table, self.destination.mode)):
            why = f"Skardi cannot {self.destination.mode} an Iceberg table that has "
            raise unresolved(name, why.replace("append", "append to") + ", ".join(found))

    def _holds_a_table(self, folder: Path) -> bool:
        """Beyond what attempts that have not been cleaned up have left there."""
        attempts = [staging.name.encode() for staging in ParquetStaging.all_of(folder.resolve())]
        for file in folder.glob("metadata/*.metadata.json"):
            with suppress(FileNotFoundError):
                if not any(map(file.read_bytes().__contains__, attempts)):
                    return True
        return False

    def stored_type(self, kind: pa.DataType) -> pa.DataType:
        return pa.time64("us") if t.is_time(kind) else super().stored_type(kind)

    def schema_of(self, table: Table) -> pa.Schema:
        return schema_to_pyarrow(table.schema())

    def new_schema(self, schema: pa.Schema) -> pa.Schema:
        """With the field ids that the catalog will give it, by which files bind to columns."""
        return schema_to_pyarrow(assign_fresh_schema_ids(Catalog._convert_schema_if_needed(schema)))

    def files_of(self, table: Table) -> list[FileScanTask]:
        return files.files_of(table)

    def rows_of(
        self, table: Table, file: FileScanTask, columns: Sequence[str]
    ) -> Iterator[pa.RecordBatch]:
        return files.rows_of(table, file, columns)

    def commit_of(self, table: Table | None, change: Change) -> Commit:
        transaction = (
            self._creation(change.staging.schema) if table is None else table.transaction()
        )
        update = transaction.update_snapshot(change.properties)
        snapshot = update.overwrite() if change.removed else update.fast_append()
        snapshot.commit_uuid = _commit_id(change.staging)
        with snapshot:
            for task in change.removed:
                snapshot.delete_data_file(task.file)
            for path in change.added:
                snapshot.append_data_file(_data_file(transaction, path, change.staging.schema))
        manifests = self._manifests(table, change.staging)
        sync(*manifests, *{path.parent for path in manifests}, self._folder(table))
        base = {
            "table_id": table and str(table.metadata.table_uuid),
            "after_sequence": _last_sequence(table) if table else 0,
        }
        return Commit(
            base, partial(self._send, transaction, base["table_id"], snapshot.snapshot_id)
        )

    def _creation(self, schema: pa.Schema) -> Transaction:
        identifier = self._place.identifier
        with self._place.catalog(creates=True) as catalog:
            with suppress(NamespaceAlreadyExistsError, IntegrityError):
                catalog.create_namespace(identifier[:-1])
            home = str(self.home())
            # pyiceberg takes either for the end of a URL's path.
            location = home if {"#", "?"} & set(home) else f"file://{home}"
            return catalog.create_table_transaction(identifier, schema, location)

    def _send(self, transaction: Transaction, identity: Any, snapshot_id: int) -> str:
        """Not by `commit_transaction`, which tries again with files that nobody has synced."""
        requirements = (
            (*transaction._requirements, AssertTableUUID(uuid=identity))
            if identity
            else (AssertCreate(),)
        )
        with self._place.catalog() as catalog:
            transaction._table.catalog = catalog
            transaction._table._do_commit(transaction._updates, requirements)
        return str(snapshot_id)

    def find(self, run_id: str, commit: CommitStarted) -> Verdict:
        self._wait_for_commits()
        receipt, table = commit.receipt or {}, self.load()
        identity, base = receipt["table_id"], receipt["after_sequence"]
        if table is None and identity is None and not self._place.lacks_catalog():
            return NotLanded()
        if table is None or identity not in (None, str(table.metadata.table_uuid)):
            return Unknown(f"the {self._place} has been moved, removed or replaced", is_fault=True)
        for snapshot in table.snapshots():
            if snapshot.summary is not None and snapshot.summary[RECEIPT] == run_id:
                return Landed(str(snapshot.snapshot_id))
        kept = {snapshot.sequence_number for snapshot in table.snapshots()}
        if kept >= set(range(base + 1, _last_sequence(table) + 1)):
            return NotLanded()
        if self.has_files_of(table, run_id):
            return Landed()
        return Unknown("snapshots of the table that could hold its receipt have expired")

    def was_replaced_since(self, run_id: str) -> bool:
        """Look for a snapshot with no rows, since Iceberg also calls a DELETE an overwrite."""
        with self._library():
            table = self.load()
            past = () if table is None else ancestors_of(table.current_snapshot(), table.metadata)
            for snapshot in islice(past, RECENT_VERSIONS):
                if snapshot.summary is None or snapshot.summary[RECEIPT] == run_id:
                    break
                if snapshot.summary["total-records"] == "0":
                    return snapshot.summary[RECEIPT] is None
        return False

    def _wait_for_commits(self) -> None:
        """Postgres may still be at work on the COMMIT of a writer that has died."""
        url = self._place.sql_url
        if url is not None and url.get_backend_name() == "postgresql":
            with self._place.reading(), self._place.catalog() as catalog:
                assert isinstance(catalog, SqlCatalog)
                with catalog.engine.begin() as connection:
                    connection.execute(text("SET LOCAL lock_timeout = '10s'"))
                    connection.execute(text("LOCK TABLE iceberg_tables IN SHARE MODE"))

    def leftovers(self) -> list[str]:
        return [] if self._place.sql_url is None else super().leftovers()

    def history(self, table: Table) -> Iterator[dict[str, Any]]:
        summaries = (snapshot.summary for snapshot in reversed(table.snapshots()))
        return (each.additional_properties for each in summaries if each is not None)

    def has_files_of(self, table: Table, maker: str) -> bool:
        snapshot = table.current_snapshot()
        return any(
            f"/{maker}-" in entry.data_file.file_path
            for manifest in (snapshot.manifests(table.io) if snapshot else ())
            for entry in manifest.fetch_manifest_entry(table.io)
        )

    def traces(self, table: Table | None, staging: ParquetStaging) -> list[Path]:
        """A metadata file that the catalog never took would pass for the newest with no catalog."""
        manifests = self._manifests(table, staging)
        orphans = [
            path
            for folder in {path.parent for path in manifests}
            for path in folder.glob("*.metadata.json")
            if staging.name.encode() in path.read_bytes()
        ]
        draft = draft_of(self._folder(table) / "metadata", staging.name)
        return [*orphans, draft, *manifests, *super().traces(table, staging)]

    def _manifests(self, table: Table | None, staging: ParquetStaging) -> list[Path]:
        return list(self._folder(table).glob(f"metadata/*{_commit_id(staging)}*.avro"))


def _commit_id(staging: ParquetStaging) -> uuid.UUID:
    """Manifests are named after it."""
    return uuid.uuid5(uuid.NAMESPACE_OID, staging.name)


def _last_sequence(table: Table) -> int:
    """Each snapshot takes the next number, so a gap shows that one has expired."""
    return table.metadata.next_sequence_number() - 1


def _obstacles(table: Table, mode: str) -> Iterator[str]:
    if table.format_version != 2:
        yield f"format version {table.format_version} and not 2"
    if not table.spec().is_unpartitioned():
        yield "partitions"
    yield from (
        f"`{n}` set" for n in table.properties if n in ("write.data.path", "write.metadata.path")
    )
    if mode != WriteMode.APPEND and files.has_equality_deletes(table):
        yield "equality deletes"


def _data_file(transaction: Transaction, path: Path, schema: pa.Schema) -> DataFile:
    """Describe a data file for a manifest.

    pyiceberg's own description takes some row groups' bounds for the whole file's, and fails on
    a date that Python cannot hold.
    """
    metadata = transaction.table_metadata
    plan = compute_statistics_plan(metadata.schema(), metadata.properties)
    with pq.ParquetFile(path, pre_buffer=False) as file:
        columns, footer = list(statistics_of(file, schema)), file.metadata
    sizes, values, nulls, nans, lower, upper = {}, {}, {}, {}, {}, {}
    for column in columns:
        field_id = int(column.leaf.field.metadata[PYARROW_PARQUET_FIELD_ID_KEY])
        kind, mode = plan[field_id].iceberg_type, plan[field_id].mode
        sizes[field_id] = column.size
        if mode.type == MetricModeTypes.NONE:
            continue
        values[field_id] = column.values
        if column.nulls is not None:
            nulls[field_id] = column.nulls
        if column.bounds is None or mode.type == MetricModeTypes.COUNTS:
            continue
        if t.is_floating(column.leaf.field.type):
            nans[field_id] = 0  # A file that holds NaN has no bounds for floats.
        least, most = shortened(*column.bounds, mode.length) if mode.length else column.bounds
        lower[field_id], upper[field_id] = to_bytes(kind, least), to_bytes(kind, most)
    firsts = chunks_of(footer, 0)
    return DataFile.from_args(
        content=DataFileContent.DATA,
        file_path=f"{metadata.location.rstrip('/')}/data/{path.name}",
        file_format=FileFormat.PARQUET,
        partition=Record(),
        record_count=footer.num_rows,
        file_size_in_bytes=path.stat().st_size,
        column_sizes=sizes,
        value_counts=values,
        null_value_counts=nulls,
        nan_value_counts=nans,
        lower_bounds=lower,
        upper_bounds=upper,
        split_offsets=[each.dictionary_page_offset or each.data_page_offset for each in firsts],
    )
