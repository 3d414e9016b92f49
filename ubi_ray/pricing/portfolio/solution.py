"""What every method is given and gives back, and the two steps with which they all end."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded, add_up
from ubi_ray.errors import RunError
from ubi_ray.pricing.portfolio.book import Aggregates, Book, Totals
from ubi_ray.pricing.portfolio.proof import Bracket, Proof
from ubi_ray.pricing.problem import Terms

# Spend this far over a budget, as a share of it, is rounding and not overspending.
ROUNDING = 1e-11


@dataclass(frozen=True)
class Task:
    terms: Terms
    budgets: Floats  # limits by periods
    gap: float = 1e-4
    seed: int = 0
    start: Floats | None = None  # shadow prices to begin from

    @property
    def aim(self) -> Floats:
        """A hair under the budgets, so that spend is within them however it is added up."""
        return self.budgets * (1.0 if len(self.terms.menu) else 1 - 1e-12)


class Round(NamedTuple):
    shadow_prices: Floats  # the best so far
    dual_value: float  # there, as the planner estimates it
    outlook: float  # the cost that the search still thinks it may end at


@dataclass(frozen=True)
class Solution:
    cost: float
    spend: Floats
    lower_bound: float
    shadow_prices: Floats
    history: list[Round]
    proofs: Sharded[Proof]

    @property
    def gap(self) -> float:
        return relative_gap(self.cost, self.lower_bound)


def relative_gap(cost: float, bound: float) -> float:
    """The gap as a share of the cost's size. Premium kept can make a cost negative, or nothing."""
    return (cost - bound) / (abs(cost) or abs(bound) or 1.0)


def dual_bound(driver_bounds: float, shadow_prices: Floats, budgets: Floats, terms: Terms) -> float:
    """The bound on all plans within budget, from the sum of the drivers' bounds at these prices."""
    bound = driver_bounds - float((shadow_prices * budgets).sum())
    return bound if terms.curved else max(bound, 0.0)  # on a straight line no cost is negative


def checked_bound(bound: float, cost: float) -> float:
    """A bound to report beside a feasible plan's cost, which only rounding may lift it above."""
    if not bound <= cost + 1e-9 * max(abs(cost), 1.0):
        raise RunError(
            f"The proof is broken: its bound, {bound:.12g}, is above the plan's cost, {cost:.12g}. "
            "This is a fault in ubi-ray, not in the input."
        )
    return min(bound, cost)


def keep_within(books: Sharded[Book], task: Task, aggregates: Aggregates, totals: Totals) -> Totals:
    """Cut the plan back wherever it overspends."""
    most = np.maximum(task.budgets, aggregates.floor_spend) * (1 + ROUNDING)
    room = np.maximum(task.aim - aggregates.floor_spend, 0.0)
    # One cut is enough, unless discounts drive people away: then it adds to later periods' spend.
    for _ in range(2 * task.terms.horizon):
        if not (over := totals.spend > most).any():
            return totals
        keep = np.ones_like(task.budgets)
        keep[over] = room[over] / (totals.spend - aggregates.floor_spend)[over]
        totals = add_up(books.update(Book.cut_back, keep))
    return add_up(books.update(Book.cut_back, np.zeros_like(task.budgets)))


def prove(
    books: Sharded[Book],
    task: Task,
    totals: Totals,
    shadow_prices: Floats,
    anchors: int,
    history: list[Round],
) -> Solution:
    """Bound the optimum at these shadow prices, as tightly as the gap needs."""
    proofs = books.map_and_keep(Proof, shadow_prices, anchors)
    charged = float((shadow_prices * task.budgets).sum())
    bracket: Bracket = add_up(proofs.map(Proof.bracket))
    # No finer grid can close the distance between the plan and the dual value itself.
    fixed = max(totals.cost - (bracket.upper - charged), 0.0)
    spare = 0.99 * task.gap * abs(totals.cost) - fixed
    allowed = spare if spare > 0.05 * fixed else 0.2 * fixed
    if (width := bracket.upper - bracket.lower) > allowed:
        bracket = add_up(proofs.update(Proof.tighten, allowed / width))
    bound = dual_bound(bracket.lower, shadow_prices, task.budgets, task.terms)
    lower_bound = checked_bound(bound, totals.cost)
    return Solution(
        float(totals.cost), totals.spend, float(lower_bound), shadow_prices, history, proofs
    )
