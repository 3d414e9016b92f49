"""One shard's drivers and their plan, with the screening that fixes most at their floors.

A driver's *efficiency* is, as in a knapsack, their saving for each unit of reward: that of the
first step above their floor, in the period where it is highest. Above 1, a discount pays.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.compute.lanes import WIDTH
from ubi_ray.model.dynamics import response_left
from ubi_ray.pricing import problem
from ubi_ray.pricing.driver import kernels
from ubi_ray.pricing.driver.padding import padded
from ubi_ray.pricing.problem import (
    CAP,
    EARNED_BASE,
    FLOOR,
    HABITUATION,
    LAPSE,
    LAPSE_RESPONSE,
    PREMIUM,
    SATURATION,
    SEGMENT,
    TOLERANCE,
    Terms,
)

CHUNK = 1024 * WIDTH  # drivers handled at once, where a step visits all of them

# The number and width of the bins in a histogram of log efficiency, which starts at 0.
EFFICIENCY_BINS, EFFICIENCY_STEP = 400, 0.05


class Aggregates(NamedTuple):
    """Sums over drivers that do not depend on the shadow prices.

    *Demand* is the money that it takes, in one period, to raise open drivers from floor to cap.
    """

    floor_cost: float  # the cost with every driver at their floor
    floor_spend: Floats  # the spend of that plan, with shape (limits, periods)
    demand: Floats  # with shape (segments, EFFICIENCY_BINS), before any lapses
    demand_by_period: Floats  # the total demand of the drivers still in force in each period
    habituating: int  # the open drivers who habituate
    earning: int  # the open drivers who must earn their discounts


class Totals(NamedTuple):
    """A plan's cost at present value, and its expected spend with shape (limits, periods)."""

    cost: float
    spend: Floats


def rounding_error(drivers: Floats, costs: Floats, terms: Terms) -> Floats:
    """Return, for each driver, the difference in cost that is put down to floating-point error."""
    if not terms.curved:
        return 1e-12 * costs
    # Premium kept can cancel the other terms, so the cost alone understates their size.
    return 1e-12 * (np.abs(costs) + terms.weights.sum() * drivers[PREMIUM])


