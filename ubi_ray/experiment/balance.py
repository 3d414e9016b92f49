"""Whether a trial's arms differed before the draw by more than chance allows.

Each trait is tested against the discount less its mean under the draw. The level is shared among
the traits, so that one sound trial in a hundred is flagged.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded
from ubi_ray.experiment.cohort import Cohort, Study
from ubi_ray.experiment.panel import Panel

_LEVEL, _MOST_LABELS = 0.01, 12
_LEAST_ROWS = 20  # with a trait, or else its test is not normal


@dataclass(frozen=True)
class Imbalance:
    trait: str
    errors: float  # standard errors by which it is higher among those who drew more


def imbalances(panels: Sharded[Panel], study: Study) -> list[Imbalance]:
    """The traits that differ, the worst first."""
    answers = panels.map(_levels, study.cohorts.reference)
    names = answers[0][0]
    sums, counts, nonzero = np.sum([levels for _, levels in answers], axis=0)
    total, *variances = np.sum(
        panels.map(_leanings, study.cohorts.reference, sums / counts.clip(1)), axis=0
    )
    variance = np.max(variances, axis=0)
    tested = np.flatnonzero((variance > 1e-18) & (nonzero >= _LEAST_ROWS))
    errors = total[tested] / np.sqrt(variance[tested])
    limit = -ndtri(_LEVEL / 2 / max(len(tested), 1))
    found = [Imbalance(names[k], float(z)) for k, z in zip(tested, errors, strict=True)]
    return sorted((f for f in found if abs(f.errors) > limit), key=lambda f: -abs(f.errors))


def _traits(panel: Panel, cohort: Cohort) -> Iterator[tuple[str, Floats]]:
    at, fresh = (cohort.period, cohort.driver), np.where(cohort.fresh, 1.0, np.nan)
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


def _levels(panel: Panel, cohort: Cohort) -> tuple[list[str], Floats]:
    found = [
        (name, [np.nansum(values), (~np.isnan(values)).sum(), (np.abs(values) > 0).sum()])
        for name, values in _traits(panel, cohort)
    ]
    return [name for name, _ in found], np.array([sums for _, sums in found]).T


def _leanings(panel: Panel, cohort: Cohort, means: Floats) -> Floats:
    sums, centred = [], cohort.centred(0)
    for (_, values), mean in zip(_traits(panel, cohort), means, strict=True):
        terms = cohort.by_driver(np.array([centred * (values - mean)]))[0]
        # Where few with a rare trait drew, their terms hardly spread. The usual noise is a floor.
        floor = np.nansum((values - mean) ** 2) * (centred @ centred) / max(len(centred), 1)
        sums.append([terms.sum(), terms @ terms, floor])
    return np.array(sums).T
