"""Read the labels of periods and days, as a table writes them: 7, 2024Q1, Mar-24 or 31/01/2024.

Wherever a function takes `order`, it is "dmy" or "mdy" if the user has said how to read 01/02/2024,
and otherwise None.
"""

import re
from collections.abc import Collection
from contextlib import suppress
from datetime import date, datetime, timedelta
from itertools import pairwise

from dateutil import parser

_WHOLE = re.compile(r"([-+]?\d{1,9})([.,]0*)?")
_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)?")
_QUARTER = re.compile(r"(\d{4})[-/ ]?Q([1-4])|Q([1-4])[-/ ]?(\d{4})", re.IGNORECASE)
_HALF = re.compile(r"(\d{4})[-/ ]?[HS]([12])|[HS]([12])[-/ ]?(\d{4})", re.IGNORECASE)
_FISCAL = re.compile(r"(?:FY ?)?(\d{4})[-/](\d\d|\d{4})|FY[- ]?(\d\d|\d{4})", re.IGNORECASE)
_MONTH = re.compile(r"(\d{4})[-/.M ](\d\d?)|(\d\d?)[-/. ](\d{4})", re.IGNORECASE)
_SHORT_MONTH = re.compile(r"([A-Za-z]{3,9})[- ](\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(\s.*)?")
_ISO_DATE, _SERIAL_DAY = re.compile(r"\d{4}-\d\d-\d\d|\d{8}"), re.compile(r"[1-5]\d{4}")
EITHER_ORDER = "could have the day or the month first. Say which: --date-order dmy or mdy."
# Day 0 of each program's day counts. Day 30,000 is in 1982 for Excel and in 2042 for SAS, so
# higher counts are taken as Excel's.
_EXCEL, _SAS = date(1899, 12, 30), date(1960, 1, 1)


class PeriodError(ValueError):
    """The labels cannot be read, or form no calendar. `label` is the one at fault, if any is."""

    def __init__(self, rule: str, label: str | None = None) -> None:
        super().__init__(rule)
        self.label = label


def read_labels(labels: Collection[str], order: str | None) -> dict[str, tuple[int | date, str]]:
    """Return each label's whole number or date, with its style as in `Calendar.style`."""
    compact = all(_COMPACT.fullmatch(label) for label in labels)
    day_first = order == "dmy" if order else _day_comes_first(labels)
    read: dict[str, tuple[int | date, str]] = {}
    if _are_serial_days(labels):
        origin = _EXCEL if min(map(int, labels)) > 30_000 else _SAS
        return {label: (origin + timedelta(int(label)), "date") for label in labels}
    if fiscal := _fiscal_years(labels):
        return fiscal
    for label in sorted(labels):
        try:
            read[label] = _read_one(label, compact, day_first)
        except (ValueError, OverflowError):
            rule = (
                "must be a whole number, a date, a month (2024-03), a quarter (2024Q1), a half "
                "(2024H1) or a fiscal year (2024/25)."
            )
            raise PeriodError(rule, label) from None
    return read


def _fiscal_years(labels: Collection[str]) -> dict[str, tuple[int | date, str]]:
    """Return each label's year and style if all are like 2022/23 or FY2023, and otherwise nothing.

    On its own, 2011-12 is a month.
    """
    read: dict[str, tuple[int | date, str]] = {}
    for label in labels:
        if not (match := _FISCAL.fullmatch(label)):
            return {}
        if match[3]:
            read[label] = int(match[3]) + 2000 * (len(match[3]) == 2), "number"
        elif (int(match[1]) + 1 - int(match[2])) % 100 == 0:
            read[label] = int(match[1]), "fiscal"
        else:
            return {}
    is_month = len(read) == 1 and all(0 < int(x[-2:]) <= 12 and len(x) == 7 for x in labels)
    return {} if is_month else read


def first_day(label: str) -> date | None:
    """Return the first day of a month, quarter or half such as 2025M6, or None for other text."""
    if any(pattern.fullmatch(label) for pattern in (_MONTH, _SHORT_MONTH, _QUARTER, _HALF)):
        with suppress(ValueError):
            return as_date(_read_one(label, False, True)[0])
    return None


