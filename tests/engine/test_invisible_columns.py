"""A column that MySQL hides is left out of `*`, and can still be named."""

import lance
import pytest

from skardi.domain.callers import Caller
from skardi.domain.errors import SkardiError
from skardi.system.stop import Stop
from skardi.wiring import in_this_process
from tests.kit.databases import Mysql8Database, MysqlDatabase


@pytest.fixture
def db(project):
    made = MysqlDatabase(project)
    for table in ("t", "u"):
        made.run(
            f"CREATE TABLE {table} (hid INT AUTO_INCREMENT PRIMARY KEY INVISIBLE, a INT, b INT)"
        )
        made.run(f"INSERT INTO {table} VALUES (10, 20)")
    return made


def test_a_star_leaves_an_invisible_column_out_and_a_name_finds_it(project, db):
    for sql, row in {
        "SELECT * FROM db.t": (10, 20),
        "SELECT hid FROM db.t": (1,),
        "SELECT *, hid FROM DB.T WHERE a = {a}": (10, 20, 1),
        "SELECT * FROM db.t WHERE hid = 1 AND a = {a} ORDER BY hid": (10, 20),
        "SELECT * EXCEPT (hid) FROM db.t": (10, 20),
        "SELECT * EXCEPT (a) FROM db.t": (20,),
        "SELECT * EXCLUDE a FROM db.t": (20,),
        "SELECT * REPLACE (a * 2 AS a) FROM db.t": (20, 20),
        "SELECT 'é🦀', count(*) FROM (SELECT DISTINCT * FROM db.t UNION SELECT 10, 20)": ("é🦀", 1),
        "WITH t AS (SELECT *, hid FROM db.t) SELECT * FROM t": (10, 20, 1),
        "SELECT x.*, u.hid FROM db.t x JOIN db.u ON x.hid = u.hid": (10, 20, 1),
        "SELECT * FROM db.t JOIN db.u USING (a, b)": (10, 20),
        "SELECT * FROM db.t NATURAL JOIN db.u": (10, 20),
    }.items():
        given = {"a": 10} if "{a}" in sql else {}
        assert project.rows(sql, **given) == [row], sql


def test_a_query_that_could_mean_either_column_is_refused(project, db):
    with pytest.raises(SkardiError, match=r"NATURAL JOIN.*'hid'.*USING"):
        project.rows("SELECT max(t.hid) FROM db.t NATURAL JOIN db.u")
    with pytest.raises(SkardiError, match=r"column 'hid'.*a\.\*, b\.\*"):
        project.rows("SELECT * FROM db.t, (SELECT 5 AS hid) s")

    assert project.rows("SELECT a.*, s.* FROM db.t a, (SELECT 5 AS hid) s") == [(10, 20, 5)]


def test_a_served_pipeline_follows_a_column_that_turns_visible(project, db):
    project.pipeline("all", "SELECT * FROM db.t")
    with in_this_process(project.load(), may_write=False) as pipelines:

        def columns():
            return pipelines.execute("all", {}, Caller(), Stop()).table.column_names

        assert columns() == ["a", "b"]
        db.run("ALTER TABLE t MODIFY hid INT AUTO_INCREMENT")
        assert columns() == ["hid", "a", "b"]


@pytest.mark.every_case
def test_a_generated_key_is_not_copied_and_still_finds_the_rows_to_update(project):
    db, lake = Mysql8Database(project), project.lake()
    db.run("SET GLOBAL sql_generate_invisible_primary_key = on")
    try:
        db.run("CREATE TABLE t (a INT)")
    finally:
        db.run("SET GLOBAL sql_generate_invisible_primary_key = off")
    db.insert("t", [(1,), (1,)])
    project.job("copy", "SELECT * FROM db.t")

    assert project.call("UPDATE db.t SET a = a + 1") == [(2,)]
    project.run_here("copy")

    assert lance.dataset(lake).to_table().to_pydict() == {"a": [2, 2]}
