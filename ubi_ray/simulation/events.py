"""The harsh events on which simulated earn-back offers are set and paid, and the chance in them.

In a period, a driver's mean of each kind of event is their usual mean, times their level of events,
times one log-normal factor for a good or bad period. A kind that is a count is then a Poisson draw.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, pdtr

from ubi_ray.compute.arrays import Bools, Floats
from ubi_ray.earnback.terms import Driving, OfferTerms

# Above this mean a count is left at its approximate quantile, which is by then all but exact.
_LARGE_MEAN = 1e6


class HarshEvents(NamedTuple):
    """Some drivers' true harsh events in a whole period with no offer, and the terms of offers.

    Attributes:
        names: The name of each kind of event. The `terms` say which of them an offer counts.
        means: The mean of each kind, as (kinds, drivers). It is NaN where nothing is recorded.
        are_counts: Whether each kind is a count, and not a total such as minutes.
        distance: Each driver's distance in a period, or 0 if offers are not by distance.
    """

    terms: OfferTerms
    names: tuple[str, ...]
    means: Floats
    are_counts: Bools
    distance: Floats

    @property
    def volume(self) -> Floats:
        """Each driver's amount of driving in a period, in the units that a rate is for."""
        return self.terms.volume(Driving(self.means[0], np.ones(len(self.distance)), self.distance))

    @property
    def whole_numbers(self) -> bool:
        """Whether the total that an offer counts is always a whole number."""
        scaled = self.terms.per_distance and self.terms.rates
        return bool(self.are_counts[np.isin(self.names, self.terms.harsh)].all() and not scaled)

    def total(self, values: Floats, power: int = 1) -> Floats:
        """Return the total that an offer counts, from (kinds, drivers) values, or NaN with no data.

        A kind that holds a rate is multiplied by the volume. With `power` 2 that factor is squared,
        which turns the kinds' variances into the total's.
        """
        is_rate = np.isin(self.names, self.terms.rates)[:, None]
        scaled = np.where(values >= 0, values, np.nan) * np.where(is_rate, self.volume**power, 1)
        return scaled[np.isin(self.names, self.terms.harsh)].sum(axis=0)

    def recorded(self, factors: Floats, uniform: Floats) -> Floats:
        """Return what is recorded of each kind, if each driver's means are `factors` of the usual.

        The result has shape (kinds, drivers), as has `uniform`, which decides the luck in counts.
        """
        values = self.means * factors
        drawn = self.are_counts[:, None] & (values > 0)
        values[drawn] = poisson_quantiles(values[drawn], uniform[drawn])
        return values

    def driving(self, recorded: Floats) -> Driving:
        """Return the driving that a period's `recorded` events amount to."""
        events = self.total(recorded)
        has_data = ~np.isnan(events) & (self.distance >= 0)
        return Driving(*(np.where(has_data, each, 0.0) for each in (events, 1.0, self.distance)))


def poisson_quantiles(means: Floats, uniform: Floats) -> Floats:
    """Return Poisson counts by inversion, so that the same luck gives no more at a lower mean.

    Each starts from the Cornish-Fisher approximation, and is stepped until it is exact. That is
    several times quicker than SciPy's own search.
    """
    z = ndtri(uniform)
    counts = np.round(means + np.sqrt(means) * z + (z**2 - 1) / 6).clip(0)
    unsure = np.flatnonzero(means < _LARGE_MEAN)
    while len(unsure):
        count, mean, luck = counts[unsure], means[unsure], uniform[unsure]
        steps = 1.0 * (pdtr(count, mean) < luck) - (pdtr(count - 1, mean) >= luck)
        counts[unsure] += steps
        unsure = unsure[steps != 0]
    return counts
