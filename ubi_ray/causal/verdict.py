"""The verdict on whether a programme lowered claims, which holds however often it is asked for.

Estimand: the effect on the number of claimants, which is measured far more precisely than the
effect on claim cost.

Method: a 95% confidence sequence, by alpha spending. A user may look after every period, so the
k-th period with claims on record is look k, and each side of its interval spends

    0.025 / (k * (k + 1))

These add up to 0.025 over any number of looks. The programme *lowered* claims if the interval is
below zero. It did *not* if the interval rules out any fall worth paying for. Otherwise it is
*undecided*, and a power calculation says how many more rows would decide it.

Assumptions: those of `effect_on_treated`, and at most one look in each period.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

from ubi_ray.causal.effect_on_treated import EffectOnTreated
from ubi_ray.causal.significance import Z_95
from ubi_ray.experiment.power import DETECTABLE_Z

# The fall to look for, as a share of claimants, when nothing predicts one. It is a judgement: about
# what a 10% discount does at the paper's lowest response of 1. No larger fall is ever called
# too small to pay for.
_DEFAULT_TARGET = 0.1
# A fall is worth paying for if it covers the discount of a driver whose claims are this many times
# their premium. It is a judgement of how risky the drivers are whom a plan would pay.
_LOSS_RATIO = 2.0
_LEAST_CLAIMANTS = 10  # The smaller arm must expect this many, for a normal interval to hold.


@dataclass(frozen=True)
class Verdict:
    """The finding, with the figures that go with it.

    Attributes:
        target_fall: The fall in claimants that was looked for, or None with no claims on record.
        more_rows: If it is undecided, about how many more driver-periods of the same design would
            decide it, in both arms together.
        interval: The ends of the confidence sequence for the change in claimants, at this look.
        less_than_predicted: Whether that rules out the fall that an earlier run predicted.
    """

    finding: Literal["lowered", "not lowered", "undecided"]
    target_fall: float | None = None
    more_rows: int | None = None
    interval: list[float] | None = None
    less_than_predicted: bool = False


NO_VERDICT = Verdict("undecided")


def _tail(look: int) -> float:
    """Return the probability of error that one side of the interval spends at a look."""
    return 0.025 / (look * (look + 1))


def judge(
    claimants: EffectOnTreated,
    look: int,
    discount: float,
    predicted: float | None,
    scored: EffectOnTreated | None,
) -> Verdict:
    """Return "lowered", "not lowered" or "undecided" for an effect on the number of claimants.

    Args:
        claimants: The effect over all periods so far.
        look: The number of those periods.
        discount: The mean discount that the effect has to pay for.
        predicted: The change that an earlier run expected, if one said.
        scored: The effect on the scored probability of a claim, if there are scores.
    """
    rows, level = claimants.treated + claimants.controls, max(claimants.counterfactual, 1.0)
    margin = claimants.margin_at(_tail(look))
    low, high = claimants.estimate - margin, claimants.estimate + margin
    worthwhile, target = (
        min(discount / _LOSS_RATIO, _DEFAULT_TARGET) * level,
        _DEFAULT_TARGET * level,
    )
    if predicted is not None and predicted < 0:
        target = -predicted
    elif scored and scored.estimate + 2 * scored.margin < 0:
        target = -scored.estimate
    in_smaller_arm = level * min(claimants.controls / claimants.treated, 1)
    found = Verdict("undecided", target, None, [low, high])
    if in_smaller_arm >= _LEAST_CLAIMANTS:
        found = replace(
            found, less_than_predicted=predicted is not None and predicted < min(low, 0)
        )
        if high < 0:
            return replace(found, finding="lowered")
        if low > -worthwhile:
            return replace(found, finding="not lowered", target_fall=worthwhile)
        if low > -target:
            target = worthwhile
    detectable = claimants.margin_at(_tail(look + 1)) + (DETECTABLE_Z - Z_95) * claimants.std_error
    growth = max((detectable / target) ** 2, _LEAST_CLAIMANTS / in_smaller_arm, 1.25)
    more = math.ceil(float(f"{rows * (growth - 1):.2g}"))
    return replace(found, target_fall=target, more_rows=more)
