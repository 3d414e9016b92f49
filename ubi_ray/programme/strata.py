"""Who responds: strata of drivers, found from their features.

With r a row's unforeseen change and z its dose less the expected one, trees fit the response b by
least squares of r + b(features) * z (an R-learner). They sort drivers whom they never saw into a
few strata, and each stratum's response is then measured afresh on those drivers. Strata are kept
only if they differ beyond chance and by enough to matter.

r is from harsh events where those respond. A risk model's trees are flat in places, so the same
change in driving moves some drivers' scores and not others', which would pass for a difference.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.compute.sharded import Sharded
from ubi_ray.experiment.cohort import BANDS, Cohort, Study, in_order
from ubi_ray.experiment.forecast import folds_of
from ubi_ray.experiment.panel import Panel
from ubi_ray.programme.movement import events_move, signal_of, slope_terms
from ubi_ray.programme.portrait import Portrait, portray
from ubi_ray.programme.trees import FoldedTrees, grow, last_periods

_SAMPLE_ROWS = 25_000, 40_000  # of controls, and of rows with a discount
_STRATA, _LEAST_LEAF = 7, 40  # the latter in rows with a typical discount
_CONFIRMED, _MATERIAL = 3.0, 0.12  # standard errors; the strata's spread over the mean response


@dataclass(frozen=True)
class Strata:
    trees: FoldedTrees
    edges: Floats  # between the strata, in the trees' prediction
    relative: list[float]  # each one's response over the mean, ascending
    shares: list[float]  # of the rows compared
    error: float  # the relative standard error of a response, for those who respond
    from_events: bool
    portrait: Portrait | None

    def of_drivers(self, panel: Panel) -> Ints:
        features = panel.features[:, last_periods(panel), np.arange(len(panel.draws))]
        return np.searchsorted(self.edges, self.trees(features, folds_of(panel.draws)))

    def of_rows(self, panel: Panel, cohort: Cohort) -> Floats:
        """The relative response of each of a cohort's rows."""
        return np.array(self.relative)[_places(panel, cohort, self.trees, self.edges)]


def _places(panel: Panel, cohort: Cohort, trees: FoldedTrees, edges: Floats) -> Ints:
    features = panel.features[:, cohort.origin, cohort.driver]
    return np.searchsorted(edges, trees(features, folds_of(panel.draws[cohort.driver])))


def find_strata(panels: Sharded[Panel], study: Study, curve: int) -> Strata | None:
    """None if drivers do not differ in any way that their features show."""
    names, categories = panels.map(_columns)[0]
    if not names:
        return None
    from_events = events_move(study)
    treated = sum(band.rows for band in study.bands)
    rates = np.minimum(1, np.divide(_SAMPLE_ROWS, [max(study.rows - treated, 1), treated]))
    samples = panels.map(_sample, study.cohorts.reference, curve, from_events, rates)
    draws, _, features, (falls, doses), paid = in_order(samples)
    stands_for, folds = 1 / rates[paid.astype(np.intp)], folds_of(draws)
    if paid.sum() < 4 * _LEAST_LEAF or (stands_for * doses) @ falls <= 0:
        return None
    weights = stands_for * doses**2
    mean = (stands_for * doses) @ falls / weights.sum()
    weights *= paid.sum() / weights.sum()
    trees = grow(features, categories, falls / (doses * mean) - 1, weights, folds, _LEAST_LEAF)
    if trees is None:
        return None
    predicted = trees(features, folds)
    edges = _edges(predicted, weights)
    places = panels.map_and_keep(_places, study.cohorts.reference, trees, edges)
    found = _measure(study, places, len(edges) + 1, curve, from_events)
    places.drop()
    if found is None:
        return None
    relative, shares, error = found
    each = relative[np.searchsorted(edges, predicted)]
    portrait = portray(features, names, categories, each, stands_for)
    return Strata(trees, edges, relative.tolist(), shares.tolist(), error, from_events, portrait)


def _columns(panel: Panel) -> tuple[tuple[str, ...], tuple[Any, ...]]:
    return panel.feature_names, panel.categories


def _sample(
    panel: Panel, cohort: Cohort, curve: int, from_events: bool, rates: Floats
) -> tuple[Floats, Ints, Floats, Floats, Bools]:
    signal, paid = signal_of(cohort, curve, from_events), cohort.marks[BANDS].sum(axis=0) > 0
    draws = panel.draws[cohort.driver]
    kept = (np.abs(signal[1]) > 1e-6) & (draws < rates[paid.astype(np.intp)])
    features = panel.features[:, cohort.period[kept], cohort.driver[kept]]
    return draws[kept], cohort.period[kept], features, signal[:, kept], paid[kept]


def _edges(predicted: Floats, weights: Floats) -> Floats:
    """Between clusters of like predictions, by Lloyd's method. None is left nearly empty."""
    low, high = np.quantile(predicted, [0.02, 0.98])
    edges = np.linspace(low, high, _STRATA + 1)[1:-1]
    for _ in range(20):
        places = np.searchsorted(edges, predicted)
        sizes, sums = np.bincount(places, weights), np.bincount(places, weights * predicted)
        kept = sizes >= min(max(_LEAST_LEAF, 0.02 * sizes.sum()), sizes.max())
        centres = sums[kept] / sizes[kept]
        edges = (centres[1:] + centres[:-1]) / 2
    return edges


def _stratum_terms(cohort: Cohort, places: Ints, count: int, curve: int, events: bool) -> Floats:
    terms = np.vstack([slope_terms(cohort, curve, events), np.ones(len(places))])
    return (terms[:, None] * (places == np.arange(count)[:, None])).reshape(3 * count, len(places))


def _measure(
    study: Study, places: Sharded[Ints], count: int, curve: int, from_events: bool
) -> tuple[Floats, Floats, float] | None:
    """The strata's relative responses, their shares and their error, if the differences hold."""
    sums, products = study.totals(_stratum_terms, places.reference, count, curve, from_events)
    falls, sizes, rows = sums.reshape(3, count)
    if count < 2 or falls.sum() <= 0 or sizes.min() <= 0:
        return None
    slopes, weights = falls / sizes, sizes / sizes.sum()
    lines = np.hstack([np.diag(1 / sizes), np.diag(-slopes / sizes), np.zeros((count, count))])
    covariance = lines @ products @ lines.T
    trend = weights * (np.arange(count) - weights @ np.arange(count))
    relative = isotonic_regression(slopes, weights=weights).x.clip(0)
    relative /= weights @ relative
    confirmed = trend @ slopes > _CONFIRMED * np.sqrt(trend @ covariance @ trend)
    if not confirmed or weights @ (relative - 1) ** 2 < _MATERIAL**2:
        return None
    leaning = weights * relative**2
    error = np.sqrt(leaning @ covariance @ leaning) / (leaning @ slopes.clip(1e-12))
    return relative, rows / rows.sum(), float(error)
