"""The portfolio's lapse rate: the share of one period's drivers who are missing from the next.

Two faults of a file look like mass lapsing, and such periods are left out. The next period may be
incomplete: under half the size, or a fifth smaller with far more leavers than is usual. Or it may
be full of drivers, with almost none of the same ids.
"""

from dataclasses import dataclass

import numpy as np

from ubi_ray.compute.arrays import Ints
from ubi_ray.compute.sharded import Sharded
from ubi_ray.experiment.panel import Panel

_FEW_STAY = 0.05
_UNUSUAL = 0.2  # a lapse rate this far above the other periods' median


@dataclass(frozen=True)
class Attrition:
    """Periods are places on the panel's calendar, and are those that drivers would have left."""

    rate: float | None  # none if no period can tell
    renewals: int  # how many it rests on
    periods: list[int]  # those used
    incomplete: list[int]  # left out, because the next period is incomplete
    renamed: list[int]  # left out, because the next period has other ids


def measure_attrition(panels: Sharded[Panel]) -> Attrition:
    before, after, stayed = np.sum(panels.map(_count), axis=0)
    rates, size = 1 - stayed / before.clip(1), after / before.clip(1)
    renamed = (before > 0) & (size >= 0.5) & (rates > 1 - _FEW_STAY)
    incomplete = (before > 0) & (size < 0.5)
    plausible = (before > 0) & ~renamed & ~incomplete
    for period in np.flatnonzero(plausible & (size < 0.8)):
        others = rates[plausible & (np.arange(len(rates)) != period)]
        incomplete[period] = len(others) and rates[period] > np.median(others) + _UNUSUAL
    used = plausible & ~incomplete
    renewals = int(before[used].sum())
    return Attrition(
        float(1 - stayed[used].sum() / renewals) if renewals else None,
        renewals,
        np.flatnonzero(used).tolist(),
        np.flatnonzero(incomplete).tolist(),
        np.flatnonzero(renamed).tolist(),
    )


def _count(panel: Panel) -> Ints:
    before, after = panel.present[:-1], panel.present[1:]
    return np.array([before, after, before & after]).sum(axis=2)
