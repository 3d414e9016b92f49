"""The impact on customers: who pays more than today under a plan's first discounts, and how much.

A driver's *rise* is their current discount less their first one, as a share of premium. It is
negative for a driver who pays less.
"""

from itertools import pairwise

import numpy as np
import pyarrow as pa

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.runs.sections import Band, Impact, plain
from ubi_ray.tables import outputs
from ubi_ray.tables.storage import Location

FILE = "impact.csv"
UNCHANGED = 1e-6  # a smaller change in a discount is rounding

_EDGES = (0, 0.02, 0.05, 0.1, 0.15, 1)  # of the bands on each side, which include the further one
_SIDE = list(pairwise(_EDGES))
_BANDS = [*((-far, -near) for near, far in _SIDE[::-1]), (0, 0), *_SIDE]
_SUMS = 3  # drivers, premium and its change add up; the two largest rises, which follow, do not


def tallied(groups: Ints, count: int, rises: Floats, premium: Floats) -> Floats:
    """Return the figures of `Band` for each of `count` groups, as (groups, figures, bands)."""
    steps = np.searchsorted(_EDGES[:-1], np.abs(rises) - UNCHANGED)
    cells = groups * len(_BANDS) + len(_SIDE) + np.where(rises < 0, -steps, steps)
    rises, found = np.where(steps > 0, rises, 0.0), np.zeros((5, count * len(_BANDS)))
    for total, values in zip(found[:_SUMS], (None, premium, rises * premium), strict=True):
        total += np.bincount(cells, values, len(total))
    for largest, values in zip(found[_SUMS:], (rises, rises * premium), strict=True):
        np.maximum.at(largest, cells, values)
    return found.reshape(5, count, len(_BANDS)).swapaxes(0, 1)


def merged(one: Floats, other: Floats) -> Floats:
    """Return the (figures, bands) of two groups of drivers together."""
    return np.vstack([one[:_SUMS] + other[:_SUMS], np.maximum(one[_SUMS:], other[_SUMS:])])


def described(figures: Floats) -> list[Band]:
    """Return a group's bands, from those who gain most to those who lose most."""
    return [
        Band(_label(*ends), float(ends[0]), float(ends[1]), int(drivers), *rest)
        for ends, (drivers, *rest) in zip(_BANDS, figures.T.round(6).tolist(), strict=True)
    ]


def _label(low: float, high: float) -> str:
    """Return a band in words."""
    near, far = sorted((abs(100 * low), abs(100 * high)))
    if not far:
        return "no change"
    size = f"over {near:g}" if far == 100 else f"{near:g} to {far:g}" if near else f"up to {far:g}"
    return f"pays {size} points {'more' if high > 0 else 'less'}"


def write(impact: Impact, folder: Location) -> None:
    """Write impact.csv: the bands of all drivers, and then those of each audited group."""
    groups = {"(all)": {"(all)": impact.overall}} | impact.by_group
    rows = [
        {"column": column, "group": group, **plain(band)}
        for column, own in groups.items()
        for group, bands in own.items()
        for band in bands
    ]
    outputs.write_csv([pa.Table.from_pylist(rows)], folder / FILE)
