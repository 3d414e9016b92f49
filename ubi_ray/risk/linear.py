"""A ridge-penalised spline GLM, shrunk by empirical Bayes, from which the trees start.

Estimand: a target's log mean, as an additive function of the features,

    log mean = base + intercept + sum over features k of f_k(x_k)

where f_k is a linear spline or an effect for each label (see `terms`).

Method: Fisher scoring with step halving finds the posterior mode, under independent normal priors
on the effects. The effects of one feature and one kind share a prior variance, which is estimated
along the way by MacKay's update for the marginal likelihood. So a feature that says nothing is
shrunk to nearly nothing. Each step is projected so that no harsh feature's curve falls.

Assumptions: rows are independent, and their variance is the loss's own times one dispersion, which
is estimated. The posterior is near enough to normal for a Laplace approximation. Interactions are
left to the trees.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, lapack, solve_triangular
from scipy.optimize import nnls

from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.compute.threads import in_threads
from ubi_ray.risk.design_matrix import DesignMatrix
from ubi_ray.risk.losses import Loss
from ubi_ray.risk.terms import FeatureTerms
from ubi_ray.risk.trained import Linear, Profile
from ubi_ray.risk.workers import sum_over_rows, total

# The values below are judgements.

# The most scoring steps, halvings of a step, and updates of the variances within a step.
_MOST_STEPS, _MOST_HALVINGS, _VARIANCE_UPDATES = 12, 12, 3
# A change in log likelihood that counts as none. An estimate that is one standard error from the
# best loses this much.
_TOLERANCE = 0.5
# The Hessian is the dearest part, so it is reused until the loss has moved by this share.
_HESSIAN_REFRESH = 0.005
# The most that one step may raise a margin, which is a 20-fold rise in the mean. A longer one could
# make a claim all but certain, and there the loss is too flat to lead back.
_LONGEST_MOVE = 3.0
# A prior variance starts at effects of about 10%. Its bounds are standard deviations of 0.0003,
# which is no effect, and 2, which is a sevenfold one.
_FIRST_VARIANCE, _VARIANCE_BOUNDS = 0.01, (1e-7, 4.0)
# The degrees of freedom with which a kind's variance counts in each of its groups'. It steadies a
# group that the data say little about, and one well-measured effect outweighs it.
_HYPERPRIOR_WEIGHT = 0.5


class Fitted(NamedTuple):
    """Linear models that were fitted to the same rows under different training masks."""

    models: list[Linear]  # one for each mask
    margins: Floats  # (models, rows): each model's prediction for every row, less the base
    # (features,): of each feature's part of the margins, weighted by the Hessian and summed over
    # the models.
    sums_of_squares: Floats


class _Prior:
    """Independent normal priors with mean 0 on the effects, after a nearly flat intercept.

    A *group* is the effects of one feature and one kind, and they share a variance.

    Attributes:
        mixing: The matrix that turns all effects into coefficients, with the intercept first.
        starts: The index of each feature's first effect, and lastly the number of effects.
        non_negative: The indices of the coefficients that may not be negative.
        groups: The group of each effect after the intercept.
        kinds: The kind of each group.
    """

    def __init__(self, terms: Sequence[FeatureTerms]) -> None:
        """Lay out the intercept and every feature's effects in one vector, and group them."""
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
        """Return each effect's prior precision, intercept first, given each group's variance."""
        return np.append(1e-6, 1 / variances[self.groups])

    def solve(
        self, hessian: Floats, linear_term: Floats, variances: Floats
    ) -> tuple[Floats, Floats]:
        """Return the effects' posterior mode under a quadratic loss, and new group variances.

        The loss of effects e is `e @ hessian @ e / 2 - linear_term @ e`. The `variances` first take
        a few of MacKay's updates. The mode is then projected, in the metric of the posterior
        precision, onto the effects that leave no constrained coefficient negative.
        """
        for update in range(_VARIANCE_UPDATES + 1):
            precisions = self.precisions(variances)
            cholesky = np.linalg.cholesky(hessian + np.diag(precisions))
            inverse_root = lapack.dtrtri(cholesky, lower=1)[0]
            effects = inverse_root.T @ (inverse_root @ linear_term)
            if update < _VARIANCE_UPDATES:
                effective_dof = 1 - precisions * np.einsum("ij,ij->j", inverse_root, inverse_root)
                wanted = self._variances(effects[1:] ** 2, effective_dof[1:].clip(1e-12))
                variances = wanted.clip(variances / 3)  # early Hessians can mislead
        if len(self.non_negative):
            # The projection is a quadratic program, whose dual is non-negative least squares.
            constraints = self.mixing[self.non_negative]
            whitened = inverse_root @ constraints.T
            covariance = whitened.T @ whitened
            lower = np.linalg.cholesky(covariance + 1e-9 * np.diag(covariance.diagonal()))
            shortfall = solve_triangular(lower, -constraints @ effects, lower=True)
            multipliers = nnls(lower.T, shortfall, maxiter=100 * len(shortfall))[0]
            effects += inverse_root.T @ (whitened @ multipliers)
        return effects, variances

    def _variances(self, squares: Floats, effective_dof: Floats) -> Floats:
        """Return each group's prior variance by MacKay's update, shrunk towards its kind's.

        The update is the group's sum of squared effects over its effective degrees of freedom. Both
        arguments have a value for each effect after the intercept.
        """
        squares, dof = (np.bincount(self.groups, x).astype(float) for x in (squares, effective_dof))
        of_kind = (np.bincount(self.kinds, x)[self.kinds] for x in (squares, dof))
        kind_variance = np.divide(*of_kind)
        variances = (squares + _HYPERPRIOR_WEIGHT * kind_variance) / (dof + _HYPERPRIOR_WEIGHT)
        return variances.clip(*_VARIANCE_BOUNDS)


