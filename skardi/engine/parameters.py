"""A query's parameters, and validating a request's values against them."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any, TypeVar

import pyarrow as pa

from skardi.domain.errors import ErrorType, MayDependOnValues, SkardiError, excerpt
from skardi.domain.specs import ParameterSpec
from skardi.domain.specs import ParameterType as Kind
from skardi.engine import rows
from skardi.engine.template import INSTANTS
from skardi.engine.values import EXPECTED, list_scalar, scalar, shown, validated_as, validated_item

Result = TypeVar("Result")

SPECIMENS = {
    Kind.STRING: "a_a",  # As a LIKE pattern, one that no database is sent.
    Kind.INTEGER: 1,
    Kind.FLOAT: 1.0,
    Kind.NUMBER: 1,
    Kind.DECIMAL: 1,
    Kind.BOOLEAN: True,
    Kind.DATE: "2026-01-01",
    Kind.TIME: "00:00:00",
    Kind.TIMESTAMP: "2026-01-01T00:00:00",
    Kind.BINARY: "00",
}
_EMPTY = "it is or holds an empty array — provide at least one row/element"


@dataclass(frozen=True, slots=True)
class Arguments:
    """Validated values, and the types that they were validated as."""

    values: Mapping[str, Any]
    kinds: Mapping[str, str]
    binary_cells: Mapping[str, Sequence[int]] = field(default_factory=dict)
    """For rows, the columns whose text is hex."""
    item_types: Mapping[str, str] = field(default_factory=dict)
    """For lists, their parameters' `item_type`."""

    def rows(self, name: str) -> pa.RecordBatch:
        return rows.table(self.values[name], self.binary_cells.get(name, ()))

    def scalar(self, name: str) -> pa.Scalar:
        value = self.values[name]
        if isinstance(value, list):
            return list_scalar(value, Kind(self.kinds.get(_items_of(name), Kind.ANY)))
        return scalar(value, Kind(self.kinds[name]))


def _items_of(name: str) -> str:
    """Return the key in `Arguments.kinds` for the type of a list's items."""
    return f"{name}[]"


@dataclass(frozen=True, slots=True)
class Parameter:
    name: str
    kind: Kind = Kind.ANY
    declared: ParameterSpec = ParameterSpec()  # noqa: RUF009
    is_count: bool = False
    is_literal: bool = False
    is_guarded: bool = False
    """The query tests it for NULL, so that leaving it out can mean that."""
    is_inert: bool = False
    """The planner computes nothing from it, so all values of one Arrow type plan alike."""
    takes_vector: bool = False
    cells: tuple["Parameter", ...] = ()
    """For rows, what each column takes."""
    is_width_fixed: bool = False
    second_digits: int = 9
    """Of the column that a timestamp is compared with. DataFusion would cut off any more."""
    item_kind: Kind = Kind.ANY
    """For a list, what each item must be."""
    item_type: str = ""
    """For a list, DataFusion's name for the type that its items must be cast to, if any."""

    @property
    def is_typed(self) -> bool:
        """Whether a made-up value plans just as a real one would."""
        if self.kind is Kind.ROWS:
            return all(cell.is_typed for cell in self.cells)
        return self.kind not in (Kind.ANY, Kind.LIST)

    def public(self) -> dict[str, Any]:
        declared = self.declared
        if declared.is_secret:
            declared = replace(declared, has_default=False, enum=None)
        return {
            "name": self.name,
            "type": self.kind,
            "required": not self.declared.has_default,
            **({"secret": True} if declared.is_secret else {}),
            **({"description": declared.description} if declared.description else {}),
            **({"default": declared.default} if declared.has_default else {}),
            **({"enum": declared.enum} if declared.enum else {}),
        }

    def refusal(self, problem: str) -> SkardiError:
        if self.declared.is_secret:
            problem = f"expected {EXPECTED[self.kind]}; what was given is secret, and not shown"
        return SkardiError(
            ErrorType.UNSUPPORTED_PARAMETER,
            f"Unsupported parameter type for '{self.name}': {problem}",
            {"parameter": self.name, "unsupported_parameters": [self.name]},
        )

    def validate(self, given: Any) -> Any:
        if isinstance(given, list):
            return self._array(given)
        if self.kind is Kind.ROWS:
            raise self.refusal(f"expected {EXPECTED[self.kind]}, found {shown(given)}")
        value = self.validate_scalar(given, self.kind)
        if self.is_literal and value is None:
            raise self.refusal("expected an integer, found null")
        if (
            self.is_count
            and value is not None
            and not (isinstance(value, int) and 0 <= value < 2**63)
        ):
            raise self.refusal(f"expected a count from 0 up, found {excerpt(given)}")
        if self.kind is Kind.TIMESTAMP:
            self._refuse_too_fine(value)
        choices = self.declared.enum
        if choices and value is not None:
            allowed = [self.validate_scalar(choice, self.kind) for choice in choices]
            if (type(value) is bool, value) not in [(type(c) is bool, c) for c in allowed]:
                raise self.refusal(f"{excerpt(given)} is not one of {', '.join(map(str, choices))}")
        return value

    def _refuse_too_fine(self, timestamp: str | None) -> None:
        if re.search(rf"\.\d{{{self.second_digits},}}[1-9]", timestamp or ""):
            raise self.refusal(
                f"{shown(timestamp)} is finer than its column's {self.second_digits} decimal(s)"
            )

    def validate_scalar(self, given: Any, kind: Kind) -> Any:
        try:
            return validated_as(given, kind)
        except ValueError as error:
            raise self.refusal(str(error)) from None

    def _array(self, given: list[Any]) -> list[Any]:
        try:
            if self.kind is not Kind.ROWS:
                return self._list(given)
            validated = self._rows(given)
            rows.table(validated, self.binary_cells)
        except ValueError as error:
            raise self.refusal(str(error)) from None
        return validated

    def _list(self, given: list[Any]) -> list[Any]:
        if not given:
            raise ValueError(_EMPTY)
        if self.kind not in (Kind.LIST, Kind.ANY) and not self.takes_vector:
            raise ValueError(f"expected {EXPECTED[self.kind]}, found an array")
        if any(isinstance(item, list) for item in given):
            raise ValueError("an array of arrays is rows, which only `VALUES {name}` takes")
        items = [validated_item(item, self.item_kind) for item in given]
        for item in items if self.item_type else ():
            self._refuse_changed_by_cast(item)
        list_scalar(items, self.item_kind)
        return items

    def _refuse_changed_by_cast(self, item: Any) -> None:
        """Refuse an item that would be rounded. One that is out of range fails the cast itself."""
        if self.item_kind in (Kind.TIMESTAMP, Kind.TIME):
            self._refuse_too_fine(item)
        elif item is not None and self.item_kind in (Kind.DECIMAL, Kind.INTEGER):
            sized = re.search(r", (\d+)", self.item_type)
            scale = int(sized[1]) if sized else 0
            if len(f"{Decimal(str(item)):f}".partition(".")[2].rstrip("0")) > scale:
                raise ValueError(f"{item} is finer than its column's {scale} decimal(s)")

    def _rows(self, given: list[Any]) -> list[list[Any]]:
        if not given or [] in given:
            raise ValueError(_EMPTY)
        if not all(isinstance(row, list) for row in given):
            raise ValueError(f"expected {EXPECTED[self.kind]}")
        width = len(self.cells if self.is_width_fixed else given[0])
        cells = [*self.cells, *[Parameter("")] * width][:width]
        validated = []
        for number, row in enumerate(given, start=1):
            if len(row) != max(width, len(self.cells)):
                raise ValueError(
                    f"row {number} has {len(row)} cell(s), not {max(width, len(self.cells))}"
                )
            validated.append(
                [each._cell(value, number) for each, value in zip(cells, row, strict=True)]
            )
        return validated

    def _cell(self, given: Any, row: int) -> Any:
        try:
            if isinstance(given, list):
                # In a text column, a vector is kept as JSON.
                return (Parameter("") if self.kind is Kind.STRING else self)._list(given)
            value = validated_as(given, self.kind)
        except ValueError as error:
            raise ValueError(f"row {row}{f', {self.name}' if self.name else ''}: {error}") from None
        return str(value) if self.kind is Kind.DECIMAL and value is not None else value

    @property
    def binary_cells(self) -> list[int]:
        return [index for index, cell in enumerate(self.cells) if cell.kind is Kind.BINARY]


