"""Every scenario, strategy and repeat of a simulation, and the comparison between them."""

import time
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.special import stdtrit

from ubi_ray.compute import progress
from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded
from ubi_ray.model.dynamics import Channel
from ubi_ray.pricing import problem
from ubi_ray.pricing.portfolio.book import Book
from ubi_ray.pricing.reference import subgradient
from ubi_ray.runs import sayings
from ubi_ray.runs.display import log
from ubi_ray.runs.run import Run
from ubi_ray.runs.summary import Comparison, ScenarioOutcome, Simulated, Span, StrategyOutcome
from ubi_ray.simulation.worlds import Scenario
from ubi_ray.stages.simulating import choices
from ubi_ray.stages.simulating.closed_loop import EVIDENCE, Programme, Year
from ubi_ray.stages.simulating.life import Life
from ubi_ray.stages.simulating.populations import Population
from ubi_ray.tables import outputs

_FIGURES = Year._fields[:-1]  # all but the evidence, which is a word


def compare(run: Run, drivers: Sharded[Population], own_premiums: bool) -> None:
    """Write `periods.csv`."""
    settings, strategies = run.settings, choices.strategies(run.settings)
    scenarios = choices.scenarios(settings, own_premiums)
    count = sum(drivers.map(lambda own: len(own.keys)))
    if "paper" in strategies:
        solves = len(scenarios) * settings.repeats * settings.horizon * (settings.horizon - 1) / 2
        seconds = solves * count / run.pool.shards * _seconds_by_algorithm_one()
        log.info(
            "The paper's policy is slow: allow up to about %s minutes for it.",
            f"{seconds / 60:,.1f}",
        )
    rows, compared, repeats = [], {}, range(settings.repeats)
    # Savings are measured against `none`, so it runs whether or not it is shown.
    lived = dict.fromkeys(["none", *strategies])
    done, total = 0, len(scenarios) * len(lived)
    with run.step("simulate", f"Simulating {settings.horizon} years for {count:,} drivers"):
        for name, scenario in scenarios.items():
            runs = {}
            for strategy in lived:
                with progress.portion(done / total, (done := done + 1) / total):
                    lives = (
                        _live_through(run, drivers, name, scenario, strategy, k) for k in repeats
                    )
                    runs[strategy] = np.array(list(lives))
            rows += [
                {
                    "scenario": name,
                    "policy": strategy,
                    "repeat": repeat,
                    "period": period,
                    **dict(zip(_FIGURES, figures, strict=False)),
                    "evidence": EVIDENCE[int(figures[-1])],
                }
                for strategy in strategies
                for repeat, years in enumerate(runs[strategy].tolist())
                for period, figures in enumerate(years)
            ]
            compared[name] = ScenarioOutcome(
                choices.described(scenario),
                _by_figure(runs["none"]).budget.mean(axis=0).tolist(),
                {strategy: _outcome(runs[strategy], runs["none"]) for strategy in strategies},
            )
    outputs.write_csv([pa.Table.from_pylist(rows)], run.results / "periods.csv")
    run.assume("How drivers respond is set by the scenario, not measured.")
    options = choices.reprice_options(settings) if "adaptive" in strategies else None
    if options:
        run.assume(choices.stands_for(settings))
    if options and settings.retention:
        run.assume(sayings.RESTRICTED)
    if any(own.premium_kept for each in compared.values() for own in each.policies.values()):
        run.assume("Savings count the premium, net of expenses, of drivers whom discounts keep.")
    run.record(Span(count, settings.horizon))
    run.record(Simulated(Comparison(compared, options)))


def _live_through(
    run: Run,
    drivers: Sharded[Population],
    name: str,
    scenario: Scenario,
    strategy: str,
    repeat: int,
) -> list[list[float]]:
    """A `Year` for each period. Each is kept for --resume."""
    settings, done = run.settings, run.saved.trials
    label = f"{name} {strategy} {repeat}"
    # An older release's checkpoint has fewer figures, and another `adaptive`.
    if label not in done or len(done[label][0]) != len(Year._fields):
        seed = settings.seed + repeat
        terms = settings.max_discount, settings.expense_ratio or 0.0
        lives = drivers.map_and_keep(Life, scenario, settings.noise, seed, *terms)
        programme = Programme(lives, strategy, settings, seed)
        years = [programme.begin()]
        for past in range(settings.horizon):
            progress.reached((repeat + past / settings.horizon) / settings.repeats)
            with progress.heard_by(lambda _: None):  # a year's fits are too short to show
                years.append(programme.year(past))
        lives.drop()
        done[label] = np.array(years).tolist()
        run.save()
    return done[label]


def _by_figure(years: Floats) -> Any:
    """From repeats by periods by figures, to a `Year` of repeats by the programme's years."""
    return Year(*years[:, 1:].transpose(2, 0, 1))


def _outcome(years: Floats, untouched: Floats) -> StrategyOutcome:
    own, without, repeats = _by_figure(years), _by_figure(untouched), len(years)
    rewards, budgets = own.rewards, own.budget
    savings = (without.cost - own.cost).sum(axis=1)
    margin = (
        stdtrit(repeats - 1, 0.975) * savings.std(ddof=1) / repeats**0.5 if repeats > 1 else None
    )
    return StrategyOutcome(
        claims=own.claims.sum() / repeats,
        predicted_claims=own.predicted_claims.sum() / repeats,
        rewards=rewards.sum() / repeats,
        saving=savings.mean(),
        saving_margin=margin,
        saving_share=savings.sum() / without.claims.sum() if without.claims.any() else None,
        peak_budget_use=(rewards[budgets > 0] / budgets[budgets > 0]).max(initial=0.0),
        overspent=bool((rewards > budgets * (1 + 1e-9)).any()),
        by_period=dict(zip(_FIGURES, years.mean(axis=0).T.tolist(), strict=False)),
        premium_kept=float(own.premium_kept.sum() / repeats),
    )


def _seconds_by_algorithm_one() -> float:
    """For one driver and period, over all its rounds, as timed on this machine."""
    schedule = subgradient.Schedule()
    terms = problem.Terms.of(4)
    risk = Channel(*np.full((4, 64), 0.5))
    book = Book(problem.assemble(np.ones(64), risk, risk, 0.0, 0.2, terms), terms, all_open=True)
    book.screen()
    for _ in range(2):  # the first call compiles
        began = time.perf_counter()
        subgradient.respond(book, np.zeros((1, 4)), subgradient.Grid(schedule.grid_points, 1.0))
    return (time.perf_counter() - began) * schedule.max_rounds / (64 * 4)
