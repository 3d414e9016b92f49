"""Each driver's plan on a menu at given shadow prices, by point-based dynamic programming.

The method is that of `planner`, except that each discount is found by enumerating the menu.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Buffer, Floats
from ubi_ray.compute.compiled import inlined, kernel
from ubi_ray.compute.lanes import WIDTH, Lanes, any_less, if_less, lesser, load, splat, store
from ubi_ray.pricing.driver.cost_to_go import (
    CHARGE,
    Box,
    CostToGo,
    DriverLanes,
    advance,
    find_boxes,
    load_drivers,
    load_four,
    period_cost,
    quadratic,
    store_four,
)
from ubi_ray.pricing.driver.menu import (
    LEAST,
    MENU_STAGE_ROWS,
    Curves,
    Offer,
    as_earned,
    earned_share,
    load_curves,
    load_menu,
    load_offer,
    menu_backup,
    menu_terminal_cost,
    offer_cost,
    premium_kept,
    renewal_of,
    store_offer,
)
from ubi_ray.pricing.problem import TOLERANCE


class Block(NamedTuple):
    """The inputs that stay fixed while one block of drivers is planned."""

    driver: DriverLanes
    curves: Curves
    stages: Buffer
    menu: Buffer
    offers: Buffer
    earned: Buffer  # each offer's earned discount, from `price_offers`
    choices: int  # how many of the offers are in use
    convex: bool  # whether all but the reward is convex in each dose, as with no lapse response


@inlined
def is_convex(curves: Curves) -> bool:
    """Return whether no lane has a lapse response, which is when `Block.convex` holds."""
    return not any_less(0.0, curves.lapse * curves.lapse_response * curves.lapse_response)


@inlined
def anchor(box: Box, k: int, anchors: int) -> tuple[Lanes, Lanes]:
    """Return state k of so many `anchors`, which are spread evenly along a box's diagonal."""
    (p0, p1, y0, y1), share = box, k / (anchors - 1) if anchors > 1 else 0.5
    return p0 + share * (p1 - p0), y0 + share * (y1 - y0)


@inlined
def price_offers(block: Block, t: int, nothing: Lanes) -> None:
    """Fill `block.earned` with the earned discount of each of period t's offers.

    An offer of 0 is entered as `nothing`, so infinity bars it.
    """
    for k in range(block.choices):
        offer = load_offer(block.offers, min(t, 1), k)
        earned = if_less(0.0, offer.discount, as_earned(block.curves, offer).discount, nothing)
        store(block.earned, (min(t, 1), k, 0), earned)


@inlined
def _newly_earned(block: Block, t: int, k: int) -> Lanes:
    """Return how much more of offer k - 1 would be earned, at the share that offer k earns.

    An earned discount is not convex. But larger offers earn at least offer k's share, and with the
    share held there the cost is convex. So if that cost has stopped falling, no larger offer pays.
    """
    smaller, larger = (
        load_offer(block.offers, min(t, 1), k - 1),
        load_offer(block.offers, min(t, 1), k),
    )
    more = earned_share(block.curves, larger.dose) - earned_share(block.curves, smaller.dose)
    return smaller.discount * more


@inlined
def choose(
    block: Block, p: Lanes, y: Lanes, costs_to_go: Buffer, count: int, t: int
) -> tuple[Offer, Lanes, CostToGo]:
    """Return the best offer, cost and cost to go over the first `count` of `costs_to_go[t]`."""
    charge, floor = load(block.stages, (t, CHARGE, 0)), load(block.stages, (t, LEAST, 0))
    c = dose = a = b = d = e = splat(0.0)
    best = splat(np.inf)
    for j in range(count):
        to_go, before, previous = load_four(costs_to_go, t, j), best, splat(np.inf)
        after = quadratic(block.driver, p, y, to_go)
        for k in range(block.choices):
            offer = load_offer(block.offers, min(t, 1), k)
            earned = load(block.earned, (min(t, 1), k, 0))
            cost = offer_cost(Offer(earned, offer.dose, offer.renewal), charge, after)
            c, dose = if_less(cost, best, offer.discount, c), if_less(cost, best, offer.dose, dose)
            best = lesser(cost, best)
            # A convex cost that has stopped falling will not fall again. Entries below the floor
            # are clipped to the same offer, so their equal costs do not count.
            rising = block.convex and not any_less(cost, previous)
            if rising and not any_less(block.menu[k] - TOLERANCE, floor):
                if not (block.curves.earns and k):
                    break
                if not any_less(cost, previous + charge * _newly_earned(block, t, k)):
                    break
            previous = cost
        a, b = if_less(best, before, to_go[0], a), if_less(best, before, to_go[1], b)
        d, e = if_less(best, before, to_go[2], d), if_less(best, before, to_go[3], e)
    return Offer(c, dose, renewal_of(block.curves, c)), best, (a, b, d, e)


