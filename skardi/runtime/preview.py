"""What a run would write if it started now, for the person who must approve it."""

from dataclasses import asdict
from typing import Any

import orjson
import pyarrow as pa

from skardi.columns.exact import to_plain
from skardi.columns.types import plain, type_name
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.events import Started
from skardi.domain.run import Run
from skardi.engine.formats import as_json
from skardi.ledger import views
from skardi.runtime.execution import rows_of, tracker_of
from skardi.runtime.portability import obstacle
from skardi.runtime.setup import Workbench
from skardi.runtime.starting import bound
from skardi.runtime.workers import Workers, call_on
from skardi.system.stop import Stop

MOST_ROWS = 1000


def preview(bench: Workbench, workers: Workers, prefix: str, count: int) -> dict[str, Any]:
    """From what the log holds, as the run itself would be. A failed sample hides nothing else."""
    ledger = bench.ledger
    run = views.run_or_why_not(ledger, prefix)
    submitted, increment = run.submitted, run.submitted.increment
    if submitted.command:
        raise SkardiError(ErrorType.INVALID_REQUEST, f"run {run.id} is a command, and has no rows")
    mark = ledger.watermark(increment.stream) if increment else None
    started = run.started or bound(ledger, run, Started(None), mark)
    shown = {
        "run_id": run.id,
        "job": submitted.job,
        "status": run.status,
        "actor": run.actor,
        "purpose": submitted.purpose,
        "sql": submitted.sql,
        "parameters": submitted.parameters,
        "supplied": started.supplied or {},
        "destination": asdict(submitted.destination),
    }
    why = obstacle(bench, submitted) if run.is_portable else "the ledger lacks its secret parameter"
    stop, count = Stop(after=bench.setup.limits.pipeline_timeout_ms / 1000), min(count, MOST_ROWS)
    try:
        if why is None:
            table = call_on(
                workers, stop, _sample, bench.setup, run._replace(started=started), count + 1
            )
            return shown | {
                "columns": [{"name": f.name, "type": type_name(f.type)} for f in table.schema],
                "data": orjson.Fragment(
                    b"".join(as_json(table.schema, table[:count].to_batches()))
                ),
                "truncated": table.num_rows > count,
                "sample_error": None,
            }
    except SkardiError as error:
        why = (
            "the query gave no sample within pipeline_timeout_ms" if stop.is_overdue else str(error)
        )
    return shown | {"columns": [], "data": [], "truncated": False, "sample_error": why}


def _sample(bench: Workbench, stop: Stop, run: Run, count: int) -> pa.Table:
    kept: list[pa.RecordBatch] = []
    with rows_of(bench, stop, run, {}) as rows:
        schema = pa.schema((field.name, plain(field.type)) for field in rows.schema)
        tracker = tracker_of(bench, stop, run, rows.schema)
        for batch in tracker.new_rows(rows.batches) if tracker else rows.batches:
            kept.append(pa.record_batch(list(map(to_plain, batch[:count].columns)), schema=schema))
            if (count := count - batch.num_rows) <= 0:
                break
    return pa.Table.from_batches(kept, schema)
