"""The JSON Schemas of the routes' bodies and answers. An answer may always gain fields."""

from typing import Any

from skardi.domain.board import Lane
from skardi.domain.errors import ErrorType
from skardi.domain.run import Status
from skardi.engine.json_schemas import Schema

COMPONENTS: dict[str, Schema] = {}

TEXT: Schema = {"type": "string"}
COUNT: Schema = {"type": "integer", "minimum": 0}
FLAG: Schema = {"type": "boolean"}
MAP: Schema = {"type": "object"}
TIME: Schema = {"type": "string", "format": "date-time"}
STATUS: Schema = {"type": "string", "enum": list(Status)}


def maybe(schema: Schema) -> Schema:
    return {**schema, "type": [schema["type"], "null"]}


def many(schema: Schema) -> Schema:
    return {"type": "array", "items": schema}


def record(optional: dict[str, Schema] | None = None, /, **required: Schema) -> Schema:
    return {"type": "object", "properties": required | (optional or {}), "required": list(required)}


def success(optional: dict[str, Schema] | None = None, /, **required: Schema) -> Schema:
    return record(optional, success={"const": True}, **required)


def list_of(key: str, item: Schema, **more: Schema) -> Schema:
    return success(count=COUNT, **{key: many(item)}, **more)


def _named(name: str, schema: Schema) -> Schema:
    COMPONENTS[name] = schema
    return {"$ref": f"#/components/schemas/{name}"}


def _texts(*names: str) -> dict[str, Any]:
    return dict.fromkeys(names, maybe(TEXT))


ERROR = _named(
    "Error",
    record(
        success={"const": False},
        error=TEXT,
        error_type={"type": "string", "enum": list(ErrorType)},
        details=MAP,
        timestamp=TIME,
    ),
)
EVENT = _named(
    "Event",
    record(
        position=COUNT,
        stream=TEXT,
        version=COUNT,
        type=TEXT,
        timestamp=TIME,
        actor=maybe(TEXT),
        data=MAP,
        prev_hash=TEXT,
        hash=TEXT,
    ),
)
HISTORY = record(events=many(EVENT))
COMMENT = _named("Comment", record(actor=maybe(TEXT), text=TEXT, created_at=TIME))
RUN = _named(
    "Run",
    record(
        {
            **dict.fromkeys(
                ("undone_by", "hold", "waiting", "scheduled_for", "crew_id", "step"), TEXT
            ),
            "progress": record(rows=COUNT),
            "partitions": record(tasks=COUNT, explanation=TEXT),
            "result": {},
            "comments": many(COMMENT),
        },
        run_id=TEXT,
        job=TEXT,
        status=STATUS,
        parameters={},
        created_at=TIME,
        started_at=maybe(TIME),
        finished_at=maybe(TIME),
        rows_written=maybe(COUNT),
        in_doubt=FLAG,
        attempts=COUNT,
        **_texts("snapshot_id", "error", "actor", "purpose"),
    ),
)
PARAMETER = _named(
    "Parameter",
    record(
        {"description": TEXT, "default": {}, "enum": many({}), "secret": FLAG},
        name=TEXT,
        type=TEXT,
        required=FLAG,
    ),
)
PARAMETERS = success(parameters=many(PARAMETER), schema=MAP)
_DECLARED = {"name": TEXT, "version": TEXT, "description": maybe(TEXT)}
DESTINATION = record(name=TEXT, type=TEXT, location=TEXT, mode=TEXT)
JOB = _named(
    "Job",
    record(
        {"cursor": TEXT, "approval": TEXT},
        **_DECLARED,
        destination=record(
            {"merge_keys": many(TEXT)}, table=TEXT, mode=TEXT, create_if_missing=FLAG
        ),
        parameters=many(TEXT),
    ),
)
SUBMITTED = {
    "anyOf": [
        record(run_id=TEXT, status=STATUS),
        success(dry_run={"const": True}, job=TEXT, parameters=MAP, destination=DESTINATION),
    ]
}
WATERMARK = _named(
    "Watermark",
    record(
        {"catching_up": FLAG}, parameters=MAP, value={}, run_id=maybe(TEXT), moved_at=maybe(TIME)
    ),
)
PREVIEW = record(
    run_id=TEXT,
    job=TEXT,
    status=STATUS,
    sql=TEXT,
    parameters=MAP,
    supplied=MAP,
    destination=DESTINATION,
    columns=many(record(name=TEXT, type=TEXT)),
    data=many(MAP),
    truncated=FLAG,
    **_texts("actor", "purpose", "sample_error"),
)
PIPELINE = _named(
    "Pipeline",
    record(
        {"parameters": many(PARAMETER), "created_at": TIME, "updated_at": TIME},
        **_DECLARED,
        endpoint=TEXT,
        writes=FLAG,
    ),
)
_COLUMN = record(name=TEXT, type=TEXT, nullable=FLAG, description=maybe(TEXT))
_TABLE = record({"error": TEXT}, name=TEXT, description=maybe(TEXT), schema=many(_COLUMN))
SOURCE = _named(
    "Source",
    record(
        {"error": TEXT, "warnings": many(TEXT)},
        name=TEXT,
        type=TEXT,
        tables=many(_TABLE),
        **_texts("path", "url", "description"),
    ),
)
_STEP = {"name": TEXT, "job": maybe(TEXT), "needs": many(TEXT)}
_LANE = {"type": "string", "enum": list(Lane)}
CREW = _named("Crew", record(**_DECLARED, parameters=many(TEXT), steps=many(record(**_STEP))))
CREW_RUN = _named(
    "CrewRun",
    record(
        {
            "steps": many(
                record(
                    **_STEP,
                    run_id=TEXT,
                    status=STATUS,
                    column=_LANE,
                    attempts=COUNT,
                    result={},
                    **_texts("waiting", "error"),
                )
            )
        },
        crew_id=TEXT,
        crew=TEXT,
        status=STATUS,
        parameters=MAP,
        created_at=TIME,
        finished_at=maybe(TIME),
        **_texts("actor", "purpose"),
    ),
)
SCHEDULE = _named(
    "Schedule",
    record(
        name=TEXT,
        parameters=MAP,
        timing=TEXT,
        catch_up=TEXT,
        overlap=TEXT,
        paused=FLAG,
        queued_ticks=COUNT,
        **_texts("description", "job", "crew", "next_tick", "last_tick", "last_outcome", "last_id"),
    ),
)
_CARD = _named(
    "Card",
    record(
        run_id=TEXT,
        job=TEXT,
        kind=TEXT,
        in_doubt=FLAG,
        status=STATUS,
        attempts=COUNT,
        parents=many(TEXT),
        comments=many(COMMENT),
        created_at=TIME,
        **_texts("outcome", "hold", "waiting", "error", "crew_id", "step", "title", "heartbeat_at"),
    ),
)
BOARD = success(
    columns=record(**{lane.value: many(_CARD) for lane in Lane}),
    counts=record(**{lane.value: COUNT for lane in Lane}),
    dispatcher=record(
        last_heartbeat=maybe(TIME),
        replicas=many(record(replica=TEXT, heartbeat_at=TIME, live=FLAG)),
    ),
)
BUCKET = record(start=TIME, rows=COUNT, **{status.value: COUNT for status in Status})


def answer_with(rows: Schema) -> Schema:
    """Of a pipeline."""
    more = {"write_id": TEXT, "warnings": many(TEXT)}
    return success(more, data=rows, rows=COUNT, execution_time_ms=COUNT, timestamp=TIME)
