import struct
from contextlib import closing
from datetime import UTC, date, datetime, timedelta

import pyarrow as pa
import pytest

from skardi.domain.errors import SkardiError
from tests.kit.databases import Mysql8Database
from tests.kit.mysql import BOTH, global_settings
from tests.kit.proxy import Proxy, cut
from tests.kit.waiting import until


@pytest.fixture(params=BOTH)
def db(request, project):
    return request.param(project)


@pytest.fixture(params=["LOAD DATA", "INSERT"])
def either_path(request, db):
    with global_settings(db.server, local_infile=request.param == "LOAD DATA"):
        yield


def test_an_instant_is_that_instant_and_a_default_keeps_the_servers_zone(project, db, either_path):
    db.run("CREATE TABLE t (at TIMESTAMP NULL)")
    db.run("CREATE TABLE u (n BIGINT, made DATETIME DEFAULT now())")
    instant = datetime(2026, 1, 1, tzinfo=UTC)

    project.write("db.t", pa.table({"at": [instant]}))
    project.write("db.u", pa.table({"n": [1]}))

    assert db.run("SELECT UNIX_TIMESTAMP(at) FROM t") == [(1767225600,)]
    assert db.run("SELECT abs(timestampdiff(MINUTE, made, now())) FROM u") == [(0,)]
    assert project.rows("SELECT at FROM db.t WHERE at = {at}", at="2026-01-01T05:00:00+05:00") == [
        (instant,)
    ]
    assert project.call("DELETE FROM db.t WHERE at = {at}", at="2026-01-01T00:00:00Z") == [(1,)]


def test_a_zero_date_is_null_with_a_warning_on_every_path(project, db, caplog):
    db.run("CREATE TABLE t (id INT PRIMARY KEY, d DATE NOT NULL)")
    db.insert("t", [(1, "0000-00-00"), (2, "2024-07-00"), (3, "2024-07-01")])

    assert project.rows("SELECT d FROM db.t ORDER BY d, id") == [
        (date(2024, 7, 1),),
        (None,),
        (None,),
    ]
    assert caplog.text.count("is no date") == 1
    assert project.rows("SELECT id FROM db.t WHERE d < '2030-01-01'") == [(3,)]
    assert project.call("DELETE FROM db.t WHERE d IS NULL") == [(2,)]


@pytest.mark.parametrize(
    ("declared", "literal", "value"),
    [
        ("BIGINT UNSIGNED", "18446744073709551614", 18446744073709551614),
        ("TIME", "'49:15:00'", timedelta(seconds=177_300)),
        ("TIME(1)", "'-00:30:00.5'", timedelta(seconds=-1800.5)),
        ("FLOAT", "16777215", 16777215.0),
        ("INT(5) ZEROFILL", "7", 7),
        ("BIT(9)", "b'100000001'", 257),
        ("YEAR", "2026", 2026),
        ("SET('a', 'b')", "'a,b'", "a,b"),
        ("TEXT CHARACTER SET latin1", "'é'", "é"),
        ("POINT", "POINT(1, 2)", "POINT(1 2)"),
        ("INET6", "'::1'", "::1"),
    ],
)
def test_a_value_is_read_exactly(project, db, declared, literal, value):
    if declared == "INET6" and isinstance(db, Mysql8Database):
        declared = "VARCHAR(9)"  # Only MariaDB has that type.
    db.run(f"CREATE TABLE t (v {declared})")
    db.run(f"INSERT INTO t VALUES ({literal}), (NULL)")

    assert project.rows("SELECT v FROM db.t") == [(value,), (None,)]


def test_cells_of_every_length_are_read_whole(project, db):
    lengths = [0, 250, 251, 2**16 - 1, 2**16, 2**24 - 7, 3, 2**24 - 5, 2**24, 2**25 + 9, 1]
    db.run("CREATE TABLE t (id INT PRIMARY KEY, v LONGTEXT, z TINYINT)")
    for key, length in enumerate(lengths):
        db.run(f"INSERT INTO t VALUES ({key}, repeat('x', {length}), 7)")

    found = project.rows("SELECT length(v), ltrim(v, 'x'), z FROM db.t ORDER BY id")

    assert found == [(length, "", 7) for length in lengths]


