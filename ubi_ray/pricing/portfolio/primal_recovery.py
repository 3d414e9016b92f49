"""Primal recovery: fit the plan to the budget by solving a small core problem again.

At the best shadow prices almost every driver's plan is settled (the Shapley-Folkman lemma), but
whole plans do not add up to the budget. So a *core* of drivers near the margin, whose size does not
grow with the portfolio, is gathered from the shards, and the coordinator solves it again for the
budget that the others leave. The method is block coordinate descent, one driver at a time: first on
an augmented Lagrangian with a growing penalty, then under the hard budget. Each SIMD lane runs its
own search from differently perturbed prices, and the cheapest wins.
"""

import numpy as np

from ubi_ray.compute.arrays import Buffer, Floats
from ubi_ray.compute.compiled import inlined, kernel
from ubi_ray.compute.lanes import WIDTH, Lanes, greater, if_less, lesser, load, splat, store
from ubi_ray.pricing import problem
from ubi_ray.pricing.driver.cost_to_go import (
    CHARGE,
    HIGH,
    LOW,
    STAGE_ROWS,
    WEIGHT,
    DriverLanes,
    load_drivers,
    load_renewal,
    rollout_cost,
)
from ubi_ray.pricing.driver.planner import improve
from ubi_ray.pricing.portfolio.core import Core
from ubi_ray.pricing.problem import (
    CAP,
    FIRST_CAP,
    FIRST_FLOOR,
    FLOOR,
    PREMIUM,
    SEGMENT,
    TOLERANCE,
    Terms,
)


def search(
    core: Core,
    terms: Terms,
    room: Floats,
    shadow_prices: Floats,
    passes: int,
    seed: tuple[int, ...],
) -> tuple[float, Floats]:
    """Return the cost of the cheapest plan found for the core, and that plan.

    `room` is the budget that the other drivers leave, with shape (limits, periods), and `passes` is
    the number of augmented Lagrangian sweeps.
    """
    weights, tiers, rng = terms.weights, terms.tiers, np.random.default_rng(seed)
    drivers = core.drivers
    worth = weights + shadow_prices[0]
    # A driver who is sure to have left would have no premium to divide by.
    present = np.maximum(problem.retention(drivers).presence(core.plan[:-1]), 1e-30)
    premiums = present * drivers[PREMIUM]
    unit = worth / np.mean(premiums * np.maximum(drivers[CAP], drivers[FIRST_CAP]), axis=1)
    # At a strength of 1, overspending by one full discount doubles the effective price.
    penalty_schedule = np.geomspace(np.geomspace(0.02, 0.3, WIDTH), 1.0, passes)
    perturbation = (
        0.05 * rng.standard_normal((*room.shape, WIDTH)) * rng.random(WIDTH) * worth[:, None]
    )
    prices = np.maximum(shadow_prices[:, :, None] + perturbation, 0.0)
    orders = np.array([rng.permutation(drivers.shape[1]) for _ in range(passes)])
    plans = np.repeat(core.plan.T[:, :, None], WIDTH, axis=2)
    copies = np.repeat(drivers, WIDTH, axis=1)
    costs = _search(
        copies, premiums, plans, room, prices, weights, tiers, unit, penalty_schedule, orders
    )
    best = int(np.argmin(costs))
    plan, floors = plans[:, :, best].T, problem.floors(drivers, len(weights))
    return float(costs[best]), np.where(plan < floors + TOLERANCE, floors, plan)


@inlined
def _pay(
    copies: Buffer, premiums: Buffer, i: int, plans: Buffer, sign: float, over: Buffer
) -> None:
    """Add `sign` times driver i's spend to `over`, which is the spend less the budgets."""
    segment = int(copies[SEGMENT, i * WIDTH])
    for limit in range(0, segment + 1, max(segment, 1)):  # the total, then any segment's own
        for t in range(over.shape[1]):
            paid = sign * premiums[t, i] * load(plans, (i, t, 0))
            store(over, (limit, t, 0), load(over, (limit, t, 0)) + paid)


@inlined
def _replan(
    driver: DriverLanes,
    stages: Buffer,
    hinges: Buffer,
    tiers: Buffer,
    afresh: bool,
    scratch: tuple[Buffer, Buffer],
    plan: Buffer,
    trial: Buffer,
) -> None:
    """Improve `plan` in place by one sweep of coordinate descent.

    If `afresh`, also plan from scratch in `trial`, and take that in the lanes where it is cheaper.
    """
    best = splat(np.inf)
    for attempt in range(2 if afresh else 1):
        found = trial if attempt else plan
        value = improve(driver, stages, hinges, tiers, attempt == 1, 1, scratch, found)
        for t in range(len(stages)):
            store(plan, (t, 0), if_less(value, best, load(found, (t, 0)), load(plan, (t, 0))))
        best = value


