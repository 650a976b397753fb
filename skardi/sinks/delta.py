"""A Delta table as a destination: one version for each run, with the run's id as its receipt."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice, repeat
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import CommitProperties, DeltaTable, Schema
from deltalake.transaction import AddAction, create_table_with_add_actions
from pyarrow import types as t

from skardi.columns.types import is_text, type_name
from skardi.databases import delta
from skardi.databases.delta_files import check_file, names_in
from skardi.databases.lakes import BATCH_ROWS, RECEIPT, RECENT_VERSIONS
from skardi.domain.decisions import Landed, NotLanded, Unknown, Verdict
from skardi.domain.events import CommitStarted
from skardi.domain.specs import WriteMode
from skardi.sinks import delta_log
from skardi.sinks.parquet_lake import Change, Commit, ParquetLake
from skardi.sinks.parquet_nulls import in_shape
from skardi.sinks.parquet_staging import ParquetStaging
from skardi.sinks.refusals import unresolved
from skardi.system.disk import sync

# Each either asks nothing of such a writer, or is refused below where the table makes use of it.
_KNOWN_FEATURES = {
    "appendOnly",
    "changeDataFeed",
    "checkConstraints",
    "deletionVectors",
    "generatedColumns",
    "invariants",
    "timestampNtz",
    "variantType",
}
_COLUMN_RULES = {
    '"delta.invariants"': "a column with an invariant",
    '"delta.generationExpression"': "a generated column",
    '"delta.identity.': "an identity column",
    '"__CHAR_VARCHAR_TYPE_STRING"': "a column of limited length",
    '"type":"variant"': "a variant column",
}


class DeltaSink(ParquetLake[DeltaTable]):
    FORMAT = "Delta"

    def load(self) -> DeltaTable | None:
        return delta.open_table(self.spec)

    def home(self) -> Path:
        return Path(self.spec.location).resolve()

    def data_folder(self, table: DeltaTable | None) -> Path:
        return self.home()

    def reason(self, error: BaseException) -> str:
        is_late = re.search(r"commit transaction: 0$|table already exists", str(error))
        if is_late or isinstance(error, delta_log.VersionTaken):
            return "another program committed to it first; run the job again"
        return delta.reason(error)

    def require_writable(self, table: DeltaTable | None) -> None:
        mode = self.destination.mode
        if table is not None and (found := list(_obstacles(table, mode))):
            why = f"Skardi cannot {mode} a Delta table that has {', '.join(found)}"
            raise unresolved(self.destination.name, why.replace("append a", "append to a"))

    def schema_of(self, table: DeltaTable) -> pa.Schema:
        return delta.schema_of(table)

    def new_schema(self, schema: pa.Schema) -> pa.Schema:
        return pa.schema(Schema.from_arrow(schema).to_arrow())

    def partition_columns(self, table: DeltaTable) -> Sequence[str]:
        return table.metadata().partition_columns

    def files_of(self, table: DeltaTable) -> list[str]:
        return list(pa.table(table.get_add_actions())["path"].to_pylist())

    def rows_of(
        self, table: DeltaTable, file: str, columns: Sequence[str]
    ) -> Iterator[pa.RecordBatch]:
        wanted = pa.schema(map(self.schema_of(table).field, columns))
        path = self.home() / unquote(file).removeprefix("file://")
        check_file(path, names_in(wanted))
        with pq.ParquetFile(path, pre_buffer=False, coerce_int96_timestamp_unit="us") as parquet:
            for batch in parquet.iter_batches(BATCH_ROWS, columns=list(columns)):
                yield in_shape(batch, wanted)

    def commit_of(self, table: DeltaTable | None, change: Change) -> Commit:
        version = 0 if table is None else table.version() + 1
        files = zip(change.added, change.staging.partitions or repeat({}), strict=False)
        added = [delta_log.addition(path, values, change.staging.schema) for path, values in files]
        send = partial(self._send, table, version, change, added)
        identity = None if table is None else table.metadata().id
        return Commit({"version": version, "table_id": identity}, send)

    def _send(
        self, table: DeltaTable | None, version: int, change: Change, added: list[AddAction]
    ) -> str:
        properties = CommitProperties(change.properties, max_commit_retries=0)
        if table is None:
            schema = Schema.from_arrow(change.staging.schema)
            create_table_with_add_actions(
                str(self.home()), schema, added, commit_properties=properties
            )
        elif self.destination.mode == WriteMode.UPSERT:
            draft = delta_log.draft_of(self.home(), change.staging.name)
            keys = self.destination.merge_keys
            delta_log.commit_merge(draft, version, keys, change.properties, added, change.removed)
            delta_log.maintain(table, version)
        else:
            table.create_write_transaction(
                [*added],
                "overwrite" if self.destination.mode == WriteMode.OVERWRITE else "append",
                table.schema(),
                list(self.partition_columns(table)) or None,
                commit_properties=properties,
            )
        self._sync(version)
        return str(version)

    def _sync(self, version: int) -> None:
        """deltalake syncs nothing itself. A commit may come with a checkpoint."""
        log = self.home() / delta.LOG
        sync(*log.glob(f"{version:020}.*"), *log.glob("_last_checkpoint"), log, log.parent)

    def find(self, run_id: str, commit: CommitStarted) -> Verdict:
        receipt, table = commit.receipt or {}, self.load()
        version, identity = receipt["version"], receipt["table_id"]
        if table is None and identity is None and self.home().is_dir():
            return NotLanded()
        is_same = table is not None and identity in (None, table.metadata().id)
        if table is None or not is_same or table.version() < version - 1:
            why = f"the table at {self.home()} has been moved, removed or replaced"
            return Unknown(why, is_fault=True)
        if table.version() < version:
            return NotLanded()
        # A commit is not tried again, so it is that version or none.
        properties = delta.properties_of(self.home(), version)
        if properties is not None and properties.get(RECEIPT) == run_id:
            self._sync(version)
            return Landed(str(version))
        if properties is not None:
            return NotLanded()
        if self.has_files_of(table, run_id):
            return Landed(str(version))
        return Unknown("the version of the table that could hold its receipt has been cleaned up")

    def was_replaced_since(self, run_id: str) -> bool:
        with self._library():
            table = self.load()
            for info in islice(() if table is None else self.history(table), RECENT_VERSIONS):
                operation, how = info.get("operation", ""), info.get("operationParameters") or {}
                if info.get(RECEIPT) == run_id or operation == "RESTORE":
                    break  # A restore may have taken an overwrite back.
                is_whole = how.get("mode") == "Overwrite" and not how.get("predicate")
                if is_whole or "REPLACE TABLE" in operation:
                    return RECEIPT not in info
        return False

    def history(self, table: DeltaTable) -> Iterator[dict[str, Any]]:
        for version in range(table.version(), -1, -1):
            if (properties := delta.properties_of(self.home(), version)) is None:
                return
            yield properties

    def traces(self, table: DeltaTable | None, staging: ParquetStaging) -> list[Path]:
        return [delta_log.draft_of(self.home(), staging.name), *super().traces(table, staging)]

    def has_files_of(self, table: DeltaTable, maker: str) -> bool:
        return any(path.startswith(f"{maker}-") for path in self.files_of(table))


def _obstacles(table: DeltaTable, mode: str) -> Iterator[str]:
    metadata, schema = table.metadata(), table.schema().to_json()
    settings = {name: value.lower() for name, value in metadata.configuration.items()}
    features = set(table.protocol().writer_features or ())
    if metadata.partition_columns and mode == WriteMode.UPSERT:
        yield "partitions"
    for field in map(delta.schema_of(table).field, metadata.partition_columns):
        if not any(is_so(field.type) for is_so in (is_text, t.is_integer, t.is_boolean, t.is_date)):
            yield f"partitions by '{field.name}', which is {type_name(field.type)}"
    if settings.get("delta.columnMapping.mode", "none") != "none":
        yield "column mapping"
    if any(name.startswith("delta.constraints.") for name in settings):
        yield "CHECK constraints"
    yield from (words for mark, words in _COLUMN_RULES.items() if mark in schema)
    yield from (f"the feature {name}" for name in sorted(features - _KNOWN_FEATURES))
    if mode != WriteMode.APPEND and "deletionVectors" in features:
        yield "deletion vectors"
    if mode != WriteMode.APPEND and settings.get("delta.appendOnly") == "true":
        yield "`delta.appendOnly` set"
    if mode == WriteMode.UPSERT and settings.get("delta.enableChangeDataFeed") == "true":
        yield "a change data feed"
