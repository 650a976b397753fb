"""An INSERT, UPDATE or DELETE, as its target and the SELECT that says what it means."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import compress

from sqlglot.tokenizer_core import Token, TokenType

from skardi.columns.types import quote
from skardi.engine.catalog import Reference
from skardi.engine.template import Template, Verb, refusal

_OPENING = (TokenType.L_PAREN, TokenType.L_BRACKET, TokenType.L_BRACE)
_CLOSING = (TokenType.R_PAREN, TokenType.R_BRACKET, TokenType.R_BRACE)
_CLAUSES = ("ORDER BY", "GROUP BY", "HAVING", "LIMIT", "OFFSET", "UNION", "EXCEPT", "INTERSECT")
_FORMS = {
    Verb.INSERT: "INSERT INTO table [(columns)] VALUES … or SELECT …",
    Verb.UPDATE: "UPDATE table SET column = …, … [WHERE …]",
    Verb.DELETE: "DELETE FROM table [WHERE …]",
}


@dataclass(frozen=True, slots=True)
class Write:
    verb: Verb
    target: Reference
    columns: tuple[str, ...]
    """Those that get values. Empty for a DELETE, and for an INSERT that lists none."""
    values: tuple[str, ...]
    """An UPDATE's expressions."""
    rows: tuple[str, ...]
    """An INSERT's queries; for the others, the text from the table's name on, without SET."""

    @staticmethod
    def new_value(number: int) -> str:
        return f"skardi_new_{number}"

    def selects(self, key: Sequence[str] = ()) -> tuple[str, ...]:
        """The rows to insert; or for each row to change, its new values and then its key."""
        if self.verb is Verb.INSERT:
            return self.rows
        items = _named(self.values)
        items += [f"{quote(column)} AS skardi_key_{n}" for n, column in enumerate(key)]
        return (f"SELECT {', '.join(items) or 1} FROM {self.rows[0]}",)


def _named(values: Iterable[str]) -> list[str]:
    return [f"({value}\n) AS {Write.new_value(n)}" for n, value in enumerate(values)]


def parse_write(template: Template) -> Write:
    return _Parser(template).write()


