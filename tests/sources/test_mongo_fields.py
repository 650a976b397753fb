"""MongoDB's fields as columns: rare ones, UUIDs, and dates that Python cannot hold."""

import uuid

import lance
import pyarrow as pa
import pytest
from bson import Binary, ObjectId, UuidRepresentation
from bson.datetime_ms import DatetimeMS

from skardi.databases.mongo import rare_fields
from skardi.domain.errors import SkardiError
from tests.kit import mongo

ONE, TWO, THREE = (f"0011223{n}-4455-4677-8899-aabbccddeeff" for n in (1, 2, 3))
FAR = 8_640_000_000_000_000


@pytest.fixture
def server():
    return mongo.server()


def with_rare(**fields):
    """Neither the first 1,000 documents nor the newest 100 have the fields."""
    return [{"_id": n, "doc": {"a": 1}} | (fields if 1500 <= n < 1600 else {}) for n in range(3000)]


def test_a_field_that_no_sample_holds_is_read(server, project):
    server.source(project, with_rare(rare=2.5, doc={"a": 1, "deep": True}))
    project.lake()
    project.job("copy", "SELECT * FROM t", create_if_missing=True)
    project.run_here("copy")

    copied = lance.dataset(project.path / "lake.lance").to_table()
    assert copied["rare"].drop_null().to_pylist() == [2.5] * 100
    assert project.rows("SELECT * FROM t WHERE _id = 1500") == [(1500, '{"a":1,"deep":true}', 2.5)]


def test_a_field_that_is_null_throughout_the_sample_gets_its_later_type(server, project):
    server.source(project, [{"late": None} | each for each in with_rare(late=7)])

    assert project.rows("SELECT sum(late) FROM t") == [(700,)]


@pytest.mark.parametrize("columns", ["*", "* EXCEPT (_id)"])
def test_a_field_beyond_the_search_is_named_by_the_scan_that_meets_it(
    server, project, monkeypatch, caplog, columns
):
    monkeypatch.setattr(rare_fields, "_SEARCHED_DOCUMENTS", 1200)
    collection = server.source(project, with_rare(rare=1))

    assert "rare" not in project.table(f"SELECT {columns} FROM t").column_names
    assert caplog.text.count("not read: 'rare'") == 1 and "`schema:`" in caplog.text
    assert "'rare'" in project.bench.engine.catalog.find(("t",)).table.warnings[0]

    caplog.clear()
    declared = {"schema": {"rare": "bigint"}}
    server.source(project, keys=declared, options={"collection": collection.name})
    assert project.table("SELECT * FROM t")["rare"].null_count == 2900 and not caplog.text


def test_a_field_that_the_validator_does_not_list_is_named(server, project, caplog):
    rules = {"$jsonSchema": {"properties": {"n": {"bsonType": "int"}}}}
    server.source(project, [{"n": 1, "extra": 2}], validator=rules)

    assert project.table("SELECT * FROM t").column_names == ["_id", "n"]
    assert "'extra'" in project.bench.engine.catalog.warnings("t")[0]


def test_names_that_are_data_give_a_warning_and_no_columns(server, project):
    documents = [{"_id": n} | ({f"u{n}": 1} if 10 < n < 200 else {}) for n in range(300)]
    server.source(project, documents, options={"sample_size": 5})

    assert project.table("SELECT * FROM t").column_names == ["_id"]
    assert "'u100'" in project.bench.engine.catalog.warnings("t")[0]


