"""The knapsack of many segments, against the linear relaxation that HiGHS solves."""

import numpy as np
import pytest
from scipy.optimize import linprog

from ubi_ray.pricing.portfolio.knapsack import Knapsack


@pytest.mark.parametrize("seed", range(5))
def test_many_segments_keep_every_budget_and_come_near_the_bound(seed):
    rng, segments, rates = np.random.default_rng(seed), 150, np.linspace(0, 0.2, 12)
    premium, gain = rng.lognormal(8, 0.5, (2, segments, 1))
    spend, change = premium * rates, -gain * (2 * rates - 4 * rates**2)
    limit_of = rng.integers(0, 3, segments)
    inside = np.array([limit_of >= 0, limit_of == 1, limit_of == 2])
    budgets = (inside @ premium) * [[0.04], [0.01], [0.06]]
    chosen = np.arange(segments), Knapsack(change, spend[None], budgets, limit_of).solve()
    assert (inside @ spend[chosen] <= budgets[:, 0]).all()
    paying, one_each = (inside[:, :, None] * spend).reshape(3, -1), np.eye(segments).repeat(12, 1)
    bound = linprog(change.ravel(), paying, budgets[:, 0], one_each, np.ones(segments)).fun
    assert bound <= change[chosen].sum() <= 0.998 * bound
