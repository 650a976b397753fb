"""What a person declares in YAML, once it is validated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import Any

from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.timing import Timing


@dataclass(frozen=True, slots=True)
class Origin:
    """Where something was declared, for messages."""

    file: str = ""
    line: int = 0
    key: str = ""

    def describe(self, problem: str) -> str:
        place = f"{self.file}:{self.line}" if self.line else self.file
        return ": ".join(part for part in (place, self.key, problem) if part)

    def error(self, problem: str) -> SkardiError:
        details = {"file": self.file, "line": self.line, "key": self.key}
        return SkardiError(ErrorType.CONFIG_ERROR, self.describe(problem), details)


@dataclass(frozen=True, slots=True)
class Setting:
    """A scalar as it was typed. Whoever reads it says which type it must be."""

    text: str
    origin: Origin = field(default=Origin(), compare=False)

    def flag(self) -> bool:
        if self.text.lower() in ("true", "yes", "on", "1"):
            return True
        if self.text.lower() in ("false", "no", "off", "0"):
            return False
        raise self.origin.error(f"expected true or false, found '{self.text}'")

    def count(self, least: int = 0) -> int:
        digits = self.text.replace("_", "")
        if not (digits.isascii() and digits.isdigit() and least <= int(digits[:20]) < 2**63):
            raise self.origin.error(f"expected a whole number from {least} up, found '{self.text}'")
        return int(digits)


@dataclass(frozen=True, slots=True)
class Options:
    """A source's `options`."""

    settings: Mapping[str, Setting] = field(default_factory=dict)

    def text(self, name: str) -> str | None:
        return self.settings[name].text if name in self.settings else None

    def flag(self, name: str, default: bool) -> bool:
        return self.settings[name].flag() if name in self.settings else default

    def count(self, name: str, default: int, least: int = 0) -> int:
        return self.settings[name].count(least) if name in self.settings else default

    def items(self, name: str) -> tuple[str, ...]:
        """A comma list."""
        return tuple(item.strip() for item in (self.text(name) or "").split(",") if item.strip())

    def error(self, name: str, problem: str) -> SkardiError:
        return self.settings[name].origin.error(problem)


class AccessMode(StrEnum):
    READ_ONLY = auto()
    READ_WRITE = auto()


class WriteMode(StrEnum):
    APPEND = auto()
    OVERWRITE = auto()
    UPSERT = auto()


@dataclass(frozen=True, slots=True)
class SourceSpec:
    name: str
    type: str
    location: str = field(repr=False)
    """An absolute path, or a connection string, which may hold a password."""
    access_mode: AccessMode | None = None
    """None where the context is silent, which means read-only for all but lakes."""
    is_catalog: bool = False
    enable_cache: bool = False
    description: str | None = None
    options: Options = field(default_factory=Options)
    schema: Mapping[str, Setting] = field(default_factory=dict)
    write_modes: tuple[WriteMode, ...] = (WriteMode.APPEND,)
    origin: Origin = field(default=Origin(), compare=False)

    def error(
        self, problem: str, error_type: ErrorType = ErrorType.DATA_SOURCE_ERROR
    ) -> SkardiError:
        return SkardiError(error_type, f"source '{self.name}': {problem}", {"source": self.name})

    def outage(self, problem: str) -> SkardiError:
        """A failure that may pass by itself, so that another attempt is worth making."""
        error = self.error(problem)
        error.details["transient"] = True
        return error


@dataclass(frozen=True, slots=True)
class TableName:
    """A table within a database."""

    schema: str
    table: str


@dataclass(frozen=True, slots=True)
class ContextSpec:
    sources: Mapping[str, SourceSpec] = field(default_factory=dict)
    pipelines_dir: str | None = None
    exposes_audit: bool = False


class ParameterType(StrEnum):
    STRING = auto()
    INTEGER = auto()
    FLOAT = auto()
    NUMBER = auto()
    """An integer or a float, whichever is given."""
    DECIMAL = auto()
    BOOLEAN = auto()
    DATE = auto()
    TIME = auto()
    TIMESTAMP = auto()
    BINARY = auto()
    LIST = auto()
    ROWS = auto()
    ANY = auto()


@dataclass(frozen=True, slots=True)
class ParameterSpec:
    description: str | None = None
    type: ParameterType | None = None
    has_default: bool = False
    default: Any = None
    enum: tuple[Any, ...] | None = None
    is_secret: bool = False
    origin: Origin = field(default=Origin(), compare=False)


