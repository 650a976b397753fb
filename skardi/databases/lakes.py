"""What lakes have in common: receipts, pushed tests, bounds and failures."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import MAXYEAR, MINYEAR
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import types as t

from skardi.columns.scans import ALWAYS, AllOf, AnyOf, Filter, Op, Test, rewritten
from skardi.columns.types import is_text
from skardi.domain.errors import SkardiError
from skardi.domain.specs import SourceSpec

RECEIPT, ATTEMPT = "skardi.run_id", "skardi.attempt"
BATCH_ROWS = 8192
RECENT_VERSIONS = 200
"""How far back a run looks for an overwrite. The run before it has seen the older versions."""
_MOST_VALUES = 200


def not_yet_created(spec: SourceSpec, what: str) -> SkardiError:
    error = spec.error(f"there is no {what} yet; a job that writes to it will create it")
    error.details["not_yet_created"] = True
    return error


@contextmanager
def failures(translate: Callable[[BaseException], SkardiError]) -> Iterator[None]:
    """These libraries raise errors of every class, and a panic in Rust is not an `Exception`."""
    try:
        yield
    except (SkardiError, GeneratorExit, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        raise translate(error) from None  # Its text may hold a password.


def prunable(condition: Filter, schema: pa.Schema) -> Filter:
    """The part of a filter that files' statistics can be trusted with, whoever wrote them.

    They leave out NaN. The result has nothing opaque in it.
    """

    def kept(test: Test) -> Filter:
        kind = schema.field(test.column).type
        if "." in test.column or t.is_nested(kind) or test.op in (Op.NE, Op.NOT_IN):
            return ALWAYS
        is_sound = len(test.values) <= _MOST_VALUES and all(_is_of(v, kind) for v in test.values)
        return test if is_sound else ALWAYS

    def known(part: Filter) -> Filter:
        if isinstance(part, AllOf | AnyOf):
            return type(part)(tuple(map(known, part.parts)))
        return part if isinstance(part, Test) else ALWAYS

    return rewritten(known(condition), kept)


def _is_of(value: Any, kind: pa.DataType) -> bool:
    if t.is_signed_integer(kind):
        return bool(abs(value) < 2 ** (kind.bit_width - 1))
    if is_text(kind):
        return "\0" not in value
    if t.is_date32(kind) or (t.is_timestamp(kind) and kind.unit == "us"):
        # pyiceberg steps to the next or the previous value, which Python may not have.
        return bool(MINYEAR < value.year < MAXYEAR)
    return bool(t.is_boolean(kind))


def chunks_of(footer: pq.FileMetaData, column: int) -> list[pq.ColumnChunkMetaData]:
    return [footer.row_group(n).column(column) for n in range(footer.num_row_groups)]


def is_bounded(chunks: Iterable[pq.ColumnChunkMetaData]) -> bool:
    """A row group with a very long value has no bounds, and the others' are then not the file's."""
    return all(
        (stats := chunk.statistics) is not None
        and (stats.has_min_max or stats.null_count == chunk.num_values)
        for chunk in chunks
    )
