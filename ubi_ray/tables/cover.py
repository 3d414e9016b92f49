"""What a period table's dates say of each row: its period, its days on cover, and if it has ended.

A row's *span* is the days for which it was written. It begins on the row's start date or on its
period's first day, whichever is later, and lasts for a period or until the row's end date.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa

from ubi_ray.compute.arrays import Bools, Buffer, Floats, Ints
from ubi_ray.compute.compiled import kernel
from ubi_ray.model.reporting import ReportingPattern
from ubi_ray.tables.days import plus_months
from ubi_ray.tables.periods import Calendar, look_up
from ubi_ray.tables.staging import numbers

# What a premium pays for: the row's own time on cover, one whole period, or a year.
PremiumBasis = Literal["row", "period", "year"]
YEAR_DAYS = 365.0
NOT_BEGUN = "rows that begin after --as-of, left out"
# A renewal is on time if it is from this many days before its anniversary to this many after. Terms
# of 365 days or 52 weeks creep forward, and a month's grace is usual.
_EARLY, _LATE = 7, 31
_OPEN_ENDED = 50 * YEAR_DAYS  # an end this long after today, such as 9999-12-31, is no end
_TODAY = 740_000  # near enough, as a day number


@dataclass(frozen=True)
class Cover:
    """What has been settled about a table's time on cover. Dates are day numbers."""

    as_of: int | None = None  # the extract's last day, if the user gave it
    priced_on: float = -np.inf  # a policy whose end date is before this day is not priced
    claims_until: int | None = None  # `as_of`, or a later day if the rows' claims run on to it
    premium_basis: PremiumBasis = "period"
    pattern: ReportingPattern | None = None  # of the claims' delays, if they have report dates


class Spans(NamedTuple):
    """Each row's first and last day, and the days in its period. The first two may be NaN."""

    first: Floats
    last: Floats
    whole: Floats

    def share(self, until: float = np.inf) -> Floats:
        """Return each row's days up to `until` as a share of its period, or NaN if unknown.

        A span that is within a day of its period, as in a leap year, is the whole of it.
        """
        days = (np.minimum(self.last, until) - self.first + 1).clip(0)
        return np.where((self.whole >= YEAR_DAYS) & (days >= self.whole - 1), 1, days / self.whole)


def end_dates(table: pa.Table, role: str = "end_date") -> Floats:
    """Return a role's day numbers, with NaN where a policy has no end."""
    days = numbers(table, role)
    return np.where(days > _TODAY + _OPEN_ENDED, np.nan, days)


def spans(table: pa.Table, calendar: Calendar | None, places: Ints) -> Spans:
    """Return the spans of staged rows, which are at these `places` on the calendar."""
    first, whole = numbers(table, "start_date"), np.full(len(table), YEAR_DAYS)
    last = np.fmin(end_dates(table), end_dates(table, "cancel_date"))
    if calendar and calendar.starts:
        first = look_up(table, calendar.starts).astype(float)
    elif calendar and (edges := calendar.edges) is not None:
        first, whole = np.fmax(first, edges[places]), np.diff(edges)[places]
        if calendar.days < YEAR_DAYS:  # Only a year can be one of underwriting, and run over.
            last = np.fmin(last, edges[1:][places] - 1)
    return Spans(first, np.where(np.isnan(first), np.nan, np.fmin(last, first + whole - 1)), whole)


def in_force(table: pa.Table, cover: Cover) -> Bools:
    """Return a mask of the rows that nothing shows to have ended."""
    cancelled = end_dates(table, "cancel_date") < (cover.as_of or np.inf)
    ended = cancelled | (end_dates(table) < cover.priced_on)
    return ~ended & (numbers(table, "in_force") != 0)


def due_dates(drivers: Ints, starts: Floats) -> tuple[Floats, Bools]:
    """Return each row's start as it would be had every renewal been on its anniversary.

    With it comes a mask of the rows that are renewals. Anniversaries count from a driver's first
    row, and only the row nearest to each one moves.
    """
    first = np.full(drivers.max(initial=-1) + 2, np.inf)
    np.minimum.at(first, drivers, starts)
    years = np.round((starts - first[drivers]) / 365.25)
    due = plus_months(first[drivers], 12 * years)
    order = np.lexsort((np.abs(starts - due), years, drivers))
    nearest = np.ones(len(order), bool)
    nearest[order[1:]] = (np.diff(drivers[order]) != 0) | (np.diff(years[order]) != 0)
    renews = nearest & (years > 0) & (due - _EARLY <= starts) & (starts <= due + _LATE)
    return np.where(renews, due, starts), renews


def places_of(table: pa.Table, drivers: Ints, calendar: Calendar | None) -> Ints:
    """Return each staged row's place on the calendar, or -1 if its period could not be read.

    In policy years, a renewal belongs to the year in which it was due. A driver who has a row
    beyond the last year is moved back, with all their rows.
    """
    places = look_up(table, calendar.places if calendar else {})
    if calendar is None or not calendar.starts or (edges := calendar.edges) is None:
        return places
    known = np.flatnonzero(places >= 0)
    due, _ = due_dates(drivers[known], look_up(table, calendar.starts)[known].astype(float))
    own = np.searchsorted(edges, due, side="right") - 1
    beyond = np.zeros(drivers.max(initial=-1) + 2, np.intp)
    np.maximum.at(beyond, drivers[known], own - (calendar.length - 1))
    places[known] = (own - beyond[drivers[known]]).clip(0)
    return places


def covering(drivers: Ints, first: Floats, last: Floats, owners: Ints, days: Floats) -> Ints:
    """Return the index of the row that covers each event, or -1 if none does.

    The rows belong to `drivers`, and run from `first` to `last` inclusive. The events belong to
    `owners` and fell on `days`. Where rows overlap, the one that began later is taken.
    """
    order = np.lexsort((first := np.nan_to_num(first), drivers))
    bounds = np.searchsorted(drivers[order], np.arange(owners.max(initial=0) + 2))
    events = owners.astype(np.int64), days.astype(float)
    return _search(order, bounds, first[order], last[order], *events)


@kernel
def _search(
    rows: Buffer, bounds: Buffer, first: Buffer, last: Buffer, owners: Buffer, days: Buffer
) -> Buffer:
    """Return `covering` for sorted `rows`, of which driver d has those from `bounds[d]` on."""
    found = np.full(len(owners), -1)
    for event in range(len(owners)):
        if owners[event] < 0 or not days[event] >= 0:
            continue
        low, high = bounds[owners[event]], bounds[owners[event] + 1]
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if first[middle] <= days[event] else (low, middle)
        if low > bounds[owners[event]] and days[event] <= last[low - 1]:
            found[event] = rows[low - 1]
    return found
