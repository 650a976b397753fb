"""The rows of a MySQL result, decoded a column at a time.

pymysql makes an object of each cell, which is ten times slower than the server. The columnar
clients open connections of their own, which cannot be cancelled or read within a write.

A row is a packet: three bytes of length, one of sequence, and then each cell after its length.
That is one byte below 251; else 251 for NULL, or 252, 253 or 254 and then 2, 3 or 8 bytes.
"""

import array
import struct
from collections.abc import Callable, Generator

import pyarrow as pa
import pyarrow.compute as pc
from pymysql import err

from skardi.databases.cells import integers

_CHUNK_BYTES = 2 * 1024 * 1024
_FULL_PACKET = 0xFFFFFF
_NULL, _END, _ERROR = 251, 254, 255
_header = struct.Struct("<IB").unpack_from


def columns(
    read: Callable[[int], bytes], count: int, on_warnings: Callable[[], None]
) -> Generator[list[pa.Array], None, None]:
    """Yield batches of binary columns, until the server says that there are no more.

    If the server reports warnings, `on_warnings` is called before the last batch is yielded.
    """
    data, starts, position = bytearray(), array.array("q"), 0
    while True:
        more = read(1024 * 1024)
        if not more:
            raise err.OperationalError(2013, "the connection was lost during a query")
        data += more
        size = len(data)
        while position + 4 < size:
            word, first = _header(data, position)
            length = word & _FULL_PACKET
            end = position + 4 + length
            if length == _FULL_PACKET:
                end = _joined(data, end)
                size = len(data)
            if end > size:
                break
            if first >= _END and length < _FULL_PACKET:
                if first == _ERROR:
                    err.raise_mysql_exception(bytes(data[position + 4 : end]))
                if any(data[position + 5 : position + 7]):  # The count of warnings.
                    on_warnings()
                if starts:
                    yield _decoded(data, starts, count)
                return
            starts.append(position + 4)
            position = end
        if position >= _CHUNK_BYTES:
            yield _decoded(data, starts, count)
            data, starts, position = data[position:], array.array("q"), 0


def _joined(data: bytearray, end: int) -> int:
    """A row of 16 MiB goes on in more packets. Once all are here, cut out their headers."""
    headers, length = [], _FULL_PACKET
    while length == _FULL_PACKET:
        if end + 4 > len(data):
            return end + 4
        headers.append(end)
        length = int.from_bytes(data[end : end + 3], "little")
        end += 4 + length
    if end > len(data):
        return end
    for header in reversed(headers):
        del data[header : header + 4]
    return end - 4 * len(headers)


def _decoded(data: bytearray, starts: "array.array[int]", count: int) -> list[pa.Array]:
    buffer = pa.py_buffer(bytes(data) + bytes(4))
    octets = pa.Array.from_buffers(pa.uint8(), buffer.size, [None, buffer])
    evens = integers(array.array("q", range(0, 2 * len(starts), 2)))
    position, arrays = integers(starts), []
    for _ in range(count):
        length = first = octets.take(position).cast(pa.int64())
        start, picks = pc.add(position, 1), evens
        if (largest := pc.max(first).as_py()) >= _NULL:
            is_null = pc.equal(first, _NULL)
            length, picks = pc.if_else(is_null, 0, first), pc.if_else(is_null, None, evens)
            if largest > _NULL:
                start, length = _long_cells(octets, first, start, length)
        position = pc.add(start, length)
        # Each start and end as two 32-bit offsets: the cells, with what lies between them.
        offsets = pc.add(start, pc.shift_left(position, 32)).buffers()[1]
        both = pa.Array.from_buffers(pa.binary(), 2 * len(starts) - 1, [None, offsets, buffer])
        arrays.append(both.take(picks))
    return arrays


def _long_cells(
    octets: pa.Array, first: pa.Array, start: pa.Array, length: pa.Array
) -> tuple[pa.Array, pa.Array]:
    byte = [pc.shift_left(octets.take(pc.add(start, n)).cast(pa.int64()), 8 * n) for n in range(4)]
    value, after = byte[0], start
    for marker, width, next_byte in zip((252, 253, 254), (2, 3, 8), byte[1:], strict=True):
        value, is_so = pc.add(value, next_byte), pc.equal(first, marker)
        length, after = (
            pc.if_else(is_so, value, length),
            pc.if_else(is_so, pc.add(start, width), after),
        )
    return after, length
