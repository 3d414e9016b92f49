"""The trend in claims from period to period, and the latest periods that fall short of it.

Estimand: the log level of claim frequency or severity in each period, seen or not.

Method: the random effects model of regression credibility,

    measured level_t = intercept + slope * t + period's own effect_t + sampling error_t

The intercept has a flat prior, and the slope a normal one about 0, so that a trend which chance
could explain adds little noise. The variance of periods' own effects is the likeliest on a grid, by
restricted maximum likelihood. Claims are reported and settled late, so the latest periods may be
low without being a trend. `first_low_period` finds those, for a trend to leave out.

Assumptions: growth is steady, and periods' own effects are independent and normal. A season counts
as a period's own effect.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats, Ints

# The prior standard deviation of the slope, for each period. It is a judgement: two of them are a
# year of high claims inflation. Shorter periods have less, but also more periods to show it.
_SLOPE_SD = 0.05
# The standard deviations to choose from for a period's own effect. Each is taken to be half as
# likely as the one before, which is a judgement.
_OWN_SDS = 0.01 * 2.0 ** np.arange(7)
# A period is low if it is under the trend by this many standard errors, and by this much in logs.
# Both are judgements. Chance does it to about one sound period in fifty.
_LOW_Z, _LOW_BY = 2.0, 0.05
# The prior standard deviation, in logs, of a real change or of a shortfall in the record. It is a
# judgement: a period with only half of its cost on record is two of them away.
CHANGE_SD = 0.35
_MOST_LOW = 6  # periods. It is a judgement: a fall that has lasted longer is the new level.
# A period with under this share of the others' claims, or of their mean amount, is taken to have
# them still to come. It is a judgement that no real fall is so deep. A plan made at such a level
# got about 0.6 of the best gain on a simulated book, and one made at 0.45 got 0.9.
LEAST_SHARE = 1 / 3
LEAST_CLAIMANTS = 30  # Fewer than these cannot show that a period is under that share.
# An amount counts for at most this many times its expected value when periods are compared. It is
# a judgement, which stops one huge claim from passing for a trend.
_MOST_RELATIVE_AMOUNT = 10.0


class Levels(NamedTuple):
    """Each period's measured log level, and its sampling variance. Both are NaN if it has none."""

    values: Floats
    variances: Floats

    @property
    def known(self) -> Ints:
        """The indices of the periods that were measured."""
        return np.flatnonzero(~np.isnan(self.values))

    @property
    def credibility_of_a_change(self) -> Floats:
        """The weight that each period's own measurement deserves, if its level has changed."""
        return CHANGE_SD**2 / (CHANGE_SD**2 + self.variances)

    def before(self, period: int) -> "Levels":
        """Return the levels with those from the index `period` on made unknown."""
        kept = np.arange(len(self.values)) < period
        return Levels(np.where(kept, self.values, np.nan), np.where(kept, self.variances, np.nan))


class Trend(NamedTuple):
    """A fitted trend.

    Attributes:
        line: (periods,). The posterior mean of intercept + slope * t.
        covariance: (periods, periods). That of the true levels about the line, for periods that it
            was not fitted to. It includes their own effects.
        own_variance: The variance of a period's own effect.
    """

    line: Floats
    covariance: Floats
    own_variance: float


def fit_trend(levels: Levels) -> Trend:
    """Return the trend of some levels, of which at least one must be known."""
    known, periods = levels.known, len(levels.values)
    terms = np.column_stack([np.ones(periods), np.arange(periods) - known.mean()])
    x, y, fits = terms[known], levels.values[known], []
    for own_sd in _OWN_SDS:
        weights = 1 / (levels.variances[known] + own_sd**2)
        precision = (x.T * weights) @ x + np.diag([0, _SLOPE_SD**-2])
        coefficients = np.linalg.solve(precision, x.T @ (weights * y))
        squares = weights @ (y - x @ coefficients) ** 2 + (coefficients[1] / _SLOPE_SD) ** 2
        deviance = squares - np.log(weights).sum() + np.linalg.slogdet(precision)[1]
        fits.append((deviance + 2 * np.log(own_sd), own_sd**2, coefficients, precision))
    _, own_variance, coefficients, precision = min(fits, key=lambda fit: fit[0])
    covariance = terms @ np.linalg.solve(precision, terms.T) + own_variance * np.eye(periods)
    return Trend(terms @ coefficients, covariance, float(own_variance))


