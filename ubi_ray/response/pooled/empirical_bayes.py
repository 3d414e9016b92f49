"""Empirical Bayes by maximum marginal likelihood, which fits the pooled model's prior.

Estimand: the distribution over drivers of response, persistence and baseline, which is the prior of
the model in `posterior`, and from it each channel's mean response.

Method: L-BFGS-B maximises, over the prior's parameters,

    sum over sampled drivers of weight * log p(scores | discounts, prior)  +  log hyperprior

The sample's size is bounded, so the coordinator gathers it once and runs every iteration itself.
The E-step gives the gradient (Fisher's identity). Plain EM steps crawl here, because one driver
says so little about their response. Standard errors come from a sandwich estimator, on a parametric
approximation to the prior.

Assumptions: drivers are independent, and discounts depend only on chance and on earlier scores.
Aiming them at high scores then does not bias the fit: the likelihood already holds those scores,
and the prior on baselines expects a high score to fall again. Aiming them by anything else that
foretells scores does bias it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from ubi_ray.causal.significance import Z_99
from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded, gather_sample
from ubi_ray.response.history import History
from ubi_ray.response.pooled.posterior import Prior
from ubi_ray.response.pooled.prior import DRIFT_SD, START_SD, Parameters
from ubi_ray.response.pooled.sample import Sample, response_moments

# The sample's size trades the prior's precision against time, since every iteration passes over it.
# These values are judgements.
# The most drivers to sample with a discount, and again without one.
SAMPLE_SIZE = 20_000
# A first fit takes this share of those with a discount. The prior's shape needs that many.
_FIRST_SHARE = 0.25
# The relative standard error of the mean response that the sample aims at. The saving's range
# counts it, and it is small beside the 8% that the range allows in claims prevented.
_TARGET_STD_ERROR = 0.02
# A second fit is made only if it would have this many times as many drivers with a discount.
_LEAST_GROWTH = 1.25
# It starts this share of the way back to the first fit's start, since a weight of 0 cannot grow.
_FRESH_SHARE = 0.03

CONFIDENCE = 0.99  # The mean response's interval is at the level of the test for a response.


@dataclass(frozen=True)
class PooledFit:
    """The fitted prior, with the portfolio's mean response and the uncertainty of that mean."""

    model: Prior  # the fitted prior
    mean: Floats  # (channels,): the mean response, for each unit of the history's discounts
    covariance: Floats  # (channels, channels): the sampling covariance of that mean
    persistence_std_errors: Floats  # (channels,): of the mean persistence

    @property
    def margins(self) -> Floats:
        """Return half the width of the 99% confidence interval of each channel's mean response."""
        return Z_99 * np.sqrt(np.diag(self.covariance))

    @property
    def relative_std_error(self) -> float:
        """Return the standard error of the sum of the two mean responses, over that sum.

        To first order, the sum is the response of expected claims.
        """
        return float(np.sqrt(self.covariance.sum()) / max(self.mean.sum(), 1e-9))


def fit_sample(records: Sharded[tuple[History, Floats]]) -> PooledFit | None:
    """Return the pooled fit to a seeded sample, or None if no discount is followed by a score.

    Each shard of `records` holds a history, and a uniform draw for each of its drivers. Treated and
    untreated drivers are sampled at their own rates. If a first fit measures the mean response too
    roughly, a second goes on from it with more treated drivers.
    """
    untreated, treated = np.sum(records.map(_count), axis=0)
    if not treated:
        return None

    def rates(size: float) -> tuple[float, float]:
        """Return the sampling rates of untreated and treated, for `size` treated drivers."""
        return min(SAMPLE_SIZE / max(untreated, 1), 1.0), min(size / treated, 1.0)

    most, first = min(treated, SAMPLE_SIZE), _FIRST_SHARE * SAMPLE_SIZE
    parts = gather_sample(records, _draw, rates(most))
    draws, scores, discounts = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
    order = np.argsort(draws, kind="stable")  # so that the sharding does not set the order of sums
    history, draws = History(scores, discounts).take(order), draws[order]
    whole = Sample(history, draws, rates(most))
    parameters = _parameters(whole, len(history.discounts))
    if most < _LEAST_GROWTH * first:
        return _fit(whole, parameters, parameters.start)[0]
    found, vector = _fit(Sample(history, draws, rates(first)), parameters, parameters.start)
    needed = round(first * (found.relative_std_error / _TARGET_STD_ERROR) ** 2, -2)
    if needed < _LEAST_GROWTH * first:
        return found
    start = vector + _FRESH_SHARE * (parameters.start - vector)
    return _fit(Sample(history, draws, rates(min(needed, most))), parameters, start)[0]


