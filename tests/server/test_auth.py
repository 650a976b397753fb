"""Tokens, scopes, and what a page of another site can do."""

import json
import re
from contextlib import closing
from dataclasses import replace
from http.client import HTTPConnection

import pytest
from sanic import Sanic

import skardi
from skardi import wiring
from skardi.domain.access import Scope
from skardi.domain.errors import SkardiError
from skardi.ledger import tokens
from skardi.ledger.ledger import Ledger
from skardi.server.app import create_app
from skardi.server.guard import Guard
from skardi.server.origins import Exposure, Origins
from tests.kit import audit
from tests.kit.destinations import FILL
from tests.kit.project import Project

GIVEN = {"batch": "a", "rows": 1}
OPEN = {"/health", "/", "/static/<file>"}
FRIEND = "https://app.example"


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def site(request, tmp_path_factory):
    with Project(tmp_path_factory.mktemp("auth")) as project:
        if request.param == "postgres":
            project.ledger = audit.new_postgres_ledger()
        project.lake()
        project.database("db", "CREATE TABLE t (n INTEGER)")
        project.job("fill", FILL)
        project.job("guarded", FILL, execution={"approval": "required"})
        project.crew("crew", {"name": "a", "job": "guarded", "params": GIVEN})
        project.schedule("often", job="fill", params=GIVEN, every="520w")
        project.pipeline("look", "SELECT n FROM db.t")
        project.pipeline("add", "INSERT INTO db.t VALUES (1)")
        project.server = project.serve("--auth", "--cors-origin", FRIEND)
        with Ledger.open(project.ledger) as ledger:
            project.token = lambda name, *scopes: tokens.create(ledger, name, scopes, "root")
            project.root = project.token("root", "admin")
            yield project
        audit.assert_ledger_is_sound(project.ledger)


def call(site, token, method, path, body=None, **headers):
    login = {"Authorization": f"Bearer {token}"} if token else {}
    return site.server.request(
        method, path, body, login | {k.replace("_", "-"): v for k, v in headers.items()}
    )


def routes(site):
    """From the router itself, so that no route can be forgotten."""
    with wiring.start(replace(site.settings, jobs=None, pipelines=None)) as runtime:
        app = create_app(
            runtime, Guard(runtime, Origins(Exposure(), "127.0.0.1"), needs_tokens=True)
        )
        Sanic.unregister_app(app)
        return [
            (method, route.ctx.operation) for route in app.router.routes for method in route.methods
        ]


@pytest.mark.parametrize("restraint", ["dry_run=true", "draft"])
def test_no_route_writes_for_a_caller_who_asked_it_to_hold_back(site, restraint):
    run_id = call(site, site.root, "POST", "/jobs/guarded/run", GIVEN).body["run_id"]
    crew_id = call(site, site.root, "POST", "/crews/crew/run").body["crew_id"]
    parts = {"run_id": run_id, "crew_id": crew_id, "schedule": "often", "name": "add"}
    before = len(audit.events(site.ledger))

    for method, operation in routes(site):
        if method == "POST" and operation.path != "/jobs/<name>/run":
            path = re.sub(r"<(\w+)[^>]*>", lambda match: parts[match[1]], operation.path)
            refusal = call(site, site.root, method, f"{path}?{restraint}")
            assert "nothing has been done" in refusal.error(400, "invalid_request")["error"]

    assert len(audit.events(site.ledger)) == before


