"""An upsert into a table of Parquet files: each file that has a matched row is written anew."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from skardi.columns import exact
from skardi.columns.types import plain
from skardi.sinks.key_join import KeyJoin
from skardi.sinks.parquet_staging import ParquetStaging

Reader = Callable[[Any, Sequence[str]], Iterator[pa.RecordBatch]]
"""Some columns of the live rows of one of the table's files, in the same order each time."""

_ROW_BITS = 40


class Upsert(KeyJoin):
    """A row's address is its file's number, and then its place among that file's live rows."""

    def __init__(self, staging: ParquetStaging, keys: Sequence[str]) -> None:
        super().__init__(staging, keys)
        self._staging = staging

    def apply(self, files: Sequence[Any], read: Reader, given: Sequence[str]) -> list[Any]:
        """Stage all that takes the place of the files that it returns."""
        self._read = read
        held, staged = self.match(files)
        if not held:
            return []
        numbers = f"SELECT DISTINCT address >> {_ROW_BITS} FROM pairs ORDER BY 1"
        touched = {n: files[n] for batch in self._run(numbers) for n in batch[0].to_pylist()}
        schema = self._staging.schema
        kept = [name for name in schema.names if name not in given]
        if kept or held > staged:
            rows = self._completed(touched, given, kept)
        else:
            rows = self._staging.read(given)
        others = (
            batch.filter(pc.invert(is_matched))
            for batch, _, is_matched in self._marked(touched, schema.names)
        )
        self._staging.write(lambda stage: [stage(chain(others, rows))], schema)
        return list(touched.values())

    def _held(self, dataset: Sequence[Any]) -> Iterator[pa.RecordBatch]:
        for number, file in enumerate(dataset):
            for batch, addresses in self._addressed(number, file, self._keys):
                yield batch.append_column("id", addresses).append_column("address", addresses)

    def _addressed(
        self, number: int, file: Any, columns: Sequence[str]
    ) -> Iterator[tuple[pa.RecordBatch, pa.Array]]:
        start = number << _ROW_BITS
        for batch in filter(len, self._read(file, columns)):
            self._stop.check()
            yield batch, pa.arange(start, start + batch.num_rows).cast(pa.uint64())
            start += batch.num_rows

    def _marked(
        self, touched: dict[int, Any], columns: Sequence[str]
    ) -> Iterator[tuple[pa.RecordBatch, pa.Array, pa.Array]]:
        """The rows of those files, their addresses, and which of them are matched."""
        matched, ahead = self.addresses(), pa.array([], pa.uint64())
        for number, file in touched.items():
            for batch, addresses in self._addressed(number, file, columns):
                last = addresses[-1]
                while not len(ahead) or ahead[-1].as_py() < last.as_py():
                    if (more := next(matched, None)) is None:
                        break
                    ahead = pa.concat_arrays([ahead, more])
                count = pc.less_equal(ahead, last).true_count
                yield batch, addresses, pc.is_in(addresses, ahead.slice(0, count))
                ahead = ahead.slice(count)

    def _completed(
        self, touched: dict[int, Any], given: Sequence[str], kept: Sequence[str]
    ) -> Iterator[pa.RecordBatch]:
        """Each staged row, once for each row that it replaces, with that row's `kept` columns."""

        def fresh() -> Iterator[list[pa.Array]]:
            start = 0
            for batch in self._staging.read(given):
                yield [*batch.columns, pa.arange(start, start + len(batch)).cast(pa.uint64())]
                start += len(batch)

        stale = (
            [column.filter(is_matched) for column in (*batch.columns[: len(kept)], addresses)]
            for batch, addresses, is_matched in self._marked(touched, kept or self._keys)
        )
        columns = [
            *self._side("fresh", fresh(), given, "place"),
            *self._side("stale", stale, kept, "address"),
        ]
        joined = (
            f"SELECT {', '.join(columns)} FROM fresh LEFT JOIN pairs ON fresh.place = pairs.place "
            "LEFT JOIN stale ON pairs.address = stale.address"
        )
        return (batch.rename_columns([*given, *kept]) for batch in self._run(joined))

    def _side(
        self, table: str, rows: Iterator[list[pa.Array]], names: Sequence[str], number: str
    ) -> list[str]:
        kinds = (plain(self._staging.schema.field(name).type) for name in names)
        fields = [(f"{table}{place}", kind) for place, kind in enumerate(kinds)]
        schema, names = pa.schema([*fields, (number, pa.uint64())]), [*names, number]
        batches = (
            pa.record_batch(list(map(_compact, arrays, schema.types, names)), schema=schema)
            for arrays in rows
        )
        self._register_as(table, batches, schema)
        return [name for name, _ in fields]


def _compact(values: pa.Array, kind: pa.DataType, column: str) -> pa.Array:
    """Cast values, and copy nested ones: DataFusion panics on the spare bytes of an empty child."""
    values = exact.cast(values, kind, column)
    return pa.concat_arrays([values]) if pa.types.is_nested(kind) else values
