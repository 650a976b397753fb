"""Finding out whether SQLite itself computes values when a table is read or written.

Versions of SQLite compute differently. For example, 3.40 writes 0.1 + 0.2 as '0.3', and 3.53 as
'0.30000000000000004'. A server has Python's SQLite and its workers have ADBC's, so the server
leaves such statements to a worker, and runs only those that move stored values.
"""

import re
from contextlib import closing
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import count
from typing import Any

from skardi.columns.types import quote
from skardi.databases.sqlite.columns import Affinity, TableInfo
from skardi.databases.sqlite.drivers import (
    ColumnarConnection,
    Connection,
    SqliteError,
    StandardConnection,
)

# These are opcodes of SQLite's virtual machine. `VFilter` runs a module, such as json_each, and
# `OpenDup` marks a window function.
_CALLS = re.compile("Function0?|PureFunc0?|AggStep[01]?")
_CONVERSIONS = {"Cast", "Concat"}
_ARITHMETIC = {"Add", "Subtract", "Multiply", "Divide", "Remainder"}
_TEXT_LITERALS = {"String", "String8", "Blob"}

_NUMERAL = re.compile(r"(?<![\w.])(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_SAME_EVERYWHERE = {"count", "min", "max", "current_date", "current_time", "current_timestamp"}
_GENERATED = re.compile(r"\bAS\s*\(", re.IGNORECASE)
_HAS_TRIGGERS = """
    SELECT 1 FROM sqlite_master WHERE type = 'trigger' AND (tbl_name = ?1 COLLATE NOCASE OR EXISTS (
        SELECT 1 FROM sqlite_master m, pragma_foreign_key_list(m.name) k
        WHERE m.type = 'table' AND k."table" = ?1 COLLATE NOCASE
          AND (k.on_delete <> 'NO ACTION' OR k.on_update <> 'NO ACTION')))
"""

_serial_numbers = count()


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
    computes = insert.converts() or insert.opcodes & _ARITHMETIC or is_generated
    if not (computes or connection.rows(_HAS_TRIGGERS, [table.name])):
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
    steps = _explained(connection, f"QUERY PLAN SELECT * FROM {name}")
    if may_convert or any(step[-1].startswith(("COMPOUND", "MERGE")) for step in steps):
        return frozenset(names)
    # Newer versions give a column with a COLLATE clause a declared type, and older ones do not.
    collated = "SELECT 1 FROM sqlite_master WHERE type = 'view' AND sql LIKE '%COLLATE%'"
    if not all(column.declared for column in view.columns) and connection.rows(collated):
        return frozenset(names)
    if not whole.may_read_differently():
        return frozenset()
    programs = {each: _Program(connection, f"SELECT {quote(each)} FROM {name}") for each in names}
    return frozenset(each for each in names if programs[each].may_read_differently())


def _explained(connection: Connection, sql: str) -> list[tuple[Any, ...]]:
    # Python keeps compiled statements by their text, and SQLite compiles no EXPLAIN again after a
    # change of the schema. A comment that is new each time avoids an outdated program.
    return connection.rows(f"EXPLAIN {sql} /* {next(_serial_numbers)} */")


class _Program:
    """The opcodes and the functions of one statement, with those of the triggers that it fires."""

    def __init__(self, connection: Connection, sql: str) -> None:
        try:
            steps, self._is_unknown = _explained(connection, sql), False
        except SqliteError:  # It may call a function that only the worker's SQLite has.
            steps, self._is_unknown = [], True
        self._connection, self._steps = connection, steps
        self.opcodes = {opcode for _, opcode, *_ in steps}
        calls = (step[5] for step in steps if _CALLS.fullmatch(step[1]))
        self._functions = {call.partition("(")[0].lower() for call in calls} - _SAME_EVERYWHERE

    def converts(self) -> bool:
        """Say whether it calls a function, casts, or has a literal on which the versions differ."""
        if self._is_unknown or self._functions or self.opcodes & _CONVERSIONS:
            return True
        return "Real" in self.opcodes and not _has_same_numbers(schema_text(self._connection))

    def may_read_differently(self) -> bool:
        """Arithmetic on numbers is the same in every version, but the parsing of text is not."""
        if self.converts() or self.opcodes & {"VFilter", "OpenDup"}:
            return True
        return bool(self.opcodes & _ARITHMETIC) and self._may_meet_text()

    def _may_meet_text(self) -> bool:
        opened = {(s[2], s[3]) for s in self._steps if s[1] in ("OpenRead", "ReopenIdx")}
        read = {(s[2], s[3]) for s in self._steps if s[1] == "Column"}
        for cursor, root_page in opened:
            numeric = _numeric_places(self._connection, root_page)
            if any(used == cursor and place not in numeric for used, place in read):
                return True
        return bool(self.opcodes & _TEXT_LITERALS)

    @property
    def runs_in_a_worker(self) -> bool:
        """False if it calls a function that only Python's SQLite has, such as `soundex`."""
        return not (self._functions and self._functions & _functions_that_workers_lack())


def _numeric_places(connection: Connection, root_page: int) -> set[int]:
    """Return the places of the numeric columns in the records of one table or index."""
    owners = "SELECT name, tbl_name FROM sqlite_master WHERE rootpage = ?"
    for name, table in connection.rows(owners, [root_page]):
        columns = connection.rows("SELECT upper(type), hidden FROM pragma_table_xinfo(?)", [table])
        if any(hidden for _, hidden in columns):  # A virtual column takes no place in a record.
            break
        is_numeric = [
            kind != "ANY" and Affinity.of(kind) not in (Affinity.TEXT, Affinity.NONE)
            for kind, _ in columns
        ]
        # An index, or a table without a rowid, has an order of its own.
        order = connection.rows("SELECT cid FROM pragma_index_xinfo(?) ORDER BY seqno", [name])
        numbers = [number for (number,) in order] or range(len(columns))
        return {place for place, n in enumerate(numbers) if n >= 0 and is_numeric[n]}
    return set()


@lru_cache(maxsize=16)
def _has_same_numbers(schema: str) -> bool:
    """Say whether both libraries read and print each numeral of the schema in the same way."""
    numerals = sorted(set(_NUMERAL.findall(schema)))
    readings = []
    for driver in (StandardConnection, ColumnarConnection):
        with closing(driver(":memory:")) as connection:
            readings.append([connection.rows(f"SELECT {n}, {n} || ''") for n in numerals])
    return readings[0] == readings[1]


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
