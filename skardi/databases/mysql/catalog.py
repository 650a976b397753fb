"""MySQL's tables and their types, from its information schema."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pyarrow as pa

from skardi.columns.invisible import marked_invisible
from skardi.columns.types import decimal
from skardi.databases.mysql.link import MysqlLink
from skardi.databases.tables import Column, Extent, ServerTable
from skardi.domain.specs import TableName

TEXTS = ("char", "varchar", "tinytext", "text", "mediumtext", "longtext", "enum", "set", "json")
DATES = ("date", "datetime", "timestamp")

_BITS = {"tinyint": 8, "smallint": 16, "mediumint": 32, "int": 32, "bigint": 64}
_TYPES = {
    "float": pa.float32(),
    "double": pa.float64(),
    "year": pa.int16(),
    "bit": pa.uint64(),
    "date": pa.date32(),
    "datetime": pa.timestamp("us"),
    "timestamp": pa.timestamp("us", "UTC"),
    "time": pa.duration("us"),
    **dict.fromkeys(TEXTS, pa.string()),
    **dict.fromkeys(
        ("binary", "varbinary", "tinyblob", "blob", "mediumblob", "longblob"), pa.binary()
    ),
}
_ESCAPES = {"\\0": "\0", "\\n": "\n", "\\r": "\r"}
_HERE = "table_schema = %s AND table_name = %s"
_TABLE = f"""
    SELECT table_schema, table_name, table_type, t.engine,
           (SELECT transactions FROM information_schema.engines e WHERE e.engine = t.engine)
    FROM information_schema.tables t WHERE {_HERE}
"""
# A unique index on required columns shows as PRI where there is no primary key.
_COLUMNS = f"""
    SELECT column_name, column_type, data_type, is_nullable, column_default, extra,
           character_maximum_length, numeric_precision, numeric_scale, datetime_precision,
           collation_name, column_key
    FROM information_schema.columns WHERE {_HERE} ORDER BY ordinal_position
"""
_LEADING = f"""
    SELECT column_name FROM information_schema.statistics
    WHERE {_HERE} AND seq_in_index = 1 AND non_unique = 0 AND index_type <> 'HASH'
    ORDER BY index_name <> 'PRIMARY', index_name
"""


@dataclass(frozen=True)
class MysqlTable(ServerTable):
    invisible: tuple[str, ...] = ()
    """The columns that `*` leaves out, such as the `my_row_id` that MySQL adds as a key."""

    @cached_property
    def schema(self) -> pa.Schema:
        fields = (pa.field(column.name, column.type) for column in self.columns)
        return pa.schema(marked_invisible(f) if f.name in self.invisible else f for f in fields)


def quote(name: str) -> str:
    return "`" + name.replace("`", "``").replace("%", "%%") + "`"


def names(link: MysqlLink, schemas: Sequence[str], hidden: Sequence[str]) -> list[TableName]:
    """Of those schemas, or with none of all that are not hidden."""
    test = "IN" if schemas else "NOT IN"
    rows = link.rows(
        "SELECT table_schema, table_name FROM information_schema.tables "
        f"WHERE table_schema {test} %s AND table_type <> 'SEQUENCE' ORDER BY 1, 2",
        [tuple(schemas or hidden)],
    )
    return [TableName(*row) for row in rows]


def describe(link: MysqlLink, name: TableName, *, has_booleans: bool) -> ServerTable | None:
    for schema, table, kind, engine, transactions in link.rows(_TABLE, [name.schema, name.table]):
        rows = [list(map(_text, row)) for row in link.rows(_COLUMNS, [schema, table])]
        if not rows:  # A view that cannot be opened has no columns, and reading it says why.
            link.rows(f"SELECT * FROM {quote(schema)}.{quote(table)} LIMIT 0")
            break
        is_view = kind == "VIEW"
        return MysqlTable(
            TableName(schema, table),
            tuple(_column(row, has_booleans) for row in rows),
            key=tuple(row[0] for row in rows if row[-1] == "PRI"),
            is_view=is_view,
            cannot_commit=None
            if transactions == "YES"
            else f"its engine, {engine}, has no transactions",
            invisible=tuple(row[0] for row in rows if "INVISIBLE" in row[5].upper()),
        )
    return None


def extent(link: MysqlLink, table: ServerTable) -> Extent:
    name = [table.name.schema, table.name.table]
    sizes = link.rows(f"SELECT data_length FROM information_schema.tables WHERE {_HERE}", name)
    whole = {each.name for each in table.columns if each.base in _BITS and not each.is_nullable}
    leading = (_text(column) for (column,) in link.rows(_LEADING, name))
    key = next((column for column in leading if column in whole), None)
    return Extent(sum(int(size or 0) for (size,) in sizes), key)


def _text(cell: Any) -> Any:
    """MySQL 8 gives some of its catalog as bytes."""
    return cell.decode(errors="replace") if isinstance(cell, bytes) else cell


def _unescaped(label: str) -> str:
    return re.sub(r"''|\\.", lambda escape: _ESCAPES.get(escape[0], escape[0][1]), label)


def _column(row: Sequence[Any], has_booleans: bool) -> Column:
    (
        name,
        declared,
        base,
        nullable,
        default,
        extra,
        length,
        precision,
        scale,
        second,
        collation,
        _,
    ) = row
    kind = _TYPES.get(base)
    passes_for_boolean = declared == "tinyint(1)" and has_booleans
    if declared == "bit(1)" or passes_for_boolean:
        kind = pa.bool_()
    elif base in _BITS:
        kind = pa.type_for_alias(f"{'u' if 'unsigned' in declared else ''}int{_BITS[base]}")
    elif base == "decimal":
        kind = decimal(precision, scale)
    elif vector := re.fullmatch(r"VECTOR\((\d+)\)", base):  # As SeekDB alone spells it.
        base, kind = "vector", pa.list_(pa.float32(), int(vector[1]))
    labels = re.findall(r"'((?:[^']|'')*)'", declared) if base in ("enum", "set") else ()
    return Column(
        name,
        kind or pa.string(),
        declared,
        base if kind else "",
        is_nullable=nullable == "YES",
        has_default=default is not None or "auto_increment" in extra,
        is_generated=bool(re.search("(VIRTUAL|STORED) GENERATED", extra.upper())),
        length=length if base in ("char", "varchar", "binary") else None,
        digits=scale if base in ("float", "double") else second,
        labels=tuple(map(_unescaped, labels)),
        collation=collation or "",
        is_automatic="auto_increment" in extra,
        only_passes_for_boolean=passes_for_boolean,
    )
