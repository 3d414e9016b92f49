"""Setting drivers aside for a holdout and a pilot, and recording what each could have drawn.

The holdout depends on the driver and the seed alone, so it is the same drivers every period. The
pilot draws afresh each period, among the rest. Then the solver plans for what is left.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Bools, Floats
from ubi_ray.compute.sharded import Sharded
from ubi_ray.experiment import pilot
from ubi_ray.model.dynamics import dose
from ubi_ray.pricing import problem
from ubi_ray.pricing.portfolio.book import best_at
from ubi_ray.pricing.portfolio.rounds import efforts
from ubi_ray.pricing.portfolio.solution import Task
from ubi_ray.pricing.problem import FIRST_FLOOR, FLOOR, PREMIUM, SATURATION, SEGMENT, Terms


@dataclass(frozen=True)
class Experiment:
    pilot: float  # the share of the first budget
    holdout: float  # the share of drivers
    period: str  # anything that differs from one period to the next


class Arms(NamedTuple):
    """The first discount that each driver would get on each draw, whichever they drew."""

    floor: Floats  # if held out
    offer: Floats  # if drawn for the pilot
    planned: Floats  # if neither
    pilot_chance: Floats  # given that they are not held out


class Entrants:
    """A shard's drivers matrix, whose limits the draws narrow."""

    def __init__(self, drivers: Floats, draw: Callable[[str], Floats]) -> None:
        """`draw` gives each driver a seeded uniform number for a purpose."""
        self.drivers, self.draw, count = drivers, draw, drivers.shape[1]
        self.held: Bools = np.zeros(count, bool)
        self.drawn: Bools = np.zeros(count, bool)
        self._limits: Floats | None = None  # as they were before any draw
        self._offers: tuple[Floats, Floats] | None = None

    def _keep_limits(self) -> None:
        if self._limits is None:
            self._limits = self.drivers[FLOOR:SEGMENT].copy()

    def _as_given(self, columns: Bools | slice) -> Floats:
        drivers = self.drivers[:, columns].copy()
        if self._limits is not None:
            drivers[FLOOR:SEGMENT] = self._limits[:, columns]
        return drivers

    def hold_out(self, share: float) -> int:
        self._keep_limits()
        self.held = self.draw("holdout") < share
        pilot.hold_out(self.drivers, self.held)
        return int(self.held.sum())

    def _lottery(self, period: str) -> pilot.Lottery:
        return pilot.Lottery(*(self.draw(f"pilot {what} {period}") for what in ("queue", "size")))

    def pilot_demand(self, period: str, task: Task) -> tuple[Floats, Floats]:
        """What the offers would cost, and what the first period's floors do."""
        limits, floors = len(task.budgets), self.drivers[[FIRST_FLOOR]]
        demand = self._lottery(period).demand(self.drivers, task.terms, limits)
        return demand, problem.spend(self.drivers, floors, limits)[:, 0]

    def draw_pilot(self, period: str, terms: Terms, cutoffs: Floats) -> tuple[int, float]:
        self._keep_limits()
        lottery, given = self._lottery(period), self._as_given(slice(None))
        self._offers = lottery.offers(given, terms), lottery.chances(given, terms, cutoffs)
        self.drawn = (lottery.queue < self._offers[1]) & ~self.held
        pilot.fix(self.drivers, self.drawn, self._offers[0])
        return int(self.drawn.sum()), float(self._offers[0] * self.drivers[PREMIUM] @ self.drawn)

    def arms(self, first: Floats, rule: Callable[[Floats, Bools], Floats]) -> Arms:
        """`first` is the plan's. `rule` gives what it would be for some of the drivers, if free."""
        aside, planned = self.held | self.drawn, first.copy()
        planned[aside] = rule(self._as_given(aside), aside)
        floor = (
            self.drivers[FIRST_FLOOR] if self._limits is None else self._limits[FIRST_FLOOR - FLOOR]
        )
        offer, chance = self._offers or (floor, np.zeros(len(floor)))
        return Arms(floor, offer, planned, chance)


def hold_out(entrants: Sharded[Entrants], experiment: Experiment) -> int:
    """Returns how many drivers are held out."""
    return sum(entrants.update(Entrants.hold_out, experiment.holdout))


def draw_pilot(
    entrants: Sharded[Entrants], experiment: Experiment, task: Task
) -> tuple[int, float]:
    """Returns how many drivers were drawn, and what they are paid."""
    answers = entrants.map(Entrants.pilot_demand, experiment.period, task)
    demand, at_floors = (np.sum(each, axis=0) for each in zip(*answers, strict=True))
    amounts = np.minimum(experiment.pilot * task.aim[:, 0], task.aim[:, 0] - at_floors)
    cutoffs = pilot.cutoffs(demand, amounts)
    drawn, paid = np.sum(
        entrants.update(Entrants.draw_pilot, experiment.period, task.terms, cutoffs), axis=0
    )
    return int(drawn), float(paid)


def at_prices(drivers: Floats, terms: Terms, shadow_prices: Floats) -> Floats:
    """The plan's rule: each driver's best first discount at its shadow prices."""
    return best_at(drivers, terms, shadow_prices, efforts(terms)[:3][-1])[0]


def predicted(drivers: Floats, floor: Floats, first: Floats) -> tuple[Floats, Floats]:
    """How the first discount changes the next period's claimants and claims, against the floor."""
    probability, severity = problem.channels(drivers)
    doses = dose(np.array([floor, first]), drivers[SATURATION])
    chances, costs = probability.advance(doses).state, severity.advance(doses).state
    return chances[1] - chances[0], chances[1] * costs[1] - chances[0] * costs[0]
