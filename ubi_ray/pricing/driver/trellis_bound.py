"""A lower bound on each habituating driver's least Lagrangian cost, on the `trellis`.

The argument is that of `menu_bound`, with a grid over each node's box. Arcs are ruled out first, by
their reduced costs. An arc's *reduced cost* is the least, over its node's box, by which taking it
exceeds that node's lower bound. Both are bilinear, so the least is at a corner. A plan costs at
least the first node's bound plus its arcs' reduced costs, each times the chance of being in force.
An arc goes if that sum, along every path to it, is above a *ceiling*: the cost of some known plan.
Fewer arcs give smaller boxes, and so tighter bounds, which rule out more.

Every plan ruled out costs more than the ceiling. So the lesser of the ceiling and the bound over
the remaining plans is a valid bound, whatever number the ceiling is.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Buffer, Floats
from ubi_ray.compute.compiled import inlined, kernel
from ubi_ray.compute.lanes import (
    WIDTH,
    Lanes,
    any_less,
    greater,
    if_less,
    lesser,
    load,
    splat,
    store,
)
from ubi_ray.pricing.driver import grid, trellis
from ubi_ray.pricing.driver.cost_to_go import (
    CHARGE,
    WEIGHT,
    Box,
    CostToGo,
    DriverLanes,
    load_drivers,
    load_four,
    quadratic,
    store_four,
)
from ubi_ray.pricing.driver.menu import (
    MENU_STAGE_ROWS,
    Curves,
    Offer,
    after_renewal,
    as_earned,
    baseline_net_premium,
    load_curves,
    load_menu,
    load_offer,
    menu_terminal_cost,
    offer_cost,
    store_offer,
)
from ubi_ray.pricing.driver.menu_bound import minimise, minimise_on_grid
from ubi_ray.pricing.driver.trellis import Arcs, is_reached, worn, worn_curves

Corners = tuple[Lanes, Lanes, Lanes, Lanes]  # in the order of `grid.through_corners`
Quadratic = tuple[Lanes, Lanes, Lanes]  # as from `cost_to_go.quadratic`
Quadratics = tuple[Quadratic, Quadratic, Quadratic, Quadratic]  # one for each corner

_CLOSED = 1e-13  # a bound this near its ceiling, as a share of its size, is not refined


class _Trellis(NamedTuple):
    """One block's drivers, and what is known of each node (t, k), in arrays indexed by it."""

    driver: DriverLanes
    curves: Curves
    stages: Buffer
    offers: Buffer
    lefts: Buffer
    boxes: Buffer
    arcs: Buffer  # the fields of `Arcs`
    spans: Buffer  # the half-open range of offers above 0 that any lane still needs
    values: Buffer  # a bilinear lower bound on the cost from the node's own discount on


@inlined
def _load_arcs(nodes: _Trellis, t: int, k: int) -> Arcs:
    """Return the arcs that remain at a node."""
    arcs = nodes.arcs
    return Arcs(load(arcs, (t, k, 0, 0)), load(arcs, (t, k, 1, 0)), load(arcs, (t, k, 2, 0)))


@inlined
def _store_arcs(nodes: _Trellis, t: int, k: int, arcs: Arcs, first: int, stop: int) -> None:
    """Record a node's arcs, and the range of offers that holds those above 0."""
    for row, value in enumerate((arcs.unpaid, arcs.low, arcs.high)):
        store(nodes.arcs, (t, k, row, 0), value)
    nodes.spans[t, k, 0], nodes.spans[t, k, 1] = first, stop


@inlined
def _unpaid_arc(nodes: _Trellis, t: int, arcs: Arcs) -> Offer:
    """Return the offer of nothing, made infinitely dear in the lanes where it is not an arc."""
    floor = load_offer(nodes.offers, min(t, 1), 0)
    return Offer(if_less(0.0, arcs.unpaid, 0.0, np.inf), floor.dose, floor.renewal)


