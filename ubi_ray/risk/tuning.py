"""Tuning of the boosting settings by Optuna's tree-structured Parzen estimator (TPE).

Drivers are split into training, validation and test sets, as in the paper. The validation loss
stops each trial's boosting and picks the best trial. The test loss is only reported.
"""

from typing import Any

import numpy as np
import optuna

from ubi_ray.compute.arrays import Bools, Floats, Ints, Keys
from ubi_ray.risk.boosting import Problem, boost, held_out_loss
from ubi_ray.risk.workers import total

TRAIN, VALIDATION, TEST = range(3)
_BISECTIONS = 53  # one for each bit of a draw


def stratified_splits(drivers: Keys, claimed: Bools, draws: Floats) -> Ints:
    """Return each row's split: TRAIN, VALIDATION or TEST, for 70%, 15% and 15% of drivers.

    The shares hold among drivers who ever claimed, and among the others. Each argument has a value
    for each row: the driver's key, whether the row has a claim, and the driver's uniform draw.
    """
    _, first, driver = np.unique(drivers, return_index=True, return_inverse=True)
    ever_claimed, splits = np.bincount(driver, claimed) > 0, np.empty(len(first), np.intp)
    for stratum in map(np.flatnonzero, (ever_claimed, ~ever_claimed)):
        own = draws[first[stratum]]
        splits[stratum] = np.searchsorted(_quantiles(own, np.array([0.7, 0.85])), own)
    return splits[driver]


def _quantiles(draws: Floats, shares: Floats) -> Floats:
    """Return the least values at or below which these shares of all workers' `draws` lie.

    No worker has all the draws, so they are found by bisection between 0 and 1.
    """
    ordered, wanted = np.sort(draws), np.rint(shares * total([len(draws)]))
    low, high = np.zeros_like(shares), np.ones_like(shares)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        enough = total(np.searchsorted(ordered, middle, side="right")) >= wanted
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return high


def tune(
    problem: Problem, start: Floats, splits: Ints, defaults: dict[str, Any], trials: int
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the settings with the least validation loss, and a record for `metrics.json`.

    `start` holds the margins to boost from, with shape (1, rows), and `splits` is from
    `stratified_splits`. The first of the `trials` tries the `defaults`, and the record has its
    validation and test losses beside the best trial's. Every worker runs the same seeded study and
    sees the same losses, so they stay in step.
    """
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.TPESampler(seed=defaults["seed"], n_startup_trials=6)
    study = optuna.create_study(sampler=sampler)
    train, validation, test = (splits[None] == each for each in (TRAIN, VALIDATION, TEST))
    study.enqueue_trial(defaults)

    def objective(trial: optuna.Trial) -> float:
        """Return the mean validation loss of the trial's settings, and note their test loss."""
        # The ranges are judgements, wide enough to hold every default in `fit`.
        settings = {
            "max_depth": trial.suggest_int("max_depth", 1, 7),
            "eta": trial.suggest_float("eta", 0.03, 0.3, log=True),
            "min_child_weight": trial.suggest_float("min_child_weight", 1, 300, log=True),
            "lambda": trial.suggest_float("lambda", 0.5, 500, log=True),
            "subsample": trial.suggest_float("subsample", 0.4, 1),
            "colsample_bynode": trial.suggest_float("colsample_bynode", 0.2, 1),
        }
        found = boost(problem, start, train, validation, defaults | settings)
        trial.set_user_attr("test_loss", held_out_loss(problem, found.margins, test))
        return found.loss

    study.optimize(objective, trials)
    sizes = total(np.bincount(splits, minlength=3)).astype(int).tolist()
    record = {
        "trials": trials,
        "rows": dict(zip(("train", "validation", "test"), sizes, strict=True)),
        **{
            name: {"validation_loss": trial.value, **trial.user_attrs}
            for name, trial in (("defaults", study.trials[0]), ("best", study.best_trial))
        },
    }
    return defaults | study.best_params, record
