"""The portfolio's lapse rate.

Estimand: the probability that a driver who is in force in one period is missing from the next.

Method: leavers over drivers exposed, pooled over periods.

Assumptions: the rate is the same in every period, and a missing driver has left. Two faults of a
file look like mass lapsing, and such periods are left out. The next period may be incomplete: under
half the size, or a fifth smaller with far more leavers than is usual. Or it may be full of drivers,
with almost none of the same ids.
"""

from dataclasses import dataclass

import numpy as np

from ubi_ray.compute.arrays import Ints
from ubi_ray.compute.sharded import Sharded
from ubi_ray.model.panel import Panel

# Both are judgements of what a fault in a file explains better than real lapsing does.
_FEW_STAY = 0.05  # If a smaller share stay while the book keeps its size, the ids have changed.
_UNUSUAL = 0.2  # A lapse rate this far above the other periods' median suggests missing rows.


@dataclass(frozen=True)
class LapseRate:
    """The measured rate. A period is the index in the panel of the one that drivers would leave.

    Attributes:
        rate: The share who leave at a renewal, or None if no period can tell.
        renewals: The number of driver-periods that it rests on.
        periods: The periods that were used.
        incomplete: Those left out because the next period is incomplete.
        renamed: Those left out because the next period has other ids.
    """

    rate: float | None
    renewals: int
    periods: list[int]
    incomplete: list[int]
    renamed: list[int]


def measure_lapse_rate(panels: Sharded[Panel]) -> LapseRate:
    """Return the share of drivers who leave at a renewal, over the periods that can show it."""
    before, after, stayed = np.sum(panels.map(_count_in_force), axis=0)
    rates, size = 1 - stayed / before.clip(1), after / before.clip(1)
    renamed = (before > 0) & (size >= 0.5) & (rates > 1 - _FEW_STAY)
    incomplete = (before > 0) & (size < 0.5)
    plausible = (before > 0) & ~renamed & ~incomplete
    for period in np.flatnonzero(plausible & (size < 0.8)):
        others = rates[plausible & (np.arange(len(rates)) != period)]
        incomplete[period] = len(others) and rates[period] > np.median(others) + _UNUSUAL
    used = plausible & ~incomplete
    renewals = int(before[used].sum())
    return LapseRate(
        float(1 - stayed[used].sum() / renewals) if renewals else None,
        renewals,
        np.flatnonzero(used).tolist(),
        np.flatnonzero(incomplete).tolist(),
        np.flatnonzero(renamed).tolist(),
    )


def _count_in_force(panel: Panel) -> Ints:
    """Count the drivers in force in each period, in the next, and in both, as (3, periods - 1)."""
    before, after = panel.present[:-1], panel.present[1:]
    return np.array([before, after, before & after]).sum(axis=2)
