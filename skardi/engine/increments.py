"""What the text of an incremental job's query says about its watermark."""

from sqlglot import exp
from sqlglot.tokenizer_core import TokenType

from skardi.engine.distributive import CLOCKS, RANDOM
from skardi.engine.query import Query
from skardi.engine.template import SUPPLIED, WATERMARK, refusal

_CLOCK_NODES = (
    exp.CurrentDate,
    exp.CurrentTime,
    exp.CurrentTimestamp,
    exp.Localtime,
    exp.Localtimestamp,
)


def with_null_cursors(query: Query, cursor: str) -> str | None:
    """Its text, with `CURSOR >= ${watermark}` widened to the rows whose cursor is NULL, which
    that test would drop in silence. None if it has no such test.
    """
    template, tree = query.template, query.tree
    if tree is None:
        return None
    named = [each.this for each in tree.find_all(exp.Alias) if each.alias.lower() == cursor.lower()]
    nodes = {node.name: node for node in tree.find_all(exp.Placeholder)}
    sql = None
    for number, placeholder in reversed(list(enumerate(template.placeholders))):
        node = nodes.get(f"p{number}")
        test = node.parent if node and node.arg_key == "expression" else None
        if placeholder.name != WATERMARK or not isinstance(test, exp.GTE | exp.GT):
            continue
        if not isinstance(clause := _clause_of(test), exp.Where | exp.Having):
            continue
        others = (c for c in clause.find_all(exp.Column) if c == test.this and c is not test.this)
        if any(
            not isinstance(other.parent, exp.Is) and _is_required(other, test) for other in others
        ):
            return None  # Another test of the cursor would drop those rows again.
        left, text, end = test.this, sql or template.sql, placeholder.end
        is_column = isinstance(left, exp.Column)
        if is_column and (left.name.lower() == cursor.lower() or left in named):
            # In this form a database can still use its index.
            last = (
                max(n for n, each in enumerate(template.tokens) if each.end < placeholder.start) - 1
            )
            first = last
            while template.tokens[first - 1].token_type is TokenType.DOT:
                first -= 2
            start = template.tokens[first].start
            column = text[start : template.tokens[last].end + 1]
            sql = f"{text[:start]}({text[start:end]} OR {column} IS NULL){text[end:]}"
        elif left in named:
            sql = f"{text[:end]} IS NOT FALSE{text[end:]}"
    return sql


def _clause_of(test: exp.Expr) -> exp.Expr | None:
    while isinstance(test.parent, exp.Connector | exp.Paren):
        test = test.parent
    return test.parent


def _is_required(other: exp.Expr, test: exp.Expr) -> bool:
    """Whether an AND joins the two."""
    joint = other.parent
    while joint is not None and not any(node is test for node in joint.walk()):
        joint = joint.parent
    return isinstance(joint, exp.And)


def limit_of(query: Query, cursor: str) -> int | str | None:
    """The most rows that a run takes: a number, or a parameter's name.

    The mark moves past every row below the greatest that is loaded, so none may be cut off there.
    """
    tree = query.tree
    marks = {
        f"p{n}" for n, each in enumerate(query.template.placeholders) if each.name == WATERMARK
    }
    found: int | str | None = None
    for select in tree.find_all(exp.Query) if tree else ():
        limit, order = select.args.get("limit"), select.args.get("order")
        is_marked = select is tree or any(n.name in marks for n in select.find_all(exp.Placeholder))
        if not is_marked or not (limit or select.args.get("offset")):
            continue
        first = order.expressions[0] if order else None
        is_in_order = (
            first and first.this.name.lower() == cursor.lower() and not first.args.get("desc")
        )
        if not is_in_order or not limit or select.args.get("offset"):
            raise refusal(f"a LIMIT needs `ORDER BY {cursor}` and no OFFSET, or it would lose rows")
        if isinstance(count := limit.expression, exp.Placeholder):
            found = query.template.placeholders[int(count.name[1:])].name
        elif isinstance(count, exp.Literal) and count.is_int:
            found = int(count.name)
    return found


