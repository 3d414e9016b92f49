"""Each driver's usual rate of harsh events, from which their offer starts.

Estimand: the rate that the driver would have in the next period with no offer.

Method: Bühlmann-Straub credibility. Drivers' true rates have a mean m and a variance s². About a
true rate r, the rate that is seen over a volume v of driving has the *process variance*

    dispersion * r / v  +  volatility * r²

whose first term is chance in the count, and whose second is good and bad periods. With w the
inverse of that variance for the portfolio, summed over the driver's periods,

    usual = Z * own weighted mean rate + (1 - Z) * m,    Z = sum(w) / (sum(w) + 1 / s²)

Only periods before the driver's first offer count. So the rate never follows a driver down, and
improving costs them nothing later. A driver with too little driving before then also has their
earliest periods under offers counted, with the fall that is expected of them put back. A usual rate
that an earlier offer stated is kept.

The one thing that moves everybody's rate is the book's *level*: the events of drivers who have had
no offer, over their usual rates. It follows such things as a new sensor.

Assumptions: a driver's true rate is steady but for that level, and the next period has the latest
period's level. Seasons are not forecast.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ubi_ray.compute.arrays import Bools, Floats
from ubi_ray.earnback.history import OfferHistory
from ubi_ray.earnback.terms import OfferTerms

# A usual rate needs this share of a typical driver's driving in one period. It is a judgement:
# three months of a year, which is about what insurers' own monitoring periods last.
LEAST_DRIVING = 0.25
# The volatility where no driver has two periods to measure it by. It is a judgement, and a standard
# deviation of 14% between a driver's periods.
_VOLATILITY = 0.02
# Likewise, totals that are not whole numbers are taken to be as noisy as a count of this size.
_LIKE_A_COUNT_OF = 25.0
_LEAST_ROWS = 100  # on which the process variance is measured, or the level is moved
# The level moves only for a change of this size that is also three standard errors. Both are
# judgements, which keep chance from changing the rates that drivers were told.
_LEAST_CHANGE, _LEAST_Z = 0.02, 3.0
_DIGITS = 3  # A usual rate is stated to so many significant digits, or whole if it has more.
_LEAST_SPREAD = 0.1  # of drivers' true rates, over their mean, which keeps Z above 0
# So that a code such as 9999999 decides nothing for the portfolio, rates are capped at this many
# times their 99th percentile, and errors at this many standard deviations.
_OUTLYING, _MOST_DEVIATIONS = 3.0, 6.0


class UsualRates(NamedTuple):
    """Usual rates as they stood before each period, as (periods + 1, drivers). The last is next.

    Attributes:
        rates: The usual rates, which are NaN where there had been too little driving.
        by_chance: The variance of a rate's error is this times `dispersion * rate`, plus
        by_period: this times `volatility * rate²`.
    """

    rates: Floats
    by_chance: Floats
    by_period: Floats


@dataclass(frozen=True)
class Credibility:
    """The portfolio's parameters, from which any driver's usual rate follows.

    Attributes:
        mean: The mean of drivers' true rates at a level of 1, whose variance is `variance`.
        least_volume: The least driving from which a usual rate is set.
        levels: The book's level in each period.
        latest: The latest period in which anybody's driving was recorded.
        changes: The changes in that level from period to period, however small, as shares.
        whole_numbers: Whether events are counts, and not totals such as minutes.
        measured: Whether the process variance was measured, and not assumed.
    """

    terms: OfferTerms
    mean: float
    variance: float
    dispersion: float
    volatility: float
    least_volume: float
    levels: tuple[float, ...]
    latest: int
    whole_numbers: bool
    changes: tuple[float, ...] = ()
    measured: bool = False

    def usual_rates(
        self, history: OfferHistory, expected: Floats | float | None = None
    ) -> UsualRates:
        """Return the usual rates, each from the periods before it alone.

        `expected` is the share of their usual events that drivers were expected to have in each
        period. Without it, periods under offers never count.
        """
        volume, levels = self.terms.volume(history.driving), np.array(self.levels)[:, None]
        own = np.nan_to_num(self.terms.rate(history.driving)) / levels
        counted = (volume > 0) & history.before_offers
        if expected is not None:
            counted |= (volume > 0) & (_before(volume)[:-1] < self.least_volume)
            own = own / expected
        inverse = np.divide(1, volume, out=np.zeros(volume.shape), where=counted)
        second_moment = self.mean**2 + self.variance
        process = self.dispersion * self.mean * inverse + self.volatility * second_moment
        weights = np.divide(1, process, out=np.zeros(volume.shape), where=counted)
        enough = _before(volume * counted) >= self.least_volume
        total = np.where(enough, _before(weights), np.nan)
        credibility = total / (total + 1 / self.variance)
        rates = credibility * _before(weights * own) / total + (1 - credibility) * self.mean
        errors = (credibility * _before(weights**2 * each) / total**2 for each in (inverse, 1))
        return UsualRates(rates * np.vstack([levels[:1], levels]), *errors)

    def next_rates(self, history: OfferHistory, expected: Floats | float) -> UsualRates:
        """Return the usual rates to state for the next period, with an entry for each driver.

        They are NaN with too little driving, or none in the latest period. `expected` is as for
        `usual_rates`.
        """
        usual = UsualRates(*(each[-1] for each in self.usual_rates(history, expected)))
        told_at = np.array([self.levels[0], *self.levels[:-1]])[:, None]
        latest = len(told_at) - 1 - (~np.isnan(history.stated))[::-1].argmax(axis=0)
        told = (history.stated * (self.levels[-1] / told_at))[latest, np.arange(len(latest))]
        known = ~np.isnan(usual.rates) & (history.driving.exposure[self.latest] > 0)
        rates = np.where(known, np.where(np.isnan(told), usual.rates, told), np.nan)
        unit = 10 ** (_DIGITS - 1 - np.floor(np.log10(rates))).clip(0)
        return usual._replace(rates=(rates * unit).round() / unit)

    def noise(self, history: OfferHistory) -> Floats:
        """Return the standard deviation of each driver's rate over their usual one, or NaN."""
        usual = UsualRates(*(each[-1] for each in self.usual_rates(history, 1.0)))
        return np.sqrt(self.relative_variance(usual, history.usual_volume(self.terms), 1.0))

    def relative_variance(self, usual: UsualRates, volume: Floats, share: Floats | float) -> Floats:
        """Return the variance of a rate over the usual one, if it is expected at `share` of that.

        The rate is seen over `volume`. The variance includes the usual rate's own error.
        """
        by_chance = self.dispersion / usual.rates * (share / volume + share**2 * usual.by_chance)
        return by_chance + self.volatility * share**2 * (1 + usual.by_period)


