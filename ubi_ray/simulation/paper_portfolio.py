"""Simulated risk that is as concentrated as the paper's, derived from its published figures.

He and Mintz (arXiv 2605.06954) give their classifier's results on 15,000 drivers, and the expected
claims of 100,000. We take the classifier's score to be normal with a variance of 1, and higher on
average for claimants. Only one distance between the two means gives both its hit rate and its rate
of false alarms. A driver's true chance of a claim is then the share of claimants at their score.
"""

import numpy as np
from scipy.special import expit, logit, ndtri

from ubi_ray.compute.arrays import Floats

_TESTED, _CLAIMANTS, _FOUND, _FALSE_ALARMS = 15_000, 641, 430, 69
_MEAN_COST = 124.4  # of expected claims, for a driver and a year

_CLAIM_RATE = _CLAIMANTS / _TESTED
_SEPARATION = ndtri(_FOUND / _CLAIMANTS) - ndtri(_FALSE_ALARMS / (_TESTED - _CLAIMANTS))


def draw_risk(count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return each driver's chance of a claim in a year, and its cost, which is the same for all."""
    scores = rng.standard_normal(count) + _SEPARATION * (rng.random(count) < _CLAIM_RATE)
    log_odds = logit(_CLAIM_RATE) + _SEPARATION * (scores - _SEPARATION / 2)
    return expit(log_odds), np.full(count, _MEAN_COST / _CLAIM_RATE)
