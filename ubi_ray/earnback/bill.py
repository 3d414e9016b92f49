"""The range of what earn-back offers will really cost.

Estimand: the first period's bill, the sum of what each driver turns out to earn. Unlike the
saving's range, this one includes luck.

Method: a normal approximation. Its variance adds five independent parts:

    luck       each driver's own, at most e * (1 - e) for an expected share e, times their stake²
    level      a shift in everybody's events, as with weather, times the share that a shift earns
    response   the error in the response of events, likewise
    curve      the line's error, for stakes that lie away from the reference stake
    model      a share of the whole bill

The lower end then allows for drivers who leave, or are on cover for part of the period.

Assumptions: shifts in the level are of the size that the history's were.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ubi_ray.compute.arrays import Floats

# These are judgements, whose only check is how often the range holds the bill in simulated worlds
# (see docs/benchmarks.md). They never change a plan.
PRIOR_LEVEL_SD = 0.02  # of a shift in the level; it weighs as much as one shift that was seen
_MODEL_ERROR = 0.03  # as a share of the bill
_UNMEASURED_ERROR = 0.15  # the same, where the noise in events or the shares were not measured
_CURVE_ERROR = 0.2  # of what effort earns, for each unit of log distance from the reference stake


@dataclass(frozen=True)
class BillUncertainty:
    """How far the earned shares may be out, for everybody at once. The names are stored keys.

    Attributes:
        sensitivity: The share that is gained for each unit by which events fall, over the usual.
        level_sd: The standard deviation of a shift in everybody's events, as a share.
        response_sd: The standard error of the fall in events for each unit of stake.
        model_error: A relative standard error beyond those.
        reference_stake: The stake at which the line is exact, or 0 if the line is as given.
        exposure: The share of a period for which drivers with an offer are on cover.
    """

    sensitivity: float = 0.0
    level_sd: float = 0.0
    response_sd: float = 0.0
    model_error: float = _UNMEASURED_ERROR
    reference_stake: float = 0.0
    exposure: float = 1.0


def model_error(noise_is_measured: bool, paid_share: float) -> float:
    """Return the bill's relative standard error, beyond the parts that are worked out.

    Where payouts were `paid_share` of their replay, the cause may not last, so half of that
    difference is added.
    """
    unexplained = min(abs(paid_share - 1) / 2, _UNMEASURED_ERROR)
    return float(np.hypot(_MODEL_ERROR if noise_is_measured else _UNMEASURED_ERROR, unexplained))


class BillSums(NamedTuple):
    """Sums over some offers, in money. They add up over drivers.

    Attributes:
        most: The stakes, which is the bill if all are earned in full.
        expected: The expected rewards.
        luck: A bound on the variance of the rewards about those.
        most_by_stake: Each stake in money, times its size as a share of premium.
        off_reference: What effort earns, times the log of the stake over the reference stake.
    """

    most: float
    expected: float
    luck: float
    most_by_stake: float
    off_reference: float


def bill_sums(
    stakes: Floats, most: Floats, expected: Floats, by_chance: Floats, uncertainty: BillUncertainty
) -> BillSums:
    """Return the sums over offers of these `stakes`, as shares of premium.

    The next three arrays are each offer's money if it is earned in full, as expected, and with no
    effort.
    """
    distances = np.zeros(len(stakes))
    if uncertainty.reference_stake:
        np.log(stakes / uncertainty.reference_stake, out=distances, where=stakes > 0)
    terms = most, expected, expected * (most - expected), most * stakes
    return BillSums(*(float(each.sum()) for each in (*terms, (expected - by_chance) * distances)))


def forecast_error(sums: BillSums, uncertainty: BillUncertainty) -> float:
    """Return the standard error of the expected rewards, in money, which leaves out luck."""
    parts = (
        uncertainty.sensitivity * uncertainty.level_sd * sums.most,
        uncertainty.sensitivity * uncertainty.response_sd * sums.most_by_stake,
        _CURVE_ERROR * sums.off_reference,
        uncertainty.model_error * sums.expected,
    )
    return float(np.linalg.norm(parts))


def bill_range(sums: BillSums, uncertainty: BillUncertainty, lapse: float) -> tuple[float, float]:
    """Return the ends of the 95% range of one period's bill, if the share `lapse` may not renew."""
    margin = float(
        ndtri(0.975) * np.sqrt(forecast_error(sums, uncertainty) ** 2 + max(sums.luck, 0))
    )
    low = max(sums.expected - margin, 0.0) * uncertainty.exposure * (1 - lapse)
    return low, min(sums.expected + margin, sums.most)
