"""One small interface to a SQLite connection, over two libraries.

ADBC moves columns without a Python object for each cell, which jobs need. The standard library
answers a small statement far sooner and can be interrupted, which a server needs.
"""

import sqlite3
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import cache
from typing import Any, Protocol

import adbc_driver_manager as adbc
import adbc_driver_sqlite
import pyarrow as pa

from skardi.databases.batching import rows_per_batch

_PYTHON_TYPES: dict[pa.DataType, set[type]] = {
    pa.int64(): {int, type(None)},
    pa.float64(): {float, int, type(None)},
    pa.string(): {str, type(None)},
    pa.binary(): {bytes, type(None)},
}
_SPECIMENS = {pa.int64(): "0", pa.float64(): "0.0", pa.string(): "''", pa.binary(): "x''"}


class SqliteError(Exception):
    """SQLite's own message."""


class WrongType(Exception):
    """Some cell is not stored as its column's type."""


class Connection(Protocol):
    def rows(self, sql: str, parameters: Sequence[Any] = ()) -> list[tuple[Any, ...]]: ...

    def change(self, sql: str, parameters: Sequence[Any] = ()) -> int:
        """Run a statement that returns nothing, and say how many rows it changed."""

    def change_each(self, sql: str, batch: pa.RecordBatch) -> int:
        """The same, once for each row of parameters."""

    def batches(
        self,
        select: str,
        parameters: Sequence[Any],
        types: Sequence[pa.DataType],
        size: Callable[[], int],
    ) -> Generator[list[pa.Array], None, None]:
        """The result's columns, as SQLite's four storage types. Text is not validated.

        `size` estimates the rows of a batch, for a driver that cannot adapt as it reads.
        """

    def version(self) -> tuple[int, ...]:
        """Return the version of the SQLite library, such as (3, 40, 1)."""

    def load_extension(self, path: str) -> None: ...

    def interrupt(self) -> None: ...

    def close(self) -> None: ...


@contextmanager
def _errors() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        is_triggered = getattr(error, "sqlite_errorname", "") == "SQLITE_CONSTRAINT_TRIGGER"
        raise SqliteError(f"{'constraint failed: ' * is_triggered}{error}") from error
    except (adbc.Error, OSError, pa.ArrowException) as error:
        if "Type mismatch in column" in str(error):
            raise WrongType from error
        reason = str(error).rpartition("[SQLite] ")[2].partition("\nquery: ")[0]
        for prefix in (
            "failed to execute query: ",
            "Failed to prepare query: ",
            "Failed to step: ",
        ):
            reason = reason.rpartition(prefix)[2]
        raise SqliteError(reason) from error


class StandardConnection:
    def __init__(self, uri: str) -> None:
        with _errors():
            self.raw = sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)

    def rows(self, sql: str, parameters: Sequence[Any] = ()) -> list[tuple[Any, ...]]:
        with _errors():
            return self.raw.execute(sql, parameters).fetchall()

    def change(self, sql: str, parameters: Sequence[Any] = ()) -> int:
        with _errors():
            return self.raw.execute(sql, parameters).rowcount

    def change_each(self, sql: str, batch: pa.RecordBatch) -> int:
        rows = zip(*(column.to_pylist() for column in batch.columns), strict=True)
        with _errors():
            return self.raw.executemany(sql, rows).rowcount

    def batches(
        self,
        select: str,
        parameters: Sequence[Any],
        types: Sequence[pa.DataType],
        size: Callable[[], int],
    ) -> Generator[list[pa.Array], None, None]:
        with _errors(), closing(self.raw.execute(select, parameters)) as cursor:
            count = 64
            while rows := cursor.fetchmany(count):
                arrays = list(map(stored_array, zip(*rows, strict=True), types))
                yield arrays
                if len(rows) == count:
                    count = min(rows_per_batch(sum(a.nbytes for a in arrays) / count), 2048)

    def version(self) -> tuple[int, ...]:
        return sqlite3.sqlite_version_info

    def load_extension(self, path: str) -> None:
        with _errors():
            self.raw.enable_load_extension(True)
            self.raw.load_extension(path)
            self.raw.enable_load_extension(False)

    def interrupt(self) -> None:
        self.raw.interrupt()

    def close(self) -> None:
        self.raw.close()


def stored_array(cells: Sequence[Any], kind: pa.DataType) -> pa.Array:
    found = set(map(type, cells))
    if not found <= _PYTHON_TYPES[kind]:
        raise WrongType
    if kind == pa.float64() and int in found:
        cells = [cell if cell is None else float(cell) for cell in cells]
    return pa.array(cells, kind)


class ColumnarConnection:
    def __init__(self, uri: str) -> None:
        with _errors():
            self._database = adbc_driver_sqlite.connect(uri)
            try:
                self._connection = adbc.AdbcConnection(self._database)
            except adbc.Error:
                self._database.close()
                raise

    @contextmanager
    def _statement(self, sql: str, parameters: Sequence[Any]) -> Iterator[Any]:
        with _errors(), adbc.AdbcStatement(self._connection) as statement:
            statement.set_sql_query(sql)
            if parameters:
                cells = [
                    pa.array([value], pa.int64() if value is None else None) for value in parameters
                ]
                statement.bind(pa.record_batch(cells, names=[""] * len(cells)))
            yield statement

    def rows(self, sql: str, parameters: Sequence[Any] = ()) -> list[tuple[Any, ...]]:
        with self._statement(sql, parameters) as statement, _reader(statement) as reader:
            return list(zip(*(c.to_pylist() for c in reader.read_all().columns), strict=True))

    def change(self, sql: str, parameters: Sequence[Any] = ()) -> int:
        with self._statement(sql, parameters) as statement:
            return int(statement.execute_update())

    def change_each(self, sql: str, batch: pa.RecordBatch) -> int:
        with self._statement(sql, ()) as statement:
            statement.bind(batch)
            return int(statement.execute_update())

    def batches(
        self,
        select: str,
        parameters: Sequence[Any],
        types: Sequence[pa.DataType],
        size: Callable[[], int],
    ) -> Generator[list[pa.Array], None, None]:
        # ADBC guesses types from the first batch, so a row of specimens goes first.
        specimens = ", ".join(_SPECIMENS[kind] for kind in types)
        sql = f"SELECT {specimens} UNION ALL SELECT * FROM ({select})"
        with self._statement(sql, parameters) as statement:
            statement.set_options(**{"adbc.sqlite.query.batch_rows": str(size())})
            with _reader(statement) as reader:
                if reader.schema.types != list(types):
                    raise WrongType
                for number, batch in enumerate(reader):
                    yield batch.slice(0 if number else 1).columns

    def version(self) -> tuple[int, ...]:
        return _columnar_version()

    def load_extension(self, path: str) -> None:
        steps = (("enabled", "true"), ("path", path), ("entrypoint", None), ("enabled", "false"))
        with _errors():
            for option, value in steps:
                self._connection.set_options(**{f"adbc.sqlite.load_extension.{option}": value})

    def interrupt(self) -> None:
        """ADBC cannot. What uses it for long runs in a process that can be killed."""

    def close(self) -> None:
        self._connection.close()
        self._database.close()


@cache
def _columnar_version() -> tuple[int, ...]:
    with closing(ColumnarConnection(":memory:")) as connection:
        [(text,)] = connection.rows("SELECT sqlite_version()")
    return tuple(map(int, text.split(".")))


def _reader(statement: Any) -> pa.RecordBatchReader:
    return pa.RecordBatchReader.from_stream(statement.execute_query()[0])