def range_parameters(query: Query) -> list[str]:
    """Name the parameters that only say how far a run goes: a LIMIT, or the cursor's upper bound.

    Runs that differ in these alone load one series of rows, so they must share a watermark.
    """
    tree, placeholders = query.tree, query.template.placeholders
    if tree is None:
        return []
    nodes = [(placeholders[int(n.name[1:])].name, n) for n in tree.find_all(exp.Placeholder)]
    marks = [node for name, node in nodes if name == WATERMARK]

    def is_bound(node: exp.Expr) -> bool:
        if (limit := node.find_ancestor(exp.Limit, exp.Fetch)) and (limited := limit.parent):
            return limited is tree or any(mark in limited.walk() for mark in marks)
        name = placeholders[int(node.name[1:])].name
        while isinstance(node.parent, exp.Cast | exp.Paren):
            node = node.parent
        test, side = node.parent, node.arg_key
        if isinstance(test, exp.GT | exp.GTE) and side == "this":
            compared = test.expression
        elif isinstance(test, exp.LT | exp.LTE | exp.Between) and side in ("expression", "high"):
            compared = test.this
        else:
            return False
        clause = _clause_of(test)
        is_cursor = any(
            mark.parent and mark.parent.this == compared and _clause_of(mark.parent) is clause
            for mark in marks
        )
        return is_cursor and holds_for_all(test, name)

    def holds_for_all(test: exp.Expr, name: str) -> bool:
        """Whether every row must pass the test, unless the parameter is NULL."""
        while isinstance(joint := test.parent, exp.Connector | exp.Paren):
            if isinstance(joint, exp.Or):
                other = (joint.right if joint.left is test else joint.left).unnest()
                is_guard = isinstance(other, exp.Is) and (name, other.this) in nodes
                if not is_guard:
                    return False
            test = joint
        return isinstance(joint, exp.Where | exp.Having)

    def guards_a_bound(name: str, node: exp.Expr) -> bool:
        joint = node.parent.parent if isinstance(node.parent, exp.Is) else None
        beside = joint.find_all(exp.Placeholder) if isinstance(joint, exp.Or) else ()
        return any((name, other) in nodes and other is not node for other in beside)

    uses = [(name, is_bound(node)) for name, node in nodes if not guards_a_bound(name, node)]
    selecting = {name for name, bounds in uses if not bounds}
    return sorted({name for name, _ in uses} - selecting - set(SUPPLIED))


def is_aggregated(query: Query, cursor: str) -> bool:
    aliases = query.tree.find_all(exp.Alias) if query.tree else ()
    return any(each.alias.lower() == cursor.lower() and each.find(exp.AggFunc) for each in aliases)


def volatile_columns(query: Query) -> list[str]:
    """The names, in lower case, of what comes from the clock, chance, other rows or a `${name}`."""
    tree, placeholders = query.tree, query.template.placeholders
    if tree is None:
        return []
    supplied = {f"p{n}" for n, each in enumerate(placeholders) if each.name in SUPPLIED}
    found: set[str] = set()

    def varies(node: exp.Expr) -> bool:
        if isinstance(node, exp.Placeholder):
            return node.name in supplied
        if isinstance(node, exp.Column | exp.Anonymous):
            return node.name.lower() in (found if isinstance(node, exp.Column) else CLOCKS | RANDOM)
        return isinstance(node, (*_CLOCK_NODES, exp.Rand, exp.Uuid, exp.Window))

    items = [item for select in tree.find_all(exp.Select) for item in select.expressions]
    is_renamed = any(alias.columns for alias in tree.find_all(exp.TableAlias))
    while True:
        varying = [item for item in items if any(map(varies, item.walk()))]
        if varying and (
            is_renamed or not all(isinstance(i, exp.Alias | exp.Column) for i in varying)
        ):
            raise refusal(
                "a column that differs from run to run, such as now(), must get its name by AS"
            )
        if not (more := {item.alias_or_name.lower() for item in varying} - found):
            return sorted(found)
        found |= more
