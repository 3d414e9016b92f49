"""The user's rules, applied to each shard's drivers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.cluster.pool import Seat
from ubi_ray.dynamics import CHANNELS, Array, Channel, channel_columns
from ubi_ray.errors import InputError
from ubi_ray.options.settings import Settings, flag
from ubi_ray.pricing import problem
from ubi_ray.pricing.problem import CAP, FIRST_CAP, FIRST_FLOOR, FLOOR, SEGMENT, Terms
from ubi_ray.tables import cells, ids, results
from ubi_ray.tables.staging import numbers
from ubi_ray.tables.storage import Location


@dataclass(frozen=True)
class Rules:
    terms: Terms
    max_discount: float
    max_change: float | None
    segments: tuple[str, ...]  # those with a budget, which are limits 1 and up

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Rules":
        terms = Terms.of(options["horizon"], options["interest"], tuple(options["tiers"]))
        return cls(
            terms, options["max_discount"], options["max_change"], tuple(options["segment_budget"])
        )

    @property
    def limits(self) -> int:
        return 1 + len(self.segments)

    def apply(self, table: pa.Table) -> Array:
        """The drivers matrix for a drivers table."""
        probability, severity = (
            Channel(*(numbers(table, c) for c in channel_columns(n))) for n in CHANNELS
        )
        cap = np.minimum(numbers(table, "max_discount", 1.0), self.max_discount)
        floor = numbers(table, "min_discount", 0.0)
        drivers = problem.assemble(
            numbers(table, "premium"), probability, severity, floor, cap, self.terms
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


def places(table: pa.Table, segments: tuple[str, ...]) -> Array:
    """Each driver's place among some segments, or -1. A blank segment is the empty name."""
    if not segments or "segment" not in table.column_names:
        return np.full(len(table), -1)
    coded = ids.single(pc.fill_null(table["segment"], "")).dictionary_encode()
    known = {cells.fold(name): place for place, name in enumerate(segments)}
    found = [known.get(cells.fold(name), -1) for name in coded.dictionary.to_pylist()]
    return np.array(found, np.intp)[coded.indices.to_numpy()]


class Sheet:
    """A shard's drivers, ready to price."""

    def __init__(self, number: int, tables: list[pa.Table], rules: Rules) -> None:
        self.number, self.rules = number, rules
        self.drivers = np.empty((problem.ROWS, sum(map(len, tables))))
        start = 0
        numeric = ["premium", *channel_columns("probability"), *channel_columns("severity")]
        for k, table in enumerate(tables):
            self.drivers[:, start : start + len(table)] = rules.apply(table)
            start, tables[k] = start + len(table), table.drop_columns(numeric)
        self.labels = pa.concat_tables(tables)  # the ids, and every other column
        self.drawn = np.zeros(len(self.labels), bool)  # for the pilot


def load(seat: Seat, folder: Location, buckets: int, rules: Rules) -> Sheet:
    tables = [results.read_part(folder, bucket) for bucket in seat.share_of(buckets)]
    return Sheet(seat.number, tables or [results.read_part(folder, 0)[:0]], rules)


def check_columns(settings: Settings, has_segments: bool, has_current_discounts: bool) -> None:
    """Refuse a rule whose column is missing, before any work is done."""
    for name in ("segment_budget", "by_segment"):
        if getattr(settings, name) and not has_segments:
            raise InputError(
                f"{flag(name)} needs a 'segment' column. Name yours with --column segment=NAME."
            )
    if settings.max_change is not None and not has_current_discounts:
        raise InputError(
            "--max-change needs each driver's current discount: a 'current_discount' column in a "
            "drivers table, or a 'discount' column in a policy table. Use 0 where there is none."
        )
