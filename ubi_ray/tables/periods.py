"""Put period labels, such as whole numbers, dates, months or quarters, on one even calendar.

A *label* is a period as the table writes it, such as "2024Q1". Its *place* is its index on the
calendar, where the earliest period is 0. `period_labels` reads the labels, in any `order` of day
and month that the user has given.
"""

from calendar import monthrange
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from math import gcd
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.tables import limits
from ubi_ray.tables.period_labels import PeriodError, as_date, read_labels

Unit = Literal["number", "month", "day"]
MONTHS = {"year": 12, "half": 6, "quarter": 3, "month": 1}  # in each kind of calendar period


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
            read = read_labels(labels, order).items()
            return {label: as_date(when).toordinal() for label, (when, _) in read}
        unknown = [label for label in labels if label not in self.places]
        found = {label: self.places[label] for label in labels if label in self.places}
        for label, (when, style) in read_labels(unknown, order).items():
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
    read = read_labels(labels, order)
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
    dates = {label: as_date(when) for label, (when, _) in read_labels(labels, order).items()}
    last = date.fromordinal(last_day) if last_day else max(dates.values())
    years = {
        label: min(when.year + ((when.month, when.day) > (last.month, last.day)), last.year)
        for label, when in dates.items()
    }
    starts = {label: when.toordinal() for label, when in dates.items()}
    return replace(
        _spaced("number", years, 1, "number", 1), starts=starts, last_day=last.toordinal()
    )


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


def look_up(table: pa.Table, known: Mapping[str, int]) -> Ints:
    """Return `known[label]` for each row's period label, or -1 if the label is not in `known`.

    A table with no period column gives 0 for every row.
    """
    if "period" not in table.column_names:
        return np.zeros(len(table), np.intp)
    found = pc.index_in(table["period"], pa.array(list(known), pa.string()))
    return np.array([*known.values(), -1])[pc.fill_null(found, -1).to_numpy()]
