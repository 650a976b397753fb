"""What an upsert and an overwrite ask of a database server, which each says in its own SQL."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic

import pyarrow as pa

from skardi.databases.server import AnyLink, DatabaseServer
from skardi.databases.tables import Column, ServerTable
from skardi.domain.specs import TableName

STAGE = "_skardi_rows"
"""The temporary table that holds an upsert's input."""


class Merging(ABC, Generic[AnyLink]):
    """One write to one table. It leaves things in the session, so close the link after it."""

    def __init__(self, server: DatabaseServer[AnyLink], link: AnyLink, name: TableName) -> None:
        self.server, self.link, self.name = server, link, name
        self.target = server.qualified(name)

    @abstractmethod
    def begin(self) -> None:
        """Start the transaction. The table cannot be altered now, and can still be written."""

    @abstractmethod
    def exclude_writers(self) -> None:
        """Wait for the table's other upserts and overwrites, and keep them out until the end."""

    @abstractmethod
    def create_stage(
        self, table: ServerTable, columns: Sequence[Column], keys: Sequence[Column]
    ) -> ServerTable:
        """With the table's own types and collations, so that it compares keys as the table does."""

    @abstractmethod
    def repeated_key(self, keys: Sequence[Column]) -> Sequence[Any] | None: ...

    @abstractmethod
    def merge(self, columns: Sequence[Column], keys: Sequence[Column]) -> int:
        """Fewer than the staged rows, if the table dropped some."""

    @abstractmethod
    def empty(self) -> bool:
        """Whether every row went. Never by TRUNCATE, which other snapshots would see."""

    @abstractmethod
    def cascades(self) -> list[str]:
        """The other tables that a DELETE from this one would change."""

    def upsert_obstacle(self, columns: Sequence[Column], keys: Sequence[Column]) -> str | None:
        """Say why an upsert of these columns cannot work, and what to do, if that is known."""
        return None

    def hides_rows(self) -> bool:
        return False

    def listed(self, columns: Sequence[Column], prefix: str = "") -> str:
        return ", ".join(prefix + self.server.quote(column.name) for column in columns)

    def equated(self, columns: Sequence[Column], left: str, right: str) -> list[str]:
        names = (self.server.quote(column.name) for column in columns)
        return [f"{left}{name} = {right}{name}" for name in names]


def to_set(columns: Sequence[Column], keys: Sequence[Column]) -> list[Column]:
    """A key of text is set too, since a collation can match it to another spelling."""
    return [c for c in columns if c not in keys or c.type == pa.string()]
