"""What SeekDB adds to MySQL, and what it does otherwise."""

import re
import struct
from dataclasses import replace

import pyarrow as pa
import pytest
import yaml

from skardi.domain.errors import SkardiError
from tests.engine import test_pushdown
from tests.kit import audit
from tests.kit.seekdb import SeekdbDatabase
from tests.kit.waiting import until

pytestmark = pytest.mark.every_case


@pytest.fixture
def database(project):
    return SeekdbDatabase(project)


test_reads = test_pushdown.test_reads_are_the_same_with_pushdown_on_and_off
test_writes = test_pushdown.test_a_writes_where_means_what_it_would_in_a_select


def single(value):
    return struct.unpack("f", struct.pack("f", value))[0]


def test_a_vector_is_written_from_a_nested_array_and_read_exactly(project, database):
    database.run("CREATE TABLE t (id BIGINT PRIMARY KEY, v VECTOR(3))")
    given = [0.1234567891, 1e-30, 16777215]

    project.call("INSERT INTO db.t VALUES {rows}", rows=[[1, given], [2, None], [3, [1, 2, 3]]])
    project.call("UPDATE db.t SET v = {v} WHERE id = 3", v=[3, 2, -1])

    table = project.table("SELECT v FROM db.t ORDER BY id")
    assert table.schema.field("v").type == pa.list_(pa.float32(), 3)
    assert table["v"].to_pylist() == [list(map(single, given)), None, [3, 2, -1]]
    nearest = "SELECT id FROM db.t WHERE v IS NOT NULL ORDER BY array_distance(v, {q}) LIMIT 1"
    assert project.call(nearest, q=[3, 2, 0]) == [(3,)]


@pytest.mark.parametrize(
    ("last", "problem"),
    [
        ([2, [1, 2]], "column 'v'"),
        ([2, [1, None, 3]], "column 'v'|null"),
        ([1, [1, 2, 3]], "Duplicate"),
    ],
)
def test_a_write_that_fails_in_its_last_row_leaves_none(project, database, last, problem):
    database.run("CREATE TABLE t (id BIGINT PRIMARY KEY, v VECTOR(3))")
    with pytest.raises(SkardiError, match=problem):
        project.call("INSERT INTO db.t VALUES {rows}", rows=[[1, [1, 2, 3]], last])
    assert database.run("SELECT id FROM t") == []


def test_it_has_no_time_limit_of_its_own_and_a_stop_ends_its_statement(project, database):
    sink = project.bench.sinks.of_source(project.bench.setup.context.sources["db"])
    with sink.server.briefly() as link:
        assert link.rows("SELECT @@ob_query_timeout > 3600e6") == [(1,)]
    database.run("CREATE VIEW slow AS SELECT sleep(600) AS n")
    project.limits = replace(project.limits, pipeline_timeout_ms=1500)

    with pytest.raises(SkardiError, match="pipeline_timeout_ms"):
        project.call("SELECT n FROM db.slow")

    until(lambda: not database.busy(), 20)


def test_the_example_in_the_manual_runs(project, database):
    section = (audit.DOCS / "servers.md").read_text().partition("## SeekDB")[2]
    [ddl], [source, pipeline] = (
        re.findall(rf"```{kind}\n(.*?)```", section, re.S) for kind in ("sql", "yaml")
    )
    database.run(ddl)
    keys = yaml.safe_load(source)[0] | {"connection_string": database.server.url(database.database)}
    keys["options"]["unix_socket"] = database.server.address["unix_socket"]
    project.source(keys.pop("name"), keys.pop("type"), **keys)

    assert project.call(
        yaml.safe_load(pipeline)["spec"]["query"], rows=[[1, "a", [0.5, 1, 2]]]
    ) == [(1,)]
    project.job("load", "SELECT 1 AS id", "notes")
    with pytest.raises(SkardiError) as caught:
        project.run_here("load")
    assert caught.value.error_type == "non_transactional_destination"


def test_a_number_in_json_arrives_exactly_or_is_refused(project, database):
    database.run("CREATE TABLE t (id BIGINT PRIMARY KEY, doc JSON)")

    with pytest.raises(SkardiError, match="would be rounded"):
        project.call("INSERT INTO db.t VALUES (1, '[12345678901234567890.12]')")
    project.call("INSERT INTO db.t VALUES (2, '[449.49106478873813]')")

    assert database.run("SELECT * FROM t") == [(2, "[449.49106478873813]")]
