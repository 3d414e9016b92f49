"""Cross-fitted gradient boosting with early stopping, and the calibration of its margins.

Estimand: what a target's log mean has beyond the linear model, such as interactions.

Method: XGBoost grows Newton-boosted trees from each fold's starting margins, with monotone
constraints on harsh features. The folds are boosted in step, on one worker or on many, and all stop
at the round with the least out-of-fold loss. Calibration then fits the two-parameter GLM

    log mean = intercept + slope * out-of-fold margin

Assumptions: held-out rows are independent of the rows that trained their model. They choose the
round and fit the calibration too, so their loss is slightly optimistic.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import xgboost as xgb

from ubi_ray.compute import progress
from ubi_ray.compute.arrays import Bools, Floats
from ubi_ray.compute.threads import in_threads
from ubi_ray.risk.binning import binned
from ubi_ray.risk.losses import Loss
from ubi_ray.risk.trained import Design
from ubi_ray.risk.workers import sum_over_rows, total

# Early stopping decides how many trees a model has. Its values are judgements that trade the last
# small gains for time. The held-out loss is checked every few rounds. Boosting stops once it has
# not fallen by the share `_LEAST_GAIN` for `_PATIENCE` rounds, or for a quarter of the rounds up to
# its last such fall if that is longer. It stops sooner if the trees have only done harm, with a
# loss that rose at each of the first `_RISES` checks.
_CHECK_EVERY, _PATIENCE, _MOST_ROUNDS = 4, 12, 1000
_LEAST_GAIN, _RISES = 1e-4, 2
# A run that is still gaining after these rounds has much to learn, so its learning rate is doubled,
# up to 0.5. The rounds are a judgement too.
_DOUBLE_ETA_AFTER = (100, 200)
# Derivatives are rounded to multiples of this. XGBoost's float64 sums of them are then exact up to
# 500 million, so that its trees do not depend on how the rows are dealt to threads and workers.
_DERIVATIVE_STEP = np.float32(2.0**-24)


class Problem(NamedTuple):
    """One target on this worker's rows, ready for XGBoost."""

    data: xgb.DMatrix  # the rows' inputs, and then one row of missing values that never counts
    constraints: tuple[int, ...]  # for each column, 1 if margins may not fall with it, or else 0
    loss: Loss  # which holds the rows' outcomes
    base: float  # a row's log mean is this plus its margin
    draws: Floats  # a uniform number for each row

    @classmethod
    def of(
        cls, design: Design, inputs: Floats, loss: Loss, base: float, draws: Floats
    ) -> "Problem":
        """Return the problem for `inputs`, of shape (rows, columns), binned as XGBoost needs."""
        width = inputs.shape[1]
        data = binned(inputs, draws, design.arguments(width))
        return cls(data, design.constraints(width), loss, base, draws)


class Boosted(NamedTuple):
    """The boosters of one run, cut back to their best common round."""

    boosters: list[xgb.Booster]  # one for each training mask
    # Of each booster, with its starting margins, on all of this worker's rows.
    margins: list[Floats]
    loss: float  # the mean over all workers' held-out rows


def held_out_loss(problem: Problem, margins: Iterable[Floats], held_out: Bools) -> float:
    """Return the mean loss of all workers' held-out rows, each under the model that held it out.

    `margins` and the masks `held_out` both have shape (models, rows). No two masks may overlap.
    """
    log_means = problem.base + np.select(list(held_out), list(margins)).astype(float)
    loss = sum_over_rows(problem.loss.values(log_means) * held_out.any(axis=0))
    return float(loss / max(total([held_out.sum()])[0], 1))


def boost(
    problem: Problem, starts: Floats, training: Bools, held_out: Bools, settings: dict[str, Any]
) -> Boosted:
    """Return a booster for each model, all stopped at the round with the least held-out loss.

    `starts` holds the margins to boost from, `training` the rows to learn from, and `held_out` the
    rows that decide when to stop. Each has shape (models, rows). `settings` are XGBoost's. A row
    outside a model's training mask gets no gradient, so all the models share one matrix.
    """
    data, constraints, loss, base, draws = problem
    # XGBoost would choose its subsample by the rows' order, so it is chosen here by their draws.
    subsample, rng = settings["subsample"], np.random.default_rng(settings["seed"])
    settings = {**settings, "subsample": 1}
    settings = {**settings, "base_score": 0.0, "monotone_constraints": constraints, "verbosity": 0}
    boosters, margins = [xgb.Booster(settings, [data]) for _ in starts], list(starts)
    gradient, hessian = np.zeros((2, data.num_row()), np.float32)
    eta, milestone, gained_at = settings["eta"], np.inf, 0
    best_round, best, checked = 0, Boosted([], [], np.inf), []

    def rounded_derivatives(own: Floats) -> Floats:
        """Return the gradient and Hessian at one model's margins, with shape (2, rows)."""
        derivatives = np.array(loss.derivatives(np.float32(base) + own), np.float32)
        return np.rint(derivatives / _DERIVATIVE_STEP) * _DERIVATIVE_STEP

    for done in range(1, _MOST_ROUNDS + 1):
        by_fold, drawn = in_threads(rounded_derivatives, margins), training
        if subsample < 1:  # a random multiple of a draw has a fresh uniform fraction
            drawn = training & (draws * rng.integers(2**10, 2**20) % 1 < subsample)
        for k, (booster, train, derivatives) in enumerate(
            zip(boosters, drawn, by_fold, strict=True)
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
            checked.append(mean)
            only_harm = len(checked) > _RISES and checked == sorted(checked)
            if only_harm or done - gained_at >= max(_PATIENCE, gained_at / 4):
                break
        if done in _DOUBLE_ETA_AFTER:
            eta = min(2 * eta, 0.5)
            for booster in boosters:
                booster.set_param({"eta": eta})
    return best._replace(boosters=[booster[:best_round] for booster in boosters])


def calibrate(
    loss: Loss, margins: Floats, intercept: float, slope: float = 1.0
) -> tuple[float, float]:
    """Return the intercept and slope that minimise the loss at `intercept + slope * margins`.

    `margins` are out of fold, one for each row, and Newton's method starts from the given
    `intercept` and `slope`. The slope is shrunk towards 1, and held within 0 and 1.5. A negative
    one would turn the monotone constraints around.
    """
    coefficients = np.array([intercept, slope])
    for _ in range(40):
        gradient, hessian = loss.derivatives(coefficients[0] + coefficients[1] * margins)
        weighted = hessian * margins
        terms = gradient, gradient * margins, hessian, weighted, weighted * margins
        g0, g1, h0, h1, h2 = map(sum_over_rows, terms)
        sums = np.array([[g0, h0, h1], [g1, h1, h2]])
        # A normal prior on the slope, with mean 1 and precision 4, settles it when the margins
        # hardly vary. That and the cap of 1.5 are judgements: a fitted model's slope is near 1.
        sums[1] += [4 * (coefficients[1] - 1), 0, 4]
        slope = np.clip(
            coefficients[1] - np.linalg.solve(sums[:, 1:] + 1e-9 * np.eye(2), sums[:, 0])[1], 0, 1.5
        )
        move = np.clip(slope - coefficients[1], -0.5, 0.5)
        shift = np.clip(-(sums[0, 0] + sums[0, 2] * move) / (sums[0, 1] + 1e-9), -1, 1)
        coefficients += [shift, move]
        if not total([abs(shift) + abs(move) >= 1e-4])[0]:
            break
    return float(coefficients[0]), float(coefficients[1])
