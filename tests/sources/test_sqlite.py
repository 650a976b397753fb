import sqlite3
import subprocess
from contextlib import closing
from datetime import date

import pyarrow as pa
import pytest

from skardi.columns.scans import Scan
from skardi.databases import receipts
from skardi.databases.sqlite import file as sqlite_file
from skardi.databases.sqlite.drivers import ColumnarConnection
from skardi.domain.errors import SkardiError
from skardi.sources import sqlite as sqlite_source
from skardi.system.scope import ScanScope
from skardi.system.stop import Stop
from tests.kit.project import sqlite

pytestmark = pytest.mark.usefixtures("either_driver")


def counting(to):
    return f"WITH RECURSIVE c(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM c WHERE i < {to})"


def test_a_column_that_begins_with_nulls_has_its_declared_type(project):
    project.database(
        "db",
        f"""CREATE TABLE t (note TEXT); {counting(40_000)} INSERT INTO t SELECT NULL FROM c;
            INSERT INTO t VALUES ('hi')""",
    )

    notes = project.table("SELECT note FROM db.main.t")["note"]

    assert (notes.type, notes.null_count, notes[-1].as_py()) == (pa.string(), 40_000, "hi")


def test_an_empty_table_has_its_declared_types(project):
    project.database("db", "CREATE TABLE t (city TEXT, km REAL)")

    assert project.table("SELECT * FROM db.main.t").schema.types == [pa.string(), pa.float64()]


@pytest.mark.parametrize(
    ("declared", "literal", "value"),
    [
        ("BIGINT", "9007199254740993", 9007199254740993),
        ("VARCHAR(9)", "'a' || char(0) || 'b'", "a\0b"),
        ("DOUBLE", "0.1 + 0.2", 0.30000000000000004),
        ("DECIMAL(9, 2)", "3", 3.0),
        ("BOOLEAN", "1", True),
        ("BOOLEAN", "'yes'", "yes"),
        ("DATE", "'2026-01-31'", date(2026, 1, 31)),
        ("DATE", "'2026-01-31 09:00'", "2026-01-31 09:00"),
        ("DATETIME", "1767225600", 1767225600),
        ("BLOB", "x'00ff'", b"\0\xff"),
        ("", "2.5", 2.5),
    ],
)
def test_a_value_is_read_exactly(project, declared, literal, value):
    project.database(
        "db", f"CREATE TABLE t (v {declared}); INSERT INTO t VALUES (NULL), ({literal})"
    )

    [nothing, (found,)] = project.rows("SELECT v FROM db.main.t")

    assert (nothing, found, type(found)) == ((None,), value, type(value))


@pytest.mark.parametrize("before", [1, 20_000])
@pytest.mark.parametrize(
    ("declared", "good", "bad", "shown"),
    [
        ("INTEGER", "1", "2.5", "2.5"),
        ("INTEGER", "1", "'n/a'", "'n/a'"),
        ("REAL", "1", "'n/a'", "'n/a'"),
        ("REAL", "1", "x'31'", "X'31'"),
        ("TEXT", "'a'", "x'41'", "X'41'"),
        ("TEXT", "'a'", "CAST(x'ff' AS TEXT)", "UTF-8"),
        ("NUMERIC", "0.5", "9007199254740993", "9007199254740993"),
        ("", "'a'", "0.1", "0.1"),
        ("DATE", "'2026-01-31'", "'2026-02-30'", "'2026-02-30'"),
    ],
)
def test_a_value_of_another_type_is_an_error_that_shows_it(
    project, before, declared, good, bad, shown
):
    project.database(
        "db",
        f"""CREATE TABLE t (n {declared}); {counting(before)} INSERT INTO t SELECT {good} FROM c;
            INSERT INTO t VALUES ({bad})""",
    )

    with pytest.raises(SkardiError, match="column 'n'") as refusal:
        project.rows("SELECT n FROM db.main.t")

    assert shown in refusal.value.message


@pytest.mark.parametrize(
    ("test", "count"),
    [
        ("fruit LIKE 'a%'", 1),
        ("fruit ILIKE 'a%'", 2),
        ("kit <> 'kit'", 1),
        ("kit = 'kit'", 1),
        ("n NOT IN (2, 3, 4, 5, 6)", 1),
    ],
)
def test_a_filter_means_what_it_does_in_datafusion(project, test, count):
    project.database(
        "db",
        """CREATE TABLE t (fruit TEXT, kit TEXT COLLATE NOCASE, n INTEGER);
           INSERT INTO t VALUES ('Apple', 'kit', 1), ('apricot', 'KIT', NULL)""",
    )

    assert project.rows(f"SELECT count(*) FROM db.main.t WHERE {test}") == [(count,)]


