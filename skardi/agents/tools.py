"""Pipelines, jobs and crews as tools. Approval and undo are a person's, and never tools."""

import hashlib
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

from skardi.domain.callers import Caller
from skardi.domain.errors import ErrorType, SkardiError, did_you_mean
from skardi.engine.json_schemas import Schema
from skardi.system.stop import Stop

Arguments = Mapping[str, Any]
Call = Callable[[Arguments, Caller, Stop], Any]

_RUN_ID = {"run_id": {"type": "string", "description": "A run's or a crew's id"}}
_OURS = ("describe_sources", "get_run", "wait_for_run", "cancel_run")
_LONGEST_WAIT, _USUAL_WAIT = 300, 30
_OF_A_WRITE = {
    "_purpose": {"type": "string", "description": "Why you do this. It is kept in the audit log."},
    "_idempotency_key": {
        "type": "string",
        "description": "Send the same key when you try again, and the write happens only once.",
    },
}


@dataclass(frozen=True, slots=True)
class Tool:
    name: str
    description: str
    schema: Callable[[], Schema]
    call: Call
    is_read_only: bool = True
    is_destructive: bool = False
    is_logged: bool = False
    """Whether it takes a purpose and an idempotency key."""

    def input_schema(self) -> Schema:
        schema = self.schema()
        properties = dict(_OF_A_WRITE) if self.is_logged else {}
        for name, each in schema["properties"].items():
            if (key := argument_name(name)) != name:
                about = f"The parameter '{name}'. {each.get('description', '')}"
                each = {**each, "description": about.strip()}
            properties[key] = each
        required = list(map(argument_name, schema["required"]))
        return {
            **schema,
            "properties": properties,
            "required": required,
            "additionalProperties": False,
        }

    def parameters(self, arguments: Arguments) -> Arguments:
        """Return a call's arguments under their declared names, which it may also use."""
        names = [*self.schema()["properties"], *(_OF_A_WRITE if self.is_logged else ())]
        known = {argument_name(name): name for name in names}
        # A slip in the name of an optional parameter would otherwise give a wrong answer.
        for key in arguments.keys() - {*known, *names}:
            message = f"'{self.name}' has no parameter '{key}'{did_you_mean(key, known)}"
            raise SkardiError(ErrorType.PARAMETER_VALIDATION_ERROR, message)
        return {known.get(key, key): value for key, value in arguments.items()}


class UnknownTool(SkardiError):
    """The protocol makes this an error of the request, and not a tool's result."""


class Work(Protocol):
    """Jobs and crews, in this process or on a server. `family` is "jobs" or "crews"."""

    def declared(self, family: str) -> Sequence[Mapping[str, Any]]:
        """Those that the caller may start, in their public form."""

    def why_none(self) -> SkardiError | None:
        """What kept them from being listed, if anything did."""

    def schema(self, family: str, name: str) -> Schema: ...

    def submit(self, family: str, name: str, given: Arguments, caller: Caller) -> Any: ...

    def get(self, family: str, run_id: str) -> Mapping[str, Any]: ...

    def cancel(self, family: str, run_id: str, caller: Caller) -> Any: ...


class Toolbox:
    def __init__(
        self, groups: Sequence[Callable[[], Iterator[Tool]]], caller: Caller, work: Work | None
    ) -> None:
        """Each of `groups` is asked only when needed, and afresh, since files can be reloaded."""
        self._groups, self._caller, self._work = groups, caller, work

    def tools(self) -> Iterator[Tool]:
        return (tool for group in self._groups for tool in group())

    def call(self, name: str, arguments: Arguments, stop: Stop) -> Any:
        tool = next((tool for tool in self.tools() if tool.name == name), None)
        if tool is None:
            if self._work and (cause := self._work.why_none()):
                raise cause
            hint = did_you_mean(name, (each.name for each in self.tools()))
            raise UnknownTool(ErrorType.NOT_FOUND, f"there is no tool '{name}'{hint}")
        arguments = tool.parameters(arguments)
        purpose, key = (text_in(arguments, each, default="") or None for each in _OF_A_WRITE)
        caller = Caller(self._caller.actor, purpose or self._caller.purpose, key)
        return tool.call(arguments, caller, stop)


def tool_name(declared: str) -> str:
    """It follows from the declared name alone, so that it means the same to every caller."""
    return _portable(declared, "[^A-Za-z0-9_-]", _OURS)


