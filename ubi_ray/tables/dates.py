"""Parse columns of dates into fractional years, so that they can be used as ordered numbers."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.compute.arrays import Floats

_DAY_FIRST = ("%d/%m/%y", "%d/%m/%Y")
_MONTH_FIRST = ("%m/%d/%y", "%m/%d/%Y")
_OTHERS = ("%Y/%m/%d", "%d%b%Y", "%d/%b/%y", "%d/%b/%Y")
_SECONDS_A_YEAR = 365.2425 * 86_400


def without_times(text: pa.Array) -> pa.Array:
    """Return the text without any trailing time of day, such as " 14:30:00" or "T14:30"."""
    return pc.replace_substring_regex(text, r"[ T]\d\d?:\d\d.*$", "")


def _parse_years(text: pa.Array, date_format: str) -> pa.Array:
    """Return fractional years for the text that fits one `strptime` format, and null elsewhere."""
    moments = pc.strptime(text, date_format, "s", error_is_null=True).cast(pa.int64())
    years = pc.add(pc.divide(moments.cast(pa.float64()), _SECONDS_A_YEAR), 1970.0)
    return pc.if_else(pc.greater(years, 1800), years, None)  # %Y would take 24 for a year


def _tidy(text: pa.Array) -> pa.Array:
    """Return trimmed dates with no time of day, and with "/" for every separator."""
    return pc.replace_substring_regex(without_times(pc.utf8_trim_whitespace(text)), "[-. ]", "/")


def detect_formats(text: pa.Array, order: str | None) -> tuple[str, ...]:
    """Return the `strptime` formats to try on these values, with the one that fits most first.

    The result is empty unless one format fits over 80% of the values. If day-first and month-first
    fit equally well, day-first wins unless `order` is "mdy".
    """
    either = (*_MONTH_FIRST, *_DAY_FIRST) if order == "mdy" else (*_DAY_FIRST, *_MONTH_FIRST)
    text = _tidy(text)
    misses = {
        date_format: _parse_years(text, date_format).null_count
        for date_format in (*either, *_OTHERS)
    }
    formats = tuple(sorted(misses, key=misses.__getitem__))
    return formats if misses[formats[0]] < 0.2 * len(text) else ()


def as_years(text: pa.Array, formats: tuple[str, ...]) -> pa.Array:
    """Return each date as a fractional year, by the first format that it fits, or else null."""
    text = _tidy(text)
    years = _parse_years(text, formats[0])
    for date_format in formats[1:]:
        if years.null_count > text.null_count:
            years = pc.coalesce(years, _parse_years(text, date_format))
    return years


def days_since_1970(years: Floats) -> Floats:
    """Return the dates for which `as_years` gave these values, as days since 1970 began."""
    return np.round((years - 1970) * _SECONDS_A_YEAR / 86_400)
