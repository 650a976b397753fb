"""Postgres's tables and their types, from its catalog."""

from dataclasses import replace
from typing import Any

import pyarrow as pa

from skardi.columns import types
from skardi.databases.postgres.link import PostgresLink
from skardi.databases.tables import Column, Extent, ServerTable
from skardi.domain.specs import TableName

TEXTS = ("text", "varchar", "name", "bpchar", "citext", "uuid", "json", "jsonb", "enum")

_TYPES = {
    "int2": pa.int16(),
    "int4": pa.int32(),
    "int8": pa.int64(),
    "oid": pa.uint32(),
    "float4": pa.float32(),
    "float8": pa.float64(),
    "bool": pa.bool_(),
    "bytea": pa.binary(),
    "date": pa.date32(),
    "time": pa.time64("us"),
    "timestamp": pa.timestamp("us"),
    "timestamptz": pa.timestamp("us", "UTC"),
    "interval": pa.month_day_nano_interval(),
    **dict.fromkeys(TEXTS, pa.string()),
}
_BARE_NUMERICS = (pa.decimal128(38, 9), pa.decimal128(38, 20), pa.decimal256(76, 38))
_VISIBLE = """
    c.relkind IN ('r', 'p', 'v', 'm', 'f') AND n.nspname <> 'information_schema'
    AND n.nspname !~ '^pg_'
"""
_NAMES = f"""
    SELECT n.nspname, c.relname FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE {_VISIBLE} AND has_schema_privilege(n.oid, 'USAGE')
      AND has_any_column_privilege(c.oid, 'SELECT, INSERT, UPDATE')
    ORDER BY 1, 2
"""
# A domain is read as the type under it. `e` is an array's element, or else the type itself.
_COLUMNS = f"""
    SELECT a.attname, format_type(a.atttypid, a.atttypmod), e.oid <> t.oid,
           CASE WHEN e.typtype = 'e' THEN 'enum' WHEN e.typtype = 'b' THEN e.typname ELSE '' END,
           greatest(a.atttypmod, d.typtypmod), NOT (a.attnotnull OR d.typnotnull),
           a.atthasdef OR a.attidentity <> '' OR d.typdefault IS NOT NULL, a.attgenerated <> '',
           a.attcollation NOT IN (SELECT oid FROM pg_collation WHERE NOT collisdeterministic),
           a.attnum = ANY (k.indkey), has_column_privilege(c.oid, a.attnum, 'SELECT'),
           has_any_column_privilege(c.oid, 'UPDATE'), c.relkind::text, c.relrowsecurity
    FROM pg_class c
    JOIN pg_namespace n ON n.oid = c.relnamespace
    JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped
    JOIN pg_type d ON d.oid = a.atttypid
    JOIN pg_type t ON t.oid = CASE WHEN d.typtype = 'd' THEN d.typbasetype ELSE d.oid END
    JOIN pg_type e
      ON e.oid = CASE WHEN t.typinput = 'array_in'::regproc THEN t.typelem ELSE t.oid END
    LEFT JOIN LATERAL (
        SELECT (indkey::int2[])[0:indnkeyatts - 1] AS indkey FROM pg_index i
        WHERE indrelid = c.oid AND indisunique AND indimmediate AND indisvalid AND indpred IS NULL
          AND indexprs IS NULL AND NOT (c.relkind = 'r' AND c.relhassubclass) AND NOT EXISTS (
              SELECT FROM pg_attribute
              WHERE attrelid = c.oid AND attnum = ANY (i.indkey) AND NOT attnotnull)
        ORDER BY indisprimary DESC, indexrelid LIMIT 1
    ) k ON true
    WHERE n.nspname = %s AND c.relname = %s AND {_VISIBLE}
    ORDER BY a.attnum
"""
# The children of a plain table need have neither its indexes nor its NOT NULL.
_EXTENT = """
    WITH RECURSIVE root AS (
        SELECT c.* FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE n.nspname = %s AND c.relname = %s
    ), tree AS (
        SELECT oid FROM root UNION SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = oid
    )
    SELECT (SELECT sum(pg_table_size(oid))::int8 FROM tree), (
        SELECT attname FROM pg_index
        JOIN pg_attribute ON attrelid = indrelid AND attnum = indkey[0]
        WHERE indrelid = c.oid AND indisunique AND indisvalid AND indpred IS NULL AND attnotnull
          AND atttypid IN ('int2'::regtype, 'int4'::regtype, 'int8'::regtype)
          AND has_column_privilege(c.oid, attnum, 'SELECT')
          AND NOT (c.relkind = 'r' AND c.relhassubclass)
        ORDER BY indisprimary DESC, indexrelid LIMIT 1
    ), CASE
        WHEN EXISTS (SELECT FROM tree JOIN pg_class USING (oid) WHERE relkind = 'f')
            THEN 'has rows in a foreign table, which no snapshot covers'
        WHEN row_security_active(c.oid) THEN 'has row security, which could differ between tasks'
    END
    FROM root c
"""


