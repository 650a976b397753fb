"""A run, a crew and the board, as users see them. Nothing here writes."""

from collections.abc import Collection
from datetime import timedelta
from typing import Any

import orjson

from skardi.domain.access import Access, Need
from skardi.domain.board import Lane, lane_of
from skardi.domain.crews import Crew, Progress, StepState
from skardi.domain.decisions import waiting_for
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.events import RunKind
from skardi.domain.run import Run, Status
from skardi.domain.timestamps import rfc3339
from skardi.domain.timing import EPOCH
from skardi.ledger import leases, progress
from skardi.ledger.ledger import Ledger
from skardi.projections import crews, job_runs, notes
from skardi.projections.board import BOARD
from skardi.projections.protocol import Transaction, among

_IS_ARCHIVED = "EXISTS (SELECT 1 FROM archived a WHERE a.run_id = {}.run_id)"
_HAS_NO_RUN = "NOT EXISTS (SELECT 1 FROM board b WHERE b.run_id = crew_steps.run_id)"
_STEP_STATUS = {"waiting": Status.PENDING, "failed": Status.FAILED, "cancelled": Status.CANCELLED}


def run(ledger: Ledger, prefix: str) -> dict[str, Any]:
    """Its row of `job_runs`, and whatever else there is to say of it."""
    found = run_or_why_not(ledger, prefix)
    submitted, split = found.submitted, found.partitioned
    with ledger.store.reading() as tx:
        rows = progress.rows_staged(tx).get(found.id, 0) if found.status is Status.RUNNING else None
        comments = notes.comments_on(tx, found.id)
    more = {
        "undone_by": ledger.undone_by(found.id),
        "partitions": split and {"tasks": split.tasks, "explanation": split.explanation},
        "progress": None if rows is None or submitted.command else {"rows": rows},
        "hold": found.hold,
        "waiting": waiting_for(found),
        "scheduled_for": submitted.scheduled_for,
        "crew_id": submitted.membership and submitted.membership.crew_id,
        "step": submitted.membership and submitted.membership.step,
        "result": found.result,
        "comments": comments or None,
    }
    shown = {name: value for name, value in more.items() if value is not None}
    return job_runs.public(job_runs.cells(found)) | shown


def run_or_why_not(ledger: Ledger, prefix: str) -> Run:
    """Of a job or a command."""
    try:
        found = ledger.run_by_prefix(prefix)
    except SkardiError as error:
        if error.error_type is not ErrorType.UNKNOWN_RUN or not (step := step_of(ledger, prefix)):
            raise
        message = f"step '{step['step']}' is no run yet; see `skardi crew status {step['crew_id']}`"
        raise SkardiError(ErrorType.UNKNOWN_RUN, message, {"crew_id": step["crew_id"]}) from None
    if found.submitted.kind not in (RunKind.JOB, RunKind.COMMAND):
        message = f"{found.id} is no run of a job; `skardi job history` shows it"
        raise SkardiError(ErrorType.UNKNOWN_RUN, message, {"run_id": found.id})
    return found


def step_of(ledger: Ledger, prefix: str) -> dict[str, Any] | None:
    """The one step whose run has, or will have, an id that begins so."""
    if not (prefix.isascii() and prefix.isalnum()):
        return None
    with ledger.store.reading() as tx:
        bounds = prefix.lower(), prefix.lower().ljust(32, "f")
        found = crews.CREW_STEPS.select(tx, "WHERE run_id BETWEEN ? AND ? LIMIT 2", bounds)
    return found[0] if len(found) == 1 else None


def require_run(
    ledger: Ledger, access: Access, need: Need, prefix: str, *, of_a_crew: bool = False
) -> None:
    """Refuse a token that is narrowed to other names than this run's, and tell it no other id."""
    if (allowed := access.names(need)) is None:
        return

    def names(text: str) -> list[str]:
        return [ledger.crew(text).submitted.crew] if of_a_crew else names_of_run(ledger, text)

    try:
        access.require(need, names(prefix))
    except SkardiError as error:
        if error.error_type is not ErrorType.AMBIGUOUS_RUN:
            raise
        seen = [each for each in error.details["candidates"] if not allowed.isdisjoint(names(each))]
        raise SkardiError(error.error_type, error.message, {"candidates": seen}) from None


def names_of_run(ledger: Ledger, prefix: str) -> list[str]:
    """Its job's or its pipeline's, and its crew's."""
    try:
        submitted = ledger.run_by_prefix(prefix).submitted
    except SkardiError as error:
        if error.error_type is not ErrorType.UNKNOWN_RUN or not (step := step_of(ledger, prefix)):
            raise
        return list(filter(None, (step["job"], step["crew"])))
    member = submitted.membership
    return [submitted.job, *([ledger.crew(member.crew_id).submitted.crew] if member else [])]


