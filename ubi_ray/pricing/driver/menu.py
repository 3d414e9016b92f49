"""The cost to go of one driver's dynamic program when discounts come from a finite menu.

The probability of being in force multiplies all that follows, so costs here are conditional on
being in force. A cost to go (see `cost_to_go`) covers what follows a renewal: the next period's
claims less its net premium, and all later periods. An *offer* is a discount c with its dose and its
probability of renewal, and costs

    charge * c * earned + renewal * (level - gain * dose + curvature * dose^2)

The share `earned` depends on the dose but not on the state, so under a fixed plan that is still
bilinear in the state. These costs subtract all the net premium, where the objective subtracts only
what discounts keep. Adding `baseline_net_premium`, which is the same for every plan, turns them
into the objective's.
"""

from typing import NamedTuple

from ubi_ray.compute import lanes
from ubi_ray.compute.arrays import Buffer
from ubi_ray.compute.compiled import inlined
from ubi_ray.compute.lanes import Lanes, greater, if_less, lesser, load, splat, store
from ubi_ray.model import dynamics, objective
from ubi_ray.pricing.driver import cost_to_go
from ubi_ray.pricing.driver.cost_to_go import CHARGE, HIGH, LOW, WEIGHT, CostToGo, DriverLanes
from ubi_ray.pricing.problem import (
    EARNED_BASE,
    EARNED_SLOPE,
    LAPSE,
    LAPSE_RESPONSE,
    PREMIUM,
    SATURATION,
)

premium_kept, _earned_line = inlined(objective.premium_kept), inlined(dynamics.earned_line)

# On a menu, LOW and HIGH hold doses, so `stages` gains rows for the discount's own floor and cap.
LEAST, MOST = cost_to_go.STAGE_ROWS, cost_to_go.STAGE_ROWS + 1
MENU_STAGE_ROWS = cost_to_go.STAGE_ROWS + 2


class Curves(NamedTuple):
    """The parameters that make the problem curved, for one block of drivers."""

    saturation: Lanes
    lapse: Lanes
    lapse_response: Lanes
    net_premium: Lanes  # net of expenses; zero where discounts do not affect renewal
    earned_base: Lanes
    earned_slope: Lanes
    earns: bool  # whether any lane must earn its discount; if not, inner loops skip that work


class Offer(NamedTuple):
    """A discount, with its dose and the probability of renewing after it."""

    discount: Lanes
    dose: Lanes
    renewal: Lanes


@inlined
def load_curves(drivers: Buffer, i: int, expense_ratio: float) -> Curves:
    """Return the curves of the block that starts at column i of the drivers matrix."""
    lapse, response = load(drivers, (LAPSE, i)), load(drivers, (LAPSE_RESPONSE, i))
    net = premium_kept(load(drivers, (PREMIUM, i)), expense_ratio, 1.0, 0.0)
    # A tiny saturation avoids dividing by zero, and still gives a dose equal to the discount.
    saturation = greater(load(drivers, (SATURATION, i)), 1e-100)
    net = if_less(0.0, lapse * response * response, net, 0.0)
    base, slope = load(drivers, (EARNED_BASE, i)), load(drivers, (EARNED_SLOPE, i))
    return Curves(saturation, lapse, response, net, base, slope, lanes.any_less(base, 1.0))


@inlined
def dose_of(curves: Curves, c: Lanes) -> Lanes:
    """Return the dose of a discount c, as `dynamics.dose` does for arrays."""
    return 0.0 - lanes.expm1(0.0 - curves.saturation * c) / curves.saturation


@inlined
def renewal_of(curves: Curves, c: Lanes) -> Lanes:
    """Return the probability of renewing after a discount c."""
    return cost_to_go.chance_of_renewal(curves.lapse, curves.lapse_response, c)


@inlined
def earned_share(curves: Curves, dose: Lanes) -> Lanes:
    """Return the share of a discount with this dose that is expected to be earned."""
    return lesser(_earned_line(curves.earned_base, curves.earned_slope, dose), 1.0)


@inlined
def as_earned(curves: Curves, offer: Offer) -> Offer:
    """Return the offer with its earned discount, which is what it costs, in place of its own."""
    if not curves.earns:
        return offer
    return Offer(offer.discount * earned_share(curves, offer.dose), offer.dose, offer.renewal)


@inlined
def baseline_net_premium(curves: Curves, weights: Buffer) -> Lanes:
    """Return the present value of the net premium that renewals bring with no discounts."""
    renewal, present, total = renewal_of(curves, splat(0.0)), splat(1.0), splat(0.0)
    for weight in weights:
        present *= renewal
        total += weight * present
    return total * curves.net_premium


