"""What a plan costs: its rewards, plus the claims that follow, less the premium that it keeps.

With s the chance of being in force, s0 that chance under no discounts, and e the expense ratio,
a discount c in period t costs, before discounting to present value,

    s_t * c * premium  +  s_{t+1} * p_{t+1} * y_{t+1}  -  (s_{t+1} - s0_{t+1}) * (1 - e) * premium

The plain functions take numbers, arrays, lanes or Pyomo expressions, so every solver uses them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.model.dynamics import Channel, Retention, dose


def period_cost(
    discount: Any, premium: Any, probability: Any, severity: Any, present: Any, renewed: Any
) -> Any:
    """A discount's reward, plus the claims at the state that it leads to, if the driver is there.

    `present` and `renewed` are the chances of being in force in this period and in the next.
    """
    return discount * (present * premium) + (renewed * probability) * severity


def premium_kept(premium: Any, expense_ratio: float, renewed: Any, renewed_anyway: Any) -> Any:
    """The next period's premium, net of expenses, from drivers whom discounts keep."""
    return (renewed - renewed_anyway) * (1.0 - expense_ratio) * premium


@dataclass(frozen=True)
class Ledger:
    """What a plan is expected to bring. Each is periods by drivers, and none is discounted."""

    rewards: Floats
    claims: Floats  # in the period after each discount
    risk: Floats  # what those claims are if the driver is still in force
    premium_kept: Floats  # in the period after each discount
    in_force: Floats  # the chance of it, in the period of each discount

    def costs(self, weights: Floats) -> Floats:
        """Each driver's cost, at present value."""
        return weights @ (self.rewards + self.claims) - weights @ self.premium_kept


def ledger(
    premium: Floats,
    channels: tuple[Channel, Channel],
    saturation: Floats,
    retention: Retention,
    expense_ratio: float,
    plan: Floats,
) -> Ledger:
    (probability, severity), risk = channels, np.empty_like(plan)
    for period, doses in enumerate(dose(plan, saturation)):
        probability, severity = probability.advance(doses), severity.advance(doses)
        risk[period] = probability.state * severity.state
    present = retention.presence(plan)
    if not retention.lapse.any():  # the same as below, without the passes over ones and zeros
        return Ledger(plan * premium, risk, risk, np.zeros(plan.shape), present[:-1])
    anyway = retention.presence(np.zeros_like(plan)) if retention.response.any() else present
    return Ledger(
        rewards=present[:-1] * plan * premium,
        claims=present[1:] * risk,
        risk=risk,
        premium_kept=premium_kept(premium, expense_ratio, present[1:], anyway[1:]),
        in_force=present[:-1],
    )
