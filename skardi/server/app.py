"""The HTTP server: its routes put together, and its life from listening to a signal."""

import asyncio
import logging
import signal
import socket
import sys
import time
from contextlib import ExitStack
from typing import Any

import uvloop
from sanic import Sanic

from skardi import wiring
from skardi.domain.access import unknown_names
from skardi.domain.errors import ErrorType, SkardiError
from skardi.ledger import tokens
from skardi.project import Settings
from skardi.reloading import Reloader
from skardi.server.audit_routes import audit_routes
from skardi.server.board_routes import board_routes
from skardi.server.crew_routes import crew_routes
from skardi.server.dashboard_routes import dashboard_routes
from skardi.server.guard import Guard
from skardi.server.job_routes import job_routes
from skardi.server.mcp_routes import mcp_routes
from skardi.server.metrics import Metrics
from skardi.server.origins import Exposure, Origins
from skardi.server.pipeline_routes import pipeline_routes
from skardi.server.repeats import Repeats
from skardi.server.responses import render_error
from skardi.server.routing import HeadRouter
from skardi.server.run_routes import run_routes
from skardi.server.schedule_routes import schedule_routes
from skardi.server.service_routes import service_routes
from skardi.system.duties import repeating

log = logging.getLogger(__name__)

_FAREWELL_SECONDS = 2
_RELOAD_SECONDS = 0.3

App = Sanic[Any, Any]


def serve(settings: Settings, exposure: Exposure) -> None:
    """Until SIGTERM or SIGINT."""
    # Until the event loop takes over, a signal unwinds the start-up.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with ExitStack() as stack:
        listener = stack.enter_context(_bound(exposure.host, exposure.port))
        origins = Origins(exposure, listener.getsockname()[0])
        runtime = stack.enter_context(wiring.start(settings))
        if exposure.auth:
            _review_tokens(runtime)
        if settings.reloads:
            stack.enter_context(repeating(Reloader(settings, runtime).reload, _RELOAD_SECONDS))
        guard = Guard(runtime, origins, needs_tokens=bool(exposure.auth))
        uvloop.run(_run(create_app(runtime, guard), listener, runtime))


def _review_tokens(runtime: wiring.Runtime) -> None:
    live = [token for token in tokens.every(runtime.bench.ledger) if token.is_live]
    if not live:
        log.warning("no token is live yet; run `skardi token create` with this --jobs-db")
    declared = [*runtime.pipelines.declared]
    if work := runtime.background:
        declared += [*work.jobs.declared, *work.crews.declared]
    for token in live:
        for warning in unknown_names(token.scopes, declared):
            log.warning(f"on this server, token '{token.name}': {warning}")


def create_app(runtime: wiring.Runtime, guard: Guard) -> App:
    app = Sanic("skardi", router=HeadRouter(), configure_logging=False, env_prefix=None)
    app.config.update(
        ACCESS_LOG=False,
        MOTD=False,
        AUTO_EXTEND=False,
        REQUEST_MAX_SIZE=runtime.bench.setup.limits.max_body_bytes,
        RESPONSE_TIMEOUT=24 * 3600,  # Queries have time limits of their own.
    )
    app.error_handler.add(Exception, render_error)
    metrics = Metrics(runtime)
    for before, after in ((metrics.begin, metrics.end), (guard.admit, guard.open_to_origin)):
        app.register_middleware(before, "request")
        app.register_middleware(after, "response")
    for routes in (
        job_routes,
        run_routes,
        crew_routes,
        schedule_routes,
        board_routes,
        audit_routes,
        mcp_routes,
    ):
        app.blueprint(routes(runtime))
    repeats = Repeats(metrics.counter)
    # A token is looked up each time, since it can be revoked.
    app.blueprint(pipeline_routes(runtime, None if guard.needs_tokens else repeats))
    app.blueprint([service_routes(runtime, metrics), dashboard_routes()])
    app.ctx.protocol = repeats.protocol()
    return app


async def _run(app: App, listener: socket.socket, runtime: wiring.Runtime) -> None:
    stopping = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    server: Any = await app.create_server(
        sock=listener,
        protocol=app.ctx.protocol,
        backlog=1024,
        asyncio_server_kwargs={"start_serving": False},
    )
    await server.startup()
    await server.start_serving()
    host, port = listener.getsockname()[:2]
    print(
        f"Skardi is listening on http://{f'[{host}]' if ':' in host else host}:{port}", flush=True
    )
    await stopping.wait()
    log.info("shutting down; a commit that is under way will finish")
    await asyncio.to_thread(runtime.drain)  # Statuses are served meanwhile.
    server.server.close()
    deadline = time.monotonic() + _FAREWELL_SECONDS
    while server.connections and time.monotonic() < deadline:  # Answers may still be on their way.
        for connection in list(server.connections):
            connection.close_if_idle()
        await asyncio.sleep(0.01)


def _bound(host: str, port: int) -> socket.socket:
    """Bound before anything else starts, so that a port in use changes nothing."""
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        return socket.create_server((str(address[0]), port), family=family, backlog=1024)
    except OSError as error:
        message = f"cannot listen on {host}:{port}: {error.strerror}; see --host and --port"
        raise SkardiError(ErrorType.CONFIG_ERROR, message) from None
