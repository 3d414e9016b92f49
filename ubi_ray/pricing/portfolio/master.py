"""The master problem of the cutting-plane method: a linear program over the rounds' plans.

It is in Dantzig-Wolfe form. Each round gives, for each group of drivers, a column: what their plans
add to the floors' spend and cost. The program takes the cheapest convex combination for each group
within the budgets, and the budget rows' duals are the next shadow prices to try. To keep the prices
inside a box (the trust region), the program may buy budget at the box's upper prices and sell it at
the lower ones.
"""

from typing import NamedTuple

import highspy
import numpy as np

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.errors import RunError
from ubi_ray.pricing.portfolio.rounds import Share
from ubi_ray.pricing.problem import segment_prices


class Proposal(NamedTuple):
    """The shadow prices that maximise the cutting-plane model within a box."""

    shadow_prices: Floats
    value: float  # the model's dual value at those prices, less the floors' cost
    traded: float  # the worth of the budget bought or sold: zero if the box did not bind


class Master:
    """The restricted master problem, kept in HiGHS so that each solve starts from the last basis.

    It has a row for each budget, then a convexity row for each group, whose slack is the weight
    left at the floors. The first columns buy and sell budget, and the rest are the groups' plans.
    """

    def __init__(self, room: Floats, groups: int, unit: float) -> None:
        """Start with no plans, and with `groups` groups in each segment.

        `room` is the budget less the floors' spend, with shape (limits, periods). Inside the
        program, money is divided by `unit`, to keep it well scaled.
        """
        self._shape, self._groups, self._unit = room.shape, groups, unit
        self._columns: list[tuple[int, Floats]] = []
        self._room = room
        self._sums: list[Floats] = []
        self._lp = lp = highspy.Highs()
        lp.setOptionValue("output_flag", False)
        lp.setOptionValue("presolve", "off")
        lp.setOptionValue("simplex_strategy", 4)  # primal, since new columns keep a basis feasible
        upper = np.concatenate([room.ravel() / unit, np.ones(len(room) * groups)], dtype=float)
        none = np.zeros(0, np.int32)
        lp.addRows(len(upper), np.full(len(upper), -np.inf), upper, 0, none, none, np.zeros(0))
        self._trades = np.arange(2 * room.size, dtype=np.int32)
        signs = np.repeat([-1.0, 1.0], room.size)
        self._add(np.zeros(len(signs)), (self._trades % room.size)[:, None], signs[:, None])

    def _add(self, costs: Floats, rows: Ints, values: Floats) -> None:
        """Add a non-negative column for each cost, with its entries `values[k]` in `rows[k]`."""
        used = np.abs(values) > 1e-9
        starts = np.cumsum(used.sum(axis=1)) - used.sum(axis=1)
        count, zeros = len(costs), np.zeros(len(costs))
        entries = starts.astype(np.int32), rows[used].astype(np.int32), values[used].astype(float)
        self._lp.addCols(count, costs.astype(float), zeros, zeros + np.inf, used.sum(), *entries)

    def record(self, shadow_prices: Floats, sums: Floats) -> None:
        """Add a column for each group that saves, from the `sums` of `rounds.respond`."""
        limits, horizon = self._shape
        self._sums.append(sums)
        groups = np.flatnonzero(sums[:, -1] < 0)
        paid, segment = sums[groups, :-1] / self._unit, groups[:, None] // self._groups
        periods = np.tile(np.arange(horizon), (len(groups), 1))
        rows = np.hstack([periods, periods + horizon * segment, limits * horizon + groups[:, None]])
        values = np.hstack([paid, paid * (segment > 0), np.ones((len(groups), 1))])
        self._add(sums[groups, -1] / self._unit, rows, values)
        self._columns += [(int(group), shadow_prices) for group in groups]

    def value_at(self, shadow_prices: Floats) -> float:
        """Return the model's dual value at these prices, less the floors' cost.

        Each group takes its floors or its best plans from any round so far.
        """
        faced = np.repeat(segment_prices(shadow_prices), self._groups, axis=0)
        sums = np.array(self._sums)
        charged = sums[:, :, -1] + (sums[:, :, :-1] * faced).sum(axis=2)
        return float(charged.min(axis=0, initial=0.0).sum() - (shadow_prices * self._room).sum())

    def propose(self, lower: Floats, upper: Floats) -> Proposal:
        """Return the shadow prices between `lower` and `upper` that maximise the model."""
        terms = np.concatenate([upper.ravel(), -lower.ravel()], dtype=float)
        self._lp.changeColsCost(len(terms), self._trades, terms)
        solution = self._solve()
        prices = -np.array(solution.row_dual[: lower.size]).reshape(self._shape)
        traded = float(np.abs(terms) @ solution.col_value[: len(terms)])
        value = self._lp.getObjectiveValue()
        return Proposal(prices.clip(lower, upper), value * self._unit, traded * self._unit)

    def mix(self) -> tuple[list[Share], float]:
        """Return the cheapest mix of plans within budget, and what it adds to the floors' cost.

        Buying and selling budget is switched off for this solve.
        """
        count, nothing = len(self._trades), np.zeros(len(self._trades))
        self._lp.changeColsBounds(count, self._trades, nothing, nothing)
        weights = np.array(self._solve().col_value[count:])
        cost = self._lp.getObjectiveValue() * self._unit
        self._lp.changeColsBounds(count, self._trades, nothing, nothing + np.inf)
        used = ((self._columns[k], float(weights[k])) for k in np.flatnonzero(weights > 1e-9))
        return [Share(group, weight, prices) for (group, prices), weight in used], cost

    def _solve(self) -> highspy.HighsSolution:
        """Return the optimal solution, or raise RunError if a retry from scratch fails too."""
        for _ in range(2):
            self._lp.run()
            if self._lp.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                return self._lp.getSolution()
            # The trouble may be the old basis, or scale factors from the first columns.
            self._lp.passModel(self._lp.getLp())
        raise RunError("HiGHS could not solve the program that sets the shadow prices.")
