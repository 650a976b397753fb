"""Checking that a watermark is still true of its destination, before a run relies on it.

The ledger and the destination can part in two ways. The destination may be behind: it was deleted,
replaced or rolled back, and a run would leave a gap. Or it may be ahead: the ledger was restored,
or the job was renamed, and an append would load rows twice. Both checks read the destination's own
rows, since not every destination keeps receipts, and receipts outlive a rollback.
"""

import logging
import shlex
import sqlite3
import weakref
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import orjson
import pyarrow as pa
import pyarrow.compute as pc

from skardi.columns import exact
from skardi.columns.types import cast_expression, plain, quote, type_name
from skardi.domain.decisions import NotLanded, Unknown
from skardi.domain.errors import ErrorType, SkardiError, excerpt
from skardi.domain.events import Manual, Submitted
from skardi.domain.specs import WriteMode
from skardi.domain.watermarks import subject_of
from skardi.engine.inference import kind_named
from skardi.engine.parameters import Arguments
from skardi.projections import watermarks
from skardi.runtime import cursors
from skardi.runtime.loaded_rows import LoadedRows, digests_of
from skardi.runtime.setup import Workbench
from skardi.sinks.protocol import KeepsHistory
from skardi.system.scope import ScanScope
from skardi.system.stop import Stop

log = logging.getLogger(__name__)

_SAMPLE_ROWS = 100_000
"""How many rows past the watermark are compared. A lost run's rows begin right after it."""


