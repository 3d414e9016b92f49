"""State grids and bilinear interpolation, for the dynamic programs that give lower bounds.

Each period's grid spans the driver's reachable box. Throughout this module, c is a dose.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute import lanes
from ubi_ray.compute.arrays import Buffer
from ubi_ray.compute.compiled import inlined
from ubi_ray.compute.lanes import Lanes, greater, lesser, load, root, splat
from ubi_ray.pricing.driver.cost_to_go import (
    HIGH,
    LOW,
    Box,
    CostToGo,
    DriverLanes,
    advance,
    load_four,
)


@inlined
def through_corners(box: Box, v00: Lanes, v01: Lanes, v10: Lanes, v11: Lanes) -> CostToGo:
    """Return the bilinear function that has these values at the corners of a box.

    `v01` is the value at the lowest p and the highest y, and so on.
    """
    p0, p1, y0, y1 = box
    per_p, per_y = 1.0 / (p1 - p0), 1.0 / (y1 - y0)
    a = (v11 - v10 - v01 + v00) * per_p * per_y
    b, d = (v10 - v00) * per_p - a * y0, (v01 - v00) * per_y - a * p0
    return a, b, d, v00 - (a * y0 + b) * p0 - d * y0


# An axis is (first, spacing), and has its node i at (first + i * spacing)^2. Nodes are denser where
# the state is low, which is where drivers who respond strongly spend most of the plan.
Axis = tuple[Lanes, Lanes]


class Successor(NamedTuple):
    """One channel's next state, `start - speed * c`, with the next period's grid axis."""

    start: Lanes
    speed: Lanes
    axis: Axis


@inlined
def box_axes(box: Box, cells: int) -> tuple[Axis, Axis]:
    """Return the p and y axes that divide a box into `cells` cells a side."""
    p0, p1, y0, y1 = box
    p0, y0 = root(greater(p0, 0.0)), root(greater(y0, 0.0))
    p1, y1 = root(greater(p1, 1e-100)), root(greater(y1, 1e-100))
    return (p0, (p1 - p0) / cells), (y0, (y1 - y0) / cells)


@inlined
def grid_axes(boxes: Buffer, t: int, cells: int) -> tuple[Axis, Axis]:
    """Return the `box_axes` of period t's box."""
    return box_axes(load_four(boxes, t, 0), cells)


@inlined
def node(axis: Axis, i: Lanes) -> Lanes:
    """Return the state at node i of an axis."""
    place = axis[0] + i * axis[1]
    return place * place


@inlined
def successors(
    driver: DriverLanes, p: Lanes, y: Lanes, axes: tuple[Axis, Axis]
) -> tuple[Successor, Successor]:
    """Return the next p and the next y from (p, y), as functions of the dose.

    `axes` are the next period's. Speeds are kept above zero, so that callers can divide by them.
    """
    next_p, next_y = advance(driver, p, y, 0.0)
    return (
        Successor(next_p, greater(driver.beta_p * p, 1e-150), axes[0]),
        Successor(next_y, greater(driver.beta_y * y, 1e-150), axes[1]),
    )


@inlined
def _position(successor: Successor, c: Lanes) -> Lanes:
    """Return the next state after a dose c, as a fractional node index on its axis."""
    return (
        root(greater(successor.start - successor.speed * c, 0.0)) - successor.axis[0]
    ) / successor.axis[1]


@inlined
def cell_of(successor: Successor, c: Lanes, cells: int) -> Lanes:
    """Return the index of the cell that holds the next state after a dose c, or the nearest."""
    return lesser(greater(lanes.round_down(_position(successor, c)), 0.0), cells - 1.0)


@inlined
def _across(successor: Successor, i: Lanes, c: Lanes) -> tuple[Lanes, Lanes]:
    """Return the next state's position in cell i, from 0 to 1, and its fall per unit of dose."""
    low = node(successor.axis, i)
    scale = 1.0 / (node(successor.axis, i + 1.0) - low)
    return (successor.start - successor.speed * c - low) * scale, successor.speed * scale


@inlined
def in_cell(
    values: Buffer, cells: int, i: Lanes, j: Lanes, u: Successor, v: Successor, c: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """Return (level, gain, curvature): the interpolated value as a quadratic in the dose.

    Within cell (i, j), a dose c + x has the value `level - gain*x + curvature*x*x`. `u` and `v` are
    the next p and y. `values` holds node (i, j) in row `i * (cells + 1) + j`.
    """
    corner = i * (cells + 1.0) + j
    v00, v01 = lanes.gather(values, corner, 0), lanes.gather(values, corner, 1)
    v10, v11 = lanes.gather(values, corner, cells + 1), lanes.gather(values, corner, cells + 2)
    (along_u, fall_u), (along_v, fall_v) = _across(u, i, c), _across(v, j, c)
    cross_term = v11 - v10 - v01 + v00
    per_u, per_v = v10 - v00 + cross_term * along_v, v01 - v00 + cross_term * along_u
    level = v00 + per_u * along_u + (v01 - v00) * along_v
    return level, per_u * fall_u + per_v * fall_v, cross_term * fall_u * fall_v


@inlined
def find_bands(
    driver: DriverLanes, stages: Buffer, boxes: Buffer, cells: int, bands: Buffer
) -> None:
    """Fill `bands[t]` with the lowest and highest j - i of the nodes (i, j) worth evaluating.

    One discount moves both states, so on a fine grid only a band around the diagonal is reached.
    The band is estimated from five doses at the edges of the previous one. Callers give the other
    nodes a trivial lower bound, so a band that is too narrow loosens the bound but keeps it valid.
    """
    low = high = 0
    for t in range(len(stages) - 1):
        axes, following = grid_axes(boxes, t, cells), grid_axes(boxes, t + 1, cells)
        floor, cap = load(stages, (t, LOW, 0)), load(stages, (t, HIGH, 0))
        below = above = splat(-1.0 * cells)
        for i in range(cells + 1):
            for j in (max(i + low, 0), min(i + high, cells)):
                p, y = (node(axes[0], i), node(axes[1], j)) if t else (driver.p, driver.y)
                u, v = successors(driver, p, y, following)
                for k in range(5):
                    c = floor + 0.25 * k * (cap - floor)
                    offset = _position(v, c) - _position(u, c)
                    below, above = greater(0.0 - offset, below), greater(offset, above)
        # A point's cell has corners less than two nodes further from the diagonal.
        low = -int(np.ceil(min(max(lanes.largest(below), 0.0), cells))) - 1
        high = int(np.ceil(min(max(lanes.largest(above), 0.0), cells))) + 1
        bands[t + 1, 0], bands[t + 1, 1] = low, high
