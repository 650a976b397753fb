"""Reading the version of a file that was listed, or failing because the file changed.

Nothing stops another program from writing to a file. So each listed file carries a `Version`, and
every reader opens the file through it. A stamp, which is the file's inode, size and times or an
object's ETag, shows that nothing was written. A text file also keeps a checksum of each block, so
that it can still be read after a harmless change, such as an append.
"""

import os
import time
import zlib
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path, PosixPath
from typing import Any, NamedTuple

import pyarrow as pa

from skardi.domain.errors import SkardiError
from skardi.domain.specs import SourceSpec
from skardi.system.objects import ObjectPath, Place, changed_while_read

CLOCK_TICK_NS = 20_000_000
GZIP_MAGIC = b"\x1f\x8b"
STORED_BLOCK_BYTES = 4 * 1024 * 1024

_TAIL_BYTES = 4096
_TAIL = "tail"


class Stamp(NamedTuple):
    path: str
    inode: int
    size: int
    modified_ns: int
    changed_ns: int
    tag: str = ""
    """An object's ETag, which stands in for an inode and its times."""

    @classmethod
    def of(cls, path: str, stat: os.stat_result) -> "Stamp":
        return cls(path, stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)

    def is_current(self) -> bool:
        try:
            return self == Stamp.of(self.path, os.stat(self.path))  # noqa: PTH116
        except OSError:
            return False


@dataclass(eq=False, slots=True)
class Version:
    """One file, as it was when it was listed."""

    spec: SourceSpec
    place: Place
    stamp: Stamp
    is_fresh: bool = False
    """Whether it was written so lately that another write might leave the same stamp."""
    checksums: dict[str, int] = field(default_factory=dict)
    """The CRC-32 of each block that has been read, by its offset, and of the file's last bytes."""

    def changed(self) -> SkardiError:
        return changed_while_read(self.spec, self.place)

    def check(self) -> None:
        """Raise unless the path still leads to this version."""
        if isinstance(self.place, Path):
            is_current = self.stamp.is_current()
        else:
            try:
                is_current = self.place.stamp() == (self.stamp.size, self.stamp.tag)
            except FileNotFoundError:
                is_current = False
            except OSError as error:
                raise self.spec.error(f"{self.place} cannot be read: {error}") from error
        if not is_current:
            raise self.changed()

    def wait_until_settled(self) -> None:
        """Wait out the clock tick of the last write, after which any write changes the stamp."""
        if self.is_fresh:
            remaining = self.stamp.changed_ns + CLOCK_TICK_NS - time.time_ns()
            time.sleep(min(max(remaining, 0), CLOCK_TICK_NS) / 1e9)

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """Give an Arrow file for random access, and raise on leaving if it changed meanwhile."""
        with self._open() as file:
            try:
                yield file
            except (OSError, ValueError, pa.ArrowException):
                self._require_untouched(file)  # A file that changes looks damaged to its reader.
                raise
            self._require_untouched(file)

    def note_tail(self) -> None:
        """Remember how the file ends, which later tells an append from a longer rewrite."""
        if isinstance(self.place, Path):
            with suppress(OSError), self._open() as file:  # Reading will report any failure.
                self.checksums[_TAIL] = zlib.crc32(self._tail(file))

    def blocks(self) -> Generator[bytes, None, None]:
        """Give this version's bytes in order. Bytes that were appended later are left out."""
        with self._open() as file:
            is_in_doubt = False
            for start in range(0, self.stamp.size, STORED_BLOCK_BYTES):
                try:
                    block = self._block(file, start)
                except OSError:
                    self._require_untouched(file)
                    raise
                is_untouched = self._is_untouched(file)
                if (known := self.checksums.get(str(start))) is None:
                    if not (is_untouched or self._has_grown(file)):
                        raise self.changed()
                    is_in_doubt |= not is_untouched
                    self.checksums[str(start)] = zlib.crc32(block)
                elif (self.is_fresh or not is_untouched) and zlib.crc32(block) != known:
                    raise self.changed()
                if not is_untouched and self._ends_within_a_line(file):
                    raise self.changed()
                yield block
            if is_in_doubt:
                # The blocks belong to one version if they are all in the file at the same time.
                for start in range(0, self.stamp.size, STORED_BLOCK_BYTES):
                    if zlib.crc32(self._block(file, start)) != self.checksums[str(start)]:
                        raise self.changed()

    @contextmanager
    def _open(self) -> Iterator[Any]:
        place = self.place
        try:
            with pa.OSFile(os.fsencode(place)) if isinstance(place, Path) else place.opened() as f:
                yield f
        except FileNotFoundError:
            raise self.changed() from None

    def _block(self, file: Any, start: int) -> bytes:
        wanted = min(STORED_BLOCK_BYTES, self.stamp.size - start)
        block: bytes = file.read_at(wanted, start)
        if len(block) < wanted:
            raise self.changed()
        return block

    def _tail(self, file: Any) -> bytes:
        wanted = min(_TAIL_BYTES, self.stamp.size)
        return os.pread(file.fileno(), wanted, self.stamp.size - wanted)

    def _require_untouched(self, file: Any) -> None:
        if not self._is_untouched(file):
            raise self.changed()

    def _is_untouched(self, file: Any) -> bool:
        if isinstance(self.place, ObjectPath):
            self.check()
            return True
        stat = os.fstat(file.fileno())
        now = Stamp.of(self.stamp.path, stat)
        # Renaming another file over this one changes its ctime, and leaves it open and whole.
        return self.stamp == (
            now if stat.st_nlink else now._replace(changed_ns=self.stamp.changed_ns)
        )

    def _has_grown(self, file: Any) -> bool:
        stat = os.fstat(file.fileno())
        is_longer = stat.st_ino == self.stamp.inode and stat.st_size > self.stamp.size
        return is_longer and zlib.crc32(self._tail(file)) == self.checksums.get(_TAIL)

    def _ends_within_a_line(self, file: Any) -> bool:
        """Whether the file was listed while its last line was half written."""
        if os.pread(file.fileno(), 2, 0) == GZIP_MAGIC:
            return False  # Gzip finds that out by itself.
        around = os.pread(file.fileno(), 2, self.stamp.size - 1)
        return len(around) == 2 and b"\n" not in around and b"\r" not in around


class _ListedPath(PosixPath):
    version: Version


@dataclass(frozen=True, slots=True, order=True)
class _ListedObject(ObjectPath):
    version: Version = field(compare=False, repr=False)


def listed(version: Version) -> Place:
    """Return the file's path with its version attached, so that any reader can find the version."""
    place = version.place
    if isinstance(place, ObjectPath):
        return _ListedObject(place.parts, place.bucket, place.spec, version)
    path = _ListedPath(place)
    path.version = version
    return path


def version_of(file: Place) -> Version | None:
    """Return the version that a path from a listing carries. Any other path has none."""
    version: Version | None = getattr(file, "version", None)
    return version if version and version.stamp.path == str(file) else None
