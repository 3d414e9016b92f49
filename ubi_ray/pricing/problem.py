"""The pricing problem, as arrays.

Over periods t = 0 ... T-1, with weights w_t = (1 + interest)^-t and chances s_t of being in force:

    minimise    sum over drivers and t of  w_t * (the period's cost, as in `objective`)
    subject to  sum over drivers of s_t * c_t * premium <= budget_t,    floor_t <= c_t <= cap_t

The cost is quadratic in each discount, unless responses saturate or discounts change who stays.
Such a problem is curved, and is planned on a menu, over which a minimum is exact: the tiers, or
else whole percentage points and each driver's own floor and cap.

Drivers are the columns of one matrix, whose rows are named below. A plan is a matrix of periods
by drivers. Budgets and shadow prices are matrices of limits by periods: limit 0 is the total,
and limit s > 0 binds only the drivers whose SEGMENT is s.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.model import objective
from ubi_ray.model.dynamics import Channel, Retention

PREMIUM = 0
PROBABILITY = 1  # the first of four rows, in the order of `Channel`
SEVERITY = 5  # likewise
FLOOR, CAP = 9, 10
FIRST_FLOOR, FIRST_CAP = 11, 12  # pilots and change limits bind the first period alone
SEGMENT = 13
SATURATION, LAPSE, LAPSE_RESPONSE = 14, 15, 16
ROWS = 17

# A discount this close to a tier or a limit counts as being on it.
TOLERANCE = 1e-12

_WHOLE_POINTS = np.arange(101) / 100
_QUARTER_POINTS = np.arange(401) / 400  # only for plans: their bound covers every rate between


class Terms(NamedTuple):
    """What all drivers share."""

    weights: Floats
    tiers: Floats  # ascending; empty where any discount is allowed
    expense_ratio: float = 0.0
    curved: bool = False  # whether `is_curved` holds for any shard's drivers
    standing: bool = False  # one rate for each driver, held within each period's limits

    @classmethod
    def of(
        cls,
        horizon: int,
        interest: float = 0.0,
        tiers: tuple[float, ...] = (),
        expense_ratio: float = 0.0,
        curved: bool = False,
        standing: bool = False,
    ) -> "Terms":
        weights = (1.0 + interest) ** -np.arange(horizon, dtype=float)
        return cls(
            weights,
            np.array(sorted(set(tiers)), dtype=float),
            float(expense_ratio),
            curved,
            standing,
        )

    @property
    def horizon(self) -> int:
        return len(self.weights)

    @property
    def menu(self) -> Floats:
        """The discounts to choose from, each held within the driver's limits. Empty for any."""
        if len(self.tiers) or not (self.curved or self.standing):
            return self.tiers
        return _WHOLE_POINTS if self.curved else _QUARTER_POINTS

    def round_down(self, discounts: Floats) -> Floats:
        """The largest tier at or below each discount, or -inf."""
        if not len(self.tiers):
            return discounts
        places = np.searchsorted(self.tiers, discounts + TOLERANCE)
        return np.concatenate([[-np.inf], self.tiers])[places]

    def round_up(self, discounts: Floats) -> Floats:
        """The smallest tier at or above each discount, or inf."""
        if not len(self.tiers):
            return discounts
        return np.append(self.tiers, np.inf)[np.searchsorted(self.tiers, discounts - TOLERANCE)]


def channels(drivers: Floats) -> tuple[Channel, Channel]:
    """Views of the probability and severity rows."""
    return Channel(*drivers[PROBABILITY:SEVERITY]), Channel(*drivers[SEVERITY:FLOOR])


def retention(drivers: Floats) -> Retention:
    return Retention(drivers[LAPSE], drivers[LAPSE_RESPONSE])


def is_curved(drivers: Floats) -> bool:
    """Whether these drivers need `Terms` that are curved."""
    return bool(drivers[SATURATION].any() or drivers[LAPSE_RESPONSE].any())


def check_terms(drivers: Floats, terms: Terms) -> None:
    """The straight line's kernels do not see a curve, so their bound on one would be false."""
    if not terms.curved and is_curved(drivers):
        raise ValueError("Drivers with saturation or a lapse response need curved terms.")


