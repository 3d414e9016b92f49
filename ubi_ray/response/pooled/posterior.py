"""Each driver's posterior in the pooled hierarchical model, and their log likelihood's gradient.

Estimand: a driver's response, persistence, baseline and latest state in each channel, given their
scores and discounts and the prior. For each channel, their scores follow

    log score_t = b + log g_t(response, persistence) + d * k_t + drift_t + noise_t

b is the log baseline, and g_t the path that the discounts give from a start at that baseline, as a
share of it. d is how far from that path the driver really was at their first score, and k_t is what
is left of that by period t, over g_t. So the term d * k_t is a first-order approximation.

Method: given response and persistence, this is a linear mixed model. Generalised least squares
estimates b, and that estimate is called the driver's *level*. d and the noise variance are
integrated out in closed form. The prior on b enters through a table of the level's marginal
density, which takes the level's error as normal with the variance of a plain mean. Tweedie's
formula shrinks the level. Response and persistence are then summed over a grid.

Assumptions:

- d is normal, around one mean for drivers seen from the first period and another for those who join
  later, since either may already have had discounts.
- The noise is independent between periods and channels. It is normal with a variance of the
  driver's own, which is scaled inverse chi-squared, so over drivers it is Student's t.
- The two channels' responses have a joint prior. Persistence and b are independent of them.
- Drift is the same for every driver, and whether a score is missing says nothing about it.

The kernels work on a block of WIDTH drivers at once, from index `i`, with one in each lane. `ch` is
the channel, and `beta` and `theta` are the paper's letters for response and persistence.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute import lanes
from ubi_ray.compute.arrays import Buffer, Floats
from ubi_ray.compute.compiled import inlined, kernel
from ubi_ray.compute.lanes import WIDTH, Lanes, exp, greater, lesser, load, log, splat, store


class Prior(NamedTuple):
    """The pooled model's fitted distributions and shared parameters.

    The first axis of each array is the channel, except in `joint` and the flat `level_table`.
    """

    responses: Floats  # (2, responses): the grid
    persistences: Floats  # (2, persistences): the grid
    joint: Floats  # the prior's weights, by the probability's response and then the severity's
    persistence_weights: Floats  # (2, persistences): the prior's weights
    variance: Floats  # of a log score's noise: the squared scale of its Student's t
    dof: Floats  # the degrees of freedom of that t
    start_ratio: Floats  # the variance of d over that of the noise
    start_mean: Floats  # (2, 2): of d, for drivers scored in the first period, then for the rest
    drift: Floats  # (2, periods): in log scores, and 0 in the latest period
    # The log marginal density of a level, flattened from (2, numbers of scores, LEVEL_BINS).
    level_table: Floats
    level_origin: Floats  # the level at the first bin
    level_step: Floats  # the distance between bins


class Observed(NamedTuple):
    """A history as the kernel reads it. The last axis is whole blocks of drivers."""

    logs: Floats  # (channels, periods, drivers): log scores, and 0 where there is none
    seen: Floats  # 1 where that holds a score, or else 0
    begun: Floats  # 1 from the driver's first score on, or else 0
    discounts: Floats  # (periods, drivers)


# The level table has a row for each number of scores that a driver can have, and one with more than
# 12 takes the last. Both sizes are judgements. They cover a year of monthly scores, and make the
# bins about 1% wide where mean scores span a factor of 50.
LEVEL_COUNTS, LEVEL_BINS = 13, 640

# Rows of the per-driver output. The first are posterior means.
RESPONSE, RESPONSE_SQUARED, PERSISTENCE, BASELINE, STATE = range(5)
# The rest are gradients of the log likelihood. The first leaves out the variance's effect on the
# level table, and the second the constant of Student's t. GRAD_LOCATION and GRAD_SCALE are for a
# shift and a stretch of the level's density, with their signs reversed.
GRAD_LOG_VARIANCE, GRAD_DOF, GRAD_START_RATIO, GRAD_LOCATION, GRAD_SCALE = range(5, 10)
GRAD_START_MEAN = 10  # and the next
GRAD_DRIFT = 12  # and on, one for each period


class Posterior(NamedTuple):
    """The kernel's results for each driver, and one sum over them."""

    log_likelihood: Floats  # (drivers,): marginal, less the normalising constant of Student's t
    rows: Floats  # (channels, the rows above, drivers)
    # (channels, responses, drivers): the likelihood of each response, scaled so that the outer
    # product of a driver's two channels is their gradient in `Prior.joint`.
    likelihoods: Floats
    grad_persistence: Floats  # (channels, persistences, drivers): in `persistence_weights`
    levels: Floats  # weighted posterior counts in the cells of `level_table`: the gradient in it


