"""The mark of a column that a query can name, but that `*` leaves out."""

import pyarrow as pa

_KEY = b"skardi.invisible"


def marked_invisible(field: pa.Field) -> pa.Field:
    return field.with_metadata({_KEY: b"true"})


def invisible_names(schema: pa.Schema) -> tuple[str, ...]:
    return tuple(field.name for field in schema if field.metadata and _KEY in field.metadata)
