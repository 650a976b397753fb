"""Firing schedules. A tick's event and its run are one transaction, so it fires once."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import Any

from skardi.domain.actors import SYSTEM_ACTOR, Internal
from skardi.domain.callers import Caller
from skardi.domain.errors import ErrorType, SkardiError, did_you_mean
from skardi.domain.events import (
    ScheduleDeclared,
    SchedulePaused,
    ScheduleResumed,
    TickFired,
    TickRefused,
)
from skardi.domain.schedules import PREFIX, Fire, Schedule, next_move
from skardi.domain.specs import CatchUp, Overlap, ScheduleSpec
from skardi.domain.timestamps import rfc3339
from skardi.ledger.ledger import Addition, Ledger
from skardi.projections import schedules
from skardi.runtime import submission
from skardi.runtime.crews import Crews
from skardi.runtime.jobs import Jobs
from skardi.runtime.submission import Claim, new_id
from skardi.system import faults

log = logging.getLogger(__name__)

_MOVES_IN_A_SWEEP = 200
_PASSING = (ErrorType.LEDGER_ERROR, ErrorType.SHUTTING_DOWN)


class Schedules:
    def __init__(
        self, ledger: Ledger, jobs: Jobs, crews: Crews, clock: Callable[[], datetime]
    ) -> None:
        self.declared: dict[str, ScheduleSpec] = {}
        self._ledger, self._jobs, self._crews, self._clock = ledger, jobs, crews, clock

    def declare(self, declared: Mapping[str, ScheduleSpec]) -> None:
        """Only at a load, or replicas with different files would keep correcting each other."""
        for spec in declared.values():

            def decide(state: Schedule, timing: str = str(spec.timing)) -> list[Addition]:
                fact = ScheduleDeclared(timing, rfc3339(self._clock()))
                return [Addition.to(state, fact)] * (state.timing != timing)

            self._record(spec, decide, SYSTEM_ACTOR)
        self.declared = dict(sorted(declared.items()))

    def fire_due(self) -> None:
        for spec in self.declared.values():
            for _ in range(_MOVES_IN_A_SWEEP):
                if not self._record(spec, partial(self._next, spec), Internal(PREFIX + spec.name)):
                    break

    def public(self) -> list[dict[str, Any]]:
        return list(map(self._public, self.declared.values()))

    def pause(self, name: str, is_paused: bool, actor: str | None) -> dict[str, Any]:
        spec, fact = self.schedule(name), SchedulePaused() if is_paused else ScheduleResumed()

        def decide(state: Schedule) -> list[Addition]:
            return [Addition.to(state, fact)] * (state.paused != is_paused)

        self._record(spec, decide, actor)
        return self._public(spec)

    def trigger(self, name: str, caller: Caller) -> dict[str, Any]:
        """Fire a tick out of turn, paused or not, and once for each idempotency key."""
        spec, claim, own_id = self.schedule(name), Claim.of(caller, PREFIX + name, {}), new_id()

        def decide(state: Schedule) -> Sequence[Addition]:
            if submission.earlier_id(self._ledger, claim):
                return []
            if spec.overlap is not Overlap.ALLOW and self._is_busy(state):
                message = (
                    f"the last run of '{name}', {state.run_id or state.crew_id}, has not ended"
                )
                raise SkardiError(ErrorType.INVALID_STATE, message)
            now = rfc3339(self._clock())
            fired = self._firing(spec, state, own_id, now, caller.purpose, is_manual=True)
            return [*fired, *submission.claiming(claim, own_id)]

        self._record(spec, decide, caller.actor)
        fired_id = submission.earlier_id(self._ledger, claim) or own_id
        return {"crew_id" if spec.is_crew else "run_id": fired_id}

    def schedule(self, name: str) -> ScheduleSpec:
        if name not in self.declared:
            message = f"there is no schedule '{name}'{did_you_mean(name, self.declared)}"
            raise SkardiError(ErrorType.UNKNOWN_SCHEDULE, message, {"schedule": name})
        return self.declared[name]

    def _record(
        self,
        spec: ScheduleSpec,
        decide: Callable[[Schedule], Sequence[Addition]],
        actor: str | None,
    ) -> Schedule | None:
        """None if there was nothing to add."""
        added: list[Addition] = []

        def noting(state: Schedule) -> Sequence[Addition]:
            added[:] = decide(state)
            return added

        state = self._ledger.update(partial(self._state, spec), noting, actor)
        if len(added) > 1:
            self._jobs.take_available()
        return state if added else None

    def _next(self, spec: ScheduleSpec, state: Schedule) -> Sequence[Addition]:
        move = next_move(spec, state, self._clock(), is_busy=self._is_busy(state))
        if not isinstance(move, Fire):
            return [Addition.to(state, move)] if move else []
        faults.reach("firing")
        try:
            return self._firing(spec, state, new_id(), move.scheduled_for, None, is_manual=False)
        except SkardiError as error:
            if error.error_type in _PASSING:
                raise
            may_pass = error.error_type is ErrorType.BACKPRESSURE or error.details.get("transient")
            if may_pass and spec.catch_up is CatchUp.ALL:
                return []  # It stays owed.
            log.warning(f"schedule '{spec.name}' is refused at {move.scheduled_for}: {error}")
            refused = TickRefused(move.scheduled_for, error.message, error.error_type)
            return [Addition.to(state, refused)]

    def _firing(
        self,
        spec: ScheduleSpec,
        state: Schedule,
        own_id: str,
        tick: str,
        purpose: str | None,
        *,
        is_manual: bool,
    ) -> Sequence[Addition]:
        self._jobs.runner.require_room()
        purpose = purpose or f"schedule '{spec.name}'"
        if spec.is_crew:
            made = self._crews.prepare(own_id, spec.target, spec.params, purpose, tick)
            return [Addition.to(state, TickFired(tick, None, own_id, is_manual)), *made]
        submitted, _ = self._jobs.prepare(spec.target, spec.params, purpose)
        run = Addition(own_id, 0, [replace(submitted, owner=None, scheduled_for=tick)])
        return [Addition.to(state, TickFired(tick, own_id, None, is_manual)), run]

    def _state(self, spec: ScheduleSpec) -> Schedule:
        with self._ledger.store.reading() as tx:
            return schedules.load(tx, PREFIX + spec.name)

    def _is_busy(self, state: Schedule) -> bool:
        if state.crew_id:
            return not self._ledger.crew(state.crew_id).status.is_terminal
        return bool(state.run_id) and not self._ledger.run(state.run_id or "").is_settled

    def _public(self, spec: ScheduleSpec) -> dict[str, Any]:
        state, upcoming = self._state(spec), next(spec.timing.ticks_after(self._clock()), None)
        return {
            "name": spec.name,
            "description": spec.description,
            "job": None if spec.is_crew else spec.target,
            "crew": spec.target if spec.is_crew else None,
            "parameters": spec.params,
            "timing": str(spec.timing),
            "catch_up": spec.catch_up,
            "overlap": spec.overlap,
            "paused": state.paused,
            "next_tick": rfc3339(upcoming) if upcoming and not state.paused else None,
            "queued_ticks": len(state.queued),
            "last_tick": state.last_tick,
            "last_outcome": state.last_outcome,
            "last_id": state.run_id or state.crew_id,
        }
