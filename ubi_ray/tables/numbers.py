"""Numbers as people and programs write them.

A column's decimal mark comes from its own values where any can be read only one way, and otherwise
from the file's other columns. Where nothing settles it, as with 1,234 alone, we ask.
"""

from collections.abc import Iterable, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_BLANKS = pa.array(["", ".", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n"])
_CURRENCY = r"\p{Sc}|(?i:EUR|USD|GBP|CHF|CAD|AUD|kr\.?|zł)"
_OTHER = {".": ",", ",": "."}
_SAMPLE = 2000
_CODES = {"€": "EUR", "£": "GBP", "KR.": "KR"}


def blanks_to_null(text: pa.Array) -> pa.Array:
    """Trimmed text, with the usual spellings of a missing value as null."""
    text = pc.utf8_trim_whitespace(text)
    return pc.if_else(pc.is_in(pc.utf8_lower(text), _BLANKS), None, text)


def _strip_symbols(text: pa.Array) -> pa.Array:
    """Without currency or percent signs, with a plain minus, and with any gap as one space."""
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
    """Which values are numbers if `mark` is the decimal mark."""
    group = f"[{_OTHER[mark]} ]"
    whole = rf"\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}}"
    pattern = rf"^[-+]?(({whole})([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?$"
    return pc.match_substring_regex(bare, pattern)


def _count(flags: pa.Array) -> int:
    return pc.sum(flags).as_py() or 0


def look_like_numbers(text: pa.Array) -> tuple[int, int]:
    """How many values could be numbers, and how many are not blank."""
    bare = _strip_symbols(blanks_to_null(text).drop_null())
    return _count(pc.or_(_fits(bare, "."), _fits(bare, ","))), len(bare)


def parse(text: pa.Array, mark: str) -> tuple[pa.Array, pa.Array | None]:
    """The numbers, and which cells (if any) hold something else."""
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
    """Whether no cell has a letter or a sign: far quicker than looking for currencies."""
    content = np.frombuffer(text.buffers()[2] or b"", np.uint8)
    return content.max(initial=0) <= ord("9") and not (content == ord("$")).any()


def currencies(text: pa.Array) -> dict[str, int]:
    """Each currency sign or code in a column, with the place where it first stands."""
    signs = pc.struct_field(pc.extract_regex(text, f"(?P<sign>{_CURRENCY})"), "sign")
    return {sign: pc.index(signs, sign).as_py() for sign in signs.unique().drop_null().to_pylist()}


def are_one_currency(signs: Iterable[str]) -> bool:
    codes = {_CODES.get(sign.upper(), sign.upper()) for sign in signs}
    return len(codes - {"$"} if codes & {"USD", "CAD", "AUD"} else codes) <= 1


class DecimalMarks:
    """The decimal mark of each column in one file, learnt as its rows go by."""

    def __init__(self, given: str | None, semicolons: bool) -> None:
        self._given, self._semicolons = given, semicolons
        self._known: dict[str, str] = {}

    def settle(self, columns: Mapping[str, pa.Array]) -> dict[str, str | None]:
        """Each column's mark, or None where its values could be read either way."""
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
    """Some of the values that hold a point or a comma."""
    content = text.buffers()[2].to_pybytes() if len(text) and text.buffers()[2] else b""
    if b"." not in content and b"," not in content:  # far quicker than looking cell by cell
        return text[:0]
    marked = text.filter(pc.or_(pc.match_substring(text, "."), pc.match_substring(text, ",")))
    return _strip_symbols(blanks_to_null(marked[:_SAMPLE]))
