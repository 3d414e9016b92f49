"""Each rule is solved for: the plan keeps it, matches brute force, and the bound covers it."""

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ubi_ray
from tests import oracle, portfolios
from ubi_ray import InputError, RunError
from ubi_ray.pricing.portfolio import bundle
from ubi_ray.pricing.reference import exact

TIERS = [0, 0.05, 0.1, 0.2]
LIMITS = {"min_discount": [0.05, 0, np.nan], "max_discount": [np.nan, 0.1, 0]}
RULES = {
    "tiers": ({}, {"tiers": TIERS}),
    "limits": (LIMITS, {}),
    "interest": ({}, {"interest": 0.3}),
    "change": ({"current_discount": [0.15, 0, 0.05]}, {"max_change": 0.05}),
    "segment": ({"segment": ["a", "a", "b"]}, {"segment_budget": {"a": 90}}),
}
RULES["all"] = (
    {k: v for columns, _ in RULES.values() for k, v in columns.items()}
    | {"current_discount": [0.1, 0, 0.05]},
    {k: v for _, options in RULES.values() for k, v in options.items()},
)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rule", RULES)
def test_matches_brute_force_and_scip(run, rule, seed):
    columns, options = RULES[rule]
    table = portfolios.drivers(3, "responsive", seed, risky=True).assign(**columns)
    budget = [260, 140]
    result = run("optimize", table, budget=budget, horizon=2, **options)
    plan = oracle.check(result, table, budget, **options)
    assert (
        "max_change" not in options
        or (abs(plan[:, 0] - table.current_discount) <= 0.05 + 1e-12).all()
    )
    assert "segment_budget" not in options or (table.premium[:2] @ plan[:2] <= 90 + 1e-9).all()
    searched = oracle.brute_force(table, budget, 2, steps=9, **options)
    assert result.cost <= searched * (1 + 1e-6)
    proven = run("optimize", table, budget=budget, horizon=2, method="exact", gap=1e-6, **options)
    assert result.cost == pytest.approx(proven.cost, rel=1e-4)
    assert result.lower_bound <= min(searched, proven.cost) * (1 + 1e-9)
    assert ubi_ray.verify(result.out, workers=0).ok
    assert ubi_ray.verify(proven.out, workers=0).ok


@pytest.fixture(scope="module")
def book():
    rng, table = np.random.default_rng(1), portfolios.drivers(4000, "responsive")
    return table.assign(
        min_discount=rng.choice([0, 0.05], 4000, p=[0.98, 0.02]),
        max_discount=rng.choice([0.05, 0.12, 1], 4000),
        current_discount=rng.choice([0, 0.05], 4000),
        segment=rng.choice(["North", "north ", "South", None], 4000),
    )


def test_all_rules_together_keep_the_gap(run, book):
    options = {"tiers": TIERS, "interest": 0.05, "budget": [30e3, 20e3, 25e3, 10e3], "horizon": 4}
    result = run("optimize", book, max_change="5%", segment_budget=["NORTH=6000"], **options)
    plan = oracle.check(result, book, **options)
    north = book.segment.isin(["North", "north "]).to_numpy()
    assert (book.premium[north] @ plan[north] <= 6000 + 1e-6).all()
    assert max(result.summary["segment_shadow_prices"]["NORTH"]) > 0
    assert result.gap <= 1e-3


def test_by_segment_matches_brute_force(run):
    table = portfolios.drivers(30, "responsive", risky=True).assign(segment=list("ab") * 15)
    table.loc[::2, ["severity", "baseline_severity"]] /= 3
    result = run("optimize", table, budget=3000, horizon=2, tiers=TIERS, by_segment=True)
    oracle.check(result, table, 3000, tiers=TIERS)
    plans = [
        np.tile(np.reshape(rates, (2, 2)), (15, 1)) for rates in itertools.product(TIERS, repeat=4)
    ]
    best = min(
        oracle.costs(table, plan).sum() for plan in plans if (table.premium @ plan <= 3000).all()
    )
    assert result.cost == pytest.approx(best)


