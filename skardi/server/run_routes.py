"""The routes under /jobs/runs."""

from typing import Any
from urllib.parse import unquote

from sanic import Blueprint, Request
from sanic.response import ResponseStream, file_stream

from skardi.domain.access import ADMIN, APPROVE, READ, SEE, WRITE
from skardi.domain.callers import Caller, refuse_restraints
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.events import Approved, Rejected, Released, Unblocked
from skardi.runtime import notes
from skardi.runtime.commands import artifacts
from skardi.runtime.preview import preview
from skardi.runtime.recovery import resolve
from skardi.runtime.undo import undo
from skardi.server import requests, shapes
from skardi.server.routing import Routes, listing
from skardi.server.shapes import COUNT, FLAG, MAP, RUN, TEXT, list_of, maybe, record, success
from skardi.server.sse import stream_run
from skardi.wiring import Runtime

_FILTERS = {"job": TEXT, "status": shapes.STATUS, "before": TEXT, "limit": COUNT}
_REMARK = record({"comment": maybe(TEXT)})
# A command wrote the file, so a browser must not take it for a page of ours.
_DOWNLOAD = {"Content-Disposition": "attachment", "X-Content-Type-Options": "nosniff"}


def run_routes(runtime: Runtime) -> Blueprint:
    routes = Routes("runs", "/jobs/runs", lambda: runtime.work)
    bench, limits = runtime.bench, runtime.bench.setup.limits

    def said(request: Request, key: str) -> str:
        return notes.words(requests.json_object(request, limits).get(key), key)

    def remark(request: Request) -> str | None:
        is_absent = requests.json_object(request, limits).get("comment") is None
        return None if is_absent else said(request, "comment")

    @routes.get("", SEE, list_of("runs", RUN), query=_FILTERS)
    def list_runs(request: Request) -> dict[str, Any]:
        """List runs, newest first"""
        runs = bench.ledger.job_runs(
            job=request.args.get("job"),
            status=request.args.get("status"),
            before=request.args.get("before"),
            limit=requests.limit(request),
            names=requests.access(request).names(SEE),
        )
        return listing("runs", runs)

    @routes.get("/<run_id>", SEE, RUN)
    def get_run(request: Request, run_id: str) -> dict[str, Any]:
        """Get a run"""
        return runtime.work.jobs.describe(run_id)

    @routes.get("/<run_id>/history", SEE, shapes.HISTORY)
    def history(request: Request, run_id: str) -> dict[str, Any]:
        """Get a run's events"""
        return bench.ledger.public_history(run_id)

    @routes.get("/<run_id>/events", SEE, "text/event-stream")
    async def events(request: Request, run_id: str) -> None:
        """Follow a run until it ends"""
        await stream_run(request, runtime.work.feed, run_id, routes.quick)

    @routes.post("/<run_id>/cancel", WRITE + APPROVE, success(run_id=TEXT, cancelled=FLAG))
    def cancel(request: Request, run_id: str) -> dict[str, Any]:
        """Cancel a run"""
        try:
            full_id = bench.ledger.full_id(run_id)
        except SkardiError as error:
            if error.error_type is not ErrorType.UNKNOWN_RUN:
                raise
            return {"success": True, "run_id": run_id, "cancelled": False}
        cancelled = runtime.work.jobs.cancel(full_id, requests.caller(request).actor)
        return {"success": True, "run_id": full_id, "cancelled": cancelled}

    @routes.post(
        "/<run_id>/resolve",
        ADMIN,
        RUN,
        body=record({"committed": maybe(FLAG), "reason": maybe(TEXT)}),
        is_slow=True,
    )
    def resolve_run(request: Request, run_id: str) -> dict[str, Any]:
        """Settle a run in doubt"""
        body = requests.json_object(request, limits)
        committed, reason = body.get("committed"), body.get("reason")
        if not isinstance(committed, bool | None) or not isinstance(reason, str | None):
            raise requests.invalid("`committed` must be true or false, and `reason` text")
        caller = Caller(requests.caller(request).actor, reason)
        return resolve(bench.ledger, bench.sinks, run_id, committed, caller)

    @routes.post(
        "/<run_id>/undo",
        ADMIN,
        success(run_id=TEXT, undo_id=TEXT, rows_removed=COUNT, snapshot_id=maybe(TEXT)),
        is_slow=True,
    )
    def undo_run(request: Request, run_id: str) -> dict[str, Any]:
        """Take a run's rows out of a lake"""
        assert runtime.writer is not None
        refuse_restraints(requests.json_object(request, limits), ())
        return undo(runtime.writer, run_id, requests.caller(request), runtime.killable)

    @routes.get(
        "/<run_id>/preview", READ + APPROVE, shapes.PREVIEW, query={"limit": COUNT}, is_slow=True
    )
    def preview_run(request: Request, run_id: str) -> dict[str, Any]:
        """Show what a run would write"""
        return preview(bench, runtime.killable, run_id, requests.count(request, "limit", 10))

    @routes.post("/<run_id>/release", WRITE + APPROVE, RUN)
    def release(request: Request, run_id: str) -> dict[str, Any]:
        """Let a draft go on"""
        return runtime.work.jobs.lift(run_id, Released(), requests.caller(request))

    @routes.post("/<run_id>/approve", APPROVE, RUN, body=_REMARK)
    def approve(request: Request, run_id: str) -> dict[str, Any]:
        """Approve a run"""
        return runtime.work.jobs.lift(run_id, Approved(remark(request)), requests.caller(request))

    @routes.post("/<run_id>/reject", APPROVE, RUN, body=record(reason=TEXT))
    def reject(request: Request, run_id: str) -> dict[str, Any]:
        """Reject a run"""
        word = Rejected(said(request, "reason"))
        return runtime.work.jobs.lift(run_id, word, requests.caller(request))

    @routes.post("/<run_id>/unblock", APPROVE, RUN, body=_REMARK)
    def unblock(request: Request, run_id: str) -> dict[str, Any]:
        """Answer a blocked step"""
        return runtime.work.jobs.lift(run_id, Unblocked(remark(request)), requests.caller(request))

    @routes.post(
        "/<run_id>/comment", WRITE + APPROVE, success(run_id=TEXT), body=record(comment=TEXT)
    )
    def comment(request: Request, run_id: str) -> dict[str, Any]:
        """Comment on a run"""
        text, actor = said(request, "comment"), requests.caller(request).actor
        return {"success": True, "run_id": notes.comment(bench.ledger, run_id, text, actor)}

    @routes.post("/<run_id>/archive", WRITE + APPROVE, success(run_id=TEXT))
    def archive(request: Request, run_id: str) -> dict[str, Any]:
        """Archive a run"""
        actor = requests.caller(request).actor
        return {"success": True, "run_id": notes.archive(bench.ledger, run_id, actor)}

    @routes.get(
        "/<run_id>/logs",
        SEE,
        list_of("lines", MAP, next_after=COUNT, ended=FLAG),
        query={"after": COUNT},
    )
    def logs(request: Request, run_id: str) -> dict[str, Any]:
        """Read a command's output"""
        run, files = bench.ledger.run_by_prefix(run_id), runtime.work.commands.logs
        if run.submitted.command is None:
            raise requests.invalid(f"run {run.id} is no command, so it has a history and no log")
        has_ended = run.is_settled and not files.is_being_written(run.id)
        after = requests.count(request, "after", 0)
        lines, end = files.read(run.id, after)
        return listing("lines", lines) | {"next_after": end, "ended": has_ended and end == after}

    @routes.get(
        "/<run_id>/artifacts",
        READ + APPROVE,
        list_of("artifacts", record(path=TEXT, bytes=COUNT)),
        is_slow=True,
    )
    def list_artifacts(request: Request, run_id: str) -> dict[str, Any]:
        """List the files in a command's workspace"""
        return listing(
            "artifacts",
            artifacts.listing(runtime.work.commands, bench.ledger.run_by_prefix(run_id)),
        )

    @routes.get("/<run_id>/artifacts/<file:path>", READ + APPROVE, "application/octet-stream")
    async def artifact(request: Request, run_id: str, file: str) -> ResponseStream:
        """Download a file of a command's workspace"""
        commands = runtime.work.commands
        path = await requests.in_thread(
            routes.quick,
            lambda: artifacts.file(commands, bench.ledger.run_by_prefix(run_id), unquote(file)),
        )
        return await file_stream(
            path, chunk_size=2**18, mime_type="application/octet-stream", headers=dict(_DOWNLOAD)
        )

    return routes.blueprint
