"""Reading from policy rows the driving that earn-back offers are set and paid on."""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Ints
from ubi_ray.earnback.terms import Driving, OfferTerms
from ubi_ray.tables.policies import Rows
from ubi_ray.tables.schema import FEATURE
from ubi_ray.tables.staging import repeats

_ENOUGH_PARTS = 20  # rows from which to judge a table


def total_driving(rows: Rows, terms: OfferTerms, groups: Ints, count: int) -> Driving:
    """Return the driving of some rows, summed into `count` groups, such as drivers in a period.

    `groups` is each row's group, or -1 to leave it out. The rows must have their features, and must
    not have been joined, since the parts of a driver's period are added up here.

    A row has no data unless every one of the columns holds a number that is not negative. Were a
    blank taken as 0, a broken sensor would earn a reward.
    """
    values = np.array([rows.numbers(FEATURE + name) for name in terms.harsh])
    distance = rows.numbers("distance") if terms.per_distance else np.zeros(len(groups))
    kept = (values >= 0).all(axis=0) & (distance >= 0) & (rows.exposure > 0) & (groups >= 0)
    is_rate = np.isin(terms.harsh, terms.rates)[:, None]
    volume = terms.volume(Driving(values[0], rows.exposure, distance))
    events = np.where(is_rate, values * volume, values).sum(axis=0)
    totals = (np.bincount(groups[kept], x[kept], count) for x in (events, rows.exposure, distance))
    return Driving(*(each.astype(float) for each in totals))


class Parts(NamedTuple):
    """Counts of the rows that are part of a driver's period, and have harsh events. They add up.

    Attributes:
        alike: Those of them with just the same number of events as another part.
    """

    rows: int = 0
    alike: int = 0

    @classmethod
    def of(cls, rows: Rows, terms: OfferTerms, groups: Ints) -> "Parts":
        """Return the counts for some rows, in the `groups` that `total_driving` adds up."""
        counted = (name for name in terms.harsh if name not in terms.rates)
        events = sum((rows.numbers(FEATURE + name) for name in counted), np.zeros(len(groups)))
        parts = repeats(groups) & (events > 0)
        pairs = np.unique([groups[parts], events[parts]], axis=1, return_counts=True)[1]
        return cls(int(parts.sum()), int(pairs[pairs > 1].sum()))

    @property
    def may_be_copies(self) -> bool:
        """Whether most parts may each hold the whole period's count, which must not be added up."""
        return self.rows >= _ENOUGH_PARTS and self.alike > self.rows / 2
