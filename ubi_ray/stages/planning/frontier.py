"""The efficient frontier: the best saving at each of several budgets."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from ubi_ray.compute.arrays import Floats
from ubi_ray.options.parsing import Money
from ubi_ray.pricing import problem
from ubi_ray.pricing.feasibility import budgets_in_money
from ubi_ray.pricing.portfolio import bundle
from ubi_ray.pricing.portfolio.solution import Task, checked_bound, relative_gap
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.sections import Frontier, FrontierPoint, Traced, plain
from ubi_ray.stages.planning import solvers
from ubi_ray.stages.planning.driver_shard import DriverShard
from ubi_ray.stages.planning.loading import Portfolio, PricingOptions
from ubi_ray.tables import outputs
from ubi_ray.tables.storage import Location


def _baseline_cost(shard: DriverShard) -> float:
    """Return what a shard's drivers cost with no discounts, at present value."""
    terms, step = shard.constraints.terms, 1 << 14
    chunks = (shard.drivers[:, start : start + step] for start in range(0, len(shard.labels), step))
    return float(
        sum(problem.costs(c, np.zeros((terms.horizon, c.shape[1])), terms).sum() for c in chunks)
    )


def trace_frontier(
    log: RunLog, portfolio: Portfolio, options: PricingOptions, file: Location
) -> Traced:
    """Solve at each budget from the smallest up, write the points as CSV, and return them."""
    terms, shards, sums = portfolio.constraints.terms, portfolio.shards, portfolio.sums

    def in_money(total: Money, option: str) -> Floats:
        """Return one total for every period, with the segments' budgets, as (limits, periods)."""
        by_segment = options.spending.segment_budget
        return budgets_in_money([total], by_segment, sums.premium, sums.floor_spend, option)

    asked = [in_money(each, "--budgets") for each in options.spending.budgets]
    asked.sort(key=lambda budgets: budgets[0, 0])
    unlimited = in_money("100%", "--budget")
    baseline_cost, points = sum(shards.map(_baseline_cost)), []
    books = shards.map_and_keep(solvers.open_book)
    task = Task(terms, asked[0], options.solver.gap, options.seed)
    cost = np.inf
    prices: Floats | None = None
    log.say(f"Solving at {len(asked)} budgets, and with none")
    for count, budgets in enumerate((*asked, unlimited), 1):
        title = f"Budget {count} of {len(asked) + 1}"
        with log.step("saturate" if budgets is unlimited else "optimize", title, quietly=True):
            start = (
                None if prices is None else bundle.carry_prices_over(books, task, prices, budgets)
            )
            task = replace(task, budgets=budgets, start=start)
            solution = bundle.solve(books, task, lambda _: None)
            solution.proofs.drop()
        # A plan that fits a smaller budget fits this one too, so the saving never falls.
        cost, prices = min(cost, solution.cost), solution.shadow_prices
        bound = checked_bound(solution.lower_bound, cost)
        gap, price = relative_gap(cost, bound), prices[0].sum() / terms.weights.sum()
        points.append(FrontierPoint(budgets[0, 0], cost, bound, baseline_cost - cost, gap, price))
    saturated = points.pop()
    outputs.write_csv([pa.Table.from_pylist(plain(points))], file)
    return Traced(baseline_cost, Frontier(points, solution.spend[0].max(), saturated.saving))
