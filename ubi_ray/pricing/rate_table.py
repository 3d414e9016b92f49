"""One discount for each segment and period, optimised from the shards' sums.

A period's discounts touch only that period's budgets. So we take the periods in turn: shards price
a menu of rates for every segment, and the coordinator picks one for each, as a knapsack. Every
step stays within budget and none raises the cost. The search is local, so it starts from several
orders of the periods.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, milp

from ubi_ray.compiled import kernel
from ubi_ray.dynamics import Array
from ubi_ray.parts import Parts
from ubi_ray.pricing import problem
from ubi_ray.pricing.book import CHUNK, Book, padded
from ubi_ray.pricing.planner import break_even_prices
from ubi_ray.pricing.problem import PREMIUM
from ubi_ray.pricing.solution import Task

_DECIMALS = 4  # filed rates are whole hundredths of a percent
_MENU = np.linspace(-1, 1, 21)


class Rated(NamedTuple):
    book: Book
    classes: Array  # each driver's row in the rate table

    def plan(self, rates: Array, rows: slice) -> Array:
        drivers, horizon = self.book.drivers[:, rows], self.book.terms.horizon
        limits = problem.floors(drivers, horizon), problem.caps(drivers, horizon)
        return rates[self.classes[rows]].T.clip(*limits)

    def price_menu(self, rates: Array, period: int, menu: Array) -> Array:
        """For each segment and rate on its menu: the change in cost, and the period's spend."""
        sums, weights = np.zeros((2, *menu.shape)), self.book.terms.weights
        for start in range(0, len(self.classes), CHUNK):
            rows = slice(start, start + CHUNK)
            drivers, now = padded(self.book.drivers, rows), self.plan(rates, rows)
            plan = np.zeros((len(weights), drivers.shape[1]))
            plan[:, : now.shape[1]] = now
            # The cost is a quadratic in one period's discount, so two slopes give all of it.
            here = break_even_prices(drivers, plan, weights)[0][period]
            plan[period] += 1.0
            bend = 0.5 * (here - break_even_prices(drivers, plan, weights)[0][period])
            low = problem.floors(drivers, 2)[min(period, 1)]
            high = problem.caps(drivers, 2)[min(period, 1)]
            _add_up(
                self.classes[rows],
                menu,
                now[period].copy(),
                low,
                high,
                drivers[PREMIUM],
                here,
                bend,
                sums,
            )
        return sums

    def adopt(self, rates: Array) -> Book:
        """A book that holds the rate table as its plan."""
        book = Book(self.book.drivers, self.book.terms, self.book.limits, all_open=True)
        book.screen()
        book.adopt(slice(len(book.places)), self.plan(rates, slice(None))[:, book.places])
        return book


@kernel
def _add_up(
    classes: Array,
    menu: Array,
    now: Array,
    low: Array,
    high: Array,
    premium: Array,
    gain: Array,
    bend: Array,
    sums: Array,
) -> None:
    for i, segment in enumerate(classes):
        for k in range(menu.shape[1]):
            c = min(max(menu[segment, k], low[i]), high[i])
            sums[0, segment, k] += premium[i] * (c - now[i]) * (bend[i] * (c - now[i]) - gain[i])
            sums[1, segment, k] += premium[i] * c


def optimise(
    shards: Parts[Rated], task: Task, limit_of: Array, top: float, on_step: Callable[[str], None]
) -> Array:
    """Rates by segment and period. `limit_of` gives each segment's own budget, or 0."""
    periods, tiers = np.arange(task.terms.horizon), task.terms.tiers
    tiers = tiers[tiers <= top]

    def sweep(rates: Array, order: Array, reach: float) -> float:
        saved = 0.0
        for period in order:
            now = rates[:, [period]]
            nearby = (now + reach * _MENU).round(_DECIMALS).clip(0, top)
            menu = np.hstack([now, np.tile(tiers, (len(rates), 1)) if len(tiers) else nearby])
            change, spend = np.sum(shards.ask(Rated.price_menu, rates, period, menu), axis=0)
            chosen = np.arange(len(menu)), _knapsack(change, spend, task.aim[:, period], limit_of)
            rates[:, period], saved = menu[chosen], saved - change[chosen].sum()
        return saved

    odd_first = np.concatenate([periods[::2], periods[1::2]])
    orders = periods, periods[::-1], odd_first, np.roll(odd_first, len(periods) // 2)
    tried: list[tuple[float, Array]] = []
    for order in map(np.array, dict.fromkeys(map(tuple, orders))):
        on_step(f"(start {len(tried) + 1})")
        rates = np.full((len(limit_of), len(periods)), tiers[0] if len(tiers) else 0.0)
        tried.append((sweep(rates, order, top) + sweep(rates, order, top / 2), rates))
    saved, rates = max(tried, key=lambda pair: pair[0])
    for reach in [top] if len(tiers) else [top / 10, top / 50, 10.0 ** (1 - _DECIMALS)]:
        for _ in range(8):
            if sweep(rates, periods, reach) <= 1e-5 * saved:
                break
    return rates


def _knapsack(change: Array, spend: Array, budgets: Array, limit_of: Array) -> Array:
    """The best entry of each segment's menu. Entry 0, the present rate, is within budget."""
    segments, entries = change.shape
    stay, unit = np.zeros(segments, np.intp), np.abs(change).max()
    if not change.min() < 0:
        return stay
    inside = (limit_of == np.arange(len(budgets))[:, None]) | (np.arange(len(budgets)) == 0)[
        :, None
    ]
    scale = np.maximum(budgets, 1e-9 * spend.max())[:, None]
    paying = (inside[:, :, None] * spend).reshape(len(budgets), -1) / scale
    one_each = LinearConstraint(sparse.kron(sparse.eye(segments), np.ones((1, entries))), 1, 1)
    for margin in (0.0, 1e-5):  # the solver's own tolerance could overspend
        within = LinearConstraint(paying, ub=budgets / scale[:, 0] - margin)
        options = {"mip_rel_gap": 1e-4, "node_limit": 50}
        found = milp(
            change.ravel() / unit,
            integrality=1,
            bounds=(0, 1),
            constraints=[one_each, within],
            options=options,
        )
        if found.x is not None:
            chosen = found.x.reshape(change.shape).argmax(axis=1)
            picked = np.arange(segments), chosen
            if (inside @ spend[picked] <= budgets * (1 + 1e-12)).all():
                return chosen if change[picked].sum() < 0 else stay
    return stay
