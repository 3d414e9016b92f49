"""Compiled pieces of one driver's problem, shared by the kernels. All work on lanes.

Under a fixed plan, the cost from some period on is bilinear in the state (p, y) at its start:

    a*p*y + b*p + d*y + e

We call (a, b, d, e) a tail. The next state is linear in the discount, so the cost of taking a
discount and then following a tail is a quadratic in that discount.
"""

from typing import NamedTuple

from ubi_ray.compute.arrays import Buffer
from ubi_ray.compute.compiled import inlined
from ubi_ray.compute.lanes import WIDTH, Lanes, greater, if_less, lesser, load, splat, store
from ubi_ray.model import dynamics, objective
from ubi_ray.pricing.problem import (
    CAP,
    FIRST_CAP,
    FIRST_FLOOR,
    FLOOR,
    LAPSE,
    PREMIUM,
    PROBABILITY,
    SEGMENT,
    SEVERITY,
)

CostToGo = tuple[Lanes, Lanes, Lanes, Lanes]

step, period_cost = inlined(dynamics.step), inlined(objective.period_cost)
_renewal_line = inlined(dynamics.renewal_line)


class DriverLanes(NamedTuple):
    premium: Lanes
    p: Lanes
    base_p: Lanes
    beta_p: Lanes
    theta_p: Lanes
    y: Lanes
    base_y: Lanes
    beta_y: Lanes
    theta_y: Lanes


@inlined
def load_drivers(drivers: Buffer, i: int) -> DriverLanes:
    """Drivers i to i + WIDTH, one in each lane."""
    p, y = PROBABILITY, SEVERITY
    return DriverLanes(
        load(drivers, (PREMIUM, i)),
        load(drivers, (p, i)),
        load(drivers, (p + 1, i)),
        load(drivers, (p + 2, i)),
        load(drivers, (p + 3, i)),
        load(drivers, (y, i)),
        load(drivers, (y + 1, i)),
        load(drivers, (y + 2, i)),
        load(drivers, (y + 3, i)),
    )


# A stage array is periods by these rows by lanes: what each period allows and charges.
LOW, HIGH = 0, 1  # the limits on the dose, which on a straight line is the discount
CHARGE, WEIGHT = 2, 3  # for a unit of discount, and for a unit of the claims that follow it
STAGE_ROWS = 4


@inlined
def chance_of_renewal(lapse: Lanes, response: Lanes, c: Lanes) -> Lanes:
    return lesser(greater(_renewal_line(lapse, response, c), 0.0), 1.0)


@inlined
def load_renewal(drivers: Buffer, i: int) -> Lanes:
    """The chance of renewing with no discount. If discounts leave it so, it is only a weight."""
    return chance_of_renewal(load(drivers, (LAPSE, i)), 0.0, 0.0)


@inlined
def load_stages(
    drivers: Buffer, i: int, weights: Buffer, prices: Buffer, renewal: Lanes, stages: Buffer
) -> None:
    """Fill `stages` for drivers i to i + WIDTH, at the prices that each segment faces."""
    present = splat(1.0)
    for t in range(len(weights)):
        store(stages, (t, LOW, 0), load(drivers, (FLOOR if t else FIRST_FLOOR, i)))
        store(stages, (t, HIGH, 0), load(drivers, (CAP if t else FIRST_CAP, i)))
        price = splat(prices[0, t])
        if len(prices) > 1:
            for lane in range(WIDTH):
                stages[t, CHARGE, lane] = prices[int(drivers[SEGMENT, i + lane]), t]
            price = load(stages, (t, CHARGE, 0))
        store(
            stages, (t, CHARGE, 0), (price + weights[t]) * (present * load(drivers, (PREMIUM, i)))
        )
        present *= renewal
        store(stages, (t, WEIGHT, 0), present * weights[t])


@inlined
def load_four(array: Buffer, t: int, k: int) -> CostToGo:
    return (
        load(array, (t, k, 0, 0)),
        load(array, (t, k, 1, 0)),
        load(array, (t, k, 2, 0)),
        load(array, (t, k, 3, 0)),
    )


@inlined
def store_four(array: Buffer, t: int, k: int, values: CostToGo) -> None:
    store(array, (t, k, 0, 0), values[0])
    store(array, (t, k, 1, 0), values[1])
    store(array, (t, k, 2, 0), values[2])
    store(array, (t, k, 3, 0), values[3])


