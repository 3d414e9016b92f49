"""The effect of discounts on scores, and the test of whether there is one.

Estimand: the slope b in the partially linear model

    log(next period's scored claims / this period's) = -b * discount + g(covariates) + noise

Method: the residual-on-residual regression of double machine learning. With z the treatment
residual and r the outcome residual, b = -sum(z r) / sum(z z). Whether b is above 0 is decided by a
score test of sum(z r) against its standard error, clustered by driver. That needs no model of the
scores' noise, whose skew a likelihood can mistake for a response.

Assumptions: random assignment, or else unconfoundedness and a nuisance model that fits nearly
exactly. If the effect varies, b is its mean weighted by the variance of z.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ubi_ray.causal.significance import Z_99
from ubi_ray.causal.study import LINEAR, Cohort, Study
from ubi_ray.causal.variables import HARSH, LOG_PROBABILITY, LOG_SEVERITY
from ubi_ray.compute.arrays import Floats

# Outside trials, the nuisance model misses a little of both the discounts and the scores, and the
# two misses correlate however many rows there are. The test allows for a spurious correlation of
# this size. It was sized on simulated books in which nobody responds and discounts follow a rule
# that splines cannot quite fit: without it, a large one shows a response. No real book has checked
# it. A larger value makes a plan slower to spend where there was no trial.
MISFIT = 0.01
# This is added to a driver's expected count of harsh events before dividing by it, so that counts
# which are mostly Poisson noise weigh less. It is a judgement: an expected count of 3 weighs half.
_FEW_EVENTS = 3.0


@dataclass(frozen=True)
class ScoreEffect:
    """The estimated effect of discounts on scores.

    Attributes:
        slope: The fall in log scored claims for each unit of discount. At 2, a 10% discount lowers
            the next period's scored claims by about 18%.
        std_error: The standard error of the slope.
        detected: Whether the slope is above 0 by the 99% test.
        discounted_rows: The number of rows with a discount that it rests on.
    """

    slope: float
    std_error: float
    detected: bool
    discounted_rows: int = 0

    @property
    def largest_slope(self) -> float:
        """The upper end of the slope's 99% interval."""
        return self.slope + Z_99 * self.std_error

    @property
    def relative_std_error(self) -> float:
        """The standard error as a share of the slope, or infinity if no effect was detected."""
        return self.std_error / self.slope if self.detected else np.inf


NO_SCORE_EFFECT = ScoreEffect(0.0, np.inf, False)


def estimate_score_effect(study: Study) -> ScoreEffect:
    """Return the slope of log scored claims in the discount, with its standard error and test."""
    sums, products = study.clustered_sums(_regression_terms)
    fall, zz, rr, rows, expected, expected_squares = sums
    if zz <= 0:
        return NO_SCORE_EFFECT
    equation = np.array([1, -fall / zz, 0, 0, 0, 0])
    # A line fits a handful of discounts too well, so the homoskedastic variance is a floor.
    noise = (rr - fall**2 / zz) / rows
    steered = 0.0 if study.randomised else max(expected_squares - expected**2 / rows, 0.0)
    misfit = MISFIT**2 * zz * rr * steered / (steered + zz)
    std_error = np.sqrt(max(equation @ products @ equation, noise * zz, 0) + misfit) / zz
    detected = fall > Z_99 * np.sqrt(products[0, 0] + misfit)
    discounted = sum(band.rows for band in study.bands)
    return ScoreEffect(float(fall / zz), float(std_error), bool(detected), discounted)


def _log_score_residuals(cohort: Cohort) -> Floats:
    """Return the outcome residuals of log probability and log severity, as (2, rows)."""
    return np.array([cohort.outcome_residual(each) for each in (LOG_PROBABILITY, LOG_SEVERITY)])


def _regression_terms(cohort: Cohort) -> Floats:
    """Return each row's -zr, z², r², 1, m and m², as (6, rows), or zeros if it has no next score.

    z is the residual of the discount, m its expected value, and r the residual of log scored
    claims.
    """
    residuals = _log_score_residuals(cohort)
    r, known = np.nansum(residuals, axis=0), ~np.isnan(residuals).all(axis=0)
    z = cohort.treatment_residual(LINEAR) * known
    expected = cohort.expected_treatment[LINEAR].astype(float) * known
    return np.array([-z * r, z**2, r**2, known, expected, expected**2])


def one_period_falls(study: Study, curve: int, habituation: float) -> tuple[float, float]:
    """Return the shares by which a unit of dose cuts the next scored probability and severity.

    Each is the slope of the next score on the dose, over the mean of that score with no discount.
    Both are measured against the nuisance model's prediction. `curve` is the index in SATURATIONS
    of the curve that turns discounts into doses, which `habituation` then wears.
    """
    sums, _ = study.clustered_sums(_channel_terms, curve, habituation)
    falls, residuals, zz, doses, rows = sums.reshape(5, 2)
    slopes = falls / zz.clip(1e-300)
    undiscounted = 1 + (residuals + slopes * doses) / rows.clip(1)
    probability, severity = (slopes / undiscounted).tolist()
    return probability, severity


