"""Usual rates, against the true rates of simulated drivers and the textbook's formula."""

import numpy as np
import pytest

from benchmarks.insurer.stakes import HARSH, StakeWorld
from ubi_ray.earnback.history import OfferHistory
from ubi_ray.earnback.terms import Driving, OfferTerms
from ubi_ray.earnback.usual_rate import fit_credibility


def history_of(table):
    def spread(values):
        return np.array(values, float).reshape(table.period.nunique(), -1)

    events = spread(table[list(HARSH)].sum(axis=1, skipna=False))
    columns = events, spread(table.exposure), spread(table.get("distance", 0 * table.exposure))
    driving = Driving(*np.where(np.isnan(events), 0.0, columns))
    stakes, earned = spread(table.discount), spread(table.earned)
    return OfferHistory(driving, np.ones(events.shape, bool), stakes, earned, np.nan * events)


def fitted(world, table=None):
    terms = OfferTerms(world.cut, world.by_distance, 0.5, (), ())
    history = history_of(world.table() if table is None else table)
    return fit_credibility(history, terms), history


def usual_rates(world, table=None):
    fit, history = fitted(world, table)
    return fit.next_rates(history, 1.0).rates


def after(periods, **options):
    world = StakeWorld(**options)
    for _ in range(periods):
        world.live()
    return world


@pytest.mark.parametrize("options", [{"events": 3}, {}, {"by_distance": True}])
def test_the_luckiest_and_unluckiest_get_their_true_rates(options):
    world = after(2, count=30_000, **options)
    usual, raw = usual_rates(world), world.rates(world.periods[-1])
    for chosen in np.array_split(np.argsort(raw), 5)[::4]:
        assert usual[chosen].sum() == pytest.approx(world.usual[chosen].sum(), rel=0.03)
    assert np.std(usual - world.usual) < 0.8 * np.std(raw - world.usual)


def test_it_is_the_gamma_poisson_posterior_mean_and_finds_the_noise():
    fit, _ = fitted(after(4, count=30_000))
    assert (fit.dispersion, fit.volatility) == pytest.approx((1, 0.01), rel=0.12)
    world = StakeWorld(30_000, events=2)
    for exposure in (1.0, 0.3):
        world.live(exposure=exposure)
    counts = sum(rows.swerves + rows.stops for rows in world.periods)
    np.testing.assert_allclose(usual_rates(world), (3 + counts) / (1.5 + 1.3), rtol=0.06)


@pytest.mark.parametrize("chosen_by", ["the truth", "the latest count"])
def test_it_never_follows_a_driver_down(chosen_by):
    world = after(2)
    risks = world.counts if chosen_by == "the truth" else world.rates(world.periods[-1])
    stakes, first = np.where(risks > 50, 0.15, 0.0), usual_rates(world)
    for offered in (stakes, stakes, 0 * stakes, stakes):
        world.live(offered, first)
        np.testing.assert_allclose(usual_rates(world)[stakes > 0], first[stakes > 0], rtol=0.015)
    assert world.rates(world.periods[-1])[stakes > 0].mean() < 0.8 * first[stakes > 0].mean()


def test_a_stated_rate_outlives_the_periods_that_set_it():
    world = after(2)
    stakes, stated = np.resize([0.15, 0.0], len(world.ids)), usual_rates(world)
    world.live(stakes, stated)
    fit, history = fitted(world, world.periods[-1])
    told = history._replace(stated=np.where(stakes > 0, stated, np.nan)[None])
    assert (fit.next_rates(told, 1.0).rates == stated)[stakes > 0].all()
    # With no record of it, the fall that is expected is put back.
    restated = fit.next_rates(history, world.habit[None]).rates
    assert restated[stakes > 0].mean() == pytest.approx(world.usual[stakes > 0].mean(), rel=0.03)


def test_the_safest_of_a_skewed_book_are_not_given_an_easy_target():
    world = StakeWorld(30_000)
    world.counts = world.rng.lognormal(4, 1.1, 30_000)
    world.live()
    safest = (usual := usual_rates(world)) < np.quantile(usual, 0.1)
    assert 0.8 < usual[safest].sum() / world.usual[safest].sum() < 1.05


def test_everybody_follows_a_change_among_those_with_no_offer():
    world = after(2)
    stakes, world.level = np.where(world.counts > 50, 0.15, 0.0), 0.7
    world.live(stakes, usual_rates(world))
    ratios = usual_rates(world) / world.usual
    assert np.median(ratios[stakes > 0]) == pytest.approx(1, abs=0.03)
    assert fitted(world)[0].changes == pytest.approx([0, -0.3], abs=0.02)


def test_too_little_driving_gives_no_rate_and_a_code_moves_nobody_else():
    world = StakeWorld(3000)
    for _ in range(2):
        world.live(exposure=np.where(np.arange(3000) < 10, 0.1, 1.0))
    table, before = world.table(), usual_rates(world)
    table.loc[3010, "stops"], table.loc[11, "stops"] = np.nan, 9_999_999
    usual = usual_rates(world, table)
    assert np.flatnonzero(np.isnan(usual)).tolist() == list(range(11))
    np.testing.assert_allclose(usual[12:], before[12:], rtol=0.01, atol=0.3)
