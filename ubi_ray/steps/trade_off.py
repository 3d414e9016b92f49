"""The saving against the budget."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from ubi_ray.dynamics import Array
from ubi_ray.parts import Parts
from ubi_ray.pricing import bundle, problem
from ubi_ray.pricing.solution import Task
from ubi_ray.steps import methods
from ubi_ray.steps.census import Census, budgets_in_money
from ubi_ray.steps.job import log
from ubi_ray.steps.rules import Rules, Sheet
from ubi_ray.steps.run import Run
from ubi_ray.tables import results


def _baseline_cost(sheet: Sheet) -> float:
    terms, step = sheet.rules.terms, 1 << 14
    chunks = (sheet.drivers[:, start : start + step] for start in range(0, len(sheet.labels), step))
    return float(
        sum(problem.costs(c, np.zeros((terms.horizon, c.shape[1])), terms).sum() for c in chunks)
    )


def trace(run: Run, sheets: Parts[Sheet], census: Census) -> None:
    """Write `frontier.csv`, from the smallest budget up."""
    settings, terms = run.settings, Rules.of(run.settings.values).terms
    asked = [
        budgets_in_money([each], settings.segment_budget, census, "--budgets")
        for each in settings.budgets
    ]
    asked.sort(key=lambda budgets: budgets[0, 0])
    unlimited = budgets_in_money(["100%"], settings.segment_budget, census)
    baseline_cost, points = sum(sheets.ask(_baseline_cost)), []
    books = sheets.derive(methods.open_book)
    task = Task(terms, asked[0], settings.gap, settings.seed)
    cost = np.inf
    prices: Array = None
    log.info("Solving at %d budgets, and with none", len(asked))
    for budgets in (*asked, unlimited):
        with run.step("saturate" if budgets is unlimited else "optimize"):
            start = None if prices is None else bundle.carried_over(books, task, prices, budgets)
            task = replace(task, budgets=budgets, start=start)
            solution = bundle.solve(books, task, lambda _: None)
            solution.proofs.drop()
        # A plan that fits a smaller budget fits this one too, so the saving never falls.
        cost, prices = min(cost, solution.cost), solution.shadow_prices
        bound = min(solution.lower_bound, cost)
        points.append(
            {
                "budget": budgets[0, 0],
                "cost": cost,
                "lower_bound": bound,
                "saving": baseline_cost - cost,
                "gap": 1 - bound / cost if cost else 0.0,
                "shadow_price": prices[0].sum() / terms.weights.sum(),
            }
        )
    saturated = points.pop()
    results.write_csv([pa.Table.from_pylist(points)], run.results / "frontier.csv")
    run.summary["baseline_cost"] = baseline_cost
    run.summary["frontier"] = {
        "points": points,
        "saturation_budget": solution.spend[0].max(),
        "saturation_saving": saturated["saving"],
    }
