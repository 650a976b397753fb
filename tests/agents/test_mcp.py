"""The SDK's own client, over stdio and over HTTP."""

import json
import os
import re
import sys
from contextlib import asynccontextmanager, contextmanager

import httpx2
import jsonschema
import pytest
from anyio.from_thread import start_blocking_portal
from mcp import Client, StdioServerParameters
from mcp.client.stdio import stdio_client
from mcp.client.streamable_http import streamable_http_client
from mcp.shared.exceptions import MCPError

from tests.kit import audit
from tests.kit.destinations import FILL
from tests.kit.project import Project

BIG = "12345678901234567890.123456789"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Project(tmp_path_factory.mktemp("mcp")) as project:
        project.lake(write_modes=["append", "overwrite"])
        project.database(
            "db", "CREATE TABLE t (id INTEGER PRIMARY KEY, name TEXT)", description="Things"
        )
        described = {"name": {"description": "Whose"}}
        project.pipeline(
            "find_things",
            "SELECT * FROM db.t WHERE {name} IS NULL OR name = {name}",
            parameters=described,
        )
        project.pipeline("add", "INSERT INTO db.t VALUES {rows}")
        project.pipeline("remove", "DELETE FROM db.t WHERE id = {id}")
        project.pipeline(
            "many", "SELECT value, repeat('x', {width}) AS pad FROM generate_series(1, 1000)"
        )
        project.pipeline("get_run", f"SELECT CAST('{BIG}' AS DECIMAL(38, 9)) AS d")
        project.pipeline("sized", "SELECT id, [id] AS ids FROM db.t WHERE id = {größe}")
        project.job("fill", FILL)
        project.job("replace", FILL, mode="overwrite", execution={"approval": "required"})
        project.crew(
            "crew", {"name": "a", "job": "fill", "params": {"batch": "c", "rows": "{rows}"}}
        )
        project.server = project.serve("--auth")
        project.token = lambda name, *scopes: project.audit(
            "token", "create", name, *(f"--scope={s}" for s in scopes)
        ).strip()
        project.agent = project.token("agent", "read", "write")
        yield project


@contextmanager
def connected(transport):
    @asynccontextmanager
    async def client():
        async with Client(transport()) as made:
            yield made

    with start_blocking_portal() as portal, portal.wrap_async_context_manager(client()) as made:

        def call(name, /, **arguments):
            result = portal.call(made.call_tool, name, arguments)
            assert result.is_error == ("error_type" in result.structured_content)
            call.text = result.content[0].text
            return result.structured_content

        call.tools = {tool.name: tool for tool in portal.call(made.list_tools).tools}
        yield call


def over_http(site, token):
    @asynccontextmanager
    async def transport():
        async with (
            httpx2.AsyncClient(
                headers={"Authorization": f"Bearer {token}"}, timeout=60, trust_env=False
            ) as http,
            streamable_http_client(f"{site.server.url}/mcp", http_client=http) as streams,
        ):
            yield streams

    return connected(transport)


@pytest.fixture(scope="module", params=["stdio", "http"])
def call(request, site):
    words = [
        "-m",
        "skardi",
        "mcp",
        "--jobs-db",
        str(site.ledger),
        "--server",
        site.server.url,
        "--actor",
        "agent",
    ]
    process = StdioServerParameters(
        command=sys.executable,
        args=words,
        cwd=site.path,
        env={**os.environ, "SKARDI_TOKEN": site.agent},
    )
    with (site.path / "stderr").open("w") as errors:
        stdio = connected(lambda: stdio_client(process, errors))
        with stdio if request.param == "stdio" else over_http(site, site.agent) as made:
            made.transport = request.param
            yield made


def test_each_thing_is_a_tool_with_a_schema_and_hints_and_none_approves_or_undoes(call):
    hints = {
        name: (tool.annotations.read_only_hint, tool.annotations.destructive_hint)
        for name, tool in call.tools.items()
    }
    [renamed] = [name for name in hints if name.startswith("get_run_")]
    assert hints == {
        **dict.fromkeys(
            (
                "get_run",
                "wait_for_run",
                "describe_sources",
                "find_things",
                "many",
                "sized",
                renamed,
            ),
            (True, False),
        ),
        **dict.fromkeys(("add", "fill"), (False, False)),
        **dict.fromkeys(("remove", "replace", "crew", "cancel_run"), (False, True)),
    }
    for tool in call.tools.values():
        jsonschema.Draft202012Validator.check_schema(tool.input_schema)
    schema = call.tools["find_things"].input_schema
    assert (schema["properties"], schema["required"]) == (
        {"name": {"type": ["string", "null"], "description": "Whose"}},
        [],
    )
    assert call.tools["crew"].input_schema["properties"]["rows"] == {"type": "integer"}
    rows = jsonschema.Draft202012Validator(call.tools["add"].input_schema)
    assert [rows.is_valid({"rows": [row]}) for row in ([1, "a"], ["a", 1], [1])] == [
        True,
        False,
        False,
    ]
    assert (call(renamed)["data"], BIG in call.text) == ([{"d": BIG}], True)


