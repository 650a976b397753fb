"""Staged rows, sorted into the partitions of a table. The sort spills, so any number will do."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path

import pyarrow as pa
from datafusion import column

from skardi.columns import exact
from skardi.columns.rendering import text_cells
from skardi.columns.types import quote
from skardi.sinks.key_join import spilling_context
from skardi.system.stop import Stop

Values = tuple[str | None, ...]


def partitions_of(
    folder: Path, columns: Sequence[str], stop: Stop
) -> Iterator[tuple[Values, Iterator[pa.RecordBatch]]]:
    """Each partition's values as text, with its rows, from the Parquet files in the folder."""
    for values, pieces in groupby(_pieces(folder, columns, stop), key=lambda piece: piece[0]):
        yield values, (rows for _, rows in pieces)


def _pieces(
    folder: Path, columns: Sequence[str], stop: Stop
) -> Iterator[tuple[Values, pa.RecordBatch]]:
    frame = spilling_context(folder.parent).read_parquet(f"{folder.as_uri()}/")
    for each in frame.sort(*(column(quote(name)) for name in columns)).execute_stream():
        batch, start = each.to_pyarrow(), 0
        keys = [exact.to_plain(batch[name]) for name in columns]
        for values, alike in groupby(zip(*map(text_cells, keys), strict=True)):
            stop.check()
            if "" in values:
                raise exact.inexact(
                    columns[values.index("")], "", "would be NULL as a partition's value"
                )
            count = sum(1 for _ in alike)
            yield values, batch.slice(start, count)
            start += count
