"""The effect of random discounts on the drivers who were assigned them.

Estimand: the intention-to-treat effect on the treated, as a total. It is the sum, over the rows
assigned a discount, of the outcome that it acts on less what that would have been as a control.

Method: normalised inverse propensity weighting (the Hájek estimator), with regression adjustment.
With e a row's propensity of a discount in the band, and q that of being a control, each control
has the weight e / q. In each period,

    effect = treated rows * (their mean residual - the controls' weighted mean residual)

A residual is the outcome less the nuisance model's prediction, or the outcome itself where that
gives the smaller variance. Periods are summed. The variance of the sum comes from its influence
function, clustered by driver.

Assumptions: discounts were drawn with the stated propensities, and one driver's discount does not
affect another. Outcomes other than lapses are seen only for drivers who stayed, so discounts must
not change which kinds of driver stay. Nothing is assumed about how the effect varies with the
driver or the discount.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from ubi_ray.causal import variables
from ubi_ray.causal.study import BANDS, Cohort, Study
from ubi_ray.compute.arrays import Floats

_LEAST_ARM = 2  # An arm needs two rows to have a variance.
_LARGE_ARM = 100  # From this many rows, Student's t is within about 1% of the normal.


@dataclass(frozen=True)
class EffectOnTreated:
    """An estimated total effect, in the outcome's own units.

    Attributes:
        treated: The number of treated rows whose outcome is known.
        controls: The number of control rows whose outcome is known.
        estimate: The change in the treated rows' total. A fall is negative.
        std_error: The standard error of that estimate.
        counterfactual: What the treated rows' total would have been, had they been controls.
    """

    treated: int
    controls: int
    estimate: float
    std_error: float
    counterfactual: float

    @property
    def margin(self) -> float:
        """Half the width of the 95% confidence interval."""
        return self.margin_at(0.025)

    def margin_at(self, tail: float) -> float:
        """Return half the width of the interval that errs on each side with probability `tail`.

        It is by Student's t if an arm is small.
        """
        smaller = min(self.treated, self.controls)
        critical = ndtri(tail) if smaller >= _LARGE_ARM else stdtrit(smaller - 1, tail)
        return -self.std_error * float(critical)


class _ArmFits(NamedTuple):
    """What the influence function needs to know of each period's estimate.

    Attributes:
        adjusted: (periods,). 1 where the nuisance model's prediction is subtracted, or else 0.
        means: (2, periods). The mean residual of the treated, and of the controls.
        scales: (2, periods). The signed factor by which each arm's rows enter the total.
    """

    adjusted: Floats
    means: Floats
    scales: Floats


def _weights_and_outcomes(cohort: Cohort, outcome: int, band: int | None) -> tuple[Floats, Floats]:
    """Return each row's weight in the treated and control arms, as (2, rows), and its outcome.

    A treated row weighs 1, and a control weighs its odds of treatment. With `band`, only discounts
    in that range of sizes count as treatment. A row weighs 0 if its outcome is unknown or its trial
    has no control group.
    """
    indicators = cohort.treatment[BANDS]
    propensities = cohort.expected_treatment[BANDS].astype(float)
    chosen = slice(None) if band is None else slice(band, band + 1)
    odds = propensities[chosen].sum(axis=0) / (1 - propensities.sum(axis=0)).clip(1e-9)
    weights = np.array([indicators[chosen].sum(axis=0), (1 - indicators.sum(axis=0)) * odds])
    values = cohort.outcomes[outcome].astype(float)
    return weights * (cohort.has_control_group & ~np.isnan(values)), np.nan_to_num(values)


def _weighted_moments(cohort: Cohort, outcome: int, band: int | None, periods: int) -> Floats:
    """Return a shard's sums of 1, w, wr, wr², w², w²r and w²r², for weights w and residuals r.

    The shape is (7, arms, 2, periods). On the third axis, r is first the raw outcome and then the
    outcome less the nuisance model's prediction.
    """
    weights, values = _weights_and_outcomes(cohort, outcome, band)
    sums = np.zeros((7, 2, 2, periods))
    for arm, weight in enumerate(weights):
        rows = np.flatnonzero(weight)
        w, period = weight[rows], cohort.period[rows]
        for k, r in enumerate((values[rows], values[rows] - cohort.fitted[outcome, rows])):
            terms = None, w, w * r, w * r * r, w * w, w * w * r, (w * r) ** 2
            sums[:, arm, k] = [np.bincount(period, term, periods) for term in terms]
    return sums


def _influence(cohort: Cohort, outcome: int, band: int | None, fits: _ArmFits) -> Floats:
    """Return each row's contribution to the error of the effect over all periods, as (1, rows)."""
    weights, values = _weights_and_outcomes(cohort, outcome, band)
    residuals = values - fits.adjusted[cohort.period] * cohort.fitted[outcome]
    means, scales = fits.means[:, cohort.period], fits.scales[:, cohort.period]
    return (weights * scales * (residuals - means)).sum(axis=0, keepdims=True)


def effects_on_treated(
    study: Study, periods: int, outcome: int, band: int | None = None
) -> dict[int | None, EffectOnTreated]:
    """Return the effect on one outcome for each period's discounts, and under None for them all.

    `periods` is the length of the panel. With `band`, only discounts in that band count as treated.
    A period is left out unless each arm has two known outcomes, so the result may be empty.
    """
    sums = np.sum(study.cohorts.map(_weighted_moments, outcome, band, periods), axis=0)
    counts, w, wr, wrr, ww, wwr, wwrr = sums
    usable = np.flatnonzero(counts[:, 0].min(axis=0) >= _LEAST_ARM)
    if not len(usable):
        return {}
    means, scales = wr / w.clip(1e-300), w[0] * (w > 0) / w.clip(1e-300)
    squares = (wwrr - 2 * means * wwr + means**2 * ww).clip(0)
    if outcome == variables.SCORES or outcome >= variables.HARSH:
        # These are so exact that much of the treated arm's spread is in the effects themselves.
        # That is no error in their total, so the controls' spread is taken if it is less.
        implied = scales[1] * (wrr[1] - means[1] * wr[1]).clip(0)
        scales[0] *= np.sqrt(np.minimum(implied / squares[0].clip(1e-300), 1))
    variances = (scales**2 * squares).sum(axis=0)
    best, every = variances.argmin(axis=0), np.arange(periods)
    estimates = (w[0] * (means[0] - means[1]))[best, every]
    counterfactuals = wr[0, 0] - estimates

    def summed_over(chosen: list[int], variance: float) -> EffectOnTreated:
        """Return the effect summed over some periods, given the variance of that sum."""
        treated, controls = counts[:, 0, chosen].sum(axis=1).astype(int).tolist()
        total, level = float(estimates[chosen].sum()), float(counterfactuals[chosen].sum())
        return EffectOnTreated(treated, controls, total, float(np.sqrt(variance)), level)

    signs = np.outer([1, -1], np.isin(every, usable))
    fits = _ArmFits(best * 1.0, means[:, best, every], signs * scales[:, best, every])
    variance = study.clustered_sums(_influence, outcome, band, fits)[1].item()
    found: dict[int | None, EffectOnTreated] = {
        t: summed_over([t], variances[best[t], t]) for t in usable.tolist()
    }
    return found | {None: summed_over(usable.tolist(), variance)}
