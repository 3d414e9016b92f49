"""A rate table, with one discount for each row and period, by block coordinate descent.

A row is a segment, or a row of a rate card. A *class* is the drivers who share a row and a budget.

A period's discounts affect only that period's budgets, and later ones through who renews and what
they earn. So we take the periods in turn: shards price a menu of rates for every class, and the
coordinator picks one for each row, as a multiple-choice knapsack. Every step stays within budget
and none raises the cost. The search is local, so it starts from several orders of the periods.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ubi_ray.compute.arrays import Buffer, Floats, Ints
from ubi_ray.compute.compiled import kernel
from ubi_ray.compute.sharded import Sharded
from ubi_ray.model.dynamics import response_left
from ubi_ray.pricing import problem
from ubi_ray.pricing.driver import kernels
from ubi_ray.pricing.driver.padding import padded, padded_plan
from ubi_ray.pricing.portfolio.book import CHUNK, Book
from ubi_ray.pricing.portfolio.knapsack import Knapsack
from ubi_ray.pricing.portfolio.solution import Task
from ubi_ray.pricing.problem import HABITUATION, PREMIUM, Terms

MenuPricer = Callable[[Floats, int, Floats], Floats]  # as `RatedBook.price_menu` is

_DECIMALS = 4  # filed rates are whole hundredths of a percent
_RATE_OFFSETS = np.linspace(-1, 1, 21)  # candidates around a rate, as shares of the search radius
_MENU_STEPS = np.array([-2, -1, 1, 2])  # and on a menu, as places away from it


class RatedBook(NamedTuple):
    """One shard's book, with its drivers' places in the rate table.

    Throughout, `rates` has shape (classes, periods).
    """

    book: Book
    classes: Ints  # each driver's class

    def plan(self, rates: Floats, rows: slice) -> Floats:
        """Return the plan that gives the drivers in `rows` their rates, clipped to their limits."""
        drivers, horizon = self.book.drivers[:, rows], self.book.terms.horizon
        return problem.within_limits(drivers, rates[self.classes[rows]].T, horizon)

    def price_menu(self, rates: Floats, period: int, menu: Floats) -> Floats:
        """Return the effect of giving each class each rate on its menu, in one period.

        `menu` has shape (classes, entries), and so has each row of the result. Row 0 is the change
        in cost, and row 1 is the period's whole spend. In a curved problem, a row for each later
        period's spend follows. So it does for a standing rate, which is given in every period.
        """
        terms = self.book.terms
        periods = terms.horizon - period if terms.curved or terms.standing else 1
        sums = np.zeros((1 + periods, *menu.shape))
        price = _price_curved if terms.curved else _price_linear
        price = _price_standing if terms.standing else price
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
    low, high = problem.floor_and_cap(drivers, period)
    _add_up(classes, menu, now, low, high, premium, here, curvature, sums)


def _price_standing(
    drivers: Floats,
    plan: Floats,
    terms: Terms,
    classes: Ints,
    period: int,
    menu: Floats,
    sums: Floats,
) -> None:
    """Add these drivers to the `sums` of `RatedBook.price_menu`, for standing rates."""
    real, offers = np.arange(len(classes)), np.zeros(plan.shape[1])
    by_class = sparse.csr_array((np.ones(len(real)), (classes, real)), (len(menu), len(offers)))
    now = problem.costs(drivers, plan, terms)
    for entry, rates in enumerate(menu.T):
        offers[real] = rates[classes]
        found = problem.ledger(drivers, problem.within_limits(drivers, offers, len(plan)), terms)
        sums[0, :, entry] += by_class @ (found.costs(terms.weights) - now)
        sums[1:, :, entry] += (by_class @ found.rewards.T).T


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
    offers = offers.clip(*problem.floor_and_cap(drivers, period))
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
    for i, own in enumerate(classes):
        for k in range(menu.shape[1]):
            c = min(max(menu[own, k], low[i]), high[i])
            sums[0, own, k] += premium[i] * (c - now[i]) * (curvature[i] * (c - now[i]) - gain[i])
            sums[1, own, k] += premium[i] * c


def summed_over(shards: Sharded[RatedBook]) -> MenuPricer:
    """Return the function that sums `RatedBook.price_menu` over all the shards."""
    return lambda *args: np.sum(shards.map(RatedBook.price_menu, *args), axis=0)


@dataclass(frozen=True)
class RateSearch:
    """The search for a rate table. Its `rates` have shape (rows, periods).

    Attributes:
        row_of: The row of the table that each class is in.
        limit_of: The limit of each class's own budget, or 0 if it has none.
        listed: The only rates that the table may hold, or none if it may hold any.
        top: The highest rate allowed.
        quick: Whether to do without branch and bound, as `Knapsack` can.
    """

    price_menu: MenuPricer
    task: Task
    row_of: Ints
    limit_of: Ints
    listed: Floats
    top: float
    quick: bool = False

    @property
    def _periods(self) -> Ints:
        """The periods whose rates are chosen. A standing rate is chosen once, for them all."""
        return np.arange(1 if self.task.terms.standing else self.task.terms.horizon)

    def _at_least(self) -> Floats:
        """Return the table that gives every driver their floor, which is within budget."""
        shape = self.row_of.max() + 1, self.task.terms.horizon
        return np.full(shape, min(self.listed, default=0.0))

    def best(self) -> Floats:
        """Return the best rates found."""
        periods, top, tried = self._periods, self.top, []
        odd_first = np.concatenate([periods[::2], periods[1::2]])
        orders = periods, periods[::-1], odd_first, np.roll(odd_first, len(periods) // 2)
        for order in map(np.array, dict.fromkeys(map(tuple, orders))):
            rates = self._at_least()
            saved = self._sweep(rates, order, top) + self._sweep(rates, order, top / 2)
            tried.append((saved, rates))
        saved, rates = max(tried, key=lambda pair: pair[0])
        for reach in [top] if len(self.listed) else [top / 10, top / 50, 10.0 ** (1 - _DECIMALS)]:
            for _ in range(8):
                if self._sweep(rates, periods, reach) <= 1e-5 * saved:
                    break
        return rates

    def fitted(self, guess: Floats) -> Floats:
        """Return the best rates near a `guess`, which need not be within budget.

        A period's spend depends on no later rate, so one pass forward settles each for good.
        """
        rates = guess.copy()
        for period in self._periods:
            if self._step(rates, period, self.top / 10, with_later=False) is None:
                return self.best()  # earlier rates keep so many drivers that even floors overspend
        return rates

    def _sweep(self, rates: Floats, order: Ints, reach: float) -> float:
        """Optimise each period of `rates` in place, in `order`, and return the cost saved."""
        return sum(self._step(rates, period, reach) or 0.0 for period in order)

    def _step(
        self, rates: Floats, period: int, reach: float, with_later: bool = True
    ) -> float | None:
        """Optimise one period of `rates` in place. Return the cost saved, or None if nothing fits.

        Later periods' budgets hold too, unless `with_later` is false.
        """
        menu, standing = self._menu(rates[:, [period]], reach), self.task.terms.standing
        sums = self.price_menu(rates[self.row_of], period, menu[self.row_of])
        knapsack = self._knapsack(sums[0], sums[1 : None if with_later or standing else 2], period)
        if not knapsack.fits(entries := knapsack.solve(self.quick)):
            return None
        chosen = np.arange(len(menu)), entries
        rates[:, period : None if standing else period + 1] = menu[chosen][:, None]
        return -float(knapsack.change[chosen].sum())

    def _menu(self, now: Floats, reach: float) -> Floats:
        """Return each row's present rate, the least rate, and others within about `reach` of it."""
        listed, least = self.listed, self._at_least()[:, :1]
        if not len(listed):
            others = (now + reach * _RATE_OFFSETS).round(_DECIMALS).clip(0, self.top)
        elif 2 * reach >= self.top:
            return np.hstack([now, np.tile(listed, (len(now), 1))])
        else:
            others = listed.take(np.searchsorted(listed, now) + _MENU_STEPS, mode="clip")
        return np.hstack([now, least, others])

    def _knapsack(self, change: Floats, spend: Floats, period: int) -> Knapsack:
        """Return the choice among each row's entries, from each class's `change` and `spend`."""
        aim = self.task.budgets if len(self.listed) else self.task.aim  # which a list may just meet
        budgets = aim[:, period : period + len(spend)]
        if len(self.row_of) == (rows := self.row_of.max() + 1):
            return Knapsack(change, spend, budgets, self.limit_of)
        # A row has drivers under several limits, so each limit binds all rows as the total does.
        in_row, limits = self.row_of == np.arange(rows)[:, None], np.arange(len(budgets))[:, None]
        inside = (self.limit_of == limits) | (limits == 0)
        paid = np.concatenate([(in_row * own) @ spend for own in inside])
        return Knapsack(in_row @ change, paid, budgets.reshape(1, -1), np.zeros(rows, np.intp))


def listed_rates(terms: Terms, top: float) -> Floats:
    """Return the only rates up to `top` that a table may hold, or none if it may hold any."""
    if len(terms.tiers) or not terms.curved:
        return terms.tiers[terms.tiers <= top]
    # Whole percentage points go with each driver's own cap, which the top rate gives them.
    return np.unique(terms.menu.clip(max=top))
