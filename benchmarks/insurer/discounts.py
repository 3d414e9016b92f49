"""Drivers who respond to a discount with no condition, and the judge of a plan for them.

A driver's *habit* is a factor on their harsh events, which starts at 1. A discount lowers it, and
with no discount it drifts back:

    next habit = 1 - persistence + (persistence - response * discount) * habit

Events are counted with noise. A driver's claim rate is the product of a tariff by age and area, a
proneness that no column shows, and their real hard stops and speeding to the powers 0.5 and 0.3. A
claim's mean cost goes with speeding to the power 0.2. `Kind` holds the ways in which worlds differ,
and `World.table` is the policy table as a user would hold it.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from benchmarks.insurer.allocation import CAP, MENU, best_choices

HARSH = ("hard_stops", "speeding")
FEATURES = ("age", "area", "trips", *HARSH)
AREAS = ("coast", "hills", "town")
EXPENSE_RATIO = 0.25


@dataclass(frozen=True)
class Kind:
    """How the drivers of a world behave."""

    response: float = 1.7  # the mean, among those who respond
    real: float = 1.0  # the share of a fall in counted events that is a fall in risk
    segments: bool = False  # only frequent drivers outside the hills respond
    saturation: float = 0.0  # a discount d is felt in proportion to 1 - exp(-saturation * d)
    lapse: float = 0.0  # about the mean rate; the young and the risky leave more
    lapse_response: float = 0.0  # a discount d lowers the lapse rate by this times d of itself
    replaced: bool = False  # a new driver joins for each who leaves
    habituation: float = 0.0  # the share of the response that is lost with each payment
    at_once: float = 0.0  # the share of a discount's effect that comes in its own period
    enrolled: float = 1.0  # the rest have no telematics, are in no trial, and cannot respond
    length: float = 1.0  # of a period, in years; it scales events, claims and premiums


KINDS = {
    "plain": Kind(),
    "gaming": Kind(real=0.0),
    "half real": Kind(real=0.5),
    "placebo": Kind(response=0.0),
    "segments": Kind(response=2.2, segments=True),
    "saturating": Kind(saturation=16.0),
    "lapses": Kind(lapse=0.2, lapse_response=2.0),
    "wears": Kind(habituation=0.5),
    "same period": Kind(at_once=1.0),
    "half same period": Kind(at_once=0.5),
    "third enrolled": Kind(enrolled=1 / 3),
}


class World:
    """A book of drivers, with its history. `drivers` holds the truth about those in force."""

    def __init__(
        self, kind: Kind | str = "plain", count: int = 20_000, seed: int = 0, frequency: float = 0.1
    ) -> None:
        """`frequency` is a typical driver's claim rate. A high one lets a small world show more."""
        self.kind = KINDS[kind] if isinstance(kind, str) else kind
        self.rng = np.random.default_rng([seed, 77])
        self._frequency, self._next_id = frequency * self.kind.length, 0
        self.drivers = self._new_drivers(count)
        self._periods: list[pd.DataFrame] = []
        self._observe()

    @classmethod
    def piloted(
        cls,
        kind: Kind | str = "plain",
        count: int = 20_000,
        seed: int = 0,
        share: float = 0.3,
        periods: int = 2,
        **options: float,
    ) -> Self:
        """After some periods in which each driver had a `share` chance of a random discount."""
        world = cls(kind, count, seed, **options)
        for _ in range(periods):
            world.live(world.lottery(share), trial="pilot")
        return world

    @classmethod
    def with_fixed_arms(
        cls,
        kind: Kind | str = "plain",
        count: int = 20_000,
        seed: int = 0,
        periods: int = 4,
        **options: float,
    ) -> Self:
        """After a trial in which three drivers in ten drew a discount once, and kept it."""
        world = cls(kind, count, seed, **options)
        arms = world.lottery(0.3)
        for _ in range(periods):
            world.live(arms, trial="pilot")
        return world

    @classmethod
    def steered(
        cls,
        kind: Kind | str = "plain",
        count: int = 20_000,
        seed: int = 0,
        by: str = "this period",
        **options: float,
    ) -> Self:
        """After three periods with no trial, in which the safest half got discounts in tiers.

        They are the safest `by` the counts of "this period" or "last period", or by those of "a
        vendor", which are not in the table.
        """
        world = cls(kind, count, seed, **options)
        for _ in range(3):
            rows = world._periods[-2:][0] if by == "last period" else world.latest
            if by == "a vendor":
                rows = pd.DataFrame(world._counts())
            rank = (rows[list(HARSH)].sum(axis=1) + world.rng.random(count)).rank(pct=True)
            world.live(np.array([0.2, 0.1, 0.05, 0.0])[np.searchsorted([0.1, 0.25, 0.5], rank)])
        return world

    def table(self, scores: bool = False) -> pd.DataFrame:
        """The policy table. Its `scores` are those of a model that knows all but proneness."""
        table = pd.concat(self._periods, ignore_index=True)
        return table if scores else table.drop(columns=["probability", "severity"])

    @property
    def latest(self) -> pd.DataFrame:
        """The latest period's rows, in the order of `drivers`."""
        return self._periods[-1]

    def lottery(self, share: float, sizes: tuple[float, ...] = (0.04, 0.1, 0.2)) -> np.ndarray:
        """Random discounts, of which each enrolled driver has a `share` chance."""
        count = len(self.drivers)
        return (self.rng.random(count) < share) * self.rng.choice(sizes, count) * self._enrolled

    def effects(
        self, discounts: np.ndarray, controls: np.ndarray | float = 0.0
    ) -> dict[str, float]:
        """The true expected change that discounts make next period, by `effects.csv` outcome."""
        stays, before = self._renewal(discounts), self._moved(self.drivers, controls)["habit"]
        after = self._moved(self.drivers, discounts)["habit"]
        (p0, y0), (p1, y1) = self._risk(before), self._risk(after)
        changes = {"claimants": p1 - p0, "claims": p1 * y1 - p0 * y0}
        changes |= {name: self.drivers[name] * (after - before) for name in HARSH}
        found = {name: float(stays @ change) for name, change in changes.items()}
        return found | {"lapses": float((self._renewal(controls) - stays).sum())}

    def live(self, discounts: np.ndarray, trial: Any = None) -> dict[str, float]:
        """Pay discounts, in the order of `drivers`, and see the next period. Returns `effects`.

        Discounts that act at once are recorded in that new period, and others in the one before.
        """
        effects = self.effects(discounts)
        paid = pd.DataFrame({"discount": discounts, "trial": np.where(self._enrolled, trial, None)})
        stays = self.rng.random(len(self.drivers)) < self._renewal(discounts)
        moved = self.drivers.assign(**self._moved(self.drivers, discounts))
        self.drivers = moved[stays].reset_index(drop=True)
        if self.kind.replaced:
            joiners = self._new_drivers(int((~stays).sum()))
            self.drivers = pd.concat([self.drivers, joiners], ignore_index=True)
        self._observe()
        row, paid = (-1, paid[stays]) if self.kind.at_once else (-2, paid)
        self._periods[row] = self._periods[row].assign(**paid.reset_index(drop=True))
        return effects

    def discounts(self, plan: pd.DataFrame) -> np.ndarray:
        """A run's `plan` table, as periods by drivers."""
        plan = plan.set_index("driver_id").loc[self.drivers.driver_id]
        return plan.filter(regex=r"^discount_\d+$").to_numpy().T

    def gain(self, plan: np.ndarray) -> float:
        """The true expected gain of a plan of periods by drivers, over giving no discounts."""
        return float((self._profits(plan) - self._profits(0 * plan)).sum())

    def best_gain(self, horizon: int, budget: float) -> float:
        """The gain of the best standing discounts, for one who knows all but proneness.

        Where the response wears, it is of the best discounts for each period in turn, if higher.
        """
        standing = self._best_offers(np.zeros((horizon, len(self.drivers))), slice(None), budget)
        in_turn = np.zeros_like(standing)
        for period in range(horizon if self.kind.habituation else 0):
            in_turn = self._best_offers(in_turn, slice(period, period + 1), budget)
        return max(self.gain(standing), self.gain(in_turn))

    @property
    def _enrolled(self) -> np.ndarray:
        return self.drivers.enrolled.to_numpy()

    def _new_drivers(self, count: int) -> pd.DataFrame:
        kind, rng = self.kind, self.rng
        age, area = rng.integers(19, 80, count), rng.choice(AREAS, count)
        trips, style = rng.gamma(3, 100, count).round(), rng.normal(0, 0.65, count)
        tariff = self._frequency * (0.7 + 12 / age) * np.where(area == "town", 1.2, 0.85)
        keen = (trips > 250) & (area != "hills") if kind.segments else True
        enrolled = np.arange(count) < kind.enrolled * count
        first, self._next_id = self._next_id, self._next_id + count
        return pd.DataFrame(
            {
                "driver_id": [f"D{k:07}" for k in range(first, first + count)],
                "age": age,
                "area": area,
                "trips": trips,
                "premium": (7000 * tariff * rng.uniform(0.85, 1.15, count)).round(),
                "hard_stops": 36 * np.exp(style + rng.normal(0, 0.3, count)),
                "speeding": 24 * np.exp(style + rng.normal(0, 0.5, count)),
                "tariff": tariff,
                "proneness": rng.lognormal(-0.08, 0.4, count),
                "response": kind.response * keen * enrolled * rng.uniform(0.75, 1.25, count),
                "persistence": rng.uniform(0.15, 0.45, count),
                "lapse": (kind.lapse * (0.45 + 22 / age) * np.exp(0.3 * style)).clip(0, 0.9),
                "habit": 1.0,
                "enrolled": enrolled,
                "left": 1.0,  # of the response, after habituation
                "delayed": 0.0,  # the part of the last dose that has yet to act
            }
        )

    def _best_offers(self, plan: np.ndarray, periods: slice, budget: float) -> np.ndarray:
        """The plan with the best one discount for each driver put in all of these periods."""

        def offering(discounts: np.ndarray) -> np.ndarray:
            changed = plan.copy()
            changed[periods] = discounts
            return changed

        profits = np.array([self._profits(offering(size), proneness=1.0) for size in MENU])
        return offering(MENU[best_choices(profits, np.outer(MENU, self.drivers.premium), budget)])

    def _moved(self, state: Any, discounts: np.ndarray | float) -> dict[str, np.ndarray]:
        """The `habit`, `left` and `delayed` that follow those of `state`."""
        habit, left, delayed = (np.asarray(state[name]) for name in ("habit", "left", "delayed"))
        bend = self.kind.saturation  # the full discount does the same on any curve
        felt = CAP * np.expm1(-bend * discounts) / np.expm1(-bend * CAP) if bend else discounts
        kept, now = self.drivers.persistence.to_numpy(), self.kind.at_once or 1.0
        pull = self.drivers.response.to_numpy() * (now * left * felt + delayed)
        return {
            "habit": 1 - kept + (kept - pull) * habit,
            "left": left * (1 - self.kind.habituation * (np.asarray(discounts) > 0)),
            "delayed": (1 - now) * left * felt,
        }

    def _renewal(self, discounts: np.ndarray | float) -> np.ndarray:
        return 1 - self.drivers.lapse.to_numpy() * (1 - self.kind.lapse_response * discounts)

    def _scored(self, stops: Any, speeding: Any, proneness: Any) -> tuple[np.ndarray, np.ndarray]:
        """The chance of a claim and its mean cost, at these yearly numbers of events."""
        rate = self.drivers.tariff.to_numpy() * (stops / 36) ** 0.5 * (speeding / 24) ** 0.3
        return -np.expm1(-rate * proneness), 4500 * (speeding / 24) ** 0.2

    def _risk(
        self, habit: np.ndarray, proneness: float | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        real = 1 + self.kind.real * (habit - 1)
        stops, speeding = (self.drivers[name].to_numpy() * real for name in HARSH)
        return self._scored(stops, speeding, proneness or self.drivers.proneness.to_numpy())

    def _profits(self, plan: np.ndarray, proneness: float | None = None) -> np.ndarray:
        """Each driver's expected premiums, less expenses, claims and discounts, over a plan."""
        state, premium = self.drivers, self.drivers.premium.to_numpy()
        there, profits = np.ones(len(premium)), np.zeros(len(premium))
        # The part of the last discounts' effect that is delayed comes in one period more.
        for discounts in [*plan, *[0 * plan[0]] * (0 < self.kind.at_once < 1)]:
            profits = profits - there * discounts * premium
            state, there = self._moved(state, discounts), there * self._renewal(discounts)
            probability, severity = self._risk(state["habit"], proneness)
            profits = profits + there * ((1 - EXPENSE_RATIO) * premium - probability * severity)
        return profits

    def _counts(self) -> dict[str, np.ndarray]:
        drivers, rng, count = self.drivers, self.rng, len(self.drivers)
        factor = drivers.habit * self.kind.length
        return {
            name: rng.poisson(drivers[name] * factor * rng.gamma(80, 1 / 80, count))
            for name in HARSH
        }

    def _observe(self) -> None:
        """Draw a period's events and claims, and add its rows to the table."""
        drivers, rng, count, counts = self.drivers, self.rng, len(self.drivers), self._counts()
        probability, severity = self._risk(drivers.habit.to_numpy())
        claimed = rng.random(count) < probability
        stops, speeding = ((counts[name] + 0.5) / self.kind.length for name in HARSH)
        scores: Any = self._scored(stops, speeding, 1.0)
        if not self._enrolled.all():  # the others are scored as typical drivers
            scores = np.where(self._enrolled, scores, self._scored(36, np.full(count, 24), 1.0))
            counts = {name: np.where(self._enrolled, own, np.nan) for name, own in counts.items()}
        self._periods.append(
            drivers[["driver_id", "age", "area", "trips", "premium"]].assign(
                period=2020 + len(self._periods),
                **counts,
                claim_count=claimed.astype(int),
                claim_amount=(claimed * severity * rng.gamma(2, 0.5, count)).round(),
                discount=np.nan,
                trial=None,
                probability=scores[0],
                severity=scores[1],
            )
        )
