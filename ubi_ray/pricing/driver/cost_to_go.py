"""The bilinear cost to go of one driver's dynamic program, and the steps that kernels share.

Under a fixed plan, the Lagrangian cost from some period on is bilinear in the state (p, y) at the
start of that period:

    a*p*y + b*p + d*y + e

A `CostToGo` holds (a, b, d, e). It includes the claims p*y at that state, and every later discount
and claim. The next state is linear in the discount, so the cost of giving a discount and then
following a fixed plan is a quadratic in that discount.

Every function works on one block of drivers, in SIMD lanes.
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
Box = tuple[Lanes, Lanes, Lanes, Lanes]  # lowest p, highest p, lowest y, highest y

step, period_cost = inlined(dynamics.step), inlined(objective.period_cost)
_renewal_line = inlined(dynamics.renewal_line)


class DriverLanes(NamedTuple):
    """The premium, initial state and dynamics of one block of drivers.

    For claim probability p and severity y, `base` is the baseline, `beta` the response and `theta`
    the persistence.
    """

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
    """Return the WIDTH drivers that start at column i of the drivers matrix."""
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


# `stages` has shape (periods, STAGE_ROWS, WIDTH), and holds each period's limits and costs.
# LOW and HIGH are the floor and cap of the dose, which with a linear response is the discount.
LOW, HIGH = 0, 1
# CHARGE is the Lagrangian cost of a unit of discount: the reward plus its shadow price. WEIGHT
# multiplies the claims p*y of the next period.
CHARGE, WEIGHT = 2, 3
STAGE_ROWS = 4


@inlined
def chance_of_renewal(lapse: Lanes, response: Lanes, c: Lanes) -> Lanes:
    """Return the probability of renewing after a discount c, clipped to [0, 1]."""
    return lesser(greater(_renewal_line(lapse, response, c), 0.0), 1.0)


@inlined
def load_renewal(drivers: Buffer, i: int) -> Lanes:
    """Return the probability of renewing with no discount, for the block at column i.

    With no lapse response it holds under any plan, so lapses only reweight the periods.
    """
    return chance_of_renewal(load(drivers, (LAPSE, i)), 0.0, 0.0)


@inlined
def load_stages(
    drivers: Buffer, i: int, weights: Buffer, prices: Buffer, renewal: Lanes, stages: Buffer
) -> None:
    """Fill `stages` for the block at column i.

    `prices` are those of `problem.segment_prices`. CHARGE and WEIGHT include the probability of
    being in force, which falls by the factor `renewal` in each period.
    """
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
    """Return the four vectors at `array[t, k]`: a cost to go, a box or a pair of hinges."""
    return (
        load(array, (t, k, 0, 0)),
        load(array, (t, k, 1, 0)),
        load(array, (t, k, 2, 0)),
        load(array, (t, k, 3, 0)),
    )


@inlined
def store_four(array: Buffer, t: int, k: int, values: CostToGo) -> None:
    """Write four vectors to `array[t, k]`, which has shape (4, WIDTH)."""
    store(array, (t, k, 0, 0), values[0])
    store(array, (t, k, 1, 0), values[1])
    store(array, (t, k, 2, 0), values[2])
    store(array, (t, k, 3, 0), values[3])


@inlined
def select_four(left: Lanes, right: Lanes, then: CostToGo, otherwise: CostToGo) -> CostToGo:
    """Return `then` in the lanes where `left < right`, and `otherwise` in the rest."""
    return (
        if_less(left, right, then[0], otherwise[0]),
        if_less(left, right, then[1], otherwise[1]),
        if_less(left, right, then[2], otherwise[2]),
        if_less(left, right, then[3], otherwise[3]),
    )


@inlined
def advance(driver: DriverLanes, p: Lanes, y: Lanes, c: Lanes) -> tuple[Lanes, Lanes]:
    """Return the state that follows (p, y) after a dose c."""
    return (
        step(p, driver.base_p, driver.beta_p, driver.theta_p, c),
        step(y, driver.base_y, driver.beta_y, driver.theta_y, c),
    )


@inlined
def _next_interval(
    low: Lanes, high: Lanes, base: Lanes, beta: Lanes, theta: Lanes, floor: Lanes, cap: Lanes
) -> tuple[Lanes, Lanes]:
    """Return an interval that holds one channel's next state, from any state in [low, high]."""
    # States are non-negative, so a larger discount never raises the next one.
    least = lesser(step(low, base, beta, theta, cap), step(high, base, beta, theta, cap))
    most = greater(step(low, base, beta, theta, floor), step(high, base, beta, theta, floor))
    # The interval needs some width, even at a state of zero, or rounding errors would dominate the
    # slopes that are interpolated across it.
    most = greater(most, 1e-4 * high)
    return lesser(least, most - greater(1e-4 * most, 1e-100)), most


