"""The pricing problem, a finite-horizon control problem coupled by budgets, as arrays.

Over periods t = 0 ... T-1, with weights w_t = (1 + interest)^-t and probabilities s_t of being in
force, choose each driver's discounts c_t, as shares of their premium, to

    minimise    sum over drivers and t of  w_t * (the period's cost, as in `objective`)
    subject to  sum over drivers of s_t * c_t * earned_t * premium <= budget_t
                floor_t <= c_t <= cap_t

With a *linear response* the cost is quadratic in each discount. If responses saturate or
habituate, or discounts must be earned or change who renews, the problem is *curved*. It is then
planned on a finite *menu* of discounts, over which a minimum is exact: the tiers, or else whole
percentage points and each driver's own floor and cap.

Drivers are the columns of one *drivers matrix*, whose rows are named below. A plan has shape
(periods, drivers). Budgets and their shadow prices (Lagrange multipliers) have shape
(limits, periods): limit 0 is the total, and limit s > 0 binds only the drivers whose SEGMENT is s.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.model import objective
from ubi_ray.model.dynamics import Channel, Earning, Retention, dose, response_left

PREMIUM = 0
PROBABILITY = 1  # the first of four rows, in the order of `Channel`
SEVERITY = 5  # likewise
FLOOR, CAP = 9, 10
FIRST_FLOOR, FIRST_CAP = 11, 12  # pilots and change limits bind the first period alone
SEGMENT = 13
SATURATION, LAPSE, LAPSE_RESPONSE = 14, 15, 16
HABITUATION = 17
EARNED_BASE, EARNED_SLOPE = 18, 19
ROWS = 20

# A discount this close to a tier or a limit counts as being on it.
TOLERANCE = 1e-12
# Spend this far over a budget, as a share of it, is rounding and not overspending.
ROUNDING = 1e-11

_WHOLE_POINTS = np.arange(101) / 100
_QUARTER_POINTS = np.arange(401) / 400  # for standing plans; their bound covers the rates between
_BISECTIONS = 50  # these find a discount to well within TOLERANCE


class Terms(NamedTuple):
    """The parameters of the problem that all drivers share."""

    weights: Floats  # each period's discount factor to present value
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
        """Return the terms for `horizon` periods, at a rate of `interest` for each period."""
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
        """Return the discounts to choose from, or an empty array if the choice is continuous.

        Callers clip each entry to the driver's floor and cap, so those are on the menu too.
        """
        if len(self.tiers) or not (self.curved or self.standing):
            return self.tiers
        return _WHOLE_POINTS if self.curved else _QUARTER_POINTS

    def round_down(self, discounts: Floats) -> Floats:
        """Return the largest tier at or below each discount, or -inf. With no tiers, keep it."""
        if not len(self.tiers):
            return discounts
        places = np.searchsorted(self.tiers, discounts + TOLERANCE)
        return np.concatenate([[-np.inf], self.tiers])[places]

    def round_up(self, discounts: Floats) -> Floats:
        """Return the smallest tier at or above each discount, or inf. With no tiers, keep it."""
        if not len(self.tiers):
            return discounts
        return np.append(self.tiers, np.inf)[np.searchsorted(self.tiers, discounts - TOLERANCE)]


def channels(drivers: Floats) -> tuple[Channel, Channel]:
    """Return the probability and severity channels, as views of the drivers matrix."""
    return Channel(*drivers[PROBABILITY:SEVERITY]), Channel(*drivers[SEVERITY:FLOOR])


def retention(drivers: Floats) -> Retention:
    """Return the lapse rates and lapse responses, as views of the drivers matrix."""
    return Retention(drivers[LAPSE], drivers[LAPSE_RESPONSE])


def earning(drivers: Floats) -> Earning:
    """Return the bases and slopes of the shares earned, as views of the drivers matrix."""
    return Earning(drivers[EARNED_BASE], drivers[EARNED_SLOPE])


def earns(drivers: Floats) -> bool:
    """Return whether any driver must earn their discount, and so may be paid only part of it."""
    return not earning(drivers).is_plain


def habituates(drivers: Floats) -> bool:
    """Return whether any driver's response wears with each period in which they are paid."""
    return bool(drivers[HABITUATION].any())


