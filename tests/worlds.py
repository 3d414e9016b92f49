"""Small insurers whose truth is known, for tests and benchmarks. They use nothing from the product.

Discounts lower a driver's *habit*, a factor on their harsh events that starts at 1. Events are
counted with noise. Claims follow the real habit, the driver's age and area, and a proneness that
no column shows. `World.table` is the policy table as a user would hold it.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

HARSH = ("hard_stops", "speeding")
FEATURES = ("age", "area", "trips", *HARSH)
AREAS = ("coast", "hills", "town")
CAP, EXPENSE_RATIO = 0.2, 0.25


@dataclass(frozen=True)
class Kind:
    response: float = 1.7  # the mean, among those who respond
    real: float = 1.0  # the share of a fall in counted events that is a fall in risk
    segments: bool = False  # only frequent drivers outside the hills respond
    saturation: float = 0.0
    lapse: float = 0.0  # about the mean rate; the young and the risky leave more
    lapse_response: float = 0.0


KINDS = {
    "plain": Kind(),
    "gaming": Kind(real=0.0),
    "half real": Kind(real=0.5),
    "placebo": Kind(response=0.0),
    "segments": Kind(response=2.2, segments=True),
    "saturating": Kind(saturation=16.0),
    "lapses": Kind(lapse=0.2, lapse_response=2.0),
}


class World:
    def __init__(self, kind="plain", count=20_000, seed=0, frequency=0.1):
        """`frequency` is a typical driver's claim rate. A high one lets a small world show more."""
        self.kind = kind = KINDS[kind] if isinstance(kind, str) else kind
        self.rng = rng = np.random.default_rng([seed, 77])
        age, area = rng.integers(19, 80, count), rng.choice(AREAS, count)
        trips, style = rng.gamma(3, 100, count).round(), rng.normal(0, 0.65, count)
        tariff = frequency * (0.7 + 12 / age) * np.where(area == "town", 1.2, 0.85)
        keen = (trips > 250) & (area != "hills") if kind.segments else True
        self.drivers = pd.DataFrame(
            {
                "driver_id": [f"D{k:07}" for k in range(count)],
                "age": age,
                "area": area,
                "trips": trips,
                "premium": (7000 * tariff * rng.uniform(0.85, 1.15, count)).round(),
                "hard_stops": 36 * np.exp(style + rng.normal(0, 0.3, count)),
                "speeding": 24 * np.exp(style + rng.normal(0, 0.5, count)),
                "tariff": tariff,
                "proneness": rng.lognormal(-0.08, 0.4, count),
                "response": kind.response * keen * rng.uniform(0.75, 1.25, count),
                "persistence": rng.uniform(0.15, 0.45, count),
                "lapse": (kind.lapse * (0.45 + 22 / age) * np.exp(0.3 * style)).clip(0, 0.9),
                "habit": 1.0,
            }
        )
        self._periods = []
        self._observe()

    @classmethod
    def piloted(cls, kind="plain", count=20_000, seed=0, share=0.3, periods=2, **options):
        """After some periods in which each driver had a `share` chance of a random discount."""
        world = cls(kind, count, seed, **options)
        for _ in range(periods):
            world.live(world.lottery(share), trial="pilot")
        return world

    def table(self, scores=False):
        """With `scores`, it also has those of a risk model that knows all but proneness."""
        table = pd.concat(self._periods, ignore_index=True)
        return table if scores else table.drop(columns=["probability", "severity"])

    @property
    def latest(self):
        """The rows whose discounts are still to be decided, in the order of `drivers`."""
        return self._periods[-1]

    def lottery(self, share, sizes=(0.04, 0.1, 0.2)):
        count = len(self.drivers)
        return (self.rng.random(count) < share) * self.rng.choice(sizes, count)

    def effects(self, discounts, controls=0.0):
        """The true expected change that discounts make next period, by `effects.csv` outcome."""
        stays, before = self._renewal(discounts), self._moved(self.drivers.habit, controls)
        after = self._moved(self.drivers.habit, discounts)
        (p0, y0), (p1, y1) = self._risk(before), self._risk(after)
        changes = {"claimants": p1 - p0, "claims": p1 * y1 - p0 * y0}
        changes |= {name: self.drivers[name] * (after - before) for name in HARSH}
        found = {name: float(stays @ change) for name, change in changes.items()}
        return found | {"lapses": float((self._renewal(controls) - stays).sum())}

    def live(self, discounts, trial=None):
        """Pay discounts, in the order of `drivers`, and see the next period. Returns `effects`."""
        effects = self.effects(discounts)
        self._periods[-1] = self.latest.assign(discount=discounts, trial=trial)
        stays = self.rng.random(len(self.drivers)) < self._renewal(discounts)
        moved = self.drivers.assign(habit=self._moved(self.drivers.habit, discounts))
        self.drivers = moved[stays].reset_index(drop=True)
        self._observe()
        return effects

    def discounts(self, plan):
        """A run's `plan` table, as periods by drivers."""
        plan = plan.set_index("driver_id").loc[self.drivers.driver_id]
        return plan.filter(regex=r"^discount_\d+$").to_numpy().T

    def gain(self, plan):
        """The true expected gain of a plan of periods by drivers, over giving no discounts."""
        return float((self._profits(plan) - self._profits(0 * plan)).sum())

    def best_gain(self, horizon, budget):
        """Of the best standing discounts, for one who knows all but proneness."""
        menu, premium = np.linspace(0, CAP, 21), self.drivers.premium.to_numpy()
        plans = (np.full((horizon, len(premium)), size) for size in menu)
        profits = np.array([self._profits(plan, proneness=1.0) for plan in plans])
        # Steps up each driver's menu, of falling worth for their cost, are bought best first.
        worth = np.minimum.accumulate(np.diff(profits, axis=0) / premium, axis=0)
        order = np.argsort(-worth, axis=None, kind="stable")[: (worth > 0).sum()] % len(premium)
        bought = order[np.cumsum(menu[1] * premium[order]) <= budget]
        return self.gain(np.tile(menu[np.bincount(bought, minlength=len(premium))], (horizon, 1)))

    def _moved(self, habit, discounts):
        bend = self.kind.saturation  # the full discount does the same on any curve
        felt = CAP * np.expm1(-bend * discounts) / np.expm1(-bend * CAP) if bend else discounts
        kept, pull = self.drivers.persistence.to_numpy(), self.drivers.response.to_numpy() * felt
        return 1 - kept + (kept - pull) * np.asarray(habit)

    def _renewal(self, discounts):
        return 1 - self.drivers.lapse.to_numpy() * (1 - self.kind.lapse_response * discounts)

    def _scored(self, stops, speeding, proneness):
        rate = self.drivers.tariff.to_numpy() * (stops / 36) ** 0.5 * (speeding / 24) ** 0.3
        return -np.expm1(-rate * proneness), 4500 * (speeding / 24) ** 0.2

    def _risk(self, habit, proneness=None):
        real = 1 + self.kind.real * (habit - 1)
        proneness = proneness or self.drivers.proneness.to_numpy()
        return self._scored(*(self.drivers[name].to_numpy() * real for name in HARSH), proneness)

    def _profits(self, plan, proneness=None):
        habit, there, profits = self.drivers.habit, 1.0, 0.0
        premium = self.drivers.premium.to_numpy()
        for discounts in plan:
            profits = profits - there * discounts * premium
            habit, there = self._moved(habit, discounts), there * self._renewal(discounts)
            probability, severity = self._risk(habit, proneness)
            profits = profits + there * ((1 - EXPENSE_RATIO) * premium - probability * severity)
        return profits

    def _observe(self):
        drivers, rng, count = self.drivers, self.rng, len(self.drivers)
        counts = {
            name: rng.poisson(drivers[name] * drivers.habit * rng.gamma(80, 1 / 80, count))
            for name in HARSH
        }
        probability, severity = self._risk(drivers.habit.to_numpy())
        claimed = rng.random(count) < probability
        scores = self._scored(*(counts[name] + 0.5 for name in HARSH), 1.0)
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
