"""The routes that run and describe pipelines and sources."""

import asyncio
import logging
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import orjson
from sanic import Blueprint, HTTPResponse, Request

from skardi.domain.access import READ, SEE, WRITE
from skardi.domain.errors import SkardiError
from skardi.engine import formats
from skardi.runtime import descriptions
from skardi.runtime.pipelines import Answer
from skardi.runtime.shortcuts import Rendered
from skardi.server import requests, shapes
from skardi.server.repeats import Repeats
from skardi.server.responses import now
from skardi.server.routing import Routes, listing, visible
from skardi.server.shapes import COUNT, MAP, TEXT, list_of, many, record, success
from skardi.wiring import Runtime

log = logging.getLogger(__name__)

_JSON = "application/json"
_FORMATS = {
    "application/x-ndjson": formats.as_json_lines,
    "application/ndjson": formats.as_json_lines,
    "application/jsonl": formats.as_json_lines,
    "text/csv": formats.as_csv,
    "application/vnd.apache.arrow.stream": formats.as_arrow,
}
_GRACE_SECONDS = 1
_SMALL_BODY_BYTES = 4096
_VARY = {"Vary": "Accept"}
_HEALTH = record(
    status=TEXT,
    pipeline=MAP,
    data_sources=record(total=COUNT, healthy=COUNT, checks=many(MAP)),
    health_check_time_ms=COUNT,
)


def pipeline_routes(runtime: Runtime, repeats: Repeats | None) -> Blueprint:
    routes, bench, pipelines = Routes("pipelines"), runtime.bench, runtime.pipelines
    limits = bench.setup.limits
    # Threads are made as needed, and many, since a slow request mostly waits in one.
    threads = ThreadPoolExecutor(256, "skardi-pipeline")

    for name in pipelines.declared.keys() & {"health", "pipeline", "static"}:
        log.warning(f"/{name}/ is a route, so rename the pipeline '{name}' to call it over HTTP")

    async def by_shortcut(name: str, body: bytes) -> bytes | None:
        began = time.perf_counter()
        try:
            found = await pipelines.by_shortcut(name, requests.object_in(body, limits))
        except SkardiError:
            return None
        return _envelope(found, began) if found else None

    @routes.post("/<name>/execute", READ + WRITE, shapes.answer_with(many(MAP)), body=MAP)
    async def execute(request: Request, name: str) -> HTTPResponse:
        """Run a pipeline"""
        began, media_type = time.perf_counter(), _wanted(request)
        pipeline = pipelines.pipeline(name)
        is_read = pipeline.write is None
        requests.access(request).require(READ if is_read else WRITE, [name])
        caller = requests.caller(request)
        is_small = is_read and media_type == _JSON and len(request.body) <= _SMALL_BODY_BYTES
        if (
            is_small
            and not request.query_string
            and (content := await by_shortcut(name, request.body))
        ):
            if repeats:
                repeats.note(request, partial(by_shortcut, name))
            return HTTPResponse(content, headers=_VARY, content_type=_JSON)
        stop = pipelines.time_limit()

        def work() -> HTTPResponse:
            given = requests.parameters(request, limits, pipeline.query.template.names)
            found = pipelines.execute(name, given, caller, stop, opens_shortcut=is_small)
            return _response(found, pipelines.pipeline(name).warnings(bench), media_type, began)

        if not is_read:
            return await requests.in_thread(threads, work)
        try:
            # The stop ends the query. This covers a wait that nothing can interrupt.
            async with asyncio.timeout(limits.pipeline_timeout_ms / 1000 + _GRACE_SECONDS):
                return await asyncio.get_running_loop().run_in_executor(threads, work)
        except TimeoutError:
            raise pipelines.timeout() from None
        finally:
            stop.request()  # The client may have hung up.

    @routes.get("/pipelines", SEE, list_of("pipelines", shapes.PIPELINE, data_sources=COUNT))
    def list_pipelines(request: Request) -> dict[str, Any]:
        """List the pipelines"""
        found = visible(request, (pipeline.public() for pipeline in pipelines.declared.values()))
        more = {"data_sources": len(bench.engine.catalog.specs), "timestamp": now()}
        return listing("pipelines", found) | more

    @routes.get("/pipeline/<name>", SEE, success(pipeline=shapes.PIPELINE), is_slow=True)
    def get_pipeline(request: Request, name: str) -> dict[str, Any]:
        """Describe a pipeline"""
        pipeline = pipelines.pipeline(name)
        parameters = [
            each.public() | ({"required": False} if each.is_guarded and not pipeline.write else {})
            for each in pipeline.parameters(bench).values()
        ]
        times = {"created_at": pipeline.created_at, "updated_at": pipeline.updated_at}
        found = {**pipeline.public(), "parameters": parameters, **times}
        return {"success": True, "pipeline": found, "timestamp": now()}

    @routes.get("/health/<name>", SEE, _HEALTH, is_slow=True)
    def pipeline_health(request: Request, name: str) -> dict[str, Any]:
        """Reach each source that a pipeline uses"""
        began, pipeline, catalog = (
            time.perf_counter(),
            pipelines.pipeline(name),
            bench.engine.catalog,
        )
        checks = [
            descriptions.health(catalog, catalog.specs[n]) for n in pipeline.source_names(bench)
        ]
        healthy, names = sum(check["accessible"] for check in checks), pipeline.query.template.names
        return {
            "status": "healthy" if healthy == len(checks) else "degraded",
            "pipeline": {"name": name, "version": pipeline.spec.version, "parameters": names},
            "data_sources": {"total": len(checks), "healthy": healthy, "checks": checks},
            "health_check_time_ms": _milliseconds_since(began),
            "timestamp": now(),
        }

    @routes.get(
        "/data_source", READ, list_of("data", shapes.SOURCE), is_about_all=True, is_slow=True
    )
    def data_sources(request: Request) -> dict[str, Any]:
        """Describe the sources and their tables"""
        catalog = bench.engine.catalog
        found = [
            descriptions.describe_source(catalog, s, runtime.semantics)
            for s in catalog.specs.values()
        ]
        return listing("data", found) | {"timestamp": now()}

    return routes.blueprint


