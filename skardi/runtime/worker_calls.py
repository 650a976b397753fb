"""A worker process: it runs the calls that its server sends, one at a time, and dies with it."""

import logging
import os
import queue
import signal
import threading
import time
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

from skardi.databases.sqlite.file import prefer_columnar
from skardi.domain.errors import ErrorType, SkardiError, as_skardi_error
from skardi.runtime.process_worker import Aside, Signal
from skardi.runtime.setup import Setup, Workbench
from skardi.system import logs
from skardi.system.memory import return_freed_buffers, reuse_buffers
from skardi.system.processors import other_threads_are_running
from skardi.system.stop import Stop

log = logging.getLogger(__name__)

Call = tuple[Callable[..., Any], Setup | None, tuple[Any, ...], Stop]
"""With no setup, if it is that of the call before."""
_SPIN_CHECKS = 50
_TRIM_SECONDS = 0.5

_servers: list[Connection] = []
_answers: queue.SimpleQueue[Any] = queue.SimpleQueue()


def ask_server(question: object) -> Any:
    """From within a call, wait for the server's answer. It raises an answer that is an error."""
    _servers[0].send(Aside(question))
    if isinstance(answer := _answers.get(), SkardiError):
        raise answer
    return answer


def serve(descriptor: int) -> None:
    # Ctrl-C and service managers signal the whole group, and the server decides what stops.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    logs.to_stderr()
    prefer_columnar()
    reuse_buffers(up_to_mb=16)  # A batch's. New pages for each took a third of a copy's time.
    _servers.append(server := Connection(descriptor))
    calls: queue.SimpleQueue[Call] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(server, calls), daemon=True).start()
    server.send(Signal.READY)
    bench = None
    while True:
        function, setup, arguments, stop = _next_call(server, calls)
        if setup is not None and (bench is None or bench.setup != setup):
            bench = Workbench(setup, is_a_worker=True)
        try:
            result = function(bench, stop, *arguments)
        except Exception as error:
            if not isinstance(error, SkardiError):
                where = "".join(traceback.format_tb(error.__traceback__))
                # Without its message, which could show a secret. The caller gets that, if it may.
                log.error(f"a worker's call raised {type(error).__name__}\n{where}")
            result = as_skardi_error(error, ErrorType.INTERNAL_ERROR)
        if _is_spinning():
            server.send(Signal.SPINNING)
        server.send(result)


def _next_call(server: Connection, calls: "queue.SimpleQueue[Call]") -> Call:
    """The look at the end of a call can fall in a join's short pause, so it is repeated."""
    while True:
        try:
            return calls.get(timeout=1)
        except queue.Empty:
            if _is_spinning():
                server.send(Signal.SPINNING)
                return calls.get()


def _listen(server: Connection, calls: "queue.SimpleQueue[Call]") -> None:
    stop = Stop()
    try:
        while True:
            while not server.poll(_TRIM_SECONDS):
                return_freed_buffers()
            message = server.recv()
            if message is Signal.STOP:
                stop.request()
            elif isinstance(message, Aside):
                _answers.put(message.content)
            else:
                function, setup, arguments = message
                calls.put((function, setup, arguments, stop := Stop()))
    finally:
        os._exit(0)


def _is_spinning() -> bool:
    """A query that has its answer, as under LIMIT, can leave a join running that nothing stops."""
    for _ in range(_SPIN_CHECKS):
        if not other_threads_are_running():
            return False
        time.sleep(0.002)
    return True