def test_a_tinyint_that_is_no_boolean_names_the_option(project, db):
    db.run("CREATE TABLE t (v TINYINT(1))")
    db.insert("t", [(1,), (2,)])
    with pytest.raises(SkardiError, match=r"'2'.*`tinyint1_is_boolean"):
        project.rows("SELECT v FROM db.t")
    for sql in ("SELECT 1 FROM db.t WHERE v", "DELETE FROM db.t WHERE v <> true"):
        with pytest.raises(SkardiError, match="'2'"):
            project.call(sql)

    db.declare(tinyint1_is_boolean=False)

    assert project.rows("SELECT v FROM db.t") == [(1,), (2,)]


@pytest.mark.parametrize(("test", "count"), [("s = 'kit'", 1), ("s <> 'kit'", 2)])
def test_a_collation_changes_no_select_update_or_delete(project, db, test, count):
    db.run("CREATE TABLE t (s VARCHAR(9) COLLATE utf8mb4_general_ci, n INT)")
    db.insert("t", [("kit", 0), ("KIT", 0), ("kit ", 0)])

    assert len(project.rows(f"SELECT s FROM db.t WHERE {test}")) == count
    assert project.call(f"UPDATE db.t SET n = 1 WHERE {test}") == [(count,)]
    assert project.call(f"DELETE FROM db.t WHERE {test}") == [(count,)]
    assert db.run("SELECT sum(n), count(*) FROM t") == [(0, 3 - count)]


@pytest.mark.parametrize(
    ("declared", "good", "bad", "problem"),
    [
        ("VARCHAR(3)", "abc", "abcd", "column 'v': 'abcd'"),
        ("TINYTEXT", "abc", "x" * 256, "column 'v'"),
        ("TEXT CHARACTER SET latin1", "é", "🦀", "`v`|'v'"),
        ("CHAR(3)", "a", "a ", "trailing space"),
        ("ENUM('a', 'b')", "a", "2", "is none of"),
        ("ENUM('a', '🦀', 'x\\ny')", "🦀", "2", "is none of"),
        ("ENUM('a', 'why?', 'x\\ny')", "x\ny", "A", "is none of"),
        ("SET('a', 'why?')", "a,why?", "why?,a", "in order"),
        ("TINYTEXT", "abc", "x" * 255 + " ", "column 'v'"),
        ("YEAR", pa.scalar(2026, pa.int16()), pa.scalar(2156, pa.int16()), "`v`|'v'"),
        ("BIT(3)", 7, 8, "`v`|'v'"),
        ("MEDIUMINT", pa.scalar(1, pa.int32()), pa.scalar(2**23, pa.int32()), "`v`|'v'"),
        ("DOUBLE UNSIGNED", 1.0, -1.0, "`v`|'v'"),
        ("DOUBLE(4, 2)", 1.0, 100.0, "`v`|'v'"),
        (
            "TIMESTAMP NULL",
            datetime(2026, 1, 1, tzinfo=UTC),
            datetime(1970, 1, 1, tzinfo=UTC),
            "`v`|'v'",
        ),
        ("SET('a', 'b')", "a,b", "b,a", "in order"),
        ("BINARY(2)", b"ab", b"a", "not as long"),
        ("DOUBLE", 1.0, float("nan"), "nan"),
        ("DOUBLE(9, 2)", 0.1, 0.125, "rounded"),
        ("DATETIME", datetime(2026, 1, 1), datetime(2026, 1, 1, microsecond=9), "finer than"),
        (
            "TIMESTAMP NULL",
            datetime(2026, 1, 1, tzinfo=UTC),
            datetime(2200, 1, 1, tzinfo=UTC),
            "`v`|'v'",
        ),
        ("TIMESTAMP NOT NULL", datetime(2026, 1, 1, tzinfo=UTC), None, "cannot be NULL"),
        ("TIME", timedelta(0), timedelta(hours=900), "`v`|'v'"),
        ("BIGINT UNSIGNED", 1, -1, "column 'v': -1"),
    ],
)
def test_a_bad_value_in_the_last_row_fails_them_all(
    project, db, either_path, declared, good, bad, problem
):
    db.run(f"CREATE TABLE t (v {declared})")

    with pytest.raises(SkardiError, match=problem):
        project.write("db.t", pa.table({"v": [good] * 2000 + [bad]}))

    assert db.run("SELECT count(*) FROM t") == [(0,)]