def first_low_period(channels: Sequence[Levels]) -> int | None:
    """Return the index from which every measured period is low, or None if the last is not.

    The `channels` add up to the level that is judged, as frequency and severity do to cost. Each
    period is compared with the trend of those before that index, which must be no fewer.
    """
    known = np.unique(np.concatenate([each.known for each in channels]))
    for count in range(min(len(known) // 2, _MOST_LOW), 0, -1):
        first = int(known[-count])
        shortfall, variance = np.zeros((2, len(channels[0].values)))
        for levels in channels:
            if len((earlier := levels.before(first)).known):
                trend = fit_trend(earlier)
                shortfall += np.nan_to_num(trend.line - levels.values)
                variance += np.nan_to_num(np.diag(trend.covariance) + levels.variances)
        if (shortfall > np.maximum(_LOW_Z * np.sqrt(variance), _LOW_BY))[known[-count:]].all():
            return first
    return None


def amount_sums(relative_amounts: Floats, places: Ints, periods: int) -> Floats:
    """Return each period's claimants, and their capped amounts' sum and sum of squares.

    `relative_amounts` are claimants' amounts over their expected ones, and `places` their periods'
    indices. The result has shape (3, periods), and adds up over shards.
    """
    return np.array([np.bincount(places, each, periods) for each in amount_terms(relative_amounts)])


def amount_terms(relative_amounts: Floats) -> Floats:
    """Return what each claimant adds to `amount_sums`, with shape (3, claimants)."""
    capped = relative_amounts.clip(max=_MOST_RELATIVE_AMOUNT)
    return np.array([capped**power for power in range(3)])


def severity_levels(sums: Floats) -> Levels:
    """Return each period's log mean relative amount, from the `amount_sums` of all shards.

    It is unknown in a period whose amounts are not on record: nothing was paid, or its mean is
    under `LEAST_SHARE` of the other periods'.
    """
    claimants, amounts, squares = sums
    means = amounts / claimants.clip(1)
    others = (amounts.sum() - amounts) / (claimants.sum() - claimants).clip(1)
    enough = np.minimum(claimants, claimants.sum() - claimants) >= LEAST_CLAIMANTS
    known = (amounts > 0) & ~(enough & (means < LEAST_SHARE * others))
    means, claimants = np.where(known, means, np.nan), np.where(known, claimants, np.nan)
    # The squared coefficient of variation is pooled over periods. It starts from one claimant at
    # the exponential distribution's 1, so that a few equal amounts do not pass for certainty.
    spread = 1 + np.nansum(squares / means**2 - claimants)
    dispersion = spread / (1 + np.nansum(claimants - 1))
    return Levels(np.log(means), dispersion / claimants)


def credible_levels(levels: Levels) -> tuple[Floats, int | None]:
    """Return every period's credibility-weighted log level, and the first low period's index.

    A level is the trend, plus a credible share of the period's own distance from it. Low periods
    are left out of the trend, and keep nearly all of that distance if their claims are many, since
    their fall may be real. A period that was not measured has the distance of the last one before
    it that was.
    """
    first_low, periods, known = first_low_period([levels]), len(levels.values), levels.known
    trend = fit_trend(levels if first_low is None else levels.before(first_low))
    credibility = trend.own_variance / (trend.own_variance + levels.variances)
    if first_low is not None:
        credibility[first_low:] = levels.credibility_of_a_change[first_low:]
    distances = credibility * (levels.values - trend.line)
    last_known = known[(np.searchsorted(known, np.arange(periods), side="right") - 1).clip(0)]
    return trend.line + distances[last_known], first_low
