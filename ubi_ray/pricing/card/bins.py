"""The bins of a card's column: ranges between round edges, or single labels."""

import math
from decimal import Decimal
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.pricing.card.rows import CardColumn

# One edge is sought between each pair of these quantiles. They are closer in the tails, where a
# small budget is spent.
_QUANTILES = np.array([0, 0.01, 0.025, *np.linspace(0.05, 0.95, 19), 0.975, 0.99, 1])


class Bins(NamedTuple):
    """How one column's values fall into bins. The last bin is for missing values.

    Attributes:
        edges: For numbers, the value at which each bin after the first begins.
        of_labels: For labels, the index that stands for each one and for its other spellings.
    """

    column: CardColumn
    edges: Floats
    of_labels: Ints

    @property
    def size(self) -> int:
        """The number of bins, with the one for missing values."""
        return 1 + (len(self.edges) + 1 if self.column.labels is None else len(self.of_labels))

    def of(self, values: Floats) -> Ints:
        """Return the bin of each of `CardColumn.values`."""
        is_number = self.column.labels is None
        places = np.searchsorted(self.edges, values, side="right") if is_number else values
        return np.where(np.isnan(values), self.size - 1, places).astype(np.intp)


def round_edges(values: Floats) -> Floats:
    """Return ascending round numbers that part a sample into about twenty bins."""
    if not len(known := values[~np.isnan(values)]):
        return np.zeros(0)
    quantiles = np.unique(np.quantile(known, _QUANTILES, method="lower")).tolist()
    return np.array([roundest(low, high) for low, high in pairwise(quantiles)])


def roundest(low: float, high: float) -> float:
    """Return the roundest number above `low`, and at most `high`.

    That is the first multiple there of the largest possible unit, where the units are 1, 2 and 5
    times a power of ten. Decimals keep it exact, so that 0.3 is never written 0.30000000000000004.
    """
    start, end = Decimal(repr(low)), Decimal(repr(high))
    power = max(abs(start), abs(end)).adjusted() + 1
    while True:
        for unit in (Decimal(digit).scaleb(power) for digit in (5, 2, 1)):
            if (found := (math.floor(start / unit) + 1) * unit) <= end:
                return float(found)
        power -= 1
