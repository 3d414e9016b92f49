"""What is learnt from a history, and what the plan made from it is truly worth."""

import json
from dataclasses import asdict, replace
from functools import cache

import numpy as np
import pytest

from benchmarks.insurer.discounts import CAP, EXPENSE_RATIO, Kind, World
from tests.panels import dealt, evaluate, panel_of
from ubi_ray.compute.sharded import add_up
from ubi_ray.lapse.model import fit_lapse_model
from ubi_ray.lapse.rate import measure_lapse_rate
from ubi_ray.options.groups import LapseOptions, ResponseOptions
from ubi_ray.pricing import problem
from ubi_ray.pricing.driver.padding import savings
from ubi_ray.pricing.saving_interval import Uncertainty, saving_interval, sensitivity
from ubi_ray.programme.learning import learn

TERMS = problem.Terms.of(6, expense_ratio=EXPENSE_RATIO, curved=True)


@pytest.fixture(autouse=True)
def small_samples(monkeypatch):
    monkeypatch.setattr("ubi_ray.response.pooled.empirical_bayes.SAMPLE_SIZE", 1500)


def behaviour_of(panels, retention=False, **response):
    return learn(panels, ResponseOptions(**response), LapseOptions(retention=retention))


@cache
def learnt_in(kind):
    world = World.piloted(kind, 16_000, share=0.5, frequency=0.15)
    panel = panel_of(world.table(scores=True))
    return world, panel, behaviour_of(dealt(panel)).response


def drivers_of(world, panel, learnt, **lapses):
    channels = learnt.estimates(panel.take(panel.present[-1])).channels()
    premium = world.drivers.premium.to_numpy()
    return problem.assemble(
        premium, *channels, 0, CAP, TERMS, saturation=learnt.saturation, **lapses
    )


def standing_plan(drivers):
    """Each driver's best standing discount, if a reward must earn half as much again."""
    menu = np.linspace(0, CAP, 11)
    plans = [np.full((TERMS.horizon, drivers.shape[1]), size) for size in menu]
    worth = [
        savings(drivers, plan, TERMS) - 0.5 * problem.ledger(drivers, plan, TERMS).rewards.sum(0)
        for plan in plans
    ]
    return np.tile(menu[np.argmax(worth, axis=0)], (TERMS.horizon, 1))


def stated(drivers, plan, uncertainty):
    saving = savings(drivers, plan, TERMS).sum()
    uncertainty = Uncertainty(**json.loads(json.dumps(asdict(uncertainty))))
    parts = slice(0), slice(100), slice(100, None)
    sums = add_up(
        [sensitivity(drivers[:, part], plan[:, part], TERMS, uncertainty) for part in parts]
    )
    return saving, *saving_interval(sums, uncertainty, saving)


@pytest.mark.parametrize("kind", ["plain", "segments", "saturating"])
def test_the_plan_is_worth_nearly_the_best_and_about_what_it_says(kind):
    world, panel, learnt = learnt_in(kind)
    drivers = drivers_of(world, panel, learnt)
    plan = standing_plan(drivers)
    gain, (saving, low, high) = world.gain(plan), stated(drivers, plan, learnt.uncertainty)
    assert learnt.evidence == "claims"
    assert gain > 0.88 * world.best_gain(TERMS.horizon, plan[0] @ drivers[problem.PREMIUM])
    assert saving == pytest.approx(gain, rel=0.25)
    assert low < min(gain, saving) < max(gain, saving) < high < low + 1.5 * gain


@pytest.mark.parametrize("kind", ["gaming", "placebo"])
def test_nothing_is_spent_where_claims_do_not_fall(kind):
    world, panel, learnt = learnt_in(kind)
    assert learnt.evidence == "none"
    assert not standing_plan(drivers_of(world, panel, learnt)).any()
    assert set(learnt.sources(panel)) == {"undetected"}


def test_skewed_noise_does_not_inflate_a_small_response():
    table = World.piloted(Kind(response=0.15), 12_000, share=0.5).table(scores=True)
    table["probability"] *= 1 - 0.4 * (np.random.default_rng(0).random(len(table)) < 0.1)
    learnt = behaviour_of(dealt(panel_of(table.drop(columns="area")))).response
    assert learnt.estimator.fit.mean.sum() > 0.25
    assert learnt.estimates(panel_of(table)).response.sum(axis=0).mean() == pytest.approx(
        0.15, abs=0.06
    )


def test_the_response_includes_the_pass_through():
    _, panel, learnt = learnt_in("half real")
    assert 0.3 < learnt.causal.pass_through.estimate < 0.8
    assert learnt.estimates(panel).response.mean(axis=1) == pytest.approx(
        learnt.causal.pass_through.estimate * learnt.score_response[0], rel=0.05
    )


def test_drivers_who_never_had_a_discount_respond_as_their_features_say():
    world, panel, learnt = learnt_in("segments")
    never, keen = ~panel.discounts.any(axis=0), world.drivers.response.to_numpy() > 0
    response = learnt.estimates(panel).response[0]
    assert response[never & keen].mean() > 8 * response[never & ~keen].mean()
    assert set(learnt.sources(panel)[never]) == {"features"}
    assert set(learnt.sources(panel)[~never]) == {"measured"}
    assert "area other than hills" in learnt.causal.strata.subgroup.text
    assert "trips of 2" in learnt.causal.strata.subgroup.text


