"""Each kind of database, set up and read through a client that is not Skardi."""

import sqlite3
from contextlib import closing
from typing import ClassVar

from skardi.databases import receipts
from tests.kit import mysql8, servers


class SqliteDatabase:
    marker, schema = "?", "main"
    VARIETY: ClassVar = {
        "s": ("text", "TEXT"),
        "folded": ("text", "TEXT COLLATE NOCASE"),
        "padded": ("text", "VARCHAR(9) COLLATE RTRIM"),
        "loose": ("text", "DATETIME"),
        "i": ("integer", "INTEGER"),
        "f": ("float", "REAL"),
        "n": ("float", "NUMERIC"),
        "b": ("boolean", "BOOLEAN"),
        "d": ("date", "DATE"),
    }
    """Columns for the differential test: each one's kind of value, and its declaration."""

    def __init__(self, project, name="db"):
        self.name = name
        self.path = project.database(name, receipts.DDL)

    @staticmethod
    def cannot_hold(column, value):
        return column == "loose" and value[:1].isdigit()

    @staticmethod
    def can_hold_text(text):
        return True

    def table(self, name="t"):
        return f"{self.name}.{self.schema}.{name}"

    def run(self, sql, rows=None):
        with closing(sqlite3.connect(self.path, timeout=30)) as connection, connection:
            return (
                connection.executemany(sql, rows) if rows else connection.execute(sql)
            ).fetchall()

    def insert(self, table, rows):
        self.run(f"INSERT INTO {table} VALUES ({', '.join([self.marker] * len(rows[0]))})", rows)


class ServerDatabase:
    marker = "%s"
    insert, table = SqliteDatabase.insert, SqliteDatabase.table

    def __init__(self, project, name="db", server=None):
        self.project, self.name, self.server = project, name, server or self.start()
        self.database = self.server.new_database()
        self.declare()

    def declare(self, name=None, port=None, **options):
        url = self.server.url(self.database, port)
        level = "table" if "table" in options else "catalog"
        keys = {"connection_string": url, "access_mode": "read_write", "hierarchy_level": level}
        self.project.source(name or self.name, self.type, **keys, options=options)

    def run(self, sql, rows=None):
        return self.server.run(self.database, sql, rows)


class PostgresDatabase(ServerDatabase):
    type, schema, start = "postgres", "public", staticmethod(servers.postgres)
    VARIETY: ClassVar = {
        "s": ("text", 'TEXT COLLATE "und-x-icu"'),
        "folded": ("text", "TEXT COLLATE folding"),
        "padded": ("text", "CHAR(7)"),
        "i": ("integer", "BIGINT"),
        "f": ("float", "DOUBLE PRECISION"),
        "single": ("decimal", "REAL"),
        "m": ("decimal", "NUMERIC(9, 3)"),
        "bare": ("decimal", "NUMERIC"),
        "b": ("boolean", "BOOLEAN"),
        "d": ("date", "DATE"),
        "naive": ("timestamp", "TIMESTAMP"),
        "zoned": ("timestamp", "TIMESTAMPTZ"),
    }

    def __init__(self, project, name="db", server=None):
        super().__init__(project, name, server)
        if server is None:
            self.run(
                "CREATE COLLATION folding (provider = icu, locale = 'und-u-ks-level1', deterministic = false)"
            )

    @staticmethod
    def cannot_hold(column, value):
        return False

    @staticmethod
    def can_hold_text(text):
        return "\0" not in text

    def busy(self):
        """Skardi's sessions that are in a statement or a transaction."""
        return self.run(
            "SELECT query FROM pg_stat_activity WHERE application_name = 'skardi' "
            "AND datname = current_database() AND state <> 'idle'"
        )


class PgbouncerDatabase(PostgresDatabase):
    start = staticmethod(servers.pgbouncer)


class MysqlDatabase(ServerDatabase):
    type, start = "mysql", staticmethod(servers.mariadb)
    VARIETY: ClassVar = {
        "s": ("text", "VARCHAR(20) COLLATE utf8mb4_bin"),
        "folded": ("text", "VARCHAR(20) COLLATE utf8mb4_general_ci"),
        "padded": ("text", "CHAR(7) COLLATE utf8mb4_unicode_ci"),
        "latin": ("text", "TEXT CHARACTER SET latin1"),
        "i": ("integer", "BIGINT"),
        "f": ("float", "DOUBLE"),
        "single": ("decimal", "FLOAT"),
        "m": ("decimal", "DECIMAL(9, 3)"),
        "b": ("boolean", "BOOLEAN"),
        "d": ("date", "DATE"),
        "naive": ("timestamp", "DATETIME(6)"),
        "zoned": ("timestamp", "TIMESTAMP(6) NULL"),
    }

    def __init__(self, project, name="db", has_receipts=True):
        super().__init__(project, name)
        self.schema = self.database
        if has_receipts:
            self.run(receipts.DDL)

    @staticmethod
    def cannot_hold(column, value):
        return False

    @staticmethod
    def can_hold_text(text):
        return True

    def busy(self):
        return self.run(
            "SELECT info FROM information_schema.processlist WHERE db = database() "
            "AND id <> connection_id() AND command <> 'Sleep'"
        )


class Mysql8Database(MysqlDatabase):
    start = staticmethod(mysql8.shared)


SERVERS = {
    "postgres": PostgresDatabase,
    "pgbouncer": PgbouncerDatabase,
    "mysql": MysqlDatabase,
    "mysql8": Mysql8Database,
}
DATABASES = {"sqlite": SqliteDatabase, **SERVERS}
