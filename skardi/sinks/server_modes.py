"""An upsert and an overwrite of a database server's table.

Each takes in its whole input first, and gives back the change that is left to make. So other
writers wait for that change alone, and the query reads the table as it was.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pyarrow as pa

from skardi.columns import exact
from skardi.databases.merging import Merging
from skardi.databases.spool import Spool
from skardi.databases.tables import Column, ServerTable
from skardi.sinks import merge_keys
from skardi.sinks.refusals import cascading, rows_dropped, rows_kept, unresolved

Insert = Callable[[ServerTable, Iterable[pa.RecordBatch]], int]
Change = Callable[[], int]


def upsert(
    merging: Merging[Any],
    table: ServerTable,
    columns: Sequence[Column],
    places: Sequence[int],
    insert: Insert,
    batches: Iterable[pa.RecordBatch],
) -> Change:
    check_upsert(merging, table.name.table, columns, places)
    keys = [columns[place] for place in places]
    stage = merging.create_stage(table, columns, keys)
    rows = insert(stage, merge_keys.never_null(batches, places))
    if (twice := merging.repeated_key(keys)) is not None:
        raise merge_keys.repeated([key.name for key in keys], twice)

    def change() -> int:
        merging.exclude_writers()
        if (taken := merging.merge(columns, keys)) < rows:
            raise rows_dropped(table.name.table, taken, rows)
        return rows

    return change


def spooled(batches: Iterable[pa.RecordBatch]) -> Spool:
    """A spool keeps no dictionaries."""
    return Spool(
        pa.record_batch(list(map(exact.to_plain, batch.columns)), names=batch.schema.names)
        for batch in batches
    )


def overwrite(merging: Merging[Any], table: ServerTable, insert: Insert, spool: Spool) -> Change:
    def change() -> int:
        merging.exclude_writers()
        check_overwrite(merging, table.name.table)
        if not merging.empty():
            raise rows_kept(table.name.table)
        return insert(table, spool)

    return change


def check_upsert(
    merging: Merging[Any], name: str, columns: Sequence[Column], places: Sequence[int]
) -> None:
    if obstacle := merging.upsert_obstacle(columns, [columns[place] for place in places]):
        raise unresolved(name, obstacle)


def check_overwrite(merging: Merging[Any], name: str) -> None:
    if others := merging.cascades():
        raise cascading(name, others)
    if merging.hides_rows():
        raise unresolved(name, "row security may hide rows from this login, which would then stay")
