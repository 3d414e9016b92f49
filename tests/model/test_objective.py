"""The dynamics and the objective, against the slow oracle."""

import numpy as np
import pytest

from tests import oracle, portfolios
from ubi_ray.model import objective
from ubi_ray.model.dynamics import CHANNELS, Channel, Retention, channel_columns, response_left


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


def test_a_plan_with_gaps_costs_what_the_oracle_says_under_habituation():
    rng, zeros = np.random.default_rng(0), np.zeros(50)
    habituation = rng.choice([0, 0.3, 1], 50)
    table = portfolios.drivers(50).assign(saturation=9.0, habituation=habituation)
    channels = [Channel(*table[list(channel_columns(name))].to_numpy().T) for name in CHANNELS]
    plan, staying = rng.choice([0, 1e-9, 0.1], (5, 50)), Retention(zeros, zeros)
    premium = table.premium.to_numpy()
    ledger = objective.ledger(premium, channels, zeros + 9, staying, 0.0, plan, habituation)
    assert ledger.costs(np.ones(5)) == pytest.approx(oracle.costs(table, plan.T))


def test_only_the_earlier_periods_that_were_paid_wear_the_response():
    discounts = np.array([[0.1, 0, 0.1], [0, np.nan, 0.1], [1e-9, 0.2, 0], [0.1, 0.2, 0]])
    left = response_left(discounts, np.array([0.5, 1, 0]))
    assert left.T.tolist() == [[1, 0.5, 0.5, 0.25], [1, 1, 1, 0], [1, 1, 1, 1]]
