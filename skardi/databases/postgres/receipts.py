"""Receipts in Postgres: what a write records about its commit, and what that proves later.

A receipt holds the transaction's id, and Postgres remembers whether each id committed. But a
server that has crashed, or was restored from a backup, gives ids out again. So "committed" counts
only where the id is shown to be still ours: the server has run without a break, or its WAL holds
the message that we put there. A row in the optional receipts table needs neither.

A receipt may have these keys. The oldest receipts have only `transaction` and `cluster`.

    transaction    the id
    started        when the server started
    database       the oid of the destination's database, and
    relation       of its table; a restore from a dump changes one of them
    schema, table  the receipts table, if the write put a row there
    lsn            the end of our message in the WAL, if one was flushed; a crash then keeps the id
    recovered      otherwise, when the server last reset its statistics, as every crash does
    unlogged       that same time, if the destination has a table that a crash empties
    cluster        the cluster's identifier and timeline, if the login can read them
"""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import psycopg

from skardi.databases import receipts
from skardi.databases.postgres.catalog import IN_TREE, TREE, qualified
from skardi.databases.postgres.link import PostgresLink
from skardi.domain.decisions import Landed, NotLanded, Unknown, Verdict
from skardi.domain.specs import TableName

Receipt = Mapping[str, Any]

WAIT_SECONDS, _FENCE_AFTER_SECONDS = 10, 2
_MESSAGE_BYTES = 256
_FUTURE, _OPEN = "in the future", "in progress"

_STARTED = "extract(epoch FROM pg_postmaster_start_time())::text"
_RECOVERED = "extract(epoch FROM pg_stat_get_bgwriter_stat_reset_time())::text"
_DATABASE = "(SELECT oid::int8 FROM pg_database WHERE datname = current_database())"
# A failover starts a new timeline. A copy that is simply started does not.
_CLUSTER = """
    SELECT system_identifier || '/' || left(pg_walfile_name(pg_current_wal_lsn()), 8)
    FROM pg_control_system()
"""
_USABLE_TABLE = """
    SELECT nspname FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE relname = %s AND nspname = ANY (%s) AND relkind = 'r' AND relpersistence = 'p'
      AND has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'SELECT')
      AND has_table_privilege(c.oid, 'INSERT') AND NOT row_security_active(c.oid)
    ORDER BY nspname = 'public' LIMIT 1
"""
_IDENTITY = f"""{TREE}
    SELECT pg_current_xact_id()::text, {_STARTED}, {_DATABASE}, (SELECT oid::int8 FROM root),
           (SELECT {_RECOVERED} FROM pg_class WHERE oid = {IN_TREE} AND relpersistence = 'u'
            LIMIT 1)
"""
_WAL_BEFORE = f"""
    SELECT pg_read_binary_file('pg_wal/' || file_name, file_offset - size, size, true)
    FROM pg_walfile_name_offset(%s::pg_lsn), least(file_offset, {_MESSAGE_BYTES}) AS size
"""
# The server is named again, in case the address leads to more than one.
_TERMINATE = f"""
    SELECT pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE backend_xid = xid(%s::xid8) AND {_STARTED} = %s
"""


def find_table(link: PostgresLink, schemas: Sequence[str]) -> TableName | None:
    """Return the receipts table, if one of these schemas has one that the login can use."""
    found = link.rows(_USABLE_TABLE, [receipts.TABLE, list(schemas)])
    return TableName(found[0][0], receipts.TABLE) if found else None


def identify(link: PostgresLink, target: TableName | None) -> dict[str, Any]:
    """Return the keys that name the open transaction, its server and its destination."""
    [(*row, unlogged)] = link.rows(_IDENTITY, [target and target.schema, target and target.table])
    receipt = dict(zip(("transaction", "started", "database", "relation"), row, strict=True))
    if unlogged is not None:
        receipt["unlogged"] = unlogged
    return receipt


def last_recovery(link: PostgresLink) -> str:
    return str(link.rows(f"SELECT {_RECOVERED}")[0][0])


def flush_message(second: PostgresLink, run_id: str, receipt: Receipt) -> dict[str, Any]:
    """Commit a WAL message on another connection, and return the keys that it adds to a receipt.

    The flush takes the write's own id to disk, so that a crash does not give it out again.
    """
    message = _message(run_id, receipt).decode()
    # Twice, because a WAL page header may fall inside one of the copies.
    flushed = _optional(
        second,
        f"SELECT pg_logical_emit_message(true, 'skardi', %s::text)::text WHERE {_STARTED} = %s",
        [f"{message} {message}", receipt["started"]],
    )
    return {"lsn": flushed, "cluster": _optional(second, _CLUSTER)} if flushed else {}


