"""Drivers who change only for a reward that they must earn, and the judge of a plan for them.

One driver in three never tries. The others cut their events in proportion to their stake, but never
by more than the offer asks, and keep three tenths of that habit for the next period. Events are
counted with noise, over each row's exposure and distance. The chance of a claim goes with a
driver's real events to the power 0.7, and its mean cost to the power 0.2.
"""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import betainc, ndtr

from benchmarks.insurer.allocation import MENU, best_choices

HARSH = ("swerves", "stops")
_KEEN = 2 / 3  # the share of drivers who may try
_SHAPE = 100  # of the gamma noise on a period's mean count, which is thus 10%
_MEDIAN_PRICE, _PRICE_SPREAD = 80.0, 0.8  # of the lognormal least reward that is worth an effort
_DRIVEN = 0.8, 1.2  # the range of a period's distance, over the driver's usual one


class StakeWorld:
    """A book of drivers, with its history of earn-back offers that ask for a `cut` in events."""

    def __init__(
        self,
        count: int = 6000,
        seed: int = 0,
        cut: float = 0.3,
        events: float = 60.0,
        response: float = 2.0,
        by_distance: bool = False,
        real: float = 1.0,
        all_or_nothing: bool = False,
    ) -> None:
        """`events` is a typical driver's count in a period.

        `real` is the share of a fall in counted events that is a fall in risk. With
        `all_or_nothing`, a driver makes the whole cut if the stake is worth their own price, and
        otherwise does nothing.
        """
        self.rng = rng = np.random.default_rng([seed, 22])
        self.cut, self.by_distance, self.level, self._typical = cut, by_distance, 1.0, events
        self._response, self._real, self._all_or_nothing = response, real, all_or_nothing
        self.ids = np.array([f"S{k:06}" for k in range(count)])
        self.counts = events * rng.gamma(3, 1 / 3, count)  # in a whole period, with no offer
        self.distance = rng.uniform(4000, 20_000, count).round()
        self.premium = rng.uniform(600, 1400, count).round()
        self._keen = rng.random(count) < _KEEN
        self._price = np.zeros(count)
        if all_or_nothing:
            self._price = _MEDIAN_PRICE * rng.lognormal(0, _PRICE_SPREAD, count)
        self.habit = np.ones(count)
        self.periods: list[pd.DataFrame] = []

    @classmethod
    def piloted(cls, *args: Any, **options: Any) -> Self:
        """After two periods with no offers, and one in which half drew a stake."""
        world = cls(*args, **options)
        world.live()
        world.live()
        stakes = world.rng.choice([0, 0, 0, 0.05, 0.1, 0.2], len(world.ids))
        mean = np.mean([world.rates(rows) for rows in world.periods], axis=0)
        world.live(stakes, mean.clip(0.05), trial="pilot")
        return world

    @property
    def usual(self) -> np.ndarray:
        """Each driver's true rate with no offer."""
        return self.level * self.counts / self._volume

    def table(self, scores: bool = True) -> pd.DataFrame:
        """The policy table. Its `scores` are those of a model that knows how events set risk."""
        table = pd.concat(self.periods, ignore_index=True)
        return table if scores else table.drop(columns=["probability", "severity"])

    def rates(self, rows: pd.DataFrame) -> np.ndarray:
        """Each row's events for a whole period, or for each 1,000 of distance."""
        volume = rows.distance / 1000 if self.by_distance else rows.exposure
        return (rows[list(HARSH)].sum(axis=1) / volume).to_numpy()

    def offers(self, result: Any) -> tuple[np.ndarray, np.ndarray]:
        """A run's stakes, as periods by drivers, and its usual rates."""
        plan = result.table("plan").set_index("driver_id").loc[self.ids]
        return plan.filter(regex=r"^discount_\d+$").to_numpy().T, plan.usual_events.to_numpy()

    def live(
        self, stakes: Any = 0.0, usual: Any = np.nan, trial: str | None = None, exposure: Any = 1.0
    ) -> np.ndarray:
        """Add a period under these offers, and return what each driver is owed."""
        self.habit = _next_habit(self.habit, self._falls(stakes))
        rows = self._rows(exposure)
        earned = np.nan_to_num((1 - self.rates(rows) / usual) / self.cut).clip(0, 1)
        probability, severity = self._risk(self._real_counts(self.habit))
        claimed = self.rng.random(len(rows)) < probability * exposure
        seen = rows[list(HARSH)].sum(axis=1) / rows.exposure / self.level
        scores = self._risk(seen + 0.02 * self._typical)
        self.periods.append(
            rows.assign(
                period=2020 + len(self.periods),
                premium=self.premium,
                discount=stakes,
                earned=np.where(stakes > 0 * earned, earned, np.nan),
                trial=trial,
                claim_count=claimed.astype(int),
                claim_amount=(claimed * severity * self.rng.gamma(2, 0.5, len(rows))).round(),
                probability=scores[0],
                severity=scores[1],
            )
        )
        return stakes * self.premium * earned * np.minimum(exposure, 1)

    def expected(self, plan: np.ndarray, usual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The expected claims that a plan prevents, and its expected rewards, in each period."""
        prevented, earned = self._outcomes(self._falls(plan), usual)
        return prevented.sum(axis=1), (plan * earned) @ self.premium

    def gain(self, plan: np.ndarray, usual: np.ndarray) -> float:
        """The true expected gain of a plan of periods by drivers, over making no offers."""
        prevented, rewards = self.expected(plan, usual)
        return float((prevented - rewards).sum())

    def best_gain(self, horizon: int, budget: float) -> float:
        """The gain of the best standing stakes whose expected bill keeps the budget.

        They are chosen by one who knows each driver's true events and their chance of trying, but
        not whether they will.
        """
        gains, bills = map(np.array, zip(*self._prospects(horizon), strict=True))
        stakes = MENU[best_choices(gains, bills, budget)]
        return self.gain(np.tile(stakes, (horizon, 1)), self.usual)

    @property
    def _volume(self) -> Any:
        return self.distance / 1000 if self.by_distance else 1.0

    def _prospects(self, horizon: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each standing stake on the menu, each driver's expected gain and largest bill."""
        outcomes = {0.0: self._outcomes(np.zeros(horizon), self.usual)}
        yield np.zeros(len(self.ids)), np.zeros(len(self.ids))
        for stake in MENU[1:]:
            fall, reward, chance = float(self._effort(stake)), stake * self.premium, _KEEN
            if self._all_or_nothing:
                chance *= ndtr(np.log(reward / _MEDIAN_PRICE) / _PRICE_SPREAD)
            if fall not in outcomes:
                outcomes[fall] = self._outcomes(np.full(horizon, fall), self.usual)
            prevented, earned = chance * outcomes[fall] + (1 - chance) * outcomes[0.0]
            yield (prevented - reward * earned).sum(axis=0), reward * earned.max(axis=0)

    def _effort(self, stakes: Any) -> Any:
        """The share by which a driver who tries for these stakes cuts their events."""
        return self.cut if self._all_or_nothing else np.minimum(self._response * stakes, self.cut)

    def _falls(self, stakes: Any) -> np.ndarray:
        return self._effort(stakes) * (self._keen & (stakes * self.premium > self._price))

    def _outcomes(self, falls: np.ndarray, usual: np.ndarray) -> np.ndarray:
        """The claims prevented and the shares of a stake earned, each as periods by drivers."""
        habit, idle, prevented, earned = self.habit, self.habit, [], []
        for fall in falls:
            habit, idle = _next_habit(habit, fall), _next_habit(idle, 0.0)
            prevented.append(self._claims(idle) - self._claims(habit))
            earned.append(self._expected_share(habit, usual))
        return np.array([prevented, earned])

    def _expected_share(self, habit: np.ndarray, usual: np.ndarray) -> np.ndarray:
        """The mean share of a stake that is earned, which is 0 for those with no usual rate."""
        mean, limit = self.level * self.counts * habit, usual * self._volume
        # The distance is uniform, so the middles of its two halves stand for it.
        shares = [
            _mean_shortfall(limit * driven, mean * driven) / driven
            - _mean_shortfall((1 - self.cut) * limit * driven, mean * driven) / driven
            for driven in (np.quantile(_DRIVEN, [0.25, 0.75]) if self.by_distance else [1.0])
        ]
        return np.nan_to_num(np.mean(shares, axis=0) / (self.cut * limit))

    def _real_counts(self, habit: np.ndarray) -> np.ndarray:
        return self.counts * (1 + self._real * (habit - 1))

    def _claims(self, habit: np.ndarray) -> np.ndarray:
        return np.multiply(*self._risk(self._real_counts(habit)))

    def _risk(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chance of a claim and its mean cost, at these counts of events."""
        relative = counts / self._typical
        return (0.25 * relative**0.7).clip(0, 0.99), 4000 * relative**0.2

    def _rows(self, exposure: Any) -> pd.DataFrame:
        rng, count = self.rng, len(self.ids)
        driven = exposure * (rng.uniform(*_DRIVEN, count) if self.by_distance else np.ones(count))
        noise = rng.gamma(_SHAPE, 1 / _SHAPE, count)
        means = self.level * self.counts * self.habit * driven * noise
        rows = pd.DataFrame({"driver_id": self.ids, "exposure": exposure})
        rows = rows.assign(swerves=rng.poisson(0.4 * means), stops=rng.poisson(0.6 * means))
        return rows.assign(distance=(self.distance * driven).round()) if self.by_distance else rows


def _next_habit(habit: np.ndarray, fall: Any) -> np.ndarray:
    return (0.7 + 0.3 * habit) * (1 - fall)


def _mean_shortfall(limit: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The mean of max(limit - count, 0), for a negative binomial count of this mean."""
    whole, chance = np.floor(limit), _SHAPE / (_SHAPE + mean)
    partial_mean = np.where(whole >= 1, mean * betainc(_SHAPE + 1, whole.clip(1), chance), 0.0)
    return limit * betainc(_SHAPE, whole + 1, chance) - partial_mean
