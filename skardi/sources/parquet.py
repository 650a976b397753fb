"""Parquet files. DataFusion reads them by itself, unless it would misread or miss something.

Arrow reads those in an object store: DataFusion's client finds credentials in fewer places, and
knows a bucket by its name alone, whatever its endpoint.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
from datafusion import DataFrame, SessionConfig, SessionContext, column, functions
from pyarrow import types as t

from skardi.columns import exact
from skardi.columns.fit import widens
from skardi.columns.scans import Scan
from skardi.columns.types import is_list, plain, quote, type_name
from skardi.domain import object_stores
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.specs import SourceSpec, TableName
from skardi.sources.balance import balanced
from skardi.sources.files import row_groups
from skardi.sources.files.listing import Listing, list_files
from skardi.sources.files.parquet_file import ParquetFile
from skardi.sources.files.sharing import SharedFiles
from skardi.sources.files.statistics import Verdict, without_statistics
from skardi.sources.files.table_folders import tables_holding
from skardi.sources.files.versions import Stamp
from skardi.sources.protocol import (
    Batches,
    Division,
    Indivisible,
    NativeTable,
    StreamedTable,
    Table,
)
from skardi.system.objects import Place, place_of
from skardi.system.scope import ScanScope
from skardi.system.stop import Stop

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_SUFFIXES = (".parquet", ".parq", ".pq")
_WORTH_CHECKING_BYTES = 1024 * 1024

_Group = tuple[int, int]
"""The number of a file, and of a row group in it."""
_Piece = tuple[_Group, _Group]
"""The first row group and the last."""
_Folders = dict[ParquetFile, dict[str, str | None]]
"""The files in order, each with the values that the names of its folders give."""


class ParquetSource:
    OPTIONS = object_stores.OPTIONS

    def __init__(self, spec: SourceSpec) -> None:
        self._spec = spec
        self._root = place_of(spec)
        self._latest: tuple[object, Table] | None = None
        self._files: dict[Stamp, ParquetFile] = {}

    def table(self, name: TableName | None) -> Table:
        listing = list_files(self._spec, _SUFFIXES)
        latest = self._latest
        if latest is None or latest[0] != listing.version:
            latest = self._latest = listing.version, self._shared(listing)
        return latest[1]

    def _shared(self, listing: Listing) -> Table:
        # When one file of a folder changes, what is known about the others still holds.
        known = self._files
        files = [known.get(each.stamp) or ParquetFile(each) for each in listing.versions]
        self._files = {f.version.stamp: f for f in files if not f.version.is_fresh}
        folders = {file: self._partition_values(file.version.place) for file in files}
        whole = self._describe(listing, folders)
        sizes = {
            (index, group): size
            for index, file in enumerate(files)
            for group, size in enumerate(file.group_sizes)
        }

        def divide(count: int) -> Division:
            if len(places := list(sizes)) < 2:
                raise Indivisible("has fewer than two row groups")
            runs = balanced(list(sizes.values()), count)
            return Division("row groups", [(places[run[0]], places[run[-1]]) for run in runs])

        def read(piece: _Piece | None) -> Table:
            if piece is None:
                return whole
            # DataFusion cannot be told which row groups to read.
            return StreamedTable(whole.schema, partial(self._scan, folders, whole.schema, piece))

        sharing = SharedFiles(
            self._spec, _SUFFIXES, listing, lambda: sum(sizes.values()), divide, read
        )
        return replace(whole, sharing=sharing, warnings=self._warnings(listing))

    def _describe(self, listing: Listing, folders: _Folders) -> Table:
        files = list(folders)
        stored = self._merged(files)
        partitions = pa.schema(
            (key, _partition_type([values.get(key) for values in folders.values()]))
            for key in dict.fromkeys(key for values in folders.values() for key in values)
            if key not in stored.names
        )
        size = sum(sum(file.group_sizes) for file in files) if len(files) < 100 else None
        is_usual = all(file.schema == files[0].schema and file.suits_datafusion for file in files)
        if is_usual and (native := self._native(listing, files, partitions)):
            return replace(native, size=size)
        schema = pa.unify_schemas([stored, partitions])
        return StreamedTable(schema, partial(self._scan, folders, schema, None), size=size)

    def _native(
        self, listing: Listing, files: list[ParquetFile], partitions: pa.Schema
    ) -> NativeTable | None:
        """Return the table as DataFusion reads it, if it finds the same files and can open them."""
        root, paths = self._root, [file.version.place for file in files]
        if isinstance(root, Path) and _is_plain_folder(root, paths, partitions.names):
            read = partial(_read, f"{root.as_uri()}/", paths[0].suffix, partitions)
        elif isinstance(paths[0], Path) and len(files) == 1 and not partitions.names:
            read = partial(_read, paths[0].as_uri(), "", partitions)
        else:
            return None

        def frame(session: SessionContext, *, prunes: bool = False) -> DataFrame:
            try:
                return read(session, prunes=prunes)
            except BaseException as error:
                if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                    raise
                listing.check_unchanged()
                raise self._spec.error(f"{root} cannot be read: {error}") from error

        try:
            schema = frame(SessionContext(without_statistics(SessionConfig()))).schema()
        except SkardiError:
            listing.check_unchanged()
            return None  # DataFusion refuses a whole file for one bound that it cannot decode.
        statistics = _Statistics(files, partial(frame, prunes=True))
        return NativeTable(
            schema, frame, check_unchanged=listing.check_unchanged, statistics=statistics
        )

    def _warnings(self, listing: Listing) -> tuple[str, ...]:
        paths = [each.place for each in listing.versions]
        if paths == [self._root]:
            return ()  # Whoever names one data file wants that file.
        return tuple(
            f"source '{self._spec.name}': it reads the files of {table} as plain Parquet, so it "
            f"may give deleted rows, and some rows twice; {table.advice}"
            for table in tables_holding(paths)
        )

    def _merged(self, files: list[ParquetFile]) -> pa.Schema:
        """Columns by name, each of the type that holds every file's values."""
        kinds: dict[str, pa.DataType] = {}
        for file in files:
            for field in file.schema:
                kind = plain(field.type)
                known = kinds.get(field.name, kind)
                # Of two time units the first is kept, so far dates must bring theirs first.
                pair = (kind, known) if field.name in file.far_timestamps else (known, kind)
                if (common := _common_type(*pair)) is None:
                    raise self._spec.error(
                        f"column '{field.name}' is {type_name(kind)} in {file.version.place}, and "
                        f"{type_name(known)} in an earlier file"
                    )
                kinds[field.name] = common
        return pa.schema(kinds.items())

    def _partition_values(self, file: Place) -> dict[str, str | None]:
        """What folders named `key=value` say about a file."""
        pairs = (part.split("=", 1) for part in file.parent.parts[self._fixed_depth(file) :])
        named = {unquote(pair[0]): unquote(pair[1]) for pair in pairs if len(pair) == 2}
        return {key: None if value == _HIVE_NULL else value for key, value in named.items()}

    def _fixed_depth(self, file: Place) -> int:
        parts = self._root.parts
        patterns = (depth for depth, part in enumerate(parts) if re.search(r"[*?\[]", part))
        return len(parts) if file.parts[: len(parts)] == parts else next(patterns, len(parts))

    def _scan(
        self,
        folders: _Folders,
        schema: pa.Schema,
        piece: _Piece | None,
        scan: Scan,
        scope: ScanScope,
    ) -> Batches:
        wanted = pa.schema(schema.field(name) for name in scan.columns)
        first, last = piece or ((0, 0), (len(folders), 0))
        for index, (file, values) in list(enumerate(folders.items()))[first[0] : last[0] + 1]:
            groups = [n for n in range(len(file.group_sizes)) if first <= (index, n) <= last]
            # A query may end before the file does, and its rows must still be of one version.
            # Each scan of a self-join adds a check of its own, which the other cannot remove.
            check = partial(file.version.check)
            scope.add_check(check)
            yield from self._scan_file(file, groups, values, wanted, scan, scope.stop)
            scope.remove_check(check)

    def _scan_file(
        self,
        file: ParquetFile,
        groups: list[int],
        values: dict[str, str | None],
        wanted: pa.Schema,
        scan: Scan,
        stop: Stop,
    ) -> Batches:
        stored = file.schema.names
        present = [name for name in scan.columns if name in stored]

        def folder_ends(_: int, name: str) -> tuple[object, object]:
            if name in stored or name not in wanted.names:
                return None, None
            value = _constant(values.get(name), wanted.field(name).type, 1)[0].as_py()
            return value, value

        def ends(group: int, name: str) -> tuple[object, object]:
            return file.bounds(group, name) if name in stored else folder_ends(group, name)

        @cache
        def has_right_bounds(name: str) -> bool:
            return name not in stored or file.verdict(name, stop) >= Verdict.BOUNDS

        # The folders come first, so that a file which they rule out is never opened.
        groups = row_groups.matching(scan.filter, groups, folder_ends, lambda _: True)
        if not (groups := row_groups.matching(scan.filter, groups, ends, has_right_bounds)):
            return
        if scan.needs_values:
            file.require_exact(present)
        with closing(file.batches(groups, present)) as batches:
            for batch in batches:
                arrays = [
                    self._converted(batch[field.name], field, file)
                    if field.name in present
                    else self._from_folder(values.get(field.name), field, batch.num_rows, file)
                    for field in wanted
                ]
                yield pa.record_batch(arrays, schema=wanted)

    def _from_folder(
        self, text: str | None, field: pa.Field, rows: int, file: ParquetFile
    ) -> pa.Array:
        try:
            return _constant(text, field.type, rows)
        except pa.ArrowException:
            raise self._spec.error(
                f"the folder of {file.version.place} gives column '{field.name}' the value "
                f"'{text}', and that column is {type_name(field.type)} in another file"
            ) from None

    def _converted(self, values: pa.Array, field: pa.Field, file: ParquetFile) -> pa.Array:
        try:
            return exact.cast(values, field.type, field.name)
        except SkardiError:
            raise self._spec.error(
                f"column '{field.name}' is {type_name(values.type)} in {file.version.place}, and "
                f"has a value that does not fit the {type_name(field.type)} of another file; "
                "declare that file as a source of its own",
                ErrorType.INEXACT_VALUE,
            ) from None


