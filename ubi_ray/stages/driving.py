"""Reading from policy rows the driving that earn-back offers are set and paid on."""

import numpy as np

from ubi_ray.compute.arrays import Ints
from ubi_ray.earnback.terms import Driving, OfferTerms
from ubi_ray.tables.policies import Rows
from ubi_ray.tables.schema import FEATURE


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
