"""Jobs, from submit to their last event. Every surface calls this."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from skardi.domain import decisions
from skardi.domain.callers import Caller, refuse_restraints
from skardi.domain.discretion import without_secrets
from skardi.domain.errors import ErrorType, SkardiError, did_you_mean
from skardi.domain.events import (
    Approved,
    Fact,
    Hold,
    Rejected,
    Released,
    RunKind,
    Submitted,
    Unblocked,
)
from skardi.domain.run import Phase, Run
from skardi.domain.watermarks import check_subject
from skardi.ledger import views
from skardi.runtime import submission
from skardi.runtime.commit import Ending
from skardi.runtime.dispatcher import Queued
from skardi.runtime.execution import execute
from skardi.runtime.janitor import Janitor
from skardi.runtime.job import Job
from skardi.runtime.partitions import execute_in_parts
from skardi.runtime.portability import obstacle
from skardi.runtime.preflight import preflight
from skardi.runtime.runner import Runner
from skardi.runtime.setup import Workbench
from skardi.runtime.submission import Claim
from skardi.runtime.supervisor import watch
from skardi.runtime.workers import Executor, Workers
from skardi.system import faults
from skardi.system.stop import Stop


class Jobs:
    def __init__(
        self,
        bench: Workbench,
        declared: Mapping[str, Job],
        janitor: Janitor,
        executor: Executor,
        coordinators: Workers,
        commands: Runner,
    ) -> None:
        """A person looks at, lifts and cancels the runs of `commands` here too."""
        self.declared = dict(sorted(declared.items()))
        self._bench, self._janitor, self._executor = bench, janitor, executor
        self._coordinators = coordinators
        self.runner = Runner(
            bench, janitor, RunKind.JOB, executor.size, self._attempt, partial(obstacle, bench)
        )
        self._runners = (self.runner, commands)

    def job(self, name: str) -> Job:
        if name not in self.declared:
            message = f"there is no job '{name}'{did_you_mean(name, self.declared)}"
            raise SkardiError(ErrorType.UNKNOWN_JOB, message, {"job": name})
        return self.declared[name]

    def prepare(
        self, name: str, given: Mapping[str, Any], purpose: str | None = None
    ) -> tuple[Submitted, Mapping[str, Any]]:
        """The pre-flight alone."""
        bench, replica = self._bench, self._janitor.replica
        submitted, secrets = preflight(bench, self.job(name), given, replica, purpose)
        if submitted.increment:
            check_subject(bench.ledger.watermark(submitted.increment.stream), submitted)
        return submitted, secrets

    def submit(
        self, name: str, given: Mapping[str, Any], caller: Caller, *, is_draft: bool = False
    ) -> Run:
        job, ledger = self.job(name), self._bench.ledger
        refuse_restraints(given, job.query.template.names)
        used = {key: given[key] for key in job.query.template.names if key in given}
        claim = Claim.of(caller, name, without_secrets(used, job.spec.query.secrets))
        # Before pre-flight and the queue: a retry gets its run whatever has changed since.
        if earlier := submission.earlier_run(ledger, claim):
            return _as_asked(earlier, is_draft)
        submitted, secrets = self.prepare(name, used, caller.purpose)
        if is_draft and secrets:
            message = f"a draft waits in the ledger, which never holds the secret '{min(secrets)}'"
            raise SkardiError(ErrorType.INVALID_REQUEST, message)
        if is_draft:
            submitted = replace(submitted, owner=None, holds=[Hold.DRAFT, *submitted.holds])
        if submitted.owner is None:
            self.runner.require_room()
            return _as_asked(submission.record(ledger, submitted, caller.actor, claim)[0], is_draft)
        with self.runner.place() as enqueue, self._janitor.minding_lost_replies():
            run, is_new = submission.record(ledger, submitted, caller.actor, claim)
            faults.reach("submitted")
            if is_new:
                enqueue(run, secrets)
        return _as_asked(run, is_draft)

    def describe(self, prefix: str) -> dict[str, Any]:
        described = views.run(self._bench.ledger, prefix)
        why = self.why_not_here(described["run_id"])
        return described | ({"waiting": why} if why else {})

    def why_not_here(self, run_id: str) -> str | None:
        """Of a run that is ready, has no owner, and cannot be executed on this replica."""
        why = next(filter(None, (runner.foreign.get(run_id) for runner in self._runners)), None)
        run = self._bench.ledger.run(run_id) if why else None
        is_stranded = run is not None and run.owner is None and run.phase is Phase.QUEUED
        return f"waits for another replica: {why}" if is_stranded else None

    def lift(
        self, prefix: str, word: Released | Approved | Rejected | Unblocked, caller: Caller
    ) -> dict[str, Any]:
        """A person's word on a run that waits for one."""
        ledger = self._bench.ledger
        run_id = views.run_or_why_not(ledger, prefix).id
        ledger.record(run_id, lambda run: decisions.lift(run, word, caller.actor), caller.actor)
        self.take_available()
        return self.describe(run_id)

    def sweep(self) -> None:
        """Follow the executor's size, which is a Ray cluster's, and fill the idle slots."""
        self.runner.resize(self._executor.size)
        self.runner.sweep()

    def take_available(self) -> None:
        with suppress(SkardiError):  # The next sweep will.
            for runner in self._runners:
                runner.take_available()

    def cancel(self, run_id: str, actor: str | None) -> bool:
        """False if it came too late: the run has ended, timed out, or begun its commit."""
        was_open = False

        def decide(run: Run) -> list[Fact]:
            nonlocal was_open
            facts = decisions.cancel(run)
            is_stopping = run.phase is Phase.STOPPING and bool(run.cancel_requested or facts)
            was_open = run.phase in (Phase.QUEUED, Phase.RUNNING) or is_stopping
            return facts

        if self._bench.ledger.record(run_id, decide, actor).status.is_terminal:
            for runner in self._runners:
                runner.forget(run_id)
        return was_open

    def _attempt(self, queued: Queued, shutdown: Stop) -> Ending:
        workers: Workers = self._executor
        work = execute
        if queued.partitions > 1:
            workers, work = self._coordinators, execute_in_parts
        replica = self._janitor.replica.name
        with workers.worker(shutdown) as worker:
            return watch(
                self._bench, worker, queued.attempt, replica, shutdown, work, queued.secrets
            )


def _as_asked(run: Run, is_draft: bool) -> Run:
    """Return the run that a key stands for, unless one request was a draft and the other not."""
    if (Hold.DRAFT in run.submitted.holds) == is_draft:
        return run
    problem = (
        "was not submitted as a draft; use a new key"
        if is_draft
        else f"was submitted as a draft; let it go on with `skardi job release {run.id}`"
    )
    message = f"this idempotency key belongs to run {run.id}, which {problem}"
    raise SkardiError(ErrorType.IDEMPOTENCY_CONFLICT, message, {"run_id": run.id})
