"""The total effect of random discounts on those who got them, against their controls.

With e the chance of a discount in the band and q that of being a control, each control stands for
e / q treated drivers. In each period the effect is

    treated * (their mean residual - the controls' weighted mean residual)

This assumes nothing about how the effect varies with the driver or the discount. A residual is the
outcome less its forecast, or the outcome itself where that varies less. Periods are summed, and
the variance of their sum is clustered by driver.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ubi_ray.compute.arrays import Floats
from ubi_ray.experiment import measures
from ubi_ray.experiment.cohort import BANDS, Cohort, Study

Z = 1.959964  # of a 95% interval
_LEAST_ARM, _LARGE_ARM = 2, 100


@dataclass(frozen=True)
class Contrast:
    treated: int
    controls: int
    estimate: float
    error: float
    without: float  # the treated drivers' total, had they been controls

    @property
    def margin(self) -> float:
        """Half the width of the 95% interval."""
        smaller = min(self.treated, self.controls)
        return self.error * (Z if smaller >= _LARGE_ARM else float(stdtrit(smaller - 1, 0.975)))


class Centring(NamedTuple):
    """By period, and for the last two by arm and period."""

    adjusted: Floats  # 1 where the forecast is subtracted
    means: Floats
    scales: Floats


def _arms(cohort: Cohort, outcome: int, band: int | None) -> tuple[Floats, Floats]:
    """Each row's weight among the treated and among the controls, and its outcome."""
    marks, chances = cohort.marks[BANDS], cohort.expected[BANDS].astype(float)
    chosen = slice(None) if band is None else slice(band, band + 1)
    odds = chances[chosen].sum(axis=0) / (1 - chances.sum(axis=0)).clip(1e-9)
    weights = np.array([marks[chosen].sum(axis=0), (1 - marks.sum(axis=0)) * odds])
    values = cohort.outcomes[outcome].astype(float)
    return weights * (cohort.controlled & ~np.isnan(values)), np.nan_to_num(values)


def _moments(cohort: Cohort, outcome: int, band: int | None, periods: int) -> Floats:
    """Moments by arm, by whether the forecast is subtracted, and by period."""
    weights, values = _arms(cohort, outcome, band)
    sums = np.zeros((7, 2, 2, periods))
    for arm, weight in enumerate(weights):
        rows = np.flatnonzero(weight)
        w, period = weight[rows], cohort.period[rows]
        for k, r in enumerate((values[rows], values[rows] - cohort.forecasts[outcome, rows])):
            terms = None, w, w * r, w * r * r, w * w, w * w * r, (w * r) ** 2
            sums[:, arm, k] = [np.bincount(period, term, periods) for term in terms]
    return sums


def _influence(cohort: Cohort, outcome: int, band: int | None, centring: Centring) -> Floats:
    weights, values = _arms(cohort, outcome, band)
    residuals = values - centring.adjusted[cohort.period] * cohort.forecasts[outcome]
    means, scales = centring.means[:, cohort.period], centring.scales[:, cohort.period]
    return (weights * scales * (residuals - means)).sum(axis=0, keepdims=True)


def contrasts(
    study: Study, periods: int, outcome: int, band: int | None = None
) -> dict[int | None, Contrast]:
    """By period, and under None for all. A period needs two known outcomes in each arm."""
    sums = np.sum(study.cohorts.map(_moments, outcome, band, periods), axis=0)
    counts, w, wr, wrr, ww, wwr, wwrr = sums
    usable = np.flatnonzero(counts[:, 0].min(axis=0) >= _LEAST_ARM)
    if not len(usable):
        return {}
    means, scales = wr / w.clip(1e-300), w[0] / w.clip(1e-300)
    squares = (wwrr - 2 * means * wwr + means**2 * ww).clip(0)
    if outcome == measures.SCORES or outcome >= measures.HARSH:
        # These are so exact that much of the treated arm's spread is in the effects themselves.
        # That is no error in their total, so the controls' spread is taken if it is less.
        implied = scales[1] * (wrr[1] - means[1] * wr[1]).clip(0)
        scales[0] *= np.sqrt(np.minimum(implied / squares[0].clip(1e-300), 1))
    variances = (scales**2 * squares).sum(axis=0)
    best, every = variances.argmin(axis=0), np.arange(periods)
    estimates = (w[0] * (means[0] - means[1]))[best, every]
    without = wr[0, 0] - estimates

    def over(chosen: list[int], variance: float) -> Contrast:
        treated, controls = counts[:, 0, chosen].sum(axis=1).astype(int).tolist()
        total, level = float(estimates[chosen].sum()), float(without[chosen].sum())
        return Contrast(treated, controls, total, float(np.sqrt(variance)), level)

    signs = np.outer([1, -1], np.isin(every, usable))
    centring = Centring(best * 1.0, means[:, best, every], signs * scales[:, best, every])
    variance = study.totals(_influence, outcome, band, centring)[1].item()
    found: dict[int | None, Contrast] = {
        t: over([t], variances[best[t], t]) for t in usable.tolist()
    }
    return found | {None: over(usable.tolist(), variance)}
