"""The rows of an Iceberg table's data files, less those deleted, in its current schema.

pyiceberg's own reader holds every file in memory, so this one borrows its parts.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyiceberg.expressions import AlwaysTrue, BooleanExpression
from pyiceberg.expressions.visitors import (
    ResidualEvaluator,
    UnpartitionedResidualEvaluator,
    bind,
    extract_field_ids,
)
from pyiceberg.io.pyarrow import _read_deletes, pyarrow_to_schema
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat, ManifestContent
from pyiceberg.schema import Schema
from pyiceberg.table import FileScanTask, ManifestGroupPlanner, Table
from pyiceberg.table.metadata import TableMetadata
from pyiceberg.transforms import IdentityTransform
from pyiceberg.types import StringType

from skardi.databases.iceberg.projection import Projection
from skardi.databases.lakes import BATCH_ROWS, chunks_of, is_bounded

_EVERY_ROW = AlwaysTrue()


class _Planner(ManifestGroupPlanner):
    def _build_residual_evaluator(self, spec_id: int) -> Callable[[DataFile], ResidualEvaluator]:
        """pyiceberg's own raises on a NULL partition, and DataFusion filters the rows anyway."""
        whole = UnpartitionedResidualEvaluator(self.table_metadata.schema(), self.row_filter)
        return lambda _: whole

    def _build_metrics_evaluator(self) -> Callable[[DataFile], bool]:
        """Skip a file by its bounds only if they cover all of its row groups.

        Arrow writes no bounds for a row group that has a text of over 4 KiB, and pyiceberg then
        records the bounds of the other row groups as the file's.
        """
        may_match = super()._build_metrics_evaluator()
        schema = self.table_metadata.schema()
        tested = extract_field_ids(bind(schema, self.row_filter, self.case_sensitive))
        if not (texts := {each for each in tested if schema.find_type(each) == StringType()}):
            return may_match
        return lambda file: may_match(file) or self._has_partial_bounds(file, texts)

    def _has_partial_bounds(self, file: DataFile, field_ids: set[int]) -> bool:
        has_bounds = not field_ids.isdisjoint(
            {*(file.lower_bounds or ()), *(file.upper_bounds or ())}
        )
        is_parquet = file.file_format == FileFormat.PARQUET
        if not has_bounds or not is_parquet or len(file.split_offsets or ()) < 2:
            return False
        with self.io.new_input(file.file_path).open() as stream:
            parquet = pq.ParquetFile(stream)
        stored = _schema_of(parquet, self.table_metadata)
        names = {field.name for field in stored.fields if field.field_id in field_ids}
        return any(
            column.path in names and not is_bounded(chunks_of(parquet.metadata, number))
            for number, column in enumerate(parquet.schema)
        )


def has_equality_deletes(table: Table) -> bool:
    """pyiceberg refuses only those that a scan's filter has not pruned."""
    snapshot = table.current_snapshot()
    return any(
        entry.data_file.content == DataFileContent.EQUALITY_DELETES
        for manifest in (snapshot.manifests(table.io) if snapshot else ())
        if manifest.content == ManifestContent.DELETES
        for entry in manifest.fetch_manifest_entry(table.io)
    )


def files_of(table: Table, condition: BooleanExpression = _EVERY_ROW) -> list[FileScanTask]:
    snapshot = table.current_snapshot()
    planner = _Planner(table.metadata, table.io, condition)
    return list(planner.plan_files(snapshot.manifests(table.io))) if snapshot else []


def rows_of(table: Table, task: FileScanTask, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
    file, schema = task.file, table.schema()
    if file.file_format != FileFormat.PARQUET:
        raise ValueError(f"{file.file_path} is {file.file_format.name}, and only Parquet is read")
    by_name = {field.name: field for field in schema.fields}
    wanted = [by_name[name] for name in columns]
    deleted = _deleted(table, task)
    with table.io.new_input(file.file_path).open() as stream:
        parquet = pq.ParquetFile(stream, pre_buffer=False, coerce_int96_timestamp_unit="us")
        stored = _schema_of(parquet, table.metadata)
        ids = {field.field_id for field in wanted}
        read = [field for field in stored.fields if field.field_id in ids]
        projection = Projection(read, wanted, _partition_values(table, file))
        start = 0
        for batch in parquet.iter_batches(BATCH_ROWS, columns=[field.name for field in read]):
            end = start + batch.num_rows
            rows = projection.apply(batch)
            if len(deleted):
                near = deleted.filter(
                    pc.and_(pc.greater_equal(deleted, start), pc.less(deleted, end))
                )
                rows = rows.filter(pc.invert(pc.is_in(pa.arange(start, end), near)))
            start = end
            yield rows


def _schema_of(parquet: pq.ParquetFile, metadata: TableMetadata) -> Schema:
    version = metadata.format_version
    return pyarrow_to_schema(parquet.schema_arrow, metadata.name_mapping(), version < 3, version)


def _partition_values(table: Table, file: DataFile) -> dict[int, Any]:
    """Return the values that the file's partition gives to whole columns, by field id."""
    return {
        field.source_id: file.partition[place]
        for place, field in enumerate(table.specs()[file.spec_id].fields)
        if isinstance(field.transform, IdentityTransform)
    }


def _deleted(table: Table, task: FileScanTask) -> pa.Array:
    found = (_read_deletes(table.io, each).get(task.file.file_path) for each in task.delete_files)
    chunks = [c.cast(pa.int64()) for each in found if each is not None for c in each.chunks]
    return pa.chunked_array(chunks, pa.int64()).combine_chunks()
