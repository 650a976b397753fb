"""The routes that describe jobs, and submit them."""

from dataclasses import asdict
from typing import Any

from sanic import Blueprint, Request

from skardi.domain.access import ADMIN, SEE, WRITE
from skardi.ledger import views
from skardi.runtime import watermarks
from skardi.server import requests, shapes
from skardi.server.routing import Routes, described, listing, visible
from skardi.server.shapes import COUNT, FLAG, MAP, list_of, record, success
from skardi.wiring import Runtime

_SPAN = {"type": "string", "enum": ["hour", "day"]}


def job_routes(runtime: Runtime) -> Blueprint:
    routes = Routes("jobs", "/jobs", lambda: runtime.work)
    bench, limits = runtime.bench, runtime.bench.setup.limits

    @routes.get("", SEE, list_of("jobs", shapes.JOB))
    def list_jobs(request: Request) -> dict[str, Any]:
        """List the jobs"""
        return listing(
            "jobs", visible(request, (j.public() for j in runtime.work.jobs.declared.values()))
        )

    @routes.get(
        "/activity",
        SEE,
        list_of("buckets", shapes.BUCKET),
        query={"by": _SPAN, "limit": COUNT},
        is_slow=True,
    )
    def activity(request: Request) -> dict[str, Any]:
        """Count runs and rows in each of the last hours or days"""
        if (span := request.args.get("by", "hour")) not in _SPAN["enum"]:
            raise requests.invalid("`by` must be hour or day")
        count, names = (
            min(requests.count(request, "limit", 24), 1000),
            requests.access(request).names(SEE),
        )
        return listing(
            "buckets", views.activity(bench.ledger, by_day=span == "day", count=count, names=names)
        )

    @routes.get("/<name>/parameters", SEE, shapes.PARAMETERS, is_slow=True)
    def job_parameters(request: Request, name: str) -> dict[str, Any]:
        """Describe a job's parameters"""
        return described(runtime.work.jobs.job(name).parameters(bench))

    @routes.post(
        "/<name>/run",
        WRITE,
        shapes.SUBMITTED,
        body=MAP,
        query={"dry_run": FLAG, "draft": FLAG},
        is_slow=True,
    )
    def submit(request: Request, name: str) -> dict[str, Any]:
        """Submit a run of a job"""
        jobs = runtime.work.jobs
        own = set(jobs.job(name).query.template.names) - {"dry_run", "draft"}
        given = requests.parameters(request, limits, own)
        if requests.flag(request, "dry_run"):
            would, _ = jobs.prepare(name, given)
            plan = {"parameters": would.parameters, "destination": asdict(would.destination)}
            return {"success": True, "dry_run": True, "job": name, **plan}
        is_draft = requests.flag(request, "draft")
        run = jobs.submit(name, given, requests.caller(request), is_draft=is_draft)
        return {"run_id": run.id, "status": run.status}

    @routes.get("/<name>/watermarks", SEE, list_of("watermarks", shapes.WATERMARK))
    def list_watermarks(request: Request, name: str) -> dict[str, Any]:
        """List a job's watermarks"""
        return listing("watermarks", watermarks.show(bench, runtime.work.jobs.job(name)))

    @routes.post(
        "/<name>/watermarks/reset",
        ADMIN,
        success(watermark=shapes.WATERMARK),
        body=record({"parameters": MAP, "to": {}, "catch_up": FLAG}),
        is_slow=True,
    )
    def reset_watermark(request: Request, name: str) -> dict[str, Any]:
        """Reset a watermark, or have it catch up with its destination"""
        job, body = runtime.work.jobs.job(name), requests.json_object(request, limits)
        given, catches_up = body.get("parameters", {}), body.get("catch_up", False)
        is_well_typed = isinstance(given, dict) and isinstance(catches_up, bool)
        if not is_well_typed or body.keys() - {"parameters", "to", "catch_up"}:
            shape = '{"parameters": {…}, "to": VALUE, "catch_up": true}'
            raise requests.invalid(f"the body is {shape}, each optional")
        actor = requests.caller(request).actor
        if catches_up and "to" not in body:
            mark = watermarks.catch_up(bench, job, given, actor)
        else:
            mark = watermarks.reset(bench, job, given, body.get("to"), actor, catches_up=catches_up)
        return {"success": True, "watermark": mark}

    return routes.blueprint
