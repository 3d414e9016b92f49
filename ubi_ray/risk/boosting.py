"""Boosting several folds in step, on one matrix, on one worker or on many."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xgboost as xgb

from ubi_ray.dynamics import Array
from ubi_ray.risk.losses import Loss, total
from ubi_ray.risk.model import Design

_CHECK_EVERY, _PATIENCE, _MOST_ROUNDS = 10, 60, 2000
_LEAST_GAIN = 1e-4  # of the held-out loss, within the patience
# Still gaining after this many rounds means much to learn, so the steps are then doubled.
_HURRY_AFTER = (200, 300)


class Problem(NamedTuple):
    """One target on this worker's rows. Its log mean is `base` plus a booster's margin."""

    data: xgb.DMatrix
    constraints: tuple[int, ...]
    loss: Loss
    base: float

    @classmethod
    def of(cls, design: Design, inputs: Array, loss: Loss, base: float) -> "Problem":
        # XGBoost needs a row on every worker, so each gets a blank one that never counts.
        width = inputs.shape[1]
        inputs = np.vstack([inputs, np.full((1, width), np.nan, np.float32)])
        data = xgb.QuantileDMatrix(inputs, np.zeros(len(inputs)), **design.arguments(width))
        return cls(data, design.constraints(width), loss, base)


class Boosted(NamedTuple):
    boosters: list[xgb.Booster]
    margins: list[Array]  # of each booster, on all rows
    loss: float  # mean, on the rows held out


def boost(
    problem: Problem, splits: Sequence[tuple[Array, Array]], settings: dict[str, Any]
) -> Boosted:
    """A booster for each pair of masks (train, held out), all stopped at the best common round.

    A row that a booster may not see has no gradient, so the folds share one matrix.
    """
    data, constraints, loss, base = problem
    settings = {**settings, "base_score": 0.0, "monotone_constraints": constraints, "verbosity": 0}
    boosters = [xgb.Booster(settings, [data]) for _ in splits]
    margins = [np.zeros(data.num_row() - 1, np.float32) for _ in splits]
    gradient, curvature = np.zeros((2, data.num_row()), np.float32)
    count = max(total([sum(held.sum() for _, held in splits)])[0], 1)
    eta, milestone, gained_at = settings["eta"], np.inf, 0
    best_round, best = 0, Boosted([], [], np.inf)
    for done in range(1, _MOST_ROUNDS + 1):
        for k, (booster, (train, _)) in enumerate(zip(boosters, splits, strict=True)):
            slopes = loss.slopes(np.float32(base) + margins[k])
            gradient[:-1], curvature[:-1] = slopes[0] * train, slopes[1] * train
            booster.boost(data, done - 1, grad=gradient, hess=curvature)
            margins[k] = booster.predict(data, output_margin=True, training=True)[:-1]
        if done == 1 or done % _CHECK_EVERY == 0:
            pairs = zip(margins, splits, strict=True)
            held_out = sum(loss.values(base + m.astype(float)) @ held for m, (_, held) in pairs)
            if (mean := total([held_out])[0] / count) < best.loss:
                best_round, best = done, Boosted([], list(margins), mean)
            if mean < milestone * (1 - _LEAST_GAIN):
                milestone, gained_at = mean, done
            if done - gained_at >= _PATIENCE:
                break
        if done in _HURRY_AFTER:
            eta = min(2 * eta, 0.5)
            for booster in boosters:
                booster.set_param({"eta": eta})
    return best._replace(boosters=[booster[:best_round] for booster in boosters])


def calibrate(loss: Loss, margins: Array, base: float) -> tuple[float, float]:
    """The intercept and slope that fit out-of-fold margins best.

    The slope is kept from going negative, which would turn the monotone constraints around.
    """
    line, terms = np.array([base, 1.0]), np.array([np.ones_like(margins), margins])
    for _ in range(40):
        gradient, curvature = loss.slopes(line @ terms)
        sums = total(np.column_stack([terms @ gradient, (terms * curvature) @ terms.T]))
        # A mild pull toward a slope of 1 settles it when the margins hardly vary.
        sums[1] += [4 * (line[1] - 1), 0, 4]
        slope = np.clip(
            line[1] - np.linalg.solve(sums[:, 1:] + 1e-9 * np.eye(2), sums[:, 0])[1], 0, 1.5
        )
        move = np.clip(slope - line[1], -0.5, 0.5)
        line += [np.clip(-(sums[0, 0] + sums[0, 2] * move) / (sums[0, 1] + 1e-9), -1, 1), move]
    return float(line[0]), float(line[1])
