"""One shard's side of the cutting-plane method: the dual oracle, and rounding the master's mix.

Drivers are put in groups, and each round returns sums by group, so that the size of the master
problem does not grow with the portfolio.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Buffer, Floats, Ints
from ubi_ray.compute.compiled import kernel
from ubi_ray.compute.lanes import WIDTH, load, splat, store
from ubi_ray.pricing.driver.cost_to_go import chance_of_renewal
from ubi_ray.pricing.portfolio.book import Book, Totals, members
from ubi_ray.pricing.problem import LAPSE, LAPSE_RESPONSE, PREMIUM, SEGMENT, Terms

# The planner's levels of effort, as numbers of anchor states: for a linear response, and on a menu.
ANCHORS = (4, 6, 10, 16, 28)
_MENU_ANCHORS = (1, 2, 4, 8, 16)
_SAMPLE_BLOCKS = 48  # the most blocks on which the levels of effort are compared


class Share(NamedTuple):
    """One term of the master's mix: a group's plans at some shadow prices, and their weight."""

    group: int
    weight: float
    shadow_prices: Floats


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


def planner_losses(book: Book, shadow_prices: Floats, efforts: tuple[int, ...]) -> Floats:
    """Return, for each number of anchors, the Lagrangian cost above the best plans of any.

    It is estimated from a sample of the live blocks.
    """
    live = book.live_blocks(shadow_prices)
    sample = live[:: 1 + len(live) // _SAMPLE_BLOCKS]
    values = []
    for anchors in efforts:
        plans, costs = book.best(shadow_prices, anchors, sample)
        values.append(costs + book.charges(shadow_prices, members(sample), plans))
    return (values - np.min(values, axis=0)).sum(axis=1) * len(live) / max(len(sample), 1)


def respond(book: Book, shadow_prices: Floats, anchors: int, groups: int, stride: int) -> Floats:
    """Return what each group's best plans at these prices add to the floors' spend and cost.

    The result has shape (limits * groups, periods + 1): the extra spend in each period, then the
    extra cost. A `stride` above 1 estimates it from one block in every `stride`, which is a sample
    stratified by efficiency.
    """
    sums = np.zeros((book.limits * groups, book.terms.horizon + 1))
    live = book.live_blocks(shadow_prices)
    live = live[live % stride == stride // 2]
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


def mix(book: Book, shares: list[Share], anchors: int) -> Totals:
    """Round the master's mix to one plan for each driver, and return the book's totals.

    Each driver gets their floor or their best plan at the prices of one of their group's shares,
    chosen so that the group spends about what the mix does. Plans are not stored between rounds, so
    they are computed again.
    """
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
    """Return an option for each driver, by sum-up rounding of the mix's `weights`.

    `paid` has shape (options, periods, drivers). Each driver in turn takes the option that keeps
    the running spend nearest to the mix's. `surplus` is that difference in each period, and is
    updated in place so that it carries over to the next group.
    """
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
