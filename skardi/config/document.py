"""One YAML file, as nodes that know their file, line and key."""

import logging
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import yaml

from skardi.config.protections import LIFTED, reads_as, refusal
from skardi.domain.errors import SkardiError, did_you_mean, nearest
from skardi.domain.json_values import fits_a_float
from skardi.domain.limits import Limits
from skardi.domain.specs import Origin, Setting
from skardi.system.encodings import WINDOWS, decode

log = logging.getLogger(__name__)
Choice = TypeVar("Choice", bound=StrEnum)

_MAX_DEPTH = 64
_NULL = "tag:yaml.org,2002:null"
_MERGE = "tag:yaml.org,2002:merge"
_JSON_NUMBER = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][+-]?[0-9]+)?")


@dataclass(frozen=True)
class Node:
    raw: yaml.Node
    origin: Origin

    def error(self, problem: str) -> SkardiError:
        return self.origin.error(problem)

    @property
    def is_mapping(self) -> bool:
        return isinstance(self.raw, yaml.MappingNode)

    @property
    def is_list(self) -> bool:
        return isinstance(self.raw, yaml.SequenceNode)

    @cached_property
    def entries(self) -> dict[str, "Node"]:
        if not self.is_mapping:
            raise self.error("expected keys and values")
        merged: dict[str, Node] = {}
        own: dict[str, Node] = {}
        for key, value in self.raw.value:
            if key.tag == _MERGE:
                base = Node(value, self.origin)
                for mapping in reversed(base.elements() if base.is_list else [base]):
                    merged.update(mapping.entries)
                continue
            name = Node(key, self.origin).text()
            path = f"{self.origin.key}.{name}".lstrip(".")
            child = Node(value, Origin(self.origin.file, key.start_mark.line + 1, path))
            if name in own:
                raise child.error(f"duplicate key, first set on line {own[name].origin.line}")
            own[name] = child
        return merged | own

    def elements(self) -> list["Node"]:
        if not self.is_list:
            raise self.error("expected a list")
        file, key = self.origin.file, self.origin.key
        return [
            Node(item, Origin(file, item.start_mark.line + 1, f"{key}[{index}]"))
            for index, item in enumerate(self.raw.value)
        ]

    def elements_of(self, key: str) -> list["Node"]:
        return child.elements() if (child := self.get(key)) else []

    def get(self, key: str) -> "Node | None":
        """None for a key that is absent or left empty."""
        child = self.entries.get(key)
        return None if child is None or child.raw.tag == _NULL else child

    def require(self, key: str) -> "Node":
        if child := self.get(key):
            return child
        for name, other in self.entries.items():
            if name != key and did_you_mean(name, [key]):
                raise other.error(f"unknown key{did_you_mean(name, [key])}")
        raise self.error(f"'{key}' is required")

    def known_keys(
        self, known: Collection[str], *, strict: bool, protections: re.Pattern[str] | None = None
    ) -> None:
        """Any other key is an error if `strict` or if it reads as a protection, else a warning."""
        for name, child in self.entries.items():
            if name not in known:
                hint = did_you_mean(name, known) or f"; the keys here are {', '.join(known)}"
                if strict:
                    raise child.error(f"unknown key{hint}")
                if protections and (key := child.protection_in(name, known, protections)):
                    raise child.error(f"unknown key: {refusal(key)}{hint}")
                log.warning(child.origin.describe(f"unknown key, ignored{hint}"))

    def protection_in(
        self, name: str, known: Collection[str], protections: re.Pattern[str]
    ) -> str | None:
        """Find a protection in this unknown key: its name, its near miss, or a key within it."""
        if name.startswith("x-"):  # The usual place for notes and YAML anchors.
            return None
        if isinstance(self.raw, yaml.ScalarNode) and (name, self.text().lower()) in LIFTED:
            return None
        if reads_as(protections, name, known):
            return name
        within = self.entries.items() if self.is_mapping else ()
        return next(filter(None, (n.protection_in(k, (), protections) for k, n in within)), None)

    def refuse_near_misses(self, keys: Collection[str], beside: Collection[str] = ()) -> None:
        """For keys that guard something, where a slip must not be passed over with a warning."""
        for name, child in self.entries.items():
            if name not in keys and nearest(name, [*keys, *beside]) in keys:
                raise child.error(f"unknown key{did_you_mean(name, keys)}")

    def text(self) -> str:
        """A scalar as it was typed: `1.10` stays `1.10`."""
        if not isinstance(self.raw, yaml.ScalarNode):
            raise self.error("expected a single value; quote it if it begins with { or [")
        return str(self.raw.value)

    def text_of(self, key: str) -> str | None:
        return child.text() if (child := self.get(key)) else None

    def setting(self) -> Setting:
        return Setting(self.text(), self.origin)

    def flag_of(self, key: str, default: bool) -> bool:
        return child.setting().flag() if (child := self.get(key)) else default

    def count_of(self, key: str, default: int) -> int:
        return child.setting().count() if (child := self.get(key)) else default

    def one_of(self, known: Iterable[str]) -> str:
        choices, text = list(known), self.text()
        if text.lower() not in choices:
            hint = did_you_mean(text, choices)
            raise self.error(f"'{text}' is not one of {', '.join(choices)}{hint}")
        return text.lower()

    def choice(self, choices: type[Choice]) -> Choice:
        return choices(self.one_of(choices))

    def value(self) -> Any:
        """As JSON would read it, so that `007`, `no` and `2026-01-01` stay text."""
        if self.is_mapping:
            return {name: child.value() for name, child in self.entries.items()}
        if self.is_list:
            return [element.value() for element in self.elements()]
        text = self.text()
        if self.raw.tag == _NULL:
            return None
        if isinstance(self.raw, yaml.ScalarNode) and self.raw.style:
            return text
        if text.lower() in ("true", "false"):
            return text.lower() == "true"
        if number := _JSON_NUMBER.fullmatch(text):
            if not (number[2] or number[3]):
                return int(text)
            if not fits_a_float(text):
                raise self.error("a float cannot hold this number exactly; put it in quotes")
            return float(text)
        return text


