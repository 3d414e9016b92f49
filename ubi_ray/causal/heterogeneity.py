"""Heterogeneous treatment effects: which drivers respond, as told by their features.

Estimand: the response in each of a few strata of drivers, relative to the mean response.

Method: an R-learner, and then sorted group average treatment effects. With r a row's relative fall
and z its dose residual, boosted trees fit the response b(features) by least squares of r - b * z.
They sort drivers whom they never saw into at most seven strata. Each stratum's response is then
measured afresh on those drivers, and put in order by isotonic regression. Strata are kept only if
their trend is beyond chance, and large enough to matter.

Assumptions: random assignment or unconfoundedness, and that drivers with like features respond
alike. r is from harsh events where those respond. A risk model's trees are flat in places, so the
same change in driving moves some drivers' scores and not others', which would pass for a
difference.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from ubi_ray.causal.nuisance import folds_of
from ubi_ray.causal.score_effect import falls_and_doses, harsh_events_respond, slope_terms
from ubi_ray.causal.study import BANDS, Cohort, Study, join_samples
from ubi_ray.causal.subgroups import Subgroup, find_subgroup
from ubi_ray.causal.trees import CrossFittedTrees, fit_trees
from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.compute.sharded import Sharded, gather_sample
from ubi_ray.model.panel import Panel, at_rows

_SAMPLE_ROWS = 25_000, 40_000  # The trees see at most about this many controls, and treated rows.
_MOST_STRATA = 7
_LEAST_LEAF = 40  # A leaf needs the information of this many rows with a typical discount.
# Strata are kept if their trend is 3 standard errors above 0, and their standard deviation is 12%
# of the mean response. Both are judgements, and strict because false strata would steer money by
# noise.
_LEAST_Z, _LEAST_SPREAD = 3.0, 0.12


@dataclass(frozen=True)
class Strata:
    """Groups of drivers who respond differently, in ascending order of response.

    Attributes:
        trees: They predict a driver's response over the mean, less 1, from their features.
        edges: The predictions at which one stratum ends and the next begins.
        relative: Each stratum's response over the mean.
        shares: Each stratum's share of the study's rows.
        relative_std_error: That of the response, weighted towards the strata that respond most.
        from_events: Whether the response was measured on harsh events, and not on scores.
        subgroup: A description of the drivers who respond most, if a simple one fits.
    """

    trees: CrossFittedTrees
    edges: Floats
    relative: list[float]
    shares: list[float]
    relative_std_error: float
    from_events: bool
    subgroup: Subgroup | None

    def stratum_of_drivers(self, panel: Panel) -> Ints:
        """Return the index of each driver's stratum, going by their latest features."""
        predicted = self.trees.predict(panel.latest_features(), folds_of(panel.random_keys))
        return np.searchsorted(self.edges, predicted)

    def relative_response_of_rows(self, panel: Panel, cohort: Cohort) -> Floats:
        """Return, for each row of a cohort, its stratum's response over the mean response."""
        return np.array(self.relative)[_stratum_of_rows(panel, cohort, self.trees, self.edges)]


def _stratum_of_rows(panel: Panel, cohort: Cohort, trees: CrossFittedTrees, edges: Floats) -> Ints:
    """Return the index of each row's stratum, going by its features at the time of its draw."""
    features = at_rows(panel.features, cohort.origin, cohort.driver)
    folds = folds_of(panel.random_keys[cohort.driver])
    return np.searchsorted(edges, trees.predict(features, folds))


def find_strata(panels: Sharded[Panel], study: Study, curve: int) -> Strata | None:
    """Return strata of drivers who respond differently, or None if their features show none.

    `curve` is the index in SATURATIONS of the curve that turns discounts into doses.
    """
    names, categories = panels.map(lambda panel: (panel.feature_names, panel.categories))[0]
    if not names:
        return None
    from_events = harsh_events_respond(study)
    treated_rows = sum(band.rows for band in study.bands)
    arms = [max(study.rows - treated_rows, 1), treated_rows]
    rates = np.minimum(1, np.divide(_SAMPLE_ROWS, arms))
    cohorts = study.cohorts.reference
    samples = gather_sample(panels, _training_sample, cohorts, curve, from_events, rates)
    random_keys, _, features, (falls, doses), treated = join_samples(samples)
    sample_weights, folds = 1 / rates[treated.astype(np.intp)], folds_of(random_keys)
    if treated.sum() < 4 * _LEAST_LEAF or (sample_weights * doses) @ falls <= 0:
        return None
    weights = sample_weights * doses**2
    mean = (sample_weights * doses) @ falls / weights.sum()
    weights *= treated.sum() / weights.sum()
    pseudo_outcomes = falls / (doses * mean) - 1
    trees = fit_trees(features, categories, pseudo_outcomes, weights, folds, _LEAST_LEAF)
    if trees is None:
        return None
    predicted = trees.predict(features, folds)
    edges = _cluster_edges(predicted, weights)
    strata = panels.map_and_keep(_stratum_of_rows, cohorts, trees, edges)
    found = _group_effects(study, strata, len(edges) + 1, curve, from_events)
    strata.drop()
    if found is None:
        return None
    relative, shares, error = found
    each = relative[np.searchsorted(edges, predicted)]
    subgroup = find_subgroup(features, names, categories, each, sample_weights)
    return Strata(trees, edges, relative.tolist(), shares.tolist(), error, from_events, subgroup)


