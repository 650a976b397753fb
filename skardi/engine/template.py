"""A statement's text, cut at its placeholders. It is tokenised once, at load."""

import re
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum, auto
from typing import ClassVar, NamedTuple

from sqlglot.dialects.postgres import Postgres
from sqlglot.errors import TokenError
from sqlglot.tokenizer_core import Token, TokenType

from skardi.domain.errors import ErrorType, SkardiError

_NAME = re.compile(r"[^\W\d]\w*")
_QUOTED = re.compile(rf"\{{{_NAME.pattern}\}}")
_SUPPLIED = re.compile(r"(?<![$\w])\$\{([\w.]+)\}")
_QUOTE_OR_COMMENT = re.compile(
    r"""(?<!\w)[eE]'(?:\\.|''|[^'\\])*+' | '[^']*' | "[^"]*" | `[^`]*`
    | (?<![\w$])(\$\w*\$).*?\1 | --[^\n]* | /\*""",
    re.DOTALL | re.VERBOSE,
)
_COMMENT_MARK = re.compile(r"/\*|\*/")
_STRINGS = (TokenType.STRING, TokenType.IDENTIFIER)

WATERMARK, RUN_ID, SCHEDULED_FOR = "$watermark", "$run_id", "$scheduled_for"
LAST_FINISH = "$last_successful_run.finished_at"
INSTANTS = (SCHEDULED_FOR, LAST_FINISH)
SUPPLIED = (WATERMARK, RUN_ID, *INSTANTS)
"""The placeholders that a job's executor fills. No caller's parameter can have such a name."""


class Dialect(Postgres):
    """As near to DataFusion's as finding comments, strings and clauses takes."""

    INDEX_OFFSET = 0  # Or sqlglot would rewrite the subscript of `a[i + 1]`.

    class Tokenizer(Postgres.Tokenizer):
        IDENTIFIERS: ClassVar = ['"', "`"]
        COMMANDS: ClassVar = set()
        COMMENTS_TERMINATE_AT_NEWLINE_ONLY = True  # For DataFusion, a lone CR does not end one.


class Verb(StrEnum):
    SELECT = auto()
    INSERT = auto()
    UPDATE = auto()
    DELETE = auto()


@dataclass(frozen=True, slots=True)
class Placeholder:
    """One occurrence of `{name}`, `${name}` or `VALUES {name}`."""

    name: str
    start: int
    end: int
    before: str
    """The keyword or sign before it, in upper case. Empty after a name."""


class Span(NamedTuple):
    """A part of a statement's text, as the bounds of a slice."""

    start: int
    end: int


@dataclass(frozen=True, slots=True)
class Edit:
    """New text for a span. A part that is a span is copied, with the other edits inside it."""

    span: Span
    parts: tuple[str | Span, ...]


@dataclass(frozen=True)
class Template:
    sql: str
    """Without its closing semicolon."""
    verb: Verb
    placeholders: tuple[Placeholder, ...]
    tokens: Sequence[Token]

    @property
    def names(self) -> list[str]:
        """The parameters, in the order of their first use."""
        return list(dict.fromkeys(p.name for p in self.placeholders if p.name not in SUPPLIED))

    @property
    def supplied(self) -> list[str]:
        return list(dict.fromkeys(p.name for p in self.placeholders if p.name in SUPPLIED))

    def render(
        self, replacement: Callable[[int, Placeholder], str], edits: Sequence[Edit] = ()
    ) -> str:
        """Return the text with its placeholders replaced, and the edits made.

        Edits may nest. Of two with the same span, the earlier one encloses the later.
        """
        values = (
            Edit(Span(each.start, each.end), (replacement(number, each),))
            for number, each in enumerate(self.placeholders)
        )
        ordered = sorted([*edits, *values], key=lambda edit: (edit.span.start, -edit.span.end))
        return self._edited(Span(0, len(self.sql)), ordered)

    def _edited(self, span: Span, edits: Sequence[Edit]) -> str:
        pieces, position = [], span.start
        for index, edit in enumerate(edits):
            if edit.span.start < position or edit.span.end > span.end:
                continue
            inner = edits[index + 1 : bisect_left(edits, edit.span.end, key=lambda e: e.span.start)]
            parts = [p if isinstance(p, str) else self._edited(p, inner) for p in edit.parts]
            pieces += [self.sql[position : edit.span.start], "".join(parts)]
            position = edit.span.end
        return " ".join([*pieces, self.sql[position : span.end]])


def refusal(problem: str) -> SkardiError:
    return SkardiError(ErrorType.SQL_PLAN_FAILURE, problem)


