"""A shard's side of the pooled fit: sums over its sample, then estimates for all its drivers."""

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

_CHUNK = 512 * WIDTH
_Chunk = tuple[int, Observed, Floats]  # whether its drivers had a discount, and their weights


class Summary(NamedTuple):
    """By channel, what a first guess at the prior needs."""

    lowest: Floats
    highest: Floats
    squares: Floats
    dof: Floats
    drivers: int


def _observe(history: History) -> Observed:
    """A score of zero has no logarithm, and counts as missing."""
    filler = (0, -history.discounts.shape[1] % WIDTH)
    scores = np.ascontiguousarray(np.pad(history.scores, ((0, 0), (0, 0), filler)))
    seen = scores > 0
    discounts = np.ascontiguousarray(np.pad(history.discounts, ((0, 0), filler)))
    begun = np.logical_or.accumulate(seen, axis=1)
    return Observed(
        np.log(np.where(seen, scores, 1.0)), seen.astype(float), begun.astype(float), discounts
    )


def _without_response(model: Prior) -> Prior:
    """The same model for drivers who had no discount, at a fraction of the work."""
    return model._replace(responses=np.zeros((2, 1)), joint=np.ones((1, 1)))


def _chunks(history: History, chosen: Ints) -> Iterator[tuple[Ints, Observed]]:
    for start in range(0, len(chosen), _CHUNK):
        drivers = chosen[start : start + _CHUNK]
        yield drivers, _observe(history.take(drivers))


def response_moments(model: Prior) -> tuple[Floats, Floats]:
    """The prior's mean response, and its mean square, by channel."""
    marginals = np.array([model.joint.sum(axis=1), model.joint.sum(axis=0)])
    return (marginals * model.responses).sum(axis=1), (marginals * model.responses**2).sum(axis=1)


def tilted(model: Prior, relative: float) -> Prior:
    """The prior nearest in relative entropy whose mean response is `relative` times as large."""
    sums = np.add.outer(*model.responses)
    wanted = np.clip(relative * (model.joint * sums).sum(), 1e-3, sums.max() - 1e-3)

    def joint(tilt: float) -> Floats:
        return softmax(np.log(model.joint) + tilt * sums)

    found = brentq(lambda tilt: (joint(tilt) * sums).sum() - wanted, -300, 300)
    return model._replace(joint=joint(found).clip(1e-9))


class Sample:
    """The drivers on whom the prior is fitted, each weighted by how many they stand for."""

    def __init__(self, history: History, draws: Floats, rates: tuple[float, float]) -> None:
        """`rates` are the shares to keep of the drivers without a discount, and of those with."""
        treated, self._chunks = history.treated(), []
        for had_discount, rate in enumerate(rates):
            chosen = np.flatnonzero((treated == had_discount) & (draws < rate))
            for drivers, data in _chunks(history, chosen):
                weights = np.zeros(data.discounts.shape[1])
                weights[: len(drivers)] = min(rates) / rate
                self._chunks.append((had_discount, data, weights))

    def summary(self) -> Summary:
        lowest, highest, sums = np.full(2, np.inf), np.full(2, -np.inf), np.zeros((3, 2))
        for _, data, weights in self._chunks:
            counts = data.seen.sum(axis=1)
            means = data.logs.sum(axis=1) / counts.clip(1)
            lowest = np.minimum(lowest, means.min(axis=1, where=counts > 0, initial=np.inf))
            highest = np.maximum(highest, means.max(axis=1, where=counts > 0, initial=-np.inf))
            sums[0] += ((data.logs - means[:, None]) ** 2 * data.seen).sum(axis=1) @ weights
            sums[1] += (counts - 1).clip(0) @ weights
            sums[2] += weights.sum()
        return Summary(lowest, highest, sums[0], sums[1], sums[2, 0])

    def gradient(self, model: Prior) -> Gradient:
        """The E-step: expected slopes, summed over this shard's sample."""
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
            had_discount, data, weights = chunk
            found = posterior(model if had_discount else _without_response(model), data, weights)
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
        """Sums of outer products of drivers' slopes: with their weights, then the weights' squares.

        Each channel gives its slopes in: a shift of every response; a shift of every persistence;
        the noise; the start's spread; the baselines' level and spread; the start's two means; and
        each drift but the last.
        """
        size, step = 2 * (7 + model.drift.shape[1]), 1e-4

        def of_chunk(chunk: _Chunk) -> Floats:
            had_discount, data, weights = chunk
            base = model if had_discount else _without_response(model)
            found, gradients = posterior(base, data, weights), []
            for ch, shift in enumerate(step * np.eye(2)[:, :, None]):
                for moved in (
                    base._replace(responses=base.responses + shift * had_discount),
                    base._replace(persistences=base.persistences + shift),
                ):
                    change = posterior(moved, data, weights).log_likelihood - found.log_likelihood
                    gradients.append(change / step)
                gradients += [
                    found.rows[ch, row.GRAD_LOG_VARIANCE],
                    *found.rows[ch, row.GRAD_START_RATIO : -1],
                ]
            matrix = np.array(gradients)
            return np.array([(matrix * weights**power) @ matrix.T for power in (1, 2)])

        return sum(in_threads(of_chunk, self._chunks), np.zeros((2, size, size)))


def estimate(history: History, model: Prior, responds: bool) -> Estimates:
    """Every driver's posterior means, or those with no response at all if `responds` is false."""
    treated = history.treated() & responds
    rows = np.empty((2, row.GRAD_LOG_VARIANCE, len(treated)))

    def fill(drivers: Ints) -> None:
        data = _observe(history.take(drivers))
        used = model if treated[drivers[0]] else _without_response(model)
        found = posterior(used, data, np.zeros(data.discounts.shape[1]))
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
