"""Compiled pieces of one driver's problem on a menu. All work on lanes.

The chance of being in force multiplies all that follows, so costs here are those of a driver who
is in force. A tail (see `tails`) is what follows a renewal: the next claims, less the net premium,
and so on. An offer of a discount c, with its dose and its chance of renewal, then costs

    charge * c + renewal * (level - gain * dose + bend * dose^2)

Under a fixed plan that is still bilinear in the state. Counting all the net premium, and not just
what discounts keep, shifts every plan's cost by the same amount, which `premium_anyway` gives.
"""

from typing import NamedTuple

from ubi_ray.compute import lanes
from ubi_ray.compute.arrays import Buffer
from ubi_ray.compute.compiled import inlined
from ubi_ray.compute.lanes import Lanes, greater, if_less, lesser, load, splat, store
from ubi_ray.model import objective
from ubi_ray.pricing.driver import cost_to_go
from ubi_ray.pricing.driver.cost_to_go import CHARGE, HIGH, LOW, WEIGHT, CostToGo, DriverLanes
from ubi_ray.pricing.problem import LAPSE, LAPSE_RESPONSE, PREMIUM, SATURATION

premium_kept = inlined(objective.premium_kept)

# On a menu LOW and HIGH hold doses, so stages gain rows for the limits on the discount itself.
LEAST, MOST = cost_to_go.STAGE_ROWS, cost_to_go.STAGE_ROWS + 1
MENU_STAGE_ROWS = cost_to_go.STAGE_ROWS + 2


class Curves(NamedTuple):
    saturation: Lanes
    lapse: Lanes
    lapse_response: Lanes
    net_premium: Lanes  # zero where discounts keep nobody, since it would only cancel


class Offer(NamedTuple):
    discount: Lanes
    dose: Lanes
    renewal: Lanes


@inlined
def load_curves(drivers: Buffer, i: int, expense_ratio: float) -> Curves:
    lapse, response = load(drivers, (LAPSE, i)), load(drivers, (LAPSE_RESPONSE, i))
    net = premium_kept(load(drivers, (PREMIUM, i)), expense_ratio, 1.0, 0.0)
    # At so slight a saturation, the curve's formula gives the straight line.
    saturation = greater(load(drivers, (SATURATION, i)), 1e-100)
    return Curves(saturation, lapse, response, if_less(0.0, lapse * response * response, net, 0.0))


@inlined
def dose_of(curves: Curves, c: Lanes) -> Lanes:
    return 0.0 - lanes.expm1(0.0 - curves.saturation * c) / curves.saturation


@inlined
def renewal_of(curves: Curves, c: Lanes) -> Lanes:
    return cost_to_go.chance_of_renewal(curves.lapse, curves.lapse_response, c)


@inlined
def baseline_net_premium(curves: Curves, weights: Buffer) -> Lanes:
    """The present value of the net premium that comes in with no discounts."""
    renewal, present, total = renewal_of(curves, splat(0.0)), splat(1.0), splat(0.0)
    for weight in weights:
        present *= renewal
        total += weight * present
    return total * curves.net_premium


@inlined
def load_offer(offers: Buffer, t: int, k: int) -> Offer:
    return Offer(load(offers, (t, k, 0, 0)), load(offers, (t, k, 1, 0)), load(offers, (t, k, 2, 0)))


@inlined
def store_offer(offers: Buffer, t: int, k: int, offer: Offer) -> None:
    store(offers, (t, k, 0, 0), offer.discount)
    store(offers, (t, k, 1, 0), offer.dose)
    store(offers, (t, k, 2, 0), offer.renewal)


@inlined
def clipped_offer(curves: Curves, c: Lanes, dose: Lanes, stages: Buffer, t: int) -> Offer:
    """The offer of a discount with this dose, once it is held within period t's limits."""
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
    """Fill `stages`, and `offers` for the first period and any later one. Gives their number."""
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
    """The tail after period t's renewal, given what the later discounts and claims cost."""
    weight = load(stages, (t, WEIGHT, 0))
    return to_go[0] + weight, to_go[1], to_go[2], to_go[3] - weight * curves.net_premium


@inlined
def menu_terminal_cost(curves: Curves, stages: Buffer) -> CostToGo:
    zero = splat(0.0)
    return after_renewal(curves, (zero, zero, zero, zero), len(stages) - 1, stages)


@inlined
def menu_backup(
    driver: DriverLanes, curves: Curves, to_go: CostToGo, offer: Offer, t: int, stages: Buffer
) -> CostToGo:
    """The tail after period t - 1, if period t makes this offer and then follows `tail`."""
    r, charge = offer.renewal, load(stages, (t, CHARGE, 0)) * offer.discount
    if_renewed = r * to_go[0], r * to_go[1], r * to_go[2], r * to_go[3]
    later = cost_to_go.backup(driver, if_renewed, offer.dose, charge, splat(0.0))
    return after_renewal(curves, later, t - 1, stages)


@inlined
def offer_cost(offer: Offer, charge: Lanes, quadratic: tuple[Lanes, Lanes, Lanes]) -> Lanes:
    level, gain, curvature = quadratic
    after = level + (curvature * offer.dose - gain) * offer.dose
    return charge * offer.discount + offer.renewal * after
