"""How far the evidence reaches: the negative control, overlap, and verdicts at repeated looks."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.insurer.discounts import Kind, World
from tests.panels import causal_estimates, dealt, evaluate, panel_of
from ubi_ray.causal.effect_on_treated import EffectOnTreated
from ubi_ray.causal.overlap import Coverage
from ubi_ray.causal.pass_through import PassThrough, PassThroughPrior
from ubi_ray.causal.verdict import judge
from ubi_ray.experiment.propensity import LabelledTrials


def steered(kind, by, count=12_000, seed=0):
    table = World.steered(kind, count, seed, by).table(scores=True)
    return causal_estimates(dealt(panel_of(table.drop(columns="claim_count"))), in_detail=False)


@pytest.mark.parametrize(("count", "seed"), [(12_000, 0), (3000, 1), (3000, 2)])
def test_tiers_from_a_score_that_the_table_lacks_are_no_response(count, seed):
    found = steered("placebo", "a vendor", count, seed)
    assert found.score_effect.detected and found.confounded
    assert (found.evidence, found.real_share) == ("none", 0)


@pytest.mark.parametrize(("by", "rows_back"), [("this period", 1), ("last period", 2)])
def test_tiers_from_the_tables_own_scores_pass_the_control(by, rows_back):
    found = steered("plain", by)
    assert (found.evidence, found.control.finding) == ("scores", "passed")
    assert found.control.rows_back == rows_back


def test_a_history_too_short_for_a_control_says_so():
    table = World.piloted(count=3000, periods=1).table(scores=True).drop(columns="trial")
    assert causal_estimates(dealt(panel_of(table))).control.finding == "untested"


def uncovered(world, shards=1):
    panel = panel_of(world.table(scores=True))
    panels = dealt(panel, shards)
    coverage = Coverage.by_telematics(panels).within_trials(
        panels, LabelledTrials.of(panels), "next"
    )
    return ~coverage.covers(panel)


def tried_on(world, eligible):
    world.live(world.lottery(0.3) * eligible, trial=np.where(eligible, "pilot", None))
    return world


def test_a_trial_does_not_speak_for_kinds_of_driver_that_it_left_out():
    world = World(count=6000)
    eligible = ((world.drivers.age < 50) & (world.drivers.area != "hills")).to_numpy()
    found = uncovered(tried_on(world, eligible & (world.rng.random(6000) < 0.5)))
    assert found[~eligible].mean() > 0.95 and found[eligible].mean() < 0.03
    assert (uncovered(world, shards=3) == found).all()


@pytest.mark.parametrize("seed", range(4))
def test_a_trial_of_a_random_few_speaks_for_everyone(seed):
    world = World(count=6000, seed=seed)
    chance = np.where(world.drivers.age < 40, 0.3, 0.1) if seed % 2 else 0.05
    assert not uncovered(tried_on(world, world.rng.random(6000) < chance)).any()


def effect(estimate, std_error, rows=5000, counterfactual=1000.0):
    return EffectOnTreated(rows, rows, estimate, std_error, counterfactual)


def test_eight_looks_at_no_effect_seldom_say_lowered():
    totals = np.random.default_rng(0).normal(0, 40, (1500, 8)).cumsum(axis=1)
    errors = 40 * np.sqrt(np.arange(1, 9))
    lowered = [
        any(
            judge(effect(own[k], errors[k]), k + 1, 0.1, None, None).finding == "lowered"
            for k in range(8)
        )
        for own in totals
    ]
    assert np.mean(lowered) < 0.03 < 0.06 < (totals < -1.96 * errors).any(axis=1).mean()


def test_a_fall_that_is_less_than_predicted_is_not_no_fall():
    found = judge(effect(-100, 60), 1, 0.2, -400.0, None)
    assert (found.finding, found.less_than_predicted) == ("undecided", True)
    assert not judge(effect(-100, 60), 1, 0.2, -200.0, None).less_than_predicted
    # A fall of 6% is ruled out. That is all that a 20% discount needs, but not a 4% one.
    assert judge(effect(-10, 20), 1, 0.2, None, None).finding == "not lowered"
    assert judge(effect(-10, 20), 1, 0.04, None, None).finding == "undecided"


def test_each_period_of_a_trial_is_a_look():
    widening = []
    for periods in (1, 3):
        found = evaluate(dealt(panel_of(World.piloted(count=2000, periods=periods).table())))
        plain = next(e for e in found.effects if (e.outcome, e.period) == ("claimants", None))
        widening.append(np.ptp(found.verdict.interval) / (plain.high - plain.low))
    assert widening == pytest.approx([2.241 / 1.96, 2.865 / 1.96], abs=0.002)


def test_arms_that_plainly_differed_give_no_verdict():
    panels = dealt(panel_of(World.piloted(Kind(at_once=1.0), 8000, frequency=0.4).table()))
    wrongly, rightly = evaluate(panels, "next"), evaluate(panels, "same")
    assert (wrongly.not_random, wrongly.verdict.finding) == (True, "undecided")
    assert (rightly.imbalances, rightly.verdict.finding) == ([], "lowered")


def test_claims_refute_scores_only_where_they_rule_out_a_share_worth_paying_for():
    wide = PassThrough(0.45, 0.0, 1.28, -0.1, 0.6, 0.74)
    behind = replace(wide, estimate=0.1, high=0.5, std_error=0.25)
    found = [(each.doubted, each.refuted) for each in (wide, behind, replace(behind, high=0.2))]
    assert found == [(False, False), (True, False), (True, True)]


def test_a_stated_prior_holds_until_claims_overturn_it():
    prior = PassThroughPrior((0.8, 1.0))
    assert prior.mean == pytest.approx(0.9)
    assert prior.posterior_mean(0.5, 0.7) == pytest.approx(0.9, abs=0.02)
    assert prior.posterior_mean(0.0, 0.1) < 0.1
