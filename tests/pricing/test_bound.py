"""One driver at given shadow prices: bound <= brute force, and the planner is no worse than it."""

import numpy as np
import pytest

from tests import oracle, portfolios
from ubi_ray.model.dynamics import CHANNELS, Channel, channel_columns
from ubi_ray.pricing import problem
from ubi_ray.pricing.driver.planner import best_plans
from ubi_ray.pricing.portfolio.proof import driver_bounds


def wild_drivers(seed, count=24):
    rng, table = np.random.default_rng(seed), portfolios.drivers(count, seed=seed, risky=True)
    for name in CHANNELS:
        table[name] *= rng.choice([0, 0.1, 1, 1, 2.5], count)
        table[f"{name}_response"] = rng.choice([0, 1, 1, 1], count) * rng.uniform(0, 6, count)
        table[f"{name}_persistence"] = rng.uniform(-0.15, 1.15, count).clip(0, 1)
    return table


@pytest.mark.parametrize("tiers", [None, (0.0, 0.05, 0.15)])
@pytest.mark.parametrize("seed", range(10))
def test_bounds_and_plans_bracket_brute_force(seed, tiers):
    table, horizon, interest = wild_drivers(seed), 1 + seed % 5, 0.05 * (seed % 2)
    terms = problem.Terms.of(horizon, interest, tiers or ())
    channels = [Channel(*table[list(channel_columns(name))].to_numpy().T) for name in CHANNELS]
    drivers = problem.assemble(table.premium.to_numpy(), *channels, 0.0, 0.2, terms)
    prices = np.random.default_rng(seed).uniform(0, 8, (1, horizon))
    searched = []
    for _, driver in table.iterrows():
        plans = oracle.menu(driver, horizon, steps=9, tiers=tiers)
        searched.append(
            (oracle.costs(driver, plans, interest) + driver.premium * plans @ prices[0]).min()
        )

    plans, costs = best_plans(drivers, np.arange(3), terms.weights, terms.tiers, prices, 16)
    assert costs == pytest.approx(oracle.costs(table, plans.T, interest))
    planned = costs + table.premium * (prices[0] @ plans)
    assert (planned <= np.multiply(searched, 1 + 1e-4) + 1e-9).all()
    for cells in (1, 2, 4, 8, 32):
        bounds = driver_bounds(drivers, terms, prices, np.full(len(table), cells))
        assert (bounds <= np.minimum(searched, planned) * (1 + 1e-10) + 1e-9).all()
    assert bounds.sum() >= planned.sum() * (1 - 5e-4)  # a bound of zero would be valid too
