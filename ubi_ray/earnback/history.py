"""The record of driving and of past offers, from which usual rates and earned shares are learnt."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.earnback.terms import UNIT_OF_DISTANCE, Driving, OfferTerms


class OfferHistory(NamedTuple):
    """Some drivers' history. Every array has shape (periods, drivers), as in their `Panel`.

    Attributes:
        driving: What telematics recorded in each period.
        in_force: Whether the driver was on cover.
        stakes: The discount that was at stake in that same period, or 0.
        earned: The share of that stake that was earned, or NaN if it is not on record.
        stated: The usual rate that the offer stated, or NaN if it is not on record.
    """

    driving: Driving
    in_force: Bools
    stakes: Floats
    earned: Floats
    stated: Floats

    @classmethod
    def joined(cls, histories: Sequence["OfferHistory"]) -> "OfferHistory":
        """Return one history of all the drivers of some histories with the same periods."""
        columns: list[Any] = list(zip(*histories, strict=True))
        drivings, *others = columns
        driving = Driving(*map(np.hstack, zip(*drivings, strict=True)))
        return cls(driving, *map(np.hstack, others))

    def take(self, drivers: Ints | Bools | slice) -> "OfferHistory":
        """Return the history of the chosen drivers alone."""
        arrays: list[Any] = [each[:, drivers] for each in self[1:]]
        return OfferHistory(self.driving.take(drivers), *arrays)

    @property
    def before_offers(self) -> Bools:
        """Whether each period came before the driver's first offer, and so shows no effort."""
        return ~np.logical_or.accumulate(self.stakes > 0)

    @property
    def usual_distance(self) -> Floats:
        """Each driver's recorded distance for a whole period, or NaN if they have no data."""
        exposure = self.driving.exposure.sum(axis=0)
        return self.driving.distance.sum(axis=0) / np.where(exposure > 0, exposure, np.nan)

    def usual_volume(self, terms: OfferTerms) -> Floats:
        """Return the driving that each driver does in a whole period, in the units of a rate."""
        distance = self.usual_distance
        if not terms.per_distance:
            return np.ones(len(distance))
        return np.where(distance > 0, distance / UNIT_OF_DISTANCE, np.nan)
