"""UUIDs, which MongoDB stores as binary data and people write as text."""

import re
import uuid
from dataclasses import dataclass

from bson.binary import OLD_UUID_SUBTYPE, UUID_SUBTYPE, Binary, UuidRepresentation

STANDARD, LEGACY = "uuid", "legacyUuid"
"""The names of the two subtypes among a sample's kinds."""
LEGACY_ORDERS = (
    UuidRepresentation.PYTHON_LEGACY,
    UuidRepresentation.JAVA_LEGACY,
    UuidRepresentation.CSHARP_LEGACY,
)

_KINDS = {UUID_SUBTYPE: STANDARD, OLD_UUID_SUBTYPE: LEGACY}
_USUAL_TEXT = re.compile("[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


def kind_of(value: Binary) -> str | None:
    """Return the kind of a UUID, or None for other binary data."""
    return _KINDS.get(value.subtype) if len(value) == 16 else None


@dataclass(frozen=True, slots=True)
class Uuids:
    """How one field's UUIDs are stored. Both subtypes are read, and one is written."""

    writes_legacy: bool = False
    legacy_order: int = UuidRepresentation.PYTHON_LEGACY
    """The old drivers of Java and C# each shuffled the bytes, and the data does not say which."""

    def text(self, value: Binary) -> str | None:
        """Return the usual text of a stored UUID, or None for other binary data."""
        if (kind := kind_of(value)) is None:
            return None
        order = self.legacy_order if kind == LEGACY else UuidRepresentation.STANDARD
        return str(value.as_uuid(order))

    def stored(self, text: str) -> list[Binary]:
        """Return the values that read as exactly this text. The first is the one to write."""
        if not _USUAL_TEXT.fullmatch(text):
            return []
        value = uuid.UUID(text)
        both = [Binary.from_uuid(value), Binary.from_uuid(value, self.legacy_order)]
        return both[::-1] if self.writes_legacy else both

    def fresh(self) -> Binary:
        """Make the `_id` of a new document."""
        return self.stored(str(uuid.uuid4()))[0]


def is_misspelt(text: str) -> bool:
    """Say whether the text stands for a UUID in another form than the one that is read."""
    if _USUAL_TEXT.fullmatch(text):
        return False
    return '"$binary"' in text or bool(re.fullmatch(r"\{?(-?[0-9a-fA-F]){32}\}?", text))
