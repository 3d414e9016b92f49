"""A rate table, with one discount for each segment and period, by block coordinate descent.

A period's discounts affect only that period's budgets, and later ones through who renews and what
they earn. So we take the periods in turn: shards price a menu of rates for every segment, and the
coordinator picks one for each, as a multiple-choice knapsack. Every step stays within budget and
none raises the cost. The search is local, so it starts from several orders of the periods.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ubi_ray.compute.arrays import Buffer, Floats, Ints
from ubi_ray.compute.compiled import kernel
from ubi_ray.compute.sharded import Sharded
from ubi_ray.model.dynamics import response_left
from ubi_ray.pricing import problem
from ubi_ray.pricing.driver import kernels
from ubi_ray.pricing.portfolio.book import CHUNK, Book, padded, padded_plan
from ubi_ray.pricing.portfolio.knapsack import Knapsack
from ubi_ray.pricing.portfolio.solution import Task
from ubi_ray.pricing.problem import HABITUATION, PREMIUM, Terms

_DECIMALS = 4  # filed rates are whole hundredths of a percent
_RATE_OFFSETS = np.linspace(-1, 1, 21)  # candidates around a rate, as shares of the search radius


class RatedBook(NamedTuple):
    """One shard's book, with its drivers' places in the rate table.

    Throughout, `rates` has shape (segments, periods).
    """

    book: Book
    classes: Ints  # each driver's row in the rate table

    def plan(self, rates: Floats, rows: slice) -> Floats:
        """Return the plan that gives the drivers in `rows` their rates, clipped to their limits."""
        drivers, horizon = self.book.drivers[:, rows], self.book.terms.horizon
        limits = problem.floors(drivers, horizon), problem.caps(drivers, horizon)
        return rates[self.classes[rows]].T.clip(*limits)

    def price_menu(self, rates: Floats, period: int, menu: Floats) -> Floats:
        """Return the effect of giving each segment each rate on its menu, in one period.

        `menu` has shape (segments, entries), and so has each row of the result. Row 0 is the change
        in cost, and row 1 is the period's whole spend. In a curved problem, a row for each later
        period's spend follows.
        """
        terms = self.book.terms
        sums = np.zeros((1 + (terms.horizon - period if terms.curved else 1), *menu.shape))
        price = _price_curved if terms.curved else _price_linear
        for start in range(0, len(self.classes), CHUNK):
            rows = slice(start, start + CHUNK)
            drivers, plan = padded(self.book.drivers, rows), padded_plan(self.plan(rates, rows))
            price(drivers, plan, terms, self.classes[rows], period, menu, sums)
        return sums

    def adopt(self, rates: Floats) -> Book:
        """Return a new book that holds the rate table as its plan."""
        book = Book(self.book.drivers, self.book.terms, self.book.limits, all_open=True)
        book.screen()
        book.adopt(slice(len(book.places)), self.plan(rates, slice(None))[:, book.places])
        return book


def _limits(drivers: Floats, period: int) -> tuple[Floats, Floats]:
    """Return each driver's floor and cap in one period."""
    return problem.floors(drivers, 2)[min(period, 1)], problem.caps(drivers, 2)[min(period, 1)]


def _price_linear(
    drivers: Floats,
    plan: Floats,
    terms: Terms,
    classes: Ints,
    period: int,
    menu: Floats,
    sums: Floats,
) -> None:
    """Add these drivers to the `sums` of `RatedBook.price_menu`, for a linear response.

    `plan` is overwritten.
    """
    # The cost is a quadratic in one period's discount, so two slopes give all of it.
    now, here = plan[period].copy(), kernels.break_even(drivers, plan, terms)[period]
    plan[period] += 1.0
    curvature = 0.5 * (here - kernels.break_even(drivers, plan, terms)[period])
    premium = drivers[PREMIUM] * problem.retention(drivers).presence(plan[:period])[-1]
    _add_up(classes, menu, now, *_limits(drivers, period), premium, here, curvature, sums)


