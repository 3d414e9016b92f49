"""What each offer pays, and why.

    reward = premium * discount * earned * min(exposure, 1), to the nearest cent

The premium and the discount are the offer's. `earned` is the share of the stake that the recorded
driving earns under the offer's terms, or 1 if there is no condition. Nothing here is modelled.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.earnback.terms import Driving
from ubi_ray.stages.records import OfferPeriod
from ubi_ray.tables import outputs
from ubi_ray.tables.staging import numbers

# The first that applies is the driver's reason.
REASONS = (
    "absent",
    "no_data",
    "no_condition",
    "too_little_distance",
    "earned_in_full",
    "earned_in_part",
    "no_fall",
)
# Shares and cents are first rounded to this many decimals, so that float error neither keeps a
# driver who is on their target from earning in full, nor decides which way half a cent goes.
_SHARE_DECIMALS, _CENT_DECIMALS = 12, 6


class Rewards(NamedTuple):
    """What some drivers are owed. Each array has an entry for each of them."""

    earned: Floats
    exact: Floats  # the reward before rounding
    cents: Floats  # whole numbers, which add up exactly
    reasons: Ints  # the index in REASONS


def pay(plan: pa.Table, driving: Driving, present: Bools, period: OfferPeriod) -> Rewards:
    """Return what some rows of plan/ pay. `present` marks the drivers with a row in the period."""
    terms, has_data = period.terms, driving.exposure > 0
    earned, too_little = has_data.astype(float), np.zeros(len(plan), bool)
    if terms:
        usual, usual_distance = numbers(plan, "usual_events"), numbers(plan, "usual_distance")
        earned = terms.earned(driving, usual, usual_distance).round(_SHARE_DECIMALS)
        too_little = terms.too_little_distance(driving, usual_distance)
        has_data &= too_little | (terms.volume(driving) > 0)
    applies = {
        "absent": ~present,
        "no_data": ~has_data,
        "no_condition": np.full(len(plan), terms is None),
        "too_little_distance": too_little,
        "earned_in_full": earned == 1,
        "earned_in_part": earned > 0,
        "no_fall": np.ones(len(plan), bool),
    }
    exact = stakes(plan) * earned * np.minimum(driving.exposure, 1)
    cents = np.floor((100 * exact).round(_CENT_DECIMALS) + 0.5)
    return Rewards(earned, exact, cents, np.argmax([applies[name] for name in REASONS], axis=0))


def stakes(plan: pa.Table) -> Floats:
    """Return the most that each of some rows of plan/ can pay in the first period."""
    return numbers(plan, "premium") * numbers(plan, "discount_1")


def as_table(
    named: pa.Table, plan: pa.Table, driving: Driving, paid: Rewards, period: OfferPeriod
) -> pa.Table:
    """Return the rows of payouts.csv for some rows of plan/, whose ids are in `named`."""
    terms = period.terms
    figures = {
        "discount": numbers(plan, "discount_1"),
        "usual_events": numbers(plan, "usual_events"),
        "events": terms.rate(driving) if terms else np.full(len(plan), np.nan),
        "earned": paid.earned,
        "reward": paid.cents / 100,
        "reason": np.array(REASONS)[paid.reasons],
        "premium": numbers(plan, "premium"),
        "target_events": numbers(plan, "target_events"),
        "exposure": driving.exposure,
    }
    if terms and terms.per_distance:
        figures["distance"] = np.where(driving.exposure > 0, driving.distance, np.nan)
        figures["least_distance"] = numbers(plan, "least_distance")
    columns = {name: pa.array(values, from_pandas=True) for name, values in figures.items()}
    return outputs.with_columns(named, {"period": pa.repeat(period.label, len(plan)), **columns})
