"""The hashes under one prefix, read as a table of text."""

import re
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import Any

import orjson
import pyarrow as pa

from skardi.columns import exact
from skardi.columns.scans import ALWAYS, AllOf, AnyOf, Filter, Op, Scan, Test
from skardi.databases.batching import rows_per_batch
from skardi.databases.redis.link import Command, Links
from skardi.databases.seen import Seen
from skardi.databases.statements import Statement
from skardi.databases.unread_fields import UnreadFields
from skardi.domain.specs import SourceSpec
from skardi.system.scope import ScanScope
from skardi.system.stop import Stop

OPTIONS = ("key_space", "table", "key_column", "columns", "user_env", "pass_env")

_PAGE, _SAMPLE, _LOOK_SECONDS = 1000, 1000, 30

Row = tuple[bytes, dict[bytes, bytes]]
Ask = Callable[[Sequence[Command]], list[Any]]
"""Sends commands in one round trip, and returns their replies."""


class Hashes:
    def __init__(self, spec: SourceSpec) -> None:
        self.spec, self.links = spec, Links(spec)
        space, table = spec.options.text("key_space"), spec.options.text("table")
        if not space or not table:
            raise spec.origin.error("a redis source needs `options.key_space` and `options.table`")
        self.prefix = f"{space}:{table}:"
        self.key = spec.options.text("key_column") or "key"
        self.identity = (spec.location, self.prefix)
        self._pattern = re.sub(r"[\\*?\[\]]", r"\\\g<0>", self.prefix) + "*"
        self._unread = UnreadFields(spec, "to read them, list every field in `options.columns`")
        self._hidden = UnreadFields(spec, "the key hides it, so give `key_column` another name")

    def schema(self) -> pa.Schema:
        stop = Stop(after=_LOOK_SECONDS)
        try:
            names = self.spec.options.items("columns") or self._sampled_fields(stop)
            with self.links.lease() as link:
                list(link.ask([["PING"]], stop))
        except Exception:
            if stop.requested:
                problem = f"its columns were not found within {_LOOK_SECONDS} s"
                raise self.spec.outage(f"{problem}; if it is up, set `options.columns`") from None
            raise
        return pa.schema(dict.fromkeys((self.key, *names), pa.string()))

    def warnings(self, table: pa.Schema) -> tuple[str, ...]:
        """Return the warnings about the fields that scans have met and could not read."""
        return (*self._unread.warnings(table.names), *self._hidden.warnings(()))

    def statement(self, scan: Scan) -> Statement:
        keys, is_exact = self._keys(scan.filter)
        is_exact = is_exact and not scan.order
        if keys is None:
            text = f"SCAN MATCH {self._pattern!r} COUNT {_PAGE}, and HGETALL of each key"
            return Statement(text, (), is_exact)
        return Statement("HGETALL", tuple(self.prefix + key for key in sorted(keys)), is_exact)

    def read(
        self, scan: Scan, scope: ScanScope, table: pa.Schema | None = None
    ) -> Generator[pa.RecordBatch, None, None]:
        """Read the rows, and warn of fields that the sampled columns of `table` lack.

        A write that lends a `Seen` learns what each row held when it was chosen.
        """
        sampled = None
        if table is not None and not self.spec.options.items("columns"):
            sampled = {name.encode() for name in table.names}
        keys, is_exact = self._keys(scan.filter)
        seen: Any = scope.lent(self.identity) if self.key in scan.columns else None
        schema = pa.schema(dict.fromkeys(scan.columns, pa.string()))
        with closing(self._rows(keys, scope.stop)) as found:
            rows: Iterator[Row] = found
            if is_exact and not scan.order:
                rows = islice(islice(rows, scan.offset, None), scan.limit)
            size = 16
            while some := list(islice(rows, size)):
                if sampled:
                    self._report_unread(some, sampled, scope)
                columns = [self._column(name, some) for name in scan.columns]
                batch = pa.record_batch(columns, schema=schema)
                for row in batch.to_pylist() if seen else ():
                    seen.add(row.pop(self.key).encode(), orjson.dumps(row))
                size = min(rows_per_batch(batch.nbytes / len(some)), _PAGE)
                yield batch

    def _report_unread(self, rows: Sequence[Row], columns: set[bytes], scope: ScanScope) -> None:
        if unread := set().union(*(fields for _, fields in rows)) - columns:
            self._unread.report({name.decode(errors="replace") for name in unread}, scope)
        own = self.key.encode()
        if any(fields.get(own, key) != key for key, fields in rows):
            self._hidden.report({self.key}, scope)

    def _column(self, name: str, rows: Sequence[Row]) -> pa.Array:
        field = name.encode()
        cells = [key if name == self.key else fields.get(field) for key, fields in rows]
        return exact.convert(
            pa.array(cells, pa.binary()), lambda part: part.cast(pa.string()), name, "is not UTF-8"
        )

    def _sampled_fields(self, stop: Stop) -> list[str]:
        with closing(self._rows(None, stop)) as rows:
            names = {name for _, fields in islice(rows, _SAMPLE) for name in fields}
        try:
            return sorted(name.decode() for name in names)
        except UnicodeDecodeError:
            raise self.spec.error("a field's name is not UTF-8; set `options.columns`") from None

    def _rows(self, keys: set[str] | None, stop: Stop) -> Generator[Row, None, None]:
        start, size, ask = len(self.prefix.encode()), 16, self._one_server(stop)
        with closing(self._pages(keys, ask, stop)) as pages:
            for page in pages:
                while page:
                    some, page = page[:size], page[size:]
                    rows = _fetch(ask, some, start)
                    held = sum(sum(map(len, fields.values())) for _, fields in rows)
                    size = rows_per_batch(held / len(some))
                    yield from rows

    def _one_server(self, stop: Stop) -> Ask:
        """Return a way to send one scan's commands that fails if another server answers.

        A SCAN cursor is a position in the hash table of one process. After a restart or a failover
        the new process accepts it, and skips keys in silence.
        """
        servers = set()

        def ask(commands: Sequence[Command]) -> list[Any]:
            with self.links.lease() as link:
                servers.add(self.links.server_of(link))
                if len(servers) == 1:
                    return list(link.ask(commands, stop))
            raise self.spec.outage(
                "the connection was lost or another server took over during the scan, which could "
                "then miss keys; try again"
            )

        return ask

    def _pages(
        self, keys: set[str] | None, ask: Ask, stop: Stop
    ) -> Generator[list[bytes], None, None]:
        if keys is not None:
            yield [(self.prefix + key).encode() for key in sorted(keys)]
            return
        cursor = None
        with closing(Seen()) as seen:  # SCAN gives a key again if the server's table shrinks.
            while cursor != b"0":
                stop.check()
                command = ("SCAN", cursor or 0, "MATCH", self._pattern, "COUNT", _PAGE)
                [(cursor, names)] = ask([command])
                yield list(filter(seen.add, names))

    def _keys(self, wanted: Filter) -> tuple[set[str] | None, bool]:
        """The only keys that can pass, or None for any; and whether all of those do."""
        match wanted:
            case Test(self.key, Op.EQ | Op.IN, values):
                return set(values), True
            case AllOf(parts) | AnyOf(parts) if wanted != ALWAYS:
                found = [self._keys(part) for part in parts]
                known = [keys for keys, _ in found if keys is not None]
                is_exact = all(each for _, each in found)
                if isinstance(wanted, AllOf):
                    return set.intersection(*known) if known else None, is_exact
                return set().union(*known) if len(known) == len(found) else None, is_exact
        return None, wanted == ALWAYS


def _fetch(ask: Ask, names: Sequence[bytes], start: int) -> list[Row]:
    # Not HMGET, which cannot tell a row of NULLs from one that has just been deleted.
    replies = ask([("HGETALL", name) for name in names])
    return [
        (name[start:], dict(zip(flat[::2], flat[1::2], strict=True)))
        for name, flat in zip(names, replies, strict=True)
        if flat
    ]
