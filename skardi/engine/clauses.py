"""Words that DataFusion parses and then ignores. Each is refused, or given its usual meaning."""

import re
from collections.abc import Iterator
from functools import cache

from datafusion import SessionContext
from sqlglot import exp
from sqlglot.tokenizer_core import Token, TokenType

from skardi.engine.syntax import span_of
from skardi.engine.template import Edit, Span, Template, refusal

_NO_LOCKS = "a query locks no rows. To change a row safely, put the condition in one UPDATE"
_NO_FORMAT = "the caller chooses the format, so leave it out"
_NO_SAMPLE = "for a sample, use WHERE random() < 0.1, or ORDER BY random() with a LIMIT"
_NO_HIERARCHY = "use WITH RECURSIVE"
_LOCK_HINTS = "UPDLOCK|XLOCK|HOLDLOCK|TABLOCKX?|SERIALIZABLE|REPEATABLEREAD|READPAST"
# Each pattern is matched against the statement's words. Its group is the word that shows the
# clause, unless DataFusion's parser takes that word for a name.
_IGNORED = {
    r"FOR (UPDATE|SHARE)": _NO_LOCKS,
    r"FOR (JSON|XML|BROWSE)": _NO_FORMAT,
    r"(FORMAT)(?= \w)": _NO_FORMAT,
    r"(TABLESAMPLE|SAMPLE)": _NO_SAMPLE,
    r"(PREWHERE)": "use WHERE",
    r"(SETTINGS)(?= \S+ =)": "a query has no settings",
    r"(CONNECT) BY": _NO_HIERARCHY,
    r"(START) WITH": _NO_HIERARCHY,
    r"WITH (ROLLUP|CUBE|TOTALS)": "use GROUP BY ROLLUP (…) or GROUP BY CUBE (…)",
    r"WITH (ORDINALITY)": "number the rows with row_number() OVER (…)",
    r"(MINUS) ALL": "use EXCEPT ALL",
    r"\* (ILIKE)": "name the columns, or use * EXCEPT (…)",
}
# The same, for clauses that no name can be mistaken for.
_PLAINLY_IGNORED = {
    rf"WITH \( (?:[^()]+ )?(?:{_LOCK_HINTS})": _NO_LOCKS,
    r"(?<!AS )(?<!WITH )(?<![,.] )(?<!RECURSIVE )PARTITION(?= \()": "select the rows with WHERE",
    r"(?:LIMIT|OFFSET) (?:\d+|\{ \S+ \})(?: , \d+| ROWS?)? BY": (
        "use QUALIFY row_number() OVER (PARTITION BY …) <= n"
    ),
}
_SIMILAR_PARTS = re.compile(r"\\.|\[\^?\]?(?:\[:\w+:\]|\\.|[^\]])*\]|.", re.DOTALL)
_SIMILAR_AS_REGEX = {"%": ".*", "_": ".", ".": r"\.", "^": r"\^", "$": r"\$"}


def refuse_ignored_clauses(template: Template) -> None:
    """Refuse a query with a clause that DataFusion would drop, and so answer another question."""
    words = list(_words(template))
    text = " ".join(word for word, _ in words)
    for pattern, advice in (_IGNORED | _PLAINLY_IGNORED).items():
        for match in re.finditer(rf"(?<!\S){pattern}(?!\S)", text):
            if not match.groups() or _is_a_keyword(
                template, words[text.count(" ", 0, match.start(1))][1]
            ):
                raise refusal(f"{match[0]} is not supported; {advice}")
    _refuse_misplaced_modifiers([word for word, _ in words])
    _refuse_executable_comments(template)


def _words(template: Template) -> Iterator[tuple[str, Span]]:
    """Yield each word or sign in upper case. A string or a quoted name is one quote mark."""
    for token in template.tokens:
        if _is_quoted(token):
            yield "'", Span(token.start, token.end + 1)
            continue
        # sqlglot makes one token of some pairs of words, such as CONNECT BY.
        for word in re.compile(r"\S+").finditer(template.sql, token.start, token.end + 1):
            yield word[0].upper(), Span(*word.span())


def _is_quoted(token: Token) -> bool:
    return token.token_type is TokenType.IDENTIFIER or token.token_type.name.endswith("STRING")


