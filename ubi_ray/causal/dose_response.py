"""The dose-response curve: how much less a large discount does than its size suggests.

Estimand: the saturation s in

    relative fall in scores = response * (1 - exp(-s * discount)) / s

Method: a profile likelihood on a grid. For each s in SATURATIONS, the fall is regressed on the
residual of the dose. The straight line (s = 0) is kept unless a likelihood ratio test rejects it at
1%. Beside that, one regression on the bands of discounts gives points that assume no curve.

Assumptions: random assignment or unconfoundedness, and one curve for all drivers. One size of
discount fits every curve alike, and so says nothing. Where harsh events respond, they must show a
curve too. Plans give the largest discounts to the riskiest drivers, and a risk model that is flat
among those would pass for saturation.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import softmax

from ubi_ray.causal.score_effect import harsh_events_respond, relative_residuals, slope_terms
from ubi_ray.causal.significance import Z_95
from ubi_ray.causal.study import BANDS, SATURATIONS, Cohort, Study
from ubi_ray.compute.arrays import Floats

# One-sided critical values of the likelihood ratio statistic: 2.326² for 1%, and 1.645² for 5%.
_CRITICAL_1_PERCENT, _CRITICAL_5_PERCENT = 5.41, 2.71
# A curve is looked for only among bands of 30 rows or more, and only if the largest is a quarter
# above the smallest. Both are judgements of the least that could show one.
_LEAST_ROWS, _LEAST_SPREAD = 30, 1.25


@dataclass(frozen=True)
class DosePoint:
    """The share by which one band of discounts cut the next scored claims, with a 95% interval."""

    discount: float
    rows: int
    fall: float
    low: float
    high: float


@dataclass(frozen=True)
class DoseResponse:
    """The chosen curve, and the others that the data allow.

    Attributes:
        saturation: The chosen curve's saturation, which is 0 for the straight line.
        probabilities: The posterior probability of each curve in SATURATIONS.
        relative_responses: The response that fits best on each curve, over that on the chosen one.
    """

    finding: Literal["curved", "straight", "cannot tell"]
    saturation: float
    probabilities: list[float]
    relative_responses: list[float]

    @property
    def curve(self) -> int:
        """The index of the chosen curve in SATURATIONS, and so in the treatment basis."""
        return SATURATIONS.index(self.saturation)


UNKNOWN_CURVE = DoseResponse("cannot tell", 0.0, [], [])


def fit_dose_response(study: Study) -> DoseResponse:
    """Return the best-fitting curve if the straight line is rejected, and else that line."""
    slopes, statistics = _profile_likelihood(study, from_events=False)
    means = [band.mean for band in study.bands if band.rows >= _LEAST_ROWS]
    identified = bool(means) and max(means) >= _LEAST_SPREAD * min(means)
    statistics *= identified
    if statistics.max() > _CRITICAL_1_PERCENT and harsh_events_respond(study):
        of_events = _profile_likelihood(study, from_events=True)[1]
        statistics = statistics if of_events.max() > _CRITICAL_5_PERCENT else of_events
    chosen = int(statistics.argmax()) if statistics.max() > _CRITICAL_1_PERCENT else 0
    prior = np.array([len(slopes) - 1] + [1] * (len(slopes) - 1))  # even odds on the straight line
    return DoseResponse(
        "curved" if chosen else "straight" if identified else "cannot tell",
        SATURATIONS[chosen],
        softmax(statistics / 2 + np.log(prior)).tolist(),
        (slopes / slopes[chosen]).clip(0).tolist() if slopes[chosen] > 0 else [1.0] * len(slopes),
    )


def _profile_likelihood(study: Study, from_events: bool) -> tuple[Floats, Floats]:
    """Return each curve's best response, and its likelihood ratio statistic against the line.

    The outcome is the fall in scores, or with `from_events` in harsh events. The statistic is the
    gain in explained sum of squares, over a cluster-robust estimate of the noise's variance.
    """
    sums, products = study.clustered_sums(slope_terms, range(len(SATURATIONS)), from_events)
    falls, zz = sums[::2], sums[1::2].clip(1e-300)
    slopes, explained = falls / zz, falls.clip(0) ** 2 / zz
    best = int(explained.argmax())
    equation, pair = np.array([1, -slopes[best]]), slice(2 * best, 2 * best + 2)
    noise = max(equation @ products[pair, pair] @ equation / zz[best], 1e-12)
    return slopes, (explained - explained[0]) / noise


def estimate_dose_points(study: Study) -> list[DosePoint]:
    """Return the relative fall in scored claims for each band of discounts that has enough rows.

    It is a least-squares regression on the residuals of the bands' indicators, with cluster-robust
    (sandwich) standard errors.
    """
    gram = np.sum(study.cohorts.map(_band_gram), axis=0)
    bread = np.linalg.pinv(gram[:-1, :-1])
    coefficients = bread @ gram[:-1, -1]
    covariance = bread @ study.clustered_sums(_normal_equation_terms, coefficients)[1] @ bread
    # The intercept is the mean over all rows, from which the discounts' part is taken out.
    shares = np.array([band.rows for band in study.bands]) / study.rows
    level = max(coefficients[0] - shares @ coefficients[1:], 1e-9)
    falls = -coefficients[1:] / level
    margins = Z_95 * np.sqrt(np.diag(covariance)[1:].clip(0)) / level
    return [
        DosePoint(band.mean, band.rows, fall, fall - margin, fall + margin)
        for band, fall, margin in zip(study.bands, falls.tolist(), margins.tolist(), strict=True)
        if band.rows >= _LEAST_ROWS and margin > 0
    ]


def _band_regression_data(cohort: Cohort) -> Floats:
    """Return the regressors and then the outcome of the dose points' fit, as (bands + 2, rows).

    The regressors are an intercept and, for each band of discount sizes, its indicator less its
    propensity. The outcome is the next scored claims over their predicted value. Where that is
    unknown, the whole row is zero.
    """
    scored = (1 + relative_residuals(cohort)).prod(axis=0)
    columns = np.vstack([np.ones(len(scored)), cohort.treatment_residual(BANDS), scored])
    return np.where(np.isnan(scored), 0.0, columns)


def _band_gram(cohort: Cohort) -> Floats:
    """Return a shard's matrix [X y]'[X y] for the regression of scored claims y on the bands X."""
    columns = _band_regression_data(cohort)
    return columns @ columns.T


def _normal_equation_terms(cohort: Cohort, coefficients: Floats) -> Floats:
    """Return each regressor times the row's regression residual, as (bands + 1, rows).

    The regression is that of `_band_regression_data`: relative scored claims on an intercept and on
    each range of discount sizes. These terms give the meat of its sandwich variance.
    """
    columns = _band_regression_data(cohort)
    return columns[:-1] * (columns[-1] - coefficients @ columns[:-1])
