"""The portfolio's lapse rate.

Estimand: the probability that a driver leaves within one period.

Method: leavers over drivers exposed, pooled over periods. Leavers are counted in two ways, and the
higher rate is taken, since each can miss some.

- By rows: a driver has a row in one period and none in the next. Where renewals fall in the middle
  of periods, this takes new drivers as exposed before their first renewal has come.
- By ends of periods: a driver is on cover at the end of one period, and not at the end of the next.
  This needs rows that say when cover has ended, and misses the part of the latest period that is
  still to come.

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
        missed_by_rows: How far the rate is above that of the count by rows.
    """

    rate: float | None
    renewals: int
    periods: list[int]
    incomplete: list[int]
    renamed: list[int]
    missed_by_rows: float = 0.0


def measure_lapse_rate(panels: Sharded[Panel]) -> LapseRate:
    """Return the share of drivers who leave at a renewal, over the periods that can show it."""
    before, after, stayed, at_end, at_next_end = np.sum(panels.map(_count_in_force), axis=0)
    rates, size = 1 - stayed / before.clip(1), after / before.clip(1)
    renamed = (before > 0) & (size >= 0.5) & (rates > 1 - _FEW_STAY)
    incomplete = (before > 0) & (size < 0.5)
    plausible = (before > 0) & ~renamed & ~incomplete
    for period in np.flatnonzero(plausible & (size < 0.8)):
        others = rates[plausible & (np.arange(len(rates)) != period)]
        incomplete[period] = len(others) and rates[period] > np.median(others) + _UNUSUAL
    used = plausible & ~incomplete
    renewals = int(before[used].sum())
    by_rows = rate = float(1 - stayed[used].sum() / max(renewals, 1))
    # A fault in the period after next would make the next one's drivers seem to have ended.
    clear = used & np.append(used[1:], True)
    if exposed := int(at_end[clear].sum()):
        by_ends = float(1 - at_next_end[clear].sum() / exposed)
        rate, renewals = (by_ends, exposed) if by_ends > by_rows else (by_rows, renewals)
    return LapseRate(
        rate if renewals else None,
        renewals,
        np.flatnonzero(used).tolist(),
        np.flatnonzero(incomplete).tolist(),
        np.flatnonzero(renamed).tolist(),
        rate - by_rows,
    )


def _count_in_force(panel: Panel) -> Ints:
    """Count drivers for each period but the last, as (5, periods - 1).

    They are those with a row in it, in the next, and in both. Then come those on cover at its end,
    and at the end of the next as well. A driver who has a row in the next period has not ended.
    """
    before, after = panel.present[:-1], panel.present[1:]
    at_end = panel.present & ~panel.ended
    at_end[:-1] |= before & after
    counted = before, after, before & after, at_end[:-1], at_end[:-1] & at_end[1:]
    return np.array(counted).sum(axis=2)
