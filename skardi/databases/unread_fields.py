"""Warnings about fields that a store without a schema holds, and that its table has no column for.

The columns of such a table come from a sample, which can miss a rare field. A scan that meets one
cannot add a column any more, so it names the field in a warning.
"""

import logging
import threading
from collections.abc import Container, Iterable
from contextlib import nullcontext

from skardi.domain.errors import excerpt
from skardi.domain.specs import SourceSpec
from skardi.system.scope import ScanScope

log = logging.getLogger(__name__)

_MOST_NAMES = 20
"""A collection that uses its field names as data can have any number of them."""


class UnreadFields:
    """Remembers the fields without a column that one source has met in this process."""

    def __init__(self, spec: SourceSpec, advice: str) -> None:
        self._spec, self._advice = spec, advice
        self._lock = threading.Lock()
        self._names: set[str] = set()

    def remember(self, names: Iterable[str]) -> None:
        """Keep the names for the warnings of later requests."""
        with self._lock:
            _add_some(self._names, names)

    def report(self, names: set[str], scope: ScanScope) -> None:
        """Warn of the fields that a scan has met, once for each query."""
        was_known = names <= self._names
        self.remember(names)
        with scope.turn(self):
            reported: set[str] = scope.shared(self, lambda: nullcontext(set()))
            new = _add_some(reported, names)
        if new:
            scope.warnings.append(self._message(new))
            # A server's look-ups would otherwise repeat the line with each request.
            if not (scope.is_one_scan and was_known):
                log.warning(self._message(new))

    def warnings(self, columns: Container[str]) -> tuple[str, ...]:
        """Return the warning for the remembered fields that still have no column, if any."""
        with self._lock:
            names = sorted(name for name in self._names if name not in columns)
        return (self._message(names),) if names else ()

    def _message(self, names: list[str]) -> str:
        listed = ", ".join(map(excerpt, names)) + (", ..." if len(names) >= _MOST_NAMES else "")
        return (
            f"source '{self._spec.name}': some rows have fields that are not among its columns, "
            f"and so are not read: {listed}; {self._advice}"
        )


def _add_some(known: set[str], names: Iterable[str]) -> list[str]:
    """Add as many new names as there is room for, and return them."""
    new = sorted(set(names) - known)[: _MOST_NAMES - len(known)]
    known.update(new)
    return new