@pytest.mark.parametrize(
    ("values", "error_type"),
    [
        (pa.array([*range(2000), 0]), "constraint_violation"),
        (pa.array([2**64 - 2], pa.uint64()), "inexact_value"),
    ],
)
def test_a_duplicate_key_or_too_large_a_number_fails_them_all(
    project, db, either_path, values, error_type
):
    db.run("CREATE TABLE t (v BIGINT PRIMARY KEY)")

    with pytest.raises(SkardiError) as refusal:
        project.write("db.t", pa.table({"v": values}))

    assert (refusal.value.error_type, db.run("SELECT count(*) FROM t")) == (error_type, [(0,)])


def test_each_path_is_really_taken_and_a_key_of_zero_stays_zero(project, db, either_path):
    db.run("CREATE TABLE t (id BIGINT AUTO_INCREMENT PRIMARY KEY, pad TEXT)")
    [(loads,)] = db.run("SELECT @@local_infile")
    inserts = "SHOW GLOBAL STATUS LIKE 'Com_insert'"
    before = int(db.run(inserts)[0][1])

    project.write("db.t", pa.table({"id": range(5000), "pad": ["x" * 200] * 5000}))

    assert db.run("SELECT min(id), count(*) FROM t") == [(0, 5000)]
    assert int(db.run(inserts)[0][1]) - before in (
        [1] if loads else range(3, 10)
    )  # One is the receipt.


def test_a_table_without_transactions_is_refused_at_submit_before_the_plan(project, db):
    db.run("CREATE TABLE t (n BIGINT) ENGINE = MyISAM")
    project.job("into", "SELECT nonsense", "db.t")

    with pytest.raises(SkardiError, match="MyISAM") as refusal:
        project.run_here("into")

    assert refusal.value.error_type == "non_transactional_destination"


@pytest.mark.parametrize("kind", BOTH)
def test_receipts_init_creates_a_table_that_writes_then_use(project, kind):
    db = kind(project, has_receipts=False)
    db.run("CREATE TABLE t (n BIGINT)")

    assert project.cli("receipts", "init", "db").returncode == 0

    project.write("db.t", pa.table({"n": [1]}))
    assert db.run("SELECT destination, rows_written FROM _skardi_receipts") == [("db.t", 1)]


@pytest.mark.parametrize("trigger", [b"LOAD DATA", b"BEGIN"])
def test_a_server_that_asks_for_a_file_does_not_get_it(project, db, trigger):
    db.run("CREATE TABLE t (n BIGINT)")
    (private := project.path / "private").write_text("top secret")
    received = []

    def ask_for_it(client, server, message):
        request = b"\xfb" + bytes(private)
        client.sendall(struct.pack("<I", len(request) + (1 << 24)) + request)
        received.append(client.recv(65536))
        cut(client, server)

    with closing(Proxy(db.server.port)) as proxy:
        db.declare(port=proxy.port, ssl_mode="disabled")
        proxy.at(trigger, ask_for_it)
        with pytest.raises(SkardiError):
            project.write("db.t", pa.table({"n": [12345]}))
        until(lambda: received)

    assert b"secret" not in received[0]
    assert (b"12345" in received[0]) == (trigger == b"LOAD DATA")


def test_a_key_that_the_login_sees_only_part_of_changes_no_other_row(project, db):
    user = f"u{db.database}"
    db.run("CREATE TABLE t (tenant INT, id INT, v BIGINT, PRIMARY KEY (tenant, id))")
    db.insert("t", [(1, 1, 10), (2, 1, 20)])
    db.run(f"CREATE USER {user} IDENTIFIED BY 'x'")
    db.run(f"GRANT SELECT (id, v), UPDATE (v) ON t TO {user}")
    url = f"mysql://{user}:x@127.0.0.1:{db.server.port}/{db.database}?charset=utf8mb4"
    project.source(
        "t", "mysql", connection_string=url, access_mode="read_write", options={"table": "t"}
    )

    with pytest.raises(SkardiError, match="not the whole key"):
        project.call("UPDATE t SET v = v + 1 WHERE v = 10")

    assert db.run("SELECT v FROM t") == [(10,), (20,)]


def test_a_scan_sees_no_uncommitted_row_whatever_the_servers_default(project, db, request):
    db.run("CREATE TABLE t (n INT)")
    db.run("SET GLOBAL TRANSACTION ISOLATION LEVEL READ UNCOMMITTED")
    request.addfinalizer(lambda: db.run("SET GLOBAL TRANSACTION ISOLATION LEVEL REPEATABLE READ"))

    with closing(db.server.connect(db.database)) as rival:
        rival.begin()
        rival.query("INSERT INTO t VALUES (1)")
        assert project.rows("SELECT n FROM db.t") == []
