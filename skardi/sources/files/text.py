"""A text file, compressed or not and in any encoding, as a stream of text."""

import codecs
import gzip
import io
import zlib
from collections.abc import Generator, Iterator
from contextlib import closing
from functools import partial
from itertools import chain
from typing import Any

from skardi.sources.files.versions import GZIP_MAGIC, STORED_BLOCK_BYTES, version_of
from skardi.system.encodings import WINDOWS, marked_encoding, may_be_windows
from skardi.system.objects import Place

BLOCK_BYTES = 4 * 1024 * 1024
MAX_RECORD_BYTES = 64 * 1024 * 1024

_NOT_TEXT = {
    b"PK\x03\x04": "a ZIP archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1": "a Parquet file",
    b"SQLite format 3\0": "a SQLite database",
}


class Malformed(Exception):
    """What is wrong with a file's content. The source adds its own name and the file's."""


class _BlockStream(io.RawIOBase):
    """Presents blocks of bytes as a file."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks, self._rest = blocks, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._blocks, b""))
        count = min(len(buffer), len(self._rest))
        buffer[:count], self._rest = self._rest[:count], self._rest[count:]
        return count


def _stored_blocks(path: Place) -> Generator[bytes, None, None]:
    """Give the file's bytes. A file from a listing raises if the listed version is gone."""
    if version := version_of(path):
        yield from version.blocks()
    else:
        with path.open("rb") as file:
            yield from iter(partial(file.read, STORED_BLOCK_BYTES), b"")


def _chunks(path: Place) -> Iterator[bytes]:
    try:
        with closing(_stored_blocks(path)) as rest:
            first = next(rest, b"")
            blocks = chain([first], rest)
            if first.startswith(GZIP_MAGIC):
                file = gzip.GzipFile(fileobj=io.BufferedReader(_BlockStream(blocks)))
                yield from iter(partial(file.read, BLOCK_BYTES), b"")
                return
            for block in blocks:
                for start in range(0, len(block), BLOCK_BYTES):
                    yield block[start : start + BLOCK_BYTES]
    except (OSError, EOFError, zlib.error) as error:
        raise Malformed(f"it cannot be read: {error}") from error


def detect_encoding(path: Place) -> tuple[str, str | None]:
    """The encoding, with a warning if it is a guess."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    is_ascii = True
    for number, chunk in enumerate(_chunks(path)):
        if number == 0:
            for magic, kind in _NOT_TEXT.items():
                if chunk.startswith(magic):
                    raise Malformed(f"it is {kind}, not text")
            if marked := marked_encoding(chunk):
                return marked, None
        try:
            is_ascii &= decoder.decode(chunk).isascii()
        except UnicodeDecodeError as error:
            if not (is_ascii and may_be_windows(error.object)):
                break  # UTF-8 with damage in it: reading will say where.
            return _guess()
    else:
        if is_ascii and decoder.getstate()[0]:
            return _guess()
    return "utf-8", None


def _guess() -> tuple[str, str]:
    return WINDOWS, f"it is not UTF-8, so it is read as {WINDOWS}; the option `encoding` settles it"


def read_text(path: Place, encoding: str) -> Iterator[str]:
    decoder = codecs.getincrementaldecoder(encoding)()
    is_first = True
    try:
        for chunk in _chunks(path):
            text = decoder.decode(chunk)
            yield text.removeprefix("\ufeff") if is_first else text
            is_first = False
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        near = error.object[max(error.start - 20, 0) : error.end + 20]
        raise Malformed(f"it is not {encoding} near {near!r}; set the option `encoding`") from error
    except UnicodeError as error:
        raise Malformed(f"it is not {encoding} ({error}); set the option `encoding`") from error


def encoding_named(name: str) -> str | None:
    """Python's name for a text encoding, if there is one."""
    try:
        "".encode(name)
    except LookupError:
        return None
    return codecs.lookup(name).name
