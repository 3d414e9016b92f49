"""The share of a stake that a driver is expected to earn, given how noisy their events are.

Estimand: the mean of `terms.earned_share`. Chance alone earns part of a stake, since a lucky period
pays and an unlucky one costs nothing.

Method: the count N of events is negative binomial, with the stated mean and variance. The share is

    (shortfall(usual) - shortfall(target)) / (usual - target),    shortfall(b) = E[max(b - N, 0)]

and a shortfall has a closed form in two negative binomial distribution functions.

Assumptions: totals that are not whole numbers are counted in units so small that N is all but a
gamma variable.
"""

import numpy as np
from scipy.special import betainc

from ubi_ray.compute.arrays import Floats

_LEAST_OVERDISPERSION = 1 + 1e-6  # A count's variance is above its mean, as Poisson's is equal.
_FINE = 100.0  # Totals are counted in units that make their variance this many times their mean.


def expected_share(
    cut: float, usual_count: Floats | None, share: Floats, relative_variance: Floats
) -> Floats:
    """Return the mean earned share of drivers whose events are expected at `share` of the usual.

    `usual_count` is the number of events at the usual rate, or None if they are not whole numbers.
    `relative_variance` is the variance of the rate over the usual one.
    """
    if usual_count is None:
        usual_count = _FINE * share / relative_variance
    mean = share * usual_count
    overdispersion = np.maximum(relative_variance * usual_count / share, _LEAST_OVERDISPERSION)
    size, chance = mean / (overdispersion - 1), 1 / overdispersion

    def at_most(count: Floats, size: Floats) -> Floats:
        """Return the negative binomial distribution function at a whole `count`."""
        return np.where(count < 0, 0.0, betainc(size, count.clip(0) + 1, chance))

    def shortfall(bar: Floats) -> Floats:
        """Return the mean number of events by which the count falls short of `bar`."""
        whole = np.floor(bar)
        return bar * at_most(whole, size) - mean * at_most(whole - 1, size + 1)

    earned = shortfall(usual_count) - shortfall((1 - cut) * usual_count)
    return (earned / (cut * usual_count)).clip(0, 1)
