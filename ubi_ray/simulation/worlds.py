"""The worlds in which a programme is tried. A strategy sees only their scores and features."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import ndtri

from ubi_ray.compute.arrays import Floats
from ubi_ray.model.dynamics import Channel, dose, response_kept

Draw = Callable[[str], Floats]  # a uniform number for each driver, fixed by its purpose


@dataclass
class Conduct:
    """The states that discounts move, as they are `shown` and `real`. Gaming makes them differ.

    Their responses are those to the next discount, so habituation lowers them as drivers are paid.
    """

    shown: list[Channel]
    real: list[Channel]
    saturation: Floats
    habituation: Floats

    def advance(self, discounts: Floats) -> None:
        """Move every state on by one period, under these discounts."""
        doses = dose(discounts, self.saturation)
        kept = response_kept(discounts, self.habituation)
        self.shown, self.real = (
            [
                each._replace(
                    state=each.advance(doses).state.clip(0), response=kept * each.response
                )
                for each in channels
            ]
            for channels in (self.shown, self.real)
        )

    def exert(self, efforts: Floats, stakes: Floats) -> None:
        """Move a single channel on by one period, in which drivers make these efforts for stakes.

        An effort takes its share off the state that habit alone would leave. The real state has
        only the part of the effort that is not gamed.
        """
        (shown,), (real,) = self.shown, self.real
        honest = real.response / np.where(shown.response > 0, shown.response, 1.0)
        kept = response_kept(stakes, self.habituation)
        self.shown, self.real = (
            [
                each._replace(
                    state=(1 - own) * each.advance(0.0).state, response=kept * each.response
                )
            ]
            for each, own in ((shown, efforts), (real, honest * efforts))
        )


class World(Protocol):
    """The link from drivers' conduct to their true risk, and to what an insurer sees of it."""

    conduct: Conduct

    def truth(self) -> Floats:
        """Return the true claim probability and severity, as (2, drivers)."""

    def observe(self, period: int) -> Floats:
        """Return the scores that the insurer sees in this period, as (2, drivers)."""

    def features(self, period: int) -> Floats:
        """Return the features that those scores were made from, as (features, drivers)."""


def lognormal_factors(size: float, uniform: Floats) -> Floats:
    """Return log-normal factors with a mean of 1, whose logs have the standard deviation `size`."""
    return np.exp(size * ndtri(uniform) - size**2 / 2)


def seen_through_noise(risk: Floats, size: float, draw: Draw, period: int) -> Floats:
    """Return the scores of a (2, drivers) probability and severity, each with noise of its own."""
    factors = [lognormal_factors(size, draw(f"noise {k} {period}")) for k in range(len(risk))]
    return np.minimum(risk * factors, [[1.0], [np.inf]])


def claims(truth: Floats, period: int, draw: Draw) -> Floats:
    """Draw whether each driver claims, and their exponential amount, as (2, drivers)."""
    claimed = draw(f"claim {period}") < truth[0]
    return np.array([claimed, claimed * truth[1] * -np.log(draw(f"amount {period}"))])


@dataclass
class DirectWorld:
    """Discounts move probability and severity themselves, which are seen through noise."""

    conduct: Conduct
    noise: float
    draw: Draw

    def truth(self) -> Floats:
        return np.array([channel.state for channel in self.conduct.real])

    def observe(self, period: int) -> Floats:
        risk = np.array([channel.state for channel in self.conduct.shown])
        return seen_through_noise(risk, self.noise, self.draw, period)

    def features(self, period: int) -> Floats:
        return np.zeros((0, len(self.conduct.saturation)), np.float32)


@dataclass
class TelematicsWorld:
    """Discounts move harsh events, which are measured with noise and then scored by a model.

    A driver's harsh events share one response and persistence, and start at their baselines. So
    they all stay in proportion, and one level for each driver stands for the lot.
    """

    conduct: Conduct
    true_risk: Callable[[Floats], Floats]  # from each driver's level of harsh events
    scores: Callable[[Floats], Floats]  # likewise
    measured: Callable[[Floats], Floats]  # likewise, drivers by features
    noise: float
    draw: Draw

    def truth(self) -> Floats:
        return self.true_risk(self.conduct.real[0].state)

    def observe(self, period: int) -> Floats:
        return self.scores(self._seen(period))

    def features(self, period: int) -> Floats:
        return self.measured(self._seen(period)).T

    def _seen(self, period: int) -> Floats:
        """Return each driver's level of harsh events as it is measured in this period."""
        return self.conduct.shown[0].state * lognormal_factors(
            self.noise, self.draw(f"noise {period}")
        )
