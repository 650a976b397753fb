"""Files in a bucket, which must read as they do on disk."""

import gzip
import io
import re
import socket
from contextlib import closing
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from skardi.config.context import load_context
from skardi.config.files import Problems
from skardi.databases.lance import reason
from skardi.domain.errors import SkardiError
from skardi.domain.specs import Options, Setting, SourceSpec
from skardi.domain.urls import without_credentials
from skardi.sources.registry import TYPES
from skardi.system.objects import Bucket, place_of
from tests.kit import s3
from tests.kit.proxy import Proxy


def parquet(**columns):
    pq.write_table(pa.table(columns), content := io.BytesIO())
    return content.getvalue()


FILES = {
    "csv/a.csv": "zip;price;name\n007;1,50;é\n".encode("cp1252"),
    "csv/a/deep.csv.gz": gzip.compress(b'zip;price;name\n008;2,25;""\n'),
    "csv/b c+é@%20#.csv": b"zip;price;name\n009;;x\n",
    "csv/[1].csv": b"zip;price;name\n010;3,00;y\n",
    "csv/_SUCCESS": b"",
    "csv/.draft.csv": b"zip;price;name\n011;4,00;draft\n",
    "csv/notes.txt": b"no table",
    "csv2/other.csv": b"other\n1\n",
    "json/a.json": b'[{"n": 1, "o": {"k": [1]}}]',
    "json/b.ndjson.gz": gzip.compress(b'{"n": 9007199254740993}\n{"s": "x"}\n'),
    "pq/day=1/a.parquet": parquet(n=[1, 2]),
    "pq/day=2/a.parquet": parquet(n=[3], s=["x"]),
}


@pytest.fixture(scope="module")
def bucket(tmp_path_factory):
    made = s3.Bucket()
    made.twin = tmp_path_factory.mktemp("twin")
    for key, content in FILES.items():
        made.put(key, content)
        (made.twin / key).parent.mkdir(parents=True, exist_ok=True)
        (made.twin / key).write_bytes(content)
    made.put("csv/", b"")  # As a console makes a folder.
    return made


@pytest.mark.parametrize(
    ("kind", "key", "count"),
    [
        ("csv", "csv/a.csv", 1),
        ("csv", "csv/a/deep.csv.gz", 1),
        ("csv", "csv/[1].csv", 1),
        ("csv", "csv", 4),
        ("csv", "csv/", 4),
        ("csv", "csv/*.csv", 3),
        ("csv", "csv/**/*.csv*", 4),
        ("csv", "c?v/[ab]*.csv", 2),
        ("json", "json/a.json", 1),
        ("json", "json", 3),
        ("json", "json/*.gz", 2),
        ("parquet", "pq", 3),
        ("parquet", "pq/*/a.parquet", 3),
    ],
)
def test_objects_read_as_the_same_files_do(project, bucket, kind, key, count):
    bucket.declare(project, "there", kind, key)
    project.source("here", kind, bucket.twin / key)

    there, here = (project.table(f"SELECT * FROM {name}") for name in ("there", "here"))

    assert (there.schema, there.num_rows) == (here.schema, count)
    assert sorted(there.to_pylist(), key=repr) == sorted(here.to_pylist(), key=repr)


@pytest.mark.parametrize("enable_cache", [False, True])
@pytest.mark.parametrize(("kind", "form"), [("csv", "c{0}\n{0}\n"), ("json", '{{"c{0}": {0}}}')])
def test_a_change_of_the_same_size_in_the_same_second_is_seen(project, kind, form, enable_cache):
    bucket = s3.Bucket()
    bucket.declare(project, "t", kind, "t", enable_cache=enable_cache)
    for n in range(4):
        bucket.put("t", form.format(n).encode())
        assert project.table("SELECT * FROM t").to_pylist() == [{f"c{n}": n}]


def test_an_object_that_is_replaced_between_two_reads_is_an_error():
    bucket = s3.Bucket()
    bucket.put("t", b"aaaa")
    place = place_of(SourceSpec("t", "csv", bucket.url("t")))

    with pytest.raises(SkardiError, match="replaced while"), place.reading() as file:
        file.read(2)
        bucket.put("t", b"bbbb")
        file.read(2)


def test_a_key_with_an_empty_folder_name_is_named_and_can_be_left_out(project):
    bucket = s3.Bucket()
    for key in ("t/a.csv", "t/old//b.csv", "t/old//notes.txt"):
        bucket.put(key, b"n\n1\n")
    bucket.declare(project, "t", "csv", "t")

    with pytest.raises(SkardiError, match=f"{bucket.url('t/old//b.csv')} has '//' in its key"):
        project.rows("SELECT * FROM t")

    bucket.declare(project, "t", "csv", "t/*.csv")
    assert project.rows("SELECT * FROM t") == [(1,)]


@pytest.mark.parametrize("kind", ["csv", "parquet", "lance"])
def test_what_is_missing_is_named(project, bucket, kind):
    bucket.declare(project, "t", kind, "nothing")
    project.source("u", kind, connection_string="s3://no-such-bucket/t")

    with pytest.raises(SkardiError, match=f"there is no (file|dataset) at {bucket.url('nothing')}"):
        project.rows("SELECT * FROM t")
    with pytest.raises(SkardiError, match="there is no bucket 'no-such-bucket'"):
        project.rows("SELECT * FROM u")


