"""The files behind a `path`, and a token that changes when any of them does."""

import glob
import os
import re
import time
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from skardi.domain.errors import SkardiError
from skardi.domain.specs import SourceSpec
from skardi.sources.files.table_folders import table_at
from skardi.sources.files.versions import CLOCK_TICK_NS, Stamp, Version, listed
from skardi.system.objects import ObjectPath, Place, changed_while_read, place_of

_REQUESTS_AT_ONCE = 16


@dataclass(frozen=True)
class Listing:
    versions: tuple[Version, ...]
    version: tuple[object, ...]
    """The token, which is equal for two listings only if they are sure to have the same bytes."""

    @classmethod
    def of(cls, *versions: Version) -> "Listing":
        token: list[object] = [tuple(each.stamp) for each in versions]
        if any(each.is_fresh for each in versions):
            token.append(time.time_ns())  # A second write in this tick would leave the same times.
        return cls(versions, tuple(token))

    @cached_property
    def files(self) -> tuple[Place, ...]:
        """The paths. Reading one as text gives the listed version, or raises."""
        return tuple(map(listed, self.versions))

    @cached_property
    def stamps(self) -> tuple[Stamp, ...]:
        return tuple(each.stamp for each in self.versions)

    @property
    def size(self) -> int:
        return sum(each.size for each in self.stamps)

    @property
    def is_fresh(self) -> bool:
        """Whether a file was written so lately that another write might leave the same stamp."""
        return len(self.version) > len(self.versions)

    def check_unchanged(self) -> None:
        """Raise if a listed file was written to, replaced or removed. New files do not count."""
        for each in self.versions:
            each.check()


def list_files(spec: SourceSpec, suffixes: Collection[str]) -> Listing:
    """One file of any name; the matches of a glob; or all in a directory with those suffixes."""
    path = place_of(spec)
    if isinstance(path, ObjectPath):
        return _list_objects(spec, path, suffixes)
    try:
        if path.is_dir():
            files = [file for file in _visible_under(path) if _suffix(file) in suffixes]
        elif path.exists():
            files = [path]
        else:
            matches = map(Path, glob.iglob(spec.location, recursive=True))  # noqa: PTH207
            files = [file for file in matches if file.is_file()]
        now = time.time_ns()
        stamps = {file: Stamp.of(str(file), file.stat()) for file in sorted(files)}
    except FileNotFoundError as error:
        raise changed_while_read(spec, error.filename) from None
    except OSError as error:
        raise spec.error(str(error)) from error
    if not stamps:
        raise _no_file(spec, suffixes if path.is_dir() else ())
    fresh = range(now - CLOCK_TICK_NS, time.time_ns() + 1)
    return Listing.of(
        *(Version(spec, file, stamp, stamp.changed_ns in fresh) for file, stamp in stamps.items())
    )


def _list_objects(spec: SourceSpec, path: ObjectPath, suffixes: Collection[str]) -> Listing:
    is_folder = False
    try:
        # Some tools mark a folder with an empty object of its name.
        if path.is_file() and (path.stamp()[0] or not path.is_dir()):
            files = [path]
        elif is_folder := path.is_dir():
            found = (file for file in path.glob("**") if _is_visible(file, path))
            files = sorted(file for file in found if _suffix(file) in suffixes)
        elif re.search(r"[*?\[]", spec.location):
            files = sorted(path.top.glob("/".join(path.parts[1:])))
        else:
            files = []
        if not files:
            path.require_bucket()
            raise _no_file(spec, suffixes if is_folder else ())
        if odd := next((file for file in files if "" in file.parts), None):
            raise spec.error(
                f"the object {odd} has '//' in its key, which Arrow's client cannot open; rename "
                "that object, or give a glob that leaves it out"
            )
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as threads:
            said = list(threads.map(ObjectPath.stamp, files))
    except (OSError, ValueError) as error:
        raise spec.error(f"{path} cannot be listed: {error}") from error
    return Listing.of(
        *(
            Version(spec, file, Stamp(str(file), 0, size, 0, 0, tag))
            for file, (size, tag) in zip(files, said, strict=True)
        )
    )


def _no_file(spec: SourceSpec, suffixes: Collection[str]) -> SkardiError:
    problem = f"there is no file at {spec.location}"
    if suffixes:
        problem += f" that ends in {' or '.join(suffixes)}"
        if table := table_at(place_of(spec)):
            problem += f"; that folder is a {table.type.capitalize()} table: {table.advice}"
    return spec.error(problem)


def _visible_under(directory: Path) -> list[Path]:
    """Return the files in a folder and its subfolders. A folder that cannot be listed is an error.

    A link to another folder is followed, unless that folder is read anyway, as the target of a
    link named `latest` usually is.
    """
    files, seen, links = [], set[Path](), [directory]

    def walk(folder: Path, real: Path) -> None:
        if real in seen:
            return
        seen.add(real)
        with os.scandir(folder) as entries:
            visible = [entry for entry in entries if not entry.name.startswith((".", "_"))]
        for entry in sorted(visible, key=lambda entry: entry.name):
            if entry.is_file():
                files.append(folder / entry.name)
            elif entry.is_dir() and entry.is_symlink():
                links.append(folder / entry.name)
            elif entry.is_dir() and entry.name != "lost+found":
                walk(folder / entry.name, real / entry.name)

    for link in links:  # It grows as we go.
        if (real := link.resolve()) not in directory.resolve().parents:
            walk(link, real)
    return files


def _is_visible(file: Place, directory: Place) -> bool:
    """Not the markers and temporary files that writers leave, such as `_SUCCESS`."""
    return not any(part.startswith((".", "_")) for part in file.parts[len(directory.parts) :])


def _suffix(file: Place) -> str:
    return Path(file.name.lower().removesuffix(".gz")).suffix