def test_every_route_refuses_no_token_a_revoked_one_and_a_wrong_scope(site):
    run_id = call(site, site.root, "POST", "/jobs/guarded/run", GIVEN).body["run_id"]
    crew_id = call(site, site.root, "POST", "/crews/crew/run").body["crew_id"]
    parts = {"run_id": run_id, "crew_id": crew_id, "schedule": "often", "name": "look", "file": "x"}
    by_scope = {scope: site.token(f"only-{scope}", scope) for scope in Scope}
    elsewhere, revoked = site.token("elsewhere", "admin:other"), site.token("revoked", "admin")
    assert call(site, revoked, "GET", "/jobs").status == 200
    site.audit("token", "revoke", "revoked")
    before, found = len(audit.events(site.ledger)), routes(site)

    assert {each.path for _, each in found if each.need is None} == OPEN
    needs = {}
    for method, each in found:
        if method == "POST":
            needs.setdefault(" ".join(each.need), set()).add(each.path.rpartition("/")[2])
    assert needs == {
        "admin": {"resolve", "undo", "reset", "pause", "resume"},
        "approve": {"approve", "reject", "unblock"},
        "audit": {"verify"},
        "write": {"run", "retry", "trigger"},
        "write approve": {"cancel", "release", "comment", "archive"},
        "read write": {"execute"},
        "read write approve": {"mcp"},
    }
    for method, operation in found:
        if operation.path in OPEN:
            continue
        path = re.sub(r"<(\w+)[^>]*>", lambda match: parts[match[1]], operation.path)
        for token in (None, revoked, "skardi_made-up"):
            response = call(site, token, method, path)
            response.error(401, "unauthenticated")
            assert response.headers["WWW-Authenticate"] == "Bearer"
        wrong = [by_scope[scope] for scope in Scope if scope not in (*operation.need, "admin")]
        assert wrong or operation.path == "/session"
        for token in wrong + [elsewhere] * ("<" in operation.path or operation.is_about_all):
            call(site, token, method, path).error(403, "forbidden")
        if method == "POST" and path not in ("/look/execute", "/mcp", "/audit/verify"):
            call(site, by_scope["read"], method, path).error(403, "forbidden")
    assert len(audit.events(site.ledger)) == before
    assert [call(site, None, "GET", path).status for path in ("/health", "/")] == [200, 200]


def test_a_pipeline_needs_the_scope_of_what_it_does(site):
    reader, writer = site.token("reader", "read"), site.token("writer", "write")
    statuses = [
        call(site, token, "POST", f"/{name}/execute").status
        for token in (reader, writer)
        for name in ("look", "add")
    ]
    assert statuses == [200, 403, 403, 200]


def test_a_narrowed_token_sees_only_its_own_in_every_list(site):
    token = site.token("narrow", "write:crew,fill", "audit:fill,crew")
    foreign = call(site, site.root, "POST", "/jobs/guarded/run", GIVEN).body["run_id"]
    own = call(site, token, "POST", "/jobs/fill/run", GIVEN).body["run_id"]
    [step] = call(site, token, "POST", "/crews/crew/run").body["steps"]

    def text(path):
        response = call(site, token, "GET", path)
        assert response.status == 200
        return response.content.decode()

    for path in ("/jobs/runs", "/board", "/events?limit=1000"):
        assert [each in text(path) for each in (own, step["run_id"], foreign)] == [
            True,
            True,
            False,
        ]
    assert "approval" in text(f"/jobs/runs/{step['run_id']}")
    assert [
        name
        for path in ("/jobs", "/pipelines", "/openapi.json")
        for name in ("guarded", "look")
        if name in text(path)
    ] == []


def test_the_token_is_the_actor_and_nobody_approves_their_own_run(site):
    ada, bob = site.token("ada", "write", "approve"), site.token("bob", "approve")
    run_id = call(site, ada, "POST", "/jobs/guarded/run", GIVEN, X_Skardi_Actor="bob").body[
        "run_id"
    ]
    [step] = call(site, ada, "POST", "/crews/crew/run").body["steps"]
    for own in (run_id, step["run_id"]):
        assert (
            "another must approve"
            in call(site, ada, "POST", f"/jobs/runs/{own}/approve").error(403, "forbidden")["error"]
        )

    assert (
        site.cli(
            "job", "approve", run_id, "--server", site.server.url, env={"SKARDI_TOKEN": bob}
        ).returncode
        == 0
    )

    assert skardi.connect(site.server.url, token=ada).job(run_id).wait(60) == "succeeded"
    events = audit.events(site.ledger)
    said = [
        (e["actor"], e["data"].get("authenticated"))
        for e in events
        if e["stream"] in (run_id, "token:ada")
    ]
    assert said[:4] == [("root", False), ("ada", True), ("bob", True), ("skardi", None)]
    assert ada not in json.dumps(events) + site.server.log


