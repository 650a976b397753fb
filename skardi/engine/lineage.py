"""Following a column of a subquery, a CTE or a VALUES list to the places that use it.

Columns are matched by name, without the tables' schemas, so a namesake may be counted as a use.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

from sqlglot import exp


@dataclass(frozen=True, slots=True)
class Uses:
    nodes: list[exp.Expr] = field(default_factory=list)
    """The references to the column, or the subquery itself if that is an operand."""
    outputs: list[int | None] = field(default_factory=list)
    """Its positions in the statement's result. A position is None if a `*` hides it."""


def is_a_column(node: exp.Expr) -> bool:
    """Return whether the expression is an item of a SELECT or a cell of VALUES."""
    row = node.parent
    if isinstance(row, exp.Tuple):
        return isinstance(row.parent, exp.Values)
    return isinstance(row, exp.Select) and node.arg_key == "expressions"


def whole_column(node: exp.Expr) -> list[exp.Expr]:
    """Return the expression, or all that share its column of a VALUES list or a UNION."""
    if not is_a_column(node) or (row := node.parent) is None or (index := node.index) is None:
        return [node]
    if isinstance(row.parent, exp.Values):
        rows = row.parent.expressions
    else:
        branches = _whole_query(row).dfs(prune=lambda each: isinstance(each, exp.Select))
        rows = [
            each for each in branches if isinstance(each, exp.Select) and not _is_cte(each, row)
        ]
    return [each.expressions[index] for each in rows if index < len(each.expressions)]


def uses_of(cell: exp.Expr) -> Uses:
    """Return the uses of the column that this item of a SELECT, or cell of VALUES, belongs to."""
    uses, row, index = Uses(), cell.parent, cell.index or 0
    assert row is not None
    if isinstance(row.parent, exp.Values):
        _follow(row.parent, f"column{index + 1}", index, uses, set())
        return uses
    for key in ("group", "having", "qualify", "order"):
        if cell.alias and (clause := row.args.get(key)):
            uses.nodes.extend(_references(clause, cell.alias, ""))
    is_after_star = any(item.is_star for item in row.expressions[:index])
    name = (cell if is_after_star else whole_column(cell)[0]).output_name
    _follow(row, name, None if is_after_star else index, uses, set())
    return uses


def _follow(query: exp.Expr, name: str, index: int | None, uses: Uses, seen: set[int]) -> None:
    query = _whole_query(query)
    if id(query) in seen:
        return
    if query.parent is None:
        uses.outputs.append(index)
        return
    sources = [query]
    if isinstance(cte := query.parent, exp.CTE):
        name = _renamed(cte, name, index)
        tables = query.root().find_all(exp.Table)
        sources = [each for each in tables if not each.db and _is_same(each.name, cte.alias)]
    for source in sources:
        reader = source.parent_select
        if reader is None or not isinstance(source.parent, exp.From | exp.Join):
            uses.nodes.append(source)
            continue
        known_as, table = _renamed(source, name, index), source.alias_or_name
        inside = {id(each) for each in query.find_all(exp.Column)}
        if query.parent.parent and query.parent.parent.args.get("recursive"):
            inside = set()
        uses.nodes.extend(e for e in _references(reader, known_as, table) if id(e) not in inside)
        for star in (item for item in reader.expressions if item.is_star):
            if isinstance(star, exp.Star) or _is_same(star.text("table"), table):
                is_alone = len(reader.expressions) == 1 and not reader.args.get("joins")
                position = index if is_alone and not any(star.args.values()) else None
                _follow(reader, known_as, position, uses, seen | {id(query)})


def _whole_query(query: exp.Expr) -> exp.Expr:
    """Return the query with its parentheses, and with the other branches of its UNION."""
    while isinstance(query.parent, exp.SetOperation | exp.Subquery):
        query = query.parent
    return query


def _is_cte(select: exp.Expr, branch: exp.Expr) -> bool:
    """Return whether the SELECT is in the WITH of a UNION, and so is none of its branches."""
    return _whole_query(select) is not _whole_query(branch)


def _references(scope: exp.Expr, name: str, table: str) -> Iterator[exp.Expr]:
    for column in scope.find_all(exp.Column):
        if _is_same(column.name, name) and (not column.table or _is_same(column.table, table)):
            yield column


def _renamed(table: exp.Expr, name: str, index: int | None) -> str:
    names = table.alias_column_names
    return names[index] if index is not None and index < len(names) else name


def _is_same(name: str, other: str) -> bool:
    return name.lower() == other.lower()
