"""Severity follows its trend, and a period that is not all on record does not pass for one."""

import numpy as np
import pytest

from tests.risk.books import LATEST, book, unscored
from ubi_ray.risk import trend
from ubi_ray.risk.trend import Levels
from ubi_ray.tables.meaning.soundness import barely_reported_periods


def measured(values, std_error=0.02):
    values = np.array(values, float)
    return Levels(values, 0 * values + np.square(std_error))


def scored(run, table):
    """Return a model's mean scores over the true ones, by period, and the run that trained it."""
    trained = run("train", unscored(table), harsh="brakes")
    scores = run("score", unscored(table), model=trained.out).table("scores")
    names = ["probability", "severity"]
    return scores.groupby("period")[names].mean() / table.groupby("period")[names].mean(), trained


def test_without_a_trend_the_latest_level_is_less_noisy_than_its_own_claims():
    noise = 0.05 * np.random.default_rng(0).standard_normal((200, 3))
    levels = np.array([trend.credible_levels(measured(each, 0.05))[0] for each in noise])
    added = levels[:, -1] - noise.mean(axis=1)
    assert added.std() < 0.7 * (noise[:, -1] - noise.mean(axis=1)).std()


def test_a_trend_is_carried_into_a_period_with_no_claims():
    levels, first_low = trend.credible_levels(measured([0, 0.08, 0.16, 0.24, np.nan]))
    assert first_low is None
    assert levels[-1] == pytest.approx(0.32, abs=0.01)


def test_low_periods_are_found_and_left_out_of_the_trend():
    line = 0.05 * np.arange(8)
    levels, first_low = trend.credible_levels(measured(line - [0, 0, 0, 0, 0, 0, 0.15, 0.4]))
    assert first_low == 6
    assert levels[:6] == pytest.approx(line[:6], abs=0.005)
    assert levels[-1] == pytest.approx(line[-1] - 0.4, abs=0.005)
    assert trend.first_low_period([measured(-line)]) is None


def test_one_small_claim_does_not_set_the_level():
    levels, _ = trend.credible_levels(measured([0, 0, -3], [0.02, 0.02, 1.1]))
    assert levels[-1] > -0.35


def test_one_huge_claim_does_not_pass_for_a_trend():
    amounts = np.append(np.ones(1999), 5000)
    levels = trend.severity_levels(trend.amount_sums(amounts, np.arange(2000) // 1000, 2))
    assert levels.values == pytest.approx([0, 0], abs=0.02)


def test_severity_is_in_each_periods_own_money(run):
    ratios, trained = scored(run, book(6000, inflation=0.12))
    assert ratios.severity.to_numpy() == pytest.approx(1, abs=0.04)
    assert f"Severity is at its level in {LATEST}" in str(trained.summary["assumptions"])


def test_undeveloped_amounts_are_noticed_and_leave_earlier_periods_alone(run):
    ratios, trained = scored(run, book(6000, inflation=0.08, developed=0.7))
    assert ratios.severity.to_numpy() == pytest.approx([1, 1, 0.7], abs=0.04)
    assert f"amounts in {LATEST} are below the trend" in str(trained.summary["notices"])


@pytest.mark.parametrize(
    ("missing", "notice"),
    [
        ({"reported": 0.15}, "Under a third of the usual claims"),
        ({"developed": 0.1}, "little or nothing on record"),
        ({"developed": 0.0}, "little or nothing on record"),
    ],
)
def test_a_period_with_next_to_nothing_on_record_follows_the_others(run, missing, notice):
    ratios, trained = scored(run, book(4000, **missing))
    assert ratios.to_numpy() == pytest.approx(1, abs=0.07)
    assert notice in str(trained.summary["notices"])


@pytest.mark.parametrize(
    ("claimants", "exposure", "expected"),
    [
        ([100, 100, 20, 3], [1, 1, 1, 1], (2, 3)),
        ([100, 100, 0, 0], [1, 1, 0.12, 0], (2,)),
        ([100, 100, 0], [1, 1, 0.03], ()),  # three were expected, so none may be chance
        ([100, 100, 45], [1, 1, 1], ()),
        ([100, 10, 100], [1, 1, 1], ()),
    ],
)
def test_which_periods_are_barely_reported(claimants, exposure, expected):
    assert barely_reported_periods(np.array(claimants), np.array(exposure)) == expected
