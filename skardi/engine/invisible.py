"""Keep a table's invisible columns out of `*`, as MySQL does.

DataFusion has no such columns, so a query gets the table without them. If the query names one,
that column has to stay, and each `*` that would take it gets an EXCEPT clause.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import lru_cache

import pyarrow as pa
import sqlglot
from sqlglot import exp
from sqlglot.errors import SqlglotError
from sqlglot.optimizer.normalize_identifiers import normalize_identifiers
from sqlglot.optimizer.scope import Scope, traverse_scope

from skardi.columns.invisible import invisible_names
from skardi.columns.types import quote
from skardi.engine.catalog import Reference
from skardi.engine.template import Dialect, refusal
from skardi.sources.protocol import Table

_Columns = tuple[tuple[str, ...], tuple[str, ...]]
"""The names of a table's visible columns, and of its invisible ones."""


def without_unnamed(table: Table, sql: str) -> Table:
    """Return the table without the invisible columns whose names do not occur in the query."""
    unnamed = [
        name
        for name in invisible_names(table.schema)
        if not re.search(rf"(?i)(?<!\w){re.escape(quote(name)[1:-1])}(?!\w)", sql)
    ]
    if not unnamed:
        return table
    return replace(table, schema=pa.schema(f for f in table.schema if f.name not in unnamed))


def hide_from_stars(sql: str, schemas: Mapping[Reference, pa.Schema]) -> str:
    """Return the statement with the invisible columns of these tables excluded from each `*`."""
    if not any(map(invisible_names, schemas.values())):
        return sql
    return _rewrite(sql, tuple((name, _columns(schema)) for name, schema in schemas.items()))


def _columns(schema: pa.Schema) -> _Columns:
    invisible = invisible_names(schema)
    return tuple(name for name in schema.names if name not in invisible), invisible


@lru_cache(maxsize=256)
def _rewrite(sql: str, tables: tuple[tuple[Reference, _Columns], ...]) -> str:
    try:
        tree = normalize_identifiers(sqlglot.parse_one(sql, dialect=Dialect), dialect=Dialect)
        edits = [
            edit for scope in traverse_scope(tree) for edit in _edits(sql, scope, dict(tables))
        ]
    except SqlglotError:
        return sql  # The syntax is DataFusion's own, or DataFusion will report the mistake.
    for position, text in sorted(set(edits), reverse=True):
        sql = sql[:position] + text + sql[position:]
    return sql


def _edits(
    sql: str, scope: Scope, tables: Mapping[Reference, _Columns]
) -> Iterator[tuple[int, str]]:
    """Yield the text to insert into one SELECT, with its position."""
    if not isinstance(select := scope.expression, exp.Select):
        return
    sources: dict[str, _Columns] = {}
    for alias, (node, source) in scope.selected_sources.items():
        if renamed := node.alias_column_names:
            sources[alias] = tuple(renamed), ()
        elif isinstance(source, exp.Table):
            sources[alias] = tables.get(tuple(part.name for part in source.parts), ((), ()))
        elif isinstance(source.expression, exp.Query):
            sources[alias] = tuple(source.expression.named_selects), ()
    invisible = [name for _, names in sources.values() for name in names]
    every_name = [name for columns in sources.values() for names in columns for name in names]
    shared = [name for name in invisible if every_name.count(name) > 1]
    if shared and any(join.method == "NATURAL" for join in select.args.get("joins") or ()):
        raise refusal(
            f"NATURAL JOIN would match on the invisible column '{shared[0]}'; list the columns to "
            "match with JOIN … USING"
        )
    for item in select.expressions:
        if isinstance(item, exp.Star):
            star, names = item, invisible
            if shared:  # EXCEPT takes no table's name.
                raise refusal(
                    f"* cannot leave out the invisible column '{shared[0]}', since two tables have "
                    "that name; give the tables aliases, and select a.*, b.*"
                )
        elif isinstance(item, exp.Column) and isinstance(item.this, exp.Star):
            star, names = item.this, list(sources.get(item.table, ((), ()))[1])
        else:
            continue
        yield from _exclude(sql, star, names)


def _exclude(sql: str, star: exp.Star, names: list[str]) -> Iterator[tuple[int, str]]:
    excluded = star.args.get("except_") or []
    missing = dict.fromkeys(name for name in names if name not in (c.name for c in excluded))
    if not (listed := ", ".join(map(quote, missing))):
        return
    if excluded:
        start, end = excluded[0].parts[0].meta["start"], excluded[-1].parts[-1].meta["end"]
        is_bare = "(" not in sql[star.meta["end"] : start]  # As in `* EXCLUDE a`.
        yield from (
            [(start, f"({listed}, "), (end + 1, ")")] if is_bare else [(start, f"{listed}, ")]
        )
    elif "end" in star.meta:
        yield star.meta["end"] + 1, f" EXCEPT ({listed}) "
