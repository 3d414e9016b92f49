"""The pilot's lottery: random discounts in the first period, from which a response can be learnt.

Drivers queue in a random order, and each in turn gets a quarter, a half or the whole of their own
range, until the money set aside is spent. Small discounts show the shape of the dose-response
curve, and large ones its height. Everyone else is the control group.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.pricing import problem
from ubi_ray.pricing.problem import FIRST_CAP, FIRST_FLOOR, SEGMENT, Terms

_BINS = 1 << 16  # The queue is cut into this many bins, so that shards need return only sums.
_SIZES = np.array([0.25, 0.5, 1.0])  # Shares of the way from a driver's floor to their cap.


class Lottery(NamedTuple):
    """Two uniform numbers for each driver: their place in the queue, and their size of offer."""

    queue: Floats
    size: Floats

    def offers(self, drivers: Floats, terms: Terms) -> Floats:
        """Return the discount that each driver gets if drawn, as a tier or in whole points."""
        floor, cap = drivers[FIRST_FLOOR], drivers[FIRST_CAP]
        wanted = floor + _SIZES[(self.size * len(_SIZES)).astype(np.intp)] * (cap - floor)
        rounded = terms.round_up(wanted) if len(terms.tiers) else np.ceil(100 * wanted - 1e-9) / 100
        return np.minimum(rounded, cap)

    def demand(self, drivers: Floats, terms: Terms, limits: int) -> Floats:
        """Return the expected rewards that the offers add, by segment and place in the queue.

        The queue is the drivers in the order of their random number `queue`, cut into equal bins.
        The result is the money for each bin alone, as (limits, bins), where `limits` is the number
        of budgets. Row 0 is for the drivers with no segment budget.
        """
        offered, at_floor = problem.first_rewards(
            drivers, np.array([self.offers(drivers, terms), drivers[FIRST_FLOOR]])
        )
        extra = offered - at_floor
        bins = (self.queue * _BINS).astype(np.intp) + _BINS * drivers[SEGMENT].astype(np.intp)
        return np.bincount(bins, extra, limits * _BINS).astype(float).reshape(limits, _BINS)

    def propensities(self, drivers: Floats, terms: Terms, cutoffs: Floats) -> Floats:
        """Return each driver's probability of being drawn for the pilot.

        `cutoffs` gives that probability for each segment that has a budget, after one for everyone
        else. It is 0 for a driver whose offer is no more than their floor.
        """
        eligible = self.offers(drivers, terms) > drivers[FIRST_FLOOR] + problem.TOLERANCE
        return cutoffs[drivers[SEGMENT].astype(np.intp)] * eligible


def cutoffs(demand: Floats, amounts: Floats) -> Floats:
    """Return, for each segment, the share of its drivers whom the pilot can afford to draw.

    Drivers are drawn in a random order until the money runs out. `demand` is the cost of their
    offers along that order: `Lottery.demand`, summed over shards. `amounts` is the money for the
    pilot: first the total, and then each segment's own.
    """
    reach = (np.cumsum(demand, axis=1) <= amounts[:, None]).sum(axis=1)
    reach[0] = _BINS
    within = (demand * (np.arange(_BINS) < reach[:, None])).sum(axis=0)
    return np.minimum(reach, np.searchsorted(np.cumsum(within), amounts[0], side="right")) / _BINS