def _before(values: Floats) -> Floats:
    """Return the sums over all periods before each one, and then over all: (periods + 1, ...)."""
    return np.pad(values.cumsum(axis=0), ((1, 0), (0, 0)))


def fit_credibility(history: OfferHistory, terms: OfferTerms) -> Credibility | None:
    """Return the parameters that a random sample of drivers shows, or None if it has no events."""
    driving, volume = history.driving, terms.volume(history.driving)
    if not driving.events[volume > 0].any():
        return None
    usual_volumes = history.usual_volume(terms)
    typical = float(np.median(usual_volumes[usual_volumes > 0]))
    whole = bool((driving.events == np.floor(driving.events)).all())
    dispersion = 1.0 if whole else float(driving.events[volume > 0].mean()) / _LIKE_A_COUNT_OF
    levels, latest = (1.0,) * len(volume), int(np.flatnonzero(volume.any(axis=1))[-1])
    found = Credibility(
        terms, 1.0, 1.0, dispersion, _VOLATILITY, LEAST_DRIVING * typical, levels, latest, whole
    )
    for _ in range(3):  # Each of the three fits takes the others as given.
        found = _with_process_variance(_with_levels(_with_prior(found, history), history), history)
    return _with_prior(found, history)


def _with_prior(fit: Credibility, history: OfferHistory) -> Credibility:
    """Return the fit with the mean and variance of true rates, by the method of moments.

    They come from each driver's first period of driving, which no offer can have selected.
    """
    volume, rates = fit.terms.volume(history.driving), fit.terms.rate(history.driving)
    rates = rates / np.array(fit.levels)[:, None]
    first = _first(volume >= fit.least_volume)
    first = first if rates[first].any() else volume > 0
    volume, rates = volume[first], rates[first]
    rates = rates.clip(max=_OUTLYING * np.quantile(rates[rates > 0], 0.99))
    mean = float(rates.mean())
    second_moment = np.mean(rates**2 - fit.dispersion * rates / volume) / (1 + fit.volatility)
    return replace(
        fit, mean=mean, variance=max(second_moment - mean**2, (_LEAST_SPREAD * mean) ** 2)
    )


