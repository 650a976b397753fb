"""Pipelines' writes to the stores that hold no transaction open."""

import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import datetime

import pytest
from bson import Decimal128, ObjectId

import skardi
from skardi.domain.errors import SkardiError
from skardi.sinks.deferred import Deferred
from tests.kit import audit, mongo, redis
from tests.kit.proxy import Proxy, cut

ROWS = [("a", "1"), ("b", "2"), ("c", None)]


class MongoTable:
    def __init__(self, project, is_replica_set=False):
        self.server = mongo.server(is_replica_set)
        keys = {"schema": {"id": "text", "v": "text"}}
        documents = [{"id": key, "v": value} for key, value in ROWS]
        self.collection = self.server.source(
            project, documents, keys=keys, options={"primary_key": "id"}
        )

    def rows(self):
        return sorted((each["id"], each.get("v")) for each in self.collection.find())

    def set(self, key, value):
        self.collection.update_one({"id": key}, {"$set": {"v": value}})


class RedisTable:
    def __init__(self, project, url=None):
        self.client = redis.server().client
        self.prefix = redis.server().source(project, url=url, columns="v")
        for key, value in ROWS:
            self.client.hset(self.prefix + key, *(("v", value) if value else ("id", key)))

    def rows(self):
        found = {
            k.decode(): self.client.hget(k, "v")
            for k in self.client.scan_iter(f"{self.prefix}*", 1000)
        }
        return sorted(
            (k.removeprefix(self.prefix), v if v is None else v.decode()) for k, v in found.items()
        )

    def set(self, key, value):
        self.client.hset(self.prefix + key, "v", value)


@pytest.fixture(
    params=["mongo", pytest.param("mongo_replica_set", marks=pytest.mark.every_case), "redis"]
)
def table(request, project):
    if request.param == "redis":
        return RedisTable(project)
    return MongoTable(project, request.param != "mongo")


@pytest.fixture
def before_commit(monkeypatch):
    def arrange(action):
        prepare = Deferred.prepare
        monkeypatch.setattr(Deferred, "prepare", lambda staged: (action(), prepare(staged))[1])

    return arrange


def failure(project, sql, **given):
    with pytest.raises(SkardiError) as caught:
        project.call(sql, **given)
    return caught.value


def logged(project):
    query = "SELECT status, rows_written, in_doubt, attempts FROM pipeline_writes ORDER BY position"
    return audit.sql(project.ledger, query=query)


@pytest.mark.parametrize("pushdown", ["on", pytest.param("off", marks=pytest.mark.every_case)])
def test_each_kind_of_write(table, project, monkeypatch, pushdown):
    monkeypatch.setenv("SKARDI_PUSHDOWN", pushdown)
    odd = '{"$ne": null}\0$v 🦀'
    for sql, given, count in (
        ("INSERT INTO t VALUES ({id}, {v})", {"id": odd, "v": "$id"}, 1),
        ("INSERT INTO t (id, v) VALUES {rows}", {"rows": [["d", None], ["e", "5"]]}, 2),
        ("UPDATE t SET v = v || '!' WHERE v <> '1'", {}, 3),
        ("UPDATE t SET v = {v} WHERE id = {id}", {"id": odd, "v": odd}, 1),
        ("UPDATE t SET v = v WHERE v = {v}", {"v": odd}, 1),
        ("UPDATE t SET v = NULL WHERE id IN ('a', 'absent')", {}, 1),
        ("UPDATE t SET v = 'x' WHERE id = {id}", {"id": None}, 0),
        ("DELETE FROM t WHERE id = {id}", {"id": '{"$ne": null}'}, 0),
        ("DELETE FROM t WHERE id IN (SELECT max(id) FROM t WHERE v IS NULL)", {}, 1),
        ("INSERT INTO t SELECT id || id, v FROM t WHERE id = 'b'", {}, 1),
    ):
        assert project.call(sql, **given) == [(count,)], sql

    assert table.rows() == [
        ("a", None),
        ("b", "2!"),
        ("bb", "2!"),
        ("c", None),
        ("e", "5!"),
        (odd, odd),
    ]
    many = "INSERT INTO t SELECT 'n' || value, 'x' FROM generate_series(1, 2100)"
    assert project.call(many) + project.call("DELETE FROM t") == [(2100,), (2106,)]
    assert table.rows() == []


def test_a_bad_row_leaves_nothing(table, project):
    for last, why in (
        (["a", "9"], "already has"),
        (["x", "9"], "already has"),
        ([None, "9"], "NULL"),
    ):
        error = failure(project, "INSERT INTO t VALUES {rows}", rows=[["x", "8"], last])
        assert error.error_type == "constraint_violation" and why in error.message
    assert "cannot be updated" in failure(project, "UPDATE t SET id = 'z'").message
    assert "requires column 'id'" in failure(project, "INSERT INTO t (v) VALUES ('1')").message

    assert table.rows() == ROWS
    assert logged(project) == [("failed", None, False, 1)] * 3


