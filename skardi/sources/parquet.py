"""Parquet files. DataFusion reads them by itself, unless it would see other files or columns.

Arrow reads those in an object store: DataFusion's client finds credentials in fewer places, and
knows a bucket by its name alone, whatever its endpoint.
"""

import re
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq
from datafusion import DataFrame, SessionContext

from skardi.columns import exact
from skardi.columns.fit import widens
from skardi.columns.scans import Scan
from skardi.columns.types import plain, type_name
from skardi.domain import object_stores
from skardi.domain.specs import SourceSpec, TableName
from skardi.sources.balance import balanced
from skardi.sources.files import row_groups
from skardi.sources.files.listing import Listing, list_files
from skardi.sources.files.sharing import SharedFiles
from skardi.sources.protocol import (
    Batches,
    Division,
    Indivisible,
    NativeTable,
    StreamedTable,
    Table,
)
from skardi.system.objects import Place, for_arrow, place_of
from skardi.system.scope import ScanScope

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_SUFFIXES = (".parquet", ".parq", ".pq")

_Group = tuple[int, int]
"""The number of a file, and of a row group in it."""
_Piece = tuple[_Group, _Group]
"""The first row group and the last."""


class ParquetSource:
    OPTIONS = object_stores.OPTIONS

    def __init__(self, spec: SourceSpec) -> None:
        self._spec = spec
        self._root = place_of(spec)
        self._latest: tuple[object, Table] | None = None

    def table(self, name: TableName | None) -> Table:
        listing = list_files(self._spec, _SUFFIXES)
        latest = self._latest
        if latest is None or latest[0] != listing.version:
            latest = self._latest = listing.version, self._shared(listing)
        return latest[1]

    def _shared(self, listing: Listing) -> Table:
        whole = self._describe(listing.files)

        @cache
        def sizes() -> dict[_Group, int]:
            return {
                (index, group): size
                for index, file in enumerate(listing.files)
                for group, size in enumerate(row_groups.sizes(self._footer_of(file)))
            }

        def divide(count: int) -> Division:
            if len(places := list(sizes())) < 2:
                raise Indivisible("has fewer than two row groups")
            runs = balanced(list(sizes().values()), count)
            return Division("row groups", [(places[run[0]], places[run[-1]]) for run in runs])

        def read(piece: _Piece | None) -> Table:
            if piece is None:
                return whole
            # DataFusion cannot be told which row groups to read.
            folders = {file: self._partition_values(file) for file in listing.files}
            return StreamedTable(whole.schema, partial(self._scan, folders, whole.schema, piece))

        sharing = SharedFiles(
            self._spec, _SUFFIXES, listing, lambda: sum(sizes().values()), divide, read
        )
        return replace(whole, sharing=sharing)

    def _describe(self, files: tuple[Place, ...]) -> Table:
        schemas = {file: self._schema_of(file) for file in files}
        stored = self._merged(schemas)
        folders = {file: self._partition_values(file) for file in files}
        partitions = pa.schema(
            (key, _partition_type([values.get(key) for values in folders.values()]))
            for key in dict.fromkeys(key for values in folders.values() for key in values)
            if key not in stored.names
        )
        size = sum(_size(self._footer_of(file)) for file in files) if len(files) < 100 else None
        alike = all(schema == schemas[files[0]] for schema in schemas.values())
        root, first = self._root, files[0]
        if isinstance(root, Path) and alike and _is_plain_folder(root, files, partitions.names):
            frame = partial(_read, f"{root.as_uri()}/", first.suffix, partitions)
        elif isinstance(first, Path) and len(files) == 1 and not partitions.names:
            frame = partial(_read, first.as_uri(), "", partitions)
        else:
            schema = pa.unify_schemas([stored, partitions])
            return StreamedTable(schema, partial(self._scan, folders, schema, None), size=size)
        try:
            return NativeTable(frame(SessionContext()).schema(), frame, size=size)
        except Exception as error:
            raise self._spec.error(f"{self._root} cannot be read: {error}") from error

    def _schema_of(self, file: Place) -> pa.Schema:
        try:
            with for_arrow(file) as opened:
                return pq.read_schema(opened)
        except (OSError, pa.ArrowException) as error:
            raise self._spec.error(f"{file} is not a whole Parquet file: {error}") from error

    def _footer_of(self, file: Place) -> pq.FileMetaData:
        try:
            with for_arrow(file) as opened:
                return pq.read_metadata(opened)
        except (OSError, pa.ArrowException) as error:
            raise self._spec.error(f"{file} is not a whole Parquet file: {error}") from error

    def _merged(self, schemas: dict[Place, pa.Schema]) -> pa.Schema:
        """Columns by name, each of the type that holds every file's values."""
        kinds: dict[str, pa.DataType] = {}
        for file, schema in schemas.items():
            for field in schema:
                known = kinds.setdefault(field.name, plain(field.type))
                if widens(field.type, known):
                    continue
                if not widens(known, field.type):
                    raise self._spec.error(
                        f"column '{field.name}' is {type_name(field.type)} in {file}, and "
                        f"{type_name(known)} in an earlier file"
                    )
                kinds[field.name] = plain(field.type)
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
        folders: dict[Place, dict[str, str | None]],
        schema: pa.Schema,
        piece: _Piece | None,
        scan: Scan,
        _: ScanScope,
    ) -> Batches:
        wanted = pa.schema(schema.field(name) for name in scan.columns)
        # Spark's INT96 would be read as nanoseconds, which wrap around outside 1677 to 2262.
        unit = "ns" if any("timestamp[ns" in str(kind) for kind in wanted.types) else "us"
        first, last = piece or ((0, 0), (len(folders), 0))
        for index, (file, values) in list(enumerate(folders.items()))[first[0] : last[0] + 1]:
            try:
                with (
                    for_arrow(file) as opened,
                    pq.ParquetFile(
                        opened, pre_buffer=False, coerce_int96_timestamp_unit=unit
                    ) as reader,
                ):
                    stored = reader.schema_arrow.names
                    present = [name for name in scan.columns if name in stored]
                    constants = {
                        key: _constant(text, schema.field(key).type, 1)[0].as_py()
                        for key, text in values.items()
                        if key in wanted.names and key not in stored
                    }
                    groups = [
                        group
                        for group in range(reader.num_row_groups)
                        if first <= (index, group) <= last
                        and row_groups.may_match(scan.filter, reader.metadata, group, constants)
                    ]
                    if not groups:
                        continue
                    for batch in reader.iter_batches(8192, groups, present, use_threads=False):
                        arrays = [
                            exact.cast(batch[field.name], field.type, field.name)
                            if field.name in present
                            else _constant(values.get(field.name), field.type, batch.num_rows)
                            for field in wanted
                        ]
                        yield pa.record_batch(arrays, schema=wanted)
            except (OSError, pa.ArrowException) as error:
                raise self._spec.error(f"{file} cannot be read: {error}") from error