def test_the_rate_table_reproduces_the_plan(run, book):
    book = book.assign(
        segment=pd.qcut(book.probability * book.severity, [0, 0.8, 0.9, 0.97, 1], list("abcd"))
    )
    result, free = (run("optimize", book, budget=25_000, by_segment=flag) for flag in (True, False))
    rates = (
        result.table("rate_table").set_index("segment").filter(like="discount").loc[book.segment]
    )
    floor, cap = (limit.to_numpy()[:, None] for limit in oracle.limits(book))
    assert oracle.check(result, book, 25_000) == pytest.approx(rates.to_numpy().clip(floor, cap))
    assert result.lower_bound == pytest.approx(free.lower_bound)
    assert result.summary["by_segment"]["costs_at_most"] == pytest.approx(
        result.cost - result.lower_bound
    )
    assert 0.7 * free.saving < result.saving < free.saving
    assert ubi_ray.verify(result.out, workers=0).ok


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (
            {"min_discount": 0.1},
            {"budget": [500, 60]},
            r"--budget in period 2.*shortfall of 40\.00",
        ),
        (
            {"min_discount": 0.1, "segment": "a"},
            {"segment_budget": "a=75"},
            r"budget a in period 1.*25\.00",
        ),
        (
            {"min_discount": 0.3},
            {},
            r"every period.*min_discount.*--max-discount.*shortfall of 0\.1",
        ),
        (
            {"current_discount": 0.3},
            {"max_change": 0.05},
            r"period 1.*--max-change.*shortfall of 0\.05",
        ),
        (
            {"min_discount": 0.06, "max_discount": 0.08},
            {"tiers": TIERS},
            r"--tiers is outside that by 0\.01",
        ),
        ({"min_discount": 0.1, "severity_response": 20}, {}, "risk from going negative"),
        ({}, {"by_segment": True}, "needs a 'segment' column"),
        ({"segment": "a"}, {"segment_budget": "b=1"}, "no driver is in that segment"),
    ],
)
def test_impossible_rules_are_named(run, tmp_path, columns, options, message):
    table = portfolios.drivers(2).assign(premium=500, **columns)
    with pytest.raises(InputError, match=message):
        run("optimize", table, **{"budget": 500, "horizon": 2, **options})
    assert not list(tmp_path.iterdir())


def test_the_pilot_is_drawn_first_and_for_one_period(run, book):
    options = {"budget": 30_000, "horizon": 3}
    plain = run("optimize", book, **options)
    first, again, other = (
        run("optimize", book, pilot="25%", seed=seed, **options) for seed in (1, 1, 2)
    )
    plan, drawn = oracle.check(first, book, **options), first.table("plan").pilot.to_numpy()
    above_floors = book.premium[drawn] @ (plan[drawn, 0] - book.min_discount[drawn])
    assert 0.95 * 7500 < above_floors <= 7500
    assert first.summary["pilot"]["spend"] == pytest.approx(book.premium[drawn] @ plan[drawn, 0])
    assert first.summary["pilot"]["cost"] == pytest.approx(first.cost - plain.cost)
    assert (plan[drawn, 1] == 0).mean() > 0.7
    assert again.table("plan").equals(first.table("plan"))
    assert (other.table("plan").pilot != drawn).any()
    assert first.gap <= 2e-4
    assert ubi_ray.verify(first.out, workers=0).ok


@pytest.mark.parametrize(
    "options", [{"by_segment": True}, {"method": "subgradient", "max_rounds": 2}], ids=str
)
def test_the_pilots_cost_is_against_the_same_kind_of_plan(run, options):
    table = portfolios.drivers(200, "responsive", risky=True).assign(segment=list("ab") * 100)
    plain, piloted = (
        run("optimize", table, budget=6000, horizon=2, pilot=share, **options) for share in (0, 0.5)
    )
    assert piloted.summary["pilot"]["cost"] == pytest.approx(max(piloted.cost - plain.cost, 0))