@dataclass(frozen=True, slots=True)
class _Statistics:
    """The statistics of files that all have the same columns."""

    files: list[ParquetFile]
    frame: Callable[[SessionContext], DataFrame]

    @property
    def is_worth_checking(self) -> bool:
        return sum(sum(file.group_sizes) for file in self.files) > _WORTH_CHECKING_BYTES

    def bound_the_values(self, columns: Sequence[str], stop: Stop) -> bool:
        has_several_groups = sum(len(file.group_sizes) for file in self.files) > 1
        return has_several_groups and self._reach(Verdict.BOUNDS, columns, stop)

    def are_exact(self, columns: Sequence[str], stop: Stop) -> bool:
        # DataFusion would also believe a declared sort order, and leave out a sort.
        declares_an_order = any(file.declares_an_order for file in self.files)
        return not declares_an_order and self._reach(Verdict.EXACT, columns, stop)

    def _reach(self, least: Verdict, columns: Sequence[str], stop: Stop) -> bool:
        stored = [name for name in columns if name in self.files[0].schema.names]
        return all(file.verdict(name, stop) >= least for file in self.files for name in stored)


def _common_type(first: pa.DataType, second: pa.DataType) -> pa.DataType | None:
    """Return the type that holds the values of both. A struct has the fields of both, by name."""
    if first == second:
        return first
    if t.is_struct(first) and t.is_struct(second):
        fields = {field.name: field.type for field in first}
        for field in second:
            fields[field.name] = _common_type(fields.get(field.name, field.type), field.type)
        return None if any(kind is None for kind in fields.values()) else pa.struct(fields)
    if t.is_map(first) and t.is_map(second):
        key = _common_type(first.key_type, second.key_type)
        item = _common_type(first.item_type, second.item_type)
        return None if key is None or item is None else pa.map_(key, item)
    if is_list(first) and is_list(second):
        if (item := _common_type(first.value_type, second.value_type)) is None:
            return None
        lengths = {getattr(kind, "list_size", -1) for kind in (first, second)}
        return pa.list_(item, lengths.pop() if len(lengths) == 1 else -1)
    if widens(second, first):
        return first
    return second if widens(first, second) else None


