"""MySQL's JSON type stores a document's values exactly, or the write fails."""

import json
import random
from decimal import Decimal

import pyarrow as pa
import pytest

from skardi.domain.errors import SkardiError
from tests.kit.databases import Mysql8Database, MysqlDatabase
from tests.kit.modes import OVERWRITE, UPSERT, put
from tests.kit.mysql import global_settings

LONG = '{"n": 12345678901234567890.12}'


@pytest.fixture
def db(project):
    made = Mysql8Database(project)
    made.run("CREATE TABLE t (k BIGINT PRIMARY KEY, doc JSON)")
    made.insert("t", [(1, "[]")])
    return made


def through_a_sink(mode, key):
    def write(project, db, document):
        put(project.sink(db.table(), **mode), pa.table({"k": [key], "doc": [document]}))

    return write


def by_load_data(project, db, document):
    with global_settings(db.server, local_infile=True):
        through_a_sink({}, 2)(project, db, document)


def by_pipeline(sql):
    return lambda project, db, document: project.call(sql, doc=document)


PATHS = {
    "append": through_a_sink({}, 2),
    "LOAD DATA": by_load_data,
    "upsert": through_a_sink(UPSERT, 1),
    "overwrite": through_a_sink(OVERWRITE, 1),
    "INSERT": by_pipeline("INSERT INTO db.t VALUES (2, {doc})"),
    "native UPDATE": by_pipeline("UPDATE db.t SET doc = {doc} WHERE k = 1"),
    "UPDATE by key": by_pipeline("UPDATE db.t SET doc = {doc} WHERE abs(k) = 1"),
}


def last_document(db):
    [(text,)] = db.run("SELECT doc FROM t ORDER BY k DESC LIMIT 1")
    return json.loads(text, parse_float=Decimal)


@pytest.mark.parametrize("path", PATHS)
def test_a_number_arrives_exactly_or_nothing_is_written(project, db, path):
    with pytest.raises(SkardiError, match=r"column 'doc': '12345678901234567890\.12' would be"):
        PATHS[path](project, db, LONG)
    assert db.run("SELECT * FROM t") == [(1, "[]")]

    # Left to itself, MySQL stores this number as 449.4910647887382.
    PATHS[path](project, db, '{"n": 449.49106478873813, "\\" 1": "449.49106478873813"}')

    assert last_document(db) == {"n": Decimal("449.49106478873813"), '" 1': "449.49106478873813"}


def test_whatever_else_mysql_would_change_in_a_document_is_refused(project, db):
    for document, problem in {
        "[18446744073709551616]": "would be rounded",
        "[-9223372036854775809]": "would be rounded",
        "[0.10000000000000001]": "would be rounded",
        "[1e-400]": "would be rounded",
        "[1e99999999999999999999]": "would be rounded",
        f"[{'9' * 5000}]": "would be rounded",
        '[{"a": {"b": 1, "c": 2, "\\u0062": 3}}]': "'b' is twice a key",
        "1\0 2": "not valid JSON",
    }.items():
        with pytest.raises(SkardiError, match=problem) as refusal:
            PATHS["append"](project, db, document)
        assert refusal.value.error_type == "inexact_value"

    assert db.run("SELECT * FROM t") == [(1, "[]")]


def test_numbers_that_mysql_can_hold_are_taken(project, db):
    document = (
        '[18446744073709551615, -9223372036854775808, 1.10, 1E2, 7.6e73, 5e-324, {"a": {"a": 1}}]'
    )

    PATHS["append"](project, db, document)

    assert last_document(db) == json.loads(document, parse_float=Decimal)


def test_nearly_every_double_is_stored_and_none_is_changed(project, db, rounds):
    generator, refused = random.Random(1), 0
    for _ in range(rounds(40)):
        scale = 10.0 ** generator.randint(-30, 30)
        document = json.dumps([generator.gauss(0, scale) for _ in range(50)])
        try:
            PATHS["overwrite"](project, db, document)
        except SkardiError as error:
            assert error.error_type == "inexact_value"
            refused += 1
        else:
            assert last_document(db) == json.loads(document, parse_float=Decimal)

    assert refused <= rounds(40) // 5


def test_longtext_and_mariadbs_json_keep_any_document_as_it_is(project, db):
    db.run("ALTER TABLE t MODIFY doc LONGTEXT")
    other = MysqlDatabase(project, "maria")
    other.run("CREATE TABLE t (k BIGINT PRIMARY KEY, doc JSON)")

    for each in (db, other):
        PATHS["append"](project, each, LONG)

        assert each.run("SELECT doc FROM t WHERE k = 2") == [(LONG,)]
