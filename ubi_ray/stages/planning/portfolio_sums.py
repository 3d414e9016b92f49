"""Sums over the whole portfolio, with the check that every driver has a discount allowed."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded, add_up
from ubi_ray.errors import InputError
from ubi_ray.pricing import problem
from ubi_ray.pricing.constraints import Constraints, without_usual_rate
from ubi_ray.pricing.feasibility import find_conflicts
from ubi_ray.stages.planning.driver_shard import DriverShard
from ubi_ray.tables.drivers import DriverColumns

_CHUNK = 1 << 16
_MOST_SEGMENTS = 2000  # in a rate table


class PortfolioSums(NamedTuple):
    """What the coordinator must know of the drivers before it solves. It adds up over shards."""

    drivers: int
    premium: Floats  # expected in force with no discounts, by limit and period
    floor_spend: Floats  # on the least discounts allowed, likewise
    segments: Counter[str]  # drivers in each
    assumed: Floats  # drivers whose response is assumed: their number, responses and persistences
    lapses: float  # the sum of the rates
    saturating: int  # drivers whose response saturates
    habituating: int  # drivers whose response wears as they are paid
    kept: int  # drivers whose leaving a discount changes
    earning: int  # drivers who must earn their discount
    without_usual_rate: int  # drivers who can have no offer, for want of a usual rate
    floors_set_aside: int  # those of them who have a min_discount above 0
    fingerprint: int


def _count(shard: DriverShard) -> PortfolioSums:
    """Return the sums over one shard's drivers."""
    drivers, labels, limits = shard.drivers, shard.labels, shard.constraints.limits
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
    horizon = shard.constraints.terms.horizon
    premium, floor_spend = np.zeros((2, limits, horizon))
    for start in range(0, len(labels), _CHUNK):
        chunk = drivers[:, start : start + _CHUNK]
        premium += problem.baseline_premium(chunk, horizon, limits)
        floor_spend += problem.spend(chunk, problem.floors(chunk, horizon).clip(max=1), limits)
    columns = DriverColumns(labels)
    no_offer = without_usual_rate(columns)
    return PortfolioSums(
        len(labels),
        premium,
        floor_spend,
        segments,
        np.array([assumed.sum(), *stated]),
        float(drivers[problem.LAPSE].sum()),
        int(np.count_nonzero(drivers[problem.SATURATION])),
        int(np.count_nonzero(drivers[problem.HABITUATION])),
        int(np.count_nonzero(drivers[problem.LAPSE_RESPONSE])),
        int(np.count_nonzero(drivers[problem.EARNED_BASE] < 1)),
        int(no_offer.sum()),
        int(np.count_nonzero(columns.numbers("min_discount", 0.0)[no_offer])),
        shard.fingerprint,
    )


def _conflicts(shard: DriverShard, first_period: bool) -> tuple[int, str]:
    """Return how many drivers have no discount allowed, and a description of one of them."""
    columns = DriverColumns(shard.labels)
    return find_conflicts(shard.drivers, columns, shard.constraints, first_period)


def sum_up(
    shards: Sharded[DriverShard], constraints: Constraints, by_segment: bool = False
) -> PortfolioSums:
    """Return the portfolio's sums, or raise InputError if a driver or segment has no plan."""
    sums = add_up(shards.map(_count))
    segments = sums.segments
    if by_segment and len(segments) > _MOST_SEGMENTS:
        raise InputError(f"--by-segment: the limit is {_MOST_SEGMENTS:,} segments. Merge some.")
    for name, own in zip(constraints.segments, sums.premium[1:, 0], strict=True):
        if not own:
            known = ", ".join(map(repr, sorted(segments)[:20]))
            raise InputError(
                f"--segment-budget {name}: no driver is in that segment, or it is named twice. "
                f"There are: {known}."
            )
    for first_period in (False, True):
        if conflicts := [each for each in shards.map(_conflicts, first_period) if each[0]]:
            count = sum(count for count, _ in conflicts)
            raise InputError(
                f"No plan can meet the rules for {count:,} of the drivers. {conflicts[0][1]} "
                "Loosen one of them."
            )
    return sums