def test_neither_who_asked_for_a_crew_nor_who_retried_it_approves_its_step(site):
    first, second = (site.token(name, "write", "approve") for name in ("first", "second"))
    crew_id = call(site, first, "POST", "/crews/crew/run").body["crew_id"]
    call(site, site.root, "POST", f"/crews/runs/{crew_id}/cancel")

    [step] = call(site, second, "POST", f"/crews/runs/{crew_id}/retry").body["steps"]

    route = f"/jobs/runs/{step['run_id']}"
    assert call(site, first, "GET", route).body["actor"] == "second"
    assert [
        call(site, t, "POST", f"{route}/approve").status for t in (first, second, site.root)
    ] == [403, 403, 200]


def test_each_token_has_idempotency_keys_of_its_own(site):
    one, other = site.token("one", "write"), site.token("other", "write")
    ids = [
        call(site, t, "POST", "/jobs/guarded/run", GIVEN, Idempotency_Key="k").body["run_id"]
        for t in (one, other, one)
    ]
    assert ids[0] == ids[2] != ids[1]


def test_tokens_are_made_listed_and_replaced_at_the_command_line(site):
    first = site.audit(
        "token", "create", "ci", "--scope", "read,audit", "--scope", "write:fill,add"
    ).strip()
    for words, problem in (
        (("ci", "--scope", "read"), "already"),
        (("x", "--scope", "wirte"), "did you mean 'write'"),
        (("skardi", "--scope", "read"), "name"),
    ):
        with pytest.raises(SkardiError, match=problem):
            site.audit("token", "create", *words)
    listed = {
        each["name"]: each["scopes"]
        for each in json.loads(site.audit("token", "list", "--format", "json"))
    }
    assert listed["ci"] == ["read", "audit", "write:fill,add"]

    site.audit("token", "revoke", "ci")
    second = site.audit("token", "create", "ci", "--scope", "read").strip()

    assert [call(site, token, "GET", "/session").status for token in (first, second)] == [401, 200]


def test_a_page_of_another_site_can_neither_read_nor_submit(site):
    own, before = site.server.url, call(site, site.root, "GET", "/jobs/runs").body["count"]
    strangers = (
        {"Origin": "https://evil.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Host": "evil.example", "Origin": "http://evil.example"},
        {"Host": "evil.example"},
    )
    for headers in strangers:
        for method, path in (
            ("GET", "/jobs"),
            ("POST", "/jobs/fill/run"),
            ("OPTIONS", "/jobs/fill/run"),
            ("POST", "/mcp"),
        ):
            response = call(
                site, site.root, method, path, GIVEN if method == "POST" else None, **headers
            )
            response.error(403, "forbidden")
            assert "Access-Control-Allow-Origin" not in response.headers
    assert call(site, site.root, "GET", "/jobs/runs").body["count"] == before

    for headers in ({"Origin": own}, {"Host": "localhost:1"}, {"Host": "[::1]:1"}):
        assert call(site, site.root, "GET", "/jobs", **headers).status == 200
    for token, method, status in (
        (None, "OPTIONS", 204),
        (site.root, "GET", 200),
        (None, "GET", 401),
    ):
        response = call(site, token, method, "/jobs", Origin=FRIEND)
        assert (response.status, response.headers["Access-Control-Allow-Origin"]) == (
            status,
            FRIEND,
        )


def test_off_loopback_the_server_must_be_told_whether_to_ask_for_tokens():
    with pytest.raises(SkardiError, match=r"--auth .* --no-auth"):
        Origins(Exposure("0.0.0.0"), "0.0.0.0")
    Origins(Exposure("0.0.0.0", auth=True), "0.0.0.0").check("data.example", None)
    named = Origins(Exposure("0.0.0.0", auth=False, allowed_hosts=["data.example"]), "0.0.0.0")
    named.check("Data.example:8080", None)
    with pytest.raises(SkardiError, match="--allowed-host"):
        named.check("evil.example", None)


def test_a_revoked_token_is_refused_on_a_connection_that_it_has_used(site):
    login = {"Authorization": f"Bearer {site.token('brief', 'read')}"}
    with closing(HTTPConnection("127.0.0.1", site.server.port)) as connection:

        def status():
            connection.request("POST", "/look/execute", "{}", login)
            with connection.getresponse() as response:
                response.read()
                return response.status

        assert [status() for _ in range(4)] == [200] * 4
        site.audit("token", "revoke", "brief")
        assert status() == 401
