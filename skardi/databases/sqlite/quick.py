"""Scans of a SQLite table on the event loop. None waits for a lock, or is let run long."""

import asyncio
import sqlite3
import time
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from types import NoneType
from typing import Any

import pyarrow as pa

from skardi.columns.rendering import json_cells
from skardi.columns.scans import Scan
from skardi.databases.quick import Cells, Detour, Prepared, Stale, TooMuch, Values, resolved
from skardi.databases.sqlite.columns import TableInfo
from skardi.databases.sqlite.drivers import WrongType
from skardi.databases.sqlite.reading import statement, typed_cells
from skardi.databases.sqlite.spelling import SqliteSpelling
from skardi.domain.errors import SkardiError

_BUDGET_SECONDS, _MOST_CPU_SECONDS = 0.001, 0.005
_STEPS_BETWEEN_LOOKS = 2000
_LONGEST_VALUE = 64 * 1024
_TOO_MUCH = (sqlite3.SQLITE_INTERRUPT, sqlite3.SQLITE_TOOBIG)
_AS_THEY_ARE = {pa.int64(): int | None, pa.float64(): float | None, pa.string(): str | None}


class QuickConnection:
    """Good for one state of the file and of its schema."""

    def __init__(self, path: Path, is_unchanged: Callable[[], bool], schema_version: int) -> None:
        self._is_unchanged, self._schema_version = is_unchanged, schema_version
        # Read-only, since rolling back a journal, or a checkpoint, would sync the disk.
        self._raw = sqlite3.connect(
            f"{path.as_uri()}?mode=ro", 0, uri=True, isolation_level=None, check_same_thread=False
        )
        weakref.finalize(self, self._raw.close)
        self._raw.execute("SELECT 1 FROM sqlite_master LIMIT 0")  # Reads the schema, off the loop.
        self._raw.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, _LONGEST_VALUE)
        self._line: deque[tuple[str, list[Any], asyncio.Future[Cells]]] = deque()
        self._watch = _Watch()
        self._raw.set_progress_handler(self._watch.is_overdue, _STEPS_BETWEEN_LOOKS)
        self._raw.set_authorizer(self._watch.note_compiling)

    def rows(self, sql: str, parameters: list[Any]) -> "asyncio.Future[Cells]":
        loop = asyncio.get_running_loop()
        if not self._line:
            loop.call_soon(self._serve_line)
        self._line.append((sql, parameters, answer := loop.create_future()))
        return answer

    def _serve_line(self) -> None:
        """Scans that came in together share SQLite's lock, which costs more than a look-up.

        All were asked for before it is taken, so none can miss a commit.
        """
        try:
            outcomes = self._outcomes()
        except (Stale, sqlite3.Error):
            outcomes = [Stale() for _ in self._line]
        for outcome in outcomes:
            *_, answer = self._line.popleft()
            if answer.cancelled():
                continue
            if isinstance(outcome, Exception):
                answer.set_exception(outcome)
            else:
                answer.set_result(outcome)
        if self._line:
            asyncio.get_running_loop().call_soon(self._serve_line)

    def _outcomes(self) -> list[Cells | Exception]:
        """Of the first in line, and of as many more as begin within the budget."""
        if not self._is_unchanged():
            raise Stale
        outcomes: list[Cells | Exception] = []
        began, due = time.thread_time(), time.monotonic() + _BUDGET_SECONDS
        if len(self._line) > 1:
            self._execute("BEGIN")
        try:
            for sql, parameters, _ in self._line:
                outcomes.append(self._outcome(sql, parameters))
                if time.monotonic() > due:
                    break
        finally:
            if self._raw.in_transaction:
                self._execute("COMMIT")
        # A few steps can take long, as over wide rows. The scans after this one are spared.
        if time.thread_time() - began > _MOST_CPU_SECONDS:
            outcomes[-1] = TooMuch()
        return outcomes

    def _outcome(self, sql: str, parameters: list[Any]) -> Cells | Exception:
        try:
            rows = self._execute(sql, parameters)
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", None)
            return TooMuch() if code in _TOO_MUCH else Stale()
        except Exception:  # A value that cannot be bound.
            return Detour()
        # SQLite compiles a statement again after any change of the schema, and only then.
        if self._watch.has_compiled:
            if self._execute("PRAGMA schema_version") != [(self._schema_version,)]:
                raise Stale
            self._watch.has_compiled = False
        return rows

    def _execute(self, sql: str, parameters: Sequence[Any] = ()) -> Cells:
        self._watch.deadline = None
        return self._raw.execute(sql, parameters).fetchall()


class _Watch:
    """Apart from the connection, which would otherwise keep itself alive through its callbacks."""

    deadline: float | None = None
    has_compiled = False

    def is_overdue(self) -> bool:
        # From the first look, so that a short scan is not blamed for a wait for the processor.
        self.deadline = self.deadline or time.monotonic() + _BUDGET_SECONDS
        return time.monotonic() > self.deadline

    def note_compiling(self, *_: object) -> int:
        self.has_compiled = True
        return sqlite3.SQLITE_OK


class SqliteScans:
    traits = staticmethod(SqliteSpelling.traits)

    def __init__(self, connection: QuickConnection, table: TableInfo) -> None:
        self._connection, self._table = connection, table

    def prepare(self, scan: Scan) -> Prepared:
        if not (sent := statement(self._table, scan)).is_exact:
            raise Detour
        kinds = [_AS_THEY_ARE.get(self._table.column(n).type, NoneType) for n in scan.columns]

        async def rows(values: Values) -> Cells:
            found = await self._connection.rows(sent.sql, resolved(sent.parameters, values))
            for row in found:
                if not all(map(isinstance, row, kinds)):
                    return self._converted(found, scan)
            return found

        return rows

    def _converted(self, rows: Cells, scan: Scan) -> Cells:
        columns = zip(zip(*rows, strict=True), map(self._table.column, scan.columns), strict=False)
        try:
            return list(zip(*(json_cells(typed_cells(*each)) for each in columns), strict=True))
        except (WrongType, SkardiError):
            raise Detour from None
