"""Parse numbers as people and programs write them, such as `1.234,5`, `€ 12`, `12%` or `(50)`.

A column's decimal *mark* is "." or ",". It comes from the column's own values where any can be read
only one way, and otherwise from the file's other columns. Where nothing settles it, as with 1,234
alone, the user is asked to give --decimal.
"""

import re
from collections.abc import Iterable, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_BLANKS = pa.array(["", ".", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n"])
_CURRENCY = r"\p{Sc}|(?i:EUR|USD|GBP|CHF|CAD|AUD|kr\.?|zł)"
_OTHER = {".": ",", ",": "."}
_BOUND = r"(0|[1-9]\d{0,8})"
_CLOSED_BAND = re.compile(rf"{_BOUND} ?(?:-|\u2013|to) ?{_BOUND}")
_OPEN_BAND = re.compile(rf"([<>]=?|[≤≥]) ?{_BOUND}|{_BOUND} ?(?:\+|or more|and over)")
_SAMPLE = 2000  # values in each batch from which a column's decimal mark is judged
_CODES = {"€": "EUR", "£": "GBP", "KR.": "KR"}  # other ways to write the same currency


def blanks_to_null(text: pa.Array) -> pa.Array:
    """Return trimmed text, with the usual spellings of a missing value as null."""
    text = pc.utf8_trim_whitespace(text)
    return pc.if_else(pc.is_in(pc.utf8_lower(text), _BLANKS), None, text)


def _strip_symbols(text: pa.Array) -> pa.Array:
    """Return the text without currency or percent signs, and with any minus as a leading "-".

    Each run of spaces or apostrophes, which may separate thousands, becomes one space.
    """
    for pattern, replacement in (
        (r"[\s\p{Zs}'’]+", " "),
        ("−", "-"),
        (r"^\((.*)\)$", r"-\1"),  # accountants' negatives
        (rf"^([-+]?) ?(?:{_CURRENCY}) ?", r"\1"),
        (rf" ?(?:{_CURRENCY}|%)$", ""),
        (r"^([0-9][0-9., ]*)-$", r"-\1"),
    ):
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def _fits(bare: pa.Array, mark: str) -> pa.Array:
    """Return a mask of the values that are numbers if `mark` is the decimal mark.

    `bare` comes from `_strip_symbols`. Digits may be grouped in threes, or in the Indian way.
    """
    group = f"[{_OTHER[mark]} ]"
    whole = rf"\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}}"
    pattern = rf"^[-+]?(({whole})([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?$"
    return pc.match_substring_regex(bare, pattern)


def _count(flags: pa.Array) -> int:
    """Return how many of the flags are true."""
    return pc.sum(flags).as_py() or 0


def look_like_numbers(text: pa.Array) -> tuple[int, int]:
    """Return how many values are numbers under either decimal mark, and how many are not blank."""
    bare = _strip_symbols(blanks_to_null(text).drop_null())
    return _count(pc.or_(_fits(bare, "."), _fits(bare, ","))), len(bare)


def parse(text: pa.Array, mark: str) -> tuple[pa.Array, pa.Array | None]:
    """Return the values as float64, and a mask of the cells that are neither numbers nor blank.

    Those cells are null in the values. The mask may be None if there are none. `mark` is the
    decimal mark, and a percentage is divided by 100.
    """
    if mark == ".":
        try:
            return pc.cast(text, pa.float64()), None
        except pa.ArrowInvalid:
            pass
    text = blanks_to_null(text)
    bare = _strip_symbols(text)
    fits = _fits(bare, mark)
    plain = pc.replace_substring_regex(pc.if_else(fits, bare, None), f"[{_OTHER[mark]} +]", "")
    numbers = pc.cast(pc.replace_substring(plain, ",", "."), pa.float64())
    numbers = pc.if_else(pc.ends_with(text, "%"), pc.divide(numbers, 100.0), numbers)
    return numbers, pc.fill_null(pc.invert(fits), False)


def is_plain(text: pa.Array) -> bool:
    """Return True if the text's bytes show that it cannot hold a currency sign or code.

    This is far quicker than `currencies`, so it serves to skip that search.
    """
    content = np.frombuffer(text.buffers()[2] or b"", np.uint8)
    return content.max(initial=0) <= ord("9") and not (content == ord("$")).any()


def currencies(text: pa.Array) -> dict[str, int]:
    """Return each currency sign or code in a column, with the index of its first cell."""
    signs = pc.struct_field(pc.extract_regex(text, f"(?P<sign>{_CURRENCY})"), "sign")
    return {sign: pc.index(signs, sign).as_py() for sign in signs.unique().drop_null().to_pylist()}


def are_one_currency(signs: Iterable[str]) -> bool:
    """Return whether all these signs and codes could mean one currency, as "$" and "USD" can."""
    codes = {_CODES.get(sign.upper(), sign.upper()) for sign in signs}
    return len(codes - {"$"} if codes & {"USD", "CAD", "AUD"} else codes) <= 1


class DecimalMarks:
    """The decimal mark of each column in one file, learnt batch by batch.

    `given` is the user's mark, which overrides the evidence. `semicolons` says that the file is
    delimited by semicolons, which makes a decimal comma plausible.
    """

    def __init__(self, given: str | None, semicolons: bool) -> None:
        self._given, self._semicolons = given, semicolons
        self._known: dict[str, str] = {}

    def settle(self, columns: Mapping[str, pa.Array]) -> dict[str, str | None]:
        """Return each text column's decimal mark for this batch, or None if it could be either.

        A mark that a column's own values prove is remembered for later batches. An ambiguous column
        takes the mark of the others, if they agree. With no such evidence, 1.234 is read as a
        decimal unless the file uses semicolons, and 1,234 stays ambiguous.
        """
        if self._given:
            return dict.fromkeys(columns, self._given)
        doubtful = {}
        for name, text in columns.items():
            if name not in self._known and len(marked := _with_marks(text)):
                point, comma = _fits(marked, "."), _fits(marked, ",")
                only_point, only_comma = map(
                    _count, (pc.and_not(point, comma), pc.and_not(comma, point))
                )
                if only_point or only_comma:
                    self._known[name] = "." if only_point >= only_comma else ","
                elif _count(point):
                    doubtful[name] = marked
        elsewhere = set(self._known.values())
        marks: dict[str, str | None] = {name: self._known.get(name, ".") for name in columns}
        for name, marked in doubtful.items():
            if len(elsewhere) == 1:
                marks[name] = next(iter(elsewhere))
            elif elsewhere or self._semicolons or _count(pc.match_substring(marked, ",")):
                marks[name] = None
        return marks


def _with_marks(text: pa.Array) -> pa.Array:
    """Return a sample of the values that hold a point or a comma, with their symbols stripped."""
    content = text.buffers()[2].to_pybytes() if len(text) and text.buffers()[2] else b""
    if b"." not in content and b"," not in content:  # far quicker than looking cell by cell
        return text[:0]
    marked = text.filter(pc.or_(pc.match_substring(text, "."), pc.match_substring(text, ",")))
    return _strip_symbols(blanks_to_null(marked[:_SAMPLE]))


def band_value(cell: str) -> float:
    """Return the number that stands for a band such as `6-7`, `10+` or `<1`, or NaN for any other.

    That is the middle of a closed band. An open band gives its bound, or a half beyond it if the
    bound itself is outside the band.
    """
    if (match := _CLOSED_BAND.fullmatch(cell.strip())) and int(match[1]) < int(match[2]):
        return (int(match[1]) + int(match[2])) / 2
    if match := _OPEN_BAND.fullmatch(cell.strip()):
        return int(match[2] or match[3]) + {"<": -0.5, ">": 0.5}.get(match[1], 0.0)
    return np.nan
