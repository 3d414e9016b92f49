"""The paper's two propositions: the grid's error, and the duality gap for each driver."""

from collections.abc import Iterator

import numpy as np

from benchmarks.bench import Bench, Row, table
from tests import portfolios
from ubi_ray.model.dynamics import CHANNELS, Channel, channel_columns
from ubi_ray.pricing import problem
from ubi_ray.pricing.driver.planner import best_plans
from ubi_ray.pricing.portfolio import proof

_CELLS, _COUNT = (2, 4, 8, 16, 32), 400


def measure(bench: Bench) -> None:
    print("\nHow far the grid DP falls below the best plans' cost, as a share of it:")
    table(
        ["Periods", *(f"{cells} cells a side" for cells in _CELLS)], map(_errors, (2, 4, 8, 16, 32))
    )
    print("\nThe plan's cost less the proven bound, as a mean of five portfolios:")
    table(["Drivers", "In all", "For each driver"], _gaps(bench))


def _errors(horizon: int) -> Row:
    rows, terms = portfolios.drivers(_COUNT, "responsive", risky=True), problem.Terms.of(horizon)
    risks = [Channel(*rows[list(channel_columns(name))].to_numpy().T) for name in CHANNELS]
    drivers = problem.assemble(rows.premium, risks[0], risks[1], 0.0, 0.2, terms)
    prices = np.full((1, horizon), 8.0)  # at which many drivers are undecided
    plans, costs = best_plans(
        drivers, np.arange(_COUNT // 8), terms.weights, terms.tiers, prices, 28
    )
    best = costs.sum() + (prices * problem.spend(drivers, plans, 1)).sum()
    bounds = (proof.driver_bounds(drivers, terms, prices, np.full(_COUNT, n)) for n in _CELLS)
    return [horizon, *(f"{1 - bound.sum() / best:.1e}" for bound in bounds)]


def _gaps(bench: Bench) -> Iterator[Row]:
    for count in (3, 10, 30, 100, 300):
        results = (
            bench.run(
                "optimize",
                portfolios.drivers(count, seed=seed, risky=True),
                budget=50 * count,
                gap=1e-8,
            )
            for seed in range(5)
        )
        gap = np.mean([result.cost - result.lower_bound for result in results])
        yield f"{count:,}", f"{gap:.1f}", f"{gap / count:.4f}"
