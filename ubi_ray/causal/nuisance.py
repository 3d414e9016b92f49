"""The nuisance model: cross-fitted predictions of outcomes and treatments from covariates.

Estimand: E[target | covariates], for several targets at once.

Method: ridge regression on an additive basis, with a linear spline for each number and an
indicator for each common label. Drivers fall into five folds, and each is predicted by the fit that
left their fold out (cross-fitting). Each target takes the penalty with the least out-of-fold error.

Assumptions: none in a trial, where a poor fit costs only precision. Outside trials the basis must
be able to follow how discounts were set. It is smooth on purpose: where discounts were aimed by a
threshold, trees would predict them exactly and leave nothing to compare.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.compute.threads import in_threads

FOLDS = 5
CATEGORY = -1  # This marks a category, in place of a covariate's number of interior knots.
_MOST_LABELS, _ROWS_PER_KNOT = 48, 100
_PENALTIES = 10.0 ** np.arange(-5, 3)  # Each is per row, on standardised columns.


def folds_of(random_keys: Floats) -> Ints:
    """Return each driver's fold, from 0 to 4.

    It comes from the key's late digits, since the early ones decide who is in a sample.
    """
    return (random_keys * 2**20).astype(np.intp) % FOLDS


class CovariateBasis(NamedTuple):
    """How one covariate becomes columns of the design matrix.

    Attributes:
        source: The covariate's index.
        labels: The codes of a category that get an indicator each. It is empty for a number.
        knots: A number's least value, interior knots and greatest value. A category has none.
        has_missing: Whether missing values get an indicator.
    """

    source: int
    labels: Floats
    knots: Floats
    has_missing: bool

    def columns(self, values: Floats) -> list[Floats]:
        """Return the covariate's indicators and hinge functions, evaluated at `values`."""
        missing = np.isnan(values)
        columns = [values == label for label in self.labels]
        if self.has_missing:
            columns.append(missing)
        if len(self.knots):
            held = np.where(missing, self.knots[0], np.minimum(values, self.knots[-1]))
            columns += [np.maximum(held - knot, 0) for knot in self.knots[:-1]]
        return columns


def _choose_basis(source: int, values: Floats, most_knots: int) -> CovariateBasis:
    """Return a basis for one covariate: its common labels, or knots at evenly spaced quantiles."""
    known, none = values[~np.isnan(values)], np.zeros(0, np.float32)
    has_missing = 0 < len(known) < len(values)
    if most_knots == CATEGORY or not len(known):
        labels, counts = np.unique(known, return_counts=True)
        common = np.argsort(-counts, kind="stable")[:_MOST_LABELS]
        labels = labels[common[counts[common] >= len(values) / 200]]
        return CovariateBasis(source, labels, none, has_missing)
    shares = np.linspace(0, 1, 2 + min(most_knots, len(known) // _ROWS_PER_KNOT))
    knots = np.unique(np.quantile(known, shares).astype(np.float32))
    return CovariateBasis(source, none, knots, has_missing)


def _design_matrix(bases: list[CovariateBasis], covariates: Floats) -> Floats:
    """Return an intercept and every covariate's basis, with shape (columns, rows)."""
    columns = [column for basis in bases for column in basis.columns(covariates[basis.source])]
    return np.array([np.ones(covariates.shape[1], np.float32), *columns], np.float32)


@dataclass(frozen=True)
class NuisanceModel:
    """The fitted regressions. Every shard is sent them.

    Attributes:
        slopes: (folds, targets, columns but the intercept), as float32, like the design matrix.
        intercepts: (folds, targets). They are set for the rounded slopes, so no mean is moved.
    """

    bases: list[CovariateBasis]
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
        bases = [_choose_basis(k, values, knots[k]) for k, values in enumerate(covariates)]
        columns = _design_matrix(bases, covariates)
        centre = columns.mean(axis=1, dtype=float)
        scale = np.array([column.std(dtype=float) for column in columns])
        centre[0], scale[scale < 1e-12] = 0.0, 1.0

        def standardised(rows: Ints) -> Floats:
            """Return the design matrix at some rows, with each column centred and scaled."""
            return (columns.take(rows, axis=1) - centre[:, None]) / scale[:, None]

        coefficients = np.zeros((FOLDS, len(targets), len(columns)))
        # Targets that are known on the same rows can share their Gram matrices.
        alike: dict[bytes, list[int]] = {}
        for k, target in enumerate(targets):
            alike.setdefault(np.isnan(target).tobytes(), []).append(k)
        for group in alike.values():
            known = ~np.isnan(targets[group[0]])
            if known.any():
                used = np.where(known, folds, -1)
                coefficients[:, group] = _ridge(standardised, targets[group], used)
        slopes = (coefficients / scale)[:, :, 1:].astype(np.float32)
        return cls(bases, slopes, coefficients[:, :, 0] - slopes @ centre[1:])

    def predict(self, covariates: Floats, folds: Ints) -> Floats:
        """Return (targets, rows) predictions, each from the fit that left out the row's fold."""
        predictions = np.empty((self.slopes.shape[1], len(folds)))
        for fold, coefficients in enumerate(np.dstack([self.intercepts, self.slopes])):
            rows = np.flatnonzero(folds == fold)
            columns = _design_matrix(self.bases, covariates.take(rows, axis=1))
            predictions[:, rows] = coefficients @ columns
        return predictions


def _ridge(columns_at: Callable[[Ints], Floats], targets: Floats, folds: Ints) -> Floats:
    """Return ridge coefficients as (folds, targets, columns), each fitted without its own fold.

    `columns_at(rows)` gives the design matrix, and rows in fold -1 are not used. Each target takes
    the penalty with the least squared error out of fold. The intercept is not penalised.
    """

    def normal_equations(fold: int) -> tuple[Floats, Floats]:
        """Return X'X and X'y over the rows of one fold."""
        columns = columns_at(rows := np.flatnonzero(folds == fold))
        return columns @ columns.T, columns @ targets[:, rows].T

    grams, moments = map(np.array, zip(*in_threads(normal_equations, range(FOLDS)), strict=True))
    ridge = np.diag([1e-9] + [(folds >= 0).sum()] * (grams.shape[1] - 1))
    others = grams.sum(axis=0) - grams, moments.sum(axis=0) - moments
    fits = np.array([np.linalg.solve(others[0] + p * ridge, others[1]) for p in _PENALTIES])
    best = (fits * (grams @ fits - 2 * moments)).sum(axis=(1, 2)).argmin(axis=0)
    return np.stack([fits[penalty, :, :, k] for k, penalty in enumerate(best)], axis=1)
