"""The nuisance model: cross-fitted predictions of outcomes and treatments from covariates.

Estimand: E[target | covariates], for several targets at once.

Method: ridge regression on an additive basis, with a linear spline for each number and an
indicator for each common label. Drivers fall into five folds, and each is predicted by the fit that
left their fold out (cross-fitting). Each target takes the penalty with the least out-of-fold error.

Assumptions: none in a trial, where a poor fit costs only precision. Outside trials the basis must
be able to follow how discounts were set. It is smooth on purpose: where discounts were aimed by a
threshold, trees would predict them exactly and leave nothing to compare.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Bools, Buffer, Floats, Ints
from ubi_ray.compute.compiled import kernel
from ubi_ray.compute.threads import in_threads

FOLDS = 5
CATEGORY = -1  # This marks a category, in place of a covariate's number of interior knots.
_MOST_LABELS, _ROWS_PER_KNOT = 48, 100
_PENALTIES = 10.0 ** np.arange(-5, 3)  # Each is per row, on standardised columns.
_BLOCK = 512  # rows of the design matrix that are held at a time


def folds_of(random_keys: Floats) -> Ints:
    """Return each driver's fold, from 0 to 4.

    It comes from the key's late digits, since the early ones decide who is in a sample.
    """
    return (random_keys * 2**20).astype(np.intp) % FOLDS


class Basis(NamedTuple):
    """How covariates become the columns of the design matrix. Each field has a value for each.

    A column is a *hinge*, max(min(x, top) - knot, 0), or else it indicates that x is one label's
    code, or that x is missing. Where x is missing, the other two kinds are 0.

    Attributes:
        sources: The index of the covariate x.
        knots: A hinge's knot, or the code that is indicated, which is NaN for a missing value.
        tops: The greatest value that the hinge follows, or NaN for an indicator.
    """

    sources: Ints
    knots: Floats
    tops: Floats

    @classmethod
    def chosen(cls, covariates: Floats, most_knots: Ints) -> "Basis":
        """Return the columns that suit some (covariates, rows), as `NuisanceModel.fit` has them."""
        own = in_threads(
            lambda k: _columns_of(covariates[k], most_knots[k]), range(len(covariates))
        )
        sources = np.repeat(np.arange(len(own)), [each.shape[1] for each in own])
        return cls(sources, *np.hstack(own, dtype=np.float32))

    def blocks(self, covariates: Floats, rows: Ints) -> Iterator[tuple[Ints, Floats]]:
        """Yield some `rows` at a time, with their design matrix as (1 + columns, rows).

        Its first column is the intercept. A block is small enough to stay in the processor's cache.
        """
        for start in range(0, len(rows), _BLOCK):
            block = rows[start : start + _BLOCK]
            yield block, _design_matrix(covariates.take(block, axis=1), *self)


def _columns_of(values: Floats, most_knots: int) -> Floats:
    """Return the knots and tops of one covariate's columns, with shape (2, columns).

    They are for its common labels, or for hinges at evenly spaced quantiles.
    """
    known = np.sort(values[~np.isnan(values)])
    missing = [(np.nan, np.nan)] * (0 < len(known) < len(values))
    if most_knots == CATEGORY or not len(known):
        labels, counts = np.unique(known, return_counts=True)
        common = np.argsort(-counts, kind="stable")[:_MOST_LABELS]
        labels = labels[common[counts[common] >= len(values) / 200]]
        return np.reshape([(label, np.nan) for label in labels] + missing, (-1, 2)).T
    shares = np.linspace(0, 1, 2 + min(most_knots, len(known) // _ROWS_PER_KNOT))
    *knots, top = np.unique(np.quantile(known, shares).astype(np.float32))
    return np.reshape(missing + [(knot, top) for knot in knots], (-1, 2)).T


@kernel
def _design_matrix(covariates: Buffer, sources: Buffer, knots: Buffer, tops: Buffer) -> Floats:
    """Return an intercept and the columns of a `Basis`, at some (covariates, rows)."""
    matrix = np.ones((1 + len(sources), covariates.shape[1]))
    for k, source in enumerate(sources):
        values, column, knot, top = covariates[source], matrix[1 + k], knots[k], tops[k]
        if np.isnan(knot):
            for row in range(len(values)):
                column[row] = np.isnan(values[row])
        elif np.isnan(top):
            for row in range(len(values)):
                column[row] = values[row] == knot
        else:
            for row in range(len(values)):
                held = top if values[row] > top else values[row]
                column[row] = held - knot if held > knot else 0.0
    return matrix


@dataclass(frozen=True)
class NuisanceModel:
    """The fitted regressions. Every shard is sent them.

    Attributes:
        slopes: (folds, targets, columns but the intercept), as float32, so that less is sent.
        intercepts: (folds, targets). They are set for the rounded slopes, so no mean is moved.
    """

    basis: Basis
    slopes: Floats
    intercepts: Floats

    @classmethod
    def fit(cls, covariates: Floats, knots: Ints, targets: Floats, folds: Ints) -> "NuisanceModel":
        """Return the cross-fitted ridge regressions of each target on the covariates.

        Args:
            covariates: (covariates, rows), with NaN where a value is missing.
            knots: The most interior knots that each covariate may have, or CATEGORY.
            targets: (targets, rows). A row is left out of a target's fit where that is NaN.
            folds: Each row's fold.
        """
        basis = Basis.chosen(covariates, knots)
        filled = np.where(np.isnan(targets), 0.0, targets).astype(float)

        def normal_equations(chosen: Bools) -> tuple[Floats, Floats]:
            """Return X'X and X'y over the chosen rows of each fold."""
            by_fold = (np.flatnonzero(chosen & (folds == fold)) for fold in range(FOLDS))
            found = in_threads(partial(_products, basis, covariates, filled), by_fold)
            return np.array([gram for gram, _ in found]), np.array([each for _, each in found])

        of_all, moments = normal_equations(np.ones(len(folds), bool))
        centre, scale = _centre_and_scale(of_all.sum(axis=0))

        def standardised(products: Floats) -> Floats:
            """Return each fold's X'A as it would be if X's columns were centred and scaled."""
            return (products - centre[:, None] * products[:, :1]) / scale[:, None]

        coefficients = np.zeros((FOLDS, len(targets), len(centre)))
        # Targets that are known on the same rows can share their Gram matrices.
        alike: dict[bytes, list[int]] = {}
        for k, target in enumerate(targets):
            alike.setdefault(np.isnan(target).tobytes(), []).append(k)
        for group in alike.values():
            if (known := ~np.isnan(targets[group[0]])).any():
                # Most targets are known on nearly every row, so the other rows are taken off.
                most = known.mean() > 0.5
                grams = of_all - normal_equations(~known)[0] if most else normal_equations(known)[0]
                grams = standardised(standardised(grams).swapaxes(1, 2))
                own = standardised(moments[..., group])
                coefficients[:, group] = _ridge(grams, own, int(known.sum()))
        slopes = (coefficients / scale)[:, :, 1:].astype(np.float32)
        return cls(basis, slopes, coefficients[:, :, 0] - slopes @ centre[1:])

    def predict(self, covariates: Floats, folds: Ints) -> Floats:
        """Return (targets, rows) predictions, each from the fit that left out the row's fold."""
        predictions = np.empty((self.slopes.shape[1], len(folds)))
        for fold, coefficients in enumerate(np.dstack([self.intercepts, self.slopes])):
            for rows, columns in self.basis.blocks(covariates, np.flatnonzero(folds == fold)):
                predictions[:, rows] = coefficients @ columns
        return predictions


