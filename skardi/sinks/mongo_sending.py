"""Sending a write's changes to MongoDB, in a transaction if it has them, and saying what landed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import bson
from bson.raw_bson import RawBSONDocument
from pymongo import DeleteOne, InsertOne, ReadPreference, UpdateOne, WriteConcern, errors
from pymongo.collection import Collection as Handle

from skardi.databases.mongo.client import FAILURES, NOT_ALLOWED
from skardi.databases.mongo.collection import Collection
from skardi.databases.mongo.layout import Layout
from skardi.databases.mongo.values import CODEC, Document
from skardi.databases.spool import Spool
from skardi.domain.decisions import Landed
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.events import Proof
from skardi.sinks.deferred import Change, Overtaken, chunks
from skardi.sinks.protocol import CommitRefused, Edit, Keyed

_CHANGED = "another writer changed a row after it was read"


@dataclass(frozen=True, slots=True)
class Sending:
    collection: Collection
    layout: Layout
    edit: Edit | None

    def __call__(self, spool: Spool) -> Landed:
        try:
            with self.collection.client.errors():
                handle = self.collection.handle(writes=True)
                hello = handle.database.client.admin.command("hello")
        except SkardiError as error:
            raise CommitRefused(error) from None
        # Whatever the URL says, a write must be answered for, and be on disk.
        concern = WriteConcern(handle.write_concern.document.get("w") or "majority", j=True)
        has_transactions = "setName" in hello or hello.get("msg") == "isdbgrid"
        # MongoDB allows no transaction to write these two kinds of collection.
        if has_transactions and not any(map(self.layout.options.get, ("capped", "timeseries"))):
            return self._all_or_none(handle, concern, spool)
        return self._in_order(handle.with_options(write_concern=concern), spool)

    def _all_or_none(self, handle: Handle[Document], concern: WriteConcern, spool: Spool) -> Landed:
        rows, is_committing = 0, False
        with handle.database.client.start_session() as session:  # Its end aborts what is open.
            try:
                session.start_transaction(None, concern, ReadPreference.PRIMARY)
                for chunk in chunks(spool):
                    done = handle.bulk_write(self._operations(chunk), session=session)
                    rows += _count(done.bulk_api_result)
                if self._is_short(rows, spool.rows):
                    raise Overtaken(_CHANGED)
                is_committing = True
                session.commit_transaction()
            except FAILURES as error:
                cause = self._cause(error)
                if is_committing:
                    raise cause from None
                if self.edit and getattr(error, "code", None) == 112:  # A write conflict.
                    raise Overtaken(_CHANGED) from None
                raise CommitRefused(cause) from None
        return Landed(None, Proof.WRITER, rows)

    def _in_order(self, handle: Handle[Document], spool: Spool) -> Landed:
        """A chunk is one command, and its reply counts the documents that it changed."""
        rows, sent, failure = 0, 0, None
        for chunk in chunks(spool):
            try:
                rows += _count(handle.bulk_write(self._operations(chunk)).bulk_api_result)
            except FAILURES as error:
                failure = self._cause(error)
                if (before_it := _landed_before(error)) is None:
                    known = f"{failure.message}, after at least {rows} row(s) had landed"
                    raise SkardiError(failure.error_type, known) if rows else failure from None
                rows += before_it
                break
            if self._is_short(rows, sent := sent + len(chunk)):
                if not rows:
                    raise Overtaken(_CHANGED)
                failure = self.collection.spec.error(_CHANGED, ErrorType.WRITE_FAILED)
                break
        if failure and not rows:
            raise CommitRefused(failure)
        return Landed(None, Proof.WRITER, rows, failure)

    def _is_short(self, rows: int, sent: int) -> bool:
        """A row that no longer matches a WHERE which the database evaluates is simply left out."""
        return rows < sent and self.edit is not None and isinstance(self.edit.rows, Keyed)

    def _operations(self, chunk: Sequence[Change]) -> list[Any]:
        if self.edit is None:
            return [InsertOne(RawBSONDocument(document)) for _, document in chunk]
        collation = self.layout.collation
        if not self.edit.schema.names:
            return [DeleteOne(bson.decode(row, CODEC), collation) for row, _ in chunk]
        return [
            UpdateOne(bson.decode(row, CODEC), bson.decode(update, CODEC), collation=collation)
            for row, update in chunk
        ]

    def _cause(self, error: Exception) -> SkardiError:
        return self.collection.client.translate(error, ErrorType.WRITE_FAILED)


def _count(result: Any) -> int:
    return int(result["nInserted"] + result["nMatched"] + result["nRemoved"])


def _landed_before(error: Exception) -> int | None:
    """How many of a command's changes were made, where its error proves that."""
    if isinstance(error, errors.BulkWriteError):
        return None if error.details.get("writeConcernErrors") else _count(error.details)
    is_unsent = isinstance(error, errors.ServerSelectionTimeoutError | errors.DocumentTooLarge)
    return 0 if is_unsent or getattr(error, "code", None) in NOT_ALLOWED else None
