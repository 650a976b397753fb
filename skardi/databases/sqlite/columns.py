"""What a SQLite table's columns are: by their declarations, else by a sample of their values."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import pyarrow as pa

from skardi.columns.types import quote
from skardi.databases.sqlite.drivers import Connection, SqliteError

LOOKS_NUMERIC = r"^\s*[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?\s*$"
"""Text that a column of numeric affinity turns into a number."""

_SAMPLE_ROWS = 1000
_STORED_AS = {"text": pa.string(), "blob": pa.binary(), "real": pa.float64(), "integer": pa.int64()}
_STAND_INS = {pa.bool_().id: pa.int64(), pa.date32().id: pa.string()}
_ISO_DATE = "[0-9][0-9][0-9][0-9]-[0-9][0-9]-[0-9][0-9]"


class Affinity(Enum):
    """What SQLite converts a value to, if it can, when storing it in a column."""

    INTEGER = auto()
    TEXT = auto()
    NONE = auto()
    REAL = auto()
    NUMERIC = auto()

    @classmethod
    def of(cls, declared: str) -> "Affinity":
        rules = (
            ("INT", cls.INTEGER),
            ("CHAR|CLOB|TEXT", cls.TEXT),
            ("BLOB|^$", cls.NONE),
            ("REAL|FLOA|DOUB", cls.REAL),
        )
        return next((kind for words, kind in rules if re.search(words, declared)), cls.NUMERIC)


@dataclass(frozen=True, slots=True)
class Column:
    name: str
    declared: str
    """In upper case."""
    type: pa.DataType
    is_coerced: bool
    """Whether SQLite itself keeps numbers out of this text column, or integers out of this real."""
    is_required: bool
    is_generated: bool
    is_open: bool
    """Whether neither its declaration nor any value has given it a type yet."""

    @property
    def affinity(self) -> Affinity:
        return Affinity.of(self.declared)

    @property
    def stored_as(self) -> pa.DataType:
        return _STAND_INS.get(self.type.id, self.type)

    def misfit(self) -> str:
        """SQL that is true of a value that the column's type does not hold exactly."""
        name = quote(self.name)
        if self.stored_as == pa.float64():
            return f"(typeof({name}) IN ('text', 'blob') OR +{name} <> CAST({name} AS REAL))"
        storage = next(word for word, kind in _STORED_AS.items() if kind == self.stored_as)
        odd = {
            pa.bool_(): f" OR {name} NOT IN (0, 1)",
            pa.date32(): f" OR date({name}, '+0 days') IS NOT {name}",
        }
        return f"(typeof({name}) NOT IN ('{storage}', 'null'){odd.get(self.type, '')})"


@dataclass(frozen=True)
class TableInfo:
    name: str
    is_view: bool
    definition: str
    indexes: tuple[str, ...]
    columns: tuple[Column, ...]
    key: tuple[str, ...]
    """Columns that tell its rows apart, if any do."""
    is_utf8: bool
    """Whether SQLite's order of texts, which is that of their bytes, is DataFusion's."""
    is_provisional: bool
    """Whether a column's type awaits its first value."""

    @cached_property
    def schema(self) -> pa.Schema:
        return pa.schema((column.name, column.type) for column in self.columns)

    @property
    def is_ordinary(self) -> bool:
        return _is_ordinary(self.definition)

    @cached_property
    def is_declared(self) -> bool:
        """Whether its own definition settles every type."""
        return not self.is_view and all(_declared_type(c.declared)[1] for c in self.columns)

    def is_like(self, definition: str, declarations: Mapping[str, str]) -> bool:
        own = {column.name: column.declared for column in self.columns}
        return (self.definition, own) == (definition, declarations) and not self.is_provisional

    def column(self, name: str) -> Column:
        return self._by_name[name]

    @cached_property
    def _by_name(self) -> dict[str, Column]:
        return {column.name: column for column in self.columns}