@inlined
def next_box(driver: DriverLanes, box: Box, low: Lanes, high: Lanes) -> Box:
    """Return a box that holds the next state, from any in `box` and any dose in the range."""
    p0, p1 = _next_interval(box[0], box[1], driver.base_p, driver.beta_p, driver.theta_p, low, high)
    y0, y1 = _next_interval(box[2], box[3], driver.base_y, driver.beta_y, driver.theta_y, low, high)
    return p0, p1, y0, y1


@inlined
def find_boxes(driver: DriverLanes, stages: Buffer, boxes: Buffer) -> None:
    """Fill `boxes[t, 0]` with the box of states reachable at the start of each period t.

    A box is (lowest p, highest p, lowest y, highest y).
    """
    box = driver.p, driver.p, driver.y, driver.y
    for t in range(len(stages)):
        store_four(boxes, t, 0, box)
        box = next_box(driver, box, load(stages, (t, LOW, 0)), load(stages, (t, HIGH, 0)))


@inlined
def quadratic(
    driver: DriverLanes, p: Lanes, y: Lanes, to_go: CostToGo
) -> tuple[Lanes, Lanes, Lanes]:
    """Return (level, gain, curvature): the next state's cost to go as a quadratic in the dose.

    From (p, y), a dose c leads to a state where `to_go` is `level - gain*c + curvature*c*c`. The
    cost of the discount itself is not included.
    """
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
    """Return the cost to go one period earlier, if that period gives a dose c before `to_go`.

    `charge` is the whole cost of that discount, and `weight` multiplies the claims at the earlier
    state.
    """
    a, b, d, e = to_go
    # In each channel, next state = pull + keep * state.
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
    """Return the cost to go after the last discount, which is one period's weighted claims."""
    return load(stages, (len(stages) - 1, WEIGHT, 0)), splat(0.0), splat(0.0), splat(0.0)


@inlined
def nearest_allowed(c: Lanes, floor: Lanes, cap: Lanes, tiers: Buffer) -> Lanes:
    """Return the allowed discount nearest to c. The floor and cap must be on tiers, if any."""
    if len(tiers):
        nearest = splat(tiers[0])
        for k in range(1, len(tiers)):
            nearest = if_less(0.5 * (tiers[k - 1] + tiers[k]), c, tiers[k], nearest)
        c = nearest
    return lesser(greater(c, floor), cap)


@inlined
def rollout_cost(driver: DriverLanes, renewal: Lanes, plan: Buffer, weights: Buffer) -> Lanes:
    """Return the present value of rewards plus claims under `plan`, of shape (periods, WIDTH).

    Shadow prices are not included. `renewal` is the probability of renewing in each period.
    """
    p, y, present, cost = driver.p, driver.y, splat(1.0), splat(0.0)
    for t in range(len(weights)):
        c = load(plan, (t, 0))
        p, y = advance(driver, p, y, c)
        cost += weights[t] * period_cost(c, driver.premium, p, y, present, present * renewal)
        present *= renewal
    return cost
