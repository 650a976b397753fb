"""A SQLite file: one of its tables, or all as a catalog."""

from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from functools import partial

from skardi.columns.scans import Scan, tests_in
from skardi.databases import receipts
from skardi.databases.key_ranges import KeyRange, key_ranges
from skardi.databases.sqlite.columns import TableInfo, has_columns
from skardi.databases.sqlite.drivers import Connection
from skardi.databases.sqlite.extent import extent
from skardi.databases.sqlite.file import OPTIONS, SCHEMA, SqliteFile
from skardi.databases.sqlite.in_pairs import is_whole, ranges_of, read_in_pairs
from skardi.databases.sqlite.reading import read, statement
from skardi.domain.specs import SourceSpec, TableName
from skardi.sources.protocol import (
    Batches,
    Division,
    Held,
    Indivisible,
    NoSuchTable,
    StreamedTable,
    Table,
    changed,
)
from skardi.system.processors import cores
from skardi.system.scope import ScanScope


class SqliteSource:
    OPTIONS = OPTIONS
    default_schema = SCHEMA

    def __init__(self, spec: SourceSpec) -> None:
        self._file = SqliteFile(spec)

    @property
    def file(self) -> SqliteFile:
        self._file = self._file.current()
        return self._file

    def table_names(self) -> Sequence[TableName]:
        names = self.file.table_names()
        return [TableName(SCHEMA, name) for name in names if name != receipts.TABLE]

    def table(self, name: TableName | None) -> Table:
        if name is None or name.schema != SCHEMA or name.table.lower() == receipts.TABLE:
            raise NoSuchTable
        file = self.file
        info = file.table(name.table)
        if info is None:
            raise NoSuchTable
        whole = _SqliteTable(file, info).table(None, None)
        return replace(whole, quick=lambda scan: file.quick_scans(name.table, info, scan.columns))


@dataclass(frozen=True, slots=True)
class _SqliteTable:
    """Processes cannot share a snapshot of the file, so a commit under the tasks is an error."""

    file: SqliteFile
    info: TableInfo

    def table(self, state: None, piece: KeyRange | None) -> Table:
        # A scan that cannot be interrupted is sent to a worker, whose SQLite is that of jobs.
        is_computed = bool(self.file.computed(self.info).columns)
        return StreamedTable(
            self.info.schema,
            partial(self._scan, piece),
            statement=partial(statement, self.info, keys=piece),
            can_be_interrupted=self.file.can_be_interrupted and not is_computed,
            sharing=self,
            required=frozenset(self.info.key).union(
                c.name for c in self.info.columns if c.is_required
            ),
        )

    def hold(self, scope: ScanScope) -> Held:
        file = self.file
        if self.info.is_view:
            raise Indivisible("is a view")
        if not self.info.is_ordinary:
            raise Indivisible("is a virtual table")
        has_changed = scope.shared(("watch", file.path), lambda: file.watching(scope.stop))
        with file.reading(scope.stop) as connection:
            found = extent(connection, self.info)

        def divide(count: int) -> Division:
            if found.key is None:
                raise Indivisible("has no integer key")
            if not (ranges := key_ranges(found.key, found.least, found.most, count)):
                raise Indivisible("has too few keys")
            return Division(f"ranges of {found.key}", ranges)

        def check() -> None:
            if has_changed():
                raise changed(file.spec)

        return Held(None, found.size, divide, check)

    def _scan(self, keys: KeyRange | None, scan: Scan, scope: ScanScope) -> Batches:
        file, info = self.file, self.info
        reading = partial(file.reading, scope.stop)
        begin = partial(scope.opens, file.path, reading)
        # The standard driver holds the GIL, so a second connection would gain it nothing.
        may_pair = not file.can_be_interrupted and cores() > 1 and keys is None
        may_pair = may_pair and is_whole(info, scan) and file.is_large()
        with file.errors(), file.beside(begin) if may_pair else nullcontext() as second:
            first = scope.shared(file.path, reading)
            batches = self._read(first, second, scan, keys)
            if scope.lent(file.path) is None:  # A write's own transaction may change the file.
                check = scope.shared(
                    ("check", file.path), lambda: nullcontext(file.overwrite_check())
                )
                batches = _checked(batches, check)
            yield from scope.in_turns(file.path, batches)

    def _read(
        self, first: Connection, second: Connection | None, scan: Scan, keys: KeyRange | None
    ) -> Batches:
        tested = (test.column for test in tests_in(scan.filter))
        if not has_columns(first, self.info.name, [*scan.columns, *tested]):
            problem = f"the columns of '{self.info.name}' changed as the query began; try again"
            raise self.file.spec.outage(problem)
        if second and (ranges := ranges_of(first, self.info, scan)):
            yield from read_in_pairs(first, second, self.info, scan, ranges)
        else:
            yield from read(first, self.info, scan, keys)


def _checked(batches: Batches, check: Callable[[], None]) -> Batches:
    """Run the check after each read, also a failed one, whose cause it may know better."""
    with closing(batches):
        while True:
            try:
                batch = next(batches, None)
            finally:
                check()
            if batch is None:
                return
            yield batch
