"""Following an incremental run's rows: which were loaded before, and where its mark will be.

The query takes the rows at the mark again, since more may have come with the same cursor. In an
append, those that are loaded already are known by their digests. So are rows with no cursor.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from skardi.columns.exact import to_plain
from skardi.domain.errors import excerpt
from skardi.domain.events import Increment
from skardi.domain.run import Run
from skardi.domain.specs import WriteMode
from skardi.runtime import cursors
from skardi.runtime.destination_check import DestinationCheck
from skardi.runtime.loaded_rows import DigestLog, LoadedRows, digests_of
from skardi.runtime.setup import Workbench
from skardi.system.stop import Stop

MOST_DIGESTS = 100_000


class _Kept:
    """Rows whose digests may be wanted. Most never are, since a greater cursor comes."""

    def __init__(self) -> None:
        self.batches: list[pa.RecordBatch] = []
        self.count = 0

    def add(self, rows: pa.RecordBatch) -> None:
        self.count += rows.num_rows
        if rows.num_rows and self.count <= MOST_DIGESTS:
            self.batches.append(rows)


class Tracker:
    def __init__(
        self, bench: Workbench, stop: Stop, run: Run, mark: Mapping[str, Any], schema: pa.Schema
    ) -> None:
        """`mark` is the watermark as it stood when the run started."""
        increment = run.submitted.increment
        assert increment is not None
        self._run_id, self._column = run.id, schema.field(increment.cursor)
        self._appends = run.submitted.destination.mode == WriteMode.APPEND
        loaded = LoadedRows.at(bench.ledger, mark["value"], mark["run_id"])
        self._ties, self._nulls = loaded.ties, loaded.nulls
        if self._appends and loaded.is_as_committed and loaded.columns is None:
            raise cursors.refusal(
                "an upsert set the watermark, so an append cannot tell which rows there it has "
                "loaded; set the watermark past them with `skardi job watermark --to`"
            )
        self._limit, self._seen = increment.limit, 0
        self._unseen = loaded.digests
        self._columns = _identifying(schema, increment)
        self._old_columns = (self._unseen and loaded.columns) or self._columns
        if gone := set(self._old_columns) - set(schema.names):
            raise cursors.refusal(
                f"the rows at the watermark are known by the column '{min(gone)}', which the query "
                "no longer has; keep it, or load all again after `skardi job watermark --reset`"
            )
        value = mark["value"]
        self._floor = None if value is None else cursors.as_scalar(value, self._column)
        self._top, self._has_rows = self._floor, False
        self._at_top, self._without = _Kept(), _Kept()
        digested = pa.schema(map(schema.field, self._old_columns))
        self._destination = DestinationCheck(bench, stop, run.submitted, mark, loaded, digested)
        self._destination.inspect()

    def new_rows(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            self._seen += batch.num_rows
            # Arrow cannot filter a view.
            fresh = pa.record_batch(list(map(to_plain, batch.columns)), batch.schema.names)
            fresh = self._not_yet_loaded(fresh) if self._appends else fresh
            if fresh.num_rows:
                self._note(fresh)
                if (fresh := self._destination.rows_to_write(fresh)).num_rows:
                    yield fresh
        self._destination.after_last_row()

    def watermark(self) -> dict[str, Any] | None:
        """Return the next watermark, under the commit's lock. With no new rows, it stays."""
        self._destination.require_same_lake()
        is_stuck = self._top is self._floor and not (self._appends and self._has_rows)
        if is_stuck and self._limit and self._seen >= self._limit:
            raise cursors.refusal(
                f"the LIMIT of {self._limit} is filled by rows that are loaded already, so the "
                "watermark can never move on; raise it"
            )
        if not self._has_rows:
            return None
        value = None if self._top is None else cursors.as_logged(self._top, self._column)
        added = "at" if self._at_top.count or not self._appends else "null"
        mark = {"value": value, "run_id": self._run_id}
        mark |= self._destination.to_log(
            self._top, has_moved=self._top is not self._floor, added=added
        )
        if not self._appends:
            return mark
        ties = self._ties if self._top is self._floor else DigestLog()
        columns = self._old_columns if ties.segments or self._nulls.segments else self._columns
        loaded = {
            "ties": self._extended(ties, self._at_top, columns, excerpt(value)),
            "nulls": self._extended(self._nulls, self._without, columns, "NULL"),
        }
        return mark | {"columns": list(columns), "loaded": loaded}

    def _not_yet_loaded(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        cursor = batch[self._column.name]
        is_suspect = cursor.is_null()
        if self._floor is not None:
            if pc.any(pc.less(cursor, self._floor)).as_py():
                raise cursors.refusal(
                    f"the query gave a row whose '{self._column.name}' is before the watermark, "
                    "which an append would load twice; keep to `>= ${watermark}`, or upsert"
                )
            is_suspect = pc.equal(cursor, self._floor).fill_null(True)
        if not self._unseen or not is_suspect.true_count:
            return batch
        verdicts = []
        for digest in digests_of(batch.filter(is_suspect), self._old_columns):
            verdicts.append(is_loaded := self._unseen[digest] > 0)
            if is_loaded:
                self._unseen[digest] -= 1
        is_known = pc.replace_with_mask(is_suspect, is_suspect, pa.array(verdicts))
        if is_known.true_count:
            self._destination.note_loaded(batch.filter(is_known))
        return batch.filter(pc.invert(is_known))

    def _note(self, batch: pa.RecordBatch) -> None:
        self._has_rows, cursor = True, batch[self._column.name]
        if pa.types.is_floating(cursor.type) and pc.any(pc.is_nan(cursor)).as_py():
            raise cursors.refusal(f"the cursor '{self._column.name}' is NaN in a row")
        greatest = pc.max(cursor)
        if greatest.is_valid and (self._top is None or pc.greater(greatest, self._top).as_py()):
            self._top, self._at_top = greatest, _Kept()
        if self._appends and self._top is not None:
            self._at_top.add(batch.filter(pc.equal(cursor, self._top)))
        if self._appends and cursor.null_count:
            self._without.add(batch.filter(cursor.is_null()))

    def _extended(
        self, earlier: DigestLog, kept: _Kept, columns: Sequence[str], value: str
    ) -> dict[str, Any]:
        if len(earlier.digests) + kept.count > MOST_DIGESTS:
            raise cursors.refusal(
                f"more than {MOST_DIGESTS:,} rows have {value} as their '{self._column.name}', "
                "too many to tell from later ones; use a finer cursor, or `mode: upsert`"
            )
        return earlier.extended(Counter(d for b in kept.batches for d in digests_of(b, columns)))


def _identifying(schema: pa.Schema, increment: Increment) -> list[str]:
    steady = (name for name in schema.names if name.lower() not in increment.volatile)
    return sorted({*steady, increment.cursor})
