"""Whole runs in the ordinary conditions of a real book, judged against each world's truth."""

import json
from pathlib import Path

import numpy as np
import pytest

import ubi_ray
from benchmarks.insurer.discounts import HARSH, Kind, World
from ubi_ray import InputError

PLAN = {"budget": "4%", "horizon": 4, "harsh": HARSH}
CLAIMS = ["claim_count", "claim_amount"]
RISKY = {"count": 12_000, "frequency": 0.2}


def said(result):
    return " ".join(f"{result} {result.summary['notices']}".split())


def plan_of(world, result):
    return world.discounts(result.table("plan"))


def assert_comes_true(world, result, least_share):
    plan, (low, high) = plan_of(world, result), result.saving_range
    gain, rewards = world.gain(plan), sum(result.spend)
    assert low < gain < high
    assert result.saving + rewards == pytest.approx(gain + rewards, rel=0.3)  # the claims prevented
    assert gain > least_share * world.best_gain(len(plan), result.budget[0])


@pytest.mark.parametrize("kind", ["same period", "half same period"])
def test_discounts_that_act_in_their_own_period(run, kind):
    world = World.piloted(kind, **RISKY)
    result = run("reprice", table := world.table(scores=True), **PLAN)
    assert (result.evidence, result.summary["timing"]) == ("claims", "same")
    assert result.summary["first_period"] == 2023
    assert_comes_true(world, result, 0.85)
    latest = table.query("period == 2022").discount.to_numpy()
    assert (result.table("drivers").current_discount == latest).all()
    assert "trials show that discounts act in their own" in said(
        run("estimate", table, timing="next", harsh=HARSH)
    )


def test_evaluate_puts_each_effect_in_the_period_of_its_discount(run):
    world = World("same period", **RISKY)
    truths = [world.live(world.lottery(share), "pilot")["hard_stops"] for share in (0.1, 0.5)]
    result = run("evaluate", table := world.table(scores=True), harsh=HARSH)
    effects = result.table("effects").query("outcome == 'hard_stops'").set_index("period")
    assert list(effects.estimate[["2021", "2022"]]) == pytest.approx(truths, rel=0.15)
    assert (result.verdict, result.summary["timing"]) == ("lowered", "same")
    assert "did in their own period" in Path(result.out, "report.html").read_text()
    # With no earlier period, an effect cannot be told from selection, so the user must say.
    alone = table.query("period == 2022")
    with pytest.raises(InputError, match="no trial to evaluate"):
        run("evaluate", alone)
    assert run("evaluate", alone, timing="same").verdict == "lowered"


def test_a_drivers_table_keeps_its_timing(run):
    table = World.piloted("same period", 2000).table(scores=True)
    drivers = Path(run("estimate", table).out, "drivers")
    assert run("optimize", drivers, budget="2%").summary["timing"] == "same"
    with pytest.raises(InputError, match="estimated with discounts acting in their own period"):
        run("optimize", drivers, budget="2%", timing="next")


@pytest.mark.parametrize("start", [World.piloted, World.with_fixed_arms])
def test_a_response_that_wears_is_planned_with(run, start):
    world = start("wears", **RISKY)
    result = run("reprice", table := world.table(scores=True), **PLAN)
    worn, drivers = result.summary["habituation"], result.table("drivers")
    assert worn["low"] < 0.5 < worn["high"] and set(drivers.habituation) == {worn["estimate"]}
    assert_comes_true(world, result, 0.8)
    fresh = (table.groupby("driver_id").discount.sum() == 0).to_numpy()
    assert (
        drivers.probability_response[~fresh].mean()
        < 0.6 * drivers.probability_response[fresh].mean()
    )
    low, high = result.first_saving_range
    assert low < world.gain(plan_of(world, result)[:1]) < high
    assert ubi_ray.verify(result.out, workers=0).ok


def test_unmeasured_habituation_widens_the_range_with_the_horizon(run):
    world = World.piloted("wears", periods=1, **RISKY)
    options = {**PLAN, "horizon": 8}
    result, stated = (
        run("reprice", world.table(scores=True), habituation=h, **options) for h in (None, 0)
    )
    assert result.summary["habituation"] is None and "habituation" not in result.table("drivers")
    gain = world.gain(plan_of(world, result))
    assert result.saving_range[0] < gain < stated.saving_range[0]
    assert result.first_saving_range == pytest.approx(stated.first_saving_range, rel=0.05)


def test_the_first_saving_comes_first_and_is_that_of_one_period(run):
    world = World.piloted("lapses", **RISKY)
    result = run("reprice", world.table(scores=True), retention=True, expense_ratio=0.25, **PLAN)
    first = result.table("plan").discount_1
    alone = result.table("drivers").assign(min_discount=first, max_discount=first)
    replayed = run("optimize", alone, budget="20%", horizon=1, expense_ratio=0.25)
    assert result.first_saving == pytest.approx(replayed.saving)
    assert json.loads(Path(replayed.out, "summary.json").read_text())["first_saving_range"] is None
    assert said(result).startswith("The first offers cost") and "a projection" in said(result)