def read(path: Path, limits: Limits) -> Node | None:
    """The file's root, or None if it is empty."""
    origin = Origin(str(path))
    text = read_text(path, limits)
    try:
        documents = [d for d in yaml.compose_all(text, yaml.SafeLoader) if d.tag != _NULL]
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(path, error) from None
    except yaml.YAMLError as error:
        raise origin.error(f"not valid YAML: {' '.join(str(error).split())}") from None
    except RecursionError:
        raise origin.error(f"nested more than {_MAX_DEPTH} levels deep") from None
    if len(documents) > 1:
        raise origin.error("holds several documents; put each in a file of its own")
    if not documents:
        return None
    root = Node(documents[0], Origin(str(path), documents[0].start_mark.line + 1))
    if _expanded_size(root, {}, 0) > 2 * limits.max_yaml_bytes:
        raise origin.error("its aliases expand to more than twice the limit max_yaml_bytes")
    return root


def read_text(path: Path, limits: Limits) -> str:
    origin, max_bytes = Origin(str(path)), limits.max_yaml_bytes
    try:
        with path.open("rb") as file:
            content = file.read(max_bytes + 1)
        if len(content) > max_bytes:
            raise origin.error(f"larger than the limit max_yaml_bytes ({max_bytes})")
        text, guessed = decode(content)
    except OSError as error:
        raise origin.error(f"cannot be read: {error.strerror}") from None
    except UnicodeDecodeError as error:
        raise origin.error(f"not text in one encoding ({error}); save it as UTF-8") from None
    if guessed:
        log.warning(origin.describe(f"not UTF-8, so read as {WINDOWS}; save it as UTF-8"))
    return text.rstrip("\x1a\0")  # Some Windows tools end a file with these.


def _syntax_error(path: Path, error: yaml.MarkedYAMLError) -> SkardiError:
    problem = str(error.problem)
    if "'\\t'" in problem:
        problem = "a tab is used where YAML takes only spaces"
    elif "escape" in problem:
        problem += "; put a value with backslashes in single quotes"
    line = error.problem_mark.line + 1 if error.problem_mark else 0
    return Origin(str(path), line).error(f"not valid YAML: {problem}")


def _expanded_size(node: Node, sizes: dict[int, int], depth: int) -> int:
    """The size with every alias written out. On the way, this meets any duplicate key."""
    if depth > _MAX_DEPTH:
        raise node.error(f"nested more than {_MAX_DEPTH} levels deep, or contains itself")
    if id(node.raw) not in sizes:
        if node.is_mapping:
            # Merged mappings first: resolving them costs as much as they expand to.
            bases = [Node(value, node.origin) for key, value in node.raw.value if key.tag == _MERGE]
            size = sum(_expanded_size(base, sizes, depth + 1) for base in bases)
            own = [pair for pair in node.raw.value if pair[0].tag != _MERGE]
            children = list(Node(yaml.MappingNode("", own), node.origin).entries.values())
        else:
            size = 0 if node.is_list else len(node.text())
            children = node.elements() if node.is_list else []
        sizes[id(node.raw)] = 1 + size + sum(_expanded_size(c, sizes, depth + 1) for c in children)
    return sizes[id(node.raw)]
