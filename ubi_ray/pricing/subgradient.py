"""The paper's Algorithm 1: a grid DP for every driver, and projected subgradient steps.

It departs from the paper in three ways. It stops on feasibility and complementary slackness, since
a slack budget is never spent exactly. Its last plan is cut back to the budget. And that plan gets
the same proof as any other.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ubi_ray.compiled import inlined, kernel
from ubi_ray.dynamics import Array
from ubi_ray.parts import Parts, add_up
from ubi_ray.pricing import problem
from ubi_ray.pricing.book import Book, Totals
from ubi_ray.pricing.driver import step
from ubi_ray.pricing.problem import (
    CAP,
    FIRST_CAP,
    FIRST_FLOOR,
    FLOOR,
    PREMIUM,
    PROBABILITY,
    SEGMENT,
    SEVERITY,
    Terms,
)
from ubi_ray.pricing.solution import Round, Solution, Task, keep_within, prove


@dataclass(frozen=True)
class Schedule:
    grid_points: int = 21  # on each axis, and for the discount
    step_size: float = 0.5  # the first step, for spend of twice the budget
    step_decay: float = 0.5  # step k is step_size / k^step_decay
    max_rounds: int = 100
    spend_tolerance: float = 1e-3  # as a share of the budget
    price_tolerance: float = 1e-3


class Grid(NamedTuple):
    """One grid for everyone: probability in [0, 1] and severity in [0, top_severity]."""

    points: int
    top_severity: float


def top_severity(book: Book) -> float:
    return float(book.drivers[SEVERITY : SEVERITY + 2].max(initial=1e-9))


def solve(
    books: Parts[Book], task: Task, schedule: Schedule, on_round: Callable[[Round], None]
) -> tuple[Solution, Grid]:
    """Run Algorithm 1 on the books' open drivers. As printed, it has them all open."""
    outline = add_up(books.tell(Book.screen))
    grid = Grid(schedule.grid_points, max(books.ask(top_severity)))
    # The budget sets the scale of a step, unless it is next to nothing.
    scale = np.maximum(task.budgets, 1e-3 * outline.demand.sum() or 1.0)
    following = np.zeros_like(task.budgets) if task.start is None else task.start
    history = []
    for count in range(1, schedule.max_rounds + 1):
        prices = following
        totals = add_up(books.ask(respond, prices, grid))
        excess = totals.spend - task.budgets
        history.append(Round(prices, totals.cost + (prices * excess).sum(), totals.cost))
        on_round(history[-1])
        size = schedule.step_size / count**schedule.step_decay
        following = np.maximum(prices + size * excess / scale, 0.0)
        missed = np.where(prices > 0, np.abs(excess), excess) / scale
        moved = np.linalg.norm(following - prices)
        if missed.max() <= schedule.spend_tolerance and moved <= schedule.price_tolerance:
            break
    totals = keep_within(books, task, outline, add_up(books.tell(_adopt, prices, grid)))
    return prove(books, task, totals, prices, 10, history), grid


def _plans(book: Book, shadow_prices: Array, grid: Grid) -> Array:
    prices = problem.segment_prices(shadow_prices)
    return _follow_policies(book.open, *book.terms, prices, grid.points, grid.top_severity)


def respond(book: Book, shadow_prices: Array, grid: Grid) -> Totals:
    """The cost and spend if every driver follows their policy."""
    plans = _plans(book, shadow_prices, grid)
    floor_cost, floor_spend, _ = book.screen()
    extra = (problem.costs(book.open, plans, book.terms) - book.floor_costs).sum()
    paid = problem.spend(book.open, plans - book.floors, book.limits)
    return Totals(floor_cost + extra, floor_spend + paid)


def _adopt(book: Book, shadow_prices: Array, grid: Grid) -> Totals:
    book.adopt(slice(None), _plans(book, shadow_prices, grid))
    return book.totals()


