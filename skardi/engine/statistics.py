"""Deciding, for one query, which tables' statistics DataFusion may use.

A session starts out using none. Statistics only make a query faster, so they are worth checking
against the values only where the plan has a filter, a join or a top-k sort. A table remembers what
was checked for as long as its files stay the same.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

from datafusion import DataFrame, ExecutionPlan, LogicalPlan, SessionContext

from skardi.engine.catalog import Found, Reference
from skardi.sources.protocol import NativeTable
from skardi.system.stop import Stop

_PARQUET_SCAN = "file_type=parquet"
_TESTS_A_KEY = re.compile(r"required_guarantees=\[.+? (?<!not )in \(")


def checked_tables(
    context: SessionContext,
    tables: Mapping[Reference, Found],
    frame: DataFrame,
    plan: LogicalPlan,
    stop: Stop,
) -> dict[Reference, Found]:
    """Return the tables whose statistics hold for this plan, changed so that scans use them.

    This also changes the context's settings to match, so the query must be planned again.
    """
    candidates = {
        reference: (found.table, found.table.statistics)
        for reference, found in tables.items()
        if isinstance(found.table, NativeTable) and found.table.statistics
    }
    if not any(statistics.is_worth_checking for _, statistics in candidates.values()):
        return {}
    text = plan.display_indent()
    joins_or_ranks = re.search(r"Join:|Sort: .*fetch=", text)
    if not (joins_or_ranks or "filters=" in text):
        return {}
    # A scan does not say which table it reads, so a name counts for each table that has it.
    scans = list(_parquet_scans(frame.execution_plan()))
    filters = [scan.partition(_PARQUET_SCAN)[2] for scan in scans]

    # With these settings DataFusion may rely on any column that it reads, in any table.
    if joins_or_ranks and all(
        statistics.are_exact(_named_in(scans, table), stop)
        for table, statistics in candidates.values()
    ):
        context.sql("SET datafusion.execution.collect_statistics = true")
        context.sql("SET datafusion.optimizer.enable_dynamic_filter_pushdown = true")
        trusted = candidates
    else:
        trusted = {
            reference: (table, statistics)
            for reference, (table, statistics) in candidates.items()
            if statistics.is_worth_checking
            and (tested := _named_in(filters, table))
            and statistics.bound_the_values(tested, stop)
        }
        # A page index cannot be checked. A look-up by key saves most of the same time by decoding
        # the other columns only for the rows that match.
        if trusted and all(_TESTS_A_KEY.search(text) for text in filters if "predicate=" in text):
            context.sql("SET datafusion.execution.parquet.pushdown_filters = true")
    return {
        reference: replace(tables[reference], table=replace(table, frame=statistics.frame))
        for reference, (table, statistics) in trusted.items()
    }


def _parquet_scans(step: ExecutionPlan) -> Iterator[str]:
    children = step.children()
    if not children and _PARQUET_SCAN in (text := step.display()):
        yield text
    for child in children:
        yield from _parquet_scans(child)


def _named_in(texts: list[str], table: NativeTable) -> list[str]:
    """Return the columns that the texts may refer to. One too many only costs a check."""
    whole = "\n".join(texts)
    names = (name for name in table.schema.names if name in whole)
    return [name for name in names if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", whole)]