def test_drivers_with_no_telematics_get_no_response(run):
    world = World.piloted("third enrolled", **RISKY)
    result = run("reprice", table := world.table(scores=True), **PLAN)
    assert_comes_true(world, result, 0.85)
    others = ~world.drivers.enrolled
    assert "8,000 of the 12,000 drivers have no count of harsh events" in said(result)
    assert set(result.table("plan").response_source[others]) == {"uncovered"}
    assumed = run(
        "reprice", table.query("period == 2020").drop(columns=CLAIMS), assume_response=1.5, **PLAN
    )
    for each in (result, assumed):
        assert plan_of(world, each).any() and not plan_of(world, each)[:, others].any()


def test_a_failed_negative_control_asks_for_a_pilot(run):
    table = World.steered("placebo", 4000, by="a vendor").table(scores=True)
    result = run("reprice", table, **PLAN)
    assert (result.evidence, sum(result.spend)) == ("none", 0)
    assert "fail a negative control" in said(result) and "Run a pilot" in said(result)


def test_a_few_discounts_do_not_overrule_an_assumed_response(run):
    world = World(count=2000)
    world.live(0.2 * (np.arange(2000) < 4))
    result = run("reprice", table := world.table(scores=True), assume_response=1.25, **PLAN)
    assert (result.evidence, result.saving_range) == ("assumed", None) and result.saving > 0
    assert "in 4 of its rows, can neither confirm" in said(result)
    # With nothing assumed, what a pilot pays may yet prevent claims.
    unknown = run("reprice", table, pilot=1, **PLAN)
    assert unknown.evidence == "none" and "not proof that they do nothing" in said(unknown)
    assert unknown.saving_range[1] > 0.7 * unknown.saving
    assert unknown.summary["response"]["probability"]["interval"][0] == 0
    placebo = World.piloted("placebo", 2000).table(scores=True)
    assert run("reprice", placebo, assume_response=1.25, **PLAN).evidence == "none"


def test_a_small_trial_gives_a_wide_interval_for_the_response(run):
    results = [
        run("estimate", World.piloted(count=300, seed=k, share=0.1).table(scores=True))
        for k in range(6)
    ]
    described = [each.summary["response"] for each in results]
    low, high = np.array([each["probability"]["interval"] for each in described]).T
    assert ((low < 1.3) & (high > 1.3) & (high - low > 0.5)).all()


def test_the_users_own_prior_serves_where_claims_are_few(run):
    table = World.piloted(count=600, frequency=0.05).table(scores=True)
    ours, theirs, whole = (
        run("estimate", table, pass_through_prior=prior)
        .table("drivers")
        .probability_response.mean()
        for prior in (None, "20%,60%", [1, 1])
    )
    assert (ours / whole, theirs / whole) == pytest.approx((0.74, 0.4), abs=0.005)


def test_the_papers_fit_spends_nothing_on_gamed_scores(run):
    table = World.piloted("gaming", **RISKY).table(scores=True)
    result = run("reprice", table, estimator="absolute", **PLAN)
    assert (result.evidence, sum(result.spend)) == ("none", 0)


@pytest.mark.parametrize(
    ("at_once", "recorded", "first"),
    [(0, True, 2020), (0, False, 2021), (1, False, 2021), (1, True, 2021)],
)
def test_three_periods_of_a_programme_keep_one_calendar(run, at_once, recorded, first):
    world, runs = World(Kind(at_once=at_once), 3000), []
    options = {"assume_response": 1.25, "timing": "same" if at_once else None}
    # With no column to leave open, offers are for the coming period, and act in the one after.
    waiting = [np.zeros(3000)] if first == 2021 and not at_once else []
    for period in range(first, first + 4):
        table = world.table(scores=True).drop(columns=["trial", *CLAIMS])
        table = table if recorded else table.drop(columns="discount")
        after = [each.out for each in runs]
        runs.append(run("reprice", table, after=after, pilot=0.5, csv=True, **options, **PLAN))
        assert set(runs[-1].table("offers").period) == {period}
        assert runs[-1].summary["timing"] == ("same" if at_once else "next")
        options = {}
        waiting.append(plan_of(world, runs[-1])[0])
        world.live(waiting.pop(0))
    assert runs[-1].evidence == "scores"
    assert runs[-1].summary["response"]["probability"]["mean"] == pytest.approx(0.8 * 1.7, abs=0.2)


def test_discounts_are_not_taken_to_keep_drivers_whom_no_trial_covered(run):
    world = World.piloted(Kind(lapse=0.25, lapse_response=3.0, enrolled=0.5), 12_000)
    options = {"retention": True, "expense_ratio": 0.25, "harsh": HARSH}
    drivers = run("estimate", world.table(scores=True), **options).table("drivers")
    assert list(drivers.lapse_response > 0) == list(world.drivers.enrolled)
