"""A description shows a table's key as not nullable."""

from skardi.runtime.descriptions import describe_table
from tests.kit import mongo, redis


def required(project, *reference):
    columns = describe_table(project.bench.engine.catalog, reference, {})["schema"]
    return [column["name"] for column in columns if not column["nullable"]]


def test_sqlite_shows_its_key_and_its_required_columns(project):
    project.database("db", "CREATE TABLE t (id INTEGER PRIMARY KEY, a TEXT NOT NULL, b TEXT)")

    assert required(project, "db", "t") == ["id", "a"]


def test_mongo_and_redis_show_their_keys(project):
    mongo.server().source(project, [{"sku": "a", "n": 1}], "m", options={"primary_key": "sku"})
    redis.server().source(project, "r", columns="v")

    assert (required(project, "m"), required(project, "r")) == (["sku", "_id"], ["id"])


def test_a_database_server_shows_its_key_and_its_required_columns(project, remote):
    remote.run("CREATE TABLE t (id INT PRIMARY KEY, a INT NOT NULL DEFAULT 1, b INT)")

    assert required(project, "db", "t") == ["id", "a"]
