"""Columns of dates, as numbers that keep their order."""

import pyarrow as pa
import pyarrow.compute as pc

_DAY_FIRST = ("%d/%m/%y", "%d/%m/%Y")
_MONTH_FIRST = ("%m/%d/%y", "%m/%d/%Y")
_OTHERS = ("%Y/%m/%d", "%d%b%Y", "%d/%b/%y", "%d/%b/%Y")
_SECONDS_A_YEAR = 365.2425 * 86_400


def without_times(text: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(text, r"[ T]\d\d?:\d\d.*$", "")


def _parse_years(text: pa.Array, date_format: str) -> pa.Array:
    moments = pc.strptime(text, date_format, "s", error_is_null=True).cast(pa.int64())
    years = pc.add(pc.divide(moments.cast(pa.float64()), _SECONDS_A_YEAR), 1970.0)
    return pc.if_else(pc.greater(years, 1800), years, None)  # %Y would take 24 for a year


def _tidy(text: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(without_times(pc.utf8_trim_whitespace(text)), "[-. ]", "/")


def detect_formats(text: pa.Array, order: str | None) -> tuple[str, ...]:
    """The forms in which to read these values, best first, or none if they are not dates."""
    either = (*_MONTH_FIRST, *_DAY_FIRST) if order == "mdy" else (*_DAY_FIRST, *_MONTH_FIRST)
    text = _tidy(text)
    misses = {
        date_format: _parse_years(text, date_format).null_count
        for date_format in (*either, *_OTHERS)
    }
    formats = tuple(sorted(misses, key=misses.__getitem__))
    return formats if misses[formats[0]] < 0.2 * len(text) else ()


def as_years(text: pa.Array, formats: tuple[str, ...]) -> pa.Array:
    """Each date as a year with a fraction, or null if it fits none of the forms."""
    text = _tidy(text)
    years = _parse_years(text, formats[0])
    for date_format in formats[1:]:
        if years.null_count > text.null_count:
            years = pc.coalesce(years, _parse_years(text, date_format))
    return years