# Rows of the scratch for each grid point. In period t, e_t is the log score less the drift, log g_t
# and the prior mean of d * k_t.
_LIKELIHOOD = 0  # first its log, and then the likelihood over the largest on the grid
_LEVEL = 1  # the generalised least squares estimate of b
_SQUARES = 2  # that fit's residual sum of squares
_TAIL = 3  # log(1 + squares / (dof * variance))
_PRIOR_GRADIENT = 4  # the derivative of the level's log density
_PLACE = 5  # the level's index in the level table, with its fraction
_K, _KE = 6, 7  # the sums of k_t and of k_t * e_t
_SHRINK = 8  # start_ratio / (1 + start_ratio * sum of k_t squared)
_END, _LEFT = 9, 10  # g_t in the latest period, and the share of d that is left by then
_PATH = 11  # and on: e_t and k_t for each period


@inlined
def _start_mean(model: Prior, data: Observed, ch: int, i: int) -> Lanes:
    """Return the prior mean of how far drivers were from their baseline when first scored.

    It is in log scores, for the block of drivers from `i`. Those with a score of channel `ch` in
    the first period have one mean, and those who joined later have another.
    """
    early, late = model.start_mean[ch, 0], model.start_mean[ch, 1]
    return late + (early - late) * load(data.begun, (ch, 0, i))


@inlined
def _fit_point(
    model: Prior,
    data: Observed,
    ch: int,
    i: int,
    beta: float,
    theta: float,
    n: Lanes,
    out: Buffer,
) -> Lanes:
    """Return a block's log likelihoods in channel `ch`, at one response and persistence.

    Those are `beta` and `theta`. The block is the drivers from `i`, who have `n` scores. The
    baseline, the distance from it at the first score, and the noise variance are integrated out.
    The constant of Student's t is left off, and a driver with no score gets 0. The estimated log
    baseline, the residuals and their sums go to the scratch rows `out`, for `_add_point`.
    """
    g = left = ratio = splat(1.0)
    log_g = splat(0.0)
    start_mean = _start_mean(model, data, ch, i)
    sum_e = sum_ee = sum_k = sum_kk = sum_ke = splat(0.0)
    for t in range(data.logs.shape[1]):
        if t:
            keep = theta - beta * load(data.discounts, (t - 1, i))
            # The limits here and on the ratio keep the logs finite where a grid point's response
            # would take the state to 0 or below. Their exact values are judgements.
            g = greater(1.0 - theta + keep * g, 1e-3)
            left *= 1.0 + load(data.begun, (ch, t - 1, i)) * (keep - 1.0)
            ratio, log_g = lesser(greater(left / g, -10.0), 10.0), log(g)
        seen = load(data.seen, (ch, t, i))
        k = ratio * seen
        e = (load(data.logs, (ch, t, i)) - model.drift[ch, t] - log_g) * seen - start_mean * k
        store(out, (_PATH + 2 * t, 0), e)
        store(out, (_PATH + 2 * t + 1, 0), k)
        sum_e, sum_ee = sum_e + e, sum_ee + e * e
        sum_k, sum_kk, sum_ke = sum_k + k, sum_kk + k * k, sum_ke + k * e
    # Generalised least squares for b, with d as a random effect.
    inflation = 1.0 + model.start_ratio[ch] * sum_kk
    shrink = model.start_ratio[ch] / inflation
    precision = greater(n - shrink * sum_k * sum_k, 1e-9)
    moment = sum_e - shrink * sum_k * sum_ke
    level = moment / precision
    squares = greater(sum_ee - shrink * sum_ke * sum_ke - moment * level, 0.0)
    tail = log(1.0 + squares * (1.0 / (model.dof[ch] * model.variance[ch])))

    counts, bins = len(model.level_table) // (2 * LEVEL_BINS), LEVEL_BINS
    place = (level - model.level_origin[ch]) * (1.0 / model.level_step[ch])
    inside = lesser(greater(place, 0.0), bins - 1.001)
    place = inside + (lesser(n, counts - 1.0) + ch * counts) * bins
    cell = lanes.round_down(place)
    below = lanes.gather(model.level_table, cell, 0)
    rise = lanes.gather(model.level_table, cell, 1) - below
    prior_gradient = rise * (1.0 / model.level_step[ch])
    kept = level, squares, tail, prior_gradient, place, sum_k, sum_ke, shrink, g, left
    for row, value in enumerate(kept):
        store(out, (_LEVEL + row, 0), value)
    fit = (
        -0.5 * log(inflation * precision / greater(n, 1.0)) - 0.5 * (model.dof[ch] + n - 1.0) * tail
    )
    return lanes.if_less(0.0, n, fit + below + rise * (place - cell), 0.0)


