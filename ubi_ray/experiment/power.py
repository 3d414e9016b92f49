"""Power analysis: the minimum detectable effect of a planned pilot or holdout.

A driver with a propensity e of being treated, and a probability p of claiming, adds e * p to the
expected claimants among the treated. They add e / (1 - e) * p * (1 - p) to the variance of the
estimated effect on the treated. The minimum detectable effect is 2.8 standard errors, as a share
of those claimants. It assumes that drivers are independent, and that their scores are right.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats

# z(0.975) + z(0.8). A two-sided test at 5% has 80% power against this many standard errors.
DETECTABLE_Z = 2.801585


class PowerSums(NamedTuple):
    """The sums over drivers that give an experiment's power. They add up across shards.

    Attributes:
        treated: The expected number of drivers who draw a discount.
        claimants: The expected number of those who would claim with no discount.
        variance: The variance of the estimated change in their number of claimants.
    """

    treated: float
    claimants: float
    variance: float

    @property
    def detectable_fall(self) -> float | None:
        """The minimum detectable effect, as a share of the claimants among the treated.

        Above 1, the experiment could not detect even the prevention of every claim. It is None if
        nobody is treated, or if nobody who is could have been a control.
        """
        return DETECTABLE_Z * self.variance**0.5 / self.claimants if self.claimants else None


def power_sums(probability: Floats, propensity: Floats | float, discount: Floats) -> PowerSums:
    """Return an experiment's expected treated drivers and claimants, and its estimate's variance.

    Each driver claims with `probability`, and with `propensity` gets `discount` above their floor.
    """
    treated = np.where((discount > 0) & (np.asarray(propensity) < 1), propensity, 0.0)
    variance = treated / (1 - treated) @ (probability * (1 - probability))
    sums = treated.sum(), treated @ probability, variance
    return PowerSums(*map(float, sums))
