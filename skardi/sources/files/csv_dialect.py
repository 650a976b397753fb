"""How a CSV file separates and quotes its cells.

Arrow parses the rows, but it accepts any quoting: it drops a stray quote, and reads whole rows
into one cell until the next. The grammar here is strict, and finds such faults.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import pyarrow as pa
import pyarrow.compute as pc

from skardi.domain.errors import excerpt
from skardi.sources.files.text import Malformed


@dataclass(frozen=True, slots=True)
class Dialect:
    delimiter: str
    quote: str = '"'
    """Empty if cells are never quoted."""
    escape: str = ""
    """Makes a quote, a delimiter, a line end or itself plain. Before anything else it is text."""
    padded: bool = False
    """Whether spaces were typed beside the delimiters."""

    def rows(self, text: str, start: int) -> Iterator[tuple[list[str], int]]:
        """Yield each row's cells and where it ends. This accepts faulty quoting, as Arrow does."""
        pattern = rf" *({self._quoted()}?)?({self._bare()})({_any_of(self.delimiter)}|\r\n?|\n|\Z)"
        cells = []
        for match in re.compile(pattern, re.DOTALL).finditer(text, start):
            quoted, bare, end = match.groups()
            inner = quoted[1:].removesuffix(self.quote) if quoted else ""
            cell = inner.replace(self.quote * 2, self.quote) + bare
            cells.append(re.sub(self._escaped(), r"\1", cell) if self.escape else cell)
            if end != self.delimiter:
                yield cells, match.end()
                cells = []

    def without_padding(self, block: bytes) -> bytes:
        """Remove the spaces around cells, and keep those within quotes."""
        ends = _any_of(self.delimiter + "\r\n")
        pattern = rf" *(?:({self._quoted()}) *(?={ends}|\Z)|({self._bare()}))({ends}|\Z)"
        cells = re.findall(pattern.encode(), block, re.DOTALL)
        return b"".join(
            chain.from_iterable((q or bare.rstrip(b" "), end) for q, bare, end in cells)
        )

    def with_plain_escapes_doubled(self, block: bytes) -> bytes:
        r"""Double each escape that is only text, as in `C:\temp`. Arrow would drop it."""
        if not self.escape:
            return block
        pattern = f"({self._escaped()})|({_any_of(self.escape)})"
        return re.sub(pattern.encode(), rb"\1\3\3", block)

    def with_escapes_masked(self, block: bytes) -> bytes:
        """Replace each escaped character and its escape with two that mean nothing."""
        return re.sub(self._escaped().encode(), b"\0\0", block) if self.escape else block

    def check_quoting(self, block: bytes) -> None:
        """Raise if a quoted cell is never closed, or has more text after its closing quote."""
        if not self.quote or self.quote.encode() not in block:
            return
        # RE2 is many times faster than Python's engine, which then only has to find the fault.
        well_formed = rf"(?s)^{self._cells(possessive='')}$"
        if pc.match_substring_regex(pa.array([block + b"\n"]), well_formed).true_count:
            return
        good = re.match(self._cells().encode(), block + b"\n", re.DOTALL)
        rest = block[good.end() if good else 0 :]
        is_closed = re.match(self._quoted().encode(), rest, re.DOTALL)
        problem = "has text after its closing quote" if is_closed else "is never closed"
        cell = excerpt(rest[:200].decode(errors="ignore"))
        raise Malformed(f"the quoted cell at {cell} {problem}; {self.quoting_advice(block)}")

    def quoting_advice(self, block: bytes) -> str:
        if not self.escape and f"\\{self.quote}".encode() in block:
            return "if a backslash escapes quotes in this file, set the option `escape: '\\'`"
        return "mend it, or if this file's quotes are plain text, set the option `quote: none`"

    def _cells(self, possessive: str = "+") -> str:
        """Return a pattern for well-formed cells, each with the character that ends it."""
        ends = self.delimiter + "\r\n"
        first = f"(?:{_none_of(ends + self.quote + self.escape)}{self._or_escaped()})"
        padding = "" if self.delimiter == " " else " *"
        cell = f"(?:{self._quoted(possessive)}{padding}|{first}{self._bare(possessive)})?"
        return f"(?:{cell}{_any_of(ends)})*{possessive}"

    def _quoted(self, possessive: str = "+") -> str:
        """Return a pattern for a quoted cell. RE2 neither has nor needs possessive repeats."""
        quote = _any_of(self.quote)
        plain = f"{_none_of(self.quote + self.escape)}+{possessive}"
        return f"{quote}(?:{plain}|{quote}{quote}{self._or_escaped()})*{possessive}{quote}"

    def _bare(self, possessive: str = "+") -> str:
        plain = _none_of(self.delimiter + "\r\n" + self.escape)
        return f"(?:{plain}+{possessive}{self._or_escaped()})*{possessive}"

    def _or_escaped(self) -> str:
        return f"|{_any_of(self.escape)}(?:.|$)" if self.escape else ""

    def _escaped(self) -> str:
        special = _any_of(self.delimiter + self.quote + self.escape + "\r\n")
        return f"{_any_of(self.escape)}({special})"


def _any_of(characters: str) -> str:
    return f"[{_listed(characters)}]" if characters else r"[^\s\S]"


def _none_of(characters: str) -> str:
    return f"[^{_listed(characters)}]" if characters else "."


def _listed(characters: str) -> str:
    return "".join(f"\\x{ord(character):02x}" for character in characters)
