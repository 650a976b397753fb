"""Having the server search a collection for the fields that its sample lacks."""

import threading
import time
from collections.abc import Set
from contextlib import suppress

from pymongo import errors
from pymongo.client_session import ClientSession
from pymongo.collection import Collection as Handle

from skardi.databases.mongo.layout import Kinds, kinds_in
from skardi.databases.mongo.values import Document, is_addressable

_SEARCHED_DOCUMENTS, _SEARCH_MS, _MOST_VALUES = 50_000, 2000, 1000
_REST_FACTOR, _LONGEST_REST_SECONDS = 200, 120


class RareFields:
    """Keeps the result of the last search, which costs too much to repeat for each request.

    The search is bounded, and its result can be old. A scan warns of any field that it missed.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._found: Kinds = {}
        self._due = 0.0

    def find(self, handle: Handle[Document], known: Set[str], session: ClientSession) -> Kinds:
        """Return the kinds of the fields that are not `known`, in the order of their names."""
        with self._lock:
            if (began := time.monotonic()) >= self._due:
                # A search that takes too long, or that the server does not support, fails no query.
                with suppress(errors.OperationFailure):
                    pairs = handle.aggregate(_pipeline(known), session, maxTimeMS=_SEARCH_MS)
                    self._found = kinds_in({pair["_id"]["k"]: pair["v"]} for pair in pairs)
                now = time.monotonic()
                self._due = now + min((now - began) * _REST_FACTOR, _LONGEST_REST_SECONDS)
            return {name: self._found[name] for name in sorted(self._found.keys() - known)}


def _pipeline(known: Set[str]) -> list[Document]:
    """Build an aggregation that gives one value for each type of each unknown field."""
    properties: Document = {name: {} for name in known if is_addressable(name)}
    has_only_known = {"$jsonSchema": {"properties": properties, "additionalProperties": False}}
    is_unknown = {"$not": {"$in": ["$$this.k", {"$literal": sorted(known)}]}}
    fields = {"$filter": {"input": {"$objectToArray": "$$ROOT"}, "cond": is_unknown}}
    return [
        {"$limit": _SEARCHED_DOCUMENTS},
        {"$match": {"$nor": [has_only_known]}},  # This is much faster than taking each one apart.
        {"$project": {"field": fields}},
        {"$unwind": "$field"},
        {
            "$group": {
                "_id": {"k": "$field.k", "t": {"$type": "$field.v"}},
                "v": {"$first": "$field.v"},
            }
        },
        {"$limit": _MOST_VALUES},
    ]
