"""What one standing discount for each driver costs, against discounts that may rise and fall."""

from dataclasses import replace

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded
from ubi_ray.pricing import problem
from ubi_ray.pricing.portfolio import bundle
from ubi_ray.pricing.portfolio.book import Book
from ubi_ray.pricing.portfolio.solution import Solution, Task

_SAMPLE, _RATES = 4000, 21  # Each shard tries this many standing rates on at most so many drivers.


def cost_of_standing(books: Sharded[Book], task: Task, solution: Solution) -> float:
    """Return how much more the best standing plan costs than the best plan that may vary.

    If the solution is a standing plan, the other is solved for. Otherwise the difference is
    estimated at the solution's shadow prices.
    """
    if not task.terms.standing:
        return max(sum(books.map(_loss, solution.shadow_prices)), 0.0)
    free = replace(task, terms=task.terms._replace(standing=False), start=None)
    freed = books.map_and_keep(lambda book: Book(book.drivers, free.terms, book.limits, book.shard))
    return max(solution.cost - bundle.solve(freed, free, lambda _: None).cost, 0.0)


def _loss(book: Book, shadow_prices: Floats) -> float:
    """Return what a shard's drivers would lose at these prices by each keeping to one discount.

    Only those whose discount changes can lose, so it is estimated from a sample of them.
    """
    terms, varying = book.terms, np.flatnonzero(np.ptp(book.plan, axis=0) > 0)
    if not len(sample := varying[:: 1 + len(varying) // _SAMPLE]):
        return 0.0
    drivers = book.open.take(sample, axis=1)

    def charged(plan: Floats) -> Floats:
        """Return each sampled driver's cost under a plan, with its spend at the shadow prices."""
        return problem.costs(drivers, plan, terms) + book.charges(shadow_prices, sample, plan)

    rates = terms.tiers if len(terms.tiers) else np.linspace(0, drivers[problem.CAP].max(), _RATES)
    best = np.min(
        [charged(problem.within_limits(drivers, c, terms.horizon)) for c in rates], axis=0
    )
    return float((best - charged(book.plan[:, sample])).mean() * len(varying))