def _are_serial_days(labels: Collection[str]) -> bool:
    """Return whether the labels are Excel or SAS day counts: five digits, a week or more apart."""
    if len(labels) < 2 or not all(map(_SERIAL_DAY.fullmatch, labels)):
        return False
    return min(b - a for a, b in pairwise(sorted(map(int, labels)))) >= 7


def _read_one(label: str, compact: bool, day_first: bool) -> tuple[int | date, str]:
    """Return one label's whole number or date and its style, or raise ValueError.

    `compact` says to read 202403 as a month, and 20240331 as a date. A month or a quarter is
    returned as its first day.
    """
    if compact and (match := _COMPACT.fullmatch(label)):
        when = date(int(match[1]), int(match[2]), int(match[3] or 1))
        return when, "date" if match[3] else "number"
    if match := _WHOLE.fullmatch(label):
        return int(match[1]), "number"
    if match := _QUARTER.fullmatch(label):
        return date(int(match[1] or match[4]), 3 * int(match[2] or match[3]) - 2, 1), "quarter"
    if match := _HALF.fullmatch(label):
        return date(int(match[1] or match[4]), 6 * int(match[2] or match[3]) - 5, 1), "half"
    if match := _MONTH.fullmatch(label):
        return date(int(match[1] or match[4]), int(match[2] or match[3]), 1), "month"
    if match := _SHORT_MONTH.fullmatch(label):  # a spreadsheet's Mar-24
        return datetime.strptime(f"{match[1][:3]} {match[2]}", "%b %y").date(), "month"
    if match := _YEAR_LAST.fullmatch(label):
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])
        year = "%Y" if len(match[4]) == 4 else "%y"
        return datetime.strptime(f"{day} {month} {match[4]}", f"%d %m {year}").date(), "date"
    # dateutil fills in missing fields from a default, so two defaults show which were missing.
    defaults = datetime(2001, 1, 1), datetime(2002, 2, 2)
    one, other = (parser.parse(label, default=each, ignoretz=True) for each in defaults)
    if (one.year, one.month) != (other.year, other.month):
        raise ValueError(label)
    return one.date(), "date" if one.day == other.day else "month"


def _day_comes_first(labels: Collection[str]) -> bool:
    """Return whether dates such as 01/02/2024 have the day first, judging by all the labels.

    Raise PeriodError if the order matters and no label shows it.
    """
    if (order := order_shown(labels)) is None:
        for label in filter(has_either_order, sorted(labels)):
            raise PeriodError(EITHER_ORDER, label)
    return order != "mdy"


def order_shown(labels: Collection[str]) -> str | None:
    """Return "dmy" or "mdy" if any date such as 31/01/2024 shows the order, or else None."""
    matches = [match for label in labels if (match := _YEAR_LAST.fullmatch(label))]
    if any(int(match[3]) > 12 for match in matches):
        return "mdy"
    return "dmy" if any(int(match[1]) > 12 or match[2] == "." for match in matches) else None


def has_either_order(label: str) -> bool:
    """Return whether a label is a date whose meaning depends on the order of day and month."""
    return bool((match := _YEAR_LAST.fullmatch(label)) and int(match[1]) != int(match[3]))


def read_date(label: str, day_first: bool) -> date | None:
    """Return the one day that a label names, or None if it names none, or a month or a year."""
    with suppress(ValueError, OverflowError):
        if _SERIAL_DAY.fullmatch(label):
            return (_EXCEL if int(label) > 30_000 else _SAS) + timedelta(int(label))
        if _ISO_DATE.fullmatch(label):
            return date.fromisoformat(label)
        when, style = _read_one(label, False, day_first)
        return when if isinstance(when, date) and style == "date" else None
    return None


def as_date(when: int | date) -> date:
    """Return a date as it is, and a year as its 31 December."""
    return when if isinstance(when, date) else date(min(max(when, 1), 9999), 12, 31)
