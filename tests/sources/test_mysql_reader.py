"""Our reader of MySQL's rows gives what PyMySQL's own cursor gives, or a tagged error."""

import io
import itertools
import struct
from contextlib import closing
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import pymysql
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from skardi.databases.mysql import wire
from skardi.domain.errors import SkardiError
from tests.kit.mysql import BOTH

# The lengths around which a cell's length takes more bytes, or looks like a marker.
LENGTHS = st.sampled_from([0, 1, 249, 250, 251, 252, 253, 254, 255, 256, 65535, 65536, 65537])
BYTES = st.binary(max_size=6) | st.builds(
    bytes.__mul__, st.sampled_from([b"\0", b"\xfb", b"\xfe", b"\xff"]), LENGTHS
)
TEXT = st.text(max_size=6) | st.builds(str.__mul__, st.sampled_from("x\0é🦀"), LENGTHS)
ZERO_DATES = st.sampled_from(["0000-00-00", "2024-07-00", "2024-00-09"])
FINITE = {"allow_nan": False, "allow_infinity": False}


def decimals(digits, scale):
    most = 10**digits - 1
    return st.integers(-most, most).map(lambda n: Decimal(f"{n}e-{scale}"))


VALUES = {
    "TINYINT": st.integers(-128, 127),
    "INT(9) ZEROFILL": st.integers(0, 2**32 - 1),
    "BIGINT": st.integers(-(2**63), 2**63 - 1),
    "BIGINT UNSIGNED": st.integers(0, 2**64 - 1),
    "BIT(13)": st.integers(0, 2**13 - 1),
    "YEAR": st.just(0) | st.integers(1901, 2155),
    "DECIMAL(9, 3) ZEROFILL": decimals(9, 3).map(abs),
    "DECIMAL(65, 30)": decimals(65, 30),
    "DECIMAL(4, 4)": decimals(4, 4),
    "DOUBLE": st.floats(**FINITE),
    "DOUBLE ZEROFILL": st.floats(0, **FINITE),
    "MEDIUMTEXT": TEXT,
    "MEDIUMTEXT CHARACTER SET utf16": TEXT,
    "MEDIUMBLOB": BYTES,
    "BINARY(3)": st.binary(max_size=3),
    "JSON": st.sampled_from(['{"a": [1, "é"]}', "null", '""']),
    "ENUM('', 'a')": st.sampled_from(["", "a", "not a label"]),
    "DATE": st.dates() | ZERO_DATES,
    "DATETIME(6)": st.datetimes() | ZERO_DATES,
    "DATETIME(2)": st.datetimes(max_value=datetime(9999, 1, 1)),
    "TIMESTAMP(3) NULL": st.datetimes(datetime(1971, 1, 1), datetime(2037, 1, 1)) | ZERO_DATES,
    "TIME(6)": st.timedeltas(timedelta(hours=-838), timedelta(hours=838)),
    "TIME": st.timedeltas(timedelta(hours=-838), timedelta(hours=838)),
}


@st.composite
def tables(draw):
    """Draw some column types, and rows for them."""
    types = draw(st.lists(st.sampled_from(list(VALUES)), min_size=1, max_size=8))
    row = st.tuples(*(st.one_of(VALUES[each], VALUES[each], st.none()) for each in types))
    return types, draw(st.lists(row, max_size=8))


@pytest.fixture(params=BOTH)
def db(request, project):
    return request.param(project)


def by_pymysql(db, sql):
    with closing(db.server.connect(db.database)) as connection, connection.cursor() as cursor:
        cursor.execute("SET time_zone = '+00:00'")
        cursor.execute(sql)
        return list(cursor.fetchall())


def as_documented(declared, cell):
    """Convert a cell of PyMySQL's to the form that the manual promises."""
    if cell is None:
        return None
    if declared.startswith("BIT"):
        return int.from_bytes(cell)
    if declared.startswith(("DATE", "TIMESTAMP")) and not isinstance(cell, date):
        return None  # PyMySQL gives a zero date as text.
    return cell.replace(tzinfo=UTC) if declared.startswith("TIMESTAMP") else cell