@inlined
def _backup_at_anchors(block: Block, boxes: Buffer, costs_to_go: Buffer) -> None:
    """Fill `costs_to_go[t, k]` with the best cost to go found after period t, at each anchor k."""
    driver, curves, stages = block.driver, block.curves, block.stages
    last, anchors = len(stages) - 1, costs_to_go.shape[1]
    find_boxes(driver, stages, boxes)
    store_four(costs_to_go, last, 0, menu_terminal_cost(curves, stages))
    for t in range(last, 0, -1):
        box = load_four(boxes, t, 0)
        for k in range(anchors):
            p, y = anchor(box, k, anchors)
            offer, _, to_go = choose(block, p, y, costs_to_go, 1 if t == last else anchors, t)
            store_four(costs_to_go, t - 1, k, menu_backup(driver, curves, to_go, offer, t, stages))


@inlined
def _plan(block: Block, sweeps: int, boxes: Buffer, costs_to_go: Buffer, plan: Buffer) -> None:
    """Fill `plan[t, 0]` with each period's offer, by dynamic programming and coordinate descent.

    The descent stops after `sweeps` sweeps, or as soon as one changes nothing.
    """
    driver, curves, stages = block.driver, block.curves, block.stages
    last = len(stages) - 1
    _backup_at_anchors(block, boxes, costs_to_go)
    for sweep in range(sweeps + 1):
        p, y, moved = driver.p, driver.y, splat(0.0)
        for t in range(last + 1):
            count = costs_to_go.shape[1] if sweep == 0 and t < last else 1
            offer, _, _ = choose(block, p, y, costs_to_go, count, t)
            change = offer.discount - load(plan, (t, 0, 0, 0))
            moved += change * change
            store_offer(plan, t, 0, offer)
            p, y = advance(driver, p, y, offer.dose)
        if sweep and not any_less(0.0, moved):
            return
        to_go = menu_terminal_cost(curves, stages)
        for t in range(last, 0, -1):
            to_go = menu_backup(driver, curves, to_go, load_offer(plan, t, 0), t, stages)
            store_four(costs_to_go, t - 1, 0, to_go)


@inlined
def _rollout_cost(block: Block, plan: Buffer, weights: Buffer, expense_ratio: float) -> Lanes:
    """Return the plan's cost at present value, as in `objective`, without shadow prices."""
    driver, present, anyway, cost = block.driver, splat(1.0), splat(1.0), splat(0.0)
    p, y, renewal = driver.p, driver.y, renewal_of(block.curves, splat(0.0))
    for t in range(len(weights)):
        offer = load_offer(plan, t, 0)
        p, y = advance(driver, p, y, offer.dose)
        renewed, anyway = present * offer.renewal, anyway * renewal
        earned = as_earned(block.curves, offer).discount
        paid = period_cost(earned, driver.premium, p, y, present, renewed)
        cost += weights[t] * (paid - premium_kept(driver.premium, expense_ratio, renewed, anyway))
        present = renewed
    return cost


@inlined
def write_plan(
    block: Block,
    plan: Buffer,
    weights: Buffer,
    expense_ratio: float,
    i: int,
    plans: Buffer,
    costs: Buffer,
) -> None:
    """Write the discounts of the offers in `plan[:, 0]`, and their cost, from column i on."""
    store(costs, (i,), _rollout_cost(block, plan, weights, expense_ratio))
    for t in range(len(weights)):
        store(plans, (t, i), load(plan, (t, 0, 0, 0)))


@kernel
def best_on_menu(
    drivers: Buffer,
    blocks: Buffer,
    weights: Buffer,
    menu: Buffer,
    expense_ratio: float,
    prices: Buffer,
    anchors: int,
) -> tuple[Floats, Floats]:
    """Return the best plans found for the drivers in `blocks`, and their costs.

    This is `planner.best_plans` for a menu, except that `anchors` may be 1.
    """
    horizon = len(weights)
    plans, costs = np.empty((horizon, len(blocks) * WIDTH)), np.empty(len(blocks) * WIDTH)
    stages, plan = np.empty((horizon, MENU_STAGE_ROWS, WIDTH)), np.empty((horizon, 1, 3, WIDTH))
    costs_to_go, boxes = np.empty((horizon, anchors, 4, WIDTH)), np.empty((horizon, 1, 4, WIDTH))
    offers, earned = np.empty((2, len(menu), 3, WIDTH)), np.empty((2, len(menu), WIDTH))
    for place in range(len(blocks)):
        i = blocks[place] * WIDTH
        driver, curves = load_drivers(drivers, i), load_curves(drivers, i, expense_ratio)
        choices = load_menu(drivers, i, curves, weights, prices, menu, stages, offers)
        block = Block(driver, curves, stages, menu, offers, earned, choices, is_convex(curves))
        for t in range(min(horizon, 2)):
            price_offers(block, t, splat(0.0))
        _plan(block, 2 + anchors, boxes, costs_to_go, plan)
        write_plan(block, plan, weights, expense_ratio, place * WIDTH, plans, costs)
    return plans, costs
