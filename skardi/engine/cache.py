"""File sources kept in memory, each for as long as its files stay the same."""

import threading
from contextlib import closing
from functools import partial

import pyarrow as pa
from datafusion import SessionConfig, SessionContext

from skardi.columns.scans import Scan
from skardi.engine.cached_scans import cached_scans
from skardi.sources.files.sharing import SharedFiles
from skardi.sources.files.statistics import without_statistics
from skardi.sources.protocol import NativeTable, Table
from skardi.system.scope import ScanScope
from skardi.system.stop import Stop


class Cache:
    def __init__(self) -> None:
        self._held: dict[str, tuple[Table, Table]] = {}
        self._locks: dict[str, threading.Lock] = {}

    def holding(self, source: str, table: Table) -> Table:
        """A file source gives the same table object until a file changes. Only files have sizes."""
        if table.size is None:
            return table
        with self._locks.setdefault(source, threading.Lock()):
            if source not in self._held or self._held[source][0] is not table:
                self._held[source] = table, _in_memory(table)
            return self._held[source][1]


def _in_memory(table: Table) -> Table:
    if isinstance(table, NativeTable):
        frame = table.frame(SessionContext(without_statistics(SessionConfig())))
        batches = [each.to_pyarrow() for each in frame.execute_stream()]
        table.check_unchanged()
    else:
        with closing(ScanScope(Stop())) as scope:
            batches = list(table.scan(Scan(tuple(table.schema.names)), scope))
    batches = batches or [pa.RecordBatch.from_pylist([], table.schema)]
    size = sum(batch.nbytes for batch in batches)
    is_current = table.sharing.look() if isinstance(table.sharing, SharedFiles) else None
    return NativeTable(
        table.schema,
        lambda session: session.read_batches(batches),
        size=size,
        sharing=table.sharing,
        quick=partial(cached_scans, batches, is_current) if is_current else None,
    )
