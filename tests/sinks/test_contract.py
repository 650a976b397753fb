"""What every sink must do."""

import uuid
from contextlib import closing

import pyarrow as pa
import pytest

from skardi.domain.decisions import Landed, NotLanded, Unknown
from skardi.domain.errors import SkardiError
from skardi.system.stop import Stop
from tests.kit.destinations import KINDS, can_tell
from tests.kit.matrix import cases_of

ROWS = pa.table({"batch": ["a"] * 3, "n": [1, 2, 3]})


@pytest.fixture(params=cases_of(KINDS))
def destination(request, project):
    made = KINDS[request.param](project, "out")
    project.write(made.table, pa.table({"batch": ["earlier"], "n": [0]}))
    return made


def stage(sink, run_id, batches=None):
    return closing(sink.stage(run_id, ROWS.schema, batches or ROWS.to_batches(), Stop()))


@pytest.mark.parametrize("commits", [True, False])
def test_rows_show_at_the_commit_and_the_receipt_says_whether_it_came(
    project, destination, commits
):
    sink, run_id = project.sink(destination.table), uuid.uuid4().hex

    with stage(sink, run_id) as staged, sink.lock(Stop()):
        started = staged.prepare()
        assert (started.rows, destination.rows("a")) == (3, [])
        if commits:
            staged.commit()
    project.write(destination.table, pa.table({"batch": ["later"], "n": [9]}))
    with sink.lock(Stop()):
        verdict = sink.find(run_id, started)
    sink.clean_up(run_id, proven_absent=not commits)

    proven = Landed if commits else NotLanded
    assert isinstance(verdict, proven if can_tell(destination, commits) else Unknown)
    assert destination.rows("a") == ([1, 2, 3] if commits else [])
    assert (destination.rows("earlier"), destination.rows("later")) == ([0], [9])
    assert destination.litter() == []


def test_an_error_in_the_stream_comes_out_as_it_went_in(project, destination):
    def broken():
        yield from ROWS.to_batches()
        raise LookupError("the source went away")

    with pytest.raises(LookupError, match="went away"):
        stage(project.sink(destination.table), uuid.uuid4().hex, broken())

    assert destination.rows("a") == []


def test_columns_are_written_by_name_whatever_their_layout(project, destination):
    for text in (pa.string_view(), pa.large_string(), pa.dictionary(pa.int8(), pa.string())):
        columns = {"n": pa.array([7], pa.int16()), "batch": pa.array(["b"]).cast(text)}
        project.write(destination.table, pa.table(columns))

    assert destination.rows("b") == [7, 7, 7]


@pytest.mark.parametrize(
    ("columns", "diff"),
    [
        ([("batch", pa.string()), ("n", pa.float64())], "use CAST(n AS BIGINT)"),
        ([("batch", pa.string()), ("n", pa.int64()), ("m", pa.int64())], "no column 'm'"),
        ([("batch", pa.string()), ("n", pa.int64()), ("n", pa.int64())], "2 columns named 'n'"),
    ],
)
def test_rows_that_do_not_fit_are_refused_in_words(project, destination, columns, diff):
    with pytest.raises(SkardiError) as refusal:
        project.sink(destination.table).check(pa.schema(columns))

    assert refusal.value.error_type == "schema_mismatch"
    assert diff in refusal.value.details["diff"]


@pytest.mark.parametrize(
    "destination", ["lance", "s3_lance", "iceberg", "delta", "sqlite"], indirect=True
)
def test_the_lock_excludes_a_second_holder(project, destination):
    sink = project.sink(destination.table)

    with sink.lock(Stop()), pytest.raises(SkardiError, match="stopped"), sink.lock(Stop(after=0.1)):
        pass
