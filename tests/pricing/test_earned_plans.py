"""Rewards that must be earned, and drivers with no usual rate, from a drivers table to a plan."""

import numpy as np
import pytest

import ubi_ray
from tests import oracle, portfolios
from ubi_ray import InputError
from ubi_ray.cluster.pool import Pool
from ubi_ray.runs.stored import StoredRun
from ubi_ray.stages.planning.dealing import DriverParts
from ubi_ray.stages.planning.driver_shard import DriverShard
from ubi_ray.stages.planning.portfolio_sums import sum_up
from ubi_ray.tables.storage import Location

PLAN = {"budget": "3%", "horizon": 3}
DRIVERS = portfolios.drivers(240, risky=True).assign(segment=list("ab") * 120)
EARNERS = DRIVERS.assign(
    earned_base=[np.nan, 0, 0.15, 0.35, 0.25] * 48,
    earned_slope=[np.nan, 0.3, 4, 12] * 60,
    habituation=[0, 0, 0.4] * 80,
    min_discount=[0.005, 0, 0, 0, 0, 0] * 40,
    current_discount=[0, 0.1, 0.05, 0, 0, 0] * 40,
    usual_events=np.resize([np.nan, 0, 3, 8, 0.1, 20, 5], 240),
)
NO_OFFER = ~(EARNERS.usual_events > 0).to_numpy()


def by_driver(result):
    return result.table("plan").set_index("driver_id").loc[DRIVERS.driver_id]


@pytest.mark.parametrize(
    "rules",
    [
        {"segment_budget": {"a": "1%"}, "tiers": [0.01, 0.05, 0.2], "pilot": 0.2, "holdout": 0.1},
        {"by_segment": True, "interest": 0.05},
        {"standing": True, "max_change": 0.08},
        {"method": "subgradient", "max_rounds": 3, "grid_points": 11},
    ],
    ids=str,
)
def test_a_plan_is_true_to_an_independent_replay_and_offers_nothing_without_a_usual_rate(
    run, rules
):
    result = run("optimize", EARNERS, **PLAN, **rules)
    given = oracle.check(result, EARNERS, 0.03 * EARNERS.premium.sum(), **rules)
    assert given.max() > 0.03 and not given[NO_OFFER].any()
    assert ((by_driver(result).reason == "no_usual_rate") == NO_OFFER).all()
    assert np.isfinite(list(result.summary["insights"]["saving_by_rule"].values())).all()
    assert ubi_ray.verify(result.out, workers=0).ok


def test_a_pilot_spends_its_share_in_expected_rewards(run):
    result = run("optimize", EARNERS, budget="4%", horizon=1, pilot=0.5)
    plan = by_driver(result)
    drawn, floors = plan.pilot.to_numpy(), np.asarray(oracle.limits(EARNERS)[0])[:, None]
    paid = oracle.rewards(EARNERS, plan[["discount_1"]].to_numpy())[drawn].sum()
    assert result.summary["pilot"]["spend"] == pytest.approx(paid)
    above_floors = paid - oracle.rewards(EARNERS, floors)[drawn].sum()
    assert 0 <= 0.02 * EARNERS.premium.sum() - above_floors < 0.2 * EARNERS.premium.max()
    assert not drawn[NO_OFFER].any()


def test_the_sums_count_earners_and_drivers_without_a_usual_rate_and_their_floors(run):
    result = run("optimize", EARNERS, **PLAN)
    stored = StoredRun.at(Location.of(result.out))
    given = DriverParts(stored.folder / "drivers", 1), stored.constraints, 0, False
    sums = sum_up(Pool().shard_ids.map_and_keep(DriverShard, *given), stored.constraints)
    assert (sums.earning, sums.without_usual_rate) == (192, NO_OFFER.sum())
    assert sums.floors_set_aside == (EARNERS.min_discount[NO_OFFER] > 0).sum() > 0


def test_a_blank_column_of_usual_events_leaves_nobody_an_offer(run):
    result = run("optimize", DRIVERS.assign(usual_events=np.nan), **PLAN, tiers=[0.05, 0.1])
    assert set(by_driver(result).reason) == {"no_usual_rate"} and not any(result.spend)


def test_plain_discounts_are_planned_around_drivers_with_no_usual_rate(run):
    table, tiers = DRIVERS.assign(usual_events=EARNERS.usual_events), [0.01, 0.1]
    result = run("optimize", table, **PLAN, tiers=tiers)
    given = oracle.check(result, table, 0.03 * table.premium.sum(), tiers=tiers)
    assert (given.any(axis=1) != NO_OFFER).all() and ubi_ray.verify(result.out, workers=0).ok


def test_a_frontier_and_an_explanation_count_expected_rewards(run):
    result = run("optimize", EARNERS, **PLAN)
    points = run("frontier", EARNERS, budgets="3%", horizon=3).table("frontier")
    assert points.cost[0] == pytest.approx(result.cost, rel=2e-4)
    given = oracle.discounts(result.table("plan"), EARNERS)
    stakes, rewards = given[:, 0] * EARNERS.premium, oracle.rewards(EARNERS, given)[:, 0]
    i = np.argmax(stakes - rewards - 1e3 * (rewards == 0))
    text = " ".join(ubi_ray.explain(result.out, str(i)).text.split())
    assert f"of the {stakes[i]:,.2f} at stake it is expected to cost {rewards[i]:,.2f}" in text
    assert "too little driving for a usual rate" in " ".join(
        ubi_ray.explain(result.out, "1").text.split()
    )


@pytest.mark.parametrize(("column", "value"), [("earned_base", 25), ("earned_slope", -1)])
def test_an_impossible_share_earned_is_refused(run, column, value):
    with pytest.raises(InputError, match=rf"'{column}', row 1.*from 0 to 1"):
        run("optimize", DRIVERS.assign(**{column: value}), **PLAN)
