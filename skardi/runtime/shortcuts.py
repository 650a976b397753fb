"""Small reads, tried on the event loop before they are given a thread.

A shortcut is opened by a request that took the ordinary path. It gives that path's answer or none.
"""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import orjson

from skardi.databases.quick import Detour, Stale, TooMuch
from skardi.domain.errors import SkardiError
from skardi.engine.parameters import Arguments, Parameter
from skardi.engine.shortcut import Shortcut
from skardi.runtime.pipeline import Pipeline
from skardi.runtime.reads import with_optional_filters
from skardi.runtime.setup import Workbench

_MOST_ROWS, _MOST_BYTES = 100, 256 * 1024
_REST_SECONDS = 5
# A cell takes at most so many times more bytes in Arrow, which the limit counts, than in JSON.
_ARROW_OVER_JSON = 16


@dataclass(frozen=True, slots=True)
class Rendered:
    data: bytes
    """A JSON array of objects."""
    rows: int
    warnings: Sequence[str]


@dataclass(frozen=True, slots=True)
class _Open:
    pipeline: Pipeline
    shortcut: Shortcut
    warnings: Sequence[str]
    parameters: Mapping[str, Parameter]


class Shortcuts:
    def __init__(self, bench: Workbench) -> None:
        self._bench, limits = bench, bench.setup.limits
        self._most_rows = min(limits.max_result_rows, _MOST_ROWS)
        self._most_bytes = min(limits.max_result_bytes // _ARROW_OVER_JSON, _MOST_BYTES)
        self._open: dict[str, _Open] = {}
        self._resting_until: dict[str, float] = {}

    def open(self, pipeline: Pipeline, arguments: Arguments, rows: int) -> None:
        """After an ordinary answer of so many rows."""
        name, known = pipeline.spec.name, self._open.get(pipeline.spec.name)
        if rows > self._most_rows or (known and known.pipeline is pipeline):
            return
        if time.monotonic() < self._resting_until.get(name, 0):
            return
        self._rest(name)  # Until it has answered, so that a vain attempt is not made each time.
        with suppress(SkardiError):  # The caller has its answer.
            if shortcut := self._bench.engine.shortcut(pipeline.query, arguments):
                bench = self._bench
                self._open[name] = _Open(
                    pipeline, shortcut, pipeline.warnings(bench), pipeline.parameters(bench)
                )

    async def answer(self, pipeline: Pipeline, given: Mapping[str, Any]) -> Rendered | None:
        name = pipeline.spec.name
        if (known := self._open.get(name)) is None or known.pipeline is not pipeline:
            return None
        try:
            given = with_optional_filters(known.parameters, given)
            records = await known.shortcut.records(given, self._most_rows)
            if len(data := orjson.dumps(records)) > self._most_bytes:
                raise TooMuch
        except (Stale, TooMuch) as detour:
            self._open.pop(name, None)
            if isinstance(detour, TooMuch):
                self._rest(name)
            return None
        except (Detour, SkardiError):
            return None
        if name in self._open:
            self._resting_until.pop(name, None)
        return Rendered(data, len(records), known.warnings)

    def _rest(self, name: str) -> None:
        self._resting_until[name] = time.monotonic() + _REST_SECONDS
