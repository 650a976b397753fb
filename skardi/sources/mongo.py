"""One collection of MongoDB."""

from functools import partial
from typing import ClassVar

from skardi.databases.mongo.collection import OPTIONS, Collection
from skardi.databases.mongo.layout import ID, Layout
from skardi.domain.specs import SourceSpec, TableName
from skardi.sources.protocol import StreamedTable, Table


class MongoSource:
    OPTIONS: ClassVar[tuple[str, ...]] = OPTIONS

    def __init__(self, spec: SourceSpec) -> None:
        self._collection = Collection(spec)
        self._known: tuple[Layout, StreamedTable] | None = None

    def table(self, name: TableName | None) -> Table:
        layout, known = self._collection.describe(), self._known
        warnings = self._collection.warnings(layout)
        # The catalog logs the warnings of each new table, so an unchanged one is kept.
        if (
            known
            and (known[0], known[1].warnings) == (layout, warnings)
            and known[1].schema.names == list(layout.columns)
        ):
            return known[1]
        table = StreamedTable(
            layout.schema,
            partial(self._collection.read, layout),
            warnings,
            statement=partial(self._collection.statement, layout),
            can_be_interrupted=True,
            required=frozenset(() if layout.is_view else (ID, self._collection.key)),
        )
        self._known = layout, table
        return table
