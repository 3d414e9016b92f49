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
from ubi_ray.model.panel import Panel, at_rows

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
    """Yield each covariate's name and its value in each freshly drawn row.

    They are the scores, past claims, harsh events and features, with an indicator for each label.
    Rows whose arm was drawn in an earlier period are left out, since a value may then be an effect.
    """
    at = cohort.period[cohort.freshly_drawn], cohort.driver[cohort.freshly_drawn]
    yield "scores", np.log1p(at_rows(panel.scores, *at).prod(axis=0))
    yield "claimants", at_rows(panel.claimed, *at)
    for name, counts in zip(panel.harsh_names, panel.harsh, strict=True):
        if name not in panel.feature_names:
            yield name, at_rows(counts, *at)
    for name, labels, feature in zip(
        panel.feature_names, panel.categories, panel.features, strict=True
    ):
        values = at_rows(feature, *at).astype(float)
        if labels is None:
            yield name, values
        for code, label in enumerate((labels or ())[:_MOST_LABELS]):
            yield f"{name} {label}", (values == code).astype(float)


def _covariate_totals(panel: Panel, cohort: Cohort) -> tuple[list[str], Floats]:
    """Return the covariates' names, and a (3, covariates) array of totals over a shard's rows.

    The totals are the sum, the number of known values, and the number that are not zero.
    """
    names, totals = [], []
    for name, values in _covariates(panel, cohort):
        known = values[~np.isnan(values)]
        names.append(name)
        totals.append([known.sum(dtype=float), len(known), np.count_nonzero(known)])
    return names, np.array(totals).T


def _balance_sums(panel: Panel, cohort: Cohort, means: Floats) -> Floats:
    """Return a shard's sum(z * (x - mean)) and two estimates of its variance, as (3, covariates).

    x is the covariate, and z the discount less its expected value. The first estimate is
    cluster-robust, and the second homoskedastic. The test takes the larger, because the robust one
    is too small where few rows with a rare covariate were treated.
    """
    sums, z = [], cohort.treatment_residual(LINEAR)
    variance = z @ z / max(len(z), 1)
    z, drivers = z[cohort.freshly_drawn], cohort.driver[cohort.freshly_drawn]
    for (_, values), mean in zip(_covariates(panel, cohort), means, strict=True):
        centred = values - mean
        centred[np.isnan(centred)] = 0.0
        terms = np.bincount(drivers, z * centred)
        sums.append([terms.sum(), terms @ terms, centred @ centred * variance])
    return np.array(sums).T
