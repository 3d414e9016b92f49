"""One shard's part of the Lagrangian dual bound, with adaptive grid refinement.

By weak duality, for any shadow prices that are not negative, the sum of all drivers' lower bounds,
less the prices times the budgets, is at most the cost of any plan within budget. Each driver starts
on a grid of one cell, and only those whose bound is furthest from their own best plan get a finer
one.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.compute.lanes import WIDTH
from ubi_ray.pricing import problem
from ubi_ray.pricing.driver import kernels
from ubi_ray.pricing.driver.padding import best_at, members, padded
from ubi_ray.pricing.portfolio.book import CHUNK, Book, rounding_error
from ubi_ray.pricing.portfolio.rounds import anchor_counts
from ubi_ray.pricing.problem import Terms

MOST_CELLS = 64  # cells a side in the finest grid


class Bracket(NamedTuple):
    """Lower and upper bounds on the sum of the drivers' least Lagrangian costs."""

    lower: float
    upper: float


def driver_bounds(drivers: Floats, terms: Terms, shadow_prices: Floats, cells: Ints) -> Floats:
    """Return a lower bound on each driver's least Lagrangian cost.

    `cells` gives the number of cells a side in each driver's grid. `drivers` needs no padding.
    """
    problem.check_terms(drivers, terms)
    prices, bounds = problem.segment_prices(shadow_prices), np.empty(len(cells))
    for size in np.flatnonzero(np.bincount(cells)):
        alike = np.flatnonzero(cells == size)
        for start in range(0, len(alike), CHUNK):
            columns = alike[start : start + CHUNK]
            found = kernels.bounds(padded(drivers, columns), terms, prices, int(size))
            bounds[columns] = found[: len(columns)]
    return bounds


class Proof:
    """Bounds on each open driver's least Lagrangian cost, at fixed shadow prices.

    The upper bound is the cost of the planner's plan, and the lower comes from a grid.
    """

    def __init__(self, book: Book, shadow_prices: Floats, anchors: int) -> None:
        self._book, self._shadow_prices = book, shadow_prices
        everyone, live = slice(None), book.live_blocks(shadow_prices)
        self._upper = book.floor_costs + book.charges(shadow_prices, everyone, book.floors)
        aggregates = book.screen()
        at_floors = aggregates.floor_cost + (shadow_prices * aggregates.floor_spend).sum()
        # The screened drivers stay at their floors, so their part of both bounds is one constant.
        self._screened = at_floors - self._upper.sum() - book.proof_slack
        plans, costs = book.best(shadow_prices, anchors, live)
        self._upper[members(live)] = costs + book.charges(shadow_prices, members(live), plans)
        self._lower = kernels.bounds(
            book.open, book.terms, problem.segment_prices(shadow_prices), 1
        )
        self._cells = np.ones(len(self._lower), np.uint8)
        self._tried = self._cells.copy()
        self._rounding = rounding_error(book.open, self._upper, book.terms)
        self._worth_refining = np.flatnonzero(self._upper - self._lower > self._rounding)
        if aggregates.habituating:
            self._plan_again(min(4 * anchors, anchor_counts(book.terms)[-1]))

    def _plan_again(self, anchors: int) -> None:
        """Lower the upper bounds that are not yet proven, by planning with more `anchors`.

        No grid can close a width that is the plan's fault, and fine grids on a trellis are slow.
        """
        book, columns = self._book, self._worth_refining
        drivers = book.open.take(columns, axis=1)
        plans = best_at(drivers, book.terms, self._shadow_prices, anchors)
        costs = problem.costs(drivers, plans, book.terms)
        costs += book.charges(self._shadow_prices, columns, plans)
        self._upper[columns] = np.minimum(self._upper[columns], costs)
        self._worth_refining = np.flatnonzero(self._upper - self._lower > self._rounding)

    def bracket(self) -> Bracket:
        """Return the current bounds, summed over all the shard's drivers."""
        return Bracket(self._screened + self._lower.sum(), self._screened + self._upper.sum())

    def tighten(self, share: float) -> Bracket:
        """Return the bracket, refined until it is `share` of its width or stops narrowing."""
        upper, lower, cells = self._upper, self._lower, self._tried
        excess = (1 - share) * (upper - lower).sum()
        while excess > 0 and len(candidates := self._worth_refining):
            width = upper[candidates] - lower[candidates]
            # Halving the spacing removes three quarters of the width, for six times the work.
            order = np.argsort(-width / cells[candidates].astype(float) ** 2.6)
            gains = 0.75 * np.cumsum(width[order])
            count = np.searchsorted(gains, min(1.05 * excess, 0.6 * gains[-1])) + 1
            batch = np.sort(order[: max(count, WIDTH)])
            columns = candidates[batch]
            cells[columns] *= 2
            drivers = self._book.open.take(columns, axis=1)
            finer = driver_bounds(drivers, self._book.terms, self._shadow_prices, cells[columns])
            gained = np.maximum(finer - lower[columns], 0.0)
            better = columns[gained > 0]
            lower[better], self._cells[better] = finer[gained > 0], cells[better]
            excess -= gained.sum()
            # Where a fine grid gains little, the width is put down to the plan, not the bound.
            stalled = (cells[columns] >= 16) & (gained < 0.2 * width[batch])
            closed = width[batch] - gained <= self._rounding[columns]
            done = stalled | closed | (cells[columns] >= MOST_CELLS)
            self._worth_refining = np.delete(candidates, batch[done])
        return self.bracket()

    def cells(self) -> Ints:
        """Return the cells a side of the grid behind each bound, in the order of `Book.drivers`."""
        cells = np.ones(self._book.drivers.shape[1], np.uint8)
        cells[self._book.places] = self._cells[: len(self._book.places)]
        return cells
