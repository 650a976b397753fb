"""A database server: one of its tables, or all as a catalog. Tables are looked up as needed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from skardi.databases import receipts
from skardi.databases.key_ranges import KeyRange, ends_of, key_ranges
from skardi.databases.server import DatabaseServer
from skardi.databases.tables import ServerTable
from skardi.domain.specs import SourceSpec, TableName
from skardi.sources.protocol import Division, Held, Indivisible, NoSuchTable, StreamedTable, Table
from skardi.system.scope import ScanScope


class ServerSource:
    SERVER: ClassVar[type[DatabaseServer[Any]]]

    def __init__(self, spec: SourceSpec) -> None:
        self._server = self.SERVER(spec)
        self.default_schema = self._server.default_schema

    def table_names(self) -> Sequence[TableName]:
        return [name for name in self._server.table_names() if name.table != receipts.TABLE]

    def table(self, name: TableName | None) -> Table:
        server = self._server
        if name is None or name.table == receipts.TABLE or (table := server.table(name)) is None:
            raise NoSuchTable
        return _RemoteTable(server, table).table(None, None)


@dataclass(frozen=True, slots=True)
class _RemoteTable:
    server: DatabaseServer[Any]
    described: ServerTable

    def table(self, state: str | None, piece: KeyRange | None) -> Table:
        return StreamedTable(
            self.described.schema,
            partial(self.server.read, self.described, snapshot=state, keys=piece),
            statement=partial(self.server.statement, self.described, keys=piece),
            can_be_interrupted=True,
            sharing=self,
            quick=partial(self.server.quick_scans, self.described),
            required=frozenset(c.name for c in self.described.columns if not c.is_nullable),
        )

    def hold(self, scope: ScanScope) -> Held:
        server, table = self.server, self.described
        if table.is_view:  # It may call the clock, or have a LIMIT.
            raise Indivisible("is a view")
        with server.holding(scope) as (link, snapshot):
            extent = server.extent(link, table)
        if extent.unsteady:
            raise Indivisible(extent.unsteady)

        def divide(count: int) -> Division:
            if extent.key is None:
                raise Indivisible("has no integer key")
            key = server.quote(extent.key)
            with server.holding(scope) as (link, _):
                [(least, most)] = link.rows(ends_of(key, server.qualified(table.name)))
            if not (ranges := key_ranges(key, least, most, count)):
                raise Indivisible("has too few keys")
            return Division(f'ranges of "{extent.key}"', ranges)

        def check() -> None:
            if snapshot is not None:  # With its connection, the table's lock would have gone.
                with server.holding(scope) as (link, _):
                    link.rows("SELECT 1")

        return Held(snapshot, extent.size, divide, check)
