"""Each habituating driver's plan at given shadow prices, by point-based dynamic programming.

As in `menu_planner`, a backward pass keeps the cost to go of the best plan from each of a few
anchor states, here at every node of the `trellis`. Coordinate descent cannot polish the result,
because it cannot move a discount to another period. So a forward pass finds the best *arrival* at
each node, as Viterbi's algorithm does, and a second backward pass takes those states as anchors.

Throughout, `costs_to_go[k, t]` holds those that follow period t, if k periods are paid by its end.
"""

import numpy as np

from ubi_ray.compute.arrays import Buffer, Floats
from ubi_ray.compute.compiled import inlined, kernel
from ubi_ray.compute.lanes import WIDTH, Lanes, any_less, if_less, load, splat
from ubi_ray.pricing.driver.cost_to_go import (
    CHARGE,
    WEIGHT,
    CostToGo,
    advance,
    load_drivers,
    load_four,
    select_four,
    store_four,
)
from ubi_ray.pricing.driver.menu import (
    LEAST,
    MENU_STAGE_ROWS,
    MOST,
    Offer,
    as_earned,
    load_curves,
    load_menu,
    menu_backup,
    menu_terminal_cost,
    store_offer,
)
from ubi_ray.pricing.driver.menu_planner import (
    Block,
    anchor,
    choose,
    is_convex,
    price_offers,
    write_plan,
)
from ubi_ray.pricing.driver.trellis import (
    find_node_boxes,
    is_reached,
    load_lefts,
    start_boxes,
    worn,
    worn_curves,
)


@inlined
def _best_arc(
    block: Block, left: Lanes, p: Lanes, y: Lanes, later: Buffer, paid: int, t: int
) -> tuple[Offer, Lanes, CostToGo]:
    """Return the offer, cost and cost to go of the best `paid` (1) or unpaid (0) arc from (p, y).

    `left` is the share of the response that remains, and `later[paid]` has the costs to go.
    """
    driver, curves, stages, menu, offers, earned, choices, convex = block
    driver, curves = worn(driver, left), worn_curves(curves, left)
    arcs = Block(driver, curves, stages, menu, offers, earned, choices if paid else 1, convex)
    if curves.earns:
        # Wear makes later stakes cheaper, so a driver who must earn could gain by it. An offer of 0
        # does not bring it about, and must not pass for a paid arc.
        price_offers(arcs, t, if_less(curves.earned_base, 1.0, np.inf if paid else 0.0, 0.0))
    count = later.shape[2] if t < len(stages) - 1 else 1
    offer, cost, to_go = choose(arcs, p, y, later[paid], count, t)
    if paid:
        return offer, if_less(0.0, load(stages, (t, MOST, 0)), cost, np.inf), to_go
    return offer, if_less(0.0, load(stages, (t, LEAST, 0)), np.inf, cost), to_go


@inlined
def _best_offer(
    block: Block, left: Lanes, p: Lanes, y: Lanes, later: Buffer, t: int
) -> tuple[Offer, CostToGo]:
    """Return the offer and the cost to go of the cheaper of the two `_best_arc`s."""
    none, unpaid_cost, unpaid_to_go = _best_arc(block, left, p, y, later, 0, t)
    offer, cost, to_go = _best_arc(block, left, p, y, later, 1, t)
    best = Offer(
        if_less(cost, unpaid_cost, offer.discount, none.discount),
        if_less(cost, unpaid_cost, offer.dose, none.dose),
        if_less(cost, unpaid_cost, offer.renewal, none.renewal),
    )
    return best, select_four(cost, unpaid_cost, to_go, unpaid_to_go)


@inlined
def _backup(block: Block, lefts: Buffer, boxes: Buffer, anchors: int, costs_to_go: Buffer) -> None:
    """Replace the middle costs to go at each node with the best from its box's `anchors`.

    A lane whose box is empty keeps what it had.
    """
    stages, slots = block.stages, costs_to_go.shape[2]
    for t in range(len(stages) - 1, 0, -1):
        for k in range(t + 1):
            if not is_reached(boxes, t, k):
                continue
            left, box = load(lefts, (k, 0)), load_four(boxes, t, k)
            driver, curves = worn(block.driver, left), worn_curves(block.curves, left)
            for j in range(anchors):
                (p, y), slot = anchor(box, j, anchors), (slots - anchors + 1) // 2 + j
                offer, to_go = _best_offer(block, left, p, y, costs_to_go[k:], t)
                to_go = menu_backup(driver, curves, to_go, offer, t, stages)
                held = load_four(costs_to_go[k], t - 1, slot)
                store_four(costs_to_go[k], t - 1, slot, select_four(box[0], np.inf, to_go, held))


