"""A run as several tasks, which each stage a part of its rows, and one commit for them all.

A coordinator splits the query and makes the commit. It is a worker process, since the commit of an
upsert is a join that must be stoppable. It asks the server to run the tasks on the executor.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Any

from skardi.domain import decisions
from skardi.domain.errors import ErrorType, as_skardi_error
from skardi.domain.events import Partitioned
from skardi.domain.run import Attempt
from skardi.engine.splitting import Part
from skardi.runtime.commit import Ending, commit
from skardi.runtime.execution import arguments_of, as_expected, execute, rows_of, sink_of, watched
from skardi.runtime.pool import Pool
from skardi.runtime.process_worker import ProcessWorker
from skardi.runtime.setup import Setup, Workbench
from skardi.runtime.worker_calls import ask_server
from skardi.runtime.workers import Executor, Worker, call_on
from skardi.sinks.protocol import Divisible, StagePiece
from skardi.system import faults
from skardi.system.stop import Stop

Task = Callable[[Workbench, Stop], Any]


def execute_in_parts(
    bench: Workbench, stop: Stop, attempt: Attempt, secrets: Mapping[str, Any]
) -> Ending:
    """Do the coordinator's work."""
    ledger, run = bench.ledger, bench.ledger.run(attempt.run_id)
    submitted, sink = run.submitted, sink_of(bench, run)
    why = f"{submitted.destination.type} takes a run's rows in one transaction"
    if submitted.increment:
        why = "one task must see all the rows of an increment, to find its watermark"
    elif isinstance(sink, Divisible):
        query, arguments = bench.query(submitted.sql), arguments_of(run, secrets)
        with ExitStack() as inputs:
            split = inputs.enter_context(
                bench.uncached_engine.split(query, arguments, submitted.partitions, stop)
            )

            def gather(stage: StagePiece) -> list[Any]:
                with inputs:  # Leaving it checks that they have not changed under the tasks.
                    call = partial(_stage_part, attempt=attempt, secrets=secrets, stage=stage)
                    tasks = [partial(call, task=n, part=p) for n, p in enumerate(split.parts)]
                    return list(ask_server(tasks))

            if split.parts:
                fact = Partitioned(len(split.parts), split.explanation)
                ledger.record_for(attempt, partial(decisions.proceed, fact=fact))
                stage = partial(sink.stage_pieces, attempt.run_id, split.schema, gather, stop)
                return commit(ledger, attempt, sink, stage, stop, partial(as_expected, run))
            why = split.explanation
    ledger.record_for(attempt, partial(decisions.proceed, fact=Partitioned(1, why)))
    ending: Ending = ask_server([partial(execute, attempt=attempt, secrets=secrets)])[0]
    return ending


def _stage_part(
    bench: Workbench,
    stop: Stop,
    *,
    task: int,
    part: Part,
    attempt: Attempt,
    secrets: Mapping[str, Any],
    stage: StagePiece,
) -> Any:
    faults.reach("started")
    run = bench.ledger.run(attempt.run_id)
    sink = bench.sinks.open(run.submitted.destination)
    assert isinstance(sink, Divisible)
    with rows_of(bench, stop, run, secrets, part) as rows, sink.errors():
        return stage(watched(bench, attempt, run, task, rows.batches))


class Coordinators:
    """The server's side: workers whose questions are lists of tasks for the executor."""

    def __init__(self, pool: Pool, executor: Executor) -> None:
        self._pool, self._executor = pool, executor

    @contextmanager
    def worker(self, stop: Stop) -> Iterator[Worker]:
        """When the block ends, none of the run's tasks is at work any more."""
        with (
            self._pool.worker(stop) as process,
            closing(_Coordinator(process, self._executor)) as coordinator,
        ):
            yield coordinator


class _Coordinator:
    def __init__(self, process: ProcessWorker, executor: Executor) -> None:
        self._process, self._executor = process, executor
        self.pid = process.pid
        self._stop, self._thread = Stop(), ThreadPoolExecutor(1, "skardi-tasks")
        self._results: Future[list[Any]] | None = None

    def begin(self, function: Callable[..., object], setup: Setup, *arguments: object) -> None:
        self._setup = setup
        self._process.begin(function, setup, *arguments)

    def wait(self, seconds: float) -> bool:
        if (question := self._process.question) and self._results is None:
            self._results = self._thread.submit(self._run_all, question.content)
        if self._results is not None and self._results.done():
            self._answer(self._results)
        return self._process.wait(seconds)

    def result(self) -> Any:
        return self._process.result()

    def halt(self) -> None:
        self.close()
        if self._results is not None:
            self._answer(self._results)  # So that the coordinator removes what was staged.
        self._process.halt()

    def close(self) -> None:
        self._stop.request()
        self._thread.shutdown()

    def _answer(self, results: Future[list[Any]]) -> None:
        self._results, error = None, results.exception()
        failure = error and as_skardi_error(error, ErrorType.INTERNAL_ERROR)
        self._process.answer(failure or results.result())

    def _run_all(self, tasks: Sequence[Task]) -> list[Any]:
        """Return the tasks' results in order. The first failure stops the others."""

        def run(task: Task) -> Any:
            self._stop.check()
            return call_on(self._executor, self._stop, task, self._setup)

        with ThreadPoolExecutor(min(len(tasks), self._executor.size), "skardi-task") as threads:
            futures = [threads.submit(run, task) for task in tasks]
            try:
                for future in as_completed(futures):
                    future.result()
            finally:
                self._stop.request()
        return [future.result() for future in futures]
