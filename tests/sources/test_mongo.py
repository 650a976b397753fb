import math
import struct
import threading
from contextlib import closing
from datetime import UTC, datetime
from decimal import Decimal

import pytest
from bson import Binary, Decimal128, Int64, ObjectId
from bson.datetime_ms import DatetimeMS

from skardi.columns.scans import Scan
from skardi.domain.errors import SkardiError
from skardi.domain.urls import without_credentials
from skardi.system.scope import ScanScope
from skardi.system.stop import Stop
from tests.kit import mongo
from tests.kit.waiting import until

ID = ObjectId("65f000000000000000000abc")
NOON = datetime(2026, 1, 1, 12, tzinfo=UTC)
CASELESS = {"locale": "en", "strength": 1}
[NEGATIVE_NAN] = struct.unpack(">d", bytes.fromhex("fff8000000000000"))
AWKWARD = {
    "f": [1, Int64(2), 2.5, -0.0, 0.0, math.nan, NEGATIVE_NAN, math.inf, -math.inf, None],
    "i": [1, Int64(2**53 + 1), Int64(2**53), -3, None],
    "s": ["kit", "KIT", "kït", "$s", "", "🦀", "\uffff", "a\0b", None],
    "o": [ID, str(ID), str(ID).upper(), "zz", ObjectId("0" * 24), None],
    "j": [[], [None], [1, 2], {"a": None}, 1, "1", None],
    "d": [Decimal128("1.50"), Decimal128("-0"), 2, None],
    "t": [NOON, DatetimeMS(-1), None],
    "raw": [b"b", b"aa", None],
    "a.b": [1, 2, None],
}
AS_JSON = {"schema": {"j": "json"}}
EXACT = [
    *(f"f {op} {value}" for op in ("=", "<>", "<", "<=", ">", ">=") for value in ("0.0", "2")),
    *("NOT (f < 2.5)", "i = 9007199254740993", "i > 9007199254740992", "i NOT IN (1, -3, 5, 6)"),
    *("s = 'kit'", "s <> 'kit'", "s > 'kit'", "s < '🦀'", "s LIKE 'k%'", "s = '$s'"),
    *(f"o = '{ID}'", f"o <> '{ID}'", f"o = '{str(ID).upper()}'", "j IS NULL", "j IS NOT NULL"),
    *("d = CAST(1.5 AS DECIMAL(38, 9))", "d < CAST(2 AS DECIMAL(38, 9))", "raw = x'62'"),
    "s IS NULL OR (i >= 1 AND f IS NOT NULL)",
]
OTHERS = [
    *("o > '1'", "j = '1'", "j <> '[1,2]'", "raw > x'6161'", '"a.b" = 1', "i < 1.5"),
    *("f = CAST('NaN' AS DOUBLE)", "f IN (0.0, 1.0, 7.0, 8.0)", "i < 18446744073709551615"),
    *(
        "t = '2026-01-01T12:00:00Z'",
        "t < '2026-01-01T12:00:00.0005Z'",
        "t < '1970-01-01T00:00:00Z'",
    ),
]


@pytest.fixture
def server():
    return mongo.server()


def awkward():
    """Each field is missing from some."""
    return [
        {"_id": n} | {k: v[at] for k, v in AWKWARD.items() if (at := n % (len(v) + 1)) < len(v)}
        for n in range(33)
    ]


def test_each_type_has_its_column(server, project):
    values = {
        "_id": (ID, str(ID)),
        "long": (Int64(2**63 - 1), 2**63 - 1),
        "money": (Decimal128("0.12345678901234567890123"), Decimal("0.12345678901234567890123")),
        "at": (NOON, NOON),
        "raw": (b"\0", b"\0"),
        "uuid": (Binary(b"a", 5), '{"$binary":{"base64":"YQ==","subType":"05"}}'),
        "nested": (
            {"n": [2**53 + 1, "é"], "o": ID},
            f'{{"n":[9007199254740993,"é"],"o":{{"$oid":"{ID}"}}}}',
        ),
    }
    server.source(project, [{name: stored for name, (stored, _) in values.items()}])

    assert project.table("SELECT * FROM t").to_pylist() == [{n: v for n, (_, v) in values.items()}]


def test_a_validator_gives_the_columns_of_an_empty_collection(server, project):
    rules = {
        "n": {"bsonType": ["long", "null"]},
        "s": {"type": "string"},
        "a": {"bsonType": "array"},
    }
    collection = server.source(project, validator={"$jsonSchema": {"properties": rules}})

    assert list(map(str, project.table("SELECT n, s, a FROM t").schema.types)) == [
        "int64",
        "string",
        "string",
    ]
    project.call("INSERT INTO t (n, s, a) VALUES (1, NULL, {a})", a="[1.5]")
    assert list(collection.find({}, {"_id": 0})) == [{"n": 1, "a": [1.5]}]


