"""Each driver's usual rate of harsh events, from which their offer starts.

Estimand: the rate that the driver would have in the next period with no offer.

Method: Bühlmann-Straub credibility. Drivers' true rates have a mean m and a variance s². About a
true rate r, the rate that is seen over a volume v of driving has the *process variance*

    dispersion * r / v  +  volatility * r²

whose first term is chance in the count, and whose second is good and bad periods. A driver's own
mean rate weights their periods by the inverse of that variance. With e² the variance of that mean,

    usual = Z * own mean rate + (1 - Z) * m,    Z = s² / (s² + e²)

As is standard, e² is taken for the portfolio as a whole. Only its second term is lowered for safer
drivers, whose usual rate would otherwise be drawn far above any that they ever had.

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
# three months of a year.
LEAST_DRIVING = 0.25
# The volatility where no driver has two periods to measure it by. It is a judgement, and a standard
# deviation of 14% between a driver's periods.
_VOLATILITY = 0.02
# Likewise, totals that are not whole numbers are taken to be as noisy as a count of this size.
_LIKE_A_COUNT_OF = 25.0
_LEAST_ROWS = 100  # on which the process variance is measured, or the level is moved
# The level moves only for a change of this size that is also three standard errors. Both are
# judgements, which keep chance and selection from changing the rates that drivers were told.
_LEAST_CHANGE, _LEAST_Z = 0.05, 3.0
_DIGITS = 3  # A usual rate is stated to so many significant digits, or whole if it has more.
_LEAST_SPREAD = 0.1  # of drivers' true rates, over their mean, which keeps Z above 0
# So that a code such as 9999999 decides nothing for the portfolio, rates are capped at this many
# times their 99th percentile, and errors at this many standard deviations.
_OUTLYING, _MOST_DEVIATIONS = 3.0, 6.0


class UsualRates(NamedTuple):
    """Usual rates as they stood before each period, as (periods + 1, drivers). The last is next.

    Attributes:
        rates: The usual rates, which are NaN where there had been too little driving.
        by_chance: The factor of `dispersion * rate` in the variance of a rate's error.
        by_period: The factor of `volatility * rate²` in that variance.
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
        mean = _before(weights * own) / total
        by_chance, by_period = (_before(weights**2 * each) / total**2 for each in (inverse, 1))
        error = self.dispersion * self.mean * by_chance
        error += self.volatility * np.minimum(mean**2, second_moment) * by_period
        credibility = self.variance / (self.variance + error)
        rates = credibility * mean + (1 - credibility) * self.mean
        rates *= np.vstack([levels[:1], levels])  # each period expects the level of the one before
        return UsualRates(rates, credibility * by_chance, credibility * by_period)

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
    rates = rates.clip(max=_cap(rates))
    mean = float(rates.mean())
    second_moment = np.mean(rates**2 - fit.dispersion * rates / volume) / (1 + fit.volatility)
    return replace(
        fit, mean=mean, variance=max(second_moment - mean**2, (_LEAST_SPREAD * mean) ** 2)
    )


def _cap(rates: Floats) -> float:
    """Return the rate above which one of some rates, not all 0, is taken to be a code."""
    return float(_OUTLYING * np.quantile(rates[rates > 0], 0.99))


def _first(mask: Bools) -> Bools:
    """Return a (periods, drivers) mask with only each driver's first true entry left."""
    return mask & (mask.cumsum(axis=0) == 1)


def _with_levels(fit: Credibility, history: OfferHistory) -> Credibility:
    """Return the fit with each period's level, found in order from the first.

    Offers go to the riskiest, so those with none are no random sample. If they were picked for low
    counts, they rise against their own mean rates by chance. If they were picked for truly being
    safe, they fall against their usual rates. So a change must show against both.
    """
    levels, changes = np.ones(len(fit.levels)), []
    rates, volume = fit.terms.rate(history.driving), fit.terms.volume(history.driving)
    unfollowed, counted = 1.0, history.before_offers & (volume > 0)
    usual = replace(fit, levels=tuple(levels)).usual_rates(history).rates
    for period in range(1, len(levels)):
        if (rows := counted[period] & (usual[period] > 0)).sum() < _LEAST_ROWS:
            continue
        earlier = (history.driving.events / levels[:, None])[:period, rows].sum(axis=0)
        own = levels[period] * earlier / volume[:period, rows].sum(axis=0)
        found = _change(rates[period, rows], usual[period, rows], own)
        changes.append(found.least / unfollowed - 1)
        unfollowed = found.least
        if abs(found.least - 1) > max(_LEAST_CHANGE, _LEAST_Z * found.std_error):
            levels[period:] *= found.middle
            usual, unfollowed = replace(fit, levels=tuple(levels)).usual_rates(history).rates, 1.0
    return replace(fit, levels=tuple(levels.tolist()), changes=tuple(changes))


class _Change(NamedTuple):
    """A change in level: the `least` and the `middle` of the ratios between two measures of it."""

    least: float
    middle: float
    std_error: float


def _change(rates: Floats, usual: Floats, own: Floats) -> _Change:
    """Return the change that some rates show, against the `usual` ones and drivers' `own` means."""
    columns = np.array([rates, usual, own])
    columns = columns[:, (columns <= _cap(columns)).all(axis=0)]
    seen, *forecasts = columns.sum(axis=1)
    if not (seen and all(forecasts)):  # Nobody at all had an event, which is a fault in the data.
        return _Change(1.0, 1.0, 0.0)
    low, high = np.sort(seen / np.array(forecasts)).tolist()
    std_error = np.linalg.norm(columns[0] - seen / forecasts[0] * columns[1]) / forecasts[0]
    return _Change(min(max(1.0, low), high), (low + high) / 2, float(std_error))


def _with_process_variance(fit: Credibility, history: OfferHistory) -> Credibility:
    """Return the fit with the dispersion and volatility that drivers' successive periods show.

    It is weighted least squares of the squared change in a rate on the two terms of its variance,
    given the mean rate of the two periods.
    """
    volume = fit.terms.volume(history.driving) * history.before_offers
    events = history.driving.events / np.array(fit.levels)[:, None]
    pairs = (volume[:-1] > 0) & (volume[1:] > 0) & (events[:-1] + events[1:] > 0)
    if pairs.sum() < _LEAST_ROWS:
        return fit
    volume, events = (np.array([each[:-1][pairs], each[1:][pairs]]) for each in (volume, events))
    mean, rates = events.sum(axis=0) / volume.sum(axis=0), events / volume
    true_square = mean * (mean - fit.dispersion / volume.sum(axis=0)).clip(0)
    terms = np.array([mean * (1 / volume).sum(axis=0), 2 * true_square])
    variances = np.dot([fit.dispersion, fit.volatility], terms)
    squares = ((rates[1] - rates[0]) ** 2 / variances).clip(max=_MOST_DEVIATIONS**2)
    # Even a table whose rates never change must leave some variance to divide by.
    dispersion, volatility = nnls((terms / variances).T, squares)[0].clip(1e-6).tolist()
    return replace(fit, dispersion=dispersion, volatility=volatility, measured=True)