def _training_sample(
    panel: Panel, cohort: Cohort, curve: int, from_events: bool, rates: Floats
) -> tuple[Floats, Ints, Floats, Floats, Bools]:
    """Return a random sample of a shard's driver-periods, on which to train the trees.

    `rates` is the share of controls to keep, and then the share of treated rows. The arrays are
    random keys, periods, features, `falls_and_doses`, and whether each row was treated.
    """
    pairs = falls_and_doses(cohort, curve, from_events)
    treated, keys = cohort.treatment[BANDS].sum(axis=0) > 0, panel.random_keys[cohort.driver]
    kept = (np.abs(pairs[1]) > 1e-6) & (keys < rates[treated.astype(np.intp)])
    features = at_rows(panel.features, cohort.period[kept], cohort.driver[kept])
    return keys[kept], cohort.period[kept], features, pairs[:, kept], treated[kept]


def _cluster_edges(predicted: Floats, weights: Floats) -> Floats:
    """Return the boundaries between clusters of predictions, by weighted k-means in one dimension.

    A cluster with under 2% of the weight, or less than a leaf's, is merged into its neighbours.
    """
    low, high = np.quantile(predicted, [0.02, 0.98])
    edges = np.linspace(low, high, _MOST_STRATA + 1)[1:-1]
    for _ in range(20):
        places = np.searchsorted(edges, predicted)
        sizes, sums = np.bincount(places, weights), np.bincount(places, weights * predicted)
        kept = sizes >= min(max(_LEAST_LEAF, 0.02 * sizes.sum()), sizes.max())
        centres = sums[kept] / sizes[kept]
        edges = (centres[1:] + centres[:-1]) / 2
    return edges


def _stratum_terms(cohort: Cohort, strata: Ints, count: int, curve: int, events: bool) -> Floats:
    """Return each row's fall * z, z² and 1 in its stratum, and 0 in others, as (3 * count, rows).

    `strata` is each row's stratum, out of `count`. The fall and z are those of `falls_and_doses`.
    """
    terms = np.vstack([slope_terms(cohort, [curve], events), np.ones(len(strata))])
    return (terms[:, None] * (strata == np.arange(count)[:, None])).reshape(3 * count, len(strata))


def _group_effects(
    study: Study, strata: Sharded[Ints], count: int, curve: int, from_events: bool
) -> tuple[Floats, Floats, float] | None:
    """Return each stratum's response over the mean, each one's share of rows, and one error.

    The error is the standard error, over the estimate, of a mean response that is weighted towards
    the strata that respond most. Return None if the responses do not rise from stratum to stratum
    beyond chance, or if they vary little.
    """
    sums, products = study.clustered_sums(
        _stratum_terms, strata.reference, count, curve, from_events
    )
    falls, zz, rows = sums.reshape(3, count)
    if count < 2 or falls.sum() <= 0 or zz.min() <= 0:
        return None
    slopes, weights = falls / zz, zz / zz.sum()
    jacobian = np.hstack([np.diag(1 / zz), np.diag(-slopes / zz), np.zeros((count, count))])
    covariance = jacobian @ products @ jacobian.T
    trend = weights * (np.arange(count) - weights @ np.arange(count))
    relative = isotonic_regression(slopes, weights=weights).x.clip(0)
    relative /= weights @ relative
    significant = trend @ slopes > _LEAST_Z * np.sqrt(trend @ covariance @ trend)
    if not significant or weights @ (relative - 1) ** 2 < _LEAST_SPREAD**2:
        return None
    emphasis = weights * relative**2
    error = np.sqrt(emphasis @ covariance @ emphasis) / (emphasis @ slopes.clip(1e-12))
    return relative, rows / rows.sum(), float(error)
