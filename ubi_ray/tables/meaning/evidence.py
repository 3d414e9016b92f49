"""The input and output types of the rules in this package, and the helpers that they share."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.errors import InputError
from ubi_ray.tables.layout import Column
from ubi_ray.tables.policies import Rows
from ubi_ray.tables.schema import FEATURE, SPARE, key
from ubi_ray.tables.staging import Staged, codes, numbers


class Ruling(NamedTuple):
    """A decision that `column` has `role`, or that no column has it if `column` is empty.

    `why` is the sentence that the user is shown.
    """

    role: str
    column: str
    why: str


@dataclass(frozen=True)
class Evidence:
    """A sample of a staged table, with the decisions that the rules must respect."""

    staged: Staged
    table: pa.Table  # the excerpt: all the staged rows of a sample of drivers
    settled: Collection[str]  # roles already decided, by the user or by an earlier ruling
    spoken_for: Collection[str] = ()  # columns that the user or a model names as features

    @cached_property
    def others(self) -> list[Column]:
        """Return the columns that could still take a role: features and spares not spoken for."""
        named = set(map(key, self.spoken_for))
        columns = self.staged.layout.prefixed(FEATURE, SPARE)
        return [column for column in columns if key(column.name) not in named]

    def lacks(self, role: str) -> bool:
        """Return whether no column has this role, and nobody has decided that none should."""
        return role not in self.staged.layout and role not in self.settled

    def values(self, column: Column) -> Floats:
        """Return a column of the sample as floats, with labels as codes and NaN for blanks."""
        if column.role.is_numeric:
            return numbers(self.table, column.role.name)
        coded = codes(self.table[column.role.name])
        return np.where(coded < 0, np.nan, coded)

    def ambiguity_error(self, column: str, doubt: str) -> InputError:
        """Return an error that names the table and `column`, with `doubt` as its message."""
        return InputError(f"{self.staged.source.name}, column {column!r}: {doubt}")


def distinct(*columns: Floats) -> int:
    """Return the number of distinct values in one column, or of distinct pairs in two."""
    if len(columns) == 1:
        return len(np.unique(columns[0]))
    first, second = (np.unique(column, return_inverse=True)[1] for column in columns)
    return len(np.unique(first.astype(np.int64) * len(first) + second))


def are_whole(values: Floats) -> bool:
    """Return whether every value is a whole number. NaN is not one."""
    return bool((values == np.floor(values)).all())


def consecutive_rows(rows: Rows) -> tuple[Ints, Ints]:
    """Return the indices (earlier, later) of each pair of a driver's rows one period apart.

    A pair is left out unless its later row is usable (see `Rows.usable`).
    """
    order = np.lexsort((rows.places, rows.drivers))
    follows = (np.diff(rows.drivers[order]) == 0) & (np.diff(rows.places[order]) == 1)
    follows &= rows.usable[order][1:]
    return order[:-1][follows], order[1:][follows]


def signs(values: Floats) -> Ints:
    """Return a code for each value: 0 if negative, 1 if zero, 2 if positive and 3 if blank."""
    return np.nan_to_num(np.sign(values) + 1, nan=3).astype(np.intp)
