"""The routes of crews."""

from typing import Any

from sanic import Blueprint, Request

from skardi.domain.access import APPROVE, SEE, WRITE
from skardi.projections import crews
from skardi.server import requests, shapes
from skardi.server.routing import Routes, described, listing, visible
from skardi.server.shapes import COUNT, MAP, list_of
from skardi.wiring import Runtime


def crew_routes(runtime: Runtime) -> Blueprint:
    routes, bench = Routes("crews", "", lambda: runtime.work), runtime.bench

    @routes.get("/crews", SEE, list_of("crews", shapes.CREW))
    def list_crews(request: Request) -> dict[str, Any]:
        """List the crews"""
        return listing("crews", visible(request, runtime.work.crews.public()))

    @routes.get("/crews/<name>/parameters", SEE, shapes.PARAMETERS, is_slow=True)
    def crew_parameters(request: Request, name: str) -> dict[str, Any]:
        """Describe a crew's inputs"""
        return described(runtime.work.crews.parameters(name))

    @routes.post("/crews/<name>/run", WRITE, shapes.CREW_RUN, body=MAP, is_slow=True)
    def submit_crew(request: Request, name: str) -> dict[str, Any]:
        """Submit a run of a crew"""
        names = runtime.work.crews.crew(name).parameters
        given = requests.parameters(request, bench.setup.limits, names)
        return runtime.work.crews.describe(
            runtime.work.crews.submit(name, given, requests.caller(request))
        )

    @routes.get("/crews/runs", SEE, list_of("runs", shapes.CREW_RUN), query={"limit": COUNT})
    def list_crew_runs(request: Request) -> dict[str, Any]:
        """List runs of crews, newest first"""
        with bench.ledger.store.reading() as tx:
            return listing(
                "runs",
                crews.newest(tx, requests.limit(request), requests.access(request).names(SEE)),
            )

    @routes.get("/crews/runs/<crew_id>", SEE, shapes.CREW_RUN)
    def get_crew_run(request: Request, crew_id: str) -> dict[str, Any]:
        """Get a run of a crew"""
        return runtime.work.crews.describe(bench.ledger.crew(crew_id))

    @routes.get("/crews/runs/<crew_id>/history", SEE, shapes.HISTORY)
    def crew_history(request: Request, crew_id: str) -> dict[str, Any]:
        """Get a crew's events"""
        events = bench.ledger.history(bench.ledger.crew(crew_id).id)
        return {"events": [event.public() for event in events]}

    @routes.post("/crews/runs/<crew_id>/retry", WRITE, shapes.CREW_RUN, is_slow=True)
    def retry_crew(request: Request, crew_id: str) -> dict[str, Any]:
        """Go on from a crew's failed steps"""
        return runtime.work.crews.describe(
            runtime.work.crews.retry(crew_id, requests.caller(request).actor)
        )

    @routes.post("/crews/runs/<crew_id>/cancel", WRITE + APPROVE, shapes.CREW_RUN)
    def cancel_crew(request: Request, crew_id: str) -> dict[str, Any]:
        """Cancel a crew"""
        return runtime.work.crews.describe(
            runtime.work.crews.cancel(crew_id, requests.caller(request).actor)
        )

    return routes.blueprint
