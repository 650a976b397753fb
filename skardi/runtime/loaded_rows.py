"""The digests by which an incremental append knows the rows that it has loaded.

A run logs only the digests that it adds, with the id of the run that logged the ones before them.
docs/events.md gives the stored form.
"""

import hashlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import pyarrow as pa

from skardi.columns.rendering import text_cells
from skardi.ledger.ledger import Ledger


def digests_of(rows: pa.RecordBatch, columns: Sequence[str]) -> Iterator[str]:
    """Digest each row as text, so that a column can be widened between runs. A stored format."""
    for row in zip(*(text_cells(rows[name]) for name in columns), strict=True):
        text = "".join("-" if cell is None else f"{len(cell)}:{cell}" for cell in row)
        yield hashlib.blake2b(text.encode(), digest_size=12).hexdigest()


@dataclass(frozen=True)
class DigestLog:
    """The digests of one group of rows: those at the watermark, or those with no cursor."""

    segments: Sequence[tuple[str, Mapping[str, int]]] = ()
    """Each run that logged some, with its digests. The latest run comes first."""

    @classmethod
    def read(cls, ledger: Ledger, run_id: str | None, group: str) -> Self:
        segments = []
        while run_id is not None:
            logged = _logged_by(ledger, run_id)
            # Ledgers from before segments have every digest of the group in each commit.
            segment = logged.get("loaded", {}).get(group) or {"digests": logged.get(group, {})}
            if digests := segment["digests"]:
                segments.append((run_id, digests))
            run_id = segment.get("after")
        return cls(segments)

    @cached_property
    def digests(self) -> Counter[str]:
        every: Counter[str] = Counter()
        for _, digests in self.segments:
            every.update(digests)
        return every

    def extended(self, new: Counter[str]) -> dict[str, Any]:
        """Return the segment to log for a run that adds these digests.

        It absorbs the latest segments that are no larger than itself. The chain then stays a few
        links long, and each digest is logged only a few times.
        """
        merged, kept = Counter(new), list(self.segments)
        while kept and len(kept[0][1]) <= len(merged):
            merged.update(kept.pop(0)[1])
        after = kept[0][0] if kept else None
        return {"digests": dict(merged), "after": after}


@dataclass(frozen=True, slots=True)
class LoadedRows:
    """What the ledger knows of the rows behind a watermark."""

    ties: DigestLog
    nulls: DigestLog
    columns: Sequence[str] | None
    """The columns that the digests cover. None if no append has set the watermark."""
    is_as_committed: bool
    """Whether the watermark still has the value that a run's commit gave it."""
    witness: Mapping[str, Any]
    """How to tell that the destination still has that commit's rows. Older commits have none."""

    @classmethod
    def at(cls, ledger: Ledger, value: Any, run_id: str | None) -> Self:
        logged = _logged_by(ledger, run_id) if run_id else {}
        is_as_committed = bool(logged) and logged["value"] == value
        ties = DigestLog.read(ledger, run_id if is_as_committed else None, "ties")
        nulls = DigestLog.read(ledger, run_id, "nulls")
        return cls(ties, nulls, logged.get("columns"), is_as_committed, logged.get("witness", {}))

    @property
    def digests(self) -> Counter[str]:
        return self.ties.digests + self.nulls.digests


def _logged_by(ledger: Ledger, run_id: str) -> Mapping[str, Any]:
    commit = ledger.run(run_id).commit_started
    return (commit and commit.watermark) or {}
