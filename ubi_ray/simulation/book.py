"""A simulated book of drivers who live month by month, and answer the offers that they are made.

The drivers are those of the `built_in` portfolio. Each has a *level* of harsh events, which is 1
until they try for a stake. They then choose their `effort`, all of their harsh events fall by it,
and their true risk follows. Part of the fall lasts into the next period. A discount that has no
condition changes nothing.

Every draw is fixed by the seed and the month. So a book that is written again with one more period
has the same past.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.earnback.terms import Driving, OfferTerms
from ubi_ray.simulation import built_in
from ubi_ray.simulation.built_in import Columns
from ubi_ray.simulation.effort import Prospects, best_effort

# These are all invented. The first makes about one driver in eight claim in a year, so that claims
# come to about two thirds of premium, and a pilot of a year or two can reach a verdict.
_CLAIM_RATE_FACTOR = 3.0
_TYPICAL_PREMIUM = 780.0
_RESPONSE, _PERSISTENCE = (1.0, 1.5), (0.1, 0.5)  # the ranges from which each driver's are drawn
_MONTHLY_SWING = 0.25  # the standard deviation of the log of a month's rate of events
_MEAN_DAYS_TO_REPORT = 20


def month_number(year: int, month: int = 1) -> int:
    """Return a month as the book counts them, which is from January 1970."""
    return 12 * (year - 1970) + month - 1


def first_days(months: Any) -> NDArray[np.datetime64]:
    """Return the first day of each of these months."""
    return np.asarray(months).astype("datetime64[M]").astype("datetime64[D]")


def days_before(months: Any) -> NDArray[np.datetime64]:
    """Return the day before each of these months begins."""
    return first_days(months) - np.timedelta64(1, "D")


class Offers(NamedTuple):
    """Each driver's stake and stated usual rate. With no `terms`, discounts have no condition."""

    terms: OfferTerms | None
    stakes: Floats
    usual: Floats


class Period(NamedTuple):
    """Some months, with each driver's level of harsh events in them, and any offers for them."""

    months: range
    level: Floats
    offers: Offers | None = None


class Claims(NamedTuple):
    """Claims, each with the position of its driver in the book."""

    driver: Ints
    loss_date: NDArray[np.datetime64]
    report_date: NDArray[np.datetime64]
    amount: Floats


@dataclass(frozen=True)
class Book:
    """Some drivers. Each array has a value for each of them.

    Attributes:
        seed: The numbers that fix all of their draws.
        truth: Their features in the built-in portfolio, on which their true risk depends.
        on_policy: The columns that the insurer holds about them.
        events: The yearly mean of each kind of harsh event that is recorded, with no effort.
        distance_name: The name of the column in which their distance is recorded.
        joined: The month in which their first yearly term begins.
        left: The first month in which they no longer have cover.
    """

    seed: tuple[int, int]
    ids: NDArray[np.str_]
    truth: Columns
    on_policy: Columns
    events: dict[str, Floats]
    distance_name: str
    joined: Ints
    left: Ints

    def random(self, purpose: str, month: int = 0) -> np.random.Generator:
        """Return the generator for one kind of draw, for the period that begins in `month`."""
        return np.random.default_rng([*self.seed, month, *purpose.encode()])

    @property
    def premium(self) -> Floats:
        """The yearly premium, which goes by the usual rating factors and not by telematics."""
        own = self.truth
        loading = (
            0.7 * np.log(own["Annual.miles.drive"] / 9000)
            - 0.002 * (own["Credit.score"] - 800)
            + 0.5 * (own["Insured.age"] < 27)
            + 0.2 * (own["Region"] == "Urban")
        )
        return (_TYPICAL_PREMIUM * np.exp(loading)).round(2)

    def on_cover(self, months: range) -> Bools:
        """Return whether each driver has cover in each month, as (months, drivers)."""
        month = np.array(months)[:, None]
        return (self.joined <= month) & (month < self.left)

    def first_period(self, months: range) -> Period:
        """Return the months before any offer."""
        return Period(months, np.ones(len(self.ids)))

    def next_period(self, before: Period, length: int, offers: Offers) -> Period:
        """Return the next `length` months, in which each driver makes the effort that pays best."""
        rng, count = self.random("conduct"), len(self.ids)
        response, persistence = rng.uniform(*_RESPONSE, count), rng.uniform(*_PERSISTENCE, count)
        level = 1 - persistence * (1 - before.level)
        if terms := offers.terms:
            keen, years = offers.stakes > 0, length / 12
            mean = years * level * sum(self.events[name] for name in terms.harsh)
            distance = years * self.truth["Total.miles.driven"]
            usual = offers.usual * terms.volume(Driving(mean, np.ones(count), distance))
            volatility = float(np.expm1(_MONTHLY_SWING**2)) / length
            prospects = Prospects(
                terms.cut, usual[keen], mean[keen], np.ones(keen.sum()), volatility, True
            )
            level[keen] *= 1 - best_effort(prospects, offers.stakes[keen], response[keen])
        return Period(range(before.months.stop, before.months.stop + length), level, offers)

    def driving(self, period: Period) -> dict[str, NDArray[Any]]:
        """Return the distance and each kind of event that is recorded, as (months, drivers)."""
        rng, covered = self.random("driving", period.months.start), self.on_cover(period.months)
        share_of_year = covered * rng.uniform(0.8, 1.2, covered.shape) / 12
        swings = rng.lognormal(-(_MONTHLY_SWING**2) / 2, _MONTHLY_SWING, covered.shape)
        factor = share_of_year * swings * period.level
        distance = (share_of_year * self.truth["Total.miles.driven"]).round(1)
        counts = {name: rng.poisson(factor * mean) for name, mean in self.events.items()}
        return {self.distance_name: distance, **counts}

    def claims(self, period: Period) -> Claims:
        """Return the claims that are lost in a period, however late they are reported."""
        rng = self.random("claims", period.months.start)
        events = {name: self.truth[name] * period.level for name in built_in.HARSH_EVENTS}
        probability, severity = built_in.true_risk(self.truth | events)
        monthly = -np.log1p(-probability.clip(max=0.999)) * _CLAIM_RATE_FACTOR / 12
        counts = rng.poisson(monthly * self.on_cover(period.months))
        month, driver = (np.repeat(each, counts[counts > 0]) for each in np.nonzero(counts))
        first, following = (first_days(period.months.start + month + k) for k in (0, 1))
        lost = first + rng.integers((following - first).astype(int))
        reported = lost + rng.exponential(_MEAN_DAYS_TO_REPORT, len(lost)).astype(int)
        amounts = severity[driver] * rng.gamma(1.5, 1 / 1.5, len(lost))
        return Claims(driver, lost, reported, amounts.round(2))


def draw_drivers(
    drivers: int, seed: int
) -> Iterator[tuple[tuple[int, int], NDArray[np.str_], Columns]]:
    """Yield the first three fields of a `Book`, for some drivers at a time."""
    for first, ids, features, _ in built_in.draw_in_chunks(drivers, seed):
        yield (seed, first), np.array(ids), features
