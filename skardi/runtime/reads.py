"""A read pipeline's whole answer, within the limits. It runs in the server or in a worker."""

from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from skardi.columns.exact import to_plain
from skardi.columns.types import distinct_names, plain
from skardi.domain.errors import ErrorType, SkardiError, did_you_mean
from skardi.engine.parameters import Arguments, Parameter
from skardi.runtime.setup import Workbench
from skardi.system.looks import one_look
from skardi.system.stop import Stop


def with_optional_filters(
    parameters: Mapping[str, Parameter], given: Mapping[str, Any]
) -> Mapping[str, Any]:
    """Give NULL to each parameter that the query tests for NULL, if the caller left it out.

    An unknown key is then refused: it may be a slip, and the answer would be unfiltered.
    """
    absent = [
        name
        for name, each in parameters.items()
        if each.is_guarded and not (name in given or each.declared.has_default)
    ]
    for key in given.keys() - parameters.keys() if absent else ():
        hint = did_you_mean(key, absent) or f"; drop it, or give {', '.join(absent)} too"
        message = f"there is no parameter '{key}'{hint}"
        raise SkardiError(ErrorType.MISSING_PARAMETERS, message, {"missing_parameters": absent})
    return {**dict.fromkeys(absent), **given} if absent else given


@one_look()
def read(
    bench: Workbench, stop: Stop, sql: str, arguments: Arguments
) -> tuple[pa.Table, list[str]]:
    """Return the rows, and the warnings of the scans that read them."""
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
    return pa.Table.from_batches(batches, schema), list(rows.warnings)


def _too_large(limit: str, value: int) -> SkardiError:
    message = (
        f"the result is larger than the limit {limit} ({value}); narrow the query, or make it a "
        "job, which can write any number of rows"
    )
    return SkardiError(ErrorType.RESULT_TOO_LARGE, message, {"limit": limit})
