"""Who asks for a write, and why."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from skardi.domain.errors import ErrorType, SkardiError

_MAX_HEADER_LENGTH = 1024


@dataclass(frozen=True, slots=True)
class Caller:
    """What a request says about itself."""

    actor: str | None = None
    purpose: str | None = None
    idempotency_key: str | None = None

    def __post_init__(self) -> None:
        for name in self.__slots__:
            text = getattr(self, name) or ""
            if len(text) > _MAX_HEADER_LENGTH or any("\ud800" <= c <= "\udfff" for c in text):
                message = (
                    f"the {name} must be UTF-8 text of at most {_MAX_HEADER_LENGTH} characters"
                )
                raise SkardiError(ErrorType.INVALID_REQUEST, message)
        # A header could not carry such a key as it is, so two of them might be taken for one.
        if (key := self.idempotency_key) and (key != key.strip() or not key.isprintable()):
            message = "the idempotency_key must be printable, with no space at either end"
            raise SkardiError(ErrorType.INVALID_REQUEST, message)


def is_restraint(key: str) -> bool:
    """Whether a caller who sets this key, however it is spelt, expects nothing to be written."""
    return re.sub("[_-]", "", key.lower()) in ("dryrun", "draft")


def refuse_restraints(given: Mapping[str, Any], parameters: Collection[str]) -> None:
    """Other extra keys of a write's parameters are ignored, but not `{"dry_run": true}`."""
    for key, value in given.items():
        if key not in parameters and is_restraint(key) and value not in (None, False, "false"):
            message = (
                f"'{key}' is no parameter here, and the write would have gone ahead, so nothing "
                "has been done; a job's submit takes `?dry_run=true` and `?draft=true`"
            )
            raise SkardiError(ErrorType.INVALID_REQUEST, message)