def _is_plain_folder(root: Path, files: tuple[Place, ...], keys: list[str]) -> bool:
    """Whether DataFusion, given the folder, finds the same files and partition values."""
    if not root.is_dir() or set(root.rglob(f"*{files[0].suffix}")) != set(files):
        return False
    layout = "".join(rf"{re.escape(key)}=(?!{_HIVE_NULL})[\w.-]+/" for key in keys) + "[^/]+"
    within = ("/".join(file.parts[len(root.parts) :]) for file in files)
    return all(re.fullmatch(layout, name, re.ASCII) for name in within)


def _read(uri: str, suffix: str, partitions: pa.Schema, session: SessionContext) -> DataFrame:
    # A URI, because DataFusion takes a plain path with a bracket in it for a glob.
    columns = [(field.name, field.type) for field in partitions]
    return session.read_parquet(uri, columns, parquet_pruning=False, file_extension=suffix)


def _size(footer: pq.FileMetaData) -> int:
    encoded = sum(footer.row_group(n).total_byte_size for n in range(footer.num_row_groups))
    return int(max(encoded, 8 * footer.num_rows * footer.num_columns))


def _partition_type(values: list[str | None]) -> pa.DataType:
    whole = all(value is None or re.fullmatch("0|-?[1-9][0-9]{0,17}", value) for value in values)
    return pa.int64() if whole else pa.string()


def _constant(text: str | None, kind: pa.DataType, rows: int) -> pa.Array:
    return pa.nulls(rows, kind) if text is None else pa.repeat(pa.scalar(text).cast(kind), rows)
