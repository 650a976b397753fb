"""The server's handle on one worker process."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from skardi.domain.errors import ErrorType, SkardiError
from skardi.runtime.setup import Setup
from skardi.runtime.workers import GRACE_SECONDS
from skardi.system.memory import SMALL_PAGES


class Signal(Enum):
    READY = auto()
    STOP = auto()
    SPINNING = auto()


@dataclass(frozen=True, slots=True)
class Aside:
    """A question that a call puts to its server, or the server's answer."""

    content: Any


class ProcessWorker:
    def __init__(self, scratch: Path) -> None:
        """It spills into a directory of its own under `scratch`, which goes when it does."""
        scratch.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._directory = tempfile.mkdtemp(dir=scratch)
        ours, theirs = socket.socketpair()
        # A new interpreter: forking is unsafe beside threads, and multiprocessing's spawn would
        # run the user's main script again. -P keeps the working directory off the import path.
        command = [sys.executable, "-P", "-m", "skardi.runtime.worker_main", str(theirs.fileno())]
        with ours, theirs:
            self._process = subprocess.Popen(
                command,
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=2,
                env={**SMALL_PAGES, **os.environ, "TMPDIR": self._directory},
            )
            self._pipe = Connection(ours.detach())
        self.pid = self._process.pid
        self._is_ready = self._is_spent = self._is_busy = False
        self._result: Any = None
        self._setup: Setup | None = None
        self.question: Aside | None = None
        """What the call has asked of the server, until it is answered."""

    @property
    def is_usable(self) -> bool:
        self._receive(0)
        return not (self._is_spent or self._is_busy)

    @property
    def can_take_a_call(self) -> bool:
        """Also true of one that died starting: the call then fails, and says so."""
        was_ready, is_usable = self._is_ready, self.is_usable  # The second reads its messages.
        return is_usable if was_ready else self._is_ready or not is_usable

    def begin(self, function: Callable[..., object], setup: Setup, *arguments: object) -> None:
        self._is_busy = True
        try:
            self._pipe.send((function, None if setup is self._setup else setup, arguments))
            self._setup = setup
        except OSError:
            self._note_death()

    def wait(self, seconds: float) -> bool:
        if self._is_busy:
            self._receive(seconds)
        return not self._is_busy

    def answer(self, content: object) -> None:
        self.question = None
        with suppress(OSError):  # The next wait finds that it has died.
            self._pipe.send(Aside(content))

    def result(self) -> Any:
        result, self._result = self._result, None
        if isinstance(result, SkardiError):
            raise result
        return result

    def halt(self) -> None:
        """Ask, which lets it stop statements in databases; then kill, which alone stops a join."""
        with suppress(OSError):
            self._pipe.send(Signal.STOP)
        self.wait(GRACE_SECONDS)
        self.kill()

    def kill(self) -> None:
        self._is_spent = True
        self._process.kill()
        self._process.wait()
        self._pipe.close()
        shutil.rmtree(self._directory, ignore_errors=True)

    def _receive(self, seconds: float) -> None:
        try:
            while self._pipe.poll(seconds):
                message, seconds = self._pipe.recv(), 0
                if message is Signal.READY:
                    self._is_ready = True
                elif message is Signal.SPINNING:
                    self._is_spent = True
                elif isinstance(message, Aside):
                    self.question = message
                else:
                    self._result, self._is_busy = message, False
                    return
        except (EOFError, OSError):
            self._note_death()

    def _note_death(self) -> None:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(1)
        self.kill()
        code = self._process.returncode
        how = f"signal {-code}, {signal.strsignal(-code)}" if code < 0 else f"exit code {code}"
        message = f"the worker process died ({how}) before its work was done"
        self._result, self._is_busy = SkardiError(ErrorType.INTERRUPTED, message), False
