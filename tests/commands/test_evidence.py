"""From a pilot or holdout, to a verdict, to the next plan, in worlds whose truth is known."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ubi_ray
from benchmarks.insurer.discounts import HARSH, World
from tests import oracle, portfolios
from ubi_ray import InputError
from ubi_ray.cli import main

PLAN = {"budget": "4%", "horizon": 3}
RISKY = {"count": 6000, "frequency": 0.4}


def said(result):
    return " ".join(str(result).split())


def first_cycle(kind, folder):
    """A plan on an assumed response, with a holdout, is paid for one period."""
    world = World(kind, **RISKY | {"count": 16_000})
    options = {"assume_response": 1.25, "holdout": "40%", "budget": "8%", "horizon": 3}
    first = ubi_ray.reprice(world.table(scores=True), workers=0, out=folder, **options)
    effects = world.live(world.discounts(first.table("plan"))[0])
    return world, first, effects


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return first_cycle("plain", tmp_path_factory.mktemp("first"))


def test_a_holdout_stays_at_its_floor_and_the_rest_get_the_budget(run):
    table = portfolios.drivers(3000, risky=True).assign(min_discount=[0.02, 0, 0] * 1000)
    free, held = (run("optimize", table, holdout=h, **PLAN) for h in (0, 0.3))
    plan, out = oracle.check(held, table, held.budget), held.table("plan").holdout.to_numpy()
    assert out.mean() == pytest.approx(0.3, abs=0.03)
    assert (table.min_discount[out].to_numpy() == plan[out].T).all()
    assert held.spend == pytest.approx(held.budget, rel=1e-3)
    assert set(held.table("plan").reason[out]) == {"holdout"}
    assert held.summary["holdout"]["cost"] == pytest.approx(held.cost - free.cost)
    assert "smallest fall in claims" in said(held) and ubi_ray.verify(held.out, workers=0).ok
    # The same rule decides for both arms, so they would have had alike discounts.
    withheld = held.table("plan").withheld_discount[out]
    assert withheld.mean() == pytest.approx(plan[~out, 0].mean(), rel=0.15)
    later = table.assign(probability=table.probability / 2)[::-1]
    assert (run("optimize", later, holdout=0.3, **PLAN).table("plan").holdout[::-1] == out).all()


def test_a_pilot_draws_afresh_each_period_and_in_several_sizes(run):
    table = World(count=3000).table(scores=True)
    tables = table, table.assign(period=table.period + 1)
    one, two = (
        run("reprice", t, assume_response=1, pilot=0.5, **PLAN).table("plan") for t in tables
    )
    assert (one.pilot & two.pilot).sum() < 0.3 * one.pilot.sum()
    assert set(one.discount_1[one.pilot]) == {0.05, 0.1, 0.2}


def test_evaluate_finds_what_a_holdout_did(run, plain):
    world, first, truth = plain
    assert (first.evidence, first.saving_range) == ("assumed", None)
    result = run("evaluate", world.table(scores=True), after=first.out, harsh=HARSH)
    effects = result.table("effects").query("period == 'all'").set_index("outcome")
    assert list(effects.columns) == [
        "period",
        "treated",
        "controls",
        "estimate",
        "low",
        "high",
        "predicted",
    ]
    for outcome in ("claimants", "claims", *HARSH):
        # Four 95% intervals would miss together a fifth of the time, so allow three errors.
        error = (effects.high[outcome] - effects.low[outcome]) / 3.92
        assert effects.estimate[outcome] == pytest.approx(truth[outcome], abs=3 * error)
        assert effects.high[outcome] < 0
    paid = first.table("plan").set_index("driver_id").discount_1
    drivers = first.table("drivers").set_index("driver_id")
    assert effects.predicted["claimants"] == pytest.approx(-1.25 * paid @ drivers.probability)
    assert effects.controls["claimants"] == first.summary["holdout"]["controls"]
    assert result.verdict == "lowered"
    assert "<h1>The programme lowered claims." in Path(result.out, "report.html").read_text()


def test_the_next_plan_follows_the_claims(run, plain, tmp_path):
    world, first, _ = plain
    # The earlier run supplies the discounts that the table lacks.
    table = world.table(scores=True).drop(columns=["discount", "trial"])
    second = run("reprice", table, after=first.out, **PLAN)
    low, high = second.saving_range
    assert second.evidence == "claims" and second.summary["first_period"] == 2021
    assert low < world.gain(world.discounts(second.table("plan"))) < high
    world, first, _ = first_cycle("gaming", tmp_path / "gamed")
    gamed = run("reprice", world.table(scores=True), after=first.out, **PLAN)
    assert (gamed.evidence, sum(gamed.spend)) == ("none", 0)
    assert (gamed.saving, gamed.saving_range) == (0, [0, 0])
    assert "claims did not follow" in said(gamed)


def test_optimize_states_what_reprice_does_until_the_table_is_edited(run):
    table = World.piloted(**RISKY).table(scores=True)
    whole, drivers = run("reprice", table, **PLAN), Path(run("estimate", table).out, "drivers")
    apart = run("optimize", drivers, **PLAN)
    for name in ("evidence", "pass_through", "saving_range", "first_period", "assumptions"):
        assert apart.summary[name] == whole.summary[name]
    assert whole.saving_range[0] < whole.saving < whole.saving_range[1]
    (part,) = drivers.glob("*.parquet")
    pd.read_parquet(part).eval("severity_response = 2 * severity_response").to_parquet(part)
    edited = run("optimize", drivers, **PLAN)
    assert (edited.evidence, edited.saving_range) == ("assumed", None)
    assert "has changed since" in str(edited.summary["notices"])


def test_without_claims_it_plans_on_scores_and_says_so(run):
    table = World.piloted(count=2000).table(scores=True)
    result = run("reprice", table.drop(columns=["claim_count", "claim_amount"]), **PLAN)
    assert result.evidence == "scores" and "pass_through" not in result.summary
    assert "all of the fall in scores is taken to be real" in said(result)


def test_evaluate_needs_only_discounts_and_outcomes_and_can_train(run):
    table = World.piloted(count=1500, frequency=0.3).table()
    bare = run("evaluate", table[["driver_id", "period", "discount", "trial", "claim_count"]])
    assert set(bare.table("effects").outcome) <= {"claimants", "lapses"}
    assert "scores" in set(run("evaluate", table).table("effects").outcome)
    small = run("evaluate", World.piloted(count=300).table(scores=True))
    assert f"until about {small.more_driver_periods:,} more driver-periods" in said(small)


def test_with_no_trial_evaluate_says_how_to_start_one(tmp_path, capsys):
    table = World.piloted(count=200).table(scores=True)
    for each in (table.drop(columns="trial"), table.assign(discount=0.1)):
        each.to_csv(tmp_path / "in.csv", index=False)
        assert main(["evaluate", str(tmp_path / "in.csv"), "--out", str(tmp_path / "out")]) == 2
        assert "--holdout" in (shown := capsys.readouterr().err)
    assert "gave everyone the same discount" in shown and not (tmp_path / "out").exists()


def test_warnings_of_unlike_arms_and_of_other_discounts_paid(run, plain):
    world = World(count=3000)
    world.live(0.1 * (world.drivers.age < 40).to_numpy(), trial="pilot")
    assert "arms differ" in str(run("evaluate", world.table(scores=True)).summary["notices"])
    world, first, _ = plain
    table = world.table(scores=True)
    strayed = table.assign(discount=table.discount.mask(table.index < 500, 0.333))
    faithful, unfaithful = (run("evaluate", t, after=first.out) for t in (table, strayed))
    assert "500 drivers were paid a discount other" in str(unfaithful.summary["notices"])
    assert "other than" not in str(faithful.summary["notices"])
    assert (faithful.table("effects").treated == unfaithful.table("effects").treated).all()


def test_an_earlier_run_must_be_of_this_book_and_have_a_sequel(run, plain):
    world, first, _ = plain
    table = world.table(scores=True)
    others = {
        "no such period with another after it": table.query("period == 2020"),
        "only 0 of its 16,000 drivers": table.assign(driver_id="X" + table.driver_id),
        "premiums are not those": World.piloted(count=16_000, seed=1).table(scores=True),
    }
    for message, other in others.items():
        with pytest.raises(InputError, match=message):
            run("evaluate", other, after=first.out)


def test_offers_are_the_first_discounts_with_their_value(run):
    table = World(count=500).table(scores=True)
    result = run("reprice", table, assume_response=1, pilot=0.2, holdout=0.1, csv=True, **PLAN)
    offers, plan = result.table("offers"), result.table("plan")
    assert list(offers.columns) == [
        "driver_id",
        "period",
        "premium",
        "discount",
        "reward",
        "reason",
    ]
    assert set(offers.period) == {2020} and {"pilot", "holdout"} < set(offers.reason)
    assert offers.reward.to_numpy() == pytest.approx(plan.premium * plan.discount_1)


def test_a_holdout_too_small_to_tell_does_not_end_the_programme(run):
    world = World(count=2000)
    first = run("reprice", world.table(scores=True), assume_response=1.25, holdout=0.01, **PLAN)
    assert 0 < first.summary["holdout"]["controls"] < 10
    world.live(world.discounts(first.table("plan"))[0])
    assert run("reprice", world.table(scores=True), after=first.out, **PLAN).evidence == "scores"


def test_discounts_that_were_not_drawn_are_no_trial_whatever_their_label(run):
    world = World(**RISKY)
    world.live(world.lottery(np.where(world.drivers.age < 45, 0.8, 0.3)), trial="pilot")
    result = run("reprice", world.table(scores=True), **PLAN)
    assert "plainly differed beforehand, in age" in str(result.summary["notices"])
    assert result.evidence == "scores" and "No trial shows the response" in said(result)