def test_views_self_joins_and_odd_names_work(project):
    project.database(
        "Shop",
        f"""CREATE TABLE "Order Lines" ("Qty" INTEGER); {counting(30_000)}
            INSERT INTO "Order Lines" SELECT i FROM c;
            CREATE VIEW "half.way" AS SELECT "Qty" / 2.0 AS half FROM "Order Lines" """,
    )

    joined = 'SELECT count(*) FROM Shop.main."Order Lines" JOIN shop."half.way" ON "Qty" = half'

    assert project.rows(joined) == [(15_000,)]


def test_a_table_mode_source_exposes_that_table_and_no_other(project):
    project.database("db", f"CREATE TABLE t (n INT); CREATE TABLE secret (n INT); {receipts.DDL}")
    project.source("only_t", "sqlite", "db.db", options={"table": "t"})

    assert project.rows("SELECT count(*) FROM only_t") == [(0,)]
    for name in ("secret", "only_t.main.secret", "only_t.secret", "db.main._skardi_receipts"):
        with pytest.raises(SkardiError, match="not found"):
            project.rows(f"SELECT * FROM {name}")


def test_a_table_that_is_created_altered_or_replaced_needs_no_restart(project):
    path = project.database("db", "CREATE TABLE other (n INT)")
    with pytest.raises(SkardiError, match="not found"):
        project.rows("SELECT * FROM db.main.t")

    sqlite(path, "CREATE TABLE t (a INT); INSERT INTO t VALUES (1)")
    assert project.rows("SELECT * FROM db.main.t") == [(1,)]
    sqlite(path, "ALTER TABLE t ADD b TEXT DEFAULT 'x'")
    assert project.rows("SELECT * FROM db.main.t") == [(1, "x")]
    path.unlink()
    with pytest.raises(SkardiError, match="No such file"):
        project.rows("SELECT * FROM db.main.t")
    sqlite(path, "CREATE TABLE t (c REAL); INSERT INTO t VALUES (0.5)")
    assert project.rows("SELECT * FROM db.main.t") == [(0.5,)]


def test_a_scan_that_is_cut_short_lets_go_of_the_file(project):
    path = project.database("db", f"CREATE TABLE t AS {counting(200_000)} SELECT i FROM c")

    assert project.rows("SELECT i FROM db.main.t LIMIT 1") == [(1,)]

    with closing(sqlite3.connect(path, timeout=0)) as writer:
        assert writer.execute("BEGIN EXCLUSIVE").fetchall() == []


def test_a_file_that_is_no_database_says_so(project):
    project.file("t.sqlite", "id,name\n" * 100, options={"table": "t"})

    with pytest.raises(SkardiError, match=r"source 't'.*not a database"):
        project.rows("SELECT * FROM t")


def test_an_extension_that_cannot_be_loaded_is_named_and_an_unset_variable_warns(project, caplog):
    project.database("db", "CREATE TABLE t (n INT)", options={"extensions_env": "NEVER_SET"})
    project.database("ext", "CREATE TABLE t (n INT)", options={"extensions": "/absent/vec0"})

    assert project.rows("SELECT * FROM db.main.t") == []
    assert "NEVER_SET is not set" in caplog.text
    with pytest.raises(SkardiError, match="/absent/vec0"):
        project.rows("SELECT * FROM ext.main.t")


def test_a_view_of_plain_columns_is_described_without_running_it(project):
    endless = "WITH RECURSIVE c(i) AS (SELECT 1 UNION ALL SELECT i FROM c) SELECT count(*) FROM c"
    project.database(
        "db",
        f"""CREATE TABLE t (n INT); INSERT INTO t VALUES (1);
        CREATE VIEW v AS SELECT n FROM t WHERE n = ({endless})""",
    )

    assert project.bench.engine.catalog.find(("db", "v")).table.schema.types == [pa.int64()]


@pytest.fixture
def large(project, monkeypatch):
    """A table that a worker would read on two connections, and the ranges that it then reads."""
    monkeypatch.setattr(sqlite_file, "_preferred", ColumnarConnection)
    monkeypatch.setattr(sqlite_source, "cores", lambda: 2)
    rows = "WITH RECURSIVE c (n) AS (SELECT -5 UNION ALL SELECT n + 1 FROM c WHERE n < 150000)"
    path = project.database(
        "db",
        f"PRAGMA journal_mode = WAL; CREATE TABLE t (id INTEGER PRIMARY KEY, s TEXT); {rows} "
        "INSERT INTO t SELECT n, 'the row of ' || n FROM c WHERE n % 1000 <> 7",
    )
    paired, read_in_pairs = [], sqlite_source.read_in_pairs
    monkeypatch.setattr(
        sqlite_source, "read_in_pairs", lambda *given: paired.append(1) or read_in_pairs(*given)
    )
    return path, paired


