"""One collection of MongoDB, read as a table."""

import hashlib
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import bson
import pyarrow as pa
from pymongo import ReadPreference, collection
from pymongo.client_session import ClientSession

from skardi.columns.scans import Scan
from skardi.databases.mongo import filters, layout
from skardi.databases.mongo.client import Client
from skardi.databases.mongo.layout import ID, Kinds, Layout
from skardi.databases.mongo.rare_fields import RareFields
from skardi.databases.mongo.scanning import Find, find_once
from skardi.databases.mongo.values import CODEC, MOMENT, Document, as_json, is_addressable
from skardi.databases.statements import Statement
from skardi.databases.unread_fields import UnreadFields
from skardi.domain.errors import ErrorType, SkardiError, did_you_mean
from skardi.domain.specs import SourceSpec
from skardi.system.scope import ScanScope
from skardi.system.stop import Stop

OPTIONS = ("database", "collection", "primary_key", "sample_size", "user_env", "pass_env")

Handle = collection.Collection[Document]

_NEWEST, _LOOK_SECONDS, _REMEMBERED = 100, 30, 64
_MOST_RARE_COLUMNS = 100
"""A collection with more rare fields than this uses their names as data."""


class Collection:
    def __init__(self, spec: SourceSpec, *, is_destination: bool = False) -> None:
        self.spec, self.client = spec, Client(spec)
        self._is_destination = is_destination
        self._database = spec.options.text("database") or ""
        self.name = spec.options.text("collection") or ""
        if not self._database or not self.name:
            problem = "a mongo source needs `options.database` and `options.collection`"
            raise spec.origin.error(problem)
        self.key = spec.options.text("primary_key") or ID
        self.identity = (spec.location, self._database, self.name)
        self._sample_size = spec.options.count("sample_size", 1000, least=1)
        self._declared = layout.declared_columns(spec)
        self._kinds: dict[bytes, tuple[Kinds, int]] = {}
        """By the digest of a sampled batch, which then need not be decoded for each request."""
        self._handles: dict[bool, Handle] = {}
        self._rare = RareFields()
        self._unread = UnreadFields(spec, "to read one, declare it under the source's `schema:`")

    def handle(self, *, writes: bool = False) -> Handle:
        client, known = self.client.connected(writes=writes), self._handles.get(writes)
        if known is None or known.database.client is not client:  # The login can change.
            known = self._handles[writes] = client[self._database].get_collection(self.name, CODEC)
        return known

    def describe(self) -> Layout:
        stop = Stop(after=_LOOK_SECONDS)
        try:
            [found] = self.client.reading(self._describe, stop)
        except SkardiError:
            if stop.requested:
                raise self.spec.outage(f"it did not answer within {_LOOK_SECONDS} s") from None
            raise
        return found

    def warnings(self, shape: Layout) -> tuple[str, ...]:
        """Return what a reader should know about fields that are left out or had to be guessed."""
        guesses = (
            f"source '{self.spec.name}': '{name}' holds legacy UUIDs, which are read in the order "
            "of their bytes; to confirm that, add `uuidRepresentation=pythonLegacy` to the URL, or "
            "else `javaLegacy` or `csharpLegacy` if such a driver wrote them"
            for name in shape.guessed_uuids
        )
        return (*self._unread.warnings(shape.columns), *guesses)

    def statement(self, shape: Layout, scan: Scan) -> Statement:
        find, is_exact = _find(shape, scan)
        text = f"db.{self.name}.find({as_json(find['filter'])}, {as_json(find['projection'])})"
        more = (name for name in ("collation", "skip", "limit") if find.get(name))
        return Statement(text + "".join(f".{n}({as_json(find[n])})" for n in more), (), is_exact)

    def read(
        self, shape: Layout, scan: Scan, scope: ScanScope
    ) -> Generator[pa.RecordBatch, None, None]:
        """A write that lends a `Seen` learns what each document held when it was chosen."""
        seen: Any = scope.lent(self.identity) if ID in scan.columns and scan.needs_values else None
        with closing(self.documents(shape, scan, scope)) as found:
            for documents, batch in found:
                for key, document in (
                    zip(keys_of(batch[ID]), documents, strict=True) if seen else ()
                ):
                    names = (name for name in scan.columns if shape.columns[name].is_addressable)
                    seen.add(key, bson.encode({name: document.get(name) for name in names}))
                yield batch

    def documents(
        self, shape: Layout, scan: Scan, scope: ScanScope
    ) -> Generator[tuple[list[Document], pa.RecordBatch], None, None]:
        """Give the matching documents in batches, each both as it is stored and as columns."""
        columns = [shape.columns[name] for name in scan.columns]
        is_for_write = self._is_destination or scope.lent(self.identity) is not None
        watches = _watches_for_fields(shape, scan) and not is_for_write

        def find(session: ClientSession) -> Generator[list[Document], None, None]:
            handle = self.handle()
            if is_for_write:  # A secondary can lag, and the write would pass over newer documents.
                handle = handle.with_options(read_preference=ReadPreference.PRIMARY)
            return find_once(handle, shape, scan.filter, _find(shape, scan)[0], session)

        with closing(self.client.reading(find, scope.stop)) as batches:
            for documents in batches:
                if watches and (unread := set().union(*documents) - shape.columns.keys()):
                    self._unread.report(unread, scope)
                arrays = [
                    c.read([each.get(c.name) for each in documents])
                    if scan.needs_values
                    else pa.nulls(len(documents), c.type)
                    for c in columns
                ]
                yield documents, pa.record_batch(arrays, names=list(scan.columns))

    def _describe(self, session: ClientSession) -> Generator[Layout, None, None]:
        handle = self.handle()
        database = handle.database
        listed = list(database.list_collections(session, {"name": self.name}))
        if not listed:
            hint = did_you_mean(self.name, database.list_collection_names(session))
            problem = f"the database '{self._database}' has no collection '{self.name}'{hint}"
            raise self.spec.error(problem, ErrorType.SQL_PLAN_FAILURE)
        options = listed[0].get("options", {})
        rules = layout.validator_of(options).get("properties", {})
        fields: list[str] | None = None
        if rules and all(map(is_addressable, rules)):
            fields = [n for n in (ID, self.key, *rules) if layout.needs_sample(rules.get(n, {}))]
            fields += [
                n for n in layout.validator_of(options).get("required", ()) if n not in rules
            ]
        sampled: Kinds = {}
        is_whole = False
        if fields != []:
            sampled, is_whole = self._sample(handle, session, fields, self._sample_size)
            if not is_whole and listed[0].get("type") == "collection":
                # The newest add fields, but one odd value must not change a column's type.
                newest, _ = self._sample(handle, session, fields, _NEWEST, [("$natural", -1)])
                sampled |= {n: k for n, k in newest.items() if sampled.get(n, {"null"}) == {"null"}}
        if rules:  # The validator settles the columns, but it may allow other fields.
            known = {ID, self.key, *rules, *layout.validator_of(options).get("required", ())}
            self._unread.remember(self._rare.find(handle, known, session))
        elif not is_whole:
            sampled |= self._rare_columns(handle, sampled, session)
        if sampled and not rules and self.key not in (*sampled, *self._declared):
            problem = (
                f"no document has the `primary_key` '{self.key}'{did_you_mean(self.key, sampled)}"
            )
            raise self.spec.error(problem, ErrorType.SQL_PLAN_FAILURE)
        representation = database.codec_options.uuid_representation
        found = layout.layout_of(options, sampled, self._declared, self.key, representation)
        yield replace(found, has_every_field=is_whole and not rules)

    def _rare_columns(self, handle: Handle, sampled: Kinds, session: ClientSession) -> Kinds:
        """Find the fields that the sample lacks, or in which it holds only nulls."""
        known = {*self._declared, *(name for name, kinds in sampled.items() if kinds != {"null"})}
        rare = self._rare.find(handle, known, session)
        if len(rare.keys() - sampled.keys()) > _MOST_RARE_COLUMNS:
            self._unread.remember(rare.keys() - sampled.keys())
            return {}
        return rare

    def _sample(
        self,
        handle: Handle,
        session: ClientSession,
        fields: Sequence[str] | None,
        size: int,
        order: list[tuple[str, int]] | None = None,
    ) -> tuple[Kinds, bool]:
        """And whether that was every document."""
        kinds: Kinds = {}
        find = {"projection": fields, "limit": size, "batch_size": size, "sort": order}
        for reply in _replies(handle, find, session):
            digest = hashlib.sha256(reply).digest()
            if (known := self._kinds.get(digest)) is None:
                if len(self._kinds) >= _REMEMBERED:
                    self._kinds.clear()
                documents = bson.decode_all(reply, CODEC)
                known = self._kinds[digest] = layout.kinds_in(documents), len(documents)
            for name, each in known[0].items():
                kinds.setdefault(name, set()).update(each)
            size -= known[1]
        return kinds, size > 0


