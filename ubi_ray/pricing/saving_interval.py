"""The 95% range of a plan's saving.

Estimand: the saving that this plan, held fixed, will really make in expectation. The luck of which
drivers happen to claim is not part of it.

Method: a sensitivity analysis, and then Monte Carlo propagation. The plan is costed again with one
thing changed at a time: the size of the responses, their persistence, the curve, habituation, the
cost of a claim, and the lapse response. Shards return those savings as sums. The coordinator then
draws all the unknowns together, interpolates the saving for each draw, and takes two quantiles.
Where rewards must be earned, their own error is drawn as well.

Assumptions: the unknowns are independent, and the dynamics are right to within MODEL_ERROR. Drivers
are planned on posterior means and out-of-fold scores, and strata are measured on drivers who did
not shape them. So choosing the best of them has no winner's curse unless the model is wrong. In
case it is, any share of what a driver's own history adds to the top stratum's response may be luck.
"""

from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.pricing import problem
from ubi_ray.pricing.driver import kernels
from ubi_ray.pricing.driver.padding import paid_only
from ubi_ray.pricing.problem import Terms

# The relative standard error of the claims prevented, beyond all that is measured. It allows for
# drivers who do not follow the dynamics exactly. It is an assumption, and was not estimated: we
# know of no public data that has both discounts and claims. Its only check is how often the range
# holds the true gain in simulated worlds (see docs/benchmarks.md). It widens the range by about 16%
# of the claims prevented each way, if nothing else is uncertain, and never changes the plan.
MODEL_ERROR = 0.08
_SCALES = np.array([0, 0.25, 0.5, 0.75, 1, 1.5, 2, 3])  # The responses are multiplied by these.
_STEP = 0.1  # This is added to persistence, and to the cost of a claim as a share of it.
_DRAWS = 20_000


@dataclass(frozen=True)
class Uncertainty:
    """How far the truth may lie from what a plan assumes. The fields' names are stored keys.

    Attributes:
        responses: Equally likely values of the true response over the planned one.
        response_error: The relative standard error of the response, on top of those.
        persistence_error: The standard error of the mean persistence.
        claim_level: The true cost of a claim over the scored one.
        claim_level_error: The standard error of that ratio.
        curves: For each plausible dose-response curve, its saturation, its response over the
            planned one, and its probability.
        lapse_response_error: The standard error of the lapse response, if the plan prices on it.
        keenest: The mean response of probability and of severity in the top stratum.
        habituations: For some quantiles of habituation: the quantile, the habituation there, and
            the change in persistence that goes with it.
        stand_in: If the plan counts on no response, the one of which `responses` are multiples.
        latest_levels: Equally likely values of the latest period's true claims over the planned.
    """

    responses: list[float]
    response_error: float = 0.0
    persistence_error: float = 0.0
    claim_level: float = 1.0
    claim_level_error: float = 0.0
    curves: list[list[float]] = field(default_factory=list)
    lapse_response_error: float = 0.0
    keenest: list[float] = field(default_factory=list)
    habituations: list[list[float]] = field(default_factory=list)
    stand_in: float = 0.0
    latest_levels: list[float] = field(default_factory=lambda: [1.0])


class ExtraRewards(NamedTuple):
    """The mean and standard error of what rewards cost beyond the plan's figure, in money."""

    mean: float
    std_error: float


class Sensitivity(NamedTuple):
    """A plan's savings, in money, under changed assumptions. They add up over drivers.

    Attributes:
        by_scale: With the responses times each of the scales.
        by_persistence: With persistence a step lower, and a step higher.
        by_level: At each scale, with claims a step dearer.
        by_curve: On each of the plausible curves.
        without_luck: With no driver's response above the top stratum's mean.
        by_lapse_response: With the lapse response two standard errors lower, and higher.
        by_habituation: At each of the quantiles of habituation.
    """

    by_scale: Floats
    by_persistence: Floats
    by_level: Floats
    by_curve: Floats
    without_luck: float
    by_lapse_response: Floats
    by_habituation: Floats


