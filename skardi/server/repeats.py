"""Answering a request whose head has been seen before, without parsing or routing it again.

Sanic's work on a request costs more than a key look-up does. All of that work follows from the
head, so a head that has led to a shortcut once is remembered, byte for byte. Whatever the shortcut
does not answer is left in the buffer, for Sanic.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from sanic import Request
from sanic.http import Stage
from sanic.server.protocols.http_protocol import HttpProtocol

_MOST_HEADS = 1024
_END_OF_HEAD = b"\r\n\r\n"
_REPLY = (
    b"HTTP/1.1 200 OK\r\nvary: Accept\r\ncontent-type: application/json\r\n"
    b"connection: keep-alive\r\ncontent-length: %d\r\n\r\n%b"
)
# With one of these, the head alone does not settle how the request is read or answered.
_UNUSUAL = ("origin", "expect", "transfer-encoding", "upgrade")

Answer = Callable[[bytes], Awaitable[bytes | None]]


@dataclass(frozen=True, slots=True)
class _Known:
    body_bytes: int
    answer: Answer
    count: Callable[[float], None]


class Repeats:
    def __init__(self, counter: Callable[[Request], Callable[[float], None]]) -> None:
        """`counter` gives what takes the seconds of each answer to such a request."""
        self._counter = counter
        self._known: dict[bytes, _Known] = {}

    def note(self, request: Request, answer: Answer) -> None:
        """`answer` makes the JSON for a body, or None. The request has needed no token."""
        headers = request.headers
        is_kept_alive = getattr(request.stream, "keep_alive", False) and request.version == "1.1"
        if not is_kept_alive or any(name in headers for name in _UNUSUAL):
            return
        if len(self._known) >= _MOST_HEADS:
            self._known.clear()
        self._known[request.head] = _Known(len(request.body), answer, self._counter(request))

    def protocol(self) -> type[HttpProtocol]:
        return type("Protocol", (_Protocol,), {"heads": self._known})


class _Protocol(HttpProtocol):
    heads: Mapping[bytes, _Known]

    async def receive_more(self) -> None:
        """Sanic calls this for a request's first bytes, too."""
        base: Any = super()
        await base.receive_more()
        http: Any = self._http
        buffer = self.recv_buffer
        # With a request, these bytes are the rest of a body that has been refused.
        while http.stage is Stage.IDLE and http.request is None:
            size = buffer.find(_END_OF_HEAD)
            if size < 0 or (known := self.heads.get(bytes(buffer[:size]))) is None:
                return
            began, start = time.perf_counter(), size + len(_END_OF_HEAD)
            if len(buffer) < (end := start + known.body_bytes):
                await base.receive_more()
                continue
            http.stage = Stage.HANDLER  # So that a shutdown waits for it.
            try:
                content = None
                with suppress(Exception):  # The route meets it again, and renders it.
                    content = await known.answer(bytes(buffer[start:end]))
                if content is None:
                    return
                del buffer[:end]
                known.count(time.perf_counter() - began)
                await base.send(_REPLY % (len(content), content))
            finally:
                http.stage = Stage.IDLE
            # A client that sends many at once must not keep the loop to itself.
            await (asyncio.sleep(0) if buffer else base.receive_more())
