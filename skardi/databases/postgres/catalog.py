"""Postgres's tables and their types, from its catalog."""

from dataclasses import replace
from typing import NamedTuple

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
# Since Postgres 18, a NOT NULL that is NOT VALID sets `attnotnull` over rows that are NULL.
_NEVER_NULL = """(attnotnull AND NOT EXISTS (
    SELECT FROM pg_constraint
    WHERE conrelid = attrelid AND contype = 'n' AND NOT convalidated AND attnum = ANY (conkey)))
"""
_BASE = "CASE WHEN e.typtype = 'e' THEN 'enum' WHEN e.typtype = 'b' THEN e.typname ELSE '' END"
# A domain is read as the type under it. `e` is an array's element, or else the type itself.
_TYPE_JOINS = """
    JOIN pg_type t ON t.oid = CASE WHEN d.typtype = 'd' THEN d.typbasetype ELSE d.oid END
    JOIN pg_type e
      ON e.oid = CASE WHEN t.typinput = 'array_in'::regproc THEN t.typelem ELSE t.oid END
"""
_COLUMNS = f"""
    SELECT a.attname, format_type(a.atttypid, a.atttypmod), e.oid <> t.oid, {_BASE},
           greatest(a.atttypmod, d.typtypmod), CASE WHEN e.typtype = 'd' THEN e.oid END,
           NOT (a.attnotnull OR d.typnotnull),
           a.atthasdef OR a.attidentity <> '' OR d.typdefault IS NOT NULL, a.attgenerated <> '',
           a.attidentity = 'a',
           a.attcollation NOT IN (SELECT oid FROM pg_collation WHERE NOT collisdeterministic),
           CASE WHEN d.typtype = 'e' THEN ARRAY(
               SELECT enumlabel::text FROM pg_enum WHERE enumtypid = d.oid ORDER BY enumsortorder)
           END,
           a.attnum = ANY (k.indkey), has_column_privilege(c.oid, a.attnum, 'SELECT'),
           has_any_column_privilege(c.oid, 'UPDATE'),
           has_table_privilege(c.oid, 'INSERT, UPDATE, DELETE, TRUNCATE'), c.relkind::text,
           c.relrowsecurity, c.relhassubclass, c.relhasrules
    FROM pg_class c
    JOIN pg_namespace n ON n.oid = c.relnamespace
    JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped
    JOIN pg_type d ON d.oid = a.atttypid {_TYPE_JOINS}
    LEFT JOIN LATERAL (
        SELECT (indkey::int2[])[0:indnkeyatts - 1] AS indkey FROM pg_index i
        WHERE indrelid = c.oid AND indisunique AND indimmediate AND indisvalid AND indpred IS NULL
          AND indexprs IS NULL AND NOT (c.relkind = 'r' AND c.relhassubclass) AND NOT EXISTS (
              SELECT FROM pg_attribute
              WHERE attrelid = c.oid AND attnum = ANY (i.indkey) AND NOT {_NEVER_NULL})
        ORDER BY indisprimary DESC, indexrelid LIMIT 1
    ) k ON true
    WHERE n.nspname = %s AND c.relname = %s AND {_VISIBLE}
    ORDER BY a.attnum
"""
_UNDER_DOMAIN = f"""
    SELECT e.oid <> t.oid, {_BASE}, d.typtypmod, CASE WHEN e.typtype = 'd' THEN e.oid END
    FROM pg_type d {_TYPE_JOINS} WHERE d.oid = %s::oid
"""
TREE = """
    WITH RECURSIVE root AS (
        SELECT c.* FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE n.nspname = %s AND c.relname = %s
    ), tree AS (
        SELECT oid FROM root UNION SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = oid
    )
"""
"""A table, by its schema and name, as `root`; and with its descendants at any depth, as `tree`."""
IN_TREE = "ANY (ARRAY(TABLE tree))"  # Unlike a join, this never scans a whole catalog.
_FOREIGN_CHILD = f"""{TREE}
    SELECT relname, relispartition FROM pg_class WHERE oid = {IN_TREE} AND relkind = 'f'
    ORDER BY oid LIMIT 1
"""
_RULES = """
    SELECT rulename FROM pg_rewrite JOIN pg_class c ON c.oid = ev_class
    JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE n.nspname = %s AND c.relname = %s AND ev_type::text = %s AND ev_enabled <> 'D' ORDER BY 1
"""
_RULE_EVENTS = {"UPDATE": "2", "INSERT": "3"}
# The children of a plain table need have neither its indexes nor its NOT NULL.
_EXTENT = f"""{TREE}
    SELECT (SELECT sum(pg_table_size(oid))::int8 FROM tree), (
        SELECT attname FROM pg_index
        JOIN pg_attribute ON attrelid = indrelid AND attnum = indkey[0]
        WHERE indrelid = c.oid AND indisunique AND indisvalid AND indpred IS NULL AND {_NEVER_NULL}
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
# A login with no right to the sequence cannot see how far it is. It is then taken to be unused.
_SEQUENCE = """
    SELECT seqrelid::regclass::text, seqincrement, coalesce(
        CASE WHEN has_sequence_privilege(seqrelid, 'SELECT, USAGE')
            THEN pg_sequence_last_value(seqrelid)::numeric + seqincrement END, seqstart)
    FROM pg_sequence WHERE seqrelid = pg_get_serial_sequence(%s, %s)::regclass
