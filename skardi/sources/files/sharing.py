"""Files that several tasks read. Nothing keeps them as they are, so a change is an error."""

import hashlib
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from skardi.domain.specs import SourceSpec
from skardi.sources.files.listing import Listing, list_files
from skardi.sources.files.versions import CLOCK_TICK_NS
from skardi.sources.protocol import Division, Held, Table, changed
from skardi.system.scope import ScanScope


@dataclass(frozen=True, slots=True)
class SharedFiles:
    spec: SourceSpec
    suffixes: Collection[str]
    listing: Listing
    size: Callable[[], int]
    divide: Callable[[int], Division]
    read: Callable[[Any], Table]
    """The table, or a piece of it."""

    def hold(self, scope: ScanScope) -> Held:
        if self.listing.is_fresh:  # From then on, a write is sure to change a file's times.
            scope.stop.sleep(CLOCK_TICK_NS / 1e9)
        return Held(self._digest(), self.size(), self.divide, self._check)

    def table(self, state: Any, piece: Any) -> Table:
        if state != self._digest():
            raise changed(self.spec)
        return self.read(piece)

    def look(self) -> Callable[[], bool] | None:
        """A test that the table is still current, where that takes no more than one `stat`."""
        stamp, *others = self.listing.stamps
        if others or self.listing.is_fresh or stamp.tag or stamp.path != self.spec.location:
            return None
        return stamp.is_current

    def _check(self) -> None:
        if list_files(self.spec, self.suffixes).stamps != self.listing.stamps:
            raise changed(self.spec)

    def _digest(self) -> str:
        """Of what another machine sees alike, which an inode's number and time may not be."""
        seen = [(each.path, each.size, each.modified_ns, each.tag) for each in self.listing.stamps]
        return hashlib.sha256(ascii(seen).encode()).hexdigest()
