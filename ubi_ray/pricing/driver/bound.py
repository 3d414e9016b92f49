"""A lower bound on each driver's least Lagrangian cost, by dynamic programming on a grid.

This is the bound for a linear response. The value function is a minimum of bilinear functions, so
inside a grid cell it is at least the bilinear interpolation of its values at the corners. A grid
dynamic program therefore never overstates it, provided that each period's grid covers every
successor of the last, and that the minimum over the discount is exact. The grids span the driver's
own reachable boxes, and between two grid lines the cost is a quadratic in the discount. The error
falls with the square of the spacing.
"""

import numpy as np

from ubi_ray.compute import lanes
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
    find_boxes,
    load_drivers,
    load_four,
    load_renewal,
    load_stages,
    nearest_allowed,
    quadratic,
    terminal_cost,
)
from ubi_ray.pricing.driver.grid import (
    Successor,
    cell_of,
    find_bands,
    grid_axes,
    in_cell,
    node,
    successors,
    through_corners,
)


@inlined
def _minimise(
    driver: DriverLanes, p: Lanes, y: Lanes, to_go: CostToGo, t: int, stages: Buffer, tiers: Buffer
) -> Lanes:
    """Return the exact minimum, over period t's discounts, of their cost plus `to_go`.

    An interpolated `to_go` can make the quadratic concave, with its minimum at the floor or cap.
    """
    level, gain, curvature = quadratic(driver, p, y, to_go)
    gain -= load(stages, (t, CHARGE, 0))
    floor, cap = load(stages, (t, LOW, 0)), load(stages, (t, HIGH, 0))
    better_end = if_less(curvature * (floor + cap), gain, cap, floor)
    c = nearest_allowed(
        if_less(0.0, curvature, 0.5 * gain / curvature, better_end), floor, cap, tiers
    )
    return level + (curvature * c - gain) * c


@kernel
def corner_bounds(drivers: Buffer, weights: Buffer, tiers: Buffer, prices: Buffer) -> Floats:
    """Return each driver's lower bound from a grid of one cell.

    The bound is exact if, in each period, one plan is best over the whole reachable box.
    """
    horizon, bounds = len(weights), np.empty(drivers.shape[1])
    stages, boxes = np.empty((horizon, STAGE_ROWS, WIDTH)), np.empty((horizon, 1, 4, WIDTH))
    for i in range(0, len(bounds), WIDTH):
        driver = load_drivers(drivers, i)
        load_stages(drivers, i, weights, prices, load_renewal(drivers, i), stages)
        find_boxes(driver, stages, boxes)
        to_go = terminal_cost(stages)
        for t in range(horizon - 1, 0, -1):
            p0, p1, y0, y1 = load_four(boxes, t, 0)
            v00 = _minimise(driver, p0, y0, to_go, t, stages, tiers)
            v01 = _minimise(driver, p0, y1, to_go, t, stages, tiers)
            v10 = _minimise(driver, p1, y0, to_go, t, stages, tiers)
            v11 = _minimise(driver, p1, y1, to_go, t, stages, tiers)
            a, b, d, e = through_corners((p0, p1, y0, y1), v00, v01, v10, v11)
            to_go = a + load(stages, (t - 1, WEIGHT, 0)), b, d, e
        store(bounds, (i,), _minimise(driver, driver.p, driver.y, to_go, 0, stages, tiers))
    return bounds


@inlined
def _minimise_on_grid(
    values: Buffer, cells: int, u: Successor, v: Successor, t: int, stages: Buffer, tiers: Buffer
) -> Lanes:
    """Return the exact minimum, over period t's discounts, of their cost plus the next value.

    The next value is interpolated in `values`, at the next states `u` and `v`. Tiers are tried in
    turn. Without tiers, the search walks from floor to cap through each cell that the next state
    crosses, and minimises a quadratic in each.
    """
    c, cap = load(stages, (t, LOW, 0)), load(stages, (t, HIGH, 0))
    charge, best = load(stages, (t, CHARGE, 0)), splat(np.inf)
    if len(tiers):
        for tier in tiers:
            at = lesser(greater(tier, c), cap)
            i, j = cell_of(u, at, cells), cell_of(v, at, cells)
            level, _, _ = in_cell(values, cells, i, j, u, v, at)
            best = lesser(level + charge * at, best)
        return best
    i, j = cell_of(u, c, cells), cell_of(v, c, cells)
    per_u, per_v = 1.0 / u.speed, 1.0 / v.speed
    while True:
        # These are the discounts at which the next p and the next y leave the current cell.
        leave_i = if_less(0.0, i, (u.start - node(u.axis, i)) * per_u, np.inf)
        leave_j = if_less(0.0, j, (v.start - node(v.axis, j)) * per_v, np.inf)
        leave = lesser(leave_i, leave_j)
        span = greater(lesser(leave, cap) - c, 0.0)
        level, gain, curvature = in_cell(values, cells, i, j, u, v, c)
        gain -= charge
        better_end = if_less(curvature * span, gain, span, 0.0)
        x = lesser(greater(if_less(0.0, curvature, 0.5 * gain / curvature, better_end), 0.0), span)
        best = lesser(level + charge * c + (curvature * x - gain) * x, best)
        if not lanes.largest(cap - leave) > 0.0:
            return best
        c += span
        moves = if_less(leave, cap, 1.0, 0.0)
        i -= if_less(leave_i, leave_j, moves, 0.0)
        j -= if_less(leave_i, leave_j, 0.0, moves)


@kernel
def grid_bounds(
    drivers: Buffer, weights: Buffer, tiers: Buffer, prices: Buffer, cells: int
) -> Floats:
    """Return each driver's lower bound from a grid of `cells` by `cells`."""
    horizon, bounds, side = len(weights), np.empty(drivers.shape[1]), cells + 1
    stages, boxes = np.empty((horizon, STAGE_ROWS, WIDTH)), np.empty((horizon, 1, 4, WIDTH))
    bands = np.zeros((horizon, 2), np.int64)
    values, later = np.empty((side * side, WIDTH)), np.empty((side * side, WIDTH))
    for first in range(0, len(bounds), WIDTH):
        driver = load_drivers(drivers, first)
        load_stages(drivers, first, weights, prices, load_renewal(drivers, first), stages)
        find_boxes(driver, stages, boxes)
        find_bands(driver, stages, boxes, cells, bands)
        for t in range(horizon - 1, -1, -1):
            values, later = later, values
            values[:] = 0.0  # no cost is negative, so a skipped node still holds a lower bound
            axes, following = (
                grid_axes(boxes, t, cells),
                grid_axes(boxes, min(t + 1, horizon - 1), cells),
            )
            for i in range(side if t else 1):
                for j in range(max(i + bands[t, 0], 0), min(i + bands[t, 1], cells) + 1):
                    p, y = (node(axes[0], i), node(axes[1], j)) if t else (driver.p, driver.y)
                    if t == horizon - 1:
                        value = _minimise(driver, p, y, terminal_cost(stages), t, stages, tiers)
                    else:
                        u, v = successors(driver, p, y, following)
                        value = _minimise_on_grid(later, cells, u, v, t, stages, tiers)
                    if t:
                        value += load(stages, (t - 1, WEIGHT, 0)) * p * y
                    store(values, (i * side + j, 0), value)
        store(bounds, (first,), load(values, (0, 0)))
    return bounds
