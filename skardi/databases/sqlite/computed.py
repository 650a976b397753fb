"""Finding out whether SQLite itself computes values when a table is read or written.

Versions of SQLite compute differently. For example, 3.40 writes 0.1 + 0.2 as '0.3', and 3.53 as
'0.30000000000000004'. A server has Python's SQLite and its workers have ADBC's, so the server
leaves such statements to a worker, and runs only those that move stored values.
"""

import re
from contextlib import closing
from dataclasses import dataclass
from functools import cache

from skardi.columns.types import quote
from skardi.databases.sqlite.columns import TableInfo
from skardi.databases.sqlite.drivers import (
    ColumnarConnection,
    Connection,
    SqliteError,
    StandardConnection,
)

# Opcodes of SQLite's virtual machine. Arithmetic counts because it parses text operands, and
# `Real` is a literal with a point. `VFilter` runs a module, such as json_each.
_CALLS = re.compile("Function0?|PureFunc0?|AggStep[01]?")
_CONVERSIONS = {"Cast", "Concat", "Real", "Add", "Subtract", "Multiply", "Divide", "Remainder"}
_SAME_EVERYWHERE = {"count", "min", "max", "current_date", "current_time", "current_timestamp"}
_GENERATED = re.compile(r"\bAS\s*\(", re.IGNORECASE)
_HAS_TRIGGERS = """
    SELECT 1 FROM sqlite_master WHERE type = 'trigger' AND (tbl_name = ?1 COLLATE NOCASE OR EXISTS (
        SELECT 1 FROM sqlite_master m, pragma_foreign_key_list(m.name) k
        WHERE m.type = 'table' AND k."table" = ?1 COLLATE NOCASE
          AND (k.on_delete <> 'NO ACTION' OR k.on_update <> 'NO ACTION')))
"""


@dataclass(frozen=True, slots=True)
class Computed:
    """What a server must leave to a worker, for one table."""

    columns: frozenset[str] = frozenset()
    """The columns whose reading makes SQLite compute."""
    on_write: bool = False

    @classmethod
    def everything(cls, table: TableInfo) -> "Computed":
        return cls(frozenset(table.schema.names), on_write=True)


def schema_text(connection: Connection) -> str:
    """Return all the file's definitions, which are all that `computed_in` depends on."""
    [(text,)] = connection.rows("SELECT ifnull(group_concat(sql, ';'), '') FROM sqlite_master")
    return str(text)


def computed_in(connection: Connection, table: TableInfo) -> Computed:
    """Look at the programs that SQLite compiles for the table. None of them is run."""
    if table.is_view:
        return Computed(_computed_by_view(connection, table))
    if not table.is_ordinary:
        return Computed()
    return Computed(_virtual_columns(connection, table), _computes_on_write(connection, table))


def _virtual_columns(connection: Connection, table: TableInfo) -> frozenset[str]:
    """Return the generated columns that are not stored."""
    found = connection.rows("SELECT name FROM pragma_table_xinfo(?) WHERE hidden = 2", [table.name])
    if found and _Program(connection, f"SELECT * FROM {quote(table.name)}").runs_in_a_worker:
        return frozenset(name for (name,) in found)
    return frozenset()


def _computes_on_write(connection: Connection, table: TableInfo) -> bool:
    name = quote(table.name)
    # An insert covers defaults, checks and indexes on expressions. An affinity can convert a value
    # with no opcode of its own, so any generated column counts, and any trigger that might fire.
    insert = _Program(connection, f"INSERT INTO {name} DEFAULT VALUES")
    is_generated = any(column.is_generated for column in table.columns)
    if not (insert.computes or is_generated or connection.rows(_HAS_TRIGGERS, [table.name])):
        return False
    settings = ", ".join(f"{quote(c.name)} = NULL" for c in table.columns if not c.is_generated)
    edits = (f"UPDATE {name} SET {settings}", f"DELETE FROM {name}")
    return insert.runs_in_a_worker and all(_Program(connection, e).runs_in_a_worker for e in edits)


def _computed_by_view(connection: Connection, view: TableInfo) -> frozenset[str]:
    name, names = quote(view.name), view.schema.names
    whole = _Program(connection, f"SELECT * FROM {name}")
    if not whole.runs_in_a_worker:
        return frozenset()
    # An affinity alone can turn a number into text: in a generated column, and in a UNION, where
    # the versions also disagree on which affinity applies.
    tables = connection.rows("SELECT sql FROM sqlite_master WHERE type = 'table'")
    may_convert = "Affinity" in whole.opcodes and any(_GENERATED.search(sql) for (sql,) in tables)
    steps = connection.rows(f"EXPLAIN QUERY PLAN SELECT * FROM {name}")
    if may_convert or any(step[-1].startswith(("COMPOUND", "MERGE")) for step in steps):
        return frozenset(names)
    if not (whole.computes or "VFilter" in whole.opcodes):
        return frozenset()
    programs = {each: _Program(connection, f"SELECT {quote(each)} FROM {name}") for each in names}
    return frozenset(n for n, p in programs.items() if p.computes or "VFilter" in p.opcodes)


class _Program:
    """The opcodes and the functions of one statement, with those of the triggers that it fires."""

    def __init__(self, connection: Connection, sql: str) -> None:
        try:
            steps, self._is_unknown = connection.rows(f"EXPLAIN {sql}"), False
        except SqliteError:  # It may call a function that only the worker's SQLite has.
            steps, self._is_unknown = [], True
        self.opcodes = {opcode for _, opcode, *_ in steps}
        calls = (step[5] for step in steps if _CALLS.fullmatch(step[1]))
        self._functions = {call.partition("(")[0].lower() for call in calls} - _SAME_EVERYWHERE

    @property
    def computes(self) -> bool:
        return bool(self._is_unknown or self._functions or self.opcodes & _CONVERSIONS)

    @property
    def runs_in_a_worker(self) -> bool:
        """False if it calls a function that only Python's SQLite has, such as `soundex`."""
        return not (self._functions and self._functions & _functions_that_workers_lack())


@cache
def _functions_that_workers_lack() -> frozenset[str]:
    """Ask both libraries. A database in memory has no file whose locks they could break."""
    names = []
    for driver in (StandardConnection, ColumnarConnection):
        with closing(driver(":memory:")) as connection:
            try:
                names.append(
                    {n for (n,) in connection.rows("SELECT name FROM pragma_function_list")}
                )
            except SqliteError:  # It was built without that list.
                return frozenset()
    return frozenset(names[0] - names[1])
