"""The bill's range, against bills that are drawn."""

import numpy as np
import pytest

from ubi_ray.earnback.bill import BillUncertainty, bill_range, bill_sums


@pytest.mark.parametrize("level_sd", [0.0, 0.02])
def test_it_holds_95_in_100_bills_where_all_or_nothing_is_earned(level_sd):
    rng = np.random.default_rng(0)
    most, shares = rng.uniform([20, 0.3], [200, 0.7], (500, 2)).T
    known = BillUncertainty(sensitivity=2.0, level_sd=level_sd, model_error=0.0)
    sums = bill_sums(np.full(500, 0.1), most, shares * most, 0.2 * most, known)
    low, high = bill_range(sums, known, lapse=0.0)
    bills = (rng.random((4000, 500)) < shares + rng.normal(0, 2 * level_sd, (4000, 1))) @ most
    assert ((low < bills) & (bills < high)).mean() == pytest.approx(0.95, abs=0.012)
    assert bill_range(sums, known, lapse=0.2) == pytest.approx((0.8 * low, high))
