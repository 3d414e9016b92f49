"""A lower bound on each driver's charged cost, by dynamic programming on a grid.

The value function is the least of many bilinear functions. So inside a grid cell it is at least
the bilinear interpolation of its values at the corners, and a grid DP never overstates it, given
that each period's grid covers every successor of the last, and that the minimum over the
discount is exact. The grids span the driver's own reachable boxes, and between two grid lines
the cost is a quadratic in the discount. The error falls with the square of the spacing.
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
    DriverLanes,
    Tail,
    allowed,
    find_boxes,
    last_tail,
    load_drivers,
    load_four,
    load_renewal,
    load_stages,
    quadratic,
)
from ubi_ray.pricing.driver.grid import (
    Track,
    cell_of,
    find_bands,
    grid_axes,
    in_cell,
    node,
    through_corners,
    tracks,
)


@inlined
def _least(
    driver: DriverLanes, p: Lanes, y: Lanes, tail: Tail, t: int, stages: Buffer, tiers: Buffer
) -> Lanes:
    level, gain, bend = quadratic(driver, p, y, tail)
    gain -= load(stages, (t, CHARGE, 0))
    floor, cap = load(stages, (t, LOW, 0)), load(stages, (t, HIGH, 0))
    better_end = if_less(bend * (floor + cap), gain, cap, floor)
    c = allowed(if_less(0.0, bend, 0.5 * gain / bend, better_end), floor, cap, tiers)
    return level + (bend * c - gain) * c


@kernel
def corner_bounds(drivers: Buffer, weights: Buffer, tiers: Buffer, prices: Buffer) -> Floats:
    """Every driver's bound on a grid of one cell. Exact where one plan is best on all of it."""
    horizon, bounds = len(weights), np.empty(drivers.shape[1])
    stages, boxes = np.empty((horizon, STAGE_ROWS, WIDTH)), np.empty((horizon, 1, 4, WIDTH))
    for i in range(0, len(bounds), WIDTH):
        driver = load_drivers(drivers, i)
        load_stages(drivers, i, weights, prices, load_renewal(drivers, i), stages)
        find_boxes(driver, stages, boxes)
        tail = last_tail(stages)
        for t in range(horizon - 1, 0, -1):
            p0, p1, y0, y1 = load_four(boxes, t, 0)
            v00 = _least(driver, p0, y0, tail, t, stages, tiers)
            v01 = _least(driver, p0, y1, tail, t, stages, tiers)
            v10 = _least(driver, p1, y0, tail, t, stages, tiers)
            v11 = _least(driver, p1, y1, tail, t, stages, tiers)
            a, b, d, e = through_corners((p0, p1, y0, y1), v00, v01, v10, v11)
            tail = a + load(stages, (t - 1, WEIGHT, 0)), b, d, e
        store(bounds, (i,), _least(driver, driver.p, driver.y, tail, 0, stages, tiers))
    return bounds


@inlined
def _least_on_grid(
    values: Buffer, cells: int, u: Track, v: Track, t: int, stages: Buffer, tiers: Buffer
) -> Lanes:
    """The exact minimum, over the allowed discounts, of the charge plus the interpolated value."""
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
        leave_i = if_less(0.0, i, (u.start - node(u.axis, i)) * per_u, np.inf)
        leave_j = if_less(0.0, j, (v.start - node(v.axis, j)) * per_v, np.inf)
        leave = lesser(leave_i, leave_j)
        span = greater(lesser(leave, cap) - c, 0.0)
        level, gain, bend = in_cell(values, cells, i, j, u, v, c)
        gain -= charge
        better_end = if_less(bend * span, gain, span, 0.0)
        x = lesser(greater(if_less(0.0, bend, 0.5 * gain / bend, better_end), 0.0), span)
        best = lesser(level + charge * c + (bend * x - gain) * x, best)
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
    """Every driver's bound on a grid of `cells` by `cells`."""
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
                        value = _least(driver, p, y, last_tail(stages), t, stages, tiers)
                    else:
                        u, v = tracks(driver, p, y, following)
                        value = _least_on_grid(later, cells, u, v, t, stages, tiers)
                    if t:
                        value += load(stages, (t - 1, WEIGHT, 0)) * p * y
                    store(values, (i * side + j, 0), value)
        store(bounds, (first,), load(values, (0, 0)))
    return bounds