def test_the_fitted_curve_goes_through_the_trials_points():
    learnt = learnt_in("saturating")[2]
    points = learnt.causal.dose_points
    assert [point.discount for point in points] == [0.04, 0.1, 0.2]
    assert learnt.fitted_falls(np.array([0.04, 0.1, 0.2])) == pytest.approx(
        [p.fall for p in points], rel=0.08
    )
    assert all(0 < point.high - point.low < 0.02 for point in points)


def test_lapses_are_priced_and_do_not_bend_the_response():
    world, panel, learnt = learnt_in("lapses")
    assert learnt.score_response[0] == pytest.approx(
        learnt_in("plain")[2].score_response[0], abs=0.08
    )
    behaviour = behaviour_of(dealt(panel), retention=True)
    effect, renewals = behaviour.lapses.effect, behaviour.lapses.model
    assert effect.interval[0] < world.kind.lapse_response < effect.interval[1] < 2.6
    lapses = renewals.predict(panel.take(panel.present[-1]))
    assert lapses.mean() == pytest.approx(world.drivers.lapse.mean(), abs=0.01)
    assert np.corrcoef(lapses, world.drivers.lapse)[0, 1] > 0.75
    assert np.polyfit(lapses, world.drivers.lapse, 1)[0] == pytest.approx(1, abs=0.2)
    drivers = drivers_of(world, panel, learnt, lapse=lapses, lapse_response=renewals.response)
    plan = standing_plan(drivers)
    _, low, high = stated(drivers, plan, behaviour.uncertainty)
    assert max(low, 0) < world.gain(plan) < high
    for channel in problem.channels(drivers):
        channel.response[:] = 0  # which leaves only the uncertainty about who stays
    sure = Uncertainty([1.0])
    widened = replace(behaviour, response=replace(learnt, uncertainty=sure)).uncertainty
    spans = [np.ptp(stated(drivers, plan, each)) for each in (sure, widened)]
    assert spans[0] == 0 < spans[1]
    assert fit_lapse_model(dealt(panel), measure_lapse_rate(dealt(panel)), None).response == 0


def test_with_no_claims_the_scores_are_trusted_and_the_range_says_that_they_may_be_wrong():
    world, panel, _ = learnt_in("gaming")
    learnt = behaviour_of(dealt(replace(panel, claimed=panel.claimed * np.nan))).response
    assert (learnt.evidence, learnt.causal.pass_through, learnt.real_share) == ("scores", None, 1.0)
    drivers = drivers_of(world, panel, learnt)
    saving, low, _ = stated(drivers, standing_plan(drivers), learnt.uncertainty)
    assert low < 0 < saving


def test_shards_make_no_difference(monkeypatch):
    monkeypatch.setattr("ubi_ray.causal.heterogeneity._SAMPLE_ROWS", (2000, 2000))
    monkeypatch.setattr("ubi_ray.lapse.model._SAMPLE_ROWS", 5000)
    kind = Kind(segments=True, lapse=0.2, lapse_response=2.0, saturation=16.0)
    panel = panel_of(World.piloted(kind, 6000, frequency=0.25).table(scores=True))
    found = []
    for panels in (dealt(panel), dealt(panel, 4)):
        behaviour = behaviour_of(panels, retention=True)
        learnt, renewals = behaviour.response, behaviour.lapses.model
        assert learnt.causal.strata
        assert panels.map(learnt.estimates)[0].response.shape[0] == 2
        found.append([*learnt.estimates(panel).response, renewals.predict(panel)])
    np.testing.assert_allclose(*found, rtol=1e-6, atol=1e-9)


def test_the_other_estimators():
    world = World(count=200)
    assert behaviour_of(dealt(panel_of(world.table(scores=True)))) is None
    first = dealt(panel_of(world.table(scores=True)))
    for _ in range(2):
        world.live(world.lottery(0.5))
    panel = panel_of(world.table(scores=True))
    assumed = behaviour_of(first, assume_response=(1.0, 2.0)).response
    assert (assumed.evidence, assumed.uncertainty) == ("assumed", None)
    assert assumed.estimates(panel).response.mean(axis=1).tolist() == [1, 2]
    paper = behaviour_of(dealt(panel), estimator="absolute").response
    assert set(paper.sources(panel)) == {"measured", "undetected"}
    assert paper.estimates(panel).response[0, panel.discounts[0] > 0].mean() > 0.5


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [1, 3, 40])
@pytest.mark.parametrize("trial", ["pilot", None])
def test_tiny_and_ragged_histories(count, trial):
    world = World(Kind(lapse=0.1), count)
    assert evaluate(dealt(panel_of(world.table()), 3)).effects == []
    for _ in range(2):
        world.live(
            world.rng.choice([0.1, 0.2], len(world.drivers)) * (world.drivers.index % 3 != 1), trial
        )
    panel = panel_of(world.table(scores=True).assign(severity=0.0, trips=np.nan))
    json.dumps(asdict(evaluate(dealt(panel, 3))), allow_nan=False)
    behaviour = behaviour_of(dealt(panel, 3), retention=True)
    learnt = behaviour.response
    assert learnt.evidence != "claims"
    assert np.isfinite(learnt.estimates(panel)).all()
    json.dumps(asdict(learnt.uncertainty), allow_nan=False)
    assert np.isfinite(behaviour.lapses.model.predict(panel)).all()
