"""The OpenAPI document: each route as it is declared, and one for each pipeline, job and crew."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from importlib.metadata import version
from typing import Any
from urllib.parse import quote

from skardi.domain.access import READ, SEE, WRITE, Access
from skardi.engine.json_schemas import of_parameters
from skardi.server import shapes
from skardi.server.routing import Operation
from skardi.wiring import Runtime

_PART = re.compile(r"<(\w+)[^>]*>")
_CALLER = ("X-Skardi-Actor", "X-Skardi-Purpose", "Idempotency-Key")
_ROWS_ALONE = ("application/x-ndjson", "text/csv", "application/vnd.apache.arrow.stream")
_PIPELINE, _JOB, _CREW = "/<name>/execute", "/jobs/<name>/run", "/crews/<name>/run"


def document(runtime: Runtime, routes: dict[str, Operation], access: Access) -> dict[str, Any]:
    """`routes` are by their names."""
    general = {each.path: each for each in routes.values()}
    fixed = ((n, each) for n, each in routes.items() if each.path not in (_PIPELINE, _JOB, _CREW))
    paths: dict[str, dict[str, Any]] = {}
    for name, operation in sorted(
        [*_declared(runtime, general, access), *fixed], key=lambda pair: pair[1].path
    ):
        described = {operation.method.lower(): _described(name, operation)}
        paths.setdefault(_PART.sub(r"{\1}", operation.path), {}).update(described)
    bearer = {"bearer": {"type": "http", "scheme": "bearer"}}
    return {
        "openapi": "3.1.0",
        "info": {"title": "Skardi", "version": version("skardi")},
        "paths": paths,
        "components": {"schemas": shapes.COMPONENTS, "securitySchemes": bearer},
        "security": [{"bearer": []}] if access.actor else [],
    }


def _declared(
    runtime: Runtime, general: dict[str, Operation], access: Access
) -> Iterator[tuple[str, Operation]]:
    def own(
        kind: str, path: str, name: str, about: str | None, **changes: Any
    ) -> tuple[str, Operation]:
        changes |= {
            "path": path.replace("<name>", quote(name)),
            "summary": about or f"Run the {kind} {name}",
        }
        return f"run_{kind}_{name}", replace(general[path], **changes)

    def seen(names: Iterable[str]) -> list[str]:
        return [name for name in names if access.allows(SEE, name)]

    bench, work, pipelines = runtime.bench, runtime.background, runtime.pipelines.declared
    for name in seen(pipelines):
        pipeline = pipelines[name]
        body, answer = (
            of_parameters(pipeline.parameters(bench), is_lenient=pipeline.write is None),
            shapes.answer_with(pipeline.rows_schema(bench)),
        )
        need = WRITE if pipeline.write else READ
        yield own(
            "pipeline",
            _PIPELINE,
            name,
            pipeline.spec.description,
            body=body,
            answer=answer,
            need=need,
        )
    if work is None:
        return
    for name in seen(work.jobs.declared):
        job = work.jobs.job(name)
        yield own(
            "job", _JOB, name, job.spec.query.description, body=of_parameters(job.parameters(bench))
        )
    for name in seen(work.crews.declared):
        body = of_parameters(work.crews.parameters(name))
        yield own("crew", _CREW, name, work.crews.crew(name).description, body=body)


def _described(name: str, operation: Operation) -> dict[str, Any]:
    answer, body = operation.answer, operation.body
    is_a_write = operation.need == WRITE and body is not None
    parameters = [
        *(
            {"name": part, "in": "path", "required": True, "schema": shapes.TEXT}
            for part in _PART.findall(operation.path)
        ),
        *(
            {"name": key, "in": "query", "schema": schema}
            for key, schema in operation.query.items()
        ),
        *({"name": key, "in": "header", "schema": shapes.TEXT} for key in _CALLER * is_a_write),
    ]
    described: dict[str, Any] = {
        "operationId": name,
        "summary": operation.summary,
        "parameters": parameters,
        "responses": {
            "200": {
                "description": "Success",
                "content": {answer: {}} if isinstance(answer, str) else _json(answer),
            },
            "default": {"description": "An error", "content": _json(shapes.ERROR)},
        },
    }
    if operation.path.endswith("/execute"):
        described["responses"]["200"]["content"] |= {kind: {} for kind in _ROWS_ALONE}
    if answer == "text/event-stream":
        parameters.append({"name": "Last-Event-ID", "in": "header", "schema": shapes.COUNT})
        described["responses"]["204"] = {"description": "The run has ended, and all is seen"}
    if body is not None:
        described["requestBody"] = {"required": bool(body.get("required")), "content": _json(body)}
    if operation.need is None:
        return described | {"security": []}
    return described | {
        "description": f"With --auth, it needs the scope {' or '.join(operation.need)}."
    }


def _json(schema: Any) -> dict[str, Any]:
    return {"application/json": {"schema": schema}}
