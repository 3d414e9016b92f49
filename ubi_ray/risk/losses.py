"""The losses that the models minimise, as functions of a log mean."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import expit

from ubi_ray.compute.arrays import Bools, Floats


class Loss(Protocol):
    def values(self, logs: Floats) -> Floats:
        """Each row's loss."""

    def slopes(self, logs: Floats) -> tuple[Floats, Floats]:
        """Each row's gradient and expected curvature."""


class Claiming(NamedTuple):
    """Log loss of "at least one claim", at a chance of 1 - exp(-rate * exposure).

    In a sample that keeps rows without a claim only `thinning` times as often as those with one,
    the odds of a claim are exactly that much higher, so the rate stays the whole table's.
    """

    claimed: Bools
    exposure: Floats
    thinning: float = 1.0

    def _expected(self, logs: Floats) -> Floats:
        return (np.exp(logs.clip(max=40)) * self.exposure).clip(1e-20, 50)

    def values(self, logs: Floats) -> Floats:
        odds = np.expm1(self._expected(logs)) / self.thinning
        return np.log1p(np.where(self.claimed, 1 / odds, odds))

    def slopes(self, logs: Floats) -> tuple[Floats, Floats]:
        expected = self._expected(logs)
        odds = np.expm1(expected)
        rise = expected + expected / odds  # of the log odds, with the log rate
        spared = self.thinning / (odds + self.thinning)
        chance = odds / (odds + self.thinning)
        return rise * (chance - self.claimed), rise * rise * chance * spared


class Oversampled(NamedTuple):
    """Logistic loss, with claimants repeated until they match the rest. Not calibrated."""

    claimed: Bools
    log_exposure: Floats
    repeats: float

    def values(self, logs: Floats) -> Floats:
        odds = logs + self.log_exposure
        return np.where(self.claimed, self.repeats * np.logaddexp(0, -odds), np.logaddexp(0, odds))

    def slopes(self, logs: Floats) -> tuple[Floats, Floats]:
        chance, weights = expit(logs + self.log_exposure), np.where(self.claimed, self.repeats, 1)
        return weights * (chance - self.claimed), weights * chance * (1 - chance)


class Gamma(NamedTuple):
    """Half the gamma deviance of positive amounts."""

    amounts: Floats

    def values(self, logs: Floats) -> Floats:
        ratio = self.amounts * np.exp(-logs)
        return ratio - np.log(ratio) - 1

    def slopes(self, logs: Floats) -> tuple[Floats, Floats]:
        return 1 - self.amounts * np.exp(-logs), np.ones_like(logs)
