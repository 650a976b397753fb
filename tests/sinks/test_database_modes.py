"""Upserts and overwrites among a database's own keys, collations, triggers and locks."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pytest

from skardi.databases.sqlite import drivers
from skardi.databases.sqlite import file as sqlite_file
from skardi.domain.errors import SkardiError
from skardi.system.stop import Stop
from tests.kit.databases import DATABASES, MysqlDatabase, PostgresDatabase, SqliteDatabase
from tests.kit.matrix import cases_of
from tests.kit.modes import OVERWRITE, UPSERT, put
from tests.kit.waiting import until


@pytest.fixture(params=cases_of([*DATABASES, "columnar sqlite"]))
def db(request, project, monkeypatch):
    if request.param not in DATABASES:
        monkeypatch.setattr(sqlite_file, "_preferred", drivers.ColumnarConnection)
    return DATABASES.get(request.param, SqliteDatabase)(project)


def write(project, db, mode, **columns):
    return put(project.sink(db.table(), **mode), pa.table(columns))


def refused(project, db, mode, **columns):
    before = contents(db)
    with pytest.raises(SkardiError) as refusal:
        write(project, db, mode, **columns)
    assert contents(db) == before
    return refusal.value


def contents(db):
    return db.run("SELECT * FROM t ORDER BY 1")


def test_columns_that_the_query_lacks_are_kept_or_take_their_default(project, db):
    db.run("CREATE TABLE t (k BIGINT PRIMARY KEY, v TEXT, note VARCHAR(9) DEFAULT 'fresh')")
    db.insert("t", [(1, "a", "kept"), (2, "b", "kept")])

    assert write(project, db, UPSERT, v=[None, "c"], k=[2, 3]) == 2
    assert write(project, db, UPSERT, k=[1, 4]) == 2

    assert contents(db) == [
        (1, "a", "kept"),
        (2, None, "kept"),
        (3, "c", "fresh"),
        (4, None, "fresh"),
    ]


@pytest.mark.parametrize("key", [2, 3])
def test_a_clash_on_another_unique_key_is_an_error(project, db, key):
    replaces = "ON CONFLICT REPLACE" * isinstance(db, SqliteDatabase)
    db.run(f"CREATE TABLE t (k BIGINT PRIMARY KEY, mail VARCHAR(9) UNIQUE {replaces}, v TEXT)")
    db.insert("t", [(1, "a", "first"), (2, "b", "second")])

    error = refused(project, db, UPSERT, k=[key], mail=["a"], v=["wrong"])

    assert error.error_type == "constraint_violation"


@pytest.mark.parametrize("unique", ["", "UNIQUE"])
def test_keys_are_compared_by_the_columns_collation(project, db, unique):
    db.run(f"CREATE TABLE t (k {db.VARIETY['folded'][1]} {unique}, v BIGINT)")
    db.insert("t", [("kit", 1)])

    for twice in (["Kit", "KIT"], ["new", "NEW"]):
        error = refused(project, db, UPSERT, k=twice, v=[2, 3])
        assert error.error_type == "constraint_violation"
        assert "column 'k'" in str(error) or "t.k" in str(error)
    write(project, db, UPSERT, k=["KIT"], v=[4])

    assert contents(db) == [("KIT", 4)]


def test_long_keys_that_differ_only_at_the_end_are_two_keys(project, db):
    db.run("CREATE TABLE t (k TEXT, v BIGINT)")
    a, b = "x" * 5000 + "a", "x" * 5000 + "b"

    write(project, db, UPSERT, k=[a, b], v=[1, 2])
    write(project, db, UPSERT, k=[b], v=[3])

    assert sorted(contents(db)) == [(a, 1), (b, 3)]
    assert refused(project, db, UPSERT, k=[a, b, a], v=[4, 5, 6]).details == {"column": "k"}


def test_a_null_key_gets_no_automatic_number(project, db):
    automatic = {
        SqliteDatabase: "INTEGER",
        PostgresDatabase: "BIGINT GENERATED ALWAYS AS IDENTITY",
        MysqlDatabase: "BIGINT AUTO_INCREMENT",
    }
    [declared] = [text for kind, text in automatic.items() if isinstance(db, kind)]
    db.run(f"CREATE TABLE t (k {declared} PRIMARY KEY, v TEXT)")

    assert refused(project, db, UPSERT, k=[5, None], v=["a", "b"]).details == {"column": "k"}
    write(project, db, UPSERT, k=[0, 5], v=["a", "b"])
    write(project, db, UPSERT, k=[5], v=["c"])

    assert contents(db) == [(0, "a"), (5, "c")]


def test_a_bad_last_row_brings_back_what_an_overwrite_deleted(project, db):
    db.run("CREATE TABLE t (k BIGINT PRIMARY KEY)")
    db.insert("t", [(1,)])

    assert refused(project, db, OVERWRITE, k=[2, 3, 2]).error_type == "constraint_violation"
    assert write(project, db, OVERWRITE, k=[1, 2]) == 2


def test_an_overwrite_that_would_cascade_is_refused(project, db):
    db.run(
        "CREATE TABLE t (k BIGINT PRIMARY KEY, up BIGINT, FOREIGN KEY (up) REFERENCES t (k) ON DELETE CASCADE)"
    )
    sink, rows = project.sink(db.table(), **OVERWRITE), pa.table({"k": [1]})
    put(sink, rows)
    db.run("CREATE TABLE child (k BIGINT, FOREIGN KEY (k) REFERENCES t (k) ON DELETE CASCADE)")
    db.insert("child", [(1,)])

    with pytest.raises(SkardiError, match=r"ON DELETE.*child"):
        sink.check(rows.schema)
    staged = sink.stage("run", rows.schema, rows.to_batches(), Stop())
    with closing(staged), pytest.raises(SkardiError, match=r"ON DELETE.*child"):
        staged.prepare()

    assert db.run("SELECT * FROM child") == [(1,)]


@pytest.mark.parametrize("db", ["sqlite", "columnar sqlite", "postgres"], indirect=True)
@pytest.mark.parametrize(
    ("verb", "mode"), [("INSERT", UPSERT), ("UPDATE", UPSERT), ("DELETE", OVERWRITE)]
)
def test_a_trigger_that_skips_a_row_fails_the_run(project, db, verb, mode):
    db.run("CREATE TABLE t (k BIGINT, v TEXT)")
    db.insert("t", [(1, "a")])
    action = "BEGIN SELECT RAISE(IGNORE); END"
    if isinstance(db, PostgresDatabase):
        db.run("CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END'")
        action = "EXECUTE FUNCTION f()"
    db.run(f"CREATE TRIGGER skip BEFORE {verb} ON t FOR EACH ROW {action}")

    assert "a trigger" in str(refused(project, db, mode, k=[1, 2], v=["b", "c"]))


@pytest.mark.parametrize("db", ["sqlite", "postgres"], indirect=True)
def test_an_updated_row_may_refer_to_a_new_one(project, db):
    db.run("CREATE TABLE t (k BIGINT PRIMARY KEY, up BIGINT REFERENCES t (k))")
    db.insert("t", [(1, None)])

    write(project, db, UPSERT, k=[1, 2], up=[2, 1])

    assert contents(db) == [(1, 2), (2, 1)]


def test_names_need_no_care(project, db):
    mark = "`" if isinstance(db, MysqlDatabase) else '"'
    db.run(f"CREATE TABLE {mark}S 1%{mark} ({mark}K %s{mark} TEXT, {mark}order{mark} BIGINT)")
    rows = pa.table({"K %s": ["a"], "order": [1]})

    for mode in (OVERWRITE, {**UPSERT, "merge_keys": ("K %s",)}):
        put(project.sink(db.table("S 1%"), **mode), rows)

    assert db.run(f"SELECT * FROM {mark}S 1%{mark}") == [("a", 1)]


def test_an_upsert_stores_what_an_append_would(project, remote):
    declared = ", ".join(f"{name} {kind}" for name, (_, kind) in remote.VARIETY.items())
    instant = datetime(2026, 11, 1, 5, 30, 0, 123456, tzinfo=UTC)
    values = {
        "s": ["a\\\t'🦀"],
        "i": [2**63 - 1],
        "f": [0.1 + 0.2],
        "single": pa.array([1 / 3], pa.float32()),
        "m": [Decimal("12.345")],
        "b": [True],
        "d": [date(1000, 1, 1)],
        "naive": [instant.replace(tzinfo=None)],
        "zoned": [instant],
    }
    remote.run(f"CREATE TABLE t (k BIGINT, {declared})")
    remote.run("INSERT INTO t (k) VALUES (2)")

    write(project, remote, {}, k=[1], **values)
    write(project, remote, UPSERT, k=[2], **values)
    write(project, remote, UPSERT, k=[3], **values)

    appended, updated, inserted = project.rows(f"SELECT * EXCEPT (k) FROM {remote.table()}")
    assert appended == updated == inserted
    error = refused(project, remote, UPSERT, k=[2], padded=["far too long"])
    assert "padded" in str(error)


def test_an_older_snapshot_keeps_its_rows_through_an_overwrite(project, remote):
    remote.run("CREATE TABLE t (k BIGINT)")
    remote.run("CREATE TABLE other (k BIGINT)")
    remote.insert("t", [(1,)])
    with closing(remote.server.connect(remote.database)) as reader, reader.cursor() as cursor:
        begin = "ISOLATION LEVEL REPEATABLE READ" * isinstance(remote, PostgresDatabase)
        cursor.execute(f"BEGIN {begin}")
        cursor.execute("SELECT * FROM other")

        write(project, remote, OVERWRITE, k=[2])

        cursor.execute("SELECT * FROM t")
        assert list(cursor.fetchall()) == [(1,)]


@pytest.mark.parametrize("mode", [UPSERT, OVERWRITE])
def test_a_key_that_another_program_is_inserting_ends_up_there_once(project, remote, mode):
    remote.run("CREATE TABLE t (k BIGINT, v TEXT)")
    waiting = (
        "SELECT 1 FROM pg_locks WHERE NOT granted"
        if isinstance(remote, PostgresDatabase)
        else "SHOW GLOBAL STATUS WHERE variable_name = 'Innodb_row_lock_current_waits' AND value > 0"
    )
    with ThreadPoolExecutor() as threads, closing(remote.server.connect(remote.database)) as other:
        with other.cursor() as cursor:
            cursor.execute("BEGIN")
            cursor.execute("INSERT INTO t VALUES (1, 'theirs')")
            ours = threads.submit(write, project, remote, mode, k=[1], v=["ours"])
            until(lambda: remote.run(waiting), 20)
            cursor.execute("COMMIT")
        ours.result()

    assert contents(remote) == [(1, "ours")]


def test_a_run_that_waits_for_its_turn_can_be_stopped(project, remote):
    remote.run("CREATE TABLE t (k BIGINT)")
    sink, rows, stop = project.sink(remote.table(), **UPSERT), pa.table({"k": [1]}), Stop()
    second = sink.stage("second", rows.schema, rows.to_batches(), stop)

    def wait_in_vain():
        with closing(second), ThreadPoolExecutor() as threads:
            waiting = threads.submit(second.prepare)
            until(lambda: any("LOCK" in (sql or "") for (sql,) in remote.busy()), 20)
            stop.request()
            assert isinstance(waiting.exception(20), SkardiError)

    put(sink, rows, when_prepared=wait_in_vain)

    assert contents(remote) == [(1,)]


def test_an_overwrite_is_refused_where_row_security_hides_rows(project):
    db = PostgresDatabase(project)
    db.run(
        f"CREATE ROLE {db.database}; CREATE TABLE t (k BIGINT); INSERT INTO t VALUES (1), (2);"
        f"GRANT ALL ON t TO {db.database}; ALTER TABLE t ENABLE ROW LEVEL SECURITY;"
        f"CREATE POLICY some_rows ON t USING (k > 1); ALTER DATABASE {db.database} SET role = {db.database}"
    )

    assert "row security" in str(refused(project, db, OVERWRITE, k=[3]))
