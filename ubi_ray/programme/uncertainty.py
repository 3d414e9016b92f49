"""The 95% range of a plan's saving.

The plan is costed again with one thing changed at a time: the size of the responses, their
persistence, the curve, the cost of a claim, and how discounts keep drivers. Shards return those
savings as sums. The coordinator then draws all the unknowns together, and reads the range from
the savings that they give.

Drivers are planned on posterior means and out-of-fold scores, and strata are measured on drivers
who did not shape them. So choosing the best of them inflates nothing unless the model is wrong.
MODEL_ERROR allows for that. So does a draw of how much was luck, from none to all, in whatever a
driver's own history adds to the response of the keenest stratum.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.pricing import problem
from ubi_ray.pricing.driver import kernels
from ubi_ray.pricing.portfolio.book import paid_only
from ubi_ray.pricing.problem import Terms

# The relative standard error of the claims prevented, beyond all that is measured.
MODEL_ERROR = 0.08
_SCALES = np.array([0, 0.25, 0.5, 0.75, 1, 1.5, 2, 3])
_STEP, _DRAWS = 0.1, 20_000


@dataclass(frozen=True)
class Uncertainty:
    """Plain numbers, so `dataclasses.asdict` can store it and `Uncertainty.of` read it back."""

    responses: list[float]  # evenly likely values of the true response over the planned one
    response_error: float = 0.0  # relative, and on top of those
    persistence_error: float = 0.0
    claim_level: float = 1.0  # the true cost of a claim over the scored one
    claim_level_error: float = 0.0
    # Other curves: each one's saturation, its response over the planned one, and its chance.
    curves: list[list[float]] = field(default_factory=list)
    lapse_response_error: float = 0.0
    keenest: list[float] = field(default_factory=list)  # that stratum's responses, by channel

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> "Uncertainty":
        return cls(**stored)


class Sensitivity(NamedTuple):
    """A plan's savings under changed assumptions. `add_up` sums them over shards and chunks."""

    by_scale: Floats  # with the responses times each of _SCALES
    by_persistence: Floats  # a step lower, and a step higher
    by_level: Floats  # at each scale, with claims a step dearer
    by_curve: Floats
    without_luck: float  # with no response above the keenest stratum's
    by_lapse_response: Floats  # two standard errors lower, and higher


def sensitivity(drivers: Floats, plan: Floats, terms: Terms, doubt: Uncertainty) -> Sensitivity:
    _, drivers, plan = paid_only(drivers, plan)

    def saving(
        scale: float = 1.0,
        persistence: float = 0.0,
        level: float = 1.0,
        saturation: float | None = None,
        keeping: float = 0.0,
        most: Sequence[float] = (),
    ) -> float:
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
        changed[problem.LAPSE_RESPONSE] += keeping
        return float(kernels.savings(changed, plan, terms).sum())

    keeping = 2 * doubt.lapse_response_error
    return Sensitivity(
        np.array([saving(scale) for scale in _SCALES]),
        np.array([saving(persistence=step) for step in (-_STEP, _STEP)]),
        np.array([saving(scale, level=1 + _STEP) for scale in _SCALES]),
        np.array([saving(scale, saturation=curve) for curve, scale, _ in doubt.curves]),
        saving(most=doubt.keenest),
        np.array([saving(keeping=step) for step in (-keeping, keeping) if keeping]),
    )


def saving_range(sums: Sensitivity, doubt: Uncertainty, saving: float) -> tuple[float, float]:
    """`saving` is the one reported, which the range always holds."""
    rng, planned = np.random.default_rng(0), sums.by_scale[_SCALES == 1].item()
    normal = rng.standard_normal((5, _DRAWS))
    scale = rng.choice(doubt.responses, _DRAWS) * (1 + doubt.response_error * normal[0])
    # Far above the planned response a state could turn negative, and the saving with it.
    savings = np.interp(scale, _SCALES, np.maximum.accumulate(sums.by_scale))
    prevented = savings - sums.by_scale[0]
    changes = _between(sums.by_persistence - planned, doubt.persistence_error * normal[1] / _STEP)
    changes += rng.random(_DRAWS) * (sums.without_luck - planned)
    if len(sums.by_curve):
        chances = np.array(doubt.curves)[:, 2]
        changes += rng.choice(sums.by_curve, _DRAWS, p=chances / chances.sum()) - planned
    if planned > sums.by_scale[0]:
        savings += prevented * (changes / (planned - sums.by_scale[0]) + MODEL_ERROR * normal[2])
    level = doubt.claim_level - 1 + doubt.claim_level_error * normal[3]
    savings += level / _STEP * np.interp(scale, _SCALES, sums.by_level - sums.by_scale)
    if len(sums.by_lapse_response):
        savings += _between(sums.by_lapse_response - planned, normal[4] / 2)
    low, high = (np.quantile(savings, [0.025, 0.975]) - planned).tolist()
    return saving + min(low, 0.0), saving + max(high, 0.0)


def _between(changes: Floats, steps: Floats) -> Floats:
    """The change after so many steps, from those after one step down and one step up."""
    return np.where(steps < 0, -steps * changes[0], steps * changes[1])