def _is_plain_folder(root: Path, files: list[Place], keys: list[str]) -> bool:
    """Whether DataFusion, given the folder, finds the same files and partition values."""
    if not root.is_dir():
        return False
    found = list(root.rglob("*"))
    has_linked_folder = any(path.is_symlink() and path.is_dir() for path in found)
    if has_linked_folder or {p for p in found if p.name.endswith(files[0].suffix)} != set(files):
        return False
    layout = "".join(rf"{re.escape(key)}=(?!{_HIVE_NULL})[\w.-]+/" for key in keys) + "[^/]+"
    within = ("/".join(file.parts[len(root.parts) :]) for file in files)
    return all(re.fullmatch(layout, name, re.ASCII) for name in within)


def _read(
    uri: str, suffix: str, partitions: pa.Schema, session: SessionContext, *, prunes: bool
) -> DataFrame:
    # A URI, because DataFusion takes a plain path with a bracket in it for a glob.
    columns = [(field.name, field.type) for field in partitions]
    frame = session.read_parquet(uri, columns, parquet_pruning=prunes, file_extension=suffix)
    floats = {field.name for field in frame.schema() if field.type in (pa.float32(), pa.float64())}
    if not (prunes and floats):
        return frame
    # Right statistics still leave NaN out, so DataFusion would skip row groups that hold a match,
    # and take max() from the footer. It cannot see through this, which changes no value.
    cells = {name: column(quote(name)) for name in frame.schema().names}
    kept = (functions.nanvl(c, c).alias(n) if n in floats else c for n, c in cells.items())
    return frame.select(*kept)


def _partition_type(values: list[str | None]) -> pa.DataType:
    whole = all(value is None or re.fullmatch("0|-?[1-9][0-9]{0,17}", value) for value in values)
    return pa.int64() if whole else pa.string()


def _constant(text: str | None, kind: pa.DataType, rows: int) -> pa.Array:
    return pa.nulls(rows, kind) if text is None else pa.repeat(pa.scalar(text).cast(kind), rows)
