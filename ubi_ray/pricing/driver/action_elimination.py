"""Action elimination by interval arithmetic, which shortens a menu before its bound is computed.

Take one step up the menu in one period, and keep the rest of the plan. Interval arithmetic bounds
the change in cost, over every state and every cost to go that the limits still allow. If each step
above some offer is sure to cost more, that offer becomes the period's cap, and floors rise
likewise. Some optimal plan stays within the new limits, so the least cost is unchanged. Tighter
limits give tighter intervals, and a few passes often leave one offer in each period.
"""

from ubi_ray.compute.arrays import Buffer
from ubi_ray.compute.compiled import inlined
from ubi_ray.compute.lanes import Lanes, any_less, greater, if_less, lesser, load, splat, store
from ubi_ray.pricing.driver.cost_to_go import (
    CHARGE,
    HIGH,
    LOW,
    WEIGHT,
    DriverLanes,
    advance,
    find_boxes,
    load_four,
)
from ubi_ray.pricing.driver.menu import (
    LEAST,
    MOST,
    Curves,
    Offer,
    clipped_offer,
    earned_share,
    load_offer,
    renewal_of,
)

Interval = tuple[Lanes, Lanes]  # (lower, upper)
CostToGoIntervals = tuple[Interval, Interval, Interval, Interval]  # one for each coefficient


@inlined
def _between(x: Lanes, y: Lanes) -> Interval:
    """Return the interval whose ends are x and y, in either order."""
    return lesser(x, y), greater(x, y)


@inlined
def _plus(x: Interval, y: Interval) -> Interval:
    """Return the sum of two intervals."""
    return x[0] + y[0], x[1] + y[1]


@inlined
def _scaled(x: Interval, factor: Lanes) -> Interval:
    """Return an interval times a factor, which must not be negative."""
    return x[0] * factor, x[1] * factor


@inlined
def _times(x: Interval, y: Interval) -> Interval:
    """Return the product of two intervals."""
    first, second = _between(x[0] * y[0], x[0] * y[1]), _between(x[1] * y[0], x[1] * y[1])
    return lesser(first[0], second[0]), greater(first[1], second[1])


@inlined
def _cost_and_gain(
    driver: DriverLanes, p: Interval, y: Interval, costs_to_go: CostToGoIntervals, dose: Lanes
) -> tuple[Interval, Interval]:
    """Return intervals for the cost to go after `dose`, and for its fall per unit of dose."""
    a, b, d, e = costs_to_go
    lows, highs = advance(driver, p[0], y[0], dose), advance(driver, p[1], y[1], dose)
    next_p, next_y = _between(lows[0], highs[0]), _between(lows[1], highs[1])
    per_p, per_y = _plus(_times(a, next_y), b), _plus(_times(a, next_p), d)
    cost = _plus(_plus(_times(per_p, next_p), _times(d, next_y)), e)
    by_p, by_y = _times(per_p, _scaled(p, driver.beta_p)), _times(per_y, _scaled(y, driver.beta_y))
    return cost, _plus(by_p, by_y)


@inlined
def _interval_backup(
    driver: DriverLanes, curves: Curves, costs_to_go: CostToGoIntervals, t: int, stages: Buffer
) -> CostToGoIntervals:
    """Return intervals that hold `menu.menu_backup` for every offer within period t's limits."""
    a, b, d, e = costs_to_go
    least, most = load(stages, (t, LEAST, 0)), load(stages, (t, MOST, 0))
    low, high = load(stages, (t, LOW, 0)), load(stages, (t, HIGH, 0))
    renewal = _between(renewal_of(curves, least), renewal_of(curves, most))
    keep_p = driver.theta_p - driver.beta_p * high, driver.theta_p - driver.beta_p * low
    keep_y = driver.theta_y - driver.beta_y * high, driver.theta_y - driver.beta_y * low
    pull_p, pull_y = (1.0 - driver.theta_p) * driver.base_p, (1.0 - driver.theta_y) * driver.base_y
    per_p, per_y = _plus(_scaled(a, pull_y), b), _plus(_scaled(a, pull_p), d)
    rest = _plus(_plus(_scaled(per_p, pull_p), _scaled(d, pull_y)), e)
    charge, weight = load(stages, (t, CHARGE, 0)), load(stages, (t - 1, WEIGHT, 0))
    income = weight * curves.net_premium
    # The earned discount rises with the discount, so the limits give its least and its most.
    least, most = least * earned_share(curves, low), most * earned_share(curves, high)
    kept_p, kept_y = _times(renewal, keep_p), _times(renewal, keep_y)
    return (
        _plus(_times(a, _times(kept_p, keep_y)), (weight, weight)),
        _times(per_p, kept_p),
        _times(per_y, kept_y),
        _plus(_times(renewal, rest), (charge * least - income, charge * most - income)),
    )