@inlined
def _affordable(most: Lanes, floor: float, cap: float, tiers: Buffer) -> Lanes:
    """Return the largest allowed discount up to `most`, or the floor if there is none."""
    if len(tiers):
        below = splat(floor)
        for tier in tiers:
            below = if_less(most + TOLERANCE, tier, below, tier)
        most = below
    return lesser(greater(most, floor), cap)


@kernel
def _search(
    copies: Buffer,
    premiums: Buffer,
    plans: Buffer,
    room: Buffer,
    prices: Buffer,
    weights: Buffer,
    tiers: Buffer,
    unit: Buffer,
    penalty_schedule: Buffer,
    orders: Buffer,
) -> Floats:
    """Improve `plans` in place, with one search in each lane, and return each lane's total cost.

    The arguments that differ from those of `search` are:

        copies              the drivers matrix, with each column repeated WIDTH times
        premiums            (periods, drivers), times the probability of being in force
        plans               (drivers, periods, WIDTH)
        prices              (limits, periods, WIDTH), the multipliers, which are updated in place
        unit                (periods,), the penalty parameter at a strength of 1
        penalty_schedule    (passes, WIDTH), the penalty's strength in each pass
        orders              (passes, drivers), the order in which each pass takes the drivers
    """
    count, horizon, _ = plans.shape
    stages, hinges = np.empty((horizon, STAGE_ROWS, WIDTH)), np.empty((horizon, 1, 4, WIDTH))
    scratch = np.empty((horizon, 4, 4, WIDTH)), np.empty((horizon, 1, 4, WIDTH))
    trial, over = np.empty((horizon, WIDTH)), np.empty_like(prices)
    for limit in range(len(room)):
        for t in range(horizon):
            store(over, (limit, t, 0), splat(-room[limit, t]))
    for i in range(count):
        _pay(copies, premiums, i, plans, 1.0, over)

    # The last three sweeps drop the penalty, and cap each discount at the budget that is left.
    for sweep in range(len(orders) + 3):
        hard = sweep >= len(orders)
        strength = splat(1.0) if hard else load(penalty_schedule, (sweep, 0))
        for place in range(count):
            i = place if hard else orders[sweep, place]
            segment, renewal = int(copies[SEGMENT, i * WIDTH]), load_renewal(copies, i * WIDTH)
            present = splat(1.0)
            _pay(copies, premiums, i, plans, -1.0, over)
            for t in range(horizon):
                floor = copies[FLOOR if t else FIRST_FLOOR, i * WIDTH]
                cap = copies[CAP if t else FIRST_CAP, i * WIDTH]
                premium, penalty, most = premiums[t, i], strength * unit[t], splat(np.inf)
                for k, limit in enumerate((0, segment)):
                    left = load(over, (limit, t, 0)) * (-1.0 / premium)
                    most = lesser(left, most)
                    applies = not hard and (k == 0 or segment > 0)
                    store(hinges, (t, 0, 2 * k, 0), penalty * (0.5 * premium * premium * applies))
                    kink = left - load(prices, (limit, t, 0)) / (penalty * premium)
                    store(hinges, (t, 0, 2 * k + 1, 0), kink)
                high = _affordable(most, floor, cap, tiers) if hard else splat(cap)
                store(stages, (t, LOW, 0), splat(floor))
                store(stages, (t, HIGH, 0), high)
                store(stages, (t, CHARGE, 0), splat(weights[t] * premium))
                present *= renewal
                store(stages, (t, WEIGHT, 0), present * weights[t])
            driver, afresh = load_drivers(copies, i * WIDTH), sweep % 4 == 0 or sweep > len(orders)
            _replan(driver, stages, hinges, tiers, afresh, scratch, plans[i], trial)
            _pay(copies, premiums, i, plans, 1.0, over)
        for limit in range(len(room)):
            for t in range(horizon):
                rise = 0.5 * strength * unit[t] * load(over, (limit, t, 0))
                store(prices, (limit, t, 0), greater(load(prices, (limit, t, 0)) + rise, 0.0))

    costs, total = np.empty(WIDTH), splat(0.0)
    for i in range(count):
        driver, renewal = load_drivers(copies, i * WIDTH), load_renewal(copies, i * WIDTH)
        total += rollout_cost(driver, renewal, plans[i], weights)
    store(costs, (0,), total)
    return costs
