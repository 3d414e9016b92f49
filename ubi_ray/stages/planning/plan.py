"""From loaded drivers to a written plan and its proof."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import add_up
from ubi_ray.pricing.portfolio.book import Book
from ubi_ray.pricing.portfolio.solution import Task
from ubi_ray.programme import cycle
from ubi_ray.programme.assignment import Experiment
from ubi_ray.programme.cycle import Assigned
from ubi_ray.programme.uncertainty import Sensitivity, Uncertainty, saving_range, sensitivity
from ubi_ray.runs.run import Run
from ubi_ray.runs.stored import StoredRun
from ubi_ray.runs.summary import Doubt, HoldoutFigures, PilotFigures, PlanFigures, Planned
from ubi_ray.stages.planning import figures, solvers, steadiness, writing
from ubi_ray.stages.planning.feasibility import budgets_in_money
from ubi_ray.stages.planning.loading import Loaded
from ubi_ray.stages.planning.writing import AtStake, Output


def earlier_prices(run: Run) -> Floats | None:
    """The shadow prices of `--warm-start`, fitted to this run's horizon and segments."""
    if run.settings.warm_start is None:
        return None
    earlier = StoredRun.at(run.locate(run.settings.warm_start)).planned
    theirs = (
        earlier.segment_shadow_prices.get(name, [0.0]) for name in run.settings.segment_budget
    )
    rows = [earlier.shadow_prices, *theirs]
    spots = np.linspace(0, 1, run.settings.horizon)
    return np.array([np.interp(spots, np.linspace(0, 1, len(row)), row) for row in rows]).clip(0)


def plan(run: Run, loaded: Loaded, start: Floats | None) -> None:
    settings, rosters, sums = run.settings, loaded.rosters, loaded.sums
    budgets = budgets_in_money(settings.budget, settings.segment_budget, sums)
    if run.saved.shadow_prices:
        start = np.array(run.saved.shadow_prices)
    task = Task(loaded.rules.terms, budgets, settings.gap, settings.seed, start)
    carried, span = run.summary.carried, run.summary.span
    assert carried and span
    first = span.periods[0] if span.periods else None
    # A table with no period is told from the last one by its drivers' risks.
    period = str(sums.fingerprint if first is None else first)
    experiment = Experiment(settings.pilot, settings.holdout, period)
    before: dict[str, float] = {}  # the cost without each draw

    @contextmanager
    def drawing(what: str) -> Iterator[None]:
        with run.step(what, f"Drawing the {what}"):
            before[what] = solvers.cost_only(run, rosters, task, sums)
            yield

    def solve() -> solvers.Solved:
        with run.step("optimize", f"Planning {span.horizon} periods for {sums.drivers:,} drivers"):
            return solvers.solve(run, rosters, task, sums, solvers.Watcher(run))

    assigned, solved = cycle.assign_and_plan(rosters, experiment, task, solve, drawing)
    books, solution, ids = solved.books, solved.solution, ("driver_id", *carried.id_columns)
    with run.step("write", "Writing the plan"):
        for name in writing.TABLES:
            (run.results / name).remove()  # an earlier attempt may have had more shards
        output = Output(run.results, ids, experiment, solution.shadow_prices, solved.rate_table)
        stakes = [
            s
            for s in rosters.map(writing.write, books.reference, solution.proofs.reference, output)
            if s
        ]
        if settings.csv:
            writing.write_offers(run.results, ids, 1 if first is None else first)
    stated = loaded.grounds and loaded.grounds.uncertainty
    doubt = Uncertainty.of(stated) if stated else None
    with run.step("report", "Summing up", quietly=True):
        insights = figures.gather(rosters, books, task, carried.audit_columns)
        felt = add_up(books.map(_sensitivity, doubt)) if doubt else None
        steady = None if settings.by_segment else steadiness.cost(books, task, solution)
    planned = replace(_planned(run, task, solved, insights), steadiness_cost=steady)
    unpiloted = before.get("pilot", solution.cost)
    if experiment.pilot:
        planned = replace(planned, pilot=_pilot(run, assigned, stakes, solution.cost - unpiloted))
    if experiment.holdout:
        held = _holdout(assigned, stakes, unpiloted - before["holdout"])
        planned = replace(planned, holdout=held)
    run.record(planned)
    run.record(Doubt(list(saving_range(felt, doubt, planned.saving)) if felt and doubt else None))


def _pilot(run: Run, assigned: Assigned, stakes: list[AtStake], cost: float) -> PilotFigures:
    if not assigned.drawn:
        run.notice(
            "--pilot drew nobody, because its share of the budget does not cover one discount."
        )
    fall = add_up([each.pilot for each in stakes]).detectable_fall
    return PilotFigures(assigned.drawn, assigned.paid, max(cost, 0.0), fall)


def _holdout(assigned: Assigned, stakes: list[AtStake], cost: float) -> HoldoutFigures:
    fall = add_up([each.holdout for each in stakes]).detectable_fall
    controls = sum(each.controls for each in stakes)
    return HoldoutFigures(assigned.held, controls, max(cost, 0.0), fall)


def _planned(run: Run, task: Task, solved: solvers.Solved, insights: PlanFigures) -> Planned:
    solution, budgets = solved.solution, task.budgets

    def by_segment(values: Floats) -> dict[str, list[float]]:
        return dict(zip(run.settings.segment_budget, values[1:].tolist(), strict=True))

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
        convergence=[[float(each.dual_value), float(each.outlook)] for each in solution.history],
        insights=insights,
        by_segment=solved.rate_table,
        policy_grid=solved.grid._asdict() if solved.grid else None,
        dual_bound=solved.dual_bound,
    )


def _sensitivity(book: Book, doubt: Uncertainty) -> Sensitivity:
    nobody = sensitivity(book.drivers[:, :0], np.zeros((book.terms.horizon, 0)), book.terms, doubt)
    sums = (sensitivity(drivers, plan, book.terms, doubt) for _, drivers, plan in book.chunks())
    return add_up([nobody, *sums])
