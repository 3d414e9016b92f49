"""The saving against the budget."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from ubi_ray.compute.arrays import Floats
from ubi_ray.pricing import problem
from ubi_ray.pricing.portfolio import bundle
from ubi_ray.pricing.portfolio.solution import Task, checked_bound, relative_gap
from ubi_ray.runs.display import log
from ubi_ray.runs.run import Run
from ubi_ray.runs.summary import Frontier, FrontierPoint, Traced, plain
from ubi_ray.stages.planning import solvers
from ubi_ray.stages.planning.feasibility import budgets_in_money
from ubi_ray.stages.planning.loading import Loaded
from ubi_ray.stages.planning.roster import Roster
from ubi_ray.tables import outputs


def _baseline_cost(roster: Roster) -> float:
    terms, step = roster.rules.terms, 1 << 14
    chunks = (
        roster.drivers[:, start : start + step] for start in range(0, len(roster.labels), step)
    )
    return float(
        sum(problem.costs(c, np.zeros((terms.horizon, c.shape[1])), terms).sum() for c in chunks)
    )


def trace(run: Run, loaded: Loaded) -> None:
    """Write `frontier.csv`, from the smallest budget up."""
    settings, terms, rosters, sums = run.settings, loaded.rules.terms, loaded.rosters, loaded.sums
    asked = [
        budgets_in_money([each], settings.segment_budget, sums, "--budgets")
        for each in settings.budgets
    ]
    asked.sort(key=lambda budgets: budgets[0, 0])
    unlimited = budgets_in_money(["100%"], settings.segment_budget, sums)
    baseline_cost, points = sum(rosters.map(_baseline_cost)), []
    books = rosters.map_and_keep(solvers.open_book)
    task = Task(terms, asked[0], settings.gap, settings.seed)
    cost = np.inf
    prices: Floats | None = None
    log.info("Solving at %d budgets, and with none", len(asked))
    for count, budgets in enumerate((*asked, unlimited), 1):
        title = f"Budget {count} of {len(asked) + 1}"
        with run.step("saturate" if budgets is unlimited else "optimize", title, quietly=True):
            start = None if prices is None else bundle.carried_over(books, task, prices, budgets)
            task = replace(task, budgets=budgets, start=start)
            solution = bundle.solve(books, task, lambda _: None)
            solution.proofs.drop()
        # A plan that fits a smaller budget fits this one too, so the saving never falls.
        cost, prices = min(cost, solution.cost), solution.shadow_prices
        bound = checked_bound(solution.lower_bound, cost)
        gap, price = relative_gap(cost, bound), prices[0].sum() / terms.weights.sum()
        points.append(FrontierPoint(budgets[0, 0], cost, bound, baseline_cost - cost, gap, price))
    saturated = points.pop()
    outputs.write_csv([pa.Table.from_pylist(plain(points))], run.results / "frontier.csv")
    run.record(Traced(baseline_cost, Frontier(points, solution.spend[0].max(), saturated.saving)))