def test_the_sample_is_many_documents_and_the_newest_add_fields(server, project):
    server.source(
        project,
        [*[{"n": 1} for _ in range(900)], {"n": 0.5}, *[{} for _ in range(500)], {"new": True}],
    )

    assert project.rows("SELECT sum(n), bool_or(new) FROM t") == [(900.5, True)]


@pytest.mark.parametrize(
    ("usual", "odd"),
    [
        (1, 2.5),
        (1, "1"),
        (1, True),
        (1, [1]),
        (0.5, 2**53 + 1),
        ("a", ID),
        (Decimal128("1"), Decimal128("1e-10")),
        (Decimal128("1"), Decimal128("NaN")),
    ],
)
def test_a_later_misfit_is_an_error(server, project, usual, odd):
    collection = server.source(
        project, [{"v": usual}, {"v": usual}, {"v": odd}], options={"sample_size": 2}
    )

    for run, sql in (
        (project.rows, "SELECT v FROM t"),
        (project.call, "DELETE FROM t WHERE v IS NOT NULL"),
    ):
        with pytest.raises(SkardiError, match=r"column 'v': .* does not fit"):
            run(sql)
    assert collection.count_documents({}) == 3


@pytest.mark.parametrize(
    ("documents", "where"),
    [
        ([{"v": "keep"}, {"v": 0}], "v <> 'keep'"),
        ([{"v": 1}, {"v": 2}, {"v": "5000"}], "v >= 0"),
        ([{"v": 1}, {"v": 2}, {"v": "1"}], "v = 1"),
    ],
)
def test_a_stray_value_is_reported_and_never_changes_what_a_filter_means(
    server, project, documents, where
):
    collection = server.source(project, documents, options={"sample_size": 2})
    for sql in (f"SELECT _id FROM t WHERE {where}", f"DELETE FROM t WHERE {where}"):
        with pytest.raises(SkardiError, match=r"column 'v': .* does not fit"):
            project.call(sql)
    assert collection.count_documents({}) == len(documents)


def test_a_look_up_of_a_key_still_uses_its_index(server, project):
    collection = server.source(project, [{"k": n} for n in range(300)])
    collection.create_index("k")
    collection.database.command("profile", 2)
    try:
        assert project.rows("SELECT k FROM t WHERE k = 7") == [(7,)]
    finally:
        collection.database.command("profile", 0)
    [found] = collection.database.system.profile.find(
        {"command.find": collection.name, "command.projection.k": 1}
    )
    assert found["docsExamined"] <= 2


@pytest.mark.parametrize(
    "text",
    ['{"$regex":"^a","note":"keep"}', '{"a":1,"a":2}', '{"$date":"2026-01-01T00:00:00.123456Z"}'],
)
def test_json_that_would_lose_a_part_is_refused(server, project, text):
    server.source(project, keys=AS_JSON)
    with pytest.raises(SkardiError, match="column 'j'"):
        project.call("INSERT INTO t (j) VALUES ({j})", j=text)


@pytest.mark.every_case
def test_awkward_values_give_the_same_rows_by_every_path(server, project, monkeypatch):
    collection = server.source(
        project, [each | {"hit": ""} for each in awkward()], keys=AS_JSON, collation=CASELESS
    )
    for where in (*EXACT, *OTHERS):
        sql = f"SELECT _id FROM t WHERE {where}"
        monkeypatch.setenv("SKARDI_PUSHDOWN", "off")
        wanted = sorted(project.rows(sql))
        assert 0 < len(wanted) < 33, where
        monkeypatch.setenv("SKARDI_PUSHDOWN", "on")
        assert sorted(project.rows(sql)) == wanted, where
        assert project.rows(f"SELECT count(*) FROM t WHERE {where}") == [(len(wanted),)], where
        assert project.call(f"UPDATE t SET hit = {{w}} WHERE {where}", w=where) == [(len(wanted),)]
        assert [(d["_id"],) for d in collection.find() if d["hit"] == where] == wanted, where
    assert project.rows("SELECT _id FROM t ORDER BY f DESC, _id LIMIT 2") == [(9,), (10,)]
    assert [len(project.rows(f"SELECT s FROM t LIMIT {n}")) for n in ("0", "5 OFFSET 30")] == [0, 3]


