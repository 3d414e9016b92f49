"""Out-of-fold metrics, built from sums so that no worker needs another's rows.

Metrics that need a ranking, which are the Gini coefficients and the deciles, come from a fine
histogram of the predictions. Rows in one bin count as tied.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xgboost as xgb

from ubi_ray.compute.arrays import Bools, Floats
from ubi_ray.risk.losses import Gamma
from ubi_ray.risk.trained import Design
from ubi_ray.risk.workers import sum_over_rows, sums_by_group, total

# The histogram's bins are each 0.1% wide, and run from 1e-8 to about 1e12, so that they serve for
# probabilities and for amounts.
_LEAST, _BINS, _WIDTH = 1e-8, 46_000, 1e-3


def _ratio(numerator: float, denominator: float) -> float | None:
    """Return the quotient, or None where the denominator is 0."""
    return float(numerator / denominator) if denominator else None


def _ranked(predicted: Floats, actual: Floats | Bools) -> Floats:
    """Return a histogram of all workers' rows by prediction, with shape (3, occupied bins).

    Its rows are each bin's count, sum of `predicted` and sum of `actual`, lowest prediction first.
    """
    bins = (np.log(predicted.clip(_LEAST) / _LEAST) / _WIDTH).clip(max=_BINS).astype(np.intp)
    sums = sums_by_group(bins, _BINS + 1, np.ones(len(bins)), predicted, actual)
    return sums[:, sums[0] > 0]


def _deciles(ranked: Floats) -> list[dict[str, Any]]:
    """Return a lift table from the histogram of `_ranked`, with an entry for each decile.

    An entry has the decile's rows, its mean predicted and actual values, and its lift, which is its
    actual mean over the overall one. Ties can leave a decile empty, and it is then left out.
    """
    rows = ranked[0]
    decile = (10 * (np.cumsum(rows) - rows / 2) / rows.sum()).astype(np.intp)
    sums = np.array([np.bincount(decile, each, 10) for each in ranked]).T
    mean = ranked[2].sum() / rows.sum()
    return [
        {
            "decile": k + 1,
            "rows": int(count),
            "predicted": predicted / count,
            "actual": actual / count,
            "lift": _ratio(actual / count, mean),
        }
        for k, (count, predicted, actual) in enumerate(sums.tolist())
        if count
    ]


def of_probability(chance: Floats, claimed: Bools, flagged: Bools) -> dict[str, Any]:
    """Return the claim probabilities' log loss, calibration, Gini and classification metrics.

    Each argument has a value for each of this worker's rows, and the metrics cover all workers'.
    `chance` is the probability of a claim within the row's own exposure. `flagged` marks the rows
    that are classified as claimants. The Gini coefficient is 2 * AUC - 1.
    """
    chance = chance.clip(1e-15, 1 - 1e-15)
    tn, fp, fn, tp = total(np.bincount(2 * claimed + flagged, minlength=4))
    count, rate = tn + fp + fn + tp, (fn + tp) / (tn + fp + fn + tp)
    loss = -float(sum_over_rows(np.log(np.where(claimed, chance, 1 - chance))))
    ranked = _ranked(chance, claimed)
    others = ranked[0] - ranked[2]
    concordant_pairs = ranked[2] @ (np.cumsum(others) - others / 2)
    return {
        "rows": int(count),
        "log_loss": loss / count,
        "constant_log_loss": -rate * np.log(rate) - (1 - rate) * np.log1p(-rate),
        "deviance": 2 * loss,
        "gini": 2 * concordant_pairs / ((fn + tp) * (tn + fp)) - 1,
        "predicted_over_actual": ranked[1].sum() / (fn + tp),
        "confusion_matrix": {"tn": int(tn), "fp": int(fp), "fn": int(fn), "tp": int(tp)},
        "accuracy": (tp + tn) / count,
        "precision": _ratio(tp, tp + fp),
        "recall": _ratio(tp, tp + fn),
        "f1": _ratio(2 * tp, 2 * tp + fp + fn),
        "mcc": _ratio(tp * tn - fp * fn, np.sqrt((tp + fp) * (tp + fn) * (tn + fp) * (tn + fn)))
        or 0.0,
        "deciles": _deciles(ranked),
    }


def of_severity(predicted: Floats, amounts: Floats) -> dict[str, Any]:
    """Return the severities' errors, gamma deviance, calibration and Gini, over all workers.

    Both arguments are in money, with a value for each claimant. The deviance leaves out those who
    were paid nothing. The Gini coefficient is that of the concentration curve of the amounts,
    ordered by prediction, and is not normalised.
    """
    error, paid = predicted - amounts, amounts > 0
    deviance = 2 * sum_over_rows(Gamma(amounts[paid]).values(np.log(predicted[paid])))
    count, amount, squares = sum_over_rows([amounts**power for power in range(3)])
    squared_error, absolute_error = sum_over_rows([error**2, np.abs(error)])
    ranked = _ranked(predicted, amounts)
    below = (np.cumsum(ranked[2]) - ranked[2] / 2) / amount
    unexplained = _ratio(squared_error, max(squares - amount**2 / count, 0.0))
    return {
        "rows": int(count),
        "r2": None if unexplained is None else 1 - unexplained,
        "rmse": np.sqrt(squared_error / count),
        "mae": absolute_error / count,
        "deviance": deviance,
        "gini": 1 - 2 * below @ ranked[0] / count,
        "predicted_over_actual": ranked[1].sum() / amount,
        "deciles": _deciles(ranked),
    }


def importance(
    design: Design,
    sums_of_squares: Floats,
    boosters: Sequence[xgb.Booster],
    losses: Sequence[float],
) -> list[dict[str, Any]]:
    """Return each feature's name, share of the fall in loss and telematics flag, largest first.

    `losses` are the held-out losses of a constant, the linear model and the whole model. The first
    fall is shared out by the features' `sums_of_squares` in the linear model, and the second by
    their total gain in the trees.
    """
    gains, sources = np.zeros(len(design.features)), design.sources
    for booster in boosters:
        for name, gain in booster.get_score(importance_type="total_gain").items():
            if (column := int(name[1:])) < len(sources):
                gains[sources[column]] += gain
    removed = (-np.diff(losses)).clip(1e-12)
    gains = removed @ [each / (each.sum() or 1.0) for each in (sums_of_squares, gains)]
    return [
        {
            "feature": design.features[k].name,
            "share": gains[k] / (gains.sum() or 1.0),
            "telematics": design.features[k].is_telematics,
        }
        for k in np.argsort(-gains, kind="stable")
    ]
