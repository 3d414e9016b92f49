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

_MOST_STEPS, _MOST_HALVINGS, _UPDATES = 12, 12, 3
_SETTLED = 0.5  # a change in log likelihood
_STALE = 0.005  # the curvature is worked out again once the loss has moved by this share
_LONGEST_MOVE = 3.0  # of a margin. Where a claim is certain, no slope would lead back.
_FIRST_VARIANCE, _VARIANCES = 0.01, (1e-7, 4.0)
_POOLING = 0.5  # how many effects' worth of say a kind has in the variance of each of its groups
_BLOCK = 2048  # rows


class Fitted(NamedTuple):
    models: list[Linear]
    margins: Floats  # models by rows
    spreads: Floats  # how much each feature moves the margins, as a sum of squares


class _Prior:
    """Independent normal effects, after a free intercept. A group of them shares a variance."""

    def __init__(self, terms: Sequence[FeatureTerms]) -> None:
        self.mixing = block_diag(1.0, *(each.mixing for each in terms))
        self.starts = np.cumsum([1, *(len(each.kinds) for each in terms)])
        self.rising = np.concatenate([self.starts[k] + t.rising for k, t in enumerate(terms)])
        owners = np.repeat(np.arange(len(terms)), np.diff(self.starts))
        pairs = np.column_stack([owners, np.concatenate([each.kinds for each in terms])])
        groups, self.groups = np.unique(pairs, axis=0, return_inverse=True)
        self.kinds = groups[:, 1]

    def precisions(self, variances: Floats) -> Floats:
        return np.append(1e-6, 1 / variances[self.groups])

    def solve(self, curvature: Floats, pull: Floats, variances: Floats) -> tuple[Floats, Floats]:
        """The likeliest effects under a quadratic loss, and better variances (MacKay's update)."""
        for update in range(_UPDATES + 1):
            precisions = self.precisions(variances)
            root = lapack.dtrtri(np.linalg.cholesky(curvature + np.diag(precisions)), lower=1)[0]
            effects = root.T @ (root @ pull)
            if update < _UPDATES:
                learnt = 1 - precisions * np.einsum("ij,ij->j", root, root)
                wanted = self._variances(effects[1:] ** 2, learnt[1:].clip(1e-12))
                variances = wanted.clip(variances / 3)  # early curvatures can mislead
        if len(self.rising):
            # The least push, in the posterior's own measure, that leaves no coefficient negative.
            limits = self.mixing[self.rising]
            pushes = root @ limits.T
            between = pushes.T @ pushes
            lower = np.linalg.cholesky(between + 1e-9 * np.diag(between.diagonal()))
            short = solve_triangular(lower, -limits @ effects, lower=True)
            effects += root.T @ (pushes @ nnls(lower.T, short, maxiter=100 * len(short))[0])
        return effects, variances

    def _variances(self, squares: Floats, learnt: Floats) -> Floats:
        squares, learnt = (np.bincount(self.groups, x).astype(float) for x in (squares, learnt))
        of_kind = (np.bincount(self.kinds, x)[self.kinds] for x in (squares, learnt))
        usual = np.divide(*of_kind)
        return ((squares + _POOLING * usual) / (learnt + _POOLING)).clip(*_VARIANCES)


def fit(
    terms: Sequence[FeatureTerms], matrix: Floats, loss: Loss, base: float, seen: Bools
) -> Fitted:
    """A model for each row of `seen`, which is a mask of the rows that it may learn from."""
    prior = _Prior(terms)
    basis = np.ones((prior.starts[-1], len(matrix)), np.float32)
    for k, each in enumerate(terms):
        basis[prior.starts[k] : prior.starts[k + 1]] = each.of(matrix[:, k])
    effects, margins = np.zeros((len(seen), len(basis))), np.zeros(seen.shape, np.float32)
    variances = np.full((len(seen), len(prior.kinds)), _FIRST_VARIANCE)

    def losses(margins: Floats) -> Floats:
        values = in_threads(loss.values, np.float32(base) + margins)
        return total([v.sum(where=s, dtype=float) for v, s in zip(values, seen, strict=True)])

    now, curved_at = losses(margins), np.full(len(seen), np.inf)
    for _ in range(_MOST_STEPS):
        gradients, weights = np.stack(in_threads(loss.slopes, np.float32(base) + margins), axis=1)
        gradients = (gradients * seen).astype(np.float32, copy=False)
        if total([(np.abs(now - curved_at) > _STALE * now).any()])[0]:  # the dearest part
            curvatures = _curvatures(basis, weights * seen)
            curvatures, curved_at = prior.mixing.T @ curvatures @ prior.mixing, now
        # Amounts scatter by more or less than their loss supposes.
        scatter = total(np.einsum("ij,ij->i", gradients, gradients)) + 1
        scatter /= curvatures[:, 0, 0] + 1
        pulls = -total(gradients @ basis.T) @ prior.mixing
        steps = np.empty_like(effects)
        for k, curvature in enumerate(curvatures):
            pull = pulls[k] + curvature @ effects[k]
            best, variances[k] = prior.solve(
                curvature / scatter[k], pull / scatter[k], variances[k]
            )
            steps[k] = best - effects[k]
        precisions = scatter[:, None] * [prior.precisions(each) for each in variances]
        moves, before = (steps @ prior.mixing.T).astype(np.float32) @ basis, now
        for _ in range(_MOST_HALVINGS):
            now = losses(margins + moves)
            dearer = (precisions * steps * (effects + steps / 2)).sum(axis=1)
            better = now + dearer <= before + _SETTLED * scatter
            better &= moves.max(axis=1, initial=0, where=seen) < _LONGEST_MOVE
            # As totals, since workers that round differently must still take the same turns.
            if not (worse := total(~better) > 0).any():
                break
            steps[worse] /= 2
            moves[worse] /= 2
        effects += steps
        margins += moves
        if not total([(np.abs(now - before) > _SETTLED * scatter + 1e-5 * now).any()])[0]:
            break
    spans = list(map(slice, prior.starts, prior.starts[1:]))
    spreads = [np.sum(effects[:, s] @ curvatures[0, s, s] * effects[:, s]) for s in spans]
    models = [
        Linear(float(own[0]), [_curve(t, own[s]) for t, s in zip(terms, spans, strict=True)])
        for own in effects @ prior.mixing.T
    ]
    return Fitted(models, margins, np.array(spreads))


def _curvatures(basis: Floats, weights: Floats) -> Floats:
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
    values = coefficients @ terms.of(np.append(terms.points, np.float32(np.nan)))
    if terms.feature.harsh:  # exactly, whatever the rounding
        values[:-1] = np.maximum.accumulate(values[:-1])
    return Profile(terms.points.tolist(), values[:-1].tolist(), float(values[-1]))
