"""An upsert and an overwrite in MySQL.

ON DUPLICATE KEY UPDATE will not do: it updates whichever row clashes on any unique key.
"""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pymysql

from skardi.databases.merging import STAGE, Merging, to_set
from skardi.databases.mysql import values
from skardi.databases.mysql.link import MysqlLink
from skardi.databases.tables import Column, ServerTable
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.specs import TableName

_A_YEAR = 31_536_000
_INDEX_CHARACTERS = 700  # Of the 3,072 bytes that an index may have.
# By innodb_force_primary_key, sql_require_primary_key, or sql_generate_invisible_primary_key.
_PRIMARY_KEY_REQUIRED = (1173, 3750, 4108)
# By enforce_gtid_consistency: always in MySQL 5.7, and with a statement binlog in MySQL 8.
_TEMPORARY_TABLE_IN_TRANSACTION = (1787, 3748)
_CASCADES = """
    SELECT DISTINCT concat(constraint_schema, '.', table_name)
    FROM information_schema.referential_constraints
    WHERE unique_constraint_schema = %s AND referenced_table_name = %s
      AND delete_rule IN ('CASCADE', 'SET NULL')
      AND (constraint_schema, table_name) <> (unique_constraint_schema, referenced_table_name)
    ORDER BY 1
"""


class MysqlMerging(Merging[MysqlLink]):
    @property
    def _stage(self) -> str:
        return self.server.qualified(TableName(self.name.schema, STAGE))

    def begin(self) -> None:
        self.link.change("BEGIN")
        self.link.rows(f"SELECT 1 FROM {self.target} LIMIT 0")

    def exclude_writers(self) -> None:
        # Gap locks keep other programs out, but two runs that share a gap would deadlock.
        name = f"skardi.{hashlib.sha256(self.target.lower().encode()).hexdigest()[:48]}"
        if self.link.rows("SELECT GET_LOCK(%s, %s)", [name, _A_YEAR]) != [(1,)]:
            raise pymysql.OperationalError(1205, "the wait for another run's turn was cut short")
        # An append holds its rows for as long as its query takes. The run has its own timeout.
        self.link.change(f"SET innodb_lock_wait_timeout = {_A_YEAR}")

    def create_stage(
        self, table: ServerTable, columns: Sequence[Column], keys: Sequence[Column]
    ) -> ServerTable:
        # With an index on neither side, a join would compare every pair of rows.
        index = ", ".join(self.server.quote(key.name) + _prefix(key, len(keys)) for key in keys)
        try:
            self._create_stage(columns, index)
        except pymysql.Error as error:
            if error.args[0] not in _TEMPORARY_TABLE_IN_TRANSACTION:
                raise
            # The transaction has written nothing yet, so it can start again after the CREATE.
            self.link.change("ROLLBACK")
            self._create_stage(columns, index)
            self.begin()
            if self.server.describe(self.link, self.name) != table:
                problem = f"'{self.name.table}' was altered as the write began; run it again"
                raise SkardiError(ErrorType.WRITE_FAILED, problem) from None
        return replace(table, name=TableName(self.name.schema, STAGE))

    def _create_stage(self, columns: Sequence[Column], index: str) -> None:
        head = f"CREATE TEMPORARY TABLE {self._stage}"
        tail = f"ENGINE = InnoDB SELECT {self.listed(columns)} FROM {self.target} LIMIT 0"
        try:
            self.link.change(f"{head} (KEY ({index})) {tail}")
        except pymysql.Error as error:
            if error.args[0] not in _PRIMARY_KEY_REQUIRED:
                raise
            # The merge keys will not do, since they may be long, and may repeat in a bad input.
            key = "_skardi_row BIGINT UNSIGNED AUTO_INCREMENT PRIMARY KEY"
            self.link.change(f"{head} ({key}, KEY ({index})) {tail}")

    def repeated_key(self, keys: Sequence[Column]) -> Sequence[Any] | None:
        names = self.listed(keys)
        with self.link.in_utc(values.has_instants(keys)):
            found = self.link.rows(
                f"SELECT {names} FROM {self._stage} GROUP BY {names} HAVING count(*) > 1 LIMIT 1"
            )
        return found[0] if found else None

    def merge(self, columns: Sequence[Column], keys: Sequence[Column]) -> int:
        target, stage, change = self.target, self._stage, self.link.change_strictly
        sides = f"{target}.", f"{stage}."
        joined = f"{stage} JOIN {target} ON {' AND '.join(self.equated(keys, *sides))}"
        names = self.listed(columns)
        with self.link.in_utc(values.has_instants(columns)):
            if settings := ", ".join(self.equated(to_set(columns, keys), *sides)):
                change(f"UPDATE {joined} SET {settings}", ())
            # Unlike NOT EXISTS, this can use the stage's index where the table has none.
            matched = change(f"DELETE {stage} FROM {joined}", ())
            added = change(f"INSERT INTO {target} ({names}) SELECT {names} FROM {stage}", ())
        return matched + added

    def empty(self) -> bool:
        self.link.change(f"DELETE FROM {self.target}")
        return True  # A trigger can fail the statement, but cannot spare a row.

    def cascades(self) -> list[str]:
        return [name for (name,) in self.link.rows(_CASCADES, [self.name.schema, self.name.table])]


def _prefix(key: Column, count: int) -> str:
    if not key.base.endswith(("char", "text", "binary", "blob")):
        return ""
    declared = re.search(r"\((\d+)\)", key.declared)
    length = int(declared[1]) if declared else 63 if key.base.startswith("tiny") else 2**14
    return f"({min(length, _INDEX_CHARACTERS // count)})"
