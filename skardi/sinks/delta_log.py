"""The entries that a run adds to a Delta log: its files' statistics, and an upsert's commit."""

import math
import os
import time
import uuid
from collections.abc import Mapping, Sequence
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import Any

import orjson
import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import DeltaTable
from deltalake.transaction import AddAction
from pyarrow import types as t

from skardi.columns.types import is_bytes, is_text
from skardi.databases.delta import LOG
from skardi.sinks.parquet_statistics import ColumnStatistics, shortened, statistics_of
from skardi.system.disk import sync

_LONGEST_BOUND = 64
_CHECKPOINT_INTERVAL = 100  # deltalake's default.


class VersionTaken(Exception):
    """Another program has committed the version that this commit would have been."""


def addition(path: Path, partition: Mapping[str, str | None], schema: pa.Schema) -> AddAction:
    with pq.ParquetFile(path, pre_buffer=False) as file:
        columns = [each for each in statistics_of(file, schema) if not each.leaf.is_repeated]
        summary: dict[str, Any] = {"numRecords": file.metadata.num_rows}
    summary["nullCount"] = _nested({each.leaf.path: each.nulls for each in columns})
    # deltalake's default reader takes a missing bound for NULL, and then finds no row in the
    # file for any filter on that column. So a file has the bounds of every column, or of none.
    ordered = [each for each in columns if not is_bytes(each.leaf.field.type)]
    bounds = {each.leaf.path: _bounds(each) for each in ordered}
    known = {name: ends for name, ends in bounds.items() if ends is not None}
    if len(known) == len(bounds):
        summary["minValues"] = _nested({name: ends[0] for name, ends in known.items()})
        summary["maxValues"] = _nested({name: ends[1] for name, ends in known.items()})
    status, stats = path.stat(), orjson.dumps(summary).decode()
    modified = status.st_mtime_ns // 1_000_000
    return AddAction(path.name, status.st_size, partition, modified, True, stats)


def _nested(values: Mapping[tuple[str, ...], Any]) -> dict[str, Any]:
    """Arrange the leaves' values as the schema's structs are, leaving out each None."""
    root: dict[str, Any] = {}
    for (*parents, name), value in values.items():
        level = root
        for parent in parents:
            level = level.setdefault(parent, {})
        if value is not None:
            level[name] = value
    return root


def _bounds(column: ColumnStatistics) -> tuple[Any, Any] | None:
    """Return the bounds as JSON values, or None if the column has values that none can enclose."""
    kind = column.leaf.field.type
    if column.bounds is None:
        return (None, None) if column.nulls == column.values else None
    if is_text(kind):
        return shortened(*column.bounds, _LONGEST_BOUND)
    if t.is_floating(kind) and any(map(math.isinf, column.bounds)):
        return None  # JSON has no infinity, and a checkpoint may turn its spelling into NULL.
    try:
        return _json_value(column.bounds[0], kind), _json_value(column.bounds[1], kind)
    except OverflowError:  # Readers do not agree on how to spell a year outside 1 to 9999.
        return None


def _json_value(value: Any, kind: pa.DataType) -> Any:
    if t.is_decimal(kind):
        return orjson.Fragment(f"{value:f}")  # A float would round it.
    if t.is_date(kind):
        return (date(1970, 1, 1) + timedelta(days=value)).isoformat()
    if t.is_timestamp(kind):
        moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=value)
        return moment.isoformat(timespec="microseconds").replace("+00:00", "Z" if kind.tz else "")
    return value


def draft_of(home: Path, attempt: str) -> Path:
    """Return where an attempt's commit file is until it is whole."""
    return home / LOG / f".{attempt}.draft"


def commit_merge(
    draft: Path,
    version: int,
    keys: Sequence[str],
    properties: Mapping[str, str],
    added: Sequence[AddAction],
    removed: Sequence[str],
) -> None:
    """Commit an upsert as that version, under the operation MERGE.

    deltalake can log files that it did not write only as an append or an overwrite. This commits
    as deltalake does on a local disk: by a hard link, which fails if the version exists.
    """
    now = time.time_ns() // 1_000_000
    quoted = ["`" + key.replace("`", "``") + "`" for key in keys]
    about = {
        "timestamp": now,
        "operation": "MERGE",
        "operationParameters": {
            "predicate": " AND ".join(f"target.{key} = source.{key}" for key in quoted),
            "matchedPredicates": '[{"actionType":"update"}]',
            "notMatchedPredicates": '[{"actionType":"insert"}]',
            "notMatchedBySourcePredicates": "[]",
        },
        "readVersion": version - 1,
        "isBlindAppend": False,
        "engineInfo": "skardi",
        "txnId": str(uuid.uuid4()),
        **properties,
    }
    removals = ({"path": path, "deletionTimestamp": now, "dataChange": True} for path in removed)
    additions = (
        {
            "path": each.path,
            "partitionValues": each.partition_values,
            "size": each.size,
            "modificationTime": each.modification_time,
            "dataChange": True,
            "stats": each.stats,
        }
        for each in added
    )
    actions = [
        {"commitInfo": about},
        *({"remove": each} for each in removals),
        *({"add": each} for each in additions),
    ]
    try:
        # As UTF-8 with no escapes, since deltalake misreads an escaped character past U+1FFFF.
        draft.write_bytes(b"".join(orjson.dumps(action) + b"\n" for action in actions))
        sync(draft)
        os.link(draft, draft.with_name(f"{version:020}.json"))
    except FileExistsError:
        raise VersionTaken from None
    finally:
        draft.unlink(missing_ok=True)


def maintain(table: DeltaTable, version: int) -> None:
    """Write a checkpoint and drop expired entries when due, as deltalake does after a commit."""
    settings = table.metadata().configuration
    if (version + 1) % int(settings.get("delta.checkpointInterval", _CHECKPOINT_INTERVAL)):
        return
    table.load_as_version(version)
    table.create_checkpoint()
    if settings.get("delta.enableExpiredLogCleanup", "true").lower() == "true":
        table.cleanup_metadata()
