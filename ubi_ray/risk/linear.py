"""Fitting the linear models from which the trees start, by Newton's method.

Each feature's slope, bends and labels are shrunk by as much as the training rows suggest
(empirical Bayes), so a feature that says nothing costs next to nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, lapack, solve_triangular
from scipy.optimize import nnls

from ubi_ray.compute.arrays import Bools, Floats
from ubi_ray.compute.threads import in_threads
from ubi_ray.risk.losses import Loss
from ubi_ray.risk.terms import FeatureTerms
from ubi_ray.risk.trained import Linear, Profile
from ubi_ray.risk.workers import total

_MOST_STEPS, _MOST_HALVINGS, _VARIANCE_UPDATES = 12, 12, 3
_TOLERANCE = 0.5  # a change in log likelihood
_HESSIAN_REFRESH = 0.005  # the curvature is worked out again once the loss has moved by this share
_LONGEST_MOVE = 3.0  # of a margin. Where a claim is certain, no slope would lead back.
_FIRST_VARIANCE, _VARIANCE_BOUNDS = 0.01, (1e-7, 4.0)
_HYPERPRIOR_WEIGHT = 0.5
_BLOCK = 2048  # rows


class Fitted(NamedTuple):
    models: list[Linear]
    margins: Floats  # models by rows
    sums_of_squares: Floats  # how much each feature moves the margins, as a sum of squares


class _Prior:
    """Independent normal effects, after a free intercept. A group of them shares a variance."""

    def __init__(self, terms: Sequence[FeatureTerms]) -> None:
        self.mixing = block_diag(1.0, *(each.mixing for each in terms))
        self.starts = np.cumsum([1, *(len(each.kinds) for each in terms)])
        self.non_negative = np.concatenate(
            [self.starts[k] + t.non_negative for k, t in enumerate(terms)]
        )
        owners = np.repeat(np.arange(len(terms)), np.diff(self.starts))
        pairs = np.column_stack([owners, np.concatenate([each.kinds for each in terms])])
        groups, self.groups = np.unique(pairs, axis=0, return_inverse=True)
        self.kinds = groups[:, 1]

    def precisions(self, variances: Floats) -> Floats:
        return np.append(1e-6, 1 / variances[self.groups])

    def solve(
        self, hessian: Floats, linear_term: Floats, variances: Floats
    ) -> tuple[Floats, Floats]:
        """The likeliest effects under a quadratic loss, and better variances (MacKay's update)."""
        for update in range(_VARIANCE_UPDATES + 1):
            precisions = self.precisions(variances)
            cholesky = np.linalg.cholesky(hessian + np.diag(precisions))
            inverse_root = lapack.dtrtri(cholesky, lower=1)[0]
            effects = inverse_root.T @ (inverse_root @ linear_term)
            if update < _VARIANCE_UPDATES:
                effective_dof = 1 - precisions * np.einsum("ij,ij->j", inverse_root, inverse_root)
                wanted = self._variances(effects[1:] ** 2, effective_dof[1:].clip(1e-12))
                variances = wanted.clip(variances / 3)  # early curvatures can mislead
        if len(self.non_negative):
            # The least push, in the posterior's own measure, that leaves no coefficient negative.
            constraints = self.mixing[self.non_negative]
            whitened = inverse_root @ constraints.T
            covariance = whitened.T @ whitened
            lower = np.linalg.cholesky(covariance + 1e-9 * np.diag(covariance.diagonal()))
            shortfall = solve_triangular(lower, -constraints @ effects, lower=True)
            multipliers = nnls(lower.T, shortfall, maxiter=100 * len(shortfall))[0]
            effects += inverse_root.T @ (whitened @ multipliers)
        return effects, variances

    def _variances(self, squares: Floats, effective_dof: Floats) -> Floats:
        squares, dof = (np.bincount(self.groups, x).astype(float) for x in (squares, effective_dof))
        of_kind = (np.bincount(self.kinds, x)[self.kinds] for x in (squares, dof))
        kind_variance = np.divide(*of_kind)
        variances = (squares + _HYPERPRIOR_WEIGHT * kind_variance) / (dof + _HYPERPRIOR_WEIGHT)
        return variances.clip(*_VARIANCE_BOUNDS)


def fit(
    terms: Sequence[FeatureTerms], matrix: Floats, loss: Loss, base: float, training: Bools
) -> Fitted:
    """A model for each row of `seen`, which is a mask of the rows that it may learn from."""
    prior = _Prior(terms)
    basis = np.ones((prior.starts[-1], len(matrix)), np.float32)
    for k, each in enumerate(terms):
        basis[prior.starts[k] : prior.starts[k + 1]] = each.basis(matrix[:, k])
    effects, margins = np.zeros((len(training), len(basis))), np.zeros(training.shape, np.float32)
    variances = np.full((len(training), len(prior.kinds)), _FIRST_VARIANCE)

    def losses(margins: Floats) -> Floats:
        values = in_threads(loss.values, np.float32(base) + margins)
        return total([v.sum(where=s, dtype=float) for v, s in zip(values, training, strict=True)])

    now, loss_at_hessian = losses(margins), np.full(len(training), np.inf)
    for _ in range(_MOST_STEPS):
        gradients, weights = np.stack(
            in_threads(loss.derivatives, np.float32(base) + margins), axis=1
        )
        gradients = (gradients * training).astype(np.float32, copy=False)
        if total([(np.abs(now - loss_at_hessian) > _HESSIAN_REFRESH * now).any()])[0]:
            hessians = _hessians(basis, weights * training)
            hessians, loss_at_hessian = prior.mixing.T @ hessians @ prior.mixing, now
        # Amounts scatter by more or less than their loss supposes.
        dispersion = total(np.einsum("ij,ij->i", gradients, gradients)) + 1
        dispersion /= hessians[:, 0, 0] + 1
        descents = -total(gradients @ basis.T) @ prior.mixing
        steps = np.empty_like(effects)
        for k, hessian in enumerate(hessians):
            linear_term = descents[k] + hessian @ effects[k]
            best, variances[k] = prior.solve(
                hessian / dispersion[k], linear_term / dispersion[k], variances[k]
            )
            steps[k] = best - effects[k]
        precisions = dispersion[:, None] * [prior.precisions(each) for each in variances]
        moves, before = (steps @ prior.mixing.T).astype(np.float32) @ basis, now
        for _ in range(_MOST_HALVINGS):
            now = losses(margins + moves)
            penalty_change = (precisions * steps * (effects + steps / 2)).sum(axis=1)
            better = now + penalty_change <= before + _TOLERANCE * dispersion
            better &= moves.max(axis=1, initial=0, where=training) < _LONGEST_MOVE
            # As totals, since workers that round differently must still take the same turns.
            if not (worse := total(~better) > 0).any():
                break
            steps[worse] /= 2
            moves[worse] /= 2
        effects += steps
        margins += moves
        if not total([(np.abs(now - before) > _TOLERANCE * dispersion + 1e-5 * now).any()])[0]:
            break
    spans = list(map(slice, prior.starts, prior.starts[1:]))
    sums_of_squares = [np.sum(effects[:, s] @ hessians[0, s, s] * effects[:, s]) for s in spans]
    models = [
        Linear(float(own[0]), [_curve(t, own[s]) for t, s in zip(terms, spans, strict=True)])
        for own in effects @ prior.mixing.T
    ]
    return Fitted(models, margins, np.array(sums_of_squares))


def _hessians(basis: Floats, weights: Floats) -> Floats:
    """One for each row of `weights`."""

    def summed(own: Floats) -> Floats:
        sums, rows = np.zeros((len(basis), len(basis))), np.flatnonzero(own)
        for some in np.split(rows, range(_BLOCK, len(rows), _BLOCK)):
            block = basis.take(some, axis=1)
            block *= np.sqrt(own[some], dtype=np.float32)
            sums += block @ block.T
        return sums

    # Terms can repeat each other, and rounding must not then make the curvature negative.
    return total(in_threads(summed, weights)) * (1 + 1e-5 * np.eye(len(basis)))


def _curve(terms: FeatureTerms, coefficients: Floats) -> Profile:
    values = coefficients @ terms.basis(np.append(terms.points, np.float32(np.nan)))
    if terms.feature.harsh:  # exactly, whatever the rounding
        values[:-1] = np.maximum.accumulate(values[:-1])
    return Profile(terms.points.tolist(), values[:-1].tolist(), float(values[-1]))
