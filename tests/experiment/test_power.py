"""The power calculation, against simulated trials."""

import numpy as np

from ubi_ray.compute.sharded import add_up
from ubi_ray.experiment.power import power_sums


def test_the_smallest_detectable_fall_is_found_four_times_in_five():
    rng = np.random.default_rng(0)
    probability, discount = rng.uniform(0.05, 0.3, 20_000), np.full(20_000, 0.1)
    planned = add_up(
        [power_sums(probability[half::2], 0.8, discount[half::2]) for half in range(2)]
    )
    found = 0
    for _ in range(400):
        paid = rng.random(20_000) < 0.8
        claimed = rng.random(20_000) < probability * (1 - planned.detectable_fall * paid)
        arms = claimed[paid], claimed[~paid]
        error = np.sqrt(sum(arm.var() / len(arm) for arm in arms))
        found += arms[0].mean() - arms[1].mean() < -1.96 * error
    assert 0.73 < found / 400 < 0.87
    assert power_sums(probability, 1.0, discount).detectable_fall is None
