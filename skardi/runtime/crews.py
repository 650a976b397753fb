"""Crews, from submit to their last step. Any replica that declares a crew can move it on."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from skardi.domain import decisions
from skardi.domain.actors import SYSTEM_ACTOR
from skardi.domain.callers import Caller, refuse_restraints
from skardi.domain.crews import PREFIX, STEP_RETRIES, Crew, StepState, mended, steps_to_retry
from skardi.domain.errors import ErrorType, SkardiError, did_you_mean
from skardi.domain.events import (
    CrewCancelled,
    CrewRetried,
    CrewSubmitted,
    Fact,
    Membership,
    StepFailed,
    StepSubmitted,
    Submitted,
)
from skardi.domain.run import Run
from skardi.domain.specs import CrewSpec, Step
from skardi.domain.specs import ParameterType as Kind
from skardi.domain.step_inputs import as_text, filled, references, sole_placeholder
from skardi.engine.parameters import Parameter, bind
from skardi.ledger import views
from skardi.ledger.ledger import Addition, LostRace
from skardi.projections import crews
from skardi.runtime import submission
from skardi.runtime.commands.runner import Commands
from skardi.runtime.job import Job
from skardi.runtime.jobs import Jobs
from skardi.runtime.setup import Workbench
from skardi.runtime.submission import Claim, new_id
from skardi.system import faults

_OUTAGE_SECONDS = 300


def parameters_of(
    bench: Workbench, crew: CrewSpec, jobs: Mapping[str, Job]
) -> dict[str, Parameter]:
    """One that is the whole of a job's parameter has its type."""
    kinds = {}
    for step in (each.step for each in crew.steps.values()):
        theirs = jobs[step.job].parameters(bench) if step.job and step.job in jobs else {}
        for key in theirs.keys() & step.params.keys():
            kinds[sole_placeholder(step.params[key])] = theirs[key].kind
    return {
        key: Parameter(key, declared.type or kinds.get(key, Kind.ANY), declared)
        for key, declared in crew.parameters.items()
    }