def activity(
    ledger: Ledger, *, by_day: bool, count: int, names: Collection[str] | None
) -> list[dict[str, Any]]:
    """Runs of jobs and their rows, in each of the last hours or days in UTC."""
    span, digits = (timedelta(days=1), 10) if by_day else (timedelta(hours=1), 13)
    latest = (ledger.now() - EPOCH) // span
    starts = [rfc3339(EPOCH + n * span) for n in range(latest - count + 1, latest + 1)]
    empty = dict.fromkeys((*map(str, Status), "rows"), 0)
    buckets: dict[str, dict[str, Any]] = {
        start[:digits]: {"start": start, **empty} for start in starts
    }
    with ledger.store.reading() as tx:
        for key, status, runs, rows in job_runs.activity(
            tx, min(starts, default="z"), digits, names
        ):
            if bucket := buckets.get(key):
                bucket |= {status: runs, "rows": bucket["rows"] + int(rows)}
    return list(buckets.values())


def crew(ledger: Ledger, found: Crew) -> dict[str, Any]:
    def step(each: Progress) -> dict[str, Any]:
        own = ledger.find(each.run_id)
        state = "cancelled" if found.is_cancelled and not each.error else each.state
        is_waiting = each.state is StepState.WAITING and not found.is_cancelled
        return {
            "name": each.step.name,
            "job": each.step.job,
            "needs": each.step.needs,
            "run_id": each.run_id,
            "status": own.status if own else _STEP_STATUS[state],
            "column": lane_of(own) if own else Lane.TODO if is_waiting else Lane.DONE,
            "attempts": own.attempts if own else 0,
            "waiting": own and waiting_for(own),
            "result": each.result,
            "error": own.error if own else each.error,
        }

    row = dict(zip(crews.CREW_RUNS.columns, crews.cells(found), strict=True))
    return crews.public(row) | {"steps": list(map(step, found.steps.values()))}


def board(ledger: Ledger, limit: int, names: Collection[str] | None = None) -> dict[str, Any]:
    """At most `limit` cards in each column, newest first."""
    columns, counts = {}, {}
    with ledger.store.reading() as tx:
        for lane in Lane:
            cards, counts[lane.value] = _column(tx, lane, limit, names)
            columns[lane.value] = [_card(tx, card) for card in cards]
    replicas = [
        {
            "replica": lease.replica,
            "heartbeat_at": lease.renewed_at,
            "live": not lease.has_expired,
        }
        for lease in leases.by_owner(ledger.store).values()
    ]
    last = max((str(each["heartbeat_at"]) for each in replicas), default=None)
    return {
        "columns": columns,
        "counts": counts,
        "dispatcher": {"last_heartbeat": last, "replicas": replicas},
    }


def _column(
    tx: Transaction, lane: Lane, limit: int, names: Collection[str] | None
) -> tuple[list[dict[str, Any]], int]:
    """From runs, and from the steps that are no runs: those that wait, or ended before."""
    if lane in (Lane.DONE, Lane.ARCHIVED):
        test = _IS_ARCHIVED if lane is Lane.ARCHIVED else f"NOT {_IS_ARCHIVED}"
        runs = f"lane = 'done' AND {test.format('board')}"
        steps = (
            f"state IN ('failed', 'cancelled') AND {_HAS_NO_RUN} AND {test.format('crew_steps')}"
        )
    else:
        runs, steps = f"lane = '{lane}'", "state = 'waiting'" if lane is Lane.TODO else "FALSE"
    (by_crew, values), newest = among("crew", names), "ORDER BY position DESC, 1 LIMIT ?"
    if names is not None:
        of_crews = f"crew_id IN (SELECT crew_id FROM crew_runs WHERE {by_crew})"
        runs += f" AND ({among('job', names)[0]} OR {of_crews})"
        steps += f" AND ({among('job', names)[0]} OR {by_crew})"
    cards = BOARD.select(tx, f"WHERE {runs} {newest}", [*values * 2, limit])
    cards += map(
        _as_card, crews.CREW_STEPS.select(tx, f"WHERE {steps} {newest}", [*values * 2, limit])
    )
    tx.execute(
        f"SELECT (SELECT count(*) FROM board WHERE {runs}) + "
        f"(SELECT count(*) FROM crew_steps WHERE {steps})",
        values * 4,
    )
    return sorted(cards, key=lambda card: -card["position"])[:limit], int(tx.fetchall()[0][0])


def _as_card(step: dict[str, Any]) -> dict[str, Any]:
    return {name: step.get(name) for name in BOARD.columns} | {
        "job": step["job"] or f"{step['crew']}/{step['step']}",
        "kind": RunKind.JOB if step["job"] else RunKind.COMMAND,
        "status": _STEP_STATUS[step["state"]],
        "attempts": 0,
    }


def _card(tx: Transaction, row: dict[str, Any]) -> dict[str, Any]:
    heard = progress.last_noted(tx, row["run_id"]) if row["status"] == Status.RUNNING else None
    return {name: value for name, value in row.items() if name not in ("lane", "position")} | {
        "in_doubt": bool(row["in_doubt"]),
        "parents": orjson.loads(row["parents"]),
        "comments": notes.comments_on(tx, row["run_id"]),
        "heartbeat_at": heard,
    }