def check(link: PostgresLink, run_id: str, receipt: Receipt, source: str) -> Verdict:
    """Say whether the commit landed, after waiting for its transaction to end."""
    verdict = _outcome(link, run_id, receipt, source)
    may_be_emptied = "unlogged" in receipt and receipt["unlogged"] != last_recovery(link)
    if isinstance(verdict, Landed) and may_be_emptied:
        return Unknown("it committed to an UNLOGGED table, which a crash since then has emptied")
    return verdict


def _outcome(link: PostgresLink, run_id: str, receipt: Receipt, source: str) -> Verdict:
    [(started, database, is_standby, has_relation)] = link.rows(
        f"SELECT {_STARTED}, {_DATABASE}, pg_is_in_recovery(), "
        "EXISTS (SELECT FROM pg_class WHERE oid = %s::int8::oid)",
        [receipt.get("relation")],
    )
    is_same_server = started == receipt.get("started")
    is_ours = is_same_server and ("lsn" in receipt or last_recovery(link) == receipt["recovered"])
    status = _wait_and_fence(link, receipt) if is_ours else _status(link, receipt)
    transaction = f"transaction {receipt['transaction']}"
    if status == _OPEN and is_same_server:
        return Unknown(f"{transaction} is in progress", is_open=True)
    if "table" in receipt:
        table = qualified(TableName(receipt["schema"], receipt["table"]))
        if link.rows(f"SELECT 1 FROM {table} WHERE run_id = %s", [run_id]):
            return Landed()
        if is_standby:
            return Unknown("a standby answers now, and it may be behind", is_fault=True)
        if is_ours and status == "committed":
            return Unknown(f"{transaction} committed, but its receipt is gone", is_fault=True)
        return NotLanded()

    advice = f"(`skardi receipts init {source}` gives later writes a proof that lasts)"
    if not is_ours:
        if not receipt.get("cluster"):
            return Unknown(f"Postgres has restarted or was replaced since the commit {advice}")
        if _optional(link, _CLUSTER) != receipt["cluster"]:
            return Unknown("another cluster answers now, as after a failover or a restore")
        has_message = _has_message(link, run_id, receipt)
        if status == _FUTURE or has_message is False:
            why = "Postgres has lost part of its history, as after a restore from a backup"
            return Unknown(why, is_fault=True)
        is_ours = bool(has_message)
    if status == "aborted":
        # Whoever had the id last, no row that was written under it can appear on this server.
        return NotLanded()
    if status == _OPEN:
        return Unknown(f"{transaction} is in progress", is_open="started" not in receipt)
    if status != "committed":
        return Unknown(f"{transaction} is forgotten")
    if not is_ours:
        return Unknown(
            "a transaction with its id committed, but Postgres may have been restored from a "
            f"backup since, and have given that id to another {advice}"
        )
    if database != receipt["database"] or (receipt["relation"] and not has_relation):
        return Unknown("its table has been dropped or restored from a dump since the commit")
    return Landed()


def _status(link: PostgresLink, receipt: Receipt) -> str | None:
    try:
        [(status,)] = link.rows("SELECT pg_xact_status(%s::xid8)", [receipt["transaction"]])
    except psycopg.errors.InvalidParameterValue:
        return _FUTURE
    return None if status is None else str(status)


def _wait_and_fence(link: PostgresLink, receipt: Receipt) -> str | None:
    """Wait for our transaction, and end its session: Postgres may not know its writer is gone."""
    began = time.monotonic()
    while (status := _status(link, receipt)) == _OPEN:
        waited = time.monotonic() - began
        if waited > WAIT_SECONDS:
            break
        if waited > _FENCE_AFTER_SECONDS:
            with suppress(psycopg.errors.InsufficientPrivilege):
                link.rows(_TERMINATE, [receipt["transaction"], receipt["started"]])
        time.sleep(0.05)
    return status


def _has_message(link: PostgresLink, run_id: str, receipt: Receipt) -> bool | None:
    """Say whether this server's WAL has our message. Return None if that cannot be seen."""
    if (lsn := receipt.get("lsn")) is None:
        return None
    if _optional(link, "SELECT pg_current_wal_lsn() < %s::pg_lsn", [lsn]):
        return False
    # Only a privileged login can read the file, and only until a checkpoint recycles it.
    wal = _optional(link, _WAL_BEFORE, [lsn]) or b""
    if _message(run_id, receipt) in wal:
        return True
    return False if len(wal) == _MESSAGE_BYTES else None  # Part may be in the file before.


def _message(run_id: str, receipt: Receipt) -> bytes:
    return f"{run_id}/{receipt['transaction']}".encode()


def _optional(link: PostgresLink, sql: str, parameters: Sequence[Any] = ()) -> Any:
    """Return a query's one value, or None if the server or the login lacks what it calls.

    Managed services refuse the WAL functions in several ways. Aurora raises 55000.
    """
    try:
        found = link.rows(sql, parameters)
    except psycopg.Error:
        if link.raw.broken:
            raise
        return None
    return found[0][0] if found else None
