"""Narrowing down the format of dates that are not ISO 8601."""

import re
from datetime import datetime

import pyarrow as pa

_DAYS = (
    *(order.replace(" ", mark) for order in ("%d %m %Y", "%m %d %Y", "%Y %m %d") for mark in "/-"),
    "%d.%m.%Y",
    "%m.%d.%Y",
    "%Y.%m.%d",
    "%d. %m. %Y",
    *(f"%d{mark}{month}{mark}%Y" for month in ("%b", "%B") for mark in " -"),
    "%b %d, %Y",
    "%B %d, %Y",
)
_TIMES = ("", " %H:%M", " %H:%M:%S", "T%H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_WIDEST = datetime(2000, 12, 31, 23, 59, 59)  # noqa: DTZ001


class DateFormats:
    """The formats that every value so far is written in."""

    def __init__(self, given: str | None) -> None:
        self._candidates: dict[str, list[str]] = {day: [] for day in ([given] if given else _DAYS)}
        self.example: str | None = None

    def add(self, values: pa.Array) -> bool:
        """Drop the candidates that a value contradicts, and say whether any is left."""
        for value in values.to_pylist():
            self.example = self.example or value
            for day, used in list(self._candidates.items()):
                options = [*used, *with_times(day)]
                found = next((option for option in options if _reads(value, option)), None)
                if found is None:
                    del self._candidates[day]
                elif found not in used:
                    used.append(found)
            if not self._candidates:
                return False
        return True

    @property
    def is_ambiguous(self) -> bool:
        # "May" is a month's short name and its long one, which is no disagreement.
        return len({day.replace("%B", "%b") for day in self._candidates}) > 1

    def settled(self) -> tuple[pa.DataType, tuple[str, ...]] | None:
        if not self._candidates or self.is_ambiguous or self.example is None:
            return None
        formats = tuple(next(iter(self._candidates.values())))
        return type_of(formats), formats


def type_of(formats: tuple[str, ...]) -> pa.DataType:
    if not any(field in each for each in formats for field in ("%H", "%I")):
        return pa.date32()
    return pa.timestamp("us", "UTC" if any("%z" in each for each in formats) else None)


def with_times(day: str) -> tuple[str, ...]:
    """A date format, alone and followed by each usual way to write a time."""
    return (day,) if "%H" in day or "%I" in day else tuple(day + time for time in _TIMES)


def read_date(value: str, date_format: str) -> datetime:
    """Parse as `strptime` does, but refuse bare digits that are too few for the format.

    With `%Y%m%d`, `strptime` takes the postcode 100011 for 1 January 1000.
    """
    moment = datetime.strptime(value, date_format)  # noqa: DTZ007
    if value.isdigit() and len(value) < len(_WIDEST.strftime(date_format)):
        raise ValueError("too few digits")
    return moment


def _reads(value: str, date_format: str) -> bool:
    try:
        read_date(value, date_format)
    except (ValueError, re.error):
        return False
    return True
