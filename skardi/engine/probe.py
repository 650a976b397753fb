"""Asking DataFusion for the types of expressions in a statement's text.

Its Python API gives the types of result columns only. So each expression is wrapped in
`CASE WHEN 'label' IS NULL THEN NULL ELSE … END`. The planner casts that NULL to the expression's
type, and the plan's text shows the cast beside the label.
"""

import re
import secrets
from collections.abc import Callable, Iterable, Sequence

from sqlglot import exp

from skardi.domain.errors import SkardiError
from skardi.engine.syntax import span_of, twin_numbers
from skardi.engine.template import Edit, Template

_LABEL = f"skardi_{secrets.token_hex(4)}_"
_TYPED = re.compile(rf'{_LABEL}(\d+)"\) IS NULL THEN CAST\(NULL AS (.+?)\) ELSE ')
_DICTIONARY = re.compile(r"Dictionary\(\w+, (.+)\)")


def labelled(label: str) -> str:
    """Return the SQL that opens a wrapper, which ` END` closes. The optimiser removes it."""
    return f"CASE WHEN '{label}' IS NULL THEN NULL ELSE "


class Probe:
    def __init__(
        self, template: Template, tree: exp.Expr, analyse: Callable[[Sequence[Edit]], str]
    ) -> None:
        """`analyse` returns the text of the edited statement's plan, before it is optimised."""
        self.template, self.tree = template, tree
        self._analyse = analyse
        self._numbers: dict[int, int] = {}
        self._types: dict[int, set[str]] = {}

    def ask(self, nodes: Iterable[exp.Expr]) -> None:
        """Plan the statement once, to learn the types of all these expressions."""
        distinct = {id(node): node for node in nodes}.values()
        asked = [node for node in distinct if span_of(node) and not _is_many(node)]
        if not asked:
            return
        try:
            plan = self._plan(asked, minds_tables=True)
        except SkardiError:  # As in `SELECT t.a + 1 … GROUP BY a + 1`.
            plan = self._plan(asked, minds_tables=False)
        self._types = {}
        for number, name in _TYPED.findall(plan):
            encoded = _DICTIONARY.fullmatch(name)
            self._types.setdefault(int(number), set()).add(encoded[1] if encoded else name)

    def number(self, node: exp.Expr) -> int:
        """Return a number that an expression shares with its repeats.

        Repeats must be edited alike, or a SELECT would no longer match its GROUP BY.
        """
        return self._numbers[id(node)]

    def type_of(self, node: exp.Expr) -> str:
        """Return DataFusion's name for the type of an expression that was asked about, or ''."""
        found = self._types.get(self._numbers.get(id(node), -1), ())
        return next(iter(found)) if len(found) == 1 else ""

    def _plan(self, nodes: list[exp.Expr], *, minds_tables: bool) -> str:
        self._numbers = twin_numbers(self.tree, self.template, minds_tables=minds_tables)
        return self._analyse([self._wrapper(node) for node in nodes])

    def _wrapper(self, node: exp.Expr) -> Edit:
        span = span_of(node)
        assert span is not None
        parts = (labelled(f"{_LABEL}{self.number(node)}"), span, " END")
        if isinstance(node, exp.Column) and isinstance(node.parent, exp.Select):
            return Edit(span, (*parts, f" AS {node.this.sql()}"))  # An outer query may name it.
        return Edit(span, parts)


def _is_many(node: exp.Expr) -> bool:
    """Return whether it is a `*` or the subquery of IN, ANY or ALL, which cannot be wrapped."""
    if isinstance(node, exp.Query):
        return node.arg_key == "query" or isinstance(node.parent, exp.Any | exp.All)
    return node.is_star
