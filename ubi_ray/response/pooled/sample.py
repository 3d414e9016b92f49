"""The pooled fit's passes over drivers: the E-step on a sample, and everyone's posterior means.

`posterior` states the model and its assumptions. A driver is *treated* if they have a score after a
discount. The others say nothing about responses, but do about baselines, noise and drift.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, gammaln, softmax

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.compute.lanes import WIDTH
from ubi_ray.compute.sharded import add_up
from ubi_ray.compute.threads import in_threads
from ubi_ray.response.history import Estimates, History
from ubi_ray.response.pooled import posterior as row
from ubi_ray.response.pooled.posterior import Observed, Prior, posterior
from ubi_ray.response.pooled.prior import Gradient

_CHUNK = 512 * WIDTH  # drivers in one call of the kernel
_TREATED_CHUNK = 80 * WIDTH  # in the fit, where they are few and dear, so that threads end together
_Chunk = tuple[int, Observed, Floats]  # 1 if its drivers are treated, their data, their weights


class Summary(NamedTuple):
    """The statistics of a sample from which the prior's starting point is set."""

    lowest: Floats  # (channels,): the least of drivers' mean log scores, or infinity if none
    highest: Floats  # (channels,): the greatest, or minus infinity if none
    squares: Floats  # (channels,): the weighted sum of squares of log scores about drivers' means
    dof: Floats  # (channels,): the weighted degrees of freedom of that sum


def _observe(history: History) -> Observed:
    """Return a history as the kernel reads it: in logs, and padded to whole blocks of drivers.

    A score of zero has no logarithm, and counts as missing. The padding drivers have no scores.
    """
    filler = (0, -history.discounts.shape[1] % WIDTH)
    scores = np.ascontiguousarray(np.pad(history.scores, ((0, 0), (0, 0), filler)))
    seen = scores > 0
    discounts = np.ascontiguousarray(np.pad(history.discounts, ((0, 0), filler)))
    begun = np.logical_or.accumulate(seen, axis=1)
    return Observed(
        np.log(np.where(seen, scores, 1.0)), seen.astype(float), begun.astype(float), discounts
    )


def _without_response(model: Prior) -> Prior:
    """Return the prior with all its weight on a response of 0.

    Untreated drivers have the same likelihood under it, at a fraction of the work.
    """
    return model._replace(responses=np.zeros((2, 1)), joint=np.ones((1, 1)))


def _chunks(history: History, chosen: Ints, size: int) -> Iterator[tuple[Ints, Observed]]:
    """Yield the `chosen` drivers a chunk at a time: their indices, and their kernel input."""
    for start in range(0, len(chosen), size):
        drivers = chosen[start : start + size]
        yield drivers, _observe(history.take(drivers))


def response_moments(model: Prior) -> tuple[Floats, Floats]:
    """Return the prior's mean response and mean squared response, each with shape (channels,)."""
    marginals = np.array([model.joint.sum(axis=1), model.joint.sum(axis=0)])
    return (marginals * model.responses).sum(axis=1), (marginals * model.responses**2).sum(axis=1)


def tilted(model: Prior, relative: float) -> Prior:
    """Return the prior, exponentially tilted to `relative` times its summed mean response.

    The sum is over both channels, and is held within the grid's range. Of all priors on the grid
    with that mean, the tilted one is nearest to `model` in relative entropy.
    """
    sums = np.add.outer(*model.responses)
    wanted = np.clip(relative * (model.joint * sums).sum(), 1e-3, sums.max() - 1e-3)

    def joint(tilt: float) -> Floats:
        """Return the joint response weights times exp(tilt * summed response), normalised."""
        return softmax(np.log(model.joint) + tilt * sums)

    found = brentq(lambda tilt: (joint(tilt) * sums).sum() - wanted, -300, 300)
    return model._replace(joint=joint(found).clip(1e-9))