def test_a_large_table_is_read_on_two_connections_in_its_order(project, large):
    found = project.table("SELECT id, s FROM db.t")["id"].to_pylist()

    assert found == [n for n in range(-5, 150_001) if n < 0 or n % 1000 != 7]
    assert large[1]


@pytest.mark.parametrize("is_by_another_scan", [False, True])
def test_a_commit_after_the_first_connection_began_leaves_it_to_read_all(
    project, large, monkeypatch, is_by_another_scan
):
    _, paired = large
    beside = sqlite_file.SqliteFile.beside

    def with_a_commit(file, begin):
        def begin_and_commit():
            begin()
            with closing(file.connect(writes=True)) as writer:
                writer.change("UPDATE t SET s = 'later'")
            return True

        if is_by_another_scan:
            begin_and_commit()
        return beside(file, begin if is_by_another_scan else begin_and_commit)

    monkeypatch.setattr(sqlite_file.SqliteFile, "beside", with_a_commit)

    assert "later" not in project.table("SELECT s FROM db.t")["s"].to_pylist()
    assert not paired


def two_versions(project):
    """A table that takes several batches, and another file of the same layout."""
    script = "CREATE TABLE t AS {} SELECT i, '{}' AS s FROM c"
    sqlite(other := project.path / "other.db", script.format(counting(60_000), "new"))
    path = project.database("db", script.format(counting(60_000), "old"))
    table = project.bench.engine.catalog.find(("db", "t")).table
    return path, other, table


def test_a_scan_keeps_to_its_file_when_another_takes_the_name(project):
    path, other, table = two_versions(project)
    with closing(ScanScope(Stop())) as scope:
        batches = table.scan(Scan(("s",)), scope)
        first = next(batches)
        other.replace(path)

        assert pa.Table.from_batches([first, *batches])["s"].to_pylist() == ["old"] * 60_000
    assert project.rows("SELECT DISTINCT s FROM db.t") == [("new",)]


def test_a_scan_fails_if_its_file_is_copied_over(project):
    path, other, table = two_versions(project)
    with closing(ScanScope(Stop())) as scope:
        batches = table.scan(Scan(("s",)), scope)
        next(batches)
        subprocess.run(["cp", other, path], check=True)

        with pytest.raises(SkardiError, match="changed while it was being read"):
            list(batches)


def test_a_column_that_is_gone_when_the_scan_begins_is_not_read_as_its_name(project):
    path = project.database("db", "CREATE TABLE t (s TEXT); INSERT INTO t VALUES ('a')")
    table = project.bench.engine.catalog.find(("db", "t")).table
    sqlite(path, "ALTER TABLE t RENAME s TO other")

    with closing(ScanScope(Stop())) as scope, pytest.raises(SkardiError, match="columns of 't'"):
        list(table.scan(Scan(("s",)), scope))


def test_a_symbolic_link_that_is_pointed_at_another_file_is_followed(project):
    for name in ("old", "new"):
        sqlite(project.path / name, f"CREATE TABLE t (s TEXT); INSERT INTO t VALUES ('{name}')")
    link = project.source("t", "sqlite", "now.db", access_mode="read_write", options={"table": "t"})
    link.symlink_to("old")
    project.write("t", pa.table({"s": ["first"]}))
    assert project.rows("SELECT s FROM t") == [("old",), ("first",)]

    with closing(ScanScope(Stop())) as scope:
        held = project.bench.engine.catalog.find(("t",)).table.sharing.hold(scope)
        link.unlink()
        link.symlink_to("new")
        with pytest.raises(SkardiError, match="changed while the run's tasks"):
            held.check()
    project.write("t", pa.table({"s": ["second"]}))

    assert project.rows("SELECT s FROM t") == [("new",), ("second",)]


@pytest.mark.parametrize(
    "select", ["SELECT at COLLATE BINARY AS at FROM t", "SELECT at FROM t UNION SELECT day FROM t"]
)
def test_a_view_over_dates_gives_their_text_in_every_version(project, select):
    project.database(
        "db",
        f"""CREATE TABLE t (at DATETIME, day DATE); CREATE VIEW v AS {select};
        INSERT INTO t VALUES ('2026-01-31 09:00', NULL)""",
    )

    assert project.rows("SELECT at FROM db.v WHERE at IS NOT NULL") == [("2026-01-31 09:00",)]
