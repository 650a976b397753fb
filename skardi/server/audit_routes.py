"""The routes that read and check the log."""

from typing import Any

from sanic import Blueprint, Request

from skardi.audit.history import Selection, page
from skardi.audit.verify import head_of, verify
from skardi.domain.access import AUDIT
from skardi.domain.errors import ErrorType, SkardiError
from skardi.server import requests, shapes
from skardi.server.routing import Routes, listing
from skardi.server.shapes import COUNT, FLAG, TEXT, list_of, maybe, success
from skardi.wiring import Runtime

_MOST_EVENTS = 1000
_FILTERS = ("run", "job", "actor", "type", "since")


def audit_routes(runtime: Runtime) -> Blueprint:
    def require_a_ledger() -> None:
        if runtime.writer is None:
            message = "this server has no jobs and no write pipelines, and so no ledger"
            raise SkardiError(ErrorType.JOBS_DISABLED, message)

    routes, bench = Routes("audit", check=require_a_ledger), runtime.bench

    @routes.get(
        "/events",
        AUDIT,
        list_of("events", shapes.EVENT, next_after=COUNT),
        query={"after": COUNT, "limit": COUNT, **dict.fromkeys(_FILTERS, TEXT)},
        is_slow=True,
    )
    def list_events(request: Request) -> dict[str, Any]:
        """Read the log, oldest first"""
        after, limit = (
            requests.count(request, "after", 0),
            min(requests.count(request, "limit", 100), _MOST_EVENTS),
        )
        wanted = Selection(after=after, **{key: request.args.get(key) for key in _FILTERS})
        events, last = page(bench.ledger, wanted, limit, requests.access(request).names(AUDIT))
        return listing("events", [event.public() for event in events]) | {"next_after": last}

    @routes.get("/audit/head", AUDIT, success(position=COUNT, hash=TEXT), is_about_all=True)
    def audit_head(request: Request) -> dict[str, Any]:
        """Get the last event's position and hash"""
        head = head_of(bench.ledger)
        return {"success": True, "position": head.position, "hash": head.hash}

    @routes.post(
        "/audit/verify",
        AUDIT,
        success(whole=FLAG, head=maybe(TEXT), problem=maybe(TEXT)),
        is_about_all=True,
        is_slow=True,
    )
    def audit_verify(request: Request) -> dict[str, Any]:
        """Check the chain, and each projection against a replay"""
        try:
            return {
                "success": True,
                "whole": True,
                "head": str(verify(bench.ledger)),
                "problem": None,
            }
        except SkardiError as error:
            return {"success": True, "whole": False, "head": None, "problem": error.message}

    return routes.blueprint
