"""A Lance dataset as a destination: one version for each run, with the run's id as its receipt."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import lance
import pyarrow as pa
from pyarrow import types as t

from skardi.columns import fit
from skardi.columns.types import plain, quote, type_name
from skardi.databases.lakes import RECEIPT, RECENT_VERSIONS
from skardi.databases.lance import (
    open_dataset,
    reason,
    receipt_of,
    transaction_of,
    versions_of,
)
from skardi.domain.decisions import Landed, NotLanded, Unknown, Verdict
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.events import CommitStarted
from skardi.domain.specs import Destination, SourceSpec, WriteMode
from skardi.sinks.key_join import KeyJoin
from skardi.sinks.lance_staging import LanceStaging
from skardi.sinks.lance_upsert import check_upsert, upsert
from skardi.sinks.protocol import NamedLock, Shape, Staged, StagePiece
from skardi.sinks.refusals import cannot_undo, unresolved
from skardi.system.disk import sync
from skardi.system.locks import file_lock, lock_beside
from skardi.system.objects import lance_options, place_of
from skardi.system.stop import Stop

Dataset: TypeAlias = lance.LanceDataset | None

_LEGACY = "0.1"
_RESERVED = ("_rowid", "_rowaddr", "_rowoffset")
_MAY_YET_ARRIVE = Unknown(
    "the dataset has no receipt of it, but a request to an object store can outlive its sender"
)


class LanceSink:
    IS_LAKE = True

    def __init__(self, spec: SourceSpec, destination: Destination) -> None:
        self.spec = spec
        self.destination = destination
        self.path = place_of(spec).resolve()
        self.ledger_lock: NamedLock | None = None

    def shape(self) -> Shape:
        dataset = open_dataset(self.spec)
        return Shape([] if dataset is None else _slots(dataset), ())

    def check(self, schema: pa.Schema) -> None:
        self.layout(open_dataset(self.spec), schema)

    def layout(
        self, dataset: lance.LanceDataset | None, schema: pa.Schema
    ) -> tuple[pa.Schema, str | None]:
        """The schema and the storage version in which to write rows of `schema`."""
        name = self.destination.name
        if self.destination.mode == WriteMode.UPSERT:
            check_upsert(self.destination, schema, dataset)
        if dataset is not None:
            if dataset.data_storage_version == _LEGACY:
                raise unresolved(
                    name,
                    "it is in Lance's legacy format, which turns NULLs "
                    "into values; rewrite it with a data_storage_version of 2.0 or later",
                )
            fit.match(schema, _slots(dataset), name)
            return dataset.schema, dataset.data_storage_version
        if not self.destination.create_if_missing:
            raise SkardiError(
                ErrorType.DESTINATION_MISSING,
                f"destination '{name}' has no dataset at {self.path}, and the job has "
                "`create_if_missing: false`",
                {"table": name},
            )
        if problems := [*fit.repeated(Counter(schema.names)), *_unstorable(schema)]:
            raise fit.mismatch(name, problems)
        return pa.schema((field.name, plain(field.type)) for field in schema), None

    def stage(
        self, run_id: str, schema: pa.Schema, batches: Iterable[pa.RecordBatch], stop: Stop
    ) -> Staged:
        return self.stage_pieces(run_id, schema, lambda stage: [stage(batches)], stop)

    def stage_pieces(
        self,
        run_id: str,
        schema: pa.Schema,
        gather: Callable[[StagePiece], Sequence[Any]],
        stop: Stop | None = None,
    ) -> Staged:
        staging = LanceStaging(self.path, run_id, stop=stop)
        version = _NextVersion(self, run_id, partial(self._change, schema, staging))
        with self.errors(), ExitStack() as held:
            held.enter_context(staging.claim())
            held.callback(version.discard_unless_sent, staging)
            staging.write(gather, *self.layout(open_dataset(self.spec), schema))
            version.held = held.pop_all()
        return version

    def _change(
        self, schema: pa.Schema, staging: LanceStaging, dataset: Dataset
    ) -> tuple[Any, int]:
        # Only now can create be told from append: a second Overwrite would erase the first.
        layout, rows = self.layout(dataset, schema), staging.rows
        with self.errors():
            if layout != (staging.schema, staging.storage_version):
                staging.write(lambda stage: [stage(staging.read(schema.names))], *layout)
            if self.destination.mode == WriteMode.UPSERT:
                join = KeyJoin(staging, self.destination.merge_keys)
                if dataset is not None and rows:
                    return upsert(dataset, staging, join, schema.names), rows
            fragments = staging.move_in(dataset)
        if dataset is None:
            return lance.LanceOperation.Overwrite(layout[0], fragments), rows
        if self.destination.mode == WriteMode.OVERWRITE:
            # Lance's own form of the schema, which has the field ids that the fragments bind to.
            return lance.LanceOperation.Overwrite(dataset.lance_schema, fragments), rows
        return lance.LanceOperation.Append(fragments), rows

    def check_undo(self, run_id: str, rows: int) -> None:
        _removal(run_id, rows, open_dataset(self.spec))

    def stage_undo(self, undo_id: str, run_id: str, rows: int) -> Staged:
        return _NextVersion(self, undo_id, partial(_removal, run_id, rows))

    def lock(self, stop: Stop) -> AbstractContextManager[str | None]:
        if isinstance(self.path, Path):
            return file_lock(lock_beside(self.path), stop)
        assert self.ledger_lock is not None
        return self.ledger_lock(str(self.path), stop)

    def find(self, run_id: str, commit: CommitStarted) -> Verdict:
        base = (commit.receipt or {})["after_version"]
        dataset = open_dataset(self.spec)
        is_local = isinstance(self.path, Path)
        absent = NotLanded() if is_local else _MAY_YET_ARRIVE
        if dataset is None and not base and (not is_local or (self.path / "data").is_dir()):
            return absent
        if dataset is None or dataset.version < base:
            return Unknown(
                f"the dataset at {self.path} has been moved, removed or replaced", is_fault=True
            )
        is_whole = True
        for version in range(base + 1, dataset.version + 1):
            transaction = transaction_of(dataset, version)
            is_whole &= transaction is not None
            if receipt_of(transaction) == run_id:
                self.sync_version(version, transaction)
                return Landed(str(version))
        if is_whole:
            return absent
        if _fragments(dataset, run_id):
            return Landed()
        return Unknown("versions of the dataset that could hold its receipt have been cleaned up")

    def was_replaced_since(self, run_id: str) -> bool:
        dataset = open_dataset(self.spec)
        latest = 0 if dataset is None else dataset.version
        for version in range(latest, 0, -1)[:RECENT_VERSIONS]:
            transaction = transaction_of(dataset, version)
            if transaction is None or receipt_of(transaction) == run_id:
                break
            if isinstance(transaction.operation, lance.LanceOperation.Restore):
                break  # It may have taken an overwrite back.
            if isinstance(transaction.operation, lance.LanceOperation.Overwrite):
                return receipt_of(transaction) is None
        return False

    def receipts(self) -> dict[str, int | None]:
        dataset = open_dataset(self.spec)
        versions = () if dataset is None else versions_of(dataset)
        return {version.receipt: None for version in versions if version.receipt}

    def clean_up(self, run_id: str, *, proven_absent: bool) -> None:
        for staging in LanceStaging.all_of(self.path):
            if staging.run_id == run_id:
                staging.remove(partial(self._is_unused, staging, proven_absent))

    def _is_unused(self, staging: LanceStaging, proven_absent: bool) -> bool:
        """The dataset has the last word, since the ledger may be an old copy of the real one."""
        dataset = open_dataset(self.spec)
        if dataset is None:
            return proven_absent
        if staging.is_used_by(dataset):
            return False
        # A later upsert or overwrite may have left its files to the older versions alone.
        for version in versions_of(dataset):
            if version.receipt == staging.run_id:
                return not staging.is_used_by(dataset.checkout_version(version.number))
        # Only one attempt can have landed.
        return proven_absent or bool(_fragments(dataset, staging.run_id))

    def leftovers(self) -> list[str]:
        return list(dict.fromkeys(staging.run_id for staging in LanceStaging.all_of(self.path)))

    def sync_version(self, version: int, transaction: lance.Transaction) -> None:
        """Lance syncs nothing itself. A manifest has one of two names, by the dataset's age."""
        if not isinstance(self.path, Path):
            return
        names = (
            f"_transactions/{transaction.read_version}-{transaction.uuid}.txn",
            "_transactions",
            f"_versions/{2**64 - 1 - version:020}.manifest",
            f"_versions/{version}.manifest",
            "_versions",
        )
        sync(*(self.path / name for name in names if (self.path / name).exists()), self.path)

    @contextmanager
    def errors(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, RuntimeError, pa.ArrowException) as error:
            problem = f"cannot write to {self.path}: {reason(error)}"
            raise self.spec.error(problem, ErrorType.WRITE_FAILED) from error


