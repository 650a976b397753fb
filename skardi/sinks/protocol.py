"""What the commit protocol asks of a destination."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, runtime_checkable

import pyarrow as pa

from skardi.columns.fit import Slot
from skardi.columns.scans import Filter
from skardi.databases.statements import Statement
from skardi.domain.decisions import Landed, Verdict
from skardi.domain.errors import SkardiError
from skardi.domain.events import CommitStarted
from skardi.domain.specs import Destination, SourceSpec
from skardi.system.scope import ScanScope
from skardi.system.stop import Stop


class CommitRefused(Exception):
    """The destination answered the commit with a no, which proves that nothing landed."""

    def __init__(self, cause: SkardiError) -> None:
        super().__init__(cause)
        self.cause = cause


class Staged(Protocol):
    """A write that no reader sees yet."""

    def prepare(self) -> CommitStarted:
        """Under the lock: check that it still fits, and do all but the commit itself."""

    def commit(self) -> str | Landed | None:
        """Land it, durably, and return a lake's new version.

        A store that may take other rows than `prepare` counted says what landed.
        """

    def close(self) -> None:
        """Let go of connections, rolling back what is not committed.

        Files stay if `commit` was called, whatever came of it.
        """


class Sink(Protocol):
    """Making one touches nothing."""

    IS_LAKE: ClassVar[bool]

    def __init__(self, spec: SourceSpec, destination: Destination) -> None: ...

    def shape(self) -> "Shape":
        """With no slots for a lake that is yet to be created."""

    def check(self, schema: pa.Schema) -> None:
        """Refuse a destination that is missing, or that such rows do not fit."""

    def stage(
        self, run_id: str, schema: pa.Schema, batches: Iterable[pa.RecordBatch], stop: Stop
    ) -> Staged: ...

    def lock(self, stop: Stop) -> AbstractContextManager[str | None]:
        """Exclude other commits to the destination, until this process lets go or dies.

        It gives the lock's identity. A sink may do without a lock, if `find` itself waits for
        a writer that is still at work.
        """

    def find(self, run_id: str, commit: CommitStarted) -> Verdict:
        """Under the lock: whether a commit that began has landed."""

    def receipts(self) -> dict[str, int | None] | None:
        """Each run with a receipt here, and its rows if known. None where there is no list."""

    def clean_up(self, run_id: str, *, proven_absent: bool) -> None:
        """Remove what a settled run left. Only with proof may that include its rows' files."""

    def leftovers(self) -> list[str]:
        """The ids of runs that have files here to clean up."""


NamedLock = Callable[[str, Stop], AbstractContextManager[None]]


@runtime_checkable
class LocksInLedger(Protocol):
    """A sink whose destination may have no folder for a lock file. It is lent the ledger's."""

    ledger_lock: NamedLock | None


@runtime_checkable
class KeepsReceipts(Protocol):
    """A sink whose receipts are rows in a table, which the database's owner must create."""

    @property
    def receipts_ddl(self) -> str: ...

    def has_receipts(self) -> bool: ...

    def create_receipts(self) -> None: ...


@dataclass(frozen=True, slots=True)
class Shape:
    slots: Sequence[Slot]
    """The columns that can be written, in the table's order."""
    key: tuple[str, ...]
    ignores_case: bool = False
    can_be_interrupted: bool = True
    is_deferred: bool = False
    """Whether the rows are chosen first, outside any transaction, and sent at the commit."""
    fixed: tuple[str, ...] = ()
    """The columns that no UPDATE can set."""


@dataclass(frozen=True, slots=True)
class Edit:
    """An UPDATE of some columns, or with none a DELETE."""

    schema: pa.Schema
    """The columns to set."""
    rows: "Matching | Keyed"


@dataclass(frozen=True, slots=True)
class Matching:
    """The rows that pass a filter, which the database evaluates exactly, and their values."""

    filter: Filter
    values: Sequence[pa.Array]


@dataclass(frozen=True, slots=True)
class Keyed:
    """Each row to change, as its new values and then its key.

    The sink lends its transaction to the scope, so that nothing changes between read and write.
    """

    key: tuple[str, ...]
    select: Callable[[ScanScope], Iterable[pa.RecordBatch]]


@runtime_checkable
class Editable(Sink, Protocol):
    """A sink that pipelines can write to."""

    def statement(self, schema: pa.Schema, edit: Edit | None) -> Statement:
        """What the database gets for that edit, or with None for an insert."""

    def stage_edit(self, run_id: str, edit: Edit, stop: Stop) -> Staged: ...


StagePiece = Callable[[Iterable[pa.RecordBatch]], Any]
"""Stages some of a run's rows. It and its result can be sent between processes."""


@runtime_checkable
class Divisible(Sink, Protocol):
    """A sink whose rows many tasks can stage, for one commit."""

    def stage_pieces(
        self,
        run_id: str,
        schema: pa.Schema,
        gather: Callable[[StagePiece], Sequence[Any]],
        stop: Stop | None = None,
    ) -> Staged:
        """`gather` has each piece staged, and returns their results in order."""

    def errors(self) -> AbstractContextManager[None]:
        """Within it, what a `StagePiece` raises is put in our words."""


@runtime_checkable
class Undoable(Sink, Protocol):
    """A sink that knows which rows each run wrote."""

    def check_undo(self, run_id: str, rows: int) -> None:
        """Refuse unless exactly that run's rows, all of them, can be taken out."""

    def stage_undo(self, undo_id: str, run_id: str, rows: int) -> Staged: ...


@runtime_checkable
class MayHideRows(Protocol):
    """A sink whose login may not be shown every row that it has written."""

    def hides_rows(self) -> bool: ...


@runtime_checkable
class KeepsHistory(Sink, Protocol):
    """A lake, whose versions say what became of a commit."""

    def was_replaced_since(self, run_id: str) -> bool:
        """Whether another program replaced every row after that run's commit, and recently."""
