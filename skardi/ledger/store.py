"""What the ledger needs from the database that holds it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from datetime import datetime
from functools import cache
from importlib.resources import files
from pathlib import Path
from threading import Event as Signal
from typing import Any, Protocol

import orjson
from eventsourcing.persistence import StoredEvent

from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.events import Event
from skardi.projections.protocol import Projection, Transaction
from skardi.system.stop import Stop

PATIENCE_SECONDS = 30


class Store(Protocol):
    name: str
    """Where the ledger is, with no credential."""
    STATE_AS_BYTES: str
    """SQL for the column `state`, exactly as it is stored."""

    @property
    def path(self) -> Path | None:
        """Its file, if it is one."""

    def reading(self) -> AbstractContextManager[Transaction]:
        """A transaction that sees one state of the ledger."""

    def writing(self, *, is_long: bool = False) -> AbstractContextManager[Transaction]:
        """A transaction that excludes all other writers, and is on the disk when it ends.

        Unless it `is_long`, a store may end it when its process seems to have stopped.
        """

    def note(self, sql: str, parameters: Sequence[Any], *, is_news: bool = False) -> None:
        """One statement on a table that is not history. News wakes those who `listen`."""

    def lock(self, name: str, stop: Stop) -> AbstractContextManager[None]:
        """Exclude the ledger's other users from `name`, until this process lets go or dies."""

    def now(self, tx: Transaction) -> datetime:
        """The one clock that all the ledger's users share."""

    def listen(self, changed: Callable[[], None], done: Signal, poll_seconds: float) -> None:
        """Until `done`, call `changed` whenever another process may have written."""

    def insert(self, tx: Transaction, events: Sequence[Event]) -> None: ...

    def stream(self, stream: str) -> list[Event]: ...

    def scan(self, tx: Transaction, sql: str) -> Iterator[Sequence[Any]]:
        """A query's rows, of which only a few are held at a time."""

    def tables(self, tx: Transaction) -> set[str]: ...

    def clear(self, tx: Transaction, projection: Projection) -> None:
        """Leave an empty table of the projection's shape."""

    def migrations(self) -> list[list[str]]:
        """The statements that lead to format 1, then those that lead to format 2, and so on."""

    def alterations(self, tx: Transaction) -> tuple[list[str], list[str]]:
        """What would make a query lie though the log is whole; and which safeguards are gone."""

    def close(self) -> None: ...


@cache
def migrations_for(dialect: str) -> list[list[str]]:
    folder = files("skardi.ledger") / "migrations"
    names = sorted(file.name for file in folder.iterdir() if file.name.endswith(f".{dialect}.sql"))
    return [(folder / name).read_text().split("\n\n") for name in names]


def unusable(name: str, reason: object) -> SkardiError:
    return SkardiError(ErrorType.LEDGER_ERROR, f"the ledger at {name} cannot be used: {reason}")


def encode(event: Event) -> StoredEvent:
    return StoredEvent(event.stream, event.version, event.type, orjson.dumps(event.public()))


def decode(state: Any) -> Event:
    try:
        return Event(**orjson.loads(state))
    except (ValueError, TypeError):
        raise malformed() from None


def events_of(tx: Transaction, stream: str) -> list[Event]:
    tx.execute(
        "SELECT state FROM stored_events WHERE originator_id = ? ORDER BY originator_version",
        [stream],
    )
    return [decode(state) for (state,) in tx.fetchall()]


def malformed() -> SkardiError:
    message = "the ledger holds something that is no event; `skardi audit verify` says where"
    return SkardiError(ErrorType.LEDGER_ERROR, message)
