"""Effects of random discounts, against worlds whose true effects are known."""

import json
from dataclasses import asdict, replace

import numpy as np
import pandas as pd
import pytest

from benchmarks.insurer.discounts import HARSH, World
from tests.panels import dealt, evaluate, panel_of
from ubi_ray.experiment.propensity import arms_and_propensities
from ubi_ray.model.panel import PLANNED

BARE = ["driver_id", "period", "discount", "trial", "claim_count"]


def overall(evaluation):
    return {effect.outcome: effect for effect in evaluation.effects if effect.period is None}


def holds(effect, truth):
    return effect.low <= truth <= effect.high


def designed(world, designs):
    """The panel, with the arms of each period but the last."""
    arms, chances = np.stack([*designs, 0 * np.array(designs[0])], axis=2)
    return panel_of(world.table(scores=True), arms=arms, propensities=chances)


def test_intervals_hold_the_truth_with_a_curve_and_unequal_chances():
    held, errors = [], []
    for seed in range(60):
        world = World("saturating", 1200, seed, frequency=0.4)
        risky = world.latest.probability > world.latest.probability.median()
        truth = world.live(world.lottery(np.where(risky, 0.7, 0.15)), np.where(risky, "a", "b"))
        found = overall(evaluate(dealt(panel_of(world.table(scores=True)))))
        for name in ("claimants", "claims", *HARSH):
            held.append(holds(found[name], truth[name]))
            errors.append(
                3.92 * (found[name].estimate - truth[name]) / (found[name].high - found[name].low)
            )
    assert 0.92 <= np.mean(held) <= 0.985
    assert abs(np.mean(errors)) < 0.25
    assert 0.85 < np.std(errors) < 1.15


def test_with_nothing_to_adjust_by_it_is_the_difference_in_means():
    table = World.piloted(count=3000, periods=1, frequency=0.4).table(scores=True)
    paid = table.discount[:3000].to_numpy() > 0
    treated, controls = (table.claim_count[3000:].to_numpy()[arm] for arm in (paid, ~paid))
    margin = (
        1.96 * paid.sum() * np.sqrt(treated.var() / paid.sum() + controls.var() / (~paid).sum())
    )
    bare = table[BARE].assign(claim_count=table.claim_count.where(table.period > 2020))
    plain = overall(evaluate(dealt(panel_of(bare))))["claimants"]
    assert (plain.treated, plain.controls) == (paid.sum(), (~paid).sum())
    assert plain.estimate == pytest.approx(paid.sum() * (treated.mean() - controls.mean()), abs=0.5)
    assert 0.99 * margin < plain.high - plain.estimate <= margin
    adjusted = overall(evaluate(dealt(panel_of(table))))["claimants"]
    assert adjusted.high - adjusted.estimate < 0.97 * margin


def test_a_lasting_holdout_shows_all_that_the_programme_did():
    """Its second period is no fresh draw: the held-out drivers' scores are higher by then."""
    world, idle = (World(count=20_000, frequency=0.3) for _ in range(2))
    held, designs = np.random.default_rng(1).random(20_000) < 0.3, []
    for _ in range(2):
        planned = 0.2 * (world.latest.probability > 0.35).to_numpy()
        designs.append(arms_and_propensities(0 * planned, planned, 0 * planned, 0.0, 0.3))
        world.live(planned * ~held)
    found = evaluate(dealt(designed(world, designs)))
    truth = ((world.drivers.habit - idle.drivers.habit) * world.drivers.speeding).sum()
    second = next(e for e in found.effects if (e.period, e.outcome) == (1, "speeding"))
    assert second.estimate == pytest.approx(truth, rel=0.05)
    assert found.carried_rows == np.count_nonzero(designs[0][0][PLANNED])
    assert not found.imbalances


def test_a_pilot_and_a_holdout_at_once_are_measured_from_the_floor():
    world, rng = World(count=20_000, frequency=0.3), np.random.default_rng(2)
    floor, offer = np.full(20_000, 0.02), rng.uniform(0.03, 0.2, 20_000)
    planned = np.where(world.latest.probability > 0.35, 0.2, floor)
    drawn = np.where(
        rng.random(20_000) < 0.2, floor, np.where(rng.random(20_000) < 0.1, offer, planned)
    )
    truth = world.effects(drawn, floor)
    world.live(drawn)
    panel = designed(world, [arms_and_propensities(floor, planned, offer, 0.1, 0.2)])
    predicted = np.broadcast_to(np.array([-0.01, -50])[:, None, None], (2, 2, 20_000))
    # What was drawn is analysed, whatever was paid.
    found = overall(
        evaluate(dealt(replace(panel, discounts=0 * panel.assigned, predicted=predicted)))
    )
    assert found["speeding"].treated == (drawn > floor).sum()
    assert found["speeding"].estimate == pytest.approx(truth["speeding"], rel=0.06)
    assert holds(found["claimants"], truth["claimants"])
    assert found["claims"].predicted == pytest.approx(-50 * (drawn > floor).sum())
    assert found["speeding"].predicted is None


