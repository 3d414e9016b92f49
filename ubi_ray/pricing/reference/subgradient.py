"""The paper's Algorithm 1: projected subgradient ascent on the dual, with grid dynamic programming.

It departs from the paper in three ways. It stops on feasibility and complementary slackness, since
a slack budget is never spent exactly. Its last plan is cut back to the budget. And that plan gets
the same dual bound as any other.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Buffer, Floats
from ubi_ray.compute.compiled import inlined, kernel
from ubi_ray.compute.sharded import Sharded, add_up
from ubi_ray.model import dynamics, objective
from ubi_ray.options.groups import SubgradientOptions
from ubi_ray.pricing import problem
from ubi_ray.pricing.driver.cost_to_go import step
from ubi_ray.pricing.portfolio.book import Book, Totals
from ubi_ray.pricing.portfolio.solution import Round, Solution, Task, prove, repair_to_budget
from ubi_ray.pricing.problem import (
    CAP,
    EARNED_BASE,
    EARNED_SLOPE,
    FIRST_CAP,
    FIRST_FLOOR,
    FLOOR,
    HABITUATION,
    LAPSE,
    LAPSE_RESPONSE,
    PREMIUM,
    PROBABILITY,
    SATURATION,
    SEGMENT,
    SEVERITY,
    Terms,
)

_saturated, _renewal_line = inlined(dynamics.saturated), inlined(dynamics.renewal_line)
_premium_kept, _earned_line = inlined(objective.premium_kept), inlined(dynamics.earned_line)


class Grid(NamedTuple):
    """The state grid of all drivers: probability in [0, 1] and severity in [0, top_severity]."""

    points: int
    top_severity: float


def top_severity(book: Book) -> float:
    """Return the largest current or baseline severity in the book, which no plan can exceed."""
    return float(book.drivers[SEVERITY : SEVERITY + 2].max(initial=1e-9))


def solve(
    books: Sharded[Book],
    task: Task,
    schedule: SubgradientOptions,
    on_round: Callable[[Round], None],
) -> tuple[Solution, Grid]:
    """Leave Algorithm 1's plan in the books, and return the solution and the grid that it used.

    Only open drivers are planned. The paper does not screen, so its method needs `all_open` books.
    """
    if task.terms.standing:
        raise ValueError("Only the default method plans standing discounts.")
    aggregates = add_up(books.update(Book.screen))
    grid = Grid(schedule.grid_points, max(books.map(top_severity)))
    # The budget sets the scale of a step, unless it is next to nothing.
    scale = np.maximum(task.budgets, 1e-3 * aggregates.demand.sum() or 1.0)
    following = np.zeros_like(task.budgets) if task.start is None else task.start
    history = []
    for count in range(1, schedule.max_rounds + 1):
        prices = following
        totals = add_up(books.map(respond, prices, grid))
        excess = totals.spend - task.budgets
        history.append(Round(prices, totals.cost + (prices * excess).sum(), totals.cost))
        on_round(history[-1])
        size = schedule.step_size / count**schedule.step_decay
        following = np.maximum(prices + size * excess / scale, 0.0)
        missed = np.where(prices > 0, np.abs(excess), excess) / scale
        moved = np.linalg.norm(following - prices)
        if missed.max() <= schedule.spend_tolerance and moved <= schedule.price_tolerance:
            break
    totals = repair_to_budget(books, task, aggregates, add_up(books.update(_adopt, prices, grid)))
    return prove(books, task, totals, prices, 10, history), grid


def _plans(book: Book, shadow_prices: Floats, grid: Grid) -> Floats:
    """Return the open drivers' plans under their grid policies at these shadow prices."""
    prices, terms = problem.segment_prices(shadow_prices), book.terms
    return _follow_policies(
        book.open, terms.weights, terms.menu, terms.expense_ratio, prices, *grid
    )


