"""The losses that the boosters minimise, as functions of a log mean."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import expit
from xgboost import collective

from ubi_ray.dynamics import Array


def total(values: Array | list[float]) -> Array:
    """The sum of an array over all training workers. In one process, the array itself."""
    array = np.array(values, dtype=np.float64)
    return collective.allreduce(array, collective.Op.SUM).reshape(array.shape)


class Loss(Protocol):
    def values(self, logs: Array) -> Array:
        """Each row's loss."""

    def slopes(self, logs: Array) -> tuple[Array, Array]:
        """Each row's gradient and expected curvature."""


class Claiming(NamedTuple):
    """Log loss of "at least one claim", at a chance of 1 - exp(-rate * exposure)."""

    claimants: Array  # their rows
    exposure: Array

    def values(self, logs: Array) -> Array:
        losses = np.exp(logs) * self.exposure
        losses[self.claimants] = -np.log(-np.expm1(-losses[self.claimants].clip(1e-30)))
        return losses

    def slopes(self, logs: Array) -> tuple[Array, Array]:
        expected = np.exp(logs) * self.exposure
        gradient, hit = expected.copy(), expected[self.claimants].clip(1e-30, 50)
        gradient[self.claimants] = -hit / np.expm1(hit)
        # The expected curvature is x^2 / (e^x - 1). This is near it, and cheaper.
        return gradient, expected / (1 + 0.6 * expected)


class Oversampled(NamedTuple):
    """Logistic loss, with claimants repeated until they match the rest. Not calibrated."""

    claimed: Array
    log_exposure: Array
    repeats: float

    def values(self, logs: Array) -> Array:
        odds = logs + self.log_exposure
        return np.where(self.claimed, self.repeats * np.logaddexp(0, -odds), np.logaddexp(0, odds))

    def slopes(self, logs: Array) -> tuple[Array, Array]:
        chance, weights = expit(logs + self.log_exposure), np.where(self.claimed, self.repeats, 1)
        return weights * (chance - self.claimed), weights * chance * (1 - chance)


class Gamma(NamedTuple):
    """Half the gamma deviance of positive amounts."""

    amounts: Array

    def values(self, logs: Array) -> Array:
        ratio = self.amounts * np.exp(-logs)
        return ratio - np.log(ratio) - 1

    def slopes(self, logs: Array) -> tuple[Array, Array]:
        return 1 - self.amounts * np.exp(-logs), np.ones_like(logs)
