"""Every scenario, policy and repeat of a simulation, and the comparison between them."""

import time
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.stats import t as student

from ubi_ray.dynamics import Array, Channel
from ubi_ray.errors import InputError
from ubi_ray.options.groups import POLICIES
from ubi_ray.options.parsing import in_money
from ubi_ray.options.settings import Settings
from ubi_ray.parts import Parts, add_up
from ubi_ray.pricing import problem, subgradient
from ubi_ray.pricing.book import Book
from ubi_ray.simulation.worlds import SCENARIOS, Scenario
from ubi_ray.steps.closed_loop import Programme, Trial
from ubi_ray.steps.job import log
from ubi_ray.steps.populations import Population
from ubi_ray.steps.run import Run
from ubi_ray.tables import results

_FIGURES = ("claims", "predicted_claims", "rewards", "mean_probability")


def chosen_policies(settings: Settings) -> list[str]:
    has_oracle = settings.world == "direct"
    if settings.policies is None:
        return [name for name in POLICIES if name != "paper" and (has_oracle or name != "oracle")]
    if "oracle" in settings.policies and not has_oracle:
        raise InputError(
            "--policies oracle: in the telematics world, risk has no true response to hand it. "
            "Use --world direct."
        )
    return list(dict.fromkeys(settings.policies))


def _scenarios(settings: Settings, own_premiums: bool) -> dict[str, Scenario]:
    names = [
        each for name in settings.scenario or "a" for each in ("abcd" if name == "all" else [name])
    ]
    chosen = {name: SCENARIOS[name] for name in names}
    if own_premiums and settings.world == "direct" and not settings.scenario:
        chosen = {"table": Scenario(None, None, None)}
    ranges = {
        name: ends
        for name in ("response", "persistence", "premium")
        if (ends := settings.values[f"{name}_range"])
    }
    for name, scenario in chosen.items():
        # Scenario d is about dearer premiums, so it alone replaces a table's own.
        keep = {"premium": None} if own_premiums and name != "d" else {}
        changes: dict[str, Any] = keep | ranges
        chosen[name] = scenario._replace(unresponsive=settings.unresponsive, **changes)
    return chosen


def _described(scenario: Scenario) -> str:
    parts = []
    for name, ends in zip(Scenario._fields, scenario[:3], strict=False):
        figures = dict.fromkeys(f"{end:,g}" for end in ends or ())
        parts.append(f"{name} {' to '.join(figures) or 'as in the table'}")
    if scenario.unresponsive:
        parts.append(f"{scenario.unresponsive:.0%} never respond")
    return ", ".join(parts)


def compare(run: Run, drivers: Parts[Population], own_premiums: bool) -> None:
    """Write `periods.csv`."""
    settings, policies = run.settings, chosen_policies(run.settings)
    scenarios = _scenarios(settings, own_premiums)
    count = sum(drivers.ask(lambda own: len(own.keys)))
    if "paper" in policies:
        solves = len(scenarios) * settings.repeats * settings.horizon * (settings.horizon - 1) / 2
        seconds = solves * count / run.pool.shards * _seconds_by_algorithm_one()
        log.info(
            "The paper's policy is slow: allow up to about %s minutes for it.",
            f"{seconds / 60:,.1f}",
        )
    rows, compared = [], {}
    with run.step("simulate", f"Simulating {settings.horizon} years for {count:,} drivers"):
        for name, scenario in scenarios.items():
            # Savings are measured against `none`, so it runs whether or not it is shown.
            runs = {
                policy: np.array(
                    [
                        _trial(run, drivers, name, scenario, policy, k)
                        for k in range(settings.repeats)
                    ]
                )
                for policy in dict.fromkeys(["none", *policies])
            }
            rows += [
                {
                    "scenario": name,
                    "policy": policy,
                    "repeat": repeat,
                    "period": period,
                    **dict(zip(_FIGURES, figures, strict=False)),
                }
                for policy in policies
                for repeat, years in enumerate(runs[policy].tolist())
                for period, figures in enumerate(years)
            ]
            compared[name] = {
                "description": _described(scenario),
                "budget": runs["none"][:, 1:, -1].mean(axis=0).tolist(),
                "policies": {policy: _outcome(runs[policy], runs["none"]) for policy in policies},
            }
    results.write_csv([pa.Table.from_pylist(rows)], run.results / "periods.csv")
    run.assume("How drivers respond is set by the scenario, not measured.")
    run.summary |= {
        "drivers": count,
        "horizon": settings.horizon,
        "simulation": {"scenarios": compared},
    }


def _trial(
    run: Run, drivers: Parts[Population], name: str, scenario: Scenario, policy: str, repeat: int
) -> list[list[float]]:
    """A row for each period: the figures, then the budget. Trials are kept for --resume."""
    settings = run.settings
    done = run.saved.setdefault("trials", {})
    label = f"{name} {policy} {repeat}"
    if label not in done:
        seed = settings.seed + repeat
        trials = drivers.derive(Trial, scenario, settings.noise, seed)
        premium = sum(trials.ask(lambda trial: float(trial.premium.sum())))
        budgets = np.broadcast_to(
            [in_money(each, premium) for each in settings.budget], settings.horizon
        )
        programme = Programme(trials, policy, budgets, settings.max_discount, settings.gap, seed)
        years = [add_up(trials.tell(Trial.live, None))]
        for past in range(settings.horizon):
            run.progress = f"(scenario {name}, {policy}, year {past + 1})"
            years.append(programme.year(past))
        trials.drop()
        pairs = zip(years, [0.0, *budgets], strict=True)
        done[label] = [
            [*year[:3], year.probability / year.drivers, budget] for year, budget in pairs
        ]
        run.save()
    return done[label]


def _outcome(years: Array, untouched: Array) -> dict[str, Any]:
    """Both are repeats by periods by the figures and the budget."""
    claims, predicted, rewards, _, budgets = years[:, 1:].transpose(2, 0, 1)
    without = untouched[:, 1:, 0].sum(axis=1)
    savings, repeats = without - (claims + rewards).sum(axis=1), len(years)
    margin = (
        student.ppf(0.975, repeats - 1) * savings.std(ddof=1) / repeats**0.5
        if repeats > 1
        else None
    )
    return {
        "claims": claims.sum() / repeats,
        "predicted_claims": predicted.sum() / repeats,
        "rewards": rewards.sum() / repeats,
        "saving": savings.mean(),
        "saving_margin": margin,  # half of a 95% interval
        "saving_share": savings.sum() / without.sum() if without.any() else None,
        "peak_budget_use": (rewards[budgets > 0] / budgets[budgets > 0]).max(initial=0.0),
        "overspent": bool((rewards > budgets * (1 + 1e-9)).any()),
        "by_period": dict(zip(_FIGURES, years.mean(axis=0).T.tolist(), strict=False)),
    }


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
