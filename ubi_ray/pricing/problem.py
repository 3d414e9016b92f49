"""The pricing problem, as arrays.

Over periods t = 0 ... T-1, with weights w_t = (1 + interest)^-t:

    minimise    sum over drivers and t of  w_t * (c_t * premium + p_{t+1} * y_{t+1})
    subject to  sum over drivers of c_t * premium <= budget_t,    floor_t <= c_t <= cap_t

Drivers are the columns of one matrix, whose rows are named below. A plan is a matrix of periods
by drivers. Budgets and shadow prices are matrices of limits by periods: limit 0 is the total,
and limit s > 0 binds only the drivers whose SEGMENT is s.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.dynamics import Array, Channel

PREMIUM = 0
PROBABILITY = 1  # the first of four rows, in the order of `Channel`
SEVERITY = 5  # likewise
FLOOR, CAP = 9, 10
FIRST_FLOOR, FIRST_CAP = 11, 12  # pilots and change limits bind the first period alone
SEGMENT = 13
ROWS = 14

# A discount this close to a tier or a limit counts as being on it.
TOLERANCE = 1e-12


class Terms(NamedTuple):
    """What all drivers share."""

    weights: Array
    tiers: Array  # ascending; empty where any discount is allowed

    @classmethod
    def of(cls, horizon: int, interest: float = 0.0, tiers: tuple[float, ...] = ()) -> "Terms":
        weights = (1.0 + interest) ** -np.arange(horizon, dtype=float)
        return cls(weights, np.array(sorted(set(tiers)), dtype=float))

    @property
    def horizon(self) -> int:
        return len(self.weights)

    def round_down(self, discounts: Array) -> Array:
        """The largest allowed discount at or below each one, or -inf."""
        if not len(self.tiers):
            return discounts
        places = np.searchsorted(self.tiers, discounts + TOLERANCE)
        return np.concatenate([[-np.inf], self.tiers])[places]

    def round_up(self, discounts: Array) -> Array:
        """The smallest allowed discount at or above each one, or inf."""
        if not len(self.tiers):
            return discounts
        return np.append(self.tiers, np.inf)[np.searchsorted(self.tiers, discounts - TOLERANCE)]


def channels(drivers: Array) -> tuple[Channel, Channel]:
    """Views of the probability and severity rows."""
    return Channel(*drivers[PROBABILITY:SEVERITY]), Channel(*drivers[SEVERITY:FLOOR])


def assemble(
    premium: Array,
    probability: Channel,
    severity: Channel,
    floor: Array | float,
    cap: Array | float,
    terms: Terms,
) -> Array:
    """The drivers matrix, with caps lowered to keep states non-negative and limits on tiers."""
    drivers = np.zeros((ROWS, len(premium)))
    for row, values in enumerate((premium, *probability, *severity)):
        drivers[row] = values
    safe = np.minimum(probability.largest_discount(), severity.largest_discount())
    drivers[FLOOR] = drivers[FIRST_FLOOR] = terms.round_up(np.asarray(floor))
    drivers[CAP] = drivers[FIRST_CAP] = terms.round_down(np.minimum(cap, safe))
    return drivers


def floors(drivers: Array, horizon: int) -> Array:
    """The plan that gives everyone the least allowed."""
    return drivers[[FIRST_FLOOR] + [FLOOR] * (horizon - 1)]


def caps(drivers: Array, horizon: int) -> Array:
    """The plan that gives everyone the most allowed."""
    return drivers[[FIRST_CAP] + [CAP] * (horizon - 1)]


def claims(drivers: Array, plan: Array) -> Array:
    """Expected claims in the period after each discount: periods by drivers."""
    probability, severity = channels(drivers)
    expected = np.empty_like(plan)
    for period, discount in enumerate(plan):
        probability, severity = probability.advance(discount), severity.advance(discount)
        expected[period] = probability.state * severity.state
    return expected


def costs(drivers: Array, plan: Array, terms: Terms) -> Array:
    """Each driver's rewards plus expected claims, at present value."""
    return terms.weights @ (plan * drivers[PREMIUM] + claims(drivers, plan))


def spend(drivers: Array, plan: Array, limits: int) -> Array:
    """What a plan pays out against each limit, in each period."""
    paid = np.empty((limits, len(plan)))
    paid[0] = plan @ drivers[PREMIUM]
    for segment in range(1, limits):
        paid[segment] = plan @ (drivers[PREMIUM] * (drivers[SEGMENT] == segment))
    return paid


def segment_prices(shadow_prices: Array) -> Array:
    """The shadow price that a driver of each segment faces: the total's, plus their own."""
    faced = shadow_prices + shadow_prices[0]
    faced[0] = shadow_prices[0]
    return faced
