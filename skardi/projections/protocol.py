"""What a projection is, and what it may ask of the ledger's database."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import orjson

from skardi.domain.run import Run
from skardi.domain.streams import State


class Transaction(Protocol):
    def execute(self, sql: str, parameters: Sequence[Any] = (), /) -> object: ...

    def executemany(self, sql: str, rows: Iterable[Sequence[Any]], /) -> object: ...

    def fetchall(self) -> Sequence[Sequence[Any]]: ...


@dataclass(frozen=True)
class Projection:
    """A table whose rows each follow from the state of one stream."""

    table: str
    version: int
    """Raise it with any change to the table or its rows: ledgers then rebuild the table."""
    columns: dict[str, str]
    """With their declarations. The first is the key."""
    rows: Callable[[Any], Sequence[Sequence[Any]]]
    """Of a stream. A later state of it has a row for each key that an earlier one had."""
    subject: type[Any] = Run
    indexes: tuple[str, ...] = ()
    """Each a list of columns."""
    drops_settled: bool = False
    """The exception to that: a settled stream has no row. The key is then the stream's id."""

    @cached_property
    def key(self) -> str:
        return next(iter(self.columns))

    @cached_property
    def upsert(self) -> str:
        return upsert(self.table, list(self.columns))

    def rows_of(self, state: State) -> Sequence[Sequence[Any]]:
        if type(state) is not self.subject or (self.drops_settled and state.is_settled):
            return ()
        return self.rows(state)

    def apply(self, tx: Transaction, before: State | None, state: State) -> None:
        rows = self.rows_of(state)
        kept = set(self.rows_of(before)) if rows and before and before.version else ()
        for row in rows:
            if row not in kept:
                tx.execute(self.upsert, row)
        if self.drops_settled and state.is_settled and type(state) is self.subject:
            tx.execute(f"DELETE FROM {self.table} WHERE {self.key} = ?", [state.id])

    def select(
        self, tx: Transaction, clauses: str = "", parameters: Sequence[Any] = ()
    ) -> list[dict[str, Any]]:
        tx.execute(f"SELECT {', '.join(self.columns)} FROM {self.table} {clauses}", parameters)
        return [dict(zip(self.columns, row, strict=True)) for row in tx.fetchall()]

    def create(self, tx: Transaction, text: str = "TEXT") -> None:
        """`text` is the type in which texts sort by their bytes."""
        declarations = ", ".join(f"{name} {kind}" for name, kind in self.columns.items())
        tx.execute(f"DROP TABLE IF EXISTS {self.table}")
        tx.execute(
            f"CREATE TABLE {self.table} "
            f"({declarations.replace('TEXT', text)}, PRIMARY KEY ({self.key}))"
        )
        for number in range(1, len(self.indexes) + 1):
            tx.execute(f"DROP INDEX IF EXISTS {self.table}_{number}")  # Left by a renamed table.

    def fill(self, tx: Transaction, rows: Iterable[Sequence[Any]]) -> None:
        """A flag comes as 0 or 1, as a replay has kept it."""
        marks = ("? <> 0" if "BOOLEAN" in kind else "?" for kind in self.columns.values())
        tx.executemany(f"INSERT INTO {self.table} VALUES ({', '.join(marks)})", rows)
        for number, columns in enumerate(self.indexes, start=1):
            name = f"{self.table}_{number}"
            tx.execute(f"CREATE INDEX IF NOT EXISTS {name} ON {self.table} ({columns})")


def storable(text: str | None) -> str | None:
    """Postgres keeps no U+0000 in a text. The event itself does, as a JSON escape."""
    return text.replace("\0", "\ufffd") if text and "\0" in text else text


def among(column: str, names: Collection[str] | None) -> tuple[str, list[str]]:
    """A test that the column is one of the names, and its parameters. None allows any."""
    if names is None:
        return "TRUE", []
    return f"{column} IN ({', '.join('?' * len(names)) or 'NULL'})", list(names)


def as_json(value: Any) -> str:
    return orjson.dumps(value).decode()


def upsert(table: str, columns: Sequence[str]) -> str:
    """The statement that sets the row whose key is the first column."""
    changes = ", ".join(f"{column} = excluded.{column}" for column in columns[1:])
    return (
        f"INSERT INTO {table} ({', '.join(columns)}) VALUES ({', '.join('?' * len(columns))}) "
        f"ON CONFLICT ({columns[0]}) DO UPDATE SET {changes}"
    )
