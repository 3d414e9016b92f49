"""What every method is given and gives back, and the two steps with which they all end."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ubi_ray.dynamics import Array
from ubi_ray.parts import Parts, add_up
from ubi_ray.pricing.book import Book, Outline, Totals
from ubi_ray.pricing.problem import Terms
from ubi_ray.pricing.proof import Bracket, Proof

# Spend this far over a budget, as a share of it, is rounding and not overspending.
ROUNDING = 1e-11


@dataclass(frozen=True)
class Task:
    terms: Terms
    budgets: Array  # limits by periods
    gap: float = 1e-4
    seed: int = 0
    start: Array | None = None  # shadow prices to begin from

    @property
    def aim(self) -> Array:
        """A hair under the budgets, so that spend is within them however it is added up."""
        return self.budgets * (1.0 if len(self.terms.tiers) else 1 - 1e-12)


class Round(NamedTuple):
    shadow_prices: Array  # the best so far
    dual_value: float  # there, as the planner estimates it
    outlook: float  # the cost that the search still thinks it may end at


@dataclass(frozen=True)
class Solution:
    cost: float
    spend: Array
    lower_bound: float
    shadow_prices: Array
    history: list[Round]
    proofs: Parts[Proof]

    @property
    def gap(self) -> float:
        return (self.cost - self.lower_bound) / self.cost if self.cost > 0 else 0.0


def keep_within(books: Parts[Book], task: Task, outline: Outline, totals: Totals) -> Totals:
    """Cut the plan back wherever it overspends."""
    over = totals.spend > np.maximum(task.budgets, outline.floor_spend) * (1 + ROUNDING)
    if not over.any():
        return totals
    keep = np.ones_like(task.budgets)
    room = np.maximum(task.aim - outline.floor_spend, 0.0)
    keep[over] = room[over] / (totals.spend - outline.floor_spend)[over]
    return add_up(books.tell(Book.cut_back, keep))


def prove(
    books: Parts[Book],
    task: Task,
    totals: Totals,
    shadow_prices: Array,
    anchors: int,
    history: list[Round],
) -> Solution:
    """Bound the optimum at these shadow prices, as tightly as the gap needs."""
    proofs = books.derive(Proof, shadow_prices, anchors)
    charged = float((shadow_prices * task.budgets).sum())
    bracket: Bracket = add_up(proofs.ask(Proof.bracket))
    # No finer grid can close the distance between the plan and the dual value itself.
    fixed = max(totals.cost - (bracket.upper - charged), 0.0)
    spare = 0.99 * task.gap * totals.cost - fixed
    allowed = spare if spare > 0.05 * fixed else 0.2 * fixed
    if (width := bracket.upper - bracket.lower) > allowed:
        bracket = add_up(proofs.tell(Proof.tighten, allowed / width))
    # No cost is negative, and rounding must not lift the bound above the plan.
    lower_bound = min(max(bracket.lower - charged, 0.0), totals.cost)
    return Solution(
        float(totals.cost), totals.spend, float(lower_bound), shadow_prices, history, proofs
    )
