"""Each driver's plan at given shadow prices, by point-based dynamic programming.

This is the planner for a linear response. The value function is the minimum, over all plans, of
their bilinear costs to go (see `cost_to_go`). The backward pass keeps only those that are best at a
few *anchor* states along the diagonal of the reachable box: one discount moves both states, so real
paths stay near it. The forward pass takes the best discount and cost to go at the true state.
Sweeps of exact coordinate descent then polish the plan. It need not be optimal, so the proof rests
on `bound` instead.

Descent alone misses plans that switch on and off. The anchors find those, and need no earlier plan,
so the answer depends on the prices alone and any round can be repeated after a failure.
"""

import numpy as np

from ubi_ray.compute.arrays import Buffer, Floats
from ubi_ray.compute.compiled import inlined, kernel
from ubi_ray.compute.lanes import WIDTH, Lanes, greater, if_less, lesser, load, splat, store
from ubi_ray.pricing.driver.cost_to_go import (
    CHARGE,
    HIGH,
    LOW,
    STAGE_ROWS,
    WEIGHT,
    CostToGo,
    DriverLanes,
    advance,
    backup,
    find_boxes,
    load_drivers,
    load_four,
    load_renewal,
    load_stages,
    nearest_allowed,
    quadratic,
    rollout_cost,
    store_four,
    terminal_cost,
)

# Dividing by this in place of zero sends a linear cost's minimum to a limit, without a branch.
_MIN_CURVATURE = 1e-200


@inlined
def charge_for(c: Lanes, t: int, stages: Buffer, hinges: Buffer | None) -> Lanes:
    """Return the Lagrangian cost of a discount c in period t, without the claims that follow.

    `hinges[t, 0]` holds two pairs (rho, kink), for the total budget and the segment's. Each adds
    the penalty `rho * max(0, c - kink)^2`. Only `primal_recovery` passes hinges, which are the
    terms of its augmented Lagrangian.
    """
    charge = load(stages, (t, CHARGE, 0)) * c
    if hinges is not None:
        rho, kink, segment_rho, segment_kink = load_four(hinges, t, 0)
        over, segment_over = greater(c - kink, 0.0), greater(c - segment_kink, 0.0)
        charge += rho * over * over + segment_rho * segment_over * segment_over
    return charge


@inlined
def _choose(
    driver: DriverLanes,
    state: tuple[Lanes, Lanes],
    to_go: CostToGo,
    t: int,
    stages: Buffer,
    hinges: Buffer | None,
    tiers: Buffer,
) -> tuple[Lanes, Lanes]:
    """Return period t's best discount at `state` if `to_go` follows, and the cost from there on."""
    level, gain, curvature = quadratic(driver, state[0], state[1], to_go)
    pull, divisor = 0.5 * (gain - load(stages, (t, CHARGE, 0))), greater(curvature, _MIN_CURVATURE)
    c = pull / divisor
    if hinges is not None:
        # With two hinges the derivative is the largest of four rising lines, so its root is the
        # least of their roots.
        rho, kink, segment_rho, segment_kink = load_four(hinges, t, 0)
        push, segment_push = rho * kink, segment_rho * segment_kink
        c = lesser(c, (pull + push) / (divisor + rho))
        c = lesser(c, (pull + segment_push) / (divisor + segment_rho))
        c = lesser(c, (pull + push + segment_push) / (divisor + rho + segment_rho))
    c = nearest_allowed(c, load(stages, (t, LOW, 0)), load(stages, (t, HIGH, 0)), tiers)
    return c, level + (curvature * c - gain) * c + charge_for(c, t, stages, hinges)


