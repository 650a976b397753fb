"""The one place where the parts of a runtime are put together."""

import os
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from datetime import datetime
from importlib.util import find_spec
from pathlib import Path

from skardi.config.files import Problems
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.replica import ExecutorKind, Replica, Scaling
from skardi.domain.specs import Semantics
from skardi.engine.bounds import has_tame_shape
from skardi.ledger.ledger import Ledger
from skardi.project import Project, Settings, load
from skardi.runtime import check
from skardi.runtime.commands.logs import Logs
from skardi.runtime.commands.runner import Commands
from skardi.runtime.crews import Crews
from skardi.runtime.feed import Feed
from skardi.runtime.immediate import Writer
from skardi.runtime.janitor import Janitor
from skardi.runtime.jobs import Jobs
from skardi.runtime.owners import BEATS_IN_A_LEASE, Owners, scratch_space
from skardi.runtime.partitions import Coordinators
from skardi.runtime.pipelines import Pipelines
from skardi.runtime.pool import Pool
from skardi.runtime.schedules import Schedules
from skardi.runtime.setup import Workbench
from skardi.runtime.thread_worker import Threads
from skardi.runtime.workers import Executor
from skardi.system.duties import repeating
from skardi.system.processors import cores
from skardi.system.stop import Stop

_SWEEP_SECONDS = 1
_SPARE_WORKERS = 1


@dataclass(frozen=True, slots=True)
class Background:
    """All that `--jobs` turns on."""

    jobs: Jobs
    commands: Commands
    crews: Crews
    schedules: Schedules
    feed: Feed


@dataclass(slots=True)
class Runtime:
    bench: Workbench
    pipelines: Pipelines
    semantics: Semantics
    killable: Pool
    """For queries that a caller waits for, and that might not end by themselves."""
    writer: Writer | None
    """None where nothing can write, and so there is no ledger."""
    background: Background | None
    reload_error: str | None = None
    """Why the files as they are now have not been taken on."""

    @property
    def work(self) -> Background:
        if self.background is None:
            raise SkardiError(ErrorType.JOBS_DISABLED, "jobs are off; start the server with --jobs")
        return self.background

    def drain(self) -> None:
        """Take no more work, and wait for what must finish. The ledger can still be read."""
        self.pipelines.shutdown.request()
        if self.background is not None:
            self.background.jobs.runner.close()
            self.background.commands.runner.close()
        self.pipelines.close()
        if self.background is not None:
            self.background.feed.close()


@contextmanager
def start(settings: Settings, clock: Callable[[], datetime] | None = None) -> Iterator[Runtime]:
    """A runtime that has settled what earlier ones left open, and that ends in good order.

    Schedules go by `clock`, which is by default the ledger's.
    """
    problems, replica = Problems(), _replica(settings.scaling, settings.is_guest)
    project = load(settings, problems)
    bench = project.bench
    check.check_pipelines(bench, project.pipelines.values(), problems, warns_of_outages=True)
    problems.raise_if_any()
    with closing(bench), scratch_space(replica.owner) as scratch, ExitStack() as stack:
        size = settings.limits.max_concurrent_queries or max(8, 2 * cores())
        needs_spare = any(not has_tame_shape(each.query) for each in project.pipelines.values())
        pool = stack.enter_context(closing(Pool(size, int(needs_spare), scratch)))
        duties, writer, work = [pool.replenish], None, None
        if settings.jobs is not None or _writes(project) or settings.reloads:
            writer = stack.enter_context(_writer(bench, replica))
            duties.append(writer.janitor.sweep)
            if settings.jobs is not None:
                executor = stack.enter_context(closing(_executor(settings, project, scratch)))
                splits = any(job.spec.partitions > 1 for job in project.jobs.values())
                # The runs' slots limit the coordinators, which must not take the tasks' workers.
                coordinators = Pool(sys.maxsize, int(splits), scratch)
                stack.callback(coordinators.close)
                work = _background(
                    settings, project, writer.janitor, executor, coordinators, scratch, clock
                )
                duties += [executor.replenish, coordinators.replenish, work.jobs.sweep]
                if not settings.is_guest:
                    work.schedules.declare(project.schedules)
                    duties += [
                        work.commands.runner.sweep,
                        work.crews.sweep,
                        work.schedules.fire_due,
                    ]
        pipelines = Pipelines(bench, project.pipelines, pool, writer)
        runtime = Runtime(bench, pipelines, project.semantics, pool, writer, work)
        stack.callback(runtime.drain)
        for duty in duties:
            duty()
            stack.enter_context(repeating(duty, _SWEEP_SECONDS))
        if writer is not None:
            writer.janitor.remove_leftovers()
        yield runtime


