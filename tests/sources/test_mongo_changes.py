"""MongoDB while other clients write, and while its servers change their roles."""

import pytest

from skardi.columns import scans
from skardi.columns.scans import Op, Scan
from skardi.domain.errors import SkardiError
from skardi.system.scope import ScanScope
from skardi.system.stop import Stop
from tests.kit import mongo
from tests.kit.waiting import until

COUNT = 1500
FROM_ZERO = scans.Test("at", Op.GE, (0,))


@pytest.fixture(params=[False, True], ids=["standalone", "replica_set"])
def server(request):
    return mongo.server(request.param)


def filled(server, project, index="at", **keys):
    documents = [{"_id": n, "g": 1, "at": 1000 + n} for n in range(COUNT)]
    collection = server.source(project, documents, **keys)
    collection.create_index(index)
    return collection


def swap_ends(collection):
    """Move the first entries of the index to its end, and the last ones to its start."""
    collection.update_many({"_id": {"$lt": 50}}, {"$set": {"at": 9000}})
    collection.update_many({"_id": {"$gte": COUNT - 20}}, {"$set": {"at": 1}})


def ids_read(project, wanted, meanwhile):
    table = project.bench.engine.catalog.find(("t",)).table
    batches = table.scan(Scan(("_id",), wanted), ScanScope(Stop()))
    ids = next(batches)["_id"].to_pylist()
    assert len(ids) < COUNT - 20
    meanwhile()
    return sorted(ids + [each for batch in batches for each in batch["_id"].to_pylist()])


@pytest.mark.parametrize(
    ("index", "wanted"),
    [
        ("at", FROM_ZERO),
        ("at", scans.Test("at", Op.IN, (1, 9000, *range(1000, 1000 + COUNT)))),
        (["g", "at"], scans.Test("g", Op.EQ, (1,))),
    ],
    ids=["range", "list", "compound"],
)
def test_a_document_whose_index_entry_moves_is_read_once(server, project, index, wanted):
    collection = filled(server, project, index)

    assert ids_read(project, wanted, lambda: swap_ends(collection)) == list(range(COUNT))


def test_a_view_whose_own_filter_walks_an_index_gives_each_document_once(server, project):
    collection = filled(server, project, name="base")
    server.source(project, viewOn=collection.name, pipeline=[{"$match": {"at": {"$gte": 0}}}])

    assert ids_read(project, scans.ALWAYS, lambda: swap_ends(collection)) == list(range(COUNT))


def test_a_view_that_needs_its_own_index_can_be_read(server, project):
    documents = [{"_id": n, "place": [0, n / 100]} for n in range(COUNT)]
    collection = server.source(project, documents, name="base")
    collection.create_index([("place", "2d")])
    nearest_first = {"$geoNear": {"near": [0, 0], "distanceField": "far"}}
    server.source(project, viewOn=collection.name, pipeline=[nearest_first])

    assert project.rows("SELECT count(far) FROM t") == [(COUNT,)]


def test_a_scan_that_outlasts_its_snapshot_goes_on_without_it(project):
    server = mongo.server(True)
    collection = filled(server, project)

    def expire():
        swap_ends(collection)
        server.fail("getMore", {"times": 1}, errorCode=239)

    assert ids_read(project, FROM_ZERO, expire) == list(range(COUNT))


def test_a_short_answer_that_changes_between_two_reads_is_not_trusted(project, monkeypatch):
    collection = filled(mongo.server(), project)
    find, hints = type(collection).find_raw_batches, []

    def after_an_update(handle, **arguments):
        if arguments.get("filter"):
            hints.append(arguments.get("hint"))
            collection.update_one({"at": 1000 + len(hints)}, {"$set": {"at": 0}})
        return find(handle, **arguments)

    monkeypatch.setattr(type(collection), "find_raw_batches", after_an_update)

    assert len(project.rows("SELECT _id, at FROM t WHERE at < 1010")) == 10
    assert hints == [None, None, [("$natural", 1)]]


def profiled(collection, action):
    """Return the filtered finds that the action causes."""
    database = collection.database
    database.command("profile", 2)
    try:
        action()
    finally:
        database.command("profile", 0)
    wanted = {"command.find": collection.name, "command.filter.$or": {"$exists": True}}
    return list(database.system.profile.find(wanted))


def test_a_narrow_range_still_uses_its_index(server, project):
    collection = filled(server, project)

    finds = profiled(collection, lambda: project.rows("SELECT _id FROM t WHERE at < 1010"))

    assert finds and all(each["docsExamined"] <= 10 for each in finds)


def test_a_replica_set_uses_the_index_for_any_range(project):
    collection = filled(mongo.server(True), project)

    [find] = profiled(collection, lambda: project.rows("SELECT _id FROM t WHERE at > 0"))

    assert find["planSummary"].startswith("IXSCAN")


def test_a_write_chooses_its_documents_on_the_primary(project):
    server = mongo.server(True)
    url = f"mongodb://127.0.0.1:{server.port}/?replicaSet=tests&readPreference=secondaryPreferred"
    collection = filled(server, project, keys={"connection_string": url})

    def preferences(sql):
        finds = profiled(collection, lambda: project.call(sql))
        collection.database.system.profile.drop()
        return {each["command"].get("$readPreference", {}).get("mode", "primary") for each in finds}

    assert preferences("SELECT g FROM t WHERE at = 1000") == {"secondaryPreferred"}
    assert preferences("UPDATE t SET g = 2 WHERE at = 1000") == {"primary"}
    assert preferences("UPDATE t SET g = g + 1 WHERE at = 1000") == {"primary"}


@pytest.mark.parametrize("code", [133, 134, 136, 262])
def test_a_server_that_cannot_serve_just_now_is_an_outage(project, code):
    server = mongo.server(True)
    filled(server, project)
    with pytest.raises(SkardiError) as caught:
        ids_read(
            project, scans.ALWAYS, lambda: server.fail("getMore", {"times": 1}, errorCode=code)
        )

    assert caught.value.error_type == "data_source_error" and caught.value.details["transient"]


@pytest.mark.parametrize("code", [24, 251])
def test_a_write_that_a_member_turns_away_is_an_outage(project, code):
    server = mongo.server(True)
    collection = server.source(project, [{"n": 1}])
    server.fail("insert", {"times": 1}, errorCode=code)
    with pytest.raises(SkardiError) as caught:
        project.call("INSERT INTO t (n) VALUES (2)")

    assert caught.value.error_type == "data_source_error" and collection.count_documents({}) == 1


def test_a_write_to_a_member_that_is_no_longer_primary_is_an_outage(project):
    server = mongo.server(True)
    collection, admin = server.source(project, [{"n": 1}]), server.client.admin
    admin.command("replSetStepDown", 600, force=True)
    try:
        with pytest.raises(SkardiError, match="not primary") as caught:
            project.call("UPDATE t SET n = 2")
    finally:
        admin.command("replSetFreeze", 0)
        until(lambda: admin.command("hello")["isWritablePrimary"])

    assert caught.value.error_type == "data_source_error" and collection.find_one()["n"] == 1
