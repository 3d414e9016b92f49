"""The verdict on whether a programme lowered claims.

It rests on the effect on the number of claimants, which is measured far more precisely than the
effect on claim cost. The programme *lowered* claims if the 95% interval is below zero. It did *not*
if the interval rules out the target fall: the one that an earlier run predicted, or else that the
scores show, or else a tenth. Otherwise it is *undecided*, and a power calculation says how many
more rows would detect that fall.
"""

import math
from dataclasses import dataclass
from typing import Literal

from ubi_ray.causal.effect_on_treated import EffectOnTreated
from ubi_ray.experiment.power import DETECTABLE_Z

# The fall to look for, as a share of claimants, when nothing predicts one. It is a judgement: about
# what a 10% discount does at the paper's lowest response of 1.
_DEFAULT_TARGET = 0.1
_LEAST_CLAIMANTS = 10  # The smaller arm must expect this many, for a normal interval to hold.


@dataclass(frozen=True)
class Verdict:
    """The finding, with the figures that go with it.

    Attributes:
        target_fall: The fall in claimants that was looked for, or None with no claims on record.
        more_rows: If it is undecided, about how many more driver-periods of the same design would
            decide it, in both arms together.
    """

    finding: Literal["lowered", "not lowered", "undecided"]
    target_fall: float | None
    more_rows: int | None


NO_CLAIMS_YET = Verdict("undecided", None, None)


def judge(
    claimants: EffectOnTreated, predicted: float | None, scored: EffectOnTreated | None
) -> Verdict:
    """Return "lowered", "not lowered" or "undecided" for an effect on the number of claimants.

    It is "lowered" if the 95% interval is below 0, and "not lowered" if that rules out the target
    fall. The target is the fall that an earlier run `predicted`, or else a clear fall in the
    `scored` probability of a claim, or else a tenth of the claimants. Either argument may be None.
    """
    rows, level = claimants.treated + claimants.controls, max(claimants.counterfactual, 1.0)
    low, high = claimants.estimate - claimants.margin, claimants.estimate + claimants.margin
    target = _DEFAULT_TARGET * level
    if predicted is not None and predicted < 0:
        target = -predicted
    elif scored and scored.estimate + 2 * scored.margin < 0:
        target = -scored.estimate
    in_smaller_arm = level * min(claimants.controls / claimants.treated, 1)
    if in_smaller_arm >= _LEAST_CLAIMANTS and high < 0:
        return Verdict("lowered", target, None)
    if in_smaller_arm >= _LEAST_CLAIMANTS and low > -target:
        return Verdict("not lowered", target, None)
    std_error = (high - low) / 4
    growth = max((DETECTABLE_Z * std_error / target) ** 2, _LEAST_CLAIMANTS / in_smaller_arm, 1.25)
    more = rows * (growth - 1)
    return Verdict("undecided", target, math.ceil(float(f"{more:.2g}")))
