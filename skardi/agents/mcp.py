"""A toolbox on the MCP SDK, over stdio or one HTTP request."""

import asyncio
import json
import logging
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from importlib.metadata import version
from typing import Any

import mcp_types as types
import orjson
from mcp.server.lowlevel import Server
from mcp.server.stdio import stdio_server
from mcp.server.streamable_http_manager import StreamableHTTPSessionManager
from mcp.shared.exceptions import MCPError

from skardi.agents.tools import Tool, Toolbox, UnknownTool
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.json_values import read_json
from skardi.system.stop import Stop

log = logging.getLogger(__name__)

_INSTRUCTIONS = (
    "Each tool is SQL that a person has declared. A pipeline answers at once. A job or a crew runs "
    "in the background: give its id to wait_for_run. Every write is logged under your name, with "
    "the _purpose that you give. An error has an error_type to go by."
)
_VERSION = version("skardi")
# Many, since a call mostly waits in one.
_threads = ThreadPoolExecutor(256, "skardi-tool")


async def serve_stdio(toolbox: Toolbox) -> None:
    server = _server(toolbox)
    async with stdio_server() as (incoming, outgoing):
        await server.run(incoming, outgoing, server.create_initialization_options())


async def answer_over_http(
    toolbox: Toolbox, scope: Any, receive: Any, send: Any, size: int
) -> None:
    """With no session, so that any replica can answer, each time with that request's token."""
    manager = StreamableHTTPSessionManager(
        _server(toolbox), json_response=True, stateless=True, max_request_body_size=size + 1
    )
    async with manager.run():
        await manager.handle_request(scope, receive, send)


def _server(toolbox: Toolbox) -> Server[Any]:
    async def list_tools(*_: object) -> types.ListToolsResult:
        loop = asyncio.get_running_loop()
        tools = await loop.run_in_executor(_threads, lambda: list(map(_listed, toolbox.tools())))
        return types.ListToolsResult(tools=tools)

    async def call_tool(_: object, params: types.CallToolRequestParams) -> types.CallToolResult:
        loop, stop = asyncio.get_running_loop(), Stop()
        try:
            return await loop.run_in_executor(_threads, _called, toolbox, params, stop)
        finally:
            stop.request()  # The client may have cancelled.

    return Server(
        "skardi",
        version=_VERSION,
        instructions=_INSTRUCTIONS,
        on_list_tools=list_tools,
        on_call_tool=call_tool,
    )


def _listed(tool: Tool) -> types.Tool:
    hints = types.ToolAnnotations(
        read_only_hint=tool.is_read_only,
        destructive_hint=tool.is_destructive,
        open_world_hint=False,
    )
    return types.Tool(
        name=tool.name,
        description=tool.description,
        input_schema=tool.input_schema(),
        annotations=hints,
    )


def _called(
    toolbox: Toolbox, params: types.CallToolRequestParams, stop: Stop
) -> types.CallToolResult:
    try:
        return _result(orjson.dumps(toolbox.call(params.name, params.arguments or {}, stop)), False)
    except UnknownTool as error:
        raise MCPError(
            types.INVALID_PARAMS, error.message, {"error_type": error.error_type}
        ) from None
    except SkardiError as error:
        failure = error
    except Exception:
        log.exception(f"the tool '{params.name}' failed")
        failure = SkardiError(ErrorType.INTERNAL_ERROR, "an internal error; Skardi's log has more")
    body = {"error": failure.message, "error_type": failure.error_type, "details": failure.details}
    return _result(json.dumps(body, ensure_ascii=False).encode(errors="replace"), True)


def _result(content: bytes, is_error: bool) -> types.CallToolResult:
    structured = _safe_in_javascript(read_json(content, 256))
    text = types.TextContent(type="text", text=content.decode())
    return types.CallToolResult(content=[text], structured_content=structured, is_error=is_error)


def _safe_in_javascript(value: Any) -> Any:
    """Turn each number that a 64-bit float would round into text."""
    if isinstance(value, dict):
        return {key: _safe_in_javascript(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_safe_in_javascript, value))
    is_rounded = isinstance(value, Decimal) or (isinstance(value, int) and abs(value) >= 2**53)
    return str(value) if is_rounded else value
