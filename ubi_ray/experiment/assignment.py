"""Random assignment of drivers to a holdout and a pilot, with a record of every arm.

The holdout depends on the driver and the seed alone, so it is the same drivers every period. The
pilot draws afresh each period, among the rest. Each draw narrows the drivers' limits, and the
solver then plans within what is left.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Bools, Floats
from ubi_ray.compute.sharded import Sharded
from ubi_ray.experiment import pilot
from ubi_ray.model.dynamics import dose
from ubi_ray.pricing import constraints, problem
from ubi_ray.pricing.driver.padding import best_at
from ubi_ray.pricing.portfolio.rounds import anchor_counts
from ubi_ray.pricing.portfolio.solution import Task
from ubi_ray.pricing.problem import FIRST_FLOOR, FLOOR, SATURATION, SEGMENT, Terms


@dataclass(frozen=True)
class Experiment:
    """The experiment to run in a plan's first period.

    Attributes:
        pilot: The share of the first budget that goes on random discounts.
        holdout: The share of drivers who are kept at their floor.
        period: Any text that differs from one period to the next, which makes the pilot redraw.
    """

    pilot: float
    holdout: float
    period: str


class Arms(NamedTuple):
    """The first discount that each driver would get in each arm, whichever they drew.

    Attributes:
        floor: The discount if they are held out.
        offer: The discount if they are drawn for the pilot.
        planned: The discount if they are neither.
        pilot_propensity: The probability of being drawn for the pilot, if they are not held out.
    """

    floor: Floats
    offer: Floats
    planned: Floats
    pilot_propensity: Floats


class Participants:
    """A shard's drivers matrix, with who has been held out (`held`) and drawn for the pilot."""

    def __init__(self, drivers: Floats, draw: Callable[[str], Floats]) -> None:
        """Start with nobody assigned. `draw(purpose)` gives each driver a seeded uniform number."""
        self.drivers, self.draw, count = drivers, draw, drivers.shape[1]
        self.held: Bools = np.zeros(count, bool)
        self.drawn: Bools = np.zeros(count, bool)
        self._limits: Floats | None = None  # as they were before any draw
        self._offers: tuple[Floats, Floats] | None = None  # the pilot's, and their propensities

    def _remember_limits(self) -> None:
        """Keep a copy of the floors and caps, before the first draw narrows them."""
        if self._limits is None:
            self._limits = self.drivers[FLOOR:SEGMENT].copy()

    def _before_assignment(self, chosen: Bools | slice) -> Floats:
        """Return some columns of the drivers matrix, with their limits from before any draw."""
        drivers = self.drivers[:, chosen].copy()
        if self._limits is not None:
            drivers[FLOOR:SEGMENT] = self._limits[:, chosen]
        return drivers

    def hold_out(self, share: float) -> int:
        """Keep a random `share` of the drivers at their floor, and return how many that is."""
        self._remember_limits()
        self.held = self.draw("holdout") < share
        constraints.hold_at_floor(self.drivers, self.held)
        return int(self.held.sum())

    def _lottery(self, period: str) -> pilot.Lottery:
        """Return the drivers' random numbers for one period's pilot."""
        return pilot.Lottery(*(self.draw(f"pilot {what} {period}") for what in ("queue", "size")))

    def pilot_demand(self, period: str, task: Task) -> Floats:
        """Return what the pilot's offers would cost, by segment, as from `Lottery.demand`."""
        return self._lottery(period).demand(self.drivers, task.terms, len(task.budgets))

    def first_floor_spend(self, limits: int) -> Floats:
        """Return what the first period's floors cost, against each of the `limits` budgets."""
        return problem.spend(self.drivers, self.drivers[[FIRST_FLOOR]], limits)[:, 0]

    def draw_pilot(self, period: str, terms: Terms, cutoffs: Floats) -> tuple[int, float]:
        """Draw the pilot's drivers, and fix each one's first discount at their random offer.

        `cutoffs` is the probability of being drawn in each segment. Return how many drivers were
        drawn, and the money that they are expected to be paid.
        """
        self._remember_limits()
        lottery, given = self._lottery(period), self._before_assignment(slice(None))
        self._offers = lottery.offers(given, terms), lottery.propensities(given, terms, cutoffs)
        self.drawn = (lottery.queue < self._offers[1]) & ~self.held
        constraints.fix_first_discount(self.drivers, self.drawn, self._offers[0])
        rewards = problem.first_rewards(self.drivers, self._offers[0])
        return int(self.drawn.sum()), float(rewards @ self.drawn)

    def arms(self, first: Floats, rule: Callable[[Floats, Bools], Floats]) -> Arms:
        """Return what each driver would get in each arm, given the plan's `first` discounts.

        The plan does not say what it would have given those who were held out or drawn for the
        pilot. `rule(drivers, chosen)` must say so, from their columns of the drivers matrix with
        their original limits, and a mask of which of the shard's drivers they are.
        """
        aside, planned = self.held | self.drawn, first.copy()
        planned[aside] = rule(self._before_assignment(aside), aside)
        floor = (
            self.drivers[FIRST_FLOOR] if self._limits is None else self._limits[FIRST_FLOOR - FLOOR]
        )
        offer, propensity = self._offers or (floor, np.zeros(len(floor)))
        return Arms(floor, offer, planned, propensity)


def hold_out(participants: Sharded[Participants], experiment: Experiment) -> int:
    """Draw the holdout in every shard, and return how many drivers are in it."""
    return sum(participants.update(Participants.hold_out, experiment.holdout))


def draw_pilot(
    participants: Sharded[Participants], experiment: Experiment, task: Task
) -> tuple[int, float]:
    """Draw the pilot in every shard. Return how many drivers it has, and their expected rewards."""
    demand = participants.map_and_keep(Participants.pilot_demand, experiment.period, task)
    at_floors = np.sum(participants.map(Participants.first_floor_spend, len(task.budgets)), axis=0)
    amounts = np.minimum(experiment.pilot * task.aim[:, 0], task.aim[:, 0] - at_floors)
    cutoffs = pilot.cutoffs(demand, amounts)
    demand.drop()
    drawn, paid = np.sum(
        participants.update(Participants.draw_pilot, experiment.period, task.terms, cutoffs), axis=0
    )
    return int(drawn), float(paid)


def best_plans(drivers: Floats, terms: Terms, shadow_prices: Floats) -> Floats:
    """Return each driver's cheapest plan at these shadow prices, as (periods, drivers)."""
    return best_at(drivers, terms, shadow_prices, anchor_counts(terms)[:3][-1])


def predicted_effects(drivers: Floats, floor: Floats, first: Floats) -> tuple[Floats, Floats]:
    """Return what the model expects from giving each driver `first` rather than `floor`.

    The two arrays are the changes in next period's claim probability and expected claim cost.
    """
    probability, severity = problem.channels(drivers)
    doses = dose(np.array([floor, first]), drivers[SATURATION])
    probabilities = probability.advance(doses).state
    claims = probabilities * severity.advance(doses).state
    return probabilities[1] - probabilities[0], claims[1] - claims[0]
