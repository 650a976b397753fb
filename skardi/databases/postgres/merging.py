"""An upsert and an overwrite in Postgres."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from skardi.databases.merging import STAGE, Merging, to_set
from skardi.databases.postgres.link import PostgresLink
from skardi.databases.postgres.session import READ_COMMITTED
from skardi.databases.tables import Column, ServerTable
from skardi.domain.specs import TableName

_STAGE = f"pg_temp.{STAGE}"
_CASCADES = """
    WITH RECURSIVE tree AS (
        SELECT %s::regclass::oid AS oid
        UNION SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = oid
    )
    SELECT DISTINCT conrelid::regclass::text FROM pg_constraint
    WHERE contype = 'f' AND confdeltype IN ('c', 'n', 'd')
      AND confrelid IN (TABLE tree) AND conrelid NOT IN (TABLE tree)
    ORDER BY 1
"""


class PostgresMerging(Merging[PostgresLink]):
    def begin(self) -> None:
        # Each statement after the wait for the lock must see what its last holder committed.
        self.link.begin(READ_COMMITTED)
        # Two that held a writer's lock would deadlock when both asked for more.
        self.link.change(f"LOCK TABLE {self.target} IN ACCESS SHARE MODE")

    def exclude_writers(self) -> None:
        self.link.change(f"LOCK TABLE {self.target} IN SHARE ROW EXCLUSIVE MODE")
        self.link.change("SET CONSTRAINTS ALL DEFERRED")

    def create_stage(
        self, table: ServerTable, columns: Sequence[Column], keys: Sequence[Column]
    ) -> ServerTable:
        self.link.change(
            f"CREATE TEMPORARY TABLE {STAGE} ON COMMIT DROP AS "
            f"SELECT {self.listed(columns)} FROM {self.target} WITH NO DATA"
        )
        return replace(table, name=TableName("pg_temp", STAGE), takes_bulk=True)

    def repeated_key(self, keys: Sequence[Column]) -> Sequence[Any] | None:
        # Autovacuum cannot see a temporary table, so the planner would know nothing of it.
        self.link.change(f"ANALYZE {_STAGE} ({self.listed(keys)})")
        texts = ", ".join(f"s.{self.server.quote(key.name)}::text" for key in keys)
        found = self.link.rows(
            f"SELECT {texts} FROM {_STAGE} s GROUP BY {self.listed(keys, 's.')} "
            "HAVING count(*) > 1 LIMIT 1"
        )
        return found[0] if found else None

    def merge(self, columns: Sequence[Column], keys: Sequence[Column]) -> int:
        same = " AND ".join(self.equated(keys, "t.", "s."))
        matched = f"SELECT FROM {self.target} t JOIN {_STAGE} s ON {same}"
        if settings := ", ".join(self.equated(to_set(columns, keys), "", "s.")):
            matched = (
                f"UPDATE {self.target} t SET {settings} FROM {_STAGE} s WHERE {same} RETURNING 1"
            )
        # One statement, so that a row may refer to another of the run. The override is COPY's.
        [(rows,)] = self.link.rows(
            f"WITH matched AS ({matched}), added AS ("
            f"INSERT INTO {self.target} ({self.listed(columns)}) OVERRIDING SYSTEM VALUE "
            f"SELECT * FROM {_STAGE} s WHERE NOT EXISTS (SELECT FROM {self.target} t WHERE {same}) "
            "RETURNING 1) SELECT (SELECT count(*) FROM matched) + (SELECT count(*) FROM added)"
        )
        return int(rows)

    def empty(self) -> bool:
        self.link.change(f"DELETE FROM {self.target}")
        return not self.link.rows(f"SELECT 1 FROM {self.target} LIMIT 1")

    def cascades(self) -> list[str]:
        return [name for (name,) in self.link.rows(_CASCADES, [self.target % ()])]

    def hides_rows(self) -> bool:
        return bool(
            self.link.rows("SELECT row_security_active(%s::text)", [self.target % ()])[0][0]
        )
