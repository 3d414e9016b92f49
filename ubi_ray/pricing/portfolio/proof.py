"""A shard's part of the proof: a lower bound on its drivers' costs at given shadow prices.

For any shadow prices that are not negative, the sum of all drivers' bounds, less the prices times
the budgets, is below the cost of every plan that keeps the budgets. Each driver starts on a grid
of one cell, and only those whose bound is furthest from their own best plan get a finer one.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.compute.lanes import WIDTH
from ubi_ray.pricing import problem
from ubi_ray.pricing.driver import kernels
from ubi_ray.pricing.portfolio.book import CHUNK, Book, members, padded, rounding_error
from ubi_ray.pricing.problem import Terms

MOST_CELLS = 64


class Bracket(NamedTuple):
    """Around the sum of the drivers' least charged costs."""

    lower: float
    upper: float


def driver_bounds(drivers: Floats, terms: Terms, shadow_prices: Floats, cells: Ints) -> Floats:
    """Each driver's bound, on a grid with the given number of cells a side."""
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
    def __init__(self, book: Book, shadow_prices: Floats, anchors: int) -> None:
        self._book, self._shadow_prices = book, shadow_prices
        everyone, live = slice(None), book.live_blocks(shadow_prices)
        self._upper = book.floor_costs + book.charges(shadow_prices, everyone, book.floors)
        aggregates = book.screen()
        at_floors = aggregates.floor_cost + (shadow_prices * aggregates.floor_spend).sum()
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

    def bracket(self) -> Bracket:
        return Bracket(self._screened + self._lower.sum(), self._screened + self._upper.sum())

    def tighten(self, share: float) -> Bracket:
        """Refine until the bracket is `share` of its width, or will not narrow any more."""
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
            # Where a fine grid gains little, the width is the plan's fault and not the bound's.
            stalled = (cells[columns] >= 16) & (gained < 0.2 * width[batch])
            closed = width[batch] - gained <= self._rounding[columns]
            done = stalled | closed | (cells[columns] >= MOST_CELLS)
            self._worth_refining = np.delete(candidates, batch[done])
        return self.bracket()

    def cells(self) -> Ints:
        """The grid behind each driver's bound, in the drivers' first order."""
        cells = np.ones(self._book.drivers.shape[1], np.uint8)
        cells[self._book.places] = self._cells[: len(self._book.places)]
        return cells
