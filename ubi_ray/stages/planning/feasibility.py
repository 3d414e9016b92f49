"""Sums over the whole portfolio, and the refusal of rules that no plan can meet."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded, add_up
from ubi_ray.errors import InputError
from ubi_ray.options.parsing import in_money_by_period
from ubi_ray.options.values import Money
from ubi_ray.pricing import problem
from ubi_ray.pricing.portfolio.solution import ROUNDING
from ubi_ray.pricing.problem import CAP, FIRST_CAP, FIRST_FLOOR, FLOOR
from ubi_ray.runs.rules import Rules
from ubi_ray.stages.planning.roster import Roster
from ubi_ray.tables.staging import numbers

_CHUNK = 1 << 16
_MOST_SEGMENTS = 2000  # in a rate table


class PortfolioSums(NamedTuple):
    drivers: int
    premium: Floats  # expected in force with no discounts, by limit and period
    floor_spend: Floats
    segments: Counter[str]
    assumed: Floats  # how many, then their sums of response and of persistence, by channel
    lapses: float  # the sum of the rates
    saturating: int
    kept: int  # drivers whose leaving a discount changes
    fingerprint: int


def _count(roster: Roster) -> PortfolioSums:
    drivers, labels, limits = roster.drivers, roster.labels, roster.rules.limits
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
    horizon = roster.rules.terms.horizon
    premium, floor_spend = np.zeros((2, limits, horizon))
    for start in range(0, len(labels), _CHUNK):
        chunk = drivers[:, start : start + _CHUNK]
        premium += problem.baseline_premium(chunk, horizon, limits)
        floor_spend += problem.spend(chunk, problem.floors(chunk, horizon).clip(max=1), limits)
    return PortfolioSums(
        len(labels),
        premium,
        floor_spend,
        segments,
        np.array([assumed.sum(), *stated]),
        float(drivers[problem.LAPSE].sum()),
        int(np.count_nonzero(drivers[problem.SATURATION])),
        int(np.count_nonzero(drivers[problem.LAPSE_RESPONSE])),
        roster.fingerprint,
    )


def _clashes(roster: Roster, first_period: bool) -> tuple[int, str]:
    """How many drivers have no discount that they may be given, and one of them described."""
    low, high = (FIRST_FLOOR, FIRST_CAP) if first_period else (FLOOR, CAP)
    stuck = np.flatnonzero(roster.drivers[low] > roster.drivers[high])
    return len(stuck), _clash(roster, stuck[0], first_period) if len(stuck) else ""


def _clash(roster: Roster, i: int, first_period: bool) -> str:
    row, rules = roster.labels[i : i + 1], roster.rules
    own = roster.drivers[:, [i]]
    safe = min(float(c.largest_discount(own[problem.SATURATION])[0]) for c in problem.channels(own))
    lows = [(numbers(row, "min_discount", 0.0)[0], "min_discount")]
    highs = [
        (rules.max_discount, "--max-discount"),
        (numbers(row, "max_discount", 1.0)[0], "max_discount"),
        (safe, "the most that keeps risk from going negative"),
    ]
    if first_period and rules.max_change is not None:
        current = numbers(row, "current_discount", 0.0)[0]
        named = f"--max-change from their current {current:g}"
        lows.append((current - rules.max_change, named))
        highs.append((current + rules.max_change, named))
    (low, low_name), (high, high_name) = max(lows), min(highs)
    clash = f"a shortfall of {low - high:.4g}"
    if low <= high:
        nearest = np.maximum(low - rules.terms.tiers, rules.terms.tiers - high).min()
        clash = f"and the nearest of --tiers is outside that by {nearest:.4g}"
    when, who = "period 1" if first_period else "every period", row["driver_id"][0].as_py()
    return (
        f"In {when}, driver {who!r} must get at least {low:.4g} ({low_name}) "
        f"and at most {high:.4g} ({high_name}), {clash}."
    )


def sum_up(rosters: Sharded[Roster], rules: Rules, by_segment: bool = False) -> PortfolioSums:
    """The portfolio's sums, once each driver's own rules are known to be possible."""
    sums = add_up(rosters.map(_count))
    segments = sums.segments
    if by_segment and len(segments) > _MOST_SEGMENTS:
        raise InputError(f"--by-segment: the limit is {_MOST_SEGMENTS:,} segments. Merge some.")
    for name, own in zip(rules.segments, sums.premium[1:, 0], strict=True):
        if not own:
            known = ", ".join(map(repr, sorted(segments)[:20]))
            raise InputError(
                f"--segment-budget {name}: no driver is in that segment, or it is named twice. "
                f"There are: {known}."
            )
    for first_period in (False, True):
        if clashes := [clash for clash in rosters.map(_clashes, first_period) if clash[0]]:
            count = sum(count for count, _ in clashes)
            raise InputError(
                f"No plan can meet the rules for {count:,} of the drivers. {clashes[0][1]} Loosen "
                "one of them."
            )
    return sums


def budgets_in_money(
    total: Sequence[Money],
    by_segment: Mapping[str, Sequence[Money]],
    sums: PortfolioSums,
    option: str = "--budget",
) -> Floats:
    """Each limit's budget in each period, in money, once the floors are known to fit."""
    named = {option: total} | {
        f"--segment-budget {name}": each for name, each in by_segment.items()
    }
    amounts = np.empty_like(sums.floor_spend)
    for limit, (name, values) in enumerate(named.items()):
        amounts[limit] = in_money_by_period(values, sums.premium[limit])
        needed = sums.floor_spend[limit]
        for period in np.flatnonzero(needed > amounts[limit] * (1 + ROUNDING))[:1]:
            raise InputError(
                f"No plan can meet {name} in period {period + 1}. The least discounts allowed (by "
                f"min_discount, --max-change or --tiers) cost {needed[period]:,.2f} against a "
                f"budget of {amounts[limit, period]:,.2f}, a shortfall of "
                f"{needed[period] - amounts[limit, period]:,.2f}."
            )
    return amounts
