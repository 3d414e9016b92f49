"""The paper's least-absolute-deviations fit of each driver alone, by a compiled search.

Estimand: for each driver and channel, the starting state, baseline, response and persistence that

    minimise the sum over scored periods t of |state_t - score_t|

where the state follows `model/dynamics.py` from the driver's first score, and is never negative.

Method: the loss is profiled. For a fixed response and persistence, the path is linear in the
starting state and the baseline. The best path then passes through two scores, or through one and
lies on a bound, or is one of those clipped to the bounds. We try them all, over a grid of response
and persistence, and then run a pattern search from the best few points. Each lane holds another
response and persistence for the same driver. The search is local, and `qcqp` is its global check.

Assumptions: the path is exact, and the scores' errors have a median of 0. Nothing is shared between
drivers, so four unknowns rest on a few scores, and noise can pass for response.
"""

import numpy as np

from ubi_ray.compute.arrays import Buffer, Floats
from ubi_ray.compute.compiled import inlined, kernel
from ubi_ray.compute.lanes import WIDTH, Lanes, greater, if_less, lesser, load, splat, store
from ubi_ray.model.dynamics import step
from ubi_ray.response.history import Estimates, History

# The largest response that the fit may find. The paper's program has no such bound, and a search
# needs one. It is a judgement: at 5, the default cap of 20% removes a whole state in one period.
MOST_RESPONSE = 5.0
# The rows of a fit.
LOSS, START, BASELINE, RESPONSE, PERSISTENCE = range(5)

# The grid, the number of searches and the steps in each trade time against the risk of a local
# minimum. They are judgements, like the radii in `_fit`. The tests check the loss against SCIP's.
_GRID = np.array(np.meshgrid(np.linspace(0, 1, 16), np.linspace(0, 1, 8))).reshape(2, -1)
_SEARCHES, _STEPS = 4, 28
# Directions to search in. They turn at each step, to follow valleys that run at any angle. The turn
# is the golden section of the angle between them, so that successive steps spread evenly.
_ANGLES = 2 * np.pi * (np.arange(WIDTH) + 0.382 * np.arange(_STEPS)[:, None]) / WIDTH
_DIRECTIONS = np.array([np.cos(_ANGLES), np.sin(_ANGLES)])


def ceilings(history: History) -> Floats:
    """Return the upper bound on the starting state and baseline, with shape (channels, drivers).

    It is 1 for probability, and ten times the driver's highest score for severity.
    """
    # Severity needs a bound, since its baseline is free to grow as persistence nears 1. Ten times
    # is a judgement, meant to be far above any baseline that the scores support.
    highest = np.fmax.reduce(history.scores[1], axis=0, initial=1e-9)
    return np.array([np.ones_like(highest), 10 * highest])


def fit(history: History) -> Floats:
    """Return each driver's least-absolute-deviations fit, with shape (channels, 5, drivers).

    The five rows are LOSS, START, BASELINE, RESPONSE and PERSISTENCE. The first three are in the
    scores' units, and START is the state at the driver's first score.
    """
    discounts = np.ascontiguousarray(history.discounts.T)
    pairs = zip(history.scores, ceilings(history), strict=True)
    return np.array(
        [_fit(np.ascontiguousarray(s.T), discounts, top, _GRID, _DIRECTIONS) for s, top in pairs]
    )


def to_estimates(history: History, fitted: Floats) -> Estimates:
    """Return the estimates from `fitted`, with each path followed to the latest period.

    `fitted` is as `fit` returns it. An untreated driver's response is set to 0.
    """
    _, state, baseline, response, persistence = fitted.transpose(1, 0, 2)
    begun = np.logical_or.accumulate(np.isfinite(history.scores), axis=1)
    for t, discount in enumerate(history.discounts[:-1]):
        state = np.where(begun[:, t], step(state, baseline, response, persistence, discount), state)
    # With no discount on record, any response fits. We claim none.
    response = response * history.treated()
    return Estimates(state, baseline, response, persistence, np.full_like(state, np.nan))


