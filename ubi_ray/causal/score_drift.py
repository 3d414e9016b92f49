"""The drift in scores: how they move from period to period for the same drivers.

Estimand: the log growth since the first period in a driver's score, had their discount stayed the
same. It holds any level that a risk model gives to each period, and no change in who is insured.

Method: a chain index. Over the drivers who are scored in two periods running,

    step = log(total of scores now / total before) - slope * mean change in the discount

The slope is from a ridge regression of their log growth on that change, and is at most 0.

Assumptions: drivers who stay drift as the rest would have.
"""

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded
from ubi_ray.model.dosing import Dosing
from ubi_ray.model.panel import Panel, Timing

# The fewest drivers in two periods running who can show the scores' drift between them.
_LEAST_MATCHED = 30
# A ridge penalty on the slope of log scores in discounts. It is a judgement, worth 400 drivers who
# differ by 5 points, so that discounts which hardly vary are not extrapolated from.
_RIDGE = 1.0


def estimate_score_drift(panels: Sharded[Panel], timing: Timing) -> Floats:
    """Return the drift in log scored probability and in log scored severity, as (2, periods)."""
    return np.array([_drift(each) for each in np.sum(panels.map(_score_sums, timing), axis=0)])


def _score_sums(panel: Panel, timing: Timing) -> Floats:
    """Return the sums that `_drift` needs, as (channels, periods, 9).

    The first two are the number of scores and their total. The rest are over the drivers who also
    have a score in the period before: their number, their total scores then and now, and the sums
    of u, u², g and u * g. Here g is the growth in their log score, and u the change in the discount
    that acts on it.
    """
    sums = np.zeros((2, len(panel.present), 9))
    changes = np.diff(Dosing(timing=timing).doses(panel.discounts), axis=0, prepend=0)
    for k, t in np.ndindex(*sums.shape[:2]):
        scores = panel.scores[k, t]
        sums[k, t, :2] = (scores > 0).sum(), scores[scores > 0].sum()
        if t:
            matched = (scores > 0) & (panel.scores[k, t - 1] > 0)
            then, now = panel.scores[k, t - 1, matched], scores[matched]
            u = changes[t - 1, matched]
            g = np.log(now / then)
            sums[k, t, 2:] = len(u), then.sum(), now.sum(), u.sum(), u @ u, g.sum(), u @ g
    return sums


def _drift(sums: Floats) -> Floats:
    """Return the log growth in one channel's scores since the first period, as (periods,).

    It is a chain index over the same drivers, less what changes in their discounts explain. Where
    too few are in both of two periods, the mean scores are compared.
    """
    steps, mean_before = np.zeros(len(sums)), None
    for t, (count, total, matched, then, now, u, uu, g, ug) in enumerate(sums):
        if matched >= _LEAST_MATCHED:
            slope = min((ug - u * g / matched) / (uu - u**2 / matched + _RIDGE), 0.0)
            steps[t] = np.log(now / then) - slope * u / matched
        elif count and mean_before:
            steps[t] = np.log(total / count / mean_before)
        mean_before = total / count if count else mean_before
    return steps.cumsum()
