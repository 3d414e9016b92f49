"""The history that every response estimator is given, and the estimates that it returns.

The two channels are claim probability and then severity. `model/dynamics.py` defines their state,
baseline, response and persistence.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.model.dynamics import Channel


class History(NamedTuple):
    """Drivers' scores and discounts on one calendar, whose last period is the latest."""

    scores: Floats  # (channels, periods, drivers); NaN where there is none
    # (periods, drivers), as shares of premium or as doses; each acts on the next period's scores.
    discounts: Floats

    def take(self, drivers: Ints | slice) -> "History":
        """Return the history of only the drivers at these indices."""
        return History(self.scores[:, :, drivers], self.discounts[:, drivers])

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

    def channels(self, discount: Floats | None = None) -> tuple[Channel, Channel]:
        """Return the probability and severity channels, clipped to their valid ranges.

        If `discount`, each driver's dose in the latest period, is given, the states are advanced to
        the period after it.
        """
        held = []
        for k, top in enumerate((1.0, np.inf)):
            state, baseline = self.state[k].clip(0, top), self.baseline[k].clip(0, top)
            channel = Channel(state, baseline, self.response[k], self.persistence[k].clip(0, 1))
            if discount is not None:
                channel = channel._replace(state=channel.advance(discount).state.clip(0, top))
            held.append(channel)
        return held[0], held[1]


def assume(
    history: History, response: tuple[float, float], persistence: tuple[float, float]
) -> Estimates:
    """Return estimates that fit nothing, and give every driver the stated parameters.

    `response` and `persistence` have a value for each channel. A driver's latest score is taken as
    both their state and their baseline.
    """
    latest = history.scores[:, -1]
    stated = np.broadcast_to(np.array([response, persistence])[:, :, None], (2, *latest.shape))
    return Estimates(latest, latest, stated[0], stated[1], np.full_like(latest, np.nan))
