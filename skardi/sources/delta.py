"""A Delta table, at its latest version."""

import re
from collections.abc import Sequence
from contextlib import closing
from datetime import date, datetime
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
from deltalake import DeltaTable

from skardi.columns import exact
from skardi.columns.scans import ALWAYS, NEVER, AllOf, AnyOf, Filter, Op, Scan, Test, rewritten
from skardi.columns.types import plain, quote
from skardi.databases.delta import open_table, reading, schema_of
from skardi.databases.delta_files import check_file, names_in
from skardi.databases.lakes import not_yet_created, prunable
from skardi.domain.specs import SourceSpec, TableName
from skardi.sources.protocol import Batches, StreamedTable, Table
from skardi.system.scope import ScanScope


class DeltaSource:
    OPTIONS = ()

    def __init__(self, spec: SourceSpec) -> None:
        self._spec = spec

    def table(self, name: TableName | None) -> Table:
        table = open_table(self._spec)
        if table is None:
            raise not_yet_created(self._spec, f"Delta table at {self._spec.location}")
        with reading(self._spec):
            schema = pa.schema((field.name, plain(field.type)) for field in schema_of(table))
        # Its provider for DataFusion is tied to one major version of that, and crashes on others.
        return StreamedTable(schema, partial(self._scan, table, schema))

    def _scan(self, table: DeltaTable, schema: pa.Schema, scan: Scan, _: ScanScope) -> Batches:
        wanted = pa.schema(map(schema.field, scan.columns))
        with reading(self._spec):
            condition = rewritten(prunable(scan.filter, schema), _spellable)
            condition = rewritten(condition, partial(_for_cut_bounds, _prefix_bytes(table)))
            if condition == NEVER:
                return
            condition = _trusted(table, condition, scan.columns if scan.needs_values else ())
            found = table.scan(wanted.names, _predicate(condition))
            with closing(pa.RecordBatchReader.from_stream(found)) as batches:
                for batch in batches:
                    arrays = [exact.cast(batch[f.name], f.type, f.name) for f in wanted]
                    yield pa.record_batch(arrays, schema=wanted)


def _trusted(table: DeltaTable, condition: Filter, columns: Sequence[str]) -> Filter:
    """Check the files that the scan will open, and drop the tests that their footers would spoil.

    deltalake skips row groups by their footers, and has no setting against that.
    """
    stored = {field.name: field for field in schema_of(table)}
    # With column mapping, the files have other names, which the writer generates.
    is_mapped = table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none"
    names = names_in(() if is_mapped else [stored[name] for name in columns])
    doubtful: set[str] = set()
    for file in table.file_uris(file_pruning_predicate=_predicate(condition)):
        doubtful |= check_file(Path(file), names)

    def kept(test: Test) -> Filter:
        metadata = (stored[test.column].metadata or {}) if is_mapped else {}
        name = metadata.get(b"delta.columnMapping.physicalName", b"").decode() or test.column
        return ALWAYS if name in doubtful else test

    return rewritten(condition, kept)


def _prefix_bytes(table: DeltaTable) -> int:
    """Return how much of a text its bounds surely keep. A cut may drop a whole character."""
    length = table.metadata().configuration.get("delta.dataSkippingStringPrefixLength", "32")
    return max(min(int(length), 32) - 3, 0)


def _for_cut_bounds(prefix_bytes: int, test: Test) -> Filter:
    """Widen a test of text, so that it compares a file's upper bound with a prefix only.

    The protocol lets a writer cut that bound short. Also, deltalake decodes some characters past
    U+FFFF as smaller ones if the log has them as JSON escapes.
    """
    if test.op in (Op.LT, Op.LE) or not all(isinstance(value, str) for value in test.values):
        return test
    cut = (value.encode()[:prefix_bytes].decode(errors="ignore") for value in test.values)
    prefixes = tuple(re.split("[\U00010000-\U0010ffff]", each)[0] for each in cut)
    if prefixes == test.values:
        return test
    ranges: list[Filter] = []
    for prefix, value in zip(prefixes, test.values, strict=True):
        above, below = Test(test.column, Op.GE, (prefix,)), Test(test.column, Op.LE, (value,))
        ranges.append(above if test.op.needs_order else AllOf((above, below)))
    return AnyOf(tuple(ranges))


def _predicate(condition: Filter) -> str | None:
    return None if condition == ALWAYS else _spelt(condition)


def _spellable(test: Test) -> Filter:
    """Delta's statistics cut times to the millisecond, and SQL dialects differ on escapes."""
    texts = [test.column, *(value for value in test.values if isinstance(value, str))]
    if any(mark in text for text in texts for mark in "\\'\""):
        return ALWAYS
    return ALWAYS if any(isinstance(value, datetime) for value in test.values) else test


def _spelt(condition: Filter) -> str:
    if isinstance(condition, AllOf | AnyOf):
        word = " AND " if isinstance(condition, AllOf) else " OR "
        return f"({word.join(map(_spelt, condition.parts))})"
    assert isinstance(condition, Test)
    values = ", ".join(map(_literal, condition.values))
    return f"{quote(condition.column)} {condition.op} " + (
        f"({values})" if condition.op is Op.IN else values
    )


def _literal(value: Any) -> str:
    if isinstance(value, date):
        return f"DATE '{value}'"
    return f"'{value}'" if isinstance(value, str) else str(value)
