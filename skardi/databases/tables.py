"""A table of a database server, as its catalog describes it."""

from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa

from skardi.domain.specs import TableName


@dataclass(frozen=True, slots=True)
class Column:
    name: str
    type: pa.DataType
    declared: str
    """In the database's own words."""
    base: str
    """The name of its type alone, or of its elements' type. Empty for one that is unknown."""
    is_nullable: bool = True
    has_default: bool = False
    is_generated: bool = False
    length: int | None = None
    """The most characters, or bytes, of a value."""
    digits: int | None = None
    """The decimals that it keeps, of a second or of a float."""
    labels: tuple[str, ...] = ()
    collation: str = ""
    is_automatic: bool = False
    """Whether NULL stands for its next number."""
    only_passes_for_boolean: bool = False
    """Whether it is read as one, though the database lets it hold other numbers."""
    is_always_identity: bool = False
    """Whether an INSERT refuses a value for it, unless it says OVERRIDING SYSTEM VALUE."""
    underlying: "Column | None" = None
    """For a column that is read and written as text, the known type that such text must fit."""


@dataclass(frozen=True)
class ServerTable:
    name: TableName
    columns: tuple[Column, ...]
    key: tuple[str, ...]
    is_view: bool
    cannot_commit: str | None = None
    """Why a write to it could land in part, if it could."""
    takes_bulk: bool = True
    can_lock_rows: bool = True
    may_lock_table: bool = True
    """Whether the login may take a writer's lock, which grants on columns alone do not allow."""
    may_select: bool = True
    has_insert_rule: bool = False
    foreign_child: str | None = None
    """A foreign table that inherits from it, which UPDATE and DELETE reach and INSERT does not."""

    @cached_property
    def schema(self) -> pa.Schema:
        return pa.schema((column.name, column.type) for column in self.columns)

    def column(self, name: str) -> Column:
        return self._by_name[name]

    @cached_property
    def _by_name(self) -> dict[str, Column]:
        return {column.name: column for column in self.columns}


@dataclass(frozen=True, slots=True)
class Extent:
    size: int
    """In bytes, by the database's own estimate."""
    key: str | None
    """An integer column that is never NULL, and is the first of a unique index."""
    unsteady: str | None = None
    """Why two transactions on one snapshot might see different rows in it."""