def respond(book: Book, shadow_prices: Floats, grid: Grid) -> Totals:
    """Return the book's cost and spend if each open driver follows their grid policy."""
    plans = _plans(book, shadow_prices, grid)
    aggregates = book.screen()
    extra = (problem.costs(book.open, plans, book.terms) - book.floor_costs).sum()
    paid = problem.by_limit(
        book.open, book.shares(slice(None), plans) - book.floor_shares, book.limits
    )
    return Totals(aggregates.floor_cost + extra, aggregates.floor_spend + paid)


def _adopt(book: Book, shadow_prices: Floats, grid: Grid) -> Totals:
    """Make the grid policies' plans the book's own, and return its totals."""
    book.adopt(slice(None), _plans(book, shadow_prices, grid))
    return book.totals()


def grid_rule(
    driver: Floats, terms: Terms, shadow_prices: Floats, grid: Grid
) -> Callable[..., float]:
    """Return one driver's grid policy, from (period, probability, severity, paid) to a discount.

    Periods count from 0, and `paid` is how many of the earlier ones were paid. `driver` is one
    column of the drivers matrix, as a vector.
    """
    faced = problem.segment_prices(shadow_prices)[int(driver[SEGMENT])]
    driver = np.ascontiguousarray(driver)
    table = _policy(driver, terms.weights, terms.menu, terms.expense_ratio, faced, *grid)
    return lambda t, p, y, paid=0: float(
        _look_up(table, driver, t, paid, p, y / grid.top_severity, terms.menu)
    )


@inlined
def _limits(driver: Buffer, t: int) -> tuple[float, float]:
    """Return the driver's floor and cap in period t."""
    return driver[FLOOR if t else FIRST_FLOOR], driver[CAP if t else FIRST_CAP]


@inlined
def _dose(driver: Buffer, c: float, paid: int) -> float:
    """Return the dose of a discount c, after so many `paid` periods."""
    dose = _saturated(c, driver[SATURATION]) if driver[SATURATION] > 0 else c
    return dose * (1.0 - driver[HABITUATION]) ** paid


@inlined
def _paid_after(driver: Buffer, c: float, paid: int) -> int:
    """Return the count of `paid` periods after a discount c. Without habituation it stays at 0."""
    return paid + 1 if c > 0 and driver[HABITUATION] > 0 else paid


@inlined
def _locate(share: float, points: int) -> tuple[int, float]:
    """Return the cell of an even grid on [0, 1] that holds `share`, and how far across it is."""
    position = min(max(share, 0.0), 1.0) * (points - 1)
    cell = min(int(position), points - 2)
    return cell, position - cell


@kernel
def _look_up(
    policy: Buffer, driver: Buffer, t: int, paid: int, p: float, share_of_top: float, menu: Buffer
) -> float:
    """Return the allowed discount nearest to the bilinear interpolation of period t's policy.

    `share_of_top` is the severity over the grid's `top_severity`.
    """
    table, (floor, cap) = policy[t, min(paid, policy.shape[1] - 1)], _limits(driver, t)
    i, along_i = _locate(p, len(table))
    j, along_j = _locate(share_of_top, len(table))
    near = table[i, j] + along_j * (table[i, j + 1] - table[i, j])
    far = table[i + 1, j] + along_j * (table[i + 1, j + 1] - table[i + 1, j])
    c, offers = near + along_i * (far - near), np.clip(menu, floor, cap)
    return offers[np.argmin(np.abs(offers - c))] if len(menu) else min(max(c, floor), cap)


