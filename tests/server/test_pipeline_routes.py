import json
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import pyarrow as pa
import pytest

from tests.kit import audit
from tests.kit.project import Project, sqlite
from tests.kit.servers import closed_port

TYPES = """
    SELECT CAST(NULL AS INT) AS nothing, DATE '2026-01-31' AS day, TIME '09:30:00' AS clock,
           TIMESTAMP '2026-01-31 09:30:00.120' AS naive,
           arrow_cast('2026-01-31T09:30:00+02:00', 'Timestamp(s, "+02:00")') AS instant,
           CAST('12345678901234567890.123' AS DECIMAL(30, 3)) AS money, x'00ff' AS raw,
           CAST('NaN' AS DOUBLE) AS nan, CAST(0.1 AS REAL) AS single, [DATE '2026-01-31', NULL] AS days,
           named_struct('a', x'01') AS nested, MAP {'k': 1} AS pairs, INTERVAL '1 month 1.5 second' AS span
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Project(tmp_path_factory.mktemp("site")) as project, closed_port() as port:
        project.database(
            "db",
            """CREATE TABLE users (id INTEGER PRIMARY KEY, name TEXT UNIQUE);
               INSERT INTO users VALUES (1, 'Ada, "A"'), (2, ''), (3, NULL);
               CREATE TABLE notes (id INTEGER PRIMARY KEY, hits INTEGER DEFAULT 0);""",
            description="The site",
        )
        project.file("plain.csv", "n\n1\n")
        project.file("cached.csv", "n\n1\n", enable_cache=True)
        project.source("late", "sqlite", "late.db", options={"table": "t"})
        project.port = port
        project.source(
            "remote",
            "redis",
            connection_string=f"redis://ada:s3cr@t@127.0.0.1:{port}/0",
            options={"key_space": "site", "table": "t"},
        )
        (project.path / "semantics.yaml").write_text(
            """kind: semantics\nmetadata: {name: s}\nspec:\n  sources:
    - {name: db.main.users, description: People, columns: [{name: name, description: In full}, {name: x}]}
    - {name: nowhere}"""
        )
        users = "SELECT * FROM db.main.users"
        project.pipeline(
            "users",
            f"{users} WHERE {{id}} IS NULL OR id = {{id}} ORDER BY id LIMIT {{limit}}",
            parameters={"limit": {"default": 10, "enum": [1, 10], "description": "At most"}},
        )
        project.pipeline("joined", f"{users} a JOIN db.main.users b ON a.id = b.id WHERE a.id = 2")
        project.pipeline("types", TYPES)
        project.pipeline("files", "SELECT n FROM plain")
        project.pipeline("cached", "SELECT sum(n) AS n FROM cached")
        project.pipeline("late", "SELECT * FROM late")
        project.pipeline("divide", "SELECT id / {by} AS n FROM db.main.users")
        project.pipeline("add-note", "INSERT INTO db.main.notes (id) VALUES ({id})")
        project.pipeline("hit", "UPDATE db.main.notes SET hits = hits + 1 WHERE id = {id}")
        project.server = project.serve(jobs=False)
        yield project


@pytest.fixture
def server(site):
    return site.server


def data(server, name, **given):
    response = server.post(f"/{name}/execute", given)
    assert response.status == 200, response.content
    return response.body["data"]


def test_an_answer_has_the_documented_form(server):
    body = server.post("/users/execute", {"id": 3, "extra": {}}).body

    assert isinstance(body.pop("execution_time_ms"), int)
    assert body.pop("timestamp").endswith("Z")
    assert body == {"success": True, "data": [{"id": 3, "name": None}], "rows": 1}
    assert data(server, "users", id=9) == []


def test_every_type_has_its_json(server):
    [row] = json.loads(server.post("/types/execute").content, parse_float=Decimal)["data"]

    assert row == {
        "nothing": None,
        "day": "2026-01-31",
        "clock": "09:30:00",
        "naive": "2026-01-31T09:30:00.120",
        "instant": "2026-01-31T07:30:00Z",
        "money": Decimal("12345678901234567890.123"),
        "raw": "00ff",
        "nan": None,
        "single": Decimal("0.1"),
        "days": ["2026-01-31", None],
        "nested": {"a": "01"},
        "pairs": {"k": 1},
        "span": "P1M0DT1.5S",
    }


def test_two_columns_of_one_name_are_both_kept(server):
    assert data(server, "joined") == [{"id": 2, "name": "", "id_2": 2, "name_2": ""}]


def test_accept_chooses_the_format(server):
    def answer(accept):
        response = server.post("/users/execute", {"id": None}, Accept=accept)
        return response.headers["Content-Type"].split(";")[0], response.content

    rows = data(server, "users", id=None)
    arrow = "application/vnd.apache.arrow.stream"

    assert answer("text/csv") == ("text/csv", b'id,name\n1,"Ada, ""A"""\n2,""\n3,\n')
    assert list(map(json.loads, answer("application/x-ndjson")[1].splitlines())) == rows
    assert pa.ipc.open_stream(answer(arrow)[1]).read_all().to_pylist() == rows
    assert answer(f"text/csv;q=0.5, {arrow}")[0] == arrow
    for accept in ("*/*", "text/html", "application/json, text/csv;q=0.1", "text/csv;q=0"):
        assert answer(accept)[0] == "application/json"


