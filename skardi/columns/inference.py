"""Finding the type that a column of text spells, without ever losing a digit to the guess."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import Enum

import pyarrow as pa
import pyarrow.compute as pc

from skardi.columns import parsing
from skardi.columns.date_formats import DateFormats
from skardi.columns.parsing import FLOAT_DIGITS, GAPS, GROUPING, Spelling
from skardi.domain.errors import SkardiError

_WHOLE = r"(0|[1-9]\d*)"
_DAY = r"\d{4}-\d\d-\d\d"
_MOMENT = rf"{_DAY}[T ]\d\d:\d\d(:\d\d(\.\d{{1,9}})?)?"


class Shape(Enum):
    """What a value looks like. A value has the first shape that it matches.

    A leading zero, or a plus before bare digits, matches none: that is a code or a phone number.
    """

    INTEGER = rf"-?{_WHOLE}"
    SPACED_INTEGER = rf"-?[1-9]\d{{0,2}}({GROUPING}\d{{3}})+"
    POINT_OR_GROUP = r"[+-]?[1-9]\d{0,2}\.\d{3}"
    COMMA_OR_GROUP = r"[+-]?[1-9]\d{0,2},\d{3}"
    POINT = rf"[+-]?({_WHOLE}?\.\d+|[1-9]\d{{0,2}}((,|{GROUPING})\d{{3}})+\.\d+|[1-9]\d{{0,2}}(,\d{{3}}){{2,}})"  # noqa: E501
    COMMA = rf"[+-]?({_WHOLE},\d+|[1-9]\d{{0,2}}((\.|{GROUPING})\d{{3}})+,\d+|[1-9]\d{{0,2}}(\.\d{{3}}){{2,}})"  # noqa: E501
    POINT_FLOAT = r"[+-]?\d+\.\d+[eE][+-]?\d{1,3}"
    COMMA_FLOAT = r"[+-]?\d+,\d+[eE][+-]?\d{1,3}"
    FLOAT = r"[+-]?(\d+[eE][+-]\d{1,3}|\de\d{1,2}|NaN|nan|[Ii]nf|Infinity)"
    BOOLEAN = "(?i:true|false)"
    DATE = _DAY
    TIMESTAMP = _MOMENT
    ZONED = rf"{_MOMENT} ?(Z|UTC|[+-]\d\d(:?\d\d)?)"
    OTHER_DATE = r"(\d{1,4}[./-] ?\d{1,2}[./-] ?\d{2,4}|\d{4}[./-]\d{1,2}[./-]\d|\d{1,2}[ -][A-Za-z]{3,9}[ -]\d{2,4}|[A-Za-z]{3,9} \d{1,2}, \d{4})([ T]\d{1,2}:\d\d(:\d\d)?( ?[AaPp][Mm])?)?"  # noqa: E501


_POINTS = {Shape.POINT, Shape.POINT_FLOAT}
_COMMAS = {Shape.COMMA, Shape.COMMA_FLOAT}
_FLOATS = {Shape.POINT_FLOAT, Shape.COMMA_FLOAT, Shape.FLOAT}
_UNCLEAR = {Shape.POINT_OR_GROUP, Shape.COMMA_OR_GROUP}
_NUMBERS = {Shape.INTEGER, Shape.SPACED_INTEGER} | _POINTS | _COMMAS | _FLOATS | _UNCLEAR
_ISO = {Shape.DATE, Shape.TIMESTAMP, Shape.ZONED}
_IP_ADDRESS = r"^(1\d\d|2[0-4]\d|25[0-5]|[1-9]\d?)(\.(1\d\d|2[0-4]\d|25[0-5])){3}$"
_MOST_STRAYS = 3

SCHEMA_ADVICE = "the source's `schema` can declare it `string`, or any type that fits every value"


@dataclass(frozen=True, slots=True)
class Conventions:
    """What the user has said about the file."""

    decimal_comma: bool | None = None
    date_format: str | None = None
    gaps: tuple[str, ...] = GAPS


@dataclass(frozen=True, slots=True)
class Finding:
    spelling: Spelling
    warning: str | None = None
    unclear_numbers: str | None = None
    """Says which numbers have two readings, if that is why the column is text."""


def _text(warning: str | None = None) -> Finding:
    return Finding(Spelling(pa.string()), warning)


class NumberProfile:
    """Measures a column's numbers, to choose a type that keeps every digit of them.

    The numbers are given as bare text: a point is the decimal mark, and there are no separators.
    """

    def __init__(self) -> None:
        self.whole_digits = self.scale = 0
        self.beyond_int64 = self.is_scientific = False
        self.non_float: str | None = None
        """A number that no float is printed as."""
        self._rounds_plain = False

    def add_plain(self, numbers: pa.Array) -> None:
        """Measure numbers that have no exponent."""
        unsigned = pc.utf8_ltrim(numbers, "-")
        length, mark = pc.binary_length(unsigned), pc.find_substring(unsigned, ".")
        whole = pc.if_else(pc.less(mark, 0), length, mark)
        self.whole_digits = max(self.whole_digits, pc.max(whole).as_py())
        self.scale = max(self.scale, pc.max(pc.subtract(length, whole)).as_py() - 1)
        long = numbers.filter(pc.greater(length, FLOAT_DIGITS))
        if len(long):
            rounded = parsing.rounded_by_float(long)
            self._rounds_plain |= len(rounded) > 0
            self.non_float = self.non_float or parsing.first_non_float(rounded)
            try:
                long.cast(pa.int64())
            except pa.ArrowInvalid:
                self.beyond_int64 = True

    def add_scientific(self, numbers: pa.Array) -> None:
        """Measure numbers that have an exponent, and NaN and the infinities."""
        self.is_scientific = True
        rounded = parsing.rounded_by_float(numbers)
        self.non_float = self.non_float or parsing.first_non_float(rounded)

    def exact_type(self, has_fraction: bool) -> pa.DataType | None:
        """Return the type that keeps every number, or None if only text does."""
        if self.is_scientific:
            rounds_whole = self._rounds_plain and self.whole_digits > FLOAT_DIGITS
            return None if self.non_float or rounds_whole else pa.float64()
        if not has_fraction and not self.beyond_int64:
            return pa.int64()
        if has_fraction and not self._rounds_plain:
            return pa.float64()
        scale = self.scale if has_fraction else 0
        return pa.decimal128(38, scale) if self.whole_digits + scale <= 38 else None


class Profile:
    """What the values of one column have looked like so far."""

    def __init__(self, conventions: Conventions) -> None:
        self._conventions = conventions
        self._examples: dict[Shape, str] = {}
        self._is_text = False
        self._has_gaps = False
        self._dates = DateFormats(conventions.date_format)
        self._in_given_format = conventions.date_format is not None
        self._digits = NumberProfile()
        self._all_ip_addresses = True
        self._nanoseconds = False
        self._beyond_nanoseconds: str | None = None
        self._stray: str | None = None
        self._invalid: str | None = None

    @property
    def is_empty(self) -> bool:
        return not (self._examples or self._is_text or self._has_gaps)

    def add(self, text: pa.Array) -> None:
        if self._is_text and not self._in_given_format:
            return
        text = pc.unique(text).drop_null()
        values = parsing.without_gaps(text, self._conventions.gaps).drop_null()
        self._has_gaps |= bool(pc.any(pc.is_in(text, pa.array(GAPS))).as_py())
        if self._in_given_format:
            self._in_given_format = self._dates.add(values)
        distinct = len(values)
        for shape in Shape:
            if not len(values):
                return
            matches = pc.match_substring_regex(values, f"^(?:{shape.value})$")
            if matches.true_count:
                alike = values.filter(matches)
                self._examples.setdefault(shape, alike[0].as_py())
                self._measure(shape, alike)
                values = values.filter(pc.invert(matches))
        self._is_text |= len(values) > 0
        # Digits that match no shape are codes, such as 00501, and no surprise among numbers.
        words = values.filter(pc.invert(pc.match_substring_regex(values, r"^\+?\d+$")))
        if 0 < len(words) <= min(_MOST_STRAYS, (distinct - len(values)) // 2):
            self._stray = words[0].as_py()

    def _measure(self, shape: Shape, values: pa.Array) -> None:
        if self._all_ip_addresses:  # 192.168.100.200 also has the shape of a grouped number.
            self._all_ip_addresses = not pc.match_substring_regex(values, _IP_ADDRESS).false_count
        if shape in _NUMBERS:
            self._measure_digits(shape, values)
        elif shape in _ISO:
            self._measure_moments(shape, values)
        elif shape is Shape.OTHER_DATE and self._conventions.date_format is None:
            self._dates.add(values)

    def _measure_digits(self, shape: Shape, values: pa.Array) -> None:
        digits = self._digits
        if shape in _UNCLEAR:
            digits.whole_digits, digits.scale = max(digits.whole_digits, 6), max(digits.scale, 3)
            return
        if shape is not Shape.INTEGER:
            values = parsing.bare_number(values, shape in _COMMAS)
        if shape in _FLOATS:
            digits.add_scientific(values)
        else:
            digits.add_plain(values)

    def _measure_moments(self, shape: Shape, values: pa.Array) -> None:
        self._nanoseconds |= bool(pc.any(pc.match_substring_regex(values, r"\.\d{7}")).as_py())
        try:
            parsing.parse(values, Spelling(self._moment_type({shape})), "", "")
        except SkardiError as error:
            self._invalid = error.message.partition(": ")[2].rstrip("; ")
            return
        # A later value may need nanoseconds, whose timestamps span only the years 1677 to 2262.
        ends = pa.array(pc.min_max(values).as_py().values())
        zone = "UTC" if shape is Shape.ZONED else None
        try:
            parsing.parse(ends, Spelling(pa.timestamp("ns", zone)), "", "")
        except SkardiError as error:
            self._beyond_nanoseconds = error.message.partition(": ")[2].rstrip("; ")

    def decimal_marks(self) -> set[bool]:
        """Whether this column proves a decimal comma (True), a decimal point (False), or both."""
        shapes = set() if self._is_text or self._all_ip_addresses else set(self._examples)
        if not shapes <= _NUMBERS:
            return set()
        return {comma for comma, marks in ((True, _COMMAS), (False, _POINTS)) if shapes & marks}

    def conclude(self, file_marks: set[bool], delimiters: set[str]) -> Finding:
        """Choose the column's type.

        `file_marks` is what the other columns prove about the decimal mark. The delimiters hint at
        it too: a file with semicolons is likely to have decimal commas, and one with commas is not.
        """
        shapes = set(self._examples)
        if self._in_given_format and self._dates.example is not None:
            return self._other_dates()
        if self._stray is not None:
            return _text(
                f"it would have a type but for {self._stray!r}, so it is text; list that in the "
                "option `null_values`, or if its row is a second header, set `skip_rows`"
            )
        if self._is_text or not shapes or self._all_ip_addresses:
            return _text()
        if shapes <= _NUMBERS:
            return self._numbers(shapes, file_marks, delimiters)
        if shapes == {Shape.BOOLEAN} and not self._has_gaps:
            return self._typed(pa.bool_())
        if shapes <= _ISO:
            return self._iso_dates(shapes)
        if shapes == {Shape.OTHER_DATE}:
            return self._other_dates()
        if shapes <= _ISO | {Shape.OTHER_DATE}:
            return _text(f"its dates are written in several ways ({self._shown(shapes)})")
        return _text()

    def _numbers(self, shapes: set[Shape], file_marks: set[bool], delimiters: set[str]) -> Finding:
        own, said = self.decimal_marks(), self._conventions.decimal_comma
        marks = own if said is None else own | {said}
        warning = None
        if len(marks) == 2:
            return _text(
                f"its numbers do not agree on a decimal mark ({self._shown(shapes)}), so it is "
                "text; see the option `decimal_separator`"
            )
        if not marks and shapes & _UNCLEAR:
            unclear = f"{self._shown(shapes & _UNCLEAR)} may hold a decimal mark or thousands"
            if len(file_marks) != 1 and Shape.COMMA_OR_GROUP in shapes:
                text = _text(f"{unclear}, so it is text; set the option `decimal_separator`")
                return replace(text, unclear_numbers=unclear)
            marks = file_marks if len(file_marks) == 1 else {False}
            if (
                marks == {True}
                or Shape.COMMA_OR_GROUP in shapes
                or (";" in delimiters and not file_marks)
            ):
                taken = "comma" if marks == {True} else "point"
                warning = (
                    f"{unclear}; the {taken} is taken for the decimal mark, and the option "
                    "`decimal_separator` settles it"
                )
        if own == {True} and said is None and (False in file_marks or "," in delimiters):
            warning = (
                f"the comma in {self._shown(shapes & _COMMAS)} is taken for a decimal mark; the "
                "option `decimal_separator` settles it, and `schema` can keep the column as text"
            )
        comma = marks == {True}
        kind = self._number_type(shapes, Shape.COMMA_OR_GROUP if comma else Shape.POINT_OR_GROUP)
        if kind is None:
            return _text(
                f"it has more digits than any number type keeps, so it is text; {SCHEMA_ADVICE}"
            )
        spelling = Spelling(kind, comma, (), self._conventions.gaps, checked=True)
        return Finding(replace(spelling, is_mark_unknown=not (marks or file_marks)), warning)

    def _number_type(self, shapes: set[Shape], unclear_fraction: Shape) -> pa.DataType | None:
        has_fraction = unclear_fraction in shapes or (
            self._digits.scale > 0 and bool(shapes & {Shape.POINT, Shape.COMMA})
        )
        return self._digits.exact_type(has_fraction)

    def _iso_dates(self, shapes: set[Shape]) -> Finding:
        if invalid := self._invalid or (self._nanoseconds and self._beyond_nanoseconds):
            return _text(f"{invalid}, so it is text")
        if Shape.ZONED in shapes and len(shapes) > 1:
            return _text(
                f"only some of its times have a zone ({self._shown(shapes)}), so it is text"
            )
        return self._typed(self._moment_type(shapes))

    def _moment_type(self, shapes: set[Shape]) -> pa.DataType:
        if shapes == {Shape.DATE}:
            return pa.date32()
        unit = "ns" if self._nanoseconds else "us"
        return pa.timestamp(unit, "UTC" if Shape.ZONED in shapes else None)

    def _other_dates(self) -> Finding:
        if settled := self._dates.settled():
            kind, formats = settled
            return Finding(Spelling(kind, False, formats, self._conventions.gaps, checked=True))
        if not self._dates.is_ambiguous and self._conventions.date_format is None:
            return _text(
                f"{self._shown({Shape.OTHER_DATE})} is in no one date format, so it is text; "
                "the option `date_format` can name one"
            )
        return _text(
            f"nothing settles the order or century of dates like {self._shown({Shape.OTHER_DATE})}"
            ", so it is text; set the option `date_format`, such as %d/%m/%Y"
        )

    def _typed(self, kind: pa.DataType) -> Finding:
        return Finding(Spelling(kind, gaps=self._conventions.gaps, checked=True))

    def _shown(self, shapes: Iterable[Shape]) -> str:
        return ", ".join(sorted(repr(self._examples[shape]) for shape in shapes))
