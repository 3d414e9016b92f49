"""The losses that the risk models minimise, each a function of the rows' linear predictor.

Each is a GLM's negative log likelihood, up to terms that do not depend on the predictor. Their
Hessians are expected ones (Fisher information), which are never negative.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import expit

from ubi_ray.compute.arrays import Bools, Floats


class Loss(Protocol):
    """A loss that holds its rows' outcomes, and is given a linear predictor for each row."""

    def values(self, log_means: Floats) -> Floats:
        """Return each row's loss, with the shape of `log_means`, which is (rows,)."""

    def derivatives(self, log_means: Floats) -> tuple[Floats, Floats]:
        """Return each row's gradient and expected Hessian, with respect to its log mean."""


class Cloglog(NamedTuple):
    """The binomial loss with a complementary log-log link, and log exposure as an offset.

    The log mean is the log of the claim rate for a full period, so a row has at least one claim
    with probability 1 - exp(-rate * exposure).

    Case-control sampling is corrected exactly. Where rows without a claim are kept `thinning` times
    as often as those with one, the sample's odds of a claim are the true odds over `thinning`. The
    loss uses those odds, so the fitted rate stays the whole table's.
    """

    claimed: Bools  # whether each row has at least one claim
    exposure: Floats  # each row's time on cover, in periods
    thinning: float = 1.0  # 1 where the rows are not a case-control sample

    def _expected_claims(self, log_means: Floats) -> Floats:
        """Return each row's rate times its exposure, clipped to keep the odds finite and over 0."""
        return (np.exp(log_means.clip(max=40)) * self.exposure).clip(1e-20, 50)

    def values(self, log_means: Floats) -> Floats:
        """Return each row's negative log likelihood, given that it was sampled."""
        odds = np.expm1(self._expected_claims(log_means)) / self.thinning
        return np.log1p(np.where(self.claimed, 1 / odds, odds))

    def derivatives(self, log_means: Floats) -> tuple[Floats, Floats]:
        """Return each row's gradient and expected Hessian, with respect to its log claim rate."""
        expected = self._expected_claims(log_means)
        odds = np.expm1(expected)
        log_odds_gradient = expected + expected / odds  # with respect to the log rate
        complement = self.thinning / (odds + self.thinning)
        chance = odds / (odds + self.thinning)
        return log_odds_gradient * (
            chance - self.claimed
        ), log_odds_gradient * log_odds_gradient * chance * complement


class OversampledLogistic(NamedTuple):
    """The paper's logistic loss, with claimants weighted up until they match the other rows.

    Its predictor is the log odds of a claim in a full period, among the weighted rows. So it
    overstates probabilities until it is calibrated.
    """

    claimed: Bools  # whether each row has at least one claim
    log_exposure: Floats  # an offset to each row's log odds
    repeats: float  # the weight of a claimant, where any other row's is 1

    def values(self, log_means: Floats) -> Floats:
        """Return each row's weighted log loss. Here `log_means` are log odds, before the offset."""
        odds = log_means + self.log_exposure
        return np.where(self.claimed, self.repeats * np.logaddexp(0, -odds), np.logaddexp(0, odds))

    def derivatives(self, log_means: Floats) -> tuple[Floats, Floats]:
        """Return each row's weighted gradient and Hessian, with respect to its log odds."""
        chance, weights = (
            expit(log_means + self.log_exposure),
            np.where(self.claimed, self.repeats, 1),
        )
        return weights * (chance - self.claimed), weights * chance * (1 - chance)


class Gamma(NamedTuple):
    """The gamma loss with a log link and a dispersion of 1, which is half the unit deviance."""

    amounts: Floats  # each row's claim amount, which must be above 0

    def values(self, log_means: Floats) -> Floats:
        """Return half of each row's gamma deviance, given the log of its mean amount."""
        ratio = self.amounts * np.exp(-log_means)
        return ratio - np.log(ratio) - 1

    def derivatives(self, log_means: Floats) -> tuple[Floats, Floats]:
        """Return each row's gradient in its log mean amount, and its expected Hessian of 1."""
        return 1 - self.amounts * np.exp(-log_means), np.ones_like(log_means)
