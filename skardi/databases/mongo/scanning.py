"""Running a find so that each document comes once, although other clients write meanwhile.

A cursor that walks an index is no snapshot. An update that moves a document's entry ahead of the
cursor gives the document twice, and one that moves it behind the cursor loses it. `find_once`
takes the first of these ways that is open to it:

1. The plain find, if no index that the server could choose lets a matching document move.
2. A snapshot read, which replica sets and sharded clusters offer.
3. For a short answer, two reads that agree.
4. A walk in an order that no update changes, which is usually that of the whole collection.
"""

from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from itertools import islice
from tempfile import SpooledTemporaryFile
from typing import Any

import bson
from pymongo import errors
from pymongo.client_session import ClientSession
from pymongo.collection import Collection as Handle
from pymongo.read_concern import ReadConcern

from skardi.columns.scans import AllOf, Filter, Op, Test, tests_in
from skardi.databases.batching import rows_per_batch
from skardi.databases.mongo.layout import ID, Layout
from skardi.databases.mongo.values import CODEC, Document
from skardi.databases.seen import Seen

Find = dict[str, Any]
"""The arguments of the driver's `find`."""
Index = Mapping[str, Any]
Batches = Generator[list[Document], None, None]

_SHORT_ANSWER = 1000
_REPLICATION_WAIT_MS = 1000
_IDS_IN_MEMORY_BYTES = 1024 * 1024
_SNAPSHOT_TOO_OLD = 239
# IllegalOperation, InvalidOptions, SnapshotUnavailable and OperationNotSupportedInTransaction.
_NO_SNAPSHOT = (20, 72, 246, 263)
_SNAPSHOT = ReadConcern("snapshot")
_STORAGE_ORDER = [("$natural", 1)]
_INCOMPLETE_INDEX = ("partialFilterExpression", "sparse", "hidden", "collation")


def find_once(
    handle: Handle[Document], layout: Layout, wanted: Filter, find: Find, session: ClientSession
) -> Batches:
    """Give no document twice, and miss none that matches for the whole of the scan."""
    tested = {test.column for test in tests_in(wanted)} if find["filter"] else set()
    if tested <= {ID} and not layout.is_view:  # An `_id` never changes.
        yield from _documents(handle, find, session)
        return
    indexes = _usable_indexes(handle, tested, session)
    fixed = {ID, *_tested_for_one_value(wanted)}
    stable = [index for index in indexes or () if set(index["key"]) <= fixed]
    if stable == indexes:
        yield from _documents(handle, find, session)
        return
    # An index entry of fixed values stays in its place, and so does a stored document.
    names = (index["name"] for index in stable if not any(map(index.get, _INCOMPLETE_INDEX)))
    hint = next(names, _STORAGE_ORDER)
    if _has_snapshots(handle, layout, session):
        yield from _from_snapshot(handle, layout, find, hint, session)
    elif (reply := _agreed_short_answer(handle, find, session)) is not None:
        yield from _decoded(reply)
    else:
        yield from _in_stable_order(handle, layout, find, hint, session)


def _usable_indexes(
    handle: Handle[Document], tested: set[str], session: ClientSession
) -> list[Index] | None:
    """Return the indexes that the server could choose, or None if it does not list them."""
    try:
        indexes: list[Index] = list(handle.list_indexes(session))
    except errors.OperationFailure:  # It is a view, or the login may only find.
        return None
    return [
        index
        for index in indexes
        if next(iter(index["key"])) in tested or any("$**" in name for name in index["key"])
    ]


def _tested_for_one_value(wanted: Filter) -> Iterator[str]:
    """Give the columns that have the same value in every matching document."""
    if isinstance(wanted, AllOf):
        for part in wanted.parts:
            yield from _tested_for_one_value(part)
    elif isinstance(wanted, Test) and wanted.op in (Op.EQ, Op.IN) and len(wanted.values) == 1:
        yield wanted.column


def _has_snapshots(handle: Handle[Document], layout: Layout, session: ClientSession) -> bool:
    """Say whether the server has a snapshot that includes every write made so far.

    A snapshot holds only what a majority of the members have. The session is causally consistent,
    so the server waits for them to catch up, which they never do while too many are down.
    """
    if session.operation_time is None:  # A standalone server reports none.
        return False
    name = layout.options.get("viewOn", handle.name)
    stored = handle.database.get_collection(name, CODEC, handle.read_preference, None, _SNAPSHOT)
    try:
        stored.find_one({ID: None}, session=session, max_time_ms=_REPLICATION_WAIT_MS)
    except errors.OperationFailure:
        return False
    return True