@inlined
def _choose_among(
    driver: DriverLanes,
    state: tuple[Lanes, Lanes],
    costs_to_go: Buffer,
    count: int,
    t: int,
    stages: Buffer,
    hinges: Buffer | None,
    tiers: Buffer,
) -> tuple[Lanes, Lanes, CostToGo]:
    """Return the best discount, cost and cost to go over the first `count` of `costs_to_go[t]`."""
    c = a = b = d = e = splat(0.0)
    best = splat(np.inf)
    for k in range(count):
        to_go = load_four(costs_to_go, t, k)
        choice, cost = _choose(driver, state, to_go, t, stages, hinges, tiers)
        c = if_less(cost, best, choice, c)
        a, b = if_less(cost, best, to_go[0], a), if_less(cost, best, to_go[1], b)
        d, e = if_less(cost, best, to_go[2], d), if_less(cost, best, to_go[3], e)
        best = lesser(cost, best)
    return c, best, (a, b, d, e)


@inlined
def _backup_at_anchors(
    driver: DriverLanes,
    stages: Buffer,
    hinges: Buffer | None,
    tiers: Buffer,
    costs_to_go: Buffer,
    boxes: Buffer,
) -> None:
    """Fill `costs_to_go[t, k]` with the best cost to go found after period t, at each anchor k.

    This is the backward pass. The last period has only the terminal cost, at k = 0. `boxes` is
    overwritten with the reachable boxes.
    """
    last, anchors = len(stages) - 1, costs_to_go.shape[1]
    find_boxes(driver, stages, boxes)
    store_four(costs_to_go, last, 0, terminal_cost(stages))
    for t in range(last, 0, -1):
        p0, p1, y0, y1 = load_four(boxes, t, 0)
        count, weight = 1 if t == last else anchors, load(stages, (t - 1, WEIGHT, 0))
        for k in range(anchors):
            share = k / (anchors - 1)
            state = p0 + share * (p1 - p0), y0 + share * (y1 - y0)
            c, _, to_go = _choose_among(driver, state, costs_to_go, count, t, stages, hinges, tiers)
            charge = charge_for(c, t, stages, hinges)
            store_four(costs_to_go, t - 1, k, backup(driver, to_go, c, charge, weight))


@inlined
def evaluate_plan(
    driver: DriverLanes, plan: Buffer, stages: Buffer, hinges: Buffer | None, costs_to_go: Buffer
) -> None:
    """Fill `costs_to_go[t, 0]` with the cost to go of following `plan` after each period t."""
    to_go = terminal_cost(stages)
    for t in range(len(stages) - 1, -1, -1):
        store_four(costs_to_go, t, 0, to_go)
        c, weight = load(plan, (t, 0)), load(stages, (max(t - 1, 0), WEIGHT, 0))
        to_go = backup(driver, to_go, c, charge_for(c, t, stages, hinges), weight)


@inlined
def improve(
    driver: DriverLanes,
    stages: Buffer,
    hinges: Buffer | None,
    tiers: Buffer,
    afresh: bool,
    sweeps: int,
    scratch: tuple[Buffer, Buffer],
    plan: Buffer,
) -> Lanes:
    """Improve `plan` in place by coordinate descent, and return its Lagrangian cost.

    `plan` has shape (periods, WIDTH). If `afresh`, the dynamic program first replaces it. `scratch`
    is work space for the costs to go and the boxes, and the second axis of the first sets the
    number of anchors. The cost includes the penalties of any hinges.
    """
    costs_to_go, boxes = scratch
    last, value = len(stages) - 1, splat(0.0)
    # Sweep -1 is the dynamic program.
    for sweep in range(-1 if afresh else 0, sweeps):
        if sweep < 0:
            _backup_at_anchors(driver, stages, hinges, tiers, costs_to_go, boxes)
        else:
            evaluate_plan(driver, plan, stages, hinges, costs_to_go)
        state, value = (driver.p, driver.y), splat(0.0)
        for t in range(last + 1):
            count = costs_to_go.shape[1] if sweep < 0 and t < last else 1
            c, _, _ = _choose_among(driver, state, costs_to_go, count, t, stages, hinges, tiers)
            store(plan, (t, 0), c)
            state = advance(driver, state[0], state[1], c)
            weight = load(stages, (t, WEIGHT, 0))
            value += weight * state[0] * state[1] + charge_for(c, t, stages, hinges)
    return value


