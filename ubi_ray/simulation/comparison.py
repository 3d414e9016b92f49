"""Running each strategy on the same drivers and draws, and comparing it with no programme."""

import time
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ubi_ray.compute import progress
from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded
from ubi_ray.model.dynamics import Channel
from ubi_ray.options.groups import SubgradientOptions
from ubi_ray.pricing import problem
from ubi_ray.pricing.portfolio.book import Book
from ubi_ray.pricing.reference import subgradient
from ubi_ray.runs.sections import ScenarioOutcome, StrategyOutcome
from ubi_ray.simulation.closed_loop import EVIDENCE, ClosedLoop, Year
from ubi_ray.simulation.earn_back_insurer import EarnBackInsurer
from ubi_ray.simulation.insurer import SimulatedInsurer
from ubi_ray.simulation.options import SimulatingOptions
from ubi_ray.simulation.population import Population
from ubi_ray.simulation.scenarios import Scenario, describe

# Under each strategy's name, an array of shape (repeats, years + 1, the fields of `Year`).
Paths = dict[str, Floats]


def run_strategy(
    drivers: Sharded[Population],
    scenario: Scenario,
    strategy: str,
    repeat: int,
    options: SimulatingOptions,
) -> list[list[float]]:
    """Run one strategy for one repeat, and return the fields of `Year` for each year from 0."""
    seed, horizon, simulation = options.seed + repeat, options.spending.horizon, options.simulation
    terms = options.rules.max_discount, options.lapses.expense_ratio or 0.0
    kind = EarnBackInsurer if options.offer.earn_back else SimulatedInsurer
    insurers = drivers.map_and_keep(kind, scenario, simulation.noise, seed, *terms)
    loop = ClosedLoop(insurers, strategy, options, seed)
    years = [loop.begin()]
    for past in range(horizon):
        progress.reached((repeat + past / horizon) / simulation.repeats)
        with progress.heard_by(lambda _: None):  # a year's fits are too short to show
            years.append(loop.year(past))
    insurers.drop()
    return np.array(years).tolist()


def _named(figures: list[Any], cut: float | None) -> dict[str, Any]:
    """Return the fields of `Year` that are numbers by name, and those of offers only with a cut."""
    left_out = ["evidence"] if cut else ["evidence", "expected_rewards", "stakes"]
    return {n: value for n, value in zip(Year._fields, figures, strict=True) if n not in left_out}


def period_rows(
    scenario: str, paths: Paths, strategies: list[str], cut: float | None
) -> list[dict[str, Any]]:
    """Return one scenario's rows of periods.csv: one for each strategy, repeat and year."""
    return [
        {
            "scenario": scenario,
            **({"earn_back": cut} if cut else {}),
            "policy": strategy,
            "repeat": repeat,
            "period": period,
            **_named(figures, cut),
            "evidence": EVIDENCE[int(figures[-1])],
        }
        for strategy in strategies
        for repeat, years in enumerate(paths[strategy].tolist())
        for period, figures in enumerate(years)
    ]


def compare(
    scenario: Scenario, paths: Paths, strategies: list[str], cut: float | None
) -> ScenarioOutcome:
    """Return each strategy's outcome in one scenario, measured against the paths of `none`."""
    return ScenarioOutcome(
        describe(scenario),
        _by_figure(paths["none"]).budget.mean(axis=0).tolist(),
        {strategy: _outcome(paths[strategy], paths["none"], cut) for strategy in strategies},
        cut,
    )


def _by_figure(years: Floats) -> Any:
    """Return a strategy's paths as a `Year` of (repeats, years) arrays, without year 0."""
    return Year(*years[:, 1:].transpose(2, 0, 1))


def _outcome(years: Floats, untouched: Floats, cut: float | None) -> StrategyOutcome:
    """Return a strategy's totals, and its saving against the `untouched` paths of `none`.

    With the `cut` of earn-back offers, a budget holds expected rewards, and not the real bill.
    """
    own, without, repeats = _by_figure(years), _by_figure(untouched), len(years)
    rewards, budgets = own.rewards, own.budget
    budgeted = own.expected_rewards if cut else rewards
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
        overspent=bool((budgeted > budgets * (1 + 1e-9)).any()),
        by_period=_named(years.mean(axis=0).T.tolist(), cut),
        premium_kept=float(own.premium_kept.sum() / repeats),
        earned_share=rewards.sum() / own.stakes.sum() if own.stakes.any() else None,
    )


def seconds_by_algorithm_one() -> float:
    """Time the paper's solver on this machine, and return its seconds for a driver and period."""
    schedule = SubgradientOptions()
    terms = problem.Terms.of(4)
    risk = Channel(*np.full((4, 64), 0.5))
    book = Book(problem.assemble(np.ones(64), risk, risk, 0.0, 0.2, terms), terms, all_open=True)
    book.screen()
    for _ in range(2):  # the first call compiles
        began = time.perf_counter()
        subgradient.respond(book, np.zeros((1, 4)), subgradient.Grid(schedule.grid_points, 1.0))
    return (time.perf_counter() - began) * schedule.max_rounds / (64 * 4)
