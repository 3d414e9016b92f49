"""The losses that the models minimise, as functions of a log mean."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import expit

from ubi_ray.compute.arrays import Bools, Floats


class Loss(Protocol):
    def values(self, log_means: Floats) -> Floats:
        """Each row's loss."""

    def derivatives(self, log_means: Floats) -> tuple[Floats, Floats]:
        """Each row's gradient and expected curvature."""


class Cloglog(NamedTuple):
    """Log loss of "at least one claim", at a chance of 1 - exp(-rate * exposure).

    In a sample that keeps rows without a claim only `thinning` times as often as those with one,
    the odds of a claim are exactly that much higher, so the rate stays the whole table's.
    """

    claimed: Bools
    exposure: Floats
    thinning: float = 1.0

    def _expected_claims(self, log_means: Floats) -> Floats:
        return (np.exp(log_means.clip(max=40)) * self.exposure).clip(1e-20, 50)

    def values(self, log_means: Floats) -> Floats:
        odds = np.expm1(self._expected_claims(log_means)) / self.thinning
        return np.log1p(np.where(self.claimed, 1 / odds, odds))

    def derivatives(self, log_means: Floats) -> tuple[Floats, Floats]:
        expected = self._expected_claims(log_means)
        odds = np.expm1(expected)
        log_odds_gradient = expected + expected / odds  # of the log odds, with the log rate
        complement = self.thinning / (odds + self.thinning)
        chance = odds / (odds + self.thinning)
        return log_odds_gradient * (
            chance - self.claimed
        ), log_odds_gradient * log_odds_gradient * chance * complement


class OversampledLogistic(NamedTuple):
    """Logistic loss, with claimants repeated until they match the rest. Not calibrated."""

    claimed: Bools
    log_exposure: Floats
    repeats: float

    def values(self, log_means: Floats) -> Floats:
        odds = log_means + self.log_exposure
        return np.where(self.claimed, self.repeats * np.logaddexp(0, -odds), np.logaddexp(0, odds))

    def derivatives(self, log_means: Floats) -> tuple[Floats, Floats]:
        chance, weights = (
            expit(log_means + self.log_exposure),
            np.where(self.claimed, self.repeats, 1),
        )
        return weights * (chance - self.claimed), weights * chance * (1 - chance)


class Gamma(NamedTuple):
    """Half the gamma deviance of positive amounts."""

    amounts: Floats

    def values(self, log_means: Floats) -> Floats:
        ratio = self.amounts * np.exp(-log_means)
        return ratio - np.log(ratio) - 1

    def derivatives(self, log_means: Floats) -> tuple[Floats, Floats]:
        return 1 - self.amounts * np.exp(-log_means), np.ones_like(log_means)
