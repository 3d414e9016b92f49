"""Cross-fitted gradient boosting: shallow trees that predict only drivers whom they never saw."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ubi_ray.causal.nuisance import FOLDS
from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.model.panel import Categories

_SETTINGS = {"max_depth": 3, "eta": 0.2, "max_bin": 64, "base_score": 0.0, "verbosity": 0}
_MOST_ROUNDS, _PATIENCE, _LEAST_GAIN = 120, 8, 2e-5


@dataclass(frozen=True)
class CrossFittedTrees:
    """An XGBoost model for each fold, trained on the other folds."""

    boosters: list[Any]

    def predict(self, features: Floats, folds: Ints) -> Floats:
        """Return each row's out-of-fold prediction. `features` is (features, rows)."""
        found = np.zeros(len(folds))
        for fold, booster in enumerate(self.boosters):
            if len(rows := np.flatnonzero(folds == fold)):
                found[rows] = booster.inplace_predict(np.ascontiguousarray(features[:, rows].T))
        return found


def fit_trees(
    features: Floats,
    categories: Categories,
    targets: Floats,
    weights: Floats,
    folds: Ints,
    least_leaf: float,
) -> CrossFittedTrees | None:
    """Return trees fitted to `targets` by weighted least squares, starting from a prediction of 0.

    `features` is (features, rows), and `least_leaf` is the least total weight in a leaf. All folds
    stop at the round with the least out-of-fold error. Return None if no round lowers that error.
    """
    import xgboost as xgb  # here, since planning a drivers table need not wait for it

    kinds = ["q" if labels is None else "c" for labels in categories]
    data = xgb.QuantileDMatrix(
        features.T, targets, feature_types=kinds, enable_categorical=True, max_bin=64
    )
    settings = _SETTINGS | {"min_child_weight": least_leaf, "lambda": least_leaf}
    boosters = [xgb.Booster(settings, [data]) for _ in range(FOLDS)]
    fitted, rows = np.zeros((FOLDS, len(targets))), np.arange(len(targets))
    seen = weights * (folds != np.arange(FOLDS)[:, None])
    least, rounds = weights @ targets**2, 0
    for done in range(1, _MOST_ROUNDS + 1):
        for booster, own, weight in zip(boosters, fitted, seen, strict=True):
            booster.boost(data, done - 1, grad=weight * (own - targets), hess=weight)
            own[:] = booster.predict(data, output_margin=True, training=True)
        if (loss := weights @ (targets - fitted[folds, rows]) ** 2) < least * (1 - _LEAST_GAIN):
            least, rounds = loss, done
        if done - rounds >= _PATIENCE:
            break
    return CrossFittedTrees([booster[:rounds] for booster in boosters]) if rounds else None
