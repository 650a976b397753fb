import shutil
import struct
import subprocess
import sys
from contextlib import closing
from datetime import date, datetime, time
from decimal import Decimal

import pyarrow as pa
import pytest

from skardi.databases.sqlite import file as sqlite_file
from skardi.databases.sqlite.file import SqliteFile
from skardi.databases.sqlite.wal import has_reset_bug
from skardi.domain.errors import SkardiError
from skardi.sinks.protocol import CommitRefused
from skardi.system.stop import Stop
from tests.kit.project import sqlite

pytestmark = pytest.mark.usefixtures("either_driver")

VECTORS = pa.array([[9], [1, 0.5]], pa.list_(pa.float32())).slice(1)


@pytest.mark.parametrize(
    ("declared", "values", "stored"),
    [
        ("TEXT", ["nul \0 and 🦀"], "nul \0 and 🦀"),
        ("TEXT", [""], ""),
        ("TEXT", [Decimal("0.00000000123")], "0.00000000123"),
        ("INTEGER", [-(2**63)], -(2**63)),
        ("INTEGER", pa.array([5], pa.uint64()), 5),
        ("BOOLEAN", [True], 1),
        ("REAL", [float("inf")], float("inf")),
        ("REAL", [Decimal("12.345")], 12.345),
        ("NUMERIC", [Decimal("9007199254740993")], 9007199254740993),
        ("BLOB", [b"\0\xff"], b"\0\xff"),
        ("BLOB", [b""], b""),
        ("BLOB", VECTORS, struct.pack("<2f", 1, 0.5)),
        ("DATE", [date(2026, 1, 31)], "2026-01-31"),
        ("TEXT", [time(9, 30)], "09:30:00"),
        ("DATETIME", [datetime(2026, 1, 31, 9, 0, 10)], "2026-01-31 09:00:10"),
        ("DATETIME", [datetime(2026, 1, 31, 9, 0, 0, 120000)], "2026-01-31 09:00:00.120"),
        ("TEXT", pa.array([123], pa.timestamp("us", "+02:00")), "1970-01-01 00:00:00.000123+00:00"),
        ("", [1.5], 1.5),
        ("TEXT", [None], None),
    ],
)
def test_a_value_is_stored_exactly(project, declared, values, stored):
    path = project.database("db", f"CREATE TABLE t (v {declared})")

    project.write("db.main.t", pa.table({"v": values}))

    [(found,)] = sqlite(path, query="SELECT v FROM t")
    assert (found, type(found)) == (stored, type(stored))


@pytest.mark.parametrize(
    ("declared", "values", "shown"),
    [
        ("REAL", [1.0, float("nan")], "nan"),
        ("REAL", [Decimal("1"), Decimal("0.12345678901234567891")], "0.12345678901234567891"),
        ("DECIMAL(30, 2)", [Decimal("9007199254740993.01")], "9007199254740993.01"),
        ("INTEGER", pa.array([2**64 - 2], pa.uint64()), "18446744073709551614"),
        ("BOOLEAN", [1, 7], "7"),
        ("DATE", ["soon"], "'soon'"),
        ("STRING", ["abc", "007"], "'007'"),
    ],
)
def test_a_value_that_would_change_fails_naming_itself(project, declared, values, shown):
    path = project.database("db", f"CREATE TABLE t (v {declared})")

    with pytest.raises(SkardiError, match=f"column 'v': {shown} "):
        project.write("db.main.t", pa.table({"v": values}))

    assert sqlite(path, query="SELECT * FROM t") == []


def test_a_column_that_is_left_out_gets_its_default(project):
    path = project.database(
        "db",
        """CREATE TABLE "Odd ""name" (id INTEGER PRIMARY KEY NOT NULL, "Select" TEXT,
           state TEXT NOT NULL DEFAULT 'new', twice INT NOT NULL AS (id * 2))""",
    )

    project.write('db.main.odd "name', pa.table({"select": ["x"]}))

    assert sqlite(path, query='SELECT * FROM "Odd ""name"') == [(1, "x", "new", 2)]