"""


class _Attribute(NamedTuple):
    """One row of `_COLUMNS`: a column, and then what is true of its whole table."""

    name: str
    declared: str
    is_array: bool
    base: str
    modifier: int
    inner_domain: int | None
    """The domain that is left under its own domain or array, if one is."""
    is_nullable: bool
    has_default: bool
    is_generated: bool
    is_always_identity: bool
    has_plain_collation: bool
    labels: list[str] | None
    is_key: bool | None
    may_select: bool
    may_update: bool
    may_lock_table: bool
    relkind: str
    has_row_security: bool
    has_children: bool
    has_rules: bool


class SequenceState(NamedTuple):
    name: str
    step: int
    next_value: int


def quote(name: str) -> str:
    return types.quote(name).replace("%", "%%")


def qualified(name: TableName) -> str:
    return f"{quote(name.schema)}.{quote(name.table)}"


def names(link: PostgresLink) -> list[TableName]:
    return [TableName(*row) for row in link.rows(_NAMES)]


def describe(link: PostgresLink, name: TableName, numeric_scale: int | None) -> ServerTable | None:
    rows = [_Attribute(*row) for row in link.rows(_COLUMNS, [name.schema, name.table])]
    if not rows:
        return None
    table = rows[0]
    is_utf8 = link.raw.info.parameter_status("server_encoding") == "UTF8"
    columns = [_column(link, row, is_utf8) for row in rows]
    for index, column in enumerate(columns):
        if column.base == "numeric" and column.digits is None:
            may_sample = table.relkind in "rp" and rows[index].may_select
            chosen = _bare_numeric(link, name, column, numeric_scale, may_sample=may_sample)
            is_array = pa.types.is_list(column.type)
            columns[index] = replace(column, type=pa.list_(chosen) if is_array else chosen)
    is_view = table.relkind in "vm"
    has_insert_rule = table.has_rules and not is_view and bool(rules(link, name, "INSERT"))
    cannot_commit = "it is a foreign table" if table.relkind == "f" else None
    child, is_partition = foreign_child(link, name) if table.has_children else (None, False)
    if is_partition:
        cannot_commit = f"its partition '{child}' is a foreign table"
    return ServerTable(
        name,
        tuple(columns),
        key=tuple(row.name for row in rows if row.is_key),
        is_view=is_view,
        cannot_commit=cannot_commit,
        # COPY refuses a table with policies, and skips rules.
        takes_bulk=not (table.has_row_security or has_insert_rule),
        # FOR UPDATE counts as an UPDATE.
        can_lock_rows=table.may_update and not table.has_row_security,
        may_lock_table=table.may_lock_table,
        may_select=any(row.may_select for row in rows),
        has_insert_rule=has_insert_rule,
        foreign_child=child,
    )


def foreign_child(link: PostgresLink, name: TableName) -> tuple[str | None, bool]:
    """Return a foreign table among the table's descendants, and whether it is a partition."""
    found = link.rows(_FOREIGN_CHILD, [name.schema, name.table])
    return (found[0][0], found[0][1]) if found else (None, False)


def rules(link: PostgresLink, name: TableName, verb: str) -> list[str]:
    return [rule for (rule,) in link.rows(_RULES, [name.schema, name.table, _RULE_EVENTS[verb]])]


def sequence(link: PostgresLink, name: TableName, column: str) -> SequenceState | None:
    """Return the sequence of a serial or identity column."""
    found = link.rows(_SEQUENCE, [qualified(name) % (), column])
    return SequenceState(found[0][0], found[0][1], int(found[0][2])) if found else None


def extent(link: PostgresLink, name: TableName) -> Extent:
    return Extent(*link.rows(_EXTENT, [name.schema, name.table])[0])


def _column(link: PostgresLink, row: _Attribute, is_utf8: bool) -> Column:
    is_array, base, modifier, domain = row.is_array, row.base, row.modifier, row.inner_domain
    while domain is not None:
        [(holds_array, base, own_modifier, domain)] = link.rows(_UNDER_DOMAIN, [domain])
        if is_array and holds_array:  # An array of arrays is read as its text.
            base, domain = "", None
        is_array, modifier = is_array or holds_array, max(modifier, own_modifier)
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
    is_plain = row.has_plain_collation
    collation = "" if is_plain and is_utf8 else "folding" if is_utf8 else "foreign"
    column = Column(
        row.name,
        kind,
        row.declared,
        base,
        row.is_nullable,
        row.has_default,
        row.is_generated,
        length,
        digits,
        tuple(row.labels or ()),
        collation,
        is_always_identity=row.is_always_identity,
    )
    if row.inner_domain is None:
        return column
    # An array of a domain, and a domain over a domain, are read and written as their text.
    return replace(column, type=pa.string(), base="", length=None, digits=None, underlying=column)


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
        f"FROM {qualified(table)} LIMIT 1000) s"
    )
    fitting = (
        k
        for k in _BARE_NUMERICS
        if k.scale >= (decimals or 0) and k.precision - k.scale >= (whole or 0)
    )
    return next(fitting, _BARE_NUMERICS[-1])
