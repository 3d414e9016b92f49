"""Put period labels, such as whole numbers, dates, months or quarters, on one even calendar.

A *label* is a period as the table writes it, such as "2024Q1". Its *place* is its index on the
calendar, where the earliest period is 0. Wherever a function takes `order`, it is "dmy" or "mdy" if
the user has said how to read 01/02/2024, and otherwise None.
"""

import re
from calendar import monthrange
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from itertools import pairwise
from math import gcd
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.tables import limits

Unit = Literal["number", "month", "day"]
MONTHS = {"year": 12, "half": 6, "quarter": 3, "month": 1}  # in each kind of calendar period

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
    """The labels do not form a calendar. `label` is the one at fault, if there is just one."""

    def __init__(self, rule: str, label: str | None = None) -> None:
        super().__init__(rule)
        self.label = label


@dataclass(frozen=True)
class Calendar:
    """Evenly spaced periods, of which the one at place k starts at `first + k * step` units.

    Months are counted from January of year 0, and days as in `date.toordinal`.
    """

    unit: Unit
    first: int
    step: int
    style: str  # how labels are written: "number", "fiscal", "half", "quarter", "month", "date"
    day: int  # of the month, for dates a whole number of months apart
    places: dict[str, int]  # the place of each label in the table
    # Only for policy years, which begin on each driver's own date: each label's ordinal day.
    starts: dict[str, int] = field(default_factory=dict)
    last_day: int = 0  # of the last policy year

    @property
    def length(self) -> int:
        """Return the number of periods from the first to the last, counting any without rows."""
        return max(self.places.values()) + 1

    @property
    def days(self) -> float:
        """Return the number of days in one period. A numbered period is taken to be a year."""
        return {"number": 365.0, "month": self.step * 365 / 12, "day": self.step}[self.unit]

    @property
    def edges(self) -> Floats | None:
        """Return each period's first day and the day after the last, or None if they are unknown.

        They are day numbers. Dates from the 28th of a month on are taken to end their periods.
        """
        counts = (self.first + self.step * np.arange(self.length + 1)).tolist()
        if self.unit == "day":
            return np.array(counts, float)
        if self.starts:
            last = date.fromordinal(self.last_day)
            ends = (_day_in(12 * (year - 1) + last.month - 1, last.day) for year in counts)
            return np.array([day.toordinal() + 1.0 for day in ends])
        if self.unit == "number":
            if self.style == "fiscal" or not 1900 < self.first < 2200:
                return None
            counts = [12 * year for year in counts]
        elif self.day >= 28:
            counts = [month + 1 - self.step for month in counts]
        day = self.day if self.day < 28 else 1
        return np.array([_day_in(month, day).toordinal() for month in counts], float)

    def until(self, day: int) -> "Calendar":
        """Return the calendar without the labels that begin after a day, given by its number."""
        if (edges := self.edges) is None:
            return self
        begins = self.starts or {label: edges[place] for label, place in self.places.items()}
        if not (kept := [label for label in self.places if begins[label] <= day]):
            raise PeriodError("has no period that had begun by --as-of. Check that date.")
        starts = {label: self.starts[label] for label in kept if self.starts}
        return replace(self, places={label: self.places[label] for label in kept}, starts=starts)

    def starting_at(self, place: int) -> "Calendar":
        """Return the calendar shifted so that `place` becomes 0, without the table's labels."""
        first = self.first + place * self.step
        return replace(self, first=first, places={}, starts={}, last_day=0)

    def label(self, place: int) -> int | str:
        """Return the label of the period at `place`, which may lie beyond the table's last."""
        count = self.first + place * self.step
        if self.style == "fiscal":
            return f"{count}/{(count + 1) % 100:02}"
        if self.unit != "month":
            return count if self.unit == "number" else date.fromordinal(count).isoformat()
        if self.style == "date":
            return _day_in(count, self.day).isoformat()
        year, month = divmod(count, 12)
        if self.style == "number":
            return year * 100 + month + 1
        if self.style == "half":
            return f"{year}H{month // 6 + 1}"
        return f"{year}-Q{month // 3 + 1}" if self.style == "quarter" else f"{year}-{month + 1:02}"

    def locate(self, labels: Collection[str], order: str | None) -> dict[str, int]:
        """Return the place in which each of another table's labels falls, such as a claim's date.

        A place may lie outside the calendar. If the periods are policy years, the place depends on
        the driver, so each label's ordinal day is returned instead.
        """
        if self.starts:
            read = _read(labels, order).items()
            return {label: _as_date(when).toordinal() for label, (when, _) in read}
        unknown = [label for label in labels if label not in self.places]
        found = {label: self.places[label] for label in labels if label in self.places}
        for label, (when, style) in _read(unknown, order).items():
            if self.style == "fiscal" and style != "fiscal":
                raise PeriodError("must be a fiscal year, as the policies' periods are.", label)
            if isinstance(when, int):
                if self.unit == "day" or (self.unit == "month" and self.step != 12):
                    raise PeriodError("must be a date, as the policies' periods are.", label)
                count = when if self.unit == "number" else when * 12 + self.first % 12
            elif self.unit == "month":
                count = _months(when) - (1 < self.day < 28 and when.day < self.day)
            else:
                count = when.year if self.unit == "number" else when.toordinal()
            found[label] = (count - self.first) // self.step
        return found


