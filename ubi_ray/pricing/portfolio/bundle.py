"""The coordinator of the default method. It sees the portfolio only as sums.

1. Search for shadow prices: broadcast them, gather sums by group, ask the master for the next.
2. Mix the rounds' plans as the master says, and fit the result to the budget (see `finish`).
3. Refine the proof until the gap is met or stops shrinking.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded, add_up
from ubi_ray.pricing import problem
from ubi_ray.pricing.portfolio import menu_recovery, primal_recovery, rounds
from ubi_ray.pricing.portfolio.book import (
    EFFICIENCY_BINS,
    EFFICIENCY_STEP,
    Aggregates,
    Book,
    Totals,
)
from ubi_ray.pricing.portfolio.master import Master
from ubi_ray.pricing.portfolio.primal_recovery import Core
from ubi_ray.pricing.portfolio.solution import Round, Solution, Task, keep_within, prove
from ubi_ray.pricing.problem import Terms

_GROUPS = 32
_SAMPLE = 5000  # drivers on whom a large portfolio's prices are found first
_MOST_ROUNDS = 500
_RECOVERABLE = 32  # drivers' worth of misplaced budget, which the final fit can move
# How far a price may move in the first round, as a share of what a discount costs at that price.
_COLD_RADIUS, _WARM_RADIUS, _SAMPLED_RADIUS = 0.12, 0.04, 0.005
# The core's size and the passes over it, at each attempt to fit the budget.
_ATTEMPTS = ((48, 40), *[(128, 60)] * 8)


class _DualSolution(NamedTuple):
    shadow_prices: Floats
    dual_value: float
    shares: list[rounds.Share]
    history: list[Round]


def solve(books: Sharded[Book], task: Task, on_round: Callable[[Round], None]) -> Solution:
    """Leave a plan within budget in the books, and prove how near optimal it is."""
    by_shard = books.update(Book.screen)
    aggregates = add_up(by_shard)
    room = np.maximum(task.budgets - aggregates.floor_spend, 0.0)
    start = _first_guess(aggregates, room, task.terms) if task.start is None else task.start
    radius = _COLD_RADIUS if task.start is None else _WARM_RADIUS
    groups = max(8, _GROUPS // len(room))
    live_drivers, losses = add_up(books.update(rounds.assign_groups, start, groups))
    effort = int(np.argmax(losses <= 0.05 * task.gap * abs(aggregates.floor_cost)))
    # Among few drivers one missed plan matters, and a high effort costs next to nothing.
    anchors = max(rounds.efforts(task.terms)[effort], 16 if live_drivers < 300 else 0)

    search = _DualSearch(
        task, aggregates, room, groups, anchors, _RECOVERABLE / max(live_drivers, 1)
    )
    if live_drivers > 8 * _SAMPLE:
        stride = max(1, live_drivers // (_SAMPLE * max(1, len(by_shard) // 2)))
        start = np.sum(books.map(_sampled_prices, search, start, radius, stride), axis=0)
        radius = _SAMPLED_RADIUS

    def respond(prices: Floats) -> Floats:
        return np.sum(books.map(rounds.respond, prices, anchors, groups, 1), axis=0)

    found = search.run(respond, start, radius, on_round)
    totals = add_up(books.update(rounds.mix, found.shares, anchors))
    totals = _recover_primal(books, len(by_shard), task, aggregates, totals, found)
    return prove(books, task, totals, found.shadow_prices, anchors, found.history)


def carried_over(
    books: Sharded[Book], solved: Task, shadow_prices: Floats, budgets: Floats
) -> Floats:
    """A start for other budgets: the solved prices, moved as far as the first guess moves."""
    aggregates, weights = add_up(books.map(Book.screen)), solved.terms.weights
    rooms = (np.maximum(each - aggregates.floor_spend, 0.0) for each in (solved.budgets, budgets))
    before, after = (_first_guess(aggregates, room, solved.terms) + weights for room in rooms)
    return np.maximum((shadow_prices + weights) * after / before - weights, 0.0)


def _first_guess(aggregates: Aggregates, room: Floats, terms: Terms) -> Floats:
    """Prices from the appeal at which full discounts would use up each budget."""
    demand = np.vstack([aggregates.demand.sum(axis=0), aggregates.demand[1:]])
    returns = np.empty_like(room)
    if aggregates.demand_by_period.all():  # the same money goes further among fewer drivers
        room = room * (aggregates.demand_by_period[0] / aggregates.demand_by_period)
    for limit, by_efficiency in enumerate(demand):
        funded = np.searchsorted(np.cumsum(by_efficiency[::-1]), room[limit], side="right")
        # Appeal is the return on a first small discount. A full plan returns about 60% of that.
        returns[limit] = 0.62 * np.exp((EFFICIENCY_BINS - funded) * EFFICIENCY_STEP)
    prices = np.maximum(returns - 1, 0.0) * terms.weights
    prices[1:] = np.maximum(prices[1:] - prices[0], 0.0)
    return prices


@dataclass(frozen=True)
class _DualSearch:
    task: Task
    aggregates: Aggregates
    room: Floats
    groups: int
    anchors: int
    recoverable: float  # the share of the budget that the final fit can still put to good use

    def run(
        self,
        respond: Callable[[Floats], Floats],
        prices: Floats,
        radius: float,
        on_round: Callable[[Round], None],
    ) -> _DualSolution:
        """Maximise the dual, in a box that follows the best prices so far."""
        floor_cost, demand = self.aggregates.floor_cost, self.aggregates.demand.sum()
        unit = max(min(self.room[0].max(), demand), 1e-6 * abs(floor_cost)) or 1.0
        master = Master(self.room, self.groups, unit / self.groups)
        centre, box_binds, history = prices, False, []
        for _ in range(_MOST_ROUNDS):
            master.record(prices, respond(prices))
            # A later answer can beat an earlier round's plans, so the centre is valued afresh.
            best, value = master.value_at(centre), master.value_at(prices)
            if value >= best:
                centre, best, radius = prices, value, min(radius * (1.3 if box_binds else 1.0), 2.0)
            else:
                radius = max(radius * 0.5, 0.002)
            half_width = radius * (self.task.terms.weights + problem.segment_prices(centre))
            prices, model_value, traded = master.propose(
                np.maximum(centre - half_width, 0), centre + half_width
            )
            history.append(Round(centre, floor_cost + best, floor_cost + model_value))
            on_round(history[-1])
            tolerance = max(0.15 * self.task.gap, 1e-9) * abs(floor_cost + best)
            box_binds = traded > 0.1 * tolerance
            if model_value - best <= tolerance:
                recoverable = self.recoverable * (centre * self.room).sum()
                if (
                    traded <= 10 * tolerance
                    and master.mix()[1] - best <= 2 * tolerance + recoverable
                ):
                    break
                radius = min(2 * radius, 2.0)  # nothing more to gain in this box, yet it binds
        return _DualSolution(centre, floor_cost + best, master.mix()[0], history)


def _sampled_prices(
    book: Book, search: _DualSearch, start: Floats, radius: float, stride: int
) -> Floats:
    """The prices if the portfolio were like this shard's sample, times the shard's share of it.

    Drivers are dealt to shards at random, so each can search alone, with no broadcasts.
    """
    if not (share := book.screen().demand.sum() / (search.aggregates.demand.sum() or 1.0)):
        return np.zeros_like(start)

    def respond(prices: Floats) -> Floats:
        return rounds.respond(book, prices, search.anchors, search.groups, stride) / share

    found = replace(search, recoverable=1.0).run(respond, start, radius, lambda _: None)
    return share * found.shadow_prices


def _recover_primal(
    books: Sharded[Book],
    shards: int,
    task: Task,
    aggregates: Aggregates,
    totals: Totals,
    found: _DualSolution,
) -> Totals:
    """Fit the mixed plan to the budget, trying harder while that loses much of the allowed gap."""
    prices = found.shadow_prices
    search = (
        menu_recovery.search if task.terms.curved or task.terms.standing else primal_recovery.search
    )
    for attempt, (size, passes) in enumerate(_ATTEMPTS):
        each = -(-size * min(len(prices), 8) // shards)
        selected = books.map(primal_recovery.select_core, prices, each)
        core = Core(*(np.concatenate(field, axis=-1) for field in zip(*selected, strict=True)))
        if len(core.columns):
            room = task.aim - totals.spend + problem.spend(core.drivers, core.plan, len(prices))
            results = books.map(search, core, room, prices, passes, (task.seed, attempt))
            cost, plan = min(results, key=lambda result: result[0])
            if attempt == 0 or cost < problem.costs(core.drivers, core.plan, task.terms).sum():
                totals = add_up(books.update(primal_recovery.accept, core._replace(plan=plan)))
        totals = keep_within(books, task, aggregates, totals)
        if totals.cost - found.dual_value <= 0.4 * task.gap * abs(totals.cost):
            break
    return totals
