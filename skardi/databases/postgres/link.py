"""One connection to Postgres, on psycopg."""

import select
from collections.abc import Generator, Iterable, Mapping, Sequence
from itertools import count
from typing import Any

import psycopg

from skardi.databases import server
from skardi.databases.postgres.session import Session
from skardi.databases.statements import Statement

_CHUNK_BYTES = 2 * 1024 * 1024
_MOST_FETCHED = 20_000
# The forms in which values are read. The time zone stays, since views and defaults depend on it.
_SETTINGS = {
    "IntervalStyle": "iso_8601",
    "extra_float_digits": "3",
    "bytea_output": "hex",
    "array_nulls": "on",
}
# Without this, a statement that sends nothing runs on after our death, and keeps its locks.
# Postgres 13 and some operating systems do not have it.
_OPTIONAL_SETTINGS = {"client_connection_check_interval": "1000"}


class PostgresLink(Session):
    def __init__(self, url: str, parameters: Mapping[str, Any], *, writes: bool) -> None:
        settings = dict(_SETTINGS)
        if not writes:
            settings["lock_timeout"] = f"'{server.SCAN_LOCK_SECONDS}s'"
        super().__init__(
            url, parameters, settings, writes=writes, optional_settings=_OPTIONAL_SETTINGS
        )
        self.is_shared = False
        """Whether several scans are reading through its open transaction at once."""
        self._cursor_numbers = count()

    def rows(self, sql: str, parameters: Sequence[Any] = ()) -> list[tuple[Any, ...]]:
        with self.statement():
            return self.raw.execute(sql, tuple(parameters)).fetchall()

    def change(self, sql: str, parameters: Sequence[Any] = ()) -> int:
        with self.statement():
            return self.raw.execute(sql, tuple(parameters), prepare=False).rowcount

    def change_each(self, sql: str, rows: Iterable[Sequence[Any]]) -> int:
        # A prepared statement would keep its parameters' types after the table's had changed.
        threshold, self.raw.prepare_threshold = self.raw.prepare_threshold, None
        try:
            with self.raw.cursor() as cursor:
                cursor.executemany(sql, rows)
                return cursor.rowcount
        finally:
            self.raw.prepare_threshold = threshold

    def read_csv(self, statement: Statement) -> Generator[bytes, None, None]:
        """Yield whole rows of CSV. It ends only once the server has said that there are no more."""
        with self.statement():
            with psycopg.ClientCursor(self.raw) as cursor:
                query = cursor.mogrify(statement.sql, statement.parameters)
            yield from self._fetch(query) if self.is_shared else self._copy_out(query)

    def _fetch(self, query: str) -> Generator[bytes, None, None]:
        """Read through a cursor, which unlike COPY leaves the connection free between chunks."""
        name, wanted = f"skardi_scan_{next(self._cursor_numbers)}", 16
        self.raw.execute(
            f"DECLARE {name} NO SCROLL CURSOR FOR SELECT ROW(s.*)::text FROM ({query}) s"
        )
        comment = " ".join(query[:1000].split())  # So that pg_stat_activity shows what is read.
        while rows := self.raw.execute(f"FETCH {wanted} FROM {name} -- {comment}").fetchall():
            # A record's text is a line of CSV in parentheses, with its backslashes doubled.
            chunk = "".join(f"{row[1:-1]}\n" for (row,) in rows).replace("\\\\", "\\").encode()
            yield chunk
            if len(rows) < wanted:
                break
            wanted = max(1, min(wanted * 8, _CHUNK_BYTES * wanted // len(chunk), _MOST_FETCHED))
        self.raw.execute(f"CLOSE {name}")

    def _copy_out(self, query: str) -> Generator[bytes, None, None]:
        wire, sql = self.raw.pgconn, f"COPY ({query}) TO STDOUT (FORMAT csv)"
        # Through libpq itself: psycopg's loop over the rows takes longer than the server does.
        wire.send_query(sql.encode())
        while wire.flush():
            self._wait(select.POLLOUT)
        self._expect(psycopg.pq.ExecStatus.COPY_OUT)
        next_row, chunk = wire.get_copy_data, bytearray()
        while True:
            size, row = next_row(1)
            if size > 0:
                chunk += row
            elif size < 0:
                break
            elif len(chunk) >= _CHUNK_BYTES:
                yield bytes(chunk)
                chunk.clear()
            else:
                self._wait(select.POLLIN)
        self._expect(psycopg.pq.ExecStatus.COMMAND_OK)
        self._expect(None)
        if chunk:
            yield bytes(chunk)

    def copy_in(self, sql: str, chunks: Iterable[bytes]) -> int:
        with self.raw.cursor() as cursor:
            with cursor.copy(sql % ()) as copy:
                for chunk in chunks:
                    copy.write(chunk)
                    while self.raw.pgconn.flush():  # Or libpq would buffer the whole table.
                        self._wait(select.POLLOUT | select.POLLIN)
            return cursor.rowcount

    def _expect(self, status: psycopg.pq.ExecStatus | None) -> None:
        while self.raw.pgconn.is_busy():
            self._wait(select.POLLIN)
        result = self.raw.pgconn.get_result()
        if result is not None and result.status != status:
            raise psycopg.errors.error_from_result(result)
        if result is None and status is not None:
            raise psycopg.OperationalError("the connection was lost")

    def _wait(self, events: int) -> None:
        poll = select.poll()
        poll.register(self.fileno(), events)
        poll.poll()
        self.raw.pgconn.consume_input()
