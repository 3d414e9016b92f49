"""The state equations: how a discount moves a driver's risk, and their chance of renewing.

Claim probability and severity are the two *channels*, and each follows the same rule with its own
parameters. A discount c in one period gives

    next = baseline + persistence * (state - baseline) - response * left * dose(c) * state
    dose(c) = (1 - exp(-saturation * c)) / saturation,    and c itself with no saturation
    left = (1 - habituation)^k,    where k of the plan's earlier periods had a discount above 0

So a driver's responses are those to their next discount. Any discount wears them, however small.

A driver is in force in the first period of a plan. After a discount c they renew with probability

    1 - lapse * (1 - lapse_response * c),    held within 0 and 1

A discount may have to be earned. It is then a stake, of which the driver is expected to earn

    min(1, earned_base + earned_slope * left * dose(c)),    which is 1 for a plain discount

The packages `response` and `lapse` estimate these parameters.
"""

from typing import Any, NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats, Ints

CHANNELS = ("probability", "severity")


def saturated(discount: Any, saturation: Any) -> Any:
    """Return the dose of a discount where the saturation is above 0. It takes numbers or arrays."""
    return -np.expm1(-saturation * discount) / saturation


def dose(discounts: Floats, saturation: Floats | float) -> Floats:
    """Return the effective size of each discount, which saturation makes less than the discount."""
    if not np.any(saturation):
        return discounts
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(saturation > 0, saturated(discounts, saturation), discounts)


def periods_paid(discounts: Floats) -> Ints:
    """Return how many earlier periods had a discount above 0, with shape (periods, drivers)."""
    paid = discounts > 0
    return paid.cumsum(axis=0) - paid


def response_kept(discounts: Floats, habituation: Floats | float) -> Floats:
    """Return the share of the response that outlasts each discount. It is 1 after no discount."""
    return 1.0 - habituation * (discounts > 0)


def response_left(discounts: Floats, habituation: Floats | float) -> Floats:
    """Return the share of the response that habituation has left at the start of each period.

    `discounts` and the result have shape (periods, drivers). A blank discount counts as unpaid.
    """
    if not np.any(habituation):
        return np.broadcast_to(1.0, discounts.shape)
    left = np.ones(discounts.shape)
    for period in range(1, len(discounts)):
        left[period] = left[period - 1] * response_kept(discounts[period - 1], habituation)
    return left


def habituated_doses(
    discounts: Floats, saturation: Floats | float, habituation: Floats | float
) -> Floats:
    """Return each discount's dose times the response left, with shape (periods, drivers)."""
    doses = dose(discounts, saturation)
    return doses * response_left(discounts, habituation) if np.any(habituation) else doses


def _discount_for(doses: Floats, saturation: Floats | float) -> Floats:
    """Return the discount that gives each dose, or infinity where no discount does that much."""
    if not np.any(saturation):
        return doses
    with np.errstate(divide="ignore", invalid="ignore"):
        curved = -np.log1p(-np.minimum(saturation * doses, 1.0)) / saturation
    return np.where(saturation > 0, curved, doses)


def step(state: Any, baseline: Any, response: Any, persistence: Any, dose: Any) -> Any:
    """Return the next period's state. It takes numbers, arrays, lanes or Pyomo expressions."""
    return baseline + persistence * (state - baseline) - response * dose * state


class Channel(NamedTuple):
    """Claim probability or severity, with its parameters. Each field is an array over drivers."""

    state: Floats
    baseline: Floats
    response: Floats
    persistence: Floats

    def advance(self, dose: Floats | float) -> "Channel":
        """Return the channel as it is one period later, after this dose."""
        return self._replace(state=step(*self, dose))

    def largest_discount(self, saturation: Floats | float = 0.0) -> Floats:
        """Return, for each driver, the discount above which the state could turn negative."""
        peak = np.maximum(self.state, self.baseline)
        with np.errstate(divide="ignore", invalid="ignore"):
            room = self.persistence + (1 - self.persistence) * self.baseline / peak
            most = np.where((peak > 0) & (self.response > 0), room / self.response, np.inf)
        return _discount_for(most, saturation)


def channel_columns(name: str) -> tuple[str, str, str, str]:
    """Return the drivers table's column names for one channel, in the order of `Channel`."""
    return name, f"baseline_{name}", f"{name}_response", f"{name}_persistence"


def standing_cut(response: Any, persistence: Any, *, saturation: float = 0.0) -> float:
    """Return the share by which a standing 10% discount cuts expected claims in the long run.

    The first two arguments have a number for each channel.
    """
    left, standing = 1.0, dose(np.array(0.1), saturation)
    for pull, kept in zip(np.multiply(standing, response), persistence, strict=True):
        left *= (1 - kept) / (1 - kept + pull) if pull else 1.0
    return float(1 - left)


def earned_line(base: Any, slope: Any, dose: Any) -> Any:
    """Return the share of a stake that is earned, not yet held to 1. It takes arrays or lanes."""
    return base + slope * dose


class Earning(NamedTuple):
    """The share of a stake that each driver earns by chance, and what each unit of dose adds."""

    base: Floats | float = 1.0
    slope: Floats | float = 0.0

    @property
    def is_plain(self) -> bool:
        """Whether every driver is paid the whole of any discount."""
        return not np.any(self.base < 1)

    def share(self, doses: Floats) -> Floats:
        """Return the share of their stake that each driver is expected to earn at these doses.

        The doses are those after saturation and habituation.
        """
        return np.minimum(earned_line(self.base, self.slope, doses), 1.0)


PLAIN = Earning()  # discounts that are paid whatever the driver does


def renewal_line(lapse: Any, response: Any, discount: Any) -> Any:
    """Return the probability of renewing, not yet held within 0 and 1. It takes arrays or lanes."""
    return 1.0 - lapse * (1.0 - response * discount)


class Retention(NamedTuple):
    """Each driver's lapse rate with no discount, and their lapse response."""

    lapse: Floats
    response: Floats

    def renewal(self, discounts: Floats) -> Floats:
        """Return each driver's probability of renewing after their discount."""
        return np.clip(renewal_line(self.lapse, self.response, discounts), 0.0, 1.0)

    def presence(self, plan: Floats) -> Floats:
        """Return the probability of being in force, with shape (periods + 1, drivers).

        There is a row for each period of the plan, and a last one for the period after it.
        """
        shape = (len(plan) + 1, *plan.shape[1:])
        if not self.lapse.any():
            return np.broadcast_to(1.0, shape)
        present = np.ones(shape)
        for period, discounts in enumerate(plan):
            present[period + 1] = present[period] * self.renewal(discounts)
        return present
