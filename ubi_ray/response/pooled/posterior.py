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


# What the kernel is asked for beside the log likelihood. Fitting needs the gradients and
# estimating needs the means, so neither waits for the other.
LIKELIHOOD_ALONE, MEANS, GRADIENTS = range(3)


class Posterior(NamedTuple):
    """The kernel's results for each driver, and one sum over them. What was not asked for is 0."""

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
_K, _KK, _KE = 6, 7, 8  # the sums of k_t, of its square and of k_t * e_t
_SHRINK = 9  # start_ratio / (1 + start_ratio * sum of k_t squared)
_LEVEL_VARIANCE = 10  # the variance of the level, over that of the noise
_END, _LEFT = 11, 12  # g_t in the latest period, and the share of d that is left by then
_PATH = 13  # and on: e_t and k_t for each period


@inlined
def _start_mean(model: Prior, data: Observed, ch: int, i: int) -> Lanes:
    """Return the prior mean of how far drivers were from their baseline when first scored.

    It is in log scores, for the block of drivers from `i`. Those with a score of channel `ch` in
    the first period have one mean, and those who joined later have another.
    """
    early, late = model.start_mean[ch, 0], model.start_mean[ch, 1]
    return late + (early - late) * load(data.begun, (ch, 0, i))


@inlined
def _follow_path(
    data: Observed, ch: int, i: int, beta: float, theta: float, path: Buffer
) -> tuple[Lanes, Lanes]:
    """Write log g_t and k_t into `path`, as (2, periods, WIDTH), for the block of drivers from `i`.

    They are those of channel `ch`, at the response `beta` and the persistence `theta`. Return g_t
    in the latest period, and the share of d that is left by then.
    """
    g = left = splat(1.0)
    store(path, (0, 0, 0), splat(0.0))
    store(path, (1, 0, 0), g)
    for t in range(1, data.logs.shape[1]):
        keep = theta - beta * load(data.discounts, (t - 1, i))
        # The limits here and on k_t keep the logs finite where a grid point's response would take
        # the state to 0 or below. Their exact values are judgements.
        g = greater(1.0 - theta + keep * g, 1e-3)
        left *= 1.0 + load(data.begun, (ch, t - 1, i)) * (keep - 1.0)
        store(path, (0, t, 0), log(g))
        store(path, (1, t, 0), lesser(greater(left / g, -10.0), 10.0))
    return g, left


@inlined
def _fit_point(
    model: Prior, data: Observed, ch: int, i: int, path: Buffer, n: Lanes, out: Buffer
) -> Lanes:
    """Return a block's log likelihoods in channel `ch`, on the `path` of one grid point.

    The block is the drivers from `i`, who have `n` scores. The baseline, the distance from it at
    the first score, and the noise variance are integrated out. The constant of Student's t is left
    off, and a driver with no score gets 0. The estimated log baseline, the residuals and their sums
    go to the scratch rows `out`.
    """
    start_mean = _start_mean(model, data, ch, i)
    sum_e = sum_ee = sum_k = sum_kk = sum_ke = splat(0.0)
    for t in range(data.logs.shape[1]):
        seen = load(data.seen, (ch, t, i))
        k = load(path, (1, t, 0)) * seen
        e = load(data.logs, (ch, t, i)) - model.drift[ch, t] - load(path, (0, t, 0))
        e = e * seen - start_mean * k
        store(out, (_PATH + 2 * t, 0), e)
        store(out, (_PATH + 2 * t + 1, 0), k)
        sum_e, sum_ee = sum_e + e, sum_ee + e * e
        sum_k, sum_kk, sum_ke = sum_k + k, sum_kk + k * k, sum_ke + k * e
    # Generalised least squares for b, with d as a random effect.
    inflation = 1.0 + model.start_ratio[ch] * sum_kk
    shrink = model.start_ratio[ch] / inflation
    precision = greater(n - shrink * sum_k * sum_k, 1e-9)
    moment, level_variance = sum_e - shrink * sum_k * sum_ke, 1.0 / precision
    level = moment * level_variance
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
    sums = sum_k, sum_kk, sum_ke
    kept = level, squares, tail, prior_gradient, place, *sums, shrink, level_variance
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
def _add_means(
    model: Prior,
    data: Observed,
    ch: int,
    i: int,
    n: Lanes,
    point: Buffer,
    weight: Lanes,
    rows: Buffer,
) -> None:
    """Add one grid point's baseline and latest state to `rows`, times its posterior `weight`.

    The drivers are the block from `i`, who have `n` scores of probability or severity, as `ch`
    says. `point` holds the statistics that `_fit_point` left for this grid point.
    """
    level, variance = load(point, (_LEVEL, 0)), model.variance[ch]
    sum_kr = load(point, (_KE, 0)) - level * load(point, (_K, 0))  # of k_t * (e_t - level)
    start = load(point, (_SHRINK, 0)) * sum_kr + _start_mean(model, data, ch, i)
    # Tweedie's formula shrinks the level. Scores are unbiased in money, not in logs.
    shrinkage = variance / greater(n, 1.0) * (load(point, (_PRIOR_GRADIENT, 0)) + 0.5)
    baseline = weight * exp(level + shrinkage + 0.5 * variance)
    _add(rows, ch, BASELINE, i, baseline)
    _add(rows, ch, STATE, i, baseline * (load(point, (_END, 0)) + start * load(point, (_LEFT, 0))))


