"""The covariate balance test: whether a trial's arms differed before the draw, beyond chance.

For each pre-treatment covariate x, with z the treatment residual, the statistic is

    sum(z * (x - mean(x))) / its standard error, clustered by driver

Under random assignment it is about standard normal. The level has a Bonferroni correction for the
number of covariates, so that about one sound trial in a hundred is flagged.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ubi_ray.causal.study import LINEAR, Cohort, Study
from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded
from ubi_ray.model.panel import Panel

_LEVEL, _MOST_LABELS = 0.01, 12
_LEAST_ROWS = 20  # A covariate that is non-zero in fewer rows has no normal statistic.


@dataclass(frozen=True)
class Imbalance:
    """A covariate that fails the test. `z_score` is positive if the treated had more of it."""

    covariate: str
    z_score: float


def find_imbalances(panels: Sharded[Panel], study: Study) -> list[Imbalance]:
    """Return the covariates on which a randomised study's arms differ, the worst first."""
    answers = panels.map(_covariate_totals, study.cohorts.reference)
    names = answers[0][0]
    sums, counts, nonzero = np.sum([totals for _, totals in answers], axis=0)
    total, *variances = np.sum(
        panels.map(_balance_sums, study.cohorts.reference, sums / counts.clip(1)), axis=0
    )
    variance = np.max(variances, axis=0)
    tested = np.flatnonzero((variance > 1e-18) & (nonzero >= _LEAST_ROWS))
    z_scores = total[tested] / np.sqrt(variance[tested])
    limit = -ndtri(_LEVEL / 2 / max(len(tested), 1))
    found = [Imbalance(names[k], float(z)) for k, z in zip(tested, z_scores, strict=True)]
    return sorted((f for f in found if abs(f.z_score) > limit), key=lambda f: -abs(f.z_score))


def _covariates(panel: Panel, cohort: Cohort) -> Iterator[tuple[str, Floats]]:
    """Yield each covariate's name and its value in each row.

    They are the scores, past claims, harsh events and features, with an indicator for each label. A
    value is NaN if the row's arm was drawn in an earlier period, since it may then be an effect.
    """
    at, fresh = (cohort.period, cohort.driver), np.where(cohort.freshly_drawn, 1.0, np.nan)
    yield "scores", np.log1p(panel.scores[:, *at].prod(axis=0)) * fresh
    yield "claimants", panel.claimed[at] * fresh
    for name, counts in zip(panel.harsh_names, panel.harsh, strict=True):
        if name not in panel.feature_names:
            yield name, counts[at] * fresh
    for name, labels, feature in zip(
        panel.feature_names, panel.categories, panel.features, strict=True
    ):
        if labels is None:
            yield name, feature[at] * fresh
        for code, label in enumerate((labels or ())[:_MOST_LABELS]):
            yield f"{name} {label}", (feature[at] == code) * fresh


def _covariate_totals(panel: Panel, cohort: Cohort) -> tuple[list[str], Floats]:
    """Return the covariates' names, and a (3, covariates) array of totals over a shard's rows.

    The totals are the sum, the number of known values, and the number that are not zero.
    """
    found = [
        (name, [np.nansum(values), (~np.isnan(values)).sum(), (np.abs(values) > 0).sum()])
        for name, values in _covariates(panel, cohort)
    ]
    return [name for name, _ in found], np.array([sums for _, sums in found]).T


def _balance_sums(panel: Panel, cohort: Cohort, means: Floats) -> Floats:
    """Return a shard's sum(z * (x - mean)) and two estimates of its variance, as (3, covariates).

    x is the covariate, and z the discount less its expected value. The first estimate is
    cluster-robust, and the second homoskedastic. The test takes the larger, because the robust one
    is too small where few rows with a rare covariate were treated.
    """
    sums, z = [], cohort.treatment_residual(LINEAR)
    for (_, values), mean in zip(_covariates(panel, cohort), means, strict=True):
        terms = cohort.sum_by_driver(np.array([z * (values - mean)]))[0]
        homoskedastic = np.nansum((values - mean) ** 2) * (z @ z) / max(len(z), 1)
        sums.append([terms.sum(), terms @ terms, homoskedastic])
    return np.array(sums).T
