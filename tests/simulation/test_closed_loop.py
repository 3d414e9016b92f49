import numpy as np
import pytest

from tests import oracle, portfolios
from ubi_ray import InputError
from ubi_ray.simulation.worlds import DirectWorld


def savings(result, scenario="a"):
    """From periods.csv, as a user would work them out."""
    rows = result.table("periods").query("scenario == @scenario")
    costs = (rows.claims + rows.rewards).groupby(rows.policy).sum()
    return costs["none"] - costs


def assert_within_budget(result, scenario="a"):
    budget = result.summary["simulation"]["scenarios"][scenario]["budget"][0]
    rewards = result.table("periods").query("policy != 'paper'").rewards
    assert rewards.max() <= budget * (1 + 1e-9)


def test_adaptive_nears_the_oracle(run):
    saved = savings(run("simulate", world="direct", drivers=2000, scenario="b", horizon=4), "b")
    assert saved["oracle"] > saved["adaptive"] > 0.85 * saved["oracle"]


def test_adaptive_beats_the_rules_of_thumb_when_half_never_respond(run):
    result = run("simulate", world="direct", drivers=2000, unresponsive=0.5, horizon=6)
    saved, rows = savings(result), result.table("periods")
    assert (
        saved["oracle"] > saved["adaptive"] > saved["riskiest"] > saved["uniform"] > saved["safest"]
    )
    assert_within_budget(result)
    first = rows.query("period == 0").drop(columns="policy")
    assert len(first.drop_duplicates()) == 1  # the same drivers and the same draws
    assert first.rewards.sum() == 0
    reported = result.summary["simulation"]["scenarios"]["a"]["policies"]["adaptive"]
    assert reported["saving"] == pytest.approx(saved["adaptive"])


def test_the_direct_world_follows_a_drivers_table(run):
    table = portfolios.drivers(400, "responsive")
    options = {"budget": 4000, "horizon": 4}
    result = run("simulate", table, world="direct", policies="none,uniform,oracle", **options)
    even, saved = np.full((400, 4), 4000 / table.premium.sum()), savings(result, "table")
    expected = oracle.costs(table, 0 * even) - oracle.costs(table, even)
    assert saved["uniform"] == pytest.approx(expected.sum())
    assert saved["oracle"] == pytest.approx(run("optimize", table, **options).saving, rel=2e-3)


def test_only_the_oracle_sees_past_the_scores(run, monkeypatch, one_shard):
    # Scores that say the same of every world must lead to the same rewards in every world.
    scores = portfolios.drivers(300)[["probability", "severity"]].to_numpy().T
    monkeypatch.setattr(DirectWorld, "observe", lambda _, period: scores)
    tables = (portfolios.drivers(300, seed=seed).assign(premium=700) for seed in (1, 2))
    options = {"world": "direct", "budget": "10%", "horizon": 2}
    one, other = (run("simulate", table, **options).table("periods") for table in tables)
    differs = (one.rewards != other.rewards).groupby(one.policy).any()
    assert list(differs.index[differs]) == ["oracle"]


def test_adaptive_stops_paying_for_a_placebo(run):
    result = run(
        "simulate", world="direct", drivers=2000, scenario="placebo", policies="adaptive", horizon=5
    )
    budget = result.summary["simulation"]["scenarios"]["placebo"]["budget"][0]
    rows = result.table("periods").set_index("period")
    assert rows.rewards[4:].max() <= 0.1 * budget < rows.rewards[1]
    assert rows.claims.nunique() == 1


def test_the_papers_first_year_is_shown_as_overspending(run, caplog):
    caplog.set_level("INFO", "ubi_ray")
    result = run("simulate", world="direct", drivers=40, policies="paper", horizon=3, repeats=2)
    rows, own = result.table("periods"), result.summary["simulation"]["scenarios"]["a"]
    assert rows.query("period == 1").rewards.min() > 3 * own["budget"][0]
    assert rows.query("period > 1").rewards.max() < 1.1 * own["budget"][0]
    assert own["policies"]["paper"]["saving_margin"] > 0
    assert "overspent" in str(result)
    assert "minutes" in caplog.text


def test_the_telematics_world_is_judged_on_true_claims(run):
    result = run("simulate", drivers=4000, horizon=3, policies="none,uniform,safest,adaptive")
    saved, rows = savings(result), result.table("periods")
    assert saved["adaptive"] > max(0, saved["uniform"], saved["safest"])
    assert (rows.claims != rows.predicted_claims).all()
    assert rows.query("policy == 'none'").mean_probability.to_numpy() == pytest.approx(
        0.045, abs=0.005
    )
    assert_within_budget(result)


def test_a_users_table_has_no_truth_but_the_model(run):
    table = portfolios.policies(2000)[0].rename(columns={"Brake.06miles": "jolts"})
    with pytest.raises(InputError, match="--harsh NAME"):
        run("simulate", table)
    result = run("simulate", table, harsh="jolts", noise=0, horizon=2, policies="none,riskiest")
    rows = result.table("periods")
    assert rows.claims.to_numpy() == pytest.approx(rows.predicted_claims)
    assert rows.claims.iloc[-1] < rows.claims[0]
    assert "no truth but the model" in " ".join(str(result).split())
