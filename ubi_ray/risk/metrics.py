"""Held-out metrics, built from sums so that no worker needs another's rows."""

from typing import Any

import numpy as np

from ubi_ray.dynamics import Array
from ubi_ray.risk.losses import Gamma, total
from ubi_ray.risk.model import Design, Target

_BINS = np.geomspace(1e-8, 1e12, 40_000)  # each 0.1% wide: fine enough to rank by


def _ratio(top: float, bottom: float) -> float | None:
    return float(top / bottom) if bottom else None


def _ranked(predicted: Array, actual: Array) -> Array:
    """Rows, predicted and actual, summed in rising order of the prediction."""
    bins = np.searchsorted(_BINS, predicted)
    sums = total([np.bincount(bins, each, len(_BINS) + 1) for each in (None, predicted, actual)])
    return sums[:, sums[0] > 0]


def _deciles(ranked: Array) -> list[dict[str, Any]]:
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


def of_probability(chance: Array, claimed: Array, flagged: Array) -> dict[str, Any]:
    """`chance` allows for exposure, and `flagged` is the classifier's verdict."""
    chance = chance.clip(1e-15, 1 - 1e-15)
    tn, fp, fn, tp = total(np.bincount(2 * claimed + flagged, minlength=4))
    count, rate = tn + fp + fn + tp, (fn + tp) / (tn + fp + fn + tp)
    loss = total([-np.log(np.where(claimed, chance, 1 - chance)).sum()])[0]
    ranked = _ranked(chance, claimed)
    others = ranked[0] - ranked[2]
    pairs_in_order = ranked[2] @ (np.cumsum(others) - others / 2)
    return {
        "rows": int(count),
        "log_loss": loss / count,
        "constant_log_loss": -rate * np.log(rate) - (1 - rate) * np.log1p(-rate),
        "deviance": 2 * loss,
        "gini": 2 * pairs_in_order / ((fn + tp) * (tn + fp)) - 1,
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


def of_severity(predicted: Array, amounts: Array) -> dict[str, Any]:
    """On claimants. The deviance leaves out those who were paid nothing."""
    error, paid = predicted - amounts, amounts > 0
    deviance = 2 * Gamma(amounts[paid]).values(np.log(predicted[paid])).sum()
    count, amount, squares, squared_error, absolute_error, deviance = total(
        [
            len(amounts),
            amounts.sum(),
            amounts @ amounts,
            error @ error,
            np.abs(error).sum(),
            deviance,
        ]
    )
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


def importance(design: Design, target: Target) -> list[dict[str, Any]]:
    """Each feature's share of the loss that the boosters removed, largest first."""
    gains, sources = np.zeros(len(design.features)), design.sources
    for booster in target.boosters:
        for name, gain in booster.get_score(importance_type="total_gain").items():
            if (column := int(name[1:])) < len(sources):
                gains[sources[column]] += gain
    return [
        {
            "feature": design.features[k].name,
            "share": gains[k] / (gains.sum() or 1.0),
            "telematics": design.features[k].is_telematics,
        }
        for k in np.argsort(-gains, kind="stable")
    ]