@inlined
def _add_gradients(
    model: Prior,
    data: Observed,
    ch: int,
    i: int,
    n: Lanes,
    point: Buffer,
    weight: Lanes,
    rows: Buffer,
) -> None:
    """Add one grid point's gradients of the log likelihood to `rows`, times its posterior `weight`.

    They are in the prior's parameters. The arguments are as for `_add_means`.
    """
    level = load(point, (_LEVEL, 0))
    squares = load(point, (_SQUARES, 0))
    prior_gradient = load(point, (_PRIOR_GRADIENT, 0))
    sum_k, sum_kk, shrink = load(point, (_K, 0)), load(point, (_KK, 0)), load(point, (_SHRINK, 0))
    level_variance, dof = load(point, (_LEVEL_VARIANCE, 0)), model.dof[ch]
    # This is the posterior mean of one over the driver's own noise variance.
    noise_precision = (dof + n - 1.0) / (dof * model.variance[ch] + squares)
    sum_kr = load(point, (_KE, 0)) - level * sum_k  # the sum of k_t * (e_t - level)
    # The gradient in a period's drift is linear in its e_t and k_t, through the residual and
    # through the level.
    of_e, pull = weight * noise_precision, weight * prior_gradient * level_variance
    of_k, of_one = shrink * (pull * sum_k - of_e * sum_kr), of_e * level + pull
    for t in range(data.logs.shape[1]):
        e, k = load(point, (_PATH + 2 * t, 0)), load(point, (_PATH + 2 * t + 1, 0))
        _add(
            rows, ch, GRAD_DRIFT + t, i, of_e * e + of_k * k - of_one * load(data.seen, (ch, t, i))
        )
    grad_mean = of_e * load(point, (_KE, 0)) + of_k * sum_kk - of_one * sum_k
    early = load(data.begun, (ch, 0, i))
    _add(rows, ch, GRAD_START_MEAN, i, grad_mean * early)
    _add(rows, ch, GRAD_START_MEAN + 1, i, grad_mean * (1.0 - early))
    _add(rows, ch, GRAD_LOG_VARIANCE, i, weight * 0.5 * (noise_precision * squares - n + 1.0))
    grad_dof = 0.5 * (noise_precision * squares * (1 / dof) - load(point, (_TAIL, 0)))
    _add(rows, ch, GRAD_DOF, i, weight * grad_dof)
    deflation = 1.0 - shrink * sum_kk
    through_level = (0.5 * sum_k - prior_gradient * sum_kr) * sum_k * level_variance
    grad_shrink = through_level + 0.5 * noise_precision * sum_kr * sum_kr
    grad_start_ratio = weight * deflation * (grad_shrink * deflation - 0.5 * sum_kk)
    _add(rows, ch, GRAD_START_RATIO, i, grad_start_ratio)
    _add(rows, ch, GRAD_LOCATION, i, weight * prior_gradient)
    _add(rows, ch, GRAD_SCALE, i, weight * (prior_gradient * level + 1.0))


@kernel
def posterior(model: Prior, data: Observed, weights: Buffer, wanted: int) -> Posterior:
    """Return each driver's log marginal likelihood, with the MEANS or GRADIENTS if `wanted`.

    The gradients are in the parameters of the prior, `model`. `weights` has each driver's sampling
    weight. It affects only `levels`, the histogram of drivers' estimated log baselines.
    """
    periods, count = data.discounts.shape
    betas, thetas = model.responses.shape[1], model.persistences.shape[1]
    log_likelihood, rows = np.zeros(count), np.zeros((2, GRAD_DRIFT + periods, count))
    likelihoods, grad_persistence = np.empty((2, betas, count)), np.zeros((2, thetas, count))
    levels = np.zeros(model.level_table.size)
    found = Posterior(log_likelihood, rows, likelihoods, grad_persistence, levels)
    points = np.empty((2, betas, thetas, _PATH + 2 * periods, WIDTH))
    others, n_scores, mass = np.empty((2, betas, WIDTH)), np.empty((2, WIDTH)), np.empty(WIDTH)
    path = np.empty((2, periods, WIDTH))
    same_grid = (model.responses[0] == model.responses[1]).all()
    same_grid &= (model.persistences[0] == model.persistences[1]).all()
    for i in range(0, count, WIDTH):
        _fit_grid(model, data, i, same_grid, path, points, n_scores)
        _grid_likelihoods(model, i, points, likelihoods, log_likelihood)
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
        if wanted != LIKELIHOOD_ALONE:
            _expectations(model, data, i, points, n_scores, others, weights, mass, wanted, found)
    return found


