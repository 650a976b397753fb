"""Postgres as a destination. Its receipts table is optional: a transaction's id mostly serves."""

from collections.abc import Mapping
from typing import Any

from skardi.databases import receipts
from skardi.databases.postgres.link import PostgresLink
from skardi.databases.postgres.merging import PostgresMerging
from skardi.databases.postgres.server import Postgres
from skardi.domain.specs import TableName
from skardi.sinks.server import ServerSink
from skardi.system.stop import Stop


class PostgresSink(ServerSink):
    SERVER = Postgres
    MERGING = PostgresMerging
    RECEIPTS_TABLE_IS_OPTIONAL = True
    server: Postgres

    @property
    def receipts_ddl(self) -> str:
        table = self.server.qualified(TableName(self.server.receipts_schema, receipts.TABLE))
        return receipts.DDL.replace(receipts.TABLE, table % ())

    def has_receipts(self) -> bool:
        with self.server.briefly() as link:
            return self.server.receipts_table(link) is not None

    def receipts(self) -> dict[str, int | None] | None:
        with self.server.lease(Stop()) as link:
            if (table := self.server.receipts_table(link)) is None:
                return None
            sql = f"SELECT run_id::text, rows_written FROM {self.server.qualified(table)}"
            return dict(link.rows(sql))

    def create_receipts(self) -> None:
        with self.server.lease(Stop(), writes=True) as link:
            link.change(self.receipts_ddl.replace("%", "%%"))
        if not self.has_receipts():
            raise self.server.spec.error(
                f"{receipts.TABLE} exists, but this login cannot use it; it must be an ordinary "
                "table without row security, on which the login has SELECT and INSERT"
            )

    def write_receipt(self, link: PostgresLink, run_id: str, rows: int) -> Mapping[str, Any] | None:
        return self.server.write_receipt(link, run_id, self.destination.name, rows, self._name)
