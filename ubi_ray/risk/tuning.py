"""Optuna's search for boosting settings."""

from typing import Any

import numpy as np
import optuna

from ubi_ray.dynamics import Array
from ubi_ray.risk.boosting import Problem, boost
from ubi_ray.risk.losses import total

TRAIN, VALIDATION, TEST = range(3)


def stratified_splits(drivers: Array, claimed: Array, draws: Array) -> Array:
    """Each row's split: 70%, 15% and 15% of the drivers who ever claimed, and of the others."""
    _, first, driver = np.unique(drivers, return_index=True, return_inverse=True)
    ever_claimed, splits = np.bincount(driver, claimed) > 0, np.empty(len(first), np.intp)
    for stratum in map(np.flatnonzero, (ever_claimed, ~ever_claimed)):
        rank = draws[first[stratum]].argsort().argsort()
        splits[stratum] = np.searchsorted([0.7, 0.85], (rank + 0.5) / max(len(stratum), 1))
    return splits[driver]


def tune(
    problem: Problem, splits: Array, defaults: dict[str, Any], trials: int
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The best settings on the validation rows, and a record with their loss on the test rows.

    Every worker runs the same seeded study and sees the same losses, so they stay in step.
    """
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.TPESampler(seed=defaults["seed"], n_startup_trials=6)
    study, test = optuna.create_study(sampler=sampler), splits == TEST
    study.enqueue_trial(defaults)

    def objective(trial: optuna.Trial) -> float:
        settings = {
            "max_depth": trial.suggest_int("max_depth", 1, 7),
            "eta": trial.suggest_float("eta", 0.02, 0.2, log=True),
            "min_child_weight": trial.suggest_float("min_child_weight", 1, 300, log=True),
            "lambda": trial.suggest_float("lambda", 0.5, 500, log=True),
            "subsample": trial.suggest_float("subsample", 0.4, 1),
            "colsample_bynode": trial.suggest_float("colsample_bynode", 0.2, 1),
        }
        found = boost(problem, [(splits == TRAIN, splits == VALIDATION)], defaults | settings)
        loss, count = total(
            [problem.loss.values(problem.base + found.margins[0].astype(float)) @ test, test.sum()]
        )
        trial.set_user_attr("test_loss", loss / max(count, 1))
        return found.loss

    study.optimize(objective, trials)
    record = {
        "trials": trials,
        "rows": dict(
            zip(
                ("train", "validation", "test"),
                total(np.bincount(splits, minlength=3)).astype(int).tolist(),
                strict=True,
            )
        ),
        **{
            name: {"validation_loss": trial.value, **trial.user_attrs}
            for name, trial in (("defaults", study.trials[0]), ("best", study.best_trial))
        },
    }
    return defaults | study.best_params, record
