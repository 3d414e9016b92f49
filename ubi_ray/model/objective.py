"""The objective: a plan's rewards, plus the claims that follow, less the premium that it keeps.

Let s be the probability of being in force, s0 that probability under no discounts, p the claim
probability, y the severity and e the expense ratio. Before discounting to present value, a discount
c in period t has the expected cost

    reward_t  +  s_{t+1} * p_{t+1} * y_{t+1}  -  (s_{t+1} - s0_{t+1}) * (1 - e) * premium
    reward_t = s_t * c * earned_t * premium

where `earned_t` is the share of the discount that the driver is expected to earn (see `dynamics`).
We call `c * earned_t` the *earned discount*.

`period_cost` and `premium_kept` take numbers, arrays, lanes or Pyomo expressions, so that every
solver can share them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.model.dynamics import PLAIN, Channel, Earning, Retention, habituated_doses


def period_cost(
    discount: Any, premium: Any, probability: Any, severity: Any, present: Any, renewed: Any
) -> Any:
    """Return a discount's expected reward plus the next period's expected claims, in money.

    `discount` is the earned discount, and `probability` and `severity` are the state that it leads
    to. `present` and `renewed` are the probabilities of being in force in this period and the next.
    """
    return discount * (present * premium) + (renewed * probability) * severity


def premium_kept(premium: Any, expense_ratio: float, renewed: Any, renewed_anyway: Any) -> Any:
    """Return the next period's expected premium, net of expenses, that is due to discounts.

    `renewed` and `renewed_anyway` are the probabilities of being in force in the next period, under
    the plan and under no discounts.
    """
    return (renewed - renewed_anyway) * (1.0 - expense_ratio) * premium


@dataclass(frozen=True)
class Ledger:
    """The expected outcomes of a plan, each with shape (periods, drivers).

    All but `in_force` are in money, and none is discounted to present value.
    """

    rewards: Floats
    claims: Floats  # in the period after each discount
    risk: Floats  # the same claims, given that the driver is still in force
    premium_kept: Floats  # in the period after each discount
    in_force: Floats  # the probability of being in force in the period of each discount

    def costs(self, weights: Floats) -> Floats:
        """Return each driver's cost at present value, given each period's discount factor."""
        return weights @ (self.rewards + self.claims) - weights @ self.premium_kept


def ledger(
    premium: Floats,
    channels: tuple[Channel, Channel],
    saturation: Floats,
    retention: Retention,
    expense_ratio: float,
    plan: Floats,
    habituation: Floats | float = 0.0,
    earning: Earning = PLAIN,
) -> Ledger:
    """Return the expected outcomes of `plan`, which holds discounts with shape (periods, drivers).

    `channels` are claim probability and severity at the start of the plan.
    """
    (probability, severity), risk = channels, np.empty_like(plan)
    doses = habituated_doses(plan, saturation, habituation)
    for period, dose in enumerate(doses):
        probability, severity = probability.advance(dose), severity.advance(dose)
        risk[period] = probability.state * severity.state
    present = retention.presence(plan)
    earned = plan if earning.is_plain else plan * earning.share(doses)
    if not retention.lapse.any():  # the same as below, without the passes over ones and zeros
        return Ledger(earned * premium, risk, risk, np.zeros(plan.shape), present[:-1])
    anyway = retention.presence(np.zeros_like(plan)) if retention.response.any() else present
    return Ledger(
        rewards=present[:-1] * earned * premium,
        claims=present[1:] * risk,
        risk=risk,
        premium_kept=premium_kept(premium, expense_ratio, present[1:], anyway[1:]),
        in_force=present[:-1],
    )
