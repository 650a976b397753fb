"""`kind: crew`."""

import re
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

import orjson

from skardi.config.document import Node
from skardi.config.protections import OF_A_QUERY
from skardi.config.queries import declared_parameters, name_in, refuse_misplaced
from skardi.domain.crews import JOB_RESULT
from skardi.domain.errors import did_you_mean
from skardi.domain.specs import Command, CrewSpec, ParameterSpec, Step, StepSpec
from skardi.domain.step_inputs import placeholders, references

_OF_ANY_STEP = (
    "name",
    "job",
    "command",
    "params",
    "needs",
    "title",
    "body",
    "max_retries",
    "timeout_ms",
)
_OF_A_COMMAND = ("workspace", "env", "result_schema", "heartbeat_timeout_ms")


def crew_spec(root: Node, home: Path) -> CrewSpec:
    """`home` is the project's directory, which holds the kept workspaces."""
    metadata, spec = root.require("metadata"), root.require("spec")
    refuse_misplaced(root)
    spec.known_keys(("steps", "parameters"), strict=False, protections=OF_A_QUERY)
    steps: dict[str, StepSpec] = {}
    for node in spec.require("steps").elements():
        step = _step(node, home)
        if steps.setdefault(step.step.name, step) is not step:
            raise node.error(f"there are two steps named '{step.step.name}'")
    if not steps:
        raise spec.require("steps").error("a crew needs a step")
    used = [name for each in steps.values() for name in placeholders(each.step)]
    declared = declared_parameters(spec)
    for name, parameter in declared.items():
        if parameter.is_secret:
            raise parameter.origin.error("a crew runs from the ledger, which never holds a secret")
        if name not in used:
            raise parameter.origin.error(
                f"no step has such a placeholder{did_you_mean(name, used)}"
            )
    return CrewSpec(
        name=name_in(metadata, reserved_by="crew"),
        version=metadata.text_of("version") or "",
        steps=_in_order(steps),
        parameters={name: declared.get(name, ParameterSpec()) for name in used},
        description=metadata.text_of("description"),
        origin=spec.origin,
    )


def params_of(node: Node) -> dict[str, Any]:
    """Also of a schedule."""
    params = node.get("params")
    for child in params.entries.values() if params else ():
        if child.is_mapping and list(child.value().values()) == [None]:
            raise child.error(f'put a placeholder in quotes, as "{{{next(iter(child.entries))}}}"')
    return dict(_json(params)) if params else {}


def _json(node: Node) -> Any:
    try:
        return orjson.loads(orjson.dumps(node.value()))
    except TypeError:
        raise node.error("a number this large must be in quotes") from None


def _step(node: Node, home: Path) -> StepSpec:
    job, command = node.text_of("job"), node.get("command")
    node.known_keys(_OF_ANY_STEP + (_OF_A_COMMAND if job is None else ()), strict=True)
    if (job is None) == (command is None):
        raise node.error("a step has either a `job` or a `command`")
    if not re.fullmatch(r"\w[\w-]*", name := node.require("name").text()):
        raise node.require("name").error("a step's name is letters, digits, '-' and '_'")
    needs = list(dict.fromkeys(each.text() for each in node.elements_of("needs")))
    retries, timeout = node.get("max_retries"), node.get("timeout_ms")
    return StepSpec(
        Step(name, job, needs, params_of(node), node.text_of("title"), node.text_of("body")),
        _command(node, command, home) if command else None,
        retries.setting().count() if retries else None,
        timeout.setting().count() if timeout else None,
        node.origin,
    )


def _command(step: Node, argv: Node, home: Path) -> Command:
    if not argv.is_list or not argv.elements():
        raise argv.error("expected a list such as [python, draft.py]; there is no shell")
    for word in argv.elements():
        if word.is_mapping or re.fullmatch(r"\{\w+\}|\$\{steps\..*\}", word.text()):
            raise word.error("a command takes no placeholder; it reads `params` on standard input")
        if "\0" in word.text():
            raise word.error("an argument cannot hold U+0000")
    folders = Path(step.origin.file).absolute().parent, home
    command = Command(
        [_located(word.text(), folders) for word in argv.elements()],
        env=[name.text() for name in step.elements_of("env")],
        heartbeat_timeout_ms=step.count_of("heartbeat_timeout_ms", 0),
    )
    if (workspace := step.get("workspace")) and workspace.text() != "scratch":
        command = replace(command, workspace=_workspace(workspace, home))
    if schema := step.get("result_schema"):
        command = replace(command, result_schema=_schema(schema))
    return command


def _located(word: str, folders: tuple[Path, ...]) -> str:
    """The command starts in its workspace, where a relative path to its script would not do."""
    is_a_path = bool(re.search(r"[./]", word)) and len(word.encode()) < 255
    found = (folder / word for folder in folders if is_a_path and (folder / word).is_file())
    return str(next(found, word))


def _workspace(node: Node, home: Path) -> str:
    form, _, relative = node.text().partition(":")
    if form != "dir" or not relative.isprintable() or "{" in relative:
        raise node.error("expected `scratch` or `dir:` and a relative path, with no placeholder")
    place = (home / relative).resolve()
    if Path(relative).is_absolute() or home.resolve() not in place.parents:
        raise node.error(f"it must be a relative path to a directory below {home}")
    return str(place)


def _schema(node: Node) -> Any:
    from jsonschema import SchemaError  # Slow to import.
    from jsonschema.validators import validator_for

    schema = _json(node)
    try:
        validator_for(schema).check_schema(schema)
    except (SchemaError, TypeError, AttributeError) as error:
        raise node.error(f"not a JSON Schema: {getattr(error, 'message', error)}") from None
    return schema


def _in_order(steps: dict[str, StepSpec]) -> dict[str, StepSpec]:
    for each in steps.values():
        for name in each.step.needs:
            if name not in steps:
                raise each.origin.error(
                    f"it needs '{name}', which is no step{did_you_mean(name, steps)}"
                )
    try:
        order = list(TopologicalSorter({n: s.step.needs for n, s in steps.items()}).static_order())
    except CycleError as error:
        cycle = error.args[1][::-1]
        raise steps[cycle[0]].origin.error(f"a cycle: {' needs '.join(cycle)}") from None
    ancestors: dict[str, set[str]] = {}
    for name in order:
        step = steps[name].step
        ancestors[name] = {*step.needs}.union(*(ancestors[parent] for parent in step.needs))
        for path in references([step.params, step.title, step.body]):
            if problem := _bad_reference(path, steps, ancestors[name]):
                raise steps[name].origin.error(f"${{{'.'.join(path)}}}: {problem}")
    return {name: steps[name] for name in order}


def _bad_reference(path: list[str], steps: dict[str, StepSpec], ancestors: set[str]) -> str | None:
    if len(path) < 2 or path[0] != "steps":
        return "expected ${steps.NAME.FIELD}"
    if path[1] not in steps:
        return f"there is no such step{did_you_mean(path[1], steps)}"
    if path[1] not in ancestors:
        return f"add '{path[1]}' to this step's `needs`"
    if steps[path[1]].step.job and ".".join(path[2:]) not in ("", *JOB_RESULT):
        return f"the result of a job has {', '.join(JOB_RESULT)}"
    return None
