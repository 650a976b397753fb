"""Each kind of destination, as a table `(batch, n)` that is read without Skardi."""

import shutil
from contextlib import suppress
from functools import partial
from pathlib import Path

import lance
import pyarrow.compute as pc

from skardi.databases import receipts
from tests.kit.databases import Mysql8Database, MysqlDatabase, PgbouncerDatabase, PostgresDatabase
from tests.kit.delta import Delta
from tests.kit.iceberg import Iceberg
from tests.kit.project import sqlite
from tests.kit.s3 import S3Lake
from tests.kit.waiting import until


class Lake:
    has_proof = True

    def __init__(self, project, name):
        self.table = name
        self.path = project.lake(name)

    def reset(self):
        for folder in [self.path, *self.path.parent.glob(f".{self.path.name}.*.staging")]:
            shutil.rmtree(folder, ignore_errors=True)

    def rows(self, batch):
        if not list(self.path.glob("_versions/*.manifest")):
            return []
        found = lance.dataset(self.path).to_table()
        return sorted(found.filter(pc.field("batch") == batch)["n"].to_pylist())

    def litter(self):
        """Staging folders, and data or deletion files that no version refers to."""
        used = set()
        for version in range(1, len(list(self.path.glob("_versions/*.manifest"))) + 1):
            fragments = lance.dataset(self.path, version).get_fragments()
            used |= {str(file.path) for part in fragments for file in part.data_files()}
            used |= {Path(part.deletion_file() or "").name for part in fragments}
        files = [*self.path.glob("data/*"), *self.path.glob("_deletions/*")]
        unused = [file for file in files if file.name not in used]
        return unused + list(self.path.parent.glob(f".{self.path.name}.*.staging"))


class Sqlite:
    has_proof = True

    def __init__(self, project, name):
        self.table = f"{name}.main.t"
        script = "CREATE TABLE t (batch TEXT NOT NULL, n INTEGER NOT NULL);"
        self.path = project.database(name, script + (receipts.DDL if self.has_proof else ""))

    def reset(self):
        sqlite(self.path, "DELETE FROM t; VACUUM")

    def rows(self, batch):
        found = sqlite(self.path, query=f"SELECT n FROM t WHERE batch = '{batch}' ORDER BY n")
        return [n for (n,) in found]

    def litter(self):
        return []


class SqliteWithoutReceipts(Sqlite):
    has_proof = False


class OnAServer:
    has_proof = True

    def __init__(self, project, name):
        self.database = self.open(project, name)
        self.table = self.database.table()
        self.database.run("CREATE TABLE t (batch VARCHAR(40) NOT NULL, n BIGINT NOT NULL)")

    def reset(self):
        self.database.run("TRUNCATE t")

    def rows(self, batch):
        return [
            n for (n,) in self.database.run(f"SELECT n FROM t WHERE batch = '{batch}' ORDER BY n")
        ]

    def litter(self):
        """Sessions that stay busy: a server ends a statement or a session after its client does."""
        with suppress(AssertionError):
            until(lambda: not self.database.busy(), 10)
            return []
        return self.database.busy()


class Postgres(OnAServer):
    open = PostgresDatabase


class Pgbouncer(OnAServer):
    open = PgbouncerDatabase


class Mysql(OnAServer):
    open = MysqlDatabase


class Mysql8(OnAServer):
    open = Mysql8Database


class MysqlWithoutReceipts(OnAServer):
    has_proof = False
    open = staticmethod(partial(MysqlDatabase, has_receipts=False))


KINDS = {
    "lance": Lake,
    "s3_lance": S3Lake,
    "iceberg": Iceberg,
    "delta": Delta,
    "sqlite": Sqlite,
    "sqlite_bare": SqliteWithoutReceipts,
    "postgres": Postgres,
    "pgbouncer": Pgbouncer,
    "mysql": Mysql,
    "mysql8": Mysql8,
    "mysql_bare": MysqlWithoutReceipts,
}


def can_tell(kind, has_landed):
    """Whether the destination proves that outcome of a commit that began."""
    return kind.has_proof and (has_landed or getattr(kind, "proves_absence", True))


def allow_every_mode(project, table):
    name = table.partition(".")[0]
    keys = {**project._sources[name], "write_modes": ["append", "upsert", "overwrite"]}
    project.source(keys.pop("name"), keys.pop("type"), **keys)


FILL = "SELECT {batch} AS batch, value AS n FROM generate_series(1, {rows})"
