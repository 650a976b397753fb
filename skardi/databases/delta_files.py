"""Checking a Delta table's data files for what deltalake would misread in silence."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import types as t

from skardi.columns.types import is_list
from skardi.databases.lakes import chunks_of, is_bounded

Names = frozenset[tuple[str, ...]]
"""Columns and struct fields, each as the names that lead to it."""


def names_in(fields: Iterable[pa.Field]) -> Names:
    return frozenset(path for field in fields for path in _paths(field.type, (field.name,)))


def _paths(kind: pa.DataType, path: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    yield path
    if t.is_struct(kind):
        for field in kind:
            yield from _paths(field.type, (*path, field.name))
    elif t.is_map(kind):
        yield from _paths(kind.key_type, (*path, "key"))
        yield from _paths(kind.item_type, (*path, "value"))
    elif is_list(kind):
        yield from _paths(kind.value_type, path)


def check_file(path: Path, wanted: Names) -> frozenset[str]:
    """Return the file's columns whose footer statistics are incomplete or of the old, signed kind.

    Raise if the file spells a wanted name in another case. Delta's names ignore case, but
    deltalake reads such a column as NULL.
    """
    try:
        status = path.stat()
    except FileNotFoundError:
        return frozenset()  # The reader reports it, or reads it from another store.
    return _checked(path, (status.st_size, status.st_mtime_ns), wanted)


@lru_cache(maxsize=16_384)
def _checked(path: Path, version: tuple[int, int], wanted: Names) -> frozenset[str]:
    footer = pq.read_metadata(path)
    stored = names_in(footer.schema.to_arrow_schema())
    spellings = {".".join(name).lower(): ".".join(name) for name in stored - wanted}
    for name in sorted(map(".".join, wanted - stored)):
        if (spelling := spellings.get(name.lower(), name)) != name:
            raise ValueError(
                f"{path} spells the column '{name}' as '{spelling}', which would be read as NULL; "
                "rewrite the table with an engine that ignores case, such as Spark"
            )
    return frozenset(
        column.path
        for number, column in enumerate(footer.schema)
        if not all(map(_is_trusted, chunks_of(footer, number)))
    )


def _is_trusted(chunk: pq.ColumnChunkMetaData) -> bool:
    """deltalake takes a missing null count for zero, and believes bounds that Arrow discards."""
    if chunk.physical_type == "BYTE_ARRAY" and not is_bounded([chunk]):
        return False
    return chunk.statistics is None or bool(chunk.statistics.has_null_count)
