"""Running the chosen method on the shards."""

import time
from dataclasses import replace
from functools import cache

import numpy as np
import pyarrow as pa

from ubi_ray.cluster.pool import Pool
from ubi_ray.dynamics import Array, Channel
from ubi_ray.errors import InputError
from ubi_ray.parts import Parts, add_up
from ubi_ray.pricing import bundle, problem, subgradient
from ubi_ray.pricing.book import Book, Totals
from ubi_ray.pricing.solution import Round, Solution, Task, keep_within
from ubi_ray.steps import rules
from ubi_ray.steps.census import Census
from ubi_ray.steps.rules import Sheet
from ubi_ray.steps.run import Run
from ubi_ray.tables import cells, results

EXACT_MOST_DISCOUNTS = 48  # drivers times periods
_SAVE_EVERY = 1.0  # seconds


class Progress:
    """Shows how the rounds are going, and saves their prices for `--resume`."""

    def __init__(self, run: Run) -> None:
        self._run, self._rounds, self._saved_at = run, 0, -np.inf

    def __call__(self, latest: Round) -> None:
        self._rounds += 1
        self._run.progress = f"(round {self._rounds}, cost near {latest.outlook:,.0f})"
        if time.monotonic() - self._saved_at > _SAVE_EVERY:
            self._run.saved["shadow_prices"] = latest.shadow_prices.tolist()
            self._run.save()
            self._saved_at = time.monotonic()


def open_book(sheet: Sheet, all_open: bool = False) -> Book:
    return Book(sheet.drivers, sheet.rules.terms, sheet.rules.limits, sheet.number, all_open)


def warm_up(_: object, method: str) -> None:
    """Compile or load the kernels, so that a solve's time is the solve's own."""
    _solve_a_toy(method == "subgradient")


@cache
def _solve_a_toy(by_subgradient: bool) -> None:
    terms, ones = problem.Terms.of(4), np.ones(16)
    risk = Channel(0.5 * ones, 0.5 * ones, np.linspace(1, 3, 16), 0.4 * ones)
    drivers = problem.assemble(
        ones, risk, risk._replace(state=4 * ones, baseline=4 * ones), 0, 0.2, terms
    )
    books = Pool().seats.derive(lambda _: Book(drivers, terms, all_open=by_subgradient))
    task = Task(terms, np.ones((1, 4)), gap=1e-3)
    solution = bundle.solve(books, task, lambda _: None)
    solution.proofs.tell(lambda proof: proof.tighten(0.9))
    if by_subgradient:
        subgradient.solve(books, task, subgradient.Schedule(max_rounds=1), lambda _: None)


def solve(
    run: Run, sheets: Parts[Sheet], task: Task, census: Census, progress: Progress
) -> tuple[Parts[Book], Solution]:
    settings = run.settings
    if settings.method == "exact" and census.drivers * settings.horizon > EXACT_MOST_DISCOUNTS:
        raise InputError(
            f"--method exact: {census.drivers:,} drivers over {settings.horizon} periods is too "
            f"large. SCIP can prove at most about {EXACT_MOST_DISCOUNTS} discounts (drivers times "
            "periods). Use the default method, which proves its gap at any size."
        )
    books = sheets.derive(open_book, settings.method != "bundle")
    if settings.method == "subgradient":
        schedule = subgradient.Schedule(
            **{name: getattr(settings, name) for name in subgradient.Schedule.__annotations__}
        )
        solution, grid = subgradient.solve(books, task, schedule, progress)
        run.summary["policy_grid"] = grid._asdict()
        return books, solution
    solution = bundle.solve(books, task, progress)
    if settings.method == "exact":
        return books, _solve_exactly(run, books, task, solution)
    if settings.by_segment:
        return _by_segment(run, sheets, books, task, census, solution)
    return books, solution


def _open_drivers(book: Book) -> Array:
    return book.open[:, : len(book.places)]


def _adopt(book: Book, plans: list[Array]) -> Totals:
    book.adopt(slice(len(book.places)), plans[book.shard])
    return book.totals()


def _solve_exactly(run: Run, books: Parts[Book], task: Task, dual: Solution) -> Solution:
    """SCIP's plan and bound. The default method supplies the shadow prices, which SCIP has not."""
    from ubi_ray.pricing import exact

    shards = books.ask(_open_drivers)
    found = exact.solve(
        np.hstack(shards), task.terms, task.budgets, task.gap / 2, run.settings.time_limit or 60.0
    )
    solution = dual
    if found.plan is None:
        run.notice("SCIP found no plan within --time-limit, so this is the default method's plan.")
    else:
        plans = np.split(found.plan, np.cumsum([shard.shape[1] for shard in shards])[:-1], axis=1)
        totals = keep_within(
            books, task, add_up(books.ask(Book.screen)), add_up(books.tell(_adopt, plans))
        )
        solution = replace(dual, cost=float(totals.cost), spend=totals.spend)
    run.summary["dual_bound"] = min(dual.lower_bound, solution.cost)
    return replace(
        solution, lower_bound=min(max(dual.lower_bound, found.lower_bound), solution.cost)
    )


def _by_segment(
    run: Run,
    sheets: Parts[Sheet],
    books: Parts[Book],
    task: Task,
    census: Census,
    individual: Solution,
) -> tuple[Parts[Book], Solution]:
    from ubi_ray.pricing import rate_table

    counts: dict[str, int] = {}
    names: dict[str, str] = {}  # each segment under its commonest spelling
    for name in sorted(census.segments, key=lambda name: (-census.segments[name], name)):
        shown = names.setdefault(cells.fold(name), name)
        counts[shown] = counts.get(shown, 0) + census.segments[name]
    segments = tuple(sorted(counts))
    table = pa.table({"segment": segments, "drivers": [counts[name] for name in segments]})
    limit_of = 1 + rules.places(table, tuple(run.settings.segment_budget))
    rated = sheets.derive(
        lambda sheet, book: rate_table.Rated(book, rules.places(sheet.labels, segments)), books.own
    )
    rates = rate_table.optimise(
        rated,
        task,
        limit_of,
        run.settings.max_discount,
        lambda text: setattr(run, "progress", text),
    )
    books = rated.derive(rate_table.Rated.adopt, rates)
    totals = add_up(books.ask(Book.totals))
    for period, column in enumerate(rates.T.tolist(), 1):
        table = table.append_column(f"discount_{period}", pa.array(column))
    results.write_csv([table], run.results / "rate_table.csv")
    bound = min(individual.lower_bound, float(totals.cost))
    run.summary["by_segment"] = {
        "individual_cost": individual.cost,
        "costs_at_most": totals.cost - bound,
        "rates": dict(zip(segments, rates.tolist(), strict=True)),
    }
    return books, replace(
        individual, cost=float(totals.cost), spend=totals.spend, lower_bound=bound
    )
