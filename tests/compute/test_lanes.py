import numba
import numpy as np
import pytest

from ubi_ray.compute import lanes
from ubi_ray.compute.lanes import WIDTH, exp, load, log, store


@numba.njit
def logs_and_exponentials(values):
    out = np.empty((2, len(values)))
    for i in range(0, len(values), WIDTH):
        store(out, (0, i), log(load(values, (i,))))
        store(out, (1, i), exp(load(out, (0, i))))
    return out


def test_log_and_exp_match_numpy():
    values = np.exp(np.random.default_rng(0).uniform(-200, 200, 500 * lanes.WIDTH))
    logs, back = logs_and_exponentials(values)
    assert logs == pytest.approx(np.log(values), abs=1e-11)
    assert back == pytest.approx(values, rel=1e-10)