@inlined
def load_offer(offers: Buffer, t: int, k: int) -> Offer:
    """Return the offer at `offers[t, k]`, which has shape (3, WIDTH)."""
    return Offer(load(offers, (t, k, 0, 0)), load(offers, (t, k, 1, 0)), load(offers, (t, k, 2, 0)))


@inlined
def store_offer(offers: Buffer, t: int, k: int, offer: Offer) -> None:
    """Write an offer to `offers[t, k]`, which has shape (3, WIDTH)."""
    store(offers, (t, k, 0, 0), offer.discount)
    store(offers, (t, k, 1, 0), offer.dose)
    store(offers, (t, k, 2, 0), offer.renewal)


@inlined
def clipped_offer(curves: Curves, c: Lanes, dose: Lanes, stages: Buffer, t: int) -> Offer:
    """Return the offer of a discount c and its dose, both clipped to period t's limits."""
    c = lesser(greater(c, load(stages, (t, LEAST, 0))), load(stages, (t, MOST, 0)))
    dose = lesser(greater(dose, load(stages, (t, LOW, 0))), load(stages, (t, HIGH, 0)))
    return Offer(c, dose, renewal_of(curves, c))


@inlined
def load_menu(
    drivers: Buffer,
    i: int,
    curves: Curves,
    weights: Buffer,
    prices: Buffer,
    menu: Buffer,
    stages: Buffer,
    offers: Buffer,
) -> int:
    """Fill `stages` and `offers` for the block at column i, and return the number of offers.

    `offers[0]` is the menu clipped to the first period's limits, and `offers[1]` to those of every
    later period. Both stop at the first entry that reaches every lane's cap.
    """
    cost_to_go.load_stages(drivers, i, weights, prices, splat(1.0), stages)
    top = low = high = splat(0.0)
    for t in range(len(stages)):
        floor, cap = load(stages, (t, LOW, 0)), load(stages, (t, HIGH, 0))
        if t < 2:
            top, low, high = greater(cap, top), dose_of(curves, floor), dose_of(curves, cap)
        for row, value in ((LEAST, floor), (MOST, cap), (LOW, low), (HIGH, high)):
            store(stages, (t, row, 0), value)
    for k in range(len(menu)):
        c = splat(menu[k])
        dose = dose_of(curves, c)
        for t in range(min(len(stages), 2)):
            store_offer(offers, t, k, clipped_offer(curves, c, dose, stages, t))
        if not lanes.any_less(c, top):
            return k + 1
    return len(menu)


@inlined
def after_renewal(curves: Curves, to_go: CostToGo, t: int, stages: Buffer) -> CostToGo:
    """Return `to_go` plus the claims, less the net premium, that follow period t's renewal."""
    weight = load(stages, (t, WEIGHT, 0))
    return to_go[0] + weight, to_go[1], to_go[2], to_go[3] - weight * curves.net_premium


@inlined
def menu_terminal_cost(curves: Curves, stages: Buffer) -> CostToGo:
    """Return the cost to go after the last renewal: one period's claims less its net premium."""
    zero = splat(0.0)
    return after_renewal(curves, (zero, zero, zero, zero), len(stages) - 1, stages)


@inlined
def menu_backup(
    driver: DriverLanes, curves: Curves, to_go: CostToGo, offer: Offer, t: int, stages: Buffer
) -> CostToGo:
    """Return the cost to go after period t - 1, if period t makes `offer` and `to_go` follows."""
    r, charge = offer.renewal, load(stages, (t, CHARGE, 0)) * as_earned(curves, offer).discount
    if_renewed = r * to_go[0], r * to_go[1], r * to_go[2], r * to_go[3]
    later = cost_to_go.backup(driver, if_renewed, offer.dose, charge, splat(0.0))
    return after_renewal(curves, later, t - 1, stages)


@inlined
def offer_cost(offer: Offer, charge: Lanes, quadratic: tuple[Lanes, Lanes, Lanes]) -> Lanes:
    """Return an offer's Lagrangian cost from its period on, by the formula of this module.

    `charge` is for each unit of `offer.discount`, so the offer must be `as_earned`. `quadratic`
    comes from `cost_to_go.quadratic`.
    """
    level, gain, curvature = quadratic
    after = level + (curvature * offer.dose - gain) * offer.dose
    return charge * offer.discount + offer.renewal * after
