"""The risk models on real portfolios, from CASdatasets (Dutang and Charpentier)."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xgboost as xgb
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer

from benchmarks.bench import Bench, Target, targets
from ubi_ray.compute.arrays import Bools, Floats

_CLAIM_COUNTS = {"beMTPL97": "nclaims", "fremotor": "ClaimNb", "freMTPL2freq": "ClaimNb"}
REAL_PORTFOLIOS = tuple(_CLAIM_COUNTS)
_SAMPLE = 50_000


def measure(bench: Bench) -> None:
    if bench.data is None:
        print("\nSkipped: this part needs --data.")
    else:
        targets(
            _log_loss(bench, bench.data),
            _calibration(bench, bench.data),
            _on_ray(bench, bench.data),
        )


def _portfolios(data: Path) -> Iterator[tuple[str, pd.DataFrame, str]]:
    """Each whole and as a sample, with its column of claim counts."""
    for name, count in _CLAIM_COUNTS.items():
        rows = pd.read_csv(data / f"{name}.csv.gz")
        yield f"`{name}`", rows, count
        sample = rows.sample(_SAMPLE, random_state=0).sort_index().reset_index(drop=True)
        yield f"{_SAMPLE:,} rows of `{name}`", sample, count


def _log_loss(bench: Bench, data: Path) -> Iterator[Target]:
    """Each fifth of the rows is held out in turn, since one alone is too few to rank the models."""
    for name, rows, count in _portfolios(data):
        fifths, claims = np.arange(len(rows)) % 5, rows[count].to_numpy()
        chances = np.empty((4, len(rows)))
        for held in fifths == np.arange(5)[:, None]:
            chances[:, held] = _chances(bench, rows, claims, held)
        ours, *theirs = (log_loss(claims > 0, chance) for chance in chances)
        yield (
            f"Held-out log loss, {name}",
            f"{ours:.5f}",
            "Poisson GLM {:.5f}, logistic GLM {:.5f}, XGBoost {:.5f}".format(*theirs),
            round(ours, 4) <= round(min(theirs), 4),
        )


def _chances(bench: Bench, rows: pd.DataFrame, claims: Floats, held: Bools) -> list[Floats]:
    """Each held-out row's chance of a claim: ours, then each rival's."""
    exposure = np.ones(len(rows)) * np.asarray(rows.get("expo", rows.get("Exposure", 1)))
    model = bench.run("train", rows[~held])
    scores = bench.run("score", rows[held], model=model.out, severity=1).table("scores")
    # The rivals get the very features that the product chose.
    chosen = json.loads(Path(model.out, "model.json").read_text())["features"]
    features = rows[[feature["name"] for feature in chosen]]
    rivals = _poisson_glm, _logistic_glm, _poisson_xgboost
    ours = 1 - (1 - scores.probability.to_numpy()) ** exposure[held]
    return [ours, *(rival(features, claims, exposure, held) for rival in rivals)]


def _splines(features: pd.DataFrame, held: Bools) -> Floats:
    numbers = list(features.select_dtypes("number"))
    labels = [name for name in features if name not in numbers]
    terms = make_column_transformer(
        (make_pipeline(SimpleImputer(strategy="median"), SplineTransformer()), numbers),
        (OneHotEncoder(handle_unknown="ignore", sparse_output=False), labels),
    )
    return terms.fit(features[~held]).transform(features)


def _poisson_glm(features: pd.DataFrame, claims: Floats, exposure: Floats, held: Bools) -> Floats:
    """With exposure as an offset, as ubi-ray has it."""
    terms, seen = _splines(features, held), exposure[~held]
    model = PoissonRegressor(alpha=1 / seen.sum(), solver="newton-cholesky")
    model.fit(terms[~held], claims[~held] / seen, sample_weight=seen)
    return -np.expm1(-model.predict(terms[held]) * exposure[held])


def _logistic_glm(features: pd.DataFrame, claims: Floats, exposure: Floats, held: Bools) -> Floats:
    """Free to fit its own power of exposure."""
    terms = np.column_stack([_splines(features, held), np.log(exposure)])
    model = LogisticRegression(solver="newton-cholesky").fit(terms[~held], claims[~held] > 0)
    return model.predict_proba(terms[held])[:, 1]


def _poisson_xgboost(
    features: pd.DataFrame, claims: Floats, exposure: Floats, held: Bools
) -> Floats:
    """Untuned trees of depth 3, stopped early on a fifth of the training rows."""
    matrix = pd.get_dummies(features).to_numpy(np.float32)
    offset = np.log(exposure * claims[~held].sum() / exposure[~held].sum())
    stopping = ~held & (np.random.default_rng(0).random(len(held)) < 0.2)
    train, stop, test = (
        xgb.DMatrix(matrix[rows], claims[rows], base_margin=offset[rows])
        for rows in (~held & ~stopping, stopping, held)
    )
    booster = xgb.train(
        {"objective": "count:poisson", "max_depth": 3, "nthread": 1},
        train,
        num_boost_round=2000,
        evals=[(stop, "stop")],
        early_stopping_rounds=50,
        verbose_eval=False,
    )
    return -np.expm1(-booster[: booster.best_iteration + 1].predict(test))


def estimated(bench: Bench, data: Path, name: str) -> Any:
    """A run of `estimate` on a real portfolio, with a premium made up where it has none."""
    options: dict[str, dict[str, Any]] = {
        "fremotor": {"column": "premium=PremTot"},
        "beMTPL97": {"premium": 500},
        "freMTPL2freq": {"premium": 500, "claims": data / "freMTPL2sev.csv.gz"},
    }
    return bench.run("estimate", data / f"{name}.csv.gz", assume_response=1.25, **options[name])


def _calibration(bench: Bench, data: Path) -> Iterator[Target]:
    for name in REAL_PORTFOLIOS:
        result = estimated(bench, data, name)
        claimants, cost = (
            result.summary["predicted_over_actual"][k] for k in ("claimants", "cost")
        )
        met = abs(claimants - 1) <= 0.02 and abs(cost - 1) <= 0.05
        measured = f"{claimants:.3f} for claimants, {cost:.3f} for cost"
        yield f"Out-of-fold predicted over actual, `{name}`", measured, "within 2% and 5%", met


def _on_ray(bench: Bench, data: Path) -> Iterator[Target]:
    alone, shared = (
        bench.run("train", data / "beMTPL97.csv.gz", workers=n).summary["model"]["probability"]
        for n in (0, 2)
    )
    change = shared["log_loss"] / alone["log_loss"] - 1
    measured = f"log loss {change:+.3%}, on {shared['rows']:,} of {alone['rows']:,} rows"
    met = abs(change) <= 0.005 and shared["rows"] == alone["rows"]
    yield "Two workers against one process, `beMTPL97`", measured, "0.5%, on all", met
