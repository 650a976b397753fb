"""The ledger: appending events to a stream, and loading what a stream has come to."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import reduce
from pathlib import Path
from typing import Any, Self, TypeVar, cast

from skardi.domain import crews
from skardi.domain.actors import SYSTEM_ACTOR
from skardi.domain.crews import Crew
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.events import Event, Fact
from skardi.domain.run import Attempt, Run, Status, fold
from skardi.domain.streams import State, advance
from skardi.domain.timestamps import rfc3339
from skardi.domain.watermarks import Watermark, moved
from skardi.ledger import chain, formats, progress
from skardi.ledger.locations import canonical, store_at
from skardi.ledger.store import Store, decode, events_of
from skardi.projections import job_runs, open_runs, undos, watermarks
from skardi.projections.open_runs import OpenRun
from skardi.projections.protocol import Transaction, among
from skardi.projections.registry import PROJECTIONS

OfStream = TypeVar("OfStream", bound=State)

_IDS_IN_A_QUERY = 500


@dataclass(frozen=True, slots=True)
class Addition:
    """Facts for one stream, on condition that it is still at `version` (0 for a new stream)."""

    stream: str
    version: int
    facts: Sequence[Fact]
    state: State | None = None
    """As it stands at that version."""

    @classmethod
    def to(cls, state: State, *facts: Fact) -> Self:
        return cls(state.id, state.version, facts, state)


class LostRace(Exception):
    """Another writer added to the stream first. Nothing was written: load and decide again."""


class Ledger:
    def __init__(self, store: Store) -> None:
        self.store = store
        self.changed: Callable[[], None] = lambda: None
        """Called when this process has written, or knows that its worker has."""

    @classmethod
    def open(
        cls, location: str | Path, *, read_only: bool = False, must_exist: bool = False
    ) -> Self:
        """Open a ledger. Unless `read_only`, create it or bring it up to date."""
        store = store_at(canonical(location), read_only, must_exist or read_only)
        try:
            if not read_only:
                formats.upgrade(store)
        except BaseException:
            store.close()
            raise
        return cls(store)

    def close(self) -> None:
        self.store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def append(self, additions: Sequence[Addition], actor: str | None) -> list[Any]:
        """Write the events, their links in the chain and their projections in one transaction.

        Returns each stream's state as it then stands.
        """
        with self.store.writing() as tx:
            now = rfc3339(self.store.now(tx))
            states = [self._add(tx, addition, now, actor) for addition in additions]
            for state in states:
                for addition in self._consequences(tx, state):
                    self._add(tx, addition, now, actor)
        self.changed()
        return states

    def _add(self, tx: Transaction, addition: Addition, now: str, actor: str | None) -> State:
        if self._version(tx, addition.stream) != addition.version:
            raise LostRace(addition.stream)
        head, state = self.head(tx), addition.state
        for version, fact in enumerate(addition.facts, start=addition.version + 1):
            head = chain.link(head, addition.stream, version, fact, now, actor)
            state = advance(state, head)
            self.store.insert(tx, [head])
        assert state is not None
        for projection in PROJECTIONS:
            projection.apply(tx, addition.state, state)
        if isinstance(state, Run) and state.status is not Status.RUNNING:
            progress.forget(tx, state.id)
        return state

    def _consequences(self, tx: Transaction, run: State) -> Iterator[Addition]:
        """What the end of a run means for other streams, whoever has ended it."""
        if not isinstance(run, Run) or not run.is_settled:
            return
        submitted, to = run.submitted, run.commit_started and run.commit_started.watermark
        if run.committed and submitted.increment and to:
            mark = watermarks.load(tx, submitted.increment.stream)
            yield Addition.to(mark, moved(submitted, to["value"], to["run_id"], to.get("manual")))
        if submitted.membership:
            yield Addition.to(_crew(tx, submitted.membership.crew_id), crews.ending_of(run))

    def update(
        self,
        load: Callable[[], OfStream],
        decide: Callable[[OfStream], Sequence[Addition]],
        actor: str | None,
    ) -> OfStream:
        """Append what `decide` makes of a stream's latest state, and return the state after it.

        The first addition is that stream's. After a lost race it loads and decides again.
        """
        while True:
            state = load()
            with suppress(LostRace):
                additions = decide(state)
                return self.append(additions, actor)[0] if additions else state

    def record(
        self, run_id: str, decide: Callable[[Run], Sequence[Fact]], actor: str | None = SYSTEM_ACTOR
    ) -> Run:
        """The same, for facts of one run."""

        def additions(run: Run) -> list[Addition]:
            return [Addition.to(run, *facts)] if (facts := decide(run)) else []

        return self.update(lambda: self.run(run_id), additions, actor)

    def record_for(
        self, attempt: Attempt, decide: Callable[[Run], Sequence[Fact]], known: Run | None = None
    ) -> Run:
        """The same, unless the run has passed to another owner or a later attempt.

        `known` is the run as it was last seen. If it still is so, it need not be loaded.
        """

        def if_owned(run: Run) -> Sequence[Fact]:
            return decide(run) if attempt.owns(run) else ()

        with suppress(LostRace):
            if known and (facts := if_owned(known)):
                [run] = self.append([Addition.to(known, *facts)], SYSTEM_ACTOR)
                return cast(Run, run)
        return self.record(attempt.run_id, if_owned)

    def history(self, stream: str) -> list[Event]:
        return self.store.stream(stream)

    def public_history(self, prefix: str) -> dict[str, Any]:
        return {"events": [event.public() for event in self.history(self.full_id(prefix))]}

    def find(self, run_id: str) -> Run | None:
        return fold(self.history(run_id))

    def run(self, run_id: str) -> Run:
        if (run := self.find(run_id)) is None:
            raise _unknown_run(run_id)
        return run

    def run_by_prefix(self, prefix: str) -> Run:
        """The one run whose id begins so."""
        return self._with_exactly(prefix) or self.run(self._only_id(prefix))

    def full_id(self, prefix: str) -> str:
        return prefix if self._with_exactly(prefix) else self._only_id(prefix)

    def _with_exactly(self, text: str) -> Run | None:
        return self.find(text) if text.isascii() else None  # An imported id may have any form.

    def _only_id(self, prefix: str) -> str:
        if (run_id := self._completed(prefix, "", "Submitted")) is None:
            raise _unknown_run(prefix)
        return run_id

    def crew(self, prefix: str) -> Crew:
        if (crew_id := self._completed(prefix, crews.PREFIX, "CrewSubmitted")) is None:
            message = f"no run of a crew has the id '{prefix}'"
            raise SkardiError(ErrorType.UNKNOWN_RUN, message, {"crew_id": prefix})
        with self.store.reading() as tx:
            return _crew(tx, crew_id)

    def _completed(self, prefix: str, family: str, first_event: str) -> str | None:
        digits = prefix.lower().replace("-", "")
        if not re.fullmatch("[0-9a-f]{1,32}", digits):
            return None
        with self.store.reading() as tx:
            tx.execute(
                "SELECT originator_id FROM stored_events WHERE originator_id BETWEEN ? AND ? "
                "AND topic = ? LIMIT 2",
                [family + digits, family + digits.ljust(32, "f"), first_event],
            )
            found = [str(row[0]).removeprefix(family) for row in tx.fetchall()]
        if len(found) > 1:
            message = f"more than one run begins with '{prefix}'; give more of the id"
            raise SkardiError(ErrorType.AMBIGUOUS_RUN, message, {"candidates": found})
        return next(iter(found), None)

    def job_runs(
        self,
        *,
        job: str | None = None,
        status: str | None = None,
        before: str | None = None,
        limit: int = 50,
        names: Collection[str] | None = None,
    ) -> list[dict[str, Any]]:
        """Newest first; with `before`, only those submitted before that run."""
        if status is not None and status not in tuple(Status):
            message = f"'{status}' is no status; they are {', '.join(Status)}"
            raise SkardiError(ErrorType.INVALID_REQUEST, message)
        position = self.run_by_prefix(before).position if before else None
        with self.store.reading() as tx:
            return job_runs.newest(
                tx, job=job, status=status, before=position, limit=limit, names=names
            )

    def open_runs(self) -> list[OpenRun]:
        with self.store.reading() as tx:
            return open_runs.oldest_first(tx)

    def available_runs(self, kind: str, taker: str, limit: int) -> list[OpenRun]:
        with self.store.reading() as tx:
            return open_runs.available(tx, kind, rfc3339(self.store.now(tx)), taker, limit)

    def watermark(self, stream: str) -> Watermark:
        with self.store.reading() as tx:
            return watermarks.load(tx, stream)

    def first_uncommitted(self, run_ids: Collection[str]) -> str | None:
        """Find one of these runs whose commit this ledger has never seen begin."""
        wanted = list(run_ids)
        with self.store.reading() as tx:
            for start in range(0, len(wanted), _IDS_IN_A_QUERY):
                is_wanted, some = among("originator_id", wanted[start : start + _IDS_IN_A_QUERY])
                tx.execute(
                    f"SELECT originator_id FROM stored_events WHERE {is_wanted} AND topic = ?",
                    [*some, "CommitStarted"],
                )
                if missing := set(some) - {row[0] for row in tx.fetchall()}:
                    return min(missing)
        return None

    def now(self) -> datetime:
        with self.store.reading() as tx:
            return self.store.now(tx)

    def undone_by(self, run_id: str) -> str | None:
        with self.store.reading() as tx:
            return undos.undone_by(tx, run_id)

    def last_event(self) -> Event | None:
        with self.store.reading() as tx:
            return self.head(tx)

    def rebuild(self) -> int:
        return formats.rebuild(self.store)

    @staticmethod
    def head(tx: Transaction) -> Event | None:
        tx.execute("SELECT state FROM stored_events ORDER BY position DESC LIMIT 1")
        return next((decode(state) for (state,) in tx.fetchall()), None)

    @staticmethod
    def _version(tx: Transaction, stream: str) -> int:
        tx.execute(
            "SELECT max(originator_version) FROM stored_events WHERE originator_id = ?", [stream]
        )
        return tx.fetchall()[0][0] or 0


def _crew(tx: Transaction, crew_id: str) -> Crew:
    crew = reduce(advance, events_of(tx, crews.PREFIX + crew_id), None)
    assert isinstance(crew, Crew)
    return crew


def _unknown_run(run_id: str) -> SkardiError:
    return SkardiError(ErrorType.UNKNOWN_RUN, f"no run has the id '{run_id}'", {"run_id": run_id})
