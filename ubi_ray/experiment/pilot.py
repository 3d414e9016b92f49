"""The pilot's lottery: random discounts in the first period, from which a response can be learnt.

Drivers queue in a random order, and each in turn gets a quarter, a half or the whole of their own
range, until the money set aside is spent. Small discounts show the shape of the dose-response
curve, and large ones its height. Everyone else is the control group.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.compute.sharded import Sharded, find_crossings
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
        The result is the money for the first so many bins, as (limits, bins + 1), where `limits` is
        the number of budgets. Row 0 is for the drivers with no segment budget.
        """
        offered, at_floor = problem.first_rewards(
            drivers, np.array([self.offers(drivers, terms), drivers[FIRST_FLOOR]])
        )
        extra = offered - at_floor
        bins = (self.queue * _BINS).astype(np.intp) + _BINS * drivers[SEGMENT].astype(np.intp)
        by_bin = np.bincount(bins, extra, limits * _BINS).astype(float).reshape(limits, _BINS)
        return np.pad(by_bin.cumsum(axis=1), ((0, 0), (1, 0)))

    def propensities(self, drivers: Floats, terms: Terms, cutoffs: Floats) -> Floats:
        """Return each driver's probability of being drawn for the pilot.

        `cutoffs` gives that probability for each segment that has a budget, after one for everyone
        else. It is 0 for a driver whose offer is no more than their floor.
        """
        eligible = self.offers(drivers, terms) > drivers[FIRST_FLOOR] + problem.TOLERANCE
        return cutoffs[drivers[SEGMENT].astype(np.intp)] * eligible


def cutoffs(demand: Sharded[Floats], amounts: Floats) -> Floats:
    """Return, for each segment, the share of its drivers whom the pilot can afford to draw.

    Drivers are drawn in a random order until the money runs out. `demand` is the cost of their
    offers along that order: each shard's `Lottery.demand`. `amounts` is the money for the
    pilot: first the total, and then each segment's own.
    """
    reach = find_crossings(demand, _BINS + 1, amounts).point
    reach[0] = _BINS
    within = demand.map_and_keep(_total_within, reach)
    overall = find_crossings(within, _BINS + 1, amounts[:1]).point
    within.drop()
    return np.minimum(reach, overall) / _BINS


def _total_within(demand: Floats, reach: Ints) -> Floats:
    """Return a shard's demand over all segments, as (1, bins + 1), if each stops at its `reach`."""
    places = np.minimum(np.arange(_BINS + 1), reach[:, None])
    return np.take_along_axis(demand, places, axis=1).sum(axis=0, keepdims=True)
