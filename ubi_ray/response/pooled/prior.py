"""The pooled model's parameters as one vector, which an optimiser can move.

Weights are the squares of their entries, and the rest are scaled by their natural units, so that
the likelihood curves about equally in all directions.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.response.pooled.posterior import LEVEL_BINS, LEVEL_COUNTS, Prior

RESPONSES = np.array([0, 0.15, 0.35, 0.6, 0.85, 1.1, 1.35, 1.6, 1.9, 2.25, 2.6, 3, 3.5, 4.1, 5])
PERSISTENCES = np.array([0.04, 0.17, 0.3, 0.43, 0.56, 0.69, 0.82, 0.95])
DRIFT_SD = 0.1  # of one period's drift, before any data
START_SD = 0.1  # of a group's mean distance from baseline when first seen, likewise

_FLOOR = 1e-7  # of every prior, so that nothing is impossible
_HYPERPRIOR_WEIGHT = 6.0  # how many drivers' worth of pull the starting weights keep
_LEAST_NOISE = 0.005


class Gradient(NamedTuple):
    """The log likelihood of some drivers, and its gradient, summed with their weights."""

    log_likelihood: float
    joint: Floats
    persistence_weights: Floats
    log_variance: Floats
    dof: Floats
    start_ratio: Floats
    start_mean: Floats
    drift: Floats
    levels: Floats


def _starting_weights() -> tuple[Floats, Floats]:
    """Responses of up to about 3 that go together, some drivers with none, persistence near 0.3."""
    alone = np.gradient(RESPONSES) * np.exp(-0.5 * (RESPONSES / 1.8) ** 2)
    joint = np.outer(alone, alone) * np.exp(-0.5 * np.subtract.outer(RESPONSES, RESPONSES) ** 2)
    joint *= 0.8 / joint.sum()
    joint[0, 0] += 0.2
    persistence = np.exp(-0.5 * ((PERSISTENCES - 0.25) / 0.25) ** 2)
    return joint, persistence / persistence.sum()


def _normaliser(squares: Floats) -> Floats:
    """Never zero, though a long trial step can put every root on its bound."""
    return squares.sum(-1, keepdims=True) + 1e-30


def _weights(roots: Floats) -> Floats:
    squares = roots**2
    return (1 - _FLOOR) * squares / _normaliser(squares) + _FLOOR / roots.shape[-1]


def _gradient_in_roots(roots: Floats, gradient: Floats) -> Floats:
    """A gradient in weights, as a gradient in their roots."""
    total = _normaliser(roots**2)
    return 2 * roots / total * (gradient - (gradient * roots**2).sum(-1, keepdims=True) / total)


def _convolved(values: Floats, kernels: Floats) -> Floats:
    """Convolution along the bins, for each channel and number of scores."""
    values = np.broadcast_to(values, (*kernels.shape[:2], LEVEL_BINS))
    pairs = (zip(*each, strict=True) for each in zip(kernels, values, strict=True))
    return np.array([[np.convolve(*pair, "valid") for pair in channel] for channel in pairs])


class Parameters:
    def __init__(self, periods: int, lowest: Floats, highest: Floats, noise: Floats) -> None:
        """By channel: the range of drivers' mean log scores, and a first guess at the noise."""
        self._noise = np.maximum(noise, 4 * _LEAST_NOISE)[:, None]
        # The prior of the log baseline is a weight on each bin of the level table. Real baselines
        # have spikes and long tails, and any shape that we imposed would leak into the response.
        self._origin, self._step = lowest - 1.0, (highest - lowest + 2.5) / (LEVEL_BINS - 1)
        self._counts = np.arange(min(periods + 1, LEVEL_COUNTS)).clip(1)[:, None]
        joint, persistence = _starting_weights()
        self._hyperprior_roots = np.sqrt(joint).ravel(), np.sqrt([persistence, persistence])
        # Single drivers say little about responses, so those roots are made to move faster.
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
        ends = np.cumsum([np.prod(shape) for shape in self._shapes.values()])
        pieces = zip(self._shapes.items(), np.split(vector, ends[:-1]), strict=True)
        return {name: piece.reshape(shape) for (name, shape), piece in pieces}

    def _noise_kernels(self, variance: Floats) -> tuple[Floats, Floats]:
        """The density of the noise in a mean of n scores, and its slope in the variance."""
        step = self._step[:, None, None]
        mean_variance = 0.5 * step**2 + variance[:, None, None] / self._counts
        distances = (step * np.arange(1 - LEVEL_BINS, LEVEL_BINS)) ** 2
        bell = np.exp(np.maximum(-0.5 * distances / mean_variance, -100.0))
        density = bell / np.sqrt(2 * np.pi * mean_variance)
        derivative = density * (distances / mean_variance - 1) / (2 * mean_variance * self._counts)
        return density, derivative

    def model(self, vector: Floats) -> Prior:
        x = self._split(vector)
        variance = np.exp(x["log_variance"])
        density = _convolved(_weights(x["levels"])[:, None], self._noise_kernels(variance)[0])
        table = np.zeros((2, LEVEL_COUNTS, LEVEL_BINS))
        table[:, : len(self._counts)] = np.log(density + _FLOOR)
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
            table.ravel(),
            self._origin,
            self._step,
        )

    def objective(self, vector: Floats, model: Prior, summed: Gradient) -> tuple[float, Floats]:
        """The log likelihood plus our mild opinions, and its gradient in the vector."""
        x = self._split(vector)
        kernels, kernel_derivatives = self._noise_kernels(model.variance)
        shape, rows = (2, LEVEL_COUNTS, LEVEL_BINS), slice(len(self._counts))
        grad_density = (summed.levels * np.exp(-model.level_table)).reshape(shape)[:, rows]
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