@kernel
def _backup(
    driver: Buffer,
    offers: Buffer,
    rates: tuple[float, float, float],
    top: float,
    paid: int,
    by_count: Buffer,
    policy: Buffer,
) -> None:
    """Take `by_count[paid]` back one period, and fill `policy` with each node's best of `offers`.

    `by_count` has the next period's values for each count of periods paid. `rates` are the period's
    weight, its shadow price and the expense ratio.
    """
    _, base_p, beta_p, theta_p = driver[PROBABILITY:SEVERITY]
    _, base_y, beta_y, theta_y = driver[SEVERITY:FLOOR]
    (factor, price, expense_ratio), points, previous = rates, len(policy), np.nan
    nodes, values = np.linspace(0.0, 1.0, points), np.full((points, points), np.inf)
    across, next_ys = np.empty((points, points)), np.empty(points)
    for c in offers:
        if c == previous:
            continue
        dose, later, previous = _dose(driver, c, paid), by_count[_paid_after(driver, c, paid)], c
        renewal = min(max(_renewal_line(driver[LAPSE], driver[LAPSE_RESPONSE], c), 0.0), 1.0)
        earned = c * min(_earned_line(driver[EARNED_BASE], driver[EARNED_SLOPE], dose), 1.0)
        charge, weight = (factor + price) * driver[PREMIUM] * earned, renewal * factor
        # Values are those of a driver in force, so they count all the premium, as in `menu`.
        if driver[LAPSE_RESPONSE]:
            charge -= _premium_kept(driver[PREMIUM], expense_ratio, weight, 0.0)
        # Bilinear interpolation, one axis at a time.
        for j in range(points):
            next_ys[j] = max(step(nodes[j] * top, base_y, beta_y, theta_y, dose), 0.0)
            cell, along = _locate(next_ys[j] / top, points)
            for i in range(points):
                across[i, j] = later[i, cell] + along * (later[i, cell + 1] - later[i, cell])
        for i in range(points):
            next_p = max(step(nodes[i], base_p, beta_p, theta_p, dose), 0.0)
            cell, along = _locate(next_p, points)
            for j in range(points):
                value = across[cell, j] + along * (across[cell + 1, j] - across[cell, j])
                value = renewal * value + (charge + weight * next_p * next_ys[j])
                policy[i, j] = c if value < values[i, j] else policy[i, j]
                values[i, j] = min(value, values[i, j])
    for i in range(points):
        for j in range(points):
            by_count[paid, i, j] = values[i, j]


@kernel
def _policy(
    driver: Buffer,
    weights: Buffer,
    menu: Buffer,
    expense_ratio: float,
    prices: Buffer,
    points: int,
    top: float,
) -> Floats:
    """Return the best discount at each node, by backward induction.

    The axes are the period, the count of periods paid, probability, and severity up to `top`.
    Without habituation the only count is 0. `prices` are those that this driver faces.
    """
    counts = len(weights) if driver[HABITUATION] > 0 else 1
    policy = np.empty((len(weights), counts, points, points))
    values = np.zeros((counts + 1, points, points))
    for t in range(len(weights) - 1, -1, -1):
        floor, cap = _limits(driver, t)
        offers = (
            np.clip(menu, floor, cap)
            if len(menu)
            else floor + np.linspace(0.0, 1.0, points) * (cap - floor)
        )
        rates = weights[t], prices[t], expense_ratio
        # A count needs the next period's values at itself and at one more, so these go upwards.
        for paid in range(min(t + 1, counts)):
            _backup(driver, offers, rates, top, paid, values, policy[t, paid])
    return policy


@kernel
def _follow_policies(
    drivers: Buffer,
    weights: Buffer,
    menu: Buffer,
    expense_ratio: float,
    prices: Buffer,
    points: int,
    top: float,
) -> Floats:
    """Return the plans, with shape (periods, drivers), from simulating each driver's policy."""
    plans = np.empty((len(weights), drivers.shape[1]))
    for i in range(drivers.shape[1]):
        driver = drivers[:, i].copy()
        faced = prices[int(driver[SEGMENT])]
        policy = _policy(driver, weights, menu, expense_ratio, faced, points, top)
        p, base_p, beta_p, theta_p = driver[PROBABILITY:SEVERITY]
        y, base_y, beta_y, theta_y = driver[SEVERITY:FLOOR]
        paid = 0
        for t in range(len(weights)):
            plans[t, i] = _look_up(policy, driver, t, paid, p, y / top, menu)
            dose, paid = _dose(driver, plans[t, i], paid), _paid_after(driver, plans[t, i], paid)
            p, y = step(p, base_p, beta_p, theta_p, dose), step(y, base_y, beta_y, theta_y, dose)
    return plans
