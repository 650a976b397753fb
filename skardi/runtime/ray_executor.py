"""Ray as the place where jobs run.

A task hosts an ordinary worker process. So a cancel, a crash and a join that nothing stops are
handled as on the local pool, and the worker dies with the task's process or node.
"""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import RayError

from skardi.domain.errors import ErrorType, SkardiError
from skardi.runtime.process_worker import ProcessWorker
from skardi.runtime.setup import Setup
from skardi.runtime.workers import GRACE_SECONDS, Worker
from skardi.system.stop import Stop

_hosted: list[ProcessWorker] = []
"""The worker of this process of Ray's, kept for its next task."""


class RayExecutor:
    def __init__(self, address: str | None, size: int, scratch: Path) -> None:
        """With no address, Ray runs on this machine. A size of 0 means the cluster's CPUs."""
        self._scratch, self._is_ours = scratch, not ray.is_initialized()
        if self._is_ours:
            _join(address)
        self._follows_cluster, self.size = not size, size or _cpus()
        # Only the log may say that a run is tried again.
        self._task = ray.remote(max_retries=0, num_cpus=1, scheduling_strategy="SPREAD")(_host)

    @contextmanager
    def worker(self, stop: Stop) -> Iterator[Worker]:
        yield _Task(self._task, self._scratch)

    def replenish(self) -> None:
        """Count the cluster's CPUs again, since nodes come and go. Ray keeps its own processes."""
        if self._follows_cluster:
            self.size = _cpus()

    def close(self) -> None:
        if self._is_ours:
            ray.shutdown()


def _cpus() -> int:
    return max(int(ray.cluster_resources().get("CPU", 1)), 1)


def _join(address: str | None) -> None:
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    here: dict[str, Any] = {"include_dashboard": False, "_node_ip_address": "127.0.0.1"}
    try:
        ray.init(address or "local", logging_level=logging.WARNING, **({} if address else here))
    except Exception as error:
        message = f"cannot use Ray at {address or 'this machine'}: {error}; see --ray-address"
        if address and "://" not in address:
            message += f". The server must run on a node: `ray start --address {address}`"
        raise SkardiError(ErrorType.CONFIG_ERROR, message) from None


class _Task:
    pid = None

    def __init__(self, task: Any, scratch: Path) -> None:
        self._task, self._scratch = task, scratch

    def begin(self, function: Callable[..., object], setup: Setup, *arguments: object) -> None:
        self._answer = self._task.remote(self._scratch, function, setup, arguments)

    def wait(self, seconds: float) -> bool:
        return bool(ray.wait([self._answer], timeout=seconds)[0])

    def result(self) -> Any:
        try:
            result = ray.get(self._answer)
        except RayError as error:
            why = str(getattr(error, "cause", error)).strip().partition("\n")[0]
            message = f"its Ray task ended before its work was done ({type(error).__name__}: {why})"
            raise SkardiError(ErrorType.INTERRUPTED, message) from None
        if isinstance(result, SkardiError):
            raise result
        return result

    def halt(self) -> None:
        ray.cancel(self._answer)
        if not self.wait(3 * GRACE_SECONDS):
            ray.cancel(self._answer, force=True)
            self.wait(3 * GRACE_SECONDS)


def _host(
    scratch: Path, function: Callable[..., object], setup: Setup, arguments: tuple[object, ...]
) -> object:
    worker = _hosted.pop() if _hosted else ProcessWorker(scratch)
    if not worker.is_usable:
        worker.kill()
        worker = ProcessWorker(scratch)
    try:
        worker.begin(function, setup, *arguments)
        while not worker.wait(0.05):
            pass  # Between waits, Ray can raise KeyboardInterrupt, which is how it cancels.
    except BaseException:
        worker.halt()
        raise
    if worker.is_usable:
        _hosted.append(worker)
    else:
        worker.kill()
    try:
        return worker.result()
    except SkardiError as error:
        return error
