"""The pooled model's prior as one vector for the optimiser, and the hyperprior that penalises it.

The priors on responses, persistence and log baselines are nonparametric: each is a weight on every
point of a grid. The vector holds the weights' square roots, unnormalised, and the other parameters
in their natural units, so that the likelihood curves about equally in all directions.

The hyperprior has three parts. The drift is a normal random walk, and the mean starting distances
are normal. The response and persistence weights gain in proportion to their Bhattacharyya
coefficient with the starting weights.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.response.pooled.posterior import LEVEL_BINS, LEVEL_COUNTS, Prior

# Every value below is a judgement, with the reason given.

# The responses that a driver can have. None is negative. At the largest, the default cap of 20%
# removes a whole state in one period. The likelihood's cost rises with the number of points, so
# they are closest among the small responses, where a step is the largest share.
RESPONSES = np.array([0, 0.15, 0.35, 0.6, 0.85, 1.1, 1.35, 1.6, 1.9, 2.25, 2.6, 3, 3.5, 4.1, 5])
# The persistences that a driver can have: evenly spaced, and short of 1, where the baseline would
# drop out of the state equation.
PERSISTENCES = np.array([0.04, 0.17, 0.3, 0.43, 0.56, 0.69, 0.82, 0.95])
# The hyperprior's standard deviations, of one period's drift in log scores and of a group's mean
# distance from baseline when first seen. Each allows about 10%, which is as much as a discount of
# 10% does at a response of 1. They matter where the data cannot tell either from a response.
DRIFT_SD = 0.1
START_SD = 0.1

# A floor under each prior, so that no driver's scores are impossible and every log is finite.
_FLOOR = 1e-7
# The most log likelihood that the hyperprior charges for moving a set of weights away from its
# start. That steadies a fit to a few drivers, and is soon outweighed by more.
_HYPERPRIOR_WEIGHT = 6.0
# The least standard deviation of a log score's noise. Without it, scores that a path fits exactly
# would have an unbounded likelihood.
_LEAST_NOISE = 0.005


class Gradient(NamedTuple):
    """Some drivers' weighted log likelihood, and its gradient in the fields of `Prior`.

    Each gradient has the shape of the field that it is named after, and holds the others fixed.
    """

    log_likelihood: float  # marginal, up to a constant
    joint: Floats
    persistence_weights: Floats
    log_variance: Floats  # in the log of `variance`, with `level_table` held fixed
    dof: Floats
    start_ratio: Floats
    start_mean: Floats
    drift: Floats
    levels: Floats  # in `level_table`


def _starting_weights() -> tuple[Floats, Floats]:
    """Return the starting weights of the pairs of responses, and of the persistences.

    Their shapes are (responses, responses) and (persistences,), and each sums to 1. They are also
    the centre of the hyperprior.
    """
    # The shapes are judgements. A fifth of drivers do not respond. The rest have responses of up to
    # about 3, alike in both channels, and persistence averages about 0.3. That covers the paper's
    # scenarios (docs/simulation.md), and no real data stand behind it.
    alone = np.gradient(RESPONSES) * np.exp(-0.5 * (RESPONSES / 1.8) ** 2)
    joint = np.outer(alone, alone) * np.exp(-0.5 * np.subtract.outer(RESPONSES, RESPONSES) ** 2)
    joint *= 0.8 / joint.sum()
    joint[0, 0] += 0.2
    persistence = np.exp(-0.5 * ((PERSISTENCES - 0.25) / 0.25) ** 2)
    return joint, persistence / persistence.sum()


def _normaliser(squares: Floats) -> Floats:
    """Return the sum along the last axis, kept as an axis of length 1, and never quite 0.

    A long trial step can put every root on its bound of 0, and the weights must stay finite.
    """
    return squares.sum(-1, keepdims=True) + 1e-30


def _weights(roots: Floats) -> Floats:
    """Return the squared roots as probabilities along the last axis, with a floor under each."""
    squares = roots**2
    return (1 - _FLOOR) * squares / _normaliser(squares) + _FLOOR / roots.shape[-1]


def _gradient_in_roots(roots: Floats, gradient: Floats) -> Floats:
    """Turn a `gradient` in probability weights into one in their unnormalised square `roots`."""
    total = _normaliser(roots**2)
    return 2 * roots / total * (gradient - (gradient * roots**2).sum(-1, keepdims=True) / total)


def _convolved(values: Floats, kernels: Floats) -> Floats:
    """Return `values` convolved with each of the `kernels`, along the bins of the log baseline.

    `kernels` has shape (channels, numbers of scores, 2 * LEVEL_BINS - 1). The result has shape
    (channels, numbers of scores, LEVEL_BINS), and `values` must broadcast to that.
    """
    values = np.broadcast_to(values, (*kernels.shape[:2], LEVEL_BINS))
    pairs = (zip(*each, strict=True) for each in zip(kernels, values, strict=True))
    return np.array([[np.convolve(*pair, "valid") for pair in channel] for channel in pairs])


class Parameters:
    """The map from the optimiser's vector to a `Prior`, and the objective in that vector.

    Attributes:
        start: The vector from which the search starts.
        bounds: The lower and upper bound of each of its entries.
    """

    def __init__(self, periods: int, lowest: Floats, highest: Floats, noise: Floats) -> None:
        """Lay out the prior's parameters as one vector, with its start and bounds, for `periods`.

        The arrays have a value for each channel. `lowest` and `highest` are the range of drivers'
        mean log scores, and `noise` is a first guess at a log score's standard deviation.
        """
        self._noise = np.maximum(noise, 4 * _LEAST_NOISE)[:, None]
        # The prior of the log baseline is a weight on each bin of the level table. Real baselines
        # have spikes and long tails, and any shape that we imposed would leak into the response.
        # The bins reach further above the mean scores than below, since discounts lower scores.
        self._origin, self._step = lowest - 1.0, (highest - lowest + 2.5) / (LEVEL_BINS - 1)
        self._counts = np.arange(min(periods + 1, LEVEL_COUNTS)).clip(1)[:, None]
        joint, persistence = _starting_weights()
        self._hyperprior_roots = np.sqrt(joint).ravel(), np.sqrt([persistence, persistence])
        # Each block has its start, lower bound and upper bound. Single drivers say little about
        # responses and persistence, so those roots start small, where a step moves weights further.
        blocks = {
            "joint": (self._hyperprior_roots[0] / 3, 0.0, np.inf),
            "persistence": (self._hyperprior_roots[1] / 4, 0.0, np.inf),
            "levels": (np.full((2, LEVEL_BINS), LEVEL_BINS**-0.5 * 1.5), 0.0, np.inf),
            "log_variance": (2 * np.log(self._noise[:, 0]), 2 * np.log(_LEAST_NOISE), 3.0),
            "inverse_dof": (np.full(2, 0.05), 0.002, 1.0),  # one over the degrees of freedom
            "start": (np.zeros(2), 0.0, 3.0),  # a third of log(1 + start_ratio)
            "start_mean": (np.zeros((2, 2)), -np.inf, np.inf),  # over the noise
            "drift": (np.zeros((2, periods - 1)), -np.inf, np.inf),  # over the noise
        }
        self._shapes = {name: start.shape for name, (start, _, _) in blocks.items()}
        self.start = np.concatenate([start.ravel() for start, _, _ in blocks.values()])
        self.bounds = [(low, high) for start, low, high in blocks.values() for _ in start.flat]

    def _split(self, vector: Floats) -> dict[str, Floats]:
        """Return the vector's blocks by name, each in its own shape."""
        ends = np.cumsum([np.prod(shape) for shape in self._shapes.values()])
        pieces = zip(self._shapes.items(), np.split(vector, ends[:-1]), strict=True)
        return {name: piece.reshape(shape) for (name, shape), piece in pieces}

    def _noise_kernels(self, variance: Floats) -> tuple[Floats, Floats]:
        """Return the normal density of the noise in a mean of n log scores, and its derivative.

        The derivative is in `variance`, each channel's noise variance for one score. Both have
        shape (channels, numbers of scores, 2 * LEVEL_BINS - 1), over the distances between bins.
        """
        step = self._step[:, None, None]
        # The bins' own width keeps the density from being narrower than they can show.
        mean_variance = 0.5 * step**2 + variance[:, None, None] / self._counts
        distances = (step * np.arange(1 - LEVEL_BINS, LEVEL_BINS)) ** 2
        bell = np.exp(np.maximum(-0.5 * distances / mean_variance, -100.0))
        density = bell / np.sqrt(2 * np.pi * mean_variance)
        derivative = density * (distances / mean_variance - 1) / (2 * mean_variance * self._counts)
        return density, derivative

    def model(self, vector: Floats) -> Prior:
        """Return the prior that the optimiser's `vector` stands for."""
        x = self._split(vector)
        variance = np.exp(x["log_variance"])
        density = _convolved(_weights(x["levels"])[:, None], self._noise_kernels(variance)[0])
        return Prior(
            np.tile(RESPONSES, (2, 1)),
            np.tile(PERSISTENCES, (2, 1)),
            _weights(x["joint"]).reshape(len(RESPONSES), -1),
            _weights(x["persistence"]),
            variance,
            1 / x["inverse_dof"],
            np.expm1(3 * x["start"]),
            x["start_mean"] * self._noise,
            # The latest period has no drift, so baselines are at today's level.
            np.pad(x["drift"] * self._noise, ((0, 0), (0, 1))),
            np.log(density + _FLOOR).ravel(),
            self._origin,
            self._step,
        )

    def objective(self, vector: Floats, model: Prior, summed: Gradient) -> tuple[float, Floats]:
        """Return the log likelihood plus the log hyperprior, and its gradient in `vector`.

        `model` must be `self.model(vector)`, and `summed` the sample's gradient there.
        """
        x = self._split(vector)
        kernels, kernel_derivatives = self._noise_kernels(model.variance)
        grad_density = (summed.levels * np.exp(-model.level_table)).reshape(2, -1, LEVEL_BINS)
        density_derivative = _convolved(_weights(x["levels"])[:, None], kernel_derivatives)
        grad_variance = (grad_density * density_derivative).sum(axis=(1, 2))
        steps = np.diff(model.drift) / DRIFT_SD
        grad_drift = summed.drift + np.diff(np.pad(steps, ((0, 0), (1, 1)))) / DRIFT_SD
        gradient = {
            "joint": _gradient_in_roots(x["joint"], summed.joint.ravel()),
            "persistence": _gradient_in_roots(x["persistence"], summed.persistence_weights),
            "levels": _gradient_in_roots(
                x["levels"], _convolved(grad_density, kernels).sum(axis=1)
            ),
            "log_variance": summed.log_variance + grad_variance * model.variance,
            "inverse_dof": -summed.dof * model.dof**2,
            "start": 3 * summed.start_ratio * (1 + model.start_ratio),
            "start_mean": (summed.start_mean - model.start_mean / START_SD**2) * self._noise,
            "drift": grad_drift[:, :-1] * self._noise,
        }
        value = summed.log_likelihood - 0.5 * (steps**2).sum()
        value -= 0.5 * ((model.start_mean / START_SD) ** 2).sum()
        for name, centre in zip(("joint", "persistence"), self._hyperprior_roots, strict=True):
            length = np.sqrt(_normaliser(x[name] ** 2))
            affinity = (centre * x[name]).sum(-1, keepdims=True) / length
            value += _HYPERPRIOR_WEIGHT * affinity.sum()
            gradient[name] += _HYPERPRIOR_WEIGHT * (centre - affinity * x[name] / length) / length
        return value, np.concatenate([block.ravel() for block in gradient.values()])