class DestinationCheck:
    def __init__(
        self,
        bench: Workbench,
        stop: Stop,
        submitted: Submitted,
        mark: Mapping[str, Any],
        loaded: LoadedRows,
        columns: pa.Schema,
    ) -> None:
        """`mark` is as `Started` has it. `columns` are the query's columns that digests cover."""
        assert submitted.increment is not None
        self._bench, self._stop, self._submitted = bench, stop, submitted
        self._mark, self._loaded, self._columns = mark, loaded, columns
        self._increment, self._manual = submitted.increment, mark.get("manual")
        self._cursor = columns.field(submitted.increment.cursor)
        self._sink = bench.sinks.open(submitted.destination)
        self._appends = submitted.destination.mode == WriteMode.APPEND
        self._is_on = not submitted.increment.skips_check
        self._expects_rows = self._is_on and loaded.is_as_committed and self._manual != Manual.SET
        self._surplus: _Surplus | None = None
        self._has_skipped = False

    def inspect(self) -> None:
        """Refuse a destination that is behind, and note the rows of one that is ahead."""
        self.require_receipt()
        may_be_ahead = self._appends and (self._is_on or self._manual == Manual.CATCH_UP)
        if not (self._expects_rows or may_be_ahead):
            return
        try:
            counts = self._count_rows()
            if self._expects_rows and self._lacks_last_rows(counts):
                raise self._behind()
            if may_be_ahead and self._has_surplus(counts) and not self._is_accounted_for():
                self._surplus = self._read_surplus()
        except SkardiError as error:
            is_final = error.error_type in (ErrorType.WATERMARK_ERROR, ErrorType.INTERRUPTED)
            if is_final or error.details.get("transient") or self._manual == Manual.CATCH_UP:
                raise
            # A login may be allowed to insert and not to select.
            log.warning(
                f"the watermark of '{self._submitted.job}' was not checked against its "
                f"destination, which cannot be read: {error}"
            )

    def require_receipt(self) -> None:
        """Refuse a lake that has been replaced since the watermark's run committed to it.

        The commit calls this again under the lock. A database's receipts may have been pruned.
        """
        sink = self._sink
        if self._expects_rows and isinstance(sink, KeepsHistory):
            run = self._bench.ledger.run(self._mark["run_id"])
            assert run.commit_started is not None
            verdict = sink.find(run.id, run.commit_started)
            is_gone = isinstance(verdict, Unknown) and verdict.is_fault
            if is_gone or isinstance(verdict, NotLanded) or sink.was_replaced_since(run.id):
                raise self._behind()

    def rows_to_write(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """Leave out the rows that the destination has, in a catch-up. Otherwise refuse them."""
        if self._surplus is None or not (is_held := self._surplus.take(batch)).true_count:
            return batch
        if self._manual != Manual.CATCH_UP:
            raise self._ahead()
        self._has_skipped = True
        return batch.filter(pc.invert(is_held))

    def is_still_catching_up(self, watermark: pa.Scalar | None) -> bool:
        """Whether the next run must skip rows too, as when a LIMIT has cut this one short."""
        greatest = self._surplus.greatest if self._surplus and self._has_skipped else None
        if greatest is None or watermark is None:
            return False
        # A LIMIT may also have cut off rows that share the greatest cursor.
        reaches = pc.greater_equal if self._increment.limit else pc.greater
        return bool(reaches(greatest, watermark).as_py())

    def _count_rows(self) -> Counter[str]:
        """Count the destination's rows that are at the watermark, past it, or without a cursor."""
        counts: Counter[str] = Counter()
        value = self._mark["value"]
        mark = None if value is None else cursors.as_scalar(value, self._cursor)
        for batch in self._read([self._cursor]):
            cursor = batch.column(0)
            at = 0 if mark is None else pc.equal(cursor, mark).true_count
            counts.update(at=at, null=cursor.null_count, past=len(cursor) - at - cursor.null_count)
        return counts

    def _lacks_last_rows(self, counts: Counter[str]) -> bool:
        """Whether the rows that the watermark's run left at the watermark are all gone.

        Older rows may be deleted, and so may some of these.
        """
        ties, nulls = self._loaded.ties, self._loaded.nulls
        if self._mark["value"] is not None and not counts["at"]:
            return self._appends or not counts["past"]  # A later upsert may have moved the row on.
        group, found = (ties, counts["at"]) if ties.last_added else (nulls, counts["null"])
        return bool(group.last_added) and found == group.digests.total() - group.last_added

    def _has_surplus(self, counts: Counter[str]) -> bool:
        ties, nulls = self._loaded.ties.digests.total(), self._loaded.nulls.digests.total()
        return counts["past"] > 0 or counts["at"] > ties or counts["null"] > nulls

    def _is_accounted_for(self) -> bool:
        """Whether equal rows are to be expected, and the receipts show no unknown commit."""
        if self._manual == Manual.CATCH_UP:
            return False
        if self._manual == Manual.SET:
            return self._unknown_run(self._sink.receipts()) is None
        with self._bench.ledger.store.reading() as tx:
            marks = watermarks.of_subject(tx, subject_of(self._submitted))
        # A first run appends beside what plain jobs wrote, unless it repeats another watermark.
        # A later run shares its table only with other watermarks.
        is_first = self._mark["run_id"] is None
        is_shared = any(mark.id != self._increment.stream for mark in marks)
        if is_first == is_shared:
            return False
        receipts = self._sink.receipts() or {}
        is_complete = bool(receipts) if is_first else self._mark["run_id"] in receipts
        return is_complete and self._unknown_run(receipts) is None

    def _unknown_run(self, receipts: Collection[str] | None) -> str | None:
        return self._bench.ledger.first_uncommitted(receipts or ())

    def _read_surplus(self) -> "_Surplus":
        known, tail = self._loaded.digests, ""
        if self._manual != Manual.CATCH_UP:
            tail = f"ORDER BY {quote(self._cursor.name)} LIMIT {known.total() + _SAMPLE_ROWS}"
        return _Surplus(self._read(list(self._columns), tail), self._cursor.name, known)

    def _read(self, fields: Sequence[pa.Field], tail: str = "") -> Iterator[pa.RecordBatch]:
        """Read the destination's rows from the watermark on, in the types that the query gives."""
        to, engine = self._submitted.destination, self._bench.uncached_engine
        is_catalog = engine.catalog.spec((to.source,)).is_catalog
        reference = (to.source, *filter(None, (to.schema, to.table) if is_catalog else ()))
        try:
            stored = engine.catalog.find(reference).table.schema
        except SkardiError as error:
            if error.details.get("not_yet_created"):
                return
            raise
        kind = cursors.kind_of(self._cursor)
        cursor = _stored_field(stored, self._cursor.name)
        value = quote(cursor.name)
        if kind_named(type_name(plain(cursor.type))) is not kind:  # SQLite keeps times as text.
            value = cast_expression(cursor.name, plain(self._cursor.type))
        selected = ", ".join(
            f"{value if field == self._cursor else quote(_stored_field(stored, field.name).name)} "
            f"AS {quote(field.name)}"
            for field in fields
        )
        sql = (
            f"SELECT {selected} FROM {'.'.join(map(quote, reference))} "
            f"WHERE {value} >= {{floor}} OR {value} IS NULL {tail}"
        )
        floor = self._increment.initial if self._mark["value"] is None else self._mark["value"]
        arguments = Arguments({"floor": floor}, {"floor": kind})
        schema = pa.schema((field.name, plain(field.type)) for field in fields)
        with engine.run(self._bench.query(sql), arguments, ScanScope(self._stop)) as rows:
            yield from (exact.in_shape(batch, schema) for batch in rows.batches)

    def _behind(self) -> SkardiError:
        value, command = self._mark["value"], _watermark_command(self._submitted)
        go_on = "" if value is None else f", or go on without them with `--to {_word(value)}`"
        return cursors.refusal(
            f"'{self._submitted.destination.name}' no longer has the rows with which run "
            f"{self._mark['run_id']} moved the watermark to {excerpt(value)}, so it has been "
            f"deleted, emptied, replaced or rolled back. Nothing was written. Load what it lacks "
            f"with `{command} --reset --catch-up`{go_on}. If another program is meant to take "
            "rows out of it, set `incremental.check_destination: false`"
        )

    def _ahead(self) -> SkardiError:
        unknown = self._unknown_run(self._sink.receipts())
        why = (
            f"It has the receipt of run {unknown}, whose commit this ledger lacks, as "
            "after a restore of the ledger"
            if unknown
            else "Another writer may have loaded them, the ledger may have been restored, or the "
            "job's name or parameters may have changed"
        )
        return cursors.refusal(
            f"'{self._submitted.destination.name}' already has rows that this run would append, "
            f"and the watermark does not know them. {why}. Nothing was written. To leave out the "
            f"rows that it has, use `{_watermark_command(self._submitted)} --catch-up` and run "
            "the job again. If equal rows are meant to come from several writers, set "
            "`incremental.check_destination: false`"
        )


class _Surplus:
    """The destination's rows that the watermark does not know, as digests in a temporary file."""

    def __init__(self, batches: Iterable[pa.RecordBatch], cursor: str, known: Counter[str]) -> None:
        self._cursor, self._columns = cursor, list[str]()
        self.greatest: pa.Scalar | None = None
        self._file = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._file.close)
        self._file.execute("CREATE TABLE held (digest PRIMARY KEY, n DEFAULT 1) WITHOUT ROWID")
        for batch in batches:
            self._columns, top = batch.schema.names, pc.max(batch[cursor])
            if top.is_valid and (self.greatest is None or pc.greater(top, self.greatest).as_py()):
                self.greatest = top
            self._file.executemany(
                "INSERT INTO held (digest) VALUES (?) ON CONFLICT (digest) DO UPDATE SET n = n + 1",
                ((digest,) for digest in digests_of(batch, self._columns)),
            )
        self._file.executemany("UPDATE held SET n = n - ?2 WHERE digest = ?1", known.items())

    def take(self, batch: pa.RecordBatch) -> pa.BooleanArray:
        """Mark the rows that the destination has. Each of its rows answers for one of ours."""
        cursor = batch[self._cursor]
        in_range = cursor.is_null()
        if self.greatest is not None:
            in_range = pc.less_equal(cursor, self.greatest).fill_null(True)
        if not (self._columns and in_range.true_count):
            return pa.repeat(False, len(cursor))
        use_one = "UPDATE held SET n = n - 1 WHERE digest = ? AND n > 0"
        digests = digests_of(batch.filter(in_range), self._columns)
        found = [self._file.execute(use_one, (digest,)).rowcount > 0 for digest in digests]
        return pc.replace_with_mask(in_range, in_range, pa.array(found))


def _stored_field(stored: pa.Schema, name: str) -> pa.Field:
    """Find the destination's column of that name, which SQLite and MySQL match in any case."""
    alike = [field for field in stored if field.name.lower() == name.lower()]
    if not alike:
        raise SkardiError(ErrorType.SCHEMA_MISMATCH, f"it shows no column '{name}'")
    return next((field for field in alike if field.name == name), alike[0])


def _watermark_command(submitted: Submitted) -> str:
    """Spell the command that addresses this run's watermark, as a shell takes it."""
    words = ["skardi", "job", "watermark", submitted.job]
    for name, value in submitted.parameters.items():
        typed = f"str={value}" if isinstance(value, str) else f"json={orjson.dumps(value).decode()}"
        words += ["-p", f"{name}:{typed}"]
    return shlex.join(words)


def _word(value: Any) -> str:
    return shlex.quote(str(value))