@pytest.mark.parametrize(
    "script",
    [
        "CREATE TABLE t (n INTEGER UNIQUE ON CONFLICT IGNORE); INSERT INTO t VALUES (2)",
        "CREATE TABLE t (n INTEGER UNIQUE ON/**/CONFLICT REPLACE); INSERT INTO t VALUES (2)",
        "CREATE TABLE t (n INTEGER CHECK (n < 2))",
        "CREATE TABLE p (n INTEGER PRIMARY KEY); CREATE TABLE t (n INTEGER REFERENCES p)",
        """CREATE TABLE t (n INTEGER);
           CREATE TRIGGER g BEFORE INSERT ON t WHEN NEW.n = 2 BEGIN SELECT RAISE(IGNORE); END""",
    ],
)
def test_a_row_that_the_table_would_drop_or_refuse_fails_them_all(project, script):
    path = project.database("db", script)

    with pytest.raises(SkardiError) as refusal:
        project.write("db.main.t", pa.table({"n": [1, 2]}))

    assert refusal.value.error_type == "constraint_violation"
    assert sqlite(path, query="SELECT * FROM t WHERE n = 1") == []


def test_a_triggers_own_conflict_clause_still_holds(project):
    path = project.database(
        "db",
        """CREATE TABLE t (n INTEGER); CREATE TABLE seen (n INTEGER PRIMARY KEY);
           CREATE TRIGGER g AFTER INSERT ON t
           BEGIN INSERT OR IGNORE INTO seen VALUES (NEW.n); END""",
    )

    project.write("db.main.t", pa.table({"n": [1, 1]}))

    assert sqlite(path, query="SELECT count(*) FROM t, seen") == [(2,)]


def test_a_refused_commit_is_proof_even_without_receipts(project):
    project.database(
        "db",
        """CREATE TABLE p (n INTEGER PRIMARY KEY);
           CREATE TABLE t (n INTEGER REFERENCES p DEFERRABLE INITIALLY DEFERRED)""",
    )

    with pytest.raises(CommitRefused, match="FOREIGN KEY"):
        project.write("db.main.t", pa.table({"n": [1]}))


def test_a_missing_file_is_a_missing_destination_and_is_not_created(project):
    path = project.source("t", "sqlite", "no.db", access_mode="read_write", options={"table": "t"})

    with pytest.raises(SkardiError, match="does not exist; create it"):
        project.write("t", pa.table({"n": [1]}))

    assert not path.exists()


def test_many_rows_are_inserted_in_their_order(project, either_driver):
    path = project.database("db", "CREATE TABLE t (n INTEGER, s TEXT)")
    rows = [(n * 7 % 2503, None if n % 3 else f"s{n}") for n in range(2503)]

    project.write("db.t", pa.table(list(zip(*rows, strict=True)), names=["n", "s"]))

    assert sqlite(path, query="SELECT n, s FROM t ORDER BY rowid") == rows


def test_a_reference_to_the_next_row_is_refused_wherever_it_stands(project):
    project.database("db", "CREATE TABLE t (id INTEGER PRIMARY KEY, up INTEGER REFERENCES t)")

    with pytest.raises(SkardiError, match="FOREIGN KEY"):
        project.write("db.t", pa.table({"id": range(2000), "up": [1, *[None] * 1999]}))


@pytest.mark.parametrize("width", [1, 63, 400, 1200])
def test_many_rows_keep_their_order_in_a_table_of_any_width(project, width):
    names = [f"c{n}" for n in range(width)]
    path = project.database("db", f"CREATE TABLE t ({', '.join(f'{n} INTEGER' for n in names)})")

    project.write("db.t", pa.table(dict.fromkeys(names, pa.array(range(1013)))))

    found = sqlite(path, query=f"SELECT c0, {names[-1]} FROM t ORDER BY rowid")
    assert found == [(n, n) for n in range(1013)]


WAL = "PRAGMA journal_mode = WAL; CREATE TABLE t (v INTEGER PRIMARY KEY)"