@inlined
def _paid_arc(nodes: _Trellis, t: int, k: int, arcs: Arcs, j: int) -> Offer:
    """Return offer j `as_earned` at a node, made infinitely dear where it is not a paid arc."""
    offer = load_offer(nodes.offers, min(t, 1), j)
    earned, dose, renewal = as_earned(worn_curves(nodes.curves, load(nodes.lefts, (k, 0))), offer)
    inside = if_less(dose, arcs.low, np.inf, if_less(arcs.high, dose, np.inf, earned))
    return Offer(if_less(0.0, offer.discount, inside, np.inf), dose, renewal)


@inlined
def _at_corners(nodes: _Trellis, t: int, k: int, paid: int) -> Quadratics:
    """Return the bound on what follows each corner of a node, if it is `paid` (1) or not (0)."""
    driver = worn(nodes.driver, load(nodes.lefts, (k, 0)))
    p0, p1, y0, y1 = load_four(nodes.boxes, t, k)
    to_go = after_renewal(nodes.curves, load_four(nodes.values, t + 1, k + paid), t, nodes.stages)
    return (
        quadratic(driver, p0, y0, to_go),
        quadratic(driver, p0, y1, to_go),
        quadratic(driver, p1, y0, to_go),
        quadratic(driver, p1, y1, to_go),
    )


@inlined
def _corner_costs(offer: Offer, charge: Lanes, after: Quadratics) -> Corners:
    """Return an offer's cost at each corner."""
    return (
        offer_cost(offer, charge, after[0]),
        offer_cost(offer, charge, after[1]),
        offer_cost(offer, charge, after[2]),
        offer_cost(offer, charge, after[3]),
    )


@inlined
def _lesser_corners(new: Corners, best: Corners) -> Corners:
    """Return the lesser at each corner, or `best` where `new` is NaN."""
    return (
        lesser(new[0], best[0]),
        lesser(new[1], best[1]),
        lesser(new[2], best[2]),
        lesser(new[3], best[3]),
    )


@inlined
def _corner_bound(nodes: _Trellis) -> Lanes:
    """Fill `nodes.values` from a grid of one cell at each node, and return the first node's."""
    zero, far = splat(0.0), splat(np.inf)
    for t in range(len(nodes.stages) - 1, -1, -1):
        charge = load(nodes.stages, (t, CHARGE, 0))
        for k in range(t + 1):
            if not is_reached(nodes.boxes, t, k):
                continue
            arcs, best = _load_arcs(nodes, t, k), (far, far, far, far)
            unpaid = _corner_costs(_unpaid_arc(nodes, t, arcs), charge, _at_corners(nodes, t, k, 0))
            best, after = _lesser_corners(unpaid, best), _at_corners(nodes, t, k, 1)
            for j in range(nodes.spans[t, k, 0], nodes.spans[t, k, 1]):
                costs = _corner_costs(_paid_arc(nodes, t, k, arcs, j), charge, after)
                best = _lesser_corners(costs, best)
            value = zero, zero, zero, best[0]  # the first node's box is a single state
            if t:
                value = grid.through_corners(load_four(nodes.boxes, t, k), *best)
            store_four(nodes.values, t, k, value)
    return load(nodes.values, (0, 0, 3, 0))


@inlined
def _bound_at_corners(value: CostToGo, box: Box) -> Corners:
    """Return a bilinear function's values at the corners of a box."""
    (a, b, d, e), (p0, p1, y0, y1) = value, box
    return (
        (a * y0 + b) * p0 + d * y0 + e,
        (a * y1 + b) * p0 + d * y1 + e,
        (a * y0 + b) * p1 + d * y0 + e,
        (a * y1 + b) * p1 + d * y1 + e,
    )


@inlined
def _reduced_cost(costs: Corners, bounds: Corners) -> Lanes:
    """Return the least by which an arc's costs at the corners exceed the node's bounds there."""
    low_p = lesser(costs[0] - bounds[0], costs[1] - bounds[1])
    return lesser(low_p, lesser(costs[2] - bounds[2], costs[3] - bounds[3]))


