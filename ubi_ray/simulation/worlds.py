"""The worlds in which a programme is tried. A strategy sees only their scores and features."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtri

from ubi_ray.compute.arrays import Floats
from ubi_ray.model.dynamics import Channel, Retention, dose

Draw = Callable[[str], Floats]  # a uniform number for each driver, fixed by its purpose
Range = tuple[float, float]


class Scenario(NamedTuple):
    """Ranges to draw each driver's parameters from. None keeps those of the user's table."""

    response: Range | None
    persistence: Range | None
    premium: Range | None
    unresponsive: float = 0.0
    unresponsive_segment: float = 0.0
    gaming: float = 0.0
    saturation: float | None = None
    lapse: float | None = None
    lapse_response: float | None = None

    def premiums(self, own: Floats | None, draw: Draw) -> Floats:
        return _drawn(self.premium, own, draw("premium"))

    def marks(self, draw: Draw) -> Floats:
        """Features by drivers: one that is 1 in the unresponsive segment, if there is such."""
        marked = draw("segment") < self.unresponsive_segment
        return np.array([marked], np.float32)[: bool(self.unresponsive_segment)]

    def conduct(self, own: dict[str, Channel], saturation: Floats, draw: Draw) -> "Conduct":
        responds = (draw("responds") >= self.unresponsive) & ~self.marks(draw).any(axis=0)
        shown = [
            each._replace(
                response=responds * _drawn(self.response, each.response, draw(f"{name} response")),
                persistence=_drawn(self.persistence, each.persistence, draw(f"{name} persistence")),
            )
            for name, each in own.items()
        ]
        real = [each._replace(response=(1 - self.gaming) * each.response) for each in shown]
        return Conduct(shown, real, _stated(self.saturation, saturation))

    def retention(self, own: Retention) -> Retention:
        return Retention(_stated(self.lapse, own.lapse), _stated(self.lapse_response, own.response))


def _stated(value: float | None, own: Floats) -> Floats:
    return own if value is None else np.full(len(own), value)


def _drawn(ends: Range | None, own: Floats | None, uniform: Floats) -> Floats:
    return np.asarray(own) if ends is None else ends[0] + (ends[1] - ends[0]) * uniform


SCENARIOS = {
    "a": Scenario((1, 1.5), (0.1, 0.5), (600, 1000)),
    "b": Scenario((1, 3), (0.1, 0.5), (600, 1000)),
    "c": Scenario((1, 1.5), (0.3, 0.7), (600, 1000)),
    "d": Scenario((1, 1.5), (0.1, 0.5), (1000, 1400)),
    "placebo": Scenario((0, 0), (0.1, 0.5), (600, 1000)),
}


@dataclass
class Conduct:
    """What discounts move, as it shows and as it really is. The two part where drivers game."""

    shown: list[Channel]
    real: list[Channel]
    saturation: Floats

    def advance(self, discounts: Floats) -> None:
        doses = dose(discounts, self.saturation)
        self.shown, self.real = (
            [each._replace(state=each.advance(doses).state.clip(0)) for each in channels]
            for channels in (self.shown, self.real)
        )


class World(Protocol):
    conduct: Conduct

    def truth(self) -> Floats:
        """True probability and severity: channels by drivers."""

    def observe(self, period: int) -> Floats:
        """The scores that the insurer sees now."""

    def features(self, period: int) -> Floats:
        """What those scores were made from: features by drivers."""


def _noise(size: float, uniform: Floats) -> Floats:
    """A factor with a mean of 1."""
    return np.exp(size * ndtri(uniform) - size**2 / 2)


def claims(truth: Floats, period: int, draw: Draw) -> Floats:
    """Whether each driver claimed, and for how much."""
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
        scores = [
            channel.state * _noise(self.noise, self.draw(f"noise {k} {period}"))
            for k, channel in enumerate(self.conduct.shown)
        ]
        return np.minimum(scores, [[1.0], [np.inf]])

    def features(self, period: int) -> Floats:
        return np.zeros((0, len(self.conduct.saturation)), np.float32)


@dataclass
class TelematicsWorld:
    """Discounts move harsh events, which are measured with noise and then scored by a model.

    A driver's harsh events share one response and persistence, and start at their baselines. So
    they all stay in proportion, and one level for each driver stands for the lot.
    """

    conduct: Conduct
    true_risk: Callable[[Floats], Floats]  # at some levels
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
        return self.conduct.shown[0].state * _noise(self.noise, self.draw(f"noise {period}"))