class Book:
    """One shard's drivers and their current plan.

    Most drivers are provably best left at their floor at any shadow prices. `screen` sets them
    aside, and the solver then works on the rest: the *open* drivers, most efficient first. That
    order puts drivers who act alike in the same block, so whole blocks can be skipped.

    `screen` creates these attributes, whose last axis is over the open drivers, with padding:

        open            their drivers matrix
        places          their columns in `drivers` (not padded)
        efficiency      their efficiencies, raised to 1 if below it
        plan, costs     their current plan, and its costs without shadow prices
        floors          the plan at their floors, which has `floor_costs` and `floor_shares`
        groups          their groups in the master problem (see `rounds.assign_groups`)
        break_even      by period and block, the highest price at which a driver leaves their floor
    """

    def __init__(
        self, drivers: Floats, terms: Terms, limits: int = 1, shard: int = 0, all_open: bool = False
    ) -> None:
        """Hold the drivers of shard number `shard`, under `limits` budgets in each period.

        `all_open` keeps every driver open, for methods that may lift any of them off their floor.
        """
        problem.check_terms(drivers, terms)
        self._all_open = all_open
        self.drivers, self.terms, self.limits, self.shard = drivers, terms, limits, shard
        self.aggregates: Aggregates | None = None
        self.undecided: dict[int, Any] = {}  # by group, between the two steps of `rounding`

    def screen(self) -> Aggregates:
        """Find the open drivers, and return the shard's aggregates.

        A driver is set aside if their lower bound at zero shadow prices equals their cost at the
        floor. That does not depend on the budget, so later calls return the same result.
        """
        if self.aggregates is not None:
            return self.aggregates
        terms, weights = self.terms, self.terms.weights
        count, free = self.drivers.shape[1], np.zeros((1, len(weights)))
        floor_cost, floor_spend = 0.0, np.zeros((self.limits, len(weights)))
        self.proof_slack = 0.0  # how far the screened drivers' bounds fall short, by rounding
        is_open, efficiency = np.empty(count, bool), np.empty(count)
        for start in range(0, count, CHUNK):
            rows = slice(start, min(start + CHUNK, count))
            size, chunk = rows.stop - start, padded(self.drivers, rows)
            floors = problem.floors(chunk, len(weights))
            prices, costs = kernels.step_prices(chunk, floors, terms)
            short = (costs - kernels.bounds(chunk, terms, free, 1, quick=True))[:size]
            is_open[rows] = (short > rounding_error(chunk, costs, terms)[:size]) | self._all_open
            # With a negative lapse response, a larger discount can free budget: a driver who leaves
            # is not paid their later floors.
            is_open[rows] |= ((chunk[LAPSE_RESPONSE] < 0) & (chunk[FLOOR] > 0))[:size]
            efficiency[rows] = 1 + (prices / weights[:, None]).max(axis=0)[:size]
            self.proof_slack += np.maximum(short, 0) @ ~is_open[rows]
            floor_cost += costs.sum()
            floor_spend += problem.spend(chunk, floors, self.limits)
        places = np.flatnonzero(is_open)
        self._open_up(places, efficiency[places])
        habituating = int(np.count_nonzero(self.open[HABITUATION]))
        earning = int(np.count_nonzero(self.open[EARNED_BASE] < 1))
        self.aggregates = Aggregates(floor_cost, floor_spend, *self._demand(), habituating, earning)
        return self.aggregates

    def _open_up(self, places: Ints, efficiency: Floats) -> None:
        """Create the open drivers' arrays, most efficient first, with all at their floor."""
        # Sorting 16-bit keys is a radix sort, and steps of 0.1% are fine enough.
        keys = (np.log(np.maximum(efficiency, 1.0)) * 1000).clip(max=2**15 - 1).astype(np.int16)
        order = np.argsort(-keys, kind="stable")
        self.places = places[order]  # of the open drivers, among all
        self.open = padded(self.drivers, self.places)
        self.efficiency = np.ones(self.open.shape[1])
        self.efficiency[: len(order)] = np.exp(keys[order] / 1000)
        self.floors = problem.floors(self.open, self.terms.horizon)
        prices, self.floor_costs = kernels.step_prices(self.open, self.floors, self.terms)
        self.break_even = prices.reshape(len(prices), len(self.efficiency) // WIDTH, WIDTH).max(
            axis=2
        )
        self.lapses, self.earns = bool(self.open[LAPSE].any()), problem.earns(self.open)
        self.floor_shares = self.shares(slice(None), self.floors)
        self.plan, self.costs = self.floors.copy(), self.floor_costs.copy()
        self.groups = np.zeros(len(self.efficiency), np.intp)

    def _demand(self) -> tuple[Floats, Floats]:
        """Return the `demand` and `demand_by_period` of `Aggregates`."""
        room, logs = self.open[CAP] - self.open[FLOOR], np.log(self.efficiency)
        extra, sums = self.open[PREMIUM] * room, np.zeros(self.limits * EFFICIENCY_BINS)
        first_bins = EFFICIENCY_BINS * self.open[SEGMENT].astype(np.intp)
        # Saturation makes each further slice of a discount less efficient than the last.
        slices = 8 if self.terms.curved else 1
        # Habituation does the same to each further period that is paid.
        periods = self.terms.horizon if problem.habituates(self.open) else 1
        wear = np.log1p(-self.open[HABITUATION].clip(max=1 - 1e-12)) if periods > 1 else 0.0
        # So does earning, since each further slice of a stake adds more to the reward.
        shares, dearer = self._earned_by_slice(slices)
        for paid, k in np.ndindex(periods, slices):
            faded = logs - self.open[SATURATION] * room * (k / slices) if k else logs
            faded, money = faded + paid * wear if paid else faded, extra
            if self.earns:
                faded, money = faded - dearer[k], extra * shares[k]
            bins = (faded / EFFICIENCY_STEP).astype(np.intp).clip(0, EFFICIENCY_BINS - 1)
            sums += np.bincount(first_bins + bins, money, len(sums)) / (periods * slices)
        extra = extra * shares.mean(axis=0)
        demand_by_period = np.full(self.terms.horizon, extra.sum())
        if self.lapses:
            demand_by_period = problem.retention(self.open).presence(self.floors[:-1]) @ extra
        return sums.reshape(self.limits, -1), demand_by_period

    def _earned_by_slice(self, slices: int) -> tuple[Floats, Floats]:
        """Return the reward that each equal slice from floor to cap adds, for a unit of discount.

        Also return the log of its ratio to that of the first percentage point above the floor. Both
        have a shape that broadcasts to (slices, open drivers).
        """
        if not self.earns:
            return np.ones((slices, 1)), np.zeros((slices, 1))
        floor, cap = self.open[FLOOR], self.open[CAP]

        def slopes(edges: Floats) -> Floats:
            added = np.diff(problem.earned_discounts(self.open, edges), axis=0)
            return added / np.diff(edges, axis=0).clip(TOLERANCE)

        shares = slopes(np.linspace(floor, cap, slices + 1))
        first = slopes(np.array([floor, floor + 0.01]))
        return shares, np.log(shares.clip(TOLERANCE) / first.clip(TOLERANCE))

    def live_blocks(self, shadow_prices: Floats) -> Ints:
        """Return the *live* blocks, in which some driver gains by rising above their floor.

        Only the total budget's prices are compared, since a segment's can only add to them.
        """
        return np.flatnonzero((self.break_even > shadow_prices[0][:, None]).any(axis=0))

    def best(self, shadow_prices: Floats, anchors: int, blocks: Ints) -> tuple[Floats, Floats]:
        """Return the best plans found in `blocks`, and their costs without shadow prices."""
        prices = problem.segment_prices(shadow_prices)
        return kernels.best(self.open, blocks, self.terms, prices, anchors)

    def shares(self, columns: Ints | slice, plans: Floats) -> Floats:
        """Return `problem.reward_shares` for the plans of the open drivers in `columns`."""
        if not (self.lapses or self.earns):
            return plans
        return problem.reward_shares(self.open, plans, columns)

    def charges(self, shadow_prices: Floats, columns: Ints | slice, plans: Floats) -> Floats:
        """Return what shadow prices add to the cost of each plan, for open drivers in `columns`."""
        prices = problem.segment_prices(shadow_prices)
        if self.limits > 1:
            return problem.charges(self.open, plans, prices, columns)
        # With one budget, all drivers face the same prices, and a matrix product is quicker.
        return (prices[0] @ self.shares(columns, plans)) * self.open[PREMIUM, columns]

    def totals(self) -> Totals:
        """Return the cost and spend of the current plan, over all the shard's drivers."""
        aggregates = self.screen()
        moved = np.flatnonzero((self.plan != self.floors).any(axis=0))
        extra = self.shares(moved, self.plan[:, moved]) - self.floor_shares[:, moved]
        return Totals(
            aggregates.floor_cost + (self.costs[moved] - self.floor_costs[moved]).sum(),
            aggregates.floor_spend
            + problem.by_limit(self.open.take(moved, axis=1), extra, self.limits),
        )

    def adopt(self, columns: Ints | slice, plans: Floats) -> None:
        """Give the open drivers in `columns` new plans, and update their costs."""
        self.plan[:, columns] = plans
        self.costs[columns] = problem.costs(self.open[:, columns], plans, self.terms)

    def cut_back(self, keep: Floats) -> Totals:
        """Cut discounts, from the least efficient driver up, and return the new totals.

        `keep` has shape (limits, periods), and is the share of the spend above the floors to keep.
        """
        before = self.plan.copy()
        for limit, period in zip(*np.nonzero(keep < 1), strict=True):
            covered = np.flatnonzero((self.open[SEGMENT] == limit) | (limit == 0))
            drivers = self.open.take(covered, axis=1) if limit else self.open
            so_far = self.plan[: period + 1, covered]
            present = problem.retention(drivers).presence(so_far[:-1])[-1]
            left = response_left(so_far, drivers[HABITUATION])[-1]
            premium, now = drivers[PREMIUM], so_far[-1]
            floor, least = self.floors[period, covered], self.floor_shares[period, covered]
            earned, at_floor = problem.earned_discounts(drivers, np.array([now, floor]), left)
            extra = np.maximum(present * earned - least, 0.0) * premium
            unspent = keep[limit, period] * extra.sum() - (extra.cumsum() - extra)
            share = least + np.maximum(unspent, 0) / premium
            allowance = np.divide(share, present, out=earned.copy(), where=present > 0)
            wanted = problem.affordable_discounts(drivers, allowance, floor, now, left)
            self.plan[period, covered] = problem.menu_below(wanted, floor, now, self.terms)
            # Earlier discounts make a driver likelier to be in force, so even their floor can cost
            # too much. Those earlier discounts then go too.
            too_costly = covered[allowance < at_floor - TOLERANCE]
            self.plan[:period, too_costly] = self.floors[:period, too_costly]
        if self.terms.standing:  # a cut in one period is a cut in all
            lowest = np.where(self.plan < before, self.plan, before[-1]).min(axis=0)
            rates = problem.menu_below(lowest, self.floors[-1], before[-1], self.terms)
            self.plan = problem.within_limits(self.open, rates, self.terms.horizon)
        self.adopt(slice(None), self.plan)
        return self.totals()

    def first_discounts(self) -> Floats:
        """Return every driver's discount in the first period, in the order of `drivers`."""
        return np.concatenate([np.zeros(0), *(plan[0] for _, _, plan in self.chunks())])

    def chunks(self, size: int = 8 * CHUNK) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield all drivers in their original order, `size` at a time, screened ones included.

        Each item is a slice of the columns of `drivers`, those columns, and their plan.
        """
        self.screen()
        order = np.argsort(self.places)
        places = self.places[order]
        for start in range(0, self.drivers.shape[1], size):
            rows = slice(start, start + size)
            plan = problem.floors(self.drivers[:, rows], self.terms.horizon)
            inside = slice(*np.searchsorted(places, [rows.start, rows.stop]))
            plan[:, places[inside] - start] = self.plan[:, order[inside]]
            yield rows, self.drivers[:, rows], plan