def _channel_terms(cohort: Cohort, curve: int, habituation: float) -> Floats:
    """Return each row's -zr, r, z², dose and 1, for probability and for severity, as (10, rows).

    z is the residual of the dose, and r is the next score over its predicted value, less 1.
    """
    left = (1 - habituation) ** cohort.paid_before
    r, z = relative_residuals(cohort), left * cohort.treatment_residual(curve)
    known = ~np.isnan(cohort.outcomes[[LOG_PROBABILITY, LOG_SEVERITY]] + r)
    terms = -z * r, r, z**2, left * cohort.treatment[curve], 1.0
    return np.vstack([term * known for term in terms])


def noise_correlation(study: Study) -> float:
    """Return the correlation between the noise in scored probability and in scored severity.

    It is measured on drivers who have had no discount yet. It is 0 if it would be negative, or if
    there are fewer than 100 such rows.
    """
    gram = np.sum(study.cohorts.map(_noise_gram), axis=0)
    # Their predictions allow for a discount that they did not get, so that is partialled out.
    left = gram[2:, 2:] - gram[2:, :2] @ np.linalg.pinv(gram[:2, :2]) @ gram[:2, 2:]
    if gram[0, 0] < 100 or np.diag(left).min() < 1e-9:
        return 0.0
    return float(max(left[0, 1] / np.sqrt(left[0, 0] * left[1, 1]), 0))


def _noise_gram(cohort: Cohort) -> Floats:
    """Return the 4 by 4 matrix X'X over the rows of drivers who have had no discount yet.

    The columns of X are 1, the expected discount, and the two log scores' residuals.
    """
    ones, expected = np.ones(len(cohort.assigned)), cohort.expected_treatment[LINEAR]
    columns = np.array([ones, expected, *_log_score_residuals(cohort)])
    columns = columns[:, cohort.undiscounted & ~np.isnan(columns.sum(axis=0))]
    return columns @ columns.T


def relative_residuals(cohort: Cohort) -> Floats:
    """Return each channel's next score over its predicted value, less 1, as (2, rows).

    The dynamics are linear in these, and not in their logs. They are capped at e - 1 to limit
    outliers, and are NaN unless the row has a next score and was freshly drawn.
    """
    residuals = _log_score_residuals(cohort)
    unknown = np.isnan(residuals).all(axis=0) | ~cohort.freshly_drawn
    return np.where(unknown, np.nan, np.expm1(np.nan_to_num(residuals).clip(max=1.0)))


def _relative_falls(cohort: Cohort, from_events: bool) -> tuple[Floats, Floats]:
    """Return each row's relative fall, and the weight of its dose residual, or zeros if unknown.

    A relative fall is the share by which the next value is under the nuisance model's prediction.
    It is that of scored probability plus that of scored severity, or with `from_events` that of all
    harsh events together.
    """
    if from_events:
        counted = ~np.isnan(cohort.outcomes[HARSH:])
        usual = (cohort.fitted[HARSH:] * counted).sum(axis=0, dtype=float).clip(0)
        change = (np.nansum(cohort.outcomes[HARSH:], axis=0) - usual) / (usual + _FEW_EVENTS)
        change, weight = change.clip(-3, 3), cohort.freshly_drawn * usual / (usual + _FEW_EVENTS)
    else:
        change, weight = relative_residuals(cohort).sum(axis=0), np.ones(len(cohort.assigned))
    unknown = np.isnan(change)
    return np.where(unknown, 0.0, -change), np.where(unknown, 0.0, weight)


def falls_and_doses(cohort: Cohort, curve: int, from_events: bool) -> Floats:
    """Return each row's relative fall and its dose residual, as (2, rows), or zeros if unknown.

    The slope of the first on the second is the response. The fall is that of `_relative_falls`.
    """
    fall, weight = _relative_falls(cohort, from_events)
    z = weight * cohort.treatment_residual(curve)
    return np.array([fall * (z != 0), z])


def slope_terms(cohort: Cohort, curves: Sequence[int], from_events: bool) -> Floats:
    """Return each row's fall * z and z² on each curve in turn, as (2 * curves, rows).

    The ratio of a pair's sums is the response on that curve. The fall and the dose residual z are
    those of `falls_and_doses`.
    """
    fall, weight = _relative_falls(cohort, from_events)
    terms = np.empty((2 * len(curves), len(fall)))
    for k, curve in enumerate(curves):
        z = weight * cohort.treatment_residual(curve)
        terms[2 * k], terms[2 * k + 1] = fall * z, z * z
    return terms


def harsh_events_respond(study: Study) -> bool:
    """Return whether the history counts harsh events, and discounts lowered them at 99%."""
    (fall, _), products = study.clustered_sums(slope_terms, [LINEAR], True)
    return bool(fall > Z_99 * np.sqrt(products[0, 0]))