def test_the_database_evaluates_what_it_can(server, project):
    collection = server.source(project, awkward(), keys=AS_JSON)
    database = collection.database
    database.command("profile", 2)
    try:
        counts = [len(project.rows(f"SELECT _id FROM t WHERE {where}")) for where in EXACT]
    finally:
        database.command("profile", 0)

    finds = database.system.profile.find(
        {"command.find": collection.name, "command.projection._id": 1}
    )
    assert [each["nreturned"] for each in finds] == counts


def test_a_view_keeps_its_collation_to_itself(server, project):
    collection = server.source(project, [{"s": "kit"}, {"s": "KIT"}], name="base")
    server.source(project, viewOn=collection.name, pipeline=[], collation=CASELESS)

    assert project.rows("SELECT s FROM t WHERE s <> 'kit'") == [("KIT",)]
    with pytest.raises(SkardiError, match="it is a view"):
        project.call("DELETE FROM t")


def test_a_scan_streams_and_lets_go_of_its_cursor(server, project):
    server.source(project, [{"n": n} for n in range(500)])
    table = project.bench.engine.catalog.find(("t",)).table

    def cursors():
        return server.client.admin.command("serverStatus")["metrics"]["cursor"]["open"]["total"]

    assert len(project.rows(f"SELECT n FROM t LIMIT {2**62}")) == 500
    with closing(table.scan(Scan(("n",)), ScanScope(Stop()))) as batches:
        assert len(next(batches)) < 500 and cursors() == 1
    until(lambda: not cursors())


def test_a_stop_ends_the_wait_and_the_query(server, project):
    server.source(project, [{"n": 1}])
    table, stop = project.bench.engine.catalog.find(("t",)).table, Stop()
    admin = server.client.admin

    def finds():
        return admin.command("currentOp", **{"command.projection.n": 1})["inprog"]

    server.fail("find", {"times": 1}, blockConnection=True, blockTimeMS=100_000)
    threading.Thread(target=lambda: until(finds) and stop.request()).start()
    with pytest.raises(SkardiError, match="stopped on request"):
        next(table.scan(Scan(("n",)), ScanScope(stop)))
    until(lambda: not finds(), 30)


def test_a_login_is_used_and_a_wrong_one_is_not_shown(server, project, monkeypatch):
    server.client.admin.command("createUser", "ada", pwd="p@ss/w0rd", roles=["readAnyDatabase"])
    keys = {"connection_string": server.url("ada@")}
    server.source(project, [{"n": 1}], keys=keys, options={"pass_env": "WORD"})
    monkeypatch.setenv("WORD", "not-the-word")
    with pytest.raises(SkardiError, match="Authentication failed") as caught:
        project.rows("SELECT n FROM t")
    assert caught.value.error_type == "data_source_error" and "not-the-word" not in str(
        caught.value
    )

    monkeypatch.setenv("WORD", "p@ss/w0rd")
    assert project.rows("SELECT n FROM t") == [(1,)]


@pytest.mark.every_case
def test_a_server_that_is_down_works_again_when_it_is_back(server, project):
    collection = server.source(project, [{"n": 1}])
    collection.database.client.admin.command("fsync")
    assert project.rows("SELECT n FROM t") == [(1,)]
    server.kill()
    try:
        with pytest.raises(SkardiError) as caught:
            project.rows("SELECT n FROM t")
    finally:
        server.start()

    assert (caught.value.error_type, caught.value.details["transient"]) == (
        "data_source_error",
        True,
    )
    assert project.rows("SELECT n FROM t") == [(1,)]


@pytest.mark.parametrize(
    ("keys", "options", "why"),
    [
        ({"connection_string": "127.0.0.1"}, {}, "must begin with mongodb://"),
        ({"schema": {"n": "tinyint"}}, {}, "expected text, bigint"),
        ({}, {"database": ""}, "needs `options.database`"),
        ({}, {"collection": "absent"}, "has no collection 'absent'"),
    ],
)
def test_a_wrong_declaration_says_why(server, project, keys, options, why):
    server.source(project, keys=keys, options=options)
    with pytest.raises(SkardiError, match=why):
        project.rows("SELECT * FROM t")


def test_a_slip_in_the_key_is_refused_and_a_token_in_the_url_is_not_shown(server, project):
    server.source(project, [{"sku": "a"}], options={"primary_key": "skuu"})
    with pytest.raises(SkardiError, match="did you mean 'sku'"):
        project.rows("SELECT * FROM t")
    assert (
        without_credentials("mongodb://h/?authMechanismProperties=TOKEN:x&tls=true")
        == "mongodb://h/?tls=true"
    )
