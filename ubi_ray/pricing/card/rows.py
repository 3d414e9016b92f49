"""The rows of a rate card, and the look-up of a driver's row. Fields' names are stored keys.

A row has a condition on each column, and holds the drivers who meet them all. A value is *missing*
if it is blank, or if it is a label that the card does not list.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.pricing.constraints import Columns


@dataclass(frozen=True)
class CardColumn:
    """A column that a card is drawn on.

    Attributes:
        name: As the user knows it.
        stored_as: Its name in the drivers table.
        labels: Every label that was seen, in every spelling, or None for a column of numbers.
    """

    name: str
    stored_as: str
    labels: list[str] | None

    @property
    def kind(self) -> Literal["number", "label"]:
        """How its cells are read."""
        return "number" if self.labels is None else "label"

    def values(self, table: Columns) -> Floats:
        """Return each driver's number, or the index of their label, with NaN if it is missing."""
        if self.labels is None:
            return table.numbers(self.stored_as)
        places = table.label_indices(self.stored_as, self.labels)
        return np.where(places < 0, np.nan, places)


@dataclass(frozen=True)
class Condition:
    """What one row asks of one column.

    Attributes:
        low: The least number, or None if there is no least.
        high: The number that a value must be under, or None likewise.
        labels: The labels that belong, or None for all of them.
        missing: Whether a missing value meets the condition.
    """

    low: float | None
    high: float | None
    labels: list[str] | None
    missing: bool

    def admits(self, column: CardColumn, values: Floats) -> Bools:
        """Return a mask of the `CardColumn.values` that meet the condition."""
        met = np.ones(len(values), bool)
        if self.low is not None:
            met &= values >= self.low
        if self.high is not None:
            met &= values < self.high
        if self.labels is not None:
            own = set(self.labels)
            met &= np.isin(values, np.flatnonzero([each in own for each in column.labels or ()]))
        return np.where(np.isnan(values), self.missing, met)


@dataclass(frozen=True)
class Card:
    """Some columns, and rows that each have a condition on every one of them."""

    columns: list[CardColumn]
    rows: list[list[Condition]]

    def row_of(self, table: Columns) -> Ints:
        """Return the index of each driver's row, or -1 unless they are in exactly one."""
        values = [column.values(table) for column in self.columns]
        found, matches = np.zeros((2, len(values[0])), np.intp)
        for index, row in enumerate(self.rows):
            inside = self._holds(row, values)
            found[inside] = index
            matches += inside
        return np.where(matches == 1, found, -1)

    def _holds(self, row: Sequence[Condition], values: Sequence[Floats]) -> Bools:
        """Return a mask of the drivers who meet all of one row's conditions."""
        met = map(Condition.admits, row, self.columns, values)
        return np.logical_and.reduce(list(met))
