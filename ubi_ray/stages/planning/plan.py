"""From a loaded portfolio to a written plan and its proof."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ubi_ray.compute import progress
from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded, add_up
from ubi_ray.earnback.bill import BillUncertainty
from ubi_ray.experiment.assignment import Experiment
from ubi_ray.options.groups import BudgetOptions
from ubi_ray.pricing.feasibility import budgets_in_money
from ubi_ray.pricing.portfolio.book import Book
from ubi_ray.pricing.portfolio.solution import Round, Task
from ubi_ray.pricing.portfolio.standing_cost import cost_of_standing
from ubi_ray.pricing.saving_interval import (
    ExtraRewards,
    Sensitivity,
    Uncertainty,
    saving_interval,
    sensitivity,
)
from ubi_ray.programme import cycle
from ubi_ray.programme.cycle import Assigned
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.provenance import Provenance
from ubi_ray.runs.sections import (
    Bill,
    FirstSaving,
    HoldoutFigures,
    PilotFigures,
    PlanFigures,
    Planned,
    SavingInterval,
)
from ubi_ray.stages.planning import billing, figures, impact, solvers, writing
from ubi_ray.stages.planning.loading import Portfolio, PricingOptions
from ubi_ray.stages.planning.writing import ExperimentSums, Output
from ubi_ray.tables.storage import Location

_SAVE_EVERY = 1.0  # seconds
_SAME_ROWS = (
    "A driver's row of the card goes by their latest values as they stand, even for part of a "
    "period. The projection keeps them in that row, and takes it that nobody acts to change rows."
)


class Plan(NamedTuple):
    """The figures of a written plan, the range of its saving, and those of its first period."""

    planned: Planned
    interval: SavingInterval
    first: FirstSaving
    bill: Bill | None  # of earn-back offers


def warm_start_prices(earlier: Planned, spending: BudgetOptions) -> Floats:
    """Return an earlier plan's shadow prices, stretched to this horizon, as (limits, periods)."""
    theirs = (earlier.segment_shadow_prices.get(name, [0.0]) for name in spending.segment_budget)
    rows = [earlier.shadow_prices, *theirs]
    spots = np.linspace(0, 1, spending.horizon)
    return np.array([np.interp(spots, np.linspace(0, 1, len(row)), row) for row in rows]).clip(0)


def make_plan(
    log: RunLog,
    portfolio: Portfolio,
    options: PricingOptions,
    folder: Location,
    start: Floats | None,
    save_prices: Callable[[Floats], None],
) -> Plan:
    """Draw any holdout and pilot, solve for the discounts, and write the plan's tables in `folder`.

    The search begins from the shadow prices `start`, if any. It passes its latest prices to
    `save_prices` about once a second, so that an interrupted run can begin from them.
    """
    shards, sums, span = portfolio.shards, portfolio.sums, portfolio.span
    spending = options.spending
    budgets = budgets_in_money(
        spending.budget, spending.segment_budget, sums.premium, sums.floor_spend
    )
    task = Task(portfolio.constraints.terms, budgets, options.solver.gap, options.seed, start)
    # A table with no period is told from the last one by its drivers' risks.
    period = str(span.periods[0] if span.periods else sums.fingerprint)
    experiment = Experiment(options.experiment.pilot, options.experiment.holdout, period)
    cost_before: dict[str, float] = {}  # of the best plan, before each draw

    @contextmanager
    def drawing(what: str) -> Iterator[None]:
        """Solve without a draw, to learn what it costs, and then let it be made."""
        with log.step(what, f"Drawing the {what}"):
            cost_before[what] = solvers.cost_only(log, portfolio, task, options)
            yield

    def solve() -> solvers.Solved:
        with log.step("optimize", f"Planning {span.horizon} periods for {sums.drivers:,} drivers"):
            return solvers.solve(log, portfolio, task, options, _Watcher(options, save_prices))

    assigned, solved = cycle.assign_and_plan(shards, experiment, task, solve, drawing)
    books, solution, carried = solved.books, solved.solution, portfolio.table.carried
    with log.step("write", "Writing the plan"):
        filed = solved.rate_table or solved.rate_card
        output = Output(folder, carried, experiment, solution.shadow_prices, filed, portfolio.offer)
        power = writing.write_plan(shards, solved, output)
    with log.step("report", "Summing up", quietly=True):
        insights = figures.gather(shards, books, task, carried.audit_columns)
        assert insights.impact
        impact.write(insights.impact, folder)
        planned = _planned(task, spending, solved, insights)
        bill, extra_first, extra = _billing(books, portfolio, planned) or (None, None, None)
        whole = _saving_range(books, portfolio.provenance, planned.saving, span.horizon, extra)
        saved = _first_saving(planned)
        first = FirstSaving(
            saved, _saving_range(books, portfolio.provenance, saved, 1, extra_first)
        )
        if filed is None:
            planned = replace(planned, steadiness_cost=cost_of_standing(books, task, solution))
    if solved.rate_card:
        log.assume(_SAME_ROWS)
    unpiloted = cost_before.get("pilot", solution.cost)
    if experiment.pilot:
        planned = replace(planned, pilot=_pilot(log, assigned, power, solution.cost - unpiloted))
    if experiment.holdout:
        held = _holdout(assigned, power, unpiloted - cost_before["holdout"])
        planned = replace(planned, holdout=held)
    return Plan(planned, SavingInterval(whole), first, bill)


