"""The dynamics and the objective, against the slow oracle."""

import numpy as np
import pytest

from tests import oracle, portfolios
from ubi_ray.model import objective
from ubi_ray.model.dynamics import CHANNELS, Channel, Retention, channel_columns


@pytest.mark.parametrize("seed", range(3))
def test_any_plan_costs_what_the_oracle_says(seed):
    rng = np.random.default_rng(seed)
    saturation, lapse, response = rng.uniform([0, 0, -3], [20, 0.5, 8], (50, 3)).T
    table = portfolios.drivers(50, seed=seed)
    table = table.assign(saturation=saturation, lapse=lapse, lapse_response=response)
    channels = [Channel(*table[list(channel_columns(name))].to_numpy().T) for name in CHANNELS]
    plan, retention = rng.uniform(0, 0.2, (4, 50)), Retention(lapse, response)
    ledger = objective.ledger(table.premium.to_numpy(), channels, saturation, retention, 0.25, plan)
    expected = oracle.costs(table, plan.T, interest=0.03, expense_ratio=0.25)
    assert ledger.costs(1.03 ** -np.arange(4.0)) == pytest.approx(expected)