@dataclass(frozen=True, slots=True)
class QuerySpec:
    """A named query: all of a pipeline, and the first part of a job."""

    name: str
    version: str
    sql: str
    description: str | None = None
    parameters: Mapping[str, ParameterSpec] = field(default_factory=dict)
    origin: Origin = field(default=Origin(), compare=False)

    @property
    def secrets(self) -> list[str]:
        return [name for name, parameter in self.parameters.items() if parameter.is_secret]


@dataclass(frozen=True, slots=True)
class DestinationSpec:
    table: str
    mode: str = WriteMode.APPEND
    """For a pipeline, its statement's verb."""
    create_if_missing: bool = True
    merge_keys: tuple[str, ...] = ()
    origin: Origin = field(default=Origin(), compare=False)


@dataclass(frozen=True, slots=True)
class IncrementalSpec:
    cursor: str
    initial: Setting
    lookback: Setting | None = None
    origin: Origin = field(default=Origin(), compare=False)
    checks_destination: bool = True


@dataclass(frozen=True, slots=True)
class Expectation:
    """What a run's rows must be like for it to commit."""

    min_rows: int = 0
    max_rows: int | None = None
    not_null: Sequence[str] = ()


@dataclass(frozen=True, slots=True)
class JobSpec:
    query: QuerySpec
    destination: DestinationSpec
    timeout_ms: int = 0
    max_retries: int | None = None
    partitions: int = 1
    needs_approval: bool = False
    incremental: IncrementalSpec | None = None
    expect: Expectation | None = None


@dataclass(frozen=True, slots=True)
class Command:
    """A program that a crew's step runs. Nothing in it comes from a caller."""

    argv: Sequence[str]
    workspace: str | None = None
    """An absolute path, or None for a scratch directory."""
    env: Sequence[str] = ()
    """The names of the server's variables that it may see."""
    result_schema: Any = None
    heartbeat_timeout_ms: int = 0


@dataclass(frozen=True, slots=True)
class Step:
    """The part of a step that is fixed when its crew is submitted. Its texts are templates."""

    name: str
    job: str | None = None
    """None for a command."""
    needs: Sequence[str] = ()
    params: Mapping[str, Any] = field(default_factory=dict)
    title: str | None = None
    body: str | None = None


@dataclass(frozen=True, slots=True)
class StepSpec:
    step: Step
    command: Command | None = None
    max_retries: int | None = None
    timeout_ms: int | None = None
    origin: Origin = field(default=Origin(), compare=False)


@dataclass(frozen=True, slots=True)
class CrewSpec:
    name: str
    version: str
    steps: Mapping[str, StepSpec]
    """Each after those that it needs."""
    parameters: Mapping[str, ParameterSpec]
    """One for each placeholder."""
    description: str | None = None
    origin: Origin = field(default=Origin(), compare=False)


class CatchUp(StrEnum):
    NONE = auto()
    LATEST = auto()
    ALL = auto()


class Overlap(StrEnum):
    SKIP = auto()
    QUEUE = auto()
    ALLOW = auto()


@dataclass(frozen=True, slots=True)
class ScheduleSpec:
    name: str
    target: str
    is_crew: bool
    timing: Timing
    params: Mapping[str, Any] = field(default_factory=dict)
    catch_up: CatchUp = CatchUp.LATEST
    overlap: Overlap = Overlap.SKIP
    description: str | None = None
    origin: Origin = field(default=Origin(), compare=False)


@dataclass(frozen=True, slots=True)
class Destination:
    """A destination as resolved: enough to reach it without the YAML, and no credential."""

    name: str
    """As the job wrote it."""
    source: str
    type: str
    location: str
    schema: str | None = None
    table: str | None = None
    mode: str = WriteMode.APPEND
    create_if_missing: bool = True
    options: Mapping[str, str] = field(default_factory=dict)
    merge_keys: Sequence[str] = ()


@dataclass(frozen=True, slots=True)
class Meaning:
    """What a semantics file says of a source or a table."""

    description: str | None = None
    columns: Mapping[str, str | None] = field(default_factory=dict)


Semantics = Mapping[str, Meaning]


@dataclass(frozen=True, slots=True)
class Alias:
    pipeline: str
    positional: tuple[str, ...] = ()
    defaults: Mapping[str, str] = field(default_factory=dict)
    description: str | None = None
    origin: Origin = field(default=Origin(), compare=False)

    def public(self) -> dict[str, Any]:
        return {
            "pipeline": self.pipeline,
            "positional": list(self.positional),
            "defaults": dict(self.defaults),
            "description": self.description,
        }

    def usage(self, verb: str) -> str:
        words = (f"[{n.upper()}]" if n in self.defaults else n.upper() for n in self.positional)
        return " ".join([verb, *words])
