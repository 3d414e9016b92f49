"""The constraints on a plan: turning the user's rules into limits, and checking a plan by them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.model.dynamics import CHANNELS, Channel, channel_columns
from ubi_ray.options.groups import BudgetOptions, LapseOptions, ResponseOptions, RuleOptions
from ubi_ray.pricing import problem
from ubi_ray.pricing.problem import CAP, FIRST_CAP, FIRST_FLOOR, FLOOR, SEGMENT, Terms

# Each of these is 0 if a table lacks it.
OPTIONAL_PARAMETERS = ("saturation", "habituation", "lapse", "lapse_response")


class Columns(Protocol):
    """Some rows of a drivers table. `tables.drivers` provides them."""

    def has(self, name: str) -> bool:
        """Return whether the table has a column, even if all its cells are blank."""

    def driver_id(self, row: int) -> str:
        """Return the id of the driver in one row."""

    def numbers(self, name: str, default: float | None = None) -> Floats:
        """Return a column as floats, with `default` where it is blank or missing."""

    def label_indices(self, name: str, labels: Sequence[str]) -> Ints:
        """Return the index in `labels` of each driver's label, or -1 if it is not there."""

    def segment_indices(self, segments: Sequence[str]) -> Ints:
        """Return the index in `segments` of each driver's segment, or -1 if it is not there."""


@dataclass(frozen=True)
class Constraints:
    """The rules that hold for every driver.

    Attributes:
        max_change: How far a first discount may be from the driver's current one, if limited.
        segments: The segments that have a budget of their own, which are limits 1 and up.
    """

    terms: Terms
    max_discount: float
    max_change: float | None
    segments: tuple[str, ...]

    @classmethod
    def of(
        cls, spending: BudgetOptions, rules: RuleOptions, lapses: LapseOptions, curved: bool = False
    ) -> "Constraints":
        """Return the constraints that some options set. A `curved` problem is planned on a menu."""
        tiers, expenses = tuple(rules.tiers), lapses.expense_ratio or 0.0
        terms = Terms.of(
            spending.horizon, spending.interest, tiers, expenses, curved, rules.standing
        )
        return cls(terms, rules.max_discount, rules.max_change, tuple(spending.segment_budget))

    @property
    def limits(self) -> int:
        """The number of budgets in each period: the total, and the segments' own."""
        return 1 + len(self.segments)

    def drivers_matrix(self, table: Columns) -> Floats:
        """Return the matrix of `problem` for some drivers, with each one's floors and caps."""
        probability, severity = (
            Channel(*map(table.numbers, channel_columns(name))) for name in CHANNELS
        )
        cap = np.minimum(table.numbers("max_discount", 1.0), self.max_discount)
        floor = table.numbers("min_discount", 0.0)
        optional = {name: table.numbers(name, 0.0) for name in OPTIONAL_PARAMETERS}
        optional["earned_base"] = table.numbers("earned_base", 1.0)
        optional["earned_slope"] = table.numbers("earned_slope", 0.0)
        drivers = problem.assemble(
            table.numbers("premium"), probability, severity, floor, cap, self.terms, **optional
        )
        if self.max_change is not None:
            current = table.numbers("current_discount", 0.0)
            drivers[FIRST_FLOOR] = np.maximum(
                drivers[FLOOR], self.terms.round_up(current - self.max_change)
            )
            drivers[FIRST_CAP] = np.minimum(
                drivers[CAP], self.terms.round_down(current + self.max_change)
            )
        for low, high in ((FLOOR, CAP), (FIRST_FLOOR, FIRST_CAP)):
            hair = (drivers[low] > drivers[high]) & (
                drivers[low] <= drivers[high] + problem.TOLERANCE
            )
            drivers[low, hair] = drivers[high, hair]  # 0.3 - 0.1 is not quite 0.2
        bar_from_offers(drivers, without_usual_rate(table))
        drivers[SEGMENT] = 1 + table.segment_indices(self.segments)
        return drivers


def replacements(lapses: LapseOptions, response: ResponseOptions) -> dict[str, float]:
    """Return the values that options put in place of a drivers table's columns, for everyone."""
    stated = {"lapse": lapses.lapse, "habituation": response.habituation}
    return {name: value for name, value in stated.items() if value is not None}


def without_usual_rate(table: Columns) -> Bools:
    """Return a mask of the drivers who can have no offer, since they have no usual rate to beat.

    They are those whose `usual_events` is blank or 0. A table without that column has none.
    """
    return table.numbers("usual_events", 0.0 if table.has("usual_events") else 1.0) == 0


def bar_from_offers(drivers: Floats, chosen: Bools) -> None:
    """Set all of the chosen drivers' floors and caps to 0, whatever the other rules say."""
    drivers[FLOOR:SEGMENT, chosen] = 0.0


def fix_first_discount(drivers: Floats, chosen: Bools, discounts: Floats) -> None:
    """Set the chosen drivers' first floor and cap to their discount, which leaves no choice."""
    drivers[FIRST_FLOOR, chosen] = drivers[FIRST_CAP, chosen] = discounts[chosen]


def hold_at_floor(drivers: Floats, chosen: Bools) -> None:
    """Lower the chosen drivers' caps to their floors, for the whole plan."""
    for cap, floor in ((CAP, FLOOR), (FIRST_CAP, FIRST_FLOOR)):
        drivers[cap, chosen] = drivers[floor, chosen]


def violations(
    drivers: Floats, plan: Floats, terms: Terms, rates: Floats | None, tolerance: float
) -> dict[str, Bools]:
    """Return, under each rule in words, a (periods, drivers) mask of the discounts that break it.

    `rates` are the drivers' filed rates, if the plan must follow a rate table or a card.
    """
    floors, caps = problem.floors(drivers, terms.horizon), problem.caps(drivers, terms.horizon)
    broken = {
        "is below the driver's floor.": plan < floors - tolerance,
        "is above the driver's cap.": plan > caps + tolerance,
        # A driver who can have no offer has a cap of 0, which need not be a tier.
        "is not one of the tiers.": (np.abs(terms.round_down(plan) - plan) > tolerance)
        & (caps != 0),
    }
    if terms.curved:
        listed = problem.menu_below(plan, floors, caps, terms)
        broken["is not a whole percentage point."] = (
            np.abs(listed - plan.clip(floors, caps)) > tolerance
        )
    if terms.standing:
        steady = problem.within_limits(drivers, plan[-1], terms.horizon)
        broken["is not the driver's standing discount."] = np.abs(steady - plan) > tolerance
    if rates is not None:
        broken["is not the rate that was filed for the driver."] = (
            np.abs(rates.clip(floors, caps) - plan) > tolerance
        )
    return broken
