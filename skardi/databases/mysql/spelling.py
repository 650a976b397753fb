"""Tests and orders in MySQL's SQL, with the meaning that they have in DataFusion."""

import math
from dataclasses import dataclass
from datetime import date, datetime
from typing import Any

import pyarrow as pa

from skardi.columns.scans import Op, Order, Test
from skardi.databases.mysql.catalog import DATES, TEXTS, quote
from skardi.databases.statements import Statement, comparison, joined
from skardi.databases.tables import Column, ServerTable

_SORTED_CHARACTERS = 255  # MySQL sorts by the first 1,024 bytes alone.


@dataclass(frozen=True, slots=True)
class MysqlSpelling:
    table: ServerTable

    def test(self, test: Test) -> Statement | None:
        column, op, values = self.table.column(test.column), test.op, test.values
        name = quote(column.name)
        if column.base in DATES:
            return _date_test(column, op, values)
        if not values:
            return comparison(name, op, "%s", ())
        if not column.base or any(isinstance(v, float) and not math.isfinite(v) for v in values):
            return None
        if column.only_passes_for_boolean:
            # A value that is neither passes too, so that it is read and reported.
            return joined(
                "OR", [comparison(name, op, "%s", values), Statement(f"{name} NOT IN (0, 1)")]
            )
        if column.base not in TEXTS:
            return comparison(_as_number(column), op, "%s", values)
        exact = comparison(_as_bytes(column), op, "%s", [value.encode() for value in values])
        # The column's own equality lets more through, but can use its index.
        is_comparable = column.collation.startswith("utf8mb4") or "".join(values).isascii()
        if op in (Op.EQ, Op.IN) and is_comparable and column.base not in ("json", "enum", "set"):
            return joined("AND", [comparison(name, op, "%s", values), exact])
        return exact

    def order(self, order: Order) -> str | None:
        column = self.table.column(order.column)
        key = quote(column.name)
        if column.base in DATES:
            key = f"IF({_is_a_date(column)}, {key}, NULL)"
        elif column.base in TEXTS or column.type == pa.binary():
            if not 0 < (column.length or 0) <= _SORTED_CHARACTERS:
                return None
            key = _as_bytes(column) if column.base in TEXTS else key
        elif column.base in ("", "vector"):
            return None
        may_be_null = column.is_nullable or column.base in DATES
        direction = f"{key} {'ASC' if order.is_ascending else 'DESC'}"
        if not may_be_null or order.has_nulls_first == order.is_ascending:
            return direction
        return f"{key} IS NULL {'DESC' if order.has_nulls_first else 'ASC'}, {direction}"


def _as_number(column: Column) -> str:
    """A YEAR would take 26 for 2026, and a DOUBLE(9, 2) is compared only to its decimals."""
    is_special = column.base in ("year", "bit") or (
        column.base == "double" and column.digits is not None
    )
    zero = "0e0" if column.base == "double" else "0"
    return f"({quote(column.name)} + {zero})" if is_special else quote(column.name)


def _as_bytes(column: Column) -> str:
    """With no collation's name, since MySQL and MariaDB have none in common that does not pad."""
    return f"CAST(CONVERT({quote(column.name)} USING utf8mb4) AS BINARY)"


def _is_a_date(column: Column) -> str:
    """Not one such as 0000-00-00, which is read as NULL."""
    return f"CAST({quote(column.name)} AS CHAR) NOT LIKE '%%-00%%'"


def _date_test(column: Column, op: Op, values: tuple[Any, ...]) -> Statement | None:
    is_a_date = Statement(f"({_is_a_date(column)}) IS {'NOT ' if op is Op.IS_NULL else ''}TRUE")
    if not values:
        return is_a_date
    # Outside the type's range, a comparison warns or gives NULL.
    first, last = (1971, 2037) if column.base == "timestamp" else (1000, 9999)
    if not all(first <= value.year <= last for value in values):
        return None
    texts = [_literal(value) for value in values]
    return joined("AND", [comparison(quote(column.name), op, "%s", texts), is_a_date])


def _literal(value: date) -> str:
    return str(value.replace(tzinfo=None) if isinstance(value, datetime) else value)
