"""The default solver: Lagrangian relaxation of the budgets, by a trust-region bundle method.

This is the coordinator, which sees the portfolio only as sums and a small core of drivers.

1. Maximise the dual. Each round broadcasts shadow prices, gathers sums by group (`rounds`), and
   asks the cutting-plane master problem (`master`) for the next prices within a box.
2. Recover a primal plan. Round the master's mix of plans to one for each driver (`rounding`), and
   fit the result to the budget (`core`, `primal_recovery`, `menu_recovery`).
3. Refine the dual bound until the gap is met or stops shrinking (`proof`).

Throughout, `room` is the budget less the floors' spend, with shape (limits, periods). The
*effective price* of a unit of reward is its present value weight plus its shadow price.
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
from ubi_ray.pricing.portfolio.core import adopt_plan, select_core
from ubi_ray.pricing.portfolio.master import Master
from ubi_ray.pricing.portfolio.rounding import round_mix
from ubi_ray.pricing.portfolio.solution import Round, Solution, Task, prove, repair_to_budget
from ubi_ray.pricing.problem import Terms

_GROUPS = 32  # groups in the master problem, shared among the segments, which get at least 8 each
_MOST_ROUNDS = 500  # the most rounds in one search for prices
# The first radius of the trust region, as a share of the effective price, when the search starts
# from the first guess, from given prices, or from those of a sample.
_COLD_RADIUS, _WARM_RADIUS, _SAMPLED_RADIUS = 0.12, 0.04, 0.005
# For each attempt at primal recovery: the core's drivers for each limit, the passes over them, and
# the most searches. The first has several, since later attempts seldom undo a poor first result.
_ATTEMPTS = ((48, 40, 8), *[(128, 60, 1)] * 8)


class _Tuning(NamedTuple):
    """How the search trades exactness for time. No value here can make a bound untrue."""

    loss: float  # the share of the gap that the planner may lose
    sample_above: int  # with more live drivers than this, prices are found on a sample first
    sample: int  # sets the size of that sample
    recoverable: int  # how many drivers' worth of misallocated budget primal recovery is left


_USUAL = _Tuning(0.05, 40_000, 5000, 32)
# On a curved problem's menu, recovery moves discounts a step at a time, so it can reallocate less.
_CURVED = _USUAL._replace(recoverable=4)
# With habituation a round costs several times as much, so more is done on a sample. Most drivers'
# bounds are exact, which leaves more of the gap to the planner. Many drivers change periods at
# once, so the master's mix must be nearly right before recovery.
_WITH_HABITUATION = _Tuning(0.4, 3000, 800, 2)
_SAMPLE_ANCHORS = 2  # the effort on that sample, whose own error is far above the planner's
_COMPARED_EFFORTS = 4  # on a trellis, trying any higher effort would cost more than it could save


class _DualSolution(NamedTuple):
    """The best shadow prices found, their estimated dual value, and the master's mix of plans."""

    shadow_prices: Floats
    dual_value: float
    shares: list[rounds.Share]
    history: list[Round]


