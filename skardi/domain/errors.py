"""The one error type that every surface renders."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from enum import StrEnum, auto
from typing import Any


class ErrorType(StrEnum):
    """The tag that programs branch on."""

    # Pre-flight, in the order of its checks.
    UNKNOWN_JOB = auto()
    MISSING_PARAMETERS = auto()
    UNSUPPORTED_PARAMETER = auto()
    DESTINATION_RESOLUTION_FAILED = auto()
    NON_TRANSACTIONAL_DESTINATION = auto()
    SQL_PLAN_FAILURE = auto()
    DESTINATION_MISSING = auto()
    SCHEMA_MISMATCH = auto()
    # Requests.
    INVALID_REQUEST = auto()
    UNAUTHENTICATED = auto()
    FORBIDDEN = auto()
    NOT_FOUND = auto()
    METHOD_NOT_ALLOWED = auto()
    PIPELINE_NOT_FOUND = auto()
    PARAMETER_VALIDATION_ERROR = auto()
    RESULT_TOO_LARGE = auto()
    UNKNOWN_RUN = auto()
    UNKNOWN_CREW = auto()
    UNKNOWN_SCHEDULE = auto()
    COMMANDS_DISABLED = auto()
    AMBIGUOUS_RUN = auto()
    INVALID_STATE = auto()
    CANNOT_UNDO = auto()
    IDEMPOTENCY_CONFLICT = auto()
    BODY_TOO_LARGE = auto()
    JSON_TOO_DEEP = auto()
    BACKPRESSURE = auto()
    JOBS_DISABLED = auto()
    SHUTTING_DOWN = auto()
    # Execution.
    QUERY_EXECUTION_ERROR = auto()
    QUERY_TIMEOUT = auto()
    DATA_SOURCE_ERROR = auto()
    CONSTRAINT_VIOLATION = auto()
    EXPECTATION_FAILED = auto()
    WATERMARK_ERROR = auto()
    INVALID_RESULT = auto()
    INEXACT_VALUE = auto()
    WRITE_FAILED = auto()
    INTERRUPTED = auto()
    COMMIT_IN_DOUBT = auto()
    PARTIAL_WRITE = auto()
    # In a client alone.
    SERVER_UNREACHABLE = auto()
    WAIT_TIMEOUT = auto()
    CANCELLED = auto()
    # Set-up.
    CONFIG_ERROR = auto()
    LEDGER_ERROR = auto()
    INTERNAL_ERROR = auto()


class SkardiError(Exception):
    """A failure whose message says what is wrong, where, and what to do."""

    def __init__(
        self, error_type: ErrorType, message: str, details: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__(error_type, message, details)
        self.error_type = error_type
        self.message = message
        self.details = dict(details or {})

    def __str__(self) -> str:
        return self.message


class MayDependOnValues(SkardiError):
    """A query cannot be planned with these values, and might be with others."""


def as_skardi_error(error: BaseException, fallback: ErrorType) -> SkardiError:
    """The error itself if it is ours, else its text under the `fallback` tag."""
    if isinstance(error, SkardiError):
        return error
    return SkardiError(fallback, str(error) or type(error).__name__)


def nearest(word: str, known: Iterable[str]) -> str | None:
    by_lower = {name.lower(): name for name in known}
    return next((by_lower[close] for close in get_close_matches(word.lower(), by_lower, n=1)), None)


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A clause that suggests the near miss, or nothing."""
    return f"; did you mean '{near}'?" if (near := nearest(word, known)) else ""


def excerpt(value: object, length: int = 80) -> str:
    """A value as a message quotes it."""
    text = repr(value) if isinstance(value, str | bytes) else str(value)
    return text if len(text) <= length else f"{text[:length]}..."