def fit(
    terms: Sequence[FeatureTerms],
    matrix: Floats,
    loss: Loss,
    base: float,
    training: Bools,
    groups: Ints,
) -> Fitted:
    """Return a penalised GLM for each training mask, fitted over all workers' rows.

    `matrix` holds this worker's features, with shape (rows, features), and `loss` their outcomes.
    `base` is a constant in every log mean, which the margins leave out. `training` has shape
    (models, rows), and marks the rows that each model may learn from. `groups` has each row's.
    """
    prior, basis = _Prior(terms), DesignMatrix(terms, matrix, groups)
    effects, margins = np.zeros((len(training), basis.terms)), np.zeros(training.shape, np.float32)
    variances = np.full((len(training), len(prior.kinds)), _FIRST_VARIANCE)

    def losses(margins: Floats) -> Floats:
        """Return each model's unpenalised loss, summed over its training rows on all workers."""
        values = in_threads(loss.values, np.float32(base) + margins)
        return sum_over_rows(np.where(training, values, 0))

    now, loss_at_hessian = losses(margins), np.full(len(training), np.inf)
    for _ in range(_MOST_STEPS):
        gradients, weights = np.stack(
            in_threads(loss.derivatives, np.float32(base) + margins), axis=1
        )
        gradients = (gradients * training).astype(np.float32, copy=False)
        if total([(np.abs(now - loss_at_hessian) > _HESSIAN_REFRESH * now).any()])[0]:
            hessians = basis.hessians(weights * training)
            hessians, loss_at_hessian = prior.mixing.T @ hessians @ prior.mixing, now
        # Amounts vary by more or less than their loss supposes, and the shrinkage must follow. For
        # the gamma loss this is Pearson's estimate, with one pseudo-row at a dispersion of 1.
        dispersion = sum_over_rows(np.square(gradients, dtype=float)) + 1
        dispersion /= hessians[:, 0, 0] + 1
        descents = -basis.gradients(gradients) @ prior.mixing
        steps = np.empty_like(effects)
        for k, hessian in enumerate(hessians):
            linear_term = descents[k] + hessian @ effects[k]
            best, variances[k] = prior.solve(
                hessian / dispersion[k], linear_term / dispersion[k], variances[k]
            )
            steps[k] = best - effects[k]
        precisions = dispersion[:, None] * [prior.precisions(each) for each in variances]
        moves, before = basis.times(steps @ prior.mixing.T), now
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


def _curve(terms: FeatureTerms, coefficients: Floats) -> Profile:
    """Return one feature's fitted curve as a table of values, given its terms' coefficients."""
    values = coefficients @ terms.basis(np.append(terms.points, np.float32(np.nan)))
    if terms.feature.harsh:  # exactly, whatever the rounding
        values[:-1] = np.maximum.accumulate(values[:-1])
    return Profile(terms.points.tolist(), values[:-1].tolist(), float(values[-1]))