@inlined
def advance(driver: DriverLanes, p: Lanes, y: Lanes, c: Lanes) -> tuple[Lanes, Lanes]:
    return (
        step(p, driver.base_p, driver.beta_p, driver.theta_p, c),
        step(y, driver.base_y, driver.beta_y, driver.theta_y, c),
    )


@inlined
def _next_interval(
    low: Lanes, high: Lanes, base: Lanes, beta: Lanes, theta: Lanes, floor: Lanes, cap: Lanes
) -> tuple[Lanes, Lanes]:
    # States are non-negative, so a larger discount never raises the next one.
    least = lesser(step(low, base, beta, theta, cap), step(high, base, beta, theta, cap))
    most = greater(step(low, base, beta, theta, floor), step(high, base, beta, theta, floor))
    # A grid needs some width, or rounding would tilt its cells. That holds at a state of zero too.
    most = greater(most, 1e-4 * high)
    return lesser(least, most - greater(1e-4 * most, 1e-100)), most


@inlined
def find_boxes(driver: DriverLanes, stages: Buffer, boxes: Buffer) -> None:
    """Fill `boxes[t, 0]` with the least and most p, then y, reachable at the start of t."""
    p0, p1, y0, y1 = driver.p, driver.p, driver.y, driver.y
    for t in range(len(stages)):
        store_four(boxes, t, 0, (p0, p1, y0, y1))
        floor, cap = load(stages, (t, LOW, 0)), load(stages, (t, HIGH, 0))
        p0, p1 = _next_interval(p0, p1, driver.base_p, driver.beta_p, driver.theta_p, floor, cap)
        y0, y1 = _next_interval(y0, y1, driver.base_y, driver.beta_y, driver.theta_y, floor, cap)


@inlined
def quadratic(
    driver: DriverLanes, p: Lanes, y: Lanes, to_go: CostToGo
) -> tuple[Lanes, Lanes, Lanes]:
    """From (p, y), a discount c leaves a tail that costs `level - gain*c + bend*c*c`."""
    a, b, d, e = to_go
    p0 = driver.base_p + driver.theta_p * (p - driver.base_p)
    y0 = driver.base_y + driver.theta_y * (y - driver.base_y)
    fall_p, fall_y = driver.beta_p * p, driver.beta_y * y
    per_p, per_y = a * y0 + b, a * p0 + d
    return per_p * p0 + d * y0 + e, per_p * fall_p + per_y * fall_y, a * fall_p * fall_y


@inlined
def backup(
    driver: DriverLanes, to_go: CostToGo, c: Lanes, charge: Lanes, weight: Lanes
) -> CostToGo:
    """The tail one period earlier: claims at `weight`, a discount c for `charge`, then `tail`."""
    a, b, d, e = to_go
    pull_p, pull_y = (1.0 - driver.theta_p) * driver.base_p, (1.0 - driver.theta_y) * driver.base_y
    keep_p, keep_y = driver.theta_p - driver.beta_p * c, driver.theta_y - driver.beta_y * c
    per_p, per_y = a * pull_y + b, a * pull_p + d
    return (
        a * keep_p * keep_y + weight,
        per_p * keep_p,
        per_y * keep_y,
        per_p * pull_p + d * pull_y + e + charge,
    )


@inlined
def terminal_cost(stages: Buffer) -> CostToGo:
    """What follows the last discount: one period's claims."""
    return load(stages, (len(stages) - 1, WEIGHT, 0)), splat(0.0), splat(0.0), splat(0.0)


@inlined
def nearest_allowed(c: Lanes, floor: Lanes, cap: Lanes, tiers: Buffer) -> Lanes:
    """The allowed discount nearest to c. Floors and caps are already on tiers."""
    if len(tiers):
        nearest = splat(tiers[0])
        for k in range(1, len(tiers)):
            nearest = if_less(0.5 * (tiers[k - 1] + tiers[k]), c, tiers[k], nearest)
        c = nearest
    return lesser(greater(c, floor), cap)


@inlined
def rollout_cost(driver: DriverLanes, renewal: Lanes, plan: Buffer, weights: Buffer) -> Lanes:
    """Rewards plus claims under `plan`, which is periods by lanes."""
    p, y, present, cost = driver.p, driver.y, splat(1.0), splat(0.0)
    for t in range(len(weights)):
        c = load(plan, (t, 0))
        p, y = advance(driver, p, y, c)
        cost += weights[t] * period_cost(c, driver.premium, p, y, present, present * renewal)
        present *= renewal
    return cost