def _first(mask: Bools) -> Bools:
    """Return a (periods, drivers) mask with only each driver's first true entry left."""
    return mask & (mask.cumsum(axis=0) == 1)


class _Forecasts(NamedTuple):
    """The rows that came before a driver's first offer, and had a usual rate to compare with."""

    periods: Floats
    usual: UsualRates
    volume: Floats
    ratios: Floats  # the rate that was seen, over the usual one
    variances: Floats  # of those ratios, under the fit


def _forecasts(fit: Credibility, history: OfferHistory) -> _Forecasts:
    """Return each row's rate against the usual rate that its earlier periods gave."""
    usual, volume = fit.usual_rates(history), fit.terms.volume(history.driving)
    rows = history.before_offers & (volume > 0) & ~np.isnan(usual.rates[:-1])
    usual = UsualRates(*(each[:-1][rows] for each in usual))
    ratios = fit.terms.rate(history.driving)[rows] / usual.rates
    variances = fit.relative_variance(usual, volume[rows], 1.0)
    return _Forecasts(rows.nonzero()[0].astype(float), usual, volume[rows], ratios, variances)


def _with_levels(fit: Credibility, history: OfferHistory) -> Credibility:
    """Return the fit with each period's level, found in order from the first."""
    fit, changes = replace(fit, levels=(1.0,) * len(fit.levels)), []
    seen, unfollowed = _forecasts(fit, history), 1.0
    for period in range(1, len(fit.levels)):
        if (rows := seen.periods == period).sum() < _LEAST_ROWS:
            continue
        ratios, weights = seen.ratios[rows], 1 / seen.variances[rows]
        ratios = ratios.clip(max=_OUTLYING * np.quantile(ratios, 0.99))
        ratio = float(np.average(ratios, weights=weights))
        std_error = np.linalg.norm(weights * (ratios - ratio)) / weights.sum()
        if ratio > 0:
            changes.append(ratio / unfollowed - 1)
            unfollowed = ratio
        if ratio > 0 and abs(ratio - 1) > max(_LEAST_CHANGE, _LEAST_Z * std_error):
            later = (ratio * level for level in fit.levels[period:])
            fit = replace(fit, levels=(*fit.levels[:period], *later))
            seen, unfollowed = _forecasts(fit, history), 1.0
    return replace(fit, changes=tuple(changes))


def _with_process_variance(fit: Credibility, history: OfferHistory) -> Credibility:
    """Return the fit with the dispersion and volatility that best explain the forecasts' errors.

    It is weighted least squares of the squared errors on the two terms of their variance.
    """
    seen = _forecasts(fit, history)
    if len(seen.ratios) < _LEAST_ROWS:
        return fit
    levels, periods = np.array(fit.levels), seen.periods.astype(np.intp)
    errors = seen.ratios * levels[periods - 1] / levels[periods] - 1
    squares = (errors**2 / seen.variances).clip(max=_MOST_DEVIATIONS**2)
    by_chance = (1 / seen.volume + seen.usual.by_chance) / seen.usual.rates
    columns = np.array([by_chance, 1 + seen.usual.by_period]) / seen.variances
    dispersion, volatility = nnls(columns.T, squares)[0].tolist()
    # Even a table whose rates never change must leave some variance to divide by.
    return replace(fit, dispersion=dispersion, volatility=max(volatility, 1e-6), measured=True)
