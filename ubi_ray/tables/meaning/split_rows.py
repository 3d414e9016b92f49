"""Tell whether a driver's several rows in one period are parts of that period or duplicates.

*Parts* differ from each other, as after a change of car, and their exposures fit within the period.
*Twins* fit too, but are identical and have no claims, so they could be equal parts or copies. Only
the whole table can show which.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Bools
from ubi_ray.tables.policies import Rows
from ubi_ray.tables.staging import codes, repeats

_WHOLE = 1.02  # the most exposure in one period, with room for rounding and leap years


class Splits(NamedTuple):
    """The number of rows of each kind in one bucket. The buckets' counts can be added up."""

    parts: int
    twins: int
    alone: int  # rows that are their driver's only one in the period
    alone_and_short: int  # those of them so short that a copy would still fit in the period

    @property
    def twins_are_parts(self) -> bool:
        """Return whether the twins should be taken as equal parts of a period, and not as copies.

        They are if enough other rows are plainly parts, or if copies of rows picked at random would
        almost never all have been short enough to fit.
        """
        by_chance = (self.alone_and_short / max(self.alone, 1)) ** (self.twins / 2)
        return self.parts >= max(6, 0.01 * self.twins) or (self.alone > 0 and by_chance < 1e-9)


def classify(rows: Rows) -> tuple[Bools, Bools, Splits]:
    """Return a mask of the rows that are faults, a mask of the twins, and the counts of each kind.

    A driver's rows in one period are faults if their exposures add up to more than the period, or
    if they are identical and have a claim.
    """
    repeated = repeats(rows.slots)
    wrong, twins = np.zeros_like(repeated), np.zeros_like(repeated)
    if len(places := np.flatnonzero(repeated)):
        table, slot = rows.table.take(places), np.unique(rows.slots[places], return_inverse=True)[1]
        first = np.unique(slot, return_index=True)[1][slot]
        differs = np.zeros(len(places), bool)
        for name in (name for name in table.column_names if not name.startswith("_")):
            differs |= (values := codes(table[name])) != values[first]
        alike = (np.bincount(slot, differs) == 0)[slot]
        too_long = np.bincount(slot, rows.exposure[places])[slot] > _WHOLE
        own_claims = np.fmax(rows.numbers("claim_count", 0.0), rows.numbers("claim_amount", 0.0))
        wrong[places] = too_long | (alike & (own_claims[places] > 0))
        twins[places] = alike & ~wrong[places]
    short = ~repeated & (rows.exposure <= _WHOLE / 2)
    counts = (repeated & ~wrong & ~twins, twins, ~repeated, short)
    return wrong, twins, Splits(*(int(mask.sum()) for mask in counts))
