"""Whether discounts move scores, for whom, by what curve, and how much of that is real."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.insurer.discounts import HARSH, World
from tests import portfolios
from tests.panels import causal_estimates, dealt, panel_of
from ubi_ray.experiment.propensity import arms_and_propensities


def compared(world, without=(), **options):
    return causal_estimates(
        dealt(panel_of(world.table(scores=True).drop(columns=list(without)))), **options
    )


def aimed(kind, count=8000, seed=0):
    """The top quarter of each period's scores get the full discount."""
    world = World(kind, count, seed, frequency=0.25)
    for _ in range(2):
        risk = (world.latest.probability * world.latest.severity).to_numpy()
        world.live(0.2 * (risk > np.quantile(risk, 0.75)))
    return world


def test_the_pass_through_is_unbiased_and_its_interval_holds_the_truth():
    found = [
        compared(
            World.piloted("half real", 2500, seed, 0.5, 1, frequency=0.5),
            (*HARSH, "area"),
            in_detail=False,
        ).pass_through
        for seed in range(50)
    ]
    assert np.mean([each.wald_ratio for each in found]) == pytest.approx(0.47, abs=0.1)
    assert np.std([each.wald_ratio for each in found]) == pytest.approx(
        found[0].std_error, rel=0.25
    )
    assert np.mean([each.low <= 0.47 <= each.high for each in found]) >= 0.9


def test_too_few_claims_leave_the_prior_standing():
    found = compared(World.piloted("gaming", 600, frequency=0.05))
    assert (found.evidence, found.pass_through) == ("scores", None)
    assert found.real_share == pytest.approx(0.6 * 1 + 0.2 * 0.04 + 0.2 * 0.65, abs=0.005)


@pytest.mark.parametrize("seed", range(3))
def test_high_scores_that_fall_again_are_no_response(seed):
    assert not compared(aimed("placebo", seed=seed)).score_effect.detected
    skewed = portfolios.drivers(4000, "placebo", seed)
    history = portfolios.history(skewed, 4, 0.25, seed, aimed=True, tails=3)[0]
    assert not causal_estimates(dealt(panel_of(history))).score_effect.detected


@pytest.mark.parametrize("kind", ["placebo", "plain"])
def test_a_rule_that_the_forecasts_cannot_quite_follow_is_no_response(kind):
    """Whoever's score has not fallen gets a discount. In a large book any misfit is significant."""
    world = World(kind, 100_000)
    before = np.inf
    for _ in range(3):
        now = world.latest.probability.to_numpy()
        world.live(0.15 * (now > 0.95 * before))
        before = now
    assert compared(world, in_detail=False).score_effect.detected == (kind == "plain")


def test_without_a_trial_claims_can_refute_but_not_confirm():
    plain, gaming = (
        compared(World.piloted(kind, 12_000, frequency=0.25), ["trial"], in_detail=False)
        for kind in ("plain", "gaming")
    )
    assert (plain.evidence, plain.randomised, gaming.evidence) == ("scores", False, "none")
    assert plain.pass_through.low > 0.5


@pytest.mark.parametrize(("share", "detected"), [(0.3, False), (0.0005, True)])
def test_other_discounts_count_only_where_a_trial_is_too_small_to_tell(share, detected):
    """In the second period, discounts go to drivers whose scores would have fallen anyway."""
    world = World("placebo", 6000)
    world.live(world.lottery(share, [0.02] if detected else [0.2]), "pilot")
    improving = world.rng.random(6000) < 0.3
    world.drivers.loc[improving, list(HARSH)] *= 0.8
    world.live(0.2 * improving)
    found = compared(world, in_detail=False)
    assert (found.score_effect.detected, found.randomised) == (detected, not detected)


@pytest.mark.parametrize("seed", range(3))
def test_no_curve_or_strata_are_found_where_there_are_none(seed):
    found = compared(World.piloted("plain", 6000, seed))
    assert (found.dose_response.finding, found.dose_response.saturation, found.strata) == (
        "straight",
        0,
        None,
    )


def test_the_curve_is_read_from_several_sizes_and_never_from_one():
    shape = compared(World.piloted("saturating", 6000)).dose_response
    assert (shape.finding, shape.saturation) == ("curved", pytest.approx(16, abs=3))
    shape = compared(aimed("saturating")).dose_response
    assert (shape.finding, shape.saturation) == ("cannot tell", 0)


def test_scores_that_are_flat_for_some_drivers_are_no_difference_if_events_are_counted():
    table = World.piloted("plain", 8000).table(scores=True)
    for name in portfolios.CHANNELS:
        table[name] = table[name].where(table.age < 50, table[name].mean())
    assert causal_estimates(dealt(panel_of(table))).strata is None
    panel = panel_of(table)
    blind = replace(panel, harsh=panel.harsh[:0], harsh_names=())
    assert not causal_estimates(dealt(blind)).strata.from_events


@pytest.mark.parametrize(("kind", "evidence"), [("plain", "claims"), ("gaming", "none")])
def test_a_holdout_from_an_aimed_plan_tells_real_from_gamed(kind, evidence):
    world = World(kind, 20_000, frequency=0.3)
    planned = 0.2 * (world.latest.probability > 0.3).to_numpy()
    design = np.array(arms_and_propensities(0 * planned, planned, 0 * planned, 0.0, 0.2))
    world.live(planned * (world.rng.random(20_000) >= 0.2))
    arms, chances = np.stack([design, 0 * design], axis=2)
    found = causal_estimates(
        dealt(panel_of(world.table(scores=True), arms=arms, propensities=chances))
    )
    assert (found.evidence, found.randomised, found.dose_response.finding) == (
        evidence,
        True,
        "cannot tell",
    )


def test_scores_that_are_flat_where_discounts_are_largest_are_no_curve():
    world = World("plain", 8000)
    old = (world.drivers.age > 50).to_numpy()
    world.live(world.lottery(0.5, [1]) * np.where(old, 0.2, 0.05), np.where(old, "old", "young"))
    table = world.table(scores=True)
    table["probability"] **= np.where(table.age > 50, 0.4, 1)
    panel = panel_of(table)
    assert causal_estimates(dealt(panel)).dose_response.finding == "straight"
    assert (
        causal_estimates(
            dealt(replace(panel, harsh=panel.harsh[:0], harsh_names=()))
        ).dose_response.finding
        == "curved"
    )
