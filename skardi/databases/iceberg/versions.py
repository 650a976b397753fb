"""Finding the current metadata file of an Iceberg table that is read without a catalog."""

import gzip
import json
import re
from pathlib import Path

_UUID = r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}"
_SUFFIX = r"(\.gz)?\.metadata\.json"


def current_metadata(folder: Path) -> Path | None:
    """Return the metadata file of the latest version, or None if the folder has none.

    A writer updates `version-hint.text` after its commit, and only on a best-effort basis. So
    the hint may be behind or garbled, and it decides only what the files' numbers leave open.
    """
    if not folder.exists():
        return None
    files = [file for file in folder.iterdir() if re.fullmatch(rf"[^.].*{_SUFFIX}", file.name)]
    hinted = _hinted(folder / "version-hint.text", files)
    if hinted is not None and _number(hinted) is None:
        return hinted
    numbers = {file: number for file in files if (number := _number(file)) is not None}
    if not numbers:
        return max(files, key=lambda file: file.stat().st_mtime_ns, default=None)
    numbers = _of_newest_table(numbers)
    highest = max(numbers.values())
    latest = sorted(file for file, number in numbers.items() if number == highest)
    if hinted in latest:
        return hinted
    if len(latest) > 1:
        raise ValueError(
            f"{' and '.join(file.name for file in latest)} have the same version number, and "
            "only the table's catalog knows which was committed; set `options.catalog_uri`, or "
            f"write that file's name in {folder / 'version-hint.text'}"
        )
    return latest[0]


def _hinted(hint: Path, files: list[Path]) -> Path | None:
    """Return the file that the hint names. Raise if the hint is ahead of all the files."""
    try:
        text = hint.read_text(errors="replace").strip()
    except FileNotFoundError:
        return None
    for file in files:
        if text in (file.name, file.name.removesuffix(".metadata.json")):
            return file
    number = int(text) if re.fullmatch("[0-9]{1,18}", text) else _number(Path(text))
    # The folder is listed again, since a commit may have come after the first listing.
    if number is not None and not any(
        (found := _number(file)) is not None and found >= number
        for file in hint.parent.glob("*.metadata.json")
    ):
        raise ValueError(
            f"{hint} says '{text[:80]}', and there is no such metadata file, so the latest "
            "version may be missing; restore that file, or remove the hint to read the "
            "latest version that is left"
        )
    return None


def _number(file: Path) -> int | None:
    """Return the version number in a name like `v12.metadata.json` or `00012-<uuid>`."""
    if re.match(_UUID, file.name):  # A bare UUID may begin with eight digits.
        return None
    found = re.match(r"v?([0-9]+)([-.]|$)", file.name)
    return int(found[1]) if found else None


def _of_newest_table(numbers: dict[Path, int]) -> dict[Path, int]:
    """Leave out the files of a dropped table whose folder a new table has taken over.

    The new table's numbers start again, so they repeat old numbers or lie below them all. Only
    then is every file read.
    """
    ordered = sorted(numbers, key=numbers.__getitem__)
    lowest = numbers[ordered[0]]
    samples = {ordered[-1], *(file for file in ordered if numbers[file] == lowest)}
    if len(samples) == 1 or len({found[1] for found in map(_identity, samples) if found}) < 2:
        return numbers
    identities = {file: found for file in ordered if (found := _identity(file))}
    _, newest = max(identities.values())
    return {file: numbers[file] for file, (_, table) in identities.items() if table == newest}


def _identity(file: Path) -> tuple[int, str] | None:
    """Return when a metadata file was written and its table's id, or None if it is unreadable.

    Writers remove old metadata files, and a crash can leave half of one.
    """
    try:
        content = file.read_bytes()
        metadata = json.loads(gzip.decompress(content) if ".gz." in file.name else content)
        return metadata["last-updated-ms"], metadata["table-uuid"]
    except (OSError, EOFError, ValueError, KeyError):
        return None
