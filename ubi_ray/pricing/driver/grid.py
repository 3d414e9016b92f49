"""The grids that bounds are worked out on, and interpolation in them. Here c is a dose."""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute import lanes
from ubi_ray.compute.arrays import Buffer
from ubi_ray.compute.compiled import inlined
from ubi_ray.compute.lanes import Lanes, greater, lesser, load, root, splat
from ubi_ray.pricing.driver.cost_to_go import HIGH, LOW, CostToGo, DriverLanes, advance, load_four


@inlined
def through_corners(box: CostToGo, v00: Lanes, v01: Lanes, v10: Lanes, v11: Lanes) -> CostToGo:
    """The bilinear function with these values at a box's corners: a grid of one cell."""
    p0, p1, y0, y1 = box
    per_p, per_y = 1.0 / (p1 - p0), 1.0 / (y1 - y0)
    a = (v11 - v10 - v01 + v00) * per_p * per_y
    b, d = (v10 - v00) * per_p - a * y0, (v01 - v00) * per_y - a * p0
    return a, b, d, v00 - (a * y0 + b) * p0 - d * y0


# An axis has its node i at (first + i * spacing)^2. Nodes are denser where the state is low,
# which is where drivers who respond strongly spend most of the plan.
Axis = tuple[Lanes, Lanes]


class Successor(NamedTuple):
    """A state's next value, `start - speed * c`, on the next period's axis."""

    start: Lanes
    speed: Lanes
    axis: Axis


@inlined
def grid_axes(boxes: Buffer, t: int, cells: int) -> tuple[Axis, Axis]:
    p0, p1, y0, y1 = load_four(boxes, t, 0)
    p0, y0 = root(greater(p0, 0.0)), root(greater(y0, 0.0))
    p1, y1 = root(greater(p1, 1e-100)), root(greater(y1, 1e-100))
    return (p0, (p1 - p0) / cells), (y0, (y1 - y0) / cells)


@inlined
def node(axis: Axis, i: Lanes) -> Lanes:
    place = axis[0] + i * axis[1]
    return place * place


@inlined
def successors(
    driver: DriverLanes, p: Lanes, y: Lanes, axes: tuple[Axis, Axis]
) -> tuple[Successor, Successor]:
    next_p, next_y = advance(driver, p, y, 0.0)
    return (
        Successor(next_p, greater(driver.beta_p * p, 1e-150), axes[0]),
        Successor(next_y, greater(driver.beta_y * y, 1e-150), axes[1]),
    )


@inlined
def _position(successor: Successor, c: Lanes) -> Lanes:
    return (
        root(greater(successor.start - successor.speed * c, 0.0)) - successor.axis[0]
    ) / successor.axis[1]


@inlined
def cell_of(successor: Successor, c: Lanes, cells: int) -> Lanes:
    return lesser(greater(lanes.round_down(_position(successor, c)), 0.0), cells - 1.0)


@inlined
def _across(successor: Successor, i: Lanes, c: Lanes) -> tuple[Lanes, Lanes]:
    """How far across cell i a discount c lands, and how fast that falls as c grows."""
    low = node(successor.axis, i)
    scale = 1.0 / (node(successor.axis, i + 1.0) - low)
    return (successor.start - successor.speed * c - low) * scale, successor.speed * scale


@inlined
def in_cell(
    values: Buffer, cells: int, i: Lanes, j: Lanes, u: Successor, v: Successor, c: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """In cell (i, j), a discount c + x interpolates to `level - gain*x + bend*x*x`."""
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
    """Fill `bands[t]` with the least and most j - i among the nodes (i, j) that can be read.

    One discount moves both states, so on a fine grid most nodes are never reached.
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
