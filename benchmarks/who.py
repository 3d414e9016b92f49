"""Who responds: our fit against EconML's causal forest, on the same scores."""

import shutil
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from econml.dml import CausalForestDML
from xgboost import XGBRegressor

from benchmarks.bench import Bench, targets
from benchmarks.insurers import insurer

_NOT_FEATURES = ["driver_id", "period", "discount", "trial", "claim_count", "claim_amount"]


def measure(bench: Bench) -> None:
    gain, their_gain, seconds, their_seconds = np.mean([_race(bench, seed) for seed in range(3)], 0)
    gains = f"{gain / their_gain:.3f} times the forest's"
    times = f"{seconds:.1f} s against {their_seconds:.1f} s"
    targets(
        [
            ("True gain on held-out drivers, three seeds", gains, "1", gain >= their_gain),
            ("Time for all of the response's fit", times, "less", seconds < their_seconds),
        ]
    )


def _race(bench: Bench, seed: int) -> tuple[float, float, float, float]:
    """A third of the drivers are seen only in the latest period, and only they may be paid."""
    own = insurer(bench.insurer, bench.folder, "segments", 50_000, seed)
    table, keys = own.table(), ["driver_id", "period"]
    scored = bench.run("score", table, model=bench.run("train", table, harsh=own.harsh).out)
    table = table.merge(scored.table("scores"), on=keys).sort_values(keys)
    held = pd.factorize(table.driver_id)[0] % 3 == 0
    table = table.assign(max_discount=0.2 * held)[~held | (table.period == table.period.max())]
    ours = bench.run("estimate", table, harsh=own.harsh, lapse=0)
    drivers, began = ours.table("drivers"), time.perf_counter()
    responses = _forest(table.drop(columns="max_discount"), seed)[drivers.driver_id].to_numpy()
    their_seconds = time.perf_counter() - began
    # The forest says who responds. The mean response and all else are ours, for both.
    relative = responses.clip(0) / responses.mean()
    names = ["probability_response", "severity_response"]
    theirs = drivers.assign(**{name: relative * drivers[name].mean() for name in names})
    gains = []
    for each in (drivers, theirs):
        run = bench.run("optimize", each, budget="0.67%")
        shutil.copytree(Path(scored.out, "scores"), Path(run.out, "scores"), dirs_exist_ok=True)
        gains.append(own.judge(run)[0])
    return gains[0], gains[1], ours.summary["seconds"]["estimate"], their_seconds


def _forest(table: Any, seed: int) -> Any:
    """Each driver's fall in log score for a unit of discount, at their latest features."""
    logs = np.log(table.probability * table.severity)
    change = logs.groupby(table.driver_id).shift(-1) - logs
    features = pd.get_dummies(table.drop(columns=_NOT_FEATURES), dtype=float)
    known, latest = change.notna(), table.period == table.period.max()
    nuisance = {"max_depth": 3, "n_estimators": 100, "learning_rate": 0.1}
    forest = CausalForestDML(
        model_y=XGBRegressor(**nuisance),
        model_t=XGBRegressor(**nuisance),
        min_samples_leaf=100,
        random_state=seed,
    )
    forest.fit(change[known], table.discount[known], X=features[known])
    return pd.Series(-forest.effect(features[latest]), table.driver_id[latest])
