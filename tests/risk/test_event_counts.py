"""Counts of harsh events over part of a period are put on a whole period's footing."""

import numpy as np
import pandas as pd
import pytest

import ubi_ray
from tests.risk.books import LATEST, book, unscored
from ubi_ray.risk.event_counts import Footing, Moments

RAGGED = book(3000, exposure=(0.05, 1))


def drawn(low, high, count=20_000):
    """Return drivers' rates, exposures from `low` to `high`, and their counts over those."""
    rng = np.random.default_rng(0)
    rates, exposure = rng.gamma(2, 3, count), rng.uniform(low, high, count)
    return rates, exposure, 1.0 * rng.poisson(rates * exposure)


@pytest.fixture(scope="module")
def whole_model(tmp_path_factory):
    out = tmp_path_factory.mktemp("model")
    return ubi_ray.train(unscored(book(3000)), harsh="brakes", workers=0, out=out).out


@pytest.mark.parametrize("exposures", [(0.05, 1), (0.7, 1), (1, 2)])
def test_counts_are_told_from_rates_whether_or_not_they_are_whole_numbers(exposures):
    rates, exposure, counts = drawn(*exposures)
    assert Moments.of(counts, exposure).show_counts
    assert Moments.of(counts / 7, exposure).show_counts
    assert not Moments.of(counts / exposure, exposure).show_counts
    assert not Moments.of(rates.round(), exposure).show_counts
    assert not Moments.of(np.append(9_999_999, rates[1:].round()), exposure).show_counts
    assert not Moments.of(0 * rates, exposure).show_counts


def test_whole_numbers_decide_where_exposure_does_not_vary():
    rates, exposure, counts = drawn(0.5, 0.5)
    assert Moments.of(counts, exposure).show_counts
    assert not Moments.of(rates, exposure).show_counts


def test_a_short_count_becomes_the_expected_count_of_the_whole_period():
    rates, exposure, counts = drawn(0, 1)
    footing = Footing.of(Moments.of(counts, exposure))
    assert footing.moments.credibility_constant == pytest.approx(1 / 3, rel=0.1)  # the gamma's rate
    by_the_end = counts + np.random.default_rng(1).poisson(rates * (1 - exposure))
    short = exposure < 0.2
    line = np.polyfit(footing.whole_period(counts, exposure)[short], by_the_end[short], 1)
    assert line == pytest.approx([1, 0], abs=0.5)
    assert line[0] == pytest.approx(1, abs=0.07)
    values, cover = np.array([[9, 1], [9, 1.003], [9, 2], [9, 0], [-1, 0.5], [np.nan, 0.5]]).T
    np.testing.assert_array_equal(footing.whole_period(values, cover), [9, 9, 4.5, 9, -1, np.nan])
    assert footing.whole_period(np.zeros(1), np.zeros(1)) == pytest.approx(6, rel=0.03)


def test_only_a_model_of_whole_periods_lets_a_later_table_decide():
    rates, exposure, counts = drawn(0.05, 1)
    later = Moments.of(rates.round(), exposure)
    of_whole = Footing.of(Moments.of(rates.round(), np.ones(len(rates))))
    assert of_whole.counts
    assert not of_whole.given(later).counts
    assert Footing.of(Moments.of(counts[:500], exposure[:500])).given(later).counts


@pytest.mark.parametrize(("kind", "unit"), [("counts", 1), ("counts", 365), ("rates", 1)])
def test_drivers_with_part_of_a_period_do_not_look_safe(run, kind, unit):
    table = unscored(RAGGED).assign(exposure=RAGGED.exposure * unit)
    if kind == "rates":
        table["brakes"] = (RAGGED.brakes / RAGGED.exposure).round()
    trained = run("train", table, harsh="brakes")
    assert f"taken as {kind}" in str(trained.summary["assumptions"])
    scores = RAGGED.merge(
        run("score", table, model=trained.out).table("scores"), on=["driver_id", "period"]
    )
    latest = scores[scores.period == LATEST]
    sums = latest.groupby(latest.exposure < 0.5)[["probability_x", "probability_y"]].sum()
    long, short = sums.probability_y / sums.probability_x
    assert short / long == pytest.approx(1, abs=0.07)


def test_a_model_of_whole_periods_scores_and_explains_part_periods(run, whole_model):
    table = unscored(RAGGED)
    result = run("reprice", table, model=whole_model, budget="2%")
    scores, short = result.table("scores"), RAGGED[RAGGED.exposure < 0.5]
    scored = scores.merge(short[["driver_id", "period"]]).probability.mean()
    assert scored == pytest.approx(short.probability.mean(), rel=0.1)
    features = pd.read_parquet(f"{result.out}/features").set_index("driver_id")
    kept = features.loc[short.driver_id, "feature:brakes"]
    assert kept.mean() == pytest.approx(short.brakes.sum() / short.exposure.sum(), rel=0.05)
    assert f"{kept.max():,.6g}" in ubi_ray.explain(result.out, kept.idxmax()).text


def test_the_parts_of_a_period_score_as_the_whole(run, whole_model):
    whole = unscored(book(300, periods=1)).assign(claim_count=0, claim_amount=0)
    split = whole[:60]
    # The last part has its own count of none or, for five drivers, the period's count again.
    last = split.assign(exposure=0.1, brakes=split.brakes * (split.index < 5))
    table = pd.concat([split.assign(exposure=0.9), whole[60:], last])
    expected, found = (run("score", each, model=whole_model) for each in (whole, table))
    assert "taken as counts" in str(found.summary["assumptions"])
    pd.testing.assert_frame_equal(
        *(each.table("scores").set_index("driver_id").sort_index() for each in (found, expected))
    )


def test_a_sum_over_trips_is_plainly_a_total_and_a_flag_or_a_rating_factor_is_not():
    rng = np.random.default_rng(0)
    exposure = np.where(rng.random(20_000) < 0.5, 1, rng.random(20_000))
    columns = {
        "minutes": exposure * rng.lognormal(5, 0.7, 20_000),
        "stops": rng.poisson(4 * exposure).astype(float),
        "fleet": (rng.random(20_000) < 0.3 * exposure).astype(float),
        "age": np.round(rng.normal(35 + 12 * exposure, 10)),
    }
    totals = [name for name, x in columns.items() if Moments.of(x, exposure).are_plainly_totals]
    assert totals == ["minutes", "stops"]