@pytest.mark.parametrize("load", [s3.load_parquet, s3.load_lance])
@pytest.mark.every_case
def test_a_store_that_is_down_is_an_outage_until_it_is_back(project, load, monkeypatch):
    """The environment names the store itself, so this also shows that the option wins."""
    load(project, "t", pa.table({"id": [1]}))
    for name in ("AWS_ENDPOINT", "AWS_ENDPOINT_URL_S3"):
        monkeypatch.setenv(name, s3.moto().endpoint)
    kind = project._sources["t"]["type"]
    with closing(Proxy(s3.moto().port)) as proxy, socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        endpoint = {"endpoint": f"http://127.0.0.1:{proxy.port}"}
        project.bucket.declare(project, "t", kind, f"t.{kind}", endpoint)
        assert project.rows("SELECT id FROM t") == [(1,)]
        proxy.lead_to(deaf.getsockname()[1])

        with pytest.raises(SkardiError, match="does not answer") as error:
            project.rows("SELECT id FROM t")

        assert (error.value.error_type, error.value.details["transient"]) == (
            "data_source_error",
            True,
        )
        proxy.lead_to(s3.moto().port)
        assert project.rows("SELECT id FROM t") == [(1,)]


@pytest.mark.parametrize(
    ("path", "keys", "why"),
    [
        ("s3://id:hunter2@b/t", {}, "keys are not taken"),
        ("s3://id:hunter2/x@b/t", {}, "keys are not taken"),
        ("s3://b/t?secret_key=hunter2", {}, "keys are not taken"),
        ("s3://b/t", {"options": {"aws_secret_access_key": "hunter2"}}, "keys are not taken"),
        ("s3://b/t", {"options": {"access_key_id": "hunter2"}}, "keys are not taken"),
        ("s3://b/t", {"session_token": "hunter2"}, "keys are not taken"),
        ("s3://b/t", {"options": {"endpoint": "http://a:hunter2@127.0.0.1"}}, "keys are not taken"),
        ("az://b/t", {"options": {"account_key": "hunter2"}}, "keys are not taken"),
        ("s3://b/t", {"options": {"endpoint": "127.0.0.1:1"}}, "expected http"),
        ("gs://b/t", {"options": {"region": "x"}}, "for s3:// paths only"),
        ("s3://b/a/../t", {}, "cannot hold"),
        ("s3://b", {}, "needs a name"),
        ("s3://b/t#1", {}, "needs a name"),
    ],
)
def test_the_context_refuses_keys_and_does_not_repeat_them(project, path, keys, why):
    project.source("t", "lance", connection_string=path, **keys)

    with pytest.raises(SkardiError, match=why) as refusal:
        read_context(project)

    assert "hunter2" not in f"{refusal.value} {refusal.value.details}"


def read_context(project):
    """Without looking at any source."""
    problems = Problems()
    load_context(project.ctx, TYPES, project.limits, problems)
    problems.raise_if_any()


def test_options_are_translated_without_a_request(monkeypatch):
    monkeypatch.delenv("AWS_REGION")
    options = Options({"endpoint": Setting("https://127.0.0.1:1/")})
    bucket = place_of(SourceSpec("t", "csv", "s3://b/t", options=options)).bucket

    assert bucket == Bucket("s3", "b", "https://127.0.0.1:1", "us-east-1")
    assert bucket.lance_options()["allow_http"] == "false"
    for scheme in ("gs", "az"):
        place = place_of(SourceSpec("t", "csv", f"{scheme}://b/a/t"))
        assert (str(place), place.bucket) == (f"{scheme}://b/a/t", Bucket(scheme, "b"))


def test_a_refusal_is_shown_without_the_credentials_that_it_repeats():
    body = "<Error><Code>ExpiredToken</Code><Token-0>hunter2</Token-0></Error>"

    assert reason(OSError(f'400: <?xml version="1.0"?>\n{body}')) == "400: ExpiredToken"
    assert without_credentials("s3://b/a@b.lance") == "s3://b/a@b.lance"
    assert without_credentials("s3://id:hunter2@b/t") == "s3://b/t"


def test_a_quoted_path_is_a_table(project, bucket):
    sql = f"SELECT zip FROM '{bucket.url('csv/a.csv')}'"

    done = project.cli("query", "--jobs-db", project.ledger, "--format", "csv", "--sql", sql)

    assert done.stdout.split() == ["zip", "007"], done.stderr


def test_the_example_in_the_docs_runs(project, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/object-stores.md").read_text()
    bucket = s3.Bucket()
    context, job = re.findall(
        r"```yaml\n(.*?)```", page.replace("s3://shop/", bucket.url("")), re.S
    )
    project.ctx.write_text(context)
    (project.jobs / "takings.yaml").write_text(job)
    monkeypatch.setenv("S3_ENDPOINT", bucket.server.endpoint)
    bucket.put("orders/may.csv", b"id,item,quantity\n1,tea,2\n2,tea,3\n3,tea,4\n")
    bucket.put("refunds/may.json", b'{"id": 2}')
    bucket.put("prices.parquet", parquet(item=["tea"], price=[5]))

    assert project.run_here("takings").error is None

    assert project.rows("SELECT * FROM takings") == [("tea", 30)]
