"""The demo's book, which has the columns of the paper's file and a pilot of earn-back offers.

Everybody has cover from 2023, in calendar years, and nobody leaves. The first year shows each
driver's usual rate. In each of the next two, half of the drivers draw a stake at random. The year
after those is the one for which the demo makes offers.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from ubi_ray.compute.arrays import Floats
from ubi_ray.earnback.terms import LEAST_DISTANCE, OfferTerms, earned_share
from ubi_ray.simulation import dated_files
from ubi_ray.simulation.book import Book, Offers, Period, draw_drivers, month_number
from ubi_ray.simulation.built_in import HARSH_EVENTS, Columns
from ubi_ray.simulation.dated_files import DatedTables
from ubi_ray.simulation.effort import REFERENCE_CUT
from ubi_ray.simulation.planned_offers import PlannedOffers

FIRST_YEAR, PILOT_YEARS = 2023, (2024, 2025)
TERMS = OfferTerms(REFERENCE_CUT, False, LEAST_DISTANCE, ("Accel.06miles", "Brake.06miles"), ())
LAST_DAY = "2025-12-31"  # of the dated files
# The models learn from these alone, since the other columns would only slow the demo down.
FEATURES = (
    *("Insured.age", "Car.age", "Credit.score", "Region", "Total.miles.driven"),
    *("Accel.06miles", "Accel.08miles", "Brake.06miles", "Brake.08miles"),
    *("Left.turn.intensity08", "Right.turn.intensity08"),
)
_STAKES = (0.0, 0.0, 0.0, 0.0, 0.05, 0.1, 0.2, 0.2)  # evenly likely
_DISTANCE, _EXPOSURE = "Total.miles.driven", "Duration"


def _histories(drivers: int, seed: int) -> Iterator[tuple[Book, list[Period]]]:
    """Yield some drivers at a time, with their years up to the end of the pilot."""
    start = month_number(FIRST_YEAR)
    for own_seed, ids, truth in draw_drivers(drivers, seed):
        events = {name: truth[name] for name in HARSH_EVENTS}
        on_policy = {
            name: truth[name] for name in truth if name not in (*events, _DISTANCE, _EXPOSURE)
        }
        joined, left = np.full(len(ids), start), np.full(len(ids), month_number(9999))
        book = Book(own_seed, ids, truth, on_policy, events, _DISTANCE, joined, left)
        years = [book.first_period(range(start, start + 12))]
        usual = np.sum([events[name] for name in TERMS.harsh], axis=0)
        for year in PILOT_YEARS:
            stakes = book.random("pilot", month_number(year)).choice(_STAKES, len(ids))
            years.append(book.next_period(years[-1], 12, Offers(TERMS, stakes, usual)))
        yield book, years


def dated_tables(drivers: int, seed: int) -> Iterator[DatedTables]:
    """Yield the policies, claims and trips up to the end of the pilot."""
    for book, years in _histories(drivers, seed):
        driving = [book.driving(year) for year in years]
        offers = pa.concat_tables(map(_offer_columns, years, driving))
        policies = dated_files.terms(book, years[-1].months.stop)
        by_driver = np.arange(len(offers)).reshape(len(years), -1).T.ravel()  # as the terms are
        for name in offers.column_names:
            policies = policies.append_column(name, offers[name].take(by_driver))
        trips = (dated_files.trips(book, *own) for own in zip(years, driving, strict=True))
        yield DatedTables(policies, dated_files.claims(book, years), pa.concat_tables(trips))


def period_table(drivers: int, seed: int, planned: PlannedOffers) -> Iterator[pa.Table]:
    """Yield the same book with a row for each driver and year, and a year more for these offers."""
    for book, years in _histories(drivers, seed):
        years.append(book.next_period(years[-1], 12, planned.to(book)))
        yield pa.concat_tables(_year_rows(book, year) for year in years)


def _year_rows(book: Book, year: Period) -> pa.Table:
    """Return one year's rows of the period table."""
    count, driving, claims = len(book.ids), book.driving(year), book.claims(year)
    offers = _offer_columns(year, driving)
    seen = book.truth | {name: months.sum(axis=0).round(1) for name, months in driving.items()}
    return pa.table(
        {
            "driver_id": book.ids,
            "period": np.full(count, _calendar_year(year)),
            "premium": book.premium,
            **{name: offers[name] for name in offers.column_names},
            **seen,
            _EXPOSURE: np.ones(count),  # in years, as the exposure of a prepared table is
            "NB_Claim": np.bincount(claims.driver, minlength=count).astype(float),
            "AMT_Claim": np.bincount(claims.driver, claims.amount, count).astype(float).round(2),
        }
    )


def _calendar_year(year: Period) -> int:
    return FIRST_YEAR + (year.months.start - month_number(FIRST_YEAR)) // 12


def _offer_columns(year: Period, driving: Columns) -> pa.Table:
    """Return each driver's stake in a year, the trial that drew it, and the share they earned."""
    count = len(year.level)
    stakes: Floats = year.offers.stakes if year.offers else np.zeros(count)
    earned = np.full(count, np.nan)
    if year.offers and (terms := year.offers.terms):
        events = np.sum([driving[name] for name in terms.harsh], axis=(0, 1))
        earned = earned_share(events, year.offers.usual, terms.cut).round(4)
    trial = "pilot" if _calendar_year(year) in PILOT_YEARS else None
    return pa.table(
        {
            "discount": stakes,
            "trial": pa.repeat(pa.scalar(trial, pa.string()), count),
            "earned": pa.array(np.where(stakes > 0, earned, np.nan), from_pandas=True),
        }
    )
