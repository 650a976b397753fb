"""Declaring a route once, for the router, the guard and the OpenAPI document."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from inspect import iscoroutinefunction
from typing import Any

from sanic import Blueprint, HTTPResponse, Request
from sanic.exceptions import MethodNotAllowed
from sanic.router import Router

from skardi.domain.access import SEE, Need
from skardi.domain.callers import is_restraint
from skardi.domain.errors import did_you_mean
from skardi.engine.json_schemas import Schema, for_a_tool
from skardi.engine.parameters import Parameter
from skardi.server.requests import access, flag, in_thread, invalid
from skardi.server.responses import reply

Handler = Callable[..., Any]

_STREAMS = ("text/event-stream", "application/octet-stream")


@dataclass(frozen=True, slots=True, eq=False)
class Operation:
    method: str
    path: str
    need: Need | None
    """None for a route that anyone may call."""
    answer: Schema | str
    """Of its JSON; or another media type."""
    summary: str
    """The handler's docstring. A route with none is left out of the OpenAPI document."""
    body: Schema | None = None
    query: Mapping[str, Schema] = field(default_factory=dict)
    is_about_all: bool = False
    """Whether a scope that is narrowed to some names will not do."""


class HeadRouter(Router):
    """Answers HEAD by the route for GET. Sanic then leaves the body out."""

    def get(self, path: str, method: str, host: str | None) -> Any:  # type: ignore[override]
        if method == "HEAD":
            with suppress(MethodNotAllowed):
                found = super().get(path, "GET", host)
                if found[0].ctx.operation.answer not in _STREAMS:
                    return found
        return super().get(path, method, host)


class Routes:
    """A handler that is a plain function runs off the event loop, and returns its JSON."""

    def __init__(self, name: str, prefix: str = "", check: Callable[[], object] = tuple) -> None:
        """`check` raises if this server does not have what they all need."""
        self.blueprint, self._prefix, self._check = Blueprint(name), prefix, check
        self.quick = ThreadPoolExecutor(8, f"skardi-{name}")
        # Apart, so that requests that wait on a slow source never hold up a status or a cancel.
        self._slow = ThreadPoolExecutor(16, f"skardi-{name}-slow")
        self.get, self.post = partial(self._route, "GET"), partial(self._route, "POST")

    def _route(
        self,
        method: str,
        path: str,
        need: Need | None,
        answer: Schema | str,
        *,
        is_slow: bool = False,
        **more: Any,
    ) -> Callable[[Handler], Handler]:
        def add(handler: Handler) -> Handler:
            threads, is_async = self._slow if is_slow else self.quick, iscoroutinefunction(handler)

            async def respond(request: Request, **parts: str) -> HTTPResponse:
                self._check()
                if request.query_string:
                    _refuse_ignored_keys(request, operation)
                if is_async:
                    return await handler(request, **parts)  # type: ignore[no-any-return]
                found = await in_thread(threads, partial(handler, request, **parts))
                return found if isinstance(found, HTTPResponse) else reply(found)

            operation = Operation(
                method, self._prefix + path, need, answer, handler.__doc__ or "", **more
            )
            name = handler.__name__
            self.blueprint.add_route(
                respond, operation.path, [method], name=name, unquote=True, ctx_operation=operation
            )
            return handler

        return add


def _refuse_ignored_keys(request: Request, operation: Operation) -> None:
    """Refuse a key of the query string where ignoring it would mislead the caller.

    That is a filter on a list, and a request that a POST write nothing. Other keys are ignored,
    as is `_`, with which clients defeat caches.
    """
    is_a_list = operation.method == "GET" and _gives_a_list(operation)
    for name, values in request.get_args(keep_blank_values=True).items():
        if name in operation.query:
            if len(set(values)) > 1:
                raise invalid(f"`{name}` is given more than once, and takes one value")
        elif operation.method == "POST" and is_restraint(name) and flag(request, name):
            takes = " and ".join(f"`{key}`" for key in operation.query)
            why = f"this route takes {takes}, not" if takes else "only a job's submit takes"
            raise invalid(f"{why} `{name}`, so nothing has been done")
        elif is_a_list and not name.startswith("_"):
            known = f"; it takes {', '.join(operation.query)}" if operation.query else ""
            hint = did_you_mean(name, operation.query) or known
            raise invalid(f"{operation.path} has no filter `{name}`{hint}")


def _gives_a_list(operation: Operation) -> bool:
    keys = operation.answer.get("properties", {}) if isinstance(operation.answer, dict) else {}
    return bool(operation.query) or "count" in keys or "events" in keys


def listing(key: str, found: list[Any]) -> dict[str, Any]:
    return {"success": True, "count": len(found), key: found}


def visible(request: Request, found: Iterable[Mapping[str, Any]]) -> list[Any]:
    """Those whose name the caller may see."""
    return [each for each in found if access(request).allows(SEE, each["name"])]


def described(parameters: Mapping[str, Parameter]) -> dict[str, Any]:
    found = [parameter.public() for parameter in parameters.values()]
    return {"success": True, "parameters": found, "schema": for_a_tool(parameters)}
