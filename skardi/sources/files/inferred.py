"""A source over text files, whose types are inferred once for each version of the files."""

import base64
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import pyarrow as pa

from skardi.columns.scans import Scan
from skardi.columns.types import parse_type
from skardi.domain.errors import did_you_mean
from skardi.domain.specs import SourceSpec, TableName
from skardi.sources.balance import balanced
from skardi.sources.files.listing import Listing, list_files
from skardi.sources.files.memo import remembered
from skardi.sources.files.sharing import SharedFiles
from skardi.sources.files.text import Malformed, detect_encoding, encoding_named
from skardi.sources.protocol import Batches, Division, Indivisible, StreamedTable, Table
from skardi.system.objects import Place
from skardi.system.scope import ScanScope

_INFERENCE_VERSION = 4
"""Part of the cache's key. Raise it when a file may get another schema or other notes."""


class InferredSource(ABC):
    OPTIONS: ClassVar[tuple[str, ...]]
    SUFFIXES: ClassVar[tuple[str, ...]]

    def __init__(self, spec: SourceSpec) -> None:
        self.spec = spec
        self.overrides = {}
        for column, setting in spec.schema.items():
            if (kind := parse_type(setting.text)) is None:
                raise setting.origin.error(
                    f"unknown type '{setting.text}'; use string, int, float, decimal(P, S), bool, "
                    "date, time, timestamp or timestamptz"
                )
            self.overrides[column] = kind
        self._encoding = spec.options.text("encoding")
        if self._encoding and not encoding_named(self._encoding):
            raise spec.options.error("encoding", f"unknown encoding '{self._encoding}'")
        self._lock = threading.Lock()
        self._latest: tuple[object, StreamedTable] | None = None

    @abstractmethod
    def infer(self, files: tuple[Place, ...], warnings: list[str]) -> tuple[pa.Schema, Any]:
        """The schema, and as JSON whatever else `read` must know."""

    @abstractmethod
    def read(self, file: Place, schema: pa.Schema, notes: Any) -> Iterator[pa.RecordBatch]:
        """The columns of `schema`, from one file."""

    def table(self, name: TableName | None) -> Table:
        with self._lock:
            listing = list_files(self.spec, self.SUFFIXES)
            if self._latest is None or self._latest[0] != listing.version:
                self._latest = listing.version, self._describe(listing)
            return self._latest[1]

    def _describe(self, listing: Listing) -> StreamedTable:
        def infer() -> dict[str, Any]:
            warnings: list[str] = []
            schema, notes = self.infer(listing.files, warnings)
            encoded = base64.b64encode(schema.serialize()).decode()
            return {"schema": encoded, "notes": notes, "warnings": warnings}

        spec = self.spec
        settings = [{k: s.text for k, s in m.items()} for m in (spec.options.settings, spec.schema)]
        found = remembered((_INFERENCE_VERSION, spec.type, spec.location, settings), listing, infer)
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(found["schema"])))
        for column, setting in spec.schema.items():
            if column not in schema.names:
                hint = did_you_mean(column, schema.names)
                raise setting.origin.error(f"the file has no column '{column}'{hint}")
        warnings = tuple(f"source '{spec.name}': {warning}" for warning in found["warnings"])
        size = listing.size * (20 if any(file.suffix == ".gz" for file in listing.files) else 1)

        def read(piece: range | None) -> StreamedTable:
            files = listing.files if piece is None else listing.files[piece.start : piece.stop]
            scan = partial(self._scan, files, schema, found["notes"])
            return StreamedTable(schema, scan, warnings, size)

        divide = partial(_divide, listing)
        sharing = SharedFiles(spec, self.SUFFIXES, listing, lambda: size, divide, read)
        return replace(read(None), sharing=sharing)

    def _scan(
        self, files: tuple[Place, ...], schema: pa.Schema, notes: Any, scan: Scan, scope: ScanScope
    ) -> Batches:
        wanted = pa.schema(schema.field(column) for column in scan.columns)
        for file in files:
            with self.blaming(file):
                yield from self.read(file, wanted, notes)

    def encoding_of(self, file: Place, warnings: list[str]) -> str:
        if self._encoding:
            return self._encoding
        encoding, warning = detect_encoding(file)
        if warning:
            warnings.append(f"{file.name}: {warning}")
        return encoding

    @contextmanager
    def blaming(self, file: Place) -> Iterator[None]:
        try:
            yield
        except Malformed as error:
            raise self.spec.error(f"{file}: {error}") from error
        except UnicodeEncodeError as error:
            raise self.spec.error(f"{file}: {half_character(error)}") from error


def half_character(error: UnicodeEncodeError) -> str:
    """Describe text that holds half of a surrogate pair, which UTF-8 cannot store."""
    near = ascii(error.object[max(error.start - 20, 0) : error.end + 20])
    return f"{near} holds half of a surrogate pair, which is not a character; mend the file"


def _divide(listing: Listing, count: int) -> Division:
    if len(listing.files) < 2:
        raise Indivisible("is a single text file")
    return Division("files", balanced([each.size for each in listing.stamps], count))
