"""Cross-fitted forecasts: ridge regressions on piecewise-linear curves of each covariate.

Drivers fall into folds by their seeded draw, and each is forecast by the fit that left their fold
out. The curves are smooth on purpose. Where discounts were aimed by a threshold, trees would
forecast them exactly and leave nothing to compare.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.compute.threads import in_threads

FOLDS = 5
CATEGORY = -1  # in place of a covariate's number of knots
_MOST_LABELS, _ROWS_PER_KNOT = 48, 100
_PENALTIES = 10.0 ** np.arange(-5, 3)  # for each row, on standardised columns


def folds_of(draws: Floats) -> Ints:
    """From the draws' late digits, since the early ones choose samples."""
    return (draws * 2**20).astype(np.intp) % FOLDS


class Expansion(NamedTuple):
    """How one covariate becomes columns."""

    source: int
    labels: Floats  # of a category
    knots: Floats  # of a number: its least value, any bends, and its greatest
    gaps: bool

    def columns(self, values: Floats) -> list[Floats]:
        missing = np.isnan(values)
        columns = [values == label for label in self.labels]
        if self.gaps:
            columns.append(missing)
        if len(self.knots):
            held = np.where(missing, self.knots[0], np.minimum(values, self.knots[-1]))
            columns += [np.maximum(held - knot, 0) for knot in self.knots[:-1]]
        return columns


def _curve(source: int, values: Floats, bends: int) -> Expansion:
    known, none = values[~np.isnan(values)], np.zeros(0, np.float32)
    gaps = 0 < len(known) < len(values)
    if bends == CATEGORY or not len(known):
        labels, counts = np.unique(known, return_counts=True)
        common = np.argsort(-counts, kind="stable")[:_MOST_LABELS]
        return Expansion(source, labels[common[counts[common] >= len(values) / 200]], none, gaps)
    shares = np.linspace(0, 1, 2 + min(bends, len(known) // _ROWS_PER_KNOT))
    return Expansion(source, none, np.unique(np.quantile(known, shares).astype(np.float32)), gaps)


def _expand(curves: list[Expansion], covariates: Floats) -> Floats:
    columns = [column for curve in curves for column in curve.columns(covariates[curve.source])]
    return np.array([np.ones(covariates.shape[1], np.float32), *columns], np.float32)


@dataclass(frozen=True)
class Forecast:
    curves: list[Expansion]
    weights: Floats  # folds by targets by columns

    @classmethod
    def fit(cls, covariates: Floats, bends: Ints, targets: Floats, folds: Ints) -> "Forecast":
        """Covariates and targets have a column for each row. A target is NaN where unknown."""
        curves = [_curve(k, values, bends[k]) for k, values in enumerate(covariates)]
        columns = _expand(curves, covariates)
        centre = columns.mean(axis=1, dtype=float)
        scale = np.array([column.std(dtype=float) for column in columns])
        centre[0], scale[scale < 1e-12] = 0.0, 1.0

        def standard(rows: Ints) -> Floats:
            return (columns.take(rows, axis=1) - centre[:, None]) / scale[:, None]

        weights = np.zeros((FOLDS, len(targets), len(columns)))
        alike: dict[bytes, list[int]] = {}
        for k, target in enumerate(targets):
            alike.setdefault(np.isnan(target).tobytes(), []).append(k)
        for group in alike.values():
            known = ~np.isnan(targets[group[0]])
            if known.any():
                weights[:, group] = _ridge(standard, targets[group], np.where(known, folds, -1))
        weights /= scale
        weights[:, :, 0] -= weights @ centre
        return cls(curves, weights)

    def __call__(self, covariates: Floats, folds: Ints) -> Floats:
        forecasts = np.empty((self.weights.shape[1], len(folds)))
        for fold, weights in enumerate(self.weights):
            rows = np.flatnonzero(folds == fold)
            forecasts[:, rows] = weights @ _expand(self.curves, covariates.take(rows, axis=1))
        return forecasts


def _ridge(columns_of: Callable[[Ints], Floats], targets: Floats, folds: Ints) -> Floats:
    """Each fold's weights, with the penalty that forecasts each target best out of fold."""

    def sums(fold: int) -> tuple[Floats, Floats]:
        columns = columns_of(rows := np.flatnonzero(folds == fold))
        return columns @ columns.T, columns @ targets[:, rows].T

    grams, moments = map(np.array, zip(*in_threads(sums, range(FOLDS)), strict=True))
    ridge = np.diag([1e-9] + [(folds >= 0).sum()] * (grams.shape[1] - 1))
    others = grams.sum(axis=0) - grams, moments.sum(axis=0) - moments
    fits = np.array([np.linalg.solve(others[0] + p * ridge, others[1]) for p in _PENALTIES])
    best = (fits * (grams @ fits - 2 * moments)).sum(axis=(1, 2)).argmin(axis=0)
    return np.stack([fits[penalty, :, :, k] for k, penalty in enumerate(best)], axis=1)
