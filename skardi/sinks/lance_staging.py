"""One attempt's rows as Lance data files that no version refers to yet.

An upsert's deletion files can be named only by a number, which is derived from the staging's name.
In an object store the folder is a prefix, and a move is a copy within the store.
"""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import lance
import pyarrow as pa
from lance.file import LanceFileReader
from lance.fragment import DataFile, FragmentMetadata, write_fragments
from lance.schema import LanceSchema

from skardi.columns.exact import in_shape
from skardi.sinks.protocol import StagePiece
from skardi.sinks.staging import Staging, require_visible
from skardi.system.disk import sync
from skardi.system.objects import Place, lance_options, move
from skardi.system.stop import Stop

# S3 copies at most 5 GB in one request, and Lance overshoots the limit that it is given.
_SMALL_ENOUGH_TO_COPY = {"max_bytes_per_file": 2**30}


class LanceStaging(Staging[Place]):
    def __init__(
        self, home: Place, run_id: str, token: str = "", *, stop: Stop | None = None
    ) -> None:
        super().__init__(home, run_id, token, stop=stop)
        self.deletion_id = int.from_bytes(hashlib.sha256(self.name.encode()).digest()[:8])
        self._data = home / "data"
        self._fragments: list[FragmentMetadata] = []
        self.storage_version: str | None = None

    @property
    def rows(self) -> int:
        return sum(fragment.physical_rows for fragment in self._fragments)

    def write(
        self,
        gather: Callable[[StagePiece], Sequence[list[FragmentMetadata]]],
        schema: pa.Schema,
        storage_version: str | None,
    ) -> None:
        pieces = gather(partial(_write_piece, self.folder, schema, storage_version))
        self._fragments = [fragment for piece in pieces for fragment in piece]
        self.schema, self.storage_version = schema, storage_version

    def read(self, columns: Sequence[str], rows: int = 1024) -> Iterator[pa.RecordBatch]:
        for file in self._files():
            reader = LanceFileReader(str(file), lance_options(file), columns=list(columns))
            for batch in reader.read_all(batch_size=rows, batch_readahead=1).to_batches():
                self.stop.check()
                yield batch.select(columns)

    def move_in(self, dataset: lance.LanceDataset | None) -> list[FragmentMetadata]:
        """Put the files in the dataset's folder, and describe them in its terms."""
        # Fragments bind to field ids, and the dataset's have gaps where columns were dropped.
        own = LanceSchema.from_pyarrow(self.schema).fields()
        ids = dict(_id_pairs(own, dataset.lance_schema.fields() if dataset is not None else own))
        self._data.mkdir(parents=True, exist_ok=True)
        moved = []
        for number, (fragment, path) in enumerate(zip(self._fragments, self._files(), strict=True)):
            self.stop.check()
            [file] = fragment.files
            name = f"{self.name}-{number}.lance"
            move(path, self._data / name)
            sync(self._data / name)
            renamed = DataFile(
                name,
                [ids[field] for field in file.fields],
                file.column_indices,
                file.file_major_version,
                file.file_minor_version,
                file.file_size_bytes,
            )
            moved.append(FragmentMetadata(fragment.id, [renamed], fragment.physical_rows))
        sync(self._data, self._data.parent, self._data.parent.parent)
        return moved

    def is_used_by(self, dataset: lance.LanceDataset) -> bool:
        return any(
            any(str(file.path).startswith(f"{self.name}-") for file in each.files)
            or (each.deletion_file is not None and each.deletion_file.id == self.deletion_id)
            for each in (fragment.metadata for fragment in dataset.get_fragments())
        )

    def remove(self, may_remove_moved: Callable[[], bool]) -> None:
        """Unless its writer is still alive."""
        if not self.is_claimed:
            self.discard(may_remove_moved)

    def discard(self, may_remove_moved: Callable[[], bool] = lambda: True) -> None:
        moved: list[Place] = [
            *self._data.glob(f"{self.name}-*.lance"),
            *self.home.glob(f"_deletions/*-{self.deletion_id}.bin"),
        ]
        self.remove_with(moved if moved and may_remove_moved() else ())

    def _files(self) -> list[Place]:
        return [_file(self.folder, fragment) for fragment in self._fragments]


def _file(folder: Place, fragment: FragmentMetadata) -> Place:
    return folder / "data" / str(fragment.files[0].path)


def _write_piece(
    folder: Place, schema: pa.Schema, storage_version: str | None, batches: Iterable[pa.RecordBatch]
) -> list[FragmentMetadata]:
    require_visible(folder)
    failure: list[Exception] = []

    def shaped() -> Iterator[pa.RecordBatch]:
        try:
            yield from (_unsliced(in_shape(batch, schema)) for batch in batches if batch.num_rows)
        except Exception as error:
            failure.append(error)  # Lance would hand back only its text.

    reader = pa.RecordBatchReader.from_batches(schema, shaped())
    fragments: list[FragmentMetadata] = write_fragments(
        reader,
        str(folder),
        schema,
        mode="create",
        data_storage_version=storage_version,
        storage_options=lance_options(folder),
        **({} if isinstance(folder, Path) else _SMALL_ENOUGH_TO_COPY),
    )
    if failure:
        raise failure[0]
    sync(*(_file(folder, fragment) for fragment in fragments))  # Lance syncs nothing itself.
    return fragments


def _unsliced(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Copy nested columns that are slices. Lance panics on a slice of a struct in a struct."""
    arrays = [
        pa.concat_arrays([each]) if each.offset and pa.types.is_nested(each.type) else each
        for each in batch.columns
    ]
    return pa.record_batch(arrays, schema=batch.schema)


def _id_pairs(staged: Sequence[Any], actual: Sequence[Any]) -> Iterator[tuple[int, int]]:
    for ours, theirs in zip(staged, actual, strict=True):
        yield ours.id(), theirs.id()
        yield from _id_pairs(ours.children(), theirs.children())
