"""One attempt's rows as Parquet files that no version of an Iceberg or Delta table has yet."""

import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from skardi.databases.lakes import BATCH_ROWS
from skardi.domain.limits import MIB
from skardi.sinks.parquet_nulls import in_shape
from skardi.sinks.parquet_partitions import partitions_of
from skardi.sinks.parquet_statistics import columns_without_floats, has_nan
from skardi.sinks.protocol import StagePiece
from skardi.sinks.staging import Staging, require_visible
from skardi.system.disk import sync
from skardi.system.stop import Stop

_GROUP_BYTES, _GROUP_ROWS, _FILE_BYTES = 32 * MIB, 512 * 1024, 128 * MIB


class ParquetStaging(Staging[Path]):
    def __init__(
        self, home: Path, run_id: str, token: str = "", *, stop: Stop | None = None
    ) -> None:
        super().__init__(home, run_id, token, stop=stop)
        self._files: list[Path] = []
        self.partitions: list[dict[str, str | None]] = []
        """Of each file, once they are partitioned."""

    @property
    def rows(self) -> int:
        return sum(pq.read_metadata(file).num_rows for file in self._files)

    def write(
        self, gather: Callable[[StagePiece], Sequence[list[Path]]], schema: pa.Schema
    ) -> None:
        """In place of what was staged before."""
        pieces = gather(_Writer(self.folder, schema))
        self._files, self.schema = [file for piece in pieces for file in piece], schema

    def partition(self, columns: Sequence[str]) -> None:
        """Write the rows again, with one partition to a file, and without those columns."""
        if not self._files:
            return
        whole, self.schema = (
            self.scratch(),
            pa.schema(f for f in self.schema if f.name not in columns),
        )
        while self._files:
            shutil.move(self._files.pop(), whole)
        for values, batches in partitions_of(whole, columns, self.stop):
            files = _Writer(self.folder, self.schema)(batches)
            self._files += files
            self.partitions += [dict(zip(columns, values, strict=True))] * len(files)

    def read(self, columns: Sequence[str], rows: int = BATCH_ROWS) -> Iterator[pa.RecordBatch]:
        for file in self._files:
            with pq.ParquetFile(file, pre_buffer=False) as parquet:
                for batch in parquet.iter_batches(rows, columns=list(columns)):
                    self.stop.check()
                    yield batch.select(columns)

    def move_to(self, folder: Path) -> list[Path]:
        folder.mkdir(parents=True, exist_ok=True)
        moved = [folder / f"{self.name}-{number}.parquet" for number in range(len(self._files))]
        for file, target in zip(self._files, moved, strict=True):
            self.stop.check()
            shutil.move(file, target)
        sync(*moved, folder, *folder.parents[:3])
        return moved

    def moved_to(self, folder: Path) -> list[Path]:
        return list(folder.glob(f"{self.name}-*.parquet"))


class _Writer:
    def __init__(self, folder: Path, schema: pa.Schema) -> None:
        self._folder, self._schema = folder, schema

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> list[Path]:
        require_visible(self._folder)
        files, groups = [], self._row_groups(batches)
        group, has_seen_nan = next(groups, None), False
        while group is not None:
            # Parquet's bounds leave out NaN, and readers then skip it. So a file that holds NaN
            # has no statistics for floats, and the first NaN starts a new file.
            has_seen_nan = has_seen_nan or _holds_nan(group)
            files.append(path := self._folder / f"{secrets.token_hex(8)}.parquet")
            with pa.OSFile(str(path), "wb") as file, self._open(file, has_seen_nan) as writer:
                while group is not None:
                    writer.write_table(group)
                    group = next(groups, None)
                    if file.tell() >= _FILE_BYTES:
                        break
                    if group is not None and not has_seen_nan and _holds_nan(group):
                        break
            sync(path)
        return files

    def _open(self, file: pa.NativeFile, may_hold_nan: bool) -> pq.ParquetWriter:
        return pq.ParquetWriter(
            file,
            self._schema,
            store_decimal_as_integer=True,  # Both formats ask for small decimals as integers.
            store_schema=False,
            write_statistics=columns_without_floats(self._schema) if may_hold_nan else True,
        )

    def _row_groups(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
        held: list[pa.RecordBatch] = []
        size = rows = 0
        for batch in filter(len, batches):
            held.append(in_shape(batch, self._schema))
            size, rows = size + held[-1].nbytes, rows + batch.num_rows
            if size >= _GROUP_BYTES or rows >= _GROUP_ROWS:
                yield pa.Table.from_batches(held)
                held, size, rows = [], 0, 0
        if held:
            yield pa.Table.from_batches(held)


def _holds_nan(rows: pa.Table) -> bool:
    return any(map(has_nan, rows.columns))
