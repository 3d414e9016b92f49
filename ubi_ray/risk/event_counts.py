"""Harsh events and other totals on one footing, whatever each row's time on cover and distance.

Estimand: the events that a row would have had in one whole period.

Method: a column either holds *counts*, whose mean is in proportion to exposure, or *rates*, whose
mean does not depend on it. The least-squares elasticity of its values in exposure is 1 for counts
and 0 for rates, and the likelier of the two is taken. Whole numbers make counts the likelier
beforehand, which decides where exposures hardly vary. Rates are left as they are. A count n over an
exposure e under 1 is completed at the driver's Bühlmann credibility rate:

    whole period = n + (1 - e) * (n + k * mean) / (e + k),    k = mean / variance of drivers' rates

That is the expected count by the period's end. So it is n itself for a whole period, which is what
a model of whole periods was trained on, and the portfolio's mean for no exposure at all. A count
over more than one period is divided by its exposure.

Where the table has the distance driven, the models see a rate instead. With d the row's distance
over that of an average whole period, and k and the mean in those units:

    events in an average period's distance = (n + k * mean) / (d + k)

So a few events in very little driving move a driver only a little way from the mean.

Assumptions: a driver's events come at a steady Poisson rate within a period. Drivers with short
exposures may be riskier or safer than others, but not by so much as to move the elasticity by 0.5.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats

# An exposure this near to 1 is a whole period, as with rounding and leap years.
_ROUNDING = 0.02
# Values are capped at this many times their 99th percentile, so that a code such as 9999999 cannot
# decide anything. It is a judgement, and leaves nearly all of a skewed column alone.
_OUTLYING = 3.0
# The log odds of counts, before exposure is looked at, if all values are whole numbers, and of
# rates if not. It is a judgement: about 20 to 1, which a few dozen part periods outweigh.
_PRIOR_LOG_ODDS = 3.0
# The least k, in periods. It is a judgement, about a week of a year. Totals such as minutes on the
# phone are noisier than Poisson counts, and for those that are not whole numbers it is k itself.
_LEAST_CREDIBILITY_CONSTANT = 0.02
# The least standard deviation of drivers' rates, over their mean. It is a judgement, which keeps k
# finite where the counts vary no more than chance would make them.
_LEAST_SPREAD = 0.1
# Exposures whose root mean square distance from 1 is under this are nearly all whole periods. A
# model is then much the same whether the column was taken as counts or as rates.
_NEARLY_WHOLE = 0.05

# A column that is not known to count events is taken as a total if its elasticity is within this of
# 1, and has under half this standard error. It is a judgement: no rating factor comes near it.
_PLAIN_ELASTICITY = 0.3


class Moments(NamedTuple):
    """Sums over some rows of a column's value x and the exposure e. The names are stored keys."""

    rows: float
    fractional: float  # how many of the values are not whole numbers
    x: float
    e: float
    xx: float
    xe: float
    ee: float

    @classmethod
    def of(cls, values: Floats, exposure: Floats) -> "Moments":
        """Return the sums over the rows that have some exposure, and a value of 0 or more."""
        known = (values >= 0) & (exposure > 0)
        x, e = values[known], _rounded(exposure[known])
        fractional = (x != np.floor(x)).sum()
        if x.any():
            x = x.clip(max=_OUTLYING * np.quantile(x[x > 0], 0.99))
        terms = x, e, x * x, x * e, e * e
        return cls(float(len(x)), float(fractional), *(float(term.sum()) for term in terms))

    @property
    def show_counts(self) -> bool:
        """Whether the values are likelier to be counts over each row's exposure than rates."""
        if self.x <= 0:
            return False
        log_odds = -_PRIOR_LOG_ODDS if self.fractional else _PRIOR_LOG_ODDS
        score, precision = self._elasticity
        # The normal log likelihood of an elasticity of 1, less that of 0.
        return log_odds + score - precision / 2 > 0

    @property
    def are_plainly_totals(self) -> bool:
        """Whether the values are in proportion to exposure beyond doubt, with no prior to help.

        Whole numbers that are seldom above 1 never are, since a flag may just mark long policies.
        """
        if self.x <= 0 or not (self.fractional or self.xx > 2 * self.x):
            return False
        score, precision = self._elasticity
        is_precise = precision > (2 / _PLAIN_ELASTICITY) ** 2
        return is_precise and abs(score / precision - 1) < _PLAIN_ELASTICITY

    @property
    def _elasticity(self) -> tuple[float, float]:
        """The least-squares elasticity in exposure times its precision, and that precision."""
        mean, slope_of_counts = self.x / self.rows, self.x / self.e
        variance = max(self.xx / self.rows - mean**2, (_LEAST_SPREAD * mean) ** 2)
        products, squares = self.xe - mean * self.e, self.ee - self.e**2 / self.rows
        return slope_of_counts * products / variance, slope_of_counts**2 * squares / variance

    @property
    def credibility_constant(self) -> float:
        """The exposure k at which a driver's own rate weighs as much as the mean."""
        mean = self.x / self.e
        if self.fractional:
            return _LEAST_CREDIBILITY_CONSTANT
        # About mean * e, a count's variance is mean * e by chance, and e² times that of the rates.
        between = (self.xx - 2 * mean * self.xe + mean**2 * self.ee - self.x) / self.ee
        return max(mean / max(between, (_LEAST_SPREAD * mean) ** 2), _LEAST_CREDIBILITY_CONSTANT)

    def credible_rate(self, counts: Floats, exposure: Floats) -> Floats:
        """Return the Bühlmann credibility estimate of the rate behind each count."""
        k = self.credibility_constant
        return (counts + k * self.x / self.e) / (exposure + k)

    @property
    def are_of_whole_periods(self) -> bool:
        """Whether nearly all of the rows cover one whole period."""
        return self.ee - 2 * self.e + self.rows <= _NEARLY_WHOLE**2 * self.rows


