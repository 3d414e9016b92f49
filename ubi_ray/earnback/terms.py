"""The terms of an earn-back offer, and the share of its stake that some driving earns.

An offer has a *stake*, which is a share of premium, and the driver's *usual rate* of harsh events.
A driver whose rate is then `events` earns

    clip((usual - events) / (cut * usual), 0, 1)

of the stake. So they earn nothing at their usual rate, and all of it at the *target*, which is
(1 - cut) * usual. A rate is for a whole period on cover, or for each 1,000 of distance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Bools, Floats, Ints

UNIT_OF_DISTANCE = 1000.0
# The share of their usual distance that a driver must record, unless the user states another. It is
# a judgement: few people halve their driving in a period, and a phone left at home records less.
LEAST_DISTANCE = 0.5


class Driving(NamedTuple):
    """What telematics recorded. The arrays have one shape, and are 0 where there is no data.

    Attributes:
        events: The number of harsh events.
        exposure: The time on cover for which they were counted, in periods.
        distance: The distance over which they were counted, or 0 if offers are not by distance.
    """

    events: Floats
    exposure: Floats
    distance: Floats

    def take(self, drivers: Ints | Bools | slice) -> "Driving":
        """Return the driving of only these drivers, who are the arrays' last axis."""
        return Driving(*(each[..., drivers] for each in self))


@dataclass(frozen=True)
class OfferTerms:
    """What all of a plan's offers have in common. The fields' names are stored keys.

    Attributes:
        cut: The share by which harsh events must fall to earn the whole stake.
        per_distance: Whether rates are for each 1,000 of distance, and not for a whole period.
        least_distance: With rates by distance, a driver who records less than this share of their
            usual distance earns nothing.
        harsh: The columns whose sum is the harsh events. A drivers table of the user's own does not
            say, and then there are none.
        rates: Those of the columns that hold a rate already, and not a count.
    """

    cut: float
    per_distance: bool
    least_distance: float
    harsh: tuple[str, ...]
    rates: tuple[str, ...]

    def counts_as(self, other: "OfferTerms") -> bool:
        """Return whether a rate of harsh events means the same under both, as far as they say."""
        ours, theirs = ({name.casefold() for name in each.harsh} for each in (self, other))
        return self.per_distance == other.per_distance and (ours == theirs or not (ours and theirs))

    def volume(self, driving: Driving) -> Floats:
        """Return the amount of driving that a rate is for: periods, or thousands of distance."""
        return driving.distance / UNIT_OF_DISTANCE if self.per_distance else driving.exposure

    def rate(self, driving: Driving) -> Floats:
        """Return the rate of harsh events, or NaN where no driving was recorded."""
        volume = self.volume(driving)
        return driving.events / np.where(volume > 0, volume, np.nan)

    def target(self, usual: Floats) -> Floats:
        """Return the rate of harsh events at which the whole stake is earned."""
        return (1 - self.cut) * usual

    def too_little_distance(self, driving: Driving, usual_distance: Floats) -> Bools:
        """Return whether each driver recorded too little of their usual distance to earn anything.

        `usual_distance` is for a whole period, so part of a period needs only its part.
        """
        least = self.least_distance * usual_distance * driving.exposure
        return self.per_distance & (driving.distance < least)

    def earned(self, driving: Driving, usual: Floats, usual_distance: Floats) -> Floats:
        """Return the share of each stake that is earned. It is 0 with no data or no usual rate."""
        share = earned_share(self.rate(driving), usual, self.cut)
        return np.where(self.too_little_distance(driving, usual_distance), 0, np.nan_to_num(share))


def earned_share(events: Floats, usual: Floats, cut: float) -> Floats:
    """Return the share of a stake that a rate of `events` earns, or NaN if a rate is unknown."""
    return ((usual - events) / (cut * np.where(usual > 0, usual, np.nan))).clip(0, 1)