def _price_curved(
    drivers: Floats,
    plan: Floats,
    terms: Terms,
    classes: Ints,
    period: int,
    menu: Floats,
    sums: Floats,
) -> None:
    """Add these drivers to the `sums` of `RatedBook.price_menu`, for a curved problem."""
    leaving, real = problem.retention(drivers), np.arange(len(classes))
    offers = np.tile(plan[period], (1 + menu.shape[1], 1))  # the present discount comes first
    offers[1:, real] = menu[classes].T
    offers = offers.clip(*_limits(drivers, period))
    costs = kernels.offer_costs(drivers, plan, terms, period, offers)
    present = leaving.presence(plan[:period])[-1]
    by_class = sparse.csr_array((present[real], (classes, real)), (len(menu), len(present)))
    sums[0] += by_class @ (costs[1:] - costs[0]).T
    left = response_left(plan[: period + 1], drivers[HABITUATION])[-1]
    sums[1] += by_class @ (problem.earned_discounts(drivers, offers[1:], left) * drivers[PREMIUM]).T
    renewed = np.ascontiguousarray((leaving.renewal(offers[1:]) * drivers[PREMIUM]).T)
    later, kept = plan[period + 1 :], 1 - drivers[HABITUATION]
    staying, left = leaving.presence(later)[:-1], left * response_left(later, drivers[HABITUATION])
    if_unpaid = staying * problem.earned_discounts(drivers, later, left)
    for row, shares in enumerate(if_unpaid, 2):
        sums[row] += by_class @ (renewed * shares[:, None])
    if problem.earns(drivers) and problem.habituates(drivers):  # paying now wears what is earned
        if_paid = staying * problem.earned_discounts(drivers, later, left * kept)
        renewed *= offers[1:].T > 0
        for row, change in enumerate(if_paid - if_unpaid, 2):
            sums[row] += by_class @ (renewed * change[:, None])


@kernel
def _add_up(
    classes: Buffer,
    menu: Buffer,
    now: Buffer,
    low: Buffer,
    high: Buffer,
    premium: Buffer,
    gain: Buffer,
    curvature: Buffer,
    sums: Buffer,
) -> None:
    """Add each driver's change in cost to `sums[0]` and their spend to `sums[1]`, for each rate.

    Moving a discount by x from `now` changes the cost by `premium * x * (curvature * x - gain)`.
    `low` and `high` are the floors and caps.
    """
    for i, segment in enumerate(classes):
        for k in range(menu.shape[1]):
            c = min(max(menu[segment, k], low[i]), high[i])
            sums[0, segment, k] += (
                premium[i] * (c - now[i]) * (curvature[i] * (c - now[i]) - gain[i])
            )
            sums[1, segment, k] += premium[i] * c


def optimise(shards: Sharded[RatedBook], task: Task, limit_of: Ints, top: float) -> Floats:
    """Return the best rates found, with shape (segments, periods).

    `limit_of` gives the limit of each segment's own budget, or 0 if it has none. `top` is the
    highest rate allowed.
    """
    if task.terms.standing:
        raise ValueError("Only the default method plans standing discounts.")
    periods, tiers = np.arange(task.terms.horizon), task.terms.menu
    # Whole percentage points go with each driver's own cap, which the top rate gives them.
    tiers = tiers[tiers <= top] if len(task.terms.tiers) else np.unique(tiers.clip(max=top))

    def sweep(rates: Floats, order: Ints, reach: float) -> float:
        """Optimise each period of `rates` in place, in `order`, and return the cost saved.

        Without a menu, the candidates lie within `reach` of the current rates.
        """
        saved = 0.0
        for period in order:
            now = rates[:, [period]]
            nearby = (now + reach * _RATE_OFFSETS).round(_DECIMALS).clip(0, top)
            menu = np.hstack([now, np.tile(tiers, (len(rates), 1)) if len(tiers) else nearby])
            sums = np.sum(shards.map(RatedBook.price_menu, rates, period, menu), axis=0)
            change, budgets = sums[0], task.aim[:, period : period + len(sums) - 1]
            chosen = np.arange(len(menu)), Knapsack(change, sums[1:], budgets, limit_of).solve()
            rates[:, period], saved = menu[chosen], saved - change[chosen].sum()
        return saved

    odd_first = np.concatenate([periods[::2], periods[1::2]])
    orders = periods, periods[::-1], odd_first, np.roll(odd_first, len(periods) // 2)
    tried: list[tuple[float, Floats]] = []
    for order in map(np.array, dict.fromkeys(map(tuple, orders))):
        rates = np.full((len(limit_of), len(periods)), tiers[0] if len(tiers) else 0.0)
        tried.append((sweep(rates, order, top) + sweep(rates, order, top / 2), rates))
    saved, rates = max(tried, key=lambda pair: pair[0])
    for reach in [top] if len(tiers) else [top / 10, top / 50, 10.0 ** (1 - _DECIMALS)]:
        for _ in range(8):
            if sweep(rates, periods, reach) <= 1e-5 * saved:
                break
    return rates
