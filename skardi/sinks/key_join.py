"""Which rows of a lake have the keys of which staged rows.

The keys of both sides go to files, and DataFusion sorts and joins them, spilling as it must.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Protocol

import lance
import pyarrow as pa
import pyarrow.compute as pc
from datafusion import RuntimeEnvBuilder, SessionConfig, SessionContext

from skardi.columns import exact
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.limits import MIB
from skardi.sinks import merge_keys
from skardi.system.stop import Stop

_MEMORY_BYTES = 256 * MIB
_READ_AHEAD_BYTES = 64 * MIB
_FEW_KEYS_BYTES = MIB
_BATCH_ROWS, _SCAN_ROWS = 8192, 65_536


class StagedRows(Protocol):
    schema: pa.Schema
    stop: Stop

    def scratch(self) -> Path: ...

    def read(self, columns: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]: ...


class KeyJoin:
    def __init__(self, staging: StagedRows, keys: Sequence[str]) -> None:
        """Fails on a key that is NULL, or that is staged twice."""
        self._folder, self._keys, self._stop = staging.scratch(), keys, staging.stop
        self._types = [staging.schema.field(key).type for key in keys]
        self._names = [f"k{number}" for number in range(len(keys))]
        self._context = spilling_context(self._folder)
        staged = merge_keys.never_null(staging.read(keys, _BATCH_ROWS), range(len(keys)))
        self._staged = self._register("staged", self._numbered(staged), ["place"])
        names = ", ".join(self._names)
        twice = f"SELECT {names} FROM staged GROUP BY {names} HAVING count(*) > 1"
        # With no LIMIT, which would leave the aggregate at work in the folder.
        found = [batch.slice(0, 1).to_pylist()[0] for batch in self._run(twice)]
        if found:
            raise merge_keys.repeated(keys, list(found[0].values()))

    def match(self, dataset: lance.LanceDataset) -> tuple[int, int]:
        """How many of the dataset's rows match, and how many staged rows do."""
        self._register("held", self._candidates(dataset), ["id", "address"])
        same = " AND ".join(f"staged.{name} = held.{name}" for name in self._names)
        pairs = f"SELECT place, id, address FROM staged JOIN held ON {same}"
        self._register_as("pairs", self._run(pairs), _numbers(["place", "id", "address"]))
        counts = "SELECT sum(n), count(*) FROM (SELECT count(*) AS n FROM pairs GROUP BY place)"
        [batch] = self._run(counts)
        return batch[0][0].as_py() or 0, batch[1][0].as_py()

    def addresses(self) -> Iterator[pa.Array]:
        """Of the matched rows, in order."""
        return (batch[0] for batch in self._run("SELECT address FROM pairs ORDER BY address"))

    def partners(self) -> Iterator[pa.RecordBatch]:
        """Each staged row's `place`, in order, with the `id` of each row it matches or NULL."""
        return self._run("SELECT place, id FROM staged LEFT JOIN pairs USING (place) ORDER BY 1")

    def _numbered(self, batches: Iterable[pa.RecordBatch]) -> Iterator[list[pa.Array]]:
        start = 0
        for batch in batches:
            places = pa.arange(start, start + batch.num_rows).cast(pa.uint64())
            yield [*map(_comparable, batch.columns), places]
            start += batch.num_rows

    def _candidates(self, dataset: lance.LanceDataset) -> Iterator[list[pa.Array]]:
        """Where few keys are staged, the rows that cannot match are spared the sort."""
        wanted = []
        if self._staged.stat().st_size <= _FEW_KEYS_BYTES:
            with pa.OSFile(str(self._staged)) as file:
                wanted = pa.ipc.open_file(file).read_all().columns[: len(self._keys)]
        for batch in self._held(dataset):
            columns = [*map(_comparable, batch.columns[:-2]), *batch.columns[-2:]]
            for number, values in enumerate(wanted):
                may_match = pc.is_in(columns[number], values)
                columns = [column.filter(may_match) for column in columns]
            yield columns

    def _held(self, dataset: lance.LanceDataset) -> Iterator[pa.RecordBatch]:
        """Each row's keys, id and address."""
        scanner = dataset.scanner(
            columns=list(self._keys),
            with_row_id=True,
            with_row_address=True,
            batch_size=_SCAN_ROWS,
            batch_readahead=2,
            fragment_readahead=1,
            io_buffer_size=_READ_AHEAD_BYTES,
        )
        with closing(scanner.to_reader()) as batches:
            for batch in batches:
                yield batch.select([*self._keys, "_rowid", "_rowaddr"])

    def _register(self, name: str, rows: Iterable[list[pa.Array]], more: Sequence[str]) -> Path:
        types = (_comparable(pa.nulls(0, kind)).type for kind in self._types)
        schema = pa.schema([*zip(self._names, types, strict=True), *_numbers(more)])
        return self._register_as(name, (pa.record_batch(r, schema) for r in rows), schema)

    def _register_as(self, name: str, batches: Iterable[pa.RecordBatch], schema: pa.Schema) -> Path:
        path = self._folder / f"{name}.arrow"
        with pa.ipc.new_file(str(path), schema) as writer:
            for batch in batches:
                self._stop.check()
                for start in range(0, batch.num_rows, _BATCH_ROWS):
                    writer.write_batch(batch.slice(start, _BATCH_ROWS).cast(schema))
        # As a URL, or DataFusion would take a `*` or a `[` in the path for a pattern.
        self._context.register_arrow(name, path.as_uri(), schema)
        return path

    def _run(self, sql: str) -> Iterator[pa.RecordBatch]:
        """DataFusion cannot be stopped between two batches. A worker that stays there is killed."""
        try:
            self._stop.check()
            for each in self._context.sql(sql).execute_stream():
                self._stop.check()
                if len(batch := each.to_pyarrow()):
                    yield batch
        except SkardiError:
            raise
        except Exception as error:  # DataFusion raises nothing more specific.
            message = f"the merge keys cannot be compared: {error}"
            raise SkardiError(ErrorType.WRITE_FAILED, message) from error


def spilling_context(folder: Path) -> SessionContext:
    # A hash join cannot spill, and there is no sort-merge join with fewer than two partitions.
    config = SessionConfig().with_target_partitions(2)
    config = config.set("datafusion.optimizer.prefer_hash_join", "false")
    # A part of an Arrow file is read into memory at once, where a whole one is streamed.
    config = config.with_repartition_file_scans(False)
    context = SessionContext(config, RuntimeEnvBuilder().with_fair_spill_pool(_MEMORY_BYTES))
    context.sql("SET datafusion.runtime.max_spill_merge_fan_in = 8")
    # Second, since the setting above erases it. What a crash leaves here goes with the staging.
    spills = str(folder).replace("'", "''")
    context.sql(f"SET datafusion.runtime.temp_directory = '{spills}'")
    return context


def _comparable(keys: pa.Array) -> pa.Array:
    """Make -0.0 the same key as 0.0, and every NaN the same key, as they are in a database."""
    keys = exact.to_plain(keys)
    if not pa.types.is_floating(keys.type):
        return keys
    keys = keys.cast(pa.float64())
    return pc.if_else(pc.is_nan(keys), math.nan, pc.add(keys, 0.0))


def _numbers(names: Iterable[str]) -> pa.Schema:
    return pa.schema((name, pa.uint64()) for name in names)
