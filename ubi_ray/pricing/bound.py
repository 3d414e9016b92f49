"""A lower bound on each driver's charged cost, by dynamic programming on a grid.

The value function is the least of many bilinear functions. So inside a grid cell it is at least
the bilinear interpolation of its values at the corners, and a grid DP never overstates it, given
that each period's grid covers every successor of the last, and that the minimum over the
discount is exact. The grids span the driver's own reachable boxes, and between two grid lines
the cost is a quadratic in the discount. The error falls with the square of the spacing.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.compiled import inlined, kernel
from ubi_ray.dynamics import Array
from ubi_ray.lanes import (
    WIDTH,
    Lanes,
    gather,
    greater,
    if_less,
    largest,
    lesser,
    load,
    root,
    round_down,
    splat,
    store,
)
from ubi_ray.pricing.driver import (
    CHARGE,
    HIGH,
    LOW,
    STAGE_ROWS,
    Driver,
    Tail,
    advance,
    allowed,
    find_boxes,
    last_tail,
    load_drivers,
    load_four,
    load_stages,
    quadratic,
)


@inlined
def _least(
    driver: Driver, p: Lanes, y: Lanes, tail: Tail, t: int, stages: Array, tiers: Array
) -> Lanes:
    level, gain, bend = quadratic(driver, p, y, tail)
    gain -= load(stages, (t, CHARGE, 0))
    floor, cap = load(stages, (t, LOW, 0)), load(stages, (t, HIGH, 0))
    better_end = if_less(bend * (floor + cap), gain, cap, floor)
    c = allowed(if_less(0.0, bend, 0.5 * gain / bend, better_end), floor, cap, tiers)
    return level + (bend * c - gain) * c


@kernel
def corner_bounds(drivers: Array, weights: Array, tiers: Array, prices: Array) -> Array:
    """Every driver's bound on a grid of one cell. Exact where one plan is best on all of it."""
    horizon, bounds = len(weights), np.empty(drivers.shape[1])
    stages, boxes = np.empty((horizon, STAGE_ROWS, WIDTH)), np.empty((horizon, 1, 4, WIDTH))
    for i in range(0, len(bounds), WIDTH):
        driver = load_drivers(drivers, i)
        load_stages(drivers, i, weights, prices, stages)
        find_boxes(driver, stages, boxes)
        tail = last_tail(weights)
        for t in range(horizon - 1, 0, -1):
            p0, p1, y0, y1 = load_four(boxes, t, 0)
            v00 = _least(driver, p0, y0, tail, t, stages, tiers)
            v01 = _least(driver, p0, y1, tail, t, stages, tiers)
            v10 = _least(driver, p1, y0, tail, t, stages, tiers)
            v11 = _least(driver, p1, y1, tail, t, stages, tiers)
            per_p, per_y = 1.0 / (p1 - p0), 1.0 / (y1 - y0)
            a = (v11 - v10 - v01 + v00) * per_p * per_y
            b, d = (v10 - v00) * per_p - a * y0, (v01 - v00) * per_y - a * p0
            tail = a + weights[t - 1], b, d, v00 - (a * y0 + b) * p0 - d * y0
        store(bounds, (i,), _least(driver, driver.p, driver.y, tail, 0, stages, tiers))
    return bounds


# An axis has its node i at (first + i * spacing)^2. Nodes are denser where the state is low,
# which is where drivers who respond strongly spend most of the plan.
Axis = tuple[Lanes, Lanes]


class _Track(NamedTuple):
    """A state's next value, `start - speed * c`, on the next period's axis."""

    start: Lanes
    speed: Lanes
    axis: Axis


@inlined
def _axes(boxes: Array, t: int, cells: int) -> tuple[Axis, Axis]:
    p0, p1, y0, y1 = load_four(boxes, t, 0)
    p0, y0 = root(greater(p0, 0.0)), root(greater(y0, 0.0))
    p1, y1 = root(greater(p1, 1e-100)), root(greater(y1, 1e-100))
    return (p0, (p1 - p0) / cells), (y0, (y1 - y0) / cells)


@inlined
def _node(axis: Axis, i: Lanes) -> Lanes:
    place = axis[0] + i * axis[1]
    return place * place


@inlined
def _tracks(driver: Driver, p: Lanes, y: Lanes, axes: tuple[Axis, Axis]) -> tuple[_Track, _Track]:
    next_p, next_y = advance(driver, p, y, 0.0)
    return (
        _Track(next_p, greater(driver.beta_p * p, 1e-150), axes[0]),
        _Track(next_y, greater(driver.beta_y * y, 1e-150), axes[1]),
    )


@inlined
def _position(track: _Track, c: Lanes) -> Lanes:
    return (root(greater(track.start - track.speed * c, 0.0)) - track.axis[0]) / track.axis[1]


@inlined
def _cell(track: _Track, c: Lanes, cells: int) -> Lanes:
    return lesser(greater(round_down(_position(track, c)), 0.0), cells - 1.0)


@inlined
def _across(track: _Track, i: Lanes, c: Lanes) -> tuple[Lanes, Lanes]:
    """How far across cell i a discount c lands, and how fast that falls as c grows."""
    low = _node(track.axis, i)
    scale = 1.0 / (_node(track.axis, i + 1.0) - low)
    return (track.start - track.speed * c - low) * scale, track.speed * scale


