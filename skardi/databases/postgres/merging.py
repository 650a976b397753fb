"""An upsert and an overwrite in Postgres."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from skardi.databases.merging import STAGE, Merging, to_set
from skardi.databases.postgres import catalog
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
_HAS_BEFORE_TRIGGER = f"""{catalog.TREE}
    SELECT FROM pg_trigger WHERE tgrelid = {catalog.IN_TREE} AND tgenabled <> 'D'
      AND tgtype & 3 = 3 LIMIT 1  -- The bits for FOR EACH ROW and BEFORE.
"""
_TABLE_RIGHTS = """
    SELECT has_table_privilege(%s::text, 'UPDATE, DELETE, TRUNCATE'),
           has_database_privilege(current_database(), 'TEMPORARY')
"""
_COLUMNS_WITHOUT_RIGHT = """
    SELECT name FROM unnest(%s::text[]) name WHERE NOT has_column_privilege(%s::text, name, %s)
"""


class PostgresMerging(Merging[PostgresLink]):
    def begin(self) -> None:
        # Each statement after the wait for the lock must see what its last holder committed.
        self.link.begin(READ_COMMITTED)
        # Two that held a writer's lock would deadlock when both asked for more.
        # This takes a reader's lock, and unlike LOCK TABLE needs no right to every column.
        self.link.change(f"SELECT FROM {self.target} LIMIT 0")

    def upsert_obstacle(self, columns: Sequence[Column], keys: Sequence[Column]) -> str | None:
        updated, table = to_set(columns, keys), self.target % ()
        for verb in ("INSERT", "UPDATE") if updated else ("INSERT",):
            if found := catalog.rules(self.link, self.name, verb):
                return (
                    f"it has the rule '{found[0]}' on {verb}, which Postgres cannot apply to an "
                    "upsert; replace the rule with a trigger"
                )
        if fixed := [column.name for column in updated if column.is_always_identity]:
            return (
                f"the column '{fixed[0]}' is GENERATED ALWAYS, so an upsert cannot update it; "
                "leave it out of the query, or make it a merge key"
            )
        [(may_lock, may_stage)] = self.link.rows(_TABLE_RIGHTS, [table])
        if not may_lock:
            return (
                "an upsert locks the table, which grants on single columns do not allow; grant "
                "this login UPDATE on the whole table"
            )
        if not may_stage:
            return "an upsert needs a temporary table; grant this login TEMPORARY on the database"
        for right, needed in (("SELECT", columns), ("INSERT", columns), ("UPDATE", updated)):
            names = [column.name for column in needed]
            if lacking := self.link.rows(_COLUMNS_WITHOUT_RIGHT, [names, table, right]):
                listed = ", ".join(name for (name,) in lacking)
                return f"an upsert needs {right} on the column(s) {listed}; grant it to this login"
        return None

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
        matched = f"SELECT s.ctid FROM {self.target} t JOIN {_STAGE} s ON {same}"
        taken = "SELECT count(*) FROM matched"
        if settings := ", ".join(self.equated(to_set(columns, keys), "", "s.")):
            matched = (
                f"UPDATE {self.target} t SET {settings} FROM {_STAGE} s WHERE {same} "
                "RETURNING s.ctid"
            )
        if self.link.rows(_HAS_BEFORE_TRIGGER, [self.name.schema, self.name.table]):
            # A trigger may drop rows, so each staged row counts once, however many it matches.
            # One such as suppress_redundant_updates_trigger skips a row that has its new values
            # already. That row is as the run wants it, so it counts too.
            old, new = (f"ROW({self.listed(columns, side)})::text" for side in ("t.", "s."))
            taken = (
                f"SELECT count(*) FROM (TABLE matched UNION SELECT s.ctid FROM {self.target} t "
                f"JOIN {_STAGE} s ON {same} WHERE {old} = {new}) taken"
            )
        # One statement, so that a row may refer to another of the run. The override is COPY's.
        [(rows,)] = self.link.rows(
            f"WITH matched AS ({matched}), added AS ("
            f"INSERT INTO {self.target} ({self.listed(columns)}) OVERRIDING SYSTEM VALUE "
            f"SELECT * FROM {_STAGE} s WHERE NOT EXISTS (SELECT FROM {self.target} t WHERE {same}) "
            f"RETURNING 1) SELECT ({taken}) + (SELECT count(*) FROM added)"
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
