"""The book that `sample` writes.

Its drivers join during 2024, renew each year, and sometimes leave. It has a few plainly named
columns, and no discounts up to the end of 2025. Each period after that is one of a run's.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.earnback.terms import UNIT_OF_DISTANCE
from ubi_ray.errors import InputError
from ubi_ray.simulation import dated_files
from ubi_ray.simulation.book import Book, days_before, draw_drivers, first_days, month_number
from ubi_ray.simulation.dated_files import DatedTables
from ubi_ray.simulation.planned_offers import PlannedOffers
from ubi_ray.tables.staging import numbers

HISTORY = range(month_number(2024), month_number(2026))
_LAPSE = 0.1  # the chance of leaving at each renewal
# Each column of the book, and the one of the built-in portfolio that it shows.
_ON_POLICY = {
    "age": "Insured.age",
    "sex": "Insured.sex",
    "region": "Region",
    "car_age": "Car.age",
    "credit_score": "Credit.score",
}
_EVENTS = {"harsh_brakes": "Brake.06miles", "harsh_phone": "Accel.06miles"}
_SAME_PREMIUM = 0.05  # Premiums for a period are in proportion to yearly ones, but for leap years.


def books(drivers: int, seed: int) -> Iterator[Book]:
    """Yield the book, some drivers at a time."""
    for own_seed, ids, truth in draw_drivers(drivers, seed):
        thousands = truth["Total.miles.driven"] / UNIT_OF_DISTANCE
        on_policy = {name: truth[source] for name, source in _ON_POLICY.items()}
        events = {name: truth[source] * thousands for name, source in _EVENTS.items()}
        rng = np.random.default_rng([*own_seed, *b"cover"])
        joined = HISTORY.start + rng.integers(12, size=len(ids))
        left = joined + 12 * rng.geometric(_LAPSE, len(ids))
        yield Book(own_seed, ids, truth, on_policy, events, "distance", joined, left)


def tables(drivers: int, seed: int, planned: Sequence[PlannedOffers]) -> Iterator[DatedTables]:
    """Yield the book's tables, with a period after its history for each run's offers in turn."""
    for book in books(drivers, seed):
        periods = [book.first_period(HISTORY)]
        for each in planned:
            periods.append(book.next_period(periods[-1], len(each.months), each.to(book)))
        yield DatedTables(
            dated_files.terms(book, periods[-1].months.stop),
            dated_files.claims(book, periods),
            pa.concat_tables(dated_files.trips(book, own, book.driving(own)) for own in periods),
        )


def last_day(planned: Sequence[PlannedOffers]) -> str:
    """Return the last day of the book, once these offers have run."""
    return str(days_before(HISTORY.stop + sum(len(each.months) for each in planned)))


def in_turn(planned: Sequence[PlannedOffers]) -> list[PlannedOffers]:
    """Return runs' offers in calendar order. Raise InputError if they overlap or leave a gap."""
    ordered = sorted(planned, key=lambda each: each.months.start)
    for count, each in enumerate(ordered):
        if str(days_before(each.months.start)) != last_day(ordered[:count]):
            begins = first_days(each.months.start)
            raise InputError(
                f"{each.name}: its offers begin on {begins}, and the sample before them ends on "
                f"{last_day(ordered[:count])}. Name one run with --after for each period since "
                f"{last_day([])}."
            )
    return ordered


def check_is_for_this_book(offers: PlannedOffers, drivers: int, seed: int) -> None:
    """Raise InputError unless a run's drivers, premiums and harsh events are this book's."""
    yearly = np.full(len(offers.plan), np.nan)
    for book in books(drivers, seed):
        places = pc.index_in(offers.plan["driver_id"], pa.array(book.ids))
        found = pa.array(book.premium).take(places).to_numpy(zero_copy_only=False)
        yearly = np.fmax(yearly, found)
    ratios = numbers(offers.plan, "premium") / yearly
    if not np.ptp(ratios) <= _SAME_PREMIUM * ratios.max():
        raise InputError(
            f"{offers.name}: its drivers and premiums are not those of the sample with --drivers "
            f"{drivers} and --seed {seed}. Give both as you did for the files that it read."
        )
    if offers.terms and not (offers.terms.harsh and set(offers.terms.harsh) <= set(_EVENTS)):
        raise InputError(
            f"{offers.name}: its offers count {', '.join(offers.terms.harsh) or 'unnamed events'}, "
            f"and the sample's harsh events are {' and '.join(_EVENTS)}. Name those in --harsh."
        )
