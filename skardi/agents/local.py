"""Tools on a runtime in this process, within what the caller's token allows."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import orjson

from skardi.agents.tools import (
    Arguments,
    Tool,
    Toolbox,
    Work,
    object_of,
    run_tools,
    text_in,
    tool_name,
    work_tools,
)
from skardi.domain.access import APPROVE, READ, SEE, WRITE, Access, Need
from skardi.domain.callers import Caller
from skardi.domain.errors import ErrorType, SkardiError, did_you_mean
from skardi.domain.limits import Limits
from skardi.engine.formats import as_json_lines
from skardi.engine.json_schemas import Schema, for_a_tool
from skardi.engine.template import Verb
from skardi.ledger import views
from skardi.runtime.descriptions import describe_source
from skardi.runtime.pipeline import Pipeline
from skardi.system.stop import Stop
from skardi.wiring import Runtime


def local_tools(runtime: Runtime, access: Access, work: Work | None, caller: Caller) -> Toolbox:
    groups = [partial(_source_tools, runtime, access), partial(_pipeline_tools, runtime, access)]
    if work is not None:
        groups = [partial(run_tools, work), *groups, partial(work_tools, work)]
    return Toolbox(groups, caller, work)


def _source_tools(runtime: Runtime, access: Access) -> Iterator[Tool]:
    if access.names(READ) is None:
        only = {
            "type": "string",
            "description": "Only this source, or only tables whose names begin so",
        }
        about = "Describe the data sources: their tables, columns, types and meanings."
        yield Tool(
            "describe_sources", about, object_of({"name": only}), partial(_describe, runtime)
        )


def _pipeline_tools(runtime: Runtime, access: Access) -> Iterator[Tool]:
    for name, pipeline in runtime.pipelines.declared.items():
        verb = pipeline.write.verb if pipeline.write else Verb.SELECT
        if access.allows(WRITE if pipeline.write else READ, name):
            yield Tool(
                tool_name(name),
                pipeline.spec.description or f"Run the {verb.upper()} pipeline {name}.",
                partial(_schema, runtime, pipeline),
                partial(_execute, runtime, pipeline),
                is_read_only=verb is Verb.SELECT,
                is_destructive=verb in (Verb.UPDATE, Verb.DELETE),
                is_logged=verb is not Verb.SELECT,
            )


def _schema(runtime: Runtime, pipeline: Pipeline) -> Schema:
    return for_a_tool(pipeline.parameters(runtime.bench), is_lenient=pipeline.write is None)


def _execute(
    runtime: Runtime, pipeline: Pipeline, given: Arguments, caller: Caller, stop: Stop
) -> Any:
    limits, limit = runtime.bench.setup.limits, runtime.pipelines.time_limit()
    with stop.interrupts(limit.request):
        answer = runtime.pipelines.execute(pipeline.spec.name, given, caller, limit)
    table, warnings = (
        answer.table,
        list(dict.fromkeys([*pipeline.warnings(runtime.bench), *answer.warnings])),
    )
    lines = b"".join(as_json_lines(table.schema, table[: limits.max_mcp_rows].to_batches()))
    result = _cut("data", lines.split(b"\n")[:-1], table.num_rows, limits)
    return result | {
        key: value
        for key, value in (("write_id", answer.write_id), ("warnings", warnings))
        if value
    }


def _describe(runtime: Runtime, given: Arguments, *_: object) -> Any:
    catalog, start = runtime.bench.engine.catalog, text_in(given, "name", default="")
    first = start.partition(".")[0]
    if first and first not in catalog.specs:
        raise SkardiError(
            ErrorType.NOT_FOUND, f"there is no source '{first}'{did_you_mean(first, catalog.specs)}"
        )
    tables = []
    for spec in [catalog.specs[first]] if first else catalog.specs.values():
        source = describe_source(catalog, spec, runtime.semantics)
        own = (
            [{"name": spec.name, "error": source["error"]}]
            if "error" in source
            else source["tables"]
        )
        tables += [{"type": spec.type, **table} for table in own]
    names = [table["name"] for table in tables]
    tables = [table for table in tables if table["name"].startswith(start) or "error" in table]
    if "." in start and not tables:
        raise SkardiError(
            ErrorType.NOT_FOUND, f"no table begins with '{start}'{did_you_mean(start, names)}"
        )
    return _cut("tables", list(map(orjson.dumps, tables)), len(tables), runtime.bench.setup.limits)


def _cut(key: str, items: Sequence[bytes], count: int, limits: Limits) -> dict[str, Any]:
    kept, room = [], limits.max_mcp_bytes
    for item in items[: limits.max_mcp_rows]:
        if (room := room - len(item)) < 0:
            break
        kept.append(orjson.Fragment(item))
    result: dict[str, Any] = {"count": count, "returned": len(kept), "truncated": len(kept) < count}
    if len(kept) < count:
        limit = "max_mcp_bytes" if room < 0 else "max_mcp_rows"
        result["note"] = f"{len(kept)} of {count} fit the limit {limit} ({getattr(limits, limit)})."
    return {**result, key: kept}


class LocalWork:
    def __init__(self, runtime: Runtime, access: Access) -> None:
        self._runtime, self._access, self._ledger = runtime, access, runtime.bench.ledger

    def declared(self, family: str) -> Sequence[Mapping[str, Any]]:
        work = self._runtime.work
        found = (
            [job.public() for job in work.jobs.declared.values()]
            if family == "jobs"
            else work.crews.public()
        )
        return [each for each in found if self._access.allows(WRITE, each["name"])]

    def why_none(self) -> None:
        return None

    def schema(self, family: str, name: str) -> Schema:
        work = self._runtime.work
        if family == "jobs":
            return for_a_tool(work.jobs.job(name).parameters(self._runtime.bench))
        return for_a_tool(work.crews.parameters(name))

    def submit(self, family: str, name: str, given: Arguments, caller: Caller) -> Any:
        if family == "crews":
            return self._runtime.work.crews.describe(
                self._runtime.work.crews.submit(name, given, caller)
            )
        run = self._runtime.work.jobs.submit(name, given, caller)
        return {"run_id": run.id, "status": run.status}

    def get(self, family: str, run_id: str) -> Mapping[str, Any]:
        self._require(SEE, family, run_id)
        if family == "crews":
            return self._runtime.work.crews.describe(self._ledger.crew(run_id))
        return self._runtime.work.jobs.describe(run_id)

    def cancel(self, family: str, run_id: str, caller: Caller) -> Any:
        self._require(WRITE + APPROVE, family, run_id)
        if family == "crews":
            return self._runtime.work.crews.describe(
                self._runtime.work.crews.cancel(run_id, caller.actor)
            )
        run_id = self._ledger.full_id(run_id)
        cancelled = self._runtime.work.jobs.cancel(run_id, caller.actor)
        return {"success": True, "run_id": run_id, "cancelled": cancelled}

    def _require(self, need: Need, family: str, run_id: str) -> None:
        views.require_run(self._ledger, self._access, need, run_id, of_a_crew=family == "crews")
