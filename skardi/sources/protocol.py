"""What the engine asks of a source."""

from collections.abc import Callable, Generator, Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, runtime_checkable

import pyarrow as pa

from skardi.columns.scans import Scan
from skardi.databases.quick import QuickScans
from skardi.databases.statements import Statement
from skardi.domain.errors import SkardiError
from skardi.domain.specs import SourceSpec, TableName
from skardi.system.scope import ScanScope
from skardi.system.stop import Stop

if TYPE_CHECKING:
    from datafusion import DataFrame, SessionContext

Batches = Generator[pa.RecordBatch, None, None]
Quick = Callable[[Scan], QuickScans | None]
"""Gets ready for scans of at most those columns, and in that order, if it can."""


@dataclass(frozen=True, slots=True)
class NativeTable:
    """A table that DataFusion reads by itself."""

    schema: pa.Schema
    frame: Callable[["SessionContext"], "DataFrame"]
    warnings: tuple[str, ...] = ()
    size: int | None = None
    """Roughly its bytes in memory, where that is known."""
    sharing: "Sharing | None" = None
    quick: Quick | None = None
    check_unchanged: Callable[[], None] = lambda: None
    """Raises if its files have changed since the source described it."""
    statistics: "Statistics | None" = None


class Statistics(Protocol):
    """What a native table's files claim about their values, which `frame` alone does not use."""

    @property
    def is_worth_checking(self) -> bool:
        """Whether the table is large enough for statistics to save any time."""

    def bound_the_values(self, columns: Sequence[str], stop: Stop) -> bool:
        """Whether it is safe to skip rows by these columns' bounds and null counts."""

    def are_exact(self, columns: Sequence[str], stop: Stop) -> bool:
        """Whether it is also safe to take an answer from them."""

    def frame(self, session: "SessionContext") -> "DataFrame":
        """Return the table as a scan that skips rows by its statistics."""


@dataclass(frozen=True, slots=True)
class StreamedTable:
    """A table whose batches the source produces, lazily, as DataFusion pulls them."""

    schema: pa.Schema
    scan: Callable[[Scan, ScanScope], Batches]
    warnings: tuple[str, ...] = ()
    size: int | None = None
    statement: Callable[[Scan], Statement] | None = None
    """What a database gets for a scan."""
    can_be_interrupted: bool = False
    sharing: "Sharing | None" = None
    quick: Quick | None = None
    required: frozenset[str] = frozenset()
    """The key's columns, and others that every row must have. Only descriptions use this: the
    schema stays nullable, so that no plan or destination relies on it."""


Table = NativeTable | StreamedTable


@dataclass(frozen=True, slots=True)
class Division:
    unit: str
    """For people: "row groups"."""
    pieces: Sequence[Hashable]
    """Two or more, which hold each row once. Each is small, and can be pickled."""


@dataclass(frozen=True, slots=True)
class Held:
    """One state of a table, for the tasks of one run."""

    state: Hashable
    """What another process needs to see the same. Never a credential."""
    size: int
    """Roughly its bytes."""
    divide: Callable[[int], Division]
    """Into at most so many pieces. May raise `Indivisible`."""
    check: Callable[[], None] = lambda: None
    """Raises if the tasks may have seen different states."""


class Sharing(Protocol):
    """How several processes read one table. A query over a table without it is not split."""

    def hold(self, scope: ScanScope) -> Held:
        """Until the scope closes. May raise `Indivisible`."""

    def table(self, state: Any, piece: Any) -> Table:
        """In that state: all of it for None, or else that piece, as a `StreamedTable`."""


class Indivisible(Exception):
    """Why a query runs as one task. A source's reason follows the table's name: "is a view"."""


def changed(spec: SourceSpec) -> SkardiError:
    return spec.error(
        "it changed while the run's tasks were reading it; run the job again when nothing writes "
        "to it, or as one task"
    )


class NoSuchTable(Exception):
    """The database answered, and has no table of that name."""


class Source(Protocol):
    """Making one checks its options, and touches nothing. It is safe to share between threads."""

    OPTIONS: ClassVar[tuple[str, ...]]

    def __init__(self, spec: SourceSpec) -> None: ...

    def table(self, name: TableName | None) -> Table:
        """The table as it is now. The name is None unless the source is a `Database`."""


@runtime_checkable
class Database(Source, Protocol):
    """A source that can expose all its tables, as a catalog."""

    default_schema: str

    def table_names(self) -> Sequence[TableName]: ...
