"""Running the chosen method on the shards."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from ubi_ray.compute import progress
from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded, add_up
from ubi_ray.errors import InputError
from ubi_ray.pricing.portfolio import bundle
from ubi_ray.pricing.portfolio.book import Book, Totals
from ubi_ray.pricing.portfolio.solution import Round, Solution, Task, checked_bound, keep_within
from ubi_ray.pricing.reference import subgradient
from ubi_ray.runs import rules
from ubi_ray.runs.run import Run
from ubi_ray.runs.summary import RateTable
from ubi_ray.stages.planning.feasibility import PortfolioSums
from ubi_ray.stages.planning.roster import Roster
from ubi_ray.tables import cells, outputs

EXACT_MOST_DISCOUNTS = 48  # drivers times periods
_SAVE_EVERY = 1.0  # seconds
_SCIP_TOLERANCE = 1e-6  # relative; its rounding is coarser than ours


@dataclass(frozen=True)
class Solved:
    books: Sharded[Book]
    solution: Solution
    rate_table: RateTable | None = None
    grid: subgradient.Grid | None = None
    dual_bound: float | None = None


class Watcher:
    """Says how far the search is, and saves its prices for `--resume`."""

    def __init__(self, run: Run) -> None:
        self._run, self._rounds, self._saved_at = run, 0, -np.inf

    def __call__(self, latest: Round) -> None:
        self._rounds += 1
        settings = self._run.settings
        usual = settings.max_rounds if settings.method == "subgradient" else self._rounds + 15
        progress.reached(0.8 * self._rounds / usual)  # the fit and the proof follow
        if time.monotonic() - self._saved_at > _SAVE_EVERY:
            self._run.saved.shadow_prices = latest.shadow_prices.tolist()
            self._run.save()
            self._saved_at = time.monotonic()


def open_book(roster: Roster, all_open: bool = False) -> Book:
    return Book(roster.drivers, roster.rules.terms, roster.rules.limits, roster.number, all_open)


def solve(
    run: Run,
    rosters: Sharded[Roster],
    task: Task,
    sums: PortfolioSums,
    on_round: Callable[[Round], None],
) -> Solved:
    settings = run.settings
    if settings.method == "exact" and sums.drivers * settings.horizon > EXACT_MOST_DISCOUNTS:
        raise InputError(
            f"--method exact: {sums.drivers:,} drivers over {settings.horizon} periods is too "
            f"large. SCIP can prove at most about {EXACT_MOST_DISCOUNTS} discounts (drivers times "
            "periods). Use the default method, which proves its gap at any size."
        )
    books = rosters.map_and_keep(open_book, settings.method != "bundle")
    if settings.method == "subgradient":
        schedule = subgradient.Schedule(
            settings.grid_points,
            settings.step_size,
            settings.step_decay,
            settings.max_rounds,
            settings.spend_tolerance,
            settings.price_tolerance,
        )
        solution, grid = subgradient.solve(books, task, schedule, on_round)
        return Solved(books, solution, grid=grid)
    solution = bundle.solve(books, task, on_round)
    if settings.method == "exact":
        return _solve_exactly(run, books, task, solution)
    if settings.by_segment:
        return _by_segment(run, rosters, books, task, sums, solution)
    return Solved(books, solution)


def cost_only(run: Run, rosters: Sharded[Roster], task: Task, sums: PortfolioSums) -> float:
    """What the run's kind of plan costs, for a comparison."""
    if run.settings.method == "exact":  # the default method finds the same optimum, and far sooner
        books = rosters.map_and_keep(open_book)
        solved = Solved(books, bundle.solve(books, task, lambda _: None))
    else:
        solved = solve(run, rosters, task, sums, lambda _: None)
    solved.solution.proofs.drop()
    solved.books.drop()
    return solved.solution.cost


def _open_drivers(book: Book) -> Floats:
    return book.open[:, : len(book.places)]


def _adopt(book: Book, plans: list[Floats]) -> Totals:
    book.adopt(slice(len(book.places)), plans[book.shard])
    return book.totals()


def _solve_exactly(run: Run, books: Sharded[Book], task: Task, dual: Solution) -> Solved:
    """SCIP's plan and bound. The default method supplies the shadow prices, which SCIP has not."""
    from ubi_ray.pricing.reference import exact

    shards = books.map(_open_drivers)
    found = exact.solve(
        np.hstack(shards), task.terms, task.budgets, task.gap / 2, run.settings.time_limit or 60.0
    )
    solution = dual
    if found.plan is None:
        run.notice("SCIP found no plan within --time-limit, so this is the default method's plan.")
    else:
        plans = np.split(found.plan, np.cumsum([shard.shape[1] for shard in shards])[:-1], axis=1)
        totals = keep_within(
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
    run: Run,
    rosters: Sharded[Roster],
    books: Sharded[Book],
    task: Task,
    sums: PortfolioSums,
    individual: Solution,
) -> Solved:
    from ubi_ray.pricing.portfolio import rate_table

    counts: dict[str, int] = {}
    names: dict[str, str] = {}  # each segment under its commonest spelling
    for name in sorted(sums.segments, key=lambda name: (-sums.segments[name], name)):
        shown = names.setdefault(cells.fold(name), name)
        counts[shown] = counts.get(shown, 0) + sums.segments[name]
    segments = tuple(sorted(counts))
    table = pa.table({"segment": segments, "drivers": [counts[name] for name in segments]})
    limit_of = 1 + rules.places(table, tuple(run.settings.segment_budget))
    rated = rosters.map_and_keep(
        lambda roster, book: rate_table.Rated(book, rules.places(roster.labels, segments)),
        books.reference,
    )
    rates = rate_table.optimise(rated, task, limit_of, run.settings.max_discount)
    books = rated.map_and_keep(rate_table.Rated.adopt, rates)
    totals = add_up(books.map(Book.totals))
    for period, column in enumerate(rates.T.tolist(), 1):
        table = table.append_column(f"discount_{period}", pa.array(column))
    outputs.write_csv([table], run.results / "rate_table.csv")
    bound = checked_bound(individual.lower_bound, float(totals.cost))
    filed = dict(zip(segments, rates.tolist(), strict=True))
    solution = replace(individual, cost=float(totals.cost), spend=totals.spend, lower_bound=bound)
    return Solved(books, solution, RateTable(individual.cost, totals.cost - bound, filed))