def solve(books: Sharded[Book], task: Task, on_round: Callable[[Round], None]) -> Solution:
    """Leave a plan within budget in the books, and return its cost, spend and dual bound.

    `on_round` is called after each round of the search for shadow prices.
    """
    by_shard = books.update(Book.screen)
    aggregates = add_up(by_shard)
    room = np.maximum(task.budgets - aggregates.floor_spend, 0.0)
    start = _first_guess(aggregates, room, task.terms) if task.start is None else task.start
    radius = _COLD_RADIUS if task.start is None else _WARM_RADIUS
    groups = max(8, _GROUPS // len(room))
    live_drivers = sum(books.update(rounds.assign_groups, start, groups))
    tuning = _CURVED if task.terms.curved else _USUAL
    tuning = _WITH_HABITUATION if aggregates.habituating else tuning
    efforts = rounds.anchor_counts(task.terms)

    def least_effort(prices: Floats, compared: tuple[int, ...]) -> int:
        """Return the fewest anchors at which the planner loses only a small part of the gap."""
        losses = np.sum(books.map(rounds.planner_losses, prices, compared, live_drivers), axis=0)
        enough = losses <= tuning.loss * task.gap * abs(aggregates.floor_cost)
        # Among few drivers one missed plan matters, and a high effort costs next to nothing.
        return max(compared[int(np.argmax(enough))], 16 if live_drivers < 300 else 0)

    anchors = _SAMPLE_ANCHORS if aggregates.habituating else least_effort(start, efforts)
    recoverable = tuning.recoverable / max(live_drivers, 1)
    search = _DualSearch(task, aggregates, room, groups, anchors, live_drivers, recoverable)
    if live_drivers > tuning.sample_above:
        on_sample, stride = replace(search, recoverable=1.0), live_drivers // tuning.sample
        start = on_sample.run(books, start, radius, lambda _: None, stride).shadow_prices
        radius = _SAMPLED_RADIUS
    if not (aggregates.habituating or aggregates.earning):
        return _solve_from(books, len(by_shard), search, start, radius, on_round)
    # The planner's loss depends much on the prices, so its effort is chosen at the sample's.
    live_drivers = sum(books.update(rounds.assign_groups, start, groups))
    search = replace(search, anchors=least_effort(start, efforts[:_COMPARED_EFFORTS]))
    solution = _solve_from(books, len(by_shard), search, start, radius, on_round)
    # A few drivers make most of that loss. If the estimate missed them, more effort is needed.
    while search.anchors < efforts[-1] and _planner_fell_short(solution, task):
        solution.proofs.drop()
        search, start = replace(search, anchors=2 * search.anchors), solution.shadow_prices
        again = _solve_from(books, len(by_shard), search, start, _SAMPLED_RADIUS, on_round)
        solution = replace(again, history=solution.history + again.history)
    return solution


def _solve_from(
    books: Sharded[Book],
    shards: int,
    search: "_DualSearch",
    start: Floats,
    radius: float,
    on_round: Callable[[Round], None],
) -> Solution:
    """Take this module's three steps on all the drivers, from the shadow prices `start`."""
    task, anchors = search.task, search.anchors
    found = search.run(books, start, radius, on_round)
    totals = round_mix(books, found.shares, anchors, search.live_drivers)
    totals = _recover_primal(books, shards, task, search.aggregates, totals, found)
    return prove(books, task, totals, found.shadow_prices, anchors, found.history)


def _planner_fell_short(solution: Solution, task: Task) -> bool:
    """Return whether the gap is missed, largely because the planner missed cheaper plans."""
    unfound = solution.history[-1].dual_value - solution.lower_bound
    return solution.gap > task.gap and unfound > 0.3 * (solution.cost - solution.lower_bound)


def carry_prices_over(
    books: Sharded[Book], solved: Task, shadow_prices: Floats, budgets: Floats
) -> Floats:
    """Return shadow prices from which to start a solve with other `budgets`.

    `shadow_prices` are those found for the task `solved`. Their effective prices are scaled by the
    ratio between the first guesses for the new budgets and the old.
    """
    aggregates, weights = add_up(books.map(Book.screen)), solved.terms.weights
    rooms = (np.maximum(each - aggregates.floor_spend, 0.0) for each in (solved.budgets, budgets))
    before, after = (_first_guess(aggregates, room, solved.terms) + weights for room in rooms)
    return np.maximum((shadow_prices + weights) * after / before - weights, 0.0)


def _first_guess(aggregates: Aggregates, room: Floats, terms: Terms) -> Floats:
    """Return starting shadow prices from a greedy knapsack, with shape (limits, periods).

    Drivers get their caps in order of efficiency, and the efficiency at which a budget runs out
    sets its price.
    """
    demand = np.vstack([aggregates.demand.sum(axis=0), aggregates.demand[1:]])
    returns = np.empty_like(room)
    if aggregates.demand_by_period.all():  # the same money goes further among fewer drivers
        room = room * (aggregates.demand_by_period[0] / aggregates.demand_by_period)
    for limit, by_efficiency in enumerate(demand):
        funded = np.searchsorted(np.cumsum(by_efficiency[::-1]), room[limit], side="right")
        # Efficiency is the return on a first small discount. A full plan returns about 60% of it.
        returns[limit] = 0.62 * np.exp((EFFICIENCY_BINS - funded) * EFFICIENCY_STEP)
    prices = np.maximum(returns - 1, 0.0) * terms.weights
    prices[1:] = np.maximum(prices[1:] - prices[0], 0.0)
    return prices


@dataclass(frozen=True)
class _DualSearch:
    """The fixed inputs of a search for the shadow prices that maximise the Lagrangian dual."""

    task: Task
    aggregates: Aggregates
    room: Floats
    groups: int
    anchors: int
    live_drivers: int  # at the first prices
    recoverable: float  # the share of the budget that primal recovery is left to reallocate

    def run(
        self,
        books: Sharded[Book],
        prices: Floats,
        radius: float,
        on_round: Callable[[Round], None],
        stride: int = 1,
    ) -> _DualSolution:
        """Maximise the dual from `prices`, in a box-shaped trust region around the best so far.

        Each round asks the books for the sums of `rounds.respond`, from one block in every
        `stride`. The search stops when the master predicts almost no gain, the box hardly binds,
        and the best mix within budget costs little more than the dual value.
        """
        floor_cost, demand = self.aggregates.floor_cost, self.aggregates.demand.sum()
        unit = max(min(self.room[0].max(), demand), 1e-6 * abs(floor_cost)) or 1.0
        master = Master(self.room, self.groups, unit / self.groups)
        centre, box_binds, history = prices, False, []
        for _ in range(_MOST_ROUNDS):
            sums = books.map(rounds.respond, prices, self.anchors, self.groups, stride)
            master.record(prices, np.sum(sums, axis=0))
            # The planner is not exact, so a later round's plans can beat an earlier round's at its
            # own prices. The centre is therefore valued again.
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


def _recover_primal(
    books: Sharded[Book],
    shards: int,
    task: Task,
    aggregates: Aggregates,
    totals: Totals,
    found: _DualSolution,
) -> Totals:
    """Fit the books' plan to the budget, and return its totals.

    Each attempt gathers a core of drivers and searches it here, so its work does not grow with the
    shards. Attempts go on while the plan's distance from the dual value takes up much of the
    allowed gap.
    """
    prices = found.shadow_prices
    search = (
        menu_recovery.search if task.terms.curved or task.terms.standing else primal_recovery.search
    )

    def is_near(cost: float) -> bool:
        """Return whether a plan of this cost leaves most of the allowed gap to the dual bound."""
        return cost < np.inf and cost - found.dual_value <= 0.4 * task.gap * abs(cost)

    for attempt, (size, passes, searches) in enumerate(_ATTEMPTS):
        core = select_core(books, shards, prices, size * min(len(prices), 8))
        if len(core.columns):
            room = task.aim - totals.spend + problem.spend(core.drivers, core.plan, len(prices))
            before, results = problem.costs(core.drivers, core.plan, task.terms).sum(), []
            for turn in range(searches):
                seed = task.seed, attempt, turn
                results.append(search(core, task.terms, room, prices, passes, seed))
                if is_near(totals.cost - before + results[-1][0]):
                    break
            cost, plan = min(results, key=lambda result: result[0])
            if attempt == 0 or cost < before:
                totals = adopt_plan(books, core, plan)
        totals = repair_to_budget(books, task, aggregates, totals)
        if is_near(totals.cost):
            break
    return totals
