"""The trellis on which a habituating driver's dynamic program runs.

Habituation adds a third state: k, the number of periods paid so far. A *node* (t, k) is the start
of period t with k of the earlier periods paid. There the driver acts as one who does not habituate,
with responses and an earned slope `(1 - habituation)^k` times their own. A discount of 0 leads to
node (t + 1, k), and any other to (t + 1, k + 1). Each node has its own value function, which is
still a minimum of functions bilinear in (p, y), and its own box of reachable states.

A node's *arcs* are the offers that may be made there. Lanes differ in which nodes they can reach,
and a lane that cannot has an empty box. Its costs there are infinite or NaN, and every minimum
passes over both.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Buffer
from ubi_ray.compute.compiled import inlined
from ubi_ray.compute.lanes import Lanes, any_less, greater, if_less, lesser, load, splat, store
from ubi_ray.pricing.driver.cost_to_go import (
    HIGH,
    LOW,
    Box,
    DriverLanes,
    load_four,
    next_box,
    store_four,
)
from ubi_ray.pricing.driver.menu import LEAST, MOST, Curves
from ubi_ray.pricing.problem import HABITUATION


class Arcs(NamedTuple):
    """The offers that may be made at one node."""

    unpaid: Lanes  # 1 where a discount of 0 may be given, and otherwise 0
    low: Lanes  # the least dose of a discount above 0, before any wear
    high: Lanes  # the greatest, which is below `low` where no such discount may be given


@inlined
def load_lefts(drivers: Buffer, i: int, lefts: Buffer) -> None:
    """Fill `lefts[k]` with the share of the response left after k paid periods."""
    left, kept = splat(1.0), 1.0 - load(drivers, (HABITUATION, i))
    for k in range(len(lefts)):
        store(lefts, (k, 0), left)
        left *= kept


@inlined
def worn(driver: DriverLanes, left: Lanes) -> DriverLanes:
    """Return the drivers with only the share `left` of their responses."""
    premium, p, base_p, beta_p, theta_p, y, base_y, beta_y, theta_y = driver
    return DriverLanes(
        premium, p, base_p, left * beta_p, theta_p, y, base_y, left * beta_y, theta_y
    )


@inlined
def worn_curves(curves: Curves, left: Lanes) -> Curves:
    """Return the curves of drivers who earn with only the share `left` of their responses."""
    saturation, lapse, lapse_response, net_premium, base, slope, earns = curves
    return Curves(saturation, lapse, lapse_response, net_premium, base, left * slope, earns)


@inlined
def allowed_arcs(stages: Buffer, t: int) -> Arcs:
    """Return the arcs that period t's floor and cap allow."""
    unpaid, high = if_less(0.0, load(stages, (t, LEAST, 0)), 0.0, 1.0), load(stages, (t, HIGH, 0))
    low = lesser(load(stages, (t, LOW, 0)), high)  # rounding may cross the doses of close limits
    return Arcs(unpaid, low, if_less(0.0, load(stages, (t, MOST, 0)), high, -1.0))


@inlined
def is_reached(boxes: Buffer, t: int, k: int) -> bool:
    """Return whether any lane can reach node (t, k), whose box is `boxes[t, k]`."""
    return any_less(load(boxes, (t, k, 0, 0)), np.inf)


@inlined
def start_boxes(driver: DriverLanes, boxes: Buffer) -> None:
    """Set the first node's box to the drivers' own state, and empty every other node's."""
    far, near = splat(np.inf), splat(-np.inf)
    store_four(boxes, 0, 0, (driver.p, driver.p, driver.y, driver.y))
    for t in range(1, len(boxes)):
        for k in range(t + 1):
            store_four(boxes, t, k, (far, near, far, near))


@inlined
def _widen(boxes: Buffer, t: int, k: int, box: Box, where: Lanes) -> None:
    """Widen node (t, k)'s box to hold `box`, in the lanes that have `where` above 0."""
    p0, p1, y0, y1 = load_four(boxes, t, k)
    p0, y0 = (
        if_less(0.0, where, lesser(box[0], p0), p0),
        if_less(0.0, where, lesser(box[2], y0), y0),
    )
    p1, y1 = (
        if_less(0.0, where, greater(box[1], p1), p1),
        if_less(0.0, where, greater(box[3], y1), y1),
    )
    store_four(boxes, t, k, (p0, p1, y0, y1))


@inlined
def follow_arcs(driver: DriverLanes, arcs: Arcs, t: int, k: int, boxes: Buffer) -> None:
    """Widen the boxes of the two nodes after (t, k), to hold every state that its arcs lead to.

    `driver` is as worn at that node.
    """
    box, zero = load_four(boxes, t, k), splat(0.0)
    reached = if_less(box[0], np.inf, 1.0, 0.0)
    _widen(boxes, t + 1, k, next_box(driver, box, zero, zero), reached * arcs.unpaid)
    paid = if_less(arcs.high, arcs.low, 0.0, reached)
    _widen(boxes, t + 1, k + 1, next_box(driver, box, arcs.low, arcs.high), paid)


@inlined
def find_node_boxes(driver: DriverLanes, lefts: Buffer, stages: Buffer, boxes: Buffer) -> None:
    """Fill `boxes[t, k]` with the box of states that the floors and caps let reach each node."""
    start_boxes(driver, boxes)
    for t in range(len(stages) - 1):
        arcs = allowed_arcs(stages, t)
        for k in range(t + 1):
            if is_reached(boxes, t, k):
                follow_arcs(worn(driver, load(lefts, (k, 0))), arcs, t, k, boxes)
