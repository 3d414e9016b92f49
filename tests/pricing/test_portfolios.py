"""Whole portfolios, against brute force and SCIP, and at the edges of what can be asked."""

import numpy as np
import pandas as pd
import pytest

from tests import oracle, portfolios
from tests.portfolios import CHANNELS


@pytest.mark.parametrize("seed", range(12))
def test_no_worse_than_brute_force(run, seed):
    regime = ("typical", "sticky", "mixed")[seed % 3]
    table, horizon = portfolios.drivers(3, regime, seed, risky=True), 2 + seed % 2
    budget = np.random.default_rng(seed).uniform(30, 350, horizon).tolist()
    result = run("optimize", table, budget=budget, horizon=horizon)
    oracle.check(result, table, budget)
    searched = oracle.brute_force(table, budget, horizon)
    assert result.cost <= searched * (1 + 1e-6)
    assert result.lower_bound <= searched * (1 + 1e-9)


@pytest.mark.parametrize("regime", ["typical", "sticky"])
def test_agrees_with_scip(run, regime):
    table, options = portfolios.drivers(2, regime, 5, risky=True), {"budget": 170, "horizon": 3}
    exact = run("optimize", table, method="exact", gap=1e-5, **options)
    oracle.check(exact, table, 170)
    assert exact.status == "optimal"
    assert exact.cost <= oracle.brute_force(table, 170, 3, steps=9) * (1 + 1e-5)
    result = run("optimize", table, **options)
    assert result.lower_bound <= exact.cost * (1 + 1e-9)
    assert result.cost == pytest.approx(exact.cost, rel=1e-4)


def everywhere(table, field, value):
    return table.assign(**{f"{name}_{field}": value for name in CHANNELS})


def in_units(table, unit):
    return table.assign(
        **{n: table[n] * unit for n in ("premium", "severity", "baseline_severity")}
    )


EDGES = {
    "one driver": lambda t: (t[:1], {"budget": 70}),
    "clones": lambda t: (
        t.iloc[[0] * 300].assign(driver_id=list(map(str, range(300)))),
        {"budget": 9000},
    ),
    "zero budget": lambda t: (t, {"budget": 0}),
    "slack budget": lambda t: (t, {"budget": 1e12}),
    "uneven budget": lambda t: (t, {"budget": [0, 4000, 1e9, 3, 900, 0, 2500, 100]}),
    "no response": lambda t: (everywhere(t, "response", 0.0), {"budget": 2000}),
    "one channel": lambda t: (t.assign(severity_response=0.0), {"budget": 2000}),
    "no persistence": lambda t: (everywhere(t, "persistence", 0.0), {"budget": 2000}),
    "full persistence": lambda t: (everywhere(t, "persistence", 1.0), {"budget": 2000}),
    "far from baseline": lambda t: (
        t.assign(probability=0.95, severity=t.severity / 30),
        {"budget": 2000},
    ),
    "no risk": lambda t: (t.assign(probability=0.0, baseline_probability=0.0), {"budget": 2000}),
    "in thousands": lambda t: (in_units(t, 1e-3), {"budget": 2}),
    "in millions": lambda t: (in_units(t, 1e-6), {"budget": 2e-3}),
    "millions of units": lambda t: (in_units(t, 1e6), {"budget": 2e9}),
    **{f"{h} periods": lambda t, h=h: (t, {"budget": 2000, "horizon": h}) for h in (1, 2, 13, 40)},
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("edge", EDGES)
def test_feasible_and_bounded(run, edge, seed):
    table, options = EDGES[edge](
        portfolios.drivers(60, ("typical", "mixed")[seed], seed, risky=True)
    )
    result = run("optimize", table, gap=2e-3, **options)
    plan = oracle.check(result, table, **options)
    assert result.cost <= result.baseline_cost * (1 + 1e-12)
    # The bound must not be above the dual value, which any plans at all bound from above.
    rng, prices = np.random.default_rng(seed), np.array(result.shadow_prices)
    cap = oracle.limits(table)[1].to_numpy()[:, None]
    tries = [plan, 0 * plan, *(cap * rng.integers(0, 2, plan.shape) for _ in range(50))]
    charged = [oracle.costs(table, each) + table.premium * (each @ prices) for each in tries]
    dual = np.min(charged, axis=0).sum() - prices @ result.budget
    assert result.lower_bound <= dual + 1e-9 * result.baseline_cost
    assert len(table) == 1 or result.gap < 0.01


def test_the_unit_of_money_does_not_matter(run):
    table = portfolios.drivers(500)
    costs = [run("optimize", in_units(table, u), budget=2500 * u).cost / u for u in (1e-6, 1, 1e6)]
    assert costs == pytest.approx([costs[1]] * 3, rel=2e-4)


@pytest.mark.parametrize("regime", ["typical", "responsive", "mixed"])
def test_gap_is_met_on_a_large_portfolio(run, regime):
    table = portfolios.drivers(20_000, regime)
    result = run("optimize", table, budget=100_000)
    oracle.check(result, table, 100_000)
    assert result.status == "optimal"
    assert result.gap <= 1e-4


def test_prices_found_on_a_sample_still_meet_the_gap(run):
    table = portfolios.drivers(60_000, risky=True)
    result = run("optimize", table, budget=7e6, horizon=4)
    oracle.check(result, table, 7e6)
    assert result.gap <= 1e-4


def test_the_same_input_gives_the_same_plan(run):
    first, second = (run("optimize", portfolios.drivers(2000), budget="1%") for _ in range(2))
    pd.testing.assert_frame_equal(first.table("plan"), second.table("plan"), check_exact=True)


def test_algorithm_one_is_repaired_and_bounded(run):
    table, options = portfolios.drivers(40, risky=True), {"budget": 2500, "horizon": 4}
    best = run("optimize", table, **options)
    for rounds, within in ((1, 0.05), (40, 0.01)):  # one round overspends, so it must be cut back
        result = run("optimize", table, method="subgradient", max_rounds=rounds, **options)
        oracle.check(result, table, **options)
        assert result.lower_bound <= best.cost
        assert best.lower_bound <= result.cost <= best.cost * (1 + within)
    assert run("optimize", table, method="subgradient", budget=1e9).summary["rounds"] == 1


def test_a_warm_start_needs_fewer_rounds(run):
    table = portfolios.drivers(5000, "sticky")
    cold = run("optimize", table, budget=25_000, gap=1e-3)
    warm = run("optimize", table, budget=25_000, gap=1e-3, warm_start=cold.out)
    assert warm.summary["rounds"] < cold.summary["rounds"]
    assert warm.cost == pytest.approx(cold.cost, rel=1e-3)
    shorter = run("optimize", table, budget=9000, horizon=3, warm_start=cold.out)
    oracle.check(shorter, table, 9000)