@inlined
def _fit_start_and_baseline(
    scores: Buffer, discounts: Buffer, top: float, lines: Buffer, trial: Buffer
) -> None:
    """Write the best START and BASELINE, and their LOSS, into `trial` for one driver's channel.

    `trial` has shape (5, WIDTH), with a RESPONSE and PERSISTENCE already in each lane. `scores` and
    `discounts` run from the driver's first score, and `top` bounds the start and baseline. `lines`
    is scratch of shape (periods, 2, WIDTH), for each state's coefficients on those two.
    """
    beta, theta = load(trial, (RESPONSE, 0)), load(trial, (PERSISTENCE, 0))
    periods, of_start, of_base = len(scores), splat(1.0), splat(0.0)
    for t in range(periods):
        store(lines, (t, 0, 0), of_start)
        store(lines, (t, 1, 0), of_base)
        keep = theta - beta * discounts[t]
        of_start, of_base = of_start * keep, of_base * keep + 1.0 - theta
    best, start, baseline = splat(np.inf), splat(0.0), splat(0.0)
    for j in range(1, periods + 4):
        a, b, u = _line(scores, top, lines, j)
        for k in range(min(j, periods)):
            c, d, v = _line(scores, top, lines, k)
            if np.isnan(u + v):
                continue
            scale = 1.0 / (a * d - b * c)
            x = lesser(greater((u * d - b * v) * scale, 0.0), top)
            y = lesser(greater((a * v - u * c) * scale, 0.0), top)
            loss = lowest = splat(0.0)
            for t in range(periods):
                state = load(lines, (t, 0, 0)) * x + load(lines, (t, 1, 0)) * y
                lowest = lesser(state, lowest)
                if not np.isnan(scores[t]):
                    loss += greater(state - scores[t], scores[t] - state)
            loss = if_less(lowest, -1e-12 * top, np.inf, loss)
            start, baseline = if_less(loss, best, x, start), if_less(loss, best, y, baseline)
            best = lesser(loss, best)
    store(trial, (LOSS, 0), best)
    store(trial, (START, 0), start)
    store(trial, (BASELINE, 0), baseline)


@inlined
def _line(scores: Buffer, top: float, lines: Buffer, k: int) -> tuple[Lanes, Lanes, float]:
    """Return `(a, b, u)` of candidate line `k`, which is `a * start + b * baseline = u`.

    For `k` below the number of periods, the line makes the path meet that period's score, and `u`
    is NaN if it has none. The next four hold the start, and then the baseline, at 0 and at `top`.
    """
    if k < len(scores):
        return load(lines, (k, 0, 0)), load(lines, (k, 1, 0)), scores[k]
    k -= len(scores)
    return splat(1.0 * (k < 2)), splat(1.0 * (k >= 2)), top * (k % 2)


@kernel
def _fit(
    scores: Buffer, discounts: Buffer, tops: Buffer, grid: Buffer, directions: Buffer
) -> Floats:
    """Return one channel's fits, with shape (5, drivers), and zeros for a driver with no score.

    `scores` and `discounts` have shape (drivers, periods), and `tops` holds each driver's ceiling.
    `grid` has the first points to try, with shape (2, points): responses as shares of
    MOST_RESPONSE, and persistences. `directions` has the search's unit vectors, with shape (2,
    steps, WIDTH).
    """
    count, periods = scores.shape
    fitted, coarse = np.zeros((5, count)), np.empty((5, grid.shape[1]))
    lines, trial = np.empty((periods, 2, WIDTH)), np.empty((5, WIDTH))
    for i in range(count):
        first = np.argmax(np.isfinite(scores[i]))
        if np.isnan(scores[i, first]):
            continue  # no score at all
        own, given = scores[i, first:], discounts[i, first:]
        for k in range(0, grid.shape[1], WIDTH):
            store(trial, (RESPONSE, 0), load(grid, (0, k)) * MOST_RESPONSE)
            store(trial, (PERSISTENCE, 0), load(grid, (1, k)))
            _fit_start_and_baseline(own, given, tops[i], lines, trial)
            for row in range(5):
                store(coarse, (row, k), load(trial, (row, 0)))
        fitted[LOSS, i], enough = np.inf, 1e-6 * np.nansum(own)
        for _ in range(_SEARCHES):
            nearest = np.argmin(coarse[LOSS])
            best, radius = coarse[:, nearest].copy(), 0.07
            # The next search starts somewhere else.
            for k in range(grid.shape[1]):
                if abs(grid[0, k] - grid[0, nearest]) + abs(grid[1, k] - grid[1, nearest]) < 0.22:
                    coarse[LOSS, k] = np.inf
            for turn in range(directions.shape[1]):
                if best[LOSS] <= enough:
                    break
                beta = best[RESPONSE] + radius * MOST_RESPONSE * load(directions, (0, turn, 0))
                theta = best[PERSISTENCE] + 2.0 * radius * load(directions, (1, turn, 0))
                store(trial, (RESPONSE, 0), lesser(greater(beta, 0.0), MOST_RESPONSE))
                store(trial, (PERSISTENCE, 0), lesser(greater(theta, 0.0), 1.0))
                _fit_start_and_baseline(own, given, tops[i], lines, trial)
                lane = np.argmin(trial[LOSS])
                radius *= 1.2 if trial[LOSS, lane] < best[LOSS] else 0.6
                if trial[LOSS, lane] < best[LOSS]:
                    for row in range(5):
                        best[row] = trial[row, lane]
            if best[LOSS] < fitted[LOSS, i]:
                for row in range(5):
                    fitted[row, i] = best[row]
            if fitted[LOSS, i] <= enough:
                break
    return fitted
