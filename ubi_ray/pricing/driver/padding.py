"""Padding any number of drivers to the whole blocks that the kernels need, and calling them so."""

import numpy as np

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.compute.lanes import WIDTH
from ubi_ray.pricing import problem
from ubi_ray.pricing.driver import kernels
from ubi_ray.pricing.problem import EARNED_BASE, PREMIUM, Terms


def padded(drivers: Floats, columns: Ints | slice = slice(None)) -> Floats:
    """Return a copy of some columns, padded to whole blocks with drivers who cost nothing."""
    count = drivers[:, columns].shape[1] if isinstance(columns, slice) else len(columns)
    block = np.empty((problem.ROWS, count + -count % WIDTH))
    for row, values in zip(block, drivers, strict=True):  # `take` would first copy a whole view
        row[:count] = values[columns]
    block[:, count:], block[[PREMIUM, EARNED_BASE], count:] = 0.0, 1.0
    return block


def padded_plan(plan: Floats) -> Floats:
    """Return a copy of a plan, padded with zeros to the width that `padded` gives its drivers."""
    return np.ascontiguousarray(np.pad(plan, ((0, 0), (0, -plan.shape[1] % WIDTH))))


def paid_only(drivers: Floats, plan: Floats) -> tuple[Ints, Floats, Floats]:
    """Return the columns of the drivers who get any discount, and their padded matrix and plan."""
    paid = np.flatnonzero(plan.any(axis=0))
    if len(paid) == plan.shape[1]:
        return paid, padded(drivers), padded_plan(plan)
    return paid, padded(drivers, paid), padded_plan(plan.take(paid, axis=1))


def savings(drivers: Floats, plan: Floats, terms: Terms) -> Floats:
    """Return each driver's cost with no discounts, less their cost under `plan`."""
    (paid, block, plans), saved = paid_only(drivers, plan), np.zeros(plan.shape[1])
    saved[paid] = kernels.savings(block, plans, terms)[: len(paid)]
    return saved


def best_at(drivers: Floats, terms: Terms, shadow_prices: Floats, anchors: int) -> Floats:
    """Return the best plan found at these shadow prices, for an unpadded drivers matrix.

    The plan has shape (periods, drivers). `anchors` sets the planner's effort.
    """
    block, prices = padded(drivers), problem.segment_prices(shadow_prices)
    plans, _ = kernels.best(block, np.arange(block.shape[1] // WIDTH), terms, prices, anchors)
    return plans[:, : drivers.shape[1]]


def members(blocks: Ints) -> Ints:
    """Return the column numbers of the drivers in `blocks`."""
    return (blocks[:, None] * WIDTH + np.arange(WIDTH)).ravel()
