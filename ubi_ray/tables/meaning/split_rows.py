"""A driver's several rows in one period: parts of it, as after a change of car, or duplicates."""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Bools
from ubi_ray.tables.policies import Rows
from ubi_ray.tables.staging import codes, repeats

_WHOLE = 1.02  # a period, with room for rounding and leap years


class Splits(NamedTuple):
    """Counts of rows, which add up over buckets."""

    parts: int  # that differ from their fellows
    twins: int  # that could be equal parts, or copies
    alone: int
    alone_and_short: int  # so that a copy would still fit in the period

    @property
    def twins_are_parts(self) -> bool:
        """Whether other drivers' periods are split too, or chance could not have kept all short."""
        by_chance = (self.alone_and_short / max(self.alone, 1)) ** (self.twins / 2)
        return self.parts >= max(6, 0.01 * self.twins) or (self.alone > 0 and by_chance < 1e-9)


def classify(rows: Rows) -> tuple[Bools, Bools, Splits]:
    """The rows that cannot be parts, and the twins."""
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
