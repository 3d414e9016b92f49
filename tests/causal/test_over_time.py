"""When a discount acts, and how the response wears, in worlds where both are known."""

import numpy as np
import pytest
from scipy.optimize import brentq

from benchmarks.insurer.discounts import HARSH, Kind, World
from tests.panels import dealt, panel_of
from ubi_ray.causal.lags import BEFORE, PAID_AGAIN, LagStudy
from ubi_ray.causal.time_course import fit_time_course
from ubi_ray.causal.timing import timing_shown


def panels_of(world, without=(), shards=1):
    return dealt(panel_of(world.table(scores=True).drop(columns=list(without))), shards)


def test_the_moments_are_the_sums_that_they_are_defined_as():
    table = World.piloted("lapses", 300, periods=3).table(scores=True)
    table = table.drop(table.sample(60, random_state=0).index)  # gaps, and late joiners
    table = table[table.groupby("driver_id").discount.transform("count") > 0].copy()
    found = LagStudy.of(dealt(panel_of(table), 3), "next").moments("events")
    table["y"] = np.log1p(table[list(HARSH)].sum(axis=1))
    table["y"] -= table.groupby("period").y.transform("mean")
    table["won"] = (table.discount > 0).where(table.discount.notna()).astype(float)
    for name in ("discount", "won"):
        table[name] -= table.groupby("period")[name].transform("mean")
    sums = np.zeros(PAID_AGAIN + 1)
    for _, rows in table.set_index("period").groupby("driver_id"):
        for period, z in rows.discount.dropna().items():
            mean, luck = rows.y.loc[:period].mean(), rows.won.loc[: period - 1].sum()
            sums[BEFORE] += z * mean
            for later, y in rows.y.loc[period + 1 :].items():
                sums[later - period] += z * (y - mean)
                sums[PAID_AGAIN] += z * luck * (y - mean) * (later == period + 1)
    assert found.sums == pytest.approx(sums) and abs(sums[PAID_AGAIN]) > 0.01


@pytest.mark.parametrize(
    ("kind", "timing"),
    [("plain", "next"), ("same period", "same"), ("half same period", "same"), ("placebo", None)],
)
@pytest.mark.parametrize("without", [(), (*HARSH, "area"), ("probability", "severity")])
def test_a_trial_shows_the_timing(kind, timing, without):
    assert timing_shown(panels_of(World.piloted(kind, 3000), without)) == timing


def test_claims_alone_can_show_the_timing():
    world = World.piloted("same period", 30_000, frequency=0.5)
    assert timing_shown(panels_of(world, (*HARSH, "area", "probability", "severity"))) == "same"


def test_fixed_arms_do_not_make_the_next_period_look_like_the_same():
    assert timing_shown(panels_of(World.with_fixed_arms(count=4000))) == "next"


def test_discounts_set_from_their_own_periods_scores_do_not_act_in_it():
    table = World.steered("placebo", 4000).table(scores=True)
    labelled = table.assign(trial=np.where(table.period.isin([2021, 2022]), "pilot", None))
    assert timing_shown(dealt(panel_of(labelled))) is None


@pytest.mark.parametrize("habituation", [0.0, 0.25, 0.6])
def test_fresh_draws_measure_habituation_without_bias(habituation):
    worlds = (World.piloted(Kind(habituation=habituation), 8000, seed) for seed in range(12))
    courses = [fit_time_course(panels_of(each), "next", 0.0, None) for each in worlds]
    estimates, lows, highs = np.array([each.measured for each in courses]).T
    assert estimates.mean() == pytest.approx(habituation, abs=0.05)
    assert np.mean((lows <= habituation) & (habituation <= highs)) >= 0.9
    assert (highs - lows).max() < 0.35


@pytest.mark.parametrize("habituation", [0.0, 0.4])
def test_fixed_arms_show_habituation_as_an_effect_that_shrinks(habituation):
    world = World.with_fixed_arms(Kind(habituation=habituation), 8000)
    course = fit_time_course(panels_of(world), "next", 0.0, None)
    assert course.habituation == pytest.approx(habituation, abs=0.08)


def test_paying_the_keenest_drivers_first_does_not_hide_habituation():
    measured = []
    for seed in range(8):
        world = World(Kind(response=2.2, segments=True, habituation=0.5), 16_000, seed)
        keen = (world.drivers.response > 0).to_numpy() & (world.rng.random(16_000) < 0.3)
        drawn = world.lottery(0.3)
        world.live(np.where(keen, 0.1, drawn), trial=np.where(keen, None, "pilot"))
        world.live(world.lottery(0.3), trial="pilot")
        measured.append(fit_time_course(panels_of(world), "next", 0.0, None).measured)
    estimates, lows, highs = np.array(measured).T
    assert estimates.mean() == pytest.approx(0.5, abs=0.1)
    assert (lows > 0).all() and ((lows < 0.5) & (highs > 0.5)).sum() >= 7


def test_one_period_of_trial_cannot_measure_habituation():
    panels = panels_of(World.piloted("wears", 4000, periods=1))
    unknown, stated = (fit_time_course(panels, "next", 0.0, each) for each in (None, 0.3))
    assert (unknown.habituation, unknown.measured) == (0, None)
    assert unknown.scenarios[0][1] == 0 and unknown.scenarios[-1][1] > 0.9
    assert (stated.habituation, stated.measured, stated.scenarios) == (0.3, None, [])


@pytest.mark.parametrize("at_once", [0.25, 0.5, 1.0])
def test_the_share_that_comes_at_once(at_once):
    world = World.piloted(Kind(at_once=at_once), 12_000, periods=3)
    one, three = (fit_time_course(panels_of(world, (), n), "same", 0.0, None) for n in (1, 3))
    assert one.share_at_once == pytest.approx(at_once, abs=0.07) and not one.habituation
    assert (three.share_at_once, three.measured) == (one.share_at_once, one.measured)


def test_a_chance_fall_in_the_own_period_does_not_outweigh_a_sure_one_in_the_next():
    table = World.piloted(count=3000).table(scores=True).drop(columns=[*HARSH, "area"])

    def with_own_fall(slope):
        own = table.discount.fillna(0) * (table.period == 2021)
        return dealt(panel_of(table.assign(probability=table.probability * np.exp(-slope * own))))

    def z_score(slope):
        return LagStudy.of(with_own_fall(slope), "same").moments("scores").z_scores[1]

    slight, sure = (
        brentq(lambda slope, z=z: z_score(slope) - z, 0, 2, xtol=1e-3) for z in (3.5, 6)
    )
    assert [timing_shown(with_own_fall(each)) for each in (slight, sure)] == ["next", "same"]


def test_a_few_keen_drivers_with_less_left_to_cut_are_not_habituation():
    kind = Kind(response=3.0, segments=True)
    worlds = (World.piloted(kind, 40_000, seed) for seed in range(3))
    courses = [fit_time_course(panels_of(each), "next", 0.0, None) for each in worlds]
    assert [each.habituation for each in courses] == [0, 0, 0]
