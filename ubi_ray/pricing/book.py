"""One shard's drivers, and what the coordinator may ask about them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ubi_ray.dynamics import Array
from ubi_ray.lanes import WIDTH
from ubi_ray.pricing import problem
from ubi_ray.pricing.bound import corner_bounds
from ubi_ray.pricing.planner import best_plans, break_even_prices
from ubi_ray.pricing.problem import CAP, FLOOR, PREMIUM, SEGMENT, Terms

CHUNK = 1024 * WIDTH  # drivers handled at once, where a step visits all of them

# A driver's appeal is the most that one unit of reward saves in claims. These bin its logarithm.
APPEAL_BINS, APPEAL_STEP = 400, 0.05


class Outline(NamedTuple):
    """Sums that hold at any prices."""

    floor_cost: float
    floor_spend: Array
    demand: Array  # what full discounts would add to a period's spend, by segment and appeal


class Totals(NamedTuple):
    cost: float
    spend: Array


def padded(drivers: Array, columns: Array | slice = slice(None)) -> Array:
    """A copy of some drivers, filled up to whole blocks with drivers who cost nothing."""
    chosen = drivers[:, columns] if isinstance(columns, slice) else drivers.take(columns, axis=1)
    count = chosen.shape[1]
    block = np.empty((problem.ROWS, count + -count % WIDTH))
    block[:, :count], block[:, count:], block[PREMIUM, count:] = chosen, 0.0, 1.0
    return block


def members(blocks: Array) -> Array:
    """The drivers in some blocks."""
    return (blocks[:, None] * WIDTH + np.arange(WIDTH)).ravel()


class Book:
    """A shard's drivers and their current plan.

    Most drivers are provably best left at their floor at any shadow prices. `screen` sets them
    aside, and the solver then works on the rest: the open drivers, most appealing first. That
    order puts drivers who act alike in the same block, so whole blocks can be skipped.
    """

    def __init__(
        self, drivers: Array, terms: Terms, limits: int = 1, shard: int = 0, all_open: bool = False
    ) -> None:
        """`all_open` is for methods whose plans may lift any driver off their floor."""
        self._all_open = all_open
        self.drivers, self.terms, self.limits, self.shard = drivers, terms, limits, shard
        self.outline: Outline | None = None

    def screen(self) -> Outline:
        """Find the open drivers. The result does not depend on the budget, so it is kept."""
        if self.outline is not None:
            return self.outline
        weights, tiers = self.terms
        count, free = self.drivers.shape[1], np.zeros((1, len(weights)))
        floor_cost, floor_spend = 0.0, np.zeros((self.limits, len(weights)))
        self.proof_slack = 0.0  # how far the screened drivers' bounds fall short, by rounding
        is_open, appeal = np.empty(count, bool), np.empty(count)
        for start in range(0, count, CHUNK):
            rows = slice(start, min(start + CHUNK, count))
            size, chunk = rows.stop - start, padded(self.drivers, rows)
            floors = problem.floors(chunk, len(weights))
            prices, costs = break_even_prices(chunk, floors, weights)
            short = (costs - corner_bounds(chunk, weights, tiers, free))[:size]
            is_open[rows] = (short > 1e-12 * costs[:size]) | self._all_open
            appeal[rows] = 1 + (prices / weights[:, None]).max(axis=0)[:size]
            self.proof_slack += np.maximum(short, 0) @ ~is_open[rows]
            floor_cost += costs.sum()
            floor_spend += problem.spend(chunk, floors, self.limits)
        places = np.flatnonzero(is_open)
        self._open_up(places, appeal[places])
        self.outline = Outline(floor_cost, floor_spend, self._demand())
        return self.outline

    def _open_up(self, places: Array, appeal: Array) -> None:
        # Sorting 16-bit keys is a radix sort, and steps of 0.1% are fine enough.
        keys = (np.log(np.maximum(appeal, 1.0)) * 1000).clip(max=2**15 - 1).astype(np.int16)
        order = np.argsort(-keys, kind="stable")
        self.places = places[order]  # of the open drivers, among all
        self.open = padded(self.drivers, self.places)
        self.appeal = np.ones(self.open.shape[1])
        self.appeal[: len(order)] = np.exp(keys[order] / 1000)
        self.floors = problem.floors(self.open, self.terms.horizon)
        prices, self.floor_costs = break_even_prices(self.open, self.floors, self.terms.weights)
        self.break_even = prices.reshape(len(prices), len(self.appeal) // WIDTH, WIDTH).max(axis=2)
        self.plan, self.costs = self.floors.copy(), self.floor_costs.copy()
        self.groups = np.zeros(len(self.appeal), np.intp)

    def _demand(self) -> Array:
        bins = (np.log(self.appeal) / APPEAL_STEP).astype(np.intp).clip(max=APPEAL_BINS - 1)
        bins += APPEAL_BINS * self.open[SEGMENT].astype(np.intp)
        extra = self.open[PREMIUM] * (self.open[CAP] - self.open[FLOOR])
        return np.bincount(bins, extra, self.limits * APPEAL_BINS).reshape(self.limits, -1)

    def live_blocks(self, shadow_prices: Array) -> Array:
        """The blocks in which someone gains from leaving their floor."""
        return np.flatnonzero((self.break_even > shadow_prices[0][:, None]).any(axis=0))

    def best(self, shadow_prices: Array, anchors: int, blocks: Array) -> tuple[Array, Array]:
        """The best plans in some blocks, and their costs."""
        prices = problem.segment_prices(shadow_prices)
        return best_plans(self.open, np.ascontiguousarray(blocks), *self.terms, prices, anchors)

    def charges(self, shadow_prices: Array, columns: Array | slice, plans: Array) -> Array:
        """What the shadow prices add to the cost of some open drivers' plans."""
        prices = problem.segment_prices(shadow_prices)
        if self.limits == 1:
            return (prices[0] @ plans) * self.open[PREMIUM, columns]
        faced = prices[self.open[SEGMENT, columns].astype(np.intp)].T
        return (faced * plans).sum(axis=0) * self.open[PREMIUM, columns]

    def totals(self) -> Totals:
        """The cost and spend of the current plan."""
        floor_cost, floor_spend, _ = self.screen()
        moved = np.flatnonzero((self.plan != self.floors).any(axis=0))
        extra = self.plan[:, moved] - self.floors[:, moved]
        return Totals(
            floor_cost + (self.costs[moved] - self.floor_costs[moved]).sum(),
            floor_spend + problem.spend(self.open.take(moved, axis=1), extra, self.limits),
        )

    def adopt(self, columns: Array | slice, plans: Array) -> None:
        """Give some open drivers new plans."""
        self.plan[:, columns] = plans
        self.costs[columns] = problem.costs(self.open[:, columns], plans, self.terms)

    def cut_back(self, keep: Array) -> Totals:
        """Keep a share of the spend above the floors, by limit and period, least appealing out."""
        for limit, period in zip(*np.nonzero(keep < 1), strict=True):
            bound = (self.open[SEGMENT] == limit) | (limit == 0)
            floors = self.floors[period, bound]
            premium = self.open[PREMIUM, bound]
            extra = (self.plan[period, bound] - floors) * premium
            left = keep[limit, period] * extra.sum() - (extra.cumsum() - extra)
            reduced = self.terms.round_down(floors + np.maximum(left, 0) / premium)
            self.plan[period, bound] = np.minimum(self.plan[period, bound], reduced)
        self.adopt(slice(None), self.plan)
        return self.totals()

    def chunks(self, size: int = 16 * CHUNK) -> Iterator[tuple[slice, Array, Array]]:
        """All drivers in their first order, some at a time: their rows, values and plans."""
        self.screen()
        order = np.argsort(self.places)
        places = self.places[order]
        for start in range(0, self.drivers.shape[1], size):
            rows = slice(start, start + size)
            plan = problem.floors(self.drivers[:, rows], self.terms.horizon)
            inside = slice(*np.searchsorted(places, [rows.start, rows.stop]))
            plan[:, places[inside] - start] = self.plan[:, order[inside]]
            yield rows, self.drivers[:, rows], plan