def quote(name: str) -> str:
    return types.quote(name).replace("%", "%%")


def qualified(name: TableName) -> str:
    return f"{quote(name.schema)}.{quote(name.table)}"


def names(link: PostgresLink) -> list[TableName]:
    return [TableName(*row) for row in link.rows(_NAMES)]


def describe(link: PostgresLink, name: TableName, numeric_scale: int | None) -> ServerTable | None:
    rows = link.rows(_COLUMNS, [name.schema, name.table])
    if not rows:
        return None
    may_update, kind, has_row_security = rows[0][-3:]
    is_utf8 = link.raw.info.parameter_status("server_encoding") == "UTF8"
    columns = [_column(row, is_utf8) for row in rows]
    for index, column in enumerate(columns):
        if column.base == "numeric" and column.digits is None:
            may_sample = kind in "rp" and rows[index][10]
            chosen = _bare_numeric(link, name, column, numeric_scale, may_sample=may_sample)
            is_array = pa.types.is_list(column.type)
            columns[index] = replace(column, type=pa.list_(chosen) if is_array else chosen)
    return ServerTable(
        name,
        tuple(columns),
        key=tuple(row[0] for row in rows if row[9]),
        is_view=kind in "vm",
        cannot_commit="it is a foreign table" if kind == "f" else None,
        takes_bulk=not has_row_security,  # COPY refuses a table with policies.
        can_lock_rows=may_update and not has_row_security,  # FOR UPDATE counts as an UPDATE.
    )


def extent(link: PostgresLink, name: TableName) -> Extent:
    return Extent(*link.rows(_EXTENT, [name.schema, name.table])[0])


def _column(row: tuple[Any, ...], is_utf8: bool) -> Column:
    name, declared, is_array, base, modifier, is_nullable, has_default, is_generated, is_plain = (
        row[:9]
    )
    length = digits = None
    kind = _TYPES.get(base)
    if base == "numeric":
        kind, digits = _numeric(modifier)
    elif base == "vector" and not is_array:
        kind = pa.list_(pa.float32(), modifier)
    elif base in ("varchar", "bpchar") and modifier >= 0:
        length = modifier - 4
    elif base in ("time", "timestamp", "timestamptz", "interval") and modifier >= 0:
        digits = min(modifier & 0xFFFF, 6)
    if kind is None:
        kind, base = pa.string(), ""
    elif is_array:
        kind = pa.list_(kind)
    collation = "" if is_plain and is_utf8 else "folding" if is_utf8 else "foreign"
    return Column(
        name,
        kind,
        declared,
        base,
        is_nullable,
        has_default,
        is_generated,
        length,
        digits,
        (),
        collation,
    )


def _numeric(modifier: int) -> tuple[pa.DataType | None, int | None]:
    if modifier < 0:
        return _BARE_NUMERICS[0], None
    precision, scale = (modifier - 4) >> 16, (((modifier - 4) & 0x7FF) ^ 1024) - 1024
    if scale < 0 or max(precision, scale) > 76:
        return None, None
    return types.decimal(max(precision, scale), scale), scale


def _bare_numeric(
    link: PostgresLink, table: TableName, column: Column, scale: int | None, *, may_sample: bool
) -> pa.DataType:
    """It has no scale, and Arrow needs one. A small one leaves room for arithmetic."""
    if scale is not None:
        return types.decimal(38 if scale <= 20 else 76, scale)
    if not may_sample:
        return _BARE_NUMERICS[1]  # A quotient or an average has 16 to 20 decimals.
    name = quote(column.name)
    [(whole, decimals)] = link.rows(
        "SELECT max(length(trunc(abs(v))::text)), max(min_scale(v)) FROM ("
        f"SELECT {f'unnest({name})' if pa.types.is_list(column.type) else name} AS v "
        f"FROM {quote(table.schema)}.{quote(table.table)} "
        "LIMIT 1000) s"
    )
    fitting = (
        k
        for k in _BARE_NUMERICS
        if k.scale >= (decimals or 0) and k.precision - k.scale >= (whole or 0)
    )
    return next(fitting, _BARE_NUMERICS[-1])
