"""Checking that a watermark is still true of its destination, before a run relies on it.

The ledger and the destination can part in two ways. The destination may be behind: it was deleted,
replaced or rolled back, and a run would leave a gap. Or it may be ahead: the ledger was restored,
or the job was renamed, and an append would load rows twice. Both checks read the destination's own
rows, since not every destination keeps receipts, and receipts outlive a rollback.
"""

import logging
import shlex
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import orjson
import pyarrow as pa
import pyarrow.compute as pc

from skardi.domain.decisions import NotLanded, Unknown
from skardi.domain.errors import ErrorType, SkardiError, excerpt
from skardi.domain.events import Manual, Submitted
from skardi.domain.specs import WriteMode
from skardi.domain.watermarks import Watermark, subject_of
from skardi.projections import watermarks
from skardi.runtime import cursors
from skardi.runtime.destination_rows import HeldRows, comparable_cells, read_back
from skardi.runtime.loaded_rows import LoadedRows
from skardi.runtime.setup import Workbench
from skardi.sinks.protocol import KeepsHistory, MayHideRows
from skardi.system.stop import Stop

log = logging.getLogger(__name__)

_SAMPLE_ROWS = 100_000
"""How many rows past the watermark are compared. A lost run's rows begin right after it."""


class DestinationCheck:
    """One run's check. It sees the destination first, and then each batch of the run's rows."""

    def __init__(
        self,
        bench: Workbench,
        stop: Stop,
        submitted: Submitted,
        mark: Mapping[str, Any],
        loaded: LoadedRows,
        columns: pa.Schema,
    ) -> None:
        """`mark` is as `Started` has it. `columns` are the query's columns that identify a row."""
        assert submitted.increment is not None
        self._bench, self._submitted, self._increment = bench, submitted, submitted.increment
        self._mark, self._loaded, self._columns = mark, loaded, columns
        self._cursor, self._manual = columns.field(self._increment.cursor), mark.get("manual")
        self._sink = bench.sinks.open(submitted.destination)
        self._appends = submitted.destination.mode == WriteMode.APPEND
        self._catches_up = self._appends and self._manual == Manual.CATCH_UP
        self._is_on = not self._increment.skips_check
        self._expects_rows = self._is_on and loaded.is_as_committed and self._manual != Manual.SET
        self._read = partial(read_back, bench, stop, submitted.destination)
        self._floor = self._increment.initial if mark["value"] is None else mark["value"]
        self._counts: Counter[str] = Counter()
        self._labels: dict[str, str] | None = None
        """The columns in which every row of this run has a parameter's value, with that value."""
        self._has_surplus = self._has_skipped = False
        self._held: HeldRows | None = None

    def inspect(self) -> None:
        """Refuse a destination that is behind, and note whether it may be ahead."""
        self.require_same_lake()
        may_be_ahead = self._catches_up or (self._appends and self._is_on)
        if not (self._expects_rows or may_be_ahead):
            return
        with self._unless_unreadable():
            total = self._count_rows()
            is_behind = self._expects_rows and self._lacks_last_rows()
            sink, must_see_all = self._sink, is_behind or self._catches_up
            if must_see_all and isinstance(sink, MayHideRows) and sink.hides_rows():
                problem = "row security may hide some of its rows from this login"
                raise SkardiError(ErrorType.FORBIDDEN, problem)
            if is_behind:
                raise self._behind()
            ties, nulls = self._loaded.ties.digests.total(), self._loaded.nulls.digests.total()
            is_more = total["past"] or total["at"] > ties or total["null"] > nulls
            self._has_surplus = may_be_ahead and bool(is_more)

    def note_loaded(self, batch: pa.RecordBatch) -> None:
        """Account for rows that the ledger knows to be loaded."""
        if held := self._held_rows(batch):
            held.match(batch, are_new=False)

    def rows_to_write(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """Leave out the rows that the destination has, in a catch-up. Otherwise refuse them."""
        if not (held := self._held_rows(batch)):
            return batch
        if not (is_held := held.match(batch, are_new=True)).true_count:
            return batch
        if self._catches_up:
            self._has_skipped = True
            return batch.filter(pc.invert(is_held))
        if not self._expects_equal_rows():
            raise self._ahead()
        self._held, self._has_surplus = None, False
        return batch

    def after_last_row(self) -> None:
        """Refuse rows that the destination may have with other values."""
        if self._held and self._held.has_changed_rows():
            if self._catches_up:
                raise self._cannot_match(self._held)
            # Equal cursors alone are too common a chance, unless a commit is known to be lost.
            if self._unknown_run and not self._may_equal_a_sibling():
                raise self._ahead()

    def to_log(self, top: pa.Scalar | None, *, has_moved: bool, added: str) -> dict[str, Any]:
        """Return what the next run's check needs. `added` is the group that this run added to."""
        labels, witness = self._labels or {}, self._loaded.witness
        is_comparable = labels == witness.get("labels", {}) and not (has_moved and added == "at")
        before = self._counts[added] if self._appends and is_comparable else 0
        logged: dict[str, Any] = {"witness": {"group": added, "before": before, "labels": labels}}
        greatest = self._held.greatest if self._held and self._has_skipped else None
        # A LIMIT may also have cut off rows that share the greatest cursor.
        reaches = pc.greater_equal if self._increment.limit else pc.greater
        if greatest is not None and top is not None and reaches(greatest, top).as_py():
            logged["manual"] = Manual.CATCH_UP
        return logged

    @contextmanager
    def _unless_unreadable(self) -> Iterator[None]:
        """Go on with a warning if the login may insert and not select. A catch-up cannot."""
        try:
            yield
        except SkardiError as error:
            is_final = error.error_type in (ErrorType.WATERMARK_ERROR, ErrorType.INTERRUPTED)
            if is_final or error.details.get("transient"):
                raise
            problem = f"'{self._submitted.destination.name}' cannot be read: {error}"
            if self._catches_up:
                command = _watermark_command(self._submitted)
                advice = f"say where to go on with `{command} --to VALUE`"
                raise cursors.refusal(f"no catch-up is possible, as {problem}; {advice}") from None
            log.warning(f"the watermark of '{self._submitted.job}' was not checked, as {problem}")

    def require_same_lake(self) -> None:
        """Refuse a lake that has been replaced. The commit calls this again, under the lock.

        A database's receipts could not show that, since they may have been pruned.
        """
        sink = self._sink
        if self._expects_rows and isinstance(sink, KeepsHistory):
            run = self._bench.ledger.run(self._mark["run_id"])
            assert run.commit_started is not None
            verdict = sink.find(run.id, run.commit_started)
            is_gone = isinstance(verdict, Unknown) and verdict.is_fault
            if is_gone or isinstance(verdict, NotLanded) or sink.was_replaced_since(run.id):
                raise self._behind()

    def _count_rows(self) -> Counter[str]:
        """Count the destination's rows that are at the watermark, past it, or without a cursor.

        Return the counts of all rows, and keep those of the rows with the last run's labels.
        """
        value, logged = self._mark["value"], self._loaded.witness.get("labels", {})
        mark = None if value is None else cursors.as_scalar(value, self._cursor)
        labels = {name: text for name, text in logged.items() if name in self._columns.names}
        total: Counter[str] = Counter()
        for batch in self._read(self._fields(labels), self._floor):
            total.update(_by_group(batch.column(0), mark))
            for name, text in labels.items():
                cells = pa.array(comparable_cells(batch[name]), pa.string())
                batch = batch.filter(pc.equal(cells, text))
            self._counts.update(_by_group(batch.column(0), mark))
        return total

    def _lacks_last_rows(self) -> bool:
        """Whether the destination has no more rows at the watermark than before the last run.

        Older rows may be deleted, and so may some of the last run's.
        """
        counts, witness = self._counts, self._loaded.witness
        if self._mark["value"] is not None and not counts["at"]:
            # An upsert or a trigger may have given those rows a later cursor.
            may_move = not (self._appends and self._sink.IS_LAKE)
            return not (may_move and counts["past"])
        return bool(witness and self._appends and counts[witness["group"]] <= witness["before"])

    def _held_rows(self, batch: pa.RecordBatch) -> HeldRows | None:
        """Note the batch's labels, and return the destination's rows if it has a surplus."""
        self._note_labels(batch)
        if self._has_surplus and self._held is None:
            self._has_surplus, fields = False, self._fields(self._columns.names)
            limit = None if self._catches_up else self._loaded.digests.total() + _SAMPLE_ROWS
            place = [self._cursor.name, *(self._labels or ())]
            with self._unless_unreadable():
                rows = self._read(fields, self._floor, limit)
                self._held = HeldRows(rows, self._columns.names, place)
        return self._held

    def _note_labels(self, batch: pa.RecordBatch) -> None:
        if self._labels is None:
            given = self._submitted.parameters.values()
            texts = {comparable_cells(pa.array([str(v)]))[0] for v in given if v is not None}
            names = (name for name in self._columns.names if name != self._cursor.name)
            flat = (name for name in names if texts and not pa.types.is_nested(batch[name].type))
            firsts = {name: comparable_cells(batch[name][:1])[0] for name in flat}
            self._labels = {name: text for name, text in firsts.items() if text and text in texts}
        self._labels = {
            name: text
            for name, text in self._labels.items()
            if set(comparable_cells(batch[name].unique())) == {text}
        }

    def _fields(self, names: Collection[str]) -> Sequence[pa.Field]:
        others = (self._columns.field(name) for name in names if name != self._cursor.name)
        return [self._cursor, *others]

    def _expects_equal_rows(self) -> bool:
        """Whether a row that equals one of the destination's may well be another row."""
        if self._unknown_run:
            return False
        if self._manual == Manual.SET or self._may_equal_a_sibling():
            return True
        if self._mark["run_id"] is None:
            # A first run appends beside what plain jobs wrote, unless it repeats a watermark.
            return bool(self._receipts) and not self._other_marks
        return bool(self._other_marks) and self._mark["run_id"] in self._receipts

    def _may_equal_a_sibling(self) -> bool:
        """Whether the job writes here with other parameters too, and its rows do not show which."""
        job, ours = self._submitted.job, self._submitted.parameters
        return not self._labels and any(
            mark.job == job and any(ours.get(k, v) != v for k, v in mark.parameters.items())
            for mark in self._other_marks
        )

    @cached_property
    def _other_marks(self) -> list[Watermark]:
        with self._bench.ledger.store.reading() as tx:
            marks = watermarks.of_subject(tx, subject_of(self._submitted))
        return [mark for mark in marks if mark.id != self._increment.stream]

    @cached_property
    def _receipts(self) -> Collection[str]:
        return self._sink.receipts() or ()

    @cached_property
    def _unknown_run(self) -> str | None:
        return self._bench.ledger.first_uncommitted(self._receipts)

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
        why = (
            f"It has the receipt of run {self._unknown_run}, whose commit this ledger lacks, as "
            "after a restore of the ledger"
            if self._unknown_run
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

    def _cannot_match(self, held: HeldRows) -> SkardiError:
        cursor, command = self._cursor, _watermark_command(self._submitted)
        reach = "NULL" if held.greatest is None else cursors.as_logged(held.greatest, cursor)
        return cursors.refusal(
            f"the catch-up cannot tell which rows '{self._submitted.destination.name}' has: some "
            f"have the '{cursor.name}' of a row of the query, and other values. Nothing was "
            f"written. Its greatest '{cursor.name}' is {reach}; check what it has up to there, "
            f"and give the first value to load with `{command} --to VALUE`"
        )


def _by_group(cursor: pa.Array, mark: pa.Scalar | None) -> dict[str, int]:
    at = 0 if mark is None else pc.equal(cursor, mark).true_count
    return {"at": at, "null": cursor.null_count, "past": len(cursor) - at - cursor.null_count}


def _watermark_command(submitted: Submitted) -> str:
    """Spell the command that addresses this run's watermark, as a shell takes it."""
    words = ["skardi", "job", "watermark", submitted.job]
    for name, value in submitted.parameters.items():
        typed = f"str={value}" if isinstance(value, str) else f"json={orjson.dumps(value).decode()}"
        words += ["-p", f"{name}:{typed}"]
    return shlex.join(words)


def _word(value: Any) -> str:
    return shlex.quote(str(value))
