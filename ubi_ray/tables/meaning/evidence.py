"""What the rules look at, and what they conclude."""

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
    """A role's column, or none, and a sentence that says why."""

    role: str
    column: str
    why: str


@dataclass(frozen=True)
class Evidence:
    staged: Staged
    table: pa.Table  # an excerpt
    settled: Collection[str]  # roles that are not ours to judge
    spoken_for: Collection[str] = ()  # columns that the user has called features

    @cached_property
    def others(self) -> list[Column]:
        """The columns that could fill a role."""
        named = set(map(key, self.spoken_for))
        columns = self.staged.layout.prefixed(FEATURE, SPARE)
        return [column for column in columns if key(column.name) not in named]

    def lacks(self, role: str) -> bool:
        return role not in self.staged.layout and role not in self.settled

    def values(self, column: Column) -> Floats:
        """Numbers as they are, and labels as codes, with NaN for blanks."""
        if column.role.is_numeric:
            return numbers(self.table, column.role.name)
        coded = codes(self.table[column.role.name])
        return np.where(coded < 0, np.nan, coded)

    def ambiguity_error(self, column: str, doubt: str) -> InputError:
        return InputError(f"{self.staged.source.name}, column {column!r}: {doubt}")


def distinct(*columns: Floats) -> int:
    """How many different rows some columns have."""
    if len(columns) == 1:
        return len(np.unique(columns[0]))
    first, second = (np.unique(column, return_inverse=True)[1] for column in columns)
    return len(np.unique(first.astype(np.int64) * len(first) + second))


def are_whole(values: Floats) -> bool:
    return bool((values == np.floor(values)).all())


def consecutive_rows(rows: Rows) -> tuple[Ints, Ints]:
    """Pairs of a driver's rows, one period apart, where the later one's claims are known."""
    order = np.lexsort((rows.places, rows.drivers))
    follows = (np.diff(rows.drivers[order]) == 0) & (np.diff(rows.places[order]) == 1)
    follows &= rows.usable[order][1:]
    return order[:-1][follows], order[1:][follows]


def signs(values: Floats) -> Ints:
    """A number's levels: negative, zero, positive and blank."""
    return np.nan_to_num(np.sign(values) + 1, nan=3).astype(np.intp)
