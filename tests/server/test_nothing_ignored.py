"""What a request says is acted on or refused, and a narrowed token learns nothing of other runs."""

from collections import Counter

import pytest

from tests.kit.project import Project, sqlite


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Project(tmp_path_factory.mktemp("requests")) as project:
        project.db = project.database(
            "db",
            "CREATE TABLE t (id INTEGER PRIMARY KEY, name TEXT); INSERT INTO t VALUES (1, 'a'), (2, 'b')",
        )
        project.lake()
        project.pipeline("find", "SELECT id FROM db.t WHERE {name} IS NULL OR name = {name}")
        project.pipeline("remove", "DELETE FROM db.t WHERE {id} IS NULL OR id = {id}")
        for name in ("mine", "other"):
            project.job(name, "SELECT 1 AS n")
        project.crew("crew", {"name": "a", "job": "other"})
        project.schedule("yearly", job="other", cron="0 0 1 1 *", overlap="allow")
        project.server = project.serve("--auth")
        project.tokens = {
            name: project.audit("token", "create", name, f"--scope={scope}").strip()
            for name, scope in (("root", "admin"), ("narrow", "write:mine"))
        }
        yield project


def ask(site, method, path, body=None, token="root", **headers):
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    login = {"Authorization": f"Bearer {site.tokens[token]}"}
    return site.server.request(method, path, body, login | headers)


def test_a_reads_optional_filter_may_be_left_out_and_a_writes_may_not(site):
    for _ in range(3):  # The later calls take the prepared path.
        assert ask(site, "POST", "/find/execute", {}).body["rows"] == 2
        assert ask(site, "POST", "/find/execute", {"name": "a"}).body["rows"] == 1
        slip = ask(site, "POST", "/find/execute", {"nmae": "a"})
        assert "did you mean 'name'" in slip.error(400, "parameter_validation_error")["error"]
        ask(site, "POST", "/find/execute?name=a", {}).error(400, "invalid_request")

    ask(site, "POST", "/remove/execute", {}).error(400, "parameter_validation_error")
    described = [ask(site, "GET", f"/pipeline/{n}").body["pipeline"] for n in ("find", "remove")]
    assert [each["parameters"][0]["required"] for each in described] == [False, True]


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("/remove/execute?dry-run=true", {"id": 1}),
        ("/remove/execute", {"id": 1, "dry_run": True}),
        ("/jobs/mine/run?dryRun=1", {}),
        ("/jobs/mine/run", {"draft": True}),
        ("/jobs/mine/run?dry_run=false&dry_run=true", {}),
        ("/crews/crew/run", {"_dry_run": True}),
        ("/jobs/runs/abc/undo", {"dry_run": True}),
    ],
)
def test_a_request_to_write_nothing_is_never_passed_over(site, path, body):
    before = ask(site, "GET", "/jobs/runs").body["count"]

    ask(site, "POST", path, body).error(400, "invalid_request")

    assert ask(site, "GET", "/jobs/runs").body["count"] == before
    assert len(sqlite(site.db, query="SELECT * FROM t")) == 2


@pytest.mark.parametrize("first", ["", "?draft=true"])
def test_a_key_stands_for_a_draft_or_for_a_real_run_and_not_both(site, first):
    def submit(query):
        return ask(site, "POST", f"/jobs/other/run{query}", {}, Idempotency_Key=f"key{first}")

    run_id = submit(first).body["run_id"]

    assert submit(first).body["run_id"] == run_id
    conflict = submit("" if first else "?draft=true").error(409, "idempotency_conflict")
    assert conflict["details"] == {"run_id": run_id}


def test_a_trigger_fires_once_for_each_key(site):
    ids = [
        ask(site, "POST", "/schedules/yearly/trigger", Idempotency_Key=k).body["run_id"]
        for k in "aab"
    ]

    assert ids[0] == ids[1] != ids[2]
    assert len(ask(site, "GET", "/events?type=TickFired").body["events"]) == 2


def test_the_logs_filters_work(site):
    run_id = ask(site, "POST", "/jobs/mine/run?draft=true", {}, token="narrow").body["run_id"]

    for query in ("actor=narrow", f"run={run_id}", "job=mine&type=submitted&limit=1"):
        found = ask(site, "GET", f"/events?{query}").body["events"]
        assert [event["stream"] for event in found] == [run_id]
    assert ask(site, "GET", "/events?since=2999-01-01&_=1").body["events"] == []


@pytest.mark.parametrize(
    "path", ["/events?acter=x", "/jobs/runs?actor=x", "/jobs?name=mine", "/crews/runs?crew=x"]
)
def test_a_filter_that_a_list_lacks_is_refused(site, path):
    assert "has no filter" in ask(site, "GET", path).error(400, "invalid_request")["error"]


def test_an_ambiguous_prefix_tells_a_narrowed_token_no_other_runs_id(site):
    ids = [ask(site, "POST", "/jobs/other/run?draft=true", {}).body["run_id"] for _ in range(17)]
    [(digit, _)] = Counter(run_id[0] for run_id in ids).most_common(1)
    assert len(ask(site, "GET", f"/jobs/runs/{digit}").body["details"]["candidates"]) == 2

    for path in (f"/jobs/runs/{digit}", f"/jobs/runs/{digit}/events", f"/jobs/runs?before={digit}"):
        answer = ask(site, "GET", path, token="narrow")
        answer.error(400, "ambiguous_run")
        assert not any(run_id.encode() in answer.content for run_id in ids)


@pytest.mark.parametrize("path", ["/health", "/", "/jobs"])
def test_head_answers_as_get_does_without_the_body(site, path):
    answer = ask(site, "HEAD", path)

    assert (answer.status, answer.content) == (200, b"")
    assert site.server.request("HEAD", "/jobs").status == 401
