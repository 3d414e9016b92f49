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
    habituation: float = 0.0  # the share of the response that is lost with each payment
    at_once: float = 0.0  # the share of a discount's effect that comes in its own period
    enrolled: float = 1.0  # the rest have no telematics, are in no trial, and cannot respond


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
    def __init__(self, kind="plain", count=20_000, seed=0, frequency=0.1):
        """`frequency` is a typical driver's claim rate. A high one lets a small world show more."""
        self.kind = kind = KINDS[kind] if isinstance(kind, str) else kind
        self.rng = rng = np.random.default_rng([seed, 77])
        age, area = rng.integers(19, 80, count), rng.choice(AREAS, count)
        trips, style = rng.gamma(3, 100, count).round(), rng.normal(0, 0.65, count)
        tariff = frequency * (0.7 + 12 / age) * np.where(area == "town", 1.2, 0.85)
        keen = (trips > 250) & (area != "hills") if kind.segments else True
        enrolled = np.arange(count) < kind.enrolled * count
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
                "response": kind.response * keen * enrolled * rng.uniform(0.75, 1.25, count),
                "persistence": rng.uniform(0.15, 0.45, count),
                "lapse": (kind.lapse * (0.45 + 22 / age) * np.exp(0.3 * style)).clip(0, 0.9),
                "habit": 1.0,
                "enrolled": enrolled,
                "left": 1.0,  # of the response, after habituation
                "delayed": 0.0,  # the part of the last dose that has yet to act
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

    @classmethod
    def with_fixed_arms(cls, kind="plain", count=20_000, seed=0, periods=4, **options):
        """After a trial in which three drivers in ten drew a discount once, and kept it."""
        world = cls(kind, count, seed, **options)
        arms = world.lottery(0.3)
        for _ in range(periods):
            world.live(arms, trial="pilot")
        return world

    @classmethod
    def steered(cls, kind="plain", count=20_000, seed=0, by="this period", **options):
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

    def table(self, scores=False):
        """With `scores`, it also has those of a risk model that knows all but proneness."""
        table = pd.concat(self._periods, ignore_index=True)
        return table if scores else table.drop(columns=["probability", "severity"])

    @property
    def latest(self):
        """The latest period's rows, in the order of `drivers`."""
        return self._periods[-1]

    def lottery(self, share, sizes=(0.04, 0.1, 0.2)):
        count = len(self.drivers)
        return (self.rng.random(count) < share) * self.rng.choice(sizes, count) * self._enrolled

    def effects(self, discounts, controls=0.0):
        """The true expected change that discounts make next period, by `effects.csv` outcome."""
        stays, before = self._renewal(discounts), self._moved(self.drivers, controls)["habit"]
        after = self._moved(self.drivers, discounts)["habit"]
        (p0, y0), (p1, y1) = self._risk(before), self._risk(after)
        changes = {"claimants": p1 - p0, "claims": p1 * y1 - p0 * y0}
        changes |= {name: self.drivers[name] * (after - before) for name in HARSH}
        found = {name: float(stays @ change) for name, change in changes.items()}
        return found | {"lapses": float((self._renewal(controls) - stays).sum())}

    def live(self, discounts, trial=None):
        """Pay discounts, in the order of `drivers`, and see the next period. Returns `effects`.

        Discounts that act at once are recorded in that new period, and others in the one before.
        """
        effects = self.effects(discounts)
        paid = pd.DataFrame({"discount": discounts, "trial": np.where(self._enrolled, trial, None)})
        stays = self.rng.random(len(self.drivers)) < self._renewal(discounts)
        moved = self.drivers.assign(**self._moved(self.drivers, discounts))
        self.drivers = moved[stays].reset_index(drop=True)
        self._observe()
        row, paid = (-1, paid[stays]) if self.kind.at_once else (-2, paid)
        self._periods[row] = self._periods[row].assign(**paid.reset_index(drop=True))
        return effects

    def discounts(self, plan):
        """A run's `plan` table, as periods by drivers."""
        plan = plan.set_index("driver_id").loc[self.drivers.driver_id]
        return plan.filter(regex=r"^discount_\d+$").to_numpy().T

    def gain(self, plan):
        """The true expected gain of a plan of periods by drivers, over giving no discounts."""
        return float((self._profits(plan) - self._profits(0 * plan)).sum())

    def best_gain(self, horizon, budget):
        """Of the best standing discounts, for one who knows all but proneness.

        Where the response wears, it is of the best discounts for each period in turn, if higher.
        """
        standing = self._best_offers(np.zeros((horizon, len(self.drivers))), slice(None), budget)
        in_turn = np.zeros_like(standing)
        for period in range(horizon if self.kind.habituation else 0):
            in_turn = self._best_offers(in_turn, slice(period, period + 1), budget)
        return max(self.gain(standing), self.gain(in_turn))

    @property
    def _enrolled(self):
        return self.drivers.enrolled.to_numpy()

    def _best_offers(self, plan, periods, budget):
        """The plan with the best one discount for each driver put in all of these periods."""

        def offering(discounts):
            changed = plan.copy()
            changed[periods] = discounts
            return changed

        menu, premium = np.linspace(0, CAP, 21), self.drivers.premium.to_numpy()
        profits = np.array([self._profits(offering(size), proneness=1.0) for size in menu])
        # Steps up each driver's menu, of falling worth for their cost, are bought best first.
        worth = np.minimum.accumulate(np.diff(profits, axis=0) / premium, axis=0)
        order = np.argsort(-worth, axis=None, kind="stable")[: (worth > 0).sum()] % len(premium)
        bought = order[np.cumsum(menu[1] * premium[order]) <= budget]
        return offering(menu[np.bincount(bought, minlength=len(premium))])

    def _moved(self, state, discounts):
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
        state, there, profits = self.drivers, 1.0, 0.0
        premium = self.drivers.premium.to_numpy()
        # The part of the last discounts' effect that is delayed comes in one period more.
        for discounts in [*plan, *[0 * plan[0]] * (0 < self.kind.at_once < 1)]:
            profits = profits - there * discounts * premium
            state, there = self._moved(state, discounts), there * self._renewal(discounts)
            probability, severity = self._risk(state["habit"], proneness)
            profits = profits + there * ((1 - EXPENSE_RATIO) * premium - probability * severity)
        return profits

    def _counts(self):
        drivers, rng, count = self.drivers, self.rng, len(self.drivers)
        return {
            name: rng.poisson(drivers[name] * drivers.habit * rng.gamma(80, 1 / 80, count))
            for name in HARSH
        }

    def _observe(self):
        drivers, rng, count, counts = self.drivers, self.rng, len(self.drivers), self._counts()
        probability, severity = self._risk(drivers.habit.to_numpy())
        claimed = rng.random(count) < probability
        scores = self._scored(*(counts[name] + 0.5 for name in HARSH), 1.0)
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
