"""How a discount moves a driver's risk.

Claim probability and severity each follow the same rule. A discount c in one period gives

    next = baseline + persistence * (state - baseline) - response * c * state
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

# A numpy array. numpy's own types cannot follow shapes, and so reject much that is right.
Array: TypeAlias = Any

CHANNELS = ("probability", "severity")


def step(state: Any, baseline: Any, response: Any, persistence: Any, discount: Any) -> Any:
    """The next period's state. Takes numbers, arrays, lanes or Pyomo expressions."""
    return baseline + persistence * (state - baseline) - response * discount * state


class Channel(NamedTuple):
    """One of the two states, with its parameters: an array each, over drivers."""

    state: Array
    baseline: Array
    response: Array
    persistence: Array

    def advance(self, discount: Array | float) -> "Channel":
        """The channel one period later."""
        return self._replace(state=step(*self, discount))

    def largest_discount(self) -> Array:
        """The discount above which the state could turn negative in some period."""
        peak = np.maximum(self.state, self.baseline)
        with np.errstate(divide="ignore", invalid="ignore"):
            room = self.persistence + (1 - self.persistence) * self.baseline / peak
            return np.where((peak > 0) & (self.response > 0), room / self.response, np.inf)


def channel_columns(name: str) -> tuple[str, str, str, str]:
    """The drivers table's columns for one channel, in the order of `Channel`."""
    return name, f"baseline_{name}", f"{name}_response", f"{name}_persistence"


def standing_cut(response: Any, persistence: Any) -> float:
    """The share by which a standing 10% discount cuts expected claims, once they have settled.

    Each argument has a number for each channel.
    """
    left = 1.0
    for pull, kept in zip(np.multiply(0.1, response), persistence, strict=True):
        left *= (1 - kept) / (1 - kept + pull) if pull else 1.0
    return float(1 - left)
