"""`kind: job`."""

from dataclasses import replace

from skardi.config.document import Node
from skardi.config.queries import name_in, query_spec
from skardi.domain.specs import (
    ContextSpec,
    DestinationSpec,
    Expectation,
    IncrementalSpec,
    JobSpec,
    Origin,
    WriteMode,
)

_MOST_PARTITIONS = 1024
_GUARDS = ("incremental", "expect")


def job_spec(root: Node, context: ContextSpec) -> JobSpec:
    name_in(root.require("metadata"), reserved_by="job")
    spec = root.require("spec")
    spec.refuse_near_misses(_GUARDS, beside=("query", "parameters", "destination", "execution"))
    for key, child in spec.entries.items():
        is_misplaced = key not in ("execution", "parameters") and child.is_mapping
        if key == "approval" or (is_misplaced and "approval" in child.entries):
            raise child.error("an approval would be ignored here; it is `execution.approval`")
    query = query_spec(root, (*_GUARDS, "destination", "execution"))
    job = JobSpec(query, _destination(spec.require("destination"), context))
    if node := spec.get("incremental"):
        job = replace(job, incremental=_incremental(node, job.destination))
        refuse_secrets(job, "a watermark, which is kept for each set of parameters,", node.origin)
    if node := spec.get("expect"):
        job = replace(job, expect=_expectation(node))
    execution = spec.get("execution")
    return job if execution is None else _with_execution(job, execution)


def _incremental(node: Node, destination: DestinationSpec) -> IncrementalSpec:
    node.known_keys(("cursor", "initial", "lookback", "check_destination"), strict=True)
    if destination.mode == WriteMode.OVERWRITE:
        raise node.error("with `mode: overwrite`, each increment would erase those before it")
    if (lookback := node.get("lookback")) and not destination.merge_keys:
        raise lookback.error("it reads rows again, so it needs `mode: upsert` and `merge_keys`")
    cursor, initial = node.require("cursor").text(), node.require("initial").setting()
    span, checks = lookback.setting() if lookback else None, node.flag_of("check_destination", True)
    return IncrementalSpec(cursor, initial, span, node.origin, checks)


def _expectation(node: Node) -> Expectation:
    node.known_keys(("min_rows", "max_rows", "not_null"), strict=True)
    least, most = node.count_of("min_rows", 0), node.get("max_rows")
    columns = [column.text() for column in node.elements_of("not_null")]
    return Expectation(least, most.setting().count(least) if most else None, columns)


def _with_execution(job: JobSpec, node: Node) -> JobSpec:
    node.known_keys(("timeout_ms", "max_retries", "partitions", "approval"), strict=True)
    retries, partitions, approval = map(node.get, ("max_retries", "partitions", "approval"))
    job = replace(
        job,
        timeout_ms=node.count_of("timeout_ms", 0),
        max_retries=retries.setting().count() if retries else None,
        partitions=partitions.setting().count(least=1) if partitions else 1,
        needs_approval=approval is not None and approval.one_of(("required", "none")) == "required",
    )
    if partitions and job.partitions > _MOST_PARTITIONS:
        raise partitions.error(f"expected at most {_MOST_PARTITIONS}")
    if retries and job.max_retries:
        refuse_secrets(job, "a retry", retries.origin)
    if approval and job.needs_approval:
        refuse_secrets(job, "what is approved", approval.origin)
    return job


def refuse_secrets(job: JobSpec, what: str, origin: Origin) -> None:
    for name in job.query.secrets:
        raise origin.error(f"{what} runs from the ledger, which never holds the secret '{name}'")


def _destination(node: Node, context: ContextSpec) -> DestinationSpec:
    node.known_keys(("table", "mode", "create_if_missing", "merge_keys"), strict=True)
    table = node.require("table").text()
    mode = WriteMode.APPEND
    if named := node.get("mode"):
        mode = named.choice(WriteMode)
    source = context.sources.get(table.split(".")[0])
    if mode not in (source.write_modes if source else (WriteMode.APPEND,)):
        raise (named or node).error(
            f"'{mode}' is not allowed into '{table}'; the context's owner can allow it by listing "
            "it in that source's `write_modes`"
        )
    keys = tuple(key.text() for key in node.elements_of("merge_keys"))
    if (mode is WriteMode.UPSERT) != bool(keys):
        raise (node.get("merge_keys") or node).error("`mode: upsert` and `merge_keys` go together")
    if len(set(keys)) < len(keys):
        raise node.require("merge_keys").error("a column is listed twice")
    return DestinationSpec(table, mode, node.flag_of("create_if_missing", True), keys, node.origin)
