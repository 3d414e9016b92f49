"""How a discount moves a driver's risk.

Claim probability and severity each follow the same rule. A discount c in one period gives

    next = baseline + persistence * (state - baseline) - response * dose(c) * state
    dose(c) = (1 - exp(-saturation * c)) / saturation,    and c itself with no saturation
"""

from typing import Any, NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats

CHANNELS = ("probability", "severity")


def saturated(discount: Any, saturation: Any) -> Any:
    """The dose at a saturation above zero. Takes numbers or arrays."""
    return -np.expm1(-saturation * discount) / saturation


def dose(discounts: Floats, saturation: Floats | float) -> Floats:
    """How much discounts do: less than in proportion to their size, where there is saturation."""
    if not np.any(saturation):
        return discounts
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(saturation > 0, saturated(discounts, saturation), discounts)


def _discount_for(doses: Floats, saturation: Floats | float) -> Floats:
    """The reverse of `dose`, and infinite where no discount does that much."""
    if not np.any(saturation):
        return doses
    with np.errstate(divide="ignore", invalid="ignore"):
        curved = -np.log1p(-np.minimum(saturation * doses, 1.0)) / saturation
    return np.where(saturation > 0, curved, doses)


def step(state: Any, baseline: Any, response: Any, persistence: Any, dose: Any) -> Any:
    """The next period's state. Takes numbers, arrays, lanes or Pyomo expressions."""
    return baseline + persistence * (state - baseline) - response * dose * state


class Channel(NamedTuple):
    """One of the two states, with its parameters: an array each, over drivers."""

    state: Floats
    baseline: Floats
    response: Floats
    persistence: Floats

    def advance(self, dose: Floats | float) -> "Channel":
        """The channel one period later."""
        return self._replace(state=step(*self, dose))

    def largest_discount(self, saturation: Floats | float = 0.0) -> Floats:
        """The discount above which the state could turn negative in some period."""
        peak = np.maximum(self.state, self.baseline)
        with np.errstate(divide="ignore", invalid="ignore"):
            room = self.persistence + (1 - self.persistence) * self.baseline / peak
            most = np.where((peak > 0) & (self.response > 0), room / self.response, np.inf)
        return _discount_for(most, saturation)


def channel_columns(name: str) -> tuple[str, str, str, str]:
    """The drivers table's columns for one channel, in the order of `Channel`."""
    return name, f"baseline_{name}", f"{name}_response", f"{name}_persistence"


def standing_cut(response: Any, persistence: Any, *, saturation: float = 0.0) -> float:
    """The share by which a standing 10% discount cuts expected claims, once they have settled.

    The first two arguments have a number for each channel.
    """
    left, standing = 1.0, dose(np.array(0.1), saturation)
    for pull, kept in zip(np.multiply(standing, response), persistence, strict=True):
        left *= (1 - kept) / (1 - kept + pull) if pull else 1.0
    return float(1 - left)
