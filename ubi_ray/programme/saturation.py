"""How much less a large discount does than its size suggests.

For each saturation on a grid, the change in scores is regressed on the dose less its expected
value. The straight line is kept unless the best curve beats it by more than chance would once in
a hundred times. One size of discount fits every curve alike, and so says nothing.

Harsh events must show a curve too, where they respond. Plans give the largest discounts to the
riskiest drivers, and a risk model that is flat among those would pass for saturation.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import softmax

from ubi_ray.compute.arrays import Floats
from ubi_ray.experiment.cohort import BANDS, SATURATIONS, Cohort, Study
from ubi_ray.experiment.contrast import Z
from ubi_ray.programme.movement import events_move, ratios, slope_terms

_REJECTED, _SECONDED = 5.41, 2.71  # twice the log likelihood ratio: at 1% and 5%, on one side
_LEAST_ROWS, _LEAST_SPREAD = 30, 1.25  # of a size that counts, and the largest over the smallest


@dataclass(frozen=True)
class SizePoint:
    """The share by which discounts of about one size cut the next period's scored claims."""

    discount: float
    rows: int
    fall: float
    low: float
    high: float


@dataclass(frozen=True)
class Shape:
    finding: Literal["curved", "straight", "cannot tell"]
    saturation: float
    # For each of SATURATIONS: how probable it is, and the response that would go with it over ours.
    chances: list[float]
    responses: list[float]


def fit_shape(study: Study) -> Shape:
    slopes, evidence = _fit_curves(study, from_events=False)
    means = [band.mean for band in study.bands if band.rows >= _LEAST_ROWS]
    told = bool(means) and max(means) >= _LEAST_SPREAD * min(means)
    evidence *= told
    if evidence.max() > _REJECTED and events_move(study):
        counted = _fit_curves(study, from_events=True)[1]
        evidence = evidence if counted.max() > _SECONDED else counted
    chosen = int(evidence.argmax()) if evidence.max() > _REJECTED else 0
    prior = np.array([len(slopes) - 1] + [1] * (len(slopes) - 1))  # even odds on the straight line
    return Shape(
        "curved" if chosen else "straight" if told else "cannot tell",
        SATURATIONS[chosen],
        softmax(evidence / 2 + np.log(prior)).tolist(),
        (slopes / slopes[chosen]).clip(0).tolist() if slopes[chosen] > 0 else [1.0] * len(slopes),
    )


def _fit_curves(study: Study, from_events: bool) -> tuple[Floats, Floats]:
    """Each curve's slope, and twice its log likelihood over the straight line's."""
    sums, products = study.totals(_dose_terms, from_events)
    falls, sizes = sums[::2], sums[1::2].clip(1e-300)
    slopes, explained = falls / sizes, falls.clip(0) ** 2 / sizes
    best = int(explained.argmax())
    line, pair = np.array([1, -slopes[best]]), slice(2 * best, 2 * best + 2)
    noise = max(line @ products[pair, pair] @ line / sizes[best], 1e-12)
    return slopes, (explained - explained[0]) / noise


def _dose_terms(cohort: Cohort, from_events: bool) -> Floats:
    return np.vstack([slope_terms(cohort, curve, from_events) for curve in range(len(SATURATIONS))])


def size_points(study: Study) -> list[SizePoint]:
    """One regression on all the bands, which assumes no curve."""
    gram = np.sum(study.cohorts.map(_band_gram), axis=0)
    inverse = np.linalg.pinv(gram[:-1, :-1])
    weights = inverse @ gram[:-1, -1]
    spread = inverse @ study.totals(_band_terms, weights)[1] @ inverse
    # The first weight is the mean over all rows, from which the discounts' part is taken out.
    shares = np.array([band.rows for band in study.bands]) / study.rows
    level = max(weights[0] - shares @ weights[1:], 1e-9)
    falls, margins = -weights[1:] / level, Z * np.sqrt(np.diag(spread)[1:].clip(0)) / level
    return [
        SizePoint(band.mean, band.rows, fall, fall - margin, fall + margin)
        for band, fall, margin in zip(study.bands, falls.tolist(), margins.tolist(), strict=True)
        if band.rows >= _LEAST_ROWS and margin > 0
    ]


def _band_columns(cohort: Cohort) -> Floats:
    scored = (1 + ratios(cohort)).prod(axis=0)
    columns = np.vstack([np.ones(len(scored)), cohort.centred(BANDS), scored])
    return np.where(np.isnan(scored), 0.0, columns)


def _band_gram(cohort: Cohort) -> Floats:
    columns = _band_columns(cohort)
    return columns @ columns.T


def _band_terms(cohort: Cohort, weights: Floats) -> Floats:
    columns = _band_columns(cohort)
    return columns[:-1] * (columns[-1] - weights @ columns[:-1])