class _Watcher:
    """After each round of the search, it reports progress and now and then saves the prices."""

    def __init__(self, options: PricingOptions, save_prices: Callable[[Floats], None]) -> None:
        self._options, self._save, self._rounds, self._saved_at = options, save_prices, 0, -np.inf

    def __call__(self, latest: Round) -> None:
        self._rounds += 1
        by_subgradient = self._options.solver.method == "subgradient"
        usual = self._options.subgradient.max_rounds if by_subgradient else self._rounds + 15
        progress.reached(0.8 * self._rounds / usual)  # primal recovery and the proof follow
        if time.monotonic() - self._saved_at > _SAVE_EVERY:
            self._save(latest.shadow_prices)
            self._saved_at = time.monotonic()


def _pilot(
    log: RunLog, assigned: Assigned, power: list[ExperimentSums], cost: float
) -> PilotFigures:
    """Return the pilot's size, its `cost` to the saving and its minimum detectable effect."""
    if not assigned.drawn:
        log.notice(
            "--pilot drew nobody, because its share of the budget does not cover one discount."
        )
    fall = add_up([each.pilot for each in power]).detectable_fall
    return PilotFigures(assigned.drawn, assigned.paid, max(cost, 0.0), fall)


def _holdout(assigned: Assigned, power: list[ExperimentSums], cost: float) -> HoldoutFigures:
    """Return the holdout's size, its `cost` to the saving and its minimum detectable effect."""
    fall = add_up([each.holdout for each in power]).detectable_fall
    controls = sum(each.controls for each in power)
    return HoldoutFigures(assigned.held, controls, max(cost, 0.0), fall)


def _planned(
    task: Task, spending: BudgetOptions, solved: solvers.Solved, insights: PlanFigures
) -> Planned:
    """Return the solution's cost, saving, proof, spend and prices, as the summary stores them."""
    solution, budgets = solved.solution, task.budgets

    def by_segment(values: Floats) -> dict[str, list[float]]:
        return dict(zip(spending.segment_budget, values[1:].tolist(), strict=True))

    baseline_cost = float(task.terms.weights @ insights.claims_without)
    if not any(insights.discounted):  # then the two are one sum, which rounding must not part
        baseline_cost = solution.cost
    return Planned(
        status="optimal" if solution.gap <= task.gap else "feasible",
        cost=solution.cost,
        baseline_cost=baseline_cost,
        saving=baseline_cost - solution.cost,
        lower_bound=solution.lower_bound,
        gap=solution.gap,
        rounds=len(solution.history),
        budget=budgets[0].tolist(),
        spend=solution.spend[0].tolist(),
        shadow_prices=solution.shadow_prices[0].tolist(),
        segment_budget=by_segment(budgets),
        segment_spend=by_segment(solution.spend),
        segment_shadow_prices=by_segment(solution.shadow_prices),
        convergence=[
            [float(each.dual_value), float(each.model_value)] for each in solution.history
        ],
        insights=insights,
        by_segment=solved.rate_table,
        policy_grid=solved.grid._asdict() if solved.grid else None,
        dual_bound=solved.dual_bound,
        rate_card=solved.rate_card,
    )


def _first_saving(planned: Planned) -> float:
    """Return the claims that the first offers prevent and any premium kept, less their cost."""
    seen = planned.insights
    kept = seen.premium_kept[0] if seen.premium_kept else 0.0
    return seen.claims_without[0] - seen.claims[0] + kept - planned.spend[0]


def _billing(
    books: Sharded[Book], portfolio: Portfolio, planned: Planned
) -> billing.Billing | None:
    """Return what the plan's offers may cost, or None if they have no condition."""
    if portfolio.offer is None:
        return None
    uncertainty = (portfolio.provenance and portfolio.provenance.bill) or BillUncertainty()
    return billing.forecast(books, uncertainty, planned.spend[0], portfolio.span.lapse or 0.0)


def _saving_range(
    books: Sharded[Book],
    provenance: Provenance | None,
    saving: float,
    periods: int,
    extra: ExtraRewards | None,
) -> list[float] | None:
    """Return the 95% range of the `saving` in the plan's first so many periods.

    There is none if the response is assumed.
    """
    if not (provenance and provenance.uncertainty):
        return None
    uncertainty = Uncertainty(**provenance.uncertainty)
    sums = add_up(books.map(_sensitivity, uncertainty, periods))
    return list(saving_interval(sums, uncertainty, saving, extra))


def _sensitivity(book: Book, uncertainty: Uncertainty, periods: int) -> Sensitivity:
    """Return what one shard's plan saves in so many periods, as each assumption is changed."""
    terms = book.terms._replace(weights=book.terms.weights[:periods])
    nobody = book.drivers[:, :0], np.zeros((periods, 0))
    sums = (sensitivity(own, plan[:periods], terms, uncertainty) for _, own, plan in book.chunks())
    return add_up([sensitivity(*nobody, terms, uncertainty), *sums])
