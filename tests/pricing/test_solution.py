import pytest

from ubi_ray.errors import RunError
from ubi_ray.pricing.portfolio.solution import checked_bound


@pytest.mark.parametrize("cost", [1e6, -1e6])
def test_only_rounding_may_lift_a_bound_above_the_plan(cost):
    assert checked_bound(cost - 1, cost) == cost - 1
    assert checked_bound(cost + 1e-6, cost) == cost
    for broken in (cost + 1, float("nan")):
        with pytest.raises(RunError, match="proof is broken"):
            checked_bound(broken, cost)
