"""No setting of a MySQL server changes an answer, or keeps a write from working."""

import pyarrow as pa
import pytest

from skardi.domain.callers import Caller
from skardi.domain.errors import SkardiError
from skardi.system.stop import Stop
from skardi.wiring import in_this_process
from tests.kit.databases import Mysql8Database, MysqlDatabase
from tests.kit.modes import OVERWRITE, UPSERT, put
from tests.kit.mysql import BOTH, declare_ordinary_login, global_settings

SHARED = {
    "sql_safe_updates": True,
    "sql_select_limit": 1,
    "max_join_size": 1,
    "sql_auto_is_null": True,
    "autocommit": False,
    "completion_type": "RELEASE",
    "max_sort_length": 64,
    "sql_mode": "ANSI,NO_BACKSLASH_ESCAPES,PAD_CHAR_TO_FULL_LENGTH",
}
OWN = {
    MysqlDatabase: {"innodb_force_primary_key": True, "note_verbosity": "all"},
    Mysql8Database: {
        "sql_require_primary_key": True,
        "binlog_format": "STATEMENT",
        "range_optimizer_max_mem_size": 1,
    },
}


@pytest.fixture(params=BOTH)
def db(request, project):
    made = request.param(project)
    declare_ordinary_login(made)  # An administrator is exempt from several settings.
    return made


def test_reads_and_writes_work_under_restrictive_settings(project, db):
    db.run("CREATE TABLE t (k BIGINT AUTO_INCREMENT PRIMARY KEY, v CHAR(200))")
    a, b, c = (f"\\'\"{'x' * 150}{last}" for last in "abc")
    with global_settings(db.server, **SHARED, **OWN[type(db)]):
        put(project.sink(db.table(), **OVERWRITE), pa.table({"k": [1, 2], "v": [c, "old"]}))
        put(project.sink(db.table(), **UPSERT), pa.table({"k": [2, 3], "v": [b, "new"]}))
        project.write("db.t", pa.table({"v": ["gone"]}))
        assert project.call("UPDATE db.t SET v = {v} WHERE v = 'new'", v=a) == [(1,)]
        assert project.call("UPDATE db.t SET k = k + 10 WHERE v <> 'gone'") == [(3,)]
        assert project.call("DELETE FROM db.t WHERE k IS NULL") == [(0,)]
        assert project.call("DELETE FROM db.t WHERE k IN (4, 5, 6, 7, 8)") == [(1,)]
        assert project.rows("SELECT * FROM db.t ORDER BY v LIMIT 9") == [(13, a), (12, b), (11, c)]
    assert db.run("SELECT * FROM t") == [(11, c), (12, b), (13, a)]


@pytest.mark.every_case
def test_an_upsert_works_on_a_table_whose_key_mysql_generated(project):
    db = Mysql8Database(project)
    with global_settings(
        db.server, sql_generate_invisible_primary_key=True, sql_require_primary_key=True
    ):
        db.run("CREATE TABLE t (k BIGINT, v TEXT)")
        db.insert("t", [(1, "a")])

        put(project.sink(db.table(), **UPSERT), pa.table({"k": [1, 2], "v": ["b", "c"]}))
        by_row = project.sink(db.table(), **{**UPSERT, "merge_keys": ("my_row_id",)})
        put(by_row, pa.table({"my_row_id": pa.array([1], pa.uint64()), "v": ["d"]}))

    assert db.run("SELECT * FROM t") == [(1, "d"), (2, "c")]


def test_a_pooled_connection_sees_new_rows_though_init_connect_turns_autocommit_off(project, db):
    db.run("CREATE TABLE t (n INT)")
    project.pipeline("all", "SELECT n FROM db.t")
    with in_this_process(project.load(), may_write=False) as pipelines:

        def count():
            return pipelines.execute("all", {}, Caller(), Stop()).table.num_rows

        with global_settings(db.server, init_connect="SET autocommit = 0"):
            assert count() == 0
        db.insert("t", [(1,)])

        assert count() == 1


def test_an_upsert_meets_a_row_that_changed_while_it_staged(project):
    db = MysqlDatabase(project)
    db.run("CREATE TABLE t (k BIGINT PRIMARY KEY, v TEXT)")
    db.insert("t", [(1, "first")])
    rows = pa.table({"k": [1], "v": ["ours"]})
    with global_settings(db.server, innodb_snapshot_isolation=True):  # MariaDB 11.6's default.
        staged = project.sink(db.table(), **UPSERT).stage(
            "r", rows.schema, rows.to_batches(), Stop()
        )
    db.run("UPDATE t SET v = 'theirs'")

    staged.prepare()
    staged.commit()
    staged.close()

    assert db.run("SELECT v FROM t") == [("ours",)]


def test_a_read_only_replica_is_read_and_a_write_to_it_is_an_outage(project, db):
    db.run("CREATE TABLE t (n BIGINT)")
    db.insert("t", [(1,)])

    with global_settings(db.server, read_only=True):
        assert project.rows("SELECT n FROM db.t") == [(1,)]
        with pytest.raises(SkardiError, match=r"read.only") as refusal:
            project.call("INSERT INTO db.t VALUES (2)")

    assert refusal.value.error_type == "data_source_error"


def test_a_view_is_not_cut_short_by_a_limit_of_the_server(project, db):
    db.run("CREATE TABLE t (s TEXT, times INT)")
    db.insert("t", [("x" * 1000, 2000)] * 3)
    db.run("CREATE VIEW joined AS SELECT group_concat(s SEPARATOR '') AS s FROM t")
    db.run("CREATE VIEW repeated AS SELECT repeat(s, times) AS s FROM t")

    with global_settings(db.server, group_concat_max_len=1024, max_allowed_packet=2**20):
        assert project.rows("SELECT length(s) FROM db.joined") == [(3000,)]
        with pytest.raises(SkardiError, match=r"max_allowed_packet.*incomplete"):
            project.rows("SELECT s FROM db.repeated WHERE random() < 2 LIMIT 1")


def test_a_recursion_that_mariadb_gives_up_on_is_an_error(project):
    db = MysqlDatabase(project)
    numbers = "SELECT 1 AS n UNION ALL SELECT n + 1 FROM r WHERE n < 2000"
    db.run(f"CREATE VIEW v AS WITH RECURSIVE r AS ({numbers}) SELECT n FROM r")

    with pytest.raises(SkardiError, match=r"max_recursive_iterations.*raise that limit"):
        project.rows("SELECT count(*) FROM db.v")

    with global_settings(db.server, max_recursive_iterations=2000):
        db.declare()
        assert project.rows("SELECT count(*) FROM db.v") == [(2000,)]


@pytest.mark.parametrize("kind", BOTH)
def test_a_trailing_space_in_a_name_reaches_no_hidden_table(project, kind):
    db = kind(project)
    project.source("all", "mysql", connection_string=db.server.url(""), hierarchy_level="catalog")

    for name in ('"all"."mysql ".user', 'db."_skardi_receipts "'):
        with pytest.raises(SkardiError, match="not found"):
            project.rows(f"SELECT 1 FROM {name}")