@inlined
def _fit_grid(
    model: Prior,
    data: Observed,
    i: int,
    same_grid: bool,
    path: Buffer,
    points: Buffer,
    n_scores: Buffer,
) -> None:
    """Fit each channel at every grid point, for the block of drivers from `i`.

    The results are written in place: `points` gets each grid point's log likelihood and the
    statistics of `_fit_point`, and `n_scores` the numbers of scores. `path` is scratch.
    """
    # The paths are the dearest part. Channels share them if they have the same grid and start.
    shared, first, second = same_grid, splat(0.0), splat(0.0)
    for t in range(data.logs.shape[1]):
        apart = load(data.begun, (0, t, i)) - load(data.begun, (1, t, i))
        shared &= not lanes.any_less(0.0, apart * apart)
        first, second = first + load(data.seen, (0, t, i)), second + load(data.seen, (1, t, i))
    store(n_scores, (0, 0), first)
    store(n_scores, (1, 0), second)
    end = left = splat(1.0)
    for a in range(points.shape[1]):
        for b in range(points.shape[2]):
            for ch in range(2):
                if not (ch and shared):
                    beta, theta = model.responses[ch, a], model.persistences[ch, b]
                    end, left = _follow_path(data, ch, i, beta, theta, path)
                point, n = points[ch, a, b], load(n_scores, (ch, 0))
                store(point, (_LIKELIHOOD, 0), _fit_point(model, data, ch, i, path, n, point))
                store(point, (_END, 0), end)
                store(point, (_LEFT, 0), left)


@inlined
def _grid_likelihoods(
    model: Prior, i: int, points: Buffer, likelihoods: Buffer, logs: Buffer
) -> None:
    """Turn the log likelihoods in `points` into likelihoods, for the block of drivers from `i`.

    Each is divided by the driver's largest in that channel, to avoid underflow, and the log of that
    divisor is added to `logs`. `likelihoods` gets each response's likelihood, averaged over the
    prior on persistence.
    """
    for ch in range(2):
        top = splat(-np.inf)
        for a in range(points.shape[1]):
            for b in range(points.shape[2]):
                top = greater(load(points, (ch, a, b, _LIKELIHOOD, 0)), top)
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
    wanted: int,
    found: Posterior,
) -> None:
    """Add the `wanted` posterior means or gradients of the block of drivers from `i` to `found`.

    `points` and `n_scores` are from `_grid_likelihoods`. `others` has shape (channels, responses,
    WIDTH): each response's prior weight times the other channel's likelihood given it, over the
    marginal likelihood. `weights` are the drivers' sampling weights, and `mass` is scratch.
    """
    rows, levels = found.rows, found.levels
    for ch in range(2):
        n = load(n_scores, (ch, 0))
        for a, beta in enumerate(model.responses[ch]):
            for b, theta in enumerate(model.persistences[ch]):
                point = points[ch, a, b]
                weight = load(point, (_LIKELIHOOD, 0)) * load(others, (ch, a, 0))
                if wanted == GRADIENTS:
                    _add(found.grad_persistence, ch, b, i, weight)
                weight *= model.persistence_weights[ch, b]
                if wanted == MEANS:
                    _add(rows, ch, RESPONSE, i, weight * beta)
                    _add(rows, ch, RESPONSE_SQUARED, i, weight * (beta * beta))
                    _add(rows, ch, PERSISTENCE, i, weight * theta)
                weight = lanes.if_less(0.0, n, weight, 0.0)
                # Points of negligible weight are skipped for speed. Each driver's own weight
                # decides, so that their result does not depend on who shares their block.
                weight = lanes.if_less(1e-7, weight, weight, 0.0)
                if not lanes.any_less(0.0, weight):
                    continue
                if wanted == MEANS:
                    _add_means(model, data, ch, i, n, point, weight, rows)
                    continue
                _add_gradients(model, data, ch, i, n, point, weight, rows)
                store(mass, (0,), weight * load(weights, (i,)))
                for lane in range(WIDTH):
                    cell = np.uint32(np.int32(point[_PLACE, lane]))
                    above = (point[_PLACE, lane] - cell) * mass[lane]
                    levels[cell] += mass[lane] - above
                    levels[cell + np.uint32(1)] += above