def calendar(labels: Collection[str], order: str | None) -> Calendar:
    """Return the calendar on which these labels lie, or raise PeriodError if there is none.

    Whole numbers are one period apart. Dates are spaced by the greatest common divisor of their
    gaps: in months if no two share a month, and otherwise in days. If that comes to under a week,
    they are taken as drivers' own renewal dates (see `policy_years`).
    """
    if len(labels) > limits.CATEGORIES:
        raise PeriodError(f"has more than {limits.CATEGORIES:,} different values.")
    read = _read(labels, order)
    dates = {label: when for label, (when, _) in read.items() if isinstance(when, date)}
    numbers = {label: when for label, (when, _) in read.items() if isinstance(when, int)}
    if dates and numbers:
        odd_one = min(dates if len(dates) < len(numbers) else numbers)
        raise PeriodError("must be all whole numbers or all dates, not a mix.", odd_one)
    style = max(style for _, style in read.values())
    if numbers:
        return _spaced("number", numbers, 1, style, 1)
    months = {label: _months(when) for label, when in dates.items()}
    if len(set(months.values())) == len(set(dates.values())):
        step = _common_step(months) or {"quarter": 3, "half": 6, "date": 12}.get(style, 1)
        return _spaced("month", months, step, style, max(when.day for when in dates.values()))
    days = {label: when.toordinal() for label, when in dates.items()}
    if _common_step(days) < 7:
        return policy_years(labels, order)
    return _spaced("day", days, _common_step(days), "date", 1)


def policy_years(labels: Collection[str], order: str | None, last_day: int = 0) -> Calendar:
    """Return a calendar of years for labels that are each driver's own renewal date.

    Every year ends on the anniversary of `last_day`, or by default of the latest date. So the last
    period holds all the policies that are in force on that day, and any that begin after it.
    """
    dates = {label: _as_date(when) for label, (when, _) in _read(labels, order).items()}
    last = date.fromordinal(last_day) if last_day else max(dates.values())
    years = {
        label: min(when.year + ((when.month, when.day) > (last.month, last.day)), last.year)
        for label, when in dates.items()
    }
    starts = {label: when.toordinal() for label, when in dates.items()}
    return replace(
        _spaced("number", years, 1, "number", 1), starts=starts, last_day=last.toordinal()
    )


def _as_date(when: int | date) -> date:
    """Return a date as it is, and a year as its 31 December."""
    return when if isinstance(when, date) else date(min(max(when, 1), 9999), 12, 31)


def _day_in(months: int, day: int) -> date:
    """Return this day of the month that `_months` counts to, or its last if it is too short."""
    year, month = divmod(months, 12)
    return date(year, month + 1, min(day, monthrange(year, month + 1)[1]))


def _months(when: date) -> int:
    """Return the number of whole months from January of year 0 to the date."""
    return when.year * 12 + when.month - 1


def _common_step(counts: Mapping[str, int]) -> int:
    """Return the greatest common divisor of the gaps between the counts, or 0 if all are equal."""
    first = min(counts.values())
    return gcd(*(count - first for count in counts.values()))


def _spaced(unit: Unit, counts: Mapping[str, int], step: int, style: str, day: int) -> Calendar:
    """Return the calendar that starts at the lowest of `counts`, which give each label in `unit`.

    Raise PeriodError if it would have more periods than the limit.
    """
    first = min(counts.values())
    places = {label: (count - first) // step for label, count in counts.items()}
    earliest, latest = (end(places, key=places.__getitem__) for end in (min, max))
    if places[latest] >= limits.PERIODS:
        raise PeriodError(
            f"spans {places[latest] + 1:,} periods, from {earliest!r} to {latest!r}, and the limit "
            f"is {limits.PERIODS}. Number the periods one after another, or give dates."
        )
    return Calendar(unit, first, step, style, day, places)


def _read(labels: Collection[str], order: str | None) -> dict[str, tuple[int | date, str]]:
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
            return _as_date(_read_one(label, False, True)[0])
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


def look_up(table: pa.Table, known: Mapping[str, int]) -> Ints:
    """Return `known[label]` for each row's period label, or -1 if the label is not in `known`.

    A table with no period column gives 0 for every row.
    """
    if "period" not in table.column_names:
        return np.zeros(len(table), np.intp)
    found = pc.index_in(table["period"], pa.array(list(known), pa.string()))
    return np.array([*known.values(), -1])[pc.fill_null(found, -1).to_numpy()]