@inlined
def _more_earned(curves: Curves, below: Offer, above: Offer) -> Lanes:
    """Return the earned discount of `above` less that of `below`, exactly 0 if they are the same.

    A fused multiply-add would leave a rounding error in the plain difference of the two products,
    and a step of no size would then seem to pay.
    """
    if not curves.earns:
        return above.discount - below.discount
    lower, upper = earned_share(curves, below.dose), earned_share(curves, above.dose)
    return (above.discount - below.discount) * upper + below.discount * (upper - lower)


@inlined
def _tighten_limits(
    driver: DriverLanes,
    curves: Curves,
    costs_to_go: CostToGoIntervals,
    t: int,
    boxes: Buffer,
    offers: Buffer,
    stages: Buffer,
    spans: Buffer,
) -> bool:
    """Tighten period t's limits in `stages` and `spans`, and return whether they moved."""
    p0, p1, y0, y1 = load_four(boxes, t, 0)
    low, high = load(stages, (t, LOW, 0)), load(stages, (t, HIGH, 0))
    least, most = load(stages, (t, LEAST, 0)), load(stages, (t, MOST, 0))
    cost, gain = _cost_and_gain(driver, (p0, p1), (y0, y1), costs_to_go, low)
    _, last_gain = _cost_and_gain(driver, (p0, p1), (y0, y1), costs_to_go, high)
    # For one state and cost to go, the gain is linear in the dose. It therefore lies between the
    # line through the intervals' lower ends and the line through their upper ends.
    per_dose = 0.5 / greater(high - low, 1e-100)
    tilt = (last_gain[0] - gain[0]) * per_dose, (last_gain[1] - gain[1]) * per_dose

    charge, below = load(stages, (t, CHARGE, 0)), Offer(least, low, renewal_of(curves, least))
    floor, floor_dose, cap, cap_dose = most, high, least, low
    for k in range(spans[t, 0] + 1, spans[t, 1]):
        listed = load_offer(offers, min(t, 1), k)
        above = clipped_offer(curves, listed.discount, listed.dose, stages, t)
        midway = _plus(gain, _scaled(tilt, above.dose + below.dose - 2.0 * low))
        saved = _scaled(midway, above.dose - below.dose)
        cost = cost[0] - saved[1], cost[1] - saved[0]
        more, paid = above.renewal - below.renewal, charge * _more_earned(curves, below, above)
        kept = _between(more * cost[0], more * cost[1])
        # These bound the change in cost from `below` to `above`. The cap ends at the top of the
        # last step that may pay, and the floor at the foot of the first that may not.
        at_best = paid + kept[0] - below.renewal * saved[1]
        at_worst = paid + kept[1] - below.renewal * saved[0]
        cap = if_less(at_best, 0.0, above.discount, cap)
        cap_dose = if_less(at_best, 0.0, above.dose, cap_dose)
        floor = if_less(0.0, at_worst, lesser(below.discount, floor), floor)
        floor_dose = if_less(0.0, at_worst, lesser(below.dose, floor_dose), floor_dose)
        below = above

    floor, floor_dose = lesser(floor, cap), lesser(floor_dose, cap_dose)
    for row, value in ((LEAST, floor), (MOST, cap), (LOW, floor_dose), (HIGH, cap_dose)):
        store(stages, (t, row, 0), value)
    row, first, last = min(t, 1), spans[t, 0], spans[t, 1] - 1
    while first < last and not any_less(floor, load(offers, (row, first + 1, 0, 0))):
        first += 1
    while first < last and not any_less(load(offers, (row, last - 1, 0, 0)), cap):
        last -= 1
    spans[t, 0], spans[t, 1] = first, last + 1
    return any_less(least, floor) or any_less(cap, most)


@inlined
def eliminate_actions(
    driver: DriverLanes,
    curves: Curves,
    offers: Buffer,
    passes: int,
    stages: Buffer,
    boxes: Buffer,
    spans: Buffer,
) -> None:
    """Tighten the floors and caps in `stages`, and fill `boxes` with the states still reachable.

    `spans[t]` is the half-open range of offers that any lane still needs in period t, and is
    narrowed in place. The search stops after `passes` passes, or when no limit moves.
    """
    find_boxes(driver, stages, boxes)
    for _ in range(passes):
        last, zero, moved = len(stages) - 1, splat(0.0), False
        weight = load(stages, (last, WEIGHT, 0))
        income = zero - weight * curves.net_premium
        costs_to_go = (weight, weight), (zero, zero), (zero, zero), (income, income)
        for t in range(last, -1, -1):
            if spans[t, 1] - spans[t, 0] > 1:
                moved |= _tighten_limits(
                    driver, curves, costs_to_go, t, boxes, offers, stages, spans
                )
            if t:
                costs_to_go = _interval_backup(driver, curves, costs_to_go, t, stages)
        if not moved:
            return
        find_boxes(driver, stages, boxes)
