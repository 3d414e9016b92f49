"""Boosting several folds in step, on one matrix, on one worker or on many."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import xgboost as xgb

from ubi_ray.compute import progress
from ubi_ray.compute.arrays import Bools, Floats
from ubi_ray.compute.threads import in_threads
from ubi_ray.risk.losses import Loss
from ubi_ray.risk.trained import Design
from ubi_ray.risk.workers import total

_CHECK_EVERY, _PATIENCE, _MOST_ROUNDS = 4, 12, 1000
_LEAST_GAIN = 1e-4  # of the held-out loss, within the patience
# Still gaining after this many rounds means much to learn, so the steps are then doubled.
_DOUBLE_ETA_AFTER = (100, 200)


class Problem(NamedTuple):
    """One target on this worker's rows. Its log mean is `base` plus a margin."""

    data: xgb.DMatrix
    constraints: tuple[int, ...]
    loss: Loss
    base: float

    @classmethod
    def of(cls, design: Design, inputs: Floats, loss: Loss, base: float) -> "Problem":
        # XGBoost needs a row on every worker, so each gets a blank one that never counts.
        width = inputs.shape[1]
        inputs = np.vstack([inputs, np.full((1, width), np.nan, np.float32)])
        data = xgb.QuantileDMatrix(inputs, np.zeros(len(inputs)), **design.arguments(width))
        return cls(data, design.constraints(width), loss, base)


class Boosted(NamedTuple):
    boosters: list[xgb.Booster]
    margins: list[Floats]  # of each booster with its start, on all rows
    loss: float  # mean, on the rows held out


def held_out_loss(problem: Problem, margins: Iterable[Floats], held_out: Bools) -> float:
    """The mean loss of each model on its own mask of rows, where no two masks overlap."""
    log_means = problem.base + np.select(list(held_out), list(margins)).astype(float)
    loss, count = total([problem.loss.values(log_means) @ held_out.any(axis=0), held_out.sum()])
    return loss / max(count, 1)


def boost(
    problem: Problem, starts: Floats, training: Bools, held_out: Bools, settings: dict[str, Any]
) -> Boosted:
    """A booster for each row of margins and of masks, all stopped at the best common round.

    A row that a booster may not see has no gradient, so the folds share one matrix.
    """
    data, constraints, loss, base = problem
    settings = {**settings, "base_score": 0.0, "monotone_constraints": constraints, "verbosity": 0}
    boosters, margins = [xgb.Booster(settings, [data]) for _ in starts], list(starts)
    gradient, hessian = np.zeros((2, data.num_row()), np.float32)
    eta, milestone, gained_at = settings["eta"], np.inf, 0
    best_round, best = 0, Boosted([], [], np.inf)
    for done in range(1, _MOST_ROUNDS + 1):
        by_fold = in_threads(lambda own: loss.derivatives(np.float32(base) + own), margins)
        for k, (booster, train, derivatives) in enumerate(
            zip(boosters, training, by_fold, strict=True)
        ):
            gradient[:-1], hessian[:-1] = derivatives[0] * train, derivatives[1] * train
            booster.boost(data, done - 1, grad=gradient, hess=hessian)
            # XGBoost keeps these sums as it grows each tree, so no tree is walked again.
            margins[k] = starts[k] + booster.predict(data, output_margin=True, training=True)[:-1]
        if done == 1 or done % _CHECK_EVERY == 0:
            if (mean := held_out_loss(problem, margins, held_out)) < best.loss:
                best_round, best = done, Boosted([], list(margins), mean)
            if mean < milestone * (1 - _LEAST_GAIN):
                milestone, gained_at = mean, done
            progress.reached(done / (max(1.5 * gained_at, 20) + _PATIENCE))  # a guess
            if done - gained_at >= max(_PATIENCE, gained_at / 4):
                break
        if done in _DOUBLE_ETA_AFTER:
            eta = min(2 * eta, 0.5)
            for booster in boosters:
                booster.set_param({"eta": eta})
    return best._replace(boosters=[booster[:best_round] for booster in boosters])


def calibrate(loss: Loss, margins: Floats, base: float) -> tuple[float, float]:
    """The intercept and slope that fit out-of-fold margins best.

    The slope is kept from going negative, which would turn the monotone constraints around.
    """
    coefficients, terms = np.array([base, 1.0]), np.array([np.ones_like(margins), margins])
    for _ in range(40):
        gradient, hessian = loss.derivatives(coefficients @ terms)
        sums = total(np.column_stack([terms @ gradient, (terms * hessian) @ terms.T]))
        # A mild pull toward a slope of 1 settles it when the margins hardly vary.
        sums[1] += [4 * (coefficients[1] - 1), 0, 4]
        slope = np.clip(
            coefficients[1] - np.linalg.solve(sums[:, 1:] + 1e-9 * np.eye(2), sums[:, 0])[1], 0, 1.5
        )
        move = np.clip(slope - coefficients[1], -0.5, 0.5)
        shift = np.clip(-(sums[0, 0] + sums[0, 2] * move) / (sums[0, 1] + 1e-9), -1, 1)
        coefficients += [shift, move]
        if total([abs(shift) + abs(move)])[0] < 1e-4:
            break
    return float(coefficients[0]), float(coefficients[1])
