"""The table in which a database keeps one row for each run that committed to it."""

from datetime import UTC, datetime

from skardi.domain.decisions import Unknown
from skardi.domain.timestamps import rfc3339

TABLE = "_skardi_receipts"

# In types that SQLite, MySQL and Postgres all know.
DDL = f"""CREATE TABLE IF NOT EXISTS {TABLE} (
    run_id       CHAR(32) NOT NULL PRIMARY KEY,
    destination  TEXT     NOT NULL,
    rows_written BIGINT   NOT NULL,
    written_at   CHAR(27) NOT NULL
)"""
COLUMNS = "(run_id, destination, rows_written, written_at)"


def row(run_id: str, destination: str, rows: int) -> tuple[str, str, int, str]:
    return run_id, destination, rows, rfc3339(datetime.now(UTC))


def table_is_optional(sink: object) -> bool:
    """Say whether a sink can prove most commits without the table, so that it need not have one."""
    return getattr(sink, "RECEIPTS_TABLE_IS_OPTIONAL", False)


def none_kept(source: str) -> Unknown:
    return Unknown(
        f"the database has no receipts table (`skardi receipts init {source}` creates it, for "
        "later writes)"
    )
