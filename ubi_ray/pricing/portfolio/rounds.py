"""One shard's side of the cutting-plane method: the dual oracle.

Drivers are put in groups, and each round returns sums by group, so that the size of the master
problem does not grow with the portfolio.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Buffer, Floats
from ubi_ray.compute.compiled import kernel
from ubi_ray.compute.lanes import WIDTH, load, splat, store
from ubi_ray.pricing.driver.cost_to_go import chance_of_renewal
from ubi_ray.pricing.driver.padding import members
from ubi_ray.pricing.portfolio.book import Book
from ubi_ray.pricing.problem import LAPSE, LAPSE_RESPONSE, PREMIUM, SEGMENT, Terms

# The planner's levels of effort, as numbers of anchor states: for a linear response, and on a menu.
ANCHORS = (4, 6, 10, 16, 28)
_MENU_ANCHORS = (1, 2, 4, 8, 16)
_SAMPLE_BLOCKS = 48  # about the most blocks, over all shards, on which efforts are compared
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples' fractional parts are spread evenly


class Share(NamedTuple):
    """One term of the master's mix: a group's plans at some shadow prices, and their weight."""

    group: int
    weight: float
    shadow_prices: Floats


def sample_offset(book: Book, stride: int) -> int:
    """Return the place in every `stride` blocks at which this shard takes a systematic sample.

    Blocks are in order of efficiency, so shards take different places. Their samples then add up to
    a fair one, even if each has only a block or none.
    """
    return int((0.5 + book.shard * _GOLDEN_RATIO) % 1 * stride)


def anchor_counts(terms: Terms) -> tuple[int, ...]:
    """Return the numbers of anchors that the planner may use under these terms, in rising order."""
    if terms.standing:
        return (1,)
    return _MENU_ANCHORS if terms.curved else ANCHORS


def assign_groups(book: Book, shadow_prices: Floats, groups: int) -> int:
    """Divide each segment into `groups` groups by efficiency, and count the live drivers.

    The drivers who are likely to get a discount at these prices are divided evenly, and the rest
    join the last group. Groups that differ tell the master more than random groups, which would all
    answer alike. Group g of segment s is numbered s * groups + g.
    """
    weights = book.terms.weights
    for segment in range(book.limits):
        inside = np.flatnonzero(book.open[SEGMENT] == segment)
        faced = shadow_prices[0] + (shadow_prices[segment] if segment else 0.0)
        likely = (book.efficiency[inside] >= 0.9 * np.median(1 + faced / weights)).sum()
        size = max(1.0, likely / groups)
        rank = np.minimum(np.arange(len(inside)) / size, groups - 1).astype(np.intp)
        book.groups[inside] = segment * groups + rank
    return len(book.live_blocks(shadow_prices)) * WIDTH


def planner_losses(
    book: Book, shadow_prices: Floats, efforts: tuple[int, ...], live_drivers: int
) -> Floats:
    """Return, for each number of anchors, the Lagrangian cost above the best plans of any.

    It is estimated from a sample of the live blocks, which hold `live_drivers` over all shards.
    """
    stride = 1 + live_drivers // (_SAMPLE_BLOCKS * WIDTH)
    sample = book.live_blocks(shadow_prices)[sample_offset(book, stride) :: stride]
    if not len(sample):
        return np.zeros(len(efforts))
    values = []
    for anchors in efforts:
        plans, costs = book.best(shadow_prices, anchors, sample)
        values.append(costs + book.charges(shadow_prices, members(sample), plans))
    return (values - np.min(values, axis=0)).sum(axis=1) * stride


def respond(book: Book, shadow_prices: Floats, anchors: int, groups: int, stride: int) -> Floats:
    """Return what each group's best plans at these prices add to the floors' spend and cost.

    The result has shape (limits * groups, periods + 1): the extra spend in each period, then the
    extra cost. A `stride` above 1 estimates it from one block in every `stride`, which is a sample
    stratified by efficiency.
    """
    sums = np.zeros((book.limits * groups, book.terms.horizon + 1))
    live = book.live_blocks(shadow_prices)
    live = live[live % stride == sample_offset(book, stride)]
    for start in range(0, len(live), 1024):  # few enough that the plans stay in cache
        blocks = live[start : start + 1024]
        plans, costs = book.best(shadow_prices, anchors, blocks)
        if book.earns:
            plans = book.shares(members(blocks), plans)
        elif book.lapses:
            _weigh_by_presence(book.open, blocks, plans)
        floors, premium = book.floor_shares, book.open[PREMIUM]
        _add_up(blocks, plans, costs, floors, book.floor_costs, premium, book.groups, sums)
    return sums * stride


@kernel
def _weigh_by_presence(drivers: Buffer, blocks: Buffer, plans: Buffer) -> None:
    """Multiply `plans` in place by the probability of being in force.

    This is `Book.shares` for the drivers in `blocks`, if none must earn, without copying them.
    """
    for place, block in enumerate(blocks):
        lapse = load(drivers, (LAPSE, block * WIDTH))
        response, present = load(drivers, (LAPSE_RESPONSE, block * WIDTH)), splat(1.0)
        for t in range(len(plans)):
            c = load(plans, (t, place * WIDTH))
            store(plans, (t, place * WIDTH), c * present)
            present *= chance_of_renewal(lapse, response, c)


@kernel
def _add_up(
    blocks: Buffer,
    plans: Buffer,
    costs: Buffer,
    floors: Buffer,
    floor_costs: Buffer,
    premium: Buffer,
    groups: Buffer,
    sums: Buffer,
) -> None:
    """Add each driver's spend and cost above their floor to their group's row of `sums`.

    `plans` and `costs` cover only `blocks`, and the other inputs cover all open drivers. `plans`
    and `floors` are already expected rewards, as shares of premium.
    """
    for place in range(len(costs)):
        i = blocks[place // WIDTH] * WIDTH + place % WIDTH
        for t in range(len(plans)):
            sums[groups[i], t] += (plans[t, place] - floors[t, i]) * premium[i]
        sums[groups[i], len(plans)] += costs[place] - floor_costs[i]