def test_lapses_and_sizes():
    world = World("lapses", 20_000)
    drawn = world.lottery(0.5)
    truths = [world.effects(drawn * (drawn == size)) for size in (0.04, 0.1, 0.2)]
    truth = world.live(drawn, "pilot")
    found = evaluate(dealt(panel_of(world.table())))
    lapses = overall(found)["lapses"]
    assert holds(lapses, truth["lapses"])
    assert lapses.high < 0
    assert overall(found)["claimants"].treated < 0.9 * lapses.treated
    assert [size.mean for size in found.by_size] == [0.04, 0.1, 0.2]
    for size, truth in zip(found.by_size, truths, strict=True):
        effect = overall(size)["hard_stops"]
        assert abs(effect.estimate - truth["hard_stops"]) < effect.high - effect.low


@pytest.mark.parametrize(
    ("kind", "count", "finding"),
    [("plain", 12_000, "lowered"), ("gaming", 40_000, "not lowered"), ("plain", 150, "undecided")],
)
def test_the_verdict(kind, count, finding):
    table = World.piloted(kind, count, frequency=0.3).table(scores=True)
    verdict = evaluate(dealt(panel_of(table))).verdict
    assert verdict.finding == finding
    assert 2000 < verdict.more_rows < 20_000 if count == 150 else verdict.more_rows is None


def test_claims_that_are_not_in_yet_give_no_verdict():
    table = World.piloted(count=3000, periods=1).table(scores=True)
    table.loc[table.period == 2021, ["claim_count", "claim_amount"]] = 0
    found = evaluate(dealt(panel_of(table)))
    assert "claimants" not in overall(found)
    assert (found.verdict.finding, found.verdict.target_fall) == ("undecided", None)


def test_says_when_the_arms_differed_beforehand():
    world = World(count=4000)
    world.live(world.lottery(np.where(world.drivers.age < 40, 0.45, 0.3)), "rigged")
    (worst, *_) = evaluate(dealt(panel_of(world.table()))).imbalances
    assert worst.covariate == "age"
    assert worst.z_score < -4


def test_a_rare_trait_that_nobody_drew_is_no_imbalance():
    world = World(count=6000)
    rare = np.arange(6000) < 40
    world.live(world.lottery(0.01) * ~rare, "pilot")
    table = world.table().assign(area=np.tile(np.where(rare, "coast", "town"), 2))
    assert not evaluate(dealt(panel_of(table))).imbalances


def test_a_labelled_trial_whose_arms_last_shows_all_its_discounts():
    world = World(count=4000)
    arms, never = world.lottery(0.4), World(count=4000).drivers
    truths = []
    for label in "abb":
        world.live(arms, label)
        truths.append(never.hard_stops @ (world.drivers.habit - never.habit))
    found = evaluate(dealt(panel_of(world.table(scores=True))))
    effects = [e.estimate for e in found.effects if e.outcome == "hard_stops"]
    assert effects == pytest.approx([*truths, sum(truths)], rel=0.15)
    assert (found.imbalances, found.carried_rows) == ([], 8000)


def test_trials_with_nothing_to_compare_are_passed_over():
    world = World(count=1000)
    world.live(np.full(1000, 0.1), "same")
    assert evaluate(dealt(panel_of(world.table().drop(columns="trial")))).effects == []
    world.live(world.rng.uniform(0.01, 0.2, 1000), "no controls")
    found = evaluate(dealt(panel_of(world.table())))
    assert (found.effects, found.single_arm_trials, found.uncontrolled_rows) == ([], [(0, 0)], 1000)


def test_shards_make_no_difference(monkeypatch):
    monkeypatch.setattr("ubi_ray.causal.study._SAMPLE_ROWS", 2000)
    monkeypatch.setattr("ubi_ray.causal.study._CHUNK_ROWS", 2500)
    panel = panel_of(World.piloted("lapses", 3000).table(scores=True))
    one, four = (evaluate(dealt(panel, shards)) for shards in (1, 4))
    pd.testing.assert_frame_equal(pd.DataFrame(one.effects), pd.DataFrame(four.effects), rtol=1e-6)
    assert json.loads(json.dumps(asdict(four)))["verdict"]["finding"] == one.verdict.finding
