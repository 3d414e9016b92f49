"""What every estimator is given, and what it gives back."""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.model.dynamics import Channel


class History(NamedTuple):
    """Scores and discounts on one calendar, whose last period is the latest."""

    scores: Floats  # channels by periods by drivers; NaN where there is none
    discounts: Floats  # periods by drivers; each acts on the next period's scores

    def take(self, drivers: Ints | slice) -> "History":
        return History(self.scores[:, :, drivers], self.discounts[:, drivers])

    def treated(self) -> Bools:
        """The drivers for whom a discount is followed by a score."""
        scored = np.logical_or(*np.isfinite(self.scores))
        discounted = np.logical_or.accumulate(self.discounts[:-1] > 0)
        return np.logical_or.reduce(discounted & scored[1:])


class Estimates(NamedTuple):
    """Each is channels by drivers. The state is that of the latest period."""

    state: Floats
    baseline: Floats
    response: Floats
    persistence: Floats
    response_sd: Floats  # NaN where the estimator cannot tell

    def channels(self, discount: Floats | None = None) -> tuple[Channel, Channel]:
        """The two channels, one period on if the latest period's `discount` is given."""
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
    """Everyone at their latest score, with the same stated response."""
    latest = history.scores[:, -1]
    stated = np.broadcast_to(np.array([response, persistence])[:, :, None], (2, *latest.shape))
    return Estimates(latest, latest, stated[0], stated[1], np.full_like(latest, np.nan))