def _count(record: tuple[History, Floats]) -> tuple[int, int]:
    """Return one shard's numbers of untreated drivers and of treated drivers."""
    treated = record[0].treated()
    return int((~treated).sum()), int(treated.sum())


def _draw(record: tuple[History, Floats], rates: tuple[float, float]) -> tuple[Floats, ...]:
    """Return the draws, scores and discounts of one shard's sampled drivers.

    `rates` are the shares to keep of the untreated, and then of the treated.
    """
    history, draws = record
    kept = np.flatnonzero(draws < np.where(history.treated(), rates[1], rates[0]))
    return draws[kept], *history.take(kept)


def _parameters(sample: Sample, periods: int) -> Parameters:
    """Return the prior's parameters, scaled to a sample's scores over so many `periods`."""
    lowest, highest, squares, dof = sample.summary()
    scored = np.isfinite(lowest)  # a channel's scores may all be zero
    noise = np.sqrt(squares / np.maximum(dof, 1e-9))
    return Parameters(periods, np.where(scored, lowest, 0), np.where(scored, highest, 0), noise)


def _fit(sample: Sample, parameters: Parameters, start: Floats) -> tuple[PooledFit, Floats]:
    """Return the fit that maximises the sample's penalised marginal likelihood, and its vector.

    The search begins at the vector `start`.
    """
    drivers = sample.weight
    losses: list[float] = []

    def loss(vector: Floats) -> tuple[float, Floats]:
        """Return the negative penalised log likelihood per driver at `vector`, and its gradient."""
        model = parameters.model(vector)
        value, gradient = parameters.objective(vector, model, sample.gradient(model))
        # The search would magnify the last digits, which rounding error in the scores can change.
        return round(-value / drivers, 10), (-gradient / drivers).round(8)

    def stop_when_flat(intermediate_result: Any) -> None:
        """Record an iteration's loss, and raise StopIteration once ten have gained too little."""
        losses.append(intermediate_result.fun * drivers)
        # The threshold is a judgement, in units of log likelihood. It grows with the sample, as the
        # likelihood does.
        if len(losses) > 15 and losses[-11] - losses[-1] < 0.3 + 2e-4 * drivers:
            raise StopIteration

    found = minimize(
        loss,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=parameters.bounds,
        callback=stop_when_flat,
        options={"maxiter": 200, "maxcor": 30, "ftol": 0.0, "gtol": 1e-9},
    )
    model = parameters.model(found.x)
    covariance = _covariance(sample.information(model), model.drift.shape[1])
    std_errors = np.sqrt(np.diag(covariance)[2:])
    return PooledFit(model, response_moments(model)[0], covariance[:2, :2], std_errors), found.x


def _covariance(information: Floats, periods: int) -> Floats:
    """Return the (4, 4) sandwich covariance of the two mean responses and mean persistences.

    `information` is from `Sample.information`. Its first matrix stands in for the Hessian, and its
    second is the variance of the gradient. The precision of a weak prior is added to both, so that
    parameters which the data cannot tell apart leave them invertible.
    """
    size = 7 + periods
    # Prior standard deviations, in the order of `Sample.information`. The first six are judgements,
    # as wide as each parameter's plausible range or wider. The drifts get their random walk.
    prior_sds = [3, 0.3, 1, 10, 10, 10, START_SD, START_SD] + [np.inf] * (periods - 1)
    prior_precision = np.diag(1 / np.square(prior_sds))
    steps = np.diff(np.eye(periods), axis=0)[:, :-1] / DRIFT_SD
    prior_precision[8:, 8:] = steps.T @ steps
    hessian, gradient_variance = information + np.kron(np.eye(2), prior_precision)
    influence = np.linalg.solve(hessian, np.eye(2 * size)[:, [0, size, 1, size + 1]])
    return influence.T @ gradient_variance @ influence
