"""Taking on edited YAML in a running server, all of it or none."""

import logging
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

from skardi.config.files import Problems, find_context, yaml_files
from skardi.config.semantics import find_semantics
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.specs import ContextSpec
from skardi.engine.parameters import try_out
from skardi.project import Project, Settings, load, pipelines_directory
from skardi.runtime import check
from skardi.runtime.job import Job
from skardi.runtime.setup import Workbench
from skardi.sinks.destinations import resolve
from skardi.wiring import Runtime

log = logging.getLogger(__name__)


class Reloader:
    def __init__(self, settings: Settings, runtime: Runtime) -> None:
        self._settings, self._runtime = settings, runtime
        self._seen = self._tried = _files_version(settings, runtime.bench.setup.context)

    def reload(self) -> None:
        """Once the files have changed and then stood still, since a save may be half done."""
        runtime, before = self._runtime, self._seen
        self._seen = _files_version(self._settings, runtime.bench.setup.context)
        if self._seen != before or self._seen == self._tried:
            return
        try:
            project = self._checked()
        except SkardiError as error:
            runtime.reload_error = error.message
            log.error(f"the edited files are not loaded, and the earlier ones still serve: {error}")
        else:
            self._adopt(project)
            runtime.reload_error = None
            log.info("reloaded the YAML files")
        self._tried = self._seen

    def _checked(self) -> Project:
        problems = Problems()
        project = load(self._settings, problems)
        with closing(project.bench) as bench:
            check.check_pipelines(
                bench, project.pipelines.values(), problems, warns_of_outages=True
            )
            # Start-up plans no job, so one that was broken already must not stand in the way.
            before = self._runtime.bench
            for name, job in project.jobs.items():
                earlier = self._runtime.work.jobs.declared.get(name)
                is_as_before = earlier is not None and earlier.spec == job.spec
                if is_as_before and bench.setup == before.setup:
                    continue
                if (error := _refusal(bench, job)) and not (is_as_before and _refusal(before, job)):
                    problems.found.append(job.spec.query.origin.error(error.message))
        problems.raise_if_any()
        return project

    def _adopt(self, project: Project) -> None:
        runtime = self._runtime
        if project.bench.setup != runtime.bench.setup:  # Else its caches and connections stay.
            runtime.bench.adopt(project.bench)
        runtime.semantics = project.semantics
        runtime.pipelines.declared = dict(sorted(project.pipelines.items()))
        if work := runtime.background:
            work.jobs.declared = dict(sorted(project.jobs.items()))
            work.commands.crews = work.crews.declared = dict(sorted(project.crews.items()))
            work.jobs.runner.foreign.clear()
            work.commands.runner.foreign.clear()
            work.schedules.declare(project.schedules)


def _refusal(bench: Workbench, job: Job) -> SkardiError | None:
    """What is wrong with its files, and not with the state of its sources."""
    try:
        resolve(job.spec.destination, bench.setup.context)
        try_out(job.placeholders(bench), partial(bench.engine.schema, job.query))
        bench.engine.check_runnable(job.query, job.placeholders(bench))
    except SkardiError as error:
        return None if error.error_type is ErrorType.DATA_SOURCE_ERROR else error
    return None


def _files_version(settings: Settings, context: ContextSpec) -> object:
    """Equal for as long as no YAML file of the project is changed, added or removed."""
    ctx = find_context(settings.ctx)
    places = (
        ctx,
        settings.jobs,
        pipelines_directory(settings, context),
        find_semantics(settings.semantics, ctx),
    )
    found = {}
    for place in filter(None, places):
        with suppress(OSError):
            for file in yaml_files(Path(place)):
                found[file] = (status := file.stat()).st_mtime_ns, status.st_size, status.st_ino
    return found
