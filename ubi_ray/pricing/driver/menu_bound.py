"""A lower bound on each driver's least Lagrangian cost on a menu, by grid dynamic programming.

The argument is that of `bound`. The minimum over the discount is exact because every offer is
tried. Most are ruled out first (see `action_elimination`), which also shrinks the reachable boxes,
so that one cell is often enough.
"""

import numpy as np

from ubi_ray.compute.arrays import Buffer, Floats
from ubi_ray.compute.compiled import inlined, kernel
from ubi_ray.compute.lanes import WIDTH, Lanes, greater, lesser, load, splat, store
from ubi_ray.pricing.driver import grid
from ubi_ray.pricing.driver.action_elimination import eliminate_actions
from ubi_ray.pricing.driver.cost_to_go import (
    CHARGE,
    WEIGHT,
    DriverLanes,
    load_drivers,
    load_four,
    quadratic,
)
from ubi_ray.pricing.driver.menu import (
    MENU_STAGE_ROWS,
    Curves,
    after_renewal,
    as_earned,
    baseline_net_premium,
    clipped_offer,
    load_curves,
    load_menu,
    load_offer,
    menu_terminal_cost,
    offer_cost,
    store_offer,
)


@inlined
def _shortlist(
    curves: Curves, offers: Buffer, t: int, stages: Buffer, spans: Buffer, shortlist: Buffer
) -> int:
    """Fill `shortlist[0]` with period t's surviving offers, `as_earned`, and return how many."""
    for k in range(spans[t, 0], spans[t, 1]):
        listed = load_offer(offers, min(t, 1), k)
        offer = clipped_offer(curves, listed.discount, listed.dose, stages, t)
        store_offer(shortlist, 0, k - spans[t, 0], as_earned(curves, offer))
    return int(spans[t, 1] - spans[t, 0])


@inlined
def minimise(
    shortlist: Buffer, count: int, charge: Lanes, after: tuple[Lanes, Lanes, Lanes]
) -> Lanes:
    """Return the least cost among the shortlisted offers, given the quadratic `after` them."""
    best = splat(np.inf)
    for k in range(count):
        best = lesser(offer_cost(load_offer(shortlist, 0, k), charge, after), best)
    return best


@inlined
def _corner_bound(
    driver: DriverLanes,
    curves: Curves,
    offers: Buffer,
    stages: Buffer,
    boxes: Buffer,
    spans: Buffer,
    shortlist: Buffer,
) -> Lanes:
    """Return the lower bound from a grid of one cell, before adding `baseline_net_premium`."""
    to_go = menu_terminal_cost(curves, stages)
    for t in range(len(stages) - 1, 0, -1):
        count = _shortlist(curves, offers, t, stages, spans, shortlist)
        (p0, p1, y0, y1), charge = load_four(boxes, t, 0), load(stages, (t, CHARGE, 0))
        v00 = minimise(shortlist, count, charge, quadratic(driver, p0, y0, to_go))
        v01 = minimise(shortlist, count, charge, quadratic(driver, p0, y1, to_go))
        v10 = minimise(shortlist, count, charge, quadratic(driver, p1, y0, to_go))
        v11 = minimise(shortlist, count, charge, quadratic(driver, p1, y1, to_go))
        later = grid.through_corners((p0, p1, y0, y1), v00, v01, v10, v11)
        to_go = after_renewal(curves, later, t - 1, stages)
    count = _shortlist(curves, offers, 0, stages, spans, shortlist)
    after = quadratic(driver, driver.p, driver.y, to_go)
    return minimise(shortlist, count, load(stages, (0, CHARGE, 0)), after)


@inlined
def minimise_on_grid(
    values: Buffer,
    cells: int,
    successors: tuple[grid.Successor, grid.Successor],
    shortlist: Buffer,
    count: int,
    charge: Lanes,
) -> Lanes:
    """Return the least cost among the shortlisted offers, interpolating the next `values`."""
    (u, v), best = successors, splat(np.inf)
    for k in range(count):
        c, dose, renewal = load_offer(shortlist, 0, k)
        i, j = grid.cell_of(u, dose, cells), grid.cell_of(v, dose, cells)
        level, _, _ = grid.in_cell(values, cells, i, j, u, v, dose)
        best = lesser(charge * c + renewal * level, best)
    return best


@kernel
def menu_bounds(
    drivers: Buffer,
    weights: Buffer,
    menu: Buffer,
    expense_ratio: float,
    prices: Buffer,
    passes: int,
    cells: int,
) -> Floats:
    """Return each driver's lower bound from a grid of `cells` by `cells`.

    At most `passes` passes of action elimination come first.
    """
    horizon, bounds, side = len(weights), np.empty(drivers.shape[1]), cells + 1
    stages, boxes = np.empty((horizon, MENU_STAGE_ROWS, WIDTH)), np.empty((horizon, 1, 4, WIDTH))
    offers, shortlist = np.empty((2, len(menu), 3, WIDTH)), np.empty((1, len(menu), 3, WIDTH))
    spans, bands = np.zeros((horizon, 2), np.int64), np.zeros((horizon, 2), np.int64)
    values, later = np.empty((side * side, WIDTH)), np.empty((side * side, WIDTH))
    total_weight = weights.sum()
    for first in range(0, len(bounds), WIDTH):
        driver, curves = load_drivers(drivers, first), load_curves(drivers, first, expense_ratio)
        choices = load_menu(drivers, first, curves, weights, prices, menu, stages, offers)
        for t in range(horizon):
            spans[t, 0], spans[t, 1] = 0, choices
        eliminate_actions(driver, curves, offers, passes, stages, boxes, spans)
        anyway = baseline_net_premium(curves, weights)
        if cells == 1:
            value = _corner_bound(driver, curves, offers, stages, boxes, spans, shortlist)
            store(bounds, (first,), value + anyway)
            continue
        grid.find_bands(driver, stages, boxes, cells, bands)
        # Skipped nodes need a valid bound too: all the premium comes in, and nothing is paid out.
        lowest = 0.0 - total_weight * greater(curves.net_premium, 0.0)
        for t in range(horizon - 1, -1, -1):
            values, later = later, values
            count = _shortlist(curves, offers, t, stages, spans, shortlist)
            charge, weight = load(stages, (t, CHARGE, 0)), load(stages, (max(t - 1, 0), WEIGHT, 0))
            for place in range(side * side):
                store(values, (place, 0), lowest)
            axes = grid.grid_axes(boxes, t, cells)
            following = grid.grid_axes(boxes, min(t + 1, horizon - 1), cells)
            for i in range(side if t else 1):
                for j in range(max(i + bands[t, 0], 0), min(i + bands[t, 1], cells) + 1):
                    p, y = driver.p, driver.y
                    if t:
                        p, y = grid.node(axes[0], i), grid.node(axes[1], j)
                    if t == horizon - 1:
                        after = quadratic(driver, p, y, menu_terminal_cost(curves, stages))
                        value = minimise(shortlist, count, charge, after)
                    else:
                        successors = grid.successors(driver, p, y, following)
                        value = minimise_on_grid(later, cells, successors, shortlist, count, charge)
                    if t:
                        value += weight * (p * y - curves.net_premium)
                    store(values, (i * side + j, 0), value)
        store(bounds, (first,), load(values, (0, 0)) + anyway)
    return bounds