def test_rows_are_selected_again_if_another_writer_gets_in_first(table, project, before_commit):
    before_commit(lambda: table.set("a", "10"))
    assert project.call("UPDATE t SET v = CAST(v AS INT) + 1 WHERE id = 'a'") == [(1,)]
    assert table.rows()[0] == ("a", "11")

    assert project.call("DELETE FROM t WHERE v = '11'") == [(0,)]
    assert logged(project)[1] == ("succeeded", 0, False, 1)


@pytest.mark.every_case
def test_a_served_write_loses_no_update_and_a_crash_is_in_doubt(table, project):
    project.pipeline("add", "UPDATE t SET v = CAST(v AS INT) + 1 WHERE id = 'a'")
    project.pipeline("drop", "DELETE FROM t")
    server = project.serve(jobs=False)
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(lambda _: server.post("/add/execute").status, range(12))) == {200}
        server.hold("sending")
        pool.submit(server.post, "/drop/execute")
        server.reached("sending")
        server.kill()
    server.release_all()
    server.restart()

    assert table.rows() == [("a", "13"), *ROWS[1:]]
    assert logged(project)[-1] == ("failed", None, True, 1)


def test_a_write_that_stops_part_way_says_so_and_is_not_repeated(project):
    table = MongoTable(project)
    table.collection.create_index("v", unique=True)
    secret = {"rows": {"secret": True}}
    project.pipeline("add", "INSERT INTO t VALUES {rows}")
    project.pipeline("hush", "INSERT INTO t VALUES {rows}", parameters=secret)
    server = project.serve(jobs=False)
    body = {"rows": [["x", "hidden"], ["y", "1"], ["z", "9"]]}

    for _ in range(2):
        error = server.request("POST", "/add/execute", body, {"Idempotency-Key": "k"}).error(
            500, "partial_write"
        )
        assert re.search("1 of its 3 row.*duplicate key", error["error"])
        assert error["details"]["rows_written"] == 1
    hushed = server.post("/hush/execute", {"rows": [["w", "7"], ["y", "hidden"]]}).error(
        500, "partial_write"
    )

    assert "1 of its 2 row" in hushed["error"] and "hidden" not in hushed["error"]
    assert table.rows() == [*ROWS, ("w", "7"), ("x", "hidden")]
    assert logged(project) == [("failed", 1, False, 1)] * 2
    audit.assert_ledger_is_sound(project.ledger)
    with skardi.open(ctx=project.ctx, jobs=project.jobs, jobs_db=project.ledger) as client:
        raised = client.job(error["details"]["write_id"]).exception(30)
    assert (raised.error_type, raised.details["rows_written"]) == ("partial_write", 1)


@pytest.mark.parametrize(
    ("is_replica_set", "tag", "rows"),
    [(False, "partial_write", 1), (True, "constraint_violation", None)],
)
def test_only_a_replica_set_takes_rows_back(project, is_replica_set, tag, rows):
    table = MongoTable(project, is_replica_set)
    table.collection.create_index("v", unique=True)

    assert failure(project, "UPDATE t SET v = 'same'").error_type == tag

    assert table.rows() == ([("a", "same"), *ROWS[1:]] if rows else ROWS)
    assert logged(project) == [("failed", rows, False, 1)]


def test_a_row_that_changes_under_a_standalone_write_is_left_and_reported(project, before_commit):
    table = MongoTable(project)
    before_commit(lambda: table.set("b", "9"))

    assert "2 of its 3 row" in failure(project, "UPDATE t SET v = concat(v, '!')").message
    assert table.rows() == [("a", "1!"), ("b", "9"), ("c", "!")]


def test_a_lost_reply_from_mongo_is_in_doubt(project):
    table = MongoTable(project)
    table.server.fail("insert", {"skip": 1}, closeConnection=True)
    try:
        error = failure(
            project, "INSERT INTO t SELECT 'n' || value, 'x' FROM generate_series(1, 1500)"
        )
    finally:
        table.server.fail("insert", "off")

    assert error.error_type == "commit_in_doubt" and "at least 1000 row" in error.message
    assert len(table.rows()) == 1003 and logged(project) == [("failed", None, True, 1)]


def test_a_lost_reply_from_redis_is_in_doubt(project):
    def lose_reply(client, server, message):
        server.sendall(message)
        server.recv(1)
        cut(client, server)

    with closing(Proxy(redis.server().port)) as proxy:
        table = RedisTable(project, redis.server().url(proxy.port))
        proxy.at(b"the end", lose_reply)
        assert failure(project, "UPDATE t SET v = 'the end'").error_type == "commit_in_doubt"

    assert {v for _, v in table.rows()} == {"the end"} and logged(project) == [
        ("failed", None, True, 1)
    ]


