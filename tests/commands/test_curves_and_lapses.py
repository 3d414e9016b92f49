"""Saturation, segments and lapses, from the user's table to the plan and what is said of it."""

from pathlib import Path

import numpy as np
import pytest

import ubi_ray
from benchmarks.insurer.discounts import HARSH, World
from tests import oracle, portfolios
from ubi_ray import InputError

PLAN = {"budget": "3%", "horizon": 3}
DRIVERS = portfolios.drivers(300, risky=True).assign(segment=list("ab") * 150)
CURVED = DRIVERS.assign(saturation=12.0, lapse=np.linspace(0.1, 0.4, 300), lapse_response=2.0)


def said(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize(
    "rules",
    [{}, {"by_segment": True}, {"pilot": 0.2, "holdout": 0.1}, {"tiers": [0, 0.05, 0.2]}],
    ids=str,
)
def test_a_curved_plan_is_true_to_an_independent_replay(run, rules):
    result = run("optimize", CURVED, expense_ratio="25%", **PLAN, **rules)
    plan = oracle.discounts(result.table("plan"), CURVED)
    assert result.cost == pytest.approx(oracle.costs(CURVED, plan, expense_ratio=0.25).sum())
    in_force = [CURVED.premium @ (1 - CURVED.lapse) ** t for t in range(3)]
    assert result.budget == pytest.approx(0.03 * np.array(in_force))
    assert plan.any() and plan == pytest.approx(plan.round(2))
    assert ubi_ray.verify(result.out, workers=0).ok
    assert "restricted in many places" in said(result)
    assert "Drivers kept" in Path(result.out, "report.html").read_text()
    assert "chance of leaving" in said(ubi_ray.explain(result.out, "7"))


def test_the_frontier_and_the_rule_follow_a_curve(run):
    options = {"expense_ratio": 0.25, "horizon": 3}
    slack = run("optimize", CURVED, budget="50%", **options)
    points = run("frontier", CURVED, budgets="1%,50%", **options).table("frontier")
    assert points.cost[1] == pytest.approx(slack.cost, rel=2e-4)
    driver, first = CURVED.iloc[5], slack.table("plan").discount_1[5]
    assert ubi_ray.policy(slack.out, "5")(1, driver.probability, driver.severity) == first > 0


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"saturation": -1}, {}, "'saturation', row 1"),
        ({"saturation": "much"}, {}, "'saturation', row 1"),
        ({"lapse": 1.2}, {}, "'lapse', row 1.*0 to 1"),
        ({}, {"lapse": 20}, "--lapse 20"),
        ({"lapse": 0.2, "lapse_response": 2}, {}, "--expense-ratio"),
    ],
)
def test_bad_curves_and_rates_are_refused(run, columns, options, message):
    with pytest.raises(InputError, match=message):
        run("optimize", DRIVERS.assign(**columns), budget=9, **options)


def test_lapse_overrides_the_table_and_zero_is_as_with_none(run):
    plain = run("optimize", DRIVERS, **PLAN)
    assert "Nobody leaves" in said(plain) and plain.summary["lapse"] == 0
    assert run("optimize", DRIVERS.assign(lapse=0.4), lapse=0, **PLAN).cost == plain.cost
    leaving = run("optimize", DRIVERS, lapse="30%", **PLAN)
    given = oracle.discounts(leaving.table("plan"), DRIVERS)
    assert leaving.cost == pytest.approx(oracle.costs(DRIVERS.assign(lapse=0.3), given).sum())
    assert leaving.summary["insights"]["in_force"] == pytest.approx([300, 210, 147])


def test_the_historys_rate_is_used_unless_the_file_is_at_fault(run):
    world = World("lapses", 2000)
    world.live(np.zeros(2000))
    table, options = world.table(scores=True), {"assume_response": 1, **PLAN}
    assert run("reprice", table, **options).summary["lapse"] == pytest.approx(
        1 - len(world.drivers) / 2000
    )
    renamed = table.assign(driver_id=table.driver_id + table.period.astype(str))
    for faulty in (table[:2300], renamed):
        result = run("reprice", faulty, **options)
        assert result.summary["lapse"] == 0 and "--lapse RATE" in str(result.summary["notices"])
    assumed = run("reprice", table, retention=True, expense_ratio=0.25, **options)
    assert "there is no trial to show it" in said(assumed)
    with pytest.raises(InputError, match="--retention needs --expense-ratio"):
        run("reprice", table, retention=True, **options)


def test_retention_is_pointed_to_and_then_priced_on(run):
    world = World.piloted("lapses", 12_000, share=0.6, frequency=0.3)
    table = world.table(scores=True)
    unaware = run("reprice", table, **PLAN)
    assert "give --retention" in said(unaware) and "lapse_response" not in unaware.table("drivers")
    aware = run("reprice", table, retention=True, expense_ratio="25%", **PLAN)
    drivers = aware.table("drivers")
    assert drivers.lapse_response[0] == pytest.approx(2, abs=0.7)
    assert np.corrcoef(drivers.lapse, world.drivers.lapse)[0, 1] > 0.6
    gains = [world.gain(world.discounts(each.table("plan"))) for each in (unaware, aware)]
    assert gains[0] < gains[1]
    assert aware.saving_range[0] < gains[1] < aware.saving_range[1]


@pytest.mark.charts
def test_the_report_draws_the_curve_and_says_who_responds(run):
    curved = run("reprice", World.piloted("saturating", 5000).table(True), harsh=HARSH, **PLAN)
    assert curved.table("drivers").saturation[0] > 8 and "whole percentage points" in said(curved)
    assert "Measured, 95% interval" in Path(curved.out, "report.html").read_text()
    table = World.piloted("segments", 6000).table(scores=True)
    uneven = run("reprice", table, harsh=HARSH, **PLAN)
    assert "trips" in uneven.summary["lessons"]["who"]
    newcomer = uneven.table("drivers").query("response_source == 'features'").driver_id.iloc[0]
    assert "features like theirs" in said(ubi_ray.explain(uneven.out, newcomer))
    hidden = table.assign(sex=(table.trips > 250) * 1)
    blind = run("estimate", hidden, harsh=HARSH, features=["sex", "age", *HARSH])
    assert "who" not in blind.summary["lessons"]


def test_one_size_of_discount_cannot_tell_a_curve(run):
    world = World("saturating", 3000)
    world.live(world.lottery(0.4, sizes=[0.1]), trial="pilot")
    result = run("estimate", world.table(scores=True))
    assert "saturation" not in result.table("drivers") and "cannot tell whether" in said(result)
