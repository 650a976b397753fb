"""The hashes under one prefix of a Redis database."""

from functools import partial
from typing import ClassVar

from skardi.databases.redis.hashes import OPTIONS, Hashes
from skardi.domain.specs import SourceSpec, TableName
from skardi.sources.protocol import StreamedTable, Table


class RedisSource:
    OPTIONS: ClassVar[tuple[str, ...]] = OPTIONS

    def __init__(self, spec: SourceSpec) -> None:
        self._hashes = Hashes(spec)
        self._table: StreamedTable | None = None

    def table(self, name: TableName | None) -> Table:
        hashes, known = self._hashes, self._table
        schema = hashes.schema()
        warnings = hashes.warnings(schema)
        # The catalog logs the warnings of each new table, so an unchanged one is kept.
        if known is None or (known.schema, known.warnings) != (schema, warnings):
            known = self._table = StreamedTable(
                schema,
                partial(hashes.read, table=schema),
                warnings,
                statement=hashes.statement,
                can_be_interrupted=True,
                required=frozenset([hashes.key]),
            )
        return known
