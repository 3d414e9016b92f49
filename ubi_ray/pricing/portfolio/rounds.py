"""A shard's side of the search for shadow prices: sums by group, then the mix of plans."""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Buffer, Floats, Ints
from ubi_ray.compute.compiled import kernel
from ubi_ray.compute.lanes import WIDTH, load, splat, store
from ubi_ray.pricing.driver.cost_to_go import chance_of_renewal
from ubi_ray.pricing.portfolio.book import Book, Totals, members
from ubi_ray.pricing.problem import LAPSE, LAPSE_RESPONSE, PREMIUM, SEGMENT, Terms

ANCHORS = (4, 6, 10, 16, 28)  # the planner's efforts to choose from
_MENU_ANCHORS = (1, 2, 4, 8, 16)
_SAMPLE_BLOCKS = 48


class Share(NamedTuple):
    """A share of one group that takes its best plans at some shadow prices."""

    group: int
    weight: float
    shadow_prices: Floats


class Workload(NamedTuple):
    live_drivers: int
    losses: Floats  # by how much the planner would miss the best plans, at each of its efforts


def efforts(terms: Terms) -> tuple[int, ...]:
    if terms.standing:
        return (1,)
    return _MENU_ANCHORS if terms.curved else ANCHORS


def assign_groups(book: Book, shadow_prices: Floats, groups: int) -> Workload:
    """Cut each segment into groups by appeal, and size up the work at these prices.

    Groups of unlike drivers tell the coordinator more than random groups, which all answer alike.
    Group g of segment s is numbered s * groups + g.
    """
    weights = book.terms.weights
    for segment in range(book.limits):
        inside = np.flatnonzero(book.open[SEGMENT] == segment)
        faced = shadow_prices[0] + (shadow_prices[segment] if segment else 0.0)
        likely = (book.efficiency[inside] >= 0.9 * np.median(1 + faced / weights)).sum()
        size = max(1.0, likely / groups)
        rank = np.minimum(np.arange(len(inside)) / size, groups - 1).astype(np.intp)
        book.groups[inside] = segment * groups + rank

    live = book.live_blocks(shadow_prices)
    sample = live[:: 1 + len(live) // _SAMPLE_BLOCKS]
    values = []
    for anchors in efforts(book.terms):
        plans, costs = book.best(shadow_prices, anchors, sample)
        values.append(costs + book.charges(shadow_prices, members(sample), plans))
    losses = (values - np.min(values, axis=0)).sum(axis=1) * len(live) / max(len(sample), 1)
    return Workload(len(live) * WIDTH, losses)


def respond(book: Book, shadow_prices: Floats, anchors: int, groups: int, stride: int) -> Floats:
    """By group, what the best plans add to the floors' spend in each period, then to their cost.

    A stride above 1 estimates the sums from every so-manyth block: a sample stratified by appeal.
    """
    sums = np.zeros((book.limits * groups, book.terms.horizon + 1))
    live = book.live_blocks(shadow_prices)
    live = live[live % stride == stride // 2]
    for start in range(0, len(live), 1024):  # few enough that the plans stay in cache
        blocks = live[start : start + 1024]
        plans, costs = book.best(shadow_prices, anchors, blocks)
        if book.lapses:
            _weigh_by_presence(book.open, blocks, plans)
        floors, premium = book.floor_shares, book.open[PREMIUM]
        _add_up(blocks, plans, costs, floors, book.floor_costs, premium, book.groups, sums)
    return sums * stride


@kernel
def _weigh_by_presence(drivers: Buffer, blocks: Buffer, plans: Buffer) -> None:
    """`Book.shares`, in place and without copying the drivers."""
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
    for place in range(len(costs)):
        i = blocks[place // WIDTH] * WIDTH + place % WIDTH
        for t in range(len(plans)):
            sums[groups[i], t] += (plans[t, place] - floors[t, i]) * premium[i]
        sums[groups[i], len(plans)] += costs[place] - floor_costs[i]


def mix(book: Book, shares: list[Share], anchors: int) -> Totals:
    """Give each driver one of their group's plans, so that the group spends what the mix does."""
    book.plan[:], book.costs[:] = book.floors, book.floor_costs
    order = np.argsort(book.groups.astype(np.int16), kind="stable")
    last_group = max((share.group for share in shares), default=0)
    ends = np.cumsum(np.bincount(book.groups, minlength=last_group + 1))
    surplus = np.zeros((book.limits, book.terms.horizon))
    for group in sorted({share.group for share in shares}):
        own = [share for share in shares if share.group == group]
        columns = order[ends[group - 1] if group else 0 : ends[group]]
        live = [book.live_blocks(share.shadow_prices) for share in own]
        last_live = max((blocks[-1] for blocks in live if len(blocks)), default=-1)
        columns = columns[columns < (last_live + 1) * WIDTH]
        if not len(columns):
            continue
        # Whatever weight the shares leave over stays at the floor.
        weights = np.array([share.weight for share in own] + [1 - sum(s.weight for s in own)])
        plans = np.repeat(book.floors[None, :, columns], len(weights), axis=0)
        costs = np.repeat(book.floor_costs[None, columns], len(weights), axis=0)
        homes, lanes = np.divmod(columns, WIDTH)
        is_used = np.bincount(homes, minlength=last_live + 1) > 0
        for k, share in enumerate(own):
            blocks = live[k][is_used[live[k]]]
            places = np.full(len(is_used), -1)
            places[blocks] = np.arange(len(blocks))
            moving = places[homes] >= 0
            place = (places[homes] * WIDTH + lanes)[moving]
            best_plans, best_costs = book.best(share.shadow_prices, anchors, blocks)
            plans[k][:, moving], costs[k, moving] = best_plans[:, place], best_costs[place]
        segment = int(book.open[SEGMENT, columns[0]])
        paid = np.array(
            [book.shares(columns, each) * book.open[PREMIUM, columns] for each in plans]
        )
        chosen, everyone = _round_mix(paid, weights, surplus[segment]), np.arange(len(columns))
        book.plan[:, columns] = plans[chosen, :, everyone].T
        book.costs[columns] = costs[chosen, everyone]
    return book.totals()


@kernel
def _round_mix(paid: Buffer, weights: Buffer, surplus: Buffer) -> Ints:
    """For each driver in turn, the option that keeps the running spend nearest to the mix's."""
    options, horizon, count = paid.shape
    chosen = np.zeros(count, np.intp)
    for i in range(count):
        for k in range(options):
            for t in range(horizon):
                surplus[t] -= weights[k] * paid[k, t, i]
        nearest = np.inf
        for k in range(options):
            distance = 0.0
            for t in range(horizon):
                distance += (surplus[t] + paid[k, t, i]) ** 2
            if weights[k] > 1e-9 and distance < nearest:
                nearest, chosen[i] = distance, k
        for t in range(horizon):
            surplus[t] += paid[chosen[i], t, i]
    return chosen
