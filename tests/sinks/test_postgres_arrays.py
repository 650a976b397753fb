"""The items of an array reach a Postgres column as exactly as a single value does."""

from decimal import Decimal

import pytest

from skardi.domain.errors import SkardiError
from tests.kit.databases import PostgresDatabase


@pytest.mark.parametrize("declared", ["numeric(5, 2)[]", "prices"])
def test_an_item_that_would_be_rounded_is_an_error(project, declared):
    db = PostgresDatabase(project)
    db.run(f"CREATE DOMAIN prices AS numeric(5, 2)[]; CREATE TABLE t (v {declared})")

    project.call("INSERT INTO db.t VALUES {rows}", rows=[[[0.1, None]], [None]])
    for values, given in (("({v})", {"v": [1.005]}), ("([1.005])", {})):
        with pytest.raises(SkardiError, match=r"'v'.*1\.005"):
            project.call(f"INSERT INTO db.t VALUES {values}", **given)

    assert db.run("SELECT v FROM t") == [([Decimal("0.10"), None],), (None,)]
