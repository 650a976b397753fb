"""What INSERT and SET do to a value on its way into a column: convert it exactly, or fail."""

from decimal import Decimal

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types as t

from skardi.columns import exact, fit
from skardi.columns.fit import Slot
from skardi.columns.parsing import Spelling, cast_text, parse, rounds_as_float
from skardi.columns.rendering import text_cells
from skardi.columns.types import is_bytes, is_list, is_text, plain, type_name

VECTOR = pa.list_(pa.float32())


def assigned_type(kind: pa.DataType, slot: Slot) -> pa.DataType:
    """The type in which the sink gets such values. If none will do, the sink says so."""
    kind, target = plain(kind), slot.type
    if slot.takes(kind):
        return kind
    if is_list(kind) and (_is_number(kind.value_type) or t.is_null(kind.value_type)):
        if slot.takes(VECTOR) and not (is_list(target) and target.value_type != pa.float32()):
            return VECTOR
        return target if is_text(target) or is_list(target) else kind
    if is_list(kind) and is_list(target):
        return target
    from_text = is_text(kind) and (
        _is_number(target) or _is_moment(target) or t.is_boolean(target) or is_bytes(target)
    )
    is_convertible = (
        from_text
        or (_is_number(kind) and (_is_number(target) or t.is_boolean(target)))
        or (_is_moment(kind) and _is_moment(target))
        or (is_text(target) and (_is_number(kind) or _is_moment(kind)))
    )
    return target if is_convertible else kind


def wants_exact_digits(slot: Slot) -> bool:
    """Return whether a literal with a point is a decimal when it is written to this column."""
    if t.is_decimal(slot.type) or (slot.declared or "").upper().startswith(("DEC", "NUM")):
        return True  # SQLite's column of that name holds floats, but must not round silently.
    return not (t.is_floating(slot.type) or slot.takes(pa.float64()))


def assigned_schema(types: list[pa.DataType], slots: list[Slot], destination: str) -> pa.Schema:
    if len(types) != len(slots):
        names = ", ".join(slot.name for slot in slots)
        raise fit.mismatch(destination, [f"it gives {len(types)} value(s) for the columns {names}"])
    return pa.schema((s.name, assigned_type(kind, s)) for kind, s in zip(types, slots, strict=True))


def assign(values: pa.Array, field: pa.Field) -> pa.Array:
    values, target = exact.to_plain(values), field.type
    kind, name = values.type, field.name
    if kind == target or t.is_null(kind):
        return values.cast(target)
    if is_text(target):
        return pa.array(text_cells(values), target)
    if is_text(kind) and not is_bytes(target):
        parsed = parse(values, Spelling(target, is_strict=True), name, "")
        if t.is_float64(target):
            exact.refuse_where(rounds_as_float(values), values, name, "would be rounded")
        return parsed
    if target == VECTOR:  # A vector is float32 by definition, so this one conversion rounds.
        return values.cast(pa.list_(pa.float64())).cast(target)
    if is_list(kind) and is_list(target):
        # Arrow's cast of a whole list rounds, so its items go through the same checks as a cell.
        lists = pa.concat_arrays([values.cast(pa.list_(kind.value_type))])
        items = assign(lists.values, pa.field(name, target.value_type))
        lists = pa.ListArray.from_arrays(lists.offsets, items, mask=lists.is_null())
        return exact.cast(lists, target, name)
    if t.is_decimal(target) and not t.is_decimal(kind):
        digits = values.cast(pa.string())  # 0.1 means 0.1.
        problem = f"does not fit {type_name(target)}"
        return exact.convert(digits, lambda part: cast_text(target, part), name, problem)
    if t.is_floating(target) and not t.is_integer(kind):
        return _as_floats(values, field)
    if t.is_timestamp(kind) and t.is_timestamp(target) and bool(kind.tz) != bool(target.tz):
        values = values.cast(pa.timestamp(kind.unit, target.tz and "UTC"))  # No zone means UTC.
    converted = exact.cast(values, target, name)
    if not is_list(kind) and not is_bytes(target):
        exact.refuse_changed(values, converted.cast(values.type), name, type_name(target))
    return converted


def _as_floats(values: pa.Array, field: pa.Field) -> pa.Array:
    """Exact, in that the float reads back as the digits that were given."""
    text = values.cast(pa.string())
    floats = exact.cast(text, field.type, field.name)
    back = floats.cast(pa.string()).cast(pa.float64())
    exact.refuse_changed(text.cast(pa.float64()), back, field.name, type_name(field.type))
    is_rounded = rounds_as_float(text)
    if t.is_decimal(values.type) and pc.any(is_rounded).as_py():
        # Some programs print every float with 17 digits, as in 0.10000000000000001.
        differs = [n is not None and Decimal(f"{float(n):.17g}") != n for n in values.to_pylist()]
        is_rounded = pc.and_(is_rounded, pa.array(differs))
    exact.refuse_where(is_rounded, values, field.name, "would be rounded")
    return floats


def _is_number(kind: pa.DataType) -> bool:
    return bool(t.is_integer(kind) or t.is_floating(kind) or t.is_decimal(kind))


def _is_moment(kind: pa.DataType) -> bool:
    return bool(t.is_date(kind) or t.is_timestamp(kind) or t.is_time(kind))