@inlined
def _in_cell(
    values: Array, cells: int, i: Lanes, j: Lanes, u: _Track, v: _Track, c: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """In cell (i, j), a discount c + x interpolates to `level - gain*x + bend*x*x`."""
    corner = i * (cells + 1.0) + j
    v00, v01 = gather(values, corner, 0), gather(values, corner, 1)
    v10, v11 = gather(values, corner, cells + 1), gather(values, corner, cells + 2)
    (along_u, fall_u), (along_v, fall_v) = _across(u, i, c), _across(v, j, c)
    twist = v11 - v10 - v01 + v00
    per_u, per_v = v10 - v00 + twist * along_v, v01 - v00 + twist * along_u
    level = v00 + per_u * along_u + (v01 - v00) * along_v
    return level, per_u * fall_u + per_v * fall_v, twist * fall_u * fall_v


@inlined
def _least_on_grid(
    values: Array, cells: int, u: _Track, v: _Track, t: int, stages: Array, tiers: Array
) -> Lanes:
    """The exact minimum, over the allowed discounts, of the charge plus the interpolated value."""
    c, cap = load(stages, (t, LOW, 0)), load(stages, (t, HIGH, 0))
    charge, best = load(stages, (t, CHARGE, 0)), splat(np.inf)
    if len(tiers):
        for tier in tiers:
            at = lesser(greater(tier, c), cap)
            level, _, _ = _in_cell(
                values, cells, _cell(u, at, cells), _cell(v, at, cells), u, v, at
            )
            best = lesser(level + charge * at, best)
        return best
    i, j = _cell(u, c, cells), _cell(v, c, cells)
    per_u, per_v = 1.0 / u.speed, 1.0 / v.speed
    while True:
        leave_i = if_less(0.0, i, (u.start - _node(u.axis, i)) * per_u, np.inf)
        leave_j = if_less(0.0, j, (v.start - _node(v.axis, j)) * per_v, np.inf)
        leave = lesser(leave_i, leave_j)
        span = greater(lesser(leave, cap) - c, 0.0)
        level, gain, bend = _in_cell(values, cells, i, j, u, v, c)
        gain -= charge
        better_end = if_less(bend * span, gain, span, 0.0)
        x = lesser(greater(if_less(0.0, bend, 0.5 * gain / bend, better_end), 0.0), span)
        best = lesser(level + charge * c + (bend * x - gain) * x, best)
        if not largest(cap - leave) > 0.0:
            return best
        c += span
        moves = if_less(leave, cap, 1.0, 0.0)
        i -= if_less(leave_i, leave_j, moves, 0.0)
        j -= if_less(leave_i, leave_j, 0.0, moves)


@inlined
def _find_bands(driver: Driver, stages: Array, boxes: Array, cells: int, bands: Array) -> None:
    """Fill `bands[t]` with the least and most j - i among the nodes (i, j) that can be read.

    One discount moves both states, so on a fine grid most nodes are never reached.
    """
    low = high = 0
    for t in range(len(stages) - 1):
        axes, following = _axes(boxes, t, cells), _axes(boxes, t + 1, cells)
        floor, cap = load(stages, (t, LOW, 0)), load(stages, (t, HIGH, 0))
        below = above = splat(-1.0 * cells)
        for i in range(cells + 1):
            for j in (max(i + low, 0), min(i + high, cells)):
                p, y = (_node(axes[0], i), _node(axes[1], j)) if t else (driver.p, driver.y)
                u, v = _tracks(driver, p, y, following)
                for k in range(5):
                    c = floor + 0.25 * k * (cap - floor)
                    offset = _position(v, c) - _position(u, c)
                    below, above = greater(0.0 - offset, below), greater(offset, above)
        # A point's cell has corners less than two nodes further from the diagonal.
        low = -int(np.ceil(min(max(largest(below), 0.0), cells))) - 1
        high = int(np.ceil(min(max(largest(above), 0.0), cells))) + 1
        bands[t + 1, 0], bands[t + 1, 1] = low, high


@kernel
def grid_bounds(drivers: Array, weights: Array, tiers: Array, prices: Array, cells: int) -> Array:
    """Every driver's bound on a grid of `cells` by `cells`."""
    horizon, bounds, side = len(weights), np.empty(drivers.shape[1]), cells + 1
    stages, boxes = np.empty((horizon, STAGE_ROWS, WIDTH)), np.empty((horizon, 1, 4, WIDTH))
    bands = np.zeros((horizon, 2), np.int64)
    values, later = np.empty((side * side, WIDTH)), np.empty((side * side, WIDTH))
    for first in range(0, len(bounds), WIDTH):
        driver = load_drivers(drivers, first)
        load_stages(drivers, first, weights, prices, stages)
        find_boxes(driver, stages, boxes)
        _find_bands(driver, stages, boxes, cells, bands)
        for t in range(horizon - 1, -1, -1):
            values, later = later, values
            values[:] = 0.0  # no cost is negative, so a skipped node still holds a lower bound
            axes, following = _axes(boxes, t, cells), _axes(boxes, min(t + 1, horizon - 1), cells)
            for i in range(side if t else 1):
                for j in range(max(i + bands[t, 0], 0), min(i + bands[t, 1], cells) + 1):
                    p, y = (_node(axes[0], i), _node(axes[1], j)) if t else (driver.p, driver.y)
                    if t == horizon - 1:
                        value = _least(driver, p, y, last_tail(weights), t, stages, tiers)
                    else:
                        u, v = _tracks(driver, p, y, following)
                        value = _least_on_grid(later, cells, u, v, t, stages, tiers)
                    store(values, (i * side + j, 0), value + weights[t - 1] * p * y if t else value)
        store(bounds, (first,), load(values, (0, 0)))
    return bounds
