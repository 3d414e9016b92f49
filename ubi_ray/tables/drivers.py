"""A checked drivers table as the arrays that pricing works on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.tables import cells, ids, staging


class DriverColumns(NamedTuple):
    """Some rows of a drivers table, as `pricing.constraints` reads them."""

    table: pa.Table

    def has(self, name: str) -> bool:
        """Return whether the table has a column, even if all its cells are blank."""
        return name in self.table.column_names

    def driver_id(self, row: int) -> str:
        """Return the id of the driver in one row."""
        return str(self.table["driver_id"][row].as_py())

    def numbers(self, name: str, default: float | None = None) -> Floats:
        """Return a column as floats, with `default` where it is blank or missing."""
        return staging.numbers(self.table, name, default)

    def label_indices(self, name: str, labels: Sequence[str]) -> Ints:
        """Return the index in `labels` of each driver's label, or -1 if it is not there.

        Labels match whatever their case, and a blank is the empty label.
        """
        if not labels or not self.has(name):
            return np.full(len(self.table), -1)
        coded = ids.single(pc.fill_null(self.table[name], "")).dictionary_encode()
        known = {cells.fold(label): place for place, label in enumerate(labels)}
        found = [known.get(cells.fold(label), -1) for label in coded.dictionary.to_pylist()]
        return np.array(found, np.intp)[coded.indices.to_numpy()]

    def segment_indices(self, segments: Sequence[str]) -> Ints:
        """Return the index in `segments` of each driver's segment, or -1 if it is not there."""
        return self.label_indices("segment", segments)