def test_each_error_has_its_status_and_tag(server):
    missing = server.post("/divide/execute").error(400, "parameter_validation_error")
    assert missing["error"] == "Missing required parameters: by"
    assert missing["details"]["missing_parameters"] == ["by"]
    for body in ({"id": {}}, {"id": "ten"}, {"id": 1, "limit": 5}):
        refusal = server.post("/users/execute", body).error(400, "parameter_validation_error")
        assert refusal["error"].startswith("Unsupported parameter type")
    assert "'users'" in server.post("/user/execute").error(404, "pipeline_not_found")["error"]
    for path in ("/pipeline/user", "/health/user"):
        server.request("GET", path).error(404, "pipeline_not_found")
    assert (
        "zero"
        in server.post("/divide/execute", {"by": 0}).error(500, "query_execution_error")["error"]
    )


def test_pipelines_describe_themselves(server):
    listed, one = server.get("/pipelines"), server.get("/pipeline/users")["pipeline"]

    assert (listed["count"], listed["data_sources"]) == (len(listed["pipelines"]), 5)
    assert listed["pipelines"][-1].items() <= one.items()
    assert (one["name"], one["version"], one["endpoint"]) == ("users", "1.0.0", "/users/execute")
    assert one["parameters"] == [
        {"name": "id", "type": "integer", "required": False},
        {
            "name": "limit",
            "type": "integer",
            "required": False,
            "description": "At most",
            "default": 10,
            "enum": [1, 10],
        },
    ]
    assert one["updated_at"] <= one["created_at"]


def test_sources_describe_themselves_without_credentials(site, server):
    sources = {each["name"]: each for each in server.get("/data_source")["data"]}

    notes, users = sources["db"]["tables"]
    assert (notes["name"], notes["description"], users["description"]) == (
        "db.main.notes",
        "The site",
        "People",
    )
    assert users["schema"][1] == {
        "name": "name",
        "type": "Utf8",
        "nullable": True,
        "description": "In full",
    }
    assert (sources["remote"]["url"], sources["remote"]["path"]) == (
        f"redis://127.0.0.1:{site.port}/0",
        None,
    )
    assert "no source 'nowhere'" in server.log


def test_a_source_that_is_down_works_again_when_it_is_back(site, server):
    for _ in range(2):
        server.post("/late/execute").error(503, "data_source_error")
        health = server.get("/health/late")
        assert (health["status"], health["data_sources"]["healthy"]) == ("degraded", 0)
        assert "No such file" in health["data_sources"]["checks"][0]["error"]

        sqlite(site.path / "late.db", "CREATE TABLE t (n INT); INSERT INTO t VALUES (1)")

        assert data(server, "late") == [{"n": 1}]
        assert server.get("/health/late")["status"] == "healthy"
        (site.path / "late.db").unlink()


@pytest.mark.parametrize(("name", "file"), [("files", "plain.csv"), ("cached", "cached.csv")])
def test_a_changed_file_is_seen_by_the_next_request(site, server, name, file):
    for text, value in [("2", 2), ("3", 3), ("0.5", 0.5)]:
        (site.path / file).write_text(f"n\n{text}\n")
        assert data(server, name) == [{"n": value}]


def test_a_write_is_in_the_ledger_apart_from_the_jobs_and_a_read_is_not(site, server):
    headers = {"X_Skardi_Actor": "agent-7", "X_Skardi_Purpose": "remember", "Idempotency_Key": "k"}

    body, again = (server.post("/add-note/execute", {"id": 1}, **headers).body for _ in range(2))
    refused = server.post("/add-note/execute", {"id": 1}).error(409, "constraint_violation")
    before = len(audit.events(site.ledger))
    data(server, "users", id=1)

    assert (body["data"], body["rows"], again["write_id"]) == ([{"count": 1}], 1, body["write_id"])
    assert len(audit.events(site.ledger)) == before
    columns = "write_id, pipeline, parameters, actor, purpose, status, rows_written"
    assert sqlite(site.ledger, query=f"SELECT {columns} FROM pipeline_writes ORDER BY position")[
        -2:
    ] == [
        (body["write_id"], "add-note", '{"id":1}', "agent-7", "remember", "succeeded", 1),
        (refused["details"]["write_id"], "add-note", '{"id":1}', None, None, "failed", None),
    ]
    assert sqlite(site.ledger, query="SELECT * FROM job_runs") == []
    shown = site.cli("job", "history", body["write_id"], "--jobs-db", site.ledger)
    assert json.loads(shown.stdout)["events"][-1]["type"] == "Committed"


def test_updates_that_race_lose_nothing(site, server):
    data(server, "add-note", id=2)

    with ThreadPoolExecutor(3) as threads:
        counts = list(threads.map(lambda _: data(server, "hit", id=2), range(30)))

    assert counts == [[{"count": 1}]] * 30
    assert sqlite(site.path / "db.db", query="SELECT hits FROM notes WHERE id = 2") == [(30,)]
    audit.assert_ledger_is_sound(site.ledger)


def test_a_wrong_name_stops_the_server_with_the_file_and_a_suggestion(project):
    project.file("t.csv", "Price\n1\n")
    project.pipeline("column", "SELECT price FROM t WHERE {x} IS NULL")
    project.pipeline("table", "SELECT * FROM tt")
    (project.pipelines / "stray.yaml").write_text("metadata: {name: x}")
    (project.pipelines / "job.yaml").write_text("kind: job")

    done = project.cli("serve", "--pipeline", "pipelines", "--port", "0")

    assert (done.returncode, done.stdout) == (1, "")
    assert "3 problems" in done.stderr
    assert (
        "column.yaml:6: spec.query: there is no column 'price'; did you mean 'Price'?"
        in done.stderr
    )
    assert "table.yaml:6: spec.query: table 'tt' not found; did you mean 't'?" in done.stderr
    assert "stray.yaml:1: 'kind' is required" in done.stderr


def test_a_guess_about_a_file_is_in_the_answer(site, server):
    (site.path / "plain.csv").write_text("n\n03/04/2026\n")

    [warning] = server.post("/files/execute").body["warnings"]

    assert "`date_format`" in warning
