"""Holding the log against the destinations' receipts, both ways."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from skardi.databases.receipts import table_is_optional
from skardi.domain.decisions import Landed, NotLanded, Unknown, Verdict
from skardi.domain.errors import SkardiError
from skardi.domain.run import Run
from skardi.domain.specs import Destination
from skardi.ledger.ledger import Ledger
from skardi.ledger.replay import Streams, events_after
from skardi.runtime.commit import ask
from skardi.sinks.destinations import is_writable, whole_source
from skardi.sinks.protocol import Sink
from skardi.sinks.registry import SINKS, sink_class
from skardi.sinks.sinks import Sinks


@dataclass
class Report:
    agreed: int = 0
    disagreements: list[str] = field(default_factory=list)
    unprovable: dict[str, int] = field(default_factory=lambda: defaultdict(int))
    """How many writes, for each reason."""


class _Place:
    """One dataset or database, with the receipts in it that no write has claimed yet."""

    def __init__(self, name: str, sink: Sink) -> None:
        self.name, self.sink = name, sink
        self.receipts = sink.receipts()


def reconcile(ledger: Ledger, sinks: Sinks) -> Report:
    report = Report()
    places: dict[tuple[str | None, ...], _Place | None] = {}

    def place_of(destination: Destination, *, must_answer: bool = True) -> _Place | None:
        options = destination.options
        key: tuple[str | None, ...] = (
            destination.type,
            destination.location,
            options.get("endpoint"),
        )
        if destination.type == "iceberg":  # Each table of a warehouse has its own receipts.
            key += options.get("catalog_uri"), destination.schema, destination.table
        if destination.type == "postgres":  # A source's own schema may have a receipts table.
            key += (options.get("schema") or "public",)
        if key not in places:
            try:
                places[key] = _Place(destination.source, sinks.open(destination))
            except SkardiError as error:
                places[key] = None
                if must_answer:
                    problem = f"'{destination.source}' cannot be checked: {error}"
                    report.disagreements.append(problem)
        return places[key]

    # The log is read as it stood before any receipts were, so none can be missed.
    for run in _settled_runs(ledger):
        if run.commit_started is None or run.submitted.imported:
            continue
        if place := place_of(run.submitted.destination):
            _compare(run, place, report)
    for spec in sinks.context.sources.values():
        if spec.type in SINKS and is_writable(spec):
            # The log has no write to a place that is new here, so it may well have no receipts.
            is_optional = table_is_optional(sink_class(spec.type))
            place_of(whole_source(spec), must_answer=not is_optional)
    for place in filter(None, places.values()):
        report.disagreements += _unclaimed(ledger, place)
    return report


def _settled_runs(ledger: Ledger) -> Iterator[Run]:
    with ledger.store.reading() as tx:
        yield from (each for each in map(Streams().add, events_after(tx)) if isinstance(each, Run))


def _compare(run: Run, place: _Place, report: Report) -> None:
    assert run.commit_started is not None
    listed, committed = place.receipts, run.committed
    verdict: Verdict
    if listed is not None and run.id in listed:
        verdict, rows = Landed(), listed.pop(run.id)
        if committed is not None and rows not in (None, committed.rows_written):
            report.disagreements.append(
                f"run {run.id}: the log says {committed.rows_written} row(s), "
                f"and its receipt in '{place.name}' says {rows}"
            )
            return
    elif committed and listed is not None and "table" in (run.commit_started.receipt or {}):
        # The write put a row in this receipts table. If another server answers now and lacks that
        # row, it cannot say what became of the commit, but it does lack the committed rows.
        verdict = NotLanded()
    else:
        verdict = ask(place.sink, run.id, run.commit_started)
    if isinstance(verdict, Unknown) and verdict.is_fault:
        if (problem := f"'{place.name}': {verdict.why}") not in report.disagreements:
            report.disagreements.append(problem)
    elif isinstance(verdict, Unknown):
        report.unprovable[f"'{place.name}': {verdict.why}"] += 1
    elif isinstance(verdict, Landed) == (committed is not None):
        report.agreed += 1
    elif committed is None:
        report.disagreements.append(
            f"run {run.id} is {run.status} in the log, but landed in '{place.name}'"
        )
    else:
        report.disagreements.append(
            f"run {run.id} is committed in the log, but '{place.name}' has no receipt"
        )


def _unclaimed(ledger: Ledger, place: _Place) -> Iterator[str]:
    for run_id in place.receipts or ():
        run = ledger.find(run_id)
        if run is None:
            yield f"'{place.name}' has a receipt of run {run_id}, which is not in this ledger"
        elif run.committed is None and run.is_settled:
            yield f"run {run_id} is {run.status} in the log, but landed in '{place.name}'"