class Crews:
    def __init__(
        self, bench: Workbench, declared: Mapping[str, CrewSpec], jobs: Jobs, commands: Commands
    ) -> None:
        self.declared = dict(sorted(declared.items()))
        self._bench, self._ledger, self._jobs, self._commands = bench, bench.ledger, jobs, commands
        self._outages: dict[str, float] = {}
        """Since when a source that a ready step needs has been down."""

    def crew(self, name: str) -> CrewSpec:
        if name not in self.declared:
            message = f"there is no crew '{name}'{did_you_mean(name, self.declared)}"
            raise SkardiError(ErrorType.UNKNOWN_CREW, message, {"crew": name})
        return self.declared[name]

    def public(self) -> list[dict[str, Any]]:
        return [
            {
                "name": spec.name,
                "version": spec.version,
                "description": spec.description,
                "parameters": list(spec.parameters),
                "steps": [
                    {"name": name, "job": each.step.job, "needs": each.step.needs}
                    for name, each in spec.steps.items()
                ],
            }
            for spec in self.declared.values()
        ]

    def parameters(self, name: str) -> dict[str, Parameter]:
        return parameters_of(self._bench, self.crew(name), self._jobs.declared)

    def submit(self, name: str, given: Mapping[str, Any], caller: Caller) -> Crew:
        refuse_restraints(given, self.crew(name).parameters)
        used = {key: given[key] for key in self.crew(name).parameters if key in given}
        claim, crew_id = Claim.of(caller, PREFIX + name, used), new_id()
        if submission.earlier_id(self._ledger, claim) is None:
            self._jobs.runner.require_room()
            additions = self.prepare(crew_id, name, used, caller.purpose)
            submission.append(self._ledger, crew_id, additions, caller.actor, claim)
            self._jobs.take_available()
        return self._ledger.crew(submission.earlier_id(self._ledger, claim) or crew_id)

    def prepare(
        self,
        crew_id: str,
        name: str,
        given: Mapping[str, Any],
        purpose: str | None,
        scheduled_for: str | None = None,
    ) -> list[Addition]:
        """The crew and the runs of its first steps. What can be refused now, is."""
        spec = self.crew(name)
        inputs = bind(self.parameters(name), given, takes_arrays=True).values
        steps = [each.step for each in spec.steps.values()]
        if not all(step.job for step in steps):
            self._commands.require_allowed(name)
        run_ids = {step.name: new_id() for step in steps}
        fact = CrewSubmitted(name, spec.version, inputs, steps, run_ids, purpose, scheduled_for)
        facts: list[Fact] = [fact]
        runs = []
        for step in steps:
            try:
                if not step.needs:
                    facts.append(StepSubmitted(step.name))
                    runs.append(
                        Addition(run_ids[step.name], 0, [self._run(crew_id, fact, step, {})])
                    )
                elif step.job:
                    self._check_known_values(step.job, step, inputs)
            except SkardiError as error:
                message, details = (
                    f"step '{step.name}': {error}",
                    {**error.details, "step": step.name},
                )
                raise SkardiError(error.error_type, message, details) from None
        return [Addition(PREFIX + crew_id, 0, facts), *runs]

    def cancel(self, prefix: str, actor: str | None) -> Crew:
        def decide(crew: Crew) -> list[Addition]:
            is_open = not (crew.is_cancelled or crew.status.is_terminal)
            return [Addition.to(crew, CrewCancelled())] * is_open

        return self._advance(self._record(prefix, decide, actor), actor)

    def retry(self, prefix: str, actor: str | None) -> Crew:
        """Each failed step gets a new run, from the YAML as it is now."""

        def decide(crew: Crew) -> list[Addition]:
            run_ids = {name: new_id() for name in steps_to_retry(crew)}
            now = [each.step for each in self.crew(crew.submitted.crew).steps.values()]
            return [Addition.to(crew, CrewRetried(run_ids, mended(crew, now)))]

        return self._advance(self._record(prefix, decide, actor))

    def describe(self, crew: Crew) -> dict[str, Any]:
        """With what only this replica knows: why it does not go on with a step."""
        described, ready = views.crew(self._ledger, crew), {each.run_id for each in crew.ready}
        for step in described["steps"]:
            if step["run_id"] not in ready:
                step["waiting"] = step["waiting"] or self._jobs.why_not_here(step["run_id"])
            elif crew.submitted.crew not in self.declared:
                step["waiting"] = f"waits for a replica that has the crew '{crew.submitted.crew}'"
            elif step["job"] is None and not self._commands.is_allowed:
                step["waiting"] = "waits for a replica that has --allow-commands"
            elif step["run_id"] in self._outages:
                step["waiting"] = "waits for a source that is down"
        return described

    def sweep(self) -> None:
        with self._ledger.store.reading() as tx:
            due = crews.due(tx)
        for row in due:
            self._advance(self._ledger.crew(row["crew_id"]))

    def go_on_after(self, run: Run) -> None:
        if run.submitted.membership:
            self._advance(self._ledger.crew(run.submitted.membership.crew_id))

    def _advance(self, crew: Crew, canceller: str | None = SYSTEM_ACTOR) -> Crew:
        if crew.is_cancelled:
            for each in crew.having(StepState.SUBMITTED):
                self._ledger.record(each.run_id, decisions.cancel, canceller)
        elif crew.ready and crew.submitted.crew in self.declared:
            with suppress(LostRace):  # Another replica has moved it on, or the next sweep will.
                if additions := self._submissions(crew):
                    self._ledger.append(additions, crew.askers[-1])
            self._jobs.take_available()
        return self._ledger.crew(crew.crew_id)

    def _submissions(self, crew: Crew) -> list[Addition]:
        results = {each.step.name: each.result for each in crew.having(StepState.DONE)}
        facts: list[Fact] = []
        runs = []
        for step, run_id, *_ in crew.ready:
            if step.job is None and not self._commands.is_allowed:
                continue  # It waits for a replica that may run it.
            try:
                runs.append(
                    Addition(
                        run_id,
                        0,
                        [self._run(crew.crew_id, crew.submitted, step, results, crew.askers[:-1])],
                    )
                )
                facts.append(StepSubmitted(step.name))
            except SkardiError as error:
                if error.error_type is ErrorType.LEDGER_ERROR:
                    raise
                since = self._outages.setdefault(run_id, time.monotonic())
                if error.details.get("transient") and time.monotonic() - since < _OUTAGE_SECONDS:
                    continue
                facts.append(StepFailed(step.name, error.message))
            self._outages.pop(run_id, None)
        faults.reach("releasing")
        return [Addition.to(crew, *facts), *runs] if facts else []

    def _run(
        self,
        crew_id: str,
        crew: CrewSubmitted,
        step: Step,
        results: Mapping[str, Any],
        askers: Sequence[str | None] = (),
    ) -> Submitted:
        spec = self.crew(crew.crew).steps.get(step.name)
        if spec is None or (spec.command is None) != (step.job is not None):
            raise SkardiError(ErrorType.CONFIG_ERROR, f"crew '{crew.crew}' no longer has this step")
        params, *texts = filled([step.params, step.title, step.body], crew.parameters, results)
        title, body = (text if text is None else as_text(text) for text in texts)
        if spec.command:
            submitted = self._commands.submitted(crew, step.name, spec.command, params)
        else:
            submitted, secrets = self._jobs.prepare(step.job or "", params, crew.purpose)
            if secrets:
                raise SkardiError(ErrorType.CONFIG_ERROR, f"job '{step.job}' now has a secret")
        stated = (spec.max_retries, submitted.max_retries, STEP_RETRIES)
        return replace(
            submitted,
            owner=None,
            membership=Membership(crew_id, step.name, step.needs, title, body, askers),
            scheduled_for=crew.scheduled_for,
            max_retries=next(retries for retries in stated if retries is not None),
            timeout_ms=submitted.timeout_ms if spec.timeout_ms is None else spec.timeout_ms,
        )

    def _check_known_values(self, job: str, step: Step, inputs: Mapping[str, Any]) -> None:
        """Its pre-flight must wait, since it may read what its parents have yet to write."""
        parameters = self._jobs.job(job).parameters(self._bench)
        known = {key: value for key, value in step.params.items() if not references(value)}
        bind({key: p for key, p in parameters.items() if key in known}, filled(known, inputs, {}))

    def _record(
        self, prefix: str, decide: Callable[[Crew], Sequence[Addition]], actor: str | None
    ) -> Crew:
        return self._ledger.update(lambda: self._ledger.crew(prefix), decide, actor)