def test_a_write_is_in_the_ledger_with_its_actor_and_purpose(site, call):
    name, once = call.transport, {"_purpose": "a test", "_idempotency_key": call.transport}
    written = call("add", rows=[[None, name]], **once)

    assert call("add", rows=[[None, name]], **once) == written
    assert [row["name"] for row in call("find_things", name=name)["data"]] == [name]
    first = next(e for e in audit.events(site.ledger) if e["stream"] == written["write_id"])
    assert (first["actor"], first["data"]["purpose"], first["data"]["authenticated"]) == (
        "agent",
        "a test",
        name == "http",
    )


def test_an_unknown_tool_is_an_error_of_the_protocol(call):
    with pytest.raises(MCPError, match="there is no tool 'approve'") as caught:
        call("approve")
    assert caught.value.code == -32602


def test_schemas_have_only_keys_and_arrays_that_every_client_takes(call):
    def schemas(value):
        if isinstance(value, dict):
            yield value
        for each in value.values() if isinstance(value, dict) else value:
            if isinstance(each, dict | list):
                yield from schemas(each)

    for tool in call.tools.values():
        assert all(
            re.fullmatch(r"[A-Za-z0-9_.-]{1,64}", key) for key in tool.input_schema["properties"]
        )
        assert all("items" in s for s in schemas(tool.input_schema) if "array" in s.get("type", ""))


def test_a_long_id_is_given_as_text_and_taken_back(call):
    long_id = str(1234567890123456789 + (call.transport == "http"))
    [key] = call.tools["sized"].input_schema["required"]
    calls = {
        "add": {"rows": [[long_id, "long"]]},
        "sized": {key: long_id},
        "remove": {"id": long_id},
    }
    for tool, arguments in calls.items():
        jsonschema.validate(arguments, call.tools[tool].input_schema)

    call("add", **calls["add"])
    assert call("sized", **calls["sized"])["data"] == [{"id": long_id, "ids": [long_id]}]
    assert call("sized", größe=int(long_id))["count"] == 1
    assert call("remove", **calls["remove"])["data"] == [{"count": 1}]


def test_runs_are_started_waited_for_and_cancelled(call):
    run = call("wait_for_run", run_id=call("fill", batch="a", rows=3)["run_id"])
    assert (run["ended"], run["rows_written"], run["actor"]) == (True, 3, "agent")
    assert call("wait_for_run", run_id=call("crew", rows=2)["crew_id"])["status"] == "succeeded"

    held = call(
        "wait_for_run", run_id=call("replace", batch="b", rows=1)["run_id"], timeout_seconds=300
    )
    assert (held["ended"], held["hold"]) == (False, "approval")
    assert call("cancel_run", run_id=held["run_id"])["cancelled"] is True
    assert call("get_run", run_id=held["run_id"][:8])["status"] == "cancelled"


@pytest.mark.parametrize(
    ("tool", "arguments", "error_type"),
    [
        ("remove", {}, "parameter_validation_error"),
        ("find_things", {"nmae": "x"}, "parameter_validation_error"),
        ("add", {"rows": [[7, "a"], [7, "b"]]}, "constraint_violation"),
        ("fill", {"batch": "a", "rows": "ten"}, "unsupported_parameter"),
        ("get_run", {"run_id": "0000"}, "unknown_run"),
        ("wait_for_run", {"run_id": 5}, "parameter_validation_error"),
    ],
)
def test_an_error_has_its_type(call, tool, arguments, error_type):
    assert (
        call(tool, **arguments)["error_type"] == error_type == json.loads(call.text)["error_type"]
    )


@pytest.mark.parametrize(("width", "returned"), [(1, 200), (10_000, 6)])
def test_a_long_result_is_cut_and_says_so(call, width, returned):
    result = call("many", width=width)
    assert (result["count"], result["returned"], len(result["data"]), result["truncated"]) == (
        1000,
        returned,
        returned,
        True,
    )


def test_the_sources_are_described(call):
    [table] = call("describe_sources", name="db")["tables"]
    assert (table["name"], table["description"], len(table["schema"])) == ("db.main.t", "Things", 2)


def test_a_token_gets_only_the_tools_that_its_scopes_allow(site):
    login = {"Authorization": f"Bearer {site.agent}"}
    run_id = site.server.request(
        "POST", "/jobs/replace/run", {"batch": "x", "rows": 1}, login
    ).body["run_id"]

    with over_http(site, site.token("narrow", "read:many", "write:fill")) as call:
        assert set(call.tools) == {"get_run", "wait_for_run", "cancel_run", "many", "fill"}
        with pytest.raises(MCPError, match="there is no tool 'remove'"):
            call("remove", id=1)
        assert [call(tool, run_id=run_id)["error_type"] for tool in ("get_run", "cancel_run")] == [
            "forbidden"
        ] * 2