class ByDistance(NamedTuple):
    """How one column of counts becomes a rate for the distance driven.

    Attributes:
        feature: The name of the feature that holds the distance.
        unit: The distance of an average whole period.
        moments: The training table's, with the distance in that unit as the exposure.
    """

    feature: str
    unit: float
    moments: Moments

    def rate(self, counts: Floats, distance: Floats) -> Floats:
        """Return the events in one `unit` of distance, or NaN where either is blank or negative."""
        rate = self.moments.credible_rate(counts, distance.clip(0) / self.unit)
        return np.where((counts >= 0) & (distance >= 0), rate, np.nan)


class Footing(NamedTuple):
    """How one column of harsh events, or of another total, is put on a whole period's footing.

    Attributes:
        counts: Whether the column holds counts. If not it holds rates, and is left as it is.
        moments: Those of the table on which the model was trained.
        by_distance: How it becomes a rate in the rows that have a distance, if it does.
    """

    counts: bool
    moments: Moments
    by_distance: ByDistance | None = None

    @classmethod
    def of(cls, moments: Moments) -> "Footing":
        """Return the footing that a column's own values show."""
        return cls(moments.show_counts, moments)

    def given(self, scored: Moments) -> "Footing":
        """Return the footing for a table to be `scored`, which may have the first part periods.

        Training on whole periods could not tell counts from rates, so the two tables decide
        together. Otherwise training's choice stands, since the model was fitted to it.
        """
        if not (self.moments.are_of_whole_periods and self.moments.x > 0):
            return self
        both = Moments(*np.add(self.moments, scored).tolist())
        return self._replace(counts=both.show_counts)

    def whole_period(self, counts: Floats, exposure: Floats) -> Floats:
        """Return the events in one whole period, for each count over its `exposure` in periods.

        A blank stays blank. A negative value, or a positive one with no exposure, was not counted
        over this exposure, and stays as it is.
        """
        e = _rounded(exposure)
        rate = self.moments.credible_rate(counts, e)
        whole = np.where(e < 1, counts + (1 - e) * rate, counts / np.maximum(e, 1))
        return np.where((counts < 0) | ((counts > 0) & (e == 0)), counts, whole)


def _rounded(exposure: Floats) -> Floats:
    """Return the exposures, with those that are all but a whole period as exactly 1."""
    return np.where(np.abs(exposure - 1) <= _ROUNDING, 1.0, exposure)


def has_uneven_exposure(exposure: Floats) -> bool:
    """Return whether any row covers more or less than one whole period."""
    return bool((_rounded(exposure) != 1).any())
