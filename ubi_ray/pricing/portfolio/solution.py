"""The input and result of every solver, and their last steps: feasibility repair and dual bound."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded, add_up
from ubi_ray.errors import RunError
from ubi_ray.pricing.portfolio.book import Aggregates, Book, Totals
from ubi_ray.pricing.portfolio.proof import Bracket, Proof
from ubi_ray.pricing.problem import ROUNDING, Terms


@dataclass(frozen=True)
class Task:
    """The problem to solve, apart from the drivers, who stay in their shards."""

    terms: Terms
    budgets: Floats  # in money, with shape (limits, periods)
    gap: float = 1e-4  # the relative optimality gap to aim for
    seed: int = 0
    start: Floats | None = None  # shadow prices to begin from

    @property
    def aim(self) -> Floats:
        """Return the spend to aim for: just under the budgets, so that rounding cannot exceed them.

        On a menu it is the budgets themselves, which a plan may meet exactly.
        """
        return self.budgets * (1.0 if len(self.terms.menu) else 1 - 1e-12)


class Round(NamedTuple):
    """The state of the search for shadow prices after one round.

    In the bundle method, `model_value` is the master problem's optimum within the trust region. In
    the subgradient method, it is the cost of the round's plans.
    """

    shadow_prices: Floats  # the bundle method's best so far, or the subgradient method's latest
    dual_value: float  # at those prices; an estimate from the plans found, not a proven bound
    model_value: float  # an estimate of the cost at which the search will end


@dataclass(frozen=True)
class Solution:
    """A plan's cost and spend, and a lower bound on the optimum. The plan stays in the books."""

    cost: float
    spend: Floats
    lower_bound: float
    shadow_prices: Floats
    history: list[Round]
    proofs: Sharded[Proof]

    @property
    def gap(self) -> float:
        """Return the relative optimality gap."""
        return relative_gap(self.cost, self.lower_bound)


def relative_gap(cost: float, bound: float) -> float:
    """Return the cost less the bound, as a share of the cost's absolute value.

    Premium kept can make a cost negative or zero. At zero, the bound sets the scale.
    """
    return (cost - bound) / (abs(cost) or abs(bound) or 1.0)


def dual_bound(driver_bounds: float, shadow_prices: Floats, budgets: Floats, terms: Terms) -> float:
    """Return the Lagrangian lower bound on the cost of any plan within budget.

    `driver_bounds` is the sum of the drivers' lower bounds at these shadow prices.
    """
    bound = driver_bounds - float((shadow_prices * budgets).sum())
    return bound if terms.curved else max(bound, 0.0)  # only a curved cost can be negative


def checked_bound(bound: float, cost: float) -> float:
    """Return the bound, capped at a feasible plan's cost.

    Raise RunError if it exceeds that cost by more than rounding, which no valid bound can.
    """
    if not bound <= cost + 1e-9 * max(abs(cost), 1.0):
        raise RunError(
            f"The proof is broken: its bound, {bound:.12g}, is above the plan's cost, {cost:.12g}. "
            "This is a fault in ubi-ray, not in the input."
        )
    return min(bound, cost)


def repair_to_budget(
    books: Sharded[Book], task: Task, aggregates: Aggregates, totals: Totals
) -> Totals:
    """Cut the books' plan back wherever it overspends, and return its totals.

    `totals` are those of the current plan. If repeated cuts fail, everyone gets their floor.
    """
    most = np.maximum(task.budgets, aggregates.floor_spend) * (1 + ROUNDING)
    room = np.maximum(task.aim - aggregates.floor_spend, 0.0)
    # One cut is enough, unless a lapse response is negative: a cut then keeps more drivers, and
    # adds to later periods' spend.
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
    """Return the solution, with a dual bound at these shadow prices as tight as the gap needs.

    `totals` are those of the feasible plan in the books, and `anchors` sets the planner's effort.
    """
    proofs = books.map_and_keep(Proof, shadow_prices, anchors)
    charged = float((shadow_prices * task.budgets).sum())
    bracket: Bracket = add_up(proofs.map(Proof.bracket))
    # No finer grid can close the distance between the plan and the dual value itself.
    fixed = max(totals.cost - (bracket.upper - charged), 0.0)
    spare = 0.99 * task.gap * abs(totals.cost) - fixed
    # If that distance leaves little or none of the gap, refine to a fifth of the distance instead.
    allowed = spare if spare > 0.05 * fixed else 0.2 * fixed
    if (width := bracket.upper - bracket.lower) > allowed:
        bracket = add_up(proofs.update(Proof.tighten, allowed / width))
    bound = dual_bound(bracket.lower, shadow_prices, task.budgets, task.terms)
    lower_bound = checked_bound(bound, totals.cost)
    return Solution(
        float(totals.cost), totals.spend, float(lower_bound), shadow_prices, history, proofs
    )