class Sample:
    """The drivers on whom the prior is fitted, with inverse-probability weights.

    The weights are scaled so that the more thinly sampled group, treated or untreated, has 1.
    """

    def __init__(self, history: History, draws: Floats, rates: tuple[float, float]) -> None:
        """Keep the drivers whose uniform draw is below their group's sampling rate.

        `draws` has a value for each driver. `rates` are for the untreated, and then the treated.
        """
        treated, self._chunks = history.treated(), []
        for had_discount, rate in enumerate(rates):
            chosen = np.flatnonzero((treated == had_discount) & (draws < rate))
            for drivers, data in _chunks(
                history, chosen, _TREATED_CHUNK if had_discount else _CHUNK
            ):
                weights = np.zeros(data.discounts.shape[1])
                weights[: len(drivers)] = min(rates) / rate
                self._chunks.append((had_discount, data, weights))

    @property
    def weight(self) -> float:
        """The sum of the drivers' weights."""
        return float(sum(weights.sum() for _, _, weights in self._chunks))

    def summary(self) -> Summary:
        """Return the range of drivers' mean log scores, and their within-driver sum of squares."""
        lowest, highest, sums = np.full(2, np.inf), np.full(2, -np.inf), np.zeros((2, 2))
        for _, data, weights in self._chunks:
            counts = data.seen.sum(axis=1)
            means = data.logs.sum(axis=1) / counts.clip(1)
            lowest = np.minimum(lowest, means.min(axis=1, where=counts > 0, initial=np.inf))
            highest = np.maximum(highest, means.max(axis=1, where=counts > 0, initial=-np.inf))
            sums[0] += ((data.logs - means[:, None]) ** 2 * data.seen).sum(axis=1) @ weights
            sums[1] += (counts - 1).clip(0) @ weights
        return Summary(lowest, highest, sums[0], sums[1])

    def gradient(self, model: Prior) -> Gradient:
        """Return this sample's weighted log marginal likelihood under `model`, with its gradient.

        This is the E-step: by Fisher's identity, a driver's gradient is the posterior mean of the
        gradient given their response and persistence.
        """
        sums = Gradient(
            log_likelihood=0.0,
            joint=np.zeros_like(model.joint),
            persistence_weights=np.zeros_like(model.persistence_weights),
            log_variance=np.zeros(2),
            dof=np.zeros(2),
            start_ratio=np.zeros(2),
            start_mean=np.zeros_like(model.start_mean),
            drift=np.zeros_like(model.drift),
            levels=np.zeros_like(model.level_table),
        )
        # Student's t has a constant for each number of residuals.
        residuals = np.arange(model.drift.shape[1])
        dof, half = model.dof[:, None], 0.5 * (model.dof[:, None] + residuals)
        constant = gammaln(half) - gammaln(0.5 * dof)
        constant -= 0.5 * residuals * np.log(dof * model.variance[:, None])
        grad_dof = 0.5 * (digamma(half) - digamma(0.5 * dof) - residuals / dof)

        def of_chunk(chunk: _Chunk) -> Gradient:
            """Return the weighted log likelihood and its gradient, summed over one chunk."""
            had_discount, data, weights = chunk
            used = model if had_discount else _without_response(model)
            found = posterior(used, data, weights, row.GRADIENTS)
            counts = (data.seen.sum(axis=1) - 1).clip(0).astype(np.intp)
            drivers = np.array([np.bincount(each, weights, len(residuals)) for each in counts])
            rows = found.rows @ weights
            return Gradient(
                found.log_likelihood @ weights + (constant * drivers).sum(),
                (found.likelihoods[0] * weights) @ found.likelihoods[1].T * had_discount,
                found.grad_persistence @ weights,
                rows[:, row.GRAD_LOG_VARIANCE],
                rows[:, row.GRAD_DOF] + (grad_dof * drivers).sum(axis=1),
                rows[:, row.GRAD_START_RATIO],
                rows[:, row.GRAD_START_MEAN : row.GRAD_DRIFT],
                rows[:, row.GRAD_DRIFT :],
                found.levels,
            )

        return add_up([sums, *in_threads(of_chunk, self._chunks)])

    def information(self, model: Prior) -> Floats:
        """Return two sums of the outer products of drivers' gradients, for a sandwich estimator.

        The first sum uses the drivers' weights, and the second their squares. The shape is (2,
        size, size), where size is 2 * (7 + periods). Each channel in turn gives its gradients in: a
        shift of every response; a shift of every persistence; the log noise variance; the variance
        of a driver's starting distance from baseline, over the noise's; the location and scale of
        the prior on log baselines; that distance's mean for early and for late joiners; and each
        drift but the last. The two shifts are by finite differences.
        """
        size, step = 2 * (7 + model.drift.shape[1]), 1e-4

        def of_chunk(chunk: _Chunk) -> Floats:
            """Return one chunk's two sums of outer products, with shape (2, size, size)."""
            had_discount, data, weights = chunk
            base = model if had_discount else _without_response(model)
            found, gradients = posterior(base, data, weights, row.GRADIENTS), []
            for ch, shift in enumerate(step * np.eye(2)[:, :, None]):
                for moved in (
                    base._replace(responses=base.responses + shift * had_discount),
                    base._replace(persistences=base.persistences + shift),
                ):
                    there = posterior(moved, data, weights, row.LIKELIHOOD_ALONE)
                    gradients.append((there.log_likelihood - found.log_likelihood) / step)
                gradients += [
                    found.rows[ch, row.GRAD_LOG_VARIANCE],
                    *found.rows[ch, row.GRAD_START_RATIO : -1],
                ]
            matrix = np.array(gradients)
            return np.array([(matrix * weights**power) @ matrix.T for power in (1, 2)])

        return sum(in_threads(of_chunk, self._chunks), np.zeros((2, size, size)))


def estimate(history: History, model: Prior, responds: bool) -> Estimates:
    """Return every driver's posterior mean state and parameters under the prior `model`.

    An untreated driver's response has the prior's mean and standard deviation. If `responds` is
    false, every driver is fitted and returned with a response of 0, and the prior's deviation.
    """
    treated = history.treated() & responds
    rows = np.empty((2, row.GRAD_LOG_VARIANCE, len(treated)))

    def fill(drivers: Ints) -> None:
        """Write the posterior means of these drivers, all treated or all not, into the result."""
        data = _observe(history.take(drivers))
        used = model if treated[drivers[0]] else _without_response(model)
        found = posterior(used, data, np.zeros(data.discounts.shape[1]), row.MEANS)
        rows[:, :, drivers] = found.rows[:, : row.GRAD_LOG_VARIANCE, : len(drivers)]

    groups = np.flatnonzero(treated), np.flatnonzero(~treated)
    in_threads(fill, [own[k : k + _CHUNK] for own in groups for k in range(0, len(own), _CHUNK)])
    mean, square = response_moments(model)
    rows[:, row.RESPONSE, ~treated] = mean[:, None]
    rows[:, row.RESPONSE_SQUARED, ~treated] = square[:, None]
    response = rows[:, row.RESPONSE]
    sd = np.sqrt((rows[:, row.RESPONSE_SQUARED] - response**2).clip(0))
    return Estimates(
        rows[:, row.STATE], rows[:, row.BASELINE], response * responds, rows[:, row.PERSISTENCE], sd
    )
