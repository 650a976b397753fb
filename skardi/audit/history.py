"""Looking back: the events that pass a filter, and the runs as they stood at some moment."""

import logging
import time
from collections.abc import Callable, Collection, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import islice, takewhile
from typing import Any

from skardi.domain import crews
from skardi.domain.errors import ErrorType, SkardiError, did_you_mean
from skardi.domain.events import EVENT_TYPES, Event
from skardi.domain.timestamps import normalised
from skardi.ledger.flat import FIELDS, flat_events
from skardi.ledger.ledger import Ledger
from skardi.ledger.replay import Replay, events_after
from skardi.projections import job_runs
from skardi.projections.protocol import Transaction, among

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.2
_MOST_SCANNED = 100_000


@dataclass(frozen=True, slots=True)
class Selection:
    run: str | None = None
    job: str | None = None
    actor: str | None = None
    type: str | None = None
    since: str | None = None
    after: int = 0


def events(
    ledger: Ledger, wanted: Selection, *, follows: bool
) -> Generator[dict[str, Any], None, None]:
    """In their public form. A run's events include those of its undo."""
    passes, position = _filter(ledger, wanted)
    while True:
        with ledger.store.reading() as tx:
            for cells in flat_events(tx, position):
                event = dict(zip(FIELDS, cells, strict=True))
                position = event["position"]
                if passes(event):
                    yield {name: event[name] for name in Event._fields}
        if not follows:
            return
        time.sleep(_POLL_SECONDS)


def _filter(ledger: Ledger, wanted: Selection) -> tuple[Callable[[dict[str, Any]], bool], int]:
    """Return the test of a flat event, and the position up to which none can pass."""
    run_id = ledger.full_id(wanted.run) if wanted.run else None
    since = instant(wanted.since) if wanted.since else ""
    kind = _event_type(wanted.type) if wanted.type else None

    def passes(event: dict[str, Any]) -> bool:
        return bool(
            (run_id is None or run_id in (event["run_id"], event["undoes"]))
            and wanted.job in (None, event["job"])
            and wanted.actor in (None, event["actor"])
            and kind in (None, event["type"])
            and event["timestamp"] >= since
        )

    return passes, max(wanted.after, ledger.history(run_id)[0].position - 1 if run_id else 0)


def runs_as_of(ledger: Ledger, moment: str) -> Iterator[dict[str, Any]]:
    """Newest first. `moment` is a position, or a time."""
    last = int(moment) if moment.isascii() and moment.isdigit() else None
    until = instant(moment) if last is None else ""

    def has_happened(event: Event) -> bool:
        return event.timestamp <= until if last is None else event.position <= last

    with closing(Replay([job_runs.JOB_RUNS])) as replay:
        with ledger.store.reading() as tx:
            for event in takewhile(has_happened, events_after(tx)):
                replay.add(event)
        if last is not None and last > replay.position:
            log.warning(f"the log ends at position {replay.position}, so these are today's runs")
        yield from map(job_runs.public, replay.rows(job_runs.JOB_RUNS, "position DESC"))


def instant(text: str) -> str:
    try:
        return normalised(text)
    except ValueError:
        message = f"'{text}' is not a time such as 2026-01-31 or 2026-01-31T09:30:00Z"
        raise SkardiError(ErrorType.INVALID_REQUEST, message) from None


def _event_type(text: str) -> str:
    for name in EVENT_TYPES:
        if name.lower() == text.lower():
            return name
    hint = did_you_mean(text, EVENT_TYPES) or f"; they are {', '.join(EVENT_TYPES)}"
    raise SkardiError(ErrorType.INVALID_REQUEST, f"'{text}' is no type of event{hint}")


def page(
    ledger: Ledger, wanted: Selection, limit: int, names: Collection[str] | None = None
) -> tuple[list[Event], int]:
    """Return up to `limit` events that are wanted and concern those names, and where to go on.

    A page looks at a bounded part of the log, so one may be short, or empty, before the end.
    """
    passes, position = _filter(ledger, wanted)
    found: list[Event] = []
    with ledger.store.reading() as tx:
        streams = _of_crews(tx, names) if names else set()
        for cells in islice(flat_events(tx, position), _MOST_SCANNED if limit else 0):
            event = dict(zip(FIELDS, cells, strict=True))
            position = event["position"]
            is_visible = names is None or event["job"] in names or event["stream"] in streams
            if is_visible and passes(event):
                found.append(Event(*map(event.__getitem__, Event._fields)))
                if len(found) == limit:
                    break
    return found, position


def _of_crews(tx: Transaction, names: Collection[str]) -> set[str]:
    """The streams of those crews, and of their steps."""
    is_named, values = among("crew", names)
    tx.execute(
        f"SELECT crew_id, run_id FROM crew_runs JOIN board USING (crew_id) WHERE {is_named}", values
    )
    return {each for crew_id, run_id in tx.fetchall() for each in (crews.PREFIX + crew_id, run_id)}
