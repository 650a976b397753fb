"""A pipeline's write to Redis: one script, which checks every row before it changes any."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from functools import partial
from typing import Any

import orjson
import pyarrow as pa

from skardi.columns import fit
from skardi.columns.scans import Scan
from skardi.databases.redis.hashes import Hashes
from skardi.databases.redis.link import REFUSALS, is_outage
from skardi.databases.seen import Seen
from skardi.databases.spool import Spool
from skardi.databases.statements import Statement
from skardi.domain.decisions import Landed
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.events import Proof
from skardi.domain.specs import Destination, SourceSpec
from skardi.sinks.deferred import Change, Deferred, DeferredSink, Overtaken, chunks, violation
from skardi.sinks.protocol import CommitRefused, Edit, Keyed, Shape, Staged
from skardi.system.scope import ScanScope
from skardi.system.stop import Stop

# ARGV is the verb, the key column, the prefix, and for each key the states that it was read in and
# its new values. Redis takes nothing back, so the script counts the rows that it has touched.
_SCRIPT = b"""
local verb, key_column, prefix = ARGV[1], ARGV[2], ARGV[3]
local touched = 0

local function obstacle(key, row)
  if verb == 'INSERT' then return redis.call('EXISTS', key) == 1 and 'taken' end
  if #row.was > 0 and redis.call('TYPE', key).ok ~= 'hash' then return 'changed' end
  for _, state in ipairs(row.was) do
    for field, value in pairs(state) do
      if (redis.call('HGET', key, field) or cjson.null) ~= value then return 'changed' end
    end
  end
end