@inlined
def _add(rows: Buffer, ch: int, row: int, i: int, value: Lanes) -> None:
    """Add `value` to `rows[ch, row]`, in place, for the block of drivers from `i`."""
    store(rows, (ch, row, i), load(rows, (ch, row, i)) + value)


@inlined
def _add_point(
    model: Prior,
    data: Observed,
    ch: int,
    i: int,
    n: Lanes,
    point: Buffer,
    weight: Lanes,
    rows: Buffer,
) -> None:
    """Add one point of the (response, persistence) grid to some drivers' posterior expectations.

    `rows` gains the point's baseline and latest state, and its gradients of the log likelihood in
    the prior's parameters, each times its posterior probability `weight`. The drivers are the block
    from `i`, who have `n` scores of probability or severity, as `ch` says. `point` holds the
    statistics that `_fit_point` left for this grid point.
    """
    level = load(point, (_LEVEL, 0))
    squares = load(point, (_SQUARES, 0))
    prior_gradient = load(point, (_PRIOR_GRADIENT, 0))
    sum_k, shrink = load(point, (_K, 0)), load(point, (_SHRINK, 0))
    variance, dof = model.variance[ch], model.dof[ch]
    # This is the posterior mean of one over the driver's own noise variance.
    noise_precision = (dof + n - 1.0) / (dof * variance + squares)
    per_precision = 1.0 / greater(n - shrink * sum_k * sum_k, 1e-9)
    sum_kr = load(point, (_KE, 0)) - level * sum_k  # the sum of k_t * (e_t - level)
    start = shrink * sum_kr
    sum_kk = grad_mean = splat(0.0)
    for t in range(data.logs.shape[1]):
        k = load(point, (_PATH + 2 * t + 1, 0))
        residual = load(point, (_PATH + 2 * t, 0)) - level - start * k
        grad_drift = (
            noise_precision * residual - prior_gradient * (1.0 - shrink * sum_k * k) * per_precision
        )
        _add(rows, ch, GRAD_DRIFT + t, i, weight * grad_drift * load(data.seen, (ch, t, i)))
        sum_kk, grad_mean = sum_kk + k * k, grad_mean + weight * grad_drift * k
    early = load(data.begun, (ch, 0, i))
    _add(rows, ch, GRAD_START_MEAN, i, grad_mean * early)
    _add(rows, ch, GRAD_START_MEAN + 1, i, grad_mean * (1.0 - early))
    start += _start_mean(model, data, ch, i)
    # Tweedie's formula shrinks the level. Scores are unbiased in money, not in logs.
    level_variance = variance / greater(n, 1.0)
    baseline = weight * exp(level + level_variance * (prior_gradient + 0.5) + 0.5 * variance)
    _add(rows, ch, BASELINE, i, baseline)
    _add(rows, ch, STATE, i, baseline * (load(point, (_END, 0)) + start * load(point, (_LEFT, 0))))
    _add(rows, ch, GRAD_LOG_VARIANCE, i, weight * 0.5 * (noise_precision * squares - n + 1.0))
    grad_dof = 0.5 * (noise_precision * squares * (1 / dof) - load(point, (_TAIL, 0)))
    _add(rows, ch, GRAD_DOF, i, weight * grad_dof)
    deflation = 1.0 - shrink * sum_kk
    through_level = (0.5 * sum_k - prior_gradient * sum_kr) * sum_k * per_precision
    grad_shrink = through_level + 0.5 * noise_precision * sum_kr * sum_kr
    grad_start_ratio = weight * deflation * (grad_shrink * deflation - 0.5 * sum_kk)
    _add(rows, ch, GRAD_START_RATIO, i, grad_start_ratio)
    _add(rows, ch, GRAD_LOCATION, i, weight * prior_gradient)
    _add(rows, ch, GRAD_SCALE, i, weight * (prior_gradient * level + 1.0))


