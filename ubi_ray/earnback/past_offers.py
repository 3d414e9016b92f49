"""Past offers, replayed under the present terms, and the way that models are fitted to them.

Method: the generalised method of moments, with normal priors. Offers count most where a plan's
money goes: near the *reference stake*, and to drivers with many events.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.earnback.history import OfferHistory
from ubi_ray.earnback.terms import earned_share
from ubi_ray.earnback.usual_rate import Credibility, UsualRates

_FIRST_STAKE = 0.1  # the reference before any offer, which is the middle size of a default pilot
# Offers are weighted by a normal kernel of this width in the log of their stake. It is a judgement
# of how widely one plan's stakes are spread: most lie from half to twice the middle one.
_BANDWIDTH = 0.5
_MOST_RATIO = 4.0  # A rate is capped at this many times the usual, so that no code decides a fit.


class PastOffers(NamedTuple):
    """The offers whose usual rate is on record, or follows from the periods before any offer.

    Every field has an entry for each offer.

    Attributes:
        usual: The usual rates, as they were stated wherever that is on record.
        volume: The driving that was recorded, which is 0 with no data.
        ratios: The recorded rate over the usual one, or NaN with no data.
    """

    period: Ints
    driver: Ints
    stakes: Floats
    usual: UsualRates
    volume: Floats
    ratios: Floats

    @classmethod
    def of(cls, history: OfferHistory, periods: Ints, credibility: Credibility) -> "PastOffers":
        """Return the offer that each driver of a history had in their own one of `periods`."""
        terms, own = credibility.terms, credibility.usual_rates(history).rates[:-1]
        rates = np.where(np.isnan(history.stated), own, history.stated)
        _, *errors = credibility.usual_rates(history, 1.0)
        volume = terms.volume(history.driving)
        rows = (np.arange(len(rates))[:, None] == periods) & history.in_force & (rates > 0)
        usual = UsualRates(rates[rows], *(np.nan_to_num(each[:-1][rows]) for each in errors))
        ratios = (terms.rate(history.driving)[rows] / usual.rates).clip(max=_MOST_RATIO)
        period, driver = rows.nonzero()
        return cls(period, driver, history.stakes[rows], usual, volume[rows], ratios)

    def with_data(self) -> "PastOffers":
        """Return the offers in whose period some driving was recorded."""
        kept = self.volume > 0
        usual = UsualRates(*(each[kept] for each in self.usual))
        known = self.period[kept], self.driver[kept], self.stakes[kept]
        return PastOffers(*known, usual, self.volume[kept], self.ratios[kept])

    def own(self, values: Floats) -> Floats:
        """Return each offer's entry of a (periods, drivers) array."""
        return values[self.period, self.driver]

    def replayed(self, cut: float) -> Floats:
        """Return the share that each offer's recorded rate earns under a cut, or NaN with none."""
        return earned_share(self.ratios, np.ones(len(self.ratios)), cut)

    @property
    def importance(self) -> Floats:
        """Each offer's weight, which is its usual rate, since a plan's money follows events."""
        rates = self.usual.rates.clip(max=np.quantile(self.usual.rates, 0.99))
        return rates / rates.mean()

    @property
    def sizes(self) -> Floats:
        """The log of each stake over the reference stake."""
        return np.log(self.stakes / self.reference_stake)

    @property
    def reference_stake(self) -> float:
        """The mean stake of the latest offers, by their `importance`."""
        if not len(self.period):
            return _FIRST_STAKE
        latest = self.period == self.period.max()
        return float(np.average(self.stakes[latest], weights=self.importance[latest]))


class Parameter(NamedTuple):
    """A parameter's normal prior, and the values that it may take."""

    mean: float
    sd: float
    low: float = -np.inf
    high: float = np.inf


def fit_moments(
    past: PastOffers,
    instruments: Floats,
    errors: Callable[[Floats], Floats],
    error_sds: Floats | float,
    priors: Sequence[Parameter],
    start: Sequence[float],
) -> tuple[list[float], list[float]]:
    """Return the posterior mode of some parameters, and their standard errors.

    `errors(parameters)` gives each offer's outcome less its forecast, and `error_sds` their rough
    standard deviations. The errors must be uncorrelated with each row of `instruments`. With no
    offers the result is the priors.
    """
    means, sds, lows, highs = np.array(priors).T
    if not len(past.stakes):
        return means.tolist(), sds.tolist()
    kernel = past.importance * np.exp(-0.5 * (past.sizes / _BANDWIDTH) ** 2)
    instruments = kernel * instruments / error_sds
    # These combinations of the moments are independent, and each has a variance of 1.
    values, vectors = np.linalg.eigh(instruments @ instruments.T)
    weights = (vectors / np.sqrt(values.clip(1e-6))).T @ instruments / error_sds

    def residuals(guess: Floats) -> Floats:
        """Return the standardised moments, and then the guess's distances from the priors."""
        return np.append(weights @ errors(guess), (guess - means) / sds)

    found = least_squares(residuals, start, bounds=(lows, highs))
    return found.x.tolist(), np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac))).tolist()
