"""Random discounts in the first period, from which a response can be learnt.

Drivers queue in a random order, and each in turn gets a discount drawn from the upper half of
their own range, until the money set aside is spent. What a discount teaches grows with its square
and its cost does not, so small ones are poor value. Everyone else is the control group.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.dynamics import Array
from ubi_ray.pricing import problem
from ubi_ray.pricing.problem import FIRST_CAP, FIRST_FLOOR, PREMIUM, SEGMENT, Terms

_BINS = 1 << 16


class Lottery(NamedTuple):
    """Two uniform draws for each driver."""

    queue: Array
    size: Array

    def offers(self, drivers: Array, terms: Terms) -> Array:
        floor, cap = drivers[FIRST_FLOOR], drivers[FIRST_CAP]
        return np.minimum(terms.round_up(cap - 0.5 * self.size * (cap - floor)), cap)

    def demand(self, drivers: Array, terms: Terms, limits: int) -> Array:
        """What the offers add to the floors, by segment and place in the queue."""
        extra = (self.offers(drivers, terms) - drivers[FIRST_FLOOR]) * drivers[PREMIUM]
        bins = (self.queue * _BINS).astype(np.intp) + _BINS * drivers[SEGMENT].astype(np.intp)
        return np.bincount(bins, extra, limits * _BINS).reshape(limits, _BINS)

    def draw(self, drivers: Array, terms: Terms, cutoffs: Array) -> Array:
        """Fix the winners' first discounts in `drivers`, and say who they are."""
        offers = self.offers(drivers, terms)
        drawn = self.queue < cutoffs[drivers[SEGMENT].astype(np.intp)]
        drawn &= offers > drivers[FIRST_FLOOR] + problem.TOLERANCE
        fix(drivers, drawn, offers)
        return drawn


def fix(drivers: Array, drawn: Array, discounts: Array) -> None:
    drivers[FIRST_FLOOR, drawn] = drivers[FIRST_CAP, drawn] = discounts[drawn]


def cutoffs(demand: Array, amounts: Array) -> Array:
    """How far down the queue each segment gets, if each limit may spend its amount."""
    reach = np.array(
        [
            np.searchsorted(np.cumsum(d), a, side="right")
            for d, a in zip(demand, amounts, strict=True)
        ]
    )
    reach[0] = _BINS
    within = (demand * (np.arange(_BINS) < reach[:, None])).sum(axis=0)
    return np.minimum(reach, np.searchsorted(np.cumsum(within), amounts[0], side="right")) / _BINS
