"""The worlds in which a programme is tried. A policy sees one only through `observe`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtri

from ubi_ray.dynamics import Array, Channel

Draw = Callable[[str], Array]  # a uniform number for each driver, fixed by its purpose
Range = tuple[float, float]


class Scenario(NamedTuple):
    """Ranges to draw each driver's parameters from. None keeps those of the user's table."""

    response: Range | None
    persistence: Range | None
    premium: Range | None
    unresponsive: float = 0.0

    def premiums(self, own: Array | None, draw: Draw) -> Array:
        return _drawn(self.premium, own, draw("premium"))

    def channel(self, name: str, own: Channel, draw: Draw) -> Channel:
        response = _drawn(self.response, own.response, draw(f"{name} response"))
        persistence = _drawn(self.persistence, own.persistence, draw(f"{name} persistence"))
        return own._replace(
            response=response * (draw("responds") >= self.unresponsive), persistence=persistence
        )


def _drawn(ends: Range | None, own: Array, uniform: Array) -> Array:
    return own if ends is None else ends[0] + (ends[1] - ends[0]) * uniform


SCENARIOS = {
    "a": Scenario((1, 1.5), (0.1, 0.5), (600, 1000)),
    "b": Scenario((1, 3), (0.1, 0.5), (600, 1000)),
    "c": Scenario((1, 1.5), (0.3, 0.7), (600, 1000)),
    "d": Scenario((1, 1.5), (0.1, 0.5), (1000, 1400)),
    "placebo": Scenario((0, 0), (0.1, 0.5), (600, 1000)),
}


class World(Protocol):
    def truth(self) -> Array:
        """True probability and severity: channels by drivers."""

    def observe(self, period: int) -> Array:
        """The scores that the insurer sees now."""

    def advance(self, discounts: Array) -> None:
        """Let one period's discounts act."""


def _noise(size: float, uniform: Array) -> Array:
    """A factor with a mean of 1."""
    return np.exp(size * ndtri(uniform) - size**2 / 2)


def _advanced(channel: Channel, discounts: Array) -> Channel:
    return channel._replace(state=channel.advance(discounts).state.clip(0))


@dataclass
class DirectWorld:
    """Discounts move probability and severity themselves, which are seen through noise."""

    channels: list[Channel]
    noise: float
    draw: Draw

    def truth(self) -> Array:
        return np.array([channel.state for channel in self.channels])

    def observe(self, period: int) -> Array:
        scores = self.truth() * [
            _noise(self.noise, self.draw(f"noise {k} {period}")) for k in range(2)
        ]
        return np.minimum(scores, [[1.0], [np.inf]])

    def advance(self, discounts: Array) -> None:
        self.channels = [_advanced(channel, discounts) for channel in self.channels]


@dataclass
class TelematicsWorld:
    """Discounts move harsh events, which are measured with noise and then scored by a model.

    A driver's harsh events share one response and persistence, and start at their baselines. So
    they all stay in proportion, and one level for each driver stands for the lot.
    """

    level: Channel
    true_risk: Callable[[Array], Array]  # at some levels
    scores: Callable[[Array], Array]  # likewise
    noise: float
    draw: Draw

    def truth(self) -> Array:
        return self.true_risk(self.level.state)

    def observe(self, period: int) -> Array:
        return self.scores(self.level.state * _noise(self.noise, self.draw(f"noise {period}")))

    def advance(self, discounts: Array) -> None:
        self.level = _advanced(self.level, discounts)