def bind(
    parameters: Mapping[str, Parameter], given: Mapping[str, Any], *, takes_arrays: bool = False
) -> Arguments:
    """Each parameter's value or default, validated. Other keys are dropped."""
    if not parameters.keys() <= given.keys():
        _refuse_missing(parameters, given)
    values, kinds, binary_cells, item_types = {}, {}, {}, {}
    for name, parameter in parameters.items():
        value = given.get(name, parameter.declared.default)
        if isinstance(value, list) and not takes_arrays:
            raise parameter.refusal("a job takes a string, a number, a boolean or null; no array")
        values[name], kinds[name] = parameter.validate(value), parameter.kind
        if parameter.item_kind is not Kind.ANY:
            kinds[_items_of(name)] = parameter.item_kind
            item_types[name] = parameter.item_type
        if parameter.cells:
            binary_cells[name] = parameter.binary_cells
    return Arguments(values, kinds, binary_cells, item_types)


def _refuse_missing(parameters: Mapping[str, Parameter], given: Mapping[str, Any]) -> None:
    missing = [n for n, p in parameters.items() if n not in given and not p.declared.has_default]
    if missing:
        message = f"Missing required parameters: {', '.join(missing)}"
        raise SkardiError(ErrorType.MISSING_PARAMETERS, message, {"missing_parameters": missing})


def try_out(
    parameters: Mapping[str, Parameter], plan: Callable[[Arguments], Result]
) -> Result | None:
    """Plan with made-up values. None where only real ones can tell whether it works."""
    made_up = specimens(parameters)
    # A made-up text is no date, say, and NULL is.
    nulls = {
        n: v if parameters[n].cells or parameters[n].is_literal else None
        for n, v in made_up.values.items()
    }
    for arguments in (made_up, replace(made_up, values=nulls)):
        try:
            return plan(arguments)
        except MayDependOnValues:
            if arguments is not made_up and all(p.is_typed for p in parameters.values()):
                raise
    return None


def specimens(parameters: Mapping[str, Parameter]) -> Arguments:
    """Values with which to plan a query that nobody has called yet."""
    values = {
        name: [[SPECIMENS.get(c.kind) for c in p.cells]] if p.cells else SPECIMENS.get(p.kind)
        for name, p in parameters.items()
    }
    instants = (name for name in INSTANTS if name in values)
    values |= dict.fromkeys(instants, "2026-01-01T00:00:00Z")
    return Arguments(values, {name: p.kind for name, p in parameters.items()})