def sensitivity(
    drivers: Floats, plan: Floats, terms: Terms, uncertainty: Uncertainty
) -> Sensitivity:
    """Return what a (periods, drivers) plan saves, in money, with each assumption changed in turn.

    Responses are scaled from 0 to 3 times, and capped at the top stratum's. Persistence moves by
    0.1 each way, claims cost a tenth more, each plausible curve and habituation is tried, and the
    lapse response moves by two standard errors each way.
    """
    _, drivers, plan = paid_only(drivers, plan)
    if uncertainty.stand_in:
        drivers = drivers.copy()
        for channel in problem.channels(drivers):
            channel.response[:] = uncertainty.stand_in

    @cache
    def saving(
        scale: float = 1.0,
        persistence: float = 0.0,
        level: float = 1.0,
        saturation: float | None = None,
        lapse_response: float = 0.0,
        habituation: float | None = None,
        most: tuple[float, ...] = (),
    ) -> float:
        """Return the plan's saving on drivers whose parameters have been changed.

        Responses are multiplied by `scale` and severities by `level`. `persistence` and
        `lapse_response` are added. `saturation` and `habituation` replace. Responses are capped at
        `most`.
        """
        changed = drivers.copy()
        probability, severity = problem.channels(changed)
        severity.state[:] *= level
        severity.baseline[:] *= level
        for channel in (probability, severity):
            channel.response[:] *= scale
            channel.persistence[:] = (channel.persistence + persistence).clip(0, 1)
        if most:
            summed = (probability.response + severity.response).clip(1e-12)
            for channel in (probability, severity):
                channel.response[:] *= np.minimum(sum(most) / summed, 1)
        if saturation is not None:
            changed[problem.SATURATION] = saturation
        if habituation is not None:
            changed[problem.HABITUATION] = habituation
        changed[problem.LAPSE_RESPONSE] += lapse_response
        return float(kernels.savings(changed, plan, terms).sum())

    shift = 2 * uncertainty.lapse_response_error
    return Sensitivity(
        np.array([saving(scale) for scale in _SCALES]),
        np.array([saving(persistence=step) for step in (-_STEP, _STEP)]),
        np.array([saving(scale, level=1 + _STEP) for scale in _SCALES]),
        np.array([saving(scale, saturation=curve) for curve, scale, _ in uncertainty.curves]),
        saving(most=tuple(uncertainty.keenest)),
        np.array([saving(lapse_response=step) for step in (-shift, shift) if shift]),
        np.array([saving(1, step, habituation=h) for _, h, step in uncertainty.habituations]),
    )


def saving_interval(
    sums: Sensitivity, uncertainty: Uncertainty, saving: float, extra: ExtraRewards | None = None
) -> tuple[float, float]:
    """Return the ends of the saving's 95% range, in money. It always holds `saving` itself."""
    rng, planned = np.random.default_rng(0), sums.by_scale[_SCALES == 1].item()
    normal = rng.standard_normal((5, _DRAWS))
    scale = rng.choice(uncertainty.responses, _DRAWS) * (1 + uncertainty.response_error * normal[0])
    # Far above the planned response a state could turn negative, and the saving with it.
    savings = np.interp(scale, _SCALES, np.maximum.accumulate(sums.by_scale))
    prevented = savings - sums.by_scale[0]
    steps = uncertainty.persistence_error * normal[1] / _STEP
    changes = _interpolate_steps(sums.by_persistence - planned, steps)
    changes += rng.random(_DRAWS) * (sums.without_luck - planned)
    if len(sums.by_curve):
        weights = np.array(uncertainty.curves)[:, 2]
        changes += rng.choice(sums.by_curve, _DRAWS, p=weights / weights.sum()) - planned
    left = np.ones(_DRAWS)  # the share of the claims prevented that habituation leaves
    if (as_planned := planned - sums.by_scale[0]) > 0:
        if len(sums.by_habituation):
            quantiles = np.array(uncertainty.habituations)[:, 0]
            worn = np.interp(rng.random(_DRAWS), quantiles, sums.by_habituation)
            left = (worn - sums.by_scale[0]) / as_planned
        savings += prevented * (left * (1 + changes / as_planned + MODEL_ERROR * normal[2]) - 1)
    level = uncertainty.claim_level - 1 + uncertainty.claim_level_error * normal[3]
    dearer = np.interp(scale, _SCALES, sums.by_level - sums.by_scale)
    with_none = sums.by_level[0] - sums.by_scale[0]
    savings += level / _STEP * (with_none + left * (dearer - with_none))
    # All of the saving but rewards and premiums is in proportion to the level of claims.
    in_claims = savings - sums.by_scale[0] + with_none / _STEP
    savings += (rng.choice(uncertainty.latest_levels, _DRAWS) - 1) * in_claims
    if len(sums.by_lapse_response):
        savings += _interpolate_steps(sums.by_lapse_response - planned, normal[4] / 2)
    if extra:
        savings -= rng.normal(*extra, _DRAWS)
    counted_on = sums.by_scale[0] if uncertainty.stand_in else planned
    low, high = (np.quantile(savings, [0.025, 0.975]) - counted_on).tolist()
    return saving + min(low, 0.0), saving + max(high, 0.0)


def _interpolate_steps(changes: Floats, steps: Floats) -> Floats:
    """Return the change in the saving at each signed number of `steps`, taking each side as linear.

    `changes` holds the change after one step down, and after one step up.
    """
    return np.where(steps < 0, -steps * changes[0], steps * changes[1])
