"""The folder beside a lake where one attempt's files wait until a version refers to them.

The folder, and the files once they are moved in, have names that begin with the run's id. So
whatever a crash leaves can be traced to its run. The names also hold a random token, since an
attempt that was paused may wake beside a later one.
"""

import secrets
import tempfile
from collections.abc import Iterable
from contextlib import AbstractContextManager, ExitStack, suppress
from pathlib import Path
from typing import Generic, Self, TypeVar, cast

import pyarrow as pa

from skardi.domain.errors import ErrorType, SkardiError
from skardi.system.locks import file_lock, is_held
from skardi.system.objects import ObjectPath, Place, remove_tree
from skardi.system.stop import Stop

Home = TypeVar("Home", bound=Place)
_SUFFIX, _CLAIM = ".staging", "claim"


class Staging(Generic[Home]):
    def __init__(
        self, home: Home, run_id: str, token: str = "", *, stop: Stop | None = None
    ) -> None:
        """Work on the staged rows, such as an upsert's join, ends once `stop` is requested."""
        self.stop = stop or Stop()
        self.run_id, self.name = run_id, f"{run_id}-{token or secrets.token_hex(4)}"
        self.home = home
        self.folder = cast(Home, home.with_name(f".{home.name}.{self.name}{_SUFFIX}"))
        self.schema = pa.schema([])
        self._on_this_disk = ExitStack()

    @classmethod
    def all_of(cls, home: Home) -> list[Self]:
        prefix = f".{home.name}."
        names = [entry.name for entry in home.parent.iterdir()] if home.parent.is_dir() else []
        found = (
            name[len(prefix) : -len(_SUFFIX)]
            for name in names
            if name.startswith(prefix) and name.endswith(_SUFFIX)
        )
        # One with a dot is another lake's, whose name begins with this one's.
        return [cls(home, *each.split("-", 1)) for each in found if "-" in each and "." not in each]

    def scratch(self) -> Path:
        """A new folder for files that go when the staging does."""
        if isinstance(self.folder, Path):
            return Path(tempfile.mkdtemp(dir=self.folder))
        return Path(self._on_this_disk.enter_context(tempfile.TemporaryDirectory()))

    def claim(self) -> AbstractContextManager[object]:
        """While its writer holds this, nobody removes the files, whatever their ledger says.

        An object store has no such lock, so there the ledger is believed.
        """
        folder: Place = self.folder
        if isinstance(folder, ObjectPath):
            (folder / _CLAIM).write_bytes(b"")
            return self._on_this_disk
        folder.mkdir(parents=True, exist_ok=True)
        return file_lock(folder / _CLAIM, Stop())

    @property
    def is_claimed(self) -> bool:
        return isinstance(self.folder, Path) and is_held(self.folder / _CLAIM)

    def remove_with(self, moved: Iterable[Place]) -> None:
        for file in moved:
            file.unlink(missing_ok=True)
        with suppress(FileNotFoundError):  # Another server is at it too.
            remove_tree(self.folder)  # Last, since it marks that there is something to remove.


def require_visible(folder: Place) -> None:
    """For a task that may run on another machine."""
    if not (folder / _CLAIM).exists():
        message = f"this machine does not see {folder}; all of them must share the lake's folder"
        raise SkardiError(ErrorType.WRITE_FAILED, message)
