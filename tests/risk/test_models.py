import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics as reference

import ubi_ray
from tests import portfolios
from ubi_ray.risk import fit, metrics
from ubi_ray.risk.tuning import stratified_splits

POLICIES, TRUTH = portfolios.policies(12_000)


@pytest.fixture(scope="module", params=["calibrated", "paper"])
def model(request, tmp_path_factory):
    return ubi_ray.train(
        POLICIES, recipe=request.param, workers=0, out=tmp_path_factory.mktemp("model")
    )


def stored(result, name):
    return json.loads(Path(result.out, name).read_text())


def crossed(count):
    """Risk that lies in two features together and in neither alone, so only trees can learn it."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({name: rng.integers(0, 4, count) for name in ("power", "zone", "doors")})
    risky = (table.power < 2) == (table.zone < 2)
    return table.assign(id=range(count), claim=rng.random(count) < np.where(risky, 0.4, 0.05))


def test_scores_are_for_a_full_period_and_add_up(run, model):
    scores = run("score", POLICIES, model=model.out).table("scores")
    chance = 1 - (1 - scores.probability) ** POLICIES.exposure
    assert chance.sum() == pytest.approx((POLICIES.claim_count > 0).sum(), rel=0.01)
    assert (chance * scores.severity).sum() == pytest.approx(POLICIES.claim_amount.sum(), rel=0.01)
    by_exposure = (scores.probability / TRUTH).groupby(POLICIES.exposure).mean()
    assert by_exposure.to_numpy() == pytest.approx(1, abs=0.08)
    assert np.corrcoef(scores.probability, TRUTH)[0, 1] > 0.8
    held_out = stored(model, "metrics.json")["probability"]
    assert held_out["log_loss"] == pytest.approx(
        reference.log_loss(POLICIES.claim_count > 0, chance), rel=1e-6
    )
    assert held_out["importance"][0] | {"share": 0} == {
        "feature": "Brake.06miles",
        "share": 0,
        "telematics": True,
    }


def test_more_harsh_events_never_lower_a_score(run, model):
    rows = pd.concat([POLICIES[:20].assign(**{"Brake.06miles": n}) for n in range(0, 200, 4)])
    scores = run("score", rows.drop(columns=["policy_id", "year"]), model=model.out).table("scores")
    for name in ("probability", "severity"):
        assert (np.diff(scores[name].to_numpy().reshape(-1, 20), axis=0) >= 0).all()


@pytest.mark.parametrize("with_ids", [True, False])
def test_training_rows_are_scored_out_of_fold(run, with_ids):
    # Each driver's two years are alike, and a feature all but names them. Only a leak can use it.
    rng = np.random.default_rng(0)
    once = pd.DataFrame(
        {"id": range(400), "tag": rng.permutation(400) // 2, "claim": rng.random(400) < 0.3}
    )
    table = pd.concat([once.assign(year=year) for year in range(12)], ignore_index=True)
    table = table if with_ids else table.drop(columns="id")
    trained = run("train", table, recipe="paper")
    scores = run("score", table[::-1], model=trained.out, severity=1).table("scores")
    assert reference.roc_auc_score(table.claim[::-1], scores.probability) < 0.6


def test_feature_choices_and_counted_treatments(run):
    table = POLICIES.assign(settled=POLICIES.claim_amount / 2, sharp_stops=POLICIES.age)
    claimants = table.index[table.claim_count > 0]
    table.loc[claimants[:7], "claim_amount"] = [0, np.nan, 0, -50, -9, 5e6, 0]
    table.loc[:2, "age"] = np.nan
    result = run("train", table, harsh="sharp stops")
    features = {each["name"]: each["harsh"] for each in stored(result, "model.json")["features"]}
    assert features == {"Brake.06miles": True, "area": False, "age": False, "sharp_stops": True}
    assert "'settled' gives away" in str(result.summary["notices"])
    counts = result.summary["counts"]
    assert counts["claimants with no amount, taken as paid nothing"] == 4
    assert counts["negative amounts, taken as nothing"] == 2
    assert counts["missing feature values, left to the trees"] == 3
    assert counts["large claims, capped for the fit and their excess shared"] >= 1
    scored = run("score", table[:9].assign(area=["Moon"] * 4 + [" TOWN"] * 5), model=result.out)
    assert scored.summary["counts"]["unseen or rare labels, taken as missing"] == 4
    chosen = stored(run("train", table, features="sex,age"), "model.json")["features"]
    assert [each["name"] for each in chosen] == ["sex", "age"]


def test_a_change_in_claim_level_is_followed_and_reported(run):
    table = portfolios.policies(6000, years=2)[0]
    table.loc[(table.year == 2020) & (table.index % 3 == 0), ["claim_count", "claim_amount"]] = 0
    table.loc[table.year == 2021, "claim_amount"] *= 2
    result = run("estimate", table, assume_response=1)
    latest = result.summary["predicted_over_actual"]["by_period"][-1]
    assert latest["claimants"] == pytest.approx(1, abs=0.02)
    assert latest["cost"] == pytest.approx(1, abs=0.03)
    assert "Severity is at its level in 2021" in str(result.summary["assumptions"])
    assert "Claim frequency in 2021" in str(result.summary["notices"])
    table.loc[table.year == 2021, "claim_amount"] *= 1.5
    assert "of actual cost" in str(run("score", table, model=result.out).summary["notices"])


def test_tuning_mends_poor_defaults_and_keeps_a_test_split(run, monkeypatch):
    monkeypatch.setitem(fit.RATE, "min_child_weight", 300)  # too much for any tree to split
    found = stored(run("train", crossed(3000), tune=3), "metrics.json")["probability"]
    record = found["tuning"]
    # The search never sees the test rows, so nothing but a better model can win there.
    assert record["best"]["test_loss"] < record["defaults"]["test_loss"]
    assert found["settings"]["min_child_weight"] < 300
    assert record["rows"] == pytest.approx({"train": 2100, "validation": 450, "test": 450}, abs=2)
    assert record["best"]["test_loss"] != record["best"]["validation_loss"]


def test_splits_are_stratified_and_keep_drivers_whole():
    drivers, draws = np.arange(4000) // 2, np.repeat(np.random.default_rng(0).random(2000), 2)
    splits = stratified_splits(drivers, np.arange(4000) % 40 == 0, draws)
    assert (splits[::2] == splits[1::2]).all()
    assert np.bincount(splits[::40]).tolist() == [70, 15, 15]


def test_metrics_match_scikit_learn():
    rng = np.random.default_rng(0)
    chance = rng.beta(2, 4, 5000)
    claimed, amounts = rng.random(5000) < chance, rng.gamma(2, 500 * chance)
    found = metrics.of_probability(chance, claimed, chance > 0.5)
    assert found["gini"] == pytest.approx(
        2 * reference.roc_auc_score(claimed, chance) - 1, abs=1e-3
    )
    for name in ("accuracy", "precision", "recall", "f1"):
        assert found[name] == pytest.approx(
            getattr(reference, f"{name}_score")(claimed, chance > 0.5)
        )
    assert found["mcc"] == pytest.approx(reference.matthews_corrcoef(claimed, chance > 0.5))
    assert found["deciles"][-1]["actual"] == pytest.approx(
        claimed[chance.argsort()[-500:]].mean(), abs=0.01
    )
    found = metrics.of_severity(1000 * chance, amounts)
    assert found["r2"] == pytest.approx(reference.r2_score(amounts, 1000 * chance))
    assert found["mae"] == pytest.approx(reference.mean_absolute_error(amounts, 1000 * chance))
    assert found["deviance"] / 5000 == pytest.approx(
        reference.mean_gamma_deviance(amounts, 1000 * chance)
    )
