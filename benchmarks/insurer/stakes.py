"""A small insurer whose drivers change only for a stake. It uses nothing from the product.

A keen driver cuts their events in proportion to their stake, but never by more than the offer asks,
and keeps part of that habit. Events are counted with noise, over each row's exposure and distance.
"""

import numpy as np
import pandas as pd

HARSH = ("swerves", "stops")


class StakeWorld:
    def __init__(self, count=6000, seed=0, cut=0.3, events=60.0, response=2.0, by_distance=False):
        """`events` is a typical driver's count in a period. One driver in three never tries."""
        self.rng = rng = np.random.default_rng([seed, 22])
        self.cut, self.by_distance, self.level, self._typical = cut, by_distance, 1.0, events
        self.ids = np.array([f"S{k:06}" for k in range(count)])
        self.counts = events * rng.gamma(3, 1 / 3, count)  # in a whole period, with no offer
        self.distance = rng.uniform(4000, 20_000, count).round()
        self.premium = rng.uniform(600, 1400, count).round()
        self.response = response * (rng.random(count) < 2 / 3)
        self.habit, self.periods = np.ones(count), []

    @classmethod
    def piloted(cls, *args, **options):
        """After two periods with no offers, and one in which half drew a stake."""
        world = cls(*args, **options)
        world.live()
        world.live()
        stakes = world.rng.choice([0, 0, 0, 0.05, 0.1, 0.2], len(world.ids))
        mean = np.mean([world.rates(rows) for rows in world.periods], axis=0)
        world.live(stakes, mean.clip(0.05), trial="pilot")
        return world

    @property
    def usual(self):
        """Each driver's true rate with no offer."""
        return self.level * self.counts / (self.distance / 1000 if self.by_distance else 1)

    def table(self):
        return pd.concat(self.periods, ignore_index=True)

    def rates(self, rows):
        volume = rows.distance / 1000 if self.by_distance else rows.exposure
        return (rows[list(HARSH)].sum(axis=1) / volume).to_numpy()

    def offers(self, result):
        """A run's stakes, as periods by drivers, and its usual rates."""
        plan = result.table("plan").set_index("driver_id").loc[self.ids]
        return plan.filter(regex=r"^discount_\d+$").to_numpy().T, plan.usual_events.to_numpy()

    def live(self, stakes=0.0, usual=np.nan, trial=None, exposure=1.0):
        """Add a period under these offers, and return what each driver is owed."""
        self.habit = self._tried(self.habit, stakes)
        rows = self._rows(self.habit, exposure)
        earned = self._earned(rows, usual)
        probability, severity = self._risk(self.counts * self.habit)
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

    def expected(self, plan, usual, draws=10):
        """The claims that a plan prevents, and its rewards by Monte Carlo, in each period."""
        habit, idle, prevented, rewards = self.habit, self.habit, [], []
        for stakes in plan:
            habit, idle = self._tried(habit, stakes), self._tried(idle, 0.0)
            claims = (
                np.prod(self._risk(self.counts * each), axis=0).sum() for each in (idle, habit)
            )
            prevented.append(np.subtract(*claims))
            earned = np.mean([self._earned(self._rows(habit), usual) for _ in range(draws)], axis=0)
            rewards.append(stakes * self.premium @ earned)
        return np.array(prevented), np.array(rewards)

    def _tried(self, habit, stakes):
        return (0.7 + 0.3 * habit) * (1 - np.minimum(self.response * stakes, self.cut))

    def _risk(self, counts):
        relative = counts / self._typical
        return (0.25 * relative**0.7).clip(0, 0.99), 4000 * relative**0.2

    def _rows(self, habit, exposure=1.0):
        rng, count = self.rng, len(self.ids)
        driven = exposure * (rng.uniform(0.8, 1.2, count) if self.by_distance else np.ones(count))
        means = self.level * self.counts * habit * driven * rng.gamma(100, 0.01, count)
        rows = pd.DataFrame({"driver_id": self.ids, "exposure": exposure})
        rows = rows.assign(swerves=rng.poisson(0.4 * means), stops=rng.poisson(0.6 * means))
        return rows.assign(distance=(self.distance * driven).round()) if self.by_distance else rows

    def _earned(self, rows, usual):
        return np.nan_to_num((1 - self.rates(rows) / usual) / self.cut).clip(0, 1)