@kernel
def posterior(model: Prior, data: Observed, weights: Buffer) -> Posterior:
    """Return each driver's log marginal likelihood, posterior means and likelihood gradients.

    The gradients are in the parameters of the prior, `model`. `weights` has each driver's sampling
    weight. It affects only `levels`, the histogram of drivers' estimated log baselines.
    """
    periods, count = data.discounts.shape
    betas, thetas = model.responses.shape[1], model.persistences.shape[1]
    log_likelihood, rows = np.zeros(count), np.zeros((2, GRAD_DRIFT + periods, count))
    likelihoods, grad_persistence = np.empty((2, betas, count)), np.zeros((2, thetas, count))
    levels = np.zeros(model.level_table.size)
    points = np.empty((2, betas, thetas, _PATH + 2 * periods, WIDTH))
    others, n_scores, mass = np.empty((2, betas, WIDTH)), np.empty((2, WIDTH)), np.empty(WIDTH)
    for i in range(0, count, WIDTH):
        _grid_likelihoods(model, data, i, points, n_scores, likelihoods, log_likelihood)
        total = splat(0.0)
        for a in range(betas):
            first = second = splat(0.0)
            for b in range(betas):
                first += model.joint[a, b] * load(likelihoods, (1, b, i))
                second += model.joint[b, a] * load(likelihoods, (0, b, i))
            store(others, (0, a, 0), first)
            store(others, (1, a, 0), second)
            total += first * load(likelihoods, (0, a, i))
        store(log_likelihood, (i,), load(log_likelihood, (i,)) + log(total))
        for a in range(betas):
            store(likelihoods, (0, a, i), load(likelihoods, (0, a, i)) / total)
            for ch in range(2):
                store(others, (ch, a, 0), load(others, (ch, a, 0)) / total)
        _expectations(
            model, data, i, points, n_scores, others, weights, mass, rows, grad_persistence, levels
        )
    return Posterior(log_likelihood, rows, likelihoods, grad_persistence, levels)


@inlined
def _grid_likelihoods(
    model: Prior,
    data: Observed,
    i: int,
    points: Buffer,
    n_scores: Buffer,
    likelihoods: Buffer,
    logs: Buffer,
) -> None:
    """Compute each channel's likelihood at every grid point, for the block of drivers from `i`.

    Each is divided by the driver's largest in that channel, to avoid underflow, and the log of that
    divisor is added to `logs`. The results are written in place: `points` gets each grid point's
    likelihood and the statistics of `_fit_point`, `n_scores` the numbers of scores, and
    `likelihoods` each response's likelihood, averaged over the prior on persistence.
    """
    for ch in range(2):
        n, top = splat(0.0), splat(-np.inf)
        for t in range(data.logs.shape[1]):
            n += load(data.seen, (ch, t, i))
        store(n_scores, (ch, 0), n)
        for a, beta in enumerate(model.responses[ch]):
            for b, theta in enumerate(model.persistences[ch]):
                fit = _fit_point(model, data, ch, i, beta, theta, n, points[ch, a, b])
                store(points, (ch, a, b, _LIKELIHOOD, 0), fit)
                top = greater(fit, top)
        store(logs, (i,), load(logs, (i,)) + top)
        for a in range(points.shape[1]):
            summed = splat(0.0)
            for b, weight in enumerate(model.persistence_weights[ch]):
                likelihood = exp(load(points, (ch, a, b, _LIKELIHOOD, 0)) - top)
                store(points, (ch, a, b, _LIKELIHOOD, 0), likelihood)
                summed += weight * likelihood
            store(likelihoods, (ch, a, i), summed)


@inlined
def _expectations(
    model: Prior,
    data: Observed,
    i: int,
    points: Buffer,
    n_scores: Buffer,
    others: Buffer,
    weights: Buffer,
    mass: Buffer,
    rows: Buffer,
    grad_persistence: Buffer,
    levels: Buffer,
) -> None:
    """Add the posterior means and gradients of the block of drivers from `i` to the outputs.

    The outputs are as in `Posterior`: `rows` and `grad_persistence` for each driver, and `levels`,
    the posterior histogram of their estimated log baselines. `points` and `n_scores` are from
    `_grid_likelihoods`. `others` has shape (channels, responses, WIDTH): each response's prior
    weight times the other channel's likelihood given it, over the marginal likelihood. `weights`
    are the drivers' sampling weights, and `mass` is scratch.
    """
    for ch in range(2):
        n = load(n_scores, (ch, 0))
        for a, beta in enumerate(model.responses[ch]):
            for b, theta in enumerate(model.persistences[ch]):
                point = points[ch, a, b]
                weight = load(point, (_LIKELIHOOD, 0)) * load(others, (ch, a, 0))
                _add(grad_persistence, ch, b, i, weight)
                weight *= model.persistence_weights[ch, b]
                _add(rows, ch, RESPONSE, i, weight * beta)
                _add(rows, ch, RESPONSE_SQUARED, i, weight * (beta * beta))
                _add(rows, ch, PERSISTENCE, i, weight * theta)
                weight = lanes.if_less(0.0, n, weight, 0.0)
                # Points of negligible weight are skipped for speed. Each driver's own weight
                # decides, so that their result does not depend on who shares their block.
                weight = lanes.if_less(1e-7, weight, weight, 0.0)
                if lanes.largest(weight) > 0.0:
                    _add_point(model, data, ch, i, n, point, weight, rows)
                    store(mass, (0,), weight * load(weights, (i,)))
                    for lane in range(WIDTH):
                        cell = int(point[_PLACE, lane])
                        above = (point[_PLACE, lane] - cell) * mass[lane]
                        levels[cell] += mass[lane] - above
                        levels[cell + 1] += above