@inlined
def _find_arrivals(
    block: Block, lefts: Buffer, costs_to_go: Buffer, boxes: Buffer, paths: Buffer
) -> None:
    """Shrink each node's box to the state in which the cheapest plan found through it arrives.

    `paths[t, k]` is filled with that plan's cost so far, its chance of being in force, and its
    whole cost.
    """
    driver, stages, far = block.driver, block.stages, splat(np.inf)
    start_boxes(driver, boxes)
    store_four(paths, 0, 0, (splat(0.0), splat(1.0), far, far))
    for t in range(len(stages) - 1):
        charge, weight = load(stages, (t, CHARGE, 0)), load(stages, (t, WEIGHT, 0))
        for k in range(t + 2):
            store_four(paths, t + 1, k, (far, far, far, far))
        for k in range(t + 1):
            if not is_reached(boxes, t, k):
                continue
            (p, _, y, _), (spent, present, _, _) = load_four(boxes, t, k), load_four(paths, t, k)
            left = load(lefts, (k, 0))
            for paid in range(2):
                offer, cost, _ = _best_arc(block, left, p, y, costs_to_go[k:], paid, t)
                next_p, next_y = advance(driver, p, y, left * offer.dose)
                claims = weight * (next_p * next_y - block.curves.net_premium)
                earned = as_earned(worn_curves(block.curves, left), offer).discount
                so_far = spent + present * (charge * earned + offer.renewal * claims)
                whole, rival = spent + present * cost, load_four(paths, t + 1, k + paid)
                path = so_far, present * offer.renewal, whole, far
                box, held = (next_p, next_p, next_y, next_y), load_four(boxes, t + 1, k + paid)
                store_four(boxes, t + 1, k + paid, select_four(whole, rival[2], box, held))
                store_four(paths, t + 1, k + paid, select_four(whole, rival[2], path, rival))


@inlined
def _gather(costs_to_go: Buffer, paid: Lanes, t: int, later: Buffer) -> None:
    """Fill `later`, as `_best_arc` needs it, for lanes each `paid` in so many periods before t."""
    for step in range(2):
        for j in range(costs_to_go.shape[2]):
            own, k = load_four(costs_to_go[step], t, j), 0
            while any_less(k, paid):
                own = select_four(k, paid, load_four(costs_to_go[k + 1 + step], t, j), own)
                k += 1
            store_four(later[step], t, j, own)


@inlined
def _follow(block: Block, kept: Lanes, costs_to_go: Buffer, later: Buffer, plan: Buffer) -> None:
    """Fill `plan[t, 0]` with each period's best offer, whose dose is as worn by then.

    `kept` is the share of the response that outlasts a paid period.
    """
    p, y, paid, left = block.driver.p, block.driver.y, splat(0.0), splat(1.0)
    for t in range(len(plan)):
        _gather(costs_to_go, paid, t, later)
        (c, dose, renewal), _ = _best_offer(block, left, p, y, later, t)
        store_offer(plan, t, 0, Offer(c, left * dose, renewal))
        p, y = advance(block.driver, p, y, left * dose)
        paid, left = if_less(0.0, c, paid + 1.0, paid), if_less(0.0, c, left * kept, left)


@kernel
def best_on_trellis(
    drivers: Buffer,
    blocks: Buffer,
    weights: Buffer,
    menu: Buffer,
    expense_ratio: float,
    prices: Buffer,
    anchors: int,
) -> tuple[Floats, Floats]:
    """Return the plans and costs of `menu_planner.best_on_menu`, for drivers who may habituate."""
    horizon = len(weights)
    plans, costs = np.empty((horizon, len(blocks) * WIDTH)), np.empty(len(blocks) * WIDTH)
    stages, plan = np.empty((horizon, MENU_STAGE_ROWS, WIDTH)), np.empty((horizon, 1, 3, WIDTH))
    costs_to_go = np.zeros((horizon + 1, horizon, anchors, 4, WIDTH))
    later = np.empty((2, horizon, anchors, 4, WIDTH))
    boxes, paths = np.empty((horizon, horizon, 4, WIDTH)), np.empty((horizon, horizon, 4, WIDTH))
    offers, lefts = np.empty((2, len(menu), 3, WIDTH)), np.empty((horizon + 1, WIDTH))
    earned = np.empty((2, len(menu), WIDTH))
    for place in range(len(blocks)):
        i = blocks[place] * WIDTH
        driver, curves = load_drivers(drivers, i), load_curves(drivers, i, expense_ratio)
        choices = load_menu(drivers, i, curves, weights, prices, menu, stages, offers)
        block = Block(driver, curves, stages, menu, offers, earned, choices, is_convex(curves))
        for t in range(min(horizon, 2)):
            price_offers(block, t, splat(0.0))
        load_lefts(drivers, i, lefts)
        find_node_boxes(driver, lefts, stages, boxes)
        for k in range(horizon + 1):
            store_four(costs_to_go[k], horizon - 1, 0, menu_terminal_cost(curves, stages))
        _backup(block, lefts, boxes, anchors, costs_to_go)
        _find_arrivals(block, lefts, costs_to_go, boxes, paths)
        _backup(block, lefts, boxes, 1, costs_to_go)
        _follow(block, load(lefts, (1, 0)), costs_to_go, later, plan)
        write_plan(block, plan, weights, expense_ratio, place * WIDTH, plans, costs)
    return plans, costs
