"""Random discounts in the first period, from which a response can be learnt.

Drivers queue in a random order, and each in turn gets a quarter, a half or the whole of their own
range, until the money set aside is spent. Small discounts teach the curve's shape, and large ones
its height. Everyone else is the control group.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Bools, Floats
from ubi_ray.pricing import problem
from ubi_ray.pricing.problem import (
    CAP,
    FIRST_CAP,
    FIRST_FLOOR,
    FLOOR,
    PREMIUM,
    SEGMENT,
    Terms,
)

_BINS = 1 << 16
_SIZES = np.array([0.25, 0.5, 1.0])


class Lottery(NamedTuple):
    """Two uniform draws for each driver."""

    queue: Floats
    size: Floats

    def offers(self, drivers: Floats, terms: Terms) -> Floats:
        """In whole percentage points or tiers, within each driver's limits."""
        floor, cap = drivers[FIRST_FLOOR], drivers[FIRST_CAP]
        wanted = floor + _SIZES[(self.size * len(_SIZES)).astype(np.intp)] * (cap - floor)
        rounded = terms.round_up(wanted) if len(terms.tiers) else np.ceil(100 * wanted - 1e-9) / 100
        return np.minimum(rounded, cap)

    def demand(self, drivers: Floats, terms: Terms, limits: int) -> Floats:
        """What the offers add to the floors, by segment and place in the queue."""
        extra = (self.offers(drivers, terms) - drivers[FIRST_FLOOR]) * drivers[PREMIUM]
        bins = (self.queue * _BINS).astype(np.intp) + _BINS * drivers[SEGMENT].astype(np.intp)
        return np.bincount(bins, extra, limits * _BINS).astype(float).reshape(limits, _BINS)

    def chances(self, drivers: Floats, terms: Terms, cutoffs: Floats) -> Floats:
        """Of being drawn, which is to have a place in the queue below it."""
        eligible = self.offers(drivers, terms) > drivers[FIRST_FLOOR] + problem.TOLERANCE
        return cutoffs[drivers[SEGMENT].astype(np.intp)] * eligible


def fix(drivers: Floats, drawn: Bools, discounts: Floats) -> None:
    """Leave the solver no choice about some first discounts."""
    drivers[FIRST_FLOOR, drawn] = drivers[FIRST_CAP, drawn] = discounts[drawn]


def hold_out(drivers: Floats, held: Bools) -> None:
    """Keep some drivers at their floor for the whole plan."""
    for cap, floor in ((CAP, FLOOR), (FIRST_CAP, FIRST_FLOOR)):
        drivers[cap, held] = drivers[floor, held]


def cutoffs(demand: Floats, amounts: Floats) -> Floats:
    """How far down the queue each segment gets, if each limit may spend its amount."""
    reach = (np.cumsum(demand, axis=1) <= amounts[:, None]).sum(axis=1)
    reach[0] = _BINS
    within = (demand * (np.arange(_BINS) < reach[:, None])).sum(axis=0)
    return np.minimum(reach, np.searchsorted(np.cumsum(within), amounts[0], side="right")) / _BINS
