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

from ubi_ray.dynamics import Array
from ubi_ray.parts import Parts, add_up
from ubi_ray.response.posterior import Model
from ubi_ray.response.prior import DRIFT_SD, START_SD, Parameters
from ubi_ray.response.sample import Sample, response_moments

SAMPLE_SIZE = 20_000  # of drivers with a discount, and again of those without
CONFIDENCE, _Z = 0.99, 2.576


@dataclass(frozen=True)
class Fit:
    model: Model
    mean: Array  # the portfolio's mean response, by channel
    covariance: Array  # of that mean

    @property
    def margins(self) -> Array:
        """Half the width of each mean's interval."""
        return _Z * np.sqrt(np.diag(self.covariance))

    @property
    def responds(self) -> bool:
        """Whether the history tells the response of expected claims, their sum, from zero."""
        return bool(self.mean.sum() > _Z * np.sqrt(self.covariance.sum()))


def fit(samples: Parts[Sample], periods: int) -> Fit:
    spreads = samples.ask(Sample.spread)
    lowest = np.min([spread.lowest for spread in spreads], axis=0)
    highest = np.max([spread.highest for spread in spreads], axis=0)
    scored = np.isfinite(lowest)  # a channel's scores may all be zero
    _, _, squares, freedom, drivers = add_up(spreads)
    noise = np.sqrt(squares / np.maximum(freedom, 1e-9))
    parameters = Parameters(
        periods, np.where(scored, lowest, 0), np.where(scored, highest, 0), noise
    )
    losses: list[float] = []

    def loss(vector: Array) -> tuple[float, Array]:
        model = parameters.model(vector)
        value, gradient = parameters.objective(
            vector, model, add_up(samples.ask(Sample.slopes, model))
        )
        return -value / drivers, -gradient / drivers

    def stop_when_flat(intermediate_result: Any) -> None:
        losses.append(intermediate_result.fun * drivers)
        if len(losses) > 15 and losses[-11] - losses[-1] < 0.3 + 2e-5 * drivers:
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
    information = np.sum(samples.ask(Sample.information, model), axis=0)
    return Fit(model, response_moments(model)[0], _covariance(information, periods))


def _covariance(information: Array, periods: int) -> Array:
    """The sandwich estimate for the two mean responses, with everything else as a nuisance."""
    size = 7 + periods
    # Prior spreads, in the order of `Sample.information`.
    spreads = [3, 0.3, 1, 10, 10, 10, START_SD, START_SD] + [np.inf] * (periods - 1)
    opinion = np.diag(1 / np.square(spreads))
    steps = np.diff(np.eye(periods), axis=0)[:, :-1] / DRIFT_SD
    opinion[8:, 8:] = steps.T @ steps
    curvature, scatter = information + np.kron(np.eye(2), opinion)
    influence = np.linalg.solve(curvature, np.eye(2 * size)[:, [0, size]])
    return influence.T @ scatter @ influence