def _background(
    settings: Settings,
    project: Project,
    janitor: Janitor,
    executor: Executor,
    coordinators: Pool,
    scratch: Path,
    clock: Callable[[], datetime] | None,
) -> Background:
    bench, ledger = project.bench, project.bench.ledger
    beside = f"{ledger.store.path}.logs" if ledger.store.path else "~/.skardi/logs"
    logs = Logs(Path(settings.command_logs_dir or beside).expanduser().absolute())
    commands = Commands(
        bench, janitor, project.crews, logs, scratch, is_allowed=settings.allows_commands
    )
    jobs = Jobs(
        bench,
        project.jobs,
        janitor,
        executor,
        Coordinators(coordinators, executor),
        commands.runner,
    )
    crews = Crews(bench, project.crews, jobs, commands)
    jobs.runner.on_ending = commands.runner.on_ending = crews.go_on_after
    schedules = Schedules(ledger, jobs, crews, clock or ledger.now)
    return Background(
        jobs, commands, crews, schedules, Feed(ledger, settings.scaling.poll_interval_ms / 1000)
    )


@contextmanager
def in_this_process(project: Project, *, may_write: bool) -> Iterator[Pipelines]:
    """For a command that ends with its query, and so needs no process that can be killed."""
    with closing(project.bench) as bench, ExitStack() as stack:
        writes = may_write and _writes(project)
        writer = stack.enter_context(writing(bench, is_audit=False)) if writes else None
        yield Pipelines(bench, project.pipelines, Threads(bench), writer)


@contextmanager
def writing(bench: Workbench, *, is_audit: bool = True) -> Iterator[Writer]:
    """For a command that writes with no server. What dead owners left open is settled first.

    An auditor's command may be given a copy of a ledger, so it settles only what it can prove.
    """
    if is_audit:  # A slip in the path must not make a new ledger.
        Ledger.open(bench.setup.ledger_location, must_exist=True).close()
    with closing(bench), _writer(bench, _replica(Scaling())) as writer:
        writer.janitor.sweep(by_proof_only=is_audit)
        yield writer


def _writes(project: Project) -> bool:
    return any(pipeline.write for pipeline in project.pipelines.values())


def _replica(scaling: Scaling, is_guest: bool = True) -> Replica:
    name = scaling.replica_id or f"{socket.gethostname()}:{os.getpid()}"
    return Replica(name, scaling.lease_seconds, scaling.resume, is_guest)


@contextmanager
def _writer(bench: Workbench, replica: Replica) -> Iterator[Writer]:
    owners = Owners(bench.ledger.store, replica)
    with owners.living(), repeating(owners.heartbeat, replica.lease_seconds / BEATS_IN_A_LEASE):
        yield Writer(bench, Janitor(bench, owners), Stop())


def _executor(settings: Settings, project: Project, scratch: Path) -> Executor:
    size = settings.limits.max_concurrent_runs
    if settings.scaling.executor == ExecutorKind.LOCAL:
        return Pool(size or cores(), _SPARE_WORKERS if project.jobs else 0, scratch)
    if find_spec("ray") is None:
        message = "the executor 'ray' needs Ray: in Skardi's folder, run `pip install '.[ray]'`"
        raise SkardiError(ErrorType.CONFIG_ERROR, message)
    from skardi.runtime.ray_executor import RayExecutor

    return RayExecutor(settings.scaling.ray_address, size, scratch)
