"""The multiple-choice knapsack: one entry from each segment's menu, within some budgets.

A few segments are searched by dynamic programming if only one budget can bind, and otherwise by
branch and bound. Among many, each is a small part of the spend, so the budgets' shadow prices
settle nearly all of them, and a greedy pass spends what is left.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, milp

from ubi_ray.compute.arrays import Floats, Ints

_FEW = 700  # the most entries, over all the menus, that count as few
_STATES = 1000  # a dynamic program keeps the best plan in each of so many ranges of spend
_ROUNDS = 3  # over the budgets, in which their prices may fall as well as rise
_PRICES, _PRECISION = (1e-9, 1e9), 1e-4  # the range of a shadow price, and its relative error
_GREEDY_MOVES = 30
_ROUNDING = 1e-12  # spend that is over a budget by this share of it still fits


class Knapsack(NamedTuple):
    """Menus and budgets. Entry 0 of each menu is the current rate.

    Attributes:
        change: The change in cost, with shape (segments, entries).
        spend: With shape (periods, segments, entries).
        budgets: With shape (limits, periods). Limit 0 is on all the segments.
        limit_of: Any other limit that each segment is under, or else 0.
    """

    change: Floats
    spend: Floats
    budgets: Floats
    limit_of: Ints

    def solve(self, quick: bool = False) -> Ints:
        """Return each segment's chosen entry. All keep entry 0 if nothing better is found.

        Any entries that fit the budgets are better than those that do not. With `quick`, shadow
        prices take the place of branch and bound.
        """
        stay = np.zeros(len(self.change), np.intp)
        if (may_stay := self.fits(stay)) and not self.change.min() < 0:
            return stay
        if self.change.size > _FEW or (chosen := self._among_few(quick)) is None:
            chosen = self._filled(self._at_shadow_prices().argmin(axis=1))
        if not self.fits(chosen):
            return stay
        is_cheaper = self.change[np.arange(len(stay)), chosen].sum() < 0
        return chosen if is_cheaper or not may_stay else stay

    def _left(self, chosen: Ints) -> Floats:
        """Return what these entries leave of each budget, as (limits, periods)."""
        paid = self.spend[:, np.arange(len(chosen)), chosen]
        spent = np.array([np.bincount(self.limit_of, each, len(self.budgets)) for each in paid]).T
        spent[0] = paid.sum(axis=1)
        return self.budgets - spent

    def fits(self, chosen: Ints) -> bool:
        """Return whether these entries keep every budget."""
        return bool((self._left(chosen) >= -_ROUNDING * self.budgets).all())

    def _among_few(self, quick: bool) -> Ints | None:
        """Return the best entries that a full search finds, or None if it is not made or fails."""
        limits, budgets = np.arange(len(self.budgets))[:, None], self.budgets.ravel()
        inside = (self.limit_of == limits) | (limits == 0)
        paying = (inside[:, None, :, None] * self.spend).reshape(len(budgets), *self.change.shape)
        binding = np.flatnonzero(paying.max(axis=2).sum(axis=1) > budgets * (1 + _ROUNDING))
        if not len(binding):
            return self.change.argmin(axis=1)
        if len(binding) == 1:
            return _by_dynamic_programming(self.change, paying[binding[0]], budgets[binding[0]])
        return None if quick else self._by_branch_and_bound(paying[binding], budgets[binding])

    def _by_branch_and_bound(self, paying: Floats, budgets: Floats) -> Ints | None:
        """Return the best entries that a short search finds, or None if it finds none that fit.

        `paying` is each entry's spend against each of the `budgets`.
        """
        change, (segments, entries) = self.change, self.change.shape
        scale = np.maximum(budgets, 1e-9 * self.spend.max() or 1.0)
        paying = paying.reshape(len(budgets), -1) / scale[:, None]
        one_each = LinearConstraint(sparse.kron(sparse.eye(segments), np.ones((1, entries))), 1, 1)
        costs, options = (
            change.ravel() / (np.abs(change).max() or 1.0),
            {"mip_rel_gap": 1e-4, "node_limit": 50},
        )
        for margin in (0.0, 1e-5):  # the solver's own tolerance could overspend
            rules = [one_each, LinearConstraint(paying, ub=budgets / scale - margin)]
            found = milp(costs, integrality=1, bounds=(0, 1), constraints=rules, options=options)
            if found.x is not None and self.fits(chosen := found.x.reshape(change.shape).argmax(1)):
                return chosen
        return None

    def _at_shadow_prices(self) -> Floats:
        """Return each entry's cost plus its spend, at prices at which the best entries fit.

        The prices come from coordinate ascent on the Lagrangian dual. In the last rounds they may
        only rise, so that mending one budget does not break another.
        """
        prices, priced = np.zeros(self.budgets.shape), self.change.copy()
        for turn in range(2 * _ROUNDS):
            before = prices.copy()
            for limit, period in np.ndindex(*prices.shape):
                own = (self.limit_of == limit) | (limit == 0)
                now, paid = float(prices[limit, period]), self.spend[period, own]
                others, budget = priced[own] - now * paid, float(self.budgets[limit, period])
                price = _least_price(others, paid, budget, now if turn >= _ROUNDS else 0.0)
                prices[limit, period], priced[own] = price, others + price * paid
            if np.allclose(prices, before, rtol=_PRECISION, atol=0):
                break
        return priced

    def _filled(self, chosen: Ints) -> Ints:
        """Return the entries after a run of moves, each the one that fits and saves the most."""
        segments = np.arange(len(chosen))
        for _ in range(_GREEDY_MOVES):
            left = self._left(chosen)
            room = np.minimum(left[0], left[self.limit_of]).T + self.spend[:, segments, chosen]
            gain = self.change[segments, chosen][:, None] - self.change
            gain[(self.spend > room[:, :, None]).any(axis=0)] = 0
            if gain.max() <= 0:
                break
            segment, entry = divmod(int(gain.argmax()), gain.shape[1])
            chosen[segment] = entry
        return chosen


def _by_dynamic_programming(change: Floats, spend: Floats, budget: float) -> Ints | None:
    """Return the cheapest entries within one budget, or None if none fit.

    It adds one segment at a time, and keeps each choice so far that no other beats on both spend
    and cost (Nemhauser and Ullmann). Spend is counted above each segment's least.
    """
    least = spend.min(axis=1)
    if (room := budget * (1 + _ROUNDING / 2) - least.sum()) < 0:
        return None
    spent, cost, chosen = np.zeros(1), np.zeros(1), np.zeros((1, 0), np.intp)
    for changes, extra in zip(change, spend - least[:, None], strict=True):
        spent, cost = np.add.outer(extra, spent).ravel(), np.add.outer(changes, cost).ravel()
        kept = np.flatnonzero(spent <= room)
        kept = kept[np.argsort(spent[kept], kind="stable")]
        kept = kept[np.diff(np.minimum.accumulate(cost[kept]), prepend=np.inf) < 0]
        if len(kept) > _STATES:
            kept = kept[np.diff(np.ceil(spent[kept] * (_STATES / room)), append=np.inf) > 0]
        entries, before = np.divmod(kept, len(chosen))
        spent, cost, chosen = spent[kept], cost[kept], np.column_stack([chosen[before], entries])
    return chosen[-1]


def _least_price(costs: Floats, spend: Floats, budget: float, least: float) -> float:
    """Return by bisection the lowest price, from `least` up, at which the best entries fit."""

    def fits(price: float) -> bool:
        chosen = (costs + price * spend).argmin(axis=1)
        return bool(spend[np.arange(len(spend)), chosen].sum() <= budget)

    if fits(least):
        return least
    low, high = max(least, _PRICES[0]), _PRICES[1]
    while high > low * (1 + _PRECISION):
        middle = (low * high) ** 0.5
        low, high = (low, middle) if fits(middle) else (middle, high)
    return high