def one(value):
    return pa.table({"v": [value]})


def test_appends_share_a_connection_but_not_one_that_has_failed(project, monkeypatch):
    path, made, connect = project.database("db", WAL), [], SqliteFile.connect
    monkeypatch.setattr(
        SqliteFile,
        "connect",
        lambda file, writes: made.append(writes) or connect(file, writes=writes),
    )
    project.write("db.main.t", one(1))
    project.write("db.main.t", one(2))
    assert made.count(True) == 1

    with pytest.raises(SkardiError, match="UNIQUE"):
        project.write("db.main.t", pa.table({"v": [3, 1]}))
    project.write("db.main.t", one(4))

    assert sqlite(path, query="SELECT v FROM t") == [(1,), (2,), (4,)]


@pytest.mark.parametrize("is_also_read", [False, True])
def test_a_write_after_a_restore_reaches_other_programs(project, is_also_read):
    path = project.database("db", WAL)
    shutil.copy2(path, backup := path.with_name("backup"))
    project.write("db.main.t", one(1))
    if is_also_read:
        assert project.rows("SELECT v FROM db.main.t") == [(1,)]

    # In another process, since closing a file here would drop this one's locks on it.
    restore = 'rm "$1-wal" "$1-shm" && cp "$0" "$1"'
    subprocess.run(["sh", "-c", restore, backup, path], check=True)
    project.write("db.main.t", one(2))
    project.write("db.main.t", one(3))

    read = "import sqlite3, sys; print(*sqlite3.connect(sys.argv[1]).execute('SELECT v FROM t'))"
    assert subprocess.check_output([sys.executable, "-c", read, path]).endswith(b"(2,) (3,)\n")


def test_a_write_to_a_file_that_is_replaced_before_the_commit_is_refused(project):
    path = project.database("db", "CREATE TABLE t (v INTEGER)")
    sqlite(other := path.with_name("other"), "CREATE TABLE t (v INTEGER)")
    rows = one(1)

    with closing(
        project.sink("db.t").stage("run", rows.schema, rows.to_batches(), Stop())
    ) as write:
        write.prepare()
        other.replace(path)
        with pytest.raises(CommitRefused, match="replaced during the write"):
            write.commit()

    assert sqlite(path, query="SELECT * FROM t") == []


@pytest.mark.parametrize(
    ("unsafe", "safe"),
    [((3, 44, 5), (3, 44, 6)), ((3, 45, 0), (3, 50, 7)), ((3, 51, 2), (3, 51, 3))],
)
def test_the_versions_with_the_wal_reset_bug_are_known(unsafe, safe):
    assert has_reset_bug(unsafe) and not has_reset_bug(safe)


def test_an_unfixed_sqlite_checkpoints_only_while_no_other_program_can_write(project, monkeypatch):
    path = project.database("db", "PRAGMA journal_mode = WAL; CREATE TABLE t (v BLOB)")
    driver, attempts = sqlite_file._preferred, []
    rows = driver.rows
    write = "import sqlite3, sys; sqlite3.connect(sys.argv[1], 0).execute('BEGIN IMMEDIATE')"

    def beside_another_writer(connection, sql, *parameters):
        if "wal_checkpoint" in sql:
            attempts.append(
                subprocess.run([sys.executable, "-c", write, path], capture_output=True)
            )
        return rows(connection, sql, *parameters)

    monkeypatch.setattr(driver, "version", lambda _: (3, 40, 1))
    monkeypatch.setattr(driver, "rows", beside_another_writer)
    with closing(project.sink("db.t").file.connect(writes=True)) as connection:
        assert connection.rows("PRAGMA wal_autocheckpoint") == [(0,)]
    for size in (5_000_000, 10, 10):
        project.write("db.t", one(bytes(size)))

    [attempt] = attempts
    assert b"database is locked" in attempt.stderr
    assert path.stat().st_size > 5_000_000 > path.with_name("db.db-wal").stat().st_size