@inlined
def _eliminate_at(nodes: _Trellis, t: int, k: int, margins: Buffer) -> Arcs:
    """Drop a node's arcs whose reduced cost is above its margin, and return those that remain.

    `margins[t, k]` is the most by which a plan through that node can be under the ceiling. What
    each remaining arc leaves of it is passed on to the arc's end. Like every cost here it is for a
    driver in force, so it is divided by the chance of renewing.
    """
    charge = load(nodes.stages, (t, CHARGE, 0))
    arcs, margin = _load_arcs(nodes, t, k), load(margins, (t, k, 0))
    bounds = _bound_at_corners(load_four(nodes.values, t, k), load_four(nodes.boxes, t, k))
    offer = _unpaid_arc(nodes, t, arcs)
    costs = _corner_costs(offer, charge, _at_corners(nodes, t, k, 0))
    unpaid = margin - _reduced_cost(costs, bounds)
    store(margins, (t + 1, k, 0), greater(unpaid / offer.renewal, load(margins, (t + 1, k, 0))))

    after, widest = _at_corners(nodes, t, k, 1), load(margins, (t + 1, k + 1, 0))
    low, high, first, stop = splat(np.inf), splat(-1.0), nodes.spans[t, k, 1], 0
    for j in range(nodes.spans[t, k, 0], nodes.spans[t, k, 1]):
        offer = _paid_arc(nodes, t, k, arcs, j)
        spare = margin - _reduced_cost(_corner_costs(offer, charge, after), bounds)
        if any_less(0.0, spare):
            low = if_less(0.0, spare, lesser(offer.dose, low), low)
            high = if_less(0.0, spare, greater(offer.dose, high), high)
            widest, first, stop = greater(spare / offer.renewal, widest), min(j, first), j + 1
    store(margins, (t + 1, k + 1, 0), widest)
    remaining = Arcs(if_less(0.0, unpaid, 1.0, 0.0), low, high)
    _store_arcs(nodes, t, k, remaining, first, stop)
    return remaining


@inlined
def _eliminate(nodes: _Trellis, margin: Lanes, margins: Buffer) -> bool:
    """Drop the arcs whose plans all cost `margin` more than the bound, and return whether any went.

    The boxes shrink to the states that the remaining arcs reach.
    """
    last, dropped = len(nodes.stages) - 1, False
    trellis.start_boxes(nodes.driver, nodes.boxes)
    store(margins, (0, 0, 0), margin)
    for t in range(last + 1):
        for k in range(t + 2):
            store(margins, (t + 1, k, 0), splat(0.0))
        for k in range(t + 1):
            if is_reached(nodes.boxes, t, k):
                before = _load_arcs(nodes, t, k)
                arcs = _eliminate_at(nodes, t, k, margins)
                dropped |= any_less(arcs.unpaid, before.unpaid) or any_less(before.low, arcs.low)
                dropped |= any_less(arcs.high, before.high)
                if t < last:
                    driver = worn(nodes.driver, load(nodes.lefts, (k, 0)))
                    trellis.follow_arcs(driver, arcs, t, k, nodes.boxes)
    return dropped


@inlined
def _shortlist(nodes: _Trellis, t: int, k: int, shortlists: Buffer) -> int:
    """Put a node's unpaid arc in `shortlists[0]` and its paid ones in `[1]`, and count the paid."""
    arcs, first, stop = _load_arcs(nodes, t, k), nodes.spans[t, k, 0], nodes.spans[t, k, 1]
    store_offer(shortlists, 0, 0, _unpaid_arc(nodes, t, arcs))
    for j in range(first, stop):
        store_offer(shortlists, 1, j - first, _paid_arc(nodes, t, k, arcs, j))
    return int(max(stop - first, 0))


@inlined
def _best_from(
    nodes: _Trellis,
    t: int,
    k: int,
    state: tuple[Lanes, Lanes],
    cells: int,
    later: Buffer,
    shortlists: Buffer,
    count: int,
) -> Lanes:
    """Return the least cost over a node's shortlisted arcs, interpolating in the `later` grids."""
    stages, (p, y), best = nodes.stages, state, splat(np.inf)
    driver, charge = worn(nodes.driver, load(nodes.lefts, (k, 0))), load(stages, (t, CHARGE, 0))
    for paid in range(2):
        arcs, size = shortlists[paid:], count if paid else 1
        if t == len(stages) - 1:
            after = quadratic(driver, p, y, menu_terminal_cost(nodes.curves, stages))
            best = lesser(minimise(arcs, size, charge, after), best)
        elif is_reached(nodes.boxes, t + 1, k + paid):
            axes = grid.box_axes(load_four(nodes.boxes, t + 1, k + paid), cells)
            successors = grid.successors(driver, p, y, axes)
            cost = minimise_on_grid(later[k + paid], cells, successors, arcs, size, charge)
            best = lesser(cost, best)
    return best


