"""Habituation, from a drivers table or a flag to the plan and what is said of it."""

import numpy as np
import pytest

import ubi_ray
from tests import oracle, portfolios
from ubi_ray import InputError

PLAN = {"budget": "3%", "horizon": 3}
DRIVERS = portfolios.drivers(300, risky=True).assign(segment=list("ab") * 150)
WEARY = DRIVERS.assign(
    habituation=[np.nan, 0.2, 0.5, 0.9, 1] * 60,
    min_discount=[0.005, 0, 0, 0, 0, 0] * 50,
    current_discount=[0, 0.1, 0.05] * 100,
)


@pytest.mark.parametrize(
    "rules",
    [
        {"interest": 0.05, "segment_budget": {"a": "1%"}},
        {"by_segment": True},
        {"standing": True, "max_change": 0.08},
        {"pilot": 0.2, "holdout": 0.1},
        {"tiers": [0, 0.01, 0.2]},
        {"method": "subgradient", "max_rounds": 3},
    ],
    ids=str,
)
def test_a_plan_is_true_to_an_independent_replay(run, rules):
    result = run("optimize", WEARY, **PLAN, **rules)
    assert oracle.check(result, WEARY, 0.03 * WEARY.premium.sum(), **rules).max() > 0.005
    assert ubi_ray.verify(result.out, workers=0).ok


def test_a_standing_plan_is_each_drivers_best_rate_where_the_budget_is_slack(run):
    table = WEARY.drop(columns="min_discount")
    result = run("optimize", table, budget="50%", horizon=3, standing=True)
    best = np.min([oracle.costs(table, np.full((300, 3), k / 100)) for k in range(21)], axis=0)
    assert result.cost == pytest.approx(best.sum()) == result.lower_bound


def test_the_flag_replaces_the_column_in_a_plan_a_frontier_and_a_stored_run(run):
    result, stated = (
        run("optimize", WEARY, habituation="40%", **PLAN),
        WEARY.assign(habituation=0.4),
    )
    oracle.check(result, stated, 0.03 * WEARY.premium.sum())
    assert ubi_ray.verify(result.out, workers=0).ok
    points = run("frontier", WEARY, habituation=0.4, budgets="3%", horizon=3).table("frontier")
    assert points.cost[0] == pytest.approx(result.cost, rel=2e-4)
    text = " ".join(ubi_ray.explain(result.out, "7").text.split())
    assert "takes 40.0% of the response" in text and "Response left" in text
    assert "standing 10%" not in text


def test_the_policy_takes_the_periods_paid_from_the_plan_unless_it_is_told(run):
    table = DRIVERS.assign(habituation=1.0)
    result = run("optimize", table, budget="50%", horizon=3)
    plan = oracle.discounts(result.table("plan"), table)
    rule = ubi_ray.policy(result.out, table.driver_id[np.argmax(plan[:, 0])])
    assert rule(3, 0.9, 20_000) == rule(3, 0.9, 20_000, paid=1) == 0
    assert rule(3, 0.9, 20_000, paid=0) == 0.2
    for wrong in (-1, 0.5, 3):
        with pytest.raises(InputError, match="from 0 to 2"):
            rule(3, 0.9, 20_000, paid=wrong)


@pytest.mark.parametrize("value", [-0.1, 30])
def test_a_habituation_that_is_no_share_is_refused(run, value):
    with pytest.raises(InputError, match=r"'habituation', row 1.*from 0 to 1"):
        run("optimize", DRIVERS.assign(habituation=value), **PLAN)