def describe(connection: Connection, name: str, known: TableInfo | None = None) -> TableInfo | None:
    found = connection.rows(
        "SELECT name, type, sql FROM sqlite_master WHERE tbl_name = ? COLLATE NOCASE "
        "AND type <> 'trigger' AND sql IS NOT NULL ORDER BY type = 'index', name",
        [name],
    )
    if not found:
        return None
    name, kind, definition = found[0]
    indexes = tuple(row[2] for row in found[1:])
    if known and known.is_declared and (known.definition, known.indexes) == (definition, indexes):
        return known
    rows = connection.rows(
        'SELECT name, upper(type), "notnull" AND dflt_value IS NULL, pk, hidden '
        "FROM pragma_table_xinfo(?) WHERE hidden <> 1",
        [name],
    )
    is_ordinary = _is_ordinary(definition)
    has_one_key = sum(row[3] > 0 for row in rows) == 1
    declarations = {row[0]: "" if row[1] == "ANY" else row[1] for row in rows}
    suggested = {c: _declared_type(d) for c, d in declarations.items()}
    loose = {column: likely for column, (likely, is_settled) in suggested.items() if not is_settled}
    # Since 3.41, SQLite declares NUM for some expressions over a column of dates, which is text.
    numeric = {c: pa.float64() for c, d in declarations.items() if kind == "view" and d == "NUM"}
    # A view can take long to give its first rows, so its types are kept while it stays the same.
    if known and known.is_view and known.is_like(definition, declarations):
        sampled = dict(zip(known.schema.names, known.schema.types, strict=True))
    else:
        sampled = _sampled_types(connection, name, loose | numeric, searches=kind != "view")
        sampled |= {c: pa.float64() for c in numeric if sampled.get(c) != pa.string()}
    columns, is_provisional = [], not sampled.keys() >= loose.keys()
    for column, _, not_null, key, hidden in rows:
        declared, arrow_type = declarations[column], sampled.get(column, suggested[column][0])
        is_rowid = bool(key) and has_one_key and has_rowid(definition) and declared == "INTEGER"
        is_coerced = is_ordinary and Affinity.of(declared) in (Affinity.TEXT, Affinity.REAL)
        is_required = bool(not_null) and not is_rowid and not hidden
        columns.append(
            Column(
                column,
                declared,
                arrow_type,
                is_coerced,
                is_required,
                bool(hidden),
                column in loose and column not in sampled,
            )
        )
    primary = tuple(row[0] for row in rows if row[3])
    key = primary or _unique_key(connection, name, {c.name for c in columns if c.is_required})
    is_utf8 = connection.rows("PRAGMA encoding") == [("UTF-8",)]
    return TableInfo(
        name, kind == "view", definition, indexes, tuple(columns), key, is_utf8, is_provisional
    )


def has_columns(connection: Connection, table: str, names: Iterable[str]) -> bool:
    """Say whether a table has the columns now. SQLite takes an unknown "name" for a string."""
    qualified = ", ".join(f"t.{quote(name)}" for name in dict.fromkeys(names))
    try:
        connection.rows(f"SELECT {qualified} FROM {quote(table)} t LIMIT 0")
    except SqliteError as error:
        if "no such column" not in str(error):
            raise
        return False
    return True


def _is_ordinary(definition: str) -> bool:
    """Neither a view nor a virtual table. SQLite keeps the first words in this one form."""
    return definition.startswith("CREATE TABLE")


def has_rowid(definition: str) -> bool:
    return not re.search(r"\)[^)]*WITHOUT\s+ROWID[^)]*$", definition, re.IGNORECASE)


def _unique_key(connection: Connection, table: str, never_null: set[str]) -> tuple[str, ...]:
    indexes = 'SELECT name FROM pragma_index_list(?) WHERE "unique" AND NOT partial ORDER BY name'
    for (index,) in connection.rows(indexes, [table]):
        key = tuple(
            row[0] for row in connection.rows("SELECT name FROM pragma_index_info(?)", [index])
        )
        if never_null.issuperset(key):
            return key
    return ()


def _declared_type(declared: str) -> tuple[pa.DataType, bool]:
    """The type that a declaration suggests, and whether it is beyond doubt."""
    match Affinity.of(declared):
        case Affinity.INTEGER:
            return pa.int64(), True
        case Affinity.TEXT:
            return pa.string(), True
        case Affinity.REAL:
            return pa.float64(), True
    if declared.startswith(("NUM", "DEC")):
        return pa.float64(), True
    likely = {"BLOB": pa.binary(), "BOOL": pa.bool_(), "BOOLEAN": pa.bool_(), "DATE": pa.date32()}
    return likely.get(declared, pa.string()), False


def _sampled_types(
    connection: Connection, table: str, likely: Mapping[str, pa.DataType], *, searches: bool
) -> dict[str, pa.DataType]:
    """By the first rows. If it `searches`, a column with no value in them is looked at further."""
    sampled = _sample(connection, table, likely, "")
    for column in likely.keys() - sampled.keys() if searches else ():
        sampled |= _sample(
            connection, table, {column: likely[column]}, f"WHERE {quote(column)} IS NOT NULL"
        )
    return sampled


def _sample(
    connection: Connection, table: str, likely: Mapping[str, pa.DataType], where: str
) -> dict[str, pa.DataType]:
    if not likely:
        return {}
    looks = (
        f"ifnull(group_concat(DISTINCT CASE "
        f"WHEN typeof({c}) = 'integer' AND {c} IN (0, 1) THEN 'bit' "
        f"WHEN typeof({c}) = 'text' AND {c} GLOB '{_ISO_DATE}' THEN 'date' "
        f"ELSE nullif(typeof({c}), 'null') END), '')"
        for c in map(quote, likely)
    )
    rows = (
        f"SELECT {', '.join(map(quote, likely))} FROM {quote(table)} {where} LIMIT {_SAMPLE_ROWS}"
    )
    [found] = connection.rows(f"SELECT {', '.join(looks)} FROM ({rows})")
    pairs = zip(likely, found, strict=True)
    return {c: _type_of(set(words.split(",")), likely[c]) for c, words in pairs if words}


def _type_of(looks: set[str], likely: pa.DataType) -> pa.DataType:
    if (looks, likely) in (({"bit"}, pa.bool_()), ({"date"}, pa.date32())):
        return likely
    storage = {{"bit": "integer", "date": "text"}.get(look, look) for look in looks}
    return next(kind for word, kind in _STORED_AS.items() if word in storage)