@pytest.mark.parametrize(
    ("solver", "command", "options"),
    [
        (bundle, "optimize", {"budget": 170, "by_segment": True}),
        (bundle, "optimize", {"budget": 170, "method": "exact"}),
        (exact, "optimize", {"budget": 170, "method": "exact"}),
        (bundle, "frontier", {"budgets": "170"}),
    ],
)
def test_a_bound_above_the_cost_is_an_error(run, monkeypatch, solver, command, options):
    solve = solver.solve

    def overstated(*args):
        found = solve(*args)
        change = {"lower_bound": 2 * found.lower_bound}
        return found._replace(**change) if isinstance(found, tuple) else replace(found, **change)

    monkeypatch.setattr(solver, "solve", overstated)
    table = portfolios.drivers(2, risky=True).assign(segment="a")
    with pytest.raises(RunError, match="The proof is broken"):
        run(command, table, horizon=2, **options)


def test_flags_win_over_the_config_file(run, tmp_path):
    config = tmp_path / "rules.toml"
    config.write_text(
        'budget = 900\nhorizon = 2\nmax-discount = "10%"\ntiers = [0, 0.1]\ntune = 3\n'
    )
    result = run("optimize", portfolios.drivers(50, risky=True), config=config, horizon=3)
    assert result.budget == [900] * 3
    assert set(result.table("plan").discount_1) == {0, 0.1}
    config.write_text("budgit = 1")
    with pytest.raises(InputError, match="Did you mean 'budget'"):
        run("optimize", portfolios.drivers(5), config=config)


def test_the_frontier_rises_and_then_is_flat(run):
    table = portfolios.drivers(2000)
    result = run("frontier", table, budgets="0,1e6,5000,5001,1%,2e6")
    points, top = pd.read_csv(Path(result.out, "frontier.csv")), result.summary["frontier"]
    assert points.budget.is_monotonic_increasing
    assert points.saving[0] == pytest.approx(0, abs=1e-6)
    assert (points.cost - points.lower_bound <= 1e-4 * points.cost).all()
    # The frontier never lets a cost rise, so only separate solves can show that it is right.
    alone = [run("optimize", table, budget=budget).cost for budget in points.budget]
    assert points.cost.tolist() == pytest.approx(alone, rel=1e-4)
    assert (points.lower_bound <= np.multiply(alone, 1 + 1e-9)).all()
    enough, less = (
        run("optimize", table, budget=share * top["saturation_budget"]) for share in (1, 0.7)
    )
    assert enough.saving == pytest.approx(points.saving.max(), rel=1e-3)
    assert less.saving < 0.999 * enough.saving


def test_standing_discounts_are_steady_and_their_cost_is_foretold(run, book):
    options = {"budget": 30_000, "horizon": 4}
    free, steady = (run("optimize", book, standing=flag, **options) for flag in (False, True))
    plan = oracle.check(steady, book, **options)
    assert (plan[:, 0] == plan.T).all() and steady.gap <= 1e-4
    assert steady.summary["steadiness_cost"] == pytest.approx(steady.cost - free.cost, rel=1e-6)
    assert free.summary["steadiness_cost"] == pytest.approx(steady.cost - free.cost, rel=0.25)
    assert "would cost" in Path(free.out, "report.html").read_text()
    drawn = run("optimize", book, standing=True, pilot=0.2, max_change=0.1, **options)
    assert ubi_ray.verify(drawn.out, workers=0).ok
    summary = Path(free.out, "summary.json")
    summary.write_text(summary.read_text().replace('"standing": false', '"standing": true'))
    assert "not the driver's standing discount" in str(ubi_ray.verify(free.out, workers=0))