local function write(key, row)
  local count = touched + 1
  local function change(...) redis.call(...); touched = count end
  if verb ~= 'INSERT' and redis.call('TYPE', key).ok ~= 'hash' then return end
  if verb == 'DELETE' then return change('DEL', key) end
  local left, unset = redis.call('HLEN', key), {}
  for field, value in pairs(row.new) do
    if value ~= cjson.null then
      change('HSET', key, field, value)
      left = math.huge
    elseif redis.call('HEXISTS', key, field) == 1 then
      unset[#unset + 1] = field
    end
  end
  if left == #unset then change('HSET', key, key_column, string.sub(key, #prefix + 1)) end
  for _, field in ipairs(unset) do change('HDEL', key, field) end
  touched = count
end

local is_done, ending = pcall(function()
  for n, key in ipairs(KEYS) do
    local found = obstacle(key, cjson.decode(ARGV[n + 3]))
    if found then return {found, 0, string.sub(key, #prefix + 1)} end
  end
  for n, key in ipairs(KEYS) do write(key, cjson.decode(ARGV[n + 3])) end
  return {'done', touched, ''}
end)
if is_done then return ending end
return {'failed', touched, type(ending) == 'table' and ending.err or tostring(ending)}
"""


class RedisSink(DeferredSink):
    NO_PROOF = "Redis keeps no receipts"

    def __init__(self, spec: SourceSpec, destination: Destination) -> None:
        self._spec, self._name, self._hashes = spec, destination.name, Hashes(spec)

    def shape(self) -> Shape:
        key = self._hashes.key
        slots = [fit.Slot(f.name, f.type, f.name == key) for f in self._hashes.schema()]
        return Shape(slots, (key,), is_deferred=True, fixed=(key,))

    def check(self, schema: pa.Schema) -> None:
        fit.match(schema, self.shape().slots, self._name)

    def statement(self, schema: pa.Schema, edit: Edit | None) -> Statement:
        fields = ", ".join(name for name in schema.names if name != self._hashes.key)
        text = f"EVAL, one script: {'DEL' if _verb(edit) == 'DELETE' else f'HSET {fields} in'} each"
        if edit is None:
            return Statement(f"{text} new key, unless one exists")
        if isinstance(edit.rows, Keyed):
            return Statement(f"{text} selected key, unless one has changed")
        found = self._hashes.statement(Scan((self._hashes.key,), edit.rows.filter))
        return Statement(f"{text} key found by {found.sql}", found.parameters)

    def stage(
        self, run_id: str, schema: pa.Schema, batches: Iterable[pa.RecordBatch], stop: Stop
    ) -> Staged:
        return Deferred(self._spec, partial(self._new, batches, stop), partial(self._send, None))

    def stage_edit(self, run_id: str, edit: Edit, stop: Stop) -> Staged:
        return Deferred(self._spec, partial(self._edited, edit, stop), partial(self._send, edit))

    def _new(self, batches: Iterable[pa.RecordBatch], stop: Stop) -> Iterator[Change]:
        with closing(Seen()) as seen:
            for batch in batches:
                stop.check()
                for row in batch.to_pylist():
                    key = row.pop(self._hashes.key)
                    if key is None or not seen.add(key.encode()):
                        raise violation(self._spec, self._hashes.key, key)
                    yield self._change(key, [], row)

    def _edited(self, edit: Edit, stop: Stop) -> Iterator[Change]:
        hashes, rows, scope = self._hashes, edit.rows, ScanScope(stop)
        if not isinstance(rows, Keyed):
            values = (each[0].as_py() for each in rows.values)
            new = dict(zip(edit.schema.names, values, strict=True))
            for batch in hashes.read(Scan((hashes.key,), rows.filter), scope):
                yield from (self._change(key, [], new) for key in batch[0].to_pylist())
            return
        with closing(Seen()) as seen:
            scope.lend(hashes.identity, seen)
            for batch in rows.select(scope):
                for *cells, key in zip(*(each.to_pylist() for each in batch.columns), strict=True):
                    was = list(map(orjson.Fragment, seen.states(key.encode())))
                    yield self._change(key, was, dict(zip(edit.schema.names, cells, strict=True)))

    def _change(self, key: str, was: list[Any], new: dict[str, str | None]) -> Change:
        return (self._hashes.prefix + key).encode(), orjson.dumps({"was": was, "new": new})

    def _send(self, edit: Edit | None, spool: Spool) -> Landed:
        links, is_sent = self._hashes.links, False
        try:
            with links.lease() as link:
                is_sent = True
                link.send(self._command(_verb(edit), spool))
                try:
                    ending, rows, detail = link.reply(Stop())
                except REFUSALS as error:  # The script catches its own, so it never ran.
                    raise CommitRefused(links.translate(error)) from None
        except SkardiError as error:
            if is_sent:
                raise
            raise CommitRefused(error) from None
        if ending == b"changed":
            raise Overtaken("other writers keep changing its rows")
        if ending == b"taken":
            raise CommitRefused(violation(self._spec, self._hashes.key, detail.decode()))
        if ending == b"done":
            return Landed(None, Proof.WRITER, rows)
        problem = detail.decode(errors="replace")
        if not rows and is_outage(problem):
            raise CommitRefused(self._spec.outage(problem))
        if not rows:
            raise CommitRefused(self._spec.error(problem, ErrorType.WRITE_FAILED))
        failure = self._spec.error(f"{problem}; the last row may have only some of its new values")
        return Landed(None, Proof.WRITER, rows, failure)

    def _command(self, verb: str, spool: Spool) -> Iterator[bytes]:
        """Piece by piece, so that it is never whole in memory."""
        settings = [text.encode() for text in (verb, self._hashes.key, self._hashes.prefix)]
        head = [b"EVAL", _SCRIPT, b"%d" % spool.rows]
        yield b"*%d\r\n" % (len(head) + len(settings) + 2 * spool.rows) + _packed(head)
        yield from (_packed(key for key, _ in chunk) for chunk in chunks(spool))
        yield _packed(settings)
        yield from (_packed(change for _, change in chunk) for chunk in chunks(spool))


def _verb(edit: Edit | None) -> str:
    return "INSERT" if edit is None else "UPDATE" if edit.schema.names else "DELETE"


def _packed(arguments: Iterable[bytes]) -> bytes:
    return b"".join(b"$%d\r\n%b\r\n" % (len(each), each) for each in arguments)