def _wanted(request: Request) -> str:
    """JSON, unless `Accept` prefers another format that there is."""
    header = request.headers.get("accept", "")
    if not any(name in header.lower() for name in _FORMATS):
        return _JSON
    best = request.accept.match(_JSON, *_FORMATS)
    return best.mime if best.header is not None and best.header.q > 0 else _JSON


def _response(answer: Answer, warnings: list[str], media_type: str, began: float) -> HTTPResponse:
    table, write_id = answer.table, answer.write_id
    content = b"".join(_FORMATS.get(media_type, formats.as_json)(table.schema, table.to_batches()))
    if media_type == _JSON:
        warnings = list(dict.fromkeys([*warnings, *answer.warnings]))
        content = _envelope(Rendered(content, table.num_rows, warnings), began, write_id)
    elif media_type == "text/csv":
        media_type += "; charset=utf-8"
    headers = _VARY | ({"X-Skardi-Write-Id": write_id} if write_id else {})
    return HTTPResponse(content, headers=headers, content_type=media_type)


def _envelope(found: Rendered, began: float, write_id: str | None = None) -> bytes:
    body = {"success": True, "data": orjson.Fragment(found.data), "rows": found.rows}
    if write_id:
        body["write_id"] = write_id
    if found.warnings:
        body["warnings"] = found.warnings
    body["execution_time_ms"], body["timestamp"] = _milliseconds_since(began), now()
    return orjson.dumps(body)


def _milliseconds_since(began: float) -> int:
    return round((time.perf_counter() - began) * 1000)