def argument_name(declared: str) -> str:
    return _portable(declared, "[^A-Za-z0-9_.-]")


def _portable(declared: str, refused: str, taken: Sequence[str] = ()) -> str:
    """Return a name that every model's API takes. If it had to change, a digest keeps it unique."""
    name = re.sub(refused, "_", declared)[:64]
    if name == declared and name not in taken:
        return name
    return f"{name[:55]}_{hashlib.sha256(declared.encode()).hexdigest()[:8]}"


def object_of(properties: Mapping[str, Schema], *required: str) -> Callable[[], Schema]:
    return lambda: {"type": "object", "properties": dict(properties), "required": list(required)}


def text_in(arguments: Arguments, key: str, default: str | None = None) -> str:
    if not isinstance(value := arguments.get(key, default), str):
        raise SkardiError(ErrorType.PARAMETER_VALIDATION_ERROR, f"'{key}' must be given, as text")
    return value


def run_tools(work: Work) -> Iterator[Tool]:
    seconds = {"type": "number", "minimum": 0, "maximum": _LONGEST_WAIT, "default": _USUAL_WAIT}
    yield Tool(
        "get_run",
        "Get a run of a job or a crew: its status, the rows that it wrote, or its error.",
        object_of(_RUN_ID, "run_id"),
        lambda given, *_: _found(work, given)[1],
    )
    yield Tool(
        "wait_for_run",
        "Wait until a run of a job or a crew has ended, or needs a person. If `ended` is "
        "false, the run goes on: wait again, and do not submit it again.",
        object_of({**_RUN_ID, "timeout_seconds": seconds}, "run_id"),
        lambda given, _, stop: _wait(work, given, stop),
    )
    yield Tool(
        "cancel_run",
        "Cancel a run of a job or a crew. Rows that have been committed stay.",
        object_of(_RUN_ID, "run_id"),
        lambda given, caller, _: work.cancel(_found(work, given)[0], given["run_id"], caller),
        is_read_only=False,
        is_destructive=True,
    )


def work_tools(work: Work) -> Iterator[Tool]:
    for family in ("jobs", "crews"):
        for each in work.declared(family):
            name, to = each["name"], each.get("destination")
            what = f"a job ({to['mode']} into {to['table']})" if to else "a crew of several steps"
            words = (
                each["description"],
                f"This starts {what} in the background, and returns an id for wait_for_run.",
                each.get("approval") and "A person must approve the run before it starts.",
            )

            def submit(
                given: Arguments, caller: Caller, _: Stop, at: tuple[str, str] = (family, name)
            ) -> Any:
                return work.submit(*at, given, caller)

            yield Tool(
                tool_name(name),
                "\n\n".join(filter(None, words)),
                partial(work.schema, family, name),
                submit,
                is_read_only=False,
                is_destructive=not to or to["mode"] != "append",
                is_logged=True,
            )


def _found(work: Work, given: Arguments) -> tuple[str, Mapping[str, Any]]:
    run_id = text_in(given, "run_id")
    try:
        return "jobs", work.get("jobs", run_id)
    except SkardiError as error:
        if error.error_type is not ErrorType.UNKNOWN_RUN:
            raise
        try:
            return "crews", work.get("crews", run_id)
        except SkardiError as other:
            raise (error if other.error_type is ErrorType.UNKNOWN_RUN else other) from None


def _wait(work: Work, given: Arguments, stop: Stop) -> Mapping[str, Any]:
    seconds = given.get("timeout_seconds", _USUAL_WAIT)
    if not isinstance(seconds, int | float) or not seconds >= 0:
        raise SkardiError(
            ErrorType.PARAMETER_VALIDATION_ERROR, "'timeout_seconds' must be a number from 0 up"
        )
    (family, run), patience, pause = _found(work, given), Stop(min(seconds, _LONGEST_WAIT)), 0.01
    while True:
        has_ended = run["status"] not in ("pending", "running")
        columns = {step["column"] for step in run.get("steps", ())}
        needs_a_person = "hold" in run or (
            "blocked" in columns and not columns & {"ready", "running"}
        )
        if has_ended or needs_a_person or patience.requested:
            return {**run, "ended": has_ended}
        stop.sleep(pause := min(pause * 1.5, 0.5))
        run = work.get(family, given["run_id"])