@pytest.mark.parametrize(
    ("setting", "order"),
    [
        ("", UuidRepresentation.STANDARD),
        ("", UuidRepresentation.PYTHON_LEGACY),
        ("&uuidRepresentation=javaLegacy", UuidRepresentation.JAVA_LEGACY),
        ("&uuidRepresentation=csharpLegacy", UuidRepresentation.CSHARP_LEGACY),
    ],
)
@pytest.mark.parametrize("pushdown", ["on", pytest.param("off", marks=pytest.mark.every_case)])
def test_a_uuid_is_its_usual_text(server, project, monkeypatch, setting, order, pushdown):
    def stored(text):
        return Binary.from_uuid(uuid.UUID(text), order)

    monkeypatch.setenv("SKARDI_PUSHDOWN", pushdown)
    documents = [{"_id": stored(ONE), "ref": stored(TWO)}, {"_id": stored(TWO), "ref": None}]
    keys = {"connection_string": server.url() + setting}
    collection = server.source(project, documents, keys=keys)

    assert project.rows("SELECT * FROM t WHERE _id = {id}", id=ONE) == [(ONE, TWO)]
    for where in (f"ref IN ('{TWO}', '{THREE}')", f"_id <> '{TWO}'", f"_id < '{TWO}'"):
        assert project.rows(f"SELECT _id FROM t WHERE {where}") == [(ONE,)], where
    is_guessed = order == UuidRepresentation.PYTHON_LEGACY
    assert ("uuidRepresentation" in str(project.bench.engine.catalog.warnings("t"))) == is_guessed

    assert project.call("UPDATE t SET ref = _id WHERE _id = {id}", id=TWO) == [(1,)]
    assert project.call("DELETE FROM t WHERE _id = {id}", id=ONE) == [(1,)]
    assert project.call("INSERT INTO t VALUES ({id}, {ref})", id=THREE, ref=ONE) == [(1,)]
    assert list(collection.find()) == [
        {"_id": stored(TWO), "ref": stored(TWO)},
        {"_id": stored(THREE), "ref": stored(ONE)},
    ]
    with pytest.raises(SkardiError, match="already has"):
        project.call("INSERT INTO t (_id) VALUES ({id})", id=TWO)
    project.call("INSERT INTO t (ref) VALUES (NULL)")
    assert collection.find_one({"ref": None})["_id"].subtype == stored(ONE).subtype


def test_a_uuid_among_other_ids_is_found_however_it_is_stored(server, project):
    both = [Binary(uuid.UUID(ONE).bytes, subtype) for subtype in (3, 4)]
    server.source(project, [{"k": each} for each in (*both, ONE, "other", ObjectId())])

    assert project.rows("SELECT k FROM t WHERE k = {k}", k=ONE) == [(ONE,)] * 3


def test_a_uuid_in_another_spelling_is_an_error_and_not_an_empty_answer(server, project):
    as_json = '{"$binary":{"base64":"ABEiMURVRneImaq7zN3u/w==","subType":"04"}}'
    collection = server.source(project, keys={"schema": {"k": "uuid"}})
    project.call("INSERT INTO t (k) VALUES ({k})", k=as_json)
    assert project.rows("SELECT k FROM t") == [(ONE,)]

    for text in (ONE.upper(), ONE.replace("-", ""), as_json):
        with pytest.raises(SkardiError, match=r"column 'k'.*lower case"):
            project.call("DELETE FROM t WHERE k <> {k}", k=text)
    with pytest.raises(SkardiError, match=r"column 'k'.*not a UUID"):
        project.call("INSERT INTO t (k) VALUES ('soon')")

    server.source(project, keys={"schema": {"k": "json"}}, options={"collection": collection.name})
    assert project.rows("SELECT k FROM t WHERE k = {k}", k=as_json) == [(as_json,)]


@pytest.mark.parametrize("far", [FAR, -FAR, 253_402_300_800_000])
def test_a_date_beyond_the_year_9999_keeps_its_value(server, project, far):
    document = {"_id": DatetimeMS(far), "nested": [{"at": DatetimeMS(far)}]}
    server.source(project, [document], name="old")
    copy = server.source(project, keys={"schema": {"_id": "timestamptz", "nested": "json"}})

    assert project.call("INSERT INTO t SELECT * FROM old") == [(1,)]
    with pytest.raises(SkardiError, match="already has"):
        project.call("INSERT INTO t SELECT * FROM old")
    assert project.call("UPDATE t SET nested = nested || ''") == [(1,)]

    found = project.table("SELECT * FROM t WHERE _id <> '2026-01-01T00:00:00Z'")
    assert found["_id"].cast(pa.int64()).to_pylist() == [far]
    assert found["nested"].to_pylist() == [f'[{{"at":{{"$date":{{"$numberLong":"{far}"}}}}}}]']
    assert copy.count_documents(document) == 1
