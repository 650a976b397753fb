"""`watermarks`: one row for each incremental job and set of parameters.

It holds a mark's whole state, so that a run need not read a stream that only ever grows.
"""

from typing import Any

import orjson

from skardi.domain.watermarks import Watermark
from skardi.projections.protocol import Projection, Transaction, as_json

WATERMARKS = Projection(
    table="watermarks",
    version=2,
    columns={
        "id": "TEXT NOT NULL",
        "version": "BIGINT NOT NULL",
        "job": "TEXT NOT NULL",
        "parameters": "TEXT NOT NULL",
        "value": "TEXT NOT NULL",
        "run_id": "TEXT",
        "subject": "TEXT",
        "moved_at": "TEXT",
        "claimed_by": "TEXT",
        "manual": "TEXT",
    },
    rows=lambda mark: [
        mark._replace(parameters=as_json(mark.parameters), value=as_json(mark.value))
    ],
    subject=Watermark,
)


def load(tx: Transaction, stream: str) -> Watermark:
    return next(map(_mark, WATERMARKS.select(tx, "WHERE id = ?", [stream])), Watermark(stream))


def of_job(tx: Transaction, job: str) -> list[Watermark]:
    return list(map(_mark, WATERMARKS.select(tx, "WHERE job = ? ORDER BY parameters", [job])))


def of_subject(tx: Transaction, subject: str) -> list[Watermark]:
    return list(map(_mark, WATERMARKS.select(tx, "WHERE subject = ?", [subject])))


def _mark(row: dict[str, Any]) -> Watermark:
    return Watermark(**row | {name: orjson.loads(row[name]) for name in ("parameters", "value")})
