"""The steps that make the solver ready, and plan on a loaded portfolio."""

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.runs.run import Run
from ubi_ray.runs.stored import StoredRun
from ubi_ray.stages.offers import OfferSheet
from ubi_ray.stages.planning import compiling
from ubi_ray.stages.planning.loading import Portfolio, PricingOptions
from ubi_ray.stages.planning.plan import make_plan, warm_start_prices


def open_warm_start(run: Run) -> Floats | None:
    """Return the shadow prices of `--warm-start`, fitted to this run, or None without it."""
    if (path := run.settings.solver.warm_start) is None:
        return None
    return warm_start_prices(StoredRun.at(run.locate(path)).planned, run.settings.spending)


def start_compiling(run: Run) -> None:
    """Have each machine that lacks a compiled solver compile one, while the run goes on."""
    run.at_end(compiling.cancel)
    run.workspace.pool.on_each_node(compiling.start)


def plan(run: Run, portfolio: Portfolio, warm_start: Floats | None) -> None:
    """Solve for the plan, write its tables, and record its figures.

    The search begins from the checkpoint's shadow prices, or else from those of `warm_start`.
    """

    def save_prices(shadow_prices: Floats) -> None:
        run.saved.shadow_prices = shadow_prices.tolist()
        run.save()

    start = np.array(run.saved.shadow_prices) if run.saved.shadow_prices else warm_start
    options = run.settings.only(PricingOptions)
    run.record(*make_plan(run.log, portfolio, options, run.results, start, save_prices))
    if run.settings.run.csv:
        with run.log.step("write", "Writing the offers", quietly=True):
            run.order.sort("plan")
            sheet = OfferSheet(portfolio.table.carried, portfolio.span, portfolio.offer)
            sheet.write(run.results)
