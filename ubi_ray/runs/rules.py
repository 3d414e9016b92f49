"""The user's rules, applied to each shard's drivers."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.errors import InputError
from ubi_ray.model.dynamics import CHANNELS, Channel, channel_columns
from ubi_ray.options.settings import flag
from ubi_ray.options.values import Settings
from ubi_ray.pricing import problem
from ubi_ray.pricing.problem import CAP, FIRST_CAP, FIRST_FLOOR, FLOOR, SEGMENT, Terms
from ubi_ray.tables import cells, ids
from ubi_ray.tables.staging import numbers

BENDS = ("saturation", "lapse", "lapse_response")  # optional columns of a drivers table


@dataclass(frozen=True)
class Rules:
    terms: Terms
    max_discount: float
    max_change: float | None
    segments: tuple[str, ...]  # those with a budget, which are limits 1 and up

    @classmethod
    def of(cls, settings: Settings, curved: bool = False) -> "Rules":
        tiers, expenses = tuple(settings.tiers), settings.expense_ratio or 0.0
        terms = Terms.of(
            settings.horizon, settings.interest, tiers, expenses, curved, settings.standing
        )
        segments = tuple(settings.segment_budget)
        return cls(terms, settings.max_discount, settings.max_change, segments)

    @property
    def limits(self) -> int:
        return 1 + len(self.segments)

    def apply(self, table: pa.Table) -> Floats:
        """The drivers matrix for a drivers table."""
        probability, severity = (
            Channel(*(numbers(table, c) for c in channel_columns(n))) for n in CHANNELS
        )
        cap = np.minimum(numbers(table, "max_discount", 1.0), self.max_discount)
        floor = numbers(table, "min_discount", 0.0)
        bends = {name: numbers(table, name, 0.0) for name in BENDS}
        drivers = problem.assemble(
            numbers(table, "premium"), probability, severity, floor, cap, self.terms, **bends
        )
        if self.max_change is not None:
            current = numbers(table, "current_discount", 0.0)
            drivers[FIRST_FLOOR] = np.maximum(
                drivers[FLOOR], self.terms.round_up(current - self.max_change)
            )
            drivers[FIRST_CAP] = np.minimum(
                drivers[CAP], self.terms.round_down(current + self.max_change)
            )
        for low, high in ((FLOOR, CAP), (FIRST_FLOOR, FIRST_CAP)):
            hair = (drivers[low] > drivers[high]) & (
                drivers[low] <= drivers[high] + problem.TOLERANCE
            )
            drivers[low, hair] = drivers[high, hair]  # 0.3 - 0.1 is not quite 0.2
        drivers[SEGMENT] = 1 + places(table, self.segments)
        return drivers


def places(table: pa.Table, segments: tuple[str, ...]) -> Ints:
    """Each driver's place among some segments, or -1. A blank segment is the empty name."""
    if not segments or "segment" not in table.column_names:
        return np.full(len(table), -1)
    coded = ids.single(pc.fill_null(table["segment"], "")).dictionary_encode()
    known = {cells.fold(name): place for place, name in enumerate(segments)}
    found = [known.get(cells.fold(name), -1) for name in coded.dictionary.to_pylist()]
    return np.array(found, np.intp)[coded.indices.to_numpy()]


def check_columns(settings: Settings, has_segments: bool, has_current_discounts: bool) -> None:
    """Refuse a rule whose column is missing, before any work is done."""
    asked = {"segment_budget": settings.segment_budget, "by_segment": settings.by_segment}
    for name, given in asked.items():
        if given and not has_segments:
            raise InputError(
                f"{flag(name)} needs a 'segment' column. Name yours with --column segment=NAME."
            )
    if settings.max_change is not None and not has_current_discounts:
        raise InputError(
            "--max-change needs each driver's current discount: a 'current_discount' column in a "
            "drivers table, or a 'discount' column in a policy table. Use 0 where there is none."
        )