def grid_policy(
    driver: Array, terms: Terms, shadow_prices: Array, grid: Grid
) -> Callable[[int, float, float], float]:
    """One driver's stored policy, as a function of period (from 0), probability and severity."""
    faced = problem.segment_prices(shadow_prices)[int(driver[SEGMENT])]
    table = _policy(np.ascontiguousarray(driver), *terms, faced, *grid)
    return lambda t, p, y: float(_look_up(table[t], p, y / grid.top_severity, terms.tiers))


@inlined
def _locate(share: float, points: int) -> tuple[int, float]:
    position = min(max(share, 0.0), 1.0) * (points - 1)
    cell = min(int(position), points - 2)
    return cell, position - cell


@kernel
def _look_up(table: Array, p: float, share_of_top: float, tiers: Array) -> float:
    i, along_i = _locate(p, len(table))
    j, along_j = _locate(share_of_top, len(table))
    near = table[i, j] + along_j * (table[i, j + 1] - table[i, j])
    far = table[i + 1, j] + along_j * (table[i + 1, j + 1] - table[i + 1, j])
    c = near + along_i * (far - near)
    return tiers[np.argmin(np.abs(tiers - c))] if len(tiers) else c


@kernel
def _policy(
    driver: Array, weights: Array, tiers: Array, prices: Array, points: int, top: float
) -> Array:
    """Backward induction: the best discount in each period at each node."""
    _, base_p, beta_p, theta_p = driver[PROBABILITY:SEVERITY]
    _, base_y, beta_y, theta_y = driver[SEVERITY:FLOOR]
    policy, later = np.empty((len(weights), points, points)), np.zeros((points, points))
    nodes = np.linspace(0.0, 1.0, points)
    across, next_ys = np.empty((points, points)), np.empty(points)
    for t in range(len(weights) - 1, -1, -1):
        floor, cap = driver[FLOOR if t else FIRST_FLOOR], driver[CAP if t else FIRST_CAP]
        values = np.full((points, points), np.inf)
        for c in np.clip(tiers, floor, cap) if len(tiers) else floor + nodes * (cap - floor):
            charge = (weights[t] + prices[t]) * driver[PREMIUM] * c
            # Bilinear interpolation, one axis at a time.
            for j in range(points):
                next_ys[j] = max(step(nodes[j] * top, base_y, beta_y, theta_y, c), 0.0)
                cell, along = _locate(next_ys[j] / top, points)
                for i in range(points):
                    across[i, j] = later[i, cell] + along * (later[i, cell + 1] - later[i, cell])
            for i in range(points):
                next_p = max(step(nodes[i], base_p, beta_p, theta_p, c), 0.0)
                cell, along = _locate(next_p, points)
                for j in range(points):
                    value = across[cell, j] + along * (across[cell + 1, j] - across[cell, j])
                    value += charge + weights[t] * next_p * next_ys[j]
                    policy[t, i, j] = c if value < values[i, j] else policy[t, i, j]
                    values[i, j] = min(value, values[i, j])
        later = values
    return policy


@kernel
def _follow_policies(
    drivers: Array, weights: Array, tiers: Array, prices: Array, points: int, top: float
) -> Array:
    """The forward pass: each driver's discounts along their own path."""
    plans = np.empty((len(weights), drivers.shape[1]))
    for i in range(drivers.shape[1]):
        driver = drivers[:, i].copy()
        policy = _policy(driver, weights, tiers, prices[int(driver[SEGMENT])], points, top)
        p, base_p, beta_p, theta_p = driver[PROBABILITY:SEVERITY]
        y, base_y, beta_y, theta_y = driver[SEVERITY:FLOOR]
        for t in range(len(weights)):
            floor, cap = driver[FLOOR if t else FIRST_FLOOR], driver[CAP if t else FIRST_CAP]
            c = plans[t, i] = min(max(_look_up(policy[t], p, y / top, tiers), floor), cap)
            p, y = step(p, base_p, beta_p, theta_p, c), step(y, base_y, beta_y, theta_y, c)
    return plans