def _products(
    basis: Basis, covariates: Floats, targets: Floats, rows: Ints
) -> tuple[Floats, Floats]:
    """Return X'X and X'y over some rows, as (columns, columns) and (columns, targets)."""
    width = 1 + len(basis.sources)
    gram, moments = np.zeros((width, width)), np.zeros((width, len(targets)))
    for block, columns in basis.blocks(covariates, rows):
        gram += columns @ columns.T
        moments += columns @ targets.take(block, axis=1).T
    return gram, moments


def _centre_and_scale(gram: Floats) -> tuple[Floats, Floats]:
    """Return each column's mean and standard deviation, from X'X.

    The intercept is not centred, and a column that does not vary is not scaled.
    """
    centre, squares = gram[0] / gram[0, 0], np.diag(gram) / gram[0, 0]
    variance = squares - centre**2
    centre[0] = 0.0
    return centre, np.sqrt(np.where(variance > 1e-12 * squares + 1e-24, variance, 1.0))


def _ridge(grams: Floats, moments: Floats, rows: int) -> Floats:
    """Return ridge coefficients as (folds, targets, columns), each fitted without its own fold.

    `grams` and `moments` hold each fold's X'X and X'y, from so many `rows` in all. Each target
    takes the penalty with the least squared error out of fold. The intercept is not penalised.
    """
    ridge = np.diag([1e-9] + [rows] * (grams.shape[1] - 1))
    others = grams.sum(axis=0) - grams, moments.sum(axis=0) - moments
    fits = np.array(
        in_threads(lambda p: np.linalg.solve(others[0] + p * ridge, others[1]), _PENALTIES)
    )
    best = (fits * (grams @ fits - 2 * moments)).sum(axis=(1, 2)).argmin(axis=0)
    return np.stack([fits[penalty, :, :, k] for k, penalty in enumerate(best)], axis=1)
