"""Earn-back offers from a policy table to the bill, judged against a world's truth."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ubi_ray
from benchmarks.insurer.stakes import HARSH, StakeWorld
from ubi_ray import InputError

OFFER = {"earn_back": "30%", "harsh": HARSH}
PLAN = {"budget": "2%", "horizon": 3, **OFFER}
DIFFERENT = "evidence is for a different offer"


def said(result):
    return " ".join(f"{result} {result.summary['notices']}".split())


@pytest.fixture(scope="module")
def piloted(tmp_path_factory):
    world, out = StakeWorld.piloted(), tmp_path_factory.mktemp("piloted") / "run"
    return world, ubi_ray.reprice(world.table(), **PLAN, workers=0, out=out, csv=True)


@pytest.fixture
def cold():
    world = StakeWorld(1500)
    world.live()
    return world


def assert_comes_true(world, result):
    plan, usual = world.offers(result)
    prevented, rewards = world.expected(plan, usual)
    assert rewards[0] == pytest.approx(result.spend[0], rel=0.08)
    assert result.spend_range[0] < rewards[0] < result.spend_range[1] < 1.25 * result.spend[0]
    assert result.saving_range[0] < (prevented - rewards).sum() < result.saving_range[1]
    assert result.saving + sum(result.spend) == pytest.approx(prevented.sum(), rel=0.3)
    assert (usual / world.usual)[plan[0] > 0].mean() == pytest.approx(1, abs=0.03)


def test_the_bill_and_the_saving_come_true(piloted):
    world, result = piloted
    assert_comes_true(world, result)
    assert result.spend[0] == pytest.approx(result.budget[0], rel=0.01)
    assert result.summary["most_spend"] == pytest.approx(result.table("offers").reward.sum())
    assert (result.summary["timing"], result.summary["cautions"]) == ("same", [])
    assert "earned" not in result.summary["features"]
    assert "no condition" not in said(result)
    assert "by 30% from their usual rate" in said(result)
    assert ubi_ray.verify(result.out, workers=0).ok
    offer = result.table("offers").query("discount > 0").iloc[0]
    assert offer.offer in " ".join(ubi_ray.explain(result.out, offer.driver_id).text.split())


def test_a_programme_by_distance_from_no_history(run):
    world = StakeWorld(cut=0.5, by_distance=True)
    world.live()
    options = PLAN | {"earn_back": 0.5, "pilot": "30%", "holdout": "20%"}
    first = run("reprice", world.table(), **options, assume_response=0.5)
    assert "vary by chance, so that is assumed" in said(first)
    (stakes, *_), usual = world.offers(first)
    owed = world.live(stakes, usual)
    assert first.spend_range[0] < owed.sum() < first.spend_range[1]
    table = world.table().drop(columns=["earned", "discount"])
    paid = run("settle", first.out, table).table("payouts")
    assert paid.set_index("driver_id").reward[world.ids[stakes > 0]].to_numpy() == pytest.approx(
        owed[stakes > 0], abs=0.00501
    )
    second = run("reprice", table, **options, after=first.out)
    assert_comes_true(world, second)
    assert (world.offers(second)[1] == usual)[stakes > 0].all()
    assert second.summary["cautions"] == []
    other = run("estimate", table, **OFFER, after=first.out)
    assert f"a cut of 50%, not 30%, so the {DIFFERENT}" in said(other)
    plain = run("estimate", table.drop(columns=[*HARSH]), after=first.out)
    assert "give --earn-back 50%" in plain.summary["cautions"][0]


def test_the_forecast_follows_what_was_really_paid(run, piloted):
    world, result = piloted
    table = world.table()
    halved = run("estimate", table.assign(earned=table.earned / 2), **OFFER)
    shares = ["earned_base", "earned_slope"]
    ratios = halved.table("drivers")[shares].mean() / result.table("drivers")[shares].mean()
    assert ratios.to_numpy() == pytest.approx(0.5, abs=0.02)
    assert halved.summary["cautions"] == []


@pytest.mark.parametrize(
    ("options", "dropped", "caution"),
    [
        ({"earn_back": None}, [], f"no condition, so the {DIFFERENT}"),
        ({"earn_back": 0.2}, [], r"fits a cut of about (2[7-9]|3[0-3])%, not 20%"),
        ({"earn_back": 0.45}, [], r"fits a cut of about (2[7-9]|3[0-3])%, not 45%"),
        ({}, ["earned"], "may be for a different offer"),
    ],
)
def test_kinds_are_not_mixed_in_silence(run, options, dropped, caution):
    table = StakeWorld.piloted(1500).table().drop(columns=dropped)
    result = run("reprice", table, **PLAN | options)
    assert re.search(caution, " ".join(result.summary["cautions"]))
    assert re.search(caution, said(result))
    assert re.search(caution, Path(result.out, "report.html").read_text())
    if options == {"earn_back": None}:  # These drivers would take the money and change nothing.
        assert result.saving_range[0] == pytest.approx(-sum(result.spend))
        assert result.saving > 0
    assumed = "taken to work with no condition" in " ".join(result.summary["assumptions"])
    assert assumed == (result.spend_range is None) == (options == {"earn_back": None})


def test_a_pilot_among_drivers_who_never_try_is_costed_at_what_luck_earns(run):
    world = StakeWorld.piloted(response=0.0)
    result = run("reprice", world.table(), **PLAN, pilot="50%")
    assert result.spend[0] == pytest.approx(result.budget[0] / 2, rel=0.01)
    assert world.expected(*world.offers(result))[1][0] == pytest.approx(result.spend[0], rel=0.08)


def test_a_drivers_table_keeps_its_offer(run, piloted):
    _, result = piloted
    drivers, rules = f"{result.out}/drivers", {"budget": "2%", "horizon": 3}
    again = run("optimize", drivers, **rules)
    assert again.summary["offer"] == result.summary["offer"]
    assert again.spend_range == pytest.approx(result.spend_range, rel=0.01)
    points = run("frontier", drivers, budgets=["2%"], horizon=3)
    assert points.table("frontier").saving[0] == pytest.approx(result.saving, rel=0.01)
    assert "Each discount is a stake" in said(points)
    with pytest.raises(InputError, match=r"estimated for a cut of 30%.*--earn-back 20%"):
        run("optimize", drivers, **rules, earn_back=0.2)
    bare = result.table("drivers")
    assert "settle would pay them in full" in said(run("optimize", bare, **rules))
    with pytest.raises(InputError, match="no 'usual_events' column"):
        run("optimize", bare.drop(columns="usual_events"), **rules, earn_back=0.3)


def test_too_little_driving_gets_no_offer_whatever_the_floor_or_the_pilot(run, cold):
    table = cold.table().assign(min_discount=0.01)
    table.loc[:9, "exposure"], table.loc[10:19, "stops"] = 0.1, np.nan
    result = run("reprice", table, **PLAN, assume_response=1, pilot="100%")
    plan = result.table("plan").set_index("driver_id").sort_index()
    assert (plan.reason == "no_usual_rate").tolist() == [k < 20 for k in range(len(plan))]
    assert (plan.discount_1 == 0).tolist() == plan.usual_events.isna().tolist()
    assert "20 drivers have a min_discount but no usual rate" in said(result)


def test_parts_of_a_period_add_up_and_rates_stay_rates(run):
    world = StakeWorld(1500)
    world.live(exposure=world.rng.uniform(0.3, 1, 1500))
    table = world.table()

    def usual(table):
        result = run("estimate", table, **OFFER, assume_response=1)
        assert "same harsh events on each" not in said(result)
        return result.table("drivers").set_index("driver_id").sort_index().usual_events

    whole, half = usual(table), table.assign(exposure=table.exposure / 2)
    first = half.assign(swerves=table.swerves // 2, stops=0)
    second = half.assign(swerves=table.swerves - first.swerves, claim_count=0, claim_amount=0)
    pd.testing.assert_series_equal(usual(pd.concat([first, second])), whole)
    copies = pd.concat([table[50:], half[:50], half[:50].assign(exposure=half.exposure / 2)])
    assert "rates are too high" in said(run("estimate", copies, **OFFER, assume_response=1))
    rates = table.assign(**{name: table[name] / table.exposure for name in HARSH})
    assert usual(rates).sum() == pytest.approx(whole.sum(), rel=0.01)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t, {"earn_back": 0}, "--earn-back 0: must be above 0 and at most 1"),
        (lambda t: t, {"earn_back": 30}, "write 30% as 0.3"),
        (lambda t: t, {"timing": "next"}, "Leave --timing out"),
        (lambda t: t.drop(columns=[*HARSH]), {"harsh": None}, "no harsh events.*--harsh NAME"),
        (lambda t: t.assign(swerves=0, stops=0), {}, "no harsh events to count"),
        (lambda t: t.assign(discount=0.1, earned=40), {}, "'earned', rows? 1.*write 40% as 0.4"),
    ],
)
def test_bad_input(run, cold, change, options, message):
    with pytest.raises(InputError, match=message):
        run("reprice", change(cold.table()), **PLAN | options, assume_response=1)


def test_columns_that_only_share_a_name_with_a_role_stay_features(cold):
    table = cold.table().drop(columns=["probability", "severity"])
    found = ubi_ray.inspect(table.assign(earned=table.premium / 2, distance=["near", "far"] * 750))
    assert {"earned", "distance"} <= set(found.features) - set(found.roles)
    found = ubi_ray.inspect(table.assign(km=cold.distance), column={"distance": "km"})
    assert (found.roles["distance"], "km" in found.features) == ("km", True)
    assert "earned" in set(found.roles) - set(found.features)