def _fragments(dataset: lance.LanceDataset, maker: str) -> list[Any]:
    """Those of a run, or of one of its attempts, are known by their files' names."""
    every = (fragment.metadata for fragment in dataset.get_fragments())
    return [f for f in every if any(str(file.path).startswith(f"{maker}-") for file in f.files)]


def _removal(run_id: str, rows: int, dataset: Dataset) -> tuple[Any, int]:
    if dataset is None:
        raise cannot_undo(run_id, "its dataset is gone")
    own = _fragments(dataset, run_id)
    if any(fragment.deletion_file is not None or len(fragment.files) > 1 for fragment in own):
        raise cannot_undo(run_id, "some of its rows have been updated or deleted since")
    if sum(fragment.physical_rows for fragment in own) != rows:
        why = "the dataset has been compacted or changed since, so its rows cannot be told apart"
        raise cannot_undo(run_id, why)
    return lance.LanceOperation.Delete([], [each.id for each in own], f"run {run_id}"), rows


class _NextVersion:
    def __init__(
        self, sink: LanceSink, run_id: str, change: Callable[[Dataset], tuple[Any, int]]
    ) -> None:
        """`change` gives the operation on the dataset as it is under the lock, and its rows."""
        self._sink, self._run_id, self._change = sink, run_id, change
        self.held = ExitStack()
        self._was_sent = False

    def prepare(self) -> CommitStarted:
        dataset = open_dataset(self._sink.spec)
        operation, rows = self._change(dataset)
        base = 0 if dataset is None else dataset.version
        receipt = {RECEIPT: self._run_id}
        self._transaction = lance.Transaction(base, operation, transaction_properties=receipt)
        return CommitStarted(rows, {"property": RECEIPT, "after_version": base})

    def commit(self) -> str:
        self._was_sent = True
        # A retried Overwrite would erase a dataset that another program has just created.
        # Nor may an undo, an upsert or an overwrite be carried over a change that it has not seen.
        retries = 20 if isinstance(self._transaction.operation, lance.LanceOperation.Append) else 0
        with self._sink.errors():
            dataset = lance.LanceDataset.commit(
                str(self._sink.path),
                self._transaction,
                max_retries=retries,
                storage_options=lance_options(self._sink.path),
            )
            self._sink.sync_version(dataset.version, self._transaction)
        return str(dataset.version)

    def discard_unless_sent(self, staging: LanceStaging) -> None:
        if not self._was_sent:
            with suppress(OSError, SkardiError):  # What is left, a later clean-up finds.
                staging.discard()

    def close(self) -> None:
        self.held.close()


def _slots(dataset: lance.LanceDataset) -> list[fit.Slot]:
    return [fit.Slot(f.name, f.type, required=not f.nullable) for f in dataset.schema]


def _unstorable(schema: pa.Schema) -> Iterator[str]:
    for field in schema:
        if "." in field.name or field.name in _RESERVED or not field.name:
            yield f"Lance cannot name a column {quote(field.name)}; rename it with AS"
        elif t.is_null(field.type):
            yield f"column '{field.name}' is NULL of no type; use CAST(NULL AS VARCHAR) or the like"
        elif t.is_interval(field.type) or t.is_union(field.type):
            yield f"Lance cannot store '{field.name}' as {type_name(field.type)}; CAST it to text"