def _replies(handle: Handle, find: Find, session: ClientSession) -> Generator[Any, None, None]:
    """Give the server's replies, each of which is the BSON of some documents."""
    with handle.find_raw_batches(**find, session=session) as cursor:
        yield from cursor


def keys_of(ids: pa.Array) -> list[bytes]:
    """The same for an `_id` as it was read, and as it comes out of DataFusion."""
    cells = ids.cast(pa.int64()) if ids.type == MOMENT else ids
    return [repr(cell).encode() for cell in cells.to_pylist()]


def _watches_for_fields(shape: Layout, scan: Scan) -> bool:
    """Say whether the scan should fetch fields that have no column, in order to warn of them.

    One that asks for most of the columns may stand for `SELECT *`, with or without `EXCEPT`.
    """
    asks_for_most = 2 * len(scan.columns) >= len(shape.columns)
    return asks_for_most and scan.needs_values and not shape.has_every_field


def _find(shape: Layout, scan: Scan) -> tuple[Find, bool]:
    query, is_exact = filters.query(scan.filter, shape)
    names = scan.columns if scan.needs_values else (ID,)
    projection = None
    if _watches_for_fields(shape, scan):
        unwanted = (name for name in shape.columns if name not in names and is_addressable(name))
        projection = dict.fromkeys(unwanted, 0) or None
    elif all(map(is_addressable, names)):
        projection = {ID: 0} | dict.fromkeys(names, 1)
    find: Find = {"filter": query, "projection": projection, "collation": shape.collation}
    # It sorts NULL and NaN otherwise than DataFusion does, and takes a limit of 0 for none.
    is_exact = is_exact and not scan.order and scan.limit != 0
    if is_exact:
        find |= {"skip": scan.offset, "limit": scan.limit or 0}
    return find, is_exact
