"""Who responds: our fit against EconML's causal forest, on the same scores."""

import time
from typing import Any

import numpy as np
import pandas as pd
from econml.dml import CausalForestDML
from xgboost import XGBRegressor

from benchmarks.analyst import NOT_FEATURES
from benchmarks.bench import Bench, spread, targets
from benchmarks.insurer.books import BOOKS
from benchmarks.insurer.discounts import HARSH
from benchmarks.judging import seeds

_DRIVERS, _SEEDS = 50_000, 3


def measure(bench: Bench) -> None:
    races = np.array([_race(bench, seed) for seed in seeds(_SEEDS)])
    ratios, (seconds, their_seconds) = races[:, 0] / races[:, 1], races[:, 2:].mean(axis=0)
    times = f"{seconds:.1f} s against {their_seconds:.1f} s"
    gain, fit = "Our true gain over the forest's", "Time for our whole fit, against the forest's"
    targets(
        [
            (gain, spread(ratios), "a mean of at least 1", ratios.mean() >= 1),
            (fit, times, "less than the forest's", seconds < their_seconds),
        ]
    )


def _race(bench: Bench, seed: int) -> tuple[float, float, float, float]:
    """A third of the drivers are seen only in the latest period, and only they may be paid."""
    world = BOOKS["segments"].world(_DRIVERS, seed)
    table, keys = world.table(), ["driver_id", "period"]
    scored = bench.run("score", table, model=bench.run("train", table, harsh=HARSH).out)
    table = table.merge(scored.table("scores"), on=keys).sort_values(keys)
    held = pd.factorize(table.driver_id)[0] % 3 == 0
    table = table.assign(max_discount=0.2 * held)[~held | (table.period == table.period.max())]
    ours = bench.run("estimate", table, harsh=HARSH, lapse=0)
    drivers, began = ours.table("drivers"), time.perf_counter()
    responses = _forest(table.drop(columns="max_discount"), seed)[drivers.driver_id].to_numpy()
    their_seconds = time.perf_counter() - began
    # The forest says who responds. The mean response and all else are ours, for both.
    relative = responses.clip(0) / responses.mean()
    names = ["probability_response", "severity_response"]
    theirs = drivers.assign(**{name: relative * drivers[name].mean() for name in names})
    runs = (bench.run("optimize", each, budget="0.67%") for each in (drivers, theirs))
    gains = [world.gain(world.discounts(run.table("plan"))) for run in runs]
    return gains[0], gains[1], ours.summary["seconds"]["estimate"], their_seconds


def _forest(table: Any, seed: int) -> Any:
    """Each driver's fall in log score for a unit of discount, at their latest features."""
    logs = np.log(table.probability * table.severity)
    change = logs.groupby(table.driver_id).shift(-1) - logs
    features = pd.get_dummies(table.drop(columns=NOT_FEATURES), dtype=float).to_numpy()
    known, latest = change.notna(), table.period == table.period.max()
    nuisance = {"max_depth": 3, "n_estimators": 100, "learning_rate": 0.1}
    forest = CausalForestDML(
        model_y=XGBRegressor(**nuisance),
        model_t=XGBRegressor(**nuisance),
        min_samples_leaf=100,
        random_state=seed,
    )
    forest.fit(change[known].to_numpy(), table.discount[known].to_numpy(), X=features[known])
    return pd.Series(-forest.effect(features[latest]), table.driver_id[latest])
