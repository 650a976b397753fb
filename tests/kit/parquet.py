"""Editing the footer of a Parquet file, to imitate writers that get it wrong.

A footer is a Thrift struct in the compact encoding. Here a struct is a dict from a field's number
to `[type, value]`, and a list is `[type of the items, items]`.
"""

import io
from contextlib import contextmanager

_TRUE, _FALSE, _BYTE, _DOUBLE, _BINARY, _LIST, _STRUCT, _I64 = 1, 2, 3, 7, 8, 9, 12, 6
_BYTE_ARRAY = 6


class Footer:
    def __init__(self, fields):
        self.fields = fields
        self.groups = fields[4][1][1]

    def chunk(self, group, column):
        return self.groups[group][1][1][1][column][3][1]

    def is_text(self, group, column):
        return self.chunk(group, column)[1][1] == _BYTE_ARRAY

    def statistics(self, group, column):
        return self.chunk(group, column).setdefault(12, [_STRUCT, {}])[1]

    def set_bounds(self, group, column, least, most):
        """Take the bounds as Parquet stores them, in bytes."""
        found = self.statistics(group, column)
        found[1] = found[5] = [_BINARY, most]
        found[2] = found[6] = [_BINARY, least]

    def set_null_count(self, group, column, count):
        self.statistics(group, column)[3] = [_I64, count]

    def set_distinct_count(self, group, column, count):
        self.statistics(group, column)[4] = [_I64, count]

    def set_level_counts(self, group, column, counts):
        self.chunk(group, column)[16] = [_STRUCT, {2: [_LIST, [_I64, counts]]}]

    def set_rows(self, count, group=None):
        (self.fields if group is None else self.groups[group])[3] = [_I64, count]


@contextmanager
def editing_footer(path):
    content = path.read_bytes()
    start = len(content) - 8 - int.from_bytes(content[-8:-4], "little")
    footer = Footer(_read(io.BytesIO(content[start:]), _STRUCT))
    yield footer
    encoded = _written(_STRUCT, footer.fields)
    path.write_bytes(content[:start] + encoded + len(encoded).to_bytes(4, "little") + b"PAR1")


def _read_varint(stream):
    byte = stream.read(1)[0]
    return byte if byte < 128 else (byte - 128) | (_read_varint(stream) << 7)


def _read(stream, kind):
    if kind in (_TRUE, _FALSE, _BYTE, _DOUBLE):
        return stream.read(8 if kind == _DOUBLE else 1)
    if kind == _BINARY:
        return stream.read(_read_varint(stream))
    if kind == _LIST:
        count, item = divmod(stream.read(1)[0], 16)
        count = _read_varint(stream) if count == 15 else count
        return [item, [_read(stream, item) for _ in range(count)]]
    if kind == _STRUCT:
        fields, number = {}, 0
        while head := stream.read(1)[0]:
            step, field = divmod(head, 16)
            number = number + step if step else _read(stream, _I64)
            fields[number] = [field, None if field in (_TRUE, _FALSE) else _read(stream, field)]
        return fields
    zigzag = _read_varint(stream)
    return (zigzag >> 1) ^ -(zigzag & 1)


def _varint(number):
    return bytes([number]) if number < 128 else bytes([number % 128 + 128]) + _varint(number >> 7)


def _written(kind, value):
    if kind in (_TRUE, _FALSE, _BYTE, _DOUBLE):
        return value or b""
    if kind == _BINARY:
        return _varint(len(value)) + value
    if kind == _LIST:
        item, items = value
        return (
            bytes([0xF0 | item]) + _varint(len(items)) + b"".join(_written(item, i) for i in items)
        )
    if kind == _STRUCT:
        fields = (
            bytes([field]) + _written(_I64, number) + _written(field, content)
            for number, (field, content) in sorted(value.items())
        )
        return b"".join(fields) + b"\0"
    return _varint((value << 1) ^ (value >> 63))
