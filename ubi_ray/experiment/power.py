"""How small a fall in claims a planned pilot or holdout can tell from chance.

A driver who is paid with chance e, and claims with probability p, adds e * p to the claimants at
stake, and e / (1 - e) * p * (1 - p) to the variance of the measured total.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats

DETECTABLE = 2.801585  # standard errors: a 95% interval then excludes zero four times in five


class Stakes(NamedTuple):
    """Sums over drivers, to add up across shards."""

    paid: float  # how many are expected to draw a discount
    claimants: float  # expected among them, with no discount
    variance: float

    @property
    def detectable_fall(self) -> float | None:
        """As a share of the paid drivers' claimants. Above 1, not even their end would show."""
        return DETECTABLE * self.variance**0.5 / self.claimants if self.claimants else None


def stakes(probability: Floats, chance: Floats | float, discount: Floats) -> Stakes:
    """`chance` is that of getting `discount`, which is counted from the driver's floor."""
    paid = np.where((discount > 0) & (np.asarray(chance) < 1), chance, 0.0)
    variance = paid / (1 - paid) @ (probability * (1 - probability))
    sums = paid.sum(), paid @ probability, variance
    return Stakes(*map(float, sums))