def _from_snapshot(
    handle: Handle[Document], layout: Layout, find: Find, hint: object, session: ClientSession
) -> Batches:
    """Read a snapshot, and go on in a stable order if the scan outlasts it.

    By default a server keeps a snapshot for five minutes. The ids that were given are set aside
    in a file, and are indexed only if they turn out to be needed.
    """
    # A view's ids need not be unique, and the rest of a limit or an offset is not known.
    can_resume = not (layout.is_view or find.get("limit") or find.get("skip"))
    if can_resume:
        find = find | {"projection": _with_id(find["projection"])}
    has_begun = False
    with SpooledTemporaryFile(_IDS_IN_MEMORY_BYTES) as given:
        try:
            for documents in _documents(handle.with_options(read_concern=_SNAPSHOT), find, session):
                if can_resume:
                    given.write(bson.encode({ID: [each.get(ID) for each in documents]}))
                has_begun = True
                yield documents
            return
        except errors.OperationFailure as error:
            is_expired = error.code == _SNAPSHOT_TOO_OLD and (can_resume or not has_begun)
            if not is_expired and (has_begun or error.code not in _NO_SNAPSHOT):
                raise
        given.seek(0)
        with closing(Seen()) as seen:
            for batch in bson.decode_file_iter(given, CODEC):
                for value in batch[ID]:
                    seen.add(bson.encode({ID: value}))
            for documents in _in_stable_order(handle, layout, find, hint, session):
                if has_begun:
                    documents = [d for d in documents if seen.add(bson.encode({ID: d.get(ID)}))]
                if documents:
                    yield documents


def _with_id(projection: Document | None) -> Document | None:
    """A projection gives `_id` unless it says otherwise."""
    return {name: shown for name, shown in (projection or {}).items() if name != ID} or None


def _agreed_short_answer(
    handle: Handle[Document], find: Find, session: ClientSession
) -> bytes | None:
    """Return the whole answer if it fits one reply, and a second read gives the same documents.

    This keeps small queries on their indexes. To go unnoticed, an update would have to move the
    same document past the cursor during each of the two reads, and change nothing else.
    """
    replies = []
    for _ in range(2):
        with handle.find_raw_batches(
            **find, batch_size=_SHORT_ANSWER + 1, session=session
        ) as cursor:
            reply: Any = next(cursor, b"")
            if cursor.alive:
                return None
        replies.append(reply)
    first, second = replies
    # A view that groups its documents gives them in any order.
    is_same = first == second or sorted(_split(first)) == sorted(_split(second))
    return bytes(second) if is_same else None


def _in_stable_order(
    handle: Handle[Document], layout: Layout, find: Find, hint: object, session: ClientSession
) -> Batches:
    with closing(_documents(handle, find | {"hint": hint}, session)) as batches:
        first: Sequence[list[Document]] | None = None
        # A view that begins with $geoNear or $text needs its own index, and refuses the hint.
        with suppress(*([errors.OperationFailure] if layout.is_view else [])):
            first = list(islice(batches, 1))
        if first is not None:
            yield from first
            yield from batches
            return
    yield from _documents(handle, find, session)


def _documents(handle: Handle[Document], find: Find, session: ClientSession) -> Batches:
    with handle.find_raw_batches(**find, session=session) as cursor:
        reply: Any
        for reply in cursor:
            yield from _decoded(reply)


def _decoded(reply: bytes) -> Batches:
    """Decode the BSON of some documents, in batches of a few megabytes."""
    size = rows_per_batch(int.from_bytes(reply[:4], "little"))
    decoded = iter(bson.decode_all(reply, CODEC))
    while documents := list(islice(decoded, size)):
        yield documents


def _split(reply: bytes) -> Iterator[bytes]:
    """Give the BSON of each document, which begins with its length."""
    start = 0
    while start < len(reply):
        end = start + int.from_bytes(reply[start : start + 4], "little")
        yield bytes(reply[start:end])
        start = end
