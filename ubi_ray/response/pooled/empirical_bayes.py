"""The coordinator of the pooled fit, which is empirical Bayes. It sees only sums.

The shards' E-step gives the gradient of the marginal likelihood (Fisher's identity), and L-BFGS
climbs it. Plain EM steps crawl here, because one driver says so little about their response.

Discounts aimed at high scores do not bias the fit. The aim depends only on scores that the
likelihood already holds, and the fitted prior on baselines expects a high score to fall again.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded, add_up
from ubi_ray.response.history import History
from ubi_ray.response.pooled.posterior import Prior
from ubi_ray.response.pooled.prior import DRIFT_SD, START_SD, Parameters
from ubi_ray.response.pooled.sample import Sample, response_moments

SAMPLE_SIZE = 20_000  # at most, of drivers with a discount, and again of those without
_SMALLEST_SHARE = 0.25
_TARGET_STD_ERROR = 0.01
CONFIDENCE, Z_99 = 0.99, 2.576


@dataclass(frozen=True)
class PooledFit:
    model: Prior
    mean: Floats  # the portfolio's mean response, by channel
    covariance: Floats  # of that mean
    persistence_std_errors: Floats  # the standard error of the mean persistence, by channel

    @property
    def margins(self) -> Floats:
        """Half the width of each mean's interval."""
        return Z_99 * np.sqrt(np.diag(self.covariance))

    @property
    def relative_std_error(self) -> float:
        """The relative standard error of the response of expected claims, which is their sum."""
        return float(np.sqrt(self.covariance.sum()) / max(self.mean.sum(), 1e-9))


def fit_sample(
    records: Sharded[tuple[History, Floats]], relative_std_error: float
) -> PooledFit | None:
    """The fit to a seeded sample, or None if no discount is followed by a score.

    Each shard holds a history, and a uniform draw for each of its drivers. `error` is the relative
    standard error of the mean response from all of them. The smaller it is, the fewer will do.
    """
    counts = np.array(records.map(_count))
    counted, periods = counts[:, :2].sum(axis=0), counts[0, 2]
    if not counted[1]:
        return None
    needed = counted[1] * (relative_std_error / _TARGET_STD_ERROR) ** 2
    enough = np.clip(needed, _SMALLEST_SHARE * SAMPLE_SIZE, SAMPLE_SIZE)
    untreated, treated = np.minimum([SAMPLE_SIZE, round(enough, -2)] / counted.clip(1), 1)
    samples = records.map_and_keep(_sample, (untreated, treated))
    found = fit(samples, periods)
    samples.drop()
    return found


def _count(record: tuple[History, Floats]) -> tuple[int, int, int]:
    treated = record[0].treated()
    return int((~treated).sum()), int(treated.sum()), len(record[0].discounts)


def _sample(record: tuple[History, Floats], rates: tuple[float, float]) -> Sample:
    return Sample(*record, rates)


def fit(samples: Sharded[Sample], periods: int) -> PooledFit:
    summaries = samples.map(Sample.summary)
    lowest = np.min([summary.lowest for summary in summaries], axis=0)
    highest = np.max([summary.highest for summary in summaries], axis=0)
    scored = np.isfinite(lowest)  # a channel's scores may all be zero
    _, _, squares, dof, drivers = add_up(summaries)
    noise = np.sqrt(squares / np.maximum(dof, 1e-9))
    parameters = Parameters(
        periods, np.where(scored, lowest, 0), np.where(scored, highest, 0), noise
    )
    losses: list[float] = []

    def loss(vector: Floats) -> tuple[float, Floats]:
        model = parameters.model(vector)
        value, gradient = parameters.objective(
            vector, model, add_up(samples.map(Sample.gradient, model))
        )
        # The search would magnify the last digits, which depend on the order of the shards' sums.
        return round(-value / drivers, 10), (-gradient / drivers).round(8)

    def stop_when_flat(intermediate_result: Any) -> None:
        losses.append(intermediate_result.fun * drivers)
        if len(losses) > 15 and losses[-11] - losses[-1] < 0.3 + 2e-4 * drivers:
            raise StopIteration

    found = minimize(
        loss,
        parameters.start,
        jac=True,
        method="L-BFGS-B",
        bounds=parameters.bounds,
        callback=stop_when_flat,
        options={"maxiter": 200, "maxcor": 30, "ftol": 0.0, "gtol": 1e-9},
    )
    model = parameters.model(found.x)
    information = np.sum(samples.map(Sample.information, model), axis=0)
    covariance = _covariance(information, periods)
    std_errors = np.sqrt(np.diag(covariance)[2:])
    return PooledFit(model, response_moments(model)[0], covariance[:2, :2], std_errors)


def _covariance(information: Floats, periods: int) -> Floats:
    """The sandwich estimate for the two mean responses, and then the two mean persistences."""
    size = 7 + periods
    # Prior spreads, in the order of `Sample.information`.
    prior_sds = [3, 0.3, 1, 10, 10, 10, START_SD, START_SD] + [np.inf] * (periods - 1)
    prior_precision = np.diag(1 / np.square(prior_sds))
    steps = np.diff(np.eye(periods), axis=0)[:, :-1] / DRIFT_SD
    prior_precision[8:, 8:] = steps.T @ steps
    hessian, gradient_variance = information + np.kron(np.eye(2), prior_precision)
    influence = np.linalg.solve(hessian, np.eye(2 * size)[:, [0, size, 1, size + 1]])
    return influence.T @ gradient_variance @ influence
