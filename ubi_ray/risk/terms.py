"""The linear model's design: a linear spline for each number, and dummies for common labels.

A spline's basis functions are ramps, each of which rises from 0 to 1 between two neighbouring
knots. So a curve never falls if none of its coefficients is negative.

The prior is not on those *coefficients* but on *effects*, which it takes as independent. A spline's
effects are its average slope and the change of slope at each inner knot, so shrinking them
straightens the curve. A label's effect is its coefficient.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.risk.trained import Feature

# The kinds of effect. Prior variances are pooled across features within each kind.
SLOPE, SLOPE_CHANGE, LABEL, MISSING = range(4)

# These limit the model's flexibility: spline pieces over all numbers, pieces for any one, and label
# dummies over all categories. They are judgements. The Hessian's cost rises with the square of the
# terms, so a wide table gets fewer for each feature, and the trees take up what is left.
_SPLINE_TERMS, _MOST_PIECES, _LABEL_TERMS = 300, 12, 400
# Only this many features have any terms, since solving for them takes time in the cube of their
# number. Harsh events come first, and then the table's order. The trees learn from every feature.
_MOST_FEATURES = 400
# The normal score of the outer knots, beyond which a curve is flat. It is a judgement: that leaves
# 0.07% of rows at each end, so an outlier has no leverage and nearly every driver is on a slope.
_OUTER_KNOT_Z = 3.2


class FeatureTerms(NamedTuple):
    """One feature's basis functions, and the map from their effects to their coefficients."""

    feature: Feature
    knots: Floats  # in the feature's own units; or the codes of the labels that have a term
    mixing: Floats  # (terms, terms): the coefficients are this matrix times the effects
    kinds: Ints  # of each effect; a last one of MISSING is the indicator of a missing value
    means: Floats | float = 0.0  # (terms, 1): what is subtracted to centre each term

    @property
    def non_negative(self) -> Ints:
        """Return the indices of the coefficients held at 0 or more: a harsh feature's ramps."""
        return np.flatnonzero((self.kinds != MISSING) & self.feature.harsh)

    @property
    def points(self) -> Floats:
        """Return the values at which a curve is tabulated: the knots, or every label's code."""
        labels = self.feature.labels
        return self.knots if labels is None else np.arange(len(labels), dtype=np.float32)

    def basis(self, column: Floats) -> Floats:
        """Return the centred basis functions at the feature's values, with shape (terms, rows).

        A missing value (NaN) is 0, and so average, in every term but its own indicator.
        """
        terms = np.empty((len(self.kinds), len(column)), np.float32)
        missing, own = np.isnan(column), terms[: np.count_nonzero(self.kinds != MISSING)]
        if self.feature.labels is None:
            knots = self.feature.scaled(self.knots)[:, None]
            np.subtract(self.feature.scaled(column), knots[:-1], out=own)
            own /= np.diff(knots, axis=0)
            own.clip(0, 1, out=own)
        else:
            own[:] = column == self.knots[:, None]
        terms[len(own) :] = missing
        terms -= self.means
        own[:, missing] = 0
        return terms


def choose(features: Sequence[Feature], sample: Floats) -> list[FeatureTerms]:
    """Return each feature's terms, with knots, labels and centring taken from a sample.

    `sample` has shape (rows, features), with labels as codes and NaN for missing values. A feature
    that is ever missing in it also gets an indicator of that.
    """
    columns = list(zip(features, sample.T.astype(np.float32), strict=True))
    numbers = sum(feature.labels is None for feature in features)
    pieces = int(np.clip(_SPLINE_TERMS // max(numbers, 1), 2, _MOST_PIECES))
    counts = [np.unique(c[c >= 0], return_counts=True)[1] for f, c in columns if f.labels]
    too_rare = np.sort(np.concatenate([[0], *counts]))[-_LABEL_TERMS - 1 :][0]
    chosen = []
    ranks = np.argsort(np.argsort([not feature.harsh for feature in features], kind="stable"))
    for (feature, column), rank in zip(columns, ranks, strict=True):
        if rank >= _MOST_FEATURES:
            chosen.append(_spline(feature, column[:0], pieces))
            continue
        known = np.sort(column[~np.isnan(column)])
        if feature.labels is None:
            terms = _spline(feature, known, pieces)
        else:
            codes, rows = np.unique(known, return_counts=True)
            codes = codes[rows > too_rare]
            terms = FeatureTerms(feature, codes, np.eye(len(codes)), np.full(len(codes), LABEL))
        means = terms.basis(known).sum(axis=1) / max(len(known), 1)
        if len(known) < len(column):
            mixing = np.pad(terms.mixing, (0, 1))
            mixing[-1, -1] = 1
            terms = terms._replace(mixing=mixing, kinds=np.append(terms.kinds, MISSING))
            means = np.append(means, 1 - len(known) / len(column))
        chosen.append(terms._replace(means=means.astype(np.float32)[:, None]))
    return chosen


def _spline(feature: Feature, known: Floats, pieces: int) -> FeatureTerms:
    """Return the uncentred terms of a linear spline with at most `pieces` pieces.

    `known` holds the feature's sampled values, sorted and without NaN. Knots lie at their
    quantiles, and tied knots are merged. Slopes are measured against the values' normal scores, so
    with no changes of slope a log mean is about linear in the log of a lognormal feature, and in a
    normal feature itself.
    """
    if not len(known):
        return FeatureTerms(feature, np.zeros(1, np.float32), np.eye(0), np.zeros(0, np.intp))
    # Inner knots stay well inside the outer ones, so that the end pieces have rows to fit.
    inner = np.linspace(-1, 1, pieces + 1)[1:-1] * 0.75 * _OUTER_KNOT_Z
    knots = known[(ndtr([-_OUTER_KNOT_Z, *inner, _OUTER_KNOT_Z]) * len(known)).astype(np.intp)]
    knots = knots[np.unique(feature.scaled(knots), return_index=True)[1]]
    ranks = np.searchsorted(known, knots) + np.searchsorted(known, knots, side="right")
    widths, shares = np.diff(ndtri(ranks / (2 * len(known)))), np.diff(ranks) / (2 * len(known))
    # Each change of slope acts from its knot on, and leaves the average row's slope alone. Its
    # variance grows with the distance between knots, as if the slope were a random walk.
    slopes = np.tri(len(widths))
    slope_changes = slopes[:, 1:] - shares @ slopes[:, 1:] / (shares.sum() or 1)
    slopes[:, 1:] = slope_changes * np.sqrt((widths[1:] + widths[:-1]) / 2)
    kinds = np.where(np.arange(len(widths)) == 0, SLOPE, SLOPE_CHANGE)
    return FeatureTerms(feature, knots, widths[:, None] * slopes, kinds)