def test_any_table_is_read_as_pymysql_reads_it(project, db, rounds, monkeypatch):
    names = (f"t{number}" for number in itertools.count())

    @given(tables(), st.sampled_from([1, 300, 2**21]))
    @settings(max_examples=rounds(80), phases=[Phase.generate])
    def check(table, batch_bytes):
        (types, rows), name = table, next(names)
        monkeypatch.setattr(wire, "_CHUNK_BYTES", batch_bytes)
        db.run(f"CREATE TABLE {name} ({', '.join(f'c{n} {t}' for n, t in enumerate(types))})")
        if rows:
            db.insert(name, rows)

        found = project.rows(f"SELECT * FROM db.{name}")

        expected = by_pymysql(db, f"SELECT * FROM {name}")
        assert found == [tuple(map(as_documented, types, row)) for row in expected]

    check()


def test_a_result_may_arrive_in_pieces_of_any_size_or_be_cut_anywhere(db, rounds, monkeypatch):
    db.run("CREATE TABLE t (a MEDIUMBLOB, b MEDIUMBLOB)")
    cell = st.none() | BYTES

    @given(st.lists(st.tuples(cell, cell), min_size=1, max_size=9), st.data())
    @settings(max_examples=rounds(80), phases=[Phase.generate])
    def check(rows, data):
        db.run("DELETE FROM t")
        db.insert("t", rows)
        stream = row_packets(db, "SELECT * FROM t")
        sizes = data.draw(st.lists(st.integers(1, 9) | LENGTHS.filter(bool), min_size=1))
        monkeypatch.setattr(wire, "_CHUNK_BYTES", data.draw(st.sampled_from([1, 300, 2**21])))

        assert decoded(stream, sizes) == by_pymysql(db, "SELECT * FROM t")
        with pytest.raises(pymysql.OperationalError, match="lost"):
            decoded(stream[: data.draw(st.integers(0, len(stream) - 1))], sizes)

    check()


def row_packets(db, sql):
    """Record the bytes in which the server sends the rows of a query for two columns."""
    with closing(db.server.connect(db.database)) as connection:
        connection._execute_command(pymysql.constants.COMMAND.COM_QUERY, sql)
        packets = []
        while sum(packet.is_eof_packet() for packet in packets) < 2:
            packets.append(connection._read_packet())
    payloads = (packet.get_all_data() for packet in packets[4:])
    return b"".join(struct.pack("<I", len(payload)) + payload for payload in payloads)


def decoded(stream, sizes):
    source, sizes = io.BytesIO(stream), itertools.chain(sizes * 20, itertools.repeat(2**20))
    batches = wire.columns(lambda _: source.read(next(sizes)), 2, pytest.fail)
    return [row for a, b in batches for row in zip(a.to_pylist(), b.to_pylist(), strict=True)]


@pytest.mark.parametrize("good_rows", [0, 1, 2500])
def test_an_error_in_the_middle_of_a_result_fails_the_query(project, db, good_rows):
    db.run("CREATE TABLE t (n BIGINT PRIMARY KEY)")
    db.insert("t", [(n,) for n in range(good_rows + 3)])
    overflow = f"n + {2**63 - good_rows - 1} + 1"
    db.run(f"CREATE VIEW v AS SELECT repeat('x', 1000) AS pad, {overflow} AS n FROM t")

    for sql in ("SELECT * FROM db.v", "SELECT max(pad), max(n) FROM db.v"):
        with pytest.raises(SkardiError, match="out of range") as failure:
            project.rows(sql)
        assert failure.value.error_type == "query_execution_error"

    assert project.rows("SELECT count(*) FROM db.t") == [(good_rows + 3,)]


@pytest.mark.parametrize("declared", ["DATE", "DATETIME"])
def test_a_day_that_its_month_lacks_is_an_error_that_names_the_column(project, db, declared):
    db.run(f"CREATE TABLE t (d {declared})")
    with closing(db.server.connect(db.database)) as connection:
        connection.query("SET sql_mode = 'ALLOW_INVALID_DATES'")
        connection.query("INSERT INTO t VALUES ('2023-02-30')")

    with pytest.raises(SkardiError, match="column 'd': '2023-02-30"):
        project.rows("SELECT d FROM db.t")
