"""Round the master's mix of plans to one plan for each driver, by sum-up rounding.

Each driver gets their floor, or their best plan at the prices of one of their group's shares. They
choose in turn, so that the running spend stays near the mix's. A shard alone would end about one
driver's spend from the mix, and those errors would add up over shards. So the shards leave a
bounded sample of drivers undecided, and the coordinator rounds those against the summed error.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Buffer, Floats, Ints
from ubi_ray.compute.compiled import kernel
from ubi_ray.compute.lanes import WIDTH
from ubi_ray.compute.sharded import Sharded, add_up
from ubi_ray.pricing.portfolio.book import Book, Totals
from ubi_ray.pricing.portfolio.rounds import Share, sample_offset
from ubi_ray.pricing.problem import PREMIUM, SEGMENT

_MOST_UNDECIDED = 10_000  # about the most drivers whom the coordinator rounds
_LEAST_WEIGHT = 1e-9  # an option with no more weight than this is never taken


class _Options(NamedTuple):
    """Some drivers of one group, with the plans that the mix offers them."""

    columns: Ints  # among the book's open drivers
    plans: Floats  # (options, periods, drivers)
    costs: Floats  # (options, drivers)


class _Undecided(NamedTuple):
    """What the coordinator needs to round some drivers of one group."""

    segment: int
    weights: Floats  # of each option in the mix
    paid: Floats  # expected rewards, as (options, periods, drivers)


def round_mix(books: Sharded[Book], shares: list[Share], anchors: int, live_drivers: int) -> Totals:
    """Give the books the plan that rounds the mix of `shares`, and return its totals."""
    stride = 1 + live_drivers // _MOST_UNDECIDED
    surpluses, undecided = zip(*books.update(_round_most, shares, anchors, stride), strict=True)
    surplus, chosen = np.sum(surpluses, axis=0), dict[int, tuple[Ints, Ints]]()
    for group in sorted({group for own in undecided for group in own}):
        segment, weights, _ = next(own[group] for own in undecided if group in own)
        paid = [own[group].paid if group in own else None for own in undecided]
        joined = np.concatenate([each for each in paid if each is not None], axis=2)
        starts = np.cumsum([0, *(0 if each is None else each.shape[2] for each in paid)])
        options = _round_mix(joined, weights, surplus[segment])
        chosen[group] = options.astype(np.min_scalar_type(len(weights))), starts.astype(np.int32)
    return add_up(books.update(_settle, chosen))


def _round_most(
    book: Book, shares: list[Share], anchors: int, stride: int
) -> tuple[Floats, dict[int, _Undecided]]:
    """Round the mix in one book, but for one in every `stride` of the drivers who have a choice.

    Return the spend above the mix's, as (segments, periods), and those undecided drivers by group.
    """
    book.plan[:], book.costs[:], book.undecided = book.floors, book.floor_costs, {}
    surplus, undecided = np.zeros((book.limits, book.terms.horizon)), {}
    for group, weights, options in _options_by_group(book, shares, anchors):
        columns, plans, costs = options
        segment, premium = int(book.open[SEGMENT, columns[0]]), book.open[PREMIUM, columns]
        paid = np.array([book.shares(columns, each) * premium for each in plans])
        torn = np.flatnonzero((plans != plans[0]).any(axis=(0, 1)))
        left = torn[sample_offset(book, stride) :: stride]
        decided = np.setdiff1d(torn, left, assume_unique=True)
        chosen = np.zeros(len(columns), np.intp)
        chosen[decided] = _round_mix(paid.take(decided, axis=2), weights, surplus[segment])
        _give(book, options, chosen)
        if len(left):
            book.undecided[group] = _Options(columns[left], plans[:, :, left], costs[:, left])
            undecided[group] = _Undecided(segment, weights, paid.take(left, axis=2))
    return surplus, undecided


def _settle(book: Book, chosen: dict[int, tuple[Ints, Ints]]) -> Totals:
    """Give a book's undecided drivers the options chosen for them, and return its totals.

    For each group, `chosen` has every shard's options in turn, and the place at which each begins.
    """
    for group, options in book.undecided.items():
        everyone, starts = chosen[group]
        _give(book, options, everyone[starts[book.shard] :][: len(options.columns)])
    book.undecided = {}
    return book.totals()


def _give(book: Book, options: _Options, chosen: Ints) -> None:
    """Give some drivers the plans and costs of their `chosen` options."""
    everyone = np.arange(len(chosen))
    book.plan[:, options.columns] = options.plans[chosen, :, everyone].T
    book.costs[options.columns] = options.costs[chosen, everyone]


def _options_by_group(
    book: Book, shares: list[Share], anchors: int
) -> Iterator[tuple[int, Floats, _Options]]:
    """Yield each group that has live drivers in this book, with its options' weights and plans.

    Plans are not stored between rounds, so they are computed again.
    """
    order = np.argsort(book.groups.astype(np.int16), kind="stable")
    last_group = max((share.group for share in shares), default=0)
    ends = np.cumsum(np.bincount(book.groups, minlength=last_group + 1))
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
        used = weights > _LEAST_WEIGHT
        yield group, weights[used], _Options(columns, plans[used], costs[used])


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
            if distance < nearest:
                nearest, chosen[i] = distance, k
        for t in range(horizon):
            surplus[t] += paid[chosen[i], t, i]
    return chosen
