"""One version of one Parquet file: its columns, its rows, and which of its claims hold."""

import struct
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import types as t

from skardi.columns.types import is_list, is_text, plain
from skardi.domain.errors import ErrorType
from skardi.sources.files import row_groups
from skardi.sources.files.footer import Claims, check_row_counts
from skardi.sources.files.listing import Listing
from skardi.sources.files.memo import remembered
from skardi.sources.files.statistics import PartlyUnreadable, Verdict, claims_of, judge
from skardi.sources.files.versions import Version
from skardi.system.stop import Stop

_BATCH_ROWS = 8192
_LONG_FOOTER_BYTES = 32 * 1024
_MICROSECONDS_THAT_FIT_NANOSECONDS = range(-(2**63 // 1000), 2**63 // 1000)


class ParquetFile:
    def __init__(self, version: Version) -> None:
        """Read the footer, and any INT96 column, whose type depends on its values."""
        self.version = version
        self._verdicts: dict[str, Verdict] = {}
        self._claims: dict[str, list[Claims] | None] = {}
        version.wait_until_settled()
        with self.opened("is not a whole Parquet file") as file:
            reader = _reader(file)
            footer = reader.metadata
            self.schema: pa.Schema = reader.schema_arrow
            if len(set(self.schema.names)) < len(self.schema):
                raise version.spec.error(f"{version.place} has two columns of the same name")
            self.group_sizes = row_groups.sizes(footer)
            groups = [footer.row_group(number) for number in range(footer.num_row_groups)]
            has_right_count = sum(group.num_rows for group in groups) == footer.num_rows
            if footer.serialized_size < _LONG_FOOTER_BYTES:
                check_row_counts(footer)
            else:
                self._remembered("row counts", lambda: check_row_counts(footer))
            self.declares_an_order = any(group.sorting_columns for group in groups)
            coarse = _reader(file, "us", footer).schema_arrow
            leaves = map(footer.schema.column, range(footer.num_columns))
            intervals = [leaf.path for leaf in leaves if leaf.converted_type == "INTERVAL"]
        int96 = [field.name for field in self.schema if field != coarse.field(field.name)]
        self.far_timestamps: dict[str, bool] = {}
        """The INT96 columns that are read as microseconds, and whether that would drop digits."""
        self._intervals = [name for name in intervals if name in self.schema.names]
        if int96:
            self.far_timestamps = self._remembered("int96", lambda: self._find_far(int96))
        retyped = {name: coarse.field(name) for name in self.far_timestamps}
        retyped |= {name: pa.field(name, pa.month_day_nano_interval()) for name in self._intervals}
        if retyped:
            self.schema = pa.schema(retyped.get(field.name, field) for field in self.schema)
        self.suits_datafusion = has_right_count and not self.far_timestamps and not intervals
        """DataFusion believes row counts, reads INT96 as nanoseconds, and drops INTERVAL months."""

    @contextmanager
    def opened(self, problem: str = "cannot be read") -> Iterator[Any]:
        """Give the Arrow file, and turn whatever shows that it is damaged into a source error."""
        try:
            with self.version.opened() as file:
                yield file
        except (OSError, ValueError, pa.ArrowException) as error:
            message = f"{self.version.place} {problem}: {' '.join(str(error).split())}"
            raise self.version.spec.error(message) from error

    def bounds(self, group: int, column: str) -> tuple[Any, Any]:
        """Return the least and greatest value that the footer claims, or None for each.

        This raises ValueError or OverflowError for a bound that Python cannot hold.
        """
        if column not in self._claims:
            with self.opened() as file:
                self._claims[column] = claims_of(_reader(file), column)
        claims = self._claims[column]
        if claims is None or None in (ends := (claims[group].least, claims[group].most)):
            return None, None
        kind = plain(self.schema.field(column).type)
        if is_text(kind):
            return ends[0].decode(), ends[1].decode()
        if t.is_date32(kind) or t.is_timestamp(kind):
            return pa.scalar(ends[0], kind).as_py(), pa.scalar(ends[1], kind).as_py()
        return (None, None) if t.is_temporal(kind) else ends

    def verdict(self, column: str, stop: Stop) -> Verdict:
        """Compare a column's statistics with its values, once for each version of the file."""

        def compare() -> int:
            with self.opened() as file:
                return int(judge(_reader(file), column, stop))

        if column not in self._verdicts:
            try:
                found = self._remembered(("statistics", column), compare)
            except PartlyUnreadable:
                return Verdict.BOUNDS
            self._verdicts[column] = Verdict(found)
        return self._verdicts[column]

    def batches(
        self, groups: list[int], columns: Sequence[str]
    ) -> Generator[pa.RecordBatch, None, None]:
        with self.opened() as file:
            reader = _reader(file)
            far = [name for name in columns if name in self.far_timestamps]
            others = [name for name in columns if name not in far]
            if not far:
                yield from self._read(reader, groups, others)
                return
            # A reader takes one unit for all INT96 columns, and the others may need nanoseconds.
            coarse = _reader(file, "us", reader.metadata)
            for group in groups:
                rest = coarse.read_row_group(group, far, use_threads=False)
                for batch in self._read(reader, [group], others):
                    for name in far:
                        cells = rest[name].slice(0, batch.num_rows).combine_chunks()
                        batch = batch.append_column(name, cells)
                    rest = rest.slice(batch.num_rows)
                    yield batch

    def require_exact(self, columns: Sequence[str]) -> None:
        """Raise if one of these columns has values that no timestamp type holds together."""
        for name in columns:
            if self.far_timestamps.get(name):
                raise self.version.spec.error(
                    f"column '{name}' of {self.version.place} has both nanoseconds and dates "
                    "outside the years 1677 to 2262, and no timestamp type holds both; leave the "
                    "column out of the query, or write the file with microsecond timestamps",
                    ErrorType.INEXACT_VALUE,
                )

    def _read(
        self, reader: pq.ParquetFile, groups: list[int], columns: Sequence[str]
    ) -> Iterator[pa.RecordBatch]:
        texts = [name for name in columns if "string" in str(self.schema.field(name).type)]
        # Arrow fails on a batch that spans two row groups if a dictionary is nested in a column.
        has_dictionary = any("dictionary" in str(self.schema.field(name).type) for name in columns)
        runs = [[group] for group in groups] if has_dictionary else [groups]
        count = 0
        for batch in chain.from_iterable(
            reader.iter_batches(_BATCH_ROWS, run, columns, use_threads=False) for run in runs
        ):
            for name in texts:
                _require_utf8(batch[name])
            for name in set(columns).intersection(self._intervals):
                position = batch.schema.get_field_index(name)
                batch = batch.set_column(position, name, _as_intervals(batch[name]))
            count += batch.num_rows
            yield batch
        claimed = sum(reader.metadata.row_group(group).num_rows for group in groups)
        if count != claimed:
            raise ValueError(f"its footer counts {claimed} rows where its pages hold {count}")

    def _find_far(self, columns: list[str]) -> dict[str, bool]:
        """Find the INT96 columns with a date that nanoseconds cannot hold.

        Spark and Hive store a day and the nanoseconds within it. Arrow and DataFusion both turn
        that into 64 bits of nanoseconds, which wrap around outside the years 1677 to 2262.
        """
        far: dict[str, bool] = {}
        with self.opened() as file:
            coarse, fine = _reader(file, "us"), _reader(file)
            groups = list(range(fine.num_row_groups))
            for name in columns:
                if any(_is_far(batch[name]) for batch in self._read(coarse, groups, [name])):
                    both = (self._read(reader, groups, [name]) for reader in (coarse, fine))
                    pairs = zip(*both, strict=True)
                    far[name] = any(_has_nanoseconds(us[name], ns[name]) for us, ns in pairs)
        return far

    def _remembered(self, question: object, find: Callable[[], Any]) -> Any:
        key = "parquet", self.version.stamp.path, question
        return remembered(key, Listing.of(self.version), find)


def _reader(file: Any, int96: str = "ns", footer: pq.FileMetaData | None = None) -> pq.ParquetFile:
    return pq.ParquetFile(
        file,
        metadata=footer,
        pre_buffer=False,
        coerce_int96_timestamp_unit=int96,
        page_checksum_verification=True,
    )


def _require_utf8(values: pa.Array) -> None:
    """Raise if some text is damaged, which Arrow's reader does not check."""
    characters = values.buffers()[2] if t.is_string(values.type) else None
    if characters is None or not characters.to_pybytes().isascii():  # That test is far cheaper.
        values.validate(full=True)


def _as_intervals(values: pa.Array) -> pa.Array:
    """Decode Parquet's months, days and milliseconds, which Arrow leaves as twelve bytes."""
    parts = (cell and struct.unpack("<iiI", cell) for cell in values.to_pylist())
    cells = [part and (part[0], part[1], part[2] * 1_000_000) for part in parts]
    return pa.array(cells, pa.month_day_nano_interval())


def _timestamps(values: pa.Array) -> Iterator[pa.Array]:
    """Give the timestamps in a column, at any depth."""
    kind = values.type
    if t.is_timestamp(kind):
        yield values
    elif t.is_struct(kind):
        for child in values.flatten():
            yield from _timestamps(child)
    elif t.is_map(kind) or is_list(kind):
        yield from _timestamps(values.values)


def _is_far(values: pa.Array) -> bool:
    counts = (leaf.view(pa.int64()) for leaf in _timestamps(values) if leaf.type.unit == "us")
    ends = (end for each in counts for end in pc.min_max(each).as_py().values())
    return any(end is not None and end not in _MICROSECONDS_THAT_FIT_NANOSECONDS for end in ends)


def _has_nanoseconds(coarse: pa.Array, fine: pa.Array) -> bool:
    """Compare one column as read in both units. The product wraps around as the nanoseconds did."""
    return any(
        pc.any(pc.not_equal(pc.multiply(us.view(pa.int64()), 1000), ns.view(pa.int64()))).as_py()
        for us, ns in zip(_timestamps(coarse), _timestamps(fine), strict=True)
        if us.type != ns.type
    )