def tokenise(sql: str) -> list[Token]:
    try:
        # Two dollar signs could pass for the quotes of one string. Every position stays as it is.
        masked = _SUPPLIED.sub(lambda match: f" {{{match[1].replace('.', '_')}}}", sql)
        return Dialect().tokenize(_without_block_comments(masked))
    except TokenError as error:
        raise refusal(f"a quote or a comment is never closed: {error.__cause__ or error}") from None


def _without_block_comments(sql: str) -> str:
    """Overwrite each `/* … */` with spaces, since sqlglot miscounts nested ones such as `/*/*`."""
    pieces, copied, position = [], 0, 0
    while found := _QUOTE_OR_COMMENT.search(sql, position):
        position, depth = found.end(), int(found[0] == "/*")
        if not depth:
            continue
        while depth:
            if not (mark := _COMMENT_MARK.search(sql, position)):
                raise refusal("a comment is never closed")
            position, depth = mark.end(), depth + (1 if mark[0] == "/*" else -1)
        pieces += [sql[copied : found.start()], re.sub(r"\S", " ", sql[found.start() : position])]
        copied = position
    return "".join([*pieces, sql[copied:]])


def parse(sql: str) -> Template:
    tokens = tokenise(sql)
    while tokens and tokens[-1].token_type is TokenType.SEMICOLON:
        sql = sql[: tokens.pop().start]
    if not tokens:
        raise refusal("there is no statement")
    if any(token.token_type is TokenType.SEMICOLON for token in tokens):
        raise refusal("there are several statements, and only one is allowed")
    return Template(sql, _verb(tokens), tuple(_placeholders(sql, tokens)), tokens)


def _verb(tokens: Sequence[Token]) -> Verb:
    first = tokens[0].text.split()[0].upper() if tokens[0].text.strip() else ""
    if first in ("INSERT", "UPDATE", "DELETE"):
        return Verb[first]
    if first not in ("SELECT", "WITH", "VALUES", "FROM", "("):
        raise refusal(
            f"{first} is not allowed; use SELECT, or INSERT, UPDATE or DELETE in a pipeline"
        )
    for token in tokens:
        if token.token_type is TokenType.INTO:
            raise refusal("INTO is not allowed in a query; an INSERT must begin with INSERT")
    return Verb.SELECT


def _placeholders(sql: str, tokens: Sequence[Token]) -> list[Placeholder]:
    found = []
    for index, token in enumerate(tokens):
        before = tokens[index - 1] if index else token
        if token.token_type is TokenType.STRING:
            text = sql[token.start + 1 : token.end]
            if _QUOTED.fullmatch(token.text) or text.replace("{", "", 1)[:-1] in SUPPLIED:
                raise refusal(f"'{text}' is a string, not a parameter; drop the quotes")
        if token.token_type in (TokenType.PARAMETER, TokenType.PLACEHOLDER):
            _refuse_foreign(sql, token)
        run = tokens[index : index + 3]
        if token.token_type is not TokenType.L_BRACE or len(run) < 3:
            continue
        if run[2].token_type is not TokenType.R_BRACE or run[1].token_type in _STRINGS:
            continue
        name, start, end = sql[run[1].start : run[1].end + 1], token.start, run[2].end + 1
        if start and _SUPPLIED.match(sql, start - 1):
            name, start = _supplied(name), start - 1
        elif not _NAME.fullmatch(name):
            raise refusal(f"{{{name}}} is no parameter: a name is letters, digits and '_'")
        after_name = before.token_type in (TokenType.VAR, TokenType.IDENTIFIER)
        suffix = re.match(r'(?i)(?!(and|or|then|else|end|as|limit)\b)[\w"]|\s*[.(]', sql[end:])
        glued = suffix or (after_name and before.end + 1 == start)
        if glued or before.token_type in (TokenType.DOT, TokenType.ALIAS, TokenType.DCOLON):
            raise not_a_value(name)
        start = before.start if before.token_type is TokenType.VALUES else start
        found.append(Placeholder(name, start, end, "" if after_name else before.text.upper()))
    return found


def _supplied(name: str) -> str:
    if f"${name}" not in SUPPLIED:
        known = ", ".join(f"${{{each[1:]}}}" for each in SUPPLIED)
        raise refusal(
            f"${{{name}}} is reserved for the executor's values, which are {known}; a parameter "
            "has no $"
        )
    return f"${name}"


def _refuse_foreign(sql: str, token: Token) -> None:
    if reserved := re.compile(r"\$\{[^}]*\}").match(sql, token.start):
        raise refusal(f"{reserved[0]} is reserved for the executor's values; a parameter has no $")
    if foreign := re.compile(r"\$\w+|\?").match(sql, token.start):
        raise refusal(f"{foreign[0]} is not how a parameter is written here; use {{name}}")


def not_a_value(name: str) -> SkardiError:
    return refusal(
        f"{{{name}}} stands in an identifier's place, and a parameter is only ever a value; to "
        "choose between columns, use CASE"
    )
