"""The worlds in which discounts are stakes, and drivers choose how hard to try for them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.model.dynamics import dose
from ubi_ray.simulation.effort import Prospects, best_effort
from ubi_ray.simulation.events import HarshEvents
from ubi_ray.simulation.worlds import Conduct, Draw, lognormal_factors, seen_through_noise


@dataclass
class EarnBackWorld(ABC):
    """A `World` whose conduct is one level of harsh events for each driver, which effort lowers."""

    conduct: Conduct
    events: HarshEvents
    true_risk: Callable[[Floats], Floats]  # from each driver's level of harsh events
    noise: float
    draw: Draw
    _latest: tuple[int, Floats] | None = field(default=None, init=False)  # a period, and its events

    def truth(self) -> Floats:
        return self.true_risk(self.conduct.real[0].state)

    @abstractmethod
    def observe(self, period: int) -> Floats:
        """Return the scores that the insurer sees in this period, as (2, drivers)."""

    @abstractmethod
    def features(self, period: int) -> Floats:
        """Return the features that the insurer sees in this period, as (features, drivers)."""

    def recorded(self, period: int) -> Floats:
        """Return the harsh events that are recorded in the present period, as (kinds, drivers)."""
        if self._latest is None or self._latest[0] != period:
            swings = lognormal_factors(self.noise, self.draw(f"noise {period}"))
            kinds = range(len(self.events.names))
            luck = np.array([self.draw(f"count {kind} {period}") for kind in kinds])
            self._latest = period, self.events.recorded(self.conduct.shown[0].state * swings, luck)
        return self._latest[1]

    def offer(self, stakes: Floats, usual: Floats) -> None:
        """Move on to a period in which drivers have these stakes, and these stated usual rates.

        A driver values a stake at its dose, so that with saturation a large one adds less.
        """
        events, (level,) = self.events, self.conduct.shown
        means = events.means * level.advance(0.0).state
        mean, by_chance = events.total(means), events.total(means * events.are_counts[:, None], 2)
        keen = (stakes > 0) & (level.response > 0) & (mean > 0)
        prospects = Prospects(
            events.terms.cut,
            (usual * events.volume)[keen],
            mean[keen],
            by_chance[keen] / mean[keen],
            float(np.expm1(self.noise**2)),
            events.whole_numbers,
        )
        efforts, worth = np.zeros(len(stakes)), dose(stakes, self.conduct.saturation)
        efforts[keen] = best_effort(prospects, worth[keen], level.response[keen])
        self.conduct.exert(efforts, stakes)


@dataclass
class ScoredEventsWorld(EarnBackWorld):
    """The telematics world, in which a model scores the harsh events that were recorded."""

    with_events: Callable[[Floats], Floats]  # the (drivers, features) matrix that has those events
    score: Callable[[Floats], Floats]  # from such a matrix

    def observe(self, period: int) -> Floats:
        return self.score(self.with_events(self.recorded(period)))

    def features(self, period: int) -> Floats:
        return self.with_events(self.recorded(period)).T


@dataclass
class ProportionalWorld(EarnBackWorld):
    """The direct world, in which risk is seen through its own noise, beside a count of events."""

    def observe(self, period: int) -> Floats:
        risk = self.true_risk(self.conduct.shown[0].state)
        return seen_through_noise(risk, self.noise, self.draw, period)

    def features(self, period: int) -> Floats:
        return self.recorded(period).astype(np.float32)
