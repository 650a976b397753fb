"""Every `type` that a context may name, and the source that reads it."""

import logging

from skardi.config.protections import OF_A_SOURCE, reads_as, refusal
from skardi.domain.errors import did_you_mean
from skardi.domain.specs import SourceSpec
from skardi.sources.protocol import Database, Source
from skardi.system.extras import imported

log = logging.getLogger(__name__)

# By name, so that a context imports only the libraries that it uses.
SOURCES = {
    "csv": "skardi.sources.csv:CsvSource",
    "json": "skardi.sources.json:JsonSource",
    "ndjson": "skardi.sources.json:JsonSource",
    "parquet": "skardi.sources.parquet:ParquetSource",
    "lance": "skardi.sources.lance:LanceSource",
    "sqlite": "skardi.sources.sqlite:SqliteSource",
    "postgres": "skardi.sources.postgres:PostgresSource",
    "mysql": "skardi.sources.mysql:MysqlSource",
    "seekdb": "skardi.sources.seekdb:SeekdbSource",
    "mongo": "skardi.sources.mongo:MongoSource",
    "redis": "skardi.sources.redis:RedisSource",
    "iceberg": "skardi.sources.iceberg:IcebergSource",
    "delta": "skardi.sources.delta:DeltaSource",
}
TYPES = tuple(SOURCES)


def open_source(spec: SourceSpec) -> Source:
    source: Source = imported(SOURCES[spec.type])(spec)
    if spec.is_catalog and not isinstance(source, Database):
        raise spec.origin.error(f"a {spec.type} source is one table, so it cannot be a catalog")
    if isinstance(source, Database) and not spec.is_catalog and not spec.options.text("table"):
        raise spec.origin.error("set `options.table`, or `hierarchy_level: catalog` for all tables")
    return source


def warn_of_unknown_options(spec: SourceSpec, source: Source) -> None:
    if spec.schema and spec.type not in ("csv", "json", "ndjson", "mongo"):
        log.warning(spec.origin.describe(f"`schema` is ignored for {spec.type}; CAST in the query"))
    for name, setting in spec.options.settings.items():
        if name not in source.OPTIONS:
            hint = did_you_mean(name, source.OPTIONS)
            if reads_as(OF_A_SOURCE, name, source.OPTIONS):
                hint = hint or f"; its options are {', '.join(source.OPTIONS) or 'none'}"
                raise setting.origin.error(f"unknown option for {spec.type}: {refusal(name)}{hint}")
            log.warning(setting.origin.describe(f"unknown option for {spec.type}, ignored{hint}"))
