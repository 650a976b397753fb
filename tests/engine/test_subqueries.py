"""IN, ANY and ALL over a subquery treat NULLs and empty subqueries as standard SQL does."""

import pytest

from skardi.domain.errors import SkardiError
from tests.kit.project import sqlite

# Group 1 of `b` has a NULL, group 2 has none, and group 3 is empty.
TABLES = """
CREATE TABLE a (id INTEGER PRIMARY KEY, x INTEGER, g INTEGER);
INSERT INTO a (x, g) VALUES (1, 1), (2, 1), (NULL, 1), (1, 2), (2, 2), (NULL, 2), (1, 3), (NULL, 3);
CREATE TABLE b (y INTEGER, g INTEGER);
INSERT INTO b VALUES (1, 1), (NULL, 1), (1, 2);
"""
SUBQUERIES = [
    "SELECT y FROM b",
    "SELECT y FROM b WHERE g = 2",
    "SELECT y FROM b WHERE g = 3",
    "SELECT x FROM a WHERE id = 1",
    "SELECT y + 1 FROM b WHERE g = 2 UNION SELECT 5 ORDER BY 1 LIMIT 1",
    "SELECT y FROM b WHERE b.g = a.g",
    "SELECT DISTINCT y * 2 AS z FROM b WHERE b.g >= a.g",
    "SELECT y FROM b WHERE b.g = a.g GROUP BY y",
    "SELECT max(y) FROM b WHERE b.g = a.g",
    "SELECT count(*) + 1 FROM b WHERE b.g = a.g",
]
CONDITIONS = [
    "x NOT IN ({})",
    "x NOT IN ({}) OR id = 3",
    "NOT (x IN ({}) AND id > 1)",
    "(x IN ({})) IS NULL",
    "2 NOT IN ({})",
    "x + 0 NOT IN ({})",
    "CASE WHEN x NOT IN ({}) THEN 1 ELSE 0 END = 1",
    "x <> ALL ({})",
    "x <> ALL ({}) OR id = 3",
    "NOT (x = ANY ({}))",
]


@pytest.fixture
def database(project):
    return project.database("db", TABLES)


def in_skardi(sql):
    return sql.replace("FROM a", "FROM db.a").replace("FROM b", "FROM db.b")


@pytest.mark.parametrize("subquery", SUBQUERIES)
def test_a_negated_in_gives_the_rows_that_sqlite_gives(project, database, subquery):
    found, expected = {}, {}
    for condition in CONDITIONS:
        sql = f"SELECT id FROM a WHERE {condition.format(subquery)} ORDER BY id"
        found[condition] = project.rows(in_skardi(sql))
        plain = sql.replace("<> ALL", "NOT IN").replace("= ANY", "IN")
        expected[condition] = sqlite(database, query=plain)

    assert found == expected


def test_all_compares_a_row_with_the_other_rows_of_its_own_table(project, database):
    assert project.rows("SELECT id FROM db.a WHERE id >= ALL (SELECT id FROM db.a)") == [(8,)]


def test_having_minds_a_null_in_the_subquery(project, database):
    sql = "SELECT g FROM db.a GROUP BY g HAVING max(x) NOT IN (SELECT y FROM db.b) OR g = 3"

    assert project.rows(sql) == [(3,)]


def test_a_delete_keeps_the_rows_for_which_not_in_is_unknown(project, database):
    assert project.call("DELETE FROM db.a WHERE x NOT IN (SELECT y FROM db.b) OR id = 1") == [(1,)]
    assert sqlite(database, query="SELECT min(id), count(*) FROM a") == [(2, 7)]


def test_a_form_that_cannot_be_made_right_is_refused(project, database):
    rows = "SELECT y AS z FROM db.b WHERE b.g = a.g GROUP BY 1 HAVING count(*) > 0"

    with pytest.raises(SkardiError, match="write it with EXISTS"):
        project.rows(f"SELECT id FROM db.a WHERE x NOT IN ({rows}) OR id = 1")
