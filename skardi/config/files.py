"""Finding the YAML files of a kind, and the envelope that all kinds share."""

import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path

from skardi.config import document
from skardi.config.document import Node
from skardi.domain.errors import ErrorType, SkardiError, did_you_mean
from skardi.domain.limits import Limits
from skardi.domain.specs import Origin

log = logging.getLogger(__name__)

KINDS = ("context", "pipeline", "job", "crew", "schedule", "aliases", "semantics")


class Problems:
    """Gathers errors, so that one pass reports them all."""

    def __init__(self) -> None:
        self.found: list[SkardiError] = []

    @contextmanager
    def noted(self, origin: Origin | None = None) -> Iterator[None]:
        try:
            yield
        except SkardiError as error:
            if origin is None or error.error_type is ErrorType.CONFIG_ERROR:
                self.found.append(error)
            else:
                self.found.append(origin.error(error.message))

    def raise_if_any(self) -> None:
        messages = list(dict.fromkeys(error.message for error in self.found))
        if len(messages) == 1:
            raise self.found[0]
        if messages:
            message = "\n  ".join([f"{len(messages)} problems", *messages])
            raise SkardiError(ErrorType.CONFIG_ERROR, message, {"problems": messages})


def find_context(given: Path | None) -> Path | None:
    """`--ctx`, else `SKARDICONFIG`, else the first default that exists."""
    if named := given or os.environ.get("SKARDICONFIG"):
        path = Path(named).expanduser()
        return path / "ctx.yaml" if path.is_dir() else path
    defaults = (Path("ctx.yaml"), Path.home() / ".skardi/config/ctx.yaml")
    return next((path for path in defaults if path.is_file()), None)


def read_one(path: Path, kind: str, limits: Limits) -> Node:
    """A file that was named as being of `kind`."""
    root = document.read(path, limits)
    if root is None:
        raise Origin(str(path)).error(f"is empty; expected `kind: {kind}`")
    root.require("kind").one_of([kind])
    return root


def read_all(
    path: Path, kinds: Sequence[str], limits: Limits, problems: Problems, *, strict: bool
) -> Iterator[Node]:
    """The files of those kinds at a path. If `strict`, a file of no known kind is a problem."""
    for file in yaml_files(path):
        root = None
        with problems.noted():
            root = _if_of_kind(file, kinds, limits, strict)
        if root is not None:
            yield root
    for file in _in_subfolders(path):
        with suppress(SkardiError):
            root = document.read(file, limits)
            if root and root.is_mapping and (root.text_of("kind") or "").lower() in kinds:
                problem = f"not loaded, since the subfolders of {path} are not read; move it up"
                log.warning(Origin(str(file)).describe(problem))


def declared_names(folders: Iterable[Path], limits: Limits) -> set[str]:
    """Return the names of the pipelines, jobs and crews at these paths, without checking them."""
    names = set()
    for file in chain.from_iterable(map(yaml_files, folders)):
        with suppress(SkardiError):
            if root := _if_of_kind(file, ("pipeline", "job", "crew"), limits, strict=False):
                names.add(root.require("metadata").require("name").text())
    return names


def _in_subfolders(path: Path, depth: int = 3) -> Iterator[Path]:
    with suppress(OSError):  # A file has none.
        for folder in sorted(path.iterdir()):
            if depth and folder.is_dir() and not folder.name.startswith("."):
                with suppress(OSError):
                    yield from yaml_files(folder)
                yield from _in_subfolders(folder, depth - 1)


def yaml_files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    files = (file for file in path.iterdir() if file.suffix.lower() in (".yaml", ".yml"))
    # Editors and macOS leave hidden files beside the real ones.
    return sorted(file for file in files if not file.is_dir() and not file.name.startswith("."))


def _if_of_kind(file: Path, kinds: Sequence[str], limits: Limits, strict: bool) -> Node | None:
    root = document.read(file, limits)
    if root is None or not root.is_mapping:
        if strict:
            raise Origin(str(file)).error(f"has no `kind`; expected `kind: {kinds[0]}`")
        return None
    if strict:
        return root if root.require("kind").one_of(KINDS) in kinds else None
    found = (root.text_of("kind") or "").lower()
    if found not in KINDS and (hint := did_you_mean(found, kinds)):
        log.warning(root.require("kind").origin.describe(f"skipped, as '{found}' is unknown{hint}"))
    return root if found in kinds else None