class _Parser:
    def __init__(self, template: Template) -> None:
        self._sql, self._verb = template.sql, template.verb
        self._tokens = template.tokens
        self._at = 1
        self._top: list[str] = []
        """Each token's text if it is a bare word or sign outside all brackets."""
        self._depths: list[int] = []
        depth = 0
        for token in self._tokens:
            depth -= token.token_type in _CLOSING
            is_quoted = self._sql[token.start] in "'\"`$" or "STRING" in token.token_type.name
            self._top.append("" if depth or is_quoted else token.text.upper())
            self._depths.append(depth)
            depth += token.token_type in _OPENING

    def write(self) -> Write:
        for index, word in enumerate(self._top):
            follows = self._top[index + 1 : index + 2]
            if word == "RETURNING" or (word == "ON" and follows in (["CONFLICT"], ["DUPLICATE"])):
                raise self._unsupported(index)
        if self._verb is Verb.INSERT:
            return self._insert()
        if self._verb is Verb.DELETE:
            self._expect("FROM")
        start, target = self._at, self._reference()
        self._take("AS")
        if self._word() not in (None, "SET", "WHERE", "USING", "ORDER BY", "LIMIT", ","):
            self._name()
        table = self._text(start, self._at)
        assignments = self._assignments() if self._verb is Verb.UPDATE else {}
        where = self._at
        if self._word() is not None:
            self._expect("WHERE")
            self._expression(until=())
        rows = f"{table} {self._text(where, self._at)}"
        return Write(self._verb, target, tuple(assignments), tuple(assignments.values()), (rows,))

    def _insert(self) -> Write:
        self._expect("INTO")
        target, columns = self._reference(), []
        inner = [token.text.upper() for token in self._tokens[self._at + 1 : self._at + 2]]
        if inner not in (["SELECT"], ["WITH"], ["VALUES"]) and self._take("("):
            columns.append(self._name())
            while not self._take(")"):
                if self._current().token_type is not TokenType.COMMA:
                    raise self._unsupported(self._at)
                self._at += 1
                columns.append(self._name())
        if self._word() not in ("VALUES", "SELECT", "WITH", "("):
            raise self._unsupported(self._at)
        if self._top[self._at : self._at + 2] != ["VALUES", "("]:
            return Write(self._verb, target, tuple(columns), (), (self._query(),))
        rows = self._value_rows()
        masks = {tuple(cell.upper() != "DEFAULT" for cell in row) for row in rows}
        is_given = masks.pop()
        if masks or not any(is_given) or (not all(is_given) and len(columns) != len(is_given)):
            raise refusal(
                "the rows of VALUES must be alike in length and DEFAULTs, of listed columns"
            )
        if not all(is_given):
            columns = list(compress(columns, is_given))
        # Each row on its own, since DataFusion would give '007' and 1 one type, and change one.
        selects = (f"SELECT {', '.join(_named(compress(row, is_given)))}" for row in rows)
        return Write(self._verb, target, tuple(columns), (), tuple(selects))

    def _value_rows(self) -> list[list[str]]:
        self._expect("VALUES")
        rows: list[list[str]] = []
        while not rows or self._take(","):
            self._expect("(")
            rows.append([])
            while self._top[self._at - 1] != ")":
                start = self._at
                while (
                    self._current().token_type is not TokenType.COMMA or self._depths[self._at] > 1
                ):
                    if self._word() == ")":
                        break
                    self._at += 1
                if start == self._at:
                    raise self._unsupported(start)
                rows[-1].append(self._text(start, self._at))
                self._at += 1
        if self._word() is not None:
            raise self._unsupported(self._at)
        return rows

    def _query(self) -> str:
        """With a name for each repeated item, as in `SELECT id, 0, 0`, which DataFusion needs."""
        pieces, seen = [], set()
        copied, item = self._at, 0  # Where the current item began, or 0 outside a select list.
        for index, word in enumerate([*self._top[self._at :], "FROM"], start=self._at):
            if item and word in (",", "FROM"):
                text = self._text(item, index).lower()
                if text in seen and "AS" not in self._top[item:index]:
                    pieces.append(f"{self._text(copied, index)} AS {Write.new_value(index)}")
                    copied = index
                seen.add(text)
                item = index + 1 if word == "," else 0
            elif word == "SELECT":
                item = index + 1
        return " ".join([*pieces, self._text(copied, len(self._top))])

    def _assignments(self) -> dict[str, str]:
        self._expect("SET")
        assignments: dict[str, str] = {}
        while not assignments or self._take(","):
            if (column := self._name()) in assignments:
                raise refusal(f"column '{column}' is set twice")
            self._expect("=")
            assignments[column] = self._expression(until=(",", "WHERE"))
        return assignments

    def _expression(self, until: tuple[str, ...]) -> str:
        start = self._at
        while self._word() not in (None, *until):
            is_clause = self._word() == "FROM" and self._top[self._at - 1] != "DISTINCT"
            if is_clause or self._word() in (*_CLAUSES, "DEFAULT", "UNNEST"):
                raise self._unsupported(self._at)
            self._at += 1
        if start == self._at:
            raise self._unsupported(start)
        return self._text(start, self._at)

    def _reference(self) -> Reference:
        parts = [self._name()]
        while len(parts) < 3 and self._take("."):
            parts.append(self._name())
        return tuple(parts)

    def _name(self) -> str:
        token = self._current()
        if token.token_type is not TokenType.IDENTIFIER and not token.text.isidentifier():
            raise self._unsupported(self._at)
        self._at += 1
        return token.text if token.token_type is TokenType.IDENTIFIER else token.text.lower()

    def _current(self) -> Token:
        if self._at == len(self._tokens):
            raise self._unsupported(self._at)
        return self._tokens[self._at]

    def _word(self) -> str | None:
        return self._top[self._at] if self._at < len(self._top) else None

    def _take(self, word: str) -> bool:
        is_next = self._word() == word
        self._at += is_next
        return is_next

    def _expect(self, word: str) -> None:
        if not self._take(word):
            raise self._unsupported(self._at)

    def _text(self, first: int, end: int) -> str:
        if first == end:
            return ""
        return self._sql[self._tokens[first].start : self._tokens[end - 1].end + 1]

    def _unsupported(self, index: int) -> Exception:
        near = self._text(index, min(index + 2, len(self._tokens)))
        found = f"'{near}' is not supported here" if near else "the statement ends too soon"
        return refusal(f"{found}; the form is {_FORMS[self._verb]}")
