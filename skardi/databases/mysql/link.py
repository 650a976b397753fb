"""One connection to MySQL, on pymysql."""

import socket
import ssl
import uuid
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any

import pyarrow as pa
import pymysql
from pymysql.constants import CLIENT, COMMAND
from pymysql.protocol import OKPacketWrapper

from skardi.databases import server
from skardi.databases.mysql import wire
from skardi.databases.statements import Statement

CONNECTION_ATTEMPTS = 8
"""How many connections to open, in search of one server among several behind one address."""

_PACKET_BYTES = 512 * 1024
_A_DAY = 86_400
_SORTED_BYTES = 1024  # An ORDER BY that we send relies on this default.
# These say that a statement is unsafe for the binary log, or is run without an index.
_HARMLESS_WARNINGS = (1592, 3170)
# These say that a result was cut short by a limit of the server, such as max_allowed_packet or
# MariaDB's max_recursive_iterations.
_INCOMPLETE_RESULT_WARNINGS = (1260, 1301, 1931)
# Our own mode, whatever the server's: bad values are errors, and a key of 0 stays 0. PyMySQL sets
# autocommit too, but does not notice if the server's init_connect has turned it off.
_SETTINGS = (
    "SET sql_mode = 'STRICT_ALL_TABLES,NO_AUTO_VALUE_ON_ZERO', sql_auto_is_null = 0, "
    f"sql_select_limit = {2**63 - 1}, sql_notes = 1, autocommit = 1, "
    "sql_safe_updates = 0, sql_big_selects = 1, "  # The second lifts max_join_size.
    f"group_concat_max_len = {2**30}, net_read_timeout = {_A_DAY}, net_write_timeout = {_A_DAY}"
)
# Not every server has these, so each is set only where it exists and has another value.
_OPTIONAL_SETTINGS: Mapping[str, str | int] = {
    "completion_type": "NO_CHAIN",
    "information_schema_stats_expiry": 0,  # Or a table's size may be a day old.
    "innodb_snapshot_isolation": "OFF",  # An upsert must see rows committed while it staged.
    "note_verbosity": "basic",  # Notes about changed values, and none about unused indexes.
    "unique_checks": "ON",
}
# A server restored from a copy of another's files has its uuid, so the host and port count too.
_SERVER_IDENTITY = ("hostname", "port", "server_uuid", "server_uid")
_VARIABLES = (*_OPTIONAL_SETTINGS, *_SERVER_IDENTITY, "lower_case_table_names", "max_sort_length")


