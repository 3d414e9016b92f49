"""How far the truth may lie from a fitted response: what the saving's range is drawn from."""

import numpy as np
from scipy.special import softmax

from ubi_ray.causal import pass_through
from ubi_ray.causal.estimates import CausalEstimates
from ubi_ray.causal.study import SATURATIONS
from ubi_ray.compute.arrays import Floats
from ubi_ray.pricing.saving_interval import Uncertainty
from ubi_ray.response.estimators import Pooled

# Where a plan counts on no response, the range tries multiples of this one in each channel. It is
# the middle of the paper's, whose largest is a little over twice as much.
_STAND_IN, _LARGEST_MULTIPLE = 1.25, 2.4
# Without a trial, risk that drifts by itself can pass for more or less persistence, so its standard
# error is at least this. It is a judgement: most of the spread of the prior in `time_course`.
_DRIFT_ERROR = 0.15


def of_pooled_fit(causal: CausalEstimates, pooled: Pooled) -> Uncertainty:
    """Return the distributions and standard errors that go with the pooled fit."""
    if causal.evidence == "none":
        return _of_no_response(causal)
    fit, curve, course = pooled.fit, causal.dose_response, causal.time_course
    of_mean = max(causal.score_effect.relative_std_error, fit.relative_std_error)
    of_strata = causal.strata.relative_std_error if causal.strata else 0.0
    responses, of_bias = _real_shares(causal) / causal.real_share, 0.0
    if causal.control and not causal.randomised:
        of_bias = causal.control.doubt / causal.score_effect.slope
        if causal.control.finding == "untested":  # so, at even odds, any share may be bias
            responses *= (2 * _any_shares(len(responses))).clip(max=1)
    of_persistence = float(fit.persistence_std_errors @ fit.mean / max(fit.mean.sum(), 1e-9))
    curves = zip(SATURATIONS, curve.relative_responses, curve.probabilities, strict=True)
    return Uncertainty(
        responses.round(4).tolist(),
        float(np.linalg.norm([of_mean, of_strata, of_bias])),
        max(of_persistence, course.persistence_sd if causal.randomised else _DRIFT_ERROR),
        *causal.claim_level,
        [list(each) for each in curves if each[2] > 0.002],
        keenest=(causal.real_share * pooled.top_stratum_response).tolist(),
        habituations=course.scenarios,
    )


def of_unpooled_fit(causal: CausalEstimates) -> Uncertainty:
    """Return what goes with the paper's fit. Any share of its response may be noise."""
    if not causal.real_share:
        return _of_no_response(causal)
    responses = _real_shares(causal) / causal.real_share
    responses *= _any_shares(len(responses)) * causal.score_effect.detected
    return Uncertainty(responses.round(4).tolist(), habituations=causal.time_course.scenarios)


def _of_no_response(causal: CausalEstimates) -> Uncertainty:
    """Return the responses that the history leaves possible, where a plan counts on none.

    They matter for whatever is paid all the same, such as floors and a pilot.
    """
    real, effect = _real_shares(causal), causal.score_effect
    slope, std_error = effect.slope / (2 * _STAND_IN), effect.std_error / (2 * _STAND_IN)
    shares = _any_shares(len(real))
    if causal.confounded:
        multiples = shares * min(slope, _LARGEST_MULTIPLE)
    else:
        grid = np.linspace(0, _LARGEST_MULTIPLE, 481)
        posterior = softmax(-0.5 * ((grid - slope) / max(std_error, 1e-6)) ** 2)
        multiples = grid[np.searchsorted(posterior.cumsum(), shares)]
    return Uncertainty(
        (real * multiples).round(4).tolist(),
        claim_level=causal.claim_level[0],
        claim_level_error=causal.claim_level[1],
        habituations=causal.time_course.scenarios,
        stand_in=_STAND_IN,
    )


def _real_shares(causal: CausalEstimates) -> Floats:
    """Return equally likely values of the pass-through."""
    return pass_through.quantiles(causal.pass_through, causal.prior)


def _any_shares(count: int) -> Floats:
    """Return shares spread evenly from 0 to 1, shuffled so that they bear on no other draw."""
    return np.random.default_rng(0).permutation((np.arange(count) + 0.5) / count)