def _is_a_keyword(template: Template, word: Span) -> bool:
    """Ask DataFusion's parser. A column named `format` may be quoted, but the keyword may not."""
    return _parses(template, []) and not _parses(template, [Edit(word, ('"name"',))])


def _parses(template: Template, edits: list[Edit]) -> bool:
    sql = template.render(lambda _, each: "VALUES (1)" if each.before == "VALUES" else "1", edits)
    try:
        # DataFusion parses both statements, and then refuses to plan more than one.
        SessionContext().sql(f"{sql}\n; SELECT 1")
    except Exception as error:
        return "single SQL statement" in str(error)
    return True


@cache
def _function_names() -> tuple[set[str], set[str]]:
    """Return the names of the scalar functions, and of those that are only window functions."""
    context = SessionContext()
    scalar, aggregate, window = (
        {name.upper() for name in names}
        for names in (context.udfs(), context.udafs(), context.udwfs())
    )
    return scalar - aggregate - window, window - aggregate


def _refuse_misplaced_modifiers(words: list[str]) -> None:
    """Refuse an aggregate's modifier on another function, as in `round(sum(x)) OVER ()`."""
    opened: list[int] = []
    for index, word in enumerate(words):
        if word == "(":
            opened.append(index)
        if word != ")" or not opened or not (start := opened.pop()):
            continue
        name, following = words[start - 1], words[index + 1 : index + 3]
        is_distinct = words[start + 1] == "DISTINCT"
        if not (is_distinct or following == ["FILTER", "("] or following[:1] == ["OVER"]):
            continue
        scalar, window = _function_names()
        if name in scalar or (is_distinct and name in window):
            raise refusal(
                f"{name.lower()}() is no aggregate, so it takes no "
                f"{'DISTINCT' if is_distinct else following[0]}; put that on the aggregate itself"
            )


def _refuse_executable_comments(template: Template) -> None:
    starts = [*(token.start for token in template.tokens), len(template.sql)]
    ends = [0, *(token.end + 1 for token in template.tokens)]
    for end, start in zip(ends, starts, strict=True):
        comments = re.findall(r"--[^\n]*|/\*.*?\*/", template.sql[end:start], re.DOTALL)
        if any(comment.startswith("/*!") for comment in comments):
            raise refusal(
                "DataFusion would run the text of a /*! … */ comment; take it out of the comment, "
                "or put a space before the '!'"
            )


def standard_meanings(template: Template, tree: exp.Expr) -> list[Edit]:
    """Return the edits that make DataFusion honour a type's size and a SIMILAR TO pattern."""
    edits = [*map(_sized_cast, tree.find_all(exp.Cast))]
    edits += [_similar_pattern(test.expression) for test in tree.find_all(exp.SimilarTo)]
    for kind in tree.find_all(exp.DataType):
        span = span_of(kind)
        bits = span and re.fullmatch(r"(?i)FLOAT\s*\(\s*(\d+)\s*\)", template.sql[slice(*span)])
        if span and bits and int(bits[1]) > 24:  # DataFusion makes every FLOAT a 32-bit one.
            edits.append(Edit(span, ("DOUBLE",)))
    return [edit for edit in edits if edit]


def _sized_cast(cast: exp.Cast) -> Edit | None:
    """Cut the text of a cast to VARCHAR(n) or CHAR(n) to n characters, as standard SQL does."""
    sizes, span = cast.to.expressions, span_of(cast)
    if not (span and sizes and sizes[0].name.isdigit() and cast.to.is_type("char", "varchar")):
        return None
    return Edit(span, ("left(", span, f", {sizes[0].name})"))


def _similar_pattern(pattern: exp.Expr) -> Edit:
    """Translate the pattern, since DataFusion takes it for an unanchored regular expression."""
    if not pattern.is_string or (span := span_of(pattern)) is None:
        raise refusal("SIMILAR TO takes only a pattern in quotes; use LIKE, or ~ with a regex")
    parts = (_SIMILAR_AS_REGEX.get(part, part) for part in _SIMILAR_PARTS.findall(pattern.name))
    regex = "".join(parts).replace("'", "''")
    return Edit(span, (f"'(?s)^(?:{regex})$'",))
