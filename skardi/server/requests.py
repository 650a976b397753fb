"""What the routes read from a request, and how they leave the event loop."""

import asyncio
from collections.abc import Callable, Collection
from concurrent.futures import Executor
from typing import Any, TypeVar

from sanic import Request

from skardi.domain.access import Access
from skardi.domain.callers import Caller
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.json_values import read_json
from skardi.domain.limits import Limits

Result = TypeVar("Result")


async def in_thread(threads: Executor, call: Callable[[], Result]) -> Result:
    # Shielded, so that a client that hangs up cannot leave a submit half made.
    return await asyncio.shield(asyncio.get_running_loop().run_in_executor(threads, call))


def invalid(message: str) -> SkardiError:
    return SkardiError(ErrorType.INVALID_REQUEST, message)


def json_object(request: Request, limits: Limits) -> dict[str, Any]:
    return object_in(request.body, limits)


def object_in(content: bytes, limits: Limits) -> dict[str, Any]:
    """An empty body is an empty object."""
    body = read_json(content, limits.max_json_depth) if content.strip() else {}
    if not isinstance(body, dict):
        raise invalid('the body must be a JSON object, such as {"limit": 10}')
    return body


def parameters(request: Request, limits: Limits, names: Collection[str]) -> dict[str, Any]:
    """Return a call's parameters, which are its body. One in the query string would be ignored."""
    given = json_object(request, limits)
    for name in request.args if request.query_string else ():
        if name in names and name not in given:
            raise invalid(f"the parameter '{name}' belongs in the JSON body, not in the URL")
    return given


def access(request: Request) -> Access:
    found: Access = request.ctx.access
    return found


def caller(request: Request) -> Caller:
    names = ("X-Skardi-Actor", "X-Skardi-Purpose", "Idempotency-Key")
    claimed, purpose, key = (request.headers.get(name, "").strip() or None for name in names)
    return Caller(access(request).actor or claimed, purpose, key)


def count(request: Request, name: str, default: int) -> int:
    return whole_number(name, request.args.get(name, str(default)))


def whole_number(name: str, text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 19):
        raise invalid(f"`{name}` must be a whole number from 0 up")
    return int(text)


def flag(request: Request, name: str) -> bool:
    text = str(request.get_args(keep_blank_values=True).get(name, "false")).lower()
    if text not in ("", "true", "1", "false", "0"):
        raise invalid(f"`{name}` must be true or false")
    return text in ("", "true", "1")


def limit(request: Request) -> int:
    """Of a list of runs."""
    return min(count(request, "limit", 50), 500)
