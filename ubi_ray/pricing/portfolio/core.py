"""The core: the drivers, over all shards, whose discounts are cheapest to move.

Drivers are ranked by how near their break-even prices are to the shadow prices. There is a ranking
for each segment, period and direction, and each driver takes their best rank, so that the core can
move every budget both up and down. Each shard nominates its best, and the coordinator ranks those
again. `primal_recovery` and `menu_recovery` then solve the core in the coordinator.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.compute.sharded import Sharded, add_up
from ubi_ray.pricing import problem
from ubi_ray.pricing.driver import kernels
from ubi_ray.pricing.driver.padding import members
from ubi_ray.pricing.portfolio.book import Book, Totals
from ubi_ray.pricing.portfolio.rounds import sample_offset
from ubi_ray.pricing.problem import SEGMENT

# The core is selected from about this many blocks over all shards, or from one in each shard.
_CANDIDATE_BLOCKS = 256
_NOMINEES = 3  # Each shard nominates this many times its even share of the core.


class Core(NamedTuple):
    """Some drivers near the margin, who are the last axis of every field.

    Attributes:
        shards: Each driver's shard.
        columns: Their column among that shard's open drivers.
        drivers: Their drivers matrix.
        plan: Their current plan.
        regret: (2 * periods, drivers). How far each period's discount is from breaking even if it
            falls, and then if it rises. It is infinite where the discount cannot move that way.
    """

    shards: Ints
    columns: Ints
    drivers: Floats
    plan: Floats
    regret: Floats

    def best(self, size: int) -> "Core":
        """Return up to `size` of these drivers, in order of their best rank by regret."""
        rank, segments = np.empty_like(self.regret), self.drivers[SEGMENT]
        for segment in np.unique(segments):
            inside = segments == segment
            rank[:, inside] = self.regret[:, inside].argsort(axis=1).argsort(axis=1)
        rank = np.where(np.isfinite(self.regret), rank, np.inf).min(axis=0)
        chosen = np.argsort(rank, kind="stable")[: min(size, np.isfinite(rank).sum())]
        return Core._make(field.take(chosen, axis=-1) for field in self)


def select_core(books: Sharded[Book], shards: int, shadow_prices: Floats, size: int) -> Core:
    """Return a core of up to `size` drivers, from the books in that many `shards`."""
    quota, blocks = min(size, -(-_NOMINEES * size // shards)), -(-_CANDIDATE_BLOCKS // shards)
    nominees = books.map(_nominate, shadow_prices, quota, blocks)
    fields = zip(*nominees, strict=True)
    return Core(*(np.concatenate(field, axis=-1) for field in fields)).best(size)


def _nominate(book: Book, shadow_prices: Floats, size: int, most_blocks: int) -> Core:
    """Return up to `size` of this shard's drivers, the best in a sample of `most_blocks` blocks."""
    weights = book.terms.weights
    # Effective prices (weight plus shadow price) 30% lower take in drivers who just miss out.
    blocks = book.live_blocks(0.7 * shadow_prices - 0.3 * weights)
    stride = max(1, -(-len(blocks) // most_blocks))
    columns = members(blocks[sample_offset(book, stride) :: stride])
    drivers, plan = book.open.take(columns, axis=1), book.plan.take(columns, axis=1)
    faced = problem.driver_prices(drivers, problem.segment_prices(shadow_prices))
    worth = (kernels.break_even(drivers, plan, book.terms) - faced) / (faced + weights[:, None])
    regret = np.abs(worth) + np.abs(worth).mean(axis=0)
    can_fall = plan > book.floors[:, columns]
    can_rise = plan < problem.caps(drivers, len(weights))
    regret = np.vstack([np.where(can_fall, regret, np.inf), np.where(can_rise, regret, np.inf)])
    return Core(np.full(len(columns), book.shard), columns, drivers, plan, regret).best(size)


def adopt_plan(books: Sharded[Book], core: Core, plan: Floats) -> Totals:
    """Give the core's drivers a new `plan` in their books, and return the portfolio's totals."""
    moved = (plan != core.plan).any(axis=0)
    return add_up(books.update(_adopt, core.shards[moved], core.columns[moved], plan[:, moved]))


def _adopt(book: Book, shards: Ints, columns: Ints, plan: Floats) -> Totals:
    """Give those of some drivers who are in this shard their plans, and return its totals."""
    own = shards == book.shard
    book.adopt(columns[own], plan[:, own])
    return book.totals()
