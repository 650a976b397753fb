"""What every request passes before its route: its origin, its token, and that token's scopes."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

from sanic import HTTPResponse, Request
from sanic.response import BaseHTTPResponse

from skardi.domain.access import Access
from skardi.domain.errors import ErrorType, SkardiError
from skardi.ledger import tokens, views
from skardi.server.origins import Origins
from skardi.server.requests import in_thread
from skardi.server.routing import Operation
from skardi.wiring import Runtime

_ANYONE = Access()


class Guard:
    def __init__(self, runtime: Runtime, origins: Origins, *, needs_tokens: bool) -> None:
        self._runtime, self._origins, self.needs_tokens = runtime, origins, needs_tokens
        self._threads = ThreadPoolExecutor(8, "skardi-guard")

    async def admit(self, request: Request) -> HTTPResponse | None:
        origin = request.headers.get("origin")
        self._origins.check(request.headers.get("host", ""), origin)
        if request.method == "OPTIONS" and origin:
            return HTTPResponse(status=204)
        if request.route is None:  # It is on its way to a 404 or a 405.
            return None
        operation: Operation = request.route.ctx.operation
        request.ctx.access = _ANYONE
        if self.needs_tokens and operation.need is not None:
            request.ctx.access = await in_thread(
                self._threads, lambda: self._access(request, operation)
            )
        return None

    async def open_to_origin(self, request: Request, response: BaseHTTPResponse) -> None:
        if origin := request.headers.get("origin"):
            response.headers.update(self._origins.cors_headers(origin))
            response.headers.add("Vary", "Origin")

    def _access(self, request: Request, operation: Operation) -> Access:
        scheme, _, secret = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            message = "this server needs `Authorization: Bearer TOKEN`; clients read SKARDI_TOKEN"
            raise SkardiError(ErrorType.UNAUTHENTICATED, message)
        access, need = (
            tokens.access_of(self._runtime.bench.ledger, secret.strip()),
            operation.need or (),
        )
        if (names := access.names(need)) is None:
            return access
        if not names or operation.is_about_all:
            raise access.refusal(need)
        ledger, parts = self._runtime.bench.ledger, request.match_info
        if run_id := parts.get("run_id") or parts.get("crew_id"):
            views.require_run(ledger, access, need, run_id, of_a_crew="crew_id" in parts)
        elif parts:  # Else it is a list, which shows only what the token may see.
            access.require(need, self._names(parts))
        for key in {"before", "run"} & operation.query.keys() & request.args.keys():
            views.require_run(ledger, access, need, request.args.get(key))
        return access

    def _names(self, parts: Mapping[str, str]) -> list[str]:
        if "schedule" in parts:
            found = self._runtime.work.schedules.declared.get(parts["schedule"])
            return [found.target] if found else []
        return [parts["name"]]
