"""The linear model's terms: a spline for each number, and an effect for each common label."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.risk.trained import Feature

SLOPE, SLOPE_CHANGE, LABEL, MISSING = range(4)  # the kinds of effect, each with its own usual size

# The fit's cost rises with the square of the terms, so a wide table gets fewer for each feature.
_SPLINE_TERMS, _MOST_PIECES, _LABEL_TERMS = 300, 12, 400
_OUTER_KNOT_Z = 3.2  # of the outer knots, as a normal score. Curves are flat beyond them.


class FeatureTerms(NamedTuple):
    """One feature's terms. A number's rise from 0 to 1 between neighbouring knots.

    So a curve never falls if none of its coefficients is negative. The coefficients are `mixing`
    times some effects that the prior takes as independent.
    """

    feature: Feature
    knots: Floats  # or the codes of the labels that have a term
    mixing: Floats
    kinds: Ints  # of the effects. A last one of BLANK is for missing values.
    means: Floats | float = 0.0

    @property
    def non_negative(self) -> Ints:
        """The coefficients that may not be negative."""
        return np.flatnonzero((self.kinds != MISSING) & self.feature.harsh)

    @property
    def points(self) -> Floats:
        """The values at which a curve of these terms is known in full."""
        labels = self.feature.labels
        return self.knots if labels is None else np.arange(len(labels), dtype=np.float32)

    def basis(self, column: Floats) -> Floats:
        """Terms by rows, centred. A blank is average in all but its own term."""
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
    """The terms that suit a sample of rows."""
    columns = list(zip(features, sample.T.astype(np.float32), strict=True))
    numbers = sum(feature.labels is None for feature in features)
    pieces = int(np.clip(_SPLINE_TERMS // max(numbers, 1), 2, _MOST_PIECES))
    counts = [np.unique(c[c >= 0], return_counts=True)[1] for f, c in columns if f.labels]
    too_rare = np.sort(np.concatenate([[0], *counts]))[-_LABEL_TERMS - 1 :][0]
    chosen = []
    for feature, column in columns:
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
    """A curve that is straight in the values' normal scores, unless the data bend it.

    That makes it a power of a skewed count, and a line in a bell-shaped number.
    """
    if not len(known):
        return FeatureTerms(feature, np.zeros(1, np.float32), np.eye(0), np.zeros(0, np.intp))
    inner = np.linspace(-1, 1, pieces + 1)[1:-1] * 0.75 * _OUTER_KNOT_Z
    knots = known[(ndtr([-_OUTER_KNOT_Z, *inner, _OUTER_KNOT_Z]) * len(known)).astype(np.intp)]
    knots = knots[np.unique(feature.scaled(knots), return_index=True)[1]]
    ranks = np.searchsorted(known, knots) + np.searchsorted(known, knots, side="right")
    widths, shares = np.diff(ndtri(ranks / (2 * len(known)))), np.diff(ranks) / (2 * len(known))
    # Each bend changes the slope from its knot on, and leaves the average row's slope alone.
    slopes = np.tri(len(widths))
    slope_changes = slopes[:, 1:] - shares @ slopes[:, 1:] / (shares.sum() or 1)
    slopes[:, 1:] = slope_changes * np.sqrt((widths[1:] + widths[:-1]) / 2)
    kinds = np.where(np.arange(len(widths)) == 0, SLOPE, SLOPE_CHANGE)
    return FeatureTerms(feature, knots, widths[:, None] * slopes, kinds)
