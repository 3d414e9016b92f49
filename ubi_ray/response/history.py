"""The history that every response estimator is given, and the estimates that it returns.

The two channels are claim probability and then severity. `model/dynamics.py` defines their state,
baseline, response and persistence.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.model.dynamics import Channel
from ubi_ray.model.panel import of_drivers

_LARGEST = np.array([[1.0], [np.inf]])  # of a probability, and of a severity


class History(NamedTuple):
    """Drivers' scores and discounts on one calendar, whose last period is the latest."""

    scores: Floats  # (channels, periods, drivers); NaN where there is none
    # (periods, drivers), as shares of premium or as doses; each acts on the next period's scores.
    discounts: Floats

    def take(self, drivers: Ints | slice) -> "History":
        """Return the history of only the drivers at these indices."""
        return History(of_drivers(self.scores, drivers), of_drivers(self.discounts, drivers))

    def treated(self) -> Bools:
        """Return, for each driver, whether they have a score in some period after a discount."""
        scored = np.logical_or(*np.isfinite(self.scores))
        discounted = np.logical_or.accumulate(self.discounts[:-1] > 0)
        return np.logical_or.reduce(discounted & scored[1:])


class Estimates(NamedTuple):
    """Each driver's fitted state and parameters. Every field has shape (channels, drivers)."""

    state: Floats  # in the latest period: a probability, or a severity in money
    baseline: Floats  # where the state settles with no discount
    response: Floats  # the share of the state that each unit of dose removes from the next
    persistence: Floats  # the share of the distance from baseline that lasts a period
    response_sd: Floats  # the posterior standard deviation; NaN where the estimator has none

    def channels(self) -> tuple[Channel, Channel]:
        """Return the probability and severity channels, clipped to their valid ranges."""
        state, baseline = (each.clip(0, _LARGEST) for each in (self.state, self.baseline))
        probability, severity = map(
            Channel, state, baseline, self.response, self.persistence.clip(0, 1)
        )
        return probability, severity

    def advance(self, doses: Floats) -> "Estimates":
        """Return the estimates with their states a period later, after each driver's dose."""
        return self._replace(state=np.array([own.advance(doses).state for own in self.channels()]))


def assume(
    latest: Floats, response: tuple[float, float], persistence: tuple[float, float]
) -> Estimates:
    """Return estimates that fit nothing, and give every driver the stated parameters.

    `response` and `persistence` have a value for each channel. The `latest` scores, as (channels,
    drivers), are taken as both the states and the baselines.
    """
    stated = np.broadcast_to(np.array([response, persistence])[:, :, None], (2, *latest.shape))
    return Estimates(latest, latest, stated[0], stated[1], np.full_like(latest, np.nan))