@kernel
def best_plans(
    drivers: Buffer, blocks: Buffer, weights: Buffer, tiers: Buffer, prices: Buffer, anchors: int
) -> tuple[Floats, Floats]:
    """Return the best plans found for the drivers in `blocks`, and their costs.

    Block b is the WIDTH columns from b * WIDTH. The plans have shape (periods, drivers), and the
    costs do not include shadow prices. More `anchors`, of which there must be at least two, make
    the search slower and more thorough.
    """
    horizon = len(weights)
    plans, costs = np.empty((horizon, len(blocks) * WIDTH)), np.empty(len(blocks) * WIDTH)
    stages, plan = np.empty((horizon, STAGE_ROWS, WIDTH)), np.empty((horizon, WIDTH))
    scratch = np.empty((horizon, anchors, 4, WIDTH)), np.empty((horizon, 1, 4, WIDTH))
    for place, block in enumerate(blocks):
        driver, renewal = load_drivers(drivers, block * WIDTH), load_renewal(drivers, block * WIDTH)
        load_stages(drivers, block * WIDTH, weights, prices, renewal, stages)
        improve(driver, stages, None, tiers, True, 2 + anchors // 8, scratch, plan)
        store(costs, (place * WIDTH,), rollout_cost(driver, renewal, plan, weights))
        for t in range(horizon):
            store(plans, (t, place * WIDTH), load(plan, (t, 0)))
    return plans, costs


@kernel
def break_even_prices(drivers: Buffer, plans: Buffer, weights: Buffer) -> tuple[Floats, Floats]:
    """Return the break-even shadow prices, with shape (periods, drivers), and the plans' costs.

    At the break-even price, the Lagrangian cost has zero derivative in that period's discount, with
    the rest of the plan fixed. Below it, a little more discount pays.
    """
    horizon = len(weights)
    prices, costs = np.empty_like(plans), np.empty(plans.shape[1])
    stages, plan = np.zeros((horizon, STAGE_ROWS, WIDTH)), np.empty((horizon, WIDTH))
    costs_to_go = np.empty((horizon, 1, 4, WIDTH))
    for i in range(0, plans.shape[1], WIDTH):
        driver, renewal, present = load_drivers(drivers, i), load_renewal(drivers, i), splat(1.0)
        for t in range(horizon):
            store(plan, (t, 0), load(plans, (t, i)))
            present *= renewal
            store(stages, (t, WEIGHT, 0), present * weights[t])
        evaluate_plan(driver, plan, stages, None, costs_to_go)
        store(costs, (i,), rollout_cost(driver, renewal, plan, weights))
        p, y, premium = driver.p, driver.y, driver.premium
        for t in range(horizon):
            c = load(plan, (t, 0))
            _, gain, curvature = quadratic(driver, p, y, load_four(costs_to_go, t, 0))
            store(prices, (t, i), (gain - 2.0 * curvature * c) / premium - weights[t])
            p, y = advance(driver, p, y, c)
            premium = greater(premium * renewal, 1e-200)
    return prices, costs


@kernel
def plan_savings(drivers: Buffer, plans: Buffer, weights: Buffer) -> Floats:
    """Return each driver's cost with no discounts, less their cost under their plan."""
    savings = np.empty(plans.shape[1])
    idle, plan = np.zeros((len(weights), WIDTH)), np.empty((len(weights), WIDTH))
    for i in range(0, plans.shape[1], WIDTH):
        driver, renewal = load_drivers(drivers, i), load_renewal(drivers, i)
        for t in range(len(weights)):
            store(plan, (t, 0), load(plans, (t, i)))
        without = rollout_cost(driver, renewal, idle, weights)
        store(savings, (i,), without - rollout_cost(driver, renewal, plan, weights))
    return savings
