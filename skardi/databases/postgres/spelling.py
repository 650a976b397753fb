"""Tests and orders in Postgres's SQL, with the meaning that they have in DataFusion."""

import re
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa

from skardi.columns.scans import Op, Order, Test
from skardi.databases.postgres.catalog import TEXTS, quote
from skardi.databases.statements import Statement, comparison, joined
from skardi.databases.tables import Column, ServerTable

_NEGATIVE_ZERO = "'-0'"
_UUID = re.compile("[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


@dataclass(frozen=True)
class PostgresSpelling:
    table: ServerTable

    def traits(self, text: str) -> tuple[bool, ...]:
        """All that `test` looks at in a text."""
        is_label = [text in column.labels for column in self._enums]
        return "\0" in text, text.isascii(), _UUID.fullmatch(text) is not None, *is_label

    @cached_property
    def _enums(self) -> list[Column]:
        return [column for column in self.table.columns if column.labels]

    def test(self, test: Test) -> Statement | None:
        column, op, values = self.table.column(test.column), test.op, test.values
        name = quote(column.name)
        if not column.base:
            return None  # Even IS NULL has a meaning of its own for a composite.
        if column.base not in TEXTS or not values:
            return comparison(name, op, "%s", values)
        is_equality = op in (Op.EQ, Op.IN)
        if any("\0" in value for value in values):
            return None
        if column.collation == "foreign" and (op.needs_order or not "".join(values).isascii()):
            return None
        is_plain = column.base in ("text", "varchar") and not column.collation
        if is_plain and not op.needs_order:
            return comparison(name, op, "%s", values)
        exact = comparison(_as_bytes(column), op, "%s", values)
        # The column's own equality lets more through, but can use its index.
        is_valid = column.base != "uuid" or all(map(_UUID.fullmatch, values))
        if column.base == "enum":  # Postgres refuses to compare one with a text that is no label.
            is_valid = all(value in column.labels for value in values)
        if is_equality and is_valid and column.base not in ("json", "jsonb"):
            return joined("AND", [comparison(name, op, "%s", values), exact])
        return exact

    def order(self, order: Order) -> str | None:
        column = self.table.column(order.column)
        kind = column.type
        if not column.base or pa.types.is_nested(kind) or pa.types.is_interval(kind):
            return None
        if column.base in TEXTS and column.collation == "foreign":
            return None
        is_text = column.base in TEXTS and column.base != "uuid"
        # Qualified, or it would mean the selected column of that name, which may be converted.
        own = f"{quote(self.table.name.table)}.{quote(column.name)}"
        if pa.types.is_floating(kind):  # DataFusion puts -0.0 before 0.0, and Postgres ties them.
            return f"{order.spelt(own)}, {order.spelt(f'{own}::text <> {_NEGATIVE_ZERO}')}"
        return order.spelt(_as_bytes(column) if is_text else own)


def _as_bytes(column: Column) -> str:
    """The text that a scan reads, in the order of its bytes. A cast would drop a char's padding."""
    name = quote(column.name)
    text = f"textin(bpcharout({name}))" if column.base == "bpchar" else f"{name}::text"
    return f'{text} COLLATE "C"'
