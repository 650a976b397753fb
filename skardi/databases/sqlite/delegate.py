"""Describing tables in another process, where Python's SQLite is too old to understand them.

A view may call a function that only ADBC's SQLite has. A worker can read it, but the server must
know its columns first, and cannot open the file with a second library itself.
"""

import pickle
import re
import subprocess
import sys
import threading
import time
from collections.abc import Hashable

from skardi.databases.sqlite.columns import TableInfo
from skardi.domain.errors import SkardiError
from skardi.domain.specs import SourceSpec

Description = TableInfo | list[str] | None
"""One table, or None if there is no such table; or else the names of all."""

_TOO_NEW = re.compile(
    r"no such (function|module|table: (main\.)?json)|wrong number of arguments|malformed JSON|"
    "malformed database schema"
)
_PATIENCE_SECONDS, _UNSETTLED_SECONDS = 40, 10


def may_be_too_new(error: SkardiError) -> bool:
    """Say whether a newer SQLite might not have raised this error."""
    return _TOO_NEW.search(error.message) is not None


class Delegate:
    """Keeps each answer while the schema stays the same, since a process takes long to start."""

    def __init__(self, spec: SourceSpec) -> None:
        self._spec, self._lock = spec, threading.Lock()
        self._answers: dict[str | None, tuple[Hashable, float, Description | SkardiError]] = {}

    def describe(self, name: str | None, schema: Hashable) -> Description:
        """Describe one table, or list them all for None. `schema` changes when the schema does."""
        with self._lock:
            known = self._answers.get(name)
            if known is None or known[0] != schema or time.monotonic() > known[1]:
                answer = self._ask(name)
                # A change of the rows can end an error, or give a column its type.
                is_unsettled = isinstance(answer, SkardiError) or (
                    isinstance(answer, TableInfo) and answer.is_provisional
                )
                expiry = time.monotonic() + _UNSETTLED_SECONDS if is_unsettled else float("inf")
                known = self._answers[name] = schema, expiry, answer
        if isinstance(answer := known[2], SkardiError):
            raise SkardiError(answer.error_type, answer.message, dict(answer.details))
        return answer

    def _ask(self, name: str | None) -> Description | SkardiError:
        command = [sys.executable, "-P", "-m", "skardi.databases.sqlite.delegate_main"]
        try:
            done = subprocess.run(
                command,
                input=pickle.dumps((self._spec, name)),
                stdout=subprocess.PIPE,
                timeout=_PATIENCE_SECONDS,
                check=True,
            )
        except (OSError, subprocess.SubprocessError) as error:
            return self._spec.outage(f"the process that describes its tables failed: {error}")
        answer: Description | SkardiError = pickle.loads(done.stdout)
        return answer
