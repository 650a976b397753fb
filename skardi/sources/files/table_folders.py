"""Recognising the folder of a Delta, Iceberg, Lance or Hudi table.

Such a table keeps the data files of its old versions, and a log says which files are current.
Reading all the files in its folder therefore gives deleted rows, and some rows twice.
"""

from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from skardi.system.objects import Place

_MARKERS = {
    "delta": ("_delta_log", "[0-9]*"),
    "iceberg": ("metadata", "*.metadata.json*"),
    "lance": ("_versions", "*.manifest"),
    "hudi": (".hoodie", "hoodie.properties"),
}
"""The subfolder that each type of table has, and a pattern for the files in it."""


class TableFolder(NamedTuple):
    folder: Place
    type: str

    def __str__(self) -> str:
        return f"the {self.type.capitalize()} table at {self.folder}"

    @property
    def advice(self) -> str:
        """Say how to declare the table."""
        if self.type == "hudi":
            return "Skardi does not read Hudi, so export the table's rows first"
        if self.type != "lance" and "://" in str(self.folder):
            return f"`type: {self.type}` reads such a table, though not from an `s3://` path"
        if self.type != "iceberg":
            return f"declare it with `type: {self.type}` and `path: {self.folder}`"
        return (
            f"declare it with `type: iceberg`, `path: {self.folder.parent.parent}` and "
            f"`options: {{namespace: {self.folder.parent.name}, table: {self.folder.name}}}`"
        )


def table_at(folder: Place) -> TableFolder | None:
    """Return the table whose own folder this is, if there is one."""
    with suppress(OSError):  # A login may be allowed to read only the files themselves.
        for kind, (subfolder, pattern) in _MARKERS.items():
            if any((folder / subfolder).glob(pattern)):
                return TableFolder(folder, kind)
    return None


def tables_holding(files: Iterable[Place]) -> list[TableFolder]:
    """Return the tables that some of these data files belong to."""
    folders: dict[Place, None] = {}
    for folder in dict.fromkeys(file.parent for file in files):
        # A table keeps its files in its own folder or in `data`, perhaps in partition folders.
        # Delta may use random folders of two letters instead, and Iceberg may hash paths in `data`.
        while "=" in folder.name and folder.parent != folder:
            folder = folder.parent
        folders[folder] = None
        if len(folder.name) == 2 or folder.name in ("_delta_log", "_change_data"):
            folders[folder.parent] = None
        while folder.parent != folder:
            if folder.name == "data":
                folders[folder.parent] = None
            folder = folder.parent
    return [table for table in map(table_at, folders) if table]
