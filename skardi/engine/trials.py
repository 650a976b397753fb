"""Running a query over one made-up row, to learn why it fails without reading any source.

DataFusion finds some faults only when a row arrives. A trial finds those at load. After a real run
has failed, trials with other values show whether a caller's value was the cause.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise

import pyarrow as pa
from pyarrow import types as t
from sqlglot.tokenizer_core import TokenType

from skardi.columns.scans import Scan
from skardi.columns.types import is_bytes, is_list, is_text, plain
from skardi.domain.errors import SkardiError
from skardi.domain.specs import ParameterType as Kind
from skardi.engine.catalog import Found
from skardi.engine.parameters import SPECIMENS, Arguments, Parameter
from skardi.engine.query import Query
from skardi.engine.template import Edit, Span
from skardi.sources.protocol import Batches, StreamedTable
from skardi.system.scope import ScanScope

Trial = Callable[[Query, Arguments], str | None]
"""Runs a query over made-up rows, and returns its error's message if it fails."""

_TEXT = str(SPECIMENS[Kind.STRING])
_GENERATORS = re.compile(r"RECURSIVE .*|(GENERATE_SERIES|RANGE|[LR]PAD|\w*REPEAT|\w*RESIZE) \(")
_TEXTS = (TokenType.STRING, TokenType.IDENTIFIER)
_PLAIN_SQL = re.compile(r"[\w .,*{}=]+|[<>!]=?|<>")
_UNSUPPORTED = re.compile(r"not implemented|not (yet )?supported|unsupported", re.IGNORECASE)
# These keep their tag: the value is a valid one, and it is the computation that fails.
_ARITHMETIC_FAILURES = {
    "Divide by zero": "the query divides by zero",
    "Arithmetic overflow": "a result is too large for its type",
    "overflows its type": None,
}
_PROBLEMS = {
    r"regex|regular expression": "it is not a valid regular expression",
    r"same length|lengths? ": "its length is not that of the arrays that it is used with",
    r"overflow|out of range": "it is out of range for the type that the query needs",
    r"cast|pars|coerce": "it cannot be converted to the type that the query needs",
    r"": "the query cannot use this value",
}


def with_one_row(found: Found) -> Found:
    """Return a stand-in for the table. Its values equal the made-up values of parameters."""
    schema = found.table.schema

    def scan(wanted: Scan, scope: ScanScope) -> Batches:
        fields = pa.schema(map(schema.field, wanted.columns))
        yield pa.record_batch([_one_value(field.type) for field in fields], schema=fields)

    return replace(found, table=StreamedTable(schema, scan))


def _one_value(kind: pa.DataType) -> pa.Array:
    try:
        if is_list(kind):
            items = pa.repeat(_one_value(kind.value_type)[0], getattr(kind, "list_size", 1))
            return pa.ListArray.from_arrays([0, len(items)], items).cast(kind)
        if is_text(plain(kind)) or is_bytes(kind):
            return pa.array([_TEXT]).cast(kind)
        if t.is_date(kind) or t.is_timestamp(kind):
            return pa.array([SPECIMENS[Kind.DATE]]).cast(pa.timestamp("s")).cast(kind)
        return pa.array(["00:00:00" if t.is_time(kind) else "1"]).cast(kind)
    except pa.ArrowException:
        return pa.nulls(1, kind)


def may_be_unrunnable(query: Query) -> bool:
    """Return whether it calls a function or has an unusual operator. A trial takes some 5 ms."""
    signs = (token.text for token in query.template.tokens if token.token_type not in _TEXTS)
    return any(not _PLAIN_SQL.fullmatch(sign) for sign in signs)


def is_sure_to_be_quick(query: Query) -> bool:
    """Return whether one row for each table means that the query has little to do."""
    words = (token.text.upper() for token in query.template.tokens)
    return not any(_GENERATORS.fullmatch(" ".join(pair)) for pair in pairwise(words))


def _with_and_without_filters(query: Query) -> Iterator[Query]:
    """Yield the query, and then a form of it in which the made-up row passes every WHERE."""
    yield query
    template = query.template
    keywords = (t for t in template.tokens if t.token_type in (TokenType.WHERE, TokenType.HAVING))
    spans = [Span(keyword.start, keyword.end + 1) for keyword in keywords]
    if edits := [Edit(span, (span, " true OR")) for span in spans]:
        sql = template.render(lambda _, each: template.sql[each.start : each.end], edits)
        yield Query(replace(query.spec, sql=sql, parameters={}), takes_supplied=True)


def unsupported_feature(query: Query, made_up: Arguments, trial: Trial) -> str | None:
    """Return DataFusion's message if the query uses something that fails for every row."""
    for form in _with_and_without_filters(query):
        message = trial(form, made_up) or ""
        if _UNSUPPORTED.search(message) and _TEXT not in message.lower():
            return message
    return None


def blame(
    query: Query, arguments: Arguments, error: SkardiError, trial: Trial
) -> SkardiError | None:
    """Return an error that names the parameter whose value caused this one, if one did."""

    def fails_alike(form: Query, values: dict[str, object]) -> bool:
        message = trial(form, replace(arguments, values=values))
        return message is not None and _without_numbers(message) == _without_numbers(error.message)

    given = dict(arguments.values)
    made_up = {name: _harmless(value, arguments.kinds[name]) for name, value in given.items()}
    for form in _with_and_without_filters(query):
        fails = partial(fails_alike, form)
        # The other values may be needed to cause the error, or may filter out the made-up row.
        for others in (given, made_up):
            for name, value in given.items():
                if fails(others | {name: value}) and not fails(others | {name: made_up[name]}):
                    return _naming(name, error)
    # To compare a column with a decimal, DataFusion casts it to the finer scale of the two.
    if widened := re.search(r"Cannot cast to Decimal128\(38, (\d+)\)\. Overflow", error.message):
        for name in given:
            kind = arguments.scalar(name).type if arguments.kinds[name] == Kind.DECIMAL else None
            if getattr(kind, "scale", None) == int(widened[1]):
                return Parameter(name).refusal("it has too many decimals for the column's values")
    return None


def _naming(parameter: str, error: SkardiError) -> SkardiError:
    """Return the error in our words. DataFusion's are left out, since they may quote a secret."""
    details = {**error.details, "parameter": parameter}
    for pattern, problem in _ARITHMETIC_FAILURES.items():
        if re.search(pattern, error.message):
            message = f"with the value of '{parameter}', {problem or error.message}"
            return SkardiError(error.error_type, message, details)
    problems = (text for sign, text in _PROBLEMS.items() if re.search(sign, error.message, re.I))
    refusal = Parameter(parameter).refusal(next(problems))
    return SkardiError(refusal.error_type, refusal.message, details | refusal.details)


def _harmless(value: object, kind: str) -> object:
    if kind == Kind.ROWS and isinstance(value, list):
        return [[None] * len(value[0])]
    return SPECIMENS.get(Kind(kind))


def _without_numbers(message: str) -> str:
    return re.sub(r"-?\d+", "", message)
