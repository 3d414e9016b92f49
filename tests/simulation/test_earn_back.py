"""`simulate --earn-back`, from the table to the report."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests import portfolios, shards
from ubi_ray import InputError
from ubi_ray.simulation.earn_back_insurer import EarnBackInsurer


def drivers(count):
    return portfolios.drivers(count, "responsive", risky=True).assign(
        usual_events=lambda table: 1000 * table.probability
    )


def direct(run, table, **options):
    """The result in the direct world, and its periods by policy and year."""
    options = {"earn_back": 0.3, "horizon": 2, "policies": "uniform", "budget": "5%"} | options
    result = run("simulate", table, world="direct", **options)
    return result, result.table("periods").set_index(["policy", "period"]).sort_index()


def outcome(result, policy):
    (scenario,) = result.summary["simulation"]["scenarios"].values()
    return scenario["policies"][policy]


def said(result):
    return " ".join(str(result).split())


@pytest.fixture
def insurers(monkeypatch, one_shard):
    """Each simulated insurer, in the order in which they begin."""
    begun, begin = [], EarnBackInsurer.begin
    monkeypatch.setattr(EarnBackInsurer, "begin", lambda own: begun.append(own) or begin(own))
    return begun


@pytest.mark.parametrize("by_distance", [False, True])
def test_rewards_are_a_slow_recount_of_the_records(run, insurers, by_distance):
    table, rng = portfolios.policies(1200)[0], np.random.default_rng(0)
    table["premium"], table["exposure"] = np.linspace(300, 600, len(table)), 1.0
    table["phone"] = pd.Series(rng.gamma(2, 5, len(table))).mask(table.index % 10 == 0)
    table["min_discount"], driven = 0.01, rng.uniform(2000, 9000, len(table))
    table = table.assign(distance=driven) if by_distance else table
    options = {"harsh": ["phone", "Brake.06miles"], "horizon": 2, "lapse": 0.2, "budget": "4%"}
    result = run("simulate", table, earn_back="25%", policies="riskiest", **options)
    rows, insurer = result.table("periods").set_index("period"), insurers[-1]
    panel, history = insurer.panel(), insurer.offer_history()
    own = np.searchsorted(table.premium, insurer.premium)
    volume = driven[own] / 1000 if by_distance else np.ones(len(own))
    for year in (1, 2):
        bill = 0.0
        for k in np.flatnonzero(panel.discounts[year]):
            rate, usual = panel.harsh[:, year, k].sum() / volume[k], history.stated[year, k]
            share = min(max((usual - rate) / (0.25 * usual), 0), 1)
            bill += share * panel.discounts[year, k] * insurer.premium[k]
        assert 0 < bill == pytest.approx(rows.rewards[year], rel=1e-5)
        assert rows.stakes[year] == pytest.approx(panel.discounts[year] @ insurer.premium)
    # Everybody has their floor at stake, but for those who left and those with no usual rate.
    assert ((panel.discounts[1:] > 0) == (panel.present[1:] & (own % 10 > 0))).all()
    share = outcome(result, "riskiest")["earned_share"]
    assert share == pytest.approx(rows.rewards.sum() / rows.stakes.sum())
    assert f" {share:.0%} " in said(result) and "a cut of 25%" in said(result)
    assert "best cut depends" in said(result) and "no condition" not in said(result)
    assert "for a cut of 25%" in Path(result.out, "report.html").read_text()


def test_a_middling_cut_is_best_for_the_same_drivers_and_luck(run):
    options = {"drivers": 600, "policies": "none,riskiest", "budget": "2%"}
    runs = [direct(run, None, earn_back=cut, **options) for cut in (0.03, 0.3, 0.95)]
    shallow, middling, deep = (outcome(result, "riskiest") for result, _ in runs)
    assert middling["saving"] > max(0, 2 * shallow["saving"], 2 * deep["saving"])
    assert shallow["earned_share"] > middling["earned_share"] > deep["earned_share"]
    untouched = [rows.loc["none"].drop(columns="earn_back") for _, rows in runs]
    assert untouched[0].equals(untouched[1]) and untouched[0].equals(untouched[2])


def test_the_budget_holds_expected_rewards_and_not_the_bill(run):
    options = {"response_range": [6, 6], "policies": "uniform,safest,riskiest"}
    table = drivers(400).assign(max_discount=np.linspace(0.02, 0.2, 400))
    result, rows = direct(run, table, budget="3%", **options)
    assert rows.expected_rewards.to_numpy() == pytest.approx(rows.budget, rel=1e-3)
    assert (rows.expected_rewards <= rows.budget * (1 + 1e-9)).all()
    assert outcome(result, "uniform")["peak_budget_use"] > 1.1
    assert "overspent" not in said(result)


def test_a_placebo_is_earned_by_luck_alone_and_soon_dropped(run):
    options = {"drivers": 2000, "scenario": "placebo", "policies": "adaptive", "budget": "2%"}
    _, rows = direct(run, None, horizon=3, **options)
    assert rows.claims.nunique() == 1
    assert 0.05 < rows.rewards.iloc[1] / rows.stakes.iloc[1] < 0.25
    assert rows.rewards.iloc[-1] < 0.05 * rows.budget.iloc[-1]


def test_gamed_effort_is_paid_and_prevents_nothing(run):
    honest, gamed = (direct(run, drivers(200), horizon=1, gaming=x)[1] for x in (0, 0.75))
    assert list(gamed.rewards) == list(honest.rewards)
    assert 0 > np.diff(gamed.claims) == pytest.approx(np.diff(honest.claims) / 4)


def test_effort_lingers_once_habituation_has_ended_it(run):
    _, rows = direct(run, drivers(200), habituation=1, persistence_range=[0.4, 0.4])
    before, tried, after = rows.claims
    assert 0 < before - after == pytest.approx(0.4 * (before - tried))


def test_drivers_stay_for_the_reward_that_they_got(run, insurers):
    table = drivers(300).assign(lapse=0.4, lapse_response=3.0)
    _, rows = direct(run, table, expense_ratio=0.2)
    history = insurers[-1].offer_history()
    rewards = np.nan_to_num(history.stakes[1] * history.earned[1])[history.in_force[1]]
    assert list(rows.in_force) == pytest.approx([300, 180, (1 - 0.4 * (1 - 3 * rewards)).sum()])


def test_the_number_of_shards_changes_nothing(run, insurers):
    table, options = drivers(500), {"policies": "riskiest", "lapse": 0.1}
    _, one = direct(run, table, **options)
    alone = len(insurers)
    with shards.always(8):
        _, several = direct(run, table, **options)
    assert len(insurers) > 2 * alone
    pd.testing.assert_frame_equal(one, several, rtol=1e-9)


def test_a_book_that_empties(run):
    _, rows = direct(run, drivers(30), lapse=1, policies="uniform,adaptive")
    assert not rows.rewards.any() and not rows.stakes.any()


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (portfolios.drivers(20), {}, "Add a 'usual_events' column"),
        (drivers(20).assign(usual_events=0), {}, "'usual_events' above 0"),
        (drivers(20), {"policies": "oracle"}, "oracle cannot go with --earn-back"),
        (drivers(20), {"policies": "none,paper"}, "paper cannot go with --earn-back"),
        (drivers(20), {"earn_back": 0}, "above 0 and at most 1"),
    ],
)
def test_what_has_no_meaning_is_refused(run, table, options, message):
    with pytest.raises(InputError, match=message):
        direct(run, table, **options)


def test_a_policy_table_needs_harsh_events(run):
    with pytest.raises(InputError, match=r"no harsh events to count.*--harsh NAME"):
        run("simulate", portfolios.policies(500)[0].drop(columns="Brake.06miles"), earn_back=0.3)


def test_plain_discounts_say_that_they_have_no_condition(run):
    result, rows = direct(run, drivers(20), earn_back=None, horizon=1)
    assert "taken to work with no condition" in said(result)
    assert "Earned" not in said(result) and not {"stakes", "earn_back"} & set(rows)