def test_a_redis_login_that_may_do_only_some_of_a_write(project):
    server = redis.server()
    server.client.execute_command(
        "ACL", "SETUSER", "half", "on", ">word", "~*", "+@all", "-hdel", "-del"
    )
    table = RedisTable(project, server.url(login="half:word"))

    assert failure(project, "DELETE FROM t").details["cause"] == "write_failed"
    error = failure(
        project, "UPDATE t SET v = CASE id WHEN 'a' THEN 'x' END WHERE id IN ('a', 'b')"
    )

    assert error.error_type == "partial_write" and table.rows()[:2] == [("a", "x"), ("b", "2")]
    assert [row[:2] for row in logged(project)] == [("failed", None), ("failed", 2)]


def test_mongo_gets_each_value_exactly_or_not_at_all(project):
    types = {"n": "bigint", "d": "decimal(38, 9)", "at": "timestamptz", "j": "json"}
    collection = mongo.server().source(project, keys={"schema": types})
    good = {
        "id": "a" * 24,
        "n": 2**63 - 1,
        "d": "0.1",
        "at": "2026-01-01T02:00:00.123+02:00",
        "j": '{"a":[1,0.1]}',
    }
    insert = "INSERT INTO t (_id, n, d, at, j) VALUES ({id}, {n}, {d}, {at}, {j})"
    for column, bad in (
        ("at", "2026-01-01T00:00:00.0001Z"),
        ("j", "{"),
        ("j", str(2**64)),
        ("j", "0.1234567890123456789"),
    ):
        assert f"column '{column}'" in failure(project, insert, **good | {column: bad}).message

    project.call(insert, **good)
    assert project.call("UPDATE t SET n = n - 1 WHERE j = {j} AND at IS NOT NULL", j=good["j"]) == [
        (1,)
    ]

    at = datetime(2026, 1, 1, 0, 0, 0, 123000)
    assert list(collection.find()) == [
        {
            "_id": ObjectId("a" * 24),
            "n": 2**63 - 2,
            "d": Decimal128("0.1"),
            "at": at,
            "j": {"a": [1, 0.1]},
        }
    ]


@pytest.mark.parametrize(
    ("make", "read", "write"),
    [
        (MongoTable, '.find({"$or":[{"id":{"$eq":"a"}},', ".deleteOne for each"),
        (RedisTable, "HGETALL", "DEL each key"),
    ],
)
@pytest.mark.one_case
def test_explain_shows_what_the_store_gets(project, make, read, write):
    table = make(project)
    for sql, wanted in (("SELECT v", read), ("DELETE", write)):
        project.pipeline("p", f"{sql} FROM t WHERE id = {{id}}")
        done = project.cli(
            "run",
            "p",
            "--explain",
            "-p",
            "id=a",
            "--ctx",
            project.ctx,
            "--pipeline",
            project.pipelines,
            "--jobs-db",
            project.ledger,
        )
        assert wanted in done.stdout, done.stderr
    assert table.rows() == ROWS


@pytest.mark.parametrize("heading", ["MongoDB", "Redis"])
def test_the_documented_example_runs(project, monkeypatch, heading):
    section = (audit.DOCS / "mongo-redis.md").read_text().partition(f"\n## {heading}\n")[2]
    context, sql = re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)[:2]
    if heading == "MongoDB":
        mongo.server().client.shop.create_collection("products")
        monkeypatch.setenv("MONGO_URL", mongo.server().url())
    else:
        monkeypatch.setenv("REDIS_URL", redis.server().url())
    project.ctx.write_text(context)
    *statements, comment = sql.split(";")

    [row] = [project.call(statement) for statement in statements][-1]

    assert comment.strip() == f"-- {', '.join(map(str, row))}"


def test_a_new_document_gets_an_id_like_the_others(project):
    def keyed(first):
        return mongo.server().source(
            project, [{"_id": first, "k": "a"}], options={"primary_key": "k"}
        )

    collection = keyed("a")
    project.call("INSERT INTO t VALUES ('b')")
    assert collection.distinct("_id") == ["a", "b"]

    collection = keyed(1)
    assert "requires column '_id'" in failure(project, "INSERT INTO t (k) VALUES ('b')").message
    project.call("INSERT INTO t VALUES ('b', 2)")
    assert collection.distinct("_id") == [1, 2]


def test_a_time_series_on_a_replica_set_takes_rows(project):
    first = [{"at": datetime(2026, 1, 1), "n": 1}]
    collection = mongo.server(True).source(project, first, timeseries={"timeField": "at"})

    assert project.call("INSERT INTO t (at, n) SELECT at, n + 1 FROM t WHERE n > 0") == [(1,)]
    assert collection.distinct("n") == [1, 2]
