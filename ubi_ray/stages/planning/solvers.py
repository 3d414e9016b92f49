"""Running the chosen method on the shards."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded, add_up
from ubi_ray.errors import InputError
from ubi_ray.pricing.portfolio import bundle
from ubi_ray.pricing.portfolio.book import Book, Totals
from ubi_ray.pricing.portfolio.solution import (
    Round,
    Solution,
    Task,
    checked_bound,
    repair_to_budget,
)
from ubi_ray.pricing.reference import subgradient
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.sections import RateCard, RateTable
from ubi_ray.stages.planning.driver_shard import DriverShard
from ubi_ray.stages.planning.loading import Portfolio, PricingOptions
from ubi_ray.tables import cells
from ubi_ray.tables.drivers import DriverColumns

EXACT_MOST_DISCOUNTS = 48  # drivers times periods
_SCIP_SECONDS = 60.0  # unless the user gives a time limit
_SCIP_TOLERANCE = 1e-6  # relative; its rounding is coarser than ours


@dataclass(frozen=True)
class Solved:
    """A plan, which the shards' books hold, with its figures and what only one method gives."""

    books: Sharded[Book]
    solution: Solution
    rate_table: RateTable | None = None
    segment_sizes: dict[str, int] | None = None  # the number of drivers in each row of that table
    grid: subgradient.Grid | None = None
    dual_bound: float | None = None
    rate_card: RateCard | None = None


def open_book(shard: DriverShard, all_open: bool = False) -> Book:
    """Return the solver's view of a shard's drivers. With `all_open`, none is screened out."""
    constraints = shard.constraints
    return Book(shard.drivers, constraints.terms, constraints.limits, shard.number, all_open)


def solve(
    log: RunLog,
    portfolio: Portfolio,
    task: Task,
    options: PricingOptions,
    on_round: Callable[[Round], None],
    judged: bool = True,
) -> Solved:
    """Return the best plan by the chosen method, calling `on_round` after each round.

    Any rate card is `judged` against other sizes of card, unless that is false.
    """
    method, drivers, horizon = options.solver.method, portfolio.sums.drivers, task.terms.horizon
    if method == "exact" and drivers * horizon > EXACT_MOST_DISCOUNTS:
        raise InputError(
            f"--method exact: {drivers:,} drivers over {horizon} periods is too "
            f"large. SCIP can prove at most about {EXACT_MOST_DISCOUNTS} discounts (drivers times "
            "periods). Use the default method, which proves its gap at any size."
        )
    books = portfolio.shards.map_and_keep(open_book, method != "bundle")
    if method == "subgradient":
        solution, grid = subgradient.solve(books, task, options.subgradient, on_round)
        return Solved(books, solution, grid=grid)
    solution = bundle.solve(books, task, on_round)
    if method == "exact":
        return _solve_exactly(
            log, books, task, solution, options.solver.time_limit or _SCIP_SECONDS
        )
    if options.rules.by_segment:
        return _by_segment(portfolio, books, task, solution)
    if options.rules.rate_by:
        from ubi_ray.stages.planning.card import price_on_card

        most = options.rules.rate_rows
        carded, card = price_on_card(portfolio, books, task, solution, most, judged)
        books.drop()
        return Solved(carded, _in_place_of(solution, carded), rate_card=card)
    return Solved(books, solution)


def cost_only(log: RunLog, portfolio: Portfolio, task: Task, options: PricingOptions) -> float:
    """Return the cost of the best plan under the drivers' present limits, and keep nothing else."""
    if options.solver.method == "exact":  # the default method finds the same optimum far sooner
        books = portfolio.shards.map_and_keep(open_book)
        solved = Solved(books, bundle.solve(books, task, lambda _: None))
    else:
        solved = solve(log, portfolio, task, options, lambda _: None, judged=False)
    solved.solution.proofs.drop()
    solved.books.drop()
    return solved.solution.cost


def _open_drivers(book: Book) -> Floats:
    """Return the matrix of a book's drivers who were not screened out."""
    return book.open[:, : len(book.places)]


def _adopt(book: Book, plans: list[Floats]) -> Totals:
    """Give a book its own shard's part of SCIP's plan, and return what that costs and spends."""
    book.adopt(slice(len(book.places)), plans[book.shard])
    return book.totals()


def _solve_exactly(
    log: RunLog, books: Sharded[Book], task: Task, dual: Solution, seconds: float
) -> Solved:
    """Return SCIP's plan and bound, with the shadow prices of the default method's `dual`."""
    from ubi_ray.pricing.reference import exact

    shards = books.map(_open_drivers)
    found = exact.solve(np.hstack(shards), task.terms, task.budgets, task.gap / 2, seconds)
    solution = dual
    if found.plan is None:
        log.notice("SCIP found no plan within --time-limit, so this is the default method's plan.")
    else:
        plans = np.split(found.plan, np.cumsum([shard.shape[1] for shard in shards])[:-1], axis=1)
        totals = repair_to_budget(
            books, task, add_up(books.map(Book.screen)), add_up(books.update(_adopt, plans))
        )
        solution = replace(dual, cost=float(totals.cost), spend=totals.spend)
    dual_bound = checked_bound(dual.lower_bound, solution.cost)
    searched = checked_bound(
        found.lower_bound, solution.cost + abs(solution.cost) * _SCIP_TOLERANCE
    )
    solution = replace(solution, lower_bound=max(dual_bound, min(searched, solution.cost)))
    return Solved(books, solution, dual_bound=dual_bound)


def _by_segment(
    portfolio: Portfolio, books: Sharded[Book], task: Task, individual: Solution
) -> Solved:
    """Return the best rate table by segment, with the `individual` solution's lower bound."""
    from ubi_ray.pricing.portfolio import rate_table

    sums, constraints = portfolio.sums, portfolio.constraints
    counts: dict[str, int] = {}
    names: dict[str, str] = {}  # each segment under its commonest spelling
    for name in sorted(sums.segments, key=lambda name: (-sums.segments[name], name)):
        shown = names.setdefault(cells.fold(name), name)
        counts[shown] = counts.get(shown, 0) + sums.segments[name]
    segments = tuple(sorted(counts))
    limit_of = 1 + DriverColumns(pa.table({"segment": segments})).segment_indices(
        constraints.segments
    )
    rated = portfolio.shards.map_and_keep(
        lambda shard, book: rate_table.RatedBook(
            book, DriverColumns(shard.labels).segment_indices(segments)
        ),
        books.reference,
    )
    rows, top = np.arange(len(segments)), constraints.max_discount
    prices, listed = rate_table.summed_over(rated), rate_table.listed_rates(task.terms, top)
    rates = rate_table.RateSearch(prices, task, rows, limit_of, listed, top).best()
    books = rated.map_and_keep(rate_table.RatedBook.adopt, rates)
    solution = _in_place_of(individual, books)
    filed = dict(zip(segments, rates.tolist(), strict=True))
    table = RateTable(individual.cost, solution.cost - solution.lower_bound, filed)
    return Solved(books, solution, table, counts)


def _in_place_of(individual: Solution, books: Sharded[Book]) -> Solution:
    """Return the solution for the books' filed rates, which keeps the `individual` one's bound."""
    totals = add_up(books.map(Book.totals))
    bound = checked_bound(individual.lower_bound, float(totals.cost))
    return replace(individual, cost=float(totals.cost), spend=totals.spend, lower_bound=bound)
