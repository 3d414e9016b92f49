"""Check the cover that dated policy rows give, and cut it into calendar periods.

A *term* is one dated row: a policy's whole term, or the part of one before or after a change. A
*slot* is one driver's one period, which becomes a row of the period table. A *stretch* is the days
that a term and a slot share. All dates are day numbers, and both ends are included.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.tables import limits
from ubi_ray.tables.cover import NOT_BEGUN, YEAR_DAYS, PremiumBasis, covering, end_dates
from ubi_ray.tables.days import EPOCH, plus_months
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.periods import MONTHS
from ubi_ray.tables.staging import Staged, codes, numbers

ROUNDING_DAYS = 3  # by which a length in months, or a rounded exposure, may miss a date
_NEVER = 2.0**23  # a day number after the year 9999


@dataclass(frozen=True)
class Periods:
    """Calendar periods of one `length`, up to the day `as_of`. They are numbered from 1970."""

    length: str  # a key of `MONTHS`
    as_of: int

    @property
    def latest(self) -> int:
        """The number of the period in which `as_of` falls."""
        return int(self.of(np.float64(self.as_of)))

    def of(self, days: Any) -> Ints:
        """Return the number of the period in which each day falls."""
        months = (days - EPOCH).astype("datetime64[D]").astype("datetime64[M]")
        return months.astype(np.int64) // MONTHS[self.length]

    def first_day(self, periods: Any) -> Floats:
        """Return the day on which each period begins."""
        months = np.asarray(periods * MONTHS[self.length]).astype("datetime64[M]")
        return months.astype("datetime64[D]").astype(np.int64) + float(EPOCH)

    def label(self, period: int) -> str:
        """Return a period's label: 2025, 2025H2, 2025Q4 or 2025-12."""
        years, place = divmod(period, 12 // MONTHS[self.length])
        part = {"half": f"H{place + 1}", "quarter": f"Q{place + 1}", "month": f"-{place + 1:02}"}
        return f"{1970 + years}{part.get(self.length, '')}"


@dataclass(frozen=True)
class TermConventions:
    """How one table writes its terms.

    Attributes:
        ends_are_exclusive: Whether an end date is the first day without cover.
        usual_months: The length of a term with no end date, or 0 if it runs until the next.
        exposure_of_a_year: If the exposure gives each term's length, its value for a year, or 0.
        open_days: The days for which a premium by row pays, where the term has no end.
        blanks_are_none: Whether a blank claim count means that there was no claim.
        claims_until: The last day of the claims that the terms themselves hold.
    """

    ends_are_exclusive: bool = False
    usual_months: int = 0
    exposure_of_a_year: float = 0.0
    premium_basis: PremiumBasis = "row"
    open_days: float = YEAR_DAYS
    blanks_are_none: bool = False
    claims_until: int = 0


class PolicyTerms(NamedTuple):
    """Staged terms, sorted by driver and then by start. Each array has an entry for each."""

    table: pa.Table
    drivers: Ints  # numbered from 0
    first: Floats
    end: Floats  # the last day for which it was written, or infinity if it is open
    last: Floats  # the last day on cover, which a cancellation may bring forward

    @classmethod
    def of(cls, table: pa.Table, conventions: TermConventions) -> "PolicyTerms":
        """Return the staged rows that have an id and a start, as terms."""
        drivers, first = codes(table["driver_id"]), numbers(table, "start_date")
        order = np.lexsort((first, drivers))
        order = order[(drivers[order] >= 0) & ~np.isnan(first[order])]
        table, first = table.take(order), first[order]
        drivers = codes(table["driver_id"])
        following = next_starts(drivers, first)
        end = end_dates(table) - conventions.ends_are_exclusive
        end = np.where(np.isnan(end), _implied_ends(table, first, following, conventions), end)
        cancelled = end_dates(table, "cancel_date")
        # A policy that is cancelled and written again on one day is covered once on that day.
        cancelled = cancelled - (cancelled == following)
        return cls(table, drivers, first, end, np.fmin(end, cancelled))

    def take(self, kept: Bools) -> "PolicyTerms":
        """Return the terms under a mask, with their drivers numbered afresh."""
        table = self.table.filter(pa.array(kept))
        return PolicyTerms(table, codes(table["driver_id"]), *(each[kept] for each in self[2:]))

    def one_for_each_driver(self, columns: list[str]) -> pa.Table:
        """Return these columns of each driver's first term, in the order of their numbers."""
        return self.table.select(columns).take(np.flatnonzero(np.diff(self.drivers, prepend=-1)))

    def written_days(self, conventions: TermConventions) -> Floats:
        """Return the days for which each term was written."""
        return np.where(np.isinf(self.end), conventions.open_days, self.end - self.first + 1)

    def covers(self, days: Any) -> Bools:
        """Return whether each term is in force on a day. A status of its own can deny that."""
        status = numbers(self.table, "in_force")
        return (self.first <= days) & (days <= self.last) & (status != 0)

    def check(self, staged: Staged, conventions: TermConventions, findings: Findings) -> None:
        """Record as faults the terms that end before they start, and those that overlap."""
        start, end = map(staged.layout.name_of, ("start_date", "end_date"))
        backwards = self.end + conventions.ends_are_exclusive < self.first
        rule = f"must not be before the row's {start!r}."
        staged.fault(findings, self.table, backwards, "end_date", rule)
        real = np.flatnonzero(self.last >= self.first)
        # Each driver's days are lifted above all earlier ones, so one running maximum serves.
        lift = _NEVER * self.drivers[real]
        first, last = lift + self.first[real], lift + self.last[real].clip(max=_NEVER - 1)
        overlaps = np.zeros(len(self.first), bool)
        overlaps[real[1:]] = first[1:] <= np.maximum.accumulate(last)[:-1]
        overlaps[real[:-1]] |= first[1:] <= last[:-1]
        rule = (
            f"must not overlap another row of the same driver. {end!r} is the last day on cover, "
            "so end each row the day before the next begins. If a policy has several cars, put the "
            "car in the id, as in --column driver_id=POLICY+CAR."
        )
        staged.fault(findings, self.table, overlaps, "start_date", rule)


def next_starts(drivers: Ints, first: Floats) -> Floats:
    """Return the start of the same driver's next term, or infinity. The terms must be sorted."""
    following = np.full(len(first), np.inf)
    following[:-1] = np.where(drivers[1:] == drivers[:-1], first[1:], np.inf)
    return following


def _implied_ends(
    table: pa.Table, first: Floats, following: Floats, conventions: TermConventions
) -> Floats:
    """Return the day on which each term ends if it has no end date: by its length, or the next."""
    after = np.full(len(first), np.inf)
    if conventions.exposure_of_a_year:
        years = numbers(table, "exposure", 0.0).clip(0, 1e5) / conventions.exposure_of_a_year
        by_days, by_months = (
            first + np.round(years * YEAR_DAYS),
            plus_months(first, np.round(12 * years)),
        )
        after = np.where(np.abs(12 * years - np.round(12 * years)) < 0.01, by_months, by_days)
    elif conventions.usual_months:
        after = plus_months(first, conventions.usual_months)
    after = np.where(after + ROUNDING_DAYS >= following, following, after)
    return np.maximum(after - 1, first)


@dataclass(frozen=True)
class Slots:
    """Terms cut into periods: their stretches, and the slots that those make up, in order."""

    terms: PolicyTerms
    # For each stretch:
    term: Ints
    slot: Ints
    first: Floats
    last: Floats
    # For each slot:
    period: Ints
    closing: Ints  # its last stretch

    @classmethod
    def of(cls, terms: PolicyTerms, periods: Periods) -> "Slots":
        """Cut terms that do not overlap, each of which has some cover by `periods.as_of`."""
        until = np.minimum(terms.last, periods.as_of)
        earliest = periods.of(terms.first)
        counts = periods.of(until) - earliest + 1
        term = np.repeat(np.arange(len(counts)), counts)
        period = np.arange(len(term)) - np.repeat(np.cumsum(counts) - counts - earliest, counts)
        first = np.maximum(terms.first[term], periods.first_day(period))
        last = np.minimum(until[term], periods.first_day(period + 1) - 1)
        closes = np.ones(len(term), bool)
        closes[:-1] = (np.diff(terms.drivers[term]) != 0) | (np.diff(period) != 0)
        slot = np.cumsum(closes) - closes
        return cls(terms, term, slot, first, last, period[closes], np.flatnonzero(closes))

    @property
    def count(self) -> int:
        """The number of slots."""
        return len(self.period)

    @property
    def closing_term(self) -> Ints:
        """The term of each slot's last day on cover."""
        return self.term[self.closing]

    @property
    def days(self) -> Floats:
        """The number of days in each stretch."""
        return self.last - self.first + 1

    def total(self, by_stretch: Any) -> Floats:
        """Return the sum in each slot of a value for each stretch."""
        return np.bincount(self.slot, by_stretch, self.count).astype(float)

    def holding(self, owners: Ints, days: Floats) -> Ints:
        """Return the slot in which each event fell, or -1 if its driver had no cover that day."""
        stretch = covering(self.terms.drivers[self.term], self.first, self.last, owners, days)
        return np.append(self.slot, -1)[stretch]


def begun(terms: PolicyTerms, staged: Staged, periods: Periods, findings: Findings) -> PolicyTerms:
    """Return the terms that give any cover by `periods.as_of`, and count the others."""
    is_empty, is_later = terms.last < terms.first, terms.first > periods.as_of
    findings.counts["terms with no day on cover, left out"] += int(is_empty.sum())
    findings.counts[NOT_BEGUN] += int((is_later & ~is_empty).sum())
    too_early = periods.latest - periods.of(terms.first) >= limits.PERIODS
    rule = (
        f"must be within {limits.PERIODS} periods of --as-of. Correct it, or start the cover on "
        "the day on which the record of claims begins."
    )
    staged.fault(findings, terms.table, too_early, "start_date", rule)
    return terms.take(~(is_empty | is_later | too_early))
