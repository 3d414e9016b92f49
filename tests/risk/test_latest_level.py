"""A latest period that is low may be immature or a real fall, and its level allows for both."""

from dataclasses import replace

import numpy as np
import pytest

from tests.panels import causal_estimates, dealt, panel_of
from tests.risk.books import LATEST, book
from ubi_ray.causal.latest_level import estimate_latest_level

LABELS = [LATEST - 2, LATEST - 1, LATEST]


def panel(table):
    # Ids are numbers here only because those are quicker to index.
    return panel_of(table.assign(driver_id=table.driver_id.astype(int)))


def level_of(table, shards=1):
    return estimate_latest_level(dealt(panel(table), shards))


def ends(found):
    """Return the 95% range of the true claims over the scored ones."""
    return np.quantile(found.levels, [0.025, 0.975]) * np.prod(found.planned)


def following(table, probability, severity):
    """Return the table with the latest scores multiplied, as by a model that was trained on it."""
    latest = table.period == LATEST
    return table.assign(
        probability=table.probability * np.where(latest, probability, 1),
        severity=table.severity * np.where(latest, severity, 1),
    )


@pytest.mark.parametrize("inflation", [0, 0.08])
@pytest.mark.parametrize("scores_follow", [False, True])
def test_the_plan_takes_the_low_level_and_the_range_holds_both(inflation, scores_follow):
    table = book(10_000, inflation=inflation, reported=0.7, developed=0.85)
    factors = (0.7, 0.85) if scores_follow else (1, 1)
    found = level_of(following(table, *factors))
    assert np.multiply(found.planned, factors) == pytest.approx([0.7, 0.85], abs=0.04)
    low, high = ends(found) * np.prod(factors)
    assert 0.5 < low < 0.7 * 0.85
    assert 1 < high < 1.2
    assert found.shortfall == pytest.approx(1 - 0.7 * 0.85, abs=0.05)
    (said,) = found.cautions(LABELS, with_range=True)
    assert f"Claims in {LATEST} are {found.shortfall:.0%} below" in said
    assert ("under the scores" in said) != scores_follow
    assert "range" in said
    assert "range" not in found.cautions(LABELS, with_range=False)[0]


def test_chance_alone_seldom_raises_a_caution_and_widens_little():
    found = [level_of(book(5000, seed=seed)) for seed in range(30)]
    assert sum(bool(each.cautions(LABELS, True)) for each in found) <= 2
    low, high = np.array(list(map(ends, found))).T
    assert np.mean((low < 1) & (high > 1)) >= 0.9
    assert np.median(high - low) < 0.15


def test_a_fall_that_discounts_or_safer_drivers_explain_is_not_low():
    table = book(20_000)
    risky = table.groupby("driver_id").probability.transform("first") > 0.25
    assert level_of(table[~(risky & (table.period == LATEST))]).first_low is None
    # Here the programme is in its first year, and nearly everyone in it has 20% off.
    before = table.groupby("driver_id").discount.shift().fillna(0)
    first, second = (table[table.period == period] for period in LABELS[:2])
    kept = second.driver_id[(first.discount.to_numpy() == 0) & (second.discount != 0.1)]
    wide = table[table.driver_id.isin(kept) & ((before > 0) | (table.index % 2 == 0))]
    wide = table[table.driver_id.isin(wide.driver_id[wide.period == LATEST])]
    claimants = wide.groupby("period").claim_count.sum()
    assert claimants.iloc[-1] < 0.88 * claimants.iloc[-2]
    assert level_of(wide).first_low is None


def test_scores_without_the_trend_move_the_range_to_the_latest_money():
    table = book(10_000, periods=5, inflation=0.1).assign(severity=2000.0)
    found = level_of(table)
    # The claim level already has the mean of the last four periods.
    assert np.median(found.levels) == pytest.approx(1 / np.mean(1.1 ** -np.arange(4)), abs=0.04)
    assert found.planned == (1, 1)


def test_unknown_claims_are_said_to_be_so():
    table = book(5000)
    table.loc[table.period == LATEST, ["claim_count", "claim_amount"]] = np.nan
    found = level_of(table)
    assert ends(found)[0] < 1 < ends(found)[1]
    assert f"Claims for {LATEST} are not on record" in found.cautions(LABELS, True)[0]
    unclaimed = level_of(table.drop(columns=["claim_count", "claim_amount"]))
    assert (unclaimed.levels, unclaimed.cautions(LABELS, True)) == ([1.0], [])


def test_counts_without_amounts_suffice_on_any_shards():
    table = book(5000, reported=0.6).drop(columns="claim_amount")
    found = level_of(table)
    assert found.planned == pytest.approx((0.6, 1), abs=0.05)
    assert level_of(table, shards=4).levels == pytest.approx(found.levels, abs=2e-4)


def test_restating_undoes_the_bias_in_the_pass_through_and_the_claim_level():
    complete = panel(book(30_000))
    # Half of the latest claims are not reported, and the rest are 70% developed.
    known = np.ones(complete.claimed.shape)
    known[-1, ::2] = 0
    amounts = complete.amounts * known * np.array([1, 1, 0.7])[:, None]
    late = replace(complete, claimed=complete.claimed * known, amounts=amounts)
    restated = estimate_latest_level(dealt(late)).restated(late)
    true, biased, mended = (
        causal_estimates(dealt(each), in_detail=False) for each in (complete, late, restated)
    )
    assert biased.pass_through.wald_ratio < 0.85 * true.pass_through.wald_ratio
    assert mended.pass_through.wald_ratio == pytest.approx(true.pass_through.wald_ratio, abs=0.08)
    assert biased.claim_level[0] < 0.93
    assert mended.claim_level[0] == pytest.approx(1, abs=0.025)