class MysqlLink:
    def __init__(self, parameters: Mapping[str, Any], *, writes: bool) -> None:
        self._parameters, self._writes = parameters, writes
        # With `local_infile` off, pymysql opens no file that a server names. `load` needs none.
        flags = CLIENT.FOUND_ROWS | (CLIENT.LOCAL_FILES if writes else 0)
        self.raw: Any = _connect(parameters, client_flag=flags)
        try:
            variables = self._configure_session()
            self._session_lock = self._take_session_lock()
        except BaseException:
            self.close()
            raise
        self._identity_variables = [f"@@{name}" for name in _SERVER_IDENTITY if name in variables]
        self.ignores_name_case = variables.get("lower_case_table_names", "0") != "0"
        """Whether the server ignores case in the names of databases and tables."""

    def _configure_session(self) -> dict[str, str]:
        """Override the server's settings that would change an answer, and return its variables."""
        reader = f", time_zone = '+00:00', lock_wait_timeout = {server.SCAN_LOCK_SECONDS}"
        self.change(_SETTINGS if self._writes else _SETTINGS + reader)
        variables = dict(self.rows("SHOW VARIABLES WHERE variable_name IN %s", [_VARIABLES]))
        changes = {
            name: value
            for name, value in _OPTIONAL_SETTINGS.items()
            if name in variables and variables[name] != str(value)
        }
        if int(variables.get("max_sort_length", _SORTED_BYTES)) < _SORTED_BYTES:
            changes["max_sort_length"] = _SORTED_BYTES
        if changes:
            self.change(f"SET {', '.join(f'{name} = %s' for name in changes)}", [*changes.values()])
        access = "WRITE" if self._writes else "ONLY"
        self.change(f"SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ {access}")
        return variables

    def _take_session_lock(self) -> str | None:
        """Take a lock with a unique name, by which `interrupt` can recognise this session."""
        name = f"skardi.session.{uuid.uuid4().hex}"
        try:
            self.rows("SELECT GET_LOCK(%s, 0)", [name])
        except pymysql.Error:
            if not self.raw.open:
                raise
            return None  # Some Galera clusters have no named locks.
        return name

    def server_identity(self) -> str:
        """Ask which server this is. Only a transaction keeps a proxy from switching servers."""
        [row] = self.rows(f"SELECT {', '.join(self._identity_variables)}")
        return " ".join(map(str, row))

    def rows(self, sql: str, parameters: Sequence[Any] = ()) -> list[tuple[Any, ...]]:
        with self.raw.cursor() as cursor:
            cursor.execute(sql, tuple(parameters))
            return list(cursor.fetchall())

    def change(self, sql: str, parameters: Sequence[Any] = ()) -> int:
        with self.raw.cursor() as cursor:
            return int(cursor.execute(sql, tuple(parameters)))

    def change_strictly(self, sql: str, parameters: Sequence[Any]) -> int:
        with self.raw.cursor() as cursor:
            changed = int(cursor.execute(sql, tuple(parameters)))
            self._refuse_warnings(cursor.warning_count)
        return changed

    def select(self, statement: Statement) -> Generator[list[pa.Array], None, None]:
        with self.raw.cursor() as cursor:
            sql = cursor.mogrify(statement.sql, statement.parameters)
        self.raw._execute_command(COMMAND.COM_QUERY, sql)
        count = self.raw._read_packet().read_length_encoded_integer()
        for _ in range(count + 1):  # The columns' descriptions, and their end.
            self.raw._read_packet()
        yield from wire.columns(self.raw._rfile.read1, count, self._refuse_incomplete_result)

    def _refuse_incomplete_result(self) -> None:
        for _, code, message in self.rows("SHOW WARNINGS"):
            if code in _INCOMPLETE_RESULT_WARNINGS:
                advice = "the result is incomplete, so raise that limit on the server"
                raise pymysql.DataError(code, f"{message.rstrip('.')}; {advice}")

    def load(self, sql: str, chunks: Iterable[bytes]) -> int:
        """LOAD DATA LOCAL. The server gets the chunks, whatever file it asks for."""
        self.raw._execute_command(COMMAND.COM_QUERY, sql % ())
        if not self.raw._read_packet().is_load_local_packet():
            raise pymysql.InternalError(0, "the server did not ask for the rows")
        for chunk in chunks:
            for start in range(0, len(chunk), _PACKET_BYTES):
                self.raw.write_packet(chunk[start : start + _PACKET_BYTES])
        self.raw.write_packet(b"")
        answer = OKPacketWrapper(self.raw._read_packet())
        self._refuse_warnings(answer.warning_count)
        return int(answer.affected_rows)

    def _refuse_warnings(self, count: int) -> None:
        """A warning means that a value was changed or a row dropped."""
        if not count:
            return
        listed = self.rows("SHOW WARNINGS")
        for _, code, message in listed:
            if code not in _HARMLESS_WARNINGS:
                raise pymysql.DataError(code, message)
        if len(listed) < count:
            raise pymysql.DataError(0, f"it gave {count} warning(s), and does not say which")

    @contextmanager
    def in_utc(self, is_needed: bool = True) -> Iterator[None]:
        """A writer keeps the server's zone otherwise, since defaults and triggers depend on it."""
        if is_needed and self._writes:
            self.change("SET time_zone = '+00:00'")
        yield
        if is_needed and self._writes:
            self.change("SET time_zone = DEFAULT")

    def interrupt(self) -> None:
        """End this session from another thread, and never any other session."""
        try:
            self._kill_session()
        finally:
            # This frees our thread even if the session was not found. The server then rolls back
            # when it next uses the connection. SSLSocket's own method would disturb the reader.
            if (sock := self.raw._sock) is not None:
                with suppress(OSError):
                    socket.socket.shutdown(sock, socket.SHUT_RDWR)

    def _kill_session(self) -> None:
        """Send KILL, but only to a server on which our session's id holds our session's lock.

        Behind a load balancer, or after a restart, that id may be another program's.
        """
        name, self._session_lock = self._session_lock, None
        session = int(self.raw.thread_id())
        # The connections stay open meanwhile, so that a balancer that counts them moves on.
        with ExitStack() as opened:
            for _ in range(CONNECTION_ATTEMPTS if name else 0):
                cursor = opened.enter_context(closing(_connect(self._parameters))).cursor()
                cursor.execute("SELECT IS_USED_LOCK(%s) LIMIT 1", [name])
                if cursor.fetchone() == (session,):
                    cursor.execute(f"KILL CONNECTION {session}")
                    return

    def fileno(self) -> int:
        return int(self.raw._sock.fileno())

    def close(self) -> None:
        try:
            self.raw.close()
        except pymysql.Error:
            return  # It was closed or broken already.


class _Connection(pymysql.Connection):
    def _create_ssl_ctx(self, given: object) -> ssl.SSLContext:
        """For `preferred`, PyMySQL would read every trusted certificate, and then check none."""
        if isinstance(given, ssl.SSLContext):
            return given
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        return context


def _connect(parameters: Mapping[str, Any], **more: Any) -> Any:
    # The read timeout covers a server that accepts and never greets. Queries have no such limit.
    timeout = parameters["connect_timeout"]
    raw: Any = _Connection(
        charset="utf8mb4", autocommit=True, read_timeout=timeout, **parameters, **more
    )
    raw._read_timeout = None
    return raw