def is_curved(drivers: Floats) -> bool:
    """Return whether any driver has saturation, habituation, a lapse response or must earn."""
    saturates, keeps = drivers[SATURATION].any(), drivers[LAPSE_RESPONSE].any()
    return bool(saturates or keeps or habituates(drivers) or earns(drivers))


def check_terms(drivers: Floats, terms: Terms) -> None:
    """Raise ValueError if the drivers are curved and the terms are not.

    The kernels for a linear response ignore all that makes a problem curved, so their bound on such
    drivers would be invalid.
    """
    if not terms.curved and is_curved(drivers):
        raise ValueError(
            "Drivers with saturation, habituation, a lapse response or rewards that must be earned "
            "need curved terms."
        )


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
    habituation: Floats | float = 0.0,
    earned_base: Floats | float = 1.0,
    earned_slope: Floats | float = 0.0,
) -> Floats:
    """Return the drivers matrix, with shape (ROWS, drivers) and everyone in segment 0.

    Caps are lowered so that no state can turn negative. Floors are then rounded up to a tier, and
    caps down.
    """
    drivers = np.zeros((ROWS, len(premium)))
    for row, values in enumerate((premium, *probability, *severity)):
        drivers[row] = values
    drivers[SATURATION], drivers[LAPSE], drivers[LAPSE_RESPONSE] = saturation, lapse, lapse_response
    drivers[HABITUATION] = habituation
    drivers[EARNED_BASE], drivers[EARNED_SLOPE] = earned_base, earned_slope
    safe = np.minimum(*(each.largest_discount(saturation) for each in (probability, severity)))
    drivers[FLOOR] = drivers[FIRST_FLOOR] = terms.round_up(np.asarray(floor))
    drivers[CAP] = drivers[FIRST_CAP] = terms.round_down(np.minimum(cap, safe))
    return drivers


def floors(drivers: Floats, horizon: int) -> Floats:
    """Return the plan that gives every driver their floor in every period."""
    return drivers[[FIRST_FLOOR] + [FLOOR] * (horizon - 1)]


def caps(drivers: Floats, horizon: int) -> Floats:
    """Return the plan that gives every driver their cap in every period."""
    return drivers[[FIRST_CAP] + [CAP] * (horizon - 1)]


def floor_and_cap(drivers: Floats, period: int) -> tuple[Floats, Floats]:
    """Return each driver's floor and cap in one period, as views of the drivers matrix."""
    return (drivers[FLOOR], drivers[CAP]) if period else (drivers[FIRST_FLOOR], drivers[FIRST_CAP])


def menu_below(wanted: Floats, floor: Floats, cap: Floats, terms: Terms) -> Floats:
    """Return the largest allowed discount at or below `wanted`, or the floor if there is none."""
    if not len(terms.menu):
        return wanted.clip(floor, cap)
    listed = terms._replace(tiers=terms.menu).round_down(wanted)
    return np.where(wanted + TOLERANCE >= cap, cap, np.maximum(listed, floor))


def within_limits(drivers: Floats, rates: Floats, horizon: int) -> Floats:
    """Return the plan that gives drivers some rates, clipped to each period's floor and cap.

    The rates broadcast to (periods, drivers), so one for each driver makes a standing plan.
    """
    return np.clip(rates, floors(drivers, horizon), caps(drivers, horizon))


def ledger(drivers: Floats, plan: Floats, terms: Terms) -> objective.Ledger:
    """Return the plan's expected rewards, claims and premium kept, by period and driver."""
    return objective.ledger(
        drivers[PREMIUM],
        channels(drivers),
        drivers[SATURATION],
        retention(drivers),
        terms.expense_ratio,
        plan,
        drivers[HABITUATION],
        earning(drivers),
    )


def costs(drivers: Floats, plan: Floats, terms: Terms) -> Floats:
    """Return each driver's rewards plus claims, less the premium kept, at present value."""
    return ledger(drivers, plan, terms).costs(terms.weights)


def earned_discounts(
    drivers: Floats,
    discounts: Floats,
    left: Floats | float = 1.0,
    columns: Ints | slice = slice(None),
) -> Floats:
    """Return the part of each discount that a driver who is in force is expected to earn.

    The last axis of `discounts` is over the drivers in `columns`. `left` is the share of their
    response that habituation has left. The result rises with the discount, and with `left`.
    """
    own = Earning(drivers[EARNED_BASE, columns], drivers[EARNED_SLOPE, columns])
    if own.is_plain:
        return discounts
    return discounts * own.share(left * dose(discounts, drivers[SATURATION, columns]))


