"""Remembering what was inferred about a version of a file, across processes.

Inference reads the whole file. The server, each worker and each CLI call would all repeat it. The
checksums that the reading left are kept too, so that another process can tell a harmless change.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import orjson

from skardi.sources.files.listing import Listing

_WORTH_KEEPING_BYTES = 256 * 1024


def remembered(key: object, listing: Listing, infer: Callable[[], Any]) -> Any:
    """The JSON value that `infer` gives. `key` is everything but the files that it depends on."""
    if listing.size < _WORTH_KEEPING_BYTES:
        return _inferred(listing, infer)
    stamp = repr((_release(), listing.version))
    entry = _directory() / f"{hashlib.sha256(repr(key).encode()).hexdigest()}.json"
    with suppress(OSError, ValueError, KeyError, TypeError):
        kept = orjson.loads(entry.read_bytes())
        if kept["stamp"] == stamp:
            for each, checksums in zip(listing.versions, kept["checksums"], strict=True):
                each.checksums.update(checksums)
            return kept["value"]
    value = _inferred(listing, infer)
    checksums = [each.checksums for each in listing.versions]
    with suppress(OSError):  # With nowhere to keep it, we only lose time.
        entry.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=entry.parent, delete=False) as draft:
            draft.write(orjson.dumps({"stamp": stamp, "value": value, "checksums": checksums}))
        Path(draft.name).replace(entry)
    return value


def _inferred(listing: Listing, infer: Callable[[], Any]) -> Any:
    for each in listing.versions:
        each.note_tail()
    return infer()


@cache
def _release() -> str:
    return version("skardi")


def _directory() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "skardi", "schemas")
