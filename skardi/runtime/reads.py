"""A read pipeline's whole answer, within the limits. It runs in the server or in a worker."""

import pyarrow as pa

from skardi.columns.exact import to_plain
from skardi.columns.types import distinct_names, plain
from skardi.domain.errors import ErrorType, SkardiError
from skardi.engine.parameters import Arguments
from skardi.runtime.setup import Workbench
from skardi.system.looks import one_look
from skardi.system.stop import Stop


@one_look()
def read(bench: Workbench, stop: Stop, sql: str, arguments: Arguments) -> pa.Table:
    limits, batches = bench.setup.limits, []
    count = size = 0
    with bench.engine.answer(bench.query(sql), arguments, stop) as rows:
        names, types = distinct_names(rows.schema.names), map(plain, rows.schema.types)
        schema = pa.schema(zip(names, types, strict=True))
        for batch in rows.batches:
            # Plain, so that a few rows do not keep a large buffer alive, or send it to the server.
            batches.append(pa.record_batch(list(map(to_plain, batch.columns)), schema=schema))
            count, size = count + batch.num_rows, size + batches[-1].nbytes
            if count > limits.max_result_rows:
                raise _too_large("max_result_rows", limits.max_result_rows)
            if size > limits.max_result_bytes:
                raise _too_large("max_result_bytes", limits.max_result_bytes)
    return pa.Table.from_batches(batches, schema)


def _too_large(limit: str, value: int) -> SkardiError:
    message = (
        f"the result is larger than the limit {limit} ({value}); narrow the query, or make it a "
        "job, which can write any number of rows"
    )
    return SkardiError(ErrorType.RESULT_TOO_LARGE, message, {"limit": limit})