@inlined
def _grid_bound(nodes: _Trellis, cells: int, grids: Buffer, shortlists: Buffer) -> Lanes:
    """Return the first node's bound from a grid of `cells` by `cells` at every node.

    `grids[t % 2, k]` is filled with node (t, k)'s values.
    """
    for t in range(len(nodes.stages) - 1, -1, -1):
        side = cells + 1 if t else 1
        for k in range(t + 1):
            if not is_reached(nodes.boxes, t, k):
                continue
            count, later = _shortlist(nodes, t, k, shortlists), grids[(t + 1) % 2]
            axes = grid.box_axes(load_four(nodes.boxes, t, k), cells)
            for place in range(side * side):
                p, y, claims = nodes.driver.p, nodes.driver.y, splat(0.0)
                if t:
                    p, y = grid.node(axes[0], place // side), grid.node(axes[1], place % side)
                    weight = load(nodes.stages, (t - 1, WEIGHT, 0))
                    claims = weight * (p * y - nodes.curves.net_premium)
                value = _best_from(nodes, t, k, (p, y), cells, later, shortlists, count)
                store(grids, (t % 2, k, place, 0), value + claims)
    return load(grids, (0, 0, 0, 0))


@kernel
def trellis_bounds(
    drivers: Buffer,
    weights: Buffer,
    menu: Buffer,
    expense_ratio: float,
    prices: Buffer,
    ceilings: Buffer,
    passes: int,
    cells: int,
) -> Floats:
    """Return each driver's lower bound from a grid of `cells` by `cells` at every node.

    At most `passes` passes of elimination come first, against the drivers' `ceilings`.
    """
    horizon, bounds = len(weights), np.empty(drivers.shape[1])
    stages, lefts = np.empty((horizon, MENU_STAGE_ROWS, WIDTH)), np.empty((horizon, WIDTH))
    offers, margins = (
        np.empty((2, len(menu), 3, WIDTH)),
        np.empty((horizon + 1, horizon + 1, WIDTH)),
    )
    boxes, arcs = np.empty((horizon, horizon, 4, WIDTH)), np.empty((horizon, horizon, 3, WIDTH))
    spans = np.zeros((horizon, horizon, 2), np.int64)
    values = np.zeros((horizon + 1, horizon + 1, 4, WIDTH))  # nothing follows the last period
    grids = np.empty((2, horizon, (cells + 1) ** 2, WIDTH))
    shortlists = np.empty_like(offers)
    for first in range(0, len(bounds), WIDTH):
        driver, curves = load_drivers(drivers, first), load_curves(drivers, first, expense_ratio)
        choices = load_menu(drivers, first, curves, weights, prices, menu, stages, offers)
        nodes = _Trellis(driver, curves, stages, offers, lefts, boxes, arcs, spans, values)
        trellis.load_lefts(drivers, first, lefts)
        trellis.find_node_boxes(driver, lefts, stages, boxes)
        for t in range(horizon):
            for k in range(t + 1):
                _store_arcs(nodes, t, k, trellis.allowed_arcs(stages, t), 0, choices)
        anyway = baseline_net_premium(curves, weights)
        ceiling = load(ceilings, (first,)) - anyway
        for done in range(passes + 1):
            bound = _corner_bound(nodes)
            is_open = any_less(bound + _CLOSED * (greater(bound, 0.0 - bound) + anyway), ceiling)
            if done == passes or not (is_open and _eliminate(nodes, ceiling - bound, margins)):
                break
        if cells > 1 and is_open:
            bound = greater(_grid_bound(nodes, cells, grids, shortlists), bound)
        store(bounds, (first,), lesser(bound, ceiling) + anyway)
    return bounds