def assemble(
    premium: Floats,
    probability: Channel,
    severity: Channel,
    floor: Floats | float,
    cap: Floats | float,
    terms: Terms,
    *,
    saturation: Floats | float = 0.0,
    lapse: Floats | float = 0.0,
    lapse_response: Floats | float = 0.0,
) -> Floats:
    """The drivers matrix, with caps lowered to keep states non-negative and limits on tiers."""
    drivers = np.zeros((ROWS, len(premium)))
    for row, values in enumerate((premium, *probability, *severity)):
        drivers[row] = values
    drivers[SATURATION], drivers[LAPSE], drivers[LAPSE_RESPONSE] = saturation, lapse, lapse_response
    safe = np.minimum(*(each.largest_discount(saturation) for each in (probability, severity)))
    drivers[FLOOR] = drivers[FIRST_FLOOR] = terms.round_up(np.asarray(floor))
    drivers[CAP] = drivers[FIRST_CAP] = terms.round_down(np.minimum(cap, safe))
    return drivers


def floors(drivers: Floats, horizon: int) -> Floats:
    """The plan that gives everyone the least allowed."""
    return drivers[[FIRST_FLOOR] + [FLOOR] * (horizon - 1)]


def caps(drivers: Floats, horizon: int) -> Floats:
    """The plan that gives everyone the most allowed."""
    return drivers[[FIRST_CAP] + [CAP] * (horizon - 1)]


def menu_below(wanted: Floats, floor: Floats, cap: Floats, terms: Terms) -> Floats:
    """The most that each driver may be given up to what is wanted, or else their floor."""
    if not len(terms.menu):
        return wanted.clip(floor, cap)
    listed = terms._replace(tiers=terms.menu).round_down(wanted)
    return np.where(wanted + TOLERANCE >= cap, cap, np.maximum(listed, floor))


def standing_plan(drivers: Floats, rates: Floats, horizon: int) -> Floats:
    """The plan that gives each driver their rate, as far as each period's limits allow."""
    return np.clip(rates, floors(drivers, horizon), caps(drivers, horizon))


def ledger(drivers: Floats, plan: Floats, terms: Terms) -> objective.Ledger:
    return objective.ledger(
        drivers[PREMIUM],
        channels(drivers),
        drivers[SATURATION],
        retention(drivers),
        terms.expense_ratio,
        plan,
    )


def costs(drivers: Floats, plan: Floats, terms: Terms) -> Floats:
    """Each driver's rewards plus claims, less the premium kept, at present value."""
    return ledger(drivers, plan, terms).costs(terms.weights)


def expected_discounts(leaving: Retention, plan: Floats) -> Floats:
    """Each discount times the chance that the driver is there to take it."""
    return plan * leaving.presence(plan)[:-1] if leaving.lapse.any() else plan


def by_limit(drivers: Floats, shares: Floats, limits: int) -> Floats:
    """Shares of the drivers' premiums, in money, summed for each limit and period."""
    money = np.empty((limits, len(shares)))
    money[0] = shares @ drivers[PREMIUM]
    for segment in range(1, limits):
        money[segment] = shares @ (drivers[PREMIUM] * (drivers[SEGMENT] == segment))
    return money


def spend(drivers: Floats, plan: Floats, limits: int) -> Floats:
    """What a plan is expected to pay out against each limit, in each period."""
    return by_limit(drivers, expected_discounts(retention(drivers), plan), limits)


def baseline_premium(drivers: Floats, horizon: int, limits: int) -> Floats:
    """The premium expected in force with no discounts, of which a percent budget is a share."""
    present = retention(drivers).presence(np.zeros((horizon - 1, drivers.shape[1])))
    return by_limit(drivers, np.ascontiguousarray(present), limits)


def segment_prices(shadow_prices: Floats) -> Floats:
    """The shadow price that a driver of each segment faces: the total's, plus their own."""
    faced = shadow_prices + shadow_prices[0]
    faced[0] = shadow_prices[0]
    return faced