def affordable_discounts(
    drivers: Floats, allowance: Floats, low: Floats, high: Floats, left: Floats
) -> Floats:
    """Return the largest discounts from `low` to `high` that earn at most `allowance`, or `low`.

    This inverts `earned_discounts`, by bisection. Each array but the first has one entry a driver.
    """
    if not earns(drivers):
        return allowance.clip(low, high)
    least, most = earned_discounts(drivers, np.array([low, high]), left)
    found = np.where(most <= allowance + TOLERANCE, high, low)
    between = np.flatnonzero((least + TOLERANCE < allowance) & (found < high))
    low, high = low[between], high[between]
    for _ in range(_BISECTIONS):
        middle = 0.5 * (low + high)
        fits = earned_discounts(drivers, middle, left[between], between) <= allowance[between]
        low, high = np.where(fits, middle, low), np.where(fits, high, middle)
    found[between] = low
    return found


def reward_shares(drivers: Floats, plan: Floats, columns: Ints | slice = slice(None)) -> Floats:
    """Return a plan's expected rewards as shares of premium, with shape (periods, drivers).

    Each is the earned discount times the probability of being in force. The plan is that of the
    drivers in `columns`, and may stop after any period.
    """
    shares = plan
    if (drivers[EARNED_BASE, columns] < 1).any():
        left = response_left(plan, drivers[HABITUATION, columns])
        shares = earned_discounts(drivers, plan, left, columns)
    leaving = Retention(drivers[LAPSE, columns], drivers[LAPSE_RESPONSE, columns])
    return shares * leaving.presence(plan)[:-1] if leaving.lapse.any() else shares


def first_rewards(drivers: Floats, discounts: Floats) -> Floats:
    """Return each driver's expected reward in money, if these are the first period's discounts."""
    return earned_discounts(drivers, discounts) * drivers[PREMIUM]


def by_limit(drivers: Floats, shares: Floats, limits: int) -> Floats:
    """Return `shares` times premium, summed over each limit's drivers: (limits, periods).

    `shares` has shape (periods, drivers), and `limits` is the number of limits.
    """
    money = np.empty((limits, len(shares)))
    money[0] = shares @ drivers[PREMIUM]
    for segment in range(1, limits):
        money[segment] = shares @ (drivers[PREMIUM] * (drivers[SEGMENT] == segment))
    return money


def spend(drivers: Floats, plan: Floats, limits: int) -> Floats:
    """Return the plan's expected rewards in money, with shape (limits, periods)."""
    return by_limit(drivers, reward_shares(drivers, plan), limits)


def baseline_premium(drivers: Floats, horizon: int, limits: int) -> Floats:
    """Return the premium expected in force with no discounts, with shape (limits, periods).

    A budget that is given as a percentage is a share of this.
    """
    present = retention(drivers).presence(np.zeros((horizon - 1, drivers.shape[1])))
    return by_limit(drivers, np.ascontiguousarray(present), limits)


def segment_prices(shadow_prices: Floats) -> Floats:
    """Return the shadow prices that each segment's drivers face, with shape (limits, periods).

    Segment 0 faces the total budget's price alone, and any other faces that plus its own.
    """
    faced = shadow_prices + shadow_prices[0]
    faced[0] = shadow_prices[0]
    return faced


def driver_prices(drivers: Floats, prices: Floats, columns: Ints | slice = slice(None)) -> Floats:
    """Return the prices that each driver in `columns` faces, given their `segment_prices`.

    The result broadcasts to (periods, drivers).
    """
    return prices[drivers[SEGMENT, columns].astype(np.intp)].T if len(prices) > 1 else prices.T


def charges(
    drivers: Floats, plan: Floats, prices: Floats, columns: Ints | slice = slice(None)
) -> Floats:
    """Return what shadow prices add to each driver's cost: their expected rewards at those prices.

    `prices` are the `segment_prices`, and the plan is that of the drivers in `columns`.
    """
    charged = driver_prices(drivers, prices, columns) * reward_shares(drivers, plan, columns)
    return charged.sum(axis=0) * drivers[PREMIUM, columns]
