"""The user's rules, applied to each shard's drivers; and the refusal of rules no plan can meet."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.cluster.pool import Seat
from ubi_ray.dynamics import CHANNELS, Array, Channel, channel_columns
from ubi_ray.errors import InputError
from ubi_ray.options.parsing import in_money
from ubi_ray.options.settings import Settings, flag
from ubi_ray.parts import Parts, add_up
from ubi_ray.pricing import problem
from ubi_ray.pricing.problem import CAP, FIRST_CAP, FIRST_FLOOR, FLOOR, SEGMENT, Terms
from ubi_ray.pricing.solution import ROUNDING
from ubi_ray.tables import cells, ids, results
from ubi_ray.tables.staging import numbers
from ubi_ray.tables.storage import Location

_MOST_SEGMENTS = 2000  # in a rate table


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
        start, numeric = (
            0,
            ["premium", *channel_columns("probability"), *channel_columns("severity")],
        )
        for k, table in enumerate(tables):
            self.drivers[:, start : start + len(table)] = rules.apply(table)
            start, tables[k] = start + len(table), table.drop_columns(numeric)
        self.labels = pa.concat_tables(tables)  # the ids, and every other column
        self.drawn = np.zeros(len(self.labels), bool)  # for the pilot


def load(seat: Seat, folder: Location, buckets: int, rules: Rules) -> Sheet:
    tables = [results.read_part(folder, bucket) for bucket in seat.share_of(buckets)]
    return Sheet(seat.number, tables or [results.read_part(folder, 0)[:0]], rules)


class Census(NamedTuple):
    drivers: int
    premium: Array  # by limit
    floor_spend: Array
    segments: Counter[str]
    assumed: Array  # how many, then their sums of response and of persistence, by channel


def _count(sheet: Sheet) -> Census:
    drivers, labels, limits = sheet.drivers, sheet.labels, sheet.rules.limits
    segments, assumed = Counter[str](), np.zeros(len(labels), bool)
    if "segment" in labels.column_names:
        counted = pc.value_counts(pc.fill_null(labels["segment"], ""))[: _MOST_SEGMENTS + 1]
        segments.update({each["values"]: each["counts"] for each in counted.to_pylist()})
    if "response_source" in labels.column_names:
        assumed = pc.fill_null(pc.equal(labels["response_source"], "assumed"), False).to_numpy()
    stated = [
        row @ assumed
        for field in list(zip(*problem.channels(drivers), strict=True))[2:]
        for row in field
    ]
    first, later = problem.spend(drivers, problem.floors(drivers, 2).clip(max=1), limits).T
    return Census(
        len(labels),
        problem.spend(drivers, np.ones((1, len(labels))), limits)[:, 0],
        np.column_stack([first] + [later] * (sheet.rules.terms.horizon - 1)),
        segments,
        np.array([assumed.sum(), *stated]),
    )


def _clashes(sheet: Sheet) -> dict[str, tuple[int, str]]:
    """By rule: how many drivers cannot meet it, and one of them described."""
    drivers, rules, found = sheet.drivers, sheet.rules, {}
    always = drivers[FLOOR] > drivers[CAP]
    for rule, mask in (
        ("limits", always),
        ("change", (drivers[FIRST_FLOOR] > drivers[FIRST_CAP]) & ~always),
    ):
        if not mask.any():
            continue
        i = int(np.argmax(mask))
        row = sheet.labels[i : i + 1]
        stated = {
            "--max-discount": rules.max_discount,
            "max_discount": numbers(row, "max_discount", 1.0)[0],
        }
        safe = min(float(c.largest_discount()[0]) for c in problem.channels(drivers[:, [i]]))
        high, high_name = min(
            (value, name)
            for name, value in {
                **stated,
                "the most that keeps risk from going negative": safe,
            }.items()
        )
        low, low_name = numbers(row, "min_discount", 0.0)[0], "min_discount"
        if rule == "change" and rules.max_change is not None:
            current = numbers(row, "current_discount", 0.0)[0]
            named = f"--max-change from their current {current:g}"
            low, low_name = max((low, low_name), (current - rules.max_change, named))
            high, high_name = min((high, high_name), (current + rules.max_change, named))
        clash = f"a shortfall of {low - high:.4g}"
        if low <= high:
            nearest = np.maximum(low - rules.terms.tiers, rules.terms.tiers - high).min()
            clash = f"and the nearest of --tiers is outside that by {nearest:.4g}"
        found[rule] = (
            int(mask.sum()),
            (
                f"In {'period 1' if rule == 'change' else 'every period'}, driver {row['driver_id'][0].as_py()!r} "
                f"must get at least {low:.4g} ({low_name}) and at most {high:.4g} ({high_name}), {clash}."
            ),
        )
    return found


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


def take_census(sheets: Parts[Sheet], rules: Rules, by_segment: bool = False) -> Census:
    """The whole portfolio's census, once each driver's own rules are known to be possible."""
    census = add_up(sheets.ask(_count))
    segments = census.segments
    if by_segment and len(segments) > _MOST_SEGMENTS:
        raise InputError(f"--by-segment: the limit is {_MOST_SEGMENTS:,} segments. Merge some.")
    for name, own in zip(rules.segments, census.premium[1:], strict=True):
        if not own:
            known = ", ".join(map(repr, sorted(segments)[:20]))
            raise InputError(
                f"--segment-budget {name}: no driver is in that segment, or it is named twice. There are: {known}."
            )
    parts = sheets.ask(_clashes)
    for rule in ("limits", "change"):
        if clashes := [part[rule] for part in parts if rule in part]:
            count = sum(count for count, _ in clashes)
            raise InputError(
                f"No plan can meet the rules for {count:,} of the drivers. {clashes[0][1]} Loosen one of them."
            )
    return census


def budgets(
    total: list[Any], by_segment: dict[str, list[Any]], census: Census, option: str = "--budget"
) -> Array:
    """Each limit's budget in each period, in money, once the floors are known to fit."""
    named = {option: total} | {
        f"--segment-budget {name}": each for name, each in by_segment.items()
    }
    amounts = np.empty_like(census.floor_spend)
    for limit, (name, values) in enumerate(named.items()):
        amounts[limit] = [in_money(value, census.premium[limit]) for value in values]
        needed = census.floor_spend[limit]
        for period in np.flatnonzero(needed > amounts[limit] * (1 + ROUNDING))[:1]:
            raise InputError(
                f"No plan can meet {name} in period {period + 1}. The least discounts allowed (by "
                f"min_discount, --max-change or --tiers) cost {needed[period]:,.2f} against a budget of "
                f"{amounts[limit, period]:,.2f}, a shortfall of {needed[period] - amounts[limit, period]:,.2f}."
            )
    return amounts
